"""A MILP solved strictly if it can be, and otherwise by giving way in the order of priority."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ..algebra.program import Program
from . import glpk, highs, interior
from .failure import InfeasibleError, SolveError
from .linear import LinearProblem, LinearSolution
from .relaxation import Basis, Relaxation

SOLVERS = {"highs": highs.solve, "glpk": glpk.solve}
_NOTHING_GIVEN = 1e-9
# From so many small problems on, an interior-point method beats the simplex method from the last basis.
_WIDE = 8
# From so many on, the simplex method would take too long to give way in a strict order.
_VAST = 50
# A preference is seen only as far as it outweighs the gap. Rounding may stall a vast problem short of it.
_GAP = 1e-10
_VAST_GAP = 1e-9
_ROUNDING = 1e-8

Solve = Callable[[LinearProblem], LinearSolution]


class Milp:
    """`parts` counts the small problems that a few rows join, such as the members of a community."""

    def __init__(self, program: Program, hours: np.ndarray, solver: str, gap: float, parts: int) -> None:
        self.is_wide = parts >= _WIDE
        self.is_very_large = parts >= _VAST
        self._program = program
        self._hours = hours
        self._solver = SOLVERS[solver]
        self._gap = gap
        self._soft_rows = np.flatnonzero(program.constraints.priority)

    def strict(self, problem: LinearProblem) -> LinearProblem:
        return replace(problem, upper=np.where(self._program.variables.priority > 0, 0.0, problem.upper))

    def penalised(self, problem: LinearProblem) -> LinearProblem:
        """With slack on the soft rows, and with all that gives way charged as the OPF charges it."""
        elastic, given_mwh = self._elastic(problem)
        penalty_eur = self._priority(problem) * given_mwh * problem.scales.penalty_eur_per_mwh
        return replace(elastic, cost=elastic.cost + penalty_eur / problem.cost_unit_eur)

    def relaxed_as_at(self, problem: LinearProblem, x: np.ndarray) -> LinearProblem:
        """The problem in which things may give way just as far as they do at `x`."""
        row_upper = problem.row_upper.copy()
        soft = self._soft_rows
        row_upper[soft] = np.maximum(row_upper[soft], (problem.matrix @ x)[soft])
        upper = np.where(self._program.variables.priority > 0, x.clip(0), problem.upper)
        return replace(problem, upper=upper, row_upper=row_upper)

    def solve_by_interior_point(
        self, problem: LinearProblem, to_shut: Callable[[np.ndarray], np.ndarray], deadline: float
    ) -> LinearSolution | None:
        """An LP by the interior-point method. Of solutions of equal cost that finds the middle one.

        `to_shut` names columns that a solution should have left at zero. They are shut if that costs less
        than the gap and gives no more way, which spares a MILP.
        """

        def solve(prepared: LinearProblem) -> tuple[LinearSolution, float]:
            """The solution, and the penalties that it pays."""
            whole = interior.solve(prepared, deadline, _VAST_GAP if self.is_very_large else _GAP)
            found = problem.solution(whole.x)
            return found, whole.objective - found.objective

        for prepare in (self.strict, self.penalised)[: 1 + self.is_very_large]:
            with suppress(SolveError):
                least, least_penalty = solve(prepared := prepare(problem))
                if len(shut := to_shut(least.x)):
                    rounding = _ROUNDING * (1 + abs(least.objective) + least_penalty)
                    with suppress(SolveError):
                        found, penalty = solve(prepared.without_columns(shut))
                        dearer = found.objective - least.objective - self._gap * abs(least.objective)
                        if max(dearer, penalty - least_penalty) < rounding:
                            return found
                return least
        return None

    def solve_as_it_stands(
        self, problem: LinearProblem, bases: dict[str, Basis], name: str, deadline: float, interior_gap: float
    ) -> LinearSolution:
        """With nothing giving way. An LP that is not wide starts from the basis of that name."""
        if self.is_wide and not problem.is_integer.any():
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
        return replace(
            _or_else(lambda problem: self._solver(problem, 0.0, deadline), fixed, found), pivots=found.pivots
        )

    def solve(self, problem: LinearProblem, deadline: float) -> LinearSolution:
        pivots = 0

        def solve(problem: LinearProblem) -> LinearSolution:
            nonlocal pivots
            found = self._polished(problem, deadline)
            pivots += found.pivots
            return found

        try:
            found = solve(self.strict(problem))
        except InfeasibleError:
            found = self._relax_by_priority(problem, solve)
            if problem.is_integer.any() and not found.timed_out:
                # A priority that stopped at the gap leaves room, which the cost would spend on shed load.
                relax = partial(self._relax_by_priority, solve=partial(self._polished, deadline=deadline))
                found = _or_else(relax, problem.with_integers_at(found.x), found)
        return replace(found, pivots=pivots)

    def _priority(self, problem: LinearProblem) -> np.ndarray:
        """Of each column of the elastic problem."""
        of_columns = self._program.variables.priorities(
            self._program.variables.steps, problem.scales.is_in_doubt
        )
        of_rows = self._program.constraints.priorities(
            self._program.constraints.steps, problem.scales.is_in_doubt
        )
        return np.concatenate([of_columns, of_rows[self._soft_rows]])

    def _elastic(self, problem: LinearProblem) -> tuple[LinearProblem, np.ndarray]:
        """The problem with a further column for each soft row, and what 1 in each column gives, in MWh."""
        variables = self._program.variables
        constraints = self._program.constraints
        soft = self._soft_rows
        count = len(soft)
        none = np.zeros(len(soft))
        slacks = sparse.csc_array((none - 1, (soft, np.arange(count))), (len(constraints), count))
        when = self._hours, problem.scales.is_in_doubt
        row_mwh = constraints.size_mw * constraints.weights(constraints.steps, *when) * problem.row_unit
        column_mwh = variables.size_mw * variables.weights(variables.steps, *when) * problem.column_unit
        return replace(
            problem,
            cost=np.concatenate([problem.cost, none]),
            matrix=sparse.hstack([problem.matrix, slacks], format="csc"),
            lower=np.concatenate([problem.lower, none]),
            upper=np.concatenate([problem.upper, np.where(np.isfinite(problem.row_upper[soft]), np.inf, 0)]),
            is_integer=np.concatenate([problem.is_integer, none > 0]),
        ), np.concatenate([column_mwh, row_mwh[soft]])

    def _relax_by_priority(self, problem: LinearProblem, solve: Solve) -> LinearSolution:
        """Minimise what is given at each priority, the highest first, and last of all the cost.

        Penalties in one objective would not do: they trade a little load for a saved start, and a
        relative gap on a large penalty hides the cost altogether.
        """
        elastic, given_mwh = self._elastic(problem)
        priority = self._priority(problem)
        best = None
        timed_out = False
        for level in np.unique(priority[priority > 0])[::-1]:
            given = np.where(priority == level, given_mwh, 0.0)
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
        return replace(problem.solution(best.x), timed_out=timed_out or best.timed_out)


def _or_else(solve: Solve, problem: LinearProblem, known: LinearSolution | None) -> LinearSolution:
    """A problem that `known` satisfies is infeasible only by rounding. Other failures cut the work short."""
    try:
        return solve(problem)
    except SolveError as error:
        if known is None:
            raise
        return replace(known, timed_out=known.timed_out or not isinstance(error, InfeasibleError))
