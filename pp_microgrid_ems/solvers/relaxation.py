"""A MILP's linear relaxation, solved again and again from the last basis, and rounded by diving."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from .failure import calling
from .highs import load, run, set_options
from .linear import LinearProblem, LinearSolution

_INTEGER_TOLERANCE = 1e-7
_DEVEX_PRICING = 1
# HiGHS's own object. To read it into numbers takes longer than a solve, so that is done only to save it.
Basis = Any


def basis_to_numbers(basis: Basis) -> list[list[int]]:
    return [[int(status) for status in part] for part in (basis.col_status, basis.row_status)]


def basis_from_numbers(numbers: list[list[int]]) -> Basis:
    basis = highspy.HighsBasis()
    column_status, row_status = numbers
    basis.col_status = list(map(highspy.HighsBasisStatus, column_status))
    basis.row_status = list(map(highspy.HighsBasisStatus, row_status))
    basis.valid = True
    basis.alien = False
    return basis


def is_fractional(x: np.ndarray) -> np.ndarray:
    return np.abs(x - x.round()) > _INTEGER_TOLERANCE


class Relaxation:
    """Starts from `bases[name]` and leaves its own basis there.

    Nothing else passes from one step to the next, so a saved run can go on exactly.
    """

    def __init__(self, problem: LinearProblem, bases: dict[str, Basis], name: str, deadline: float) -> None:
        self._highs = load(problem.continuous())
        self._deadline = deadline
        self._bases = bases
        self._name = name
        # Steepest-edge weights take longer to set up than a few pivots do.
        set_options(self._highs, simplex_dual_edge_weight_strategy=_DEVEX_PRICING)
        # The problem is scaled already.
        set_options(self._highs, simplex_scale_strategy=0)
        # A user's own constraints may have changed the problem's size, and HiGHS then refuses the basis.
        if name in bases:
            self._highs.setBasis(bases[name])

    def solve(self) -> LinearSolution | None:
        found = self._run()
        basis = self._highs.getBasis()
        if basis.valid:
            self._bases[self._name] = basis
        return found

    def row_duals(self) -> np.ndarray:
        """Of the last solve."""
        return np.array(self._highs.getSolution().row_dual)

    @calling("HiGHS")
    def _run(self) -> LinearSolution | None:
        run(self._highs, self._deadline)
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        objective = self._highs.getObjectiveValue()
        return LinearSolution(np.array(self._highs.getSolution().col_value), objective)

    def dive(self, integers: np.ndarray, negligible_cost: float) -> LinearSolution | None:
        """Round the integers in their order, each the cheaper way. None if neither way is feasible.

        If the nearest way adds a negligible cost, the other cannot save more than that, and is not tried.
        """
        found = self.solve()
        while found is not None:
            fractional = integers[is_fractional(found.x[integers])]
            if not fractional.size:
                break
            column = int(fractional[0])
            tried = {}
            nearest = float(found.x[column].round())
            other = nearest + np.sign(found.x[column] - nearest)
            for value in (nearest, other):
                self._highs.changeColBounds(column, value, value)
                child = self._run()
                if child:
                    tried[value] = child
                    if child.objective - found.objective <= negligible_cost:
                        break
            best = min(tried, key=lambda value: tried[value].objective, default=nearest)
            self._highs.changeColBounds(column, best, best)
            found = tried.get(best)
        return found
