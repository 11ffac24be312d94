"""What carries over from one step to the next."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

# A device's own figures by name, each with a value for each of its rows.
Figures = dict[str, np.ndarray]


@dataclass(frozen=True)
class State:
    """Arrays have a value for each unit. The two dicts are by the `NAME` of a device.

    The state of some `SeparateSteps` has the step as the first axis of each array.
    """

    running: np.ndarray
    time_in_state_h: np.ndarray
    output_mw: np.ndarray
    energy_mwh: dict[str, np.ndarray]
    # The columns that a device lists as its `STATE`.
    carried: dict[str, Figures]

    @staticmethod
    def of_steps(states: Sequence[State]) -> State:
        """From the state of each step."""
        return states[0]._with(map(np.array, zip(*(state.arrays() for state in states), strict=True)))

    def at(self, steps: int | np.ndarray) -> State:
        """A copy of the state of one of its steps, or of several."""
        return self._with(values.take(steps, axis=0) for values in self.arrays())

    def rounded(self) -> State:
        """To a milliwatt and a milliwatt-hour."""
        levels_mwh = {name: level_mwh.round(9) for name, level_mwh in self.energy_mwh.items()}
        return replace(self, output_mw=self.output_mw.round(9), energy_mwh=levels_mwh)

    def arrays(self) -> list[np.ndarray]:
        carried = [values for columns in self.carried.values() for values in columns.values()]
        return [self.running, self.time_in_state_h, self.output_mw, *self.energy_mwh.values(), *carried]

    def _with(self, arrays: Iterator[np.ndarray]) -> State:
        """Another with these `arrays`."""
        return State(
            next(arrays),
            next(arrays),
            next(arrays),
            {name: next(arrays) for name in self.energy_mwh},
            {name: {column: next(arrays) for column in columns} for name, columns in self.carried.items()},
        )

    def for_each(self, count: int, value: float | bool) -> np.ndarray:
        """An array with this value for each of so many elements."""
        return np.full((*self.running.shape[:-1], count), value)

    def with_edits(self, given: State, is_committable: np.ndarray) -> State:
        """This state, except where the user has changed the one that the net gives."""
        is_switched = is_committable & (given.running != self.running)
        time_in_state_h = _unless_changed(self.time_in_state_h, given.time_in_state_h)
        return State(
            np.where(is_committable, given.running, self.running),
            np.where(is_committable, time_in_state_h, self.time_in_state_h),
            np.where(is_switched, given.output_mw, self.output_mw),
            _all_unless_changed(self.energy_mwh, given.energy_mwh),
            {name: _all_unless_changed(own, given.carried[name]) for name, own in self.carried.items()},
        )


def _all_unless_changed(own: Figures, given: Figures) -> Figures:
    return {name: _unless_changed(values, given[name]) for name, values in own.items()}


def _unless_changed(own: np.ndarray, given: np.ndarray) -> np.ndarray:
    """A value that was written to the net and read back may differ by rounding, which is no edit."""
    return np.where(np.isclose(own, given, rtol=1e-12, atol=1e-12), own, given)
