"""What one more MWh costs in each island of a solved unit commitment, with the commitment fixed."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.program import Program
from ..solvers.failure import SolveError
from ..solvers.linear import LinearProblem, LinearSolution
from ..solvers.relaxation import Basis, Relaxation

# The further demand, as a share of the microgrid's size.
_MORE = 1e-4
# What power from nowhere costs, as a multiple of the dearest energy. No real price comes near it.
_LACK_PRICE = 1e4
# An interior-point method charges at least 10 times the dearest energy for what it relaxes.
_PENALTY_FROM = 6.0
# From this size on the simplex method would take longer than the plan did.
_MOST_COLUMNS_FOR_SIMPLEX = 10_000


class BalancePrices:
    """The multipliers of `power_balance`.

    At a kink, such as an import of exactly zero, any price between those on its two sides is a
    multiplier. So the problem is solved with a little more demand, which picks the side of one more MWh.
    """

    def __init__(self, program: Program) -> None:
        self._balance = program.constraints.numbers["power_balance"]
        self._lack = program.symbols["lack_mw"]
        self._bases: dict[str, Basis] = {}

    def of(self, problem: LinearProblem, solution: LinearSolution) -> np.ndarray:
        """(step, island), and NaN where one more MWh cannot be served within the limits."""
        scales = problem.scales
        per_dual = problem.cost_unit_eur * self._per_mw(problem) / scales.hours[:, None]
        known = None if solution.row_duals is None else solution.row_duals[self._balance]
        if known is not None and len(problem.cost) > _MOST_COLUMNS_FOR_SIMPLEX:
            prices = known * per_dual
            highest = _PENALTY_FROM * scales.penalty_eur_per_mwh
        else:
            prices = self._duals_of_more_demand(problem, solution.x) * per_dual
            highest = _LACK_PRICE / 10 * scales.penalty_eur_per_mwh
        return np.where(np.abs(prices) < highest, prices, np.nan)

    def _per_mw(self, problem: LinearProblem) -> np.ndarray:
        """How far a MW of demand moves the balance's limit. Pyomo may have swapped the equation's sides."""
        if not self._balance.size:
            return np.zeros(self._balance.shape)
        sign = np.sign(problem.matrix[self._balance[0, 0], self._lack[0, 0]])
        return sign / problem.row_unit[self._balance]

    def _duals_of_more_demand(self, problem: LinearProblem, x: np.ndarray) -> np.ndarray:
        scales = problem.scales
        lack_eur_per_mw = np.zeros(len(x))
        lack_eur_per_mw[self._lack] = _LACK_PRICE * scales.penalty_eur_per_mwh * scales.hours[:, None]
        fixed = problem.relaxed_as_at(x).with_cost(lack_eur_per_mw, 0.0)
        lower = np.where(problem.is_integer, x, fixed.lower)
        upper = np.where(problem.is_integer, x, fixed.upper)
        upper[self._lack] = np.inf
        more = np.zeros(len(problem.row_lower))
        more[self._balance] = _MORE * scales.power_mw * self._per_mw(problem)
        moved = replace(
            fixed,
            lower=lower,
            upper=upper,
            row_lower=fixed.row_lower + more,
            row_upper=fixed.row_upper + more,
        )
        with suppress(SolveError):
            relaxation = Relaxation(moved, self._bases, "prices", math.inf)
            if relaxation.solve():
                return relaxation.row_duals()[self._balance]
        return np.full(self._balance.shape, np.nan)
