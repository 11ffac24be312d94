"""One island in one step under a dispatch rule: which engines run, and what each unit gives."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..data.settings import Settings
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..powerflow.reading import TOLERANCE

# With more engines, only the commitments in merit order and those near the present one are tried.
_MOST_ENGINES_ENUMERATED = 6
_MOST_SWITCHES = 2
# A start must pay for itself in this time, or in the unit's up time if that is longer.
_PAYBACK_H = 1.0


class Share(NamedTuple):
    """`supply_mw` is positive where a unit feeds the island."""

    running: np.ndarray
    supply_mw: np.ndarray
    lack_mw: float
    reserve_short_mw: float


class MeritOrder:
    """The rule uses no forecast. `limits_mw` are the units' limits while they run."""

    def __init__(
        self,
        grid: Microgrid,
        actual: OperatingLimits,
        state: State,
        settings: Settings,
        limits_mw: tuple[np.ndarray, np.ndarray],
        island: int,
    ) -> None:
        units = actual.units
        self._grid = grid
        self._actual = actual
        self._state = state
        self._units = units
        self.is_in_island = actual.available[0] & (actual.unit_island[0] == island)
        # The limits of supply, in which a load's power is negative.
        signs = units.injects * self.is_in_island
        self._low_mw, self._high_mw = np.sort(np.multiply(limits_mw, signs), axis=0)

        self._tolerance_mw = TOLERANCE * actual.power_scale_mw
        demand_mw = actual.demand_mw[0] * (actual.demand_island[0] == island)
        self._demand_mw = demand_mw.sum()
        load_mw = demand_mw[grid.demand.draws > 0].sum()
        self._reserve_mw = max(settings.reserve_mw, settings.reserve_percent / 100 * load_mw)

        dispatched = self.is_in_island & units.is_dispatched
        self._ties = self.is_in_island & units.is_utility
        self._renewables = self.is_in_island & units.is_curtailable
        self._batteries = dispatched & units.is_storage
        self._hydrogen = dispatched & units.has_tank
        self._loads = dispatched & units.is_load & ~units.has_tank
        self._cars = dispatched & units.is_vehicle
        not_engines = self._ties | self._renewables | self._batteries | self._hydrogen | self._loads
        self._engines = dispatched & ~not_engines & ~self._cars
        self._committable_engines = self._engines & units.is_committable
        self._is_held = grid.switching.is_held(state) & self.is_in_island
        # A load is due when a device has raised its least power above `min_p_mw`, or says that it must run.
        is_due = -self._high_mw > actual.rated_min_mw[0] + self._tolerance_mw
        for device in grid.devices:
            is_due[device.must_run(actual, state)] = True
        stays_on = (self._is_held & state.running) | units.forms_grid | (self._loads & is_due)
        # These are off until a surplus or a lack switches them on.
        self._on_call = (self._hydrogen | self._loads) & units.is_committable & ~stays_on
        self._need_the_stores: set[bytes] = set()
        self._set_prices()
        self._lack_tiers: dict[bool, list[np.ndarray]] = {}
        self._charge_mw = np.zeros(len(units))
        self._in_a_cycle = np.zeros(len(units), bool)
        can_cycle = self._batteries.any() and not self._ties.any()
        self._is_cycle_charging = settings.strategy == "cycle_charging" and can_cycle
        if self._is_cycle_charging:
            self._set_cycle(settings.cycle_soc_percent)

    def _cost_eur_per_h(self, running: np.ndarray, supply_mw: np.ndarray) -> np.ndarray:
        terms = self._actual.cost_coefficients[0]
        output_mw = supply_mw * self._units.injects
        fuel_eur_per_h = self._actual.costs.p.eur_per_h(terms, running[None], output_mw[None])[0]
        supply_eur_per_mwh = self._buy_eur_per_mwh + self._wear_eur_per_mwh
        price_eur_per_mwh = np.where(supply_mw > 0, supply_eur_per_mwh, self._sell_eur_per_mwh)
        return fuel_eur_per_h + price_eur_per_mwh * supply_mw

    def _set_prices(self) -> None:
        self._buy_eur_per_mwh = self._actual.buy_eur_per_mwh[0]
        self._sell_eur_per_mwh = self._units.values(self._actual.values, "sell_eur_per_mwh", 0.0)[0]
        self._wear_eur_per_mwh = self._units.values(self._actual.values, "wear_eur_per_mwh", 0.0)[0]
        low_mw = self._low_mw.clip(0)
        high_mw = np.maximum(self._high_mw, low_mw + self._tolerance_mw)
        low_eur_per_h = self._cost_eur_per_h(self.is_in_island, low_mw)
        high_eur_per_h = self._cost_eur_per_h(self.is_in_island, high_mw)
        self._marginal_eur_per_mwh = ((high_eur_per_h - low_eur_per_h) / (high_mw - low_mw)).round(4)
        self._full_load_eur_per_mwh = high_eur_per_h / high_mw

    def _set_cycle(self, target_percent: float) -> None:
        """Engines that have run stay on until the batteries are at their target."""
        state = self._state
        hours = self._actual.clock.hours[0]
        is_short = np.zeros(len(self._units), bool)
        for storage in self._grid.storages:
            room_mwh = target_percent / 100 * storage.capacity_mwh - state.energy_mwh[storage.NAME]
            wanted_mw = (room_mwh / hours + storage.leak_mw) / storage.charge_efficiency
            self._charge_mw[storage.numbers] = np.nan_to_num(wanted_mw).clip(0)
            is_short[storage.numbers] = room_mwh > 1e-3 * storage.capacity_mwh
        has_room = self._low_mw < -self._tolerance_mw
        if (self._batteries & is_short & has_room).any():
            self._in_a_cycle = (
                self._committable_engines & state.running & (state.output_mw > self._tolerance_mw)
            )

    def _commitments(self) -> Iterator[np.ndarray]:
        """The candidate sets of running units. The present one comes first, and so wins a tie."""
        engines = np.flatnonzero(self._committable_engines)
        all_units = np.arange(len(self._units))
        was_on = self._state.running
        is_idle = self._on_call | (self._is_held & ~was_on)
        present = np.where(self._committable_engines, was_on, self.is_in_island & ~is_idle)
        tries_all = len(engines) <= _MOST_ENGINES_ENUMERATED
        most_switches = len(engines) if tries_all else _MOST_SWITCHES
        for count in range(most_switches + 1):
            for switched in combinations(engines, count):
                running = present.copy()
                running[list(switched)] ^= True
                yield running
        if not tries_all:
            cheapest_first = engines[np.argsort(self._full_load_eur_per_mwh[engines], kind="stable")]
            for count in range(len(engines) + 1):
                yield (present & ~self._committable_engines) | np.isin(all_units, cheapest_first[:count])

    def forming_mva(self, running: np.ndarray) -> float:
        return float(self._units.size_mva @ (running & self._units.forms_grid & self.is_in_island))

    def choose(self, extra_mw: float, too_few_mva: float) -> np.ndarray:
        """The cheapest commitment for this step whose grid-forming units have more than `too_few_mva`.

        If none meets all constraints, they are relaxed in the same order as in a plan.
        """
        switching = self._grid.switching
        was_on = self._state.running

        start_eur_per_h = (switching.start_eur + switching.stop_eur) / np.maximum(switching.up_h, _PAYBACK_H)

        def merit(running: np.ndarray) -> tuple[float, ...]:
            share = self._share(running, extra_mw)
            running_eur_per_h = self._cost_eur_per_h(share.running, share.supply_mw)
            cost_eur_per_h = running_eur_per_h + start_eur_per_h * (running & ~was_on)
            forming_mva = self.forming_mva(running)
            switches_too_early = self._is_held & self._committable_engines & (running != was_on)
            stops_in_a_cycle = self._in_a_cycle & ~running
            return (
                not forming_mva,
                round(abs(share.lack_mw) / self._tolerance_mw),
                -min(forming_mva, too_few_mva * (1 + 1e-9)),
                switches_too_early.sum(),
                round((share.supply_mw - self._low_mw) @ self._cars / self._tolerance_mw),
                round(share.reserve_short_mw / self._tolerance_mw),
                stops_in_a_cycle.sum(),
                round(cost_eur_per_h.sum(), 6),
            )

        return min(self._commitments(), key=merit)

    def share(self, running: np.ndarray, extra_mw: float) -> Share:
        """Under cycle charging, engines that run charge the batteries with all but the reserve."""
        if not (self._is_cycle_charging and (running & self._engines).any()):
            return self._share(running, extra_mw)
        idle = self._share(running, extra_mw, spares_stores=True)
        # Once found, this holds for the step, or the measured losses would swing it to and fro.
        if idle.reserve_short_mw > self._tolerance_mw or running.tobytes() in self._need_the_stores:
            self._need_the_stores.add(running.tobytes())
            return self._share(running, extra_mw)
        spare_mw = (self._high_mw - idle.supply_mw) @ (running & self._engines)
        asked_mw = np.minimum(self._charge_mw, -self._low_mw).clip(0) * (running & ~self._cars)
        most_mw = max(spare_mw - idle.supply_mw @ self._batteries, 0)
        charge_mw = asked_mw * min(most_mw / max(asked_mw.sum(), self._tolerance_mw), 1)
        full = self._share(running, extra_mw, charge_mw, spares_stores=True)
        excess_share = full.reserve_short_mw / max(charge_mw.sum(), self._tolerance_mw)
        charge_mw = charge_mw * np.clip(1 - excess_share, 0, 1)
        return self._share(running, extra_mw, charge_mw, spares_stores=True)

    def _share(
        self,
        running: np.ndarray,
        extra_mw: float,
        charge_mw: np.ndarray | float = 0.0,
        spares_stores: bool = False,
    ) -> Share:
        """Tier after tier takes up the lack or the surplus, in proportion to its units' room.

        Renewables and cars start from all they can, and other units from as near `-charge_mw` as they can.
        """
        running = running.copy()
        low_mw = self._low_mw
        high_mw = self._high_mw
        wanted_mw = np.where(self._renewables, high_mw, np.where(self._cars, low_mw, -charge_mw))
        supply_mw = np.clip(wanted_mw, low_mw, high_mw) * running
        lack_mw = self._demand_mw + extra_mw - supply_mw.sum()
        may_be_called = self._on_call & ~self._is_held
        if spares_stores not in self._lack_tiers:
            self._lack_tiers[spares_stores] = self._tiers_for_a_lack(spares_stores)
        tiers = self._lack_tiers[spares_stores] if lack_mw > 0 else self._tiers_for_a_surplus()
        for tier in tiers:
            sign = 1 if lack_mw > 0 else -1
            end_mw = high_mw if lack_mw > 0 else low_mw
            can_help = tier & may_be_called & (sign * end_mw > self._tolerance_mw)
            for unit in np.flatnonzero(can_help).tolist():
                least_mw = np.clip(0, low_mw[unit], high_mw[unit])
                room_mw = (end_mw - supply_mw) @ (tier & running)
                is_needed = sign * (lack_mw - room_mw) > self._tolerance_mw
                if is_needed and sign * least_mw <= sign * lack_mw:
                    running[unit] = True
                    supply_mw[unit] = least_mw
                    lack_mw = lack_mw - least_mw
            room_mw = (end_mw - supply_mw) * (tier & running)
            if abs(lack_mw) <= abs(room_mw.sum()):
                used_share = lack_mw / room_mw.sum() if lack_mw else lack_mw
                supply_mw = supply_mw + room_mw * used_share
                lack_mw = 0.0
                break
            supply_mw = supply_mw + room_mw
            lack_mw = lack_mw - room_mw.sum()
        return Share(running, supply_mw, lack_mw, self._reserve_short_mw(running, supply_mw))

    def _reserve_short_mw(self, running: np.ndarray, supply_mw: np.ndarray) -> float:
        fuel_cells = self._hydrogen & (self._units.injects > 0)
        forming_batteries = self._batteries & self._units.forms_grid
        holds_reserve = running & (self._engines | self._ties | fuel_cells | forming_batteries)
        headroom_mw = (self._high_mw - supply_mw) @ holds_reserve
        return max(self._reserve_mw - headroom_mw, 0)

    def _tiers_for_a_lack(self, spares_stores: bool) -> list[np.ndarray]:
        """Stored energy costs its wear alone, and at an equal price it comes before fuel."""

        def by_price(*kinds: np.ndarray) -> list[np.ndarray]:
            prices = self._marginal_eur_per_mwh
            rising_prices = np.unique(prices[np.any(kinds, axis=0)])
            tiers = (kind & (prices == price) for price in rising_prices for kind in kinds)
            return [tier for tier in tiers if tier.any()]

        if spares_stores:
            return by_price(self._engines) + by_price(self._batteries, self._hydrogen) + [self._cars]
        return [*by_price(self._batteries, self._hydrogen, self._ties, self._engines), self._cars]

    def _tiers_for_a_surplus(self) -> list[np.ndarray]:
        is_paid = self._sell_eur_per_mwh >= 0
        return [
            self._batteries,
            self._loads,
            self._hydrogen,
            self._ties & is_paid,
            self._renewables,
            self._ties,
        ]
