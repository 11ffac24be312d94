"""A long run under a rule, with its days taken side by side.

Every day begins at once, from a guess of its state, and runs on into the next day. It ends where it meets the
state that is already there, as it mostly does once the batteries have been full or empty.
In the end, each step has begun in the state that the one before it left.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..control.strategies import Rule
from ..data.horizon import DAY_S
from ..data.result import Collector
from ..model.operating_limits import SeparateSteps
from ..model.state import State
from ..plant.outcome import verdict
from ..solvers.failure import SolveError
from .many_steps import book, most_steps
from .step import Operator
from .step_by_step import StepByStep

# Fewer steps are as fast one by one.
_FEWEST_STEPS = 2
# So many steps side by side take about as long as one more step alone.
_STEPS_FOR_ONE = 30
# Once work in vain has cost this share of a run one by one, no more states are guessed.
_MOST_WASTE = 0.25
# Two states that differ by this share of each unit's or store's size are the same to the power flow.
_SAME = 1e-10


class SideBySide(StepByStep):
    def __init__(self, operator: Operator, edges_s: np.ndarray, collector: Collector) -> None:
        super().__init__(operator, edges_s, collector)
        self._values = self._study.actual.window(self._study.tables, edges_s)
        count = len(edges_s) - 1
        # The state in which each step begins. The last entry of each array stands for the run's end.
        self._states = State.of_steps([operator.state]).at(np.zeros(count + 1, int))
        first = len(collector.rows)
        self._is_taken = np.arange(count + 1) < first
        self._is_due = np.zeros(count + 1, bool)
        self._is_due[first :: max(round(DAY_S / self._study.horizon.interval_s), 1)] = True
        self._rows: list[dict[str, Any]] = [{}] * count
        self._waste = 0.0
        operator.has_run = True

    @property
    def taken(self) -> int:
        """Those that began from a guess count too."""
        return int(self._is_taken.sum())

    def go_on(self) -> None:
        """Take the steps that are due. The collector gets the rows of those that can no longer change."""
        steps = np.flatnonzero(self._is_due[:-1])
        if self._waste > _MOST_WASTE * len(self._rows):
            # Its state is no guess.
            steps = steps[:1]
        for alike, actual in self._by_kind(steps):
            taken = self.taken
            with suppress(SolveError):
                steps = np.setdiff1d(steps, self._take_together(alike, actual), assume_unique=True)
            share_in_vain = 1 - (self.taken - taken) / len(alike)
            self._waste += share_in_vain * (1 + len(alike) / _STEPS_FOR_ONE)
        for step in steps.tolist():
            self._take_alone(step)
        self._is_due[-1] = True
        certain = int(self._is_due.argmax())
        self._collector.rows += self._rows[len(self._collector.rows) : certain]
        self._operator.state = self._states.at(certain)
        self._operator.begin_step()

    def _by_kind(self, steps: np.ndarray) -> Iterator[tuple[np.ndarray, SeparateSteps]]:
        if len(steps) < _FEWEST_STEPS:
            return
        for part in np.array_split(steps, math.ceil(len(steps) / most_steps(self._operator))):
            actual = self._actual(part)
            kinds = actual.kinds()
            for kind in range(kinds.max() + 1):
                alike = part[kinds == kind]
                if len(alike) >= _FEWEST_STEPS:
                    yield alike, self._actual(alike) if kinds.any() else actual

    def _actual(self, steps: np.ndarray) -> SeparateSteps:
        return self._study.conditions.separate_steps(self._values.at(*steps))

    def _take_together(self, steps: np.ndarray, actual: SeparateSteps) -> np.ndarray:
        """Returns the steps that are done."""
        operator = self._operator
        before = self._states.at(steps)
        operator.begin_step()
        with operator.planner.timed("solve_s"):
            rule = Rule(self._study.grid, actual, before, self._study.settings, operator.measure)
            planned, reasons, stands = rule.decide_at_once()
            with operator.planner.timed("power_flow_s"):
                point = operator.measure(planned)
        booked = book(operator, planned, point, before)
        self._collector.put(steps, booked.results)
        for step, row, its_reasons in zip(steps.tolist(), booked.rows, reasons, strict=True):
            self._rows[step] = row | verdict("", its_reasons, []) if its_reasons else row
        done = np.flatnonzero(stands & booked.is_done)
        self._pass_on(steps[done], booked.after.at(done))
        return steps[done]

    def _take_alone(self, step: int) -> None:
        operator = self._operator
        self._waste += self._is_taken[step]
        operator.state = self._states.at(step)
        entry = operator.step(float(self._edges_s[step]))
        self._collector.put(step, entry.results)
        self._rows[step] = entry.row
        self._pass_on(step, operator.state)

    def _pass_on(self, steps: int | np.ndarray, after: State) -> None:
        """The next step is due, unless it has been taken from this very state."""
        self._is_taken[steps] = True
        self._is_due[steps] = False
        has_met = self._is_taken[steps + 1] & self._are_alike(self._states.at(steps + 1), after)
        self._is_due[steps + 1] |= ~has_met
        for kept, new in zip(self._states.arrays(), after.arrays(), strict=True):
            kept[steps + 1] = new

    def _are_alike(self, one: State, other: State) -> np.ndarray:
        """For all that is to come."""
        grid = self._study.grid
        longest_h = np.maximum(grid.switching.up_h, grid.switching.down_h)
        differences = [
            one.running ^ other.running,
            np.minimum(one.time_in_state_h, longest_h) - np.minimum(other.time_in_state_h, longest_h),
            (one.output_mw - other.output_mw) / grid.units.size_mva,
            *((one.energy_mwh[s.NAME] - other.energy_mwh[s.NAME]) / s.capacity_mwh for s in grid.stores),
        ]
        return (np.abs(np.concatenate(differences, axis=-1)) < _SAME).all(axis=-1)
