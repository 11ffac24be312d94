"""The solves that take a plan from the least total cost to the objectives "l2" and "priority"."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..model.extension import SolvedCommitment
from ..solvers.failure import InfeasibleError
from ..solvers.interior import GAP, nearest
from ..solvers.linear import LinearProblem, LinearSolution
from ..solvers.one_way import OneWay

_ROUNDING = 1e-9
# A solve that only suggests directions needs no last digits, which take most of its time.
_GAP_OF_A_HINT = 1e-4
# An interior-point method needs some room below a level's bill, and a cost that keeps it from using that.
_ROOM_INSIDE = 1e-6
_WEIGHT_OF_HIGHER_LEVELS = 100.0


class AllocationSearch:
    """`x` is the best plan so far. It is always feasible, so it stands if the time runs out."""

    def __init__(
        self, solved: SolvedCommitment, one_way: OneWay, total_cost: np.ndarray, x: np.ndarray
    ) -> None:
        self._solved = solved
        self._milp = solved.milp
        self._one_way = one_way
        self._total_cost = total_cost
        self.x = x
        self.timed_out = False

    def solve(self, problem: LinearProblem, name: str = "allocation", gap: float = GAP) -> LinearSolution:
        found = self._milp.solve_as_it_stands(problem, self._solved.bases, name, self._solved.deadline, gap)
        self.timed_out |= found.timed_out
        return found

    def nearest_to(self, utopia_eur: np.ndarray, problem: LinearProblem, bills: np.ndarray) -> None:
        """`bills` are the columns of the members' bills."""
        preferences = replace(problem.with_integers_at(self.x), cost=self._total_cost - problem.cost)
        solve = partial(nearest, columns=bills, target=utopia_eur, deadline=self._solved.deadline)
        self.x = self._best(preferences, solve)

    def level_by_level(self, problem: LinearProblem, levels: np.ndarray) -> None:
        """`levels` are the columns of the levels' costs, the highest first."""
        is_large = self._milp.is_large
        # `x` is feasible, so only rounding can say that nothing is.
        with suppress(InfeasibleError):
            for number, level in enumerate(levels):
                own = _for_level(problem, levels, number, self._total_cost, is_large)
                # A higher level's bill gets room anyway. The last solve must see the preferences.
                solve = partial(self.solve, gap=GAP if level == levels[-1] else _ROOM_INSIDE / 4)
                if number and is_large:
                    # Other directions seldom leave a higher level's bill as it is, and are dear to try.
                    self.x = self._one_way.improve(own, self.x, solve, self.x).x
                else:
                    self.x = self._best(own, solve)
                problem = _at_most(problem, level, self.x, is_large)

    def _best(self, problem: LinearProblem, solve: Callable[..., LinearSolution]) -> np.ndarray:
        if self._milp.is_very_large and not problem.is_integer.any():
            hint = solve(problem, gap=_GAP_OF_A_HINT).x
            return self._one_way.improve(problem, self.x, solve, hint).x
        return self._one_way.minimize(problem, self.x, solve).x


def _for_level(
    problem: LinearProblem, levels: np.ndarray, number: int, total_cost: np.ndarray, is_large: bool
) -> LinearProblem:
    """With the others' bills settled, the last level may minimise the total, which has the preferences."""
    is_last = number == len(levels) - 1
    cost = total_cost if is_last else problem.minimizing(levels[[number]]).cost
    higher_cost = problem.minimizing(levels[:number]).cost
    weight = _WEIGHT_OF_HIGHER_LEVELS if is_large else 0.0
    return replace(problem, cost=cost + weight * higher_cost, offset=0.0)


def _at_most(problem: LinearProblem, column: int, x: np.ndarray, is_large: bool) -> LinearProblem:
    """A level keeps this bound even if a lower one improves on it: a tighter one stalls the last solves."""
    upper = problem.upper.copy()
    room = _ROOM_INSIDE if is_large else _ROUNDING
    upper[column] = x[column] + room * (1 + abs(x[column]))
    return replace(problem, upper=upper)
