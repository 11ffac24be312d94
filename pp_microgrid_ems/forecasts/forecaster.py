"""The user's `forecast`, in any of its forms, as what a plan made at some time may know."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.clock import stamps_at
from ..data.errors import Finding, InputError, InputWarning, raise_any, suggestion
from ..data.horizon import DAY_S
from ..data.settings import Settings
from ..inputs.binding import Binder
from ..inputs.profile_files import as_profiles
from ..inputs.profiles.spacing import gaps
from ..inputs.sessions import Sessions
from ..inputs.tables import Tables
from ..inputs.timeline import Source, Timeline
from ..model.microgrid import Microgrid
from .forecast import Forecast, persisting, typical_spread
from .learnt import Learner, LearntForecast, learnt_from
from .noise import NoisyForecast

PERSISTENCE = "persistence"
LEARNT = "learnt"
# A week has each kind of day once.
_MOST_PAST_DAYS = 7
_GIVE_AGAIN = "After loading, set the controller's forecast to it again."


def as_forecast(forecast: Any, label: str = "forecast") -> Any:
    """None, a method's name, a function, or a list of frames with a time index: one for each scenario."""
    if isinstance(forecast, str) and forecast not in (PERSISTENCE, LEARNT):
        raise InputError(
            f'{label}: "{forecast}" is no kind of forecast.{suggestion(forecast, [PERSISTENCE, LEARNT])} '
            'Pass a DataFrame, a list of them, a function, "learnt" or "persistence"; '
            "read_profiles opens a file."
        )
    if callable(forecast):
        _check_signature(forecast, label)
    if forecast is None or isinstance(forecast, str) or callable(forecast):
        return forecast
    if not isinstance(forecast, list | tuple):
        return [as_profiles(forecast, label)]
    if not forecast:
        raise InputError(f"{label}: the list is empty. Give a DataFrame for each scenario.")
    frames = [as_profiles(frame, f"{label}[{k}]") for k, frame in enumerate(forecast)]
    raise_any(
        f"{label}[{k}]: its stamps or columns differ from those of {label}[0]. Give all scenarios the same."
        for k, frame in enumerate(frames)
        if not frame.index.equals(frames[0].index) or set(frame.columns) != set(frames[0].columns)
    )
    return [frame[frames[0].columns] for frame in frames]


def _check_signature(function: Callable[..., Any], label: str) -> None:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        raise InputError(f"{label}: the function cannot be called. Make it f(now, horizon).") from None
    except ValueError:
        # A built-in function has no signature to check.
        pass


def to_stored(forecast: Any, place: str) -> Any:
    """A saved net holds no code, and so no function of the user's."""
    if isinstance(forecast, NoisyForecast):
        return {"noisy": {field.name: getattr(forecast, field.name) for field in fields(forecast)}}
    if isinstance(forecast, LearntForecast):
        return {LEARNT: forecast.history}
    if callable(forecast):
        warnings.warn(
            f"{place}: its forecast is a function, which is not saved. {_GIVE_AGAIN}",
            InputWarning,
            stacklevel=2,
        )
        return {"function": None}
    return forecast


def from_stored(stored: Any, place: str) -> Any:
    def lost(now: Any, horizon: Any) -> None:
        raise InputError(f"{place}: its forecast was a function, which was not saved. {_GIVE_AGAIN}")

    if not isinstance(stored, dict):
        return stored
    if LEARNT in stored:
        return LearntForecast(stored[LEARNT])
    return NoisyForecast(**stored["noisy"]) if "noisy" in stored else lost


