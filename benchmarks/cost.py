"""What the speed costs: CIGRE days beside every step solved afresh, and beside a lower bound."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from unittest.mock import patch

import pandapower as pp
import pandas as pd

import pp_microgrid_ems as ems
from pp_microgrid_ems.problems import unit_commitment
from pp_microgrid_ems.solvers import highs, primal_dual

from .days import CIGRE, day
from .forecast_error import Period, cigre, figures, run
from .measure import Row, measure

_BOUND_SECONDS = 180


def lower_bound_eur(result: ems.Result) -> float:
    """HiGHS's bound for the whole day on one node, with the run's load, losses and final levels."""
    net, profiles, settings = ems.load_case(CIGRE)
    drawn_mw = result["res_asymmetric_load.p_mw"].sum(axis=1) + result.steps.loss_mw
    nominal_mw = sum(
        profiles[row.profile] * (row.p_a_mw + row.p_b_mw + row.p_c_mw)
        for row in net.asymmetric_load.itertuples()
    )
    # A ward counts in the balance but not in the reserve, which thus stays what it was in the run.
    profiles[f"ward.{pp.create_ward(net, 1, 0, 0, 0, 0)}.ps_mw"] = drawn_mw - nominal_mw
    for table in ("storage", "hydrogen_tank"):
        for index, final_percent in result[f"res_{table}.soc_percent"].iloc[-1].items():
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


def beside_bound(result: ems.Result) -> tuple[float, float]:
    return result.summary["cost_eur"], measure(lower_bound_eur, result).value


def bound() -> Iterator[Row]:
    cost, least = beside_bound(day(CIGRE, "unbalanced").value)
    yield Row(
        "cost of the CIGRE day",
        f"{cost:,.0f}",
        f"lower bound, {least:,.0f}",
        f"{cost / least - 1:+.2%}",
        "1%",
    )


def _figures_of(period: Period, is_reference: bool) -> dict[str, float]:
    with ExitStack() as slow:
        if is_reference:
            slow.enter_context(patch.object(primal_dual, "solve", lambda *_: False))
            slow.enter_context(patch.object(unit_commitment, "SMALLEST_GAP", math.inf))
        return figures(run(period, {}, None, 0))


def afresh() -> Iterator[Row]:
    """Stored energy is valued as `compare` values it."""
    for period in cigre():
        both = pd.DataFrame([measure(_figures_of, period, is_reference).value for is_reference in (0, 1)])
        assert not both.bad_steps.any()
        ours, theirs = both.cost_eur - both.stored_mwh * both.marginal_eur.sum() / both.bought_mwh.sum()
        yield Row(
            f"corrected cost of CIGRE on {period.start:%d %B}",
            f"{ours:,.0f} in {both.seconds[0]:.0f} s",
            f"Ipopt and a MILP at every step, {theirs:,.0f} in {both.seconds[1]:.0f} s",
            f"{ours / theirs - 1:+.2%}",
            "0.5% at most",
        )
