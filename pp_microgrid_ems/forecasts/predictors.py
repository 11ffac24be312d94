"""What a learnt forecast goes by: the same time on earlier days, and the latest values."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..data.horizon import DAY_S
from .past import Past

DAYS_COMPARED = 28
# The time constant with which a deviation from the typical day is taken to fade, until more is known.
FADE_H = 3.0
# The place of the latest deviation among the predictors.
LATEST_DEVIATION = 0
_RECENT_DAYS = 14
_RECENT_HOURS = 3, 24
_SMOOTHING_H = 0.5
# Monday to Friday, Saturday and Sunday.
_KIND_OF_DAY = np.array([0, 0, 0, 0, 0, 1, 2])
# PV begins its day below this share of its peak. A load that is switched on begins higher.
_DAWN = 0.3
# Until earlier days show how far a series strays, it is taken to be this share of its value.
_FIRST_SPREAD = 0.3


class Predictors:
    """For the intervals from `first` on. Arrays are (series, interval).

    `typical` is the typical day, from which the regression starts. `earlier_days` counts those it rests on.
    """

    def __init__(self, past: Past, first: int) -> None:
        self._past = past
        self._first = first
        self._follows_sun = _follows_sun(past)
        self.values = past.values[:, first:]
        days = np.arange(1, DAYS_COMPARED + 1)
        earlier = past.on_earlier_days(first, days, self._follows_sun)
        recent = earlier[..., :_RECENT_DAYS]
        self.earlier_days = (~np.isnan(recent)).sum(axis=2)
        self.is_off = self._is_off(earlier)
        self._find_patterns(earlier, days)
        self._find_latest()
        self.spread = self._spread(recent)

    def _is_off(self, earlier: np.ndarray) -> np.ndarray:
        """What was 0 at this time for a week stays so, unless the series has just come back from a pause."""
        past = self._past
        sizes = np.abs(earlier)
        is_off = np.fmax.reduce(sizes[..., :7], axis=2) == 0
        last = max(past.count - 1 - self._first, 0)
        is_back = is_off[:, last] & (
            np.abs(self.values[:, last]) > _DAWN * np.fmax.reduce(sizes, axis=(1, 2))
        )
        is_off[is_back] &= np.fmax.reduce(sizes[is_back], axis=2) == 0
        return is_off

    def _find_patterns(self, earlier: np.ndarray, days: np.ndarray) -> None:
        past = self._past
        weekday = (past.local_s[self._first :, None] // DAY_S % 7).astype(int)
        is_alike = _KIND_OF_DAY[weekday] == _KIND_OF_DAY[(weekday - days) % 7]
        all_days = _median(earlier[..., :_RECENT_DAYS])
        if np.isnan(all_days).any():
            # With no earlier day, the last value holds.
            last = np.take_along_axis(past.values, past.last_known[:, self._first :], axis=1)
            all_days = _or(_or(all_days, _median(earlier)), np.nan_to_num(last))
        yesterday = _or(earlier[..., 0], all_days)
        alike_days = _median(np.where(is_alike, earlier, np.nan))
        self.has_alike_day = ~np.isnan(alike_days)
        alike_days = _or(alike_days, yesterday)
        this_weekday = _or(_median(earlier[..., 6::7]), alike_days)
        last_days = _or(_median(earlier[..., :3]), all_days)
        # For PV, this is a clear day.
        highest = _or(np.fmax.reduce(earlier[..., :10], axis=2), all_days)
        # A few days may be mostly a weekend.
        typical = alike_days + (all_days - alike_days) * (self.earlier_days / _RECENT_DAYS) ** 2 / 2
        self.typical = np.where(self.earlier_days > 0, self._smoothed(typical), typical)
        self._patterns = [
            *map(self._smoothed, (alike_days, this_weekday, last_days, highest)),
            alike_days,
            this_weekday,
            yesterday,
            self._trailing_mean(all_days, 24),
        ]

    def _find_latest(self) -> None:
        """The deviations from the typical day up to each interval, as they are and relative to its size."""
        past = self._past
        last_known = past.last_known[:, self._first :] - self._first
        age_h = (np.arange(last_known.shape[1]) - last_known) * past.interval_s / 3600
        measured = np.nan_to_num(self.values - self.typical)
        deviation = np.take_along_axis(measured, last_known.clip(0), axis=1) * np.exp(-age_h / FADE_H)
        self._deviations = [deviation, *(self._trailing_mean(deviation, hours) for hours in _RECENT_HOURS)]
        size = np.abs(self.typical)
        sizes = [size, *(self._trailing_mean(size, hours) for hours in _RECENT_HOURS)]
        self._ratios = []
        for deviation, size in zip(self._deviations, sizes, strict=True):
            # The first light of a day says little about its noon.
            divisor = size + 0.2 * sizes[-1]
            ratio = np.divide(deviation, divisor, out=np.zeros(size.shape), where=divisor > 1e-12)
            self._ratios.append(ratio.clip(-2, 2))

    def _spread(self, recent: np.ndarray) -> np.ndarray:
        """How far the series strays from its typical day at this time of day."""
        squares = np.nansum((recent - self.typical[..., None]) ** 2, axis=2)
        first_guess = (_FIRST_SPREAD * self.typical) ** 2 / self.earlier_days.clip(1)
        variance = self._smoothed((squares + first_guess) / self.earlier_days.clip(1), hours=1)
        return np.sqrt((variance + 0.02 * self._trailing_mean(variance, 24)).clip(0))

    def matrix(self, known: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """(series, case, predictor), for the intervals `ahead` when those up to `known` are over."""
        typical = self.typical[:, ahead]
        columns = [deviation[:, known] for deviation in self._deviations]
        columns += [ratio[:, known] * np.abs(typical) for ratio in self._ratios]
        columns += [pattern[:, ahead] - typical for pattern in self._patterns]
        columns += [typical, self.typical[:, known] + columns[LATEST_DEVIATION] - typical]
        return np.stack(columns, axis=2)

    def repeated(self) -> np.ndarray:
        """The day to come of each series that repeats exactly, as a tariff does. NaN for the others."""
        past = self._past
        first = past.days_back(7)
        found = np.full((len(past.values), past.per_day), np.nan)
        for follows_sun in (self._follows_sun, np.ones(len(found), bool)):
            earlier = past.on_earlier_days(first, np.array([7, 1]), follows_sun)
            values = past.values[:, first:, None]
            differences = np.abs(earlier - values)
            is_compared = (differences >= 0).sum(axis=1) >= past.per_day / 2
            repeats = is_compared & ~(differences > 1e-9 * np.abs(values)).any(axis=1)
            for period in range(2):
                found = _or(
                    found, np.where(repeats[:, [period]], earlier[:, -past.per_day :, period], np.nan)
                )
        return found

    def _smoothed(self, values: np.ndarray, hours: float = _SMOOTHING_H) -> np.ndarray:
        """The mean from so long before to so long after."""
        size = 2 * int(3600 * hours / self._past.interval_s) + 1
        return uniform_filter1d(values, size, axis=1, mode="nearest")

    def _trailing_mean(self, values: np.ndarray, hours: float) -> np.ndarray:
        size = max(self._past.intervals_in(hours), 1)
        return uniform_filter1d(values, size, axis=1, mode="nearest", origin=(size - 1) // 2)


def _follows_sun(past: Past) -> np.ndarray:
    """The series that are 0 each night, and rise gently."""
    last_week = slice(past.days_back(7), past.count)
    sizes = np.abs(np.nan_to_num(past.values[:, last_week]))
    is_night = (past.local_s[last_week] + 3600) % DAY_S < 4 * 3600
    at_dawn = np.where(sizes[:, :-1] == 0, sizes[:, 1:], 0).max(axis=1, initial=0)
    return ~sizes[:, is_night].any(axis=1) & (at_dawn < _DAWN * sizes.max(axis=1, initial=0))


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis, without NaN. It is many times faster than `np.nanmedian`."""
    known = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    middle = np.concatenate([(known - 1) // 2, known // 2], axis=-1)
    return np.take_along_axis(np.sort(values, axis=-1), middle, axis=-1).mean(axis=-1)


def _or(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), otherwise, values)
