"""What one call says, checked and sorted."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import Finding, InputError, raise_any, suggestion
from ..forecasts.forecaster import LEARNT, as_forecast
from ..inputs.profiles.names import OUTRIGHT, SPREAD
from ..inputs.tables import Tables
from ..model.microgrid import Microgrid
from .measurements import StateNames, as_numbers, implausible
from .models import SiteInputs
from .series import Series, bound

_MOST_NAMED = 5


@dataclass(frozen=True)
class Call:
    """`values` has the series that are measured, and `refused` whatever cannot be true."""

    state: dict[str, float]
    values: dict[str, float]
    refused: dict[str, float]
    series: Series
    frames: list[pd.DataFrame] | None

    @classmethod
    def read(
        cls,
        inputs: SiteInputs,
        grid: Microgrid,
        series: Series,
        record: pd.DataFrame,
        measurements: Any,
        frames: list[pd.DataFrame] | None,
    ) -> Call:
        given = as_numbers(measurements)
        in_forecast = _names(frames)
        known = series.defaults.keys()
        state_names = StateNames(grid, known | in_forecast)
        state = {name: value for name, value in given.items() if name in state_names}
        names = given.keys() - state.keys()
        if new := (names | in_forecast) - known:
            raise_any(_of_no_element(inputs.tables, sorted(new & names)))
            _, binder = bound(inputs.tables, dict.fromkeys(sorted(new & names), 1.0))
            # Those of the made-up value are no faults of the call.
            raise_any(finding for finding in binder.findings if finding.row != "now")
            series = Series(inputs.tables, known | new)
            unknown = names - series.defaults.keys() - inputs.spare
            raise_any(_unknown(name, series.defaults) for name in sorted(unknown))
        values = {name: given[name] for name in series.defaults if name in names}
        wrong = implausible(inputs.tables, values, series.completed(record))
        wrong |= {name for name, value in state.items() if not state_names.is_plausible(name, value)}
        state, values = ({k: v for k, v in part.items() if k not in wrong} for part in (state, values))
        refused = {name: value for name, value in given.items() if name in wrong}
        return cls(state, series.from_profiles(values) | values, refused, series, frames)

    @property
    def in_forecast(self) -> set[str]:
        return _names(self.frames) & self.series.defaults.keys()

    def failure(self) -> str:
        texts = [
            f"{name} is missing" if np.isnan(value) else f"{name} cannot be {value:g}"
            for name, value in self.refused.items()
        ]
        return f"{_listed(texts)}, so the expected value is used" if texts else ""

    def remark(self) -> str:
        names = sorted(self.series.needed - self.values.keys() - self.refused.keys() - self.in_forecast)
        return f"the expected value is used for {_listed(names)}, for want of a measurement" if names else ""


def as_frames(forecast: Any, now: pd.Timestamp, reach_s: float) -> tuple[list[pd.DataFrame] | None, str]:
    """Also gives why there is none, if a function failed. That is how a weather service's outage looks."""
    forecast = as_forecast(forecast)
    if callable(forecast):
        try:
            given = forecast(now, pd.Timedelta(seconds=reach_s))
        except Exception as error:
            return None, f"the forecast failed ({error!r:.100}), so the learnt one is used"
        forecast = as_forecast(given, f"forecast({now})")
    if isinstance(forecast, list):
        return forecast, ""
    if forecast not in (None, LEARNT):
        raise InputError(
            f"forecast: a live site cannot use {forecast!r}. Give a DataFrame, or none to learn it."
        )
    return None, ""


def _names(frames: list[pd.DataFrame] | None) -> set[str]:
    names = {str(name).strip().lower() for name in frames[0]} if frames else set()
    return {name for name in names if not name.endswith(SPREAD)}


def _of_no_element(tables: Tables, names: list[str]) -> Iterator[Finding]:
    for parts in filter(None, map(OUTRIGHT.fullmatch, names)):
        table, index, _ = parts.groups()
        if table in tables.schema and index not in tables[table].index.astype(str):
            yield Finding(
                f'measurements: "{parts[0]:.60}": net.{table} has no index {index:.20}.', "Correct it."
            )


def _unknown(name: str, known: Mapping[str, float]) -> Finding:
    cause = f'measurements: no element follows "{name:.60}".{suggestion(name[:60], known)}'
    if OUTRIGHT.fullmatch(name):
        return Finding(cause, "Leave it out.")
    return Finding(cause, "Name it as table.index.column, or put its name in an element's profile column.")


def _listed(texts: list[str]) -> str:
    more = f" and {len(texts) - _MOST_NAMED} more" if len(texts) > _MOST_NAMED else ""
    return ", ".join(texts[:_MOST_NAMED]) + more
