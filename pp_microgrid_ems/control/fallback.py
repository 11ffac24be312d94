"""Set-points by rule, for a step that has no plan of its own."""

from __future__ import annotations

import numpy as np

from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..plant.balance import Balance, point_at, range_mw


def without_a_plan(
    grid: Microgrid,
    actual: OperatingLimits,
    state: State,
    hours: float,
    planned: OperatingPoint | None,
    has_run: bool,
) -> tuple[OperatingPoint, str]:
    """The first of the choices that keeps every island alive and in balance, and its name.

    `planned` is what an earlier plan had for this time. The safe rule is taken whatever it leaves.
    """
    units = actual.units
    choices: list[tuple[np.ndarray, np.ndarray, OperatingPoint | None, str]] = []
    if planned:
        choices.append((planned.running, planned.output_mw, planned, "the previous plan is followed"))
    if has_run:
        choices.append((state.running, np.nan_to_num(state.output_mw), None, "the last set-points are held"))
    for running, output_mw, like, name in choices:
        running = actual.available[0] & (running | ~units.is_committable)
        limits_mw = range_mw(grid, actual, state, hours, running)
        balance = Balance(point_at(actual, running, np.clip(output_mw, *limits_mw), like), limits_mw)
        balance.move(units.forms_grid)
        if balance.holds:
            return balance.point(), name
    return _safe_rule(grid, actual, state, hours), "all engines run, and the units share the load"


def shed_by_rule(point: OperatingPoint) -> list[str]:
    return [f"shed {point.shed_mw.sum():.3g} MW"] * bool(point.served.min(initial=1) < 1)


def left_alone(grid: Microgrid, actual: OperatingLimits, state: State, hours: float) -> OperatingPoint:
    """With no plan at all: renewables give all, engines stop, and no exchange is scheduled."""
    units = actual.units
    stays_on = state.running & (~actual.units.burns_fuel | grid.switching.is_held(state))
    running = actual.available[0] & (stays_on | ~units.is_committable)
    if len(set(actual.unit_island[0, running & units.is_utility])) < len(actual.energisations[0].islands):
        return _safe_rule(grid, actual, state, hours)
    return _at_rest(actual, running, range_mw(grid, actual, state, hours, running))


def _at_rest(
    actual: OperatingLimits, running: np.ndarray, limits_mw: tuple[np.ndarray, np.ndarray]
) -> OperatingPoint:
    is_renewable = actual.units.is_curtailable
    return point_at(actual, running, np.where(is_renewable, limits_mw[1], np.clip(0, *limits_mw)))


def _safe_rule(grid: Microgrid, actual: OperatingLimits, state: State, hours: float) -> OperatingPoint:
    units = actual.units
    running = actual.available[0] & (units.forms_grid | actual.units.burns_fuel | ~units.is_committable)
    limits_mw = range_mw(grid, actual, state, hours, running)
    return _by_every_means(Balance(_at_rest(actual, running, limits_mw), limits_mw), actual)


def _by_every_means(balance: Balance, actual: OperatingLimits) -> OperatingPoint:
    """Engines and the utility move first, then stores, then renewables, and last of all the load."""
    for movable in (actual.units.burns_fuel, ~actual.units.is_curtailable, actual.units.is_curtailable):
        balance.move(movable)
    balance.shed_and_spill()
    return balance.point()
