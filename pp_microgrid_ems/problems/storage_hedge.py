"""The batteries' hedge against a forecast surplus that fails, and against one that comes unforeseen.

A MWh at the utility's tie is worth the sell price in a surplus, and the buy price in a deficit. The further
ahead a step is, the likelier is the other case. So a battery plans with a price between the two.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.modelling import parameter
from ..algebra.program import Inputs
from ..forecasts.errors import ErrorSpread, uncertain_mva
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits

# As in Chebyshev's bound, the chance of the other case goes with the relative variance.
_CHANCE_PER_VARIANCE = 0.2
# At one half, a forecast surplus and a forecast deficit would be worth the same.
_HIGHEST_CHANCE = 0.45


class StorageHedge:
    """It only guides the plan. The books have the true prices."""

    def __init__(self, dispatch: Dispatch, block: Any) -> None:
        self._dispatch = dispatch
        units = dispatch.units
        self._batteries = np.flatnonzero(units.is_storage & units.is_dispatched).tolist()
        block.eur_per_mwh = parameter(dispatch.steps, self._batteries)
        dispatch.other_costs_eur += [
            dispatch.hours(t) * block.eur_per_mwh[t, u] * dispatch.output(t, u)
            for t in dispatch.steps
            for u in self._batteries
        ]

    def surcharge_eur_per_mwh(self, limits: OperatingLimits, spread: ErrorSpread) -> np.ndarray:
        """On the power that each battery takes, (step, battery). It is negative in a forecast deficit."""
        islands = self._dispatch.islands
        horizon = self._dispatch.horizon
        units = limits.units
        # The steps that the plant will follow keep their true prices.
        followed = max(self._dispatch.followed_steps, 1)
        ahead_h = (horizon.starts_h - horizon.starts_h[followed - 1]).clip(0)
        followed_h = horizon.edges_s[followed] / 3600
        # The error is taken to grow as a random walk does.
        variance = spread.relative_error(limits, islands) ** 2 * ahead_h[:, None] / followed_h
        chance = np.minimum(_CHANCE_PER_VARIANCE * variance, _HIGHEST_CHANCE)

        is_in = np.hstack([islands.has_demand, islands.has_unit])
        has_surplus = uncertain_mva(limits).real.sum(axis=2) @ is_in.T > 0
        renewable_mva = islands.has_unit @ (units.size_mva * units.counts_as_renewable)
        may_have_surplus = renewable_mva > limits.demand_mw @ islands.has_demand.T
        sign = np.select([has_surplus, may_have_surplus], [1, -1], 0) * islands.is_present(limits)
        by_island = sign * chance * self._buy_less_sell_eur_per_mwh(limits)
        return by_island @ islands.has_unit[:, self._batteries]

    def _buy_less_sell_eur_per_mwh(self, limits: OperatingLimits) -> np.ndarray:
        """(step, island), and 0 with no tie. Below a sell price of 0, a surplus would be curtailed."""
        units = limits.units
        is_tie = (limits.available & units.is_utility)[:, None] & self._dispatch.islands.has_unit
        buy = np.where(is_tie, limits.buy_eur_per_mwh[:, None], np.inf).min(axis=2)
        sell = np.where(is_tie, units.values(limits.values, "sell_eur_per_mwh", 0.0)[:, None], 0).max(axis=2)
        return np.where(is_tie.any(axis=2), buy - sell.clip(0), 0).clip(0)

    def inputs(self, surcharge_eur_per_mwh: np.ndarray) -> Inputs:
        """An OPF takes the first steps of the unit commitment's."""
        return {"eur_per_mwh": surcharge_eur_per_mwh[: len(self._dispatch.steps)]}
