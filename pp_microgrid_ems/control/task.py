"""What is fixed while one plan is made: its inputs, and the shapes of its problems."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.horizon import Horizon
from ..data.settings import Settings, redispatches
from ..forecasts.errors import ErrorSpread
from ..forecasts.forecast import Forecast
from ..model.islands import Island
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..problems.dispatch_problem import Levels, ProblemShape
from ..problems.identical_engines import IdenticalEngines
from ..problems.nadir import hz_per_engine
from ..problems.opf import Opf
from ..problems.position_search import Search
from ..problems.unit_commitment import UnitCommitment


@dataclass(frozen=True)
class Task:
    time_s: float
    state: State
    forecast: Forecast
    limits: OperatingLimits
    opf_limits: OperatingLimits
    milp: UnitCommitment
    opf: Opf | None
    terminal_mwh: Levels
    is_single: bool
    deadline: float
    spread: ErrorSpread | None
    # None if the controllable taps and shunts are to stay where they are.
    search: Search | None


def problem_shapes(
    grid: Microgrid,
    settings: Settings,
    islands: list[Island],
    horizon: Horizon,
    forecast: Forecast,
    limits: OperatingLimits,
    is_foreseen: bool,
    is_single: bool,
) -> tuple[ProblemShape, ProblemShape]:
    """Of the unit commitment and of the OPF. `islands` has all that were ever seen, and gets the new ones."""
    energisations = dict.fromkeys(limits.energisations)
    islands[:] = dict.fromkeys(
        [*islands, *(buses for energisation in energisations for buses in energisation.islands.values())]
    )
    scenarios = 0
    if settings.uncertainty and any(forecast.uncertain()):
        scenarios = len(forecast.scenarios) or settings.uncertainty.scenarios
    distinct = sorted({unit for extension in grid.extensions for unit in extension.begin_plan(limits)})
    if settings.n_minus_1:
        distinct = np.flatnonzero(grid.units.is_committable).tolist()
    has_margins = not is_foreseen
    # All steps of a single plan are followed, so they keep their true prices.
    has_hedge = has_margins and not (scenarios or is_single) and _may_hedge(grid)
    earlier_days = len(forecast.earlier_days) * has_hedge
    identical = IdenticalEngines.of(limits, hz_per_engine(grid, settings.frequency), distinct)
    shape = ProblemShape(
        horizon, tuple(islands), scenarios, identical, tuple(distinct), has_margins, has_hedge, earlier_days
    )
    opf_shape = ProblemShape(
        horizon.first(settings.opf_steps),
        shape.islands,
        scenarios,
        has_margins=has_margins and not redispatches(settings),
        has_hedge=has_hedge,
        earlier_days=earlier_days,
    )
    return shape, opf_shape


def _may_hedge(grid: Microgrid) -> bool:
    """It takes a battery and renewables that all face the utility's prices."""
    units = grid.units
    kinds = units.is_utility, units.is_storage & units.is_dispatched, units.counts_as_renewable
    has_own_tariffs = any(extension.has_own_tariffs for extension in grid.extensions)
    return all(is_kind.any() for is_kind in kinds) and not has_own_tariffs


def terminal_levels(grid: Microgrid, first_mwh: Levels, limits: OperatingLimits) -> Levels:
    """The first levels, as far as the limits at the horizon's end allow them."""
    return {
        store.NAME: np.minimum(first_mwh[store.NAME], store.range_mwh(limits.values)[1][-1, store.planned])
        for store in grid.stores
        if store.NAME in first_mwh
    }
