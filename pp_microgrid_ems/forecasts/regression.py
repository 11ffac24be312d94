"""A median regression for each series and lead time, and the spread of its errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .past import Past
from .predictors import FADE_H, LATEST_DEVIATION, Predictors

DAYS_FITTED = 56
# Between these lead times, the weights are interpolated.
_LEADS_H = 0, 0.5, 1.5, 4, 9, 16, 24
_MOST_CASES = 1500
_ITERATIONS = 4
# The weights are drawn towards their first guess as if it had this many days of history behind it.
_PRIOR_DAYS = 4.0
# With fewer days than this, they hardly leave it.
_FEW_DAYS = 5.0
# An error below this share of the mean deviation counts by its square, as in Huber's loss.
_SMALL_ERROR = 0.3
# Two standard deviations are to cover this share of the fitted errors, about as they would of normal ones.
_COVERED = 0.945
_LEAST_CASES_FOR_SPREAD = 20
_MOST_LEVELS = 8


@dataclass(frozen=True)
class Regression:
    """Arrays are by series and by interval of the day to come. `weights` is also by predictor."""

    weights: np.ndarray
    std_per_spread: np.ndarray

    @classmethod
    def fit(cls, past: Past) -> Regression:
        predictors = Predictors(past, past.days_back(DAYS_FITTED))
        leads = np.unique([np.clip(past.intervals_in(hours), 1, past.per_day) for hours in _LEADS_H])
        fits = [_fit(past, predictors, lead) for lead in leads.tolist()]
        weights, factors = (np.stack(parts, axis=1) for parts in zip(*fits, strict=True))
        all_leads = np.arange(1, past.per_day + 1)
        shares = np.array([np.interp(np.log(all_leads), np.log(leads), one) for one in np.eye(len(leads))])
        return cls(shares.T @ weights, np.maximum.accumulate(factors, axis=1) @ shares)

    def day_ahead(self, past: Past, is_first_day: bool) -> tuple[np.ndarray, np.ndarray]:
        """The values and their standard deviations, (series, interval). NaN for a series with no past."""
        predictors = Predictors(past, past.days_back(2))
        leads = np.arange(past.per_day)
        ahead = predictors.values.shape[1] - past.per_day + leads
        matrix = predictors.matrix(np.full(past.per_day, ahead[0] - 1), ahead)
        is_on = ~predictors.is_off[:, ahead]
        values = is_on * (predictors.typical[:, ahead] + (matrix * self.weights).sum(axis=2))
        # Within the range so far, a power keeps its sign.
        lowest, highest = (extreme.reduce(past.values, axis=1)[:, None] for extreme in (np.fmin, np.fmax))
        values = _on_their_levels(values.clip(lowest, highest), past)

        age = past.count - 1 - past.last_known[:, [-1]] if is_first_day else past.per_day
        from_last_value = np.broadcast_to(leads + age, values.shape).clip(max=past.per_day - 1)
        std = np.take_along_axis(self.std_per_spread, from_last_value, axis=1) * predictors.spread[:, ahead]
        repeated = predictors.repeated()
        is_open = np.isnan(repeated)
        return np.where(is_open, values, repeated), std * is_on * is_open


def _on_their_levels(values: np.ndarray, past: Past) -> np.ndarray:
    """A series that only ever has a few values, as a tariff does, is forecast as the nearest of them."""
    ordered = np.sort(past.values[:, past.days_back(14) : past.count], axis=1)
    changes = (np.diff(ordered, axis=1) > 1e-9 * np.abs(ordered[:, 1:])).sum(axis=1)
    has_levels = (changes < _MOST_LEVELS) & ((ordered == ordered).sum(axis=1) > 5 * (changes + 1))
    for series in np.flatnonzero(has_levels).tolist():
        levels = np.unique(ordered[series][~np.isnan(ordered[series])])
        values[series] = levels[np.abs(values[series, :, None] - levels).argmin(axis=1)]
    return values


def _fit(past: Past, predictors: Predictors, lead: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights for one lead time, and the standard deviation there as a multiple of the spread."""
    ahead = _cases(predictors.values.shape[1] - past.per_day, lead, past.per_day)
    matrix = predictors.matrix(ahead - lead, ahead)
    deviations = (predictors.values - predictors.typical)[:, ahead]
    is_usable = ~np.isnan(predictors.values) & predictors.has_alike_day
    counts = (is_usable & ~predictors.is_off)[:, ahead]
    days = (is_usable.sum(axis=1) / past.per_day).clip(1e-3)

    # The first guess is that the latest deviation fades.
    lasting = np.exp(-lead * past.interval_s / 3600 / FADE_H)
    guess = lasting * (np.arange(matrix.shape[2]) == LATEST_DEVIATION)
    ridge = _PRIOR_DAYS / days * (1 + (_FEW_DAYS / days) ** 2)
    change, errors = _least_absolute(matrix, np.where(counts, deviations - matrix @ guess, 0), counts, ridge)

    # The spread of the very first days rests on too little to judge the errors by.
    counts &= 2 * predictors.earlier_days[:, ahead] >= predictors.earlier_days.max(axis=1, keepdims=True)
    ratios = np.abs(errors) / predictors.spread[:, ahead].clip(1e-12)
    factors = np.full(len(ratios), np.sqrt(1 - lasting**2))
    for series in np.flatnonzero(counts.sum(axis=1) >= _LEAST_CASES_FOR_SPREAD).tolist():
        # The errors of a fit to few days are smaller than those to come.
        optimism = 1 + 2 / (1 + days[series])
        factors[series] = optimism * np.quantile(ratios[series, counts[series]], _COVERED) / 2
    return guess + change, factors


def _cases(count: int, lead: int, per_day: int) -> np.ndarray:
    """The intervals to fit on. They are spread over all times of day."""
    stride = count // _MOST_CASES + 1
    while np.gcd(stride, per_day) > 1:
        stride += 1
    return np.arange(count - 1, lead - 1, -stride)


def _least_absolute(
    matrix: np.ndarray, wanted: np.ndarray, counts: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the errors, by iteratively reweighted least squares for all series at once."""
    small = _SMALL_ERROR * np.abs(wanted).sum(axis=1) / counts.sum(axis=1).clip(1) + 1e-12
    errors = wanted
    for _ in range(_ITERATIONS):
        trust = counts / np.maximum(np.abs(errors), small[:, None])
        weighted = (matrix * trust[..., None]).transpose(0, 2, 1)
        normal = weighted @ matrix
        diagonal = ridge * (trust * errors**2).sum(axis=1) + 1e-9 * np.trace(normal, axis1=1, axis2=2) + 1e-30
        normal += diagonal[:, None, None] * np.eye(matrix.shape[2])
        weights = np.linalg.solve(normal, weighted @ wanted[..., None])
        errors = wanted - (matrix @ weights)[..., 0]
    return weights[..., 0], errors
