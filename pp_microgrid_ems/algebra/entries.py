"""The variables or the rows of a program: their names, their steps and their slacks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import starmap
from typing import Any

import numpy as np

from .components import as_tuple
from .modelling import Priority, Slack
from .numbering import Numbering

_URGENCY = 0.02


class Entries:
    def __init__(self, members: Numbering, slacks: Mapping[str, Slack]) -> None:
        self._indices = members.indices
        self._count = members.count
        self.numbers = members.numbers()
        self.priority = np.zeros(len(self), int)
        self.size_mw = np.zeros(len(self))
        self.margin = np.full(len(self), np.inf)
        for name in slacks.keys() & self.numbers.keys():
            slack = slacks[name]
            numbers = self.numbers[name].ravel()
            self.priority[numbers] = slack.priority
            self.margin[numbers] = slack.margin
            self.size_mw[numbers] = list(starmap(slack.size_mw, self._tuples(name))) if slack.size_mw else 1.0

    def __len__(self) -> int:
        return self._count

    def _tuples(self, name: str) -> Iterable[tuple[Any, ...]]:
        indices = self._indices[name]
        return (
            zip(*indices.T.tolist(), strict=True)
            if isinstance(indices, np.ndarray)
            else map(as_tuple, indices)
        )

    @cached_property
    def keys(self) -> list[tuple[str, tuple[Any, ...]]]:
        """The name and the index of each."""
        return [(name, index) for name in self._indices for index in self._tuples(name)]

    def weights(self, steps: np.ndarray, hours: np.ndarray, is_in_doubt: bool) -> np.ndarray:
        """The hours by which each entry's slack is weighted.

        Shed load counts a little more in earlier steps, since a later shortage may yet pass. In an outage
        of unknown length, so does every priority above load.
        """
        urgency = 1 + _URGENCY * (1 - np.cumsum(hours) / hours.sum())
        is_urgent = self.priority >= Priority.LOAD if is_in_doubt else self.priority == Priority.LOAD
        return hours[steps] * np.where(is_urgent, urgency[steps], 1.0)

    def priorities(self, steps: np.ndarray, is_in_doubt: bool) -> np.ndarray:
        is_demoted = is_in_doubt & (steps > 0)
        return np.where(is_demoted, self.priority.clip(max=Priority.LOAD_IN_DOUBT), self.priority)

    def with_unit(self, units: tuple[str, ...]) -> np.ndarray:
        return self._where(lambda name: name.endswith(units))

    def named(self, *beginnings: str) -> np.ndarray:
        return self._where(lambda name: name.startswith(beginnings))

    def _where(self, is_meant: Callable[[str], bool]) -> np.ndarray:
        found = np.zeros(len(self), bool)
        for name, numbers in self.numbers.items():
            found[numbers] = is_meant(name)
        return found

    @cached_property
    def components(self) -> np.ndarray:
        """For each entry, the number of its component."""
        return np.repeat(np.arange(len(self.numbers)), [numbers.size for numbers in self.numbers.values()])

    @cached_property
    def steps(self) -> np.ndarray:
        """The step of each entry, in a model whose components all have the step as first index."""
        steps = [
            indices[:, 0] if isinstance(indices, np.ndarray) else [as_tuple(index)[0] for index in indices]
            for indices in self._indices.values()
        ]
        return np.concatenate([[], *steps]).astype(int)

    def counterparts(self, old_step: np.ndarray) -> np.ndarray:
        """For each entry, the same entry in the step `old_step[its step]`, or itself if there is none."""
        series, lookup = self._series
        found = lookup[series, old_step[self.steps]]
        return np.where(found < 0, np.arange(len(self)), found)

    @cached_property
    def _series(self) -> tuple[np.ndarray, np.ndarray]:
        names: dict[Any, int] = {}
        series = np.array([names.setdefault((name, index[1:]), len(names)) for name, index in self.keys], int)
        lookup = np.full((len(names), self.steps.max(initial=0) + 1), -1)
        lookup[series, self.steps] = np.arange(len(self))
        return series, lookup
