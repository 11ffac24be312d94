"""Interior-point methods for linear and convex quadratic problems.

The members of a community are small problems that a few rows join. The simplex method's time grows
with the square of their number, and that of these methods little more than linearly.
"""

from __future__ import annotations

import time
from dataclasses import replace

import clarabel
import numpy as np
import piqp
from scipy import sparse

from .arrowhead import Arrowhead
from .failure import InfeasibleError, SolveError, calling, seconds_left
from .linear import TYPICAL_COST, LinearProblem, LinearSolution
from .presolve import Presolved

_MOST_ITERATIONS = 60
# Even with dense factors, an iteration of PIQP hardly takes so many times as long as its setup.
_SETUPS_PER_ITERATION = 50
_PIQP = {
    "eps_rel": 1e-10,
    # Less makes the factors of thousands of members unstable.
    "reg_lower_limit": 1e-8,
    # It would undo the scales of the totals.
    "preconditioner_iter": 0,
}
_CLARABEL = {"verbose": False, "max_threads": 1, "direct_solve_method": "qdldl"}
# Rounding may stall PIQP's last digits. Its residuals and its relative gap must then be below this.
_RESIDUAL = 1e-7
_GOOD_ENOUGH = 5e-7
# As a share of a small problem's size, on top of Clarabel's own tolerances.
_CLARABEL_MAX_VIOLATION = 1e-4
_AT_BOUND = 1e-8
GAP = 1e-8
_FEW_COLUMNS = 2000
_FINE_GAP = 1e-11


def solve(problem: LinearProblem, deadline: float, gap: float = GAP) -> LinearSolution:
    x, row_duals = _minimize(problem, np.zeros(len(problem.cost)), gap, deadline)
    return problem.solution(x, row_duals)


def nearest(
    problem: LinearProblem, columns: np.ndarray, target: np.ndarray, deadline: float, gap: float = GAP
) -> LinearSolution:
    """The feasible point at which these columns are nearest to a target. Its objective is the distance.

    The cost of the problem must be small, and decides between points that are equally near.
    """
    origin = np.zeros(len(problem.cost))
    curvature = np.zeros(len(problem.cost))
    origin[columns] = target
    curvature[columns] = len(columns)
    rows = problem.matrix @ origin
    moved = replace(
        problem,
        row_lower=problem.row_lower - rows,
        row_upper=problem.row_upper - rows,
        lower=problem.lower - origin,
        upper=problem.upper - origin,
    )
    # A distance is known only to the root of the gap, and a small problem can afford a finer one.
    x, _ = _minimize(moved, curvature, gap if len(origin) > _FEW_COLUMNS else _FINE_GAP, deadline)
    return LinearSolution(origin + x, float(np.linalg.norm(x[columns])))


def _minimize(
    problem: LinearProblem, curvature: np.ndarray, gap: float, deadline: float
) -> tuple[np.ndarray, np.ndarray]:
    """The solution, and the multipliers of the equations that presolve has left.

    PIQP is three times as fast, and Clarabel solves what it cannot.
    """
    seconds_left(deadline)
    presolved = Presolved.of(problem, has_cost=(problem.cost != 0) | (curvature != 0))
    row_duals = np.full(len(problem.row_lower), np.nan)
    if not len(presolved.columns):
        return presolved.x, row_duals

    parts = Arrowhead(presolved)
    is_original = parts.columns >= 0
    cost = is_original * problem.cost[parts.columns] / TYPICAL_COST * parts.unit / parts.small_unit
    curvature = is_original * curvature[parts.columns] * parts.unit**2 / parts.small_unit
    hessian = sparse.csc_matrix(sparse.diags(curvature))
    unlimited = problem.scales.unlimited_mw / problem.scales.power_mw
    found = _by_piqp(parts, hessian, cost, gap, unlimited, deadline)
    x, multipliers = found or _by_clarabel(parts, hessian, cost, deadline)

    # The equations and the objective both have the scale of a small problem, which therefore cancels.
    equations = parts.rows[parts.row_lower == parts.row_upper]
    is_original_row = equations >= 0
    row_duals[equations[is_original_row]] = -TYPICAL_COST * multipliers[: len(equations)][is_original_row]
    is_at_lower = x < parts.lower + _AT_BOUND
    is_at_upper = x > parts.upper - _AT_BOUND
    x = np.select([is_at_lower, is_at_upper], [parts.lower, parts.upper], x)
    presolved.x[parts.columns[is_original]] = (parts.unit * x)[is_original]
    presolved.restore(row_duals)
    return presolved.x, row_duals


