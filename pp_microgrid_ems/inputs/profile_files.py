"""Profiles from CSV and Excel files, from DataFrames, and from SimBench's `net.profiles`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..data.errors import InputError, raise_any
from .profiles.options import checked_options
from .profiles.reading import read_file
from .profiles.timing import stamps_from_text
from .profiles.zones import localized


def read_profiles(
    path: str | os.PathLike[str],
    tz: str | None = None,
    dayfirst: bool | None = None,
    encoding: str = "cp1252",
    *,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | None = None,
    start: str | datetime | None = None,
    freq: str | timedelta | None = None,
    stamps: Literal["start", "end"] = "start",
    gaps: Literal["refuse", "hold", "interpolate"] = "refuse",
    decimal: Literal[".", ","] | None = None,
) -> pd.DataFrame:
    """Read a CSV or Excel file, as a meter, a price portal or a weather service exports it, into profiles.

    `tz` is the site's time zone. `columns` picks columns, renames them and converts their units.
    `start` and `freq` give the time of a file without stamps, and `stamps="end"` says that a stamp
    closes its row. `gaps` fills missing rows and values. `dayfirst`, `decimal` and `encoding` settle
    what the file leaves open. Raises `InputError` naming the line and column of each fault.
    """
    given = {
        "tz": tz,
        "dayfirst": dayfirst,
        "encoding": encoding,
        "sheet": sheet,
        "columns": columns,
        "start": start,
        "freq": freq,
        "stamps": stamps,
        "gaps": gaps,
        "decimal": decimal,
    }
    return read_file(Path(path), checked_options(given, str(path)))


def as_profiles(profiles: Any, label: str) -> pd.DataFrame:
    """A frame with a sorted time index, from such a frame or from SimBench's dict of frames."""
    if isinstance(profiles, Mapping) and all(isinstance(frame, pd.DataFrame) for frame in profiles.values()):
        frames = [as_profiles(frame, f"{label}[{name!r}]") for name, frame in profiles.items() if frame.size]
        profiles = pd.concat(frames, axis=1) if frames else pd.DataFrame()
        profiles = profiles.loc[:, ~profiles.columns.duplicated()]
        profiles.attrs["is_catalogue"] = True
    if not isinstance(profiles, pd.DataFrame):
        raise InputError(
            f"{label}: got a {type(profiles).__name__}. "
            "Pass a DataFrame with a time index; read_profiles makes one."
        )
    if not len(profiles):
        raise InputError(f"{label}: there are no rows. Give at least one.")
    if not isinstance(profiles.index, pd.DatetimeIndex):
        if "time" not in profiles.columns:
            raise InputError(f'{label}: the index is not a time. Give a DatetimeIndex or a "time" column.')
        stamps = stamps_from_text(profiles["time"].astype(str), label)
        profiles = profiles.drop(columns="time").set_axis(stamps)
    if profiles.index.tz is None and not profiles.index.hasnans:
        profiles = profiles.set_axis(localized(profiles.index))
    raise_any(_index_faults(profiles, label))
    return profiles if profiles.index.is_monotonic_increasing else profiles.sort_index()


def _index_faults(profiles: pd.DataFrame, label: str) -> Iterator[str]:
    for stamp in profiles.index[profiles.index.duplicated()]:
        yield f"{label}: the stamp {stamp} stands twice. Drop one, or give the index a time zone."
    for row in np.flatnonzero(profiles.index.isna()):
        yield f"{label}: row {row} has no stamp. Give it one."
    for name in profiles.columns[profiles.columns.duplicated()]:
        yield f'{label}: the column "{name}" stands twice. Drop one.'
