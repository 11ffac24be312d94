"""The state at a call that comes early or late, and what it means if a unit is not as it was told."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..forecasts.conditions import Conditions
from ..model.microgrid import Microgrid
from ..model.state import State
from ..plant.balance import physical_range_mw, point_at
from ..plant.ledger import Booking, account


def at_last_set_points(
    grid: Microgrid, conditions: Conditions, state: State, told: State, edges_s: np.ndarray
) -> Booking:
    """The set-points in `told` stand between these two times. A store stops at its limits."""
    limits = conditions.actual(edges_s, told)
    hours = float(limits.clock.hours[0])
    output_mw = np.nan_to_num(told.output_mw)
    within_mw = np.clip(output_mw, *physical_range_mw(grid, limits, state, hours, told.running))
    is_on_a_store = np.zeros(len(output_mw), bool)
    for store in grid.stores:
        is_on_a_store |= store.changes_mw(np.eye(len(output_mw))).any(axis=1)
    point = point_at(limits, told.running, np.where(is_on_a_store, within_mw, output_mw))
    return account(grid, point, state, hours)


def on_the_way(booked: State, before: State, share: float) -> State:
    """Ramps count from where a unit has got to in this share of a step, and not from its set-point."""
    is_ramping = before.running & booked.running & ~np.isnan(before.output_mw)
    reached_mw = before.output_mw + share * (booked.output_mw - before.output_mw)
    return replace(booked, output_mw=np.where(is_ramping, reached_mw, booked.output_mw))


def within_capacity(grid: Microgrid, state: State) -> State:
    """A store may have been made smaller since the state was saved."""
    levels = {store.NAME: state.energy_mwh[store.NAME].clip(0, store.capacity_mwh) for store in grid.stores}
    return replace(state, energy_mwh=levels)


def with_times_in_state(measured: State, carried: State, before: State, elapsed_h: float) -> State:
    """A unit that did not switch when told has been as it is all along. Any other has just switched."""
    is_otherwise = measured.running != carried.running
    is_unmeasured = measured.time_in_state_h == carried.time_in_state_h
    time_h = np.where(measured.running == before.running, before.time_in_state_h + elapsed_h, 0.0)
    return replace(
        measured,
        time_in_state_h=np.where(is_otherwise & is_unmeasured, time_h, measured.time_in_state_h),
        output_mw=_outputs_mw(measured, carried),
    )


def _outputs_mw(measured: State, carried: State) -> np.ndarray:
    """A unit that runs though it was told not to has an unknown output, unless that is measured too."""
    is_unknown = ~carried.running & (measured.output_mw == carried.output_mw)
    return np.where(measured.running, np.where(is_unknown, np.nan, measured.output_mw), 0.0)
