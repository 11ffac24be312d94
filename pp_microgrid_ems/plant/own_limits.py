"""Whether a unit is past a limit of its own, so that it must saturate.

The tolerances are half of those for a violation. `SeparateSteps` get an answer for each step.
"""

from __future__ import annotations

import numpy as np

from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..model.store import LEVEL_TOLERANCE
from ..powerflow.reading import TOLERANCE, overload_mva
from .balance import Range


def is_past_a_limit(
    grid: Microgrid, actual: OperatingLimits, state: State, point: OperatingPoint
) -> np.ndarray:
    """Of power, current or energy."""
    low_mw, high_mw = power_limits_mw(actual, point)
    excess_mw = np.maximum(low_mw - point.output_mw, point.output_mw - high_mw)
    is_outside = (
        point.running & grid.units.is_dispatched & (excess_mw > TOLERANCE / 2 * actual.power_scale_mw)
    )
    is_past = is_outside | (overload_mva(point) > 0)
    return is_past.any(axis=-1) | strains_a_store(grid, actual, state, point.output_mw)


def power_limits_mw(actual: OperatingLimits, point: OperatingPoint) -> Range:
    """In a network, the rating limits the current instead."""
    low_mw, high_mw = actual.limits_mw if point.phases else actual.bounds_mw(False)
    return low_mw[actual.now], high_mw[actual.now]


def strains_a_store(
    grid: Microgrid, actual: OperatingLimits, state: State, output_mw: np.ndarray
) -> np.ndarray:
    """Whether these outputs take a store past its levels, or further past them."""
    values = actual.values
    now = actual.now
    hours = actual.clock.hours[0]
    is_strained = np.zeros(output_mw.shape[:-1], bool)
    for store in (store.in_step(values, now) for store in grid.stores):
        lowest_mwh, highest_mwh = store.range_mwh(values)
        idle_mwh = store.start_mwh(state, values, now) + store.idle_inflow_mw * hours
        level_mwh = idle_mwh + store.changes_mw(output_mw) * hours
        below_mwh = np.minimum(lowest_mwh[now], idle_mwh) - level_mwh
        above_mwh = level_mwh - np.maximum(highest_mwh[now], idle_mwh)
        is_past = np.maximum(below_mwh, above_mwh) > LEVEL_TOLERANCE / 2 * store.capacity_mwh
        is_strained |= is_past.any(axis=-1)
    return is_strained


def reviews_shedding(actual: OperatingLimits, set_mw: np.ndarray, point: OperatingPoint) -> np.ndarray:
    """Whether load is shed while the grid-forming units are off their set-points."""
    units = actual.units
    deviation_mw = (units.injects * (point.output_mw - set_mw) * (point.running & units.forms_grid)).sum(
        axis=-1
    )
    return (point.served < 1).any(axis=-1) & (np.abs(deviation_mw) > 5 * TOLERANCE * actual.power_scale_mw)
