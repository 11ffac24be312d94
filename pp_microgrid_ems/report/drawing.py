"""The network drawn at its worst step."""

from __future__ import annotations

from itertools import count

import networkx as nx
import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ..data.result import Result
from ..data.site import Site
from .view import NothingToPlot, View, labels, styled

# From this share of its limit on.
_LOADINGS = {
    0.0: ("idle, or switched out", "#cbd2d9"),
    1e-9: ("under 50% of its limit", "#9aa5b1"),
    0.5: ("50 to 90%", "#e0a800"),
    0.9: ("90 to 100%", "#e8590c"),
    1.0001: ("overloaded", "#a50f15"),
}
_MOST_NAMED_BUSES = 30


def plot_network(result: Result) -> go.Figure:
    """Voltages and loadings in the step that breaks most limits, or else comes nearest to one."""
    view = View(result)
    site = view.site
    view.frame("res_bus_3ph.vm_a_pu", "voltages")
    if not site.branches:
        raise NothingToPlot("result: it has no branches to draw. Plot one that has.")
    vm_pu = np.array(
        [result[f"res_bus_3ph.vm_{phase}_pu"][[bus.index for bus in site.buses]] for phase in "abc"]
    )
    lowest, highest = np.clip([(bus.min_vm_pu, bus.max_vm_pu) for bus in site.buses], 0.5, 1.5).T
    strain = np.abs(2 * vm_pu - lowest - highest) / (highest - lowest).clip(1e-6)
    percent = view.named(site.branches, "loading_percent").reindex(columns=labels(site.branches))
    shares = percent / [branch.max_loading_percent or 100 for branch in site.branches]
    nearest = np.nan_to_num(np.column_stack([*strain, shares])).max(axis=1).round(4)
    step = np.lexsort((shares.max(axis=1).fillna(0), nearest, view.steps["violations"]))[-1]

    figure = go.Figure()
    places = _places(site)
    _add_branches(figure, site, places, percent.iloc[step], shares.iloc[step].to_numpy())
    worst_pu = np.take_along_axis(
        vm_pu[:, step], np.nan_to_num(np.abs(vm_pu[:, step] - 1)).argmax(axis=0)[None], 0
    )[0]
    names = labels(site.buses)
    is_small = len(site.buses) <= _MOST_NAMED_BUSES
    at_bus: dict[int | None, str] = {}
    for unit, name in zip(site.units, labels(site.units), strict=True):
        at_bus[unit.bus] = at_bus.get(unit.bus, "") + f"<br>{name}"
    reach = max(np.nanmax(np.abs(worst_pu - 1), initial=0), 0.01)
    figure.add_scatter(
        x=[places[bus.index][0] for bus in site.buses],
        y=[places[bus.index][1] for bus in site.buses],
        mode="markers+text" if is_small else "markers",
        text=names,
        textposition="top right",
        hovertext=[
            f"{name}: "
            + (", ".join(f"{vm:.4f}" for vm in phases) + " pu" if np.isfinite(phases).all() else "dead")
            + at_bus.get(bus.index, "")
            for bus, name, phases in zip(site.buses, names, vm_pu[:, step].T, strict=True)
        ],
        hoverinfo="text",
        showlegend=False,
        marker={
            "color": worst_pu,
            "colorscale": "RdBu",
            "cmin": 1 - reach,
            "cmax": 1 + reach,
            "size": [
                (13 if is_small else 5) + 5 * (bus.index in at_bus and not is_small) for bus in site.buses
            ],
            "symbol": ["square" if bus.index in at_bus else "circle" for bus in site.buses],
            "line": {"color": "#333", "width": 1 if is_small else 0.3},
            "colorbar": {"title": "worst phase, pu", "len": 0.65, "y": 0, "yanchor": "bottom"},
        },
    )
    figure.update_xaxes(visible=False).update_yaxes(visible=False).update_layout(height=560, showlegend=True)
    title = f"The network at its worst step, {view.steps.index[step]:%Y-%m-%d %H:%M}; squares have units"
    return styled(figure, title + ", and grey buses are dead" * bool(np.isnan(worst_pu).any()))


def _add_branches(
    figure: go.Figure,
    site: Site,
    places: dict[int, tuple[float, float]],
    percent: pd.Series,
    shares: np.ndarray,
) -> None:
    is_rated = [branch.max_loading_percent is not None for branch in site.branches]
    level = np.searchsorted([*_LOADINGS], np.where(is_rated, np.nan_to_num(shares), 0.1), side="right") - 1
    ends = [np.array([places[bus] for bus in branch.buses]) for branch in site.branches]
    for number, (name, color) in enumerate(_LOADINGS.values()):
        # A gap ends each stroke from the branch's middle to one of its buses.
        strokes = [
            p
            for k in np.flatnonzero(level == number)
            for end in ends[k]
            for p in (ends[k].mean(axis=0), end, (np.nan,) * 2)
        ]
        if strokes:
            x, y = np.transpose(strokes)
            figure.add_scatter(
                x=x,
                y=y,
                mode="lines",
                name=name,
                line={"color": color, "width": 1 + max(number, 1), "dash": "solid" if number else "dot"},
                hoverinfo="skip",
            )
    x, y = np.transpose([points.mean(axis=0) for points in ends])
    texts = [name + f": {value:.1f}%" * bool(np.isfinite(value)) for name, value in percent.items()]
    figure.add_scatter(
        x=x, y=y, mode="markers", marker_opacity=0, hovertext=texts, hoverinfo="text", showlegend=False
    )


def _places(site: Site) -> dict[int, tuple[float, float]]:
    """The net's own, if all buses have one. Otherwise a tree that hangs from the utility or an engine."""
    given = {bus.index: bus.position for bus in site.buses if bus.position}
    if len(given) == len(site.buses) and len(set(given.values())) > 1:
        return given
    graph = nx.Graph()
    graph.add_nodes_from(bus.index for bus in site.buses)
    graph.add_edges_from((branch.buses[0], bus) for branch in site.branches for bus in branch.buses[1:])
    roots = [unit.bus for kind in ("utility", "engine") for unit in site.units if unit.kind == kind]
    places: dict[int, tuple[float, float]] = {}
    leaves = count()
    for root in (*roots, *graph):
        if root not in places:
            tree = nx.bfs_tree(graph, root)
            depth = nx.shortest_path_length(tree, root)
            for bus in nx.dfs_postorder_nodes(tree, root):
                below = [places[child][0] for child in tree[bus]]
                places[bus] = float(np.mean(below) if below else next(leaves)), -depth[bus]
    return places
