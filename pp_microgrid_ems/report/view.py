"""A result as the charts read it: named series, thinned to as many points as a chart can show."""

from __future__ import annotations

import html
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ..data.errors import InputError
from ..data.site import Element, Kind, Site, Unit

_MOST_POINTS = 1500
_KIND_BY_TABLE: dict[str, Kind] = {
    "ext_grid": "utility",
    "gen": "engine",
    "sgen": "renewable",
    "storage": "battery",
}
_KW_BELOW_MW = 0.5
RED = "#c0392b"
LIMIT = {"color": RED, "dash": "dash", "width": 1}


@runtime_checkable
class Result(Protocol):
    """What the report reads of a run's result. The result calls the report, so its class is not imported."""

    steps: pd.DataFrame
    summary: dict[str, Any]
    _site: Site | None
    _plan: Any

    def __getitem__(self, name: str, /) -> pd.DataFrame: ...

    def __contains__(self, name: object, /) -> bool: ...

    def __iter__(self) -> Iterator[str]: ...


PHASE_COLORS = {"a": "31,119,180", "b": "230,126,34", "c": "39,140,80"}


class NothingToPlot(InputError):
    """The report leaves such a chart out."""


def as_text(name: str) -> str:
    """Escape a name, in which Plotly would otherwise read tags and a notebook formulas."""
    return html.escape(name, quote=False).replace("$", "&#36;")


