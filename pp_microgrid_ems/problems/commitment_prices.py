"""The shadow prices of a solved unit commitment, with the commitment fixed."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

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
# A higher value of stored energy comes from a penalty. It is a multiple of the dearest energy.
HIGHEST_STORED = 3.0
# From this size on the simplex method would take longer than the plan did.
_MOST_COLUMNS_FOR_SIMPLEX = 10_000


@dataclass(frozen=True)
class CommitmentPrices:
    """Each is found when it is first asked for.

    At a kink, such as an import of exactly zero, any price between those on its two sides is a
    multiplier. So the problem is solved with a little more demand, which picks the side of one more MWh.
    """

    program: Program
    problem: LinearProblem
    solution: LinearSolution
    bases: dict[str, Basis]
    time_limit_s: float

    def find(self) -> None:
        """Solve for the prices now."""
        _ = self._row_duals

    @cached_property
    def island_eur_per_mwh(self) -> np.ndarray:
        """(step, island), and NaN where one more MWh cannot be served within the limits."""
        scales = self.problem.scales
        per_dual = self.problem.cost_unit_eur * self._per_mw() / scales.hours[:, None]
        prices = self._row_duals[self._balance] * per_dual
        highest = _PENALTY_FROM if self._uses_the_plans_duals else _LACK_PRICE / 10
        return np.where(np.abs(prices) < highest * scales.penalty_eur_per_mwh, prices, np.nan)

    def stored_eur_per_mwh(self, store: str) -> np.ndarray:
        """What one more MWh in a kind of store is worth, (step, row). Raises SolveError."""
        problem = self.problem
        rows = self.program.constraints.numbers[f"{store}.energy_balance"]
        known = self.solution.row_duals
        duals = self._row_duals[rows] if known is None else _as_in_the_next_step(known[rows])
        if np.isnan(duals).any():
            raise SolveError("the value of stored energy could not be found")
        sign = self._sign(rows[0, 0], self.program.symbols[f"{store}.energy_mwh"][0, 0])
        highest = HIGHEST_STORED * problem.scales.penalty_eur_per_mwh
        return (-sign * duals * problem.cost_unit_eur / problem.row_unit[rows]).clip(-highest, highest)

    @property
    def _balance(self) -> np.ndarray:
        return self.program.constraints.numbers["power_balance"]

    @property
    def _uses_the_plans_duals(self) -> bool:
        return self.solution.row_duals is not None and len(self.problem.cost) > _MOST_COLUMNS_FOR_SIMPLEX

    def _sign(self, row: int, column: int) -> float:
        """Pyomo may have swapped an equation's sides."""
        return float(np.sign(self.problem.matrix[row, column]))

    def _per_mw(self) -> np.ndarray:
        """How far a MW of demand moves the limit of each power balance."""
        if not self._balance.size:
            return np.zeros(self._balance.shape)
        sign = self._sign(self._balance[0, 0], self.program.symbols["lack_mw"][0, 0])
        return sign / self.problem.row_unit[self._balance]

    @cached_property
    def _row_duals(self) -> np.ndarray:
        """NaN if they cannot be found."""
        if self.solution.row_duals is not None and self._uses_the_plans_duals:
            return self.solution.row_duals
        deadline = time.monotonic() + self.time_limit_s
        with suppress(SolveError):
            relaxation = Relaxation(self._with_more_demand(), self.bases, "prices", deadline)
            if relaxation.solve():
                return relaxation.row_duals()
        return np.full(len(self.problem.row_lower), np.nan)

    def _with_more_demand(self) -> LinearProblem:
        problem = self.problem
        scales = problem.scales
        x = self.solution.x
        lack = self.program.symbols["lack_mw"]
        lack_eur_per_mw = np.zeros(len(x))
        lack_eur_per_mw[lack] = _LACK_PRICE * scales.penalty_eur_per_mwh * scales.hours[:, None]
        fixed = problem.relaxed_as_at(x).with_cost(lack_eur_per_mw, 0.0)
        # In a later step a unit may run for a part of the time, so nothing is rounded.
        lower = np.where(problem.is_integer, x, fixed.lower)
        upper = np.where(problem.is_integer, x, fixed.upper)
        upper[lack] = np.inf
        more = np.zeros(len(problem.row_lower))
        more[self._balance] = _MORE * scales.power_mw * self._per_mw()
        return replace(
            fixed,
            lower=lower,
            upper=upper,
            row_lower=fixed.row_lower + more,
            row_upper=fixed.row_upper + more,
        )


def _as_in_the_next_step(duals: np.ndarray) -> np.ndarray:
    """A balance that leaves no choice has no multiplier, as while a car is away. The next one counts then."""
    return pd.DataFrame(duals).bfill().fillna(0.0).to_numpy()
