import time

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.timeseries import run_timeseries

import pp_microgrid_ems as ems
from pp_microgrid_ems.control.planner import Planner
from tests.sites import (
    column,
    engine,
    hourly,
    lossless_battery,
    near,
    one_bus,
    profiles,
    simulate,
    tied_site,
)


@pytest.mark.parametrize("run", [ems.schedule, simulate])
def test_the_commitment_is_held_for_its_period_while_set_points_move(run):
    net = one_bus()
    engine(net, 1.0, 100, committable=False)
    engine(net, 1.0, 200, 10, committed=False)
    series = profiles(load_0_p_mw=[0.5, 1.5, 0.6, 0.7, 0.8, 0.9])
    assert column(run(net, series, hourly(6)), "res_gen.committed", 1) == [0, 1, 0, 0, 0, 0]
    result = run(net, series, hourly(6, commitment_minutes=180))
    assert column(result, "res_gen.committed", 1) == [1, 1, 1, 0, 0, 0]
    assert column(result, "res_gen.p_mw") == near([0.5, 1.0, 0.6, 0.7, 0.8, 0.9])


def test_an_unforeseen_outage_starts_an_engine_within_the_period():
    net = tied_site(0.5)
    engine(net, 1.0, 200, 10, committed=False)
    series = profiles(ext_grid_0_in_service=[1, 0, 0])
    result = simulate(net, series, hourly(3, commitment_minutes=180), forecast=series * 0 + 1)
    assert column(result, "res_gen.p_mw") == near([0, 0.5, 0.5])
    assert "within a period of commitment_minutes" in result.steps.message.iloc[1]


@pytest.mark.parametrize(("day", "hours"), [("2024-06-03", 24), ("2024-10-27", 25)])
def test_the_horizon_ends_with_the_day(day, hours):
    series = pd.DataFrame({"load.0.p_mw": 1.0}, pd.date_range(day, periods=60, freq="h", tz="Europe/Berlin"))
    keys = hourly(1, horizon_minutes=[60] + [240] * 7, ends_at_midnight=True)
    for start in (0, 6, hours - 1):
        cost = ems.schedule(tied_site(), series, keys, start=series.index[start]).summary["cost_eur"]
        assert cost == pytest.approx(100 * (hours - start))


def test_a_plan_that_ends_at_midnight_saves_nothing_for_tomorrow():
    net = tied_site(1.0)
    lossless_battery(net, 1.0, 6.0, soc_percent=0.0, wear_eur_per_mwh=1.0)
    series = profiles(360, ext_grid_0_buy_eur_per_mwh=[50, 100, 30, 10, 500, 40, 30, 20])
    for ends, charge in ((False, [1, -1, 0, 1, -1]), (True, [1, -1, 0, 0, 0])):
        keys = hourly(
            1, horizon_minutes=[360] * 4, ends_at_midnight=ends, network_model="balanced", opf_steps=3
        )
        assert column(simulate(net, series, keys), "res_storage.p_mw")[:5] == pytest.approx(charge, abs=1e-4)


def numbered(now, horizon):
    """The load is forecast as the hour in which the forecast is made."""
    return pd.DataFrame({"load.0.p_mw": [float(now.hour)]}, [now])


AHEAD = {"replan_minutes": 120, "plans_ahead": True}


@pytest.mark.usefixtures("uncorrected")
def test_a_plan_made_ahead_knows_only_the_forecast_of_a_period_before():
    series = profiles(load_0_p_mw=[1.0] * 8)
    steps = simulate(tied_site(), series, hourly(6, **AHEAD), forecast=numbered).steps
    assert steps.planned_load_mw.tolist() == near([0, 0, 0, 0, 2, 2, 4, 4])
    assert set(steps.status) == {"optimal"}


