"""Profiles bound to the cells that they drive, and averaged over steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..data.horizon import DAY_S
from .tables import Column, Tables
from .values import Key, Values

# As in pandapower's OPF, this limit usually gives the sun or the wind. A step takes its mean.
_AVAILABLE_POWER = "sgen", "max_p_mw"


@dataclass(frozen=True)
class Binding:
    """Rows of one table's column, each with the series that it follows."""

    rows: np.ndarray
    series: np.ndarray
    is_relative: np.ndarray


class Pieces(NamedTuple):
    """Steps cut where a row begins: each piece's share of its step and its row, and where steps start."""

    share: np.ndarray
    row: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True)
class Source:
    """Series on common stamps. Row k of `data` holds from `edges_s[k]` to `edges_s[k + 1]`."""

    edges_s: np.ndarray
    data: np.ndarray
    bindings: dict[Key, Binding]
    names: Sequence[str] = ()

    def cuts_s(self, edges_s: np.ndarray) -> np.ndarray:
        """The edges, and the times between them at which a row begins."""
        stamps_s = self.edges_s
        end_s = stamps_s[-1]
        first = np.searchsorted(stamps_s, edges_s[0])
        last = np.searchsorted(stamps_s, edges_s[-1])
        cuts_s = [edges_s, stamps_s[first:last]]
        if self._repeats and edges_s[-1] > end_s:
            last_day_s = stamps_s[np.searchsorted(stamps_s, end_s - DAY_S, side="right") :]
            first_day = max((edges_s[0] - end_s) // DAY_S, 0)
            final_day = (edges_s[-1] - end_s) // DAY_S
            days = np.arange(first_day, final_day + 1) + 1
            cuts_s.append((last_day_s + DAY_S * days[:, None]).ravel())
        return np.unique(np.clip(np.concatenate(cuts_s), edges_s[0], edges_s[-1]))

    @property
    def _repeats(self) -> bool:
        """Past its end, a source of a day or more repeats its last day. A shorter one holds its last row."""
        return bool(self.edges_s[-1] - self.edges_s[0] >= DAY_S)

    def rows_at(self, times_s: np.ndarray) -> np.ndarray:
        end_s = self.edges_s[-1]
        if self._repeats:
            in_last_day_s = end_s - DAY_S + (times_s - end_s) % DAY_S
            times_s = np.where(times_s < end_s, times_s, in_last_day_s)
        rows = np.searchsorted(self.edges_s, times_s, "right") - 1
        return np.clip(rows, 0, len(self.data) - 1)

    def weights(self, edges_s: np.ndarray) -> sparse.csr_array:
        """The share of each step that each row fills."""
        return sparse.csr_array(tuple(self.pieces(edges_s)), (len(edges_s) - 1, len(self.data)))

    def pieces(self, edges_s: np.ndarray) -> Pieces:
        cuts_s = self.cuts_s(edges_s)
        middles_s = (cuts_s[:-1] + cuts_s[1:]) / 2
        step = np.searchsorted(edges_s, middles_s) - 1
        row = self.rows_at(middles_s)
        share = np.diff(cuts_s) / np.diff(edges_s)[step]
        starts = np.searchsorted(step, np.arange(len(edges_s)))
        return Pieces(share, row, starts)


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
        span_s = np.array([start_s, end_s])
        cuts_s = [source.cuts_s(span_s) for source in self.sources]
        return np.unique(np.concatenate([span_s, *cuts_s]))

    def window(self, tables: Tables, edges_s: np.ndarray, present: Values | None = None) -> Values:
        """The values in the steps between these edges.

        `present` says what is switched on in the first step. What is off there, though its profile
        says on, stays off in all steps.
        """
        cut = [(source, source.pieces(edges_s)) for source in self.sources]

        def by_step(key: Key, is_strictest: bool) -> np.ndarray:
            table_name, column_name = key
            table = tables[table_name]
            column = tables.schema[table_name][column_name]
            values = table[column_name][None].repeat(len(edges_s) - 1, axis=0)
            for source, pieces in cut:
                binding = source.bindings.get(key)
                if binding is None:
                    continue
                found = _by_step(source, pieces, binding, column, is_strictest)
                if binding.is_relative.any():
                    found = found * np.where(binding.is_relative, table[column_name][binding.rows], 1.0)
                values[:, binding.rows] = found
            return values

        def strictest(table_name: str, column_name: str) -> np.ndarray:
            key = table_name, column_name
            return by_step(key, is_strictest=key != _AVAILABLE_POWER)

        def follow(key: Key) -> np.ndarray:
            table_name, column_name = key
            column = tables.schema[table_name][column_name]
            if not column.is_limit:
                values = by_step(key, is_strictest=False)
            else:
                values = strictest(*key)
                low, high = (prefix + column_name[len(prefix) :] for prefix in ("min_", "max_"))
                if {
                    (table_name, low),
                    (table_name, high),
                } <= self.profiled.keys() and not column.limits_a_level:
                    # No one set-point lies within a narrow band that moves, so the step keeps its energy.
                    is_crossed = strictest(table_name, low) > strictest(table_name, high)
                    values = np.where(is_crossed, by_step(key, is_strictest=False), values)
            if present and column.is_flag:
                is_on = present(tables[table_name], column_name)[0]
                values &= is_on | ~values[0]
                values[0] = is_on
            return values

        return Values(tables, len(edges_s) - 1, self.profiled, follow)

    def before_step_ends(self, tables: Tables, edges_s: np.ndarray, key: Key) -> np.ndarray:
        """A limit's strictest value in each step, without the step's last row or control interval.

        The first step is one control interval. The value is NaN where nothing is left of a step.
        """
        last_intervals_s = np.maximum(edges_s[1:] - (edges_s[1] - edges_s[0]), edges_s[:-1])
        cuts_s = np.concatenate([edges_s, last_intervals_s, self.changes_s(edges_s[0], edges_s[-1])])
        cuts_s = np.unique(cuts_s.round(3))
        table_name, column_name = key
        pieces = self.window(tables, cuts_s)(tables[table_name], column_name).copy()
        firsts = np.searchsorted(cuts_s, edges_s.round(3))
        pieces[firsts[1:] - 1] = np.nan
        return _strictest(column_name, pieces, firsts[:-1])


def _strictest(limit: str, pieces: np.ndarray, starts: np.ndarray) -> np.ndarray:
    stricter = np.fmax if limit.startswith("min_") else np.fmin
    return stricter.reduceat(pieces, starts)


def _by_step(
    source: Source, pieces: Pieces, binding: Binding, column: Column, is_strictest: bool
) -> np.ndarray:
    """A flag or a limit holds all through a step. A tap keeps its position. All else is averaged."""
    values = source.data[pieces.row[:, None], binding.series]
    starts = pieces.starts[:-1]
    if column.is_flag:
        return np.minimum.reduceat(values, starts) > 0
    if is_strictest:
        return _strictest(column.name, values, starts)
    if column.takes_highest:
        return np.maximum.reduceat(values, starts)
    if column.stepwise:
        return values[starts]
    return np.add.reduceat(values * pieces.share[:, None], starts)
