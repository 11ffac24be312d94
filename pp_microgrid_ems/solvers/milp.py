"""A MILP, solved strictly if it can be, and otherwise with constraints relaxed in order of priority."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from . import glpk, highs, interior
from .failure import InfeasibleError, SolveError
from .linear import LinearProblem, LinearSolution
from .relaxation import Basis, Relaxation

SOLVERS = {"highs": highs.solve, "glpk": glpk.solve}
_NO_SLACK = 1e-9
# From so many small problems on, an interior-point method beats the simplex method from the last basis.
_LARGE = 8
# From so many on, the simplex method would take too long to relax constraints in a strict order.
_VERY_LARGE = 50
# A preference counts only if it outweighs the gap. Rounding may stall a very large problem short of that.
_GAP = 1e-10
_VERY_LARGE_GAP = 1e-9
_ROUNDING = 1e-8

Solve = Callable[[LinearProblem], LinearSolution]


class Milp:
    """`subproblems` counts the small problems that a few rows join, such as the members of a community."""

    def __init__(self, solver: str, gap: float, subproblems: int) -> None:
        self.is_large = subproblems >= _LARGE
        self.is_very_large = subproblems >= _VERY_LARGE
        self._solver = SOLVERS[solver]
        self._gap = gap

    def solve_by_interior_point(
        self, problem: LinearProblem, to_zero: Callable[[np.ndarray], np.ndarray], deadline: float
    ) -> LinearSolution | None:
        """Solve an LP by the interior-point method, which finds the middle of solutions of equal cost.

        `to_zero` names columns that a solution should have left at zero. They are fixed there if that
        costs less than the gap and relaxes nothing further, which spares a MILP.
        """

        def solve(prepared: LinearProblem) -> tuple[LinearSolution, float]:
            """The solution, and the penalties that it pays."""
            whole = interior.solve(prepared, deadline, _VERY_LARGE_GAP if self.is_very_large else _GAP)
            found = problem.solution(whole.x, whole.row_duals)
            return found, whole.objective - found.objective

        def solve_with_zeros(prepared: LinearProblem) -> LinearSolution:
            cheapest, least_penalty = solve(prepared)
            columns = to_zero(cheapest.x)
            if not len(columns):
                return cheapest
            try:
                found, penalty = solve(prepared.without_columns(columns))
            except SolveError:
                return cheapest
            rounding = _ROUNDING * (1 + abs(cheapest.objective) + least_penalty)
            beyond_gap = found.objective - cheapest.objective - self._gap * abs(cheapest.objective)
            return found if max(beyond_gap, penalty - least_penalty) < rounding else cheapest

        with suppress(SolveError):
            return solve_with_zeros(problem.strict())
        if self.is_very_large:
            with suppress(SolveError):
                return solve_with_zeros(problem.penalised())
        return None

    def solve_as_it_stands(
        self, problem: LinearProblem, bases: dict[str, Basis], name: str, deadline: float, interior_gap: float
    ) -> LinearSolution:
        """Solve without relaxing anything further. A small LP starts from the basis of that name."""
        if self.is_large and not problem.is_integer.any():
            with suppress(SolveError):
                return interior.solve(problem, deadline, interior_gap)
        may_start_warm = self._solver is highs.solve and not problem.is_integer.any()
        found = Relaxation(problem, bases, name, deadline).solve() if may_start_warm else None
        return found or self._polished(problem, deadline)

    def _polished(self, problem: LinearProblem, deadline: float) -> LinearSolution:
        found = self._solver(problem, self._gap, deadline)
        if not problem.is_integer.any() or found.timed_out:
            return found
        # Within its gap, a solver may stop at a dispatch that is not the best for its own integers.
        fixed = problem.with_integers_at(found.x)
        polished = _or_else(lambda problem: self._solver(problem, 0.0, deadline), fixed, found)
        return replace(polished, pivots=found.pivots)

    def solve(self, problem: LinearProblem, deadline: float) -> LinearSolution:
        pivots = 0

        def solve(problem: LinearProblem) -> LinearSolution:
            nonlocal pivots
            found = self._polished(problem, deadline)
            pivots += found.pivots
            return found

        try:
            found = solve(problem.strict())
        except InfeasibleError:
            found = self._relax_by_priority(problem, solve)
            if problem.is_integer.any() and not found.timed_out:
                # A priority that stopped at the gap leaves room, which the cost would spend on shed load.
                relax = partial(self._relax_by_priority, solve=partial(self._polished, deadline=deadline))
                found = _or_else(relax, problem.with_integers_at(found.x), found)
        return replace(found, pivots=pivots)

    def _relax_by_priority(self, problem: LinearProblem, solve: Solve) -> LinearSolution:
        """Minimise the slack at each priority, the highest first, and last of all the cost.

        Penalties in one objective would not do: they trade a little load for a saved start, and a
        relative gap on a large penalty hides the cost altogether.
        """
        elastic = problem.elastic()
        priority = elastic.column_slacks.priority
        slack_mwh = elastic.column_slacks.mwh
        best = None
        timed_out = False
        for level in np.unique(priority[priority > 0])[::-1]:
            weights = np.where(priority == level, slack_mwh, 0.0)
            weights /= max(weights.max(), _NO_SLACK)
            if best is None or weights @ best.x > _NO_SLACK:
                best = _or_else(solve, replace(elastic, cost=weights, offset=0.0), best)
                timed_out |= best.timed_out
            least = float(weights @ best.x)
            if least <= _NO_SLACK:
                elastic = replace(elastic, upper=np.where(priority == level, 0.0, elastic.upper))
            else:
                elastic = replace(
                    elastic,
                    matrix=sparse.vstack([elastic.matrix, sparse.csc_array(weights[None])], format="csc"),
                    row_lower=np.append(elastic.row_lower, -np.inf),
                    row_upper=np.append(elastic.row_upper, least * (1 + 1e-9)),
                )
        best = _or_else(solve, elastic, best)
        return replace(problem.solution(best.x), timed_out=timed_out or best.timed_out)


def _or_else(solve: Solve, problem: LinearProblem, known: LinearSolution | None) -> LinearSolution:
    """A problem that `known` satisfies is infeasible only by rounding. Other failures cut the work short."""
    try:
        return solve(problem)
    except SolveError as error:
        if known is None:
            raise
        return replace(known, timed_out=known.timed_out or not isinstance(error, InfeasibleError))
