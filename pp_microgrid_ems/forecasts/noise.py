"""Forecasts with a realistic error, made from the profiles themselves."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.clock import stamps_at
from ..data.errors import InputError, raise_any, suggestion
from ..inputs.profile_files import as_profiles
from ..inputs.profiles.names import OUTRIGHT, SPREAD, is_power
from ..inputs.timeline import Source
from .forecast import random_for


def noisy_forecast(
    profiles: Any,
    error_percent: float | Mapping[str, float] = 15.0,
    *,
    growth_h: float = 3.0,
    correlation_h: float = 3.0,
    seed: int = 0,
) -> NoisyForecast:
    """A function for `forecast=`, which gives the profiles with an error, and its spread as `.std` columns.

    `error_percent` is the standard deviation far ahead: one number for all powers and named profiles,
    or one for each column that is to err. Its square rises from 0 with the time constant `growth_h`.
    Errors `correlation_h` apart have a correlation of 1/e.
    """
    frame = as_profiles(profiles, "profiles").select_dtypes("number")
    if not isinstance(error_percent, Mapping):
        error_percent = {name: error_percent for name in frame if is_power(str(name))}
    figures = {f"error_percent of {name!r}": percent for name, percent in error_percent.items()}
    figures |= {"growth_h": growth_h, "correlation_h": correlation_h}
    faults = []
    for name, value in figures.items():
        if not (isinstance(value, numbers.Real) and 0 <= float(value) < np.inf):
            faults.append(f"noisy_forecast: {name} is {value!r}. Give a number of at least 0.")
    if not (isinstance(seed, numbers.Integral) and seed >= 0):
        faults.append(f"noisy_forecast: seed is {seed!r}. Give a whole number of at least 0.")
    raise_any(faults)
    raise_any(
        f'noisy_forecast: the profiles have no column "{name}".{suggestion(str(name), map(str, frame))} '
        "Name theirs in error_percent."
        for name in error_percent
        if name not in frame
    )
    if not error_percent:
        raise InputError("noisy_forecast: no column is a power. Name those that err in error_percent.")
    percents = [float(percent) for percent in error_percent.values()]
    truth = frame[list(error_percent)].astype(float)
    return NoisyForecast(truth, percents, growth_h, correlation_h, int(seed))


def _owner(name: str) -> str:
    """The element or the named profile that the column belongs to."""
    if OUTRIGHT.fullmatch(name):
        return name.rpartition(".")[0]
    return re.sub("_[pq]load$", "", name)


@dataclass(frozen=True, eq=False, repr=False)
class NoisyForecast:
    """The error of each time is drawn once, so successive forecasts agree and close in on the truth."""

    truth: pd.DataFrame
    error_percent: list[float]
    growth_h: float
    correlation_h: float
    seed: int

    @cached_property
    def _source(self) -> Source:
        seconds = (self.truth.index - self.truth.index[0]).total_seconds().to_numpy()
        # The last row holds as long as the one before it, and a single row for an hour.
        end_s = 2 * seconds[-1] - seconds[-2] if len(seconds) > 1 else 3600.0
        edges_s = np.append(seconds, end_s)
        return Source(edges_s, self.truth.to_numpy(float), {})

    @cached_property
    def _errors(self) -> np.ndarray:
        """An Ornstein-Uhlenbeck process for each column. The powers of one element share theirs."""
        draws = []
        for name in self.truth:
            # The generator differs from the scenarios', which would otherwise know the error.
            random = random_for(f"error of {_owner(str(name).strip())}", self.seed)
            draws.append(random.standard_normal(len(self.truth)))
        errors = np.column_stack(draws)
        spacings_s = np.diff(self._source.edges_s[:-1])
        correlations = np.exp(-spacings_s / max(3600 * self.correlation_h, 1e-9))
        for row, correlation in enumerate(correlations.tolist(), 1):
            errors[row] = correlation * errors[row - 1] + np.sqrt(1 - correlation**2) * errors[row]
        return errors

    def __call__(self, now: Any, horizon: Any) -> pd.DataFrame:
        origin = self.truth.index[0]
        now = pd.Timestamp(now)
        if not now.tz:
            now = now.tz_localize(origin.tz)
        now_s = (now - origin).total_seconds()
        end_s = now_s + pd.Timedelta(horizon).total_seconds()
        edges_s = self._source.cuts_s(np.array([now_s, end_s]))
        middles_s = (edges_s[:-1] + edges_s[1:]) / 2
        # A last row at the horizon's end says how long the one before it holds.
        leads_s = np.append(middles_s, middles_s[-1]) - now_s
        rows = self._source.rows_at(now_s + leads_s)
        variance_share = -np.expm1(-leads_s / max(3600 * self.growth_h, 1e-9))
        relative_std = np.sqrt(variance_share)[:, None] * self.error_percent / 100
        # A log-normal factor with a mean of 1 keeps each value's sign, and keeps a zero at zero.
        log_std = np.sqrt(np.log1p(relative_std**2))
        factors = np.exp(log_std * self._errors[rows] - log_std**2 / 2)
        values = self._source.data[rows] * factors
        spreads = np.abs(values) * relative_std
        names = list(self.truth) + [f"{name}{SPREAD}" for name in self.truth]
        return pd.DataFrame(np.hstack([values, spreads]), stamps_at(origin, edges_s), names)
