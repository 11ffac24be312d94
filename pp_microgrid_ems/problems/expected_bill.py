"""The utility's bill in a plan's later steps, as the mean over the forecast and some earlier days.

By yesterday alone, batteries would be filled at night after one dull day, and empty after a bright one.
Only the bill is a mean. The plan keeps all limits on the forecast itself.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, parameter, total
from ..algebra.program import Inputs
from ..forecasts.correction import FADE_S
from ..forecasts.errors import uncertain_mva
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits


class ExpectedBill:
    """It only guides the plan. The books have the true bill.

    A bill is the sell price on the whole exchange, and the rest of the buy price on what is bought.
    So each day needs only its own purchase.
    """

    def __init__(self, dispatch: Dispatch, block: Any, days: int) -> None:
        self._dispatch = dispatch
        self._days = days
        units = dispatch.units
        is_tie = dispatch.islands.has_unit & units.is_utility
        # The islands that have one tie, and those ties.
        self._islands, self._ties = np.nonzero(is_tie & (is_tie.sum(axis=1, keepdims=True) == 1))
        self._is_offered = units.follows_availability & (units.injects > 0)
        self._later = dispatch.steps[dispatch.followed_steps :]
        ties = self._ties.tolist()
        rows = range(len(ties))
        sources = [np.flatnonzero(is_in & self._is_offered).tolist() for is_in in self._has_unit]

        block.eur_per_mwh = parameter(self._later, rows)
        block.more_mw = parameter(self._later, range(days), rows)
        block.bought_mw = pyo.Var(self._later, range(days), rows, bounds=(0, None))

        @block.Constraint(self._later, range(days), rows)
        def purchase(b: Any, t: int, day: int, i: int) -> Expr:
            fed_mw = total(dispatch.output(t, u) for u in (ties[i], *sources[i]))
            return b.bought_mw[t, day, i] >= fed_mw + b.more_mw[t, day, i]

        for t in self._later:
            for i, tie in enumerate(ties):
                more_mw = total(block.bought_mw[t, day, i] - dispatch.forward(t, tie) for day in range(days))
                dispatch.other_costs_eur.append(dispatch.hours(t) * block.eur_per_mwh[t, i] * more_mw)

    @property
    def _has_unit(self) -> np.ndarray:
        return self._dispatch.islands.has_unit[self._islands]

    def inputs(self, limits: OperatingLimits, earlier: OperatingLimits) -> tuple[Inputs, np.ndarray]:
        """`earlier` has the plan's steps for each day in turn. Also says which units' islands it guides.

        Where stored energy may be needed for more than the bill, it must not count on other days' sun.
        """
        dispatch = self._dispatch
        islands = dispatch.islands
        by_day = (self._days, limits.steps, len(self._ties))
        has_row = islands.has_demand_or_unit[self._islands].T
        surplus_mw, earlier_mw = (
            uncertain_mva(each).real.sum(axis=2) @ has_row for each in (limits, earlier)
        )
        # The next hours are known better, from the last measurement.
        ahead_s = 3600 * (dispatch.horizon.starts_h - dispatch.horizon.starts_h[dispatch.followed_steps - 1])
        unknown_share = 1 - np.exp(-ahead_s.clip(0) / FADE_S)
        offered_mw = (limits.limits_mw[1] * limits.could_run)[:, self._is_offered] @ self._has_unit.T[
            self._is_offered
        ]
        more_mw = unknown_share[:, None] * (surplus_mw - earlier_mw.reshape(by_day)) - offered_mw

        is_tied = islands.is_present(limits)[:, self._islands] & limits.available[:, self._ties]
        demand_mw = np.vstack([limits.demand_mw, earlier.demand_mw]) @ islands.has_demand[self._islands].T
        highest_mw = demand_mw.reshape(-1, *by_day[1:]).max(axis=0)
        is_limited = (is_tied & (highest_mw > limits.rated_max_mw[:, self._ties])).any(axis=0)
        applies = is_tied & ~is_limited & (not limits.peak_eur_per_mwh)
        sell_eur_per_mwh = dispatch.units.values(limits.values, "sell_eur_per_mwh", 0.0)
        margin_eur_per_mwh = (limits.buy_eur_per_mwh - sell_eur_per_mwh)[:, self._ties].clip(0) * applies
        inputs: Inputs = {
            "eur_per_mwh": margin_eur_per_mwh / (self._days + 1),
            "more_mw": np.where(margin_eur_per_mwh > 0, more_mw, -np.inf).swapaxes(0, 1),
        }
        return inputs, applies.any(axis=0) @ self._has_unit

    def in_later_steps(self, inputs: Inputs) -> Inputs:
        """An OPF takes the first steps of the unit commitment's."""
        return {name: np.asarray(by_step)[self._later] for name, by_step in inputs.items()}
