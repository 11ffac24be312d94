"""The time of day from numbers beside a date: hours 1 to 24, settlement periods, hours and minutes."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.errors import InputError, warn
from .names import is_end_name, words
from .notes import stated_zones
from .number_formats import proven_mark, read_numbers
from .options import Options
from .stamps import for_each, times_of_day
from .table import Table
from .time_columns import COUNTED, HOUR_NAME, TimeColumns
from .zones import ZONES_BY_RULE, Zone

_HOUR = pd.Timedelta(hours=1)
_PERIODS_IN_AN_HOUR = 1, 2, 4, 6, 12


class CountedTimes(NamedTuple):
    """`times` is the time since midnight. With `are_starts`, it is known to be the start of each row."""

    times: np.ndarray
    columns: list[int]
    are_starts: bool = False


def counted_times(table: Table, found: TimeColumns, dates: np.ndarray, options: Options) -> CountedTimes:
    hours = [column for column in found.counters if HOUR_NAME.search(words(table.names[column]))]
    column = (hours or found.counters)[0]
    cells = table.columns[column].categories()
    texts = [text for text in cells.categories if text[:1].isdigit()]
    is_a_period = re.search("period|interval|quarter|viertel", words(table.names[column]))
    if not is_a_period and _are_clock_times(texts, is_an_hour=bool(hours)):
        padded = cells.rename_categories(
            lambda text: text.zfill(4) if text.isdigit() else text.replace(",", ".")
        )
        return CountedTimes(times_of_day(padded), [column])
    if any(re.search(r"[.,]\d*[1-9]", text) for text in texts):
        values = _numbers(table, column)
        # A spreadsheet's time is a share of the day.
        is_a_share = not hours and np.nanmax(values) <= 1
        return CountedTimes(_as_time(values * (24 if is_a_share else 1), _HOUR), [column])

    numbers = for_each(cells, _count, "float")
    step = _HOUR if hours else options.freq or _period_length(table, column, numbers)
    within_hour, finer_columns = _within_the_hour(table, found, column) if hours else (0, [])
    counts_from_one = _counts_from_one(table, column, numbers, step, "minute" in found.parts, options)
    times = _as_time(numbers - counts_from_one, step) + within_hour
    if counts_from_one:
        stated: list[Zone] = [zone for zone in stated_zones(table, column)[:1] if isinstance(zone, str)]
        times = _on_the_wall_clock(
            dates, times, step, stated or ([options.tz] if options.tz else list(ZONES_BY_RULE))
        )
    times[times >= np.timedelta64(1, "D") + (not counts_from_one) * np.timedelta64(1, "s")] = "NaT"
    return CountedTimes(times, [column, *finer_columns], counts_from_one)


def _are_clock_times(texts: list[str], is_an_hour: bool) -> bool:
    """As 0015 or 00.15. Hours such as 0.25 and 0.50 are decimals."""
    if all(text.isdigit() for text in texts):
        return any(len(text) == 4 or (len(text) == 3 and int(text) % 100 == 0) for text in texts)
    if not all(re.fullmatch(r"\d{1,2}[.,]\d\d([.]\d\d)?", text) for text in texts):
        return False
    minutes = {text[-2:] for text in texts}
    return not (minutes <= {"00", "25", "50", "75"} and (is_an_hour or minutes != {"00"}))


def _count(text: str) -> float:
    match = COUNTED.fullmatch(text)
    return float(match[1]) if match else np.nan


def _numbers(table: Table, column: int) -> np.ndarray:
    cells = table.columns[column]
    return read_numbers(cells, proven_mark(cells) or ".").values


def _as_time(counts: np.ndarray, step: pd.Timedelta) -> np.ndarray:
    seconds = np.round(counts * step.total_seconds())
    seconds[(seconds < 0) | (seconds > 25 * 3600)] = np.nan
    return np.array(pd.to_timedelta(seconds, "s"), "m8[ns]")


def _period_length(table: Table, column: int, numbers: np.ndarray) -> pd.Timedelta:
    name = words(table.names[column])
    if "settlement period" in name:
        return _HOUR / 2
    if re.search("quarter|viertel", name):
        return _HOUR / 4
    for count in _PERIODS_IN_AN_HOUR:
        if 23 * count <= np.nanmax(numbers, initial=0) <= 25 * count:
            return _HOUR / count
    raise InputError(
        f'{table.file}, column "{table.names[column]}": its numbers do not fill a day, '
        'so their length is not known. Pass freq, as "15min".'
    )


def _within_the_hour(table: Table, found: TimeColumns, hour_column: int) -> tuple[np.ndarray, list[int]]:
    """The time from columns of minutes and seconds, or from one that numbers the intervals of an hour."""
    times = np.zeros(len(table.lines), "m8[ns]")
    columns = []
    for part, step in (("minute", _HOUR / 60), ("second", _HOUR / 3600)):
        if part in found.parts:
            columns.append(found.parts[part])
            times += _as_time(_numbers(table, found.parts[part]), step)
    for column in found.counters:
        if (
            not columns
            and column != hour_column
            and re.search("interval|quarter", words(table.names[column]))
        ):
            numbers = _numbers(table, column)
            count = np.nanmax(numbers)
            if count in _PERIODS_IN_AN_HOUR and np.nanmin(numbers) == 1:
                return _as_time(numbers - 1, _HOUR / count), [column]
    return times, columns


def _counts_from_one(
    table: Table, column: int, numbers: np.ndarray, step: pd.Timedelta, has_minutes: bool, options: Options
) -> bool:
    """Whether number 1 is the day's first hour or period, rather than the one that begins at 01:00."""
    name = table.names[column]
    if (numbers == 0).any():
        return False
    if step != _HOUR or (numbers >= 24).any():
        return True
    if has_minutes or re.search("start|begin", words(name)):
        return False
    if (numbers == 1).any() or is_end_name(name) or options.stamps == "end":
        return True
    warn(
        f'{table.file}, column "{name}": nothing shows whether the hours count from 0 or from 1, '
        'and 0 is assumed. Pass stamps="end" if hour 1 ends at 01:00.'
    )
    return False


def _on_the_wall_clock(
    dates: np.ndarray, times: np.ndarray, step: pd.Timedelta, zones: list[Zone]
) -> np.ndarray:
    """On a day with 23 or 25 numbered hours, the numbers count the time that has passed since midnight."""
    day_lengths = pd.Series(times).groupby(dates).max().dt.floor(step) + step
    times = times.copy()
    for date, length in day_lengths[day_lengths.isin([23 * _HOUR, 25 * _HOUR])].items():
        for zone in zones:
            midnights = pd.date_range(date, periods=2).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
            if midnights[1] - midnights[0] == length:
                rows = dates == date
                times[rows] = (midnights[0] + pd.to_timedelta(times[rows])).tz_localize(None) - date
                break
    return times
