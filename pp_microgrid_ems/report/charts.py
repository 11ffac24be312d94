"""A result's charts. Each is a plotly figure, and an `InputError` if the result has nothing to show in it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from ..data.result import Result
from ..data.site import Element
from .view import LIMIT, NothingToPlot, View, labels, styled

# In the order of the stack, with the name of all of a kind together.
_KINDS = {
    "engine": ("engines", ["#6b5b53", "#9c8578", "#4a403b", "#bfa99b", "#826f64"]),
    "utility": ("utility", ["#7f8fa6", "#aab6c6"]),
    "renewable": ("renewables", ["#f2b705", "#7fb800", "#f7d560", "#a8d05a"]),
    "fuel cell": ("fuel cells", ["#8e6bbf", "#b49bd6"]),
    "battery": ("batteries", ["#1f8fc4", "#6fbde0", "#146488"]),
    "electrolyser": ("electrolysers", ["#c77dbb", "#dfb0d7"]),
    "flexible load": ("flexible loads", ["#2a9d8f", "#7fcac1"]),
}
_PHASES = {"a": "31,119,180", "b": "230,126,34", "c": "39,140,80"}
_MOST_OF_A_KIND = 5
_MOST_LINES = 12
_MOST_BRANCHES = 5
_NEAR_LIMIT_PU = 0.05
_KW_BELOW_MW = 0.5
_RED = "#c0392b"


_LOADS = "electrolyser", "flexible load"


def plot_dispatch(result: Result) -> go.Figure:
    """What feeds the microgrid, stacked. Charging and export are below zero."""
    view = View(result)
    figure = go.Figure()
    steps = view.steps
    steered_mw = 0.0
    negligible_mw = 1e-5 * steps["load_mw"].max()
    per_mw, unit_name = (1000, "kW") if steps["load_mw"].max() < _KW_BELOW_MW else (1, "MW")

    def stack(power_mw: pd.Series, name: str, color: str) -> None:
        is_listed = False
        for side, part_mw in (("above", power_mw.clip(lower=0)), ("below", power_mw.clip(upper=0))):
            if part_mw.abs().max() > negligible_mw:
                look = {"stackgroup": side, "fillcolor": color, "legendgroup": name, "line": {"width": 0}}
                figure.add_trace(
                    view.stairs(per_mw * part_mw.fillna(0), name, color, showlegend=not is_listed, **look)
                )
                is_listed = True

    for kind, (together, colors) in _KINDS.items():
        units = [unit for unit in view.site.units if unit.kind == kind]
        power_mw = view.named(units, "p_mw") * (-1 if kind in ("battery", *_LOADS) else 1)
        if units and kind in _LOADS:
            steered_mw -= power_mw.sum(axis=1)
        if len(units) > _MOST_OF_A_KIND:
            power_mw = power_mw.sum(axis=1).to_frame(f"{len(units)} {together}")
        elif kind == "utility" and len(units) == 1 and not units[0].name:
            power_mw = power_mw.rename(columns=lambda _, name=together: name)
        for (name, own_mw), color in zip(power_mw.items(), cycle(colors), strict=False):
            stack(own_mw, name, color)
    stack(steps["shed_mw"], "shed load", _RED)
    stack(steps["curtailed_mw"], "curtailed", "rgba(242,183,5,0.2)")
    figure.add_trace(view.stairs(per_mw * (steps["load_mw"] - steered_mw), "load", "#111"))
    return view.over_time(
        figure.update_layout(height=460, legend_tracegroupgap=0),
        "Dispatch, with charging and export below zero",
        unit_name,
    )


def plot_commitment(result: Result) -> go.Figure:
    """When each committable unit runs."""
    view = View(result)
    running = view.named([unit for unit in view.site.units if unit.is_committable], "committed")
    if running.empty:
        raise NothingToPlot("result: no unit in it is committable. Plot one in which some are.")
    look = {
        "colorscale": ["#f1f3f5", "#6b5b53"],
        "zmin": 0,
        "zmax": 1,
        "showscale": False,
        "ygap": 3,
        "name": "",
    }
    figure = go.Figure(go.Heatmap(x=view.edges_ms, y=running.columns, z=view.thinned(running).T, **look))
    figure.update_layout(
        height=min(110 + 24 * running.shape[1], 900), yaxis={"type": "category", "autorange": "reversed"}
    )
    return view.over_time(figure, "Commitment: dark where a unit runs").update_layout(hovermode="closest")


def plot_storage(result: Result) -> go.Figure:
    """The state of charge of each battery and tank."""
    view = View(result)
    stores: Sequence[Element] = view.site.stores or [u for u in view.site.units if u.table == "storage"]
    percent = view.named(stores, "soc_percent")
    if percent.empty:
        raise NothingToPlot("result: it has no store. Plot one that has.")
    first = [store.first_soc_percent for store in view.site.stores] or np.full(len(stores), np.nan)
    levels = pd.DataFrame(np.vstack([first, view.thinned(percent, "last")]), columns=percent.columns)
    if len(stores) > _MOST_LINES:
        levels = levels.agg(["max", "mean", "min"], axis=1).set_axis(
            ["fullest", f"mean of {len(stores)}", "emptiest"], axis=1
        )
    lines = [
        go.Scatter(x=view.edges_ms, y=y.to_numpy(np.float32), name=name, mode="lines")
        for name, y in levels.items()
    ]
    figure = go.Figure(lines).update_layout(showlegend=True, yaxis_range=[-2, 102])
    return view.over_time(figure, "Stored energy", "% of capacity")


def plot_voltage(result: Result) -> go.Figure:
    """For each phase, the band from the lowest bus to the highest, and below it the worst unbalance."""
    view = View(result)
    figure = make_subplots(2, 1, shared_xaxes=True, row_heights=[0.72, 0.28], vertical_spacing=0.05)
    for phase, rgb in _PHASES.items():
        vm_pu = view.frame(f"res_bus_3ph.vm_{phase}_pu", "voltages")
        name = f"phase {phase}"
        look = {"legendgroup": name, "line": {"width": 1}}
        figure.add_trace(view.stairs(vm_pu.max(axis=1), name, f"rgb({rgb})", "max", showlegend=False, **look))
        figure.add_trace(view.band(vm_pu.min(axis=1), vm_pu.max(axis=1), name, fillcolor=f"rgba({rgb},0.12)"))
        figure.add_trace(view.stairs(vm_pu.min(axis=1), name, f"rgb({rgb})", "min", **look))
    buses = view.site.buses
    limits_pu = (min(bus.min_vm_pu for bus in buses), max(bus.max_vm_pu for bus in buses)) if buses else ()
    seen_pu = np.concatenate([trace.y for trace in figure.data])
    for number, limit_pu in enumerate(
        v for v in limits_pu if np.nanmin(np.abs(seen_pu - v)) < _NEAR_LIMIT_PU
    ):
        _add_limit(figure, view, limit_pu, showlegend=not number)
    worst = view.frame("res_bus_3ph.unbalance_percent", "voltages").max(axis=1)
    figure.add_trace(view.stairs(worst.round(6), "worst unbalance", "#555", "max"), 2, 1)
    figure.update_layout(
        height=480, yaxis_title="pu", yaxis2={"title": "unbalance, %", "rangemode": "nonnegative"}
    )
    return view.over_time(figure, "Voltage, from the lowest bus to the highest")


def plot_loading(result: Result) -> go.Figure:
    """The most loaded lines and transformers, on their worst phase."""
    view = View(result)
    branches: Sequence[Element] = view.site.branches or [
        *_indexed(result, "loading_percent", "line", "trafo", "trafo3w")
    ]
    percent = view.named(branches, "loading_percent").dropna(axis=1, how="all")
    if percent.empty:
        raise NothingToPlot("result: it has no loading of a line or a transformer. Plot one that has.")
    # The sections of one cable would hide each other.
    highest = percent.max().sort_values(ascending=False, kind="stable")
    shown = highest.index[~(highest.round().duplicated() & (len(highest) > _MOST_BRANCHES))][:_MOST_BRANCHES]
    figure = go.Figure([view.stairs(percent[name], name, None, "max") for name in shown])
    limits = dict(
        zip(labels(view.site.branches), (b.max_loading_percent for b in view.site.branches), strict=True)
    )
    for number, limit in enumerate({limits.get(name) or np.inf for name in shown}):
        if limit < 2 * percent.max().max():
            _add_limit(figure, view, limit, showlegend=not number)
    title = "Loading" + " of the most loaded branches" * (len(shown) < percent.shape[1])
    return view.over_time(
        figure.update_layout(showlegend=True, yaxis_rangemode="tozero"), title, "%, worst phase"
    )


def plot_prices(result: Result) -> go.Figure:
    """The utility's prices, the marginal cost where there are engines, and the cost so far."""
    view = View(result)
    ties = [unit for unit in view.site.units if unit.kind == "utility"]
    lines = [
        view.stairs(price, f"{way} price" + f", {name}" * (len(ties) > 1), line={"dash": dash})
        for way, dash in (("buy", "solid"), ("sell", "dot"))
        for name, price in view.named(ties, f"{way}_eur_per_mwh").items()
        if price.abs().max() > 0
    ]
    if any(unit.kind == "engine" for unit in view.site.units) and "marginal_eur_per_mwh" in view.steps:
        lines.append(view.stairs(view.steps["marginal_eur_per_mwh"], "marginal cost", "#6b5b53"))
    rows = 1 + bool(lines)
    figure = make_subplots(rows, 1, shared_xaxes=True, vertical_spacing=0.07).add_traces(lines)
    so_far_eur = np.append(0, view.thinned(view.steps["cost_eur"].cumsum(skipna=False), "last"))
    figure.add_trace(
        go.Scatter(x=view.edges_ms, y=so_far_eur, name="cost so far", mode="lines", line_color="#555"),
        rows,
        1,
    )
    figure.update_yaxes(title="per MWh", rangemode="tozero").update_yaxes(title="cost so far", row=rows)
    return view.over_time(
        figure.update_layout(height=200 + 110 * rows), "Prices and cost" if lines else "Cost"
    )


