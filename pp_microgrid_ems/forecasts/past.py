"""The series before some time, on intervals of equal length, with the gaps left open."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..data.clock import stamps_at
from ..data.horizon import DAY_S
from ..inputs.timeline import Source

# Each divides a day.
_INTERVALS_S = 60.0 * np.array([5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440])
_ROWS_FOR_SPACING = 48
# A row holds until the next, but no longer than this or about the usual spacing.
_LONGEST_HOLD_S = 3600.0
_WEEK_S = 7 * DAY_S
_A_MONDAY = pd.Timestamp("2001-01-01")


@dataclass(frozen=True)
class Past:
    """`values` is (series, interval), and NaN where nothing is known. It ends with the day to come."""

    origin: pd.Timestamp
    # Where the day to come begins, in seconds from `origin`.
    end_s: float
    interval_s: float
    values: np.ndarray

    @classmethod
    def of(
        cls,
        origin: pd.Timestamp,
        starts_s: np.ndarray,
        data: np.ndarray,
        now_s: float,
        days: int,
        interval_s: float = 0.0,
    ) -> Past:
        """The last `days` of these rows, which all begin before `now_s`. `data` is (row, series)."""
        spacings_s = np.diff(np.append(starts_s[-_ROWS_FOR_SPACING:], now_s if len(starts_s) < 2 else []))
        spacing_s = min(float(np.median(spacings_s)), DAY_S)
        interval_s = interval_s or float(_INTERVALS_S[np.abs(np.log(_INTERVALS_S / spacing_s)).argmin()])
        starts_s = _without_empty_weeks(starts_s, now_s)
        end_s = starts_s[-1] + min(spacing_s, interval_s)
        end_s += max((now_s - end_s) // interval_s, 0) * interval_s
        count = int(np.ceil(min(days * DAY_S, end_s - starts_s[0]) / interval_s - 1e-9))
        edges_s = end_s + interval_s * np.arange(-count, 1)
        first = max(int(np.searchsorted(starts_s, edges_s[0], "right")) - 1, 0)
        means = _means(starts_s[first:], data[first:], edges_s, max(_LONGEST_HOLD_S, 1.5 * spacing_s))
        day_to_come = np.full((data.shape[1], round(DAY_S / interval_s)), np.nan)
        return cls(origin, end_s, interval_s, np.hstack([means.T, day_to_come]))

    def followed_by(self, day: np.ndarray) -> Past:
        """With these values for the day to come."""
        values = np.hstack([self.values[:, : self.count], day, np.full(day.shape, np.nan)])
        return Past(self.origin, self.end_s + DAY_S, self.interval_s, values)

    @property
    def per_day(self) -> int:
        return round(DAY_S / self.interval_s)

    @property
    def count(self) -> int:
        """How many intervals lie in the past."""
        return self.values.shape[1] - self.per_day

    def intervals_in(self, hours: float) -> int:
        return round(3600 * hours / self.interval_s)

    def days_back(self, days: int) -> int:
        """The interval so many days before the day to come, or the first."""
        return max(self.count - days * self.per_day, 0)

    @cached_property
    def local_s(self) -> np.ndarray:
        """The middle of each interval on the local clock, from a Monday's midnight."""
        middles_s = self.end_s + self.interval_s * (np.arange(self.values.shape[1]) - self.count + 0.5)
        if self.origin.tz is None:
            return (self.origin - _A_MONDAY).total_seconds() + middles_s
        local = stamps_at(self.origin, middles_s).tz_localize(None)
        return (local - _A_MONDAY).total_seconds().to_numpy()

    @cached_property
    def last_known(self) -> np.ndarray:
        """For each series and interval, the last interval up to there that has a value."""
        has_value = ~np.isnan(self.values)
        return np.maximum.accumulate(has_value * np.arange(self.values.shape[1]), axis=1)

    def on_earlier_days(self, first: int, days: np.ndarray, follows_sun: np.ndarray) -> np.ndarray:
        """For the intervals from `first` on, the values so many `days` before, (series, interval, day).

        Demand follows a change of the clock, and the sun does not.
        """
        intervals = np.arange(first, self.values.shape[1])[:, None]
        earlier = (intervals - self.per_day * days).clip(-1)
        # The last interval is to come, so -1 finds no value.
        by_sun = self.values.take(earlier, axis=1)
        offset = np.round((self.local_s - self.local_s[0]) / self.interval_s) - np.arange(len(self.local_s))
        if not offset.any():
            return by_sun
        by_clock = earlier + (offset[intervals] - offset[earlier]).astype(int) * (earlier >= 0)
        return np.where(follows_sun[:, None, None], by_sun, self.values.take(by_clock.clip(-1), axis=1))


def _without_empty_weeks(starts_s: np.ndarray, now_s: float) -> np.ndarray:
    """An old history is better than none. It moves up by whole weeks, and so keeps its weekdays."""
    empty_s = (np.diff(starts_s, append=now_s) - 1e-3).clip(0) // _WEEK_S * _WEEK_S
    return starts_s + np.cumsum(empty_s[::-1])[::-1] if empty_s.any() else starts_s


def _means(starts_s: np.ndarray, data: np.ndarray, edges_s: np.ndarray, hold_s: float) -> np.ndarray:
    """Over the known part of each interval."""
    if np.array_equal(starts_s, edges_s[:-1]):
        return data
    ends_early = np.diff(starts_s, append=edges_s[-1]) > hold_s
    cuts_s = np.union1d(starts_s, starts_s[ends_early] + hold_s)
    rows = np.searchsorted(starts_s, cuts_s, "right") - 1
    held = np.where((cuts_s < starts_s[rows] + hold_s)[:, None], data[rows], np.nan)
    is_known = ~np.isnan(held)
    weights = Source(np.append(cuts_s, edges_s[-1]), held, {}).weights(edges_s)
    shares = weights @ is_known.astype(float)
    sums = weights @ np.where(is_known, held, 0)
    return np.divide(sums, shares, out=np.full(sums.shape, np.nan), where=shares > 0)
