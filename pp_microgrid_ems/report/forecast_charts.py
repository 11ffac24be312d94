"""The charts of a run on a forecast: the plan beside the outcome, and the margins held."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from .marks import with_marks
from .view import RED, NothingToPlot, Result, View

# The title of a panel's axis, and its lines.
Panels = dict[str, list[go.Scatter]]

_STORE_COLORS = "#1f8fc4", "#8e6bbf", "#2a9d8f", "#c77dbb"
_PANEL_PX = 140


def plot_plan(result: Result) -> go.Figure:
    """The load, the renewable power, the state of charge and the cost, each as planned and as it came."""
    view = _on_a_forecast(result)
    steps = view.steps
    per_mw, unit = view.power_unit

    def pair(column: str, name: str, color: str, scale: float = 1) -> list[go.Scatter]:
        actual = view.stairs(scale * steps[column], name, color)
        planned = view.stairs(scale * steps[f"planned_{column}"], name, color)
        return _paired(actual, planned)

    panels = {f"load, {unit}": pair("load_mw", "load", "#111", per_mw) + _shed(view)}
    if (steps[["renewable_mw", "planned_renewable_mw"]] > view.negligible_mw).any(axis=None):
        panels[f"renewables, {unit}"] = pair("renewable_mw", "renewables", "#c99400", per_mw)
    if levels := _levels(view):
        panels["state of charge, %"] = levels
    panels["cost per step"] = pair("cost_eur", "cost", "#6b5b53")
    return _stacked(view, panels, "Plan and outcome: the plan is dotted")


def plot_margins(result: Result) -> go.Figure:
    """The room held against forecast error, beside the error that came, and the network's margins."""
    view = _on_a_forecast(result)
    steps = view.steps
    panels: Panels = {}
    if _is_held(view, "margin_up_mw") or _is_held(view, "margin_down_mw"):
        panels[f"power, {view.power_unit[1]}"] = _balance_margins(view)
    for column, name, axis, color in (
        ("margin_vm_pu", "voltage margin", "voltage, pu", "#8e6bbf"),
        ("margin_loading_percent", "loading margin", "loading, %", "#2a9d8f"),
    ):
        if _is_held(view, column):
            panels[axis] = [view.stairs(steps[column], name, color)]
    if not panels:
        raise NothingToPlot("result: it held no margin against forecast error. Plot one that did.")
    return _stacked(view, panels, "Margins held against forecast error")


def _on_a_forecast(result: Result) -> View:
    view = View(result)
    if not view.is_on_a_forecast:
        raise NothingToPlot("result: it was not planned on a forecast. Run simulate with a forecast.")
    return view


def _is_held(view: View, column: str) -> bool:
    return column in view.steps and bool((view.steps[column] > 0).any())


def _paired(actual: go.Scatter, planned: go.Scatter) -> list[go.Scatter]:
    """The two share an entry of the legend, and the plan is dotted."""
    name = actual.name
    actual.update(legendgroup=name)
    planned.update(legendgroup=name, name=f"{name}, planned", showlegend=False)
    planned.line.update(dash="dot", width=2)
    return [actual, planned]


def _shed(view: View) -> list[go.Scatter]:
    """The load is what was served, so without this line a shortage would look like a good forecast."""
    shed_mw = view.steps["shed_mw"]
    if not (shed_mw > view.negligible_mw).any():
        return []
    per_mw, _ = view.power_unit
    return [view.stairs(per_mw * shed_mw, "shed load", RED)]


def _levels(view: View) -> list[go.Scatter]:
    """Each store's state of charge at the steps' ends, or the mean of many."""
    stores = [store for store in view.stores if f"res_{store.table}.planned_soc_percent" in view.result]
    actual = view.named(stores, "soc_percent")
    planned = view.named(stores, "planned_soc_percent")
    first = np.array([getattr(store, "first_soc_percent", np.nan) for store in stores])
    if len(stores) > len(_STORE_COLORS):
        mean = f"mean of {len(stores)} stores"
        actual = actual.mean(axis=1).to_frame(mean)
        planned = planned.mean(axis=1).to_frame(mean)
        first = first.mean(keepdims=True)

    def line(percent: pd.Series, first_percent: float, name: str, color: str) -> go.Scatter:
        y = np.append(np.float32(first_percent), view.thinned(percent, "last"))
        return go.Scatter(x=view.edges_ms, y=y, name=name, mode="lines", line={"color": color, "width": 1.5})

    lines = []
    for name, first_percent, color in zip(actual, first, _STORE_COLORS, strict=False):
        actual_line = line(actual[name], first_percent, name, color)
        planned_line = line(planned[name], first_percent, name, color)
        lines += _paired(actual_line, planned_line)
    return lines


def _balance_margins(view: View) -> list[go.Scatter]:
    """The downward margin is below zero, so that an error that the margins cover lies between them."""
    steps = view.steps
    per_mw, _ = view.power_unit
    net_load_mw = steps["load_mw"] - steps["renewable_mw"]
    planned_net_load_mw = steps["planned_load_mw"] - steps["planned_renewable_mw"]
    return [
        view.stairs(per_mw * steps["margin_up_mw"], "upward margin", "#1f8fc4"),
        view.stairs(-per_mw * steps["margin_down_mw"], "downward margin", "#6fbde0"),
        view.stairs(per_mw * (net_load_mw - planned_net_load_mw), "net load - plan", "#111"),
        *_shed(view),
    ]


def _stacked(view: View, panels: Panels, title: str) -> go.Figure:
    """The panels, one below the other on one time axis."""
    panels_px = _PANEL_PX * len(panels)
    figure = make_subplots(len(panels), 1, shared_xaxes=True, vertical_spacing=22 / panels_px)
    for row, (axis, lines) in enumerate(panels.items(), 1):
        figure.add_traces(lines, rows=row, cols=1)
        figure.update_yaxes(title=axis, rangemode="tozero", row=row)
    figure.update_layout(height=180 + panels_px, showlegend=True, legend_tracegroupgap=0)
    return with_marks(view.over_time(figure, title), view)
