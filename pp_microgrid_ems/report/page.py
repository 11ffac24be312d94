"""The report as one HTML file, and a result's summary for a notebook."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import pandas as pd
from plotly.offline import get_plotlyjs

from ..data.errors import InputError
from ..data.packing import replace_file
from ..data.summary import summary_lines
from . import charts
from .drawing import plot_network
from .forecast_charts import plot_margins, plot_plan
from .view import NothingToPlot, Result, View

_PLOTS = (
    charts.plot_dispatch,
    plot_plan,
    plot_margins,
    charts.plot_commitment,
    charts.plot_storage,
    charts.plot_prices,
    charts.plot_bills,
    charts.plot_frequency,
    charts.plot_voltage,
    charts.plot_positions,
    charts.plot_loading,
    plot_network,
)
_PLOTS_OF_A_PLAN = charts.plot_dispatch, charts.plot_commitment, charts.plot_storage
_MARK = b'<meta name="generator" content="pp-microgrid-ems">'
_RULES = {"load_following": "load following", "cycle_charging": "cycle charging", "optimal": "the EMS"}
_MOST_REMARKS_IN_A_NOTEBOOK = 5


def write(result: Result, file: Path) -> None:
    if file.is_dir():
        raise InputError(f"{file} is a folder. Give the name of a file, as {file / 'report.html'}.")
    view = View(result)
    summary = "".join(f"<div><dt>{label}</dt><dd>{escape(text)}</dd></div>" for label, text in _summary(view))
    remarks = _remarks(view)
    template = Template(Path(__file__).with_suffix(".html").read_text("utf-8"))
    page = template.substitute(
        title=escape(view.site.title or "Microgrid"),
        span=escape(_span(view)),
        summary=summary,
        charts="\n".join([*_charts(view, _PLOTS), *_present_plan(result)]),
        remarks=_table(remarks) if len(remarks) else "<p>None.</p>",
        plotly=get_plotlyjs(),
    )
    replace_file(file, page)


def _present_plan(result: Result) -> Iterator[str]:
    if result._plan is not None:
        view = View(result._plan)
        yield f'<h2 id="present">The present plan</h2><p>{escape(_span(view))}</p>'
        yield from _charts(view, _PLOTS_OF_A_PLAN, "present_")


def _charts(view: View, plots: Sequence[Callable[[Result], Any]], prefix: str = "") -> Iterator[str]:
    """The HTML of each chart that has something to show."""
    for plot in plots:
        if plot is charts.plot_voltage and _is_one_bus_at_one_voltage(view):
            continue
        try:
            figure = plot(view.result)
        except NothingToPlot:
            continue
        if figure.layout.xaxis.type == "date":
            # The same margins keep the hours of all charts in line.
            figure.update_layout(margin={"l": 130, "r": 190})
        name = prefix + plot.__name__.removeprefix("plot_")
        data = figure.to_json().replace("<", "\\u003c")
        yield f'<div class="chart" id="{name}"></div><script type="application/json">{data}</script>'


def _is_one_bus_at_one_voltage(view: View) -> bool:
    voltages_pu = [view.result[name] for name in view.result if name.startswith("res_bus_3ph.vm_")]
    return len(view.site.buses) == 1 and all(vm_pu.std().max() < 1e-6 for vm_pu in voltages_pu)


def is_a_report(file: Path) -> bool:
    with file.open("rb") as stream:
        return _MARK in stream.read(500)


def overview(result: Result) -> str:
    view = View(result)
    rows = "".join(f"<tr><th>{label}</th><td>{escape(text)}</td></tr>" for label, text in _summary(view))
    heading = _span(view)
    if view.site.title:
        heading = f"{view.site.title}: {heading}"
    body = f"<b>{escape(heading)}</b><table>{rows}</table>"
    remarks = _remarks(view)
    if len(remarks):
        body += _table(remarks.head(_MOST_REMARKS_IN_A_NOTEBOOK))
    if len(remarks) > _MOST_REMARKS_IN_A_NOTEBOOK:
        body += "<p>The others are in <code>steps.message</code>.</p>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _span(view: View) -> str:
    span = f"{view.steps.index[0]:%Y-%m-%d %H:%M %Z} to {view.end:%Y-%m-%d %H:%M %Z}".strip()
    rule = _RULES.get(view.site.strategy)
    return f"{span}, run by {rule}" if rule else span


def _summary(view: View) -> list[tuple[str, str]]:
    names = {member.index: member.label for member in view.site.members}
    lines = summary_lines(view.steps, view.result.summary, lambda index: names.get(index, str(index)))
    if view.is_on_a_forecast:
        after_total = 1 + [label for label, _ in lines].index("Total cost")
        lines.insert(after_total, ("Planned cost", f"{view.steps['planned_cost_eur'].sum():,.2f}"))
    done = len(view.steps)
    if done < view.site.steps:
        lines.insert(0, ("Cut off", f"after {done} of {view.site.steps} steps"))
    return lines


def _remarks(view: View) -> pd.DataFrame:
    """Steps in a row that say the same are one line."""
    steps = view.steps[["status", "message"]].rename_axis("time").reset_index()
    said = steps[["status", "message"]]
    steps["run"] = (said != said.shift()).any(axis=1).cumsum()
    has_remark = (steps["status"] != "optimal") | (steps["message"] != "")
    runs = steps[has_remark].groupby("run")
    table = runs.agg(
        start=("time", "first"),
        steps=("time", "size"),
        status=("status", "first"),
        reason=("message", "first"),
    )
    pattern = "%Y-%m-%d %H:%M:%S" if view.steps.index.second.any() else "%Y-%m-%d %H:%M"
    return table.assign(start=[stamp.strftime(pattern) for stamp in table["start"]])


def _table(frame: pd.DataFrame) -> str:
    head = "".join(f"<th>{name}</th>" for name in frame)
    rows = [f"<tr>{head}</tr>"]
    for row in frame.itertuples(index=False):
        cells = "".join(f"<td>{escape(str(cell))}</td>" for cell in row)
        rows.append(f"<tr>{cells}</tr>")
    return f"<table>{''.join(rows)}</table>"
