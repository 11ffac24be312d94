"""The network drawn at its worst step."""

from __future__ import annotations

from itertools import count

import networkx as nx
import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ..data.site import Site
from .view import PHASE_COLORS, NothingToPlot, Result, View, labels, styled

# The name and colour of a branch whose loading is at least this share of its limit.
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
    buses = [bus.index for bus in site.buses]
    vm_pu = np.array([result[f"res_bus_3ph.vm_{phase}_pu"][buses] for phase in "abc"])
    percent = view.named(site.branches, "loading_percent").reindex(columns=labels(site.branches))
    shares = percent / [branch.max_loading_percent or 100 for branch in site.branches]
    step = _worst_step(view, vm_pu, shares)

    figure = go.Figure()
    places = _places(site)
    worst_pu = _worst_phase_pu(vm_pu[:, step])
    _add_branches(figure, site, places, percent.iloc[step], shares.iloc[step].to_numpy())
    _add_laterals(figure, site, places)
    _add_buses(figure, site, places, vm_pu[:, step], worst_pu)
    _add_phase_buttons(figure, vm_pu[:, step], worst_pu)
    figure.update_xaxes(visible=False)
    figure.update_yaxes(visible=False)
    figure.update_layout(height=560, showlegend=True)
    title = f"The network at its worst step, {view.steps.index[step]:%Y-%m-%d %H:%M}; squares have units"
    if np.isnan(worst_pu).any():
        title += ", and grey buses are dead"
    return styled(figure, title)


def _worst_step(view: View, vm_pu: np.ndarray, loading_shares: pd.DataFrame) -> int:
    """`vm_pu` is (phase, step, bus). Between steps that are equally near a limit, the loading decides."""
    limits_pu = [(bus.min_vm_pu, bus.max_vm_pu) for bus in view.site.buses]
    min_pu, max_pu = np.clip(limits_pu, 0.5, 1.5).T
    # This is 0 midway between a bus's limits, and 1 at either.
    voltage_shares = np.abs(2 * vm_pu - min_pu - max_pu) / (max_pu - min_pu).clip(1e-6)
    all_shares = np.nan_to_num(np.column_stack([*voltage_shares, loading_shares]))
    highest_share = all_shares.max(axis=1).round(4)
    highest_loading = loading_shares.max(axis=1).fillna(0)
    order = np.lexsort((highest_loading, highest_share, view.steps["violations"]))
    return int(order[-1])


def _worst_phase_pu(vm_pu: np.ndarray) -> np.ndarray:
    """Of the voltages (phase, bus), each bus's that is furthest from nominal."""
    phase = np.nan_to_num(np.abs(vm_pu - 1), nan=-1).argmax(axis=0)
    return vm_pu[phase, np.arange(len(phase))]


def _add_buses(
    figure: go.Figure,
    site: Site,
    places: dict[int, tuple[float, float]],
    vm_pu: np.ndarray,
    worst_pu: np.ndarray,
) -> None:
    names = labels(site.buses)
    units_at: dict[int | None, str] = {}
    for unit, name in zip(site.units, labels(site.units), strict=True):
        units_at[unit.bus] = units_at.get(unit.bus, "") + f"<br>{name}"
    hover_texts = []
    for bus, name, phases_pu in zip(site.buses, names, vm_pu.T, strict=True):
        voltages = ", ".join(
            f"{phase} {vm:.4f}" for phase, vm in zip("abc", phases_pu, strict=True) if vm > 0
        )
        state = f"{voltages} pu" if voltages else "dead"
        hover_texts.append(f"{name}: {state}{units_at.get(bus.index, '')}")
    is_small = len(site.buses) <= _MOST_NAMED_BUSES
    size_with_units = 13 if is_small else 10
    size_without = 13 if is_small else 5
    deviation_pu = max(np.nanmax(np.abs(worst_pu - 1), initial=0), 0.01)
    figure.add_scatter(
        x=[places[bus.index][0] for bus in site.buses],
        y=[places[bus.index][1] for bus in site.buses],
        mode="markers+text" if is_small else "markers",
        text=names,
        textposition="top right",
        hovertext=hover_texts,
        hoverinfo="text",
        showlegend=False,
        marker={
            "color": worst_pu,
            "colorscale": "RdBu",
            "cmin": 1 - deviation_pu,
            "cmax": 1 + deviation_pu,
            "size": [size_with_units if bus.index in units_at else size_without for bus in site.buses],
            "symbol": ["square" if bus.index in units_at else "circle" for bus in site.buses],
            "line": {"color": "#333", "width": 1 if is_small else 0.3},
            "colorbar": {"title": "voltage, pu", "len": 0.65, "y": 0, "yanchor": "bottom"},
        },
    )


