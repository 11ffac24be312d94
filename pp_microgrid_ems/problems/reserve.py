"""The spinning reserve of each island, and the N-1 criterion."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, Relaxes, add_slack, new_block, parameter, total
from ..algebra.program import Inputs
from ..model.demand import Demand
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits


class Reserve:
    def __init__(self, dispatch: Dispatch, demand: Demand) -> None:
        self._dispatch = dispatch
        self._demand = demand
        if dispatch.holds_reserve:
            _add_spinning_reserve(dispatch)
        if dispatch.settings.n_minus_1:
            _add_n_minus_1(dispatch, new_block(dispatch.model, "n_minus_1"))

    def inputs(self, limits: OperatingLimits) -> Inputs:
        dispatch = self._dispatch
        settings = dispatch.settings
        if not dispatch.holds_reserve:
            return {}
        is_present = dispatch.islands.is_present(limits)
        load_mw = (limits.demand_mw * (self._demand.draws > 0)) @ dispatch.islands.has_demand.T
        required_mw = np.maximum(settings.reserve_mw, settings.reserve_percent / 100 * load_mw)
        inputs: Inputs = {"required_reserve_mw": np.where(is_present, required_mw, -np.inf)}
        if settings.n_minus_1:
            inputs["n_minus_1.least_mw"] = np.where(is_present, 0, -np.inf)
        return inputs


def _add_spinning_reserve(dispatch: Dispatch) -> None:
    model = dispatch.model
    settings = dispatch.settings
    islands = dispatch.islands
    reserves_mw = dispatch.reserves_mw
    model.required_reserve_mw = parameter(dispatch.steps, range(len(islands)))

    @model.Constraint(dispatch.steps, range(len(islands)))
    def reserve(m: Any, t: int, k: int) -> Expr:
        held_mw = total(reserves_mw[u](t) for u in islands.units_in[k] if u in reserves_mw)
        return held_mw >= m.required_reserve_mw[t, k] + dispatch.rise_mw(t, k)

    if not dispatch.has_scenarios:
        text = "the reserve is {amount} MW short"
    elif settings.reserve_mw or settings.reserve_percent:
        text = "the reserve is {amount} MW short in a scenario"
    else:
        text = "a scenario lacks {amount} MW"
    add_slack(
        model.reserve,
        Priority.RESERVE,
        lambda t, k: f"{text} in {islands.label(k)}",
        kind=Relaxes.RESERVE,
        bus=lambda t, k: islands.first_bus(k),
    )


def _add_n_minus_1(dispatch: Dispatch, block: Any) -> None:
    """The others' reserve replaces any one unit that feeds the island. No engines may be grouped."""
    units = dispatch.units
    islands = dispatch.islands
    reserves_mw = dispatch.reserves_mw
    may_feed = (units.injects > 0) | units.is_storage | units.is_vehicle
    feeders = [(k, u) for k in range(len(islands)) for u in islands.units_in[k] if may_feed[u]]
    # 0 where the island exists, and minus infinity where it does not.
    block.least_mw = parameter(dispatch.steps, range(len(islands)))
    block.reserve_mw = pyo.Var(dispatch.steps, range(len(islands)))

    @block.Constraint(dispatch.steps, range(len(islands)))
    def island_reserve(b: Any, t: int, k: int) -> Expr:
        return b.reserve_mw[t, k] == total(reserves_mw[u](t) for u in islands.units_in[k] if u in reserves_mw)

    @block.Constraint(dispatch.steps, feeders)
    def replacement(b: Any, t: int, k: int, u: int) -> Expr:
        others_mw = b.reserve_mw[t, k] - (reserves_mw[u](t) if u in reserves_mw else 0)
        return others_mw - int(units.injects[u]) * dispatch.output(t, u) >= b.least_mw[t, k]

    def describe(t: int, k: int, u: int) -> str:
        return f"the other units lack {{amount}} MW to replace {units.label(u)}"

    add_slack(
        block.replacement,
        Priority.RESERVE,
        describe,
        kind=Relaxes.RESERVE,
        bus=lambda t, k, u: islands.first_bus(k),
    )

    # A unit that feeds nothing may still be the only one that holds the voltage.
    forming = [[u for u in members if units.forms_grid[u]] for members in islands.units_in]
    with_a_choice = [k for k, members in enumerate(forming) if set(members) & set(dispatch.committable)]

    @block.Constraint(dispatch.steps, with_a_choice)
    def second_grid_forming(b: Any, t: int, k: int) -> Expr:
        return total(dispatch.on(t, u) for u in forming[k]) - 2 >= b.least_mw[t, k]

    add_slack(
        block.second_grid_forming,
        Priority.RESERVE,
        lambda t, k: f"only one unit forms the grid in {islands.label(k)}",
        lambda t, k: float(units.size_mva[forming[k]].min()),
        kind=Relaxes.SWITCHING,
    )
