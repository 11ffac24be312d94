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

# With more engines, only the merit order's sets and those near the present one are tried.
_MOST_ENGINES_IN_ALL_SETS = 6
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
    """It knows the present alone. `limits_mw` are the units' while they run."""

    def __init__(
        self,
        grid: Microgrid,
        actual: OperatingLimits,
        state: State,
        settings: Settings,
        limits_mw: tuple[np.ndarray, np.ndarray],
        island: int,
    ) -> None:
        self._grid = grid

        units = actual.units
        self._actual = actual
        self._state = state
        self._units = units
        here = self.is_in_island = actual.available[0] & (actual.unit_island[0] == island)
        self._low, self._high = np.sort(np.multiply(limits_mw, units.injects * here), axis=0)
        self._rated_high = self._high
        self._tolerance_mw = TOLERANCE * actual.power_scale_mw
        demand_mw = actual.demand_mw[0] * (actual.demand_island[0] == island)
        self._demand_mw = demand_mw.sum()
        load_mw = demand_mw[grid.demand.draws > 0].sum()
        self._reserve_mw = max(settings.reserve_mw, settings.reserve_percent / 100 * load_mw)

        steered = here & units.is_dispatched
        has_tank = units.has_tank
        self._tie = here & units.is_utility
        self._renewables = here & grid.units.is_curtailable
        self._batteries = steered & units.is_storage
        self._hydrogen = steered & has_tank
        self._loads = steered & units.is_load & ~has_tank
        self._engines = steered & ~(
            self._tie | self._renewables | self._batteries | self._hydrogen | self._loads
        )
        self._is_held = grid.switching.is_held(state) & here
        # Those that a surplus or a lack switches on. A load that is due has a least power above its own.
        is_due = -self._high > actual.rated_min_mw[0] + self._tolerance_mw
        is_kept = (self._is_held & state.running) | units.forms_grid | (self._loads & is_due)
        self._on_call = (self._hydrogen | self._loads) & units.is_committable & ~is_kept
        self._choices = self._engines & units.is_committable
        self._need_the_stores: set[bytes] = set()
        self._set_prices()
        self._charge_mw = np.zeros(len(units))
        self._in_a_cycle = np.zeros(len(units), bool)
        self._cycles = settings.strategy == "cycle_charging" and self._batteries.any() and not self._tie.any()
        if self._cycles:
            self._set_cycle(settings.cycle_soc_percent)

    def _cost_eur_per_h(self, running: np.ndarray, supply_mw: np.ndarray) -> np.ndarray:
        terms = self._actual.cost_coefficients[0]
        output_mw = supply_mw * self._units.injects
        fuel = self._actual.costs.p.eur_per_h(terms, running[None], output_mw[None])[0]
        return fuel + np.where(supply_mw > 0, self._buy + self._wear, self._sell) * supply_mw

    def _set_prices(self) -> None:
        self._buy = self._units.values(self._actual.values, "buy_eur_per_mwh", 0.0)[0]
        self._sell = self._units.values(self._actual.values, "sell_eur_per_mwh", 0.0)[0]
        self._wear = self._units.values(self._actual.values, "wear_eur_per_mwh", 0.0)[0]
        low = self._low.clip(0)
        high = np.maximum(self._high, self._low.clip(0) + self._tolerance_mw)
        at_low = self._cost_eur_per_h(self.is_in_island, low)
        at_high = self._cost_eur_per_h(self.is_in_island, high)
        self._marginal_eur_per_mwh = ((at_high - at_low) / (high - low)).round(4)
        self._full_load_eur_per_mwh = at_high / high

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
        has_room = self._low < -self._tolerance_mw
        if (self._batteries & is_short & has_room).any():
            self._in_a_cycle = self._choices & state.running & (state.output_mw > self._tolerance_mw)

    def _sets(self) -> Iterator[np.ndarray]:
        """Of running units. The present set comes first, and so wins a tie."""
        choices = np.flatnonzero(self._choices)
        was_on = self._state.running
        is_idle = self._on_call | (self._is_held & ~was_on)
        present = np.where(self._choices, was_on, self.is_in_island & ~is_idle)
        most = len(choices) if len(choices) <= _MOST_ENGINES_IN_ALL_SETS else _MOST_SWITCHES
        for count in range(most + 1):
            for switched in combinations(choices, count):
                yield present ^ np.isin(np.arange(len(present)), switched)
        in_order = choices[np.argsort(self._full_load_eur_per_mwh[choices], kind="stable")]
        for count in range(len(choices) + 1) if most < len(choices) else ():
            yield (present & ~self._choices) | np.isin(np.arange(len(present)), in_order[:count])

    def hold_below(self, most_mw: np.ndarray | float) -> None:
        """Lower the units' highest supply, as far as their lowest. Infinity restores it."""
        self._high = np.clip(most_mw, np.minimum(self._low.clip(0), self._rated_high), self._rated_high)

    def forming_mva(self, running: np.ndarray) -> float:
        return float(self._units.size_mva @ (running & self._units.forms_grid & self.is_in_island))

    def choose(self, extra_mw: float, too_few_mva: float) -> np.ndarray:
        """The cheapest set for this step, in the EMS's order of giving way, of more than `too_few_mva`."""
        switching = self._grid.switching
        was_on = self._state.running
        held = self._high
        self._high = self._rated_high
        start_eur_per_h = (switching.start_eur + switching.stop_eur) / np.maximum(switching.up_h, _PAYBACK_H)

        def merit(running: np.ndarray) -> tuple[float, ...]:
            share = self._share(running, extra_mw)
            cost = self._cost_eur_per_h(share.running, share.supply_mw) + start_eur_per_h * (
                running & ~was_on
            )
            return (
                not self.forming_mva(running),
                round(abs(share.lack_mw) / self._tolerance_mw),
                -min(self.forming_mva(running), too_few_mva * (1 + 1e-9)),
                (self._is_held & self._choices & (running != was_on)).sum(),
                round(share.reserve_short_mw / self._tolerance_mw),
                (self._in_a_cycle & ~running).sum(),
                round(cost.sum(), 6),
            )

        best = min(self._sets(), key=merit)
        self._high = held
        return best

    def share(self, running: np.ndarray, extra_mw: float) -> Share:
        """Under cycle charging, engines that run charge the batteries with all but the reserve."""
        if not (self._cycles and (running & self._engines).any()):
            return self._share(running, extra_mw)
        idle = self._share(running, extra_mw, spares_stores=True)
        # Once found, this holds for the step, or the measured losses would swing it to and fro.
        if idle.reserve_short_mw > self._tolerance_mw or running.tobytes() in self._need_the_stores:
            self._need_the_stores.add(running.tobytes())
            return self._share(running, extra_mw)
        spare_mw = (self._high - idle.supply_mw) @ (running & self._engines)
        asked_mw = np.minimum(self._charge_mw, -self._low).clip(0) * running
        most_mw = max(spare_mw - idle.supply_mw @ self._batteries, 0)
        charge_mw = asked_mw * min(most_mw / max(asked_mw.sum(), self._tolerance_mw), 1)
        full = self._share(running, extra_mw, charge_mw, spares_stores=True)
        too_much = full.reserve_short_mw / max(charge_mw.sum(), self._tolerance_mw)
        return self._share(running, extra_mw, charge_mw * np.clip(1 - too_much, 0, 1), spares_stores=True)

    def _share(
        self,
        running: np.ndarray,
        extra_mw: float,
        charge_mw: np.ndarray | float = 0.0,
        spares_stores: bool = False,
    ) -> Share:
        """From rest, tier after tier takes up the lack or the surplus, in proportion to its units' room."""
        running = running.copy()
        low = self._low
        high = self._high
        wanted_mw = np.where(self._renewables, high, -charge_mw)
        supply_mw = np.clip(wanted_mw, low, high) * running
        lack_mw = self._demand_mw + extra_mw - supply_mw.sum()
        may_be_called = self._on_call & ~self._is_held
        for tier in self._givers(spares_stores) if lack_mw > 0 else self._takers():
            sign, end_mw = (1, high) if lack_mw > 0 else (-1, low)
            for unit in np.flatnonzero(tier & may_be_called & (sign * end_mw > self._tolerance_mw)).tolist():
                least_mw = np.clip(0, low[unit], high[unit])
                room_mw = (end_mw - supply_mw) @ (tier & running)
                if sign * least_mw <= sign * lack_mw and sign * (lack_mw - room_mw) > self._tolerance_mw:
                    running[unit] = True
                    supply_mw[unit] = least_mw
                    lack_mw = lack_mw - least_mw
            room_mw = (end_mw - supply_mw) * (tier & running)
            if abs(lack_mw) <= abs(room_mw.sum()):
                supply_mw = supply_mw + room_mw * (lack_mw and lack_mw / room_mw.sum())
                lack_mw = 0.0
                break
            supply_mw = supply_mw + room_mw
            lack_mw = lack_mw - room_mw.sum()
        fuel_cells = self._hydrogen & (self._units.injects > 0)
        forms_grid = self._units.forms_grid
        holders = running & (self._engines | self._tie | fuel_cells | (self._batteries & forms_grid))
        return Share(
            running, supply_mw, lack_mw, max(self._reserve_mw - (self._rated_high - supply_mw) @ holders, 0)
        )

    def _givers(self, spares_stores: bool) -> list[np.ndarray]:
        """Stored energy costs its wear alone, and at an equal price it comes before fuel."""

        def by_price(*kinds: np.ndarray) -> list[np.ndarray]:
            prices = self._marginal_eur_per_mwh
            tiers = (
                kind & (prices == price)
                for price in np.unique(prices[np.any(kinds, axis=0)])
                for kind in kinds
            )
            return [tier for tier in tiers if tier.any()]

        if spares_stores:
            return by_price(self._engines) + by_price(self._batteries, self._hydrogen)
        return by_price(self._batteries, self._hydrogen, self._tie, self._engines)

    def _takers(self) -> list[np.ndarray]:
        is_paid = self._sell >= 0
        return [
            self._batteries,
            self._loads,
            self._hydrogen,
            self._tie & is_paid,
            self._renewables,
            self._tie,
        ]
