"""Reading pandapower's tables into checked arrays."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.errors import Finding, InputError, raise_any
from ..data.limits import MOST_BUSES
from .tables import KEPT, REPLACED_BY, STAND_IN, Column, Net, Schema, Table, Tables

_NO_ROWS = pd.DataFrame()
# A row, a cause and a remedy.
_Faults = list[tuple[int, str, str]]
# Which rows are wrong, and what they should be.
_Checks = list[tuple[np.ndarray, str]]


class _Converted(NamedTuple):
    # Holding `given` keeps its objects alive, so that equal bytes mean the same objects.
    given: np.ndarray
    referred: Any
    values: np.ndarray
    faults: _Faults


class Reader:
    """A time series reads one net again and again, so a column that is as it was is not checked again."""

    def __init__(self, schema: Schema, for_planning: bool) -> None:
        self._schema = schema
        self.for_planning = for_planning
        self._converted: dict[tuple[str, str], _Converted] = {}
        self._defaults: dict[str, tuple[int, dict[str, np.ndarray]]] = {}

    def read(self, net: Net) -> Tables:
        """Copy the schema's columns. A faulty value becomes a finding and the column's default."""
        if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame):
            raise InputError(f"net: got a {type(net).__name__}. Pass a pandapower net.")
        frames = {name: net.get(name, _NO_ROWS) for name in self._schema}
        is_left_over = is_stand_in(frames["gen"])
        if is_left_over.any():
            # A step that was broken off has left its stand-ins in the net.
            frames["gen"] = frames["gen"][~is_left_over]
            frames["bus"] = frames["bus"][~is_stand_in(frames["bus"])]
        if len(frames["bus"]) > MOST_BUSES:
            raise InputError(
                f"net: {len(frames['bus']):,} buses are more than the limit of {MOST_BUSES:,}. "
                "Study a part of it."
            )
        raise_any(
            Finding(f"{name} {row}: the index stands twice.", "Give each row its own.", name, row, "index")
            for name, frame in frames.items()
            if not frame.index.is_unique
            for row in frame.index[frame.index.duplicated()]
        )
        findings: list[Finding] = []
        tables = {name: self._table(name, frames, findings) for name in frames}
        return Tables(self._schema, tables, float(net["f_hz"]), findings)

    def _table(self, name: str, frames: Mapping[str, Any], findings: list[Finding]) -> Table:
        frame = frames[name]
        columns = self._schema[name].values()
        count = len(frame.index)
        present = set(frame.columns.tolist()) if count else set()
        names = frame["name"].to_numpy(object, copy=True) if "name" in present else np.full(count, None)
        table = Table(name, frame.index, names, np.arange(count), self._default_columns(name, count))
        if not count:
            return table
        for column in columns:
            if column.for_planning and not self.for_planning:
                continue
            if column.name in present:
                given = frame[column.name].to_numpy()
            elif column.required:
                given = np.full(count, np.nan)
            else:
                continue
            if self.for_planning and {KEPT + column.name, REPLACED_BY + column.name} <= present:
                given = _as_the_user_gave_it(given, frame, column.name)
            referred = frames[column.refers_to].index if column.refers_to else None
            converted = self._convert_if_changed(name, column, given, referred)
            table.columns[column.name] = converted.values
            for row, cause, remedy in converted.faults:
                findings.append(table.finding(row, column.name, cause, remedy))
        return table

    def _default_columns(self, name: str, count: int) -> dict[str, np.ndarray]:
        last_count, defaults = self._defaults.get(name, (-1, {}))
        if last_count != count:
            defaults = {column.name: _default(column, count) for column in self._schema[name].values()}
            self._defaults[name] = count, defaults
        return dict(defaults)

    def _convert_if_changed(self, name: str, column: Column, given: np.ndarray, referred: Any) -> _Converted:
        last = self._converted.get((name, column.name))
        if last and last.referred is referred and _is_same(last.given, given):
            return last
        values, faults = _convert(given, column, referred)
        converted = _Converted(given.copy(), referred, values, faults)
        self._converted[name, column.name] = converted
        return converted


def is_stand_in(frame: pd.DataFrame) -> np.ndarray:
    if "name" not in frame or not len(frame):
        return np.zeros(len(frame), bool)
    return frame["name"].to_numpy(object, na_value="") == STAND_IN


def edited_ratings(net: Net, tables: Tables, driven: Collection[tuple[str, Any]]) -> Iterator[Finding]:
    """Ratings that were changed while their cell held a step's power, as by `p_mw *= 1.1` between steps."""
    for name, table in tables.tables.items():
        if not len(table):
            continue
        ratings = [column.name for column in tables.schema[name].values() if column.is_rating]
        for column in ratings:
            frame = net[name]
            was_written = {KEPT + column, REPLACED_BY + column} <= set(frame.columns)
            if not was_written or len(frame) != len(table):
                continue
            kept = frame[KEPT + column].to_numpy(float)
            is_driven = frame.index.isin([index for table_name, index in driven if table_name == name])
            is_edited = ~np.isnan(kept) & (table[column] != kept) & (table["profile"] != "") & ~is_driven
            cause = (
                f"{column} was changed after EMSControl wrote a step's power there, "
                f"so its rating is now {{{column}:g}}."
            )
            remedy = f"To scale the old rating, change {KEPT}{column} instead."
            yield from table.findings(is_edited, column, cause, remedy)


