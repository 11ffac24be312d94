"""The model over the horizon that the unit commitment and the OPF both start from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..data.errors import raise_any
from ..data.horizon import Horizon
from ..data.settings import Settings
from ..devices.commitment import Ramps
from ..devices.dispatch import Dispatch
from ..devices.outlook import Outlook
from ..devices.output import Output
from ..devices.state import State
from ..solvers.modelling import Expr, Priority, new_block, new_model, parameter, soften, total
from ..solvers.program import Instance, Program, Scales
from .ride_through import RideThrough

Island = tuple[int, ...]
Levels = dict[str, np.ndarray]


class DispatchModel:
    """It has rows for every island seen so far; those of islands absent in a step are switched off."""

    def __init__(
        self,
        outlook: Outlook,
        horizon: Horizon,
        settings: Settings,
        islands: Sequence[Island],
        is_exact: bool,
        is_instant: bool = False,
    ) -> None:
        grid = self.grid = outlook.grid
        self.horizon, self.settings, self.islands = horizon, settings, list(islands)
        self.units_in = [np.flatnonzero(np.isin(grid.fleet.bus, buses)).tolist() for buses in islands]
        self.is_demand_in = np.array([np.isin(grid.demand.bus, buses) for buses in islands]).reshape(
            len(islands), grid.demand.count
        )
        self._number = {buses: k for k, buses in enumerate(islands)}

        model = self.model = new_model("opf" if is_exact else "unit_commitment")
        committable = [] if is_exact else np.flatnonzero(grid.fleet.is_committable).tolist()
        holds_reserve = settings.reserve_mw > 0 or settings.reserve_percent > 0
        dispatch = self.dispatch = Dispatch(
            model,
            horizon,
            settings,
            is_exact,
            not is_instant,
            holds_reserve,
            committable,
            np.flatnonzero(grid.is_free_source).tolist(),
        )
        self.output, self._ramps = (
            Output(grid.fleet, is_exact),
            None if is_instant else Ramps(outlook, horizon, is_exact),
        )

        self.output.add(dispatch)
        self._add_own_constraints(outlook)
        if self._ramps:
            self._ramps.add(dispatch, new_block(model, "ramps"))
        dispatch.reserves_mw = {
            u: lambda t, u=u: dispatch.headroom(t, u) for u in np.flatnonzero(grid.is_fuelled).tolist()
        }
        for device in grid.devices:
            device.add_dispatch(dispatch, new_block(model, device.NAME))
        if holds_reserve:
            self._add_reserve()
        self.ride_through = (
            RideThrough(self, settings.island_hours) if settings.island_hours and not is_instant else None
        )
        if self.ride_through:
            self.ride_through.add(new_block(model, "ride_through"))
        self._add_preferences()
        self._minimize_cost()
        self.instance = Instance(Program(model))

    def _add_own_constraints(self, outlook: Outlook) -> None:
        """What one of the two problems has and the other has not."""

    def island_label(self, k: int) -> str:
        return f"the island of {self.grid.tables['bus'].label(self.islands[k][0])}"

    def _add_reserve(self) -> None:
        model, dispatch, islands = self.model, self.dispatch, range(len(self.islands))
        model.required_reserve_mw = parameter(dispatch.steps, islands)

        @model.Constraint(dispatch.steps, islands)
        def reserve(m: Any, t: int, k: int) -> Expr:
            held_mw = total(dispatch.reserves_mw[u](t) for u in self.units_in[k] if u in dispatch.reserves_mw)
            return held_mw >= m.required_reserve_mw[t, k]

        soften(
            model.reserve,
            Priority.RESERVE,
            lambda t, k: f"the reserve is {{amount}} MW short in {self.island_label(k)}",
        )

    def _add_preferences(self) -> None:
        """Between equal costs: renewables first, exported or stored rather than curtailed; few cycles."""
        grid, dispatch, fleet = self.grid, self.dispatch, self.grid.fleet

        def weighted_mw(t: int, u: int) -> Expr:
            if fleet.is_two_way[u]:
                forward, backward = (1.0, -0.5) if fleet.is_utility[u] else (0.05, 0.05)
                return forward * dispatch.forward(t, u) + backward * dispatch.backward(t, u)
            return (
                0.25 if grid.is_free_source[u] else 1.0 if fleet.injects[u] > 0 else 0.0
            ) * dispatch.output(t, u)

        units = np.flatnonzero(fleet.is_dispatched).tolist()
        dispatch.preferences_mw.append(lambda t: total(weighted_mw(t, u) for u in units))

    def _minimize_cost(self) -> None:
        model, dispatch = self.model, self.dispatch
        block = new_block(model, "p_cost")
        dispatch.costs_eur_per_h.append(
            self.grid.p_costs.add(block, dispatch.steps, dispatch.on, dispatch.output, dispatch.is_exact)
        )
        model.preference_eur_per_mwh = parameter()

        def step_cost(t: int) -> Expr:
            preferred = model.preference_eur_per_mwh * total(part(t) for part in dispatch.preferences_mw)
            per_hour = total(part(t) for part in dispatch.costs_eur_per_h) + preferred
            return per_hour * dispatch.hours(t) + total(part(t) for part in dispatch.lump_sums_eur)

        model.cost = pyo.Objective(expr=total(step_cost(t) for t in dispatch.steps))

    def is_present(self, outlook: Outlook) -> np.ndarray:
        """(step, island)"""
        found = np.zeros((outlook.steps, len(self.islands)), bool)
        for t, layout in enumerate(outlook.layouts):
            found[t, [self._number[buses] for buses in layout.islands.values()]] = True
        return found

    def fill(self, outlook: Outlook, state: State, available: np.ndarray, preference: float) -> None:
        """`preference` is the weight of the preferences, as a share of the dearest price."""
        grid, dispatch, instance = self.grid, self.dispatch, self.instance
        instance.update(self.output.inputs(dispatch, outlook, available))
        instance.update(grid.p_costs.inputs(outlook.values), "p_cost")
        instance["preference_eur_per_mwh"] = (
            preference * outlook.price_scale_eur_per_mwh if outlook.has_prices else 1.0
        )
        if self._ramps:
            instance.update(self._ramps.inputs(outlook, state, available), "ramps")
        for device in grid.devices:
            instance.update(device.dispatch_inputs(dispatch, outlook, state), device.NAME)
        if dispatch.holds_reserve:
            load_mw = (outlook.demand_mw * (grid.demand.draws > 0)) @ self.is_demand_in.T
            required_mw = np.maximum(self.settings.reserve_mw, self.settings.reserve_percent / 100 * load_mw)
            instance["required_reserve_mw"] = np.where(self.is_present(outlook), required_mw, -np.inf)

    def scales(self, outlook: Outlook) -> Scales:
        """In an outage with no end in sight, `island_hours` has promised the load of the present."""
        ties = outlook.available & self.grid.fleet.is_utility
        is_cut_off = all(
            len(set(outlook.unit_island[t, ties[t]])) < len(outlook.layouts[t].islands) for t in (0, -1)
        )
        is_in_doubt = bool(self.ride_through) and is_cut_off
        return replace(outlook.scales(self.horizon.hours), is_in_doubt=is_in_doubt)

    def end_at(self, least: Levels, most: Levels | None = None) -> None:
        for name, level_mwh in least.items():
            self.instance[f"{name}.final_min_mwh"] = level_mwh
        for name, level_mwh in (most or {}).items():
            self.instance[f"{name}.final_max_mwh"] = level_mwh

    def refuse_unlimited(self, outlook: Outlook) -> None:
        is_endless = (np.abs(self.instance["output_mw"]) > 0.5 * outlook.unlimited_mw).any(axis=0)
        cause = "at these prices it pays to trade without end, and it has no limit."
        raise_any(
            device.rows.finding(row, "max_p_mw", cause, "Give it min_p_mw and max_p_mw.")
            for device, row in compress(self.grid.fleet.members, is_endless)
        )
