"""Several instances joined by shared variables into one vector of unknowns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .program import Instance


@dataclass(frozen=True)
class Link:
    """Some of the child's variables are the parent's. Each is named by its copy and its number."""

    parent: Instance
    child: Instance
    in_parent: tuple[Any, Any]
    in_child: tuple[Any, Any]

    @classmethod
    def by_name(cls, name: str, parent: Instance, child: Instance) -> Link:
        """In each of its steps, the child's variables of this name are the parent's."""
        numbers = parent.program.symbols[name]
        in_parent = (0, numbers[child.steps]) if parent.steps is None else (slice(None), numbers)
        return cls(parent, child, in_parent, (slice(None), child.program.symbols[name]))


class System:
    """Rows are those of the instances in order, copy by copy. Parents come before their children."""

    def __init__(self, instances: Sequence[Instance], links: Sequence[Link] = ()) -> None:
        self.instances = list(instances)
        self.columns = _numbered([i.fixed for i in instances])
        self.rows = _numbered([i.enforced for i in instances])
        self.column_count = sum(columns.size for columns in self.columns)
        self.row_count = sum(rows.size for rows in self.rows)
        for link in links:
            parent = self.columns[self.instances.index(link.parent)]
            child = self.columns[self.instances.index(link.child)]
            child[link.in_child] = parent[link.in_parent]

    def by_column(self, of: Callable[[Instance], np.ndarray]) -> np.ndarray:
        """One value for each unknown; of shared variables, the parent's."""
        merged = np.zeros(self.column_count)
        for instance, columns in zip(self.instances[::-1], self.columns[::-1], strict=True):
            merged[columns] = of(instance)
        return merged

    def by_row(self, of: Callable[[Instance], np.ndarray]) -> np.ndarray:
        parts = []
        for instance in self.instances:
            part = np.asarray(of(instance))
            parts.append(np.full(instance.enforced.shape, part, part.dtype).ravel())
        return np.concatenate(parts)

    @cached_property
    def components(self) -> tuple[np.ndarray, np.ndarray]:
        """For each unknown and for each row, a number that all members of its Pyomo component share."""
        sizes = [
            len(i.program.variables.numbers) + len(i.program.constraints.numbers) for i in self.instances
        ]
        first = dict(zip(self.instances, np.cumsum(sizes) - sizes, strict=True))
        return (
            self.by_column(lambda i: first[i] + i.program.variables.components).astype(int),
            self.by_row(lambda i: first[i] + i.program.constraints.components),
        )

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower = np.full(self.column_count, -np.inf)
        upper = np.full(self.column_count, np.inf)
        for instance, columns in zip(self.instances, self.columns, strict=True):
            low, high = instance.bounds()
            lower[columns] = np.maximum(lower[columns], low)
            upper[columns] = np.minimum(upper[columns], high)
        return lower, upper

    def move_to(self, x: np.ndarray) -> None:
        for instance, columns in zip(self.instances, self.columns, strict=True):
            instance.point[:] = x[columns]

    def evaluate(self) -> tuple[float, np.ndarray]:
        """The objective and the rows."""
        parts = [instance.program.rows(instance.values) for instance in self.instances]
        objective = sum(float(part[:, -1].sum()) for part in parts)
        rows = np.concatenate([part[:, :-1].ravel() for part in parts])
        return objective, rows

    def jacobian(self) -> np.ndarray:
        """The entries in `jacobian_pattern`'s order."""
        parts = []
        for instance in self.instances:
            _, _, derivatives = instance.program.jacobian
            parts.append(derivatives(instance.values).T.ravel())
        order, _, _ = self._jacobian_order
        return np.concatenate(parts)[order]

    def hessian(self, objective_weight: float, multipliers: np.ndarray) -> np.ndarray:
        """The entries in `hessian_pattern`'s order."""
        parts = []
        for instance, rows in zip(self.instances, self.rows, strict=True):
            _, _, derivatives = instance.program.hessian
            objective_weights = np.full(len(rows), objective_weight)
            symbols = np.column_stack([instance.values, multipliers[rows], objective_weights])
            parts.append(derivatives(symbols).T.ravel())
        _, positions = self._hessian_entries
        return np.bincount(positions, np.concatenate(parts))

    @property
    def jacobian_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns, sorted by column. The objective's gradient is in row `row_count`."""
        return self._jacobian_order[1:]

    @cached_property
    def hessian_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns of the upper triangle, sorted by column."""
        columns, rows = np.divmod(self._hessian_entries[0], self.column_count)
        return rows, columns

    @cached_property
    def _jacobian_order(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        all_rows = []
        all_columns = []
        for instance, rows, columns in zip(self.instances, self.rows, self.columns, strict=True):
            row, column, _ = instance.program.jacobian
            with_objective = np.column_stack([rows, np.full(len(rows), self.row_count)])
            all_rows.append(with_objective[:, row].T.ravel())
            all_columns.append(columns[:, column].T.ravel())
        row = np.concatenate(all_rows)
        column = np.concatenate(all_columns)
        order = np.argsort(column * (self.row_count + 1) + row, kind="stable")
        return order, row[order], column[order]

    @cached_property
    def _hessian_entries(self) -> tuple[np.ndarray, np.ndarray]:
        keys = []
        for instance, columns in zip(self.instances, self.columns, strict=True):
            first_variable, second_variable, _ = instance.program.hessian
            first = columns[:, first_variable].T.ravel()
            second = columns[:, second_variable].T.ravel()
            keys.append(np.maximum(first, second) * self.column_count + np.minimum(first, second))
        return np.unique(np.concatenate(keys), return_inverse=True)


def _numbered(arrays: list[np.ndarray]) -> list[np.ndarray]:
    offsets = np.cumsum([0, *(array.size for array in arrays)])
    return [np.arange(a.size).reshape(a.shape) + offset for a, offset in zip(arrays, offsets, strict=False)]
