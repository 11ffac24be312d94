"""pandapower's tables as checked arrays, and what is known of each column."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import Finding

Net = Any
# Prefixes of the columns in which EMSControl keeps the user's value, and the set-point that replaced it.
KEPT = "user_"
REPLACED_BY = "ems_"
# The name of rows that EMSControl adds for the length of a step.
STAND_IN = "EMSControl's stand-in for a slack"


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
    # A regular expression that a text must match, and an example for the error message.
    pattern: tuple[str, str] | None = None
    refers_to: str | None = None
    varies: Varies = Varies.NEVER
    stepwise: bool = False
    # A step that spans several rows takes their highest value, and not their mean.
    takes_highest: bool = False
    for_planning: bool = False
    is_rating: bool = False

    @property
    def is_flag(self) -> bool:
        return isinstance(self.default, bool)

    @property
    def is_derived(self) -> bool:
        """It is filled from elsewhere in the net, and is no column of the user's."""
        return self.name.startswith("_")

    @property
    def is_limit(self) -> bool:
        return self.name.startswith(("min_", "max_"))

    @property
    def limits_a_level(self) -> bool:
        return self.is_limit and self.name.endswith("_soc_percent")

    @property
    def may_be_uncertain(self) -> bool:
        """Whether scenarios can differ in it."""
        is_power = self.name.endswith(("_mw", "_mvar")) and not self.name.startswith(("min_", "max_q", "c"))
        is_power &= "_per_" not in self.name
        return is_power or self.name in ("scaling", "loading_percent")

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
            return np.full(len(self), otherwise)
        values = self.columns[column]
        return np.where(np.isnan(values), otherwise, values) if values.dtype == float else values

    def take(self, rows: np.ndarray) -> Table:
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Table(self.name, self.index[rows], self.names[rows], self.positions[rows], columns)

    def label(self, row: int) -> str:
        name = self.names[row]
        label = f"{self.name} {self.index[row]}"
        if isinstance(name, str) and name:
            return f'{label} ("{name}")'
        return label

    def findings(self, wrong: np.ndarray, column: str, cause: str, remedy: str) -> Iterator[Finding]:
        """A finding for each wrong row. `{column}` in the cause is replaced by that row's value."""
        for row in np.flatnonzero(wrong).tolist():
            text = cause.format_map({name: values[row] for name, values in self.columns.items()})
            yield self.finding(row, column, text, remedy)

    def finding(self, row: int, column: str, cause: str, remedy: str) -> Finding:
        return Finding(f"{self.label(row)}: {cause}", remedy, self.name, self.index.tolist()[row], column)

    def missing(self, *columns: str) -> list[str]:
        """Which of the columns lack a value in some row, as `table.column`."""
        return [f"{self.name}.{name}" for name in columns if _is_blank(self[name]).any()]


def _is_blank(values: np.ndarray) -> np.ndarray:
    return values == "" if values.dtype == object else np.isnan(values)


@dataclass(frozen=True)
class Tables:
    schema: Schema
    tables: dict[str, Table]
    f_hz: float
    findings: list[Finding]

    def __getitem__(self, name: str) -> Table:
        return self.tables[name]

    @property
    def indices(self) -> dict[str, pd.Index]:
        return {name: table.index for name, table in self.tables.items()}

    def signature(
        self, profiled: Mapping[tuple[str, str], np.ndarray], precision: Any = float
    ) -> tuple[Any, ...]:
        """Equal for two nets that the same models serve."""
        parts: list[Any] = [self.f_hz]
        for name, table in self.tables.items():
            parts.append((name, table.index.to_numpy().tobytes()))
            if not len(table):
                continue
            for column in self.schema[name].values():
                if column.varies not in (Varies.NEVER, Varies.BY_PROFILE):
                    continue
                values = table[column.name]
                if (name, column.name) in profiled:
                    profiled_rows = profiled[name, column.name].clip(max=len(values) - 1)
                    values = np.delete(values, profiled_rows)
                if values.dtype == object:
                    parts.append(repr(values.tolist()))
                else:
                    parts.append(values.astype(precision, copy=False).tobytes())
        return tuple(parts)


def merge_schemas(parts: Iterable[Mapping[str, Iterable[Column]]]) -> Schema:
    schema: dict[str, dict[str, Column]] = {}
    for part in parts:
        for table, columns in part.items():
            schema.setdefault(table, {}).update({column.name: column for column in columns})
    return schema