def test_a_plan_made_ahead_starts_from_the_estimated_state():
    net = tied_site(1.0)
    lossless_battery(net, 1.0, 2.0, soc_percent=0.0, wear_eur_per_mwh=1.0)
    series = profiles(ext_grid_0_buy_eur_per_mwh=[10, 20, 300, 200, 5, 4])
    result = simulate(net, series, hourly(4, **AHEAD), end=series.index[4])
    assert column(result, "res_storage.p_mw") == near([1, 1, -1, -1])


@pytest.mark.usefixtures("uncorrected")
def test_the_older_plan_stands_in_for_a_late_one(monkeypatch):
    plan, clock, delay = Planner.plan, time.monotonic, [0.0]

    def slow(self, time_s, *arguments, experience):
        found = plan(self, time_s, *arguments, experience=experience)
        delay[0] += 7201 * (time_s == 4 * 3600)
        return found

    monkeypatch.setattr(Planner, "plan", slow)
    monkeypatch.setattr(time, "monotonic", lambda: clock() + delay[0])
    steps = simulate(
        tied_site(), profiles(load_0_p_mw=[1.0] * 8), hourly(6, **AHEAD), forecast=numbered
    ).steps
    assert steps.planned_load_mw.tolist() == near([0, 0, 0, 0, 0, 0, 4, 4])
    assert steps.status.tolist() == ["optimal"] * 4 + ["fallback"] * 2 + ["optimal"] * 2
    assert steps.message.iloc[4] == "the new plan was late, so the older plan is followed"


def test_a_saved_controller_goes_on_with_its_plan_ahead():
    net, series = tied_site(), profiles(load_0_p_mw=np.linspace(1, 2, 8))
    forecast, keys = ems.noisy_forecast(series), hourly(6, **AHEAD)
    expected = simulate(net, series, keys, forecast=forecast).steps.planned_load_mw
    ems.EMSControl(net, series, keys, forecast=forecast)
    run_timeseries(net, range(3), verbose=False)
    net = pp.from_json_string(pp.to_json(net))
    run_timeseries(net, range(3, 8), verbose=False)
    assert net.controller.object[0].steps.planned_load_mw.tolist() == near(expected.tolist())


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_equal_engines_counted_cost_what_they_do_told_apart(seed):
    random, costs = np.random.default_rng(seed), []
    up_h, down_h = random.integers(0, 4, 2).astype(float)
    times = {"min_up_time_h": up_h, "min_down_time_h": down_h, "start_up_cost_eur": random.uniform(0, 20)}
    states = list(zip(random.random(4) < 0.5, random.integers(0, 4, 4).astype(float), strict=True))
    for apart in (0, 1):
        net = tied_site(price=400.0)
        for k, (is_on, hours) in enumerate(states):
            engine(
                net,
                1.0,
                100,
                40,
                min_p_mw=0.3,
                committed=is_on,
                time_in_state_h=hours,
                sn_mva=2 + apart * k,
                **times,
            )
        net.poly_cost.cp2_eur_per_mw2 = 20.0
        result = ems.schedule(
            net, profiles(load_0_p_mw=np.random.default_rng(seed).uniform(0, 4, 8)), hourly(8, opf_steps=8)
        )
        assert result.summary["emergency_starts"] == result.summary["emergency_stops"] == 0
        costs.append(result.summary["cost_eur"])
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_an_equal_engine_that_is_taken_out_is_no_longer_counted():
    net = one_bus()
    for _ in range(3):
        engine(net, 1.0, 100, 10)
    control = ems.EMSControl(net, profiles(load_0_p_mw=[1.5] * 2), hourly(2, mip_gap=0.005))
    run_timeseries(net, [0], run=ems.runpp_3ph, verbose=False)
    assert net.res_gen.p_mw.tolist() == near([0.75, 0.75, 0])
    net.gen.loc[0, "in_service"] = False
    run_timeseries(net, [1], run=ems.runpp_3ph, verbose=False)
    assert net.res_gen.p_mw.tolist() == near([0, 0.75, 0.75])
    assert set(control.steps.status) == {"optimal"}
