"""Set-points for a step that has no plan of its own."""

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
    for running, output_mw, served, name in _choices(actual, state, planned, has_run):
        running = actual.available[0] & (running | ~actual.grid.fleet.is_committable)
        low, high = _range_mw(actual, state, hours, running)
        flow = _flow(actual, running, np.clip(output_mw, low, high), served)
        if _can_be_balanced(flow, low, high):
            # The earlier plan's voltages and reactive powers are the best there are, too.
            if planned and name == _PREVIOUS_PLAN:
                q_mvar = np.where(planned.running, planned.q_mvar, flow.q_mvar) * running
                flow = replace(flow, q_mvar=q_mvar, phases=planned.phases)
            return _balanced(flow, low, high), name
    return _safe_rule(actual, state, hours), "all engines run, and the units share the load"


_PREVIOUS_PLAN = "the previous plan is followed"


def _choices(
    actual: Outlook, state: State, planned: Flow | None, has_run: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, str]]:
    if planned:
        yield planned.running, planned.output_mw, planned.served, _PREVIOUS_PLAN
    if has_run:
        served = np.ones(actual.grid.demand.count)
        yield state.running, np.nan_to_num(state.output_mw), served, "the last set-points are held"


def _range_mw(
    actual: Outlook, state: State, hours: float, running: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's, narrowed so that no store passes its limits whatever the others do."""
    low, high = (limit[0] * running for limit in actual.bounds_mw(False))
    is_dispatched = actual.grid.fleet.is_dispatched
    for store in actual.grid.stores:
        (lowest, highest), level = store.range_mwh(actual.values), state.energy_mwh[store.NAME]
        for limit in (low, high):
            inflow_mw = np.array([*map(store.inflow_mw, np.diag(limit * is_dispatched))])
            for sign, room_mwh in ((1, highest[0] - level), (-1, level - lowest[0])):
                moves = sign * inflow_mw > 0
                asked_mwh = hours * (sign * inflow_mw * moves).sum(axis=0)
                share = np.divide(room_mwh, asked_mwh, out=np.ones(len(level)), where=asked_mwh > 0).clip(
                    0, 1
                )
                limit *= np.where(moves, share, 1).min(axis=1)
    return np.minimum(low, high), high


def _flow(actual: Outlook, running: np.ndarray, output_mw: np.ndarray, served: np.ndarray) -> Flow:
    q_mvar = actual.least_q_mvar[0] * running
    terminal_mw = actual.grid.fleet.terminal_mw(output_mw, q_mvar) * running
    return Flow(actual, 0, running, output_mw, terminal_mw, q_mvar, actual.demand_mw[0] * served, served)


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
    low, high = _range_mw(actual, state, hours, running)
    output_mw = np.where(grid.follows_availability, high, np.clip(0, low, high))
    flow = _flow(actual, running, output_mw, np.ones(grid.demand.count))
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
