"""The model over the horizon that the unit commitment and the OPF both start from."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import (
    Block,
    Expr,
    building,
    new_block,
    new_model,
    parameter,
    total,
    total_over,
)
from ..algebra.program import Instance, Program, Scales
from ..algebra.templates import Lookup
from ..data.errors import raise_any
from ..data.horizon import Horizon
from ..data.settings import Settings
from ..model.device import Device
from ..model.dispatch import Dispatch
from ..model.islands import Island, Islands
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..model.step_quantities import PlannedStep
from .expected_bill import ExpectedBill
from .identical_engines import IdenticalEngines
from .margins import BalanceMargins
from .nadir import Nadir
from .ramps import Ramps
from .reserve import Reserve
from .ride_through import RideThrough
from .scenarios import Scenarios
from .storage_hedge import StorageHedge
from .unit_output import UnitOutput

Levels = dict[str, np.ndarray]


@dataclass(frozen=True)
class ProblemShape:
    """All that a model is built for and that can change within a run."""

    horizon: Horizon
    islands: tuple[Island, ...]
    scenarios: int = 0
    identical: IdenticalEngines = field(default_factory=IdenticalEngines)
    # The units whose commitment an extension needs one by one.
    distinct: tuple[int, ...] = ()
    has_margins: bool = False
    has_hedge: bool = False
    # How many days before yesterday the bill is expected from.
    earlier_days: int = 0


class DispatchProblem:
    """It is built once, and filled with new parameters for each plan."""

    @building()
    def __init__(
        self,
        grid: Microgrid,
        limits: OperatingLimits,
        shape: ProblemShape,
        settings: Settings,
        is_exact: bool,
        is_instant: bool = False,
    ) -> None:
        self.grid = grid
        self.shape = shape
        self.settings = settings
        self.horizon = shape.horizon
        self.identical = shape.identical
        self.islands = Islands(shape.islands, grid.units, grid.demand)
        self.model = new_model("opf" if is_exact else "unit_commitment")
        self.dispatch = self._new_dispatch(is_exact, is_instant)
        self.output = UnitOutput(grid, is_exact)

        self.output.add(self.dispatch)
        self._add_commitment(limits)
        self._add_ramps(limits)
        self._add_devices()
        self.scenarios = self._add_scenarios(new_block(self.model, "scenarios")) if shape.scenarios else None
        self.reserve = Reserve(self.dispatch, grid.demand)
        self.margins = None
        if shape.has_margins:
            self.margins = BalanceMargins(grid, self.dispatch, new_block(self.model, "margins"))
        self.hedge = StorageHedge(self.dispatch, new_block(self.model, "hedge")) if shape.has_hedge else None
        self.bill = None
        if shape.earlier_days:
            self.bill = ExpectedBill(self.dispatch, new_block(self.model, "bill"), shape.earlier_days)
        self._add_nadir()
        self._add_ride_through()
        self._add_cost_curves()
        self.parts = [extension.add_to(self.dispatch) for extension in grid.extensions]
        self._add_preferences()
        self._minimize_cost()
        self.instance = Instance(Program(self.model))
        self.dispatch.instance = self.instance

    def _new_dispatch(self, is_exact: bool, is_instant: bool) -> Dispatch:
        units = self.grid.units
        settings = self.settings
        committable = [] if is_exact else np.flatnonzero(units.is_committable).tolist()
        has_scenarios = self.shape.scenarios > 0
        return Dispatch(
            model=self.model,
            horizon=self.horizon,
            settings=settings,
            units=units,
            islands=self.islands,
            is_exact=is_exact,
            tracks_energy=not is_instant,
            holds_reserve=bool(
                settings.reserve_mw or settings.reserve_percent or settings.n_minus_1 or has_scenarios
            ),
            has_margins=self.shape.has_margins,
            committable=[u for u in committable if u not in self.identical.hidden],
            renewables=np.flatnonzero(units.is_curtailable).tolist(),
            has_scenarios=has_scenarios,
            counts=self.identical.counts,
        )

    def _add_ramps(self, limits: OperatingLimits) -> None:
        self._ramps = None
        if self.dispatch.tracks_energy:
            self._ramps = Ramps(limits, self.horizon, self.dispatch.is_exact)
            self._ramps.add(self.dispatch, new_block(self.model, "ramps"))

    def _add_devices(self) -> None:
        dispatch = self.dispatch
        for unit in np.flatnonzero(self.grid.units.is_fuelled).tolist():
            dispatch.reserves_mw[unit] = partial(dispatch.headroom, unit=unit)
        # By device, the columns that its cost reads for each step.
        self._cost_columns: dict[str, set[str]] = {}
        for device in self.grid.devices:
            block = new_block(self.model, device.NAME)
            charges = dispatch.count_charges()
            if device.takes_part_in(dispatch):
                device.add_dispatch(dispatch, block)
            if dispatch.count_charges() != charges:
                name = type(device).__name__
                raise TypeError(f"{name}.add_dispatch charges what the plant would not book. Use cost_eur.")
            self._add_device_cost(device, block)

    def _add_device_cost(self, device: Device, block: Block) -> None:
        dispatch = self.dispatch
        units = device.numbers.tolist()
        columns = self._cost_columns.setdefault(device.NAME, set())
        steps = [
            PlannedStep(dispatch, block, device.rows, device.numbers, t, columns) for t in dispatch.steps
        ]
        costs_eur = [cost for cost in map(device.cost_eur, steps) if cost is not None]
        if not costs_eur:
            return
        if units:
            rows = np.zeros(len(self.grid.units), int)
            rows[units] = range(len(units))
            row_of = Lookup(rows)
            dispatch.charge_once(units, lambda t, unit: costs_eur[t][row_of[unit]])
        else:
            dispatch.charge_once([None], lambda t, _: total(costs_eur[t]))

    def _add_nadir(self) -> None:
        frequency = self.settings.frequency
        self.nadir = None
        if frequency and frequency.intercept_hz is not None:
            self.nadir = Nadir(self.grid, self.dispatch, frequency, self.scenarios)
            self.nadir.add(new_block(self.model, "frequency"))

    def _add_ride_through(self) -> None:
        self.ride_through = None
        if self.settings.island_hours and self.dispatch.tracks_energy:
            self.ride_through = RideThrough(self.grid, self.dispatch, self.settings.island_hours)
            self.ride_through.add(new_block(self.model, "ride_through"))

    def _add_commitment(self, limits: OperatingLimits) -> None:
        """What the unit commitment has and the OPF has not."""

    def _add_scenarios(self, block: Any) -> Scenarios:
        raise NotImplementedError

    def _add_preferences(self) -> None:
        """Break ties in cost: use renewables first, export or store rather than curtail, and cycle little."""
        dispatch = self.dispatch
        units = self.grid.units

        one_way = np.select([units.is_curtailable, units.injects > 0], [0.25, 1.0], 0.0)
        forward = Lookup(np.where(units.is_two_way, np.where(units.is_utility, 1.0, 0.05), one_way))
        backward = Lookup(np.where(units.is_utility, -0.5, 0.05))

        def weighted_mw(t: int, u: int) -> Expr:
            return forward[u] * dispatch.forward(t, u) + backward[u] * dispatch.backward(t, u)

        dispatched = np.flatnonzero(units.is_dispatched).tolist()
        dispatch.preferences_mw.append(lambda t: total_over(dispatched, partial(weighted_mw, t)))
        if dispatch.has_margins:
            # A surplus that is stored is certain, and a purchase that waits may turn out to be needless.
            ties = np.flatnonzero(units.is_utility & units.is_two_way).tolist()
            dispatch.prefer_later(ties, lambda t, u: dispatch.forward(t, u) + dispatch.backward(t, u))

    def _add_cost_curves(self) -> None:
        dispatch = self.dispatch
        curves = self.grid.costs.p
        block = new_block(self.model, "p_cost")
        eur_per_h = curves.add(block, dispatch.steps, dispatch.on, dispatch.output, dispatch.is_exact)
        dispatch.charge(curves.costed, eur_per_h)

    def _minimize_cost(self) -> None:
        model = self.model
        dispatch = self.dispatch
        model.preference_eur_per_mwh = parameter()
        preferred_mwh = total(
            dispatch.hours(t) * part(t) for t in dispatch.steps for part in dispatch.preferences_mw
        )
        money_eur = dispatch.cost_eur(dispatch.costs_eur) + total(dispatch.other_costs_eur)
        cost = dispatch.money_weight * money_eur + model.preference_eur_per_mwh * preferred_mwh
        if self.margins:
            cost += self.margins.shortage_eur()
        if self.settings.objective == "renewables":
            model.energy_eur_per_mwh = parameter()
            cost += model.energy_eur_per_mwh * self._other_energy_mwh()
        model.cost = pyo.Objective(expr=cost)

    def _other_energy_mwh(self) -> Expr:
        """By the balance, this is a constant, less the renewable energy used, plus every loss."""
        dispatch = self.dispatch
        units = self.grid.units
        is_dispatched_load = units.is_dispatched & units.is_load
        is_counted = (units.is_fuelled | is_dispatched_load) & (units.column("tank", -1) < 0)
        signs = {u: int(units.injects[u]) for u in np.flatnonzero(is_counted).tolist()}
        drawn_mwh = total(
            sign * dispatch.hours(t) * dispatch.output(t, u)
            for t in dispatch.steps
            for u, sign in signs.items()
        )
        stores = self.grid.stores if dispatch.tracks_energy else []
        final_mwh = total(
            self.model.component(store.NAME).energy_mwh[dispatch.steps[-1], row]
            for store in stores
            for row in store.planned
        )
        return drawn_mwh - final_mwh

    def fill(self, limits: OperatingLimits, state: State, available: np.ndarray, preference: float) -> None:
        """`preference` is the weight of the preferences, as a share of the dearest price."""
        grid = self.grid
        dispatch = self.dispatch
        instance = self.instance
        instance.update(self.output.inputs(dispatch, limits, self.identical.fold(available)))
        instance.update(grid.costs.p.inputs(limits.values), "p_cost")
        instance["preference_eur_per_mwh"] = (
            preference * limits.price_scale_eur_per_mwh if limits.has_prices else 1.0
        )
        if self.settings.objective == "renewables":
            instance["energy_eur_per_mwh"] = limits.price_scale_eur_per_mwh
        if self.nadir:
            instance.update(self.nadir.inputs(limits), "frequency")
        for part in self.parts:
            part.fill(limits, state)
        if self._ramps:
            instance.update(self._ramps.inputs(limits, state, available), "ramps")
        for device in grid.devices:
            if device.takes_part_in(dispatch):
                instance.update(device.dispatch_inputs(dispatch, limits, state), device.NAME)
            for column in self._cost_columns[device.NAME]:
                instance[f"{device.NAME}.{column}"] = limits.values(device.rows, column)
        instance.update(self.reserve.inputs(limits))

    def scales(self, limits: OperatingLimits) -> Scales:
        """In an outage of unknown length, `island_hours` puts the present load before that of later steps."""
        ties = limits.available & self.grid.units.is_utility

        def has_island_without_tie(t: int) -> bool:
            tied_islands = set(limits.unit_island[t, ties[t]])
            return len(tied_islands) < len(limits.energisations[t].islands)

        is_cut_off = has_island_without_tie(0) and has_island_without_tie(-1)
        is_in_doubt = bool(self.ride_through) and is_cut_off
        return replace(limits.scales(self.horizon.hours), is_in_doubt=is_in_doubt)

    def caps_mw(self, limits: OperatingLimits) -> np.ndarray | None:
        """The renewables' caps in the solved plan, (step, unit), if scenarios or the nadir call for any.

        A source that the plan does not curtail also gets its share of the room that is left in its island.
        """
        renewables = self.dispatch.renewables
        instance = self.instance
        frequency = self.settings.frequency
        hz_per_mw = -frequency.hz_per_renewable_mw if self.nadir and frequency else 0.0
        if not self.scenarios and hz_per_mw <= 0:
            return None

        margins_mw = []
        if self.scenarios:
            cap_mw, top_mw = self.scenarios.caps_mw()
            margins_mw.append(instance.slack("scenarios.footroom"))
        else:
            cap_mw = instance["output_mw"][:, renewables]
            top_mw = limits.rated_max_mw[:, renewables]
        if hz_per_mw > 0:
            margins_mw.append(instance.slack("frequency.nadir") / hz_per_mw)
        spare_mw = np.min(margins_mw, axis=0).clip(0, limits.unlimited_mw)

        size_mva = self.grid.units.size_mva[renewables]
        is_uncurtailed = top_mw - cap_mw < 1e-5 * limits.power_scale_mw
        is_in_island = self.islands.is_present(limits)[..., None] & self.islands.has_unit[:, renewables]
        weights = is_in_island * (is_uncurtailed * size_mva)[:, None]
        island_weight = weights.sum(axis=2, keepdims=True).clip(1e-12)
        extra_mw = (spare_mw[..., None] * weights / island_weight).sum(axis=1)
        caps_mw = np.full(limits.available.shape, np.nan)
        caps_mw[:, renewables] = np.minimum(cap_mw + extra_mw, np.maximum(size_mva, top_mw)).clip(0)
        return caps_mw

    def end_at(self, least: Levels, most: Levels | None = None) -> None:
        for name, level_mwh in least.items():
            self.instance[f"{name}.final_min_mwh"] = level_mwh
        for name, level_mwh in (most or {}).items():
            self.instance[f"{name}.final_max_mwh"] = level_mwh

    def refuse_unlimited(self, limits: OperatingLimits) -> None:
        is_endless = (np.abs(self.instance["output_mw"]) > 0.5 * limits.unlimited_mw).any(axis=0)
        cause = "at these prices it pays to trade without end, and it has no limit."
        raise_any(
            self.grid.units.finding(unit, "max_p_mw", cause, "Give it min_p_mw and max_p_mw.")
            for unit in np.flatnonzero(is_endless).tolist()
        )