class Forecaster:
    """`standing` is the forecast that holds at all times, or the profiles if each time has its own."""

    def __init__(
        self,
        given: Any,
        binder: Binder,
        profiles: Forecast,
        origin: pd.Timestamp,
        edges_s: Callable[[pd.DatetimeIndex, str], np.ndarray],
    ) -> None:
        self._given = given
        self._binder = binder
        self._profiles = profiles
        self._origin = origin
        self._edges_s = edges_s
        self.is_exact = given is None
        self.is_function = callable(given)
        self.name = given if isinstance(given, str) else ""
        self.standing = profiles
        self._learners = [Learner() for _ in profiles.expected.sources]
        self._warned: set[str] = set()
        if isinstance(given, list):
            label = given[0].attrs.get("file", "forecast")
            self.standing = self._bind(given, label, binder, 0.0)

    @property
    def outlook(self) -> Timeline | None:
        """What a step may expect without asking for a forecast, if there is one that holds at all times."""
        return self.standing.expected if self.is_exact or isinstance(self._given, list) else None

    def issued(
        self, time_s: float, reach_s: float, grid: Microgrid, tables: Tables, settings: Settings
    ) -> Forecast:
        """What is known at that time of the `reach_s` seconds to come."""
        if self.name == PERSISTENCE:
            return self._persisting(time_s, tables)
        if self.name == LEARNT:
            return self._learnt(time_s, reach_s, tables)
        if not self.is_function:
            if self._given:
                self._warn(self._ends_early(self.standing, time_s, reach_s))
            return self.standing
        now = stamps_at(self._origin, np.array([time_s]))[0]
        if isinstance(self._given, LearntForecast) and not self._given.has_past(now):
            return self._learnt(time_s, reach_s, tables)
        label = f"forecast({now})"
        binder = self._binder.anew()
        frames = as_forecast(self._given(now, pd.Timedelta(seconds=reach_s)), label)
        if not isinstance(frames, list):
            raise InputError(f"{label}: it returned {frames!r}. Return a DataFrame, or a list of them.")
        forecast = self._bind(frames, label, binder, time_s)
        without_profile = self._cells_without_profile(forecast, label, tables)
        raise_any([*binder.findings, *without_profile, *refusals(forecast, tables)])
        self._warn([*binder.remarks, *remarks(forecast, grid), *self._ends_early(forecast, time_s, reach_s)])
        self._warn(without_spread(forecast, settings))
        return forecast

    def sessions(self, actual: Sessions, known_until_s: float) -> Sessions:
        """A forecast that goes by the past expects cars to come as they did. Any other knows when they do."""
        if self.name == PERSISTENCE:
            return actual.as_guessed(known_until_s, DAY_S)
        if self.name == LEARNT or isinstance(self._given, LearntForecast):
            return actual.as_guessed(known_until_s, actual.period_s(known_until_s))
        return actual

    def _persisting(self, time_s: float, tables: Tables) -> Forecast:
        sources = self._profiles.expected.sources
        known_days = int((time_s - max((source.edges_s[0] for source in sources), default=time_s)) // DAY_S)
        yesterday, *earlier = (
            Timeline([persisting(source, tables, time_s, days_ago) for source in sources])
            for days_ago in range(1, np.clip(known_days, 1, _MOST_PAST_DAYS) + 1)
        )
        spreads = [typical_spread(source) for source in yesterday.sources]
        return replace(self._profiles, expected=yesterday, typical_spreads=spreads, earlier_days=earlier)

    def _learnt(self, time_s: float, reach_s: float, tables: Tables) -> Forecast:
        sources = zip(self._profiles.expected.sources, self._learners, strict=True)
        learnt = [learnt_from(*pair, self._origin, tables, time_s, reach_s) for pair in sources]
        return Forecast(Timeline([expected for expected, _ in learnt]), [spread for _, spread in learnt])

    def _warn(self, found: Iterable[Finding]) -> None:
        for remark in found:
            kind = f"{remark.column}: {remark.remedy}"
            if kind not in self._warned:
                self._warned.add(kind)
                warnings.warn(remark, InputWarning, stacklevel=3)

    def _ends_early(self, forecast: Forecast, time_s: float, reach_s: float) -> Iterator[Finding]:
        """A forecast need not reach further than the profiles, which are padded in the same way."""
        end_s = forecast.expected.sources[-1].edges_s[-1]
        profiles_end_s = max(
            (source.edges_s[-1] for source in self._profiles.expected.sources), default=np.inf
        )
        if end_s <= time_s or end_s < min(time_s + reach_s, profiles_end_s) - 1e-3:
            end, now = stamps_at(self._origin, np.array([end_s, time_s]))
            cause = f"forecast: it ends at {end}, so at {now} the plan repeats its last day or row."
            yield Finding(cause, "Give one that covers the horizon of each plan.")

    def _bind(self, frames: list[pd.DataFrame], label: str, binder: Binder, time_s: float) -> Forecast:
        edges_s = self._edges_s(frames[0].index, label)
        sources = []
        for k, frame in enumerate(frames):
            frame_label = f"{label}[{k}]" if len(frames) > 1 else label
            sources.append(binder.frame(frame_label, frame, edges_s, is_forecast=True))
        if edges_s[0] > time_s:
            cause = f"{label}: it begins only at {frames[0].index[0]}, and its first row holds until then."
            now = stamps_at(self._origin, np.array([time_s]))[0]
            binder.remarks.append(Finding(cause, f"Let it begin with the plan, at {now}."))
        # A noisy forecast has rows of any length, and never leaves one out.
        for row in [] if isinstance(self._given, NoisyForecast) else gaps(frames[0].index)[:1]:
            cause = f"{label}: there is a gap before {frames[0].index[row]}, and the row before it holds."
            binder.remarks.append(Finding(cause, "Add the missing rows."))
        mean = replace(sources[0], data=np.mean([source.data for source in sources], axis=0))
        return Forecast(
            Timeline([*self._profiles.expected.sources, mean]),
            [*self._profiles.spreads, *binder.spreads(label, frames[0], edges_s)],
            sources if len(sources) > 1 else (),
        )

    def _cells_without_profile(self, forecast: Forecast, label: str, tables: Tables) -> Iterator[Finding]:
        """The models are built for the cells that the profiles drive, so a forecast can give no others."""
        for (name, column), rows in forecast.expected.profiled.items():
            profiled_rows = self._profiles.expected.profiled.get((name, column), np.zeros(0, int))
            for row in np.setdiff1d(rows, profiled_rows).tolist():
                cause = f"{label} gives its {column}, which the profiles do not."
                yield tables[name].finding(row, column, cause, "Add what really happens to the profiles.")

    @property
    def sources(self) -> list[Source]:
        """All that a resumed run must have in common with its beginning."""
        return [*self.standing.expected.sources, *self.standing.spreads, *self.standing.scenarios]


def refusals(forecast: Forecast, tables: Tables) -> Iterator[Finding]:
    for (name, column), row in forecast.uncertain():
        definition = tables.schema[name][column]
        if isinstance(definition.default, bool) or definition.stepwise:
            remedy = "Make it the same in all of them; island_hours prepares for an outage."
            yield tables[name].finding(row, column, f"{column} cannot differ between scenarios.", remedy)


def without_spread(forecast: Forecast, settings: Settings) -> Iterator[Finding]:
    if settings.uncertainty and not (forecast.spreads or forecast.scenarios):
        remedy = "Add .std columns, or pass a list of forecasts."
        yield Finding("settings: uncertainty has no effect, since the forecast has no spread.", remedy)


def remarks(forecast: Forecast, grid: Microgrid) -> Iterator[Finding]:
    if forecast.scenarios and forecast.spreads:
        cause = "forecast: its list is the scenarios, so the .std columns have no effect."
        yield Finding(cause, "Drop them, or pass one DataFrame.")
    units = grid.units
    tables = grid.tables
    is_set_by_plan = units.is_dispatched & ~units.is_curtailable
    set_by_plan = set(zip(units.table[is_set_by_plan], units.position[is_set_by_plan].tolist(), strict=True))
    reported = set()
    for (name, column), row in forecast.uncertain():
        takes_mean = not tables.schema[name][column].may_be_uncertain or (name, row) in set_by_plan
        if takes_mean and (name, column) not in reported:
            reported.add((name, column))
            remedy = "Scenarios act on demand, on renewables and on units that are not controllable."
            yield tables[name].finding(row, column, f"the plan takes the mean of its {column}.", remedy)
