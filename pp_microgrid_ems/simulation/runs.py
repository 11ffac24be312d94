"""`simulate` and `schedule`."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from pandapower.auxiliary import OPFNotConverged

from ..community.bills import beside_alone
from ..community.community import members_of
from ..community.settlement import settled
from ..control.plan import Plan
from ..data.errors import InputError
from ..data.result import Collector, Entry, Result
from ..data.settings import Settings
from ..inputs.tables import Net
from ..model.microgrid import Microgrid
from ..plant.ledger import account, running_costs
from ..plant.outcome import shortfalls, step_results, store_violations, verdict
from ..powerflow.reading import broken_limits
from ..problems.commitment import Commitment
from ..problems.export import checked_export_path, write_problem
from ..solvers.failure import SolveError
from .loop import Loop
from .site import describe
from .step import Operator
from .study import Study


def simulate(
    net: Net,
    profiles: Any = None,
    settings: Settings | None = None,
    *,
    start: Any = None,
    end: Any = None,
    forecast: Any = None,
    constraints: Callable[[Any], Any] | None = None,
    progress: bool = True,
) -> Result:
    """Operate the microgrid over `[start, end)`, by default all the profiles.

    At each step the EMS plans on `forecast` (by default the profiles themselves), and a power flow
    on the profiles books what happens. The net and the profiles are left as they were.

    With no `profiles`, it takes SimBench's `net.profiles` and the net's ConstControls.
    `forecast` is a DataFrame, a list of them for scenarios, "learnt", "persistence", or a function of
    the present time and the length of the horizon that returns a DataFrame or a list.
    `constraints` is a function that adds your own constraints to the Pyomo block of each plan.
    """
    loop = Loop(Study(net, profiles, settings, forecast, constraints), start, end)
    loop.run(progress)
    return loop.finish()


def schedule(
    net: Net,
    profiles: Any = None,
    settings: Settings | None = None,
    *,
    start: Any = None,
    forecast: Any = None,
    constraints: Callable[[Any], Any] | None = None,
    export: str | os.PathLike[str] | None = None,
) -> Result:
    """Make one plan from `start`, with a row for each step of the horizon.

    If those steps leave a constraint relaxed, they are split where a limit changes within them.
    The first `opf_steps` rows are the OPF's. The others are the unit commitment's, and have active
    powers only. Raises `OPFNotConverged` if a solver fails. The net is left as it was.
    `export` names an .lp or .mps file, to which the unit commitment is written.
    """
    started = time.perf_counter()
    file = None if export is None else checked_export_path(export)
    study = Study(net, profiles, settings, forecast, constraints)
    if study.settings.strategy != "optimal":
        raise InputError(f'schedule: the rule "{study.settings.strategy}" makes no plan. Use simulate.')
    start_s = study.seconds(start, "start")
    operator = Operator(study, start_s)
    plan = _single_plan(operator, start_s)
    horizon = study.conditions.horizon_at(start_s)
    split_horizon = study.conditions.split(horizon, start_s, plan.forecast)
    splits_steps = bool(plan.relaxed) and split_horizon != horizon
    if splits_steps:
        plan = _single_plan(operator, start_s, splits_steps)
    clock = plan.commitment.limits.clock
    site = describe(study, operator.state, float(clock.hours[-1]))
    if file:
        _export(file, study.grid, plan.commitment)
    entries = plan_entries(operator, plan, 0, clock.hours)
    if operator.alone and (members := members_of(study.grid)):
        alone = plan_entries(
            operator.alone, _single_plan(operator.alone, start_s, splits_steps), 0, clock.hours
        )
        state = operator.state
        for t, entry in enumerate(map(beside_alone, entries, alone)):
            entries[t], state = settled(members, entry, state)
    stamps = study.stamps(clock.edges_s[:-1])
    collector = Collector(study.tables.indices, len(entries), entries)
    return collector.result(stamps, clock.hours, time.perf_counter() - started, site)


def _single_plan(operator: Operator, start_s: float, splits_steps: bool = False) -> Plan:
    try:
        with operator.planner.timed("solve_s"):
            plan = operator.planner.plan(start_s, operator.state, is_single=True, splits_steps=splits_steps)
    except SolveError as error:
        raise OPFNotConverged(f"schedule: the unit commitment failed ({error}).") from None
    if plan.opf_error and not plan.commitment.timed_out:
        raise OPFNotConverged(f"schedule: the OPF failed ({plan.opf_error}).")
    return plan


def plan_entries(operator: Operator, plan: Plan, first: int, steps_h: np.ndarray) -> list[Entry]:
    """The plan's steps from `first` on, which are so long and begin at the operator's state."""
    grid = operator.study.grid
    state = operator.state
    entries = []
    for t, hours in enumerate(steps_h.tolist(), first):
        point = plan.point(t)
        row, state, results = account(grid, point, state, hours)
        circuit = plan.refined.steps[t].circuit if plan.refined and t < len(plan.refined.steps) else None
        violations = list(broken_limits(grid, point, circuit))
        if circuit:
            violations += store_violations(grid, point, state)
        nadir, too_low = operator.check_nadir(point, state)
        reasons = [*plan.reasons(t), *point.unsupplied(), *shortfalls(grid, point, state)]
        row |= nadir | verdict(plan.failure, reasons, violations + too_low)
        row |= {"planned_cost_eur": row["cost_eur"], "planned_load_mw": row["load_mw"]}
        if t == 0:
            row |= operator.planner.seconds | {"feedback_rounds": plan.feedback_rounds}
        results |= step_results(grid, point, point, state)
        if operator.gives_prices:
            results["res_bus.lam_p"] = operator.planner.nodal_prices(plan, t)
        row |= operator.prices(point, state, point, results)
        entries.append(Entry(row, results))
    return entries


def _export(file: Path, grid: Microgrid, commitment: Commitment) -> None:
    """What the plan had to relax is relaxed just as far in the file, and shed load is paid for."""
    solved = commitment.solved
    hours = commitment.limits.clock.hours.tolist()
    shed_eur = sum(running_costs(grid, commitment.point(t), h).shed_eur.sum() for t, h in enumerate(hours))
    comments = ["The unit commitment of pp-microgrid-ems. The first index of a name is the step."]
    for unit in range(len(grid.units)):
        table, index = grid.units.key(unit)
        comments.append(f"Unit {unit} is {table} {index}.")
    write_problem(
        file, solved.problem.relaxed_as_at(solved.solution.x), solved.names, float(shed_eur), comments
    )
