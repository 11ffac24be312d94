"""The time of each row as the file writes it, put together from its columns."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...data.errors import InputError, raise_first, warn
from .counted_hours import counted_times
from .names import is_end_name, words
from .notes import stated_zones
from .number_formats import proven_mark, read_numbers
from .options import Options
from .stamps import DAY, date_order, is_given, read_dates, split_stamps, times_of_day
from .table import Table
from .time_columns import TimeColumns
from .zones import Zone, fixed, zones_called

_EXCEL_DAY_0 = pd.Timestamp("1899-12-30")
_MIDNIGHT = np.timedelta64(0, "ns")


@dataclass
class WrittenTimes:
    """`local` and `ends` are wall-clock times. `zones` has each row's own zone, and `stated` the file's."""

    table: Table
    columns: list[int]
    local: np.ndarray
    ends: np.ndarray | None = None
    zones: pd.Categorical | None = None
    stated: list[Zone] = field(default_factory=list)
    close_their_rows: bool = False
    spent_columns: set[int] = field(default_factory=set)

    @property
    def are_changes(self) -> bool:
        """Whether a row is written only when a value changes, as in Home Assistant. None is then missing."""
        return words(self.table.names[self.columns[0]]) in ("last changed", "last updated")

    def quote(self, row: int) -> str:
        text = " ".join(self.table.columns[column][row] for column in self.columns).strip()
        return f'{self.table.file}, line {self.table.lines[row]}: "{text}"'


@dataclass
class _Stamps:
    """`times` is the time since midnight."""

    dates: np.ndarray
    times: np.ndarray
    zones: pd.Categorical | None = None
    end_dates: np.ndarray | None = None
    end_times: np.ndarray | None = None

    @property
    def have_times(self) -> bool:
        return bool((self.times > _MIDNIGHT).any())

    @property
    def ends(self) -> np.ndarray | None:
        if self.end_times is None:
            return None
        if self.end_dates is not None:
            return self.end_dates + self.end_times
        return self.dates + self.end_times + DAY * (self.end_times <= self.times)


def written_times(table: Table, found: TimeColumns, options: Options) -> WrittenTimes:
    if found.date is None:
        columns = [found.parts[part] for part in ("year", "month", "day")]
        stamps = _from_parts(table, columns)
    else:
        columns = [found.date]
        stamps = _read_dates(table, found, options)
    written = WrittenTimes(table, columns, stamps.dates, spent_columns={*found.forms, *found.clocks})
    has_end_name = is_end_name(table.names[columns[0]])
    are_starts = False
    if not stamps.have_times and found.clocks:
        has_end_name = _add_clocks(stamps, written, found, has_end_name)
    elif not stamps.have_times and found.counters and _has_rows_within_a_day(stamps.dates):
        counted = counted_times(table, found, stamps.dates, options)
        stamps.times = counted.times
        columns += counted.columns
        has_end_name = is_end_name(table.names[counted.columns[0]])
        are_starts = counted.are_starts
    written.spent_columns.update(columns)
    _close_the_day_at_midnight(stamps)

    dates = _in_one_year(stamps.dates)
    if dates is not stamps.dates and options.start is None:
        warn(
            f"{table.file}: its months are from different years, "
            f"and are all moved to {dates[0].astype('M8[Y]')}. Pass start to choose the year."
        )
    written.local = dates + stamps.times
    raise_first(
        f"{written.quote(row)} is not a time like the others. Write it as 2024-04-03 17:30."
        for row in np.flatnonzero(np.isnat(written.local)).tolist()
    )
    written.ends = None if stamps.ends is None else stamps.ends + (dates - stamps.dates)
    written.stated = next(filter(None, (stated_zones(table, column) for column in columns)), [])
    written.zones = _zones_of_rows(stamps, written, found, options)
    if written.ends is None and not are_starts:
        written.close_their_rows = (
            options.stamps == "end" or has_end_name or _run_to_24(written, stamps.times)
        )
    _point_out_local_column(written, found, options)
    return written


def _has_rows_within_a_day(dates: np.ndarray) -> bool:
    return len(np.unique(dates)) < len(dates)


def _from_parts(table: Table, columns: list[int]) -> _Stamps:
    year, month, day = (read_numbers(table.columns[column], ".").values for column in columns)
    parts = pd.DataFrame(
        {"year": np.where((year > 1700) & (year < 2250), year, np.nan), "month": month, "day": day}
    )
    dates = pd.to_datetime(parts.where(parts < 10_000), errors="coerce").to_numpy("M8[ns]")
    return _Stamps(dates, np.full(len(dates), _MIDNIGHT))


def _read_dates(table: Table, found: TimeColumns, options: Options) -> _Stamps:
    """The column of dates, with the ends from its ranges or from a second column."""
    assert found.date is not None
    if found.forms[found.date] != "text":
        stamps = _from_numbers(table, found.date, found.forms[found.date])
        if found.end_date is not None and found.forms[found.end_date] != "text":
            ends = _from_numbers(table, found.end_date, found.forms[found.end_date])
            stamps.end_dates = ends.dates
            stamps.end_times = ends.times if ends.have_times else None
        return stamps

    cells = table.columns[found.date]
    parts = split_stamps(cells)
    if found.end_date is not None:
        end_parts = split_stamps(table.columns[found.end_date])
        parts.end_date = end_parts.date
        parts.end_time = end_parts.time
    dayfirst = options.dayfirst
    if dayfirst is None:
        dayfirst = _dayfirst_in_header(f"{table.names[found.date]} {table.units[found.date]}")
    order = date_order([parts.date, parts.end_date], cells, table.file, dayfirst)
    # Spreadsheets leave out the time at midnight.
    times = np.where(is_given(parts.time), times_of_day(parts.time), _MIDNIGHT)
    stamps = _Stamps(read_dates(parts.date, order), times, parts.zone)
    if is_given(parts.end_date).any():
        stamps.end_dates = read_dates(parts.end_date, order)
    if is_given(parts.end_time).any():
        stamps.end_times = times_of_day(parts.end_time)
    return stamps


def _dayfirst_in_header(header: str) -> bool | None:
    pattern = re.search(r"(dd|tt)\W?mm\W?(yy|jj)|mm\W?dd\W?yy|yy\W?mm\W?dd", header.lower())
    return bool(pattern[1]) if pattern else None


def _from_numbers(table: Table, column: int, form: str) -> _Stamps:
    cells = table.columns[column]
    values = read_numbers(cells, proven_mark(cells) or ".").values
    zones = None
    if form == "serial":
        seconds = np.round(values * 86_400) + _EXCEL_DAY_0.timestamp()
    else:
        # Milliseconds, microseconds and nanoseconds each have three more digits.
        seconds = values / 1000 ** (np.log10(np.nanmedian(np.abs(values)) / 2e8) // 3)
        zones = pd.Categorical.from_codes(np.zeros(len(values), np.int8), ["UTC"])
    seconds[(seconds < 1e8) | (seconds > 8e9)] = np.nan
    stamps = pd.to_datetime(np.round(seconds * 1000), unit="ms").round("ms").to_numpy("M8[ns]")
    dates = stamps.astype("M8[D]").astype("M8[ns]")
    return _Stamps(dates, stamps - dates, zones)


def _add_clocks(stamps: _Stamps, written: WrittenTimes, found: TimeColumns, date_is_an_end: bool) -> bool:
    """Take the time of day from a column of its own. Returns whether that is named as an end."""
    table = written.table
    nearest_first = sorted(found.clocks, key=lambda column: abs(column - written.columns[-1] - 0.1))
    ends = [column for column in nearest_first if is_end_name(table.names[column])]
    starts = [column for column in nearest_first if column not in ends]
    clock = (starts or ends)[0]
    written.columns.append(clock)
    parts = split_stamps(table.columns[clock], has_date=False)
    stamps.times = times_of_day(parts.time)
    stamps.zones = parts.zone
    if starts and ends:
        stamps.end_times = times_of_day(split_stamps(table.columns[ends[0]], has_date=False).time)
    elif is_given(parts.end_time).any():
        stamps.end_times = times_of_day(parts.end_time)
    return date_is_an_end or not starts


def _close_the_day_at_midnight(stamps: _Stamps) -> None:
    """A time of 00:00 that always comes after the late evening of its own date is 24:00."""
    times = stamps.times
    midnights = np.flatnonzero(times == _MIDNIGHT)
    if not len(midnights) or midnights[0] == 0:
        return
    # In long format, several rows have the same stamp.
    firsts = midnights[times[midnights - 1] != _MIDNIGHT]
    is_late = times[firsts - 1] >= np.timedelta64(22, "h")
    if (is_late & (stamps.dates[firsts] == stamps.dates[firsts - 1])).all():
        stamps.times = np.where(times == _MIDNIGHT, DAY, times)


def _run_to_24(written: WrittenTimes, times: np.ndarray) -> bool:
    """Whether the days run from 01:00 to 24:00, say, so that each stamp is the end of its row."""
    midnights = np.count_nonzero(times == DAY)
    if not midnights or (times == _MIDNIGHT).any() or len(times) < 2:
        return False
    step = min(np.diff(np.unique(times)), default=DAY)
    if times[written.local.argmin()] == step:
        return True
    if midnights > 1 or times[written.local.argmax()] == DAY:
        warn(
            f"{written.table.file}: it writes 24:00 for midnight, but each stamp is read as a start. "
            'Pass stamps="end" if a stamp closes its row.'
        )
    return False


def _in_one_year(dates: np.ndarray) -> np.ndarray:
    """A typical meteorological year takes each month from another year."""
    days = pd.DatetimeIndex(pd.unique(dates))
    if days.hasnans or len(days.year.unique()) < 2 or len(days) < 3:
        return dates
    has_leap_day = ((days.month == 2) & (days.day == 29)).any()
    years = range(days.year[0], days.year[0] + 9)
    year = next(year for year in years if pd.Timestamp(year, 1, 1).is_leap_year == has_leap_day)
    moved = pd.DatetimeIndex([day.replace(year=year) for day in days])
    changes_year = np.diff(days.year) != 0
    if (np.diff(moved) != DAY).any() or (days.day[1:][changes_year] != 1).any():
        return dates
    return moved.to_numpy()[days.get_indexer(dates)]


def _zones_of_rows(
    stamps: _Stamps, written: WrittenTimes, found: TimeColumns, options: Options
) -> pd.Categorical | None:
    zones = stamps.zones
    if zones is None or not is_given(zones).any():
        if found.zone is None:
            return None
        zones = written.table.columns[found.zone].categories()
        meanings = [zones_called(text) for text in zones.categories]
        if len(meanings) == 1:
            written.stated = meanings[0] or written.stated
        return zones if len(meanings) > 1 and all(meanings) else None
    has_zone = is_given(zones)
    if has_zone.all():
        return zones
    # Some files only mark the hours around a clock change, which their order tells apart as well.
    marks = [
        zones_called(text) if text.upper() != "DST" else [fixed(0)] * 2 for text in zones.categories if text
    ]
    if all(len(meanings) == 2 for meanings in marks):
        return None
    is_odd = has_zone != (has_zone.mean() > 0.5)
    raise InputError(
        f"{written.quote(int(np.argmax(is_odd)))} is not a time like the others. "
        "Give every stamp a time zone or offset, or none."
    )


def _point_out_local_column(written: WrittenTimes, found: TimeColumns, options: Options) -> None:
    table = written.table
    if options.tz or written.stated != [fixed(0)]:
        return
    for column in found.forms:
        if stated_zones(table, column) != written.stated and table.mostly(column, re.compile(".*:").match):
            warn(
                f'{table.file}: the stamps are those of "{table.names[written.columns[0]]}", in UTC. '
                f'Pass tz to have the local clock of "{table.names[column]}".'
            )
            return