def _add_branches(
    figure: go.Figure,
    site: Site,
    places: dict[int, tuple[float, float]],
    percent: pd.Series,
    shares: np.ndarray,
) -> None:
    is_rated = [branch.max_loading_percent is not None for branch in site.branches]
    # A branch with no rating is drawn as lightly loaded.
    shares = np.where(is_rated, np.nan_to_num(shares), 0.1)
    level = np.searchsorted(list(_LOADINGS), shares, side="right") - 1
    ends = [np.array([places[bus] for bus in branch.buses]) for branch in site.branches]
    for number, (name, color) in enumerate(_LOADINGS.values()):
        if (level == number).any():
            x, y = _strokes([ends[branch] for branch in np.flatnonzero(level == number)])
            figure.add_scatter(
                x=x,
                y=y,
                mode="lines",
                name=name,
                line={"color": color, "width": 1 + max(number, 1), "dash": "solid" if number else "dot"},
                hoverinfo="skip",
            )
    x, y = np.transpose([points.mean(axis=0) for points in ends])
    texts = [f"{name}: {value:.1f}%" if np.isfinite(value) else name for name, value in percent.items()]
    figure.add_scatter(
        x=x, y=y, mode="markers", marker_opacity=0, hovertext=texts, hoverinfo="text", showlegend=False
    )


def _strokes(ends: list[np.ndarray]) -> np.ndarray:
    """x and y. A gap ends each stroke from a branch's middle to one of its buses."""
    gap = np.nan, np.nan
    return np.transpose([point for own in ends for end in own for point in (own.mean(axis=0), end, gap)])


def _add_laterals(figure: go.Figure, site: Site, places: dict[int, tuple[float, float]]) -> None:
    """A thin line in the colour of each phase lies on the branches that have fewer than three."""
    for (phase, rgb), dash in zip(PHASE_COLORS.items(), ("solid", "dash", "dot"), strict=True):
        laterals = [branch for branch in site.branches if phase in branch.phases and len(branch.phases) < 3]
        if laterals:
            x, y = _strokes([np.array([places[bus] for bus in branch.buses]) for branch in laterals])
            line = {"color": f"rgb({rgb})", "width": 1.5, "dash": dash}
            figure.add_scatter(
                x=x, y=y, mode="lines", name=f"lateral with phase {phase}", line=line, hoverinfo="skip"
            )


def _add_phase_buttons(figure: go.Figure, vm_pu: np.ndarray, worst_pu: np.ndarray) -> None:
    """They colour the buses, which are the last trace, by one phase."""
    if np.allclose(vm_pu, vm_pu[0], equal_nan=True):
        return
    choices = {"worst phase": worst_pu} | {
        f"phase {phase}": own for phase, own in zip("abc", vm_pu, strict=True)
    }
    buttons = [
        {"label": label, "method": "restyle", "args": [{"marker.color": [colors]}, [len(figure.data) - 1]]}
        for label, colors in choices.items()
    ]
    menu = {"type": "buttons", "direction": "right", "x": 0, "xanchor": "left", "y": 0, "yanchor": "top"}
    figure.update_layout(updatemenus=[menu | {"buttons": buttons}])


def _places(site: Site) -> dict[int, tuple[float, float]]:
    """The buses' coordinates if most have some. Otherwise a tree that hangs from the utility or an engine."""
    graph = nx.Graph()
    graph.add_nodes_from(bus.index for bus in site.buses)
    graph.add_edges_from((branch.buses[0], bus) for branch in site.branches for bus in branch.buses[1:])
    given = {bus.index: bus.position for bus in site.buses if bus.position}
    if len(given) > len(site.buses) / 2 and len(set(given.values())) > 1:
        # A bus with no coordinates is drawn at the nearest that has some.
        paths = nx.multi_source_dijkstra_path(graph, set(given))
        if len(paths) == len(graph):
            return {bus: given[path[0]] for bus, path in paths.items()}
    roots = [unit.bus for kind in ("utility", "engine") for unit in site.units if unit.kind == kind]
    places: dict[int, tuple[float, float]] = {}
    leaves = count()
    for root in (*roots, *graph):
        if root not in places:
            tree = nx.bfs_tree(graph, root)
            depth = nx.shortest_path_length(tree, root)
            for bus in nx.dfs_postorder_nodes(tree, root):
                below = [places[child][0] for child in tree[bus]]
                x = np.mean(below) if below else next(leaves)
                places[bus] = float(x), -depth[bus]
    return places
