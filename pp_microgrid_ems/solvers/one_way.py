"""Pairs of columns of which only one may be above zero, kept so without binaries."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .failure import SolveError
from .linear import LinearProblem, LinearSolution
from .milp import Solve

_MOST_TURNS = 2
_NO_GAIN = 1e-7


@dataclass(frozen=True)
class OneWay:
    """`forward` and `backward` are columns, and `pair` says which of them add up to one quantity."""

    forward: np.ndarray
    backward: np.ndarray
    pair: np.ndarray
    # The rows that bind only where a pair runs both ways.
    hull: np.ndarray
    negligible: float

    def minimize(self, problem: LinearProblem, known: np.ndarray, solve: Solve) -> LinearSolution:
        """A local optimum, which is the global one if running both ways at once gains nothing."""
        relaxed = solve(problem)
        forward, backward = self._amounts(relaxed.x)
        if (np.minimum(forward, backward) <= self.negligible).all():
            return relaxed
        return self.improve(problem, known, solve, relaxed.x, relaxed.objective)

    def improve(
        self,
        problem: LinearProblem,
        known: np.ndarray,
        solve: Solve,
        hint: np.ndarray,
        least: float = -np.inf,
    ) -> LinearSolution:
        """A local optimum, or the first solution that reaches `least`.

        Directions come from `known`, which must be feasible, or from `hint` if that gains. A pair at rest
        may then turn round, since the solution holds for both of its directions.
        """
        hinted = self._is_forward(hint, at_rest=self._is_forward(known, at_rest=True))
        is_forward = self._is_forward(known, at_rest=hinted)
        try:
            best = solve(self._directed(problem, is_forward))
        except SolveError:
            # A solver may find too little room. With the pairs at rest turned, `known` is still feasible.
            is_forward = self._is_forward(known, at_rest=~is_forward)
            best = solve(self._directed(problem, is_forward))

        def adopt_if_better(directions: np.ndarray) -> bool:
            nonlocal best, is_forward
            if (directions == is_forward).all() or not _is_below(least, best.objective):
                return False
            # A try that fails leaves the best so far, which is as valid as before.
            with suppress(SolveError):
                found = solve(self._directed(problem, directions))
                if _is_below(found.objective, best.objective):
                    best = found
                    is_forward = directions
                    return True
            return False

        adopt_if_better(hinted)
        for _ in range(_MOST_TURNS):
            turned = self._is_forward(best.x, at_rest=~is_forward)
            if not adopt_if_better(turned):
                break
        return best

    def _amounts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.bincount(self.pair, x[self.forward]), np.bincount(self.pair, x[self.backward])

    def _is_forward(self, x: np.ndarray, at_rest: np.ndarray | bool) -> np.ndarray:
        """The direction of each pair in `x`. A pair that runs neither way gets that of `at_rest`."""
        forward, backward = self._amounts(x)
        net = forward - backward
        return np.where(np.abs(net) > self.negligible, net > 0, at_rest)

    def _directed(self, problem: LinearProblem, is_forward: np.ndarray) -> LinearProblem:
        shut = np.where(is_forward[self.pair], self.backward, self.forward)
        return problem.without_columns(shut).without_rows(self.hull)


def _is_below(one: float, other: float) -> bool:
    return one < other - _NO_GAIN * (1 + abs(other))
