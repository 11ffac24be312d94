"""The utility's bill in a plan's later steps, as the mean over the forecast and some earlier days.

By yesterday alone, batteries would be filled at night after one dull day, and empty after a bright one.
Only the bill is a mean. The plan keeps all limits on the forecast itself.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, parameter, total
from ..algebra.program import Inputs
from ..forecasts.correction import FADE_S
from ..forecasts.errors import uncertain_mva
from ..model.dispatch import Dispatch
from ..model.operating_limits import NO_REAL_LIMIT_MW, OperatingLimits


def most_drawn_mw(limits: OperatingLimits) -> np.ndarray:
    """By the loads and cars that the EMS dispatches, (step, unit). It is 0 for other units."""
    units = limits.units
    draws = limits.available & units.is_dispatched & (units.is_load | units.is_vehicle)
    return np.where(draws, np.minimum(limits.rated_max_mw, limits.unlimited_mw), 0.0)


class ExpectedBill:
    """It only guides the plan. The books have the true bill.

    A bill is the sell price on the whole exchange and on what the export limit curtails, and the rest of
    the buy price on what is bought. So each day needs only its own purchase and curtailment.
    """

    def __init__(self, dispatch: Dispatch, block: Any, days: int) -> None:
        self._dispatch = dispatch
        self._days = days
        units = dispatch.units
        is_tie = dispatch.islands.has_unit & units.is_utility
        # The islands that have one tie, and those ties.
        self._islands, self._ties = np.nonzero(is_tie & (is_tie.sum(axis=1, keepdims=True) == 1))
        self._has_unit = dispatch.islands.has_unit[self._islands]
        self._is_source = units.follows_availability & (units.injects > 0)
        self._later = dispatch.steps[dispatch.followed_steps :]
        ties = self._ties.tolist()
        rows = range(len(ties))
        sources = [np.flatnonzero(is_in & self._is_source).tolist() for is_in in self._has_unit]
        by_day = self._later, range(days), rows

        # The buy price less the sell price.
        block.spread_eur_per_mwh = parameter(self._later, rows)
        block.sell_eur_per_mwh = parameter(self._later, rows)
        block.offered_mw = parameter(self._later, rows)
        block.lowest_mw = parameter(self._later, rows)
        block.highest_mw = parameter(self._later, rows)
        # Both are infinite, or 0 where an infinite `lowest_mw` or `highest_mw` switches the row off.
        block.most_bought_mw = parameter(self._later, rows)
        block.most_curtailed_mw = parameter(self._later, rows)
        # By how much each day's net load exceeds the forecast's.
        block.more_mw = parameter(*by_day)
        block.bought_mw = pyo.Var(*by_day, bounds=lambda b, t, _, i: (0, b.most_bought_mw[t, i]))
        block.curtailed_mw = pyo.Var(*by_day, bounds=lambda b, t, _, i: (0, b.most_curtailed_mw[t, i]))

        def unused_mw(t: int, i: int) -> Expr:
            return block.offered_mw[t, i] - total(dispatch.output(t, u) for u in sources[i])

        def needed_mw(t: int, day: int, i: int) -> Expr:
            """From the utility on that day, if nothing is curtailed."""
            return dispatch.output(t, ties[i]) - unused_mw(t, i) + block.more_mw[t, day, i]

        @block.Constraint(*by_day)
        def purchase(b: Any, t: int, day: int, i: int) -> Expr:
            return needed_mw(t, day, i) - b.bought_mw[t, day, i] <= b.highest_mw[t, i]

        @block.Constraint(*by_day)
        def export_limit(b: Any, t: int, day: int, i: int) -> Expr:
            return b.curtailed_mw[t, day, i] + needed_mw(t, day, i) >= b.lowest_mw[t, i]

        for t, day, i in product(*by_day):
            more_bought_mw = block.bought_mw[t, day, i] - dispatch.forward(t, ties[i])
            more_curtailed_mw = block.curtailed_mw[t, day, i] - unused_mw(t, i)
            eur_per_h = (
                block.spread_eur_per_mwh[t, i] * more_bought_mw
                + block.sell_eur_per_mwh[t, i] * more_curtailed_mw
            )
            dispatch.other_costs_eur.append(dispatch.hours(t) / (days + 1) * eur_per_h)

    def applies(self, limits: OperatingLimits, earlier: OperatingLimits) -> np.ndarray:
        """(step, tie). `earlier` has the plan's steps for each day in turn.

        Where stored energy may be needed for more than the bill, it must not count on other days' sun.
        """
        islands = self._dispatch.islands
        is_tied = islands.is_present(limits)[:, self._islands] & limits.available[:, self._ties]
        demand_mw = np.vstack([limits.demand_mw, earlier.demand_mw]) @ islands.has_demand[self._islands].T
        highest_mw = demand_mw.reshape(-1, *is_tied.shape).max(axis=0)
        highest_mw += most_drawn_mw(limits) @ self._has_unit.T
        is_limited = (is_tied & (highest_mw > limits.rated_max_mw[:, self._ties])).any(axis=0)
        return is_tied & ~is_limited & (limits.peak_eur_per_mw[self._ties] == 0)

    def guides(self, applies: np.ndarray) -> np.ndarray:
        """Which units are in an island that has this bill."""
        return applies.any(axis=0) @ self._has_unit

    def inputs(self, limits: OperatingLimits, earlier: OperatingLimits, applies: np.ndarray) -> Inputs:
        """For all steps."""
        dispatch = self._dispatch
        has_row = dispatch.islands.has_demand_or_unit[self._islands].T
        surplus_mw, earlier_mw = (
            uncertain_mva(each).real.sum(axis=2) @ has_row for each in (limits, earlier)
        )
        # The next hours are known better, from the last measurement.
        ahead_s = 3600 * (dispatch.horizon.starts_h - dispatch.horizon.starts_h[dispatch.followed_steps - 1])
        unknown_share = 1 - np.exp(-ahead_s.clip(0) / FADE_S)
        more_mw = unknown_share[:, None] * (surplus_mw - earlier_mw.reshape(self._days, *applies.shape))

        sell_eur_per_mwh = dispatch.units.values(limits.values, "sell_eur_per_mwh", 0.0)[:, self._ties]
        spread_eur_per_mwh = (limits.buy_eur_per_mwh[:, self._ties] - sell_eur_per_mwh).clip(0)
        lowest_mw = limits.rated_min_mw[:, self._ties]
        discharge_mw = self._in_islands(-limits.rated_min_mw, dispatch.units.is_storage)
        # Elsewhere the network is the cause of any curtailment, which is then taken to be alike on all days.
        may_curtail = surplus_mw - more_mw.min(axis=0, initial=0) + discharge_mw > -lowest_mw
        may_curtail &= applies & (sell_eur_per_mwh > 0)
        may_buy = applies & (spread_eur_per_mwh > 0)
        return {
            "spread_eur_per_mwh": spread_eur_per_mwh * may_buy,
            "sell_eur_per_mwh": sell_eur_per_mwh * may_curtail,
            "offered_mw": self._in_islands(limits.limits_mw[1], limits.could_run & self._is_source),
            "most_bought_mw": np.where(may_buy, np.inf, 0.0),
            "highest_mw": np.where(may_buy, 0.0, np.inf),
            "most_curtailed_mw": np.where(may_curtail, np.inf, 0.0),
            "lowest_mw": np.where(may_curtail, lowest_mw, -np.inf),
            "more_mw": more_mw.swapaxes(0, 1),
        }

    def _in_islands(self, by_unit_mw: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.where(counts, by_unit_mw.clip(max=NO_REAL_LIMIT_MW), 0.0) @ self._has_unit.T

    def in_later_steps(self, inputs: Inputs) -> Inputs:
        """An OPF takes the first steps of the unit commitment's."""
        return {name: np.asarray(by_step)[self._later] for name, by_step in inputs.items()}
