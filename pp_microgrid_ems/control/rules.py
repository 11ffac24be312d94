"""Set-points by rule, for a step that has no plan of its own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..devices.flow import Flow
from ..devices.outlook import Outlook
from ..devices.state import State


def without_a_plan(
    actual: Outlook, state: State, hours: float, planned: Flow | None, has_run: bool
) -> tuple[Flow, str]:
    """The first of the choices that keeps every island alive and in balance, and its name.

    `planned` is what an earlier plan had for this time. The safe rule is taken whatever it leaves.
    """
    fleet = actual.grid.fleet
    choices: list[tuple[np.ndarray, np.ndarray, Flow | None, str]] = []
    if planned:
        choices.append((planned.running, planned.output_mw, planned, "the previous plan is followed"))
    if has_run:
        choices.append((state.running, np.nan_to_num(state.output_mw), None, "the last set-points are held"))
    for running, output_mw, like, name in choices:
        running = actual.available[0] & (running | ~fleet.is_committable)
        low, high = range_mw(actual, state, hours, running)
        flow = flow_at(actual, running, np.clip(output_mw, low, high), like)
        if _can_be_balanced(flow, low, high):
            return _balanced(flow, low, high), name
    return _safe_rule(actual, state, hours), "all engines run, and the units share the load"


def left_alone(actual: Outlook, state: State, hours: float) -> Flow:
    """With no plan at all: renewables give all, other units their least, and no exchange is scheduled."""
    grid, running = actual.grid, actual.available[0] & (state.running | ~actual.grid.fleet.is_committable)
    if len(set(actual.unit_island[0, running & grid.fleet.is_utility])) < len(actual.layouts[0].islands):
        return _safe_rule(actual, state, hours)
    low, high = range_mw(actual, state, hours, running)
    return flow_at(actual, running, np.where(grid.follows_availability, high, np.clip(0, low, high)))


def range_mw(
    actual: Outlook, state: State, hours: float, running: np.ndarray, step: Outlook | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's, narrowed so that no store passes its limits whatever the others do.

    `actual` may be only a part of the `step`.
    """
    low, high = (limit[0] * running for limit in actual.bounds_mw(False))
    for store in actual.grid.stores:
        lowest, highest = store.range_mwh(actual.values)
        level = state.energy_mwh[store.NAME] + store.idle_inflow_mw * hours
        for limit in (low, high):
            inflow_mw = store.changes_mw(np.diag(limit * actual.grid.fleet.is_dispatched))
            for sign, room_mwh in ((1, highest[0] - level), (-1, level - lowest[0])):
                moves = sign * inflow_mw > 0
                asked_mwh = hours * (sign * inflow_mw * moves).sum(axis=0)
                share = np.divide(room_mwh, asked_mwh, out=np.ones(len(level)), where=asked_mwh > 0).clip(
                    0, 1
                )
                limit *= np.where(moves, share, 1).min(axis=1)
    for device in actual.grid.devices:
        device.narrow(step or actual, state, hours, low, high)
    return np.minimum(low, high), high


def flow_at(actual: Outlook, running: np.ndarray, output_mw: np.ndarray, like: Flow | None = None) -> Flow:
    """`like` lends its shedding, reactive powers and voltages."""
    q_mvar, served, phases = actual.least_q_mvar[0], np.ones(actual.grid.demand.count), None
    if like:
        q_mvar, served, phases = np.where(like.running, like.q_mvar, q_mvar), like.served, like.phases
    output_mw, q_mvar = output_mw * running, q_mvar * running
    terminal_mw = actual.grid.fleet.terminal_mw(output_mw, q_mvar) * running
    return Flow(
        actual, 0, running, output_mw, terminal_mw, q_mvar, actual.demand_mw[0] * served, served, phases
    )


def _islands(flow: Flow) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """The units and the demand of each island, and the power that it lacks."""
    outlook = flow.outlook
    for label in outlook.layouts[0].islands:
        units, demand = outlook.unit_island[0] == label, outlook.demand_island[0] == label
        supply_mw = (outlook.grid.fleet.injects * flow.terminal_mw) @ units
        yield units, demand, float(flow.demand_mw @ demand - supply_mw)


def _room_mw(flow: Flow, low: np.ndarray, high: np.ndarray, lack_mw: float) -> np.ndarray:
    """How far each unit's output can move the way that the lack asks, with its sign."""
    return np.where(flow.outlook.grid.fleet.injects * lack_mw > 0, high, low) - flow.output_mw


def _can_be_balanced(flow: Flow, low: np.ndarray, high: np.ndarray) -> bool:
    forming = flow.running & flow.outlook.grid.fleet.forms_grid
    return all(
        (forming & units).any()
        and np.abs(_room_mw(flow, low, high, lack_mw)) @ (forming & units) >= abs(lack_mw)
        for units, _, lack_mw in _islands(flow)
    )


def _balanced(flow: Flow, low: np.ndarray, high: np.ndarray, movable: np.ndarray | None = None) -> Flow:
    """The movable units, by default those that form the grid, take up what they can in proportion."""
    fleet, output_mw = flow.outlook.grid.fleet, flow.output_mw.copy()
    for units, _, lack_mw in _islands(flow):
        room_mw = _room_mw(flow, low, high, lack_mw) * (
            units & (fleet.forms_grid if movable is None else movable)
        )
        if room_mw.any():
            output_mw += room_mw * min(abs(lack_mw) / np.abs(room_mw).sum(), 1)
    return replace(
        flow, output_mw=output_mw, terminal_mw=fleet.terminal_mw(output_mw, flow.q_mvar) * flow.running
    )


def _safe_rule(actual: Outlook, state: State, hours: float) -> Flow:
    """Renewables come first, then engines and the utility, then stores. What is still lacking is shed."""
    grid, fleet = actual.grid, actual.grid.fleet
    burns_fuel = grid.is_fuelled & (fleet.column("tank", -1) < 0)
    running = actual.available[0] & (fleet.forms_grid | burns_fuel | ~fleet.is_committable)
    low, high = range_mw(actual, state, hours, running)
    output_mw = np.where(grid.follows_availability, high, np.clip(0, low, high))
    flow = flow_at(actual, running, output_mw)
    for movable in (burns_fuel, fleet.is_dispatched & ~grid.follows_availability, fleet.is_dispatched):
        flow = _balanced(flow, low, high, movable)
    served = flow.served.copy()
    for _, demand, lack_mw in _islands(flow):
        for price_class in range(len(grid.demand.prices)):
            rows = (
                demand
                & grid.demand.can_be_shed
                & (grid.demand.price_class == price_class)
                & (flow.demand_mw > 0)
            )
            if rows.any() and lack_mw > 1e-9 * actual.power_scale_mw:
                served[rows] = max(1 - lack_mw / (flow.demand_mw @ rows), 0)
                lack_mw -= flow.demand_mw @ rows
    return replace(flow, served=served, demand_mw=flow.demand_mw * served)
