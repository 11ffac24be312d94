"""The unequal steps that a plan looks ahead over."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

DAY_S = 86_400.0
# Step length and how far ahead it is used, in minutes, after Olivares et al.
_GROWING_STEPS = ((5, 30), (15, 120), (30, 300), (60, 1440))


@dataclass(frozen=True)
class Horizon:
    minutes: tuple[float, ...]
    # If it was split: how many steps each of the original ones has become.
    parts: tuple[int, ...] = field(default=(), repr=False)

    @classmethod
    def growing(cls, spacing_minutes: float) -> Horizon:
        """24 hours of growing steps, each a whole number of profile rows."""
        minutes: list[float] = []
        for length, until in _GROWING_STEPS:
            step = spacing_minutes * math.ceil(length / spacing_minutes - 1e-9)
            while sum(minutes) + step <= until + 1e-9:
                minutes.append(step)
        if not minutes:
            return cls((spacing_minutes,))
        minutes[-1] += DAY_S / 60 - sum(minutes)
        return cls(tuple(minutes))

    def __len__(self) -> int:
        return len(self.minutes)

    def first(self, steps: int) -> Horizon:
        """A step that was split counts as one."""
        count = sum(self.parts[:steps]) if self.parts else steps
        return Horizon(self.minutes[:count])

    def split_at(self, seconds: Sequence[float]) -> Horizon:
        """With further edges, each of which lies within a step."""
        if not seconds:
            return self
        edges_s = np.union1d(self.edges_s, seconds)
        parts = np.diff(np.searchsorted(edges_s, self.edges_s))
        return Horizon(tuple((np.diff(edges_s) / 60).tolist()), tuple(parts.tolist()))

    def until(self, seconds: float) -> Horizon:
        """Cut off after so long, but never within the first step."""
        count = self.steps_within(seconds)
        if count == 1 or seconds >= self.edges_s[count]:
            return self.first(count)
        last_minutes = float(seconds - self.edges_s[count - 1]) / 60
        return Horizon((*self.minutes[: count - 1], last_minutes))

    def steps_within(self, seconds: float) -> int:
        """How many steps begin within so long. The first always does."""
        begins_within = self.edges_s[:-1] < seconds - 1e-3
        return max(int(begins_within.sum()), 1)

    @property
    def interval_s(self) -> float:
        return float(self.edges_s[1])

    @cached_property
    def edges_s(self) -> np.ndarray:
        # Rounded, so that an edge and a profile's stamp at the same instant compare equal.
        return np.round(np.concatenate([[0.0], np.cumsum(self.minutes) * 60]), 3)

    @cached_property
    def hours(self) -> np.ndarray:
        return np.diff(self.edges_s) / 3600

    @cached_property
    def starts_h(self) -> np.ndarray:
        return self.edges_s[:-1] / 3600

    @cached_property
    def ramp_hours(self) -> np.ndarray:
        """From the previous step's midpoint to this one's; the control interval for the first."""
        previous_hours = np.concatenate([self.hours[:1], self.hours[:-1]])
        return (self.hours + previous_hours) / 2


def steps_at_midpoints(old_edges_s: np.ndarray, new_edges_s: np.ndarray) -> np.ndarray:
    """For each new step, the old step that holds its midpoint, or else the nearest."""
    midpoints = (new_edges_s[:-1] + new_edges_s[1:]) / 2
    old_steps = np.searchsorted(old_edges_s, midpoints) - 1
    return np.clip(old_steps, 0, len(old_edges_s) - 2)
