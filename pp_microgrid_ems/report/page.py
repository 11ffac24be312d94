"""The report as one HTML file, and a result's summary for a notebook."""

from __future__ import annotations

from contextlib import suppress
from html import escape
from pathlib import Path
from string import Template

import pandas as pd
from plotly.offline import get_plotlyjs

from ..data.errors import InputError
from ..data.packing import replace_file
from ..data.result import Result
from ..data.summary import summary_lines
from . import charts
from .drawing import plot_network
from .view import NothingToPlot, View

_PLOTS = (
    *(charts.plot_dispatch, charts.plot_commitment, charts.plot_storage, charts.plot_prices),
    *(charts.plot_bills, charts.plot_frequency, charts.plot_voltage, charts.plot_loading, plot_network),
)
_MARK = b'<meta name="generator" content="pp-microgrid-ems">'
_RULES = {"load_following": "load following", "cycle_charging": "cycle charging", "optimal": "the EMS"}
_MOST_REMARKS_IN_A_NOTEBOOK = 5


def write(result: Result, file: Path) -> None:
    if file.is_dir():
        raise InputError(f"{file} is a folder. Give the name of a file, as {file / 'report.html'}.")
    view = View(result)
    figures = []
    # One bus that is held at one voltage has nothing to show.
    is_flat = len(view.site.buses) == 1 and all(
        result[name].std().max() < 1e-6 for name in result if name.startswith("res_bus_3ph.vm_")
    )
    for plot in (plot for plot in _PLOTS if not (is_flat and plot is charts.plot_voltage)):
        with suppress(NothingToPlot):
            figure = plot(result)
            if figure.layout.xaxis.type == "date":
                # The same margins keep the hours of all charts in line.
                figure.update_layout(margin={"l": 130, "r": 190})
            data = figure.to_json().replace("<", "\\u003c")
            place = f'<div class="chart" id="{plot.__name__.removeprefix("plot_")}"></div>'
            figures.append(f'{place}<script type="application/json">{data}</script>')
    page = Template(Path(__file__).with_suffix(".html").read_text("utf-8")).substitute(
        title=escape(view.site.title or "Microgrid"),
        span=escape(_span(view)),
        summary="".join(
            f"<div><dt>{label}</dt><dd>{escape(text)}</dd></div>" for label, text in _summary(view)
        ),
        charts="\n".join(figures),
        remarks=_table(remarks) if len(remarks := _remarks(view)) else "<p>None.</p>",
        plotly=get_plotlyjs(),
    )
    replace_file(file, page)


def is_a_report(file: Path) -> bool:
    with file.open("rb") as stream:
        return _MARK in stream.read(500)


def overview(result: Result) -> str:
    view = View(result)
    rows = "".join(f"<tr><th>{label}</th><td>{escape(text)}</td></tr>" for label, text in _summary(view))
    shown = (remarks := _remarks(view)).head(_MOST_REMARKS_IN_A_NOTEBOOK)
    more = "<p>The others are in <code>steps.message</code>.</p>" * (len(remarks) > len(shown))
    heading = escape(f"{view.site.title}: " * bool(view.site.title) + _span(view))
    body = f"<b>{heading}</b><table>{rows}</table>{_table(shown) * bool(len(shown))}{more}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _span(view: View) -> str:
    rule = _RULES.get(view.site.strategy)
    return (
        f"{view.steps.index[0]:%Y-%m-%d %H:%M %Z} to {view.end:%Y-%m-%d %H:%M %Z}".strip()
        + f", run by {rule}" * bool(rule)
    )


def _summary(view: View) -> list[tuple[str, str]]:
    names = {member.index: member.label for member in view.site.members}
    lines = summary_lines(view.steps, view.result.summary, lambda index: names.get(index, str(index)))
    done = len(view.steps)
    count = view.site.steps
    return [("Cut off", f"after {done} of {count} steps")] * (done < count) + lines


def _remarks(view: View) -> pd.DataFrame:
    """Steps in a row that say the same are one line."""
    steps = view.steps[["status", "message"]].rename_axis("time").reset_index()
    steps["run"] = (steps[["status", "message"]] != steps[["status", "message"]].shift()).any(axis=1).cumsum()
    runs = steps[(steps["status"] != "optimal") | (steps["message"] != "")].groupby("run")
    table = runs.agg(
        start=("time", "first"),
        steps=("time", "size"),
        status=("status", "first"),
        reason=("message", "first"),
    )
    pattern = "%Y-%m-%d %H:%M" + ":%S" * bool(view.steps.index.second.any())
    return table.assign(start=[stamp.strftime(pattern) for stamp in table["start"]])


def _table(frame: pd.DataFrame) -> str:
    rows = ("".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in frame.itertuples(index=False))
    head = "".join(f"<th>{name}</th>" for name in frame)
    return f"<table><tr>{head}</tr>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
