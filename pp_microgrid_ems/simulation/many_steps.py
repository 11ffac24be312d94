"""The plant and the books for some `SeparateSteps` at once.

A step is hundreds of small calls of numpy, which take hardly longer for many steps than for one.
Steps in which a unit saturates or a limit is broken are only found here, and are then taken alone.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..control.common_devices import has_only_common_devices
from ..control.decision import Decision
from ..data.horizon import DAY_S
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..network.flows import Results
from ..plant.outcome import verdict
from ..plant.own_limits import is_past_a_limit, reviews_shedding
from ..powerflow.reading import breaks_a_limit
from .step import Operator

FEWEST_DAYS = 10
# Arrays grow with the square of the units, and with the buses and loads. This bounds them for all steps.
_MOST_SIZE = 50_000


class Booked(NamedTuple):
    """A step `is_done` if it is booked as it would be alone."""

    rows: list[dict[str, Any]]
    results: Results
    after: State
    is_done: np.ndarray


def may_take_many_steps(operator: Operator, run_s: float) -> bool:
    """A short run gains little. It stays the same to the last digit, however it is started or resumed."""
    settings = operator.study.settings
    return (
        run_s >= FEWEST_DAYS * DAY_S
        and has_only_common_devices(operator.study.grid)
        and not (settings.supervisor or settings.frequency)
        and most_steps(operator) >= FEWEST_DAYS
    )


def most_steps(operator: Operator) -> int:
    grid = operator.study.grid
    return _MOST_SIZE // (len(grid.units) ** 2 + len(grid.tables["bus"]) + grid.demand.count)


def book(
    operator: Operator,
    planned: OperatingPoint,
    point: OperatingPoint,
    before: State,
    nodal_prices: np.ndarray | None = None,
) -> Booked:
    """`point` is the plant's at the `planned` set-points. The steps share the time since `begin_step`."""
    books = operator.books(Decision(planned, planned.limits), point, before, nodal_prices)
    count = planned.limits.steps
    by_step = {name: figure for name, figure in books.entry.row.items() if isinstance(figure, list)}
    seconds = {name: total_s / count for name, total_s in operator.planner.seconds.items()}
    common = books.entry.row | seconds | verdict("", [], [])
    rows = [
        common | dict(zip(by_step, figures, strict=True)) for figures in zip(*by_step.values(), strict=True)
    ]
    is_done = ~_needs_more(operator, planned, point, before, books.after)
    return Booked(rows, books.entry.results, books.after, is_done)


def _needs_more(
    operator: Operator, planned: OperatingPoint, point: OperatingPoint, before: State, after: State
) -> np.ndarray:
    grid = operator.study.grid
    actual = planned.limits
    saturates = is_past_a_limit(grid, actual, before, point) | reviews_shedding(
        actual, planned.output_mw, point
    )
    is_broken = breaks_a_limit(grid, point, operator.plant.circuit(point.limits))
    for store in grid.stores:
        is_broken |= store.is_outside(actual.values, actual.now, after.energy_mwh[store.NAME]).any(axis=1)
    is_unsupplied = (point.shed_mw * (actual.demand_island < 0)).any(axis=1)
    return saturates | is_broken | is_unsupplied
