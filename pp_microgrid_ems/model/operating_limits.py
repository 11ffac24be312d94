"""What every unit may do, and what the demand is, in each of some steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from ..algebra.program import Scales
from ..data.clock import Clock
from ..inputs.sessions import PLUGGED_SHARE
from ..inputs.timeline import Timeline
from ..inputs.values import Values
from .costs import RunningCosts
from .demand import Demand
from .energisation import Energisation, Energisations
from .units import Units

# The OPF limits the current, not the power. This only keeps its bounds finite.
_HIGHEST_VM_PU = 1.5
# A unit with no limit is given one this many times what the microgrid could ever use.
_UNLIMITED = 10.0
# A limit from this size on is only a way to write that there is none.
NO_REAL_LIMIT_MW = 1e6


class OperatingLimits:
    """Arrays are (step, unit), with powers in each table's own sign.

    `Microgrid.limits` makes them. A unit `could_run` if it is in service at a live bus. It is `available`
    if it is also `running`, which only the plant knows.
    """

    # Picks the present step from an array.
    now: ClassVar[Any] = 0

    def __init__(
        self,
        units: Units,
        demand: Demand,
        costs: RunningCosts,
        energisations: Energisations,
        values: Values,
        running: np.ndarray | None,
        honours_slack: bool,
        clock: Clock | None,
        outlook: Timeline | None,
        output_caps: Sequence[Callable[[OperatingLimits, np.ndarray], None]],
    ) -> None:
        self._anew = partial(type(self), units, demand, costs, energisations)
        self._running = running
        self._options = honours_slack, clock, outlook, output_caps
        self._energise = partial(energisations.of, values, honours_slack=honours_slack)
        self.units = units
        self.demand = demand
        self.costs = costs
        self.values = values
        self.steps = values.steps
        self._clock = clock
        # What is expected of the profiles, also within and after these steps.
        self.outlook = outlook
        self._output_caps = output_caps
        in_service = units.values(values, "in_service", True)
        may_run = in_service if running is None else in_service & running
        self.energisations = self._energise(may_run)
        distinct = {energisation: k for k, energisation in enumerate(dict.fromkeys(self.energisations))}
        which = np.array([distinct[energisation] for energisation in self.energisations])
        is_joined = ~np.array([energisation.is_cut_off for energisation in distinct])[which]
        in_service = in_service & is_joined
        may_run = may_run & is_joined
        self.island_of_bus = np.array([energisation.island_of_bus for energisation in distinct])[which]
        self.unit_island = self.island_of_bus[:, units.bus]
        self.demand_island = self.island_of_bus[:, demand.bus]
        for energisation, k in distinct.items():
            if energisation.is_dead is not None:
                self.unit_island[which == k] = energisation.island_of(units.legs)
                self.demand_island[which == k] = energisation.island_of(demand.legs)
        is_energised = self.unit_island >= 0
        self.could_run = in_service & is_energised
        self.available = may_run & is_energised

        scaling = units.values(values, "scaling", 1.0)
        self.given_p_mw = units.values(values, "p_mw", 0.0) * scaling
        self.given_q_mvar = units.values(values, "q_mvar", 0.0) * scaling
        self.vm_pu = units.values(values, "vm_pu", 1.0)
        is_bus_in_service = values(values.tables["bus"], "in_service")[:, demand.bus]
        is_supplied = self.demand_island >= 0
        wanted_mva = demand.nominal_mva(values) * is_bus_in_service[..., None, None]
        self.demand_mva = wanted_mva * is_supplied[..., None, None]
        self.wanted_mw = wanted_mva.real.sum(axis=(2, 3))
        self.demand_mw = self.wanted_mw * is_supplied

    def with_values(self, values: Values) -> OperatingLimits:
        """For the same steps."""
        return self._anew(values, self._running, *self._options)

    def with_running(self, running: np.ndarray) -> OperatingLimits:
        """With only these units available. All else stays, unless that changes what is energised."""
        in_service = self.units.values(self.values, "in_service", True)
        if self._energise(in_service & running) != self.energisations:
            return self._anew(self.values, running, *self._options)
        limits = copy(self)
        limits._running = running
        limits.available = self.could_run & running
        return limits

    def energisation(self, step: Any) -> Energisation:
        return self.energisations[step]

    @property
    def has_clock(self) -> bool:
        return self._clock is not None

    @property
    def clock(self) -> Clock:
        assert self._clock, "a single instant has no clock"
        return self._clock

    @cached_property
    def demand_mvar(self) -> np.ndarray:
        return self.demand_mva.imag.sum(axis=(2, 3))

    @cached_property
    def q_limits_mvar(self) -> tuple[np.ndarray, np.ndarray]:
        """For a unit with a capability curve, the widest at any active power."""
        units = self.units
        low = units.values(self.values, "min_q_mvar", -np.inf)
        high = units.values(self.values, "max_q_mvar", np.inf)
        if units.capability_curves:
            low = low.copy()
            high = high.copy()
            for unit, curve in units.capability_curves.items():
                low[:, unit], high[:, unit] = curve.widest_mvar
        is_free = units.is_dispatched | units.forms_grid
        low = np.where(is_free, low, self.given_q_mvar)
        high = np.where(is_free, high, self.given_q_mvar)
        if units.is_vehicle.any():
            low, high = (self._while_plugged(limit) for limit in (low, high))
        return np.where(units.sets_q, low, -np.inf), np.where(units.sets_q, high, np.inf)

    def _while_plugged(self, limit: np.ndarray) -> np.ndarray:
        """A car that is there for a part of a step has that part of its power, on average."""
        share = self.units.values(self.values, PLUGGED_SHARE.name, 1.0)
        size_mva = np.where(self.units.is_vehicle & (share < 1), self.units.sn_mva, np.inf)
        return np.where(share > 0, limit.clip(-size_mva, size_mva), 0) * share

    @cached_property
    def peak_per_mean(self) -> np.ndarray:
        """Above 1 for a car that is there in only some of the control intervals of a long step."""
        hours = self.clock.hours[:, None]
        share = self.units.values(self.values, PLUGGED_SHARE.name, 1.0)
        return 1 / np.maximum(share, np.minimum(hours[0] / hours, 1))

    @cached_property
    def least_q_mvar(self) -> np.ndarray:
        """What a plan without a network takes each unit's reactive power to be."""
        return np.clip(0.0, *self.q_limits_mvar)

    @cached_property
    def limits_mw(self) -> tuple[np.ndarray, np.ndarray]:
        """The user's limits on the output, and the power available. They may be infinite."""
        units = self.units
        values = self.values
        low = units.values(values, "min_p_mw", np.nan)
        high = units.values(values, "max_p_mw", np.inf)
        low = np.where(np.isnan(low), units.floor_mw, low)
        offered_mw = np.maximum(self.given_p_mw, 0)
        high = np.where(units.follows_availability, np.minimum(high, offered_mw), high)
        if self._clock:
            for cap_output in self._output_caps:
                cap_output(self, high)
        if units.is_vehicle.any():
            low, high = (self._while_plugged(limit) for limit in (low, high))
        low = np.where(units.is_committable, low, np.minimum(low, high))
        given_mw = units.output_mw(self.given_p_mw, self.given_q_mvar)
        return np.where(units.is_dispatched, low, given_mw), np.where(units.is_dispatched, high, given_mw)

    def _within_rating(self, vm_pu: float) -> tuple[np.ndarray, np.ndarray]:
        units = self.units
        low, high = self.limits_mw
        rating_mva = vm_pu * units.sn_mva
        unlimited_mw = self.unlimited_mw
        least = np.clip(units.output_mw(-rating_mva), -unlimited_mw, unlimited_mw)
        most = np.clip(units.output_mw(rating_mva), -unlimited_mw, unlimited_mw)
        least = np.where(units.is_dispatched, least, -np.inf)
        most = np.where(units.is_dispatched, most, np.inf)
        return np.clip(low, least, most), np.clip(high, least, most)

    @cached_property
    def _rated_mw(self) -> tuple[np.ndarray, np.ndarray]:
        return self._within_rating(1.0)

    @property
    def rated_min_mw(self) -> np.ndarray:
        return self._rated_mw[0]

    @property
    def rated_max_mw(self) -> np.ndarray:
        return self._rated_mw[1]

    def bounds_mw(self, is_exact: bool) -> tuple[np.ndarray, np.ndarray]:
        return self._within_rating(_HIGHEST_VM_PU) if is_exact else self._rated_mw

    @cached_property
    def _sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The demand in MVA, and each unit's largest power in either direction. Both are the steps' peaks."""
        demand_mva, sizes_mw = self._sizes_by_step()
        return demand_mva.max(), sizes_mw.max(axis=0)

    def _sizes_by_step(self) -> tuple[np.ndarray, np.ndarray]:
        sizes_mw = np.minimum(np.abs(self.limits_mw).max(axis=0), self.units.sn_mva)
        return np.abs(self.demand_mva).sum(axis=(1, 2, 3)), sizes_mw

    @cached_property
    def reach_mw(self) -> float:
        """The most that the demand and the units with limits could ask of any one unit."""
        return float(_reach_mw(*self._sizes))

    @property
    def unlimited_mw(self) -> Any:
        return _UNLIMITED * self.reach_mw

    @cached_property
    def power_scale_mw(self) -> float:
        """The microgrid's size, as a power of two so that it seldom changes."""
        return float(_power_scale_mw(self.units, *self._sizes))

    @cached_property
    def cost_coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """Of active and of reactive power."""
        return self.costs.p.coefficients(self.values), self.costs.q.coefficients(self.values)

    @cached_property
    def buy_eur_per_mwh(self) -> np.ndarray:
        """What import costs, with its CO2."""
        tariff = self.units.values(self.values, "buy_eur_per_mwh", 0.0)
        fuel = self.costs.fuel
        return (
            tariff + fuel.co2_eur_per_kg * fuel.import_kg_per_mwh(self.values)
            if fuel.co2_eur_per_kg
            else tariff
        )

    @cached_property
    def dearest_eur_per_mwh(self) -> float:
        """The highest price of energy at any unit's full output, or 0 if nothing costs anything."""
        full_mw = np.clip(np.abs(self._rated_mw).max(axis=0), 1e-3 * self.reach_mw, self.reach_mw)
        full_eur_per_h = self.costs.p.eur_per_h(self.cost_coefficients[0], np.ones_like(full_mw), full_mw)
        prices = [np.abs(full_eur_per_h) / full_mw, np.abs(self.buy_eur_per_mwh)]
        prices += [np.abs(self.units.values(self.values, name, 0.0)) for name in self.costs.price_columns]
        return float(np.max(prices, initial=0))

    @property
    def price_scale_eur_per_mwh(self) -> float:
        return float(_power_of_two(self.dearest_eur_per_mwh or self._peak_eur_per_mwh))

    @property
    def has_prices(self) -> bool:
        return bool(self.dearest_eur_per_mwh or self._peak_eur_per_mwh)

    @property
    def peak_eur_per_mw(self) -> np.ndarray:
        """Each unit's highest demand charge in these steps."""
        by_time_of_use = self.units.values(self.values, "period_peak_eur_per_mw", 0.0)
        return (self.units.column("peak_eur_per_mw", 0.0) + by_time_of_use).max(axis=0)

    @cached_property
    def _peak_eur_per_mwh(self) -> float:
        """What a MWh costs that raises the peak of import in the shortest step."""
        eur_per_mw = self.peak_eur_per_mw.max(initial=0)
        return float(eur_per_mw / self._clock.hours.min()) if self._clock else 0.0

    @property
    def penalty_eur_per_mwh(self) -> float:
        """The price that a slack's `Priority` multiplies. Even the lowest must outweigh a demand charge."""
        return float(_power_of_two(max(self.price_scale_eur_per_mwh, self._peak_eur_per_mwh / 4)))

    def unlimited_spread_eur_per_mwh(self) -> np.ndarray:
        """For each step, what a MWh earns on its way between two units that have no limits."""
        units = self.units
        low_mw, high_mw = np.sort(np.multiply(self.limits_mw, units.injects), axis=0)
        is_free = self.available & np.isinf(units.sn_mva)
        linear = self.cost_coefficients[0][1] * units.injects
        costs = linear + self.buy_eur_per_mwh
        earns = linear + units.values(self.values, "sell_eur_per_mwh", 0.0)
        cheapest = np.where(is_free & np.isinf(high_mw), costs, np.inf).min(axis=1)
        return np.where(is_free & np.isinf(low_mw), earns, -np.inf).max(axis=1) - cheapest

    def scales(self, hours: np.ndarray) -> Scales:
        sizes = self.power_scale_mw, self.price_scale_eur_per_mwh, self.penalty_eur_per_mwh
        return Scales(*sizes, hours, unlimited_mw=self.unlimited_mw)


