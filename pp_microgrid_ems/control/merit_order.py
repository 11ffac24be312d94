"""One island under a dispatch rule: which engines run, and what each unit gives.

An array's last axis is the unit. The step may come before it, and before that the commitment that is tried.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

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
    lack_mw: np.ndarray
    reserve_short_mw: np.ndarray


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
        now = actual.now
        self._grid = grid
        self._actual = actual
        self._state = state
        self._units = units
        self.is_in_island = actual.available[0] & (actual.unit_island[0] == island)
        # The limits of supply, in which a load's power is negative.
        signs = units.injects * self.is_in_island
        self._low_mw, self._high_mw = np.sort(np.multiply(limits_mw, signs), axis=0)

        self._tolerance_mw = TOLERANCE * actual.power_scale_mw
        demand_mw = actual.demand_mw[now] * (actual.demand_island[0] == island)
        self._demand_mw = demand_mw.sum(axis=-1)
        load_mw = demand_mw @ (grid.demand.draws > 0)
        self._reserve_mw = np.maximum(settings.reserve_mw, settings.reserve_percent / 100 * load_mw)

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
        is_due = -self._high_mw > actual.rated_min_mw[now] + self._tolerance_mw
        for device in grid.devices:
            is_due[..., device.must_run(actual, state)] = True
        stays_on = (self._is_held & state.running) | units.forms_grid | (self._loads & is_due)
        # These are off until a surplus or a lack switches them on.
        self._on_call = (self._hydrogen | self._loads) & units.is_committable & ~stays_on
        fuel_cells = self._hydrogen & (units.injects > 0)
        self._holds_reserve = self._engines | self._ties | fuel_cells | (self._batteries & units.forms_grid)
        # Commitments that are short of reserve if they spare the stores, and in which steps they are.
        self._need_the_stores: list[tuple[np.ndarray, np.ndarray]] = []
        self._set_prices()
        self._set_ranks()
        self._charge_mw = state.for_each(len(units), 0.0)
        self._in_a_cycle = np.zeros(len(units), bool)
        can_cycle = self._batteries.any() and not self._ties.any()
        self._is_cycle_charging = settings.strategy == "cycle_charging" and can_cycle
        if self._is_cycle_charging:
            self._set_cycle(settings.cycle_soc_percent)

    def _cost_eur_per_h(self, running: np.ndarray, supply_mw: np.ndarray) -> np.ndarray:
        terms = self._actual.cost_coefficients[0][:, self._actual.now]
        output_mw = supply_mw * self._units.injects
        fuel_eur_per_h = self._actual.costs.p.eur_per_h(terms, running, output_mw)
        supply_eur_per_mwh = self._buy_eur_per_mwh + self._wear_eur_per_mwh
        price_eur_per_mwh = np.where(supply_mw > 0, supply_eur_per_mwh, self._sell_eur_per_mwh)
        return fuel_eur_per_h + price_eur_per_mwh * supply_mw

    def _set_prices(self) -> None:
        now = self._actual.now
        self._buy_eur_per_mwh = self._actual.buy_eur_per_mwh[now]
        self._sell_eur_per_mwh = self._units.values(self._actual.values, "sell_eur_per_mwh", 0.0)[now]
        self._wear_eur_per_mwh = self._units.values(self._actual.values, "wear_eur_per_mwh", 0.0)[now]
        low_mw = self._low_mw.clip(0)
        high_mw = np.maximum(self._high_mw, low_mw + self._tolerance_mw)
        low_eur_per_h = self._cost_eur_per_h(self.is_in_island, low_mw)
        high_eur_per_h = self._cost_eur_per_h(self.is_in_island, high_mw)
        self._marginal_eur_per_mwh = ((high_eur_per_h - low_eur_per_h) / (high_mw - low_mw)).round(4)
        self._full_load_eur_per_mwh = high_eur_per_h / high_mw

    def _set_ranks(self) -> None:
        """The order in which units take up a lack or a surplus. Those of one rank do so together.

        Stored energy costs its wear alone, and at an equal price it comes before fuel.
        """
        prices = self._marginal_eur_per_mwh
        kinds = self._batteries, self._hydrogen, self._ties, self._engines
        by_price = len(kinds) * np.searchsorted(np.sort(prices, axis=None), prices) + _ranks(*kinds)
        after_all = len(kinds) * prices.size
        self._lack_rank = np.where(self._cars, 2 * after_all, by_price)
        self._rank_sparing_stores = self._lack_rank + after_all * (self._batteries | self._hydrogen)
        paid_ties = self._ties & (self._sell_eur_per_mwh >= 0)
        self._surplus_rank = _ranks(
            self._batteries, self._loads, self._hydrogen, paid_ties, self._renewables, self._ties
        )

    def _set_cycle(self, target_percent: float) -> None:
        """Engines that have run stay on until the batteries are at their target."""
        state = self._state
        hours = self._actual.clock.hours[0]
        is_short = state.for_each(len(self._units), False)
        for storage in self._grid.storages:
            room_mwh = target_percent / 100 * storage.capacity_mwh - state.energy_mwh[storage.NAME]
            wanted_mw = (room_mwh / hours + storage.leak_mw) / storage.charge_efficiency
            self._charge_mw[..., storage.numbers] = np.nan_to_num(wanted_mw).clip(0)
            is_short[..., storage.numbers] = room_mwh > 1e-3 * storage.capacity_mwh
        has_room = self._low_mw < -self._tolerance_mw
        is_charging = (self._batteries & is_short & has_room).any(axis=-1, keepdims=True)
        has_run = state.running & (state.output_mw > self._tolerance_mw)
        self._in_a_cycle = is_charging & self._committable_engines & has_run

    def _commitments(self) -> np.ndarray:
        """The candidate sets of running units. The present one comes first, and so wins a tie."""
        engines = self._committable_engines
        was_on = self._state.running
        is_idle = self._on_call | (self._is_held & ~was_on)
        present = np.where(engines, was_on, self.is_in_island & ~is_idle)
        candidates = [present ^ switched for switched in _switchings(engines.tobytes())]
        if engines.sum() > _MOST_ENGINES_ENUMERATED:
            cheapest_first = np.argsort(np.where(engines, self._full_load_eur_per_mwh, np.inf), kind="stable")
            place = np.argsort(cheapest_first)
            candidates += [(present & ~engines) | (place < count) for count in range(engines.sum() + 1)]
        return np.array(candidates)

    def forming_mva(self, running: np.ndarray) -> np.ndarray:
        return (running & self._units.forms_grid & self.is_in_island) @ self._units.size_mva

    def choose(self, extra_mw: Any, too_few_mva: Any) -> np.ndarray:
        """The cheapest commitment for this step whose grid-forming units have more than `too_few_mva`.

        If none meets all constraints, they are relaxed in the same order as in a plan.
        """
        switching = self._grid.switching
        was_on = self._state.running
        running = self._commitments()
        share = self._share(running, extra_mw)
        start_eur_per_h = (switching.start_eur + switching.stop_eur) / np.maximum(switching.up_h, _PAYBACK_H)
        running_eur_per_h = self._cost_eur_per_h(share.running, share.supply_mw)
        cost_eur_per_h = running_eur_per_h + start_eur_per_h * (running & ~was_on)
        forming_mva = self.forming_mva(running)
        switches_too_early = self._is_held & self._committable_engines & (running != was_on)
        stops_in_a_cycle = self._in_a_cycle & ~running
        gravest_first = [
            forming_mva == 0,
            np.rint(np.abs(share.lack_mw) / self._tolerance_mw),
            -np.minimum(forming_mva, too_few_mva * (1 + 1e-9)),
            switches_too_early.sum(axis=-1),
            np.rint((share.supply_mw - self._low_mw) @ self._cars / self._tolerance_mw),
            np.rint(share.reserve_short_mw / self._tolerance_mw),
            stops_in_a_cycle.sum(axis=-1),
            cost_eur_per_h.sum(axis=-1).round(6),
        ]
        best = np.lexsort(gravest_first[::-1], axis=0)[:1]
        return np.take_along_axis(running, best[..., None], axis=0)[0]

    def share(self, running: np.ndarray, extra_mw: Any) -> Share:
        """Under cycle charging, engines that run charge the batteries with all but the reserve."""
        if not (self._is_cycle_charging and (running & self._engines).any()):
            return self._share(running, extra_mw)
        idle = self._share(running, extra_mw, spares_stores=True)
        # Once found, this holds for the step, or the measured losses would swing it to and fro.
        self._need_the_stores.append((running, idle.reserve_short_mw > self._tolerance_mw))
        cycles = (running & self._engines).any(axis=-1)
        for commitment, is_short in self._need_the_stores:
            cycles &= ~(is_short & (commitment == running).all(axis=-1))

        spare_mw = _total(self._high_mw - idle.supply_mw, running & self._engines)
        asked_mw = np.minimum(self._charge_mw, -self._low_mw).clip(0) * (running & ~self._cars)
        most_mw = np.maximum(spare_mw - idle.supply_mw @ self._batteries, 0) * cycles
        charge_mw = asked_mw * np.minimum(self._per_mw(most_mw, asked_mw), 1)
        full = self._share(running, extra_mw, charge_mw, spares_stores=True)
        charge_mw = charge_mw * np.clip(1 - self._per_mw(full.reserve_short_mw, charge_mw), 0, 1)
        return self._share(running, extra_mw, charge_mw, spares_stores=cycles[..., None])

    def _per_mw(self, amount_mw: np.ndarray, by_unit_mw: np.ndarray) -> np.ndarray:
        return (amount_mw / np.maximum(by_unit_mw.sum(axis=-1), self._tolerance_mw))[..., None]

    def _share(
        self, running: np.ndarray, extra_mw: Any, charge_mw: Any = 0.0, spares_stores: Any = False
    ) -> Share:
        """Rank after rank takes up the lack or the surplus, in proportion to its units' room.

        Renewables and cars start from all they can, and other units from as near `-charge_mw` as they can.
        """
        running = running.copy()
        low_mw = self._low_mw
        high_mw = self._high_mw
        wanted_mw = np.where(self._renewables, high_mw, np.where(self._cars, low_mw, -charge_mw))
        supply_mw = wanted_mw.clip(low_mw, high_mw) * running
        lack_mw = self._demand_mw + extra_mw - supply_mw.sum(axis=-1)
        sign = np.where(lack_mw > 0, 1, -1)
        is_lack = sign[..., None] > 0
        end_mw = np.where(is_lack, high_mw, low_mw)
        lack_rank = np.where(spares_stores, self._rank_sparing_stores, self._lack_rank)
        rank = np.where(is_lack, lack_rank, self._surplus_rank)
        may_be_called = self._on_call & ~self._is_held & (sign[..., None] * end_mw > self._tolerance_mw)
        on_call = np.flatnonzero(may_be_called.reshape(-1, len(self._units)).any(axis=0)).tolist()
        while lack_mw.any():
            tier = np.isfinite(rank) & (rank == rank.min(axis=-1, keepdims=True))
            if not tier.any():
                break
            rank[tier] = np.inf
            for unit in on_call:
                least_mw = np.clip(0, low_mw[..., unit], high_mw[..., unit])
                is_needed = sign * (lack_mw - _total(end_mw - supply_mw, tier & running)) > self._tolerance_mw
                starts = (tier & may_be_called)[..., unit] & is_needed & (sign * least_mw <= sign * lack_mw)
                running[..., unit] |= starts
                supply_mw[..., unit] = np.where(starts, least_mw, supply_mw[..., unit])
                lack_mw = lack_mw - least_mw * starts
            room_mw = (end_mw - supply_mw) * (tier & running)
            total_mw = room_mw.sum(axis=-1)
            taken_mw = np.where(np.abs(lack_mw) <= np.abs(total_mw), lack_mw, total_mw)
            supply_mw += room_mw * (taken_mw / np.where(total_mw, total_mw, 1))[..., None]
            lack_mw = lack_mw - taken_mw
        headroom_mw = _total(high_mw - supply_mw, running & self._holds_reserve)
        return Share(running, supply_mw, lack_mw, np.maximum(self._reserve_mw - headroom_mw, 0))


def _total(by_unit: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return (by_unit * counts).sum(axis=-1)


def _ranks(*kinds: np.ndarray) -> np.ndarray:
    """The number of each unit's first kind. A unit of none has an infinite rank."""
    rank = np.array(np.inf)
    for number, is_of_kind in reversed(list(enumerate(kinds))):
        rank = np.where(is_of_kind, number, rank)
    return rank


@lru_cache(64)
def _switchings(is_engine: bytes) -> np.ndarray:
    """The sets of engines that may be switched together, (set, unit). The smaller sets come first."""
    engines = np.flatnonzero(np.frombuffer(is_engine, bool)).tolist()
    most = len(engines) if len(engines) <= _MOST_ENGINES_ENUMERATED else _MOST_SWITCHES
    sets = [switched for count in range(most + 1) for switched in combinations(engines, count)]
    return np.array([np.isin(np.arange(len(is_engine)), switched) for switched in sets])
