"""A result's charts. Each is a plotly figure, and an `InputError` if the result has nothing to show in it."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from ..data.site import Element
from .marks import with_marks
from .view import LIMIT, PHASE_COLORS, RED, NothingToPlot, Result, View, indices, labels, styled

# In the order of the stack, with the name of all of a kind together.
_KINDS = {
    "engine": ("engines", ["#6b5b53", "#9c8578", "#4a403b", "#bfa99b", "#826f64"]),
    "utility": ("utility", ["#7f8fa6", "#aab6c6"]),
    "renewable": ("renewables", ["#f2b705", "#7fb800", "#f7d560", "#a8d05a"]),
    "fuel cell": ("fuel cells", ["#8e6bbf", "#b49bd6"]),
    "battery": ("batteries", ["#1f8fc4", "#6fbde0", "#146488"]),
    "car": ("cars", ["#3d5a99", "#8098c9", "#273a63"]),
    "heat pump": ("heat pumps", ["#e07a5f", "#efb09f"]),
    "electrolyser": ("electrolysers", ["#c77dbb", "#dfb0d7"]),
    "flexible load": ("flexible loads", ["#2a9d8f", "#7fcac1"]),
}
_MOST_OF_A_KIND = 5
_MOST_LINES = 12
_MOST_BRANCHES = 5
_NEAR_LIMIT_PU = 0.05
_LOADS = "heat pump", "electrolyser", "flexible load"


def plot_dispatch(result: Result) -> go.Figure:
    """What feeds the microgrid, stacked. Charging and export are below zero."""
    view = View(result)
    figure = go.Figure()
    steps = view.steps
    steered_mw = 0.0
    per_mw, unit_name = view.power_unit

    def stack(power_mw: pd.Series, name: str, color: str) -> None:
        is_listed = False
        for side, part_mw in (("above", power_mw.clip(lower=0)), ("below", power_mw.clip(upper=0))):
            if part_mw.abs().max() > view.negligible_mw:
                look = {"stackgroup": side, "fillcolor": color, "legendgroup": name, "line": {"width": 0}}
                figure.add_trace(
                    view.stairs(per_mw * part_mw.fillna(0), name, color, showlegend=not is_listed, **look)
                )
                is_listed = True

    for kind, (together, colors) in _KINDS.items():
        units = [unit for unit in view.site.units if unit.kind == kind]
        power_mw = view.named(units, "p_mw") * (-1 if kind in ("battery", "car", *_LOADS) else 1)
        if units and kind in _LOADS:
            steered_mw -= power_mw.sum(axis=1)
        if len(units) > _MOST_OF_A_KIND:
            power_mw = power_mw.sum(axis=1).to_frame(f"{len(units)} {together}")
        elif kind == "utility" and len(units) == 1 and not units[0].name:
            power_mw = power_mw.rename(columns=lambda _, name=together: name)
        for (name, own_mw), color in zip(power_mw.items(), cycle(colors), strict=False):
            stack(own_mw, name, color)
    stack(steps["shed_mw"], "shed load", RED)
    stack(steps["curtailed_mw"], "curtailed", "rgba(242,183,5,0.2)")
    figure.add_trace(view.stairs(per_mw * (steps["load_mw"] - steered_mw), "load", "#111"))
    figure.update_layout(height=460, legend_tracegroupgap=0)
    view.over_time(figure, "Dispatch, with charging and export below zero", unit_name)
    return with_marks(figure, view)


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
    height = min(110 + 24 * len(running.columns), 900)
    figure.update_layout(height=height, yaxis={"type": "category", "autorange": "reversed"})
    view.over_time(figure, "Commitment: dark where a unit runs")
    return figure.update_layout(hovermode="closest")


def plot_storage(result: Result) -> go.Figure:
    """The state of charge of each battery and tank."""
    view = View(result)
    stores = view.stores
    percent = view.named(stores, "soc_percent")
    if percent.empty:
        raise NothingToPlot("result: it has no store. Plot one that has.")
    first = [store.first_soc_percent for store in view.site.stores] or np.full(len(stores), np.nan)
    levels = pd.DataFrame(np.vstack([first, view.thinned(percent, "last")]), columns=percent.columns)
    if len(stores) > _MOST_LINES:
        levels = levels.agg(["max", "mean", "min"], axis=1)
        levels.columns = ["fullest", f"mean of {len(stores)}", "emptiest"]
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
    for phase, rgb in PHASE_COLORS.items():
        vm_pu = view.frame(f"res_bus_3ph.vm_{phase}_pu", "voltages")
        name = f"phase {phase}"
        look = {"legendgroup": name, "line": {"width": 1}}
        lowest_pu = vm_pu.min(axis=1)
        highest_pu = vm_pu.max(axis=1)
        figure.add_trace(view.stairs(highest_pu, name, f"rgb({rgb})", "max", showlegend=False, **look))
        figure.add_trace(view.band(lowest_pu, highest_pu, name, fillcolor=f"rgba({rgb},0.12)"))
        figure.add_trace(view.stairs(lowest_pu, name, f"rgb({rgb})", "min", **look))
    buses = view.site.buses
    if buses:
        limits_pu = min(bus.min_vm_pu for bus in buses), max(bus.max_vm_pu for bus in buses)
        drawn_pu = np.concatenate([trace.y for trace in figure.data])
        near_pu = [limit for limit in limits_pu if np.nanmin(np.abs(drawn_pu - limit)) < _NEAR_LIMIT_PU]
        for number, limit_pu in enumerate(near_pu):
            _add_limit(figure, view, limit_pu, showlegend=number == 0)
    worst = view.frame("res_bus_3ph.unbalance_percent", "voltages").max(axis=1)
    figure.add_trace(view.stairs(worst.round(6), "worst unbalance", "#555", "max"), row=2, col=1)
    figure.update_layout(
        height=480, yaxis_title="pu", yaxis2={"title": "unbalance, %", "rangemode": "nonnegative"}
    )
    return view.over_time(figure, "Voltage, from the lowest bus to the highest")


def plot_loading(result: Result) -> go.Figure:
    """The most loaded lines and transformers, on their worst phase."""
    view = View(result)
    branches = view.site.branches or _indexed(result, "loading_percent", "line", "trafo", "trafo3w")
    percent = view.named(branches, "loading_percent").dropna(axis=1, how="all")
    if percent.empty:
        raise NothingToPlot("result: it has no loading of a line or a transformer. Plot one that has.")
    highest = percent.max().sort_values(ascending=False, kind="stable")
    if len(highest) > _MOST_BRANCHES:
        # The sections of one cable would hide each other.
        highest = highest[~highest.round().duplicated()]
    shown = highest.index[:_MOST_BRANCHES]
    figure = go.Figure([view.stairs(percent[name], name, None, "max") for name in shown])
    all_limits = [branch.max_loading_percent for branch in view.site.branches]
    limit_by_name = dict(zip(labels(view.site.branches), all_limits, strict=True))
    limits = {limit_by_name.get(name) or np.inf for name in shown}
    for number, limit in enumerate(limits):
        if limit < 2 * highest.max():
            _add_limit(figure, view, limit, showlegend=number == 0)
    figure.update_layout(showlegend=True, yaxis_rangemode="tozero")
    title = "Loading of the most loaded branches" if len(shown) < len(percent.columns) else "Loading"
    return view.over_time(figure, title, "%, worst phase")


def plot_positions(result: Result) -> go.Figure:
    """The position of each tap and shunt that moves, with its number of moves. The busiest come first."""
    view = View(result)
    lines = []
    for column, tables in (("tap_pos", ("trafo", "trafo3w", "regulator")), ("step", ("shunt",))):
        for name, positions in view.named(_indexed(result, column, *tables), column).items():
            moves = positions.dropna().diff().abs().sum()
            if moves > 0:
                lines.append((moves, view.stairs(positions, f"{name}: {moves:.4g} moves", None, "max")))
    if not lines:
        raise NothingToPlot("result: no tap or shunt moves in it. Plot one in which some do.")
    busiest = sorted(lines, key=lambda line: -line[0])[:_MOST_LINES]
    figure = go.Figure([line for _, line in busiest]).update_layout(showlegend=True)
    return view.over_time(figure, "Taps and shunts", "position")


def plot_prices(result: Result) -> go.Figure:
    """The utility's prices, the marginal cost where there are engines, and the cost so far."""
    view = View(result)
    ties = [unit for unit in view.site.units if unit.kind == "utility"]
    lines = []
    for way, dash in (("buy", "solid"), ("sell", "dot")):
        for tie, price in view.named(ties, f"{way}_eur_per_mwh").items():
            if price.abs().max() > 0:
                name = f"{way} price, {tie}" if len(ties) > 1 else f"{way} price"
                lines.append(view.stairs(price, name, line={"dash": dash}))
    if any(unit.kind == "engine" for unit in view.site.units) and "marginal_eur_per_mwh" in view.steps:
        lines.append(view.stairs(view.steps["marginal_eur_per_mwh"], "marginal cost", "#6b5b53"))
    rows = 2 if lines else 1
    figure = make_subplots(rows, 1, shared_xaxes=True, vertical_spacing=0.07)
    figure.add_traces(lines)
    cumulative_eur = view.steps["cost_eur"].cumsum(skipna=False)
    so_far_eur = np.append(0, view.thinned(cumulative_eur, "last"))
    cost = go.Scatter(x=view.edges_ms, y=so_far_eur, name="cost so far", mode="lines", line_color="#555")
    figure.add_trace(cost, row=rows, col=1)
    figure.update_yaxes(title="per MWh", rangemode="tozero")
    figure.update_yaxes(title="cost so far", row=rows)
    figure.update_layout(height=200 + 110 * rows)
    return view.over_time(figure, "Prices and cost" if lines else "Cost")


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
    members = view.site.members or _indexed(result, "cost_eur", "member")
    figure = go.Figure()
    for part in ("energy", "reactive", "peak", "wear", "device", "common", "settlement"):
        eur = view.named(members, f"{part}_cost_eur").sum()
        if eur.abs().max() > 1e-6:
            figure.add_bar(x=eur.index, y=eur.to_numpy(), name="demand charge" if part == "peak" else part)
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


def _indexed(result: Result, column: str, *tables: str) -> list[Element]:
    """The elements that have this result, for a result that does not describe its net."""
    return [
        Element(table=table, index=index)
        for table in tables
        for index in indices(result, f"res_{table}.{column}")
    ]


def _add_limit(figure: go.Figure, view: View, value: float, showlegend: bool = True) -> None:
    look = {
        "mode": "lines",
        "line": LIMIT,
        "legendgroup": "limit",
        "showlegend": showlegend,
        "hoverinfo": "skip",
    }
    figure.add_scatter(x=view.edges_ms[[0, -1]], y=[value] * 2, name="limit", **look)
