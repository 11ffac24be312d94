"""`schedule`, `simulate` and `runopp_3ph`."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
from pandapower.auxiliary import OPFNotConverged

from ..data.errors import InputError
from ..data.result import Collector, Entry, Result
from ..data.settings import Settings
from ..inputs.tables import Net
from ..network.flows import per_phase
from ..plant.ledger import (
    beside_alone,
    book,
    cap_results,
    frequency_figures,
    price_results,
    running_costs_eur_per_h,
    state_results,
    store_violations,
    verdict,
)
from ..powerflow.circuit import Circuits
from ..powerflow.reading import broken_limits, units_at_their_limit
from ..powerflow.results import clear_results, point_results, write_results
from ..problems.dispatch_problem import ProblemShape
from ..problems.opf import Opf, WarmStart
from ..solvers.failure import SolveError
from .loop import Loop
from .site import describe
from .step import Operator
from .study import Study


def simulate(
    net: Net,
    profiles: Any,
    settings: Settings | None = None,
    *,
    start: Any = None,
    end: Any = None,
    forecast: Any = None,
    progress: bool = True,
) -> Result:
    """Operate the microgrid over `[start, end)`, by default all the profiles.

    At each step the EMS plans on `forecast` (by default the profiles themselves), and a power flow
    on the profiles books what happens. The net and the profiles are left as they were.

    `forecast` is a DataFrame, a list of them for scenarios, "persistence", or a function of the
    present time and the length of the horizon that returns a DataFrame or a list.
    """
    loop = Loop(Study(net, profiles, settings, forecast), start, end)
    loop.run(progress)
    return loop.finish()


def schedule(
    net: Net, profiles: Any, settings: Settings | None = None, *, start: Any = None, forecast: Any = None
) -> Result:
    """Make one plan from `start`, with a row for each step of the horizon.

    The first `opf_steps` rows are the OPF's. The others are the unit commitment's, and have active
    powers only. Raises `OPFNotConverged` if a solver fails. The net is left as it was.
    """
    started = time.perf_counter()
    study = Study(net, profiles, settings, forecast)
    if study.settings.strategy != "optimal":
        raise InputError(f'schedule: the rule "{study.settings.strategy}" makes no plan. Use simulate.')
    start_s = study.seconds(start, "start")
    operator = Operator(study, start_s)
    horizon = study.horizon_at(start_s)
    site = describe(study, operator.state, float(horizon.hours[-1]))
    entries = _planned(operator, start_s)
    if operator.alone:
        entries = [*map(beside_alone, entries, _planned(operator.alone, start_s))]
    stamps = study.stamps(start_s + horizon.edges_s[:-1])
    return Collector(study.tables.indices, len(entries), entries).result(
        stamps, horizon.hours, time.perf_counter() - started, site
    )


def _planned(operator: Operator, start_s: float) -> list[Entry]:
    study = operator.study
    planner = operator.planner
    state = operator.state
    entries = []
    try:
        with planner.timed("solve_s"):
            plan = planner.plan(start_s, state, is_alone=True)
    except SolveError as error:
        raise OPFNotConverged(f"schedule: the unit commitment failed ({error}).") from None
    if plan.failure and not plan.commitment.timed_out:
        raise OPFNotConverged(f"schedule: {plan.failure.split(', so ')[0]}.")
    for t, hours in enumerate(study.horizon_at(start_s).hours.tolist()):
        point = plan.point(t)
        row, state, bills = book(point, state, hours)
        circuit = plan.refined.steps[t].circuit if plan.refined and t < len(plan.refined.steps) else None
        violations = [*broken_limits(point, circuit), *(store_violations(point, state) if circuit else ())]
        nadir, too_low = frequency_figures(point, state, study.settings.frequency)
        row |= nadir | verdict(plan.failure, plan.reasons(t) + point.unsupplied(), violations + too_low)
        row |= {"planned_cost_eur": row["cost_eur"], "planned_load_mw": row["load_mw"]}
        if t == 0:
            row |= planner.seconds | {"feedback_rounds": plan.feedback_rounds}
        entries.append(
            Entry(
                row,
                point_results(point)
                | state_results(study.grid, state)
                | cap_results(point)
                | price_results(point)
                | bills,
            )
        )
    return entries


def runopp_3ph(net: Net, settings: Settings | None = None) -> None:
    """Run one three-phase OPF, and fill `net.res_*`, `net.res_*_3ph` and `net.res_cost` (per hour).

    Units run as `committed` says; ramps and stored energy play no part. Raises `OPFNotConverged`,
    with the reason, if the limits cannot all be kept.
    """
    study = Study(net, None, settings, is_instant=True)
    grid = study.grid
    limits = study.actual_limits(study.horizon.edges_s)
    state = grid.state(limits)
    islands = tuple(limits.energisations[0].islands.values())
    running = limits.available & state.running
    net["converged"] = net["OPF_converged"] = False
    net["res_cost"] = np.nan
    clear_results(net, study.tables)
    for label, buses in limits.energisations[0].islands.items():
        if not (running & grid.units.forms_grid & (limits.unit_island == label)).any():
            raise InputError(
                f"{study.tables['bus'].label(buses[0])}: no grid-forming unit of its island is committed. "
                "Commit one."
            )
    opf = Opf(
        limits,
        ProblemShape(study.horizon, islands),
        study.settings,
        Circuits(grid, study.settings.max_loss_mw),
        WarmStart(),
        is_instant=True,
    )
    guess_mw = np.clip(limits.given_p_mw, *limits.bounds_mw(False)) * running
    try:
        refined = opf.solve(
            0.0,
            limits,
            state,
            running,
            guess_mw,
            ({}, {}),
            {},
            time.monotonic() + (study.settings.time_limit_s or math.inf),
        )
    except SolveError as error:
        raise OPFNotConverged(f"runopp_3ph: {error}.") from None
    solution = refined.steps[0]
    if refined.relaxed:
        reasons = [s.text for s in refined.relaxed] + list(
            units_at_their_limit(solution.circuit, solution.values)
        )
        raise OPFNotConverged(
            f"runopp_3ph: the limits cannot all be kept. At best, {verdict('', reasons, [])['message']}."
        )
    point = solution.point(limits)
    prices = solution.prices() * bool(limits.dearest_eur_per_mwh)
    results = point_results(point) | {
        "res_bus.lam_p": prices.real.mean(axis=1),
        "res_bus.lam_q": prices.imag.mean(axis=1),
    }
    results |= per_phase("res_bus_3ph.lam_p_{}", prices.real) | per_phase("res_bus_3ph.lam_q_{}", prices.imag)
    write_results(net, study.tables, results)
    net["res_cost"] = float(np.concatenate(running_costs_eur_per_h(point)).sum())
    net["OPF_converged"] = True
