"""The forecast of one call: the user's, and for each series that it lacks, one that is learnt."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..forecasts.forecast import Forecast, with_present_switches
from ..forecasts.forecaster import Forecaster
from ..forecasts.learnt import Learner, spread_of_powers
from ..inputs.binding import Binder
from ..inputs.profiles.names import is_switched
from ..inputs.sessions import Sessions
from ..inputs.timeline import Binding, Source, Timeline
from ..simulation.study import Study
from .cars import as_sessions


class LiveForecaster(Forecaster):
    """Every plan of a call gets the forecast that `issue` has made for it."""

    def __init__(self, study: Study) -> None:
        nothing = Forecast(Timeline([]))
        super().__init__(self._frames, Binder(study.tables), nothing, study.origin, study.edges_s)
        self._study = study
        self._learner = Learner()
        self._user_frames: list[pd.DataFrame] | None = None
        self._forecast = nothing
        self.reported = as_sessions([], study.grid.cars)

    def _frames(self, now: Any, horizon: Any) -> Any:
        return self._user_frames

    def issue(
        self, now_s: float, record: pd.DataFrame, present: Source, frames: list[pd.DataFrame] | None
    ) -> None:
        """A series with no past in the `record` stays at its `present` value, as all switches do."""
        study = self._study
        self._origin = study.origin
        rows = record.index.to_numpy(), record.reindex(columns=present.names).to_numpy(float)
        edges_s, values, std = self._learner.predict(study.origin, *rows, now_s, study.reach_s)
        is_learnt = ~np.isnan(values)
        values = with_present_switches(
            present, study.tables, now_s, np.where(is_learnt, values, present.data)
        )
        learnt = replace(present, edges_s=edges_s, data=values)
        spread = spread_of_powers(replace(learnt, data=np.where(is_learnt, std, 0)), study.tables)
        self._forecast = Forecast(Timeline([learnt]), [spread])
        if frames:
            self._profiles = Forecast(Timeline([learnt]))
            self._user_frames = frames
            given = super().issued(now_s, study.reach_s, study.grid, study.tables, study.settings)
            spreads = [_without(spread, given.expected.sources[-1]), *given.spreads]
            self._forecast = replace(given, spreads=() if given.scenarios else spreads)

    def expected_now(self, now_s: float) -> dict[str, float]:
        """Each series in the first step. A switch is on only if it is so all through the step."""
        edges_s = now_s + self._study.horizon.edges_s[:2]
        expected = {}
        for source in self._forecast.expected.sources:
            means = (source.weights(edges_s) @ source.data)[0].tolist()
            for name, mean in zip(source.names, means, strict=True):
                expected[name.lower()] = float(np.floor(mean + 1e-9)) if is_switched(name) else mean
        return expected

    def sessions(self, actual: Sessions, known_until_s: float) -> Sessions:
        """The booked ones are known. Cars that came without a booking are expected to come so again."""
        return actual.before(self.reported.repeated(known_until_s, self.reported.period_s(known_until_s)))

    def issued(self, *_: Any) -> Forecast:
        return self._forecast


def _without(spread: Source, given: Source) -> Source:
    bindings = {}
    for key, own in spread.bindings.items():
        stays = ~np.isin(own.rows, given.bindings[key].rows if key in given.bindings else [])
        bindings[key] = Binding(own.rows[stays], own.series[stays], own.is_relative[stays])
    return replace(spread, bindings=bindings)
