"""PIQP, an interior-point method for linear and convex quadratic problems.

The members of a community are small problems that a few rows join. The simplex method's time grows
with the square of their number, and this method's little more than linearly.
"""

from __future__ import annotations

import time

import numpy as np
import piqp
from scipy import sparse

from .failure import InfeasibleError, SolveError, calling
from .linear import TYPICAL_COST, LinearProblem, LinearSolution
from .presolve import Presolved

_SETTINGS = {"max_iter": 80, "eps_abs": 1e-7, "eps_rel": 1e-10, "eps_duality_gap_rel": 1e-9}
# Rounding may stall the last digits. The residuals and the relative gap must then be below this.
_GOOD_ENOUGH = 1e-6


def solve(problem: LinearProblem, deadline: float) -> LinearSolution:
    none = np.zeros(len(problem.cost))
    return problem.solution(_minimize(problem, problem.cost / TYPICAL_COST, none, deadline))


def nearest(
    problem: LinearProblem, columns: np.ndarray, target: np.ndarray, deadline: float
) -> LinearSolution:
    """The feasible point at which these columns are nearest to a target. Its objective is the distance.

    The cost of the problem must be small, and decides between points that are equally near.
    """
    cost, curvature = problem.cost / TYPICAL_COST, np.zeros(len(problem.cost))
    cost[columns] -= target * len(columns)
    curvature[columns] = len(columns)
    x = _minimize(problem, cost, curvature, deadline)
    return LinearSolution(x, float(np.linalg.norm(x[columns] - target)))


@calling("PIQP")
def _minimize(problem: LinearProblem, cost: np.ndarray, curvature: np.ndarray, deadline: float) -> np.ndarray:
    if time.monotonic() > deadline:
        raise SolveError("the time ran out")
    left = Presolved.of(problem)
    count, ranges = len(left.columns), left.upper - left.lower
    if not count:
        return left.x
    # Columns come in units of the whole community, and the tolerances are to hold for each member.
    unit = min(np.median(ranges[ranges < np.inf]), 1.0) if (ranges < np.inf).any() else 1.0
    left.split_long_rows()
    cost, curvature = (
        np.pad(terms[left.columns], (0, len(left.lower) - count)) for terms in (cost, curvature)
    )
    is_equation, solver = left.row_upper == left.row_lower, piqp.SparseSolver()
    for name, value in _SETTINGS.items():
        setattr(solver.settings, name, value)
    solver.setup(
        sparse.csc_matrix(sparse.diags(curvature * unit)),
        cost,
        sparse.csc_matrix(left.matrix[is_equation]),
        left.row_upper[is_equation] / unit,
        sparse.csc_matrix(left.matrix[~is_equation]),
        *(bound[~is_equation] / unit for bound in (left.row_lower, left.row_upper)),
        left.lower / unit,
        left.upper / unit,
    )
    status, info = solver.solve(), solver.result.info
    if status == piqp.PIQP_PRIMAL_INFEASIBLE:
        raise InfeasibleError("PIQP found the problem infeasible")
    is_near = all(error < _GOOD_ENOUGH for error in (info.primal_res, info.dual_res, info.duality_gap_rel))
    if status != piqp.PIQP_SOLVED and not is_near:
        raise SolveError(f'PIQP ended with "{status.name}"')
    left.x[left.columns] = np.clip(solver.result.x * unit, left.lower, left.upper)[:count]
    return left.x
