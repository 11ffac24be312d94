"""Dates and times of day from text, as the clock on the wall shows them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.errors import InputError, warn
from .text_columns import TextColumn, categorical, joined

# How the months begin in English, German, French, Spanish, Italian, Portuguese, Dutch and Scandinavian.
_MONTHS = (
    "jan|jän|ene|gen",
    "feb|f[eé]v",
    "m[aä]r|mrz|mrt|maa",
    "a[pbv]r",
    "ma[yijg]|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ago|ao[uû]",
    "se[pt]",
    "o[ckut]t",
    "nov",
    "d[eéi][czs]",
)
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]{{0,7}}\.?"
_WEEKDAY = r"(?:mo|tu|we|th|fr|sa|su|di|mi|do|so|lu|ma|me|je|ve)[^\W\d]{0,8}\.?,? +"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_YEAR = r"(?:\d{4}|\d{2})"
_DATE = "|".join(
    (
        r"\d{4}[-./年] ?\d{1,2}[-./月] ?\d{1,2}[.日]?",
        rf"\d{{1,2}}[-./] ?\d{{1,2}}[-./] ?{_YEAR}\.?(?!\d)",
        rf"{_DAY}[-./ ]*{_MONTH}[-/, ]*{_YEAR}(?!\d)",
        rf"{_MONTH}[-/ ]*{_DAY}[-/, ]+{_YEAR}(?![\d:])",
        rf"\d{{4}}[-/ ]{_MONTH}[-/ ]\d{{1,2}}",
        r"(?:19|20)\d{2}[01]\d[0-3]\d",
    )
)
_HALF_DAY = r"\s?[ap]\.? ?m\b\.?"
_TIME = rf"(?:\d{{1,2}}[:.h]\d{{2}}(?:[:.]\d{{2}}(?:[.,]\d+)?)?|\d{{6}}|\d{{4}}|\d{{1,2}})(?:{_HALF_DAY})?"
_OFFSET = r"[-+\u2212]\d{1,2}(?::?\d{2})?"
_ZONE_NAME = r"(?!to\b|bis\b)[a-z]{1,12}(?:/[a-z_-]+){0,2}"
# A name behind an offset adds nothing to it.
_ZONE = rf"\(?(?:(?:UTC|GMT)? ?{_OFFSET}\)?(?: ?[\[(][^\])\n]+[\])]| [a-z]{{3,4}})?|[\[(]?{_ZONE_NAME}[\])]?)"
_BEFORE_TIME = r"(?:[T_:]|,? +(?:at +|- +)?|,|-|(?<=\d{8}))"
_UNTIL = r" *(?:[-\u2013\u2014/]|to|bis) *"
_CLOCK = rf"({_TIME})(?: ?(?:Uhr|h)\b)?\*?(?: *(?!- )({_ZONE}))?"
_END = rf"(?:{_UNTIL}(?:({_DATE}){_BEFORE_TIME}?)?(?:({_TIME})(?: ?(?:Uhr|h)\b)?(?: *{_ZONE})?)?)?"
_STAMP = rf"(?:{_WEEKDAY})?({_DATE})(?:{_BEFORE_TIME}{_CLOCK})?{_END}"
_A_STAMP = re.compile(_STAMP, re.IGNORECASE)
_A_CLOCK = re.compile(_CLOCK + _END, re.IGNORECASE)
_STAMP_LINES = re.compile(rf"^(?:{_STAMP}|.*)$", re.IGNORECASE | re.MULTILINE)
_CLOCK_LINES = re.compile(rf"^(?:(){_CLOCK}{_END}|.*)$", re.IGNORECASE | re.MULTILINE)
# As Unix writes it, "Jun 13 17:30:00 UTC 2024", and with the time first. Both are put into the usual order.
_YEAR_LAST = rf"(?:{_WEEKDAY})?({_MONTH} +\d\d?) (\d\d?:[\d:]+(?: [a-z]{{2,5}})?) (\d{{4}})"
_TIME_FIRST = rf"(\d\d?:[\d:]+(?:{_HALF_DAY})?),? ({_DATE})"
_OTHER_ORDERS = {
    re.compile(rf"^{pattern}$", re.IGNORECASE | re.MULTILINE): usual
    for pattern, usual in ((_YEAR_LAST, r"\1 \3 \2"), (_TIME_FIRST, r"\2 \1"))
}
STARTS_WITH_A_DATE = re.compile(
    rf"\s*(?:(?:{_WEEKDAY})?(?:{_DATE})|{_YEAR_LAST}|{_TIME_FIRST})", re.IGNORECASE
)
_TIME_FIELDS = re.compile(
    r"(\d{1,2}?)(?:[:.h]?(\d{2})(?:[:.]?(\d{2})(?:[.,](\d+))?)?)?\s*(?:([ap])[. ]*m\.?)?"
)
_NO_TIME = np.timedelta64("NaT", "ns")
DAY = np.timedelta64(1, "D")
_DATE_ORDERS = {"dmy": "the day first", "mdy": "the month first", "ymd": "the year first"}


@dataclass
class StampParts:
    """The texts of each row's parts. A part that is not there is empty."""

    date: pd.Categorical
    time: pd.Categorical
    zone: pd.Categorical
    end_date: pd.Categorical
    end_time: pd.Categorical


