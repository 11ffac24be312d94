"""The tables' values over some steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..data.errors import Finding
from .tables import Table, Tables

Key = tuple[str, str]


class Values:
    """Gives any column as (steps, rows). A column that follows a profile is worked out on demand."""

    def __init__(
        self,
        tables: Tables,
        steps: int = 1,
        profiled: Mapping[Key, np.ndarray] | None = None,
        follow: Callable[[Key], np.ndarray] | None = None,
    ) -> None:
        self.tables = tables
        self.steps = steps
        self.profiled = profiled or {}
        self._follow = follow
        self._known: dict[Key, np.ndarray] = {}

    def __call__(self, rows: Table, column: str, otherwise: Any = None) -> np.ndarray:
        """With `otherwise`, that stands in for NaN and for a column that the table does not have."""
        key = (rows.name, column)
        table = self.tables[rows.name]
        if self._follow and key in self.profiled:
            found = self._profile(key)[:, rows.positions]
            if otherwise is None or found.dtype != float:
                return found
            return np.where(np.isnan(found), otherwise, found)
        constant = table[column] if otherwise is None else table.get(column, otherwise)
        return constant[None, rows.positions].repeat(self.steps, axis=0)

    def with_column(self, rows: Table, column: str, values: np.ndarray) -> Values:
        """The same, but for these rows of one column."""
        key = (rows.name, column)
        whole = self._whole(key).copy()
        whole[:, rows.positions] = values
        profiled = {**self.profiled, key: np.union1d(self.profiled.get(key, rows.positions), rows.positions)}
        return Values(self.tables, self.steps, profiled, lambda k: whole if k == key else self._whole(k))

    def with_derived(self, other: Values) -> Values:
        """With the columns of `other` that are worked out for each step, and that no net holds."""
        values = self
        for name, column in other.profiled.keys() - self.profiled.keys():
            if self.tables.schema[name][column].is_derived:
                values = values.with_column(self.tables[name], column, other._whole((name, column)))
        return values

    def at(self, *steps: int) -> Values:
        chosen = np.array(steps)
        return Values(self.tables, len(steps), self.profiled, lambda key: self._profile(key)[chosen])

    def follows_profile(self, rows: Table, *columns: str) -> np.ndarray:
        found = np.zeros(len(self.tables[rows.name]), bool)
        for column in columns:
            found[self.profiled.get((rows.name, column), [])] = True
        return found[rows.positions]

    def switching_states(self) -> Values:
        """One step for each combination of the flags that follow a profile."""
        flags = [self._whole(key) for key in self.profiled if self.tables[key[0]][key[1]].dtype == bool]
        packed = np.packbits(np.hstack([np.ones((self.steps, 1), bool), *flags]), axis=1)
        _, steps = np.unique(packed, axis=0, return_index=True)
        return Values(self.tables, len(steps), self.profiled, lambda key: self._whole(key)[steps])

    def _profile(self, key: Key) -> np.ndarray:
        if key not in self._known:
            self._known[key] = self._follow(key) if self._follow else self._whole(key)
        return self._known[key]

    def _whole(self, key: Key) -> np.ndarray:
        name, column = key
        return self(self.tables[name], column)

    def disordered(self, rows: Table, low: str, high: str) -> Iterator[Finding]:
        """Rows whose lower limit is above the upper in some step."""
        if self.follows_profile(rows, low, high).any():
            lows = self(rows, low)
            highs = self(rows, high)
        else:
            lows = rows[low][None]
            highs = rows[high][None]
        is_above = lows > highs
        for row in np.flatnonzero(is_above.any(axis=0)).tolist():
            step = np.argmax(is_above[:, row])
            cause = f"{low} {lows[step, row]:g} is above {high} {highs[step, row]:g}."
            yield rows.finding(row, low, cause, "Lower one or raise the other.")
