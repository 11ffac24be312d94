"""Who takes up an island's lack or surplus of power, when each unit stops at its limits."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from .balance import Range
from .plant import takes_deviation


class Shared(NamedTuple):
    """`supply_mw` is positive where a unit feeds the island. `served` and `kept` are as in set-points."""

    supply_mw: np.ndarray
    served: np.ndarray
    kept: np.ndarray
    # By island: the load that is shed or, if negative, the surplus that no unit could take.
    unmet_mw: dict[int, float]


class Sharing:
    """The `physical` range of supply holds for all. A unit leaves its `preferred` one as a last resort.

    A grid-forming unit that is not dispatched has the range `undispatched`.
    No further load is shed in a row of the demand that `is_spared`.
    """

    def __init__(
        self,
        limits: OperatingLimits,
        set_mw: np.ndarray,
        given: OperatingPoint,
        physical: Range,
        preferred: Range,
        undispatched: Range,
        restores_load: bool,
        is_spared: np.ndarray,
    ) -> None:
        units = limits.units
        running = limits.available[0]
        energisation = limits.energisations[0]
        self._limits = limits
        self._units = units
        self._set_mw = units.injects * set_mw
        self._served = given.served
        self._kept = np.ones(len(units)) * given.kept
        self._preferred = preferred
        self._restores_load = restores_load
        self._is_spared = is_spared
        self._is_started = running & ~given.running

        self._takes_deviation = takes_deviation(limits, limits.available)[0]
        self.islands = {label: running & (limits.unit_island[0] == label) for label in energisation.islands}

        # Between ties at several buses, the network alone decides the flows.
        tied_islands = energisation.network.island[list(energisation.tied)]
        tie_count = (limits.unit_island[0][:, None] == tied_islands).sum(axis=1)
        is_undispatched = units.forms_grid & ~units.is_dispatched
        self.is_unbounded = running & units.is_utility & (tie_count > 1)
        is_open = self.is_unbounded | (is_undispatched & self._takes_deviation)
        is_fixed = ~units.is_dispatched & ~is_open
        self._least_mw = np.select([is_open, is_fixed], [undispatched[0], self._set_mw], physical[0])
        self._most_mw = np.select([is_open, is_fixed], [undispatched[1], self._set_mw], physical[1])

    def at_set_points(self) -> Shared:
        return Shared(self._set_mw, self._served, self._kept, {})

    def share(self, lack_mw: dict[int, float], least_mw: np.ndarray, most_mw: np.ndarray) -> Shared:
        """`lack_mw` is what each island needs beyond the set-points. The arrays narrow the range further."""
        is_movable = self._least_mw < self._most_mw
        high_mw = np.where(is_movable, np.minimum(self._most_mw, most_mw), self._most_mw)
        low_mw = np.where(is_movable, np.maximum(self._least_mw, least_mw), self._least_mw)
        # An engine's current limit comes before its least power.
        low_mw = np.minimum(low_mw, high_mw)
        shared = Shared(np.clip(self._set_mw, low_mw, high_mw), self._served.copy(), self._kept.copy(), {})
        for island, is_in in self.islands.items():
            rest_mw = lack_mw[island] + (self._set_mw - shared.supply_mw) @ is_in
            if self._restores_load:
                # A unit that starts against the plan also serves the load that the plan was to shed.
                added_mw = (high_mw - shared.supply_mw) @ (is_in & self._is_started)
                rest_mw = self._restore(shared, island, rest_mw - added_mw) + added_mw

            for tier, (tier_low_mw, tier_high_mw) in self._tiers(rest_mw > 0, (low_mw, high_mw)):
                end_mw = tier_high_mw if rest_mw > 0 else tier_low_mw
                rest_mw = self._move(shared.supply_mw, tier & is_in, end_mw, rest_mw)
            shared.unmet_mw[island] = rest_mw
            self._as_a_last_resort(shared, island, rest_mw)
        return shared

    def withheld_mw(self, shared: Shared) -> np.ndarray:
        """How much less each dispatched load takes than both its set-point and its need for energy."""
        due_mw = np.maximum(self._preferred[1], self._set_mw)
        return (shared.supply_mw - due_mw).clip(0) * (self._units.is_load & self._units.is_dispatched)

    def _tiers(self, is_lack: bool, physical: Range) -> Iterator[tuple[np.ndarray, Range]]:
        units = self._units
        preferred = np.clip(self._preferred[0], *physical), np.clip(self._preferred[1], *physical)
        others = ~units.is_renewable & ~units.is_load
        yield self._takes_deviation, physical
        if is_lack:
            yield units.is_renewable, preferred
        yield units.forms_grid & others, preferred
        yield others, preferred
        yield units.is_renewable, preferred
        yield units.is_load, preferred
        yield others, physical
        yield units.is_renewable, physical
        if is_lack:
            yield units.is_load, physical

    def _move(self, supply_mw: np.ndarray, tier: np.ndarray, end_mw: np.ndarray, lack_mw: float) -> float:
        """The tier's units share by their droop, each as far as its end. Returns what is left."""
        sign = np.sign(lack_mw)
        room_mw = (sign * (end_mw - supply_mw)).clip(0) * tier
        if room_mw.sum() <= abs(lack_mw):
            supply_mw += sign * room_mw
            return float(lack_mw - sign * room_mw.sum())
        # The deviations of frequency at which one unit after another reaches its end.
        weight = self._units.droop_weight_mva
        corners = np.unique(np.append(room_mw / weight, 0.0))
        taken_mw = np.minimum(corners[:, None] * weight, room_mw).sum(axis=1)
        supply_mw += sign * np.minimum(np.interp(abs(lack_mw), taken_mw, corners) * weight, room_mw)
        return 0.0

    def _price_classes(self, island: int) -> list[np.ndarray]:
        """The island's load that can be shed, the cheapest first."""
        limits = self._limits
        demand = limits.demand
        can_be_shed = (limits.demand_island[0] == island) & demand.can_be_shed & (limits.demand_mw[0] > 0)
        classes = (can_be_shed & (demand.price_class == k) for k in range(len(demand.prices)))
        return [rows for rows in classes if rows.any()]

    def _restore(self, shared: Shared, island: int, lack_mw: float) -> float:
        """A surplus first serves the load that was to be shed."""
        for rows in reversed(self._price_classes(island)):
            shed_mw = self._limits.demand_mw[0, rows] @ (1 - shared.served[rows])
            if lack_mw < 0 < shed_mw:
                restored_mw = min(shed_mw, -lack_mw)
                shared.served[rows] = 1 - (1 - shared.served[rows]) * (1 - restored_mw / shed_mw)
                lack_mw += restored_mw
        return lack_mw

    def _as_a_last_resort(self, shared: Shared, island: int, lack_mw: float) -> None:
        """A lack sheds load. A surplus cuts back what is not controllable, and then the engines."""
        units = self._units
        is_in = self.islands[island]
        for rows in self._price_classes(island):
            rows &= ~self._is_spared
            served_mw = self._limits.demand_mw[0, rows] @ shared.served[rows]
            if lack_mw > 0 and served_mw > 0:
                shed_mw = min(served_mw, lack_mw)
                shared.served[rows] *= 1 - shed_mw / served_mw
                lack_mw -= shed_mw
        sources = is_in & units.is_source & ~units.is_dispatched & ~units.forms_grid & (shared.supply_mw > 0)
        if lack_mw < 0 and sources.any():
            given_mw = shared.supply_mw[sources].sum()
            spilled_mw = min(given_mw, -lack_mw)
            shared.kept[sources] *= 1 - spilled_mw / given_mw
            shared.supply_mw[sources] *= 1 - spilled_mw / given_mw
            lack_mw += spilled_mw
        if lack_mw < 0:
            lack_mw = self._move(shared.supply_mw, is_in & units.is_engine, np.zeros(len(units)), lack_mw)
        # What is left has nowhere to go, and shows as a broken limit.
        endless_mw = np.full(len(units), np.sign(lack_mw) * self._limits.unlimited_mw)
        self._move(shared.supply_mw, is_in & self._takes_deviation, endless_mw, lack_mw)