class SeparateSteps(OperatingLimits):
    """Steps that are taken side by side, each as the present one with a state of its own.

    Their states and operating points have the step as the first axis of each array. They must have one
    topology, and under a rule be of one of the `kinds`. The clock gives only their length.
    """

    now = slice(None)

    def kinds(self) -> np.ndarray:
        """A number that steps share if they have the same topology, units and power scale."""
        topology = np.array([id(energisation) for energisation in self.energisations])
        kind = np.zeros(self.steps, int)
        for feature in (topology, _power_scale_mw(self.units, *self._sizes_by_step()), *self.available.T):
            if (feature != feature[0]).any():
                kind = np.unique(
                    kind * self.steps + np.unique(feature, return_inverse=True)[1], return_inverse=True
                )[1]
        return kind

    def energisation(self, step: Any) -> Energisation:
        return self.energisations[0]

    @cached_property
    def unlimited_mw(self) -> Any:
        return _UNLIMITED * _reach_mw(*self._sizes_by_step())[:, None]

    @cached_property
    def power_scale_mw(self) -> float:
        return float(_power_scale_mw(self.units, *self._sizes_by_step()).min())


def _capacity_mw(sizes_mw: np.ndarray) -> np.ndarray:
    return np.where(sizes_mw < NO_REAL_LIMIT_MW, sizes_mw, 0).sum(axis=-1)


def _reach_mw(demand_mva: np.ndarray, sizes_mw: np.ndarray) -> np.ndarray:
    reach_mw = demand_mva + _capacity_mw(sizes_mw)
    return np.where(reach_mw > 0, reach_mw, 1.0)


def _power_scale_mw(units: Units, demand_mva: np.ndarray, sizes_mw: np.ndarray) -> np.ndarray:
    capacity_mw = _capacity_mw(sizes_mw[..., ~units.is_utility])
    highest_mw = np.where(demand_mva > 0, 100 * demand_mva, np.inf)
    return _power_of_two(np.maximum(demand_mva, np.minimum(capacity_mw / 8, highest_mw)))


def _power_of_two(value: Any) -> np.ndarray:
    return 2 ** np.round(np.log2(np.where(value > 0, value, 1.0)))
