"""A site's net and history, and the models that are built for the series known so far."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl

from ..data.errors import raise_any, warn
from ..data.horizon import Horizon
from ..data.settings import Settings, as_settings
from ..forecasts.forecaster import LEARNT
from ..forecasts.learnt import as_history
from ..inputs.binding import Binder, const_control_feeds, controllers_in_service
from ..inputs.profiles.names import is_switched
from ..inputs.sessions import Sessions
from ..inputs.tables import Net
from ..inputs.timeline import Source, Timeline
from ..simulation.kinds import NetReader
from ..simulation.step import Operator
from ..simulation.study import Study
from .cars import Session, as_sessions
from .forecaster import LiveForecaster
from .series import Series


class SiteInputs:
    """`history` has the series that are learnt. `spare` names its other columns, which a call may repeat."""

    def __init__(self, net: Net, settings: Settings | None, history: Any, constraints: Any) -> None:
        self.tables = NetReader(for_planning=True).read(net)
        raise_any(self.tables.findings)
        self.net = copy.deepcopy(net)
        self.settings = as_settings(settings)
        self.constraints = constraints
        if history is None and len(net.get("profiles", ())):
            history = net["profiles"]
        frames = self._take_const_controls()
        given = history.columns if isinstance(history, pd.DataFrame) else []
        if history is not None and not (isinstance(history, pd.DataFrame) and history.empty):
            frames.insert(0, as_history(history))
        self.history = self._checked(frames)
        self.spare = {str(name).strip().lower() for name in given}
        if not self.settings.horizon_minutes and len(self.history) > 1:
            spacing_minutes = self.history.index.to_series().diff().median().round("s").total_seconds() / 60
            self.settings.horizon_minutes = list(Horizon.growing(spacing_minutes).minutes)

    def _take_const_controls(self) -> list[pd.DataFrame]:
        """Measurements take their place. Those that have dates are history."""
        feeds, _ = const_control_feeds(self.net, self.tables)
        dated = [feed for feed in feeds if isinstance(feed.frame.index, pd.DatetimeIndex)]
        controls = [n for n, control in controllers_in_service(self.net) if isinstance(control, ConstControl)]
        if len(dated) < len(controls):
            warn("LiveEMS: a ConstControl without dates has no effect. Give its series as history.")
        self.net["controller"] = self.net["controller"].drop(controls)
        return [
            as_history(feed.frame.add_prefix(f"{feed.table}.").add_suffix(f".{feed.column}"))
            for feed in dated
        ]

    def _checked(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        history = pd.DataFrame(index=pd.DatetimeIndex([]))
        for frame in frames:
            known = frame.dropna(axis=1, how="all")
            binder = Binder(self.tables)
            source = binder.frame("history", known.ffill().bfill(), np.zeros(1), is_forecast=True)
            raise_any(binder.findings)
            for remark in binder.remarks:
                warn(remark)
            known = known.rename(columns=lambda name: str(name).strip().lower())
            learnt = known[[name.lower() for name in source.names if not is_switched(name)]]
            history = history.combine_first(learnt) if len(history) else learnt
        return history


class Models:
    """They hold for any values of the series that they were built for."""

    def __init__(self, inputs: SiteInputs, series: Series, measured: Mapping[str, float]) -> None:
        self.built_for = series.modelled
        values = series.defaults | dict(measured)
        row = pd.DataFrame(
            [{name: values[name] for name in self.built_for}], pd.DatetimeIndex(["2000-01-01"])
        )
        self.study = Study(inputs.net, row, inputs.settings, LEARNT, inputs.constraints)
        inputs.settings.horizon_minutes = list(self.study.horizon.minutes)
        self.operator = Operator(self.study, 0.0)
        self.forecaster = LiveForecaster(self.study)
        self._booked: tuple[str, Sessions] | None = None

    def booked(self, origin: pd.Timestamp) -> Sessions:
        if self._booked is None or self._booked[0] != str(origin.tz):
            self._booked = str(origin.tz), Sessions.of(self.study.tables["ev_session"], origin)
        return self._booked[1]

    def measure(self, origin: pd.Timestamp, present: Source, reported: list[Session]) -> None:
        """From now on, these values and sessions are what happens."""
        self.forecaster.reported = as_sessions(reported, self.study.grid.cars)
        sessions = self.forecaster.reported.before(self.booked(origin))
        for operator in filter(None, (self.operator, self.operator.alone)):
            operator.study.go_on_with(origin, Timeline([present]), self.forecaster)
            operator.study.conditions.sessions = sessions
