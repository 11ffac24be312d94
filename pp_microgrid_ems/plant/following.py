"""The plant follows set-points: its first power flow, saturation, and less load where that is not enough."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..network.phases import NEUTRAL
from ..powerflow.reading import TOLERANCE, overload_mva, worst_phase
from ..solvers.failure import SolveError
from .balance import Balance, point_at
from .saturation import Followed, Saturation

# The shares of an island's load that are tried in turn, if its voltage collapses under all of it.
_SHARES_OF_LOAD = 0.7, 0.5, 0.3, 0.1
# They find the most load that an island can carry to a thousandth.
_BISECTIONS = 10

_Measure = Callable[[OperatingPoint], OperatingPoint]


def follow(
    grid: Microgrid,
    set_points: OperatingPoint,
    actual: OperatingLimits,
    state: State,
    measure: _Measure,
    held_mwh: dict[str, np.ndarray] | None = None,
) -> Followed:
    """`measure` is the power flow, in which the grid-forming units take any deviation without limit.

    What is `held_mwh` in the stores for an outage is the last that they give.
    """
    has_collapsed = False
    try:
        set_points, point = _first_power_flow(set_points, actual, measure)
    except SolveError:
        found = _with_less_load(set_points, actual, measure)
        if found is None:
            raise
        set_points, point = found
        has_collapsed = True

    def sparing(is_spared: np.ndarray) -> Followed:
        saturation = partial(
            Saturation,
            grid,
            actual=actual,
            state=state,
            measure=measure,
            held_mwh=held_mwh,
            is_spared=is_spared,
        )
        saturated = saturation(set_points)
        if not saturated.is_needed(point):
            return Followed(set_points, point, [])
        return _within_current_limits(
            _saturated(saturated, set_points, point), set_points, saturation, is_spared
        )

    followed = sparing(np.zeros(actual.demand.count, bool))
    is_shed = followed.set_points.served < set_points.served
    if is_shed.any() and (is_shed & (is_innocent := _adds_no_current(point))).any():
        followed = min(followed, sparing(is_innocent), key=_harm)
    if has_collapsed and not followed.reasons:
        shed_mw = followed.point.shed_mw.sum()
        if shed_mw > TOLERANCE * actual.power_scale_mw:
            followed.reasons.append(f"shed {shed_mw:.3g} MW in the plant, or its voltage would collapse")
    return followed


def _saturated(saturation: Saturation, set_points: OperatingPoint, point: OperatingPoint) -> Followed:
    with suppress(SolveError):
        followed = saturation.settle(point.running, point)
        is_still_overloaded = overload_mva(followed.point).sum() > overload_mva(point).sum() / 2
        if not (is_still_overloaded and followed.reasons):
            return followed
    # Less active power from the unit has not helped, so no load is shed for that.
    saturation.limits_currents = False
    with suppress(SolveError):
        return saturation.settle(point.running, point)
    return Followed(set_points, point, [])


def _within_current_limits(
    followed: Followed, given: OperatingPoint, saturation: Callable[..., Saturation], is_spared: np.ndarray
) -> Followed:
    """Unbalanced or reactive load can overload a grid-forming unit, however little active power it gives."""
    running = followed.point.running

    def settle(set_points: OperatingPoint) -> Followed:
        return saturation(set_points, restores_load=False).settle(running)

    limits = followed.point.limits
    overloaded = np.flatnonzero(_is_past_its_rating(followed.point))
    for island in np.unique(limits.unit_island[0, overloaded]).tolist():
        served = replace(given, served=followed.set_points.served)
        relieved = _with_the_most_load(served, limits, island, is_spared, settle)
        if relieved is None:
            continue
        reasons = []
        shed_mw = relieved.point.shed_mw.sum()
        if abs(shed_mw - given.shed_mw.sum()) > TOLERANCE * limits.power_scale_mw:
            reasons.append(f"shed {shed_mw:.3g} MW in the plant")
            for unit in overloaded[limits.unit_island[0, overloaded] == island].tolist():
                reasons.append(f"{limits.units.label(unit)} is at its current limit")
        followed = relieved._replace(reasons=reasons + relieved.reasons)
    return followed


def _with_the_most_load(
    given: OperatingPoint,
    limits: OperatingLimits,
    island: int,
    is_spared: np.ndarray,
    settle: Callable[[OperatingPoint], Followed],
) -> Followed | None:
    """At which the island's units keep their ratings. None if the load is not what overloads them."""
    may_go = _may_be_shed(limits) & (limits.demand_island[0] == island) & (limits.demand_mw[0] > 0)
    may_go &= ~is_spared

    def at_share(share: float) -> Followed | None:
        with suppress(SolveError):
            found = settle(replace(given, served=_served(limits, given.served, may_go, share)))
            if not _is_past_its_rating(found.point)[limits.unit_island[0] == island].any():
                return found
        return None

    best = at_share(0.0) if may_go.any() else None
    if best and (with_all := at_share(1.0)):
        return with_all
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS if best else 0):
        share = (low + high) / 2
        if found := at_share(share):
            best, low = found, share
        else:
            high = share
    return best


