"""Set-points that no optimisation has chosen: the room that units have, and balancing islands by rule."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..model.units import Units

_NEGLIGIBLE = 1e-9


Range = tuple[np.ndarray, np.ndarray]


def as_supply(units: Units, range_mw: Range) -> Range:
    """A range of outputs as one of the power fed in, in which that of a load is negative."""
    least_mw, most_mw = np.sort(np.multiply(range_mw, units.injects), axis=0)
    return least_mw, most_mw


def physical_range_mw(
    grid: Microgrid,
    actual: OperatingLimits,
    state: State,
    hours: float,
    running: np.ndarray,
    held_mwh: dict[str, np.ndarray] | None = None,
) -> Range:
    """Each unit's rated range, narrowed so that no store passes its levels whatever the others do.

    `held_mwh` raises the lowest levels.
    """
    now = actual.now
    low, high = (limit[now] * running for limit in actual.bounds_mw(False))
    for store in (store.in_step(actual.values, now) for store in grid.stores):
        lowest, highest = store.range_mwh(actual.values)
        lowest = lowest + (held_mwh or {}).get(store.NAME, 0.0)
        level = store.start_mwh(state, actual.values, now) + store.idle_inflow_mw * hours
        each_alone = np.diag(actual.units.is_dispatched)
        for limit in (low, high):
            # (unit, store)
            inflow_mw = store.changes_mw(limit[..., None] * each_alone)
            for sign, room_mwh in ((1, highest[now] - level), (-1, level - lowest[now])):
                moves = sign * inflow_mw > 0
                if not moves.any():
                    continue
                asked_mwh = hours * (sign * inflow_mw * moves).sum(axis=-2)
                share = np.divide(room_mwh, asked_mwh, out=np.ones(level.shape), where=asked_mwh > 0)
                limit *= np.where(moves, share.clip(0, 1)[..., None, :], 1).min(axis=-1)
    return np.minimum(low, high), high


def level_range_mw(grid: Microgrid, actual: OperatingLimits, state: State, hours: float) -> Range:
    """What only the levels of storage allow. It holds for grid-forming units that are not dispatched."""
    high = np.full(len(grid.units), actual.unlimited_mw)
    low = -high
    for storage in grid.storages:
        lowest, highest = storage.range_mwh(actual.values)
        room_mw = storage.room_mw(state.energy_mwh[storage.NAME], lowest[0], highest[0], hours)
        low[storage.numbers], high[storage.numbers] = np.clip(
            room_mw, -actual.unlimited_mw, actual.unlimited_mw
        )
    return low, high


def range_mw(
    grid: Microgrid,
    actual: OperatingLimits,
    state: State,
    hours: float,
    running: np.ndarray,
    step: OperatingLimits | None = None,
    held_mwh: dict[str, np.ndarray] | None = None,
) -> Range:
    """The physical range, narrowed by the devices' own rules. `actual` may be only a part of the `step`."""
    low, high = physical_range_mw(grid, actual, state, hours, running, held_mwh)
    for device in grid.devices:
        device.real_time_range(step or actual, state, hours, low, high)
    return np.minimum(low, high), high


def within_joint_limits(
    grid: Microgrid, actual: OperatingLimits, range_mw: Range, wanted_mw: np.ndarray
) -> Range:
    """The ranges, narrowed around these outputs so that units behind one inverter keep its limit."""
    low, high = (limit.copy() for limit in range_mw)
    for device in grid.devices:
        device.joint_range(actual, wanted_mw, low, high)
    return low, high


def with_thermostats(
    grid: Microgrid, planned: OperatingPoint, actual: OperatingLimits, state: State
) -> OperatingPoint | None:
    """Where set-points stand, a heat pump's own thermostat meets the heat that the plan did not foresee."""
    hours = float(actual.clock.hours[0])
    more_mw = np.zeros(len(grid.units))
    for store in grid.stores:
        needed_mw = store.thermostat_mw(actual.values, 0, state, hours)
        foreseen_mw = store.thermostat_mw(planned.limits.values, planned.step, state, hours)
        if needed_mw is not None and foreseen_mw is not None:
            more_mw[store.numbers] = needed_mw - np.maximum(foreseen_mw, planned.output_mw[store.numbers])
    more_mw = np.minimum(more_mw, actual.rated_max_mw[0] - planned.output_mw).clip(0) * planned.running
    if not more_mw.any():
        return None
    return replace(planned, output_mw=planned.output_mw + more_mw, terminal_mw=planned.terminal_mw + more_mw)


def ramp_range_mw(actual: OperatingLimits, state: State, hours: float) -> tuple[np.ndarray, np.ndarray]:
    """What each unit's ramps reach. One that starts may go to any output."""
    units = actual.units
    goes_on = state.running & ~np.isnan(state.output_mw) & units.is_dispatched
    previous_mw = np.where(goes_on, state.output_mw, 0.0)
    down_mw, up_mw = (
        np.where(goes_on, units.column(f"ramp_{way}_mw_per_h", np.inf) * hours, np.inf)
        for way in ("down", "up")
    )
    return previous_mw - down_mw, previous_mw + up_mw


