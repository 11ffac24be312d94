"""HiGHS."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from ..data.errors import InputError
from .failure import InfeasibleError, SolveError, calling
from .linear import LinearProblem, LinearSolution

_Status = highspy.HighsModelStatus
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "mip_feasibility_tolerance": 1e-7,
    "mip_abs_gap": 1e-9,
    # A commitment is mostly settled at the root, where these three take a third of the time.
    "mip_allow_restart": False,
    "mip_pool_soft_limit": 50,
    "mip_heuristic_run_feasibility_jump": False,
}


def set_options(highs: Any, **options: Any) -> None:
    for option, value in options.items():
        if highs.setOptionValue(option, value) != highspy.HighsStatus.kOk:
            raise InputError(
                f"HiGHS {highs.version()} rejects its option {option} = {value!r}. "
                "Install another release of highspy."
            )


def run(highs: Any, deadline: float) -> None:
    # HiGHS counts the time of all runs on one problem together.
    set_options(highs, time_limit=highs.getRunTime() + max(deadline - time.monotonic(), 1e-9))
    highs.run()


class Arrays(NamedTuple):
    """What HiGHS needs of a `LinearProblem`."""

    cost: np.ndarray
    matrix: sparse.csc_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    offset: float = 0.0


@calling("HiGHS")
def best_within(problem: Arrays, absolute_gap: float, most_nodes: int) -> np.ndarray:
    """The best solution after so many nodes. Unlike a time limit, that gives the same on every run."""
    highs = load(problem)
    set_options(highs, mip_abs_gap=absolute_gap, mip_max_nodes=most_nodes)
    if most_nodes == 1:
        # With no tree to prune, these take half of the time and seldom find anything better.
        heuristics = {"mip_heuristic_run_rins": False, "mip_heuristic_run_root_reduced_cost": False}
        set_options(highs, mip_pscost_minreliable=0, **heuristics)
    highs.run()
    if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        raise SolveError(f'HiGHS ended with "{highs.modelStatusToString(highs.getModelStatus())}"')
    return np.array(highs.getSolution().col_value)


@calling("HiGHS")
def load(problem: LinearProblem | Arrays) -> Any:
    highs = highspy.Highs()
    matrix = problem.matrix
    row_count, column_count = matrix.shape
    set_options(highs, **_OPTIONS)
    status = highs.passModel(
        column_count,
        row_count,
        matrix.nnz,
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        problem.offset,
        problem.cost,
        problem.lower,
        problem.upper,
        problem.row_lower,
        problem.row_upper,
        matrix.indptr,
        matrix.indices,
        matrix.data,
        problem.is_integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise SolveError("HiGHS refused the problem")
    return highs


@calling("HiGHS")
def solve(problem: LinearProblem, gap: float, deadline: float) -> LinearSolution:
    highs = load(problem)
    set_options(highs, mip_rel_gap=gap)
    # Rounding gives a first commitment, which RINS improves. These two heuristics only delay that.
    set_options(highs, mip_heuristic_run_rens=False, mip_heuristic_run_root_reduced_cost=False)
    # So does rounding towards the analytic centre. An older HiGHS lacks this option, and goes without.
    highs.setOptionValue("mip_find_analytic_centre", False)
    run(highs, deadline)
    status = highs.getModelStatus()
    info = highs.getInfo()
    if status == _Status.kModelEmpty:
        return LinearSolution(np.zeros(0), problem.offset)
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        raise InfeasibleError("HiGHS found the problem infeasible or unbounded")
    is_feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
    timed_out = status == _Status.kTimeLimit and is_feasible
    if status != _Status.kOptimal and not timed_out:
        raise SolveError(f'HiGHS ended with "{highs.modelStatusToString(status)}"')
    x = np.array(highs.getSolution().col_value)
    return LinearSolution(x, info.objective_function_value, timed_out, info.simplex_iteration_count)