@calling("PIQP")
def _by_piqp(
    parts: Arrowhead,
    hessian: sparse.csc_matrix,
    cost: np.ndarray,
    gap: float,
    unlimited: float,
    deadline: float,
) -> tuple[np.ndarray, np.ndarray] | None:
    matrix, row_lower, row_upper, lower, upper = parts.repeated(unlimited)
    is_equation = row_upper == row_lower
    solver = piqp.SparseSolver()
    residual = max(gap / 10, _RESIDUAL)
    tolerances = {"eps_abs": residual, "eps_duality_gap_rel": gap, "eps_duality_gap_abs": gap / 100}
    for name, value in (_PIQP | tolerances).items():
        setattr(solver.settings, name, value)
    started = time.monotonic()
    solver.setup(
        hessian,
        cost,
        sparse.csc_matrix(matrix[is_equation]),
        row_upper[is_equation],
        sparse.csc_matrix(matrix[~is_equation]),
        row_lower[~is_equation],
        row_upper[~is_equation],
        lower,
        upper,
    )
    iterations = _iterations_in_time(solver, time.monotonic() - started, deadline)
    solver.settings.max_iter = iterations
    status = solver.solve()
    info = solver.result.info
    x = np.array(solver.result.x)
    errors = [] if status == piqp.PIQP_SOLVED else [info.primal_res, info.dual_res, info.duality_gap_rel]
    error = np.concatenate([parts.lower - x, x - parts.upper, errors]).max()
    if error < max(gap, _GOOD_ENOUGH):
        return x, np.array(solver.result.y)
    if status == piqp.PIQP_MAX_ITER_REACHED and iterations < _MOST_ITERATIONS:
        raise SolveError("the time ran out")
    return None


def _iterations_in_time(solver: piqp.SparseSolver, setup_s: float, deadline: float) -> int:
    """PIQP has no time limit, and cannot be stopped. Where time may get short, a trial gives its pace."""
    if seconds_left(deadline) > _MOST_ITERATIONS * _SETUPS_PER_ITERATION * setup_s:
        return _MOST_ITERATIONS
    solver.settings.max_iter = 1
    started = time.monotonic()
    solver.solve()
    # Finding the starting point takes as long as an iteration.
    iteration_s = max(time.monotonic() - started, 1e-9) / 2
    iterations = int(seconds_left(deadline) / iteration_s) - 1
    if iterations < 1:
        raise SolveError("the time ran out")
    return min(iterations, _MOST_ITERATIONS)


@calling("Clarabel")
def _by_clarabel(
    parts: Arrowhead, hessian: sparse.csc_matrix, cost: np.ndarray, deadline: float
) -> tuple[np.ndarray, np.ndarray]:
    rows = sparse.vstack([parts.matrix, sparse.eye_array(len(cost))], format="csr")
    lower = np.append(parts.row_lower, parts.lower)
    upper = np.append(parts.row_upper, parts.upper)
    is_equation = lower == upper
    has_upper = ~is_equation & (upper < np.inf)
    has_lower = ~is_equation & (lower > -np.inf)
    settings = clarabel.DefaultSettings()
    for name, value in (_CLARABEL | {"time_limit": seconds_left(deadline)}).items():
        setattr(settings, name, value)
    matrix = sparse.csc_matrix(sparse.vstack([rows[is_equation], rows[has_upper], -rows[has_lower]]))
    right_side = np.concatenate([upper[is_equation], upper[has_upper], -lower[has_lower]])
    cones = [
        clarabel.ZeroConeT(int(is_equation.sum())),
        clarabel.NonnegativeConeT(int(has_upper.sum() + has_lower.sum())),
    ]
    found = clarabel.DefaultSolver(hessian, cost, matrix, right_side, cones, settings).solve()
    if found.status in (clarabel.SolverStatus.PrimalInfeasible, clarabel.SolverStatus.AlmostPrimalInfeasible):
        raise InfeasibleError("Clarabel found the problem infeasible")
    residual = max(found.r_prim, found.r_dual)
    is_near = found.status == clarabel.SolverStatus.AlmostSolved and residual < _GOOD_ENOUGH
    if found.status != clarabel.SolverStatus.Solved and not is_near:
        raise SolveError(f'Clarabel ended with "{found.status}"')
    x = np.array(found.x)
    # Its residuals are relative to the whole, of which a small problem may be a millionth.
    if np.maximum(lower - rows @ x, rows @ x - upper).max() > _CLARABEL_MAX_VIOLATION:
        raise SolveError("Clarabel ended outside the limits")
    return x, np.array(found.z)
