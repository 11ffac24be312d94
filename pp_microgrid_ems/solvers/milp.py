"""A MILP solved strictly if it can be, and otherwise by giving way in the order of priority."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from . import glpk, highs
from .failure import InfeasibleError
from .linear import LinearProblem, LinearSolution
from .program import Program

SOLVERS = {"highs": highs.solve, "glpk": glpk.solve}
_NOTHING_GIVEN = 1e-9

Solve = Callable[[LinearProblem], LinearSolution]


class Milp:
    def __init__(self, program: Program, hours: np.ndarray, solver: str, gap: float) -> None:
        self._program, self._hours, self._solver, self._gap = program, hours, SOLVERS[solver], gap

    def solve(self, problem: LinearProblem, deadline: float) -> LinearSolution:
        def solve(problem: LinearProblem) -> LinearSolution:
            found = self._solver(problem, self._gap, deadline)
            if not problem.is_integer.any() or found.timed_out:
                return found
            # Within its gap, a solver may stop at a dispatch that is not the best for its own integers.
            best = _or_else(
                lambda fixed: self._solver(fixed, 0.0, deadline), problem.with_integers_at(found.x), found
            )
            return replace(best, bound=found.bound)

        strict = replace(problem, upper=np.where(self._program.variables.priority > 0, 0.0, problem.upper))
        try:
            return solve(strict)
        except InfeasibleError:
            return _give_way(problem, self._program, self._hours, solve)


def _give_way(problem: LinearProblem, program: Program, hours: np.ndarray, solve: Solve) -> LinearSolution:
    """Minimise what is given at each priority, the highest first, and last of all the cost.

    Penalties in one objective would not do: they trade a little load for a saved start, and a
    relative gap on a large penalty hides the cost altogether.
    """
    variables, constraints = program.variables, program.constraints
    soft = np.flatnonzero((constraints.priority > 0) & np.isfinite(problem.row_upper))
    count, none = len(soft), np.zeros(len(soft))
    slacks = sparse.csc_array((none - 1, (soft, np.arange(count))), (len(constraints), count))
    priority = np.concatenate([variables.priority, constraints.priority[soft]])
    row_mwh = constraints.size_mw * hours[constraints.steps] * problem.row_unit
    weight = np.concatenate([variables.size_mw * hours[variables.steps] * problem.column_unit, row_mwh[soft]])
    elastic = replace(
        problem,
        cost=np.concatenate([problem.cost, none]),
        matrix=sparse.hstack([problem.matrix, slacks], format="csc"),
        lower=np.concatenate([problem.lower, none]),
        upper=np.concatenate([problem.upper, none + np.inf]),
        is_integer=np.concatenate([problem.is_integer, none > 0]),
    )
    best, timed_out = None, False
    for level in np.unique(priority[priority > 0])[::-1]:
        given = np.where(priority == level, weight, 0.0)
        given /= max(given.max(), _NOTHING_GIVEN)
        if best is None or given @ best.x > _NOTHING_GIVEN:
            best = _or_else(solve, replace(elastic, cost=given, offset=0.0), best)
            timed_out |= best.timed_out
        least = float(given @ best.x)
        if least <= _NOTHING_GIVEN:
            elastic = replace(elastic, upper=np.where(priority == level, 0.0, elastic.upper))
        else:
            elastic = replace(
                elastic,
                matrix=sparse.vstack([elastic.matrix, sparse.csc_array(given[None])], format="csc"),
                row_lower=np.append(elastic.row_lower, -np.inf),
                row_upper=np.append(elastic.row_upper, least * (1 + 1e-9)),
            )
    best = _or_else(solve, elastic, best)
    x = best.x[: len(variables)]
    return LinearSolution(x, float(problem.cost @ x) + problem.offset, -np.inf, timed_out or best.timed_out)


def _or_else(solve: Solve, problem: LinearProblem, known: LinearSolution | None) -> LinearSolution:
    """A problem that `known` satisfies can only be called infeasible by rounding."""
    try:
        return solve(problem)
    except InfeasibleError:
        if known is None:
            raise
        return known
