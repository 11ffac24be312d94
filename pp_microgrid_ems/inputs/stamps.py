"""Time stamps from text, clock changes included."""

from __future__ import annotations

import re
from datetime import tzinfo

import numpy as np
import pandas as pd

from ..data.errors import InputError, raise_any

LOOKS_LIKE_A_DATE = re.compile(r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}")
LOOKS_LIKE_A_TIME = re.compile(r"\d{1,2}:\d{2}(:\d{2})?\s*([AaPp][Mm])?")
_DAY_AND_MONTH = r"^(\d{1,2})([-./])(\d{1,2})[-./](\d{4}|\d{2})\b(.*)$"
_MIDNIGHT = r"(?<=[ T])24:00"
_OFFSET = r"\d:\d{2}(?::\d{2}(?:\.\d+)?)?\s*(?:Z|UTC|[+-]\d{2}(?::?\d{2})?)$"
_REGULAR_SHARE = 0.6
# One zone for each common rule of clock changes.
_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)


def parse_stamps(texts: pd.Series, place: str, tz: str | None, dayfirst: bool | None) -> pd.DatetimeIndex:
    """The index of `texts` is the line that each stands on."""
    iso = _year_first(texts, place, dayfirst)
    ends_day = iso.str.contains(_MIDNIGHT)
    iso = iso.str.replace(_MIDNIGHT, "00:00", regex=True)
    has_offset = iso.str.contains(_OFFSET)
    stamps = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
    not_quite_iso = iso[stamps.isna() & iso.str.match(r"\d{4}\D")]
    stamps = stamps.fillna(pd.to_datetime(not_quite_iso, format="mixed", errors="coerce", utc=True))
    is_wrong = stamps.isna() | (has_offset != has_offset.iloc[0])
    raise_any(
        f'{place}, line {line}: "{text}" is not a time like the others. Write it as 2024-04-03 17:30.'
        for line, text in texts[is_wrong].items()
    )
    index = pd.DatetimeIndex(stamps + pd.to_timedelta(ends_day.astype(int), "D"), name="time")
    try:
        if has_offset.iloc[0]:
            index = index.tz_convert(tz or _common_offset(iso))
        else:
            local = index.tz_localize(None)
            index = localized(local, tz)
            _refuse_unsorted_clock_change(local, index, texts, place)
    except KeyError:
        raise InputError(
            f'{place}: there is no time zone "{tz}". Give a name such as "Europe/Berlin".'
        ) from None
    raise_any(
        f'{place}, line {line}: "{text}" does not exist in {tz}. Correct it or the time zone.'
        for line, text in texts[index.isna()].items()
    )
    remedy = "Drop one of the rows or, at a clock change, give tz."
    raise_any(
        f'{place}, line {line}: "{text}" stands twice. {remedy}'
        for line, text in texts[index.duplicated()].items()
    )
    return index


def _common_offset(iso: pd.Series) -> tzinfo | str:
    """The offset that a sample of the stamps share, or else UTC."""
    stride = max(len(iso) // 400, 1)
    offsets = {pd.Timestamp(text).tzinfo for text in iso.iloc[::stride]}
    return offsets.pop() if len(offsets) == 1 else "UTC"


def _refuse_unsorted_clock_change(
    local: pd.DatetimeIndex, zoned: pd.DatetimeIndex, texts: pd.Series, place: str
) -> None:
    is_in_order = any(s.is_monotonic_increasing or s.is_monotonic_decreasing for s in (local, zoned))
    if local.has_duplicates and zoned.is_unique and not is_in_order:
        line = texts.index[local.duplicated()][0]
        raise InputError(
            f'{place}, line {line}: "{texts[line]}" stands twice at a clock change, and the rows are '
            "not in order, so neither can be told from the other. Sort the rows, or write offsets."
        )


def gaps(stamps: pd.DatetimeIndex) -> np.ndarray:
    """The rows that follow a gap, in sorted profiles that are otherwise evenly spaced."""
    spacings = np.diff(stamps.asi8)
    is_usual = spacings == spacings.min(initial=np.iinfo(np.int64).max)
    is_regular = is_usual.sum() >= _REGULAR_SHARE * len(spacings)
    return np.flatnonzero(~is_usual & is_regular) + 1


def _year_first(texts: pd.Series, place: str, dayfirst: bool | None) -> pd.Series:
    parts = texts.str.extract(_DAY_AND_MONTH).dropna()
    if parts.empty:
        return texts
    parts.columns = ["first", "separator", "second", "year", "time"]
    first = parts["first"].astype(int)
    second = parts["second"].astype(int)
    if dayfirst is None:
        both_may_be_months = second.max() <= 12 and first.max() <= 12
        # Dates with dots always have the day first.
        has_dots = (parts["separator"] == ".").all()
        differs = first != second
        if both_may_be_months and not has_dots and differs.any():
            text = texts[parts.index[differs.argmax()]]
            raise InputError(
                f'{place}: "{text}" may have the day or the month first. '
                "Pass dayfirst=True or False (--dayfirst or --no-dayfirst), or write the year first."
            )
        dayfirst = second.max() <= 12
    day = parts["first" if dayfirst else "second"].str.zfill(2)
    month = parts["second" if dayfirst else "first"].str.zfill(2)
    year = parts["year"].where(parts["year"].str.len() == 4, "20" + parts["year"])
    iso = year + "-" + month + "-" + day + parts["time"]
    return iso.reindex(texts.index).fillna(texts)


def localized(local: pd.DatetimeIndex, tz: str | None) -> pd.DatetimeIndex:
    """With no zone given, uneven stamps get the first zone whose clock changes make them even."""

    def in_zone(zone: str) -> pd.DatetimeIndex:
        is_summer = ~local.duplicated("first" if local[0] <= local[-1] else "last")
        return local.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT")

    def is_even(index: pd.DatetimeIndex) -> bool:
        if index.hasnans:
            return False
        spacings = np.diff(np.sort(index.asi8))
        return len(np.unique(spacings)) <= 1

    if tz:
        return in_zone(tz)
    if is_even(local):
        return local
    for zone in _ZONES:
        zoned = in_zone(zone)
        if is_even(zoned):
            return zoned
    return local
