"""From a file to profiles: the table, its times, its series, their values and units, and the gaps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from ...data.errors import Finding, InputError, raise_first, warn
from ...data.limits import refuse_unless_plain
from .cell_values import CellValues, faults, is_prose
from .filling import fill, on_common_stamps, refuse_gaps, with_missing_rows
from .long_format import series_rows
from .number_formats import Numbers
from .options import Options
from .picking import Pick, picks, unit_of
from .spacing import MINUTE_NS, nanoseconds, resolutions
from .table import Table, read_table
from .time_columns import TimeColumns, find_time_columns, one_row_for_each_time
from .timing import Timing, timing_from_options, timing_from_stamps
from .units import conversion, unit_of_name
from .written_times import WrittenTimes, written_times

_HOUR_NS = 60 * MINUTE_NS
_CODES_FOR_NO_VALUE = -999, -9999, -9900, -99999
_FEWEST_METER_READINGS = 24


def read_file(file: Path, options: Options) -> pd.DataFrame:
    refuse_unless_plain(file)
    table = one_row_for_each_time(read_table(file, options))
    found = find_time_columns(table)
    if options.is_forecast and found.has_dates:
        options = replace(options, start=None)
    written, columns = _times_and_other_columns(table, found, options)
    rows_by_series = {"": np.arange(len(table.lines))}
    if written:
        rows_by_series, keys = series_rows(table, columns, written.local)
        columns = [column for column in columns if column not in keys]
    chosen = picks(table, columns, list(rows_by_series), options)
    values = CellValues(table, columns, options.decimal)
    numbers, remarks = _numbers_and_remarks(table, chosen, values, rows_by_series)

    by_series = defaultdict(list)
    for pick in chosen:
        if pick not in remarks:
            by_series[pick.series].append(pick)
    if remarks and remarks[0].series:
        names = ", ".join(pick.name for pick in remarks)
        warn(f"{file}: these series hold no numbers, and are left out: {names}.")
        remarks = []
    if not by_series and "" not in rows_by_series:
        raise InputError(f"{file}: no column holds numbers. Give each series a value in each row.")
    series = {
        name: _Series(table, by_series[name], numbers, rows_by_series[name]) for name in by_series or [""]
    }
    profiles = _joined(list(series.values()), written, remarks, options)
    if options.columns:
        profiles = profiles[[pick.name for pick in chosen if pick.name in profiles]]
    profiles.attrs["file"] = str(file)
    return profiles


def _times_and_other_columns(
    table: Table, found: TimeColumns, options: Options
) -> tuple[WrittenTimes | None, list[int]]:
    written = None
    spent = {*found.forms, *found.clocks}
    if found.has_dates:
        written = written_times(table, found, options)
        spent = written.spent_columns
        if options.freq and options.start is None and not options.is_forecast and len(written.columns) == 1:
            warn(f"{table.file}: it has stamps of its own, so freq has no effect.")
    elif options.start is not None:
        _refuse_doubtful_list(table, options)
    return written, [column for column in range(len(table.names)) if column not in spent]


def _refuse_doubtful_list(table: Table, options: Options) -> None:
    """Without stamps, nothing would show that an empty line or a decimal comma had moved the values."""
    spacings = np.diff(table.lines)
    if len(set(spacings)) > 1:
        line = table.lines[np.argmax(spacings > spacings.min())] + spacings.min()
        raise InputError(f"{table.file}, line {line}: the value is missing. Give a number, or drop the line.")
    is_bare_pair = table.header_line is None and table.separator == "," and len(table.names) == 2
    if (
        is_bare_pair
        and not options.decimal
        and not any("." in cell for c in (0, 1) for cell in table.sample(c))
    ):
        raise InputError(
            f"{table.file}: its commas may be decimal commas, or may separate two columns. "
            'Pass decimal="," or decimal="." to say which is the decimal mark.'
        )


def _numbers_and_remarks(
    table: Table, chosen: list[Pick], values: CellValues, rows_by_series: dict[str, np.ndarray]
) -> tuple[dict[int, Numbers], list[Pick]]:
    """A column of remarks stays text, and is a fault only if an element follows it."""
    numbers: dict[int, Numbers] = {}
    remarks = []
    for pick in chosen:
        if pick.column not in numbers:
            numbers[pick.column] = values.read(
                pick.column, reads_switches=pick.needs_numbers or bool(pick.series)
            )
        if not pick.needs_numbers and is_prose(
            table, pick.column, rows_by_series[pick.series], numbers[pick.column]
        ):
            remarks.append(pick)
    return numbers, remarks


class _Series:
    """The profiles that share their rows. A plain table is one series."""

    def __init__(
        self, table: Table, picks: list[Pick], numbers: dict[int, Numbers], rows: np.ndarray
    ) -> None:
        self.table = table
        self._picks = picks
        self._numbers = numbers
        self._rows = rows

    def timing(self, written: WrittenTimes | None, options: Options) -> Timing:
        if written is None:
            return timing_from_options(self.table, self._rows, options)
        is_blank = np.full(len(self._rows), bool(self._picks))
        for pick in self._picks:
            is_blank &= np.isnan(self._numbers[pick.column].values[self._rows])
        if options.start is None:
            return timing_from_stamps(written, self._rows, is_blank, options.tz)
        own = timing_from_stamps(written, self._rows, is_blank, None)
        refuse_gaps(self.table, written.columns[0], own)
        warn(f"{self.table.file}: its own stamps, from {own.starts[0]} on, are replaced by those from start.")
        step = options.freq or pd.Timedelta(own.lengths_ns[0])
        if not options.freq and len(set(own.lengths_ns)) > 1:
            raise InputError(
                f"{self.table.file}: its rows differ in length, so start cannot move them. Drop start."
            )
        return timing_from_options(self.table, own.rows, replace(options, freq=step))

    def frame(self, timing: Timing, fills_gaps: bool) -> pd.DataFrame:
        def all_faults(pick: Pick) -> Iterator[Finding]:
            numbers = self._numbers[pick.column]
            has_a_value = not np.isnan(numbers.values[timing.rows]).all()
            return faults(self.table, pick.column, timing.rows, numbers, fills_gaps and has_a_value)

        raise_first(chain.from_iterable(map(all_faults, self._picks)))
        values = np.empty((len(self._picks), len(timing.rows)))
        for number, pick in enumerate(self._picks):
            values[number] = self._converted(pick, timing)
        return pd.DataFrame(
            values.T, timing.starts, pd.Index([pick.name for pick in self._picks], object), copy=False
        )

    def _converted(self, pick: Pick, timing: Timing) -> np.ndarray:
        values = self._numbers[pick.column].values[timing.rows]
        place = f'{self.table.file}, column "{pick.series or self.table.names[pick.column]}"'
        lowest = np.nanmin(values)
        if lowest in _CODES_FOR_NO_VALUE:
            warn(
                f"{place}: {lowest:g} is read as a number. "
                "If it stands for a missing value, empty those cells."
            )
        if not unit_of_name(pick.name):
            return values
        factor, is_per_row = conversion(unit_of(self.table, pick, timing.rows), pick.name, place)
        if not is_per_row:
            return values * factor
        if not timing.lengths_ns.all():
            raise InputError(
                f"{place}: the length of its only row is not known. Give a power, or a second row."
            )
        if _are_meter_readings(values):
            warn(
                f"{place}: its values never fall, but are read as the energy in each row. "
                "Take the differences of meter readings first."
            )
        return values * factor * (_HOUR_NS / timing.lengths_ns)


def _are_meter_readings(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    rises = np.diff(known)
    if not len(rises) or (rises < 0).any() or not rises.any():
        return False
    return len(known) >= _FEWEST_METER_READINGS or bool(known[0] > 100 * rises.max())


def _joined(
    series: list[_Series], written: WrittenTimes | None, remarks: list[Pick], options: Options
) -> pd.DataFrame:
    table = series[0].table
    timings = [one.timing(written, options) for one in series]
    zones = {str(timing.starts.tz): timing.starts.tz for timing in timings}
    if len(zones) > 1:
        # Only some of the series reach across a clock change.
        zone = max(filter(None, zones.values()), key=lambda zone: "/" in str(zone))
        timings = [one.timing(written, replace(options, tz=zone)) for one in series]

    fills_gaps = options.gaps != "refuse"
    frames = []
    for one, timing in zip(series, timings, strict=True):
        frame = one.frame(timing, fills_gaps)
        if remarks:
            texts = {
                pick.name: np.asarray(table.columns[pick.column].categories()[timing.rows])
                for pick in remarks
            }
            frame = pd.concat([frame, pd.DataFrame(texts, frame.index)], axis=1, copy=False)
        if written and not fills_gaps:
            refuse_gaps(table, written.columns[0], timing)
        frames.append(with_missing_rows(frame, timing, table.file))
    added_rows = sum(map(len, frames)) - sum(len(timing.rows) for timing in timings)
    profiles = frames[0]
    if len(frames) > 1:
        ends = [None if written and written.are_changes else _end(timing, timings) for timing in timings]
        profiles = on_common_stamps(frames, ends, table.file, fills_gaps)
    if fills_gaps:
        fill(profiles, options.gaps, added_rows, table.file)
    return profiles


def _end(timing: Timing, of_all: list[Timing]) -> pd.Timestamp | None:
    """The last value of a series with uneven stamps holds on. A very short one is judged by the longest."""
    like = timing if len(timing.rows) > 2 else max(of_all, key=lambda other: len(other.rows))
    if len(like.rows) > 2 and resolutions(nanoseconds(like.starts)) is not None:
        return timing.starts[-1] + pd.Timedelta(timing.lengths_ns[-1] or like.lengths_ns[-1])
    return None
