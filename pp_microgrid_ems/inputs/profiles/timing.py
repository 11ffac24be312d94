"""When each row of a series begins and how long it lasts, across clock changes, jitter and gaps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.errors import InputError, raise_first, warn
from .options import Options
from .spacing import MINUTE_NS, SECOND_NS, nanoseconds, row_lengths, snapped, unevenness
from .table import Table
from .text_columns import TextColumn
from .time_columns import TimeColumns
from .written_times import WrittenTimes, written_times
from .zones import Zone, in_zone, localized, with_offsets, zone_of_stamp, zone_with_clock

_HOURS_IN_A_YEAR = 8760, 8784


@dataclass
class Timing:
    """`rows` are the table's rows in the order of time. Before a gap, a row is shorter than the spacing."""

    rows: np.ndarray
    starts: pd.DatetimeIndex
    lengths_ns: np.ndarray

    @property
    def rows_after_gaps(self) -> np.ndarray:
        return np.flatnonzero(self.lengths_ns[:-1] < np.diff(nanoseconds(self.starts))) + 1


def timing_from_options(table: Table, rows: np.ndarray, options: Options) -> Timing:
    """For a file without stamps."""
    step = options.freq or _step_of_a_year(len(rows))
    if options.start is None or step is None:
        raise InputError(
            f"{table.file}: no column holds a date. Give each row a time, or pass start and freq, "
            'as start="2024-01-01" and freq="1h".'
        )
    start = options.start
    if options.tz and start.tz:
        start = start.tz_convert(options.tz)
    elif options.tz:
        start = start.tz_localize(options.tz, ambiguous=True, nonexistent="shift_forward")
    try:
        first = start - step if options.stamps == "end" else start
        starts = first + pd.timedelta_range(0, periods=len(rows), freq=step)
    except (OverflowError, ValueError):
        raise InputError(
            f"{table.file}: its rows would run past the year 2262. Correct start or freq."
        ) from None
    return Timing(rows, _index(nanoseconds(starts), start.tz), np.full(len(rows), step.value))


