"""Marks above a chart, at the steps in which a unit started against the plan or a limit was broken."""

from __future__ import annotations

import textwrap

import numpy as np
import plotly.graph_objects as go

from .view import RED, View, as_text

# The name, symbol and colour of the mark for each column of `steps`.
_MARKS = {
    "unplanned_starts": ("unplanned start", "triangle-up", "#e8590c"),
    "violations": ("limit broken", "x", RED),
}
_ROW_PX = 20
_GAP_PX = 8
_HOVER_LETTERS = 70
_HOVER_LINES = 6


def with_marks(figure: go.Figure, view: View) -> go.Figure:
    """Add a row for each kind of mark that the run has, above a finished chart over time."""
    # A result of format 1 does not count unplanned starts.
    columns = [column for column in _MARKS if column in view.steps and view.steps[column].any()]
    if not columns:
        return figure
    layout = figure.layout
    rows_px = _ROW_PX * len(columns)
    chart_px = layout.height - layout.margin.t - layout.margin.b
    whole_px = chart_px + _GAP_PX + rows_px
    layout.height += _GAP_PX + rows_px
    axes = list(figure.select_yaxes())
    for axis in axes:
        axis.domain = [edge * chart_px / whole_px for edge in axis.domain or (0, 1)]
    number = len(axes) + 1
    layout[f"yaxis{number}"] = {
        "domain": [1 - rows_px / whole_px, 1],
        "anchor": "x",
        "range": [len(columns) - 0.5, -0.5],
        "tickvals": list(range(len(columns))),
        "ticktext": [_MARKS[column][0] for column in columns],
        "fixedrange": True,
        "zeroline": False,
    }
    for row, column in enumerate(columns):
        figure.add_trace(_marks(view, column, row).update(yaxis=f"y{number}"))
    return figure


def _marks(view: View, column: str, row: int) -> go.Scatter:
    name, symbol, color = _MARKS[column]
    counts = view.thinned(view.steps[column], "sum")
    points = np.flatnonzero(counts)
    texts = [f"{name}: {count:.0f}" for count in counts[points]]
    if column == "violations":
        texts = [f"{text}<br>{why}" for text, why in zip(texts, _messages(view, points), strict=True)]
    return go.Scatter(
        x=(view.edges_ms[points] + view.edges_ms[points + 1]) / 2,
        y=np.full(len(points), row),
        name=name,
        mode="markers",
        marker={"symbol": symbol, "color": color, "size": 9},
        hovertext=texts,
        hoverinfo="text",
        showlegend=False,
    )


def _messages(view: View, points: np.ndarray) -> list[str]:
    """For each of the points, the message of its first step that broke a limit."""
    step_numbers = np.where(view.steps["violations"] > 0, np.arange(len(view.steps)), np.nan)
    first_steps = view.thinned(step_numbers, "min")[points].astype(int)
    texts = []
    for message in view.steps["message"].iloc[first_steps]:
        lines = textwrap.wrap(message, _HOVER_LETTERS, max_lines=_HOVER_LINES, placeholder=" ...")
        texts.append("<br>".join(map(as_text, lines)))
    return texts
