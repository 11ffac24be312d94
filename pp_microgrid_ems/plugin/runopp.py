"""`runopp_3ph`."""

from __future__ import annotations

import math
import time

import numpy as np
from pandapower.auxiliary import OPFNotConverged

from ..data.errors import InputError
from ..data.settings import Settings
from ..inputs.tables import Net
from ..model.operating_limits import OperatingLimits
from ..network.flows import Results, per_phase
from ..plant.ledger import running_costs
from ..plant.outcome import verdict
from ..powerflow.circuit import Circuits
from ..powerflow.prices import mean_price
from ..powerflow.reading import units_at_their_limit
from ..powerflow.results import clear_results, point_results, write_results
from ..problems.dispatch_problem import ProblemShape
from ..problems.opf import Opf
from ..problems.opf_solution import WarmStart
from ..problems.position_search import THOROUGH
from ..simulation.study import Study
from ..solvers.failure import SolveError


def runopp_3ph(net: Net, settings: Settings | None = None) -> None:
    """Run one three-phase OPF, and fill `net.res_*`, `net.res_*_3ph` and `net.res_cost` (per hour).

    Units run as `committed` says; ramps and stored energy play no part. Raises `OPFNotConverged`,
    with the reason, if the limits cannot all be kept.
    """
    study = Study(net, None, settings, is_instant=True)
    grid = study.grid
    limits = grid.limits(study.actual.window(study.tables, study.horizon.edges_s))
    state = grid.state(limits)
    islands = tuple(limits.energisations[0].islands.values())
    running = limits.available & state.running
    net["converged"] = False
    net["OPF_converged"] = False
    net["res_cost"] = np.nan
    clear_results(net, study.tables)
    _require_grid_forming_units(study, limits, running)
    opf = Opf(
        grid,
        limits,
        ProblemShape(study.horizon, islands),
        study.settings,
        Circuits(grid, study.settings.max_loss_mw),
        WarmStart(),
        is_instant=True,
    )
    guess_mw = np.clip(limits.given_p_mw, *limits.bounds_mw(False)) * running
    deadline = time.monotonic() + (study.settings.time_limit_s or math.inf)
    try:
        refined = opf.solve(
            0.0, limits, state, running, guess_mw, ({}, {}), {}, [], deadline, search=THOROUGH
        )
    except SolveError as error:
        raise OPFNotConverged(f"runopp_3ph: {error}.") from None
    solution = refined.steps[0]
    if refined.relaxed:
        reasons = [constraint.text for constraint in refined.relaxed]
        reasons += units_at_their_limit(solution.circuit, solution.values, running[0])
        at_best = verdict("", reasons, [])["message"]
        held = " Taps and shunts do not follow their own controls here." if grid.local_controls else ""
        raise OPFNotConverged(f"runopp_3ph: the limits cannot all be kept. At best, {at_best}.{held}")
    point = solution.point(refined.limits)
    # In a net with no costs, all prices are zero.
    has_costs = bool(limits.dearest_eur_per_mwh)
    prices = solution.bus_prices() * has_costs
    results = point_results(grid, point) | _price_results(prices)
    write_results(net, study.tables, results)
    net["res_cost"] = running_costs(grid, point, hours=1.0).total_eur
    net["OPF_converged"] = True


def _require_grid_forming_units(study: Study, limits: OperatingLimits, running: np.ndarray) -> None:
    forms_grid = running & study.grid.units.forms_grid
    for label, buses in limits.energisations[0].islands.items():
        if not (forms_grid & (limits.unit_island == label)).any():
            raise InputError(
                f"{study.tables['bus'].label(buses[0])}: no grid-forming unit of its island is committed. "
                "Commit one."
            )


def _price_results(prices: np.ndarray) -> Results:
    """`prices` is (bus, phase), with that of active power as the real part."""
    return {
        "res_bus.lam_p": mean_price(prices).real,
        "res_bus.lam_q": mean_price(prices).imag,
        **per_phase("res_bus_3ph.lam_p_{}", prices.real),
        **per_phase("res_bus_3ph.lam_q_{}", prices.imag),
    }
