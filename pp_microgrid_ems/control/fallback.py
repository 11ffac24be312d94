"""Set-points by rule: for a step that has no plan of its own, and for one that the plant could not follow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..powerflow.reading import TOLERANCE
from .balance import Balance, point_at, range_mw

# Each round changes the losses a little, which the next takes up.
_PROTECTION_ROUNDS = 6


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


def protected(
    grid: Microgrid,
    set_points: OperatingPoint,
    state: State,
    hours: float,
    measure: Callable[[OperatingPoint], OperatingPoint],
    has_surplus: bool,
) -> tuple[OperatingPoint, list[str]] | None:
    """New set-points and why, if the plant would overfill or overdraw a store, or drive an engine as a motor.

    So too if the plan `has_surplus` that nothing could take. `measure` is the plant.
    """
    point = measure(set_points)
    actual = point.limits

    units = grid.units
    tolerance_mw = TOLERANCE * actual.power_scale_mw
    is_impossible = (
        (point.output_mw < np.minimum(actual.rated_min_mw[0], 0) - tolerance_mw)
        & actual.units.burns_fuel
        & ~units.is_utility
    )
    causes = [f"{units.label(u)} would run as a motor" for u in np.flatnonzero(is_impossible).tolist()]
    for store in grid.stores:
        level_mwh = state.energy_mwh[store.NAME] + store.changes_mw(point.output_mw[None])[0] * hours
        # A leak makes room, but no rule can stop it from emptying a store.
        level_mwh += store.idle_inflow_mw * hours * (level_mwh > store.capacity_mwh)
        causes += [
            f"{store.rows.label(row)} would be {'overfull' if level_mwh[row] > 0 else 'overdrawn'}"
            for row in store.beyond_capacity(level_mwh)
        ]
    if not causes and not has_surplus:
        return None
    served_before = set_points.served
    limits_mw = range_mw(grid, actual, state, hours, point.running)
    for _ in range(_PROTECTION_ROUNDS):
        start = replace(point, phases=set_points.phases, kept=set_points.kept)
        set_points = _by_every_means(Balance(start, limits_mw, is_in_balance=True), actual)
        point = measure(set_points)
        if np.abs(point.output_mw - set_points.output_mw).max() < 1e-3 * tolerance_mw:
            break
    shed_mw = actual.demand_mw[0] @ (served_before - set_points.served)
    spilled_mw = actual.given_p_mw[0] * (1 - set_points.kept)
    return set_points, [
        *(f"{cause}, so the set-points are changed by rule" for cause in causes),
        *[f"shed {shed_mw:.3g} MW in the plant"] * bool(shed_mw > tolerance_mw),
        *(
            f"{units.label(u)} is cut back by {spilled_mw[u]:.3g} MW"
            for u in np.flatnonzero(spilled_mw > 0).tolist()
        ),
    ]
