"""The options of `read_profiles`, which are also the keys of a case's [profiles] section."""

from __future__ import annotations

import codecs
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ...data.errors import InputError, raise_any, suggestion
from .zones import Zone, as_zone

_CHOICES = {
    "dayfirst": (None, True, False),
    "stamps": ("start", "end"),
    "gaps": ("refuse", "hold", "interpolate"),
    "decimal": (None, ".", ","),
}


@dataclass(frozen=True)
class Options:
    """A file that `is_forecast` shares the options of the profiles, and takes only those that fit it."""

    tz: Zone | None = None
    dayfirst: bool | None = None
    encoding: str = "cp1252"
    sheet: str | int | None = None
    columns: Mapping[str, str] | None = None
    start: pd.Timestamp | None = None
    freq: pd.Timedelta | None = None
    stamps: str = "start"
    gaps: str = "refuse"
    decimal: str | None = None
    is_forecast: bool = False


def checked_options(given: Mapping[str, Any], place: str) -> Options:
    raise_any(f"{place}: {fault}" for fault in _faults(given))
    keys = dict(given)
    keys["tz"] = as_zone(given.get("tz"), place)
    if given.get("dayfirst") is not None:
        keys["dayfirst"] = bool(given["dayfirst"])
    for name, read in (("columns", _columns), ("start", _start), ("freq", _freq)):
        if given.get(name) is not None:
            keys[name] = read(given[name], place)
    return Options(**keys)


def _faults(given: Mapping[str, Any]) -> Iterator[str]:
    known = [field.name for field in fields(Options) if field.name != "is_forecast"]
    for name, value in given.items():
        if name not in known:
            yield f'there is no option "{name}".{suggestion(name, known)} Use {", ".join(known)}.'
        elif name in _CHOICES and value not in _CHOICES[name]:
            choices = " or ".join(repr(choice) for choice in _CHOICES[name] if choice is not None)
            yield f"{name} is {value!r}. Give {choices}."
    try:
        codecs.lookup(given.get("encoding", "cp1252"))
    except (LookupError, TypeError, ValueError):
        yield f'there is no encoding {given["encoding"]!r}. Give one such as "cp1250".'


def _columns(columns: Any, place: str) -> dict[str, str]:
    if isinstance(columns, list | tuple):
        columns = {str(name): name for name in columns}
    if (
        not columns
        or not isinstance(columns, Mapping)
        or not all(isinstance(n, str) for n in columns.values())
    ):
        raise InputError(
            f"{place}: columns is {columns!r}. Give each of the file's columns its new name, "
            'as in "Load [kW]" to "load.0.p_mw", with both in quotes.'
        )
    return {str(name): new_name for name, new_name in columns.items()}


def _start(start: Any, place: str) -> pd.Timestamp:
    # pandas would take 01.06.2024 for the sixth of January.
    has_year_first = isinstance(start, str) and start.strip()[:4].isdigit()
    if has_year_first or isinstance(start, date | np.datetime64):
        with suppress(ValueError):
            return pd.Timestamp(start).as_unit("ns")
    raise InputError(f'{place}: start is {start!r}. Give a time with the year first, as "2024-01-01 00:00".')


def _freq(freq: Any, place: str) -> pd.Timedelta:
    if isinstance(freq, str | timedelta | pd.DateOffset):
        with suppress(ValueError):
            step = pd.Timedelta(to_offset(freq).nanos)
            if step > pd.Timedelta(0):
                return step
    raise InputError(f'{place}: freq is {freq!r}. Give the length of a row, as "15min" or "1h".')
