"""Profiles bound to the cells that they drive, and averaged over steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..data.horizon import DAY_S
from .tables import Tables
from .values import Key, Values


@dataclass(frozen=True)
class Binding:
    """Rows of one table's column, each with the series that it follows."""

    rows: np.ndarray
    series: np.ndarray
    is_relative: np.ndarray


@dataclass(frozen=True)
class Source:
    """Series on common stamps. Row k of `data` holds from `edges_s[k]` to `edges_s[k + 1]`."""

    edges_s: np.ndarray
    data: np.ndarray
    bindings: dict[Key, Binding]
    names: Sequence[str] = ()

    def cuts_s(self, edges_s: np.ndarray) -> np.ndarray:
        """The edges, and the times between them at which a row begins."""
        stamps = self.edges_s
        end = self.edges_s[-1]
        cuts = [edges_s, stamps[np.searchsorted(stamps, edges_s[0]) : np.searchsorted(stamps, edges_s[-1])]]
        if self._repeats and edges_s[-1] > end:
            last_day = stamps[np.searchsorted(stamps, end - DAY_S, side="right") :]
            days = np.arange(max((edges_s[0] - end) // DAY_S, 0), (edges_s[-1] - end) // DAY_S + 1) + 1
            cuts.append((last_day + DAY_S * days[:, None]).ravel())
        return np.unique(np.clip(np.concatenate(cuts), edges_s[0], edges_s[-1]))

    @property
    def _repeats(self) -> bool:
        return bool(self.edges_s[-1] - self.edges_s[0] >= DAY_S)

    def rows_at(self, times_s: np.ndarray) -> np.ndarray:
        end = self.edges_s[-1]
        if self._repeats:
            times_s = np.where(times_s < end, times_s, end - DAY_S + (times_s - end) % DAY_S)
        return np.clip(np.searchsorted(self.edges_s, times_s, "right") - 1, 0, len(self.data) - 1)

    def weights(self, edges_s: np.ndarray) -> sparse.csr_array:
        """The share of each step that each row fills."""
        pieces = self.cuts_s(edges_s)
        middles = (pieces[:-1] + pieces[1:]) / 2
        step = np.searchsorted(edges_s, middles) - 1
        row = self.rows_at(middles)
        starts = np.searchsorted(step, np.arange(len(edges_s)))
        shape = len(edges_s) - 1, len(self.data)
        return sparse.csr_array((np.diff(pieces) / np.diff(edges_s)[step], row, starts), shape)


@dataclass(frozen=True)
class Timeline:
    """Time is in seconds from the first profile row. Of two sources for a cell, the later holds."""

    sources: Sequence[Source]

    @cached_property
    def profiled(self) -> dict[Key, np.ndarray]:
        rows: dict[Key, np.ndarray] = {}
        for source in self.sources:
            for key, binding in source.bindings.items():
                rows[key] = np.union1d(rows.get(key, binding.rows), binding.rows)
        return rows

    def all_values(self, tables: Tables) -> Values:
        """A step for each stretch of time in which nothing changes."""
        edges_s = [source.edges_s for source in self.sources] or [np.array([0.0, 1.0])]
        return self.window(tables, np.unique(np.concatenate(edges_s)))

    def changes_s(self, start_s: float, end_s: float) -> np.ndarray:
        """These two times, and those between at which a row begins."""
        return np.unique(
            np.concatenate([[start_s, end_s], *(s.cuts_s(np.array([start_s, end_s])) for s in self.sources)])
        )

    def window(self, tables: Tables, edges_s: np.ndarray, present: Values | None = None) -> Values:
        """`present` says what is switched on in the first step. What is off against expectation stays off."""
        weighted = [(source, source.weights(edges_s)) for source in self.sources]

        def follow(key: Key) -> np.ndarray:
            table = tables[key[0]]
            column = tables.schema[key[0]][key[1]]
            values = table[column.name][None].repeat(len(edges_s) - 1, axis=0)
            for source, weights in weighted:
                if binding := source.bindings.get(key):
                    pieces = source.data[np.ix_(weights.indices, binding.series)]
                    starts = weights.indptr[:-1]
                    if isinstance(column.default, bool):
                        found = np.minimum.reduceat(pieces, starts) > 0
                    elif column.stepwise:
                        found = pieces[starts]
                    else:
                        found = np.add.reduceat(pieces * weights.data[:, None], starts)
                    if binding.is_relative.any():
                        found = found * np.where(binding.is_relative, table[column.name][binding.rows], 1.0)
                    values[:, binding.rows] = found
            if present and isinstance(column.default, bool):
                is_on = present(table, column.name)[0]
                values &= is_on | ~values[0]
                values[0] = is_on
            return values

        return Values(tables, len(edges_s) - 1, self.profiled, follow)