def plot_frequency(result: Result) -> go.Figure:
    """The simulated nadir at each step's operating point."""
    view = View(result)
    if "nadir_hz" not in view.steps:
        raise NothingToPlot("result: it has no nadir. Run with frequency.step_mw, on a net that has inertia.")
    figure = go.Figure(view.stairs(view.steps["nadir_hz"], "nadir", "#1f8fc4", "min"))
    if view.site.min_hz:
        _add_limit(figure, view, view.site.min_hz)
    return view.over_time(figure, "Lowest frequency after a step of load", "Hz")


def plot_bills(result: Result) -> go.Figure:
    """Each member's bill in its parts, beside what it would have paid alone."""
    view = View(result)
    view.frame("res_member.cost_eur", "bills")
    members = view.site.members or [*_indexed(result, "cost_eur", "member")]
    figure = go.Figure()
    for part in ("energy", "reactive", "peak", "wear", "device", "common"):
        if (eur := view.named(members, f"{part}_cost_eur").sum()).abs().max() > 1e-6:
            figure.add_bar(x=eur.index, y=eur.to_numpy(), name={"peak": "demand charge"}.get(part, part))
    for column, name, symbol in (
        ("cost_eur", "total", "diamond"),
        ("alone_cost_eur", "alone", "circle-open"),
    ):
        eur = view.named(members, column).sum(skipna=False)
        marker = {"symbol": symbol, "size": 10, "color": "#111"}
        figure.add_scatter(x=eur.index, y=eur.to_numpy(), name=name, mode="markers", marker=marker)
    figure.update_layout(
        barmode="relative", xaxis_type="category", yaxis={"title": "cost", "hoverformat": ",.2f"}
    )
    return styled(figure, "Members' bills")


def _indexed(result: Result, column: str, *tables: str) -> Iterator[Element]:
    return (
        Element(table=table, index=index)
        for table in tables
        for index in result.get(f"res_{table}.{column}", ())
    )


def _add_limit(figure: go.Figure, view: View, value: float, showlegend: bool = True) -> None:
    look = {
        "mode": "lines",
        "line": LIMIT,
        "legendgroup": "limit",
        "showlegend": showlegend,
        "hoverinfo": "skip",
    }
    figure.add_scatter(x=view.edges_ms[[0, -1]], y=[value] * 2, name="limit", **look)
