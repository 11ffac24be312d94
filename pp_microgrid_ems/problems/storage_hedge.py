"""The batteries' hedge against a forecast surplus that does not come.

A later surplus costs the sell price only if it comes, and otherwise the energy must be bought. So a battery
plans with a price between the two, and stores the surplus that it has.

Nothing is taken off the price of a later deficit. That would empty the batteries before a peak or an outage.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.modelling import parameter
from ..algebra.program import Inputs
from ..forecasts.errors import ErrorSpread, uncertain_mva
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits

# As in Chebyshev's bound, the chance that a surplus fails goes with the relative variance.
_CHANCE_PER_VARIANCE = 0.4
# Even the poorest forecast of a surplus is taken to be right half of the time.
_HIGHEST_CHANCE = 0.5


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

    def surcharge_eur_per_mwh(
        self, limits: OperatingLimits, spread: ErrorSpread, is_exempt: np.ndarray
    ) -> np.ndarray:
        """On the power that each battery takes, (step, battery). `is_exempt` is by unit."""
        islands = self._dispatch.islands
        horizon = self._dispatch.horizon
        # The steps that the plant will follow keep their true prices.
        followed = self._dispatch.followed_steps
        ahead_h = (horizon.starts_h - horizon.starts_h[followed - 1]).clip(0)
        followed_h = horizon.edges_s[followed] / 3600
        # The error is taken to grow as a random walk does.
        variance = spread.relative_error(limits, islands) ** 2 * ahead_h[:, None] / followed_h
        chance = np.minimum(_CHANCE_PER_VARIANCE * variance, _HIGHEST_CHANCE)

        surplus_mw = uncertain_mva(limits).real.sum(axis=2) @ islands.has_demand_or_unit.T
        has_surplus = (surplus_mw > 0) & islands.is_present(limits)
        by_island = has_surplus * chance * self._buy_less_sell_eur_per_mwh(limits)
        return by_island @ (islands.has_unit & ~is_exempt)[:, self._batteries]

    def _buy_less_sell_eur_per_mwh(self, limits: OperatingLimits) -> np.ndarray:
        """(step, island), and 0 with no tie.

        The buy price is the horizon's lowest, so the hedge never makes a purchase look better than a surplus.
        Below a sell price of 0, a surplus would be curtailed.
        """
        units = limits.units
        is_tie = (limits.available & units.is_utility)[:, None] & self._dispatch.islands.has_unit
        buy = np.where(is_tie, limits.buy_eur_per_mwh[:, None], np.inf).min(axis=(0, 2))
        sell = np.where(is_tie, units.values(limits.values, "sell_eur_per_mwh", 0.0)[:, None], 0).max(axis=2)
        return np.where(is_tie.any(axis=2), buy - sell.clip(0), 0).clip(0)

    def inputs(self, surcharge_eur_per_mwh: np.ndarray) -> Inputs:
        """An OPF takes the first steps of the unit commitment's."""
        return {"eur_per_mwh": surcharge_eur_per_mwh[: len(self._dispatch.steps)]}