class View:
    def __init__(self, result: Result) -> None:
        if not isinstance(result, Result):
            raise InputError(
                f"result: got a {type(result).__name__}. Pass what simulate or load_result returned."
            )
        self.result = result
        self.steps = result.steps
        self.site = result._site or _guessed_site(result)
        self._steps_per_point = math.ceil(len(self.steps) / _MOST_POINTS)
        stamps = self.steps.index
        self.end = stamps[-1] + pd.Timedelta(hours=self.site.last_step_h)
        edges = stamps[:: self._steps_per_point].append(pd.DatetimeIndex([self.end]))
        # Across a clock change the axis keeps the first offset, or an hour would lie on another.
        offsets = edges.tz_localize(None).asi8 - edges.asi8
        has_clock_change = np.ptp(offsets) > 0
        self._zone_note = f"all times in {stamps[0]:%Z}, as at the start" if has_clock_change else None
        if stamps.tz:
            edges = edges.tz_convert(None) + stamps[0].utcoffset()
        # Plotly takes milliseconds for dates, and they pack smaller than text.
        self.edges_ms = edges.as_unit("ms").asi8.astype(float)

    @property
    def is_on_a_forecast(self) -> bool:
        """With perfect foresight, or under a dispatch rule, a run has no such column."""
        return "planned_renewable_mw" in self.steps

    @property
    def power_unit(self) -> tuple[int, str]:
        """How many of the charts' unit of power make a MW, and its name."""
        return (1000, "kW") if self.steps["load_mw"].max() < _KW_BELOW_MW else (1, "MW")

    @property
    def negligible_mw(self) -> float:
        return float(1e-5 * self.steps["load_mw"].max())

    @property
    def stores(self) -> Sequence[Element]:
        return self.site.stores or [unit for unit in self.site.units if unit.table == "storage"]

    def frame(self, name: str, what: str) -> pd.DataFrame:
        if name not in self.result or self.result[name].isna().all().all():
            raise NothingToPlot(f'result: it has no {what}, "{name}". Plot one that has.')
        return self.result[name]

    def named(self, elements: Sequence[Element], column: str) -> pd.DataFrame:
        """A column for each of the elements that has this result."""
        found = [e for e in elements if f"res_{e.table}.{column}" in self.result]
        series = [self.result[f"res_{e.table}.{column}"][e.index].to_numpy() for e in found]
        data = np.reshape(series, (len(found), len(self.steps))).T
        return pd.DataFrame(data, self.steps.index, labels(found))

    def thinned(self, values: Any, how: str = "mean") -> np.ndarray:
        """One value for each point of a chart. `how` combines the steps of a point."""
        point_of_step = np.arange(len(self.steps)) // self._steps_per_point
        by_point = pd.DataFrame(np.asarray(values, float)).groupby(point_of_step).agg(how)
        points = by_point.to_numpy(np.float32)
        return points[:, 0] if np.ndim(values) == 1 else points

    def stairs(
        self, values: Any, name: str, color: str | None = None, how: str = "mean", /, **more: Any
    ) -> go.Scatter:
        """A value holds from its stamp to the next."""
        x = self.edges_ms
        y = np.append(self.thinned(values, how), np.float32("nan"))
        # The last value before a gap, or before the end, needs a point at its own end.
        ends = 1 + np.flatnonzero(np.isnan(y[1:]) & ~np.isnan(y[:-1]))
        x = np.insert(x, ends, x[ends])[:-1]
        y = np.insert(y, ends, y[ends - 1])[:-1]
        line = {"shape": "hv", "color": color, "width": 1.5} | more.pop("line", {})
        return go.Scatter(x=x, y=y, name=name, mode="lines", line=line, **more)

    def band(self, low: Any, high: Any, name: str, **more: Any) -> go.Scatter:
        """A closed outline for each stretch that has values."""
        low = self.thinned(low, "min")
        high = self.thinned(high, "max")
        x = []
        y = []
        has_value = np.pad(~np.isnan(low), 1)
        stretches = np.flatnonzero(np.diff(has_value)).reshape(-1, 2)
        for first, last in stretches:
            # The outline runs along the lows and back along the highs. NaN parts it from the next.
            corners_ms = self.edges_ms[first : last + 1].repeat(2)[1:-1]
            x += [*corners_ms, *corners_ms[::-1], corners_ms[0], corners_ms[0]]
            y += [*low[first:last].repeat(2), *high[first:last].repeat(2)[::-1], low[first], np.nan]
        look = {"mode": "none", "fill": "toself", "hoverinfo": "skip", "showlegend": False}
        return go.Scatter(x=np.array(x), y=np.array(y, np.float32), legendgroup=name, **look, **more)

    def over_time(self, figure: go.Figure, title: str, unit: str | None = None) -> go.Figure:
        if self._steps_per_point > 1:
            title += f" ({self._steps_per_point} steps to a point)"
        styled(figure, title)
        figure.update_layout(hovermode="x unified")
        figure.update_xaxes(type="date", range=self.edges_ms[[0, -1]].tolist())
        bottom_axis = list(figure.select_xaxes())[-1]
        bottom_axis.title = self._zone_note
        figure.update_yaxes(hoverformat=".4~g")
        if unit:
            figure.update_yaxes(title=unit)
        return figure


def labels(elements: Sequence[Element]) -> list[str]:
    """The elements' names, with table and index where two have the same."""
    counts = Counter(element.label for element in elements)
    texts = []
    for element in elements:
        text = element.label
        if counts[text] > 1:
            text += f" ({element.table} {element.index})"
        texts.append(as_text(text))
    return texts


def indices(result: Result, name: str) -> list[int]:
    """The elements that have this result."""
    return list(result[name].columns) if name in result else []


def styled(figure: go.Figure, title: str) -> go.Figure:
    return figure.update_layout(
        title={"text": title, "x": 0, "xref": "paper"},
        template="plotly_white",
        height=figure.layout.height or 380,
        margin={"l": 70, "r": 20, "t": 50, "b": 45},
    )


def _guessed_site(result: Result) -> Site:
    """For a result that was saved with no description of its net."""
    stamps = result.steps.index
    units = [
        Unit(table=table, index=index, kind=kind, is_committable=table == "gen")
        for table, kind in _KIND_BY_TABLE.items()
        for index in indices(result, f"res_{table}.p_mw")
    ]
    last_step_h = (stamps[-1] - stamps[-2]).total_seconds() / 3600 if len(stamps) > 1 else 1.0
    return Site(last_step_h=last_step_h, units=units)