def point_at(
    actual: OperatingLimits,
    running: np.ndarray,
    output_mw: np.ndarray,
    like: OperatingPoint | None = None,
    q_mvar: np.ndarray | None = None,
) -> OperatingPoint:
    """`like` lends its shedding, reactive powers and voltages."""
    now = actual.now
    if q_mvar is None:
        q_mvar = actual.least_q_mvar[now]
    served = np.ones_like(actual.demand_mw[now])
    phases = None
    if like:
        q_mvar = np.where(like.running, like.q_mvar, q_mvar)
        served = like.served
        phases = like.phases
    output_mw = output_mw * running
    q_mvar = q_mvar * running
    terminal_mw = actual.units.terminal_mw(output_mw, q_mvar) * running
    demand_mw = actual.demand_mw[now] * served
    kept = like.kept if like else 1.0
    return OperatingPoint(
        actual, now, running, output_mw, terminal_mw, q_mvar, demand_mw, served, phases, kept
    )


class Balance:
    """A flow with its outputs held to their ranges, and the means to take up what each island then lacks.

    A flow of the plant `is_in_balance`. Any other is balanced against its demand, without losses.
    """

    def __init__(
        self, start: OperatingPoint, limits_mw: tuple[np.ndarray, np.ndarray], is_in_balance: bool = False
    ) -> None:
        self._start = start
        self._limits = start.limits
        self._low, self._high = limits_mw
        self._units = start.limits.units
        self._demand = start.limits.demand
        is_dispatched = self._units.is_dispatched
        injects = self._units.injects
        self._output_mw = np.where(is_dispatched, np.clip(start.output_mw, *limits_mw), start.output_mw)
        self._served = start.served.copy()
        self._kept = start.for_each(len(injects), 1.0) * start.kept
        self.lack_mw: dict[int, Any] = {}
        for label in self._limits.energisations[0].islands:
            units, rows = self._members(label)
            self.lack_mw[label] = (injects * (start.output_mw - self._output_mw) * units).sum(axis=-1)
            if not is_in_balance:
                self.lack_mw[label] += start.demand_mw @ rows - (injects * start.terminal_mw) @ units

    def _members(self, label: int) -> tuple[np.ndarray, np.ndarray]:
        limits = self._limits
        return self._start.running & (limits.unit_island[0] == label), limits.demand_island[0] == label

    @property
    def holds(self) -> bool:
        """Every island has a unit that forms the grid, and lacks nothing."""
        return all(
            (self._members(label)[0] & self._units.forms_grid).any()
            and abs(lack_mw) < _NEGLIGIBLE * self._limits.power_scale_mw
            for label, lack_mw in self.lack_mw.items()
        )

    def move(self, movable: np.ndarray) -> None:
        """These units take up what they can, in proportion to their room."""
        injects = self._units.injects
        for label, lack_mw in self.lack_mw.items():
            room_mw = np.where(injects * lack_mw > 0, self._high, self._low) - self._output_mw
            room_mw *= self._members(label)[0] & movable & self._units.is_dispatched
            if room_mw.any():
                change_mw = room_mw * min(abs(lack_mw) / np.abs(room_mw).sum(), 1)
                self._output_mw += change_mw
                self.lack_mw[label] -= injects @ change_mw

    def shed_and_spill(self) -> None:
        """A lack sheds load by its price. A surplus cuts back sources that are not controllable."""
        units = self._units
        demand = self._demand
        negligible_mw = _NEGLIGIBLE * self._limits.power_scale_mw
        for label, lack_mw in self.lack_mw.items():
            numbers, rows = self._members(label)
            sources = numbers & ~units.is_dispatched & units.is_source & (self._output_mw > 0)
            kept = _share_left(self._output_mw * sources, -lack_mw, negligible_mw)
            self._kept *= kept
            self._output_mw *= kept
            for price_class in range(len(demand.prices)):
                may_go = rows & demand.can_be_shed & (demand.price_class == price_class)
                class_mw = self._start.demand_mw.clip(0) * may_go
                self._served *= _share_left(class_mw, lack_mw, negligible_mw)
                lack_mw = lack_mw - class_mw.sum(axis=-1)

    def point(self) -> OperatingPoint:
        like = replace(self._start, served=self._served, kept=self._kept)
        return point_at(self._limits, self._start.running, self._output_mw, like)


def _share_left(powers_mw: np.ndarray, cut_mw: Any, negligible_mw: float) -> np.ndarray:
    """Of each of these powers, if together they are cut by so much."""
    cut_mw = np.asarray(cut_mw)[..., None]
    is_cut = (powers_mw > 0) & (cut_mw > negligible_mw)
    total_mw = powers_mw.sum(axis=-1, keepdims=True)
    return (1 - np.divide(cut_mw, total_mw, out=np.zeros(is_cut.shape), where=is_cut)).clip(0)
