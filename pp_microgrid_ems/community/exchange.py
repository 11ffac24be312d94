"""A community in the model over the horizon: the members' exchanges, their limits and the local margin."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..algebra.modelling import (
    Expr,
    Priority,
    add_constraint,
    add_slack,
    constraint,
    expression,
    new_block,
    parameter,
    total,
    total_over,
    variable,
)
from ..algebra.program import Inputs
from ..algebra.templates import Groups, Lookup
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from .members import ACTIVE, REACTIVE, Commodity, Members
from .reactive import limit_apparent_power


class Exchanges:
    """The members' bills add up to the model's cost plus the margin on local trade, which this adds.

    An account is a member or, after all of them, what they have in common: losses, and devices at other
    buses. The OPF's exchanges are those of its circuits.
    """

    def __init__(self, dispatch: Dispatch, members: Members) -> None:
        self._dispatch = dispatch
        self._members = members
        self._limited = [np.flatnonzero(has_limit).tolist() for has_limit in members.has_limit]
        self._ramp_mw = {
            way: members.rows[f"ramp_{way}_mw_per_h"] * dispatch.horizon.ramp_hours[:, None]
            for way in ("up", "down")
        }

    def add(self, block: Any) -> None:
        dispatch = self._dispatch
        self._block = block
        members = self._members
        for commodity in members.commodities:
            own = new_block(block, commodity.symbol)
            self._add_exchange(own, commodity)
            if not members.stand_alone:
                self._add_margin(own, commodity)
        self._add_limits(block)
        self._add_ramps(block)
        # Between equal costs, save now and import later. Every plan on a forecast does that already.
        if not dispatch.has_margins:
            dispatch.prefer_later(members.ties.tolist(), dispatch.forward)

    def exchange(self, commodity: Commodity, t: int, account: int) -> Expr:
        dispatch = self._dispatch
        model = dispatch.model
        count = len(self._members)
        if account < count or not dispatch.is_exact:
            return model.component(f"exchange_{commodity.power}")[t, account]
        tie = int(self._members.ties[0])
        supplied = dispatch.output(t, tie) if commodity is ACTIVE else model.q_mvar[t, tie]
        return supplied - total(self.exchange(commodity, t, member) for member in range(count))

    def bought(self, commodity: Commodity) -> Any:
        """(step, account)"""
        return self._block.component(commodity.symbol).component(f"bought_{commodity.power}")

    def _add_exchange(self, block: Any, commodity: Commodity) -> None:
        dispatch = self._dispatch
        model = dispatch.model
        members = self._members
        steps = dispatch.steps
        if dispatch.is_exact:
            model.add_component(f"exchange_{commodity.power}", variable(steps, range(len(members))))
            return
        owners, islands, shed_classes = dispatch.islands.shedding.parts(members.of_demand)
        island, shed_class = Lookup(islands), Lookup(shed_classes)
        parts_of = Groups([] for _ in members.units_of)
        for part, member in enumerate(owners.tolist()):
            parts_of[member].append(part)
        accounts = range(len(members) + 1)
        block.demand = parameter(steps, accounts)
        block.per_shed_mw = parameter(steps, range(len(owners)))
        balance = model if commodity is ACTIVE else model.reactive
        asked = balance.component(f"demand_{commodity.power}")
        lack = balance.component(f"lack_{commodity.power}")
        surplus = balance.component(f"surplus_{commodity.power}")
        power = model.terminal_mw if commodity is ACTIVE else model.q_mvar
        draws = Lookup(-members.units.injects)

        def exchange(_: Any, t: int, i: int) -> Expr:
            shed = total(
                block.per_shed_mw[t, n] * model.shed_mw[t, island[n], shed_class[n]] for n in parts_of[i]
            )
            own = block.demand[t, i] + total(draws[u] * power[t, u] for u in members.units_of[i]) - shed
            if i < len(members):
                return own
            return own + total(asked[t, k] - lack[t, k] + surplus[t, k] for k in range(len(dispatch.islands)))

        model.add_component(f"exchange_{commodity.power}", expression(steps, accounts, rule=exchange))

    def _add_margin(self, block: Any, commodity: Commodity) -> None:
        """What the accounts buy beyond the import, they buy from each other."""
        dispatch = self._dispatch
        tie = int(self._members.ties[0])
        accounts = range(len(self._members) + 1)
        bought = variable(dispatch.steps, accounts, bounds=lambda *_: (0, None))
        block.add_component(f"bought_{commodity.power}", bought)

        @add_constraint(block, dispatch.steps, accounts)
        def purchase(b: Any, t: int, a: int) -> Expr:
            return self.exchange(commodity, t, a) <= bought[t, a]

        block.margin = parameter(dispatch.steps)

        def all_bought(t: int) -> Expr:
            return total_over(accounts, lambda a: bought[t, a])

        def local(t: int) -> Expr:
            if commodity is ACTIVE:
                imported = dispatch.forward(t, tie)
            else:
                imported = dispatch.model.reactive.import_mvar[t, tie]
            return all_bought(t) - imported

        dispatch.other_costs_eur += [dispatch.hours(t) * block.margin[t] * local(t) for t in dispatch.steps]
        # With no margin, nothing else would hold the purchases down.
        dispatch.preferences_mw.append(lambda t: 0.005 * all_bought(t))

    def _metered(self, commodity: Commodity, t: int, meter: int) -> Expr:
        return total(self.exchange(commodity, t, member) for member in self._members.behind[meter])

    def _add_limits(self, block: Any) -> None:
        steps = self._dispatch.steps
        members = self._members
        floored, capped = self._limited
        metered_mw = partial(self._metered, ACTIVE)
        metered_mvar = partial(self._metered, REACTIVE)
        block.min_mw = parameter(steps, floored)
        block.max_mw = parameter(steps, capped)

        @add_constraint(block, steps, floored)
        def min_exchange(b: Any, t: int, k: int) -> Expr:
            return metered_mw(t, k) >= b.min_mw[t, k]

        @add_constraint(block, steps, capped)
        def max_exchange(b: Any, t: int, k: int) -> Expr:
            return metered_mw(t, k) <= b.max_mw[t, k]

        def describe(text: str, t: int, k: int) -> str:
            return f"{members.label(k)} is {{amount}} MW {text}"

        add_slack(block.min_exchange, Priority.NETWORK, partial(describe, "below its min_p_mw"))
        add_slack(block.max_exchange, Priority.NETWORK, partial(describe, "above its max_p_mw"))
        sn_mva = {k: float(members.sn_mva[k]) for k in np.flatnonzero(np.isfinite(members.sn_mva)).tolist()}
        limit_apparent_power(
            self._dispatch,
            new_block(block, "rating"),
            sn_mva,
            (metered_mw, metered_mvar),
            Priority.NETWORK,
            members.label,
        )

    def _add_ramps(self, block: Any) -> None:
        block.previous_mw = parameter(range(len(self._members)))
        self._add_ramp(block, "up", sign=1)
        self._add_ramp(block, "down", sign=-1)

    def _add_ramp(self, block: Any, way: str, sign: int) -> None:
        steps = self._dispatch.steps
        limited = np.flatnonzero(np.isfinite(self._ramp_mw[way][0])).tolist()
        allowed_mw = parameter(steps, limited)
        block.add_component(f"{way}_mw", allowed_mw)

        def ramp(b: Any, t: int, i: int) -> Expr:
            before_mw = self.exchange(ACTIVE, t - 1, i) if t else b.previous_mw[i]
            return sign * (self.exchange(ACTIVE, t, i) - before_mw) <= allowed_mw[t, i]

        def describe(t: int, i: int) -> str:
            return f"{self._members.label(i)} ramps {way} {{amount}} MW too far"

        limit = constraint(steps, limited, rule=ramp)
        block.add_component(f"ramp_{way}", limit)
        add_slack(limit, Priority.TIMES_AND_RAMPS, describe)

    def inputs(self, limits: OperatingLimits, state: State) -> Inputs:
        members = self._members
        previous_mw = state.carried[Members.NAME]["exchange_mw"]
        floored, capped = self._limited
        min_mw, max_mw = members.limits_mw(limits.values)
        inputs: Inputs = {
            "previous_mw": np.nan_to_num(previous_mw),
            "min_mw": min_mw[:, floored],
            "max_mw": max_mw[:, capped],
        }
        # Nothing can slow the change when an outage begins or ends.
        is_tied = limits.available[:, members.tie_of]
        is_steady = is_tied == np.vstack([state.running[members.tie_of], is_tied[:-1]])
        is_steady[0] &= ~np.isnan(previous_mw)
        for way, ramp_mw in self._ramp_mw.items():
            inputs[f"{way}_mw"] = np.where(is_steady, ramp_mw, np.inf)[:, np.isfinite(ramp_mw[0])]
        for commodity in members.commodities:
            for name, values in self._inputs_of(commodity, limits).items():
                inputs[f"{commodity.symbol}.{name}"] = values
        return inputs

    def _inputs_of(self, commodity: Commodity, limits: OperatingLimits) -> Inputs:
        members = self._members
        inputs: Inputs = {}
        if not members.stand_alone:
            # The cost is convex only for a margin between 0 and the utility's spread. For active power,
            # a binary direction of the tie allows a larger one.
            margin, spread = members.margin_and_spread(limits, commodity)
            if commodity is not ACTIVE:
                margin = np.minimum(margin, spread)
            inputs["margin"] = margin.clip(0)
        if not self._dispatch.is_exact:
            demand = limits.demand_mw if commodity is ACTIVE else limits.demand_mvar
            own = members.totals(demand, members.of_demand)[:, :-1]
            # The common account has the islands' whole demand, less the members'.
            inputs["demand"] = np.column_stack([own, -own.sum(axis=1)])
            shedding = self._dispatch.islands.shedding
            inputs["per_shed_mw"] = shedding.per_shed_mw(limits, demand, members.of_demand)
        return inputs
