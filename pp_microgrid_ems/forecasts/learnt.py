"""Forecasts that are learnt from a site's own history."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.clock import stamps_at
from ..data.errors import InputError, raise_any, warn
from ..data.horizon import DAY_S
from ..inputs.profile_files import as_profiles
from ..inputs.profiles.names import SPREAD, is_power, is_switched
from ..inputs.tables import Tables
from ..inputs.timeline import Source
from .forecast import persisting, typical_spread, with_present_switches
from .past import Past
from .predictors import DAYS_COMPARED
from .regression import DAYS_FITTED, Regression

DAYS_REMEMBERED = DAYS_FITTED + DAYS_COMPARED
_DAYS_TO_PREDICT_FROM = DAYS_COMPARED + 2


class Prediction(NamedTuple):
    """Row k of `values` and of `std` holds from `edges_s[k]` to `edges_s[k + 1]`."""

    edges_s: np.ndarray
    values: np.ndarray
    std: np.ndarray


class Learner:
    """A prediction depends on the rows before it and on nothing else, so a resumed run repeats it."""

    def __init__(self) -> None:
        self._fitted_to: tuple[Any, ...] = ()
        self._regression: Regression | None = None

    def predict(
        self, origin: pd.Timestamp, starts_s: np.ndarray, data: np.ndarray, now_s: float, reach_s: float
    ) -> Prediction:
        """From the rows that begin before `now_s`. A series with no value in them is NaN."""
        rows = int(np.searchsorted(starts_s, now_s - 1e-4))
        if not rows:
            unknown = np.full((1, data.shape[1]), np.nan)
            return Prediction(np.array([now_s, now_s + reach_s]), unknown, np.zeros(unknown.shape))
        past = Past.of(origin, starts_s[:rows], data[:rows], now_s, _DAYS_TO_PREDICT_FROM)
        regression = self._fitted(past, starts_s[:rows], data[:rows], now_s)
        first_s = past.end_s - past.interval_s
        # The last row may not be over yet.
        values = [past.values[:, [past.count - 1]]]
        std = [np.zeros(values[0].shape)]
        end_s = now_s + reach_s - 1e-3
        while True:
            day, day_std = regression.day_ahead(past, is_first_day=len(values) == 1)
            values.append(day)
            std.append(day_std)
            if past.end_s + DAY_S >= end_s:
                break
            past = past.followed_by(day)
        values[0] = np.where(np.isnan(values[0]), values[1][:, :1], values[0])
        edges_s = np.round(first_s + past.interval_s * np.arange((len(values) - 1) * past.per_day + 2), 3)
        first = max(int(np.searchsorted(edges_s, now_s + 1e-4)) - 1, 0)
        last = max(int(np.searchsorted(edges_s, end_s)), first + 1)
        edges_s = np.append(now_s, edges_s[first + 1 : last + 1])
        return Prediction(edges_s, np.hstack(values).T[first:last], np.hstack(std).T[first:last])

    def _fitted(self, past: Past, starts_s: np.ndarray, data: np.ndarray, now_s: float) -> Regression:
        """It is fitted once a day, to the rows before midnight in UTC."""
        midnight_s = round(now_s - (past.origin.timestamp() + now_s) % DAY_S, 3)
        rows = int(np.searchsorted(starts_s, midnight_s - 1e-4))
        fitted_to = midnight_s, past.interval_s, data.shape[1], data[rows - 1 : rows].tobytes()
        if self._regression is None or fitted_to != self._fitted_to:
            earlier = replace(past, values=np.full((data.shape[1], past.per_day + 1), np.nan))
            if rows:
                recorded = starts_s[:rows], data[:rows]
                earlier = Past.of(past.origin, *recorded, midnight_s, DAYS_REMEMBERED, past.interval_s)
            self._regression = Regression.fit(earlier)
            self._fitted_to = fitted_to
        return self._regression


def learnt_from(
    source: Source, learner: Learner, origin: pd.Timestamp, tables: Tables, now_s: float, reach_s: float
) -> tuple[Source, Source]:
    """The forecast of a study's profiles, and its spread. The very first step has only its own row."""
    if now_s <= source.edges_s[0]:
        persisted = persisting(source, tables, now_s)
        return persisted, typical_spread(persisted)
    starts_s = source.edges_s[:-1]
    data = source.data
    if now_s > source.edges_s[-1]:
        starts_s = source.cuts_s(np.array([max(now_s - DAYS_REMEMBERED * DAY_S, starts_s[0]), now_s]))[:-1]
        data = data[source.rows_at(starts_s + 1e-4)]
    edges_s, values, std = learner.predict(origin, starts_s, data, now_s, reach_s)
    expected = replace(source, edges_s=edges_s, data=with_present_switches(source, tables, now_s, values))
    return expected, spread_of_powers(replace(expected, data=std), tables)


