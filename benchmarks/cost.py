"""What the speed costs: the CIGRE day beside every step solved afresh, and beside a lower bound."""

from collections.abc import Iterator
from unittest.mock import patch

import pandapower as pp
import pandas as pd

import pp_microgrid_ems as ems
from pp_microgrid_ems.solvers import highs

from .days import CIGRE, day, run_case
from .measure import Row, measure

_BOUND_SECONDS = 180


def lower_bound_eur(run: ems.Result) -> float:
    """HiGHS's bound for the whole day on one node, with the run's load, losses and final levels."""
    net, profiles, settings = ems.load_case(CIGRE)
    drawn_mw = run["res_asymmetric_load.p_mw"].sum(axis=1) + run.steps.loss_mw
    nominal_mw = sum(
        profiles[row.profile] * (row.p_a_mw + row.p_b_mw + row.p_c_mw)
        for row in net.asymmetric_load.itertuples()
    )
    # A ward counts in the balance but not in the reserve, which thus stays what it was in the run.
    profiles[f"ward.{pp.create_ward(net, 1, 0, 0, 0, 0)}.ps_mw"] = drawn_mw - nominal_mw
    for table in ("storage", "hydrogen_tank"):
        for index, final_percent in run[f"res_{table}.soc_percent"].iloc[-1].items():
            lowest = pd.Series(net[table].get("min_soc_percent", {index: 0.0})[index], profiles.index)
            profiles[f"{table}.{index}.min_soc_percent"] = lowest.mask(
                lowest.index == lowest.index[-1], final_percent
            )
    whole_day = {
        "horizon_minutes": [5] * len(profiles),
        "network_model": "copper_plate",
        "terminal_soc": "free",
    }
    settings = ems.Settings(**dict(settings) | whole_day | {"mip_gap": 0.001, "time_limit_s": _BOUND_SECONDS})

    solved = []
    load = highs.load

    def remember(problem):
        solved.append((problem, load(problem)))
        return solved[-1][1]

    with patch.object(highs, "load", remember):
        ems.simulate(net, profiles, settings, end=profiles.index[1], progress=False)
    problem, solver = solved[0]
    return solver.getInfo().mip_dual_bound * problem.cost_unit_eur


def beside_bound(run: ems.Result) -> tuple[float, float]:
    return run.summary["cost_eur"], measure(lower_bound_eur, run).value


def bound() -> Iterator[Row]:
    cost, least = beside_bound(day(CIGRE, "unbalanced").value)
    yield Row(
        "cost of the CIGRE day",
        f"{cost:,.0f}",
        f"lower bound, {least:,.0f}",
        f"{cost / least - 1:+.2%}",
        "1%",
    )


def afresh() -> Iterator[Row]:
    carried = day(CIGRE, "unbalanced").value
    fresh = measure(run_case, CIGRE, {"mip_gap": 0.001}).value
    net, _, _ = ems.load_case(CIGRE)
    # What one more MWh from the engines costs, less what is lost on the way out of each store.
    worth_eur_per_mwh = {"storage": 0.95 * 0.91 * 260, "hydrogen_tank": 0.6 * 0.91 * 260}

    def net_of_stores_eur(run: ems.Result) -> float:
        used_mwh = {
            table: (net[table].soc_percent - run[f"res_{table}.soc_percent"].iloc[-1])
            / 100
            @ net[table].max_e_mwh
            for table in worth_eur_per_mwh
        }
        return run.summary["cost_eur"] + sum(used_mwh[table] * worth_eur_per_mwh[table] for table in used_mwh)

    for work, of in (
        ("cost of the CIGRE day", lambda run: run.summary["cost_eur"]),
        ("the same, with stored energy valued", net_of_stores_eur),
    ):
        beside = f"every step afresh at a 0.1% gap, {of(fresh):,.0f}"
        yield Row(work, f"{of(carried):,.0f}", beside, f"{of(carried) / of(fresh) - 1:+.2%}", "0.5% at most")
