"""A long run under a rule, with its days taken side by side.

A step is hundreds of small calls of numpy, which take hardly longer for a year's noons than for one.
So every day begins at once, from a guess of its state, and runs on into the next day. It ends where it meets
the state that is already there, as it mostly does once the batteries have been full or empty.
In the end, each step has begun in the state that the one before it left.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ..control.decision import Decision
from ..control.strategies import Rule
from ..data.horizon import DAY_S
from ..data.result import Collector
from ..devices.battery import Battery
from ..devices.converter import FlexibleLoad, Source
from ..devices.generator import Generator
from ..devices.hydrogen import HydrogenTank
from ..devices.induction import InductionGenerator
from ..devices.utility import Utility
from ..model.microgrid import Microgrid
from ..model.operating_limits import SeparateSteps
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..plant.outcome import verdict
from ..plant.own_limits import is_past_a_limit, reviews_shedding
from ..powerflow.reading import breaks_a_limit
from ..solvers.failure import SolveError
from .step import Operator

# Their hooks take `SeparateSteps`. None of them goes by the clock or has a `STATE`.
_DEVICES = Utility, Generator, Source, InductionGenerator, Battery, FlexibleLoad, HydrogenTank
_FEWEST_DAYS = 10
# Fewer steps are faster one by one.
_FEWEST_STEPS = 2
# So many steps side by side take about as long as one more step alone.
_STEPS_FOR_ONE = 30
# Once steps that are taken again have cost this share of a run one by one, no more states are guessed.
_MOST_WASTE = 0.25
# Arrays grow with the square of the units, and with the buses. This bounds their sum over the steps.
_MOST_SIZE = 50_000
# Two states that differ by this share of each unit's or store's size are the same to the power flow.
_SAME = 1e-10


def can_run_side_by_side(operator: Operator, steps: int) -> bool:
    study = operator.study
    grid = study.grid
    settings = study.settings
    return (
        settings.strategy != "optimal"
        and steps * study.horizon.interval_s >= _FEWEST_DAYS * DAY_S
        and not (
            settings.supervisor or settings.frequency or grid.extensions or len(grid.tables["regulator"])
        )
        and all(type(device) in _DEVICES for device in grid.devices)
        and all(storage.is_dispatched.all() for storage in grid.storages)
        and _most_steps(grid) >= _FEWEST_DAYS
    )


def _most_steps(grid: Microgrid) -> int:
    return _MOST_SIZE // (len(grid.units) ** 2 + len(grid.tables["bus"]) + grid.demand.count)


class SideBySide:
    """`edges_s` are those of all the run's steps."""

    def __init__(self, operator: Operator, edges_s: np.ndarray, collector: Collector) -> None:
        self._operator = operator
        self._study = operator.study
        self._edges_s = edges_s
        self._collector = collector
        self._values = self._study.actual.window(self._study.tables, edges_s)
        count = len(edges_s) - 1
        self._states = _States(self._study.grid, operator.state, count + 1)
        self._rows: list[dict[str, object]] = [{}] * count
        # The last entry of each stands for the run's end.
        self._is_taken = np.zeros(count + 1, bool)
        self._is_due = np.zeros(count + 1, bool)
        self._is_due[:: max(round(DAY_S / self._study.horizon.interval_s), 1)] = True
        self._waste = 0.0

    def run(self, report: Callable[[int], object]) -> None:
        """It will `report` how many more steps have been taken."""
        while len(steps := np.flatnonzero(self._is_due[:-1])):
            if self._waste > _MOST_WASTE * len(self._rows):
                # Its state is no guess.
                steps = steps[:1]
            new = np.count_nonzero(~self._is_taken[steps])
            for alike, actual in self._by_kind(steps):
                taken = self._is_taken.sum()
                with suppress(SolveError):
                    steps = np.setdiff1d(steps, self._take_together(alike, actual), assume_unique=True)
                new_share = (self._is_taken.sum() - taken) / len(alike)
                self._waste += (1 - new_share) * (1 + len(alike) / _STEPS_FOR_ONE)
            for step in steps.tolist():
                self._take_alone(step)
            report(int(new))
        self._collector.rows += self._rows

    def _by_kind(self, steps: np.ndarray) -> Iterator[tuple[np.ndarray, SeparateSteps]]:
        if len(steps) < _FEWEST_STEPS:
            return
        for part in np.array_split(steps, -(-len(steps) // _most_steps(self._study.grid))):
            actual = self._actual(part)
            kinds = actual.kinds()
            for kind in range(kinds.max() + 1):
                alike = part[kinds == kind]
                if len(alike) >= _FEWEST_STEPS:
                    yield alike, self._actual(alike) if kinds.any() else actual

    def _actual(self, steps: np.ndarray) -> SeparateSteps:
        return self._study.conditions.separate_steps(self._values.at(*steps))

    def _take_together(self, steps: np.ndarray, actual: SeparateSteps) -> np.ndarray:
        """Returns the steps that are done. In the others a unit saturates, or more is to be decided or told."""
        operator = self._operator
        grid = self._study.grid
        before = self._states.at(steps)
        operator.begin_step()
        with operator.planner.timed("solve_s"):
            rule = Rule(grid, actual, before, self._study.settings, operator.measure)
            planned, reasons, is_done = rule.decide_at_once()
            with operator.planner.timed("power_flow_s"):
                point = operator.measure(planned)
                is_done &= ~is_past_a_limit(grid, actual, before, point)
        books = operator.books(Decision(planned, actual), point, before)
        is_done &= ~self._has_more_to_tell(planned, point, books.after)

        done = np.flatnonzero(is_done)
        self._collector.put(steps, books.entry.results)
        by_step = {name: figure for name, figure in books.entry.row.items() if isinstance(figure, list)}
        seconds = {name: total_s / len(steps) for name, total_s in operator.planner.seconds.items()}
        common = books.entry.row | seconds | verdict("", [], [])
        for step, figures, its_reasons in zip(
            steps.tolist(), zip(*by_step.values(), strict=True), reasons, strict=True
        ):
            self._rows[step] = row = common.copy()
            row.update(zip(by_step, figures, strict=True))
            if its_reasons:
                row |= verdict("", its_reasons, [])
        self._go_on(steps[done], _picked(books.after, done))
        return steps[done]

    def _has_more_to_tell(self, planned: OperatingPoint, point: OperatingPoint, after: State) -> np.ndarray:
        """Of a broken limit, of load that no source reaches, or of shedding that the plant would review."""
        grid = self._study.grid
        limits = point.limits
        found = breaks_a_limit(grid, point, self._operator.plant.circuit(limits))
        for store in grid.stores:
            found |= store.is_outside(limits.values, point.step, after.energy_mwh[store.NAME]).any(axis=1)
        found |= (point.shed_mw * (limits.demand_island < 0)).any(axis=1)
        return found | reviews_shedding(planned.limits, planned.output_mw, point)

    def _take_alone(self, step: int) -> None:
        operator = self._operator
        self._waste += self._is_taken[step]
        operator.state = self._states.at(step)
        entry = operator.step(self._edges_s[step])
        self._collector.put(step, entry.results)
        self._rows[step] = entry.row
        self._go_on(step, operator.state)

    def _go_on(self, steps: int | np.ndarray, after: State) -> None:
        """The next step is due, unless it has been taken from this very state."""
        self._is_taken[steps] = True
        self._is_due[steps] = False
        self._is_due[steps + 1] |= ~(self._is_taken[steps + 1] & self._states.equal(steps + 1, after))
        self._states.put(steps + 1, after)


class _States:
    """The state in which each step begins."""

    def __init__(self, grid: Microgrid, first: State, count: int) -> None:
        self._grid = grid
        self._all = _picked(_picked(first, np.newaxis), np.zeros(count, int))

    def at(self, steps: int | np.ndarray) -> State:
        return _picked(self._all, np.asarray(steps))

    def put(self, steps: int | np.ndarray, state: State) -> None:
        for kept, given in zip(_arrays(self._all), _arrays(state), strict=True):
            kept[steps] = given

    def equal(self, steps: int | np.ndarray, state: State) -> np.ndarray:
        """For all that is to come."""
        grid = self._grid
        kept = self.at(steps)
        longest_h = np.maximum(grid.switching.up_h, grid.switching.down_h)
        differences = [
            kept.running ^ state.running,
            np.minimum(kept.time_in_state_h, longest_h) - np.minimum(state.time_in_state_h, longest_h),
            (kept.output_mw - state.output_mw) / grid.units.size_mva,
            *((kept.energy_mwh[s.NAME] - state.energy_mwh[s.NAME]) / s.capacity_mwh for s in grid.stores),
        ]
        return (np.abs(np.concatenate(differences, axis=-1)) < _SAME).all(axis=-1)


def _arrays(state: State) -> list[np.ndarray]:
    return [state.running, state.time_in_state_h, state.output_mw, *state.energy_mwh.values()]


def _picked(state: State, index: np.ndarray | None) -> State:
    running, time_in_state_h, output_mw, *levels_mwh = (values[index] for values in _arrays(state))
    return State(
        running, time_in_state_h, output_mw, dict(zip(state.energy_mwh, levels_mwh, strict=True)), {}
    )
