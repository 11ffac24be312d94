"""The bundled case, and the interior-point method that solves it."""

from unittest.mock import Mock

import numpy as np
import pytest

import pp_microgrid_ems as ems
from benchmarks.community import START, case
from benchmarks.pypsa_community import least_cost
from pp_microgrid_ems.problems import unit_commitment
from pp_microgrid_ems.solvers import interior
from pp_microgrid_ems.solvers.failure import InfeasibleError, SolveError
from tests.sites import bills, simulate


def plan(net, profiles, settings):
    return ems.schedule(net, profiles, settings, start=START)


@pytest.fixture
def by_simplex(monkeypatch):
    def planned(*given):
        with monkeypatch.context() as patch:
            patch.setattr(interior, "solve", Mock(side_effect=SolveError))
            return plan(*given)

    return planned


@pytest.mark.parametrize("members", [10, 170])
def test_the_least_cost_is_pypsas(members):
    assert plan(*case(members)).summary["cost_eur"] == pytest.approx(
        least_cost(*case(members), START)[0], rel=1e-7
    )


def test_clarabel_finds_what_piqp_does_not(monkeypatch, by_simplex):
    monkeypatch.setitem(interior._PIQP, "max_iter", 2)
    monkeypatch.setattr(unit_commitment.Milp, "solve", None)
    found = plan(*case(20)).summary["cost_eur"]
    monkeypatch.undo()
    assert found == pytest.approx(by_simplex(*case(20)).summary["cost_eur"], rel=1e-6)


def test_free_energy_is_exported_and_not_curtailed():
    net, profiles, settings = case(20)
    profiles["ext_grid.0.sell_eur_per_mwh"] = 0.0
    net.sgen[["p_mw", "max_p_mw", "sn_mva"]] *= 2.5
    net.member = net.member[["name", "priority"]]
    result = plan(net, profiles, settings)
    assert result["res_ext_grid.p_mw"][0].min() < -0.03
    assert result.steps.curtailed_mw.max() < 1e-5


def test_what_gives_way_by_penalties_is_what_gives_way_in_strict_order(by_simplex):
    net, profiles, settings = case(50)
    net.member.loc[0, "max_p_mw"] = 0.0
    wide, small = (solve(net, profiles, settings) for solve in (plan, by_simplex))
    assert "above its max_p_mw" in "".join(wide.steps.message)
    assert wide.summary["shed_mwh"] == small.summary["shed_mwh"] == 0
    hours = np.array(settings.horizon_minutes) / 60
    excess_mwh = [hours @ result["res_member.p_mw"][0].clip(0) for result in (wide, small)]
    assert excess_mwh[0] == pytest.approx(excess_mwh[1], rel=1e-4)


def test_a_level_that_rounding_makes_infeasible_keeps_the_plan_so_far(monkeypatch):
    monkeypatch.setattr(unit_commitment.Milp, "solve_as_it_stands", Mock(side_effect=InfeasibleError))
    ranked, cheapest = (plan(*case(10, objective)) for objective in ("priority", "sum"))
    assert ranked.summary["cost_eur"] == pytest.approx(cheapest.summary["cost_eur"], rel=1e-6)


@pytest.mark.parametrize("members", [18, 54])
def test_levels_pay_in_their_order(members):
    ranked, cheapest = (
        np.reshape(bills(plan(*case(members, objective))), (3, -1)).sum(axis=1)
        for objective in ("priority", "sum")
    )
    assert ranked[0] < 0.97 * cheapest[0] and ranked[2] > cheapest[2] and ranked.sum() > cheapest.sum()


@pytest.mark.parametrize("objective", ["sum", "l2", "priority"])
def test_the_bundled_case_keeps_its_limits_on_three_phases(objective):
    net, profiles, settings = ems.load_case("microgrid_community")
    settings.community.objective = objective
    result = simulate(net, profiles, settings, start=START, end="2016-06-06 11:00")
    assert (set(result.steps.status), result.summary["violation_steps"]) == ({"optimal"}, 0)
    assert result["res_member.loss_mwh"].sum().sum() == pytest.approx(result.summary["loss_mwh"])


def test_batteries_with_ramps_are_never_caught_out_by_the_long_steps():
    result = simulate(*case(10), end="2016-06-07")
    assert set(result.steps.status) == {"optimal"}
    assert result["res_storage.p_mw"].diff().abs().max().max() <= 0.005 / 4 + 1e-9
