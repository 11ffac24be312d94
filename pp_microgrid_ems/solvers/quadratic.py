"""The point of a linear problem's feasible set at which some columns are nearest to a target."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from . import ipopt
from .linear import LinearProblem, LinearSolution


class _Nearest:
    """What Ipopt asks of an `Nlp`."""

    def __init__(self, problem: LinearProblem, columns: np.ndarray, target: np.ndarray) -> None:
        self.is_free = is_free = problem.upper - problem.lower > 1e-12
        self.x = np.where(is_free, 0.0, problem.lower)
        self.unit = 1 / len(columns)
        matrix = problem.matrix[:, is_free].tocsr()
        is_row = np.isfinite(problem.row_upper) & (np.diff(matrix.indptr) > 0)
        self._matrix = sparse.csc_array(matrix[is_row])
        self._limit = (problem.row_upper - problem.matrix @ self.x)[is_row] / self.unit
        self.lower, self.upper = problem.lower[is_free] / self.unit, problem.upper[is_free] / self.unit
        self.row_lower = np.where(np.isfinite(problem.row_lower[is_row]), 0.0, -np.inf)
        self._columns, self._target = (np.cumsum(is_free) - 1)[columns], target / self.unit
        self.jacobian_pattern = (
            self._matrix.indices,
            np.repeat(np.arange(is_free.sum()), np.diff(self._matrix.indptr)),
        )
        self.hessian_pattern = self._columns, self._columns

    def start(self):
        return np.clip(0.0, self.lower, self.upper), np.zeros(len(self.lower)), np.zeros(len(self.row_lower))

    def keep(self, y, row_duals):
        self.x[self.is_free] = np.clip(y, self.lower, self.upper) * self.unit

    def objective(self, y):
        return float(((y[self._columns] - self._target) ** 2).sum() / 2)

    def gradient(self, y):
        return np.bincount(self._columns, y[self._columns] - self._target, len(y))

    def rows(self, y):
        return self._matrix @ y - self._limit

    def jacobian(self, y):
        return self._matrix.data

    def hessian(self, y, weight, duals):
        return np.full(len(self._columns), weight)


def nearest(
    problem: LinearProblem, columns: np.ndarray, target: np.ndarray, deadline: float
) -> LinearSolution:
    qp = _Nearest(problem, columns, target)
    ipopt._solve(
        qp,
        [
            {
                "mehrotra_algorithm": "yes",
                "bound_relax_factor": 1e-10,
                "max_iter": 200,
                "hessian_constant": "yes",
                "jac_c_constant": "yes",
                "jac_d_constant": "yes",
            },
            ipopt._AFRESH,
        ],
        deadline,
    )
    return LinearSolution(qp.x, float(np.linalg.norm(qp.x[columns] - target)))
