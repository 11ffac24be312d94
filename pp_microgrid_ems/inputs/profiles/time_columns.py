"""Which columns of a table hold the time, and in what form."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

import numpy as np

from .names import is_end_name, is_time_name, words
from .stamps import looks_like_a_date, looks_like_a_time
from .table import Table
from .text_columns import TextColumn

# An hour or period may be written as HE01, and the repeated one as 3A and 3B.
COUNTED = re.compile(r"(?:he|h|hour|q)? ?(\d{1,3})(?:[.,]0+)? ?[abx*]?", re.IGNORECASE)
HOUR_NAME = re.compile(r"\b(hour|hr|he|hh|h|stunde|heure|hora|ora|uur)\b|hourend")
_PERIOD_NAME = re.compile(r"period|interval|quarter|viertel|\b(sp|isp|ptu|slot)\b")
_PART_NAMES = {
    "year": "year yyyy yr jahr",
    "month": "month mo mon monat",
    "day": "day dy dd tag",
    "minute": "minute min mn",
    "second": "second sec sekunde",
}
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?")
_EPOCH = re.compile(r"([1-3]\d{9}|[3-9]\d{8})(\d{3}){0,3}([.,]\d+)?")
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?")


@dataclass
class TimeColumns:
    """`forms` says how each column of dates is written: "text", "epoch" or Excel's "serial".

    `parts` has the columns of the year, month, day, minute, second and interval within the hour.
    `clocks` are the columns that may hold the time of day, and `counters` those that may number the hours.
    """

    forms: dict[int, str] = field(default_factory=dict)
    date: int | None = None
    end_date: int | None = None
    parts: dict[str, int] = field(default_factory=dict)
    clocks: list[int] = field(default_factory=list)
    counters: list[int] = field(default_factory=list)
    zone: int | None = None

    @property
    def has_dates(self) -> bool:
        return self.date is not None or {"year", "month", "day"} <= self.parts.keys()


def find_time_columns(table: Table) -> TimeColumns:
    found = TimeColumns()
    for column, name in enumerate(table.names):
        plain = words(name)
        part = next((part for part, names in _PART_NAMES.items() if plain in names.split()), None)
        if table.mostly(column, looks_like_a_date):
            found.forms[column] = "text"
        elif table.mostly(column, looks_like_a_time):
            found.clocks.append(column)
        elif part and table.mostly(column, re.compile(r"\d{1,4}(\.0+)?").fullmatch):
            found.parts.setdefault(part, column)
        elif plain in ("time zone", "timezone", "tz", "zeitzone", "utc offset"):
            found.zone = column
        elif _counts_time(table, column):
            found.counters.append(column)
    if not found.forms:
        forms = {column: _numeric_form(table, column) for column in range(len(table.names))}
        found.forms = {column: form for column, form in forms.items() if form}
        found.counters = [column for column in found.counters if column not in found.forms]
    if found.forms:
        _choose_dates(table, found)
    return found


def _counts_time(table: Table, column: int) -> bool:
    name = words(table.names[column])
    is_named = HOUR_NAME.search(name) or _PERIOD_NAME.search(name) or is_time_name(name)
    return bool(is_named) and table.mostly(
        column, lambda cell: re.fullmatch(r"\d+[.,]?\d*", cell) or COUNTED.fullmatch(cell)
    )


def _numeric_form(table: Table, column: int) -> str | None:
    """Numbers are times under a name that says so. Epoch times that keep rising are so under any name."""
    name = table.names[column]
    is_named = is_time_name(name) or (column == 0 and not name)
    if is_named and table.mostly(column, _COMPACT.fullmatch):
        return "text"
    if is_named and table.mostly(column, _SERIAL.fullmatch):
        return "serial"
    if table.mostly(column, _EPOCH.fullmatch):
        cells = table.sample(column)
        if is_named or (column == 0 and len(table.names) > 1 and cells == sorted(set(cells))):
            return "epoch"
    return None


def _choose_dates(table: Table, found: TimeColumns) -> None:
    """Of several columns, those that hardly change tell of the export and not of the row."""
    counts = {column: len(set(table.sample(column))) for column in found.forms}
    if len(counts) > 1 and max(counts.values()) < 10:
        counts = {column: len(table.columns[column].categories().categories) for column in found.forms}
    most = max(counts.values())
    # The end's date has already changed in the last row of a day.
    changing = [column for column, count in counts.items() if count > most / 2 or count == most - 1]
    starts = [column for column in changing if not is_end_name(table.names[column])]
    ends = [column for column in changing if column not in starts]
    found.date = (starts or ends)[0]
    if starts and ends:
        found.end_date = ends[0]


def one_row_for_each_time(table: Table) -> Table:
    """Reshape a table that has a row for each day and a column for each time of day."""
    times = [
        column
        for column, name in enumerate(table.names)
        if looks_like_a_time(name) or COUNTED.fullmatch(name)
    ]
    if len(times) < 24:
        return table
    dates = [column for column in range(times[0]) if table.mostly(column, looks_like_a_date)]
    if not dates or any(re.search(r"[1-9]\d?:|:\d?[1-9]", cell) for cell in table.sample(dates[0])):
        return table
    labels = np.array(table.names, dtype=object)[times]
    cells = np.array([np.asarray(table.columns[column].categories()) for column in times]).T
    # The columns of the repeated hour are empty on all other days.
    is_repeated = np.array([label[-1].lower() in "bx*" for label in labels])
    is_spare = is_repeated | (np.cumsum(~is_repeated) > len(times) // 24 * 24)
    days, slots = np.nonzero((cells != "") | ~is_spare)
    kept = range(times[0])
    columns = [np.asarray(table.columns[column].categories())[days] for column in kept]
    columns += [labels[slots], cells[days, slots]]
    return replace(
        table,
        names=[*table.names[: times[0]], "hour" if len(times) <= 25 else "period", "value"],
        units=[*table.units[: times[0]], "", table.units[times[0]]],
        columns=[TextColumn(column.tolist()) for column in columns],
        lines=table.lines[days],
    )
