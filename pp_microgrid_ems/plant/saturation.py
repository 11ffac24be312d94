"""What the plant does when its units cannot follow their set-points.

A unit stops at its limit of power, current or energy, and the others take the rest. When none can,
renewables are curtailed, flexible load yields, a free engine starts, and only then is load shed.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..powerflow.reading import TOLERANCE, outputs_at_their_limit, overload_mva, worst_phase
from ..solvers.failure import SolveError
from .balance import (
    as_supply,
    level_range_mw,
    physical_range_mw,
    point_at,
    range_mw,
    within_joint_limits,
)
from .own_limits import is_past_a_limit, power_limits_mw, reviews_shedding, strains_a_store
from .plant import holds_voltage, outputs_from_plan
from .ratings import Ratings
from .sharing import Shared, Sharing
from .standby import free_to_switch

# Each round changes the losses a little, which the next takes up.
_MOST_ROUNDS = 40
# As a share of the microgrid's size.
_SETTLED = 1e-8
_MOST_CAUSES = 3


class Followed(NamedTuple):
    """The set-points that the units really keep, the plant's operating point there, and what it cost."""

    set_points: OperatingPoint
    point: OperatingPoint
    reasons: list[str]


class Saturation:
    """Unless it `restores_load`, what the set-points shed stays shed, whatever power is to spare."""

    def __init__(
        self,
        grid: Microgrid,
        set_points: OperatingPoint,
        actual: OperatingLimits,
        state: State,
        measure: Callable[[OperatingPoint], OperatingPoint],
        held_mwh: dict[str, np.ndarray] | None,
        is_spared: np.ndarray,
        restores_load: bool = True,
    ) -> None:
        units = grid.units
        self._grid = grid
        self._units = units
        self._given = set_points
        self._actual = actual
        self._state = state
        self._measure = measure
        self._held_mwh = held_mwh
        self._is_spared = is_spared
        self._restores_load = restores_load
        self.limits_currents = True
        self._reviews_shedding = False

        self._hours = float(actual.clock.hours[0])
        self._tolerance_mw = TOLERANCE / 2 * actual.power_scale_mw

        given_mw = np.where(units.forms_grid, set_points.output_mw, actual.limits_mw[1][0] * set_points.kept)
        self._set_mw = np.where(units.is_dispatched, outputs_from_plan(set_points, actual), given_mw)

    def is_needed(self, point: OperatingPoint) -> bool:
        """Whether a unit is past a limit, or shed load could be served after all."""
        self._reviews_shedding = bool(reviews_shedding(self._actual, self._set_mw, point))
        if self._reviews_shedding:
            return True
        if any(any(device.broken_joint_limits(point, self._tolerance_mw)) for device in self._grid.devices):
            return True
        return bool(is_past_a_limit(self._grid, self._actual, self._state, point))

    def settle(self, running: np.ndarray, point: OperatingPoint | None = None) -> Followed:
        """Switch one unit after another for as long as that leaves less unmet.

        `point` is the power flow at the set-points with these units running, if that is known.
        """
        followed, unmet = self._steady_state(running, point)
        tried: set[int] = set()
        while (unit := self._next_to_switch(running, unmet, tried)) is not None:
            tried.add(unit)
            switched = running ^ (np.arange(len(running)) == unit)
            with suppress(SolveError):
                other, other_unmet = self._steady_state(switched, None)
                if _severity(other_unmet) < _severity(unmet):
                    running, followed, unmet = switched, other, other_unmet
        return followed

    def _next_to_switch(self, running: np.ndarray, unmet: dict[int, float], tried: set[int]) -> int | None:
        island_of = self._actual.unit_island[0]
        for island, lack_mw in unmet.items():
            forming = np.flatnonzero(running & self._units.forms_grid & (island_of == island)).tolist()
            for unit in free_to_switch(self._grid, self._actual, self._state, running, lack_mw):
                if island_of[unit] == island and unit not in tried and forming != [unit]:
                    return unit
        return None

    def _steady_state(
        self, running: np.ndarray, point: OperatingPoint | None
    ) -> tuple[Followed, dict[int, float]]:
        """With these units running. Also gives what each island's units could not supply, or absorb."""
        units = self._units
        actual = self._actual
        set_points = point_at(actual, running, self._set_mw, self._given)
        point = point or self._measure(set_points)
        ratings = Ratings(units, set_points.q_mvar)
        sharing = self._sharing(point, running)
        shared = sharing.at_set_points()
        lack_mw = dict.fromkeys(sharing.islands, 0.0)
        regulates = holds_voltage(point.limits, point.limits.available)
        for number in range(_MOST_ROUNDS):
            for island, is_in in sharing.islands.items():
                lack_mw[island] += (units.injects * point.output_mw - shared.supply_mw) @ is_in
            has_new_q = self.limits_currents and ratings.follow(point, regulates & ratings.holds_voltage)
            shared = sharing.share(lack_mw, ratings.least_mw, ratings.most_mw)
            output_mw = units.injects * shared.supply_mw
            moved_mw = np.abs(output_mw - point.output_mw)[~sharing.is_unbounded].max(initial=0)
            if number and not has_new_q and moved_mw < _SETTLED * actual.power_scale_mw:
                break
            set_points = replace(
                set_points,
                output_mw=output_mw,
                # A converter's losses are as last measured.
                terminal_mw=output_mw + point.terminal_mw - point.output_mw,
                q_mvar=ratings.q_mvar.copy(),
                holds_voltage=ratings.holds_voltage.copy(),
                served=shared.served,
                kept=shared.kept,
            )
            point = self._measure(set_points)

        unmet = {}
        overloads_mva = overload_mva(point)
        shed_mw = actual.demand_mw[0] * (1 - shared.served)
        for island, is_in in sharing.islands.items():
            unmet_mw = shared.unmet_mw[island] or overloads_mva @ is_in
            if self._reviews_shedding:
                unmet_mw = shed_mw @ (actual.demand_island[0] == island) or unmet_mw

            if abs(unmet_mw) > self._tolerance_mw:
                unmet[island] = unmet_mw
        reasons = self._reasons(shared, point)
        withheld_mw = sharing.withheld_mw(shared)
        for unit in np.flatnonzero(withheld_mw > self._tolerance_mw).tolist():
            reasons.append(
                f"{units.label(unit)} takes {withheld_mw[unit]:.3g} MW less than its energy need asks"
            )
        return Followed(set_points, point, reasons), unmet

    def _sharing(self, point: OperatingPoint, running: np.ndarray) -> Sharing:
        units = self._units
        arguments = self._grid, self._actual, self._state, self._hours, running
        physical = physical_range_mw(*arguments)
        low_mw, high_mw = range_mw(*arguments, held_mwh=self._held_mwh)
        if self._given.cap_mw is not None:
            high_mw = np.fmin(high_mw, np.maximum(self._given.cap_mw, low_mw))
        set_mw = self._set_mw * running
        # The ranges are on the safe side where units share a store, or where the voltage is above nominal.
        lowest_mw, highest_mw = power_limits_mw(self._actual, point)
        possible_mw = np.clip(set_mw, lowest_mw, highest_mw) * running
        if not strains_a_store(self._grid, self._actual, self._state, possible_mw):
            physical = np.minimum(physical[0], possible_mw), np.maximum(physical[1], possible_mw)
        ranges = (
            within_joint_limits(self._grid, self._actual, physical, set_mw),
            (low_mw, high_mw),
            level_range_mw(self._grid, self._actual, self._state, self._hours),
        )
        physical, preferred, by_level = (as_supply(units, mw) for mw in ranges)
        return Sharing(
            point.limits,
            set_mw,
            self._given,
            physical,
            preferred,
            by_level,
            self._restores_load,
            self._is_spared,
        )

    def _reasons(self, shared: Shared, point: OperatingPoint) -> list[str]:
        actual = self._actual
        reasons = []
        shed_mw = actual.demand_mw[0] @ (1 - shared.served)
        if shed_mw > self._tolerance_mw and abs(shed_mw - self._given.shed_mw.sum()) > self._tolerance_mw:
            reasons.append(f"shed {shed_mw:.3g} MW in the plant")
            could_help = np.isin(actual.unit_island[0], actual.demand_island[0][shared.served < 1])
            causes = [
                *_at_their_current_limit(point, could_help),
                *outputs_at_their_limit(point, False, could_help),
            ]
            reasons += causes[:_MOST_CAUSES]

        spilled_mw = actual.given_p_mw[0] * (1 - shared.kept)
        for unit in np.flatnonzero(spilled_mw > self._tolerance_mw).tolist():
            reasons.append(f"{self._units.label(unit)} is cut back by {spilled_mw[unit]:.3g} MW")
        return reasons


def _at_their_current_limit(point: OperatingPoint, could_help: np.ndarray) -> list[str]:
    if point.phases is None:
        return []
    units = point.limits.units
    is_at_limit = could_help & (np.abs(worst_phase(point)[0] / units.sn_mva - 1) < 10 * TOLERANCE)
    return [f"{units.label(unit)} is at its current limit" for unit in np.flatnonzero(is_at_limit).tolist()]


def _severity(unmet: dict[int, float]) -> tuple[float, float]:
    """Shed load is worse than any surplus. Rounding is no gain."""
    lack_mw = sum(max(power_mw, 0) for power_mw in unmet.values())
    surplus_mw = sum(max(-power_mw, 0) for power_mw in unmet.values())
    return float(f"{lack_mw:.5g}"), float(f"{surplus_mw:.5g}")
