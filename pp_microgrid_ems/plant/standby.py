"""Which units may be switched within a step, against the plan."""

from __future__ import annotations

import numpy as np

from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from .balance import as_supply, physical_range_mw


def free_to_switch(
    grid: Microgrid, actual: OperatingLimits, state: State, running: np.ndarray, lack_mw: float
) -> list[int]:
    """The units whose start or stop would ease a lack of power, or a surplus if it is negative.

    The best comes first. A unit that is within its up or down time is not free.
    """
    units = grid.units
    must_stay = grid.switching.is_held(state) & (running == state.running)
    is_free = units.is_committable & actual.could_run[0] & ~must_stay
    hours = float(actual.clock.hours[0])
    least_mw, most_mw = as_supply(units, physical_range_mw(grid, actual, state, hours, actual.could_run[0]))
    if lack_mw < 0:
        stoppable = np.flatnonzero(is_free & running & (least_mw > 0))
        return stoppable[np.argsort(-least_mw[stoppable], kind="stable")].tolist()

    loads = np.flatnonzero(is_free & running & (most_mw < 0))
    sources = np.flatnonzero(is_free & ~running & (most_mw > 0))
    output_mw = units.injects * np.clip(lack_mw, least_mw, most_mw)
    on = np.ones((1, len(units)))
    fuel_eur = actual.costs.p.eur_per_h(actual.cost_coefficients[0], on, output_mw[None])[0] * hours
    cost_eur = fuel_eur + grid.switching.start_eur * ~state.running
    uncovered_mw = np.maximum(lack_mw - most_mw, 0)
    best_first = np.lexsort((cost_eur[sources], uncovered_mw[sources]))
    return [*loads.tolist(), *sources[best_first].tolist()]
