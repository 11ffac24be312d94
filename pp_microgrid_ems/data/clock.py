"""Where some steps lie in the calendar."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

_PERIODS = {"day": "D", "week": "W", "month": "M", "year": "Y"}


def stamps_at(origin: pd.Timestamp, seconds: np.ndarray) -> pd.DatetimeIndex:
    offsets = pd.to_timedelta(np.round(seconds * 1000), "ms")
    return pd.DatetimeIndex(origin + offsets, name="time")


@dataclass(frozen=True)
class Clock:
    """The edges of some steps in local time, on which billing periods and daily hours depend."""

    origin: pd.Timestamp
    edges_s: np.ndarray
    billing_period: str

    @cached_property
    def hours(self) -> np.ndarray:
        """The length of each step."""
        return np.diff(self.edges_s) / 3600

    @cached_property
    def _local(self) -> pd.DatetimeIndex:
        return stamps_at(self.origin, self.edges_s).tz_localize(None)

    @cached_property
    def periods(self) -> np.ndarray:
        """For each edge, the number of its billing period."""
        return self._local.to_period(_PERIODS[self.billing_period]).asi8

    @cached_property
    def days(self) -> np.ndarray:
        """For each edge, the number of its day."""
        return self._local.to_period("D").asi8

    @cached_property
    def period_flags(self) -> tuple[np.ndarray, np.ndarray]:
        """For each step, whether the next begins in the same period, and whether it runs into a new one."""
        just_before = replace(self, edges_s=self.edges_s - 1e-3).periods
        goes_on = np.diff(self.periods) == 0
        crosses = just_before[1:] != self.periods[:-1]
        return goes_on, crosses

    def daily_s(self, hour: float, days: np.ndarray) -> np.ndarray:
        """The seconds from `origin` to that local hour, so many days after the first edge's date."""
        midnight = self._local[0].normalize()
        local = midnight + pd.to_timedelta(np.round((24 * days + hour) * 3600), "s")
        is_summer_time = np.ones(len(days), bool)
        stamps = local.tz_localize(self.origin.tz, ambiguous=is_summer_time, nonexistent="shift_forward")
        return (stamps - self.origin).total_seconds().to_numpy()
