"""Where some steps lie in the calendar."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

_PERIODS = {"day": "D", "week": "W", "month": "M", "year": "Y"}


def stamps_at(origin: pd.Timestamp, seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(origin + pd.to_timedelta(np.round(seconds * 1000), "ms"), name="time")


@dataclass(frozen=True)
class Clock:
    """Arrays have a value for each edge of the steps, and follow the local time."""

    origin: pd.Timestamp
    edges_s: np.ndarray
    billing_period: str

    @cached_property
    def hours(self) -> np.ndarray:
        """Of each step."""
        return np.diff(self.edges_s) / 3600

    @cached_property
    def _local(self) -> pd.DatetimeIndex:
        return stamps_at(self.origin, self.edges_s).tz_localize(None)

    @cached_property
    def periods(self) -> np.ndarray:
        """A number for the billing period."""
        return self._local.to_period(_PERIODS[self.billing_period]).asi8

    def daily_s(self, hour: float, days: np.ndarray) -> np.ndarray:
        """When the clock shows that hour, so many days from the first edge's date."""
        local = self._local[0].normalize() + pd.to_timedelta(np.round((24 * days + hour) * 3600), "s")
        stamps = local.tz_localize(
            self.origin.tz, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward"
        )
        return (stamps - self.origin).total_seconds().to_numpy()
