"""pandapower's tables, read into checked arrays."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import Finding, InputError, raise_any

Net = Any
# Prefixes of the columns in which EMSControl keeps a value of the user's, and what it wrote instead.
KEPT, REPLACED_BY = "user_", "ems_"


class Varies(Enum):
    NEVER = "a constant of the models"
    BY_PROFILE = "may follow a profile; any other change builds the models anew"
    FREELY = "may follow a profile, and the models hold for any value"
    AS_STATE = "written by the EMS as it runs"


@dataclass(frozen=True)
class Column:
    """A column that is read. The default's type is the column's: number, flag or text."""

    name: str
    default: float | bool | str = math.nan
    required: bool = False
    low: float = -math.inf
    high: float = math.inf
    positive: bool = False
    choices: tuple[str, ...] = ()
    refers_to: str | None = None
    varies: Varies = Varies.NEVER
    stepwise: bool = False
    for_planning: bool = False
    is_rating: bool = False

    def faults(self, values: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        """Masks of impossible numbers, each with what is wanted instead."""
        yield np.isinf(values) & (values != self.default), "a finite number"
        if self.positive:
            yield values <= 0, "a value above 0"
        if self.low > -math.inf:
            yield values < self.low, f"at least {self.low:g}"
        if self.high < math.inf:
            yield values > self.high, f"at most {self.high:g}"


Schema = Mapping[str, Mapping[str, Column]]
IN_SERVICE = Column("in_service", True, varies=Varies.FREELY)


def planning(*columns: Column) -> tuple[Column, ...]:
    """Mark columns that a power flow has no use for, and so must not object to."""
    return tuple(replace(column, for_planning=True) for column in columns)


def bus_column(name: str = "bus") -> Column:
    return Column(name, required=True, refers_to="bus")


@dataclass(frozen=True)
class Table:
    """Some rows of a table. A column that refers to another table holds positions in it, or -1."""

    name: str
    index: pd.Index
    names: np.ndarray
    positions: np.ndarray
    columns: dict[str, np.ndarray] = field(repr=False)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    def get(self, column: str, otherwise: Any) -> np.ndarray:
        """The column, with `otherwise` where it is NaN or is not a column of this table."""
        if column not in self.columns:
            return np.broadcast_to(otherwise, len(self))
        values = self.columns[column]
        return np.where(np.isnan(values), otherwise, values) if values.dtype == float else values

    def take(self, rows: np.ndarray) -> Table:
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Table(self.name, self.index[rows], self.names[rows], self.positions[rows], columns)

    def label(self, row: int) -> str:
        name = self.names[row]
        return f"{self.name} {self.index[row]}" + (f' ("{name}")' if isinstance(name, str) and name else "")

    def findings(self, wrong: np.ndarray, column: str, cause: str, remedy: str) -> Iterator[Finding]:
        """A finding for each wrong row. `{column}` in the cause is replaced by that row's value."""
        for row in np.flatnonzero(wrong).tolist():
            text = cause.format_map({name: values[row] for name, values in self.columns.items()})
            yield self.finding(row, column, text, remedy)

    def finding(self, row: int, column: str, cause: str, remedy: str) -> Finding:
        return Finding(f"{self.label(row)}: {cause}", remedy, self.name, self.index.tolist()[row], column)

    def missing(self, *columns: str) -> list[str]:
        """Which of the columns lack a value in some row, as `table.column`."""
        lacks = {
            name: self[name] == "" if self[name].dtype == object else np.isnan(self[name]) for name in columns
        }
        return [f"{self.name}.{name}" for name in columns if lacks[name].any()]


@dataclass(frozen=True)
class Tables:
    schema: Schema
    tables: dict[str, Table]
    f_hz: float
    findings: list[Finding]

    def __getitem__(self, name: str) -> Table:
        return self.tables[name]

    def signature(self, profiled: Mapping[tuple[str, str], np.ndarray]) -> tuple[Any, ...]:
        """Equal for two nets that the same models serve."""
        parts: list[Any] = [self.f_hz]
        for name, table in self.tables.items():
            parts.append((name, tuple(table.index.tolist())))
            for column in self.schema[name].values() if len(table) else ():
                if column.varies in (Varies.NEVER, Varies.BY_PROFILE):
                    values = table[column.name]
                    if (name, column.name) in profiled:
                        values = np.delete(values, profiled[name, column.name].clip(max=len(values) - 1))
                    parts.append(repr(values.tolist()) if values.dtype == object else values.tobytes())
        return tuple(parts)