def _is_same(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(one.dtype == other.dtype) and one.tobytes() == other.tobytes()


def _default(column: Column, count: int) -> np.ndarray:
    default = -1 if column.refers_to else column.default
    return np.full(count, default, object if isinstance(default, str) else None)


def _as_the_user_gave_it(given: np.ndarray, frame: pd.DataFrame, name: str) -> np.ndarray:
    kept = frame[KEPT + name].to_numpy(float, na_value=np.nan)
    written = frame[REPLACED_BY + name].to_numpy(float, na_value=np.nan)
    return np.where(given == written, kept, given)


def _convert(given: np.ndarray, column: Column, referred: Any) -> tuple[np.ndarray, _Faults]:
    if given.dtype == bool and isinstance(column.default, bool):
        return given.copy(), []
    name = column.name
    absent = pd.isna(given)
    if isinstance(column.default, str):
        # Some of pandapower's create functions turn a missing text into "nan".
        absent |= np.array([isinstance(cell, str) and cell == "nan" for cell in given], bool)
        values, checks = _texts(given, absent, column)
    else:
        numbers = pd.to_numeric(given, errors="coerce") if given.dtype == object else given
        values = numbers.astype(float)
        if isinstance(column.default, bool):
            checks = [(~absent & (values != 0) & (values != 1), "True or False")]
            values = np.where(absent, column.default, values == 1)
        elif column.refers_to:
            # No index is -0.5, so a missing value gets the position -1.
            values = referred.get_indexer(np.nan_to_num(values, nan=-0.5))
            checks = [(~absent & (values < 0), f"an index of net.{column.refers_to}")]
        else:
            if name.startswith(("min_", "max_")):
                no_limit = np.inf if name.startswith("max_") else -np.inf
                absent |= values == no_limit
                values[absent] = np.nan
            checks = [(~absent & np.isnan(values), "a number"), *column.faults(values)]
            values[absent] = column.default

    faults: _Faults = []
    if column.required and absent.any():
        for row in np.flatnonzero(absent).tolist():
            faults.append((row, f"{name} is missing.", "Give it a value."))
    for wrong, wanted in checks:
        if wrong.any():
            shown = given.tolist()
            for row in np.flatnonzero(wrong).tolist():
                faults.append((row, f"{name} is {shown[row]!r}.", f"Give {wanted}."))
            if not column.refers_to:
                values[wrong] = column.default
    return values, faults


def _texts(given: np.ndarray, absent: np.ndarray, column: Column) -> tuple[np.ndarray, _Checks]:
    values = np.where(absent, column.default, given.astype(object))
    for row, cell in enumerate(values):
        if isinstance(cell, np.ndarray):
            values[row] = cell.tolist()
    if column.pattern:
        pattern, example = column.pattern
        fits = [cell == "" or (isinstance(cell, str) and re.fullmatch(pattern, cell)) for cell in values]
        return values, [(~np.array(fits, bool), f"a text such as {example}")]
    if not column.choices:
        return values, []
    values[values == ""] = column.default
    allowed = (*column.choices, column.default)
    wrong = np.array([value not in allowed for value in values])
    listed = ", ".join(f'"{choice}"' for choice in column.choices)
    return values, [(wrong, f"one of {listed}")]
