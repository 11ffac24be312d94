"""A microgrid's operating limits over any steps: as they really are, or as a forecast expects them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from ..data.clock import Clock
from ..data.errors import Finding
from ..data.horizon import Horizon
from ..data.settings import Settings
from ..inputs.sessions import Sessions, warn_of_unused_zones
from ..inputs.tables import Tables, Varies
from ..inputs.timeline import Timeline
from ..inputs.values import Values
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits, SeparateSteps
from ..model.operating_point import OperatingPoint
from ..model.state import State
from .errors import ErrorHistory, ErrorSpread, Experience
from .forecast import Forecast
from .forecaster import Forecaster
from .splitting import split_horizon


class Conditions:
    """Time is in seconds from `origin`, the first stamp. `tables` may be replaced by a later reading."""

    def __init__(
        self,
        grid: Microgrid,
        tables: Tables,
        settings: Settings,
        origin: pd.Timestamp,
        horizon: Horizon,
        profiles: Timeline,
        forecaster: Forecaster,
    ) -> None:
        self.tables = tables
        self.horizon = horizon
        self.profiles = profiles
        self._grid = grid
        self._settings = settings
        self._origin = origin
        self._forecaster = forecaster
        self.sessions = Sessions.of(tables["ev_session"], origin)
        warn_of_unused_zones(tables["ev_session"], origin)

    def session_remarks(self, end_s: float) -> Iterator[Finding]:
        sessions = self.sessions
        is_used = (sessions.departure_s > 0) & (sessions.arrival_s < end_s)
        if len(sessions) and not is_used.any():
            cause = f"ev_session: no session lies within the profiles, which begin at {self._origin}."
            yield Finding(cause, "Give both the same dates.")
        is_short = sessions.departure_s - sessions.arrival_s < self.horizon.interval_s
        cause = "it is shorter than a step. If the car's last session ends in that step too, it is left out."
        yield from islice(
            self.tables["ev_session"].findings(is_short, "departure", cause, "Use shorter steps."), 1
        )

    def go_on_with(self, origin: pd.Timestamp, profiles: Timeline, forecaster: Forecaster) -> None:
        self._origin = origin
        self.profiles = profiles
        self._forecaster = forecaster

    @property
    def is_foreseen(self) -> bool:
        return self._forecaster.is_exact

    def horizon_at(self, time_s: float) -> Horizon:
        if not self._settings.ends_at_midnight:
            return self.horizon
        midnight_s = float(self._clock(np.array([time_s])).daily_s(0, np.array([1]))[0])
        return self.horizon.until(midnight_s - time_s)

    def split(self, horizon: Horizon, time_s: float, forecast: Forecast) -> Horizon:
        """The horizon of a plan that begins then, with an edge at each deadline and change of a limit."""
        clock = self._clock(time_s + horizon.edges_s)
        return split_horizon(horizon, clock, self._grid, forecast.expected, self.tables)

    def actual(self, edges_s: np.ndarray, state: State | None = None) -> OperatingLimits:
        values = self.profiles.window(self.tables, edges_s)
        return self._limits(values, edges_s, self._forecaster.outlook, state, self.sessions)

    def actual_step(self, time_s: float, state: State | None = None) -> OperatingLimits:
        """In the control interval that begins then."""
        return self.actual(time_s + self.horizon.edges_s[:2], state)

    def separate_steps(self, values: Values) -> SeparateSteps:
        """Control intervals with these actual values, on a site where nothing goes by the clock."""
        limits = self._grid.limits(values, clock=self._clock(self.horizon.edges_s[:2]), kind=SeparateSteps)
        assert isinstance(limits, SeparateSteps)
        return limits

    def are_unchanged(self, earlier: OperatingLimits) -> bool:
        """In these steps, whatever a user has edited in the net since. Other edits make a new study."""
        if earlier.values.tables is self.tables:
            return True
        edges_s = earlier.clock.edges_s
        before, now = (
            self.profiles.window(tables, edges_s) for tables in (earlier.values.tables, self.tables)
        )
        return all(
            np.array_equal(before(table, column.name), now(table, column.name), equal_nan=True)
            for name, table in self.tables.tables.items()
            for column in self.tables.schema[name].values()
            if len(table) and column.varies is Varies.FREELY
        )

    def forecast(self, issued_s: float, reach_s: float) -> Forecast:
        """What is known at that time of the `reach_s` seconds to come."""
        forecast = self._forecaster.issued(issued_s, reach_s, self._grid, self.tables, self._settings)
        if not len(self.sessions):
            return forecast
        known_until_s = issued_s + self.horizon.interval_s
        return replace(forecast, sessions=self._forecaster.sessions(self.sessions, known_until_s))

    def expected(
        self, forecast: Forecast, edges_s: np.ndarray, state: State, present: OperatingLimits | None = None
    ) -> OperatingLimits:
        """With `present`, an outage that the forecast lacks is taken to last."""
        now = present.values if present and not self._forecaster.is_exact else None
        values = forecast.window(self.tables, edges_s, now)
        return self._limits(
            values,
            edges_s,
            forecast.expected,
            state,
            self.sessions if forecast.sessions is None else forecast.sessions,
        )

    def _limits(
        self,
        values: Values,
        edges_s: np.ndarray,
        outlook: Timeline | None,
        state: State | None,
        sessions: Sessions,
    ) -> OperatingLimits:
        """The `state` is that at the first edge."""
        clock = self._clock(edges_s)
        if len(self._grid.cars):
            values = sessions.applied_to(values, self._grid.cars, edges_s)
        if state:
            for device in self._grid.devices:
                values = device.with_state(values, state, clock.hours)
        return self._grid.limits(values, clock=clock, outlook=outlook)

    def error_spread(self, forecast: Forecast, history: ErrorHistory, edges_s: np.ndarray) -> ErrorSpread:
        """For a plan that will be followed between these two times."""
        stated = self._grid.limits(forecast.error_samples(self.tables, edges_s))
        return ErrorSpread(history, stated, self._settings.risk_percent, bool(forecast.scenarios))

    def learnt(
        self, before: Experience, forecast: Forecast, planned: OperatingPoint, actual: OperatingLimits
    ) -> Experience:
        """The experience after one more step, which was planned on this forecast."""
        if self.is_foreseen:
            return before
        edges_s = actual.clock.edges_s
        uncorrected = forecast.expected.window(self.tables, edges_s)
        correction = before.correction.after(uncorrected, actual.values, edges_s, forecast.correction)
        return Experience(correction, before.history.after(planned.limits, planned.step, actual))

    def _clock(self, edges_s: np.ndarray) -> Clock:
        return Clock(self._origin, edges_s, self._settings.billing_period)
