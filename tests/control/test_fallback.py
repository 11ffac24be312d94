"""A failure is injected into each solver, at the library's own door."""

import subprocess

import casadi
import highspy
import numpy as np
import pandapower as pp
import pytest
import qdldl
from pandapower.auxiliary import OPFNotConverged

import pp_microgrid_ems as ems
from pp_microgrid_ems.simulation.step import Operator
from tests.nets import feeder
from tests.sites import column, engine, hourly, one_bus, profiles, village

DOORS = {
    "highs": [(highspy.Highs, "run")],
    "glpk": [(subprocess, "run")],
    "qdldl": [(qdldl.Solver, "solve")],
    # Ipopt is reached only once the faster solver has failed.
    "ipopt": [(qdldl.Solver, "solve"), (casadi, "nlpsol")],
}


def within_the_ratings(series):
    """At the village's full peak, only an OPF keeps the heaviest phase's current within the ratings."""
    return series.assign(homes=0.9 * series.homes)


@pytest.fixture
def break_solver(monkeypatch):
    def break_solver(solver, steps):
        decide, decided = Operator.decide, []

        def broken(real):
            def call(*arguments, **options):
                if len(decided) - 1 in steps:
                    raise RuntimeError("out of order")
                return real(*arguments, **options)

            return call

        for owner, name in DOORS[solver]:
            monkeypatch.setattr(owner, name, broken(getattr(owner, name)))
        monkeypatch.setattr(
            Operator, "decide", lambda self, time_s: decided.append(time_s) or decide(self, time_s)
        )

    return break_solver


@pytest.mark.parametrize(
    ("solver", "remedy"),
    [
        ("highs", "previous plan is followed"),
        ("glpk", "previous plan is followed"),
        ("ipopt", "set-points are used"),
    ],
)
def test_the_run_goes_on_and_the_next_step_tries_afresh(break_solver, solver, remedy):
    net, series, settings = village()
    series = within_the_ratings(series)
    settings.milp_solver = "glpk" if solver == "glpk" else "highs"
    break_solver(solver, {2, 3})
    result = ems.simulate(net, series, settings, end=series.index[6], progress=False)
    assert result.steps.status.tolist() == ["optimal"] * 2 + ["fallback"] * 2 + ["optimal"] * 2
    assert all("out of order" in message and remedy in message for message in result.steps.message[2:4])
    assert np.isfinite(result.summary["cost_eur"])
    assert result.summary["shed_mwh"] == 0


def test_ipopt_alone_finds_what_the_faster_solver_does(break_solver):
    net, series, settings = village()
    usual = ems.simulate(net, series, settings, end=series.index[6], progress=False)
    break_solver("qdldl", range(6))
    by_ipopt = ems.simulate(net, series, settings, end=series.index[6], progress=False)
    assert by_ipopt.steps.status.tolist() == usual.steps.status.tolist()
    assert usual.summary["cost_eur"] == pytest.approx(by_ipopt.summary["cost_eur"], rel=1e-3)


def test_after_the_previous_plan_come_the_last_set_points_and_then_the_safe_rule(break_solver):
    net = one_bus()
    engine(net, 1.0, 100)
    engine(net, 1.0, 200, 10, committed=False)
    break_solver("highs", range(1, 9))
    result = ems.simulate(net, profiles(load_0_p_mw=[0.5, 0.6, 0.7, 1.5, 2.5]), hourly(2), progress=False)
    remedies = ["", "previous plan", "last set-points", "all engines run", "shed 0.5 MW"]
    assert all(remedy in message for remedy, message in zip(remedies, result.steps.message, strict=True))
    assert column(result, "res_gen.committed", 1) == [0, 0, 0, 1, 1]
    assert result["res_gen.p_mw"].sum(axis=1).tolist() == pytest.approx([0.5, 0.6, 0.7, 1.5, 2.0])
    assert result.summary["violation_steps"] == 0


def test_held_set_points_do_not_empty_a_battery_past_its_limit(break_solver):
    net = one_bus(utility=True)
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    ems.create_battery(
        net, 0, 0.3, 1.0, soc_percent=80.0, min_soc_percent=10.0, discharge_efficiency_percent=100.0
    )
    break_solver("highs", range(1, 9))
    result = ems.simulate(
        net, profiles(load_0_p_mw=[1.0] * 4), hourly(1, terminal_soc="free"), progress=False
    )
    assert column(result, "res_storage.soc_percent") == pytest.approx([50, 20, 10, 10])


@pytest.mark.parametrize("solver", ["highs", "glpk"])
def test_with_no_time_at_all_the_safe_rule_serves_the_load(solver):
    net, series, settings = village()
    series = within_the_ratings(series)
    settings.time_limit_s, settings.milp_solver = 1e-9, solver

    result = ems.simulate(net, series, settings, progress=False)
    assert set(result.steps.status) == {"fallback"}
    assert result.summary["shed_mwh"] == 0
    assert result["res_storage.soc_percent"][0].between(10 - 1e-6, 100 + 1e-6).all()


def test_a_milp_that_runs_out_of_time_gives_its_best_plan(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda _: highspy.HighsModelStatus.kTimeLimit)
    net = one_bus()
    engine(net, 1.0, 200, 10)
    engine(net, 1.0, 100, 10)
    result = ems.simulate(net, profiles(load_0_p_mw=[0.5]), hourly(1), progress=False)
    assert result.steps.status.tolist() == ["fallback"]
    assert "ran out of time, and its best plan is used" in result.steps.message.iloc[0]
    assert result.summary["cost_eur"] == pytest.approx(60)


@pytest.mark.parametrize("solver", ["highs", "ipopt"])
def test_schedule_reports_no_failed_solve_as_a_plan(break_solver, solver):
    break_solver(solver, {-1})
    with pytest.raises(OPFNotConverged, match="out of order"):
        ems.schedule(*village())


def test_a_plant_with_no_solution_holds_no_figures(uncorrected):
    net = feeder(2, km=30.0)
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    pp.create_load(net, 1, 30.0)
    actual, expected = profiles(load_0_p_mw=[0.5, 30.0, 0.5]), profiles(load_0_p_mw=[0.5] * 3)
    result = ems.simulate(
        net,
        actual,
        hourly(1, network_model="unbalanced", real_time="droop"),
        forecast=expected,
        progress=False,
    )
    assert result.steps.status.tolist() == ["optimal", "fallback", "optimal"]
    assert "the power flow has no solution" in result.steps.message.iloc[1]
    assert result.steps[["cost_eur", "load_mw", "loss_mw"]].iloc[1].isna().all()
    assert all(frame.iloc[1].isna().all() for frame in result.values())
    assert np.isnan(result.summary["cost_eur"])