def spread_of_powers(spread: Source, tables: Tables) -> Source:
    """A plan takes the expected value of a price or a limit, whatever its spread."""
    schema = tables.schema
    bindings = {
        key: binding for key, binding in spread.bindings.items() if schema[key[0]][key[1]].may_be_uncertain
    }
    return replace(spread, bindings=bindings)


def learnt_forecast(history: Any) -> LearntForecast:
    """A function `f(now, horizon)` for `forecast=`, which learns each series from its rows before `now`.

    It returns a DataFrame, with the standard deviations of the powers in `.std` columns.
    `history` is like the profiles, but may have gaps and NaN.
    """
    return LearntForecast(as_history(history))


def as_history(history: Any) -> pd.DataFrame:
    """The series as numbers, with NaN for whatever is not known."""
    frame = as_profiles(history, "history")
    frame = frame.loc[:, [not str(name).strip().lower().endswith(SPREAD) for name in frame]]
    numbers = frame.apply(pd.to_numeric, errors="coerce").astype(float)
    is_text = (numbers.isna() & frame.notna()).to_numpy()
    rows = is_text.argmax(axis=0)
    raise_any(
        f'history, column "{frame.columns[k]}", row {frame.index[rows[k]]}: the value is '
        f"{frame.iat[rows[k], k]!r}. Give a number or NaN, or drop the column."
        for k in np.flatnonzero(is_text.any(axis=0)).tolist()
    )
    return numbers.where(np.isfinite(numbers))


@dataclass(frozen=True, eq=False, repr=False)
class LearntForecast:
    history: pd.DataFrame
    _learner: Learner = field(default_factory=Learner, init=False)

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        stamps = self.history.index
        return np.round((stamps - stamps[0]).total_seconds().to_numpy(), 3), self.history.to_numpy(float)

    def _seconds(self, now: Any) -> float:
        origin = self.history.index[0]
        try:
            given, now = now, pd.Timestamp(now)
        except (ValueError, TypeError):
            given, now = now, pd.NaT
        if now is pd.NaT or isinstance(given, Real):
            raise InputError(f'learnt_forecast: now is {given!r}. Give a time, as "{origin}".')
        if not now.tz:
            now = now.tz_localize(origin.tz, ambiguous=True, nonexistent="shift_forward")
        elif not origin.tz:
            raise InputError(
                f"learnt_forecast: {now} has a time zone, and the history has none. Use tz_localize."
            )
        return round((now - origin).total_seconds(), 3)

    def has_past(self, now: Any) -> bool:
        return self._seconds(now) > 0

    def __call__(self, now: Any, horizon: Any) -> pd.DataFrame:
        origin = self.history.index[0]
        now_s = self._seconds(now)
        starts_s, data = self._rows
        reach_s = _as_seconds(horizon)
        edges_s, values, std = self._learner.predict(origin, starts_s, data, now_s, reach_s + 1)
        names = [str(name) for name in self.history]
        for series in np.flatnonzero([is_switched(name) for name in names]).tolist():
            known = data[(starts_s < now_s) & ~np.isnan(data[:, series]), series]
            values[:, series] = known[-1] if len(known) else np.nan
        are_powers = np.array([is_power(name) for name in names], bool)
        is_unknown = np.isnan(values).any(axis=0)
        for series in np.flatnonzero(is_unknown).tolist():
            outcome = "is forecast as 0" if are_powers[series] else "is left out"
            warn(f'learnt_forecast: "{names[series]}" has no value before the forecast, and {outcome}.')
        is_kept = np.append(are_powers | ~is_unknown, are_powers)
        columns = np.array(names + [name + SPREAD for name in names], object)
        table = np.nan_to_num(np.hstack([values, std]))
        if edges_s[-2] < now_s + reach_s:
            # A last row at the horizon's end says how long the one before it holds.
            table = np.vstack([table, table[-1]])
        return pd.DataFrame(table[:, is_kept], stamps_at(origin, edges_s[: len(table)]), columns[is_kept])


def _as_seconds(horizon: Any) -> float:
    try:
        seconds = np.nan if isinstance(horizon, Real) else pd.Timedelta(horizon).total_seconds()
    except (ValueError, TypeError):
        seconds = np.nan
    if not 0 < seconds <= 366 * DAY_S:
        raise InputError(f'learnt_forecast: horizon is {horizon!r}. Give a length of time, as "24h".')
    return float(seconds)
