"""A linear problem without the columns that are fixed or implied, and the rows that cannot bind."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from .failure import InfeasibleError
from .linear import LinearProblem
from .substitution import Substituted

_FIXED_WITHIN = 1e-13
_FEASIBLE_WITHIN = 1e-9
_PASSES = 2


@dataclass
class Presolved:
    """`rows` and `columns` are those that are left. `x` has the other columns' values, and zero for these."""

    matrix: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    x: np.ndarray
    # With the rows and the columns that it was made of.
    _substituted: tuple[Substituted, np.ndarray, np.ndarray] = field(init=False)

    @classmethod
    def of(cls, problem: LinearProblem, has_cost: np.ndarray) -> Presolved:
        count = len(problem.cost)
        found = cls(
            matrix=problem.matrix.tocsr(),
            row_lower=problem.row_lower,
            row_upper=problem.row_upper,
            lower=problem.lower.copy(),
            upper=problem.upper.copy(),
            rows=np.arange(len(problem.row_lower)),
            columns=np.arange(count),
            x=np.zeros(count),
        )
        found._drop_fixed_columns()
        for _ in range(_PASSES):
            found._drop_loose_rows()
            found._drop_fixed_columns()
        found._merge_opposite_rows()
        found._substitute(has_cost)
        return found

    def restore(self, row_duals: np.ndarray) -> None:
        """Once `x` and these have the solution of what is left, fill in what was substituted."""
        substituted, rows, columns = self._substituted
        x = self.x[columns]
        duals = row_duals[rows]
        substituted.restore(x, duals)
        self.x[columns] = x
        row_duals[rows] = duals

    def _substitute(self, has_cost: np.ndarray) -> None:
        is_equation = self.row_lower == self.row_upper
        others = self.matrix[~is_equation]
        may_go = ~has_cost[self.columns] & (np.bincount(others.indices, minlength=len(self.columns)) == 0)
        found = Substituted(
            self.matrix[is_equation], self.row_upper[is_equation], self.lower, self.upper, may_go
        )
        self._substituted = found, self.rows[is_equation], self.columns
        if found.has_row.all():
            return
        self.matrix = sparse.vstack([found.equations, others], format="csr")
        self.rows = np.append(self.rows[is_equation], self.rows[~is_equation])
        self.row_lower = np.append(found.right_side, self.row_lower[~is_equation])
        self.row_upper = np.append(found.right_side, self.row_upper[~is_equation])
        self._keep_rows(np.append(found.has_row, np.ones(others.shape[0], bool)))
        self._keep_columns(found.has_column)

    def _keep_rows(self, is_kept: np.ndarray) -> None:
        self.matrix = self.matrix[is_kept]
        self.rows = self.rows[is_kept]
        self.row_lower = self.row_lower[is_kept]
        self.row_upper = self.row_upper[is_kept]

    def _keep_columns(self, is_kept: np.ndarray) -> None:
        self.matrix = self.matrix[:, is_kept]
        self.columns = self.columns[is_kept]
        self.lower = self.lower[is_kept]
        self.upper = self.upper[is_kept]

    def _drop_fixed_columns(self) -> None:
        if (self.lower > self.upper + _FEASIBLE_WITHIN).any():
            raise InfeasibleError("the problem's bounds contradict each other")
        is_free = self.upper - self.lower > _FIXED_WITHIN
        values = np.where(is_free, 0.0, self.lower)
        self.x[self.columns] = values
        constants = self.matrix @ values
        self.row_lower = self.row_lower - constants
        self.row_upper = self.row_upper - constants
        self._keep_columns(is_free)

    def _drop_loose_rows(self) -> None:
        """A row with one entry becomes a bound, and a row that the bounds already satisfy is redundant."""
        matrix = self.matrix
        is_single = np.diff(matrix.indptr) == 1
        entry = matrix.indptr[:-1][is_single]
        ends = np.array([self.row_lower[is_single], self.row_upper[is_single]]) / matrix.data[entry]
        np.maximum.at(self.lower, matrix.indices[entry], ends.min(axis=0))
        np.minimum.at(self.upper, matrix.indices[entry], ends.max(axis=0))

        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        at_lower = matrix.data * self.lower[matrix.indices]
        at_upper = matrix.data * self.upper[matrix.indices]
        least = np.bincount(row, np.minimum(at_lower, at_upper), matrix.shape[0])
        most = np.bincount(row, np.maximum(at_lower, at_upper), matrix.shape[0])
        if (np.maximum(least - self.row_upper, self.row_lower - most) > _FEASIBLE_WITHIN).any():
            raise InfeasibleError("the problem's bounds contradict one of its rows")
        # A row that holds only with all its columns at one of their bounds fixes them there.
        for is_forced, sign in ((least >= self.row_upper, 1), (most <= self.row_lower, -1)):
            entries = np.flatnonzero(is_forced[row])
            columns = matrix.indices[entries]
            is_low = sign * matrix.data[entries] > 0
            values = np.where(is_low, self.lower[columns], self.upper[columns])
            self.lower[columns] = values
            self.upper[columns] = values
        is_empty = np.diff(matrix.indptr) == 0
        is_redundant = (least >= self.row_lower) & (most <= self.row_upper)
        self._keep_rows(~(is_single | is_empty | is_redundant))

    def _merge_opposite_rows(self) -> None:
        """Rows that are the same but for their sign, as a ramp up and down, become one with two sides."""
        keys = self.matrix @ np.random.default_rng(0).uniform(1, 2, self.matrix.shape[1])
        _, first, group = np.unique(np.abs(keys), return_index=True, return_inverse=True)
        has_same_sign = keys == keys[first][group]
        lower = np.full(len(keys), -np.inf)
        upper = np.full(len(keys), np.inf)
        np.maximum.at(lower, first[group], np.where(has_same_sign, self.row_lower, -self.row_upper))
        np.minimum.at(upper, first[group], np.where(has_same_sign, self.row_upper, -self.row_lower))
        if (lower > upper + _FEASIBLE_WITHIN).any():
            raise InfeasibleError("two of the problem's rows contradict each other")
        self.row_lower = lower
        self.row_upper = np.maximum(lower, upper)
        self._keep_rows(first[group] == np.arange(len(keys)))
