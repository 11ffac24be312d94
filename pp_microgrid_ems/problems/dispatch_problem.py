"""The model over the horizon that the unit commitment and the OPF both start from."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_slack, building, new_block, new_model, parameter, total
from ..algebra.program import Instance, Program, Scales
from ..community.exchange import Community
from ..community.members import Members
from ..community.reactive import Reactive
from ..data.errors import raise_any
from ..data.horizon import Horizon
from ..data.settings import Settings
from ..model.commitment import Ramps
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.shedding import Shedding
from ..model.state import State
from .identical_engines import IdenticalEngines
from .nadir import Nadir
from .ride_through import RideThrough
from .scenarios import Scenarios
from .unit_output import UnitOutput

Island = tuple[int, ...]
Levels = dict[str, np.ndarray]
# When the most renewable energy is sought, what money still weighs against energy at the dearest price.
_WEIGHT_OF_MONEY = 0.02


@dataclass(frozen=True)
class ProblemShape:
    """All that a model is built for and that can change within a run."""

    horizon: Horizon
    islands: tuple[Island, ...]
    scenarios: int = 0
    identical: IdenticalEngines = field(default_factory=IdenticalEngines)


class DispatchProblem:
    """It has rows for every island seen so far; those of islands absent in a step are switched off."""

    @building()
    def __init__(
        self,
        limits: OperatingLimits,
        shape: ProblemShape,
        settings: Settings,
        is_exact: bool,
        is_instant: bool = False,
    ) -> None:
        grid = self.grid = limits.grid
        self.shape = shape
        self.settings = settings
        self.identical = shape.identical
        horizon, islands = self.horizon, self.islands = shape.horizon, shape.islands
        self.followed_steps = horizon.steps_within(60 * (settings.replan_minutes or 0))
        self.is_unit_in, self.is_demand_in = (
            np.array([np.isin(at, buses) for buses in islands], bool).reshape(len(islands), len(at))
            for at in (grid.units.bus, grid.demand.bus)
        )
        self.units_in = [np.flatnonzero(is_in).tolist() for is_in in self.is_unit_in]
        self.shedding = Shedding(grid.demand, self.is_demand_in)
        self._number = {buses: k for k, buses in enumerate(islands)}

        model = self.model = new_model("opf" if is_exact else "unit_commitment")
        committable = [] if is_exact else np.flatnonzero(grid.units.is_committable).tolist()
        holds_reserve = settings.reserve_mw > 0 or settings.reserve_percent > 0 or shape.scenarios > 0
        dispatch = self.dispatch = Dispatch(
            model,
            horizon,
            settings,
            is_exact,
            not is_instant,
            holds_reserve,
            [u for u in committable if u not in shape.identical.hidden],
            np.flatnonzero(grid.is_free_source).tolist(),
            shape.scenarios > 0,
            shape.identical.counts,
        )
        self.output = UnitOutput(grid.units, is_exact)
        self._ramps = None if is_instant else Ramps(limits, horizon, is_exact)

        self.output.add(dispatch)
        self._add_own_constraints(limits)
        if self._ramps:
            self._ramps.add(dispatch, new_block(model, "ramps"))
        dispatch.reserves_mw = {
            u: lambda t, u=u: dispatch.headroom(t, u) for u in np.flatnonzero(grid.is_fuelled).tolist()
        }
        for device in grid.devices:
            device.add_dispatch(dispatch, new_block(model, device.NAME))
        self.scenarios = self._add_scenarios(new_block(model, "scenarios")) if shape.scenarios else None
        if holds_reserve:
            self._add_reserve()
        frequency = settings.frequency
        self.nadir = Nadir(self, frequency) if frequency and frequency.intercept_hz is not None else None
        if self.nadir:
            self.nadir.add(new_block(model, "frequency"))
        self.ride_through = (
            RideThrough(self, settings.island_hours) if settings.island_hours and not is_instant else None
        )
        if self.ride_through:
            self.ride_through.add(new_block(model, "ride_through"))
        self._add_cost_curves()
        self._add_community()
        self._add_preferences()
        self._minimize_cost()
        self.instance = Instance(Program(model))

    def _add_own_constraints(self, limits: OperatingLimits) -> None:
        """What one of the two problems has and the other has not."""

    def _add_scenarios(self, block: Any) -> Scenarios:
        raise NotImplementedError

    def _add_community(self) -> None:
        members = self.grid.members
        self.margins_eur: list[Expr] = []
        self._reactive = Reactive(self, members) if members and self.grid.plans_q else None
        if self._reactive:
            self._reactive.add(new_block(self.model, "reactive"))
        self.community = Community(self, members) if members else None
        if members and self.community:
            self.community.add(new_block(self.model, "community"))
            if members.settings.weighs_members:
                self._weigh_members(new_block(self.model, "bargain"), members, self.community)

    def _weigh_members(self, block: Any, members: Members, community: Community) -> None:
        raise NotImplementedError

    def island_label(self, k: int) -> str:
        return f"the island of {self.grid.tables['bus'].label(self.islands[k][0])}"

    def _add_reserve(self) -> None:
        model = self.model
        dispatch = self.dispatch
        islands = range(len(self.islands))
        model.required_reserve_mw = parameter(dispatch.steps, islands)

        @model.Constraint(dispatch.steps, islands)
        def reserve(m: Any, t: int, k: int) -> Expr:
            held_mw = total(dispatch.reserves_mw[u](t) for u in self.units_in[k] if u in dispatch.reserves_mw)
            return held_mw >= m.required_reserve_mw[t, k] + dispatch.rise_mw(t, k)

        text = "the reserve is {amount} MW short" + " in a scenario" * dispatch.has_scenarios
        if not (self.settings.reserve_mw or self.settings.reserve_percent):
            text = "a scenario lacks {amount} MW"
        add_slack(model.reserve, Priority.RESERVE, lambda t, k: f"{text} in {self.island_label(k)}")

    def _add_preferences(self) -> None:
        """Between equal costs: renewables first, exported or stored rather than curtailed; few cycles."""
        grid = self.grid
        dispatch = self.dispatch
        units = self.grid.units

        def weighted_mw(t: int, u: int) -> Expr:
            if units.is_two_way[u]:
                forward, backward = (1.0, -0.5) if units.is_utility[u] else (0.05, 0.05)
                return forward * dispatch.forward(t, u) + backward * dispatch.backward(t, u)
            return (
                0.25 if grid.is_free_source[u] else 1.0 if units.injects[u] > 0 else 0.0
            ) * dispatch.output(t, u)

        numbers = np.flatnonzero(units.is_dispatched).tolist()
        dispatch.preferences_mw.append(lambda t: total(weighted_mw(t, u) for u in numbers))

    def _add_cost_curves(self) -> None:
        dispatch = self.dispatch
        curves = self.grid.p_costs
        block = new_block(self.model, "p_cost")
        dispatch.charge(
            curves.costed, curves.add(block, dispatch.steps, dispatch.on, dispatch.output, dispatch.is_exact)
        )

    def _minimize_cost(self) -> None:
        model = self.model
        dispatch = self.dispatch
        model.preference_eur_per_mwh = parameter()
        preferred_mwh = total(
            dispatch.hours(t) * part(t) for t in dispatch.steps for part in dispatch.preferences_mw
        )
        seeks_renewables = self.settings.objective == "renewables"
        weight = _WEIGHT_OF_MONEY if seeks_renewables else 1
        money_eur = dispatch.cost_eur(dispatch.costs_eur) + total(self.margins_eur)
        cost = weight * money_eur + model.preference_eur_per_mwh * preferred_mwh
        if seeks_renewables:
            model.energy_eur_per_mwh = parameter()
            cost += model.energy_eur_per_mwh * self._other_energy_mwh()
        model.cost = pyo.Objective(expr=cost)

    def _other_energy_mwh(self) -> Expr:
        """By the balance, this is a constant, less the renewable energy used, plus every loss."""
        dispatch = self.dispatch
        grid = self.grid
        units = self.grid.units
        is_counted = (grid.is_fuelled | (units.is_dispatched & (units.table == "load"))) & (
            units.column("tank", -1) < 0
        )
        signs = {u: int(units.injects[u]) for u in np.flatnonzero(is_counted).tolist()}
        drawn_mwh = total(
            sign * dispatch.hours(t) * dispatch.output(t, u)
            for t in dispatch.steps
            for u, sign in signs.items()
        )
        return drawn_mwh - total(
            self.model.component(store.NAME).energy_mwh[dispatch.steps[-1], row]
            for store in (grid.stores if dispatch.tracks_energy else ())
            for row in store.planned
        )

    def is_present(self, limits: OperatingLimits) -> np.ndarray:
        """(step, island)"""
        found = np.zeros((limits.steps, len(self.islands)), bool)
        for t, energisation in enumerate(limits.energisations):
            found[t, [self._number[buses] for buses in energisation.islands.values()]] = True
        return found

    def fill(self, limits: OperatingLimits, state: State, available: np.ndarray, preference: float) -> None:
        """`preference` is the weight of the preferences, as a share of the dearest price."""
        grid = self.grid
        dispatch = self.dispatch
        instance = self.instance
        instance.update(self.output.inputs(dispatch, limits, self.identical.fold(available)))
        instance.update(grid.p_costs.inputs(limits.values), "p_cost")
        instance["preference_eur_per_mwh"] = (
            preference * limits.price_scale_eur_per_mwh if limits.has_prices else 1.0
        )
        if self.settings.objective == "renewables":
            instance["energy_eur_per_mwh"] = limits.price_scale_eur_per_mwh
        if self.nadir:
            instance.update(self.nadir.inputs(limits), "frequency")
        if self._reactive:
            instance.update(self._reactive.inputs(limits), "reactive")
        if self.community:
            instance.update(self.community.inputs(limits, state), "community")
        if self._ramps:
            instance.update(self._ramps.inputs(limits, state, available), "ramps")
        for device in grid.devices:
            instance.update(device.dispatch_inputs(dispatch, limits, state), device.NAME)
        if dispatch.holds_reserve:
            load_mw = (limits.demand_mw * (grid.demand.draws > 0)) @ self.is_demand_in.T
            required_mw = np.maximum(self.settings.reserve_mw, self.settings.reserve_percent / 100 * load_mw)
            instance["required_reserve_mw"] = np.where(self.is_present(limits), required_mw, -np.inf)

    def scales(self, limits: OperatingLimits) -> Scales:
        """In an outage with no end in sight, `island_hours` has promised the load of the present."""
        ties = limits.available & self.grid.units.is_utility
        is_cut_off = all(
            len(set(limits.unit_island[t, ties[t]])) < len(limits.energisations[t].islands) for t in (0, -1)
        )
        is_in_doubt = bool(self.ride_through) and is_cut_off
        return replace(limits.scales(self.horizon.hours), is_in_doubt=is_in_doubt)

    def caps_mw(self, limits: OperatingLimits) -> np.ndarray | None:
        """For the solved plan, (step, unit), if there is a reason to cap renewables that it does not curtail.

        A source that may give all that any scenario offers gets its part of the room that is left, too.
        """
        units = self.dispatch.renewables
        instance = self.instance
        frequency = self.settings.frequency
        hz_per_mw = -frequency.hz_per_renewable_mw if self.nadir and frequency else 0.0
        if not self.scenarios and hz_per_mw <= 0:
            return None
        cap_mw, top_mw = (
            self.scenarios.caps_mw()
            if self.scenarios
            else (instance["output_mw"][:, units], limits.rated_max_mw[:, units])
        )
        spares_mw = [instance.slack("scenarios.footroom")] if self.scenarios else []
        spares_mw += [instance.slack("frequency.nadir") / hz_per_mw] if hz_per_mw > 0 else []
        spare_mw = np.min(spares_mw, axis=0).clip(0, limits.unlimited_mw)
        size_mva = self.grid.units.size_mva[units]
        is_open = top_mw - cap_mw < 1e-5 * limits.power_scale_mw
        weights = (self.is_present(limits)[..., None] & self.is_unit_in[:, units]) * (is_open * size_mva)[
            :, None
        ]
        more_mw = (spare_mw[..., None] * weights / weights.sum(axis=2, keepdims=True).clip(1e-12)).sum(axis=1)
        found = np.full(limits.available.shape, np.nan)
        found[:, units] = np.minimum(cap_mw + more_mw, np.maximum(size_mva, top_mw)).clip(0)
        return found

    def end_at(self, least: Levels, most: Levels | None = None) -> None:
        for name, level_mwh in least.items():
            self.instance[f"{name}.final_min_mwh"] = level_mwh
        for name, level_mwh in (most or {}).items():
            self.instance[f"{name}.final_max_mwh"] = level_mwh

    def refuse_unlimited(self, limits: OperatingLimits) -> None:
        is_endless = (np.abs(self.instance["output_mw"]) > 0.5 * limits.unlimited_mw).any(axis=0)
        cause = "at these prices it pays to trade without end, and it has no limit."
        raise_any(
            device.rows.finding(row, "max_p_mw", cause, "Give it min_p_mw and max_p_mw.")
            for device, row in compress(self.grid.units.elements, is_endless)
        )
