"""Missing rows and values, refused or filled, and several series put on common stamps."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ...data.errors import raise_any, raise_first, warn
from ...data.limits import refuse_large_table
from .spacing import MINUTE_NS, nanoseconds
from .table import Table
from .timing import Timing

_PASS_GAPS = 'pass gaps="hold" or "interpolate"'
# A switch or a tap has no positions between its own.
_STEPWISE = re.compile(r".*\.(in_service|closed|committed|controllable|tap_pos|step)")
# Sensors that are switched on together send their first values within this time.
_FIRST_VALUES_NS = 5 * MINUTE_NS


def refuse_gaps(table: Table, time_column: int, timing: Timing) -> None:
    raise_first(
        f"{table.place(timing.rows[row], time_column)}: there is a gap from {timing.starts[row - 1]} "
        f"to {timing.starts[row]}. Add the missing rows, or {_PASS_GAPS}."
        for row in timing.rows_after_gaps
    )


def with_missing_rows(frame: pd.DataFrame, timing: Timing, file: str) -> pd.DataFrame:
    """The new rows are as long as the one before their gap, and have no values."""
    before = timing.rows_after_gaps - 1
    if not len(before):
        return frame
    starts_ns = nanoseconds(timing.starts)
    steps_ns = timing.lengths_ns[before]
    counts = (
        np.maximum(np.round((starts_ns[before + 1] - starts_ns[before]) / steps_ns), 2).astype(np.int64) - 1
    )
    refuse_large_table(f"{file}, with its gaps filled", len(frame) + int(counts.sum()), frame.shape[1])
    numbers = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    added = timing.starts[before].repeat(counts) + pd.to_timedelta(numbers * steps_ns.repeat(counts))
    return frame.reindex(frame.index.append(added).sort_values().rename("time"))


def on_common_stamps(
    frames: list[pd.DataFrame], ends: list[pd.Timestamp | None], file: str, fills: bool
) -> pd.DataFrame:
    """Each value holds until its series' next. `ends` has the end of each series, or None if it has none."""
    stamps = frames[0].index.append([frame.index for frame in frames[1:]]).unique().sort_values()
    refuse_large_table(file, len(stamps), sum(frame.shape[1] for frame in frames))
    spread = []
    faults = []
    for frame, end in zip(frames, ends, strict=True):
        common = frame.reindex(stamps, method="ffill")
        place = f'{file}, "{frame.columns[0]}"'
        delay = frame.index[0] - stamps[0]
        if end is None and 0 < delay.value <= _FIRST_VALUES_NS:
            common.loc[stamps < frame.index[0]] = frame.iloc[0].to_numpy()
            warn(f"{place}: its first value is taken to hold from {delay.total_seconds():.3g} s earlier.")
        elif delay.value:
            faults.append(f"{place}: it begins at {frame.index[0]}, later than the others.")
        if end is not None and end <= stamps[-1]:
            common.loc[stamps >= end] = np.nan
            faults.append(f"{place}: it ends at {end}, earlier than the others.")
        spread.append(common)
    if not fills:
        raise_any(f"{fault} Leave it out with columns, or {_PASS_GAPS}." for fault in faults)
    return pd.concat(spread, axis=1)


def fill(frame: pd.DataFrame, way: str, added_rows: int, file: str) -> None:
    """Before a column's first value and after its last, the nearest value holds."""
    filled = {}
    for name in frame.columns:
        values = frame[name]
        if not values.hasnans:
            continue
        if values.dtype == object:
            frame[name] = values.fillna("")
            continue
        filled[name] = int(values.isna().sum())
        if way == "interpolate" and not _STEPWISE.fullmatch(name):
            values = values.interpolate("time")
        frame[name] = values.ffill().bfill()
    if filled:
        counts = ", ".join(f'{count} in "{name}"' for name, count in list(filled.items())[:5])
        rows = f" They include those of {added_rows} missing rows." if added_rows else ""
        how = "interpolated" if way == "interpolate" else "filled by holding the last value"
        more = ", ..." if len(filled) > 5 else ""
        warn(f"{file}: {sum(filled.values())} missing values are {how} ({counts}{more}).{rows}")