def _plain(text: str) -> str:
    """With ordinary spaces and digits, and the date before the time."""
    text = unicodedata.normalize("NFKC", text)
    for pattern, usual in _OTHER_ORDERS.items():
        if pattern.match(text):
            return pattern.sub(usual, text)
    return text


def looks_like_a_date(text: str) -> bool:
    """Digits alone are a date only under a name that says so."""
    return not re.fullmatch(r"[-+]?\d*[.,]?\d*", text) and bool(_A_STAMP.fullmatch(_plain(text)))


def looks_like_a_time(text: str) -> bool:
    text = _plain(text)
    return bool(re.search(r":|\d ?[ap]\.?m|\d\s*-\s*\d", text, re.IGNORECASE) and _A_CLOCK.fullmatch(text))


def is_given(part: pd.Categorical) -> np.ndarray:
    return np.asarray(part != "")


def split_stamps(column: TextColumn, has_date: bool = True) -> StampParts:
    pattern = _STAMP_LINES if has_date else _CLOCK_LINES
    blocks = []
    for block in column.blocks:
        rows = pattern.findall(_plain(block))
        blocks.append([categorical(texts) for texts in zip(*rows, strict=True)])
    parts = StampParts(*map(joined, zip(*blocks, strict=True)))
    if _zones_are_ends(parts, has_date):
        parts.end_time = parts.zone.rename_categories(lambda text: text.removeprefix("-"))
        parts.zone = parts.end_date
    return parts


def _zones_are_ends(parts: StampParts, has_date: bool) -> bool:
    """Whether what follows the minus in 00:00-01:00 is the end of a range, rather than an offset."""
    texts = [text for text in parts.zone.categories if text]
    is_hyphenated = all(re.fullmatch(r"-\d{1,2}(:?\d{2})?", text) for text in texts)
    if not texts or not is_hyphenated or is_given(parts.end_time).any() or is_given(parts.end_date).any():
        return False
    ends = {_time_of_day(text[1:]) for text in texts}
    starts = set(map(_time_of_day, parts.time.categories))
    minutes = [end / np.timedelta64(1, "m") for end in ends]
    could_be_offsets = len(ends) <= 3 and all(m % 30 == 0 and m != 30 and m <= 720 for m in minutes)
    follow_on = len(ends) == len(starts) > 1 and bool(ends & starts)
    return follow_on or not could_be_offsets or (not has_date and len(starts) == 1)


def for_each(part: pd.Categorical, read: Callable[[str], object], dtype: str) -> np.ndarray:
    """Each distinct text is read once."""
    return np.array([read(text) for text in part.categories], dtype=dtype)[part.codes]


def times_of_day(part: pd.Categorical) -> np.ndarray:
    """The time since midnight, which may be 24 hours. NaT where there is no valid time."""
    return for_each(part, _time_of_day, "m8[ns]")


def _time_of_day(text: str) -> np.timedelta64:
    match = _TIME_FIELDS.fullmatch(text.lower())
    if not match:
        return _NO_TIME
    hour, minute, second = (int(field or 0) for field in match.groups()[:3])
    fraction, half_day = match.groups()[3:]
    if half_day:
        if hour > 12:
            return _NO_TIME
        hour = hour % 12 + 12 * (half_day == "p")
    if hour > 24 or minute > 59 or second > 59:
        return _NO_TIME
    nanoseconds = int((fraction or "")[:9].ljust(9, "0"))
    return np.timedelta64((3600 * hour + 60 * minute + second) * 10**9 + nanoseconds, "ns")


