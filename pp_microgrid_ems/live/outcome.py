"""A call's result, and the same as the folder keeps it."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import numpy as np

from ..control.decision import Decision
from ..data.result import Collector, Entry, Result
from ..model.state import State
from ..plant.outcome import step_results
from ..simulation.runs import plan_entries
from ..simulation.site import describe
from ..simulation.step import Operator
from .set_points import set_points


class Outcome(NamedTuple):
    result: Result
    set_points: dict[str, float]
    step: dict[str, Any]
    plan: list[dict[str, Any]]
    site: dict[str, Any]


def outcome(
    operator: Operator, decision: Decision, entry: Entry, before: State, number: int, started: float
) -> Outcome:
    """The step that was just taken, and then the rest of its plan."""
    study = operator.study
    point = decision.point or decision.set_points
    if not entry.results:
        # The power flow has no solution, but the site still needs set-points.
        entry = Entry(entry.row, step_results(study.grid, point, decision.planned, operator.state))
    entries = [entry]
    edges_s = decision.actual.clock.edges_s
    if decision.plan:
        planned_s = decision.plan.commitment.limits.clock.edges_s
        first = int(np.searchsorted(planned_s, edges_s[-1] + 1e-3)) - 1
        edges_s = np.append(edges_s, planned_s[first + 1 :])
        entries += plan_entries(operator, decision.plan, first, np.diff(edges_s[1:]) / 3600)
    stamps = study.stamps(edges_s[:-1])
    hours = np.diff(edges_s) / 3600
    site = describe(study, before, float(hours[-1]))
    collector = Collector(study.tables.indices, len(entries), entries)
    result = collector.result(stamps, hours, time.monotonic() - started, site)

    saved = [
        {"time": stamps[[k]], "hours": float(hours[k]), "row": entry.row, "results": entry.results}
        for k, entry in enumerate(entries)
    ]
    step = saved[0] | {
        "number": number,
        "indices": {name: index.to_numpy(int) for name, index in study.tables.indices.items() if len(index)},
        "first_soc_percent": {
            f"{store.table}.{store.index}": store.first_soc_percent for store in site.stores
        },
    }
    for later in saved[1:]:
        # A large feeder's voltages and currents would make up most of the file.
        later["results"] = {name: values for name, values in later["results"].items() if "_3ph" not in name}
    return Outcome(
        result, set_points(study.grid, point, decision.planned.cap_mw), step, saved[1:], site.model_dump()
    )