def _is_past_its_rating(point: OperatingPoint) -> np.ndarray:
    units = point.limits.units
    if point.phases is None:
        return np.zeros(len(units), bool)
    excess_mva = worst_phase(point)[0] - units.sn_mva
    return point.running & units.forms_grid & (excess_mva > TOLERANCE * units.size_mva)


def _adds_no_current(point: OperatingPoint) -> np.ndarray:
    """The demand beside an overloaded unit that draws nothing in line with the current of its worst phase.

    It is a guess, since a transformer on the way may mix the phases.
    """
    limits = point.limits
    is_overloaded = _is_past_its_rating(point)
    if not (point.phases and is_overloaded.any()):
        return np.zeros(limits.demand.count, bool)
    phases = point.phases
    drawn_mva = limits.demand.legs.conductor_mva(phases.demand_leg_mva, phases.bus_voltages)[:, :NEUTRAL]
    fed_mva = limits.units.legs.conductor_mva(phases.unit_mva, phases.bus_voltages)[:, :NEUTRAL]
    adds_current = ~np.isin(limits.demand_island[0], limits.unit_island[0, is_overloaded])
    for unit in np.flatnonzero(is_overloaded).tolist():
        phase = np.abs(fed_mva[unit]).argmax()
        is_in_line = (drawn_mva[:, phase] * fed_mva[unit, phase].conj()).real > 0
        adds_current |= is_in_line & (limits.demand_island[0] == limits.unit_island[0, unit])
    return ~adds_current


def _harm(followed: Followed) -> tuple[bool, float]:
    """An overload is worse than any shed load, which counts by the rank of its price."""
    demand = followed.point.limits.demand
    weights = np.array([demand.shed_weight(price_class) for price_class in demand.price_class.tolist()])
    return bool(overload_mva(followed.point).any()), float(followed.point.shed_mw @ weights)


def _served(limits: OperatingLimits, served: np.ndarray, may_go: np.ndarray, share: float) -> np.ndarray:
    """With only this share left of the load that may go. The cheapest goes first."""
    demand = limits.demand
    served = served.copy()
    load_mw = limits.demand_mw[0] * served * may_go
    rest_mw = (1 - share) * load_mw.sum()
    for price_class in range(len(demand.prices)):
        rows = may_go & (demand.price_class == price_class)
        if (class_mw := load_mw[rows].sum()) > 0:
            served[rows] *= np.clip(1 - rest_mw / class_mw, 0, 1)
            rest_mw -= class_mw
    return served


def _may_be_shed(limits: OperatingLimits) -> np.ndarray:
    """To relieve the units. That is no use where a utility backs them."""
    tied = limits.unit_island[0, limits.available[0] & limits.units.is_utility]
    return limits.demand.can_be_shed & ~np.isin(limits.demand_island[0], tied)


def _first_power_flow(
    set_points: OperatingPoint, actual: OperatingLimits, measure: _Measure
) -> tuple[OperatingPoint, OperatingPoint]:
    """An OPF that is far from feasible may have no power flow. Its voltages go first, then excess load."""
    # Negative losses show that the OPF has served load with power that is lacking.
    is_short = set_points.phases is not None and set_points.loss_mw < -TOLERANCE * actual.power_scale_mw
    if set_points.phases is not None:
        with suppress(SolveError):
            return set_points, measure(set_points)
        set_points = replace(set_points, phases=None, q_mvar=actual.least_q_mvar[0] * set_points.running)
    if is_short:
        with suppress(SolveError):
            return set_points, measure(set_points)
        low_mw, high_mw = actual.bounds_mw(False)
        start = point_at(actual, set_points.running, set_points.output_mw, set_points)
        balance = Balance(start, (low_mw[0] * start.running, high_mw[0] * start.running))
        balance.shed_and_spill()
        set_points = balance.point()
    return set_points, measure(set_points)


def _with_less_load(
    set_points: OperatingPoint, actual: OperatingLimits, measure: _Measure
) -> tuple[OperatingPoint, OperatingPoint] | None:
    """Units far past their ratings may leave the power flow with no solution."""
    may_go = _may_be_shed(actual)
    for share in _SHARES_OF_LOAD if may_go.any() else ():
        lighter = replace(set_points, served=set_points.served * np.where(may_go, share, 1.0))
        with suppress(SolveError):
            return lighter, measure(lighter)
    return None