def merge_schemas(parts: Iterable[Mapping[str, Iterable[Column]]]) -> Schema:
    schema: dict[str, dict[str, Column]] = {}
    for part in parts:
        for table, columns in part.items():
            schema.setdefault(table, {}).update({column.name: column for column in columns})
    return schema


def read_tables(net: Net, schema: Schema, for_planning: bool) -> Tables:
    """Copy the schema's columns. A faulty value becomes a finding and the column's default."""
    if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame):
        raise InputError(f"net: got a {type(net).__name__}. Pass a pandapower net.")
    frames = {name: net.get(name, _NO_ROWS) for name in schema}
    raise_any(
        Finding(f"{name} {row}: the index stands twice.", "Give each row its own.", name, row, "index")
        for name, frame in frames.items()
        if not frame.index.is_unique
        for row in frame.index[frame.index.duplicated()]
    )
    tables, findings = {}, []
    for name, frame in frames.items():
        present = set(frame.columns) if len(frame) else set()
        names = frame["name"].to_numpy(object, copy=True) if "name" in present else np.full(len(frame), None)
        table = tables[name] = Table(name, frame.index, names, np.arange(len(frame)), {})
        for column in schema[name].values():
            is_wanted = for_planning or not column.for_planning
            if is_wanted and (column.name in present or (column.required and len(frame))):
                given = (
                    frame[column.name].to_numpy() if column.name in present else np.full(len(frame), np.nan)
                )
                if for_planning and {KEPT + column.name, REPLACED_BY + column.name} <= present:
                    given = _as_the_user_gave_it(given, frame, column.name)
                table.columns[column.name], faults = _convert(given, column, frames)
                findings += [table.finding(row, column.name, cause, remedy) for row, cause, remedy in faults]
            else:
                default = -1 if column.refers_to else column.default
                table.columns[column.name] = np.full(
                    len(frame), default, object if isinstance(default, str) else None
                )
    return Tables(schema, tables, float(net["f_hz"]), findings)


_NO_ROWS = pd.DataFrame()
_Faults = list[tuple[int, str, str]]


def _as_the_user_gave_it(given: np.ndarray, frame: pd.DataFrame, name: str) -> np.ndarray:
    kept, written = (frame[prefix + name].to_numpy(float, na_value=np.nan) for prefix in (KEPT, REPLACED_BY))
    return np.where(given == written, kept, given)


def _convert(given: np.ndarray, column: Column, frames: Mapping[str, Any]) -> tuple[np.ndarray, _Faults]:
    if given.dtype == bool and isinstance(column.default, bool):
        return given.copy(), []
    name, absent = column.name, pd.isna(given)
    checks: list[tuple[np.ndarray, str]] = []
    if isinstance(column.default, str):
        # Some of pandapower's create functions turn a missing text into "nan".
        absent |= np.where(absent, "", given.astype(object)) == "nan"
        values = np.where(absent, column.default, given.astype(object))
        if column.choices:
            values[values == ""] = column.default
            wrong = np.array([value not in (*column.choices, column.default) for value in values])
            checks.append((wrong, "one of " + ", ".join(f'"{c}"' for c in column.choices)))
    else:
        values = (pd.to_numeric(given, errors="coerce") if given.dtype == object else given).astype(float)
        if isinstance(column.default, bool):
            checks.append((~absent & (values != 0) & (values != 1), "True or False"))
            values = np.where(absent, column.default, values == 1)
        elif column.refers_to:
            values = frames[column.refers_to].index.get_indexer(np.nan_to_num(values, nan=-0.5))
            checks.append((~absent & (values < 0), f"an index of net.{column.refers_to}"))
        else:
            if name.startswith(("min_", "max_")):
                absent |= values == (np.inf if name.startswith("max_") else -np.inf)
                values[absent] = np.nan
            checks += [(~absent & np.isnan(values), "a number"), *column.faults(values)]
            values[absent] = column.default

    faults: _Faults = []
    if column.required and absent.any():
        faults += [
            (row, f"{name} is missing.", "Give it a value.") for row in np.flatnonzero(absent).tolist()
        ]
    for wrong, wanted in checks:
        if wrong.any():
            shown = given.tolist()
            faults += [
                (row, f"{name} is {shown[row]!r}.", f"Give {wanted}.")
                for row in np.flatnonzero(wrong).tolist()
            ]
            if not column.refers_to:
                values[wrong] = column.default
    return values, faults
