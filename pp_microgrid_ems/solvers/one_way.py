"""Pairs of columns of which only one may be above zero, kept so without binaries."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .failure import InfeasibleError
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
    negligible: float

    def minimize(
        self, problem: LinearProblem, known: np.ndarray, solve: Solve, may_leap: bool = True
    ) -> LinearSolution:
        """A local optimum, which is the global one if running both ways at once gains nothing.

        Directions come from `known`, which must be feasible, or with `may_leap` from the problem with none
        fixed. A pair at rest may then turn round, since the solution holds for both of its directions.
        """
        relaxed = solve(problem)
        if (np.minimum(*self._amounts(relaxed.x)) <= self.negligible).all():
            return relaxed
        rounded = self._is_forward(relaxed.x, self._is_forward(known, True))
        is_forward = self._is_forward(known, rounded)
        best = solve(self._directed(problem, is_forward))

        def gains(directions: np.ndarray) -> bool:
            nonlocal best, is_forward
            if (directions == is_forward).all() or not _is_below(relaxed, best):
                return False
            with suppress(InfeasibleError):
                if _is_below(found := solve(self._directed(problem, directions)), best):
                    best, is_forward = found, directions
                    return True
            return False

        if may_leap:
            gains(rounded)
        for _ in range(_MOST_TURNS):
            if not gains(self._is_forward(best.x, ~is_forward)):
                break
        return best

    def _amounts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.bincount(self.pair, x[self.forward]), np.bincount(self.pair, x[self.backward])

    def _is_forward(self, x: np.ndarray, at_rest: np.ndarray | bool) -> np.ndarray:
        net = np.subtract(*self._amounts(x))
        return np.where(np.abs(net) > self.negligible, net > 0, at_rest)

    def _directed(self, problem: LinearProblem, is_forward: np.ndarray) -> LinearProblem:
        upper, shut = problem.upper.copy(), np.where(is_forward[self.pair], self.backward, self.forward)
        upper[shut] = 0
        return replace(problem, upper=upper)


def _is_below(one: LinearSolution, other: LinearSolution) -> bool:
    return one.objective < other.objective - _NO_GAIN * (1 + abs(other.objective))