def read_dates(part: pd.Categorical, order: str) -> np.ndarray:
    """`order` is that of the day, month and year in a date that does not show it, as "dmy"."""
    iso = [_iso_date(text, order) for text in part.categories]
    dates = pd.to_datetime(iso, format="%Y-%m-%d", errors="coerce")
    # pandas holds nanoseconds only between 1677 and 2262.
    is_in_range = (dates.year > 1700) & (dates.year < 2250)
    return dates.where(is_in_range).as_unit("ns").to_numpy()[part.codes]


def _iso_date(text: str, order: str) -> str:
    fields = re.findall(r"\d+", text)
    name = re.search(_MONTH, text, re.IGNORECASE)
    if name:
        month = next(k for k, start in enumerate(_MONTHS, 1) if re.match(start, name[0], re.IGNORECASE))
        fields.insert(1, str(month))
        order = "dmy"
    elif len(fields) == 1:
        fields = [text[:4], text[4:6], text[6:]]
    if len(fields) != 3:
        return ""
    if len(fields[0]) == 4:
        order = "ymd"
    named = dict(zip(order, fields, strict=True))
    year = named["y"]
    if len(year) == 2:
        # As POSIX reads two digits.
        year = ("19" if year >= "69" else "20") + year
    return f"{year}-{named['m']}-{named['d']}"


def date_order(parts: list[pd.Categorical], cells: TextColumn, place: str, dayfirst: bool | None) -> str:
    """The order of day, month and year in dates like 03/04/2024.

    `parts` has the dates of the starts and perhaps of the ends. `cells` has the stamps as written.
    """
    distinct = dict.fromkeys(text for part in parts for text in part.categories)
    texts = [text for text in distinct if re.fullmatch(r"\d{1,2}[-./ ]+\d{1,2}[-./ ]+\d+\.?", text)]
    if not texts:
        return "ymd"
    orders = {True: ["dmy"], False: ["mdy", "ymd"], None: list(_DATE_ORDERS)}[dayfirst]
    readings = {order: read_dates(categorical(texts), order) for order in orders}
    faults = {order: np.isnat(dates).sum() for order, dates in readings.items()}
    valid: list[str] = []
    for order in orders:
        is_new = not any(np.array_equal(readings[order], readings[known], equal_nan=True) for known in valid)
        if faults[order] == min(faults.values()) and is_new:
            valid.append(order)
    if len(valid) == 1:
        return valid[0]

    without_gaps = [order for order in valid if (np.diff(np.sort(readings[order])) == DAY).all()]
    if len(texts) > 1 and "ymd" in valid:
        # Read the wrong way round, days become years.
        spans = {order: np.ptp(readings[order]) for order in valid}
        valid = [order for order in valid if spans[order] < min(spans.values()) + 360 * DAY]
    has_dots = all("." in text for text in texts)
    if len(valid) == 1 or dayfirst is False or (has_dots and "dmy" in valid):
        return valid[0]
    has_many_rows_a_day = len(parts[0]) > 2 * len(texts)
    if len(without_gaps) == 1 and has_many_rows_a_day:
        return _assumed(without_gaps[0], texts[-1], place, "only then do the days follow each other")
    if valid[1:] == ["ymd"] and readings["ymd"][0] < readings[valid[0]][0]:
        return _assumed(valid[0], texts[0], place, "its year has two digits and this is the later date")
    differs = read_dates(parts[0], valid[0]) != read_dates(parts[0], valid[1])
    cause = "may have the day or the month first"
    if "ymd" in valid:
        cause = f"has a two-digit year, and may have {' or '.join(_DATE_ORDERS[order] for order in valid)}"
    raise InputError(
        f'{place}: "{cells[int(np.argmax(differs))]}" {cause}. Pass dayfirst=True or False '
        "(--dayfirst or --no-dayfirst), or write the year first and with four digits."
    )


def _assumed(order: str, text: str, place: str, reason: str) -> str:
    warn(f'{place}: "{text}" is read with {_DATE_ORDERS[order]}, because {reason}. Pass dayfirst to say.')
    return order