def _step_of_a_year(row_count: int) -> pd.Timedelta | None:
    """As HOMER does, take a list that fills a year at some usual step to be one."""
    for hours in _HOURS_IN_A_YEAR:
        if row_count % hours == 0 and 60 % (row_count // hours) == 0:
            return pd.Timedelta(hours=1) / (row_count // hours)
    return None


def timing_from_stamps(
    written: WrittenTimes, rows: np.ndarray, is_blank: np.ndarray, tz: Zone | None
) -> Timing:
    """`is_blank` marks the rows without values, which a file may have for the hour that the clocks skip."""
    if is_blank.any() and not is_blank.all() and written.zones is None:
        zone = localized(pd.DatetimeIndex(written.local[rows[~is_blank]]), written.stated, tz).tz
        if zone and not written.close_their_rows:
            rows = rows[~(is_blank & in_zone(pd.DatetimeIndex(written.local[rows]), zone).isna())]
    local = pd.DatetimeIndex(written.local[rows])
    stamps = _zoned(written, rows, local, tz)
    are_ends = written.close_their_rows and len(rows) > 1
    if are_ends and written.zones is None and any(unevenness(stamps)):
        # An hour may be labelled by its start plus one hour, even if the clock never shows that time.
        step = np.quantile(np.abs(np.diff(local)), 0.5, method="lower")
        starts = localized(local - step, written.stated, tz)
        if unevenness(starts) < unevenness(stamps):
            stamps = starts
            are_ends = False
    elif written.close_their_rows and not are_ends:
        raise InputError(
            f"{written.quote(rows[0])} ends the only row, whose start is not known. Write its start."
        )
    _refuse_wrong_stamps(written, rows, local, stamps)

    order = np.argsort(stamps)
    rows = rows[order]
    stamps_ns = nanoseconds(stamps)[order]
    if written.are_changes:
        lengths_ns = np.diff(stamps_ns)
    else:
        stamps_ns = _without_jitter(stamps_ns, written.table.file)
        lengths_ns = _lengths_from_ends(written, rows, stamps_ns)
    if are_ends:
        lengths_ns = np.insert(lengths_ns, 0, lengths_ns[0])
        stamps_ns = stamps_ns - lengths_ns
    elif len(lengths_ns) < len(rows):
        lengths_ns = np.append(lengths_ns, lengths_ns[-1] if len(lengths_ns) else 0)
    return Timing(rows, _index(stamps_ns, stamps.tz), lengths_ns)


def stamps_from_text(texts: pd.Series, label: str) -> pd.DatetimeIndex:
    """For a DataFrame's column of stamps, in the order of its rows."""
    table = Table(label, ["time"], [""], None, None, [], [TextColumn(texts.tolist())], texts.index.to_numpy())
    written = written_times(table, TimeColumns({0: "text"}, date=0), Options())
    timing = timing_from_stamps(written, np.arange(len(texts)), np.zeros(len(texts), bool), None)
    return timing.starts[np.argsort(timing.rows)]


def _index(stamps_ns: np.ndarray, zone: Zone | None) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(stamps_ns.view("M8[ns]"), name="time", tz="UTC").tz_convert(zone)


def _zoned(
    written: WrittenTimes, rows: np.ndarray, local: pd.DatetimeIndex, tz: Zone | None
) -> pd.DatetimeIndex:
    if written.zones is None:
        return localized(local, written.stated, tz)
    texts = written.zones[rows].remove_unused_categories()
    zones = []
    for number, text in enumerate(texts.categories):
        zone = zone_of_stamp(text, tz, local[0].year)
        if zone is None:
            raise InputError(
                f"{written.quote(rows[np.argmax(texts.codes == number)])} is not a time like the others, "
                f'or "{text}" is not the name of just one time zone. '
                "Pass tz, or write an offset such as +02:00."
            )
        zones.append(zone)
    instants = with_offsets(local, zones, texts.codes)
    if tz or len(set(zones)) == 1:
        return instants.tz_convert(tz or zones[0])
    return instants.tz_convert(zone_with_clock(instants, local, written.table.file))


def _refuse_wrong_stamps(
    written: WrittenTimes, rows: np.ndarray, local: pd.DatetimeIndex, stamps: pd.DatetimeIndex
) -> None:
    raise_first(
        f"{written.quote(row)} does not exist in {stamps.tz}. Correct it or the time zone."
        for row in rows[stamps.isna()]
    )
    raise_first(
        f"{written.quote(row)} stands twice. Drop one of the rows or, at a clock change, give tz."
        for row in rows[stamps.duplicated()]
    )
    is_in_order = any(s.is_monotonic_increasing or s.is_monotonic_decreasing for s in (local, stamps))
    if written.zones is None and not is_in_order and local.has_duplicates:
        raise InputError(
            f"{written.quote(rows[local.duplicated()][0])} stands twice at a clock change, and the rows are "
            "not in order, so neither can be told from the other. Sort the rows, or write offsets."
        )


def _without_jitter(stamps_ns: np.ndarray, file: str) -> np.ndarray:
    even_ns = snapped(stamps_ns)
    moves_s = np.abs(even_ns - stamps_ns) / SECOND_NS
    if moves_s.max() >= 1:
        warn(
            f"{file}: {np.count_nonzero(moves_s)} of its stamps are moved by up to {moves_s.max():.3g} s "
            "to make them even."
        )
    return even_ns


def _lengths_from_ends(written: WrittenTimes, rows: np.ndarray, starts_ns: np.ndarray) -> np.ndarray:
    """Those of all rows, if the file gives ends that fit its starts. Else those of all but the last."""
    if written.ends is None:
        return row_lengths(starts_ns)
    local = written.local[rows]
    ends = written.ends[rows]
    # A meter may end a quarter of an hour at 00:14 or 00:14:59.
    meets_next = np.abs(local[1:] - ends[:-1]) <= np.timedelta64(1, "m")
    if np.isnat(ends[:-1]).any() or meets_next.sum() < len(meets_next) / 2:
        return row_lengths(starts_ns)
    minutes = np.nan_to_num(np.ceil((ends - local) / np.timedelta64(1, "m")))
    stated_ns = (minutes + (minutes % 5 == 4)).astype(np.int64) * MINUTE_NS
    spacings_ns = np.diff(starts_ns)
    is_before_gap = ~meets_next & (stated_ns[:-1] > 0) & (stated_ns[:-1] < spacings_ns)
    lengths_ns = np.where(is_before_gap, stated_ns[:-1], spacings_ns)
    is_like_last = len(rows) > 1 and (stated_ns[-1] <= 0 or stated_ns[-1] == stated_ns[-2])
    return np.append(lengths_ns, lengths_ns[-1] if is_like_last else max(stated_ns[-1], 0))
