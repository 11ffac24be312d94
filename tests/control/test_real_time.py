"""Plans on a wrong forecast: margins, the last measurement, N-1, and what holds whatever the forecast."""

from statistics import NormalDist

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pandapower.timeseries import run_timeseries

import pp_microgrid_ems as ems
from tests.nets import add_unbalanced_load, feeder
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
    village,
)

both_modes = pytest.mark.parametrize("real_time", ["droop", "redispatch"])


def three_engines():
    net = one_bus()
    net.load.p_mw = 1.0
    for _ in range(3):
        engine(net, 0.6, 200, 10)
    return net


def engines_running(result):
    return result["res_gen.committed"].sum(axis=1).tolist()


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
@pytest.mark.parametrize(("n_minus_1", "count"), [(False, 2), (True, 3)])
def test_n_minus_1_runs_a_third_engine(n_minus_1, count, network_model):
    keys = hourly(2, n_minus_1=n_minus_1, network_model=network_model)
    result = simulate(three_engines(), profiles(load_0_p_mw=[1.0] * 2), keys)
    assert engines_running(result) == [count] * 2
    assert set(result.steps.status) == {"optimal"}


def test_n_minus_1_imports_no_more_than_the_engine_could_replace():
    net = tied_site()
    engine(net, 0.6, 200, 10)
    result = simulate(net, profiles(load_0_p_mw=[0.5, 1.0]), hourly(1, n_minus_1=True))
    assert engines_running(result) == [1, 1]
    assert result.steps.status.tolist() == ["optimal", "relaxed"]
    assert "lack 0.4 MW to replace ext_grid 0" in result.steps.message.iloc[1]


@pytest.mark.parametrize(("std_mw", "risk_percent", "count"), [(0, 5, 2), (0.1, 20, 2), (0.1, 1, 3)])
def test_the_margin_follows_the_spread_and_the_risk(std_mw, risk_percent, count):
    """Two engines have 0.2 MW to spare. A quarter of the risk goes to this limit."""
    truth = profiles(load_0_p_mw=[1.0])
    forecast = truth.assign(**{"load.0.p_mw.std": std_mw})
    result = simulate(three_engines(), truth, hourly(1, risk_percent=risk_percent), forecast=forecast)
    assert engines_running(result) == [count]
    assert result.steps.margin_up_mw.tolist() == near([std_mw * NormalDist().inv_cdf(1 - risk_percent / 400)])


def test_independent_errors_add_as_squares_and_those_of_one_profile_add_up():
    def margin_mw(names):
        net = tied_site()
        for name in names:
            pp.create_load(net, 0, 1.0, profile=name)
        truth = profiles(**{name: [1.0] for name in names})
        forecast = truth.assign(**{f"{name}.std": 0.1 for name in names})
        return simulate(net, truth, hourly(1), forecast=forecast).steps.margin_up_mw.iloc[0]

    assert margin_mw("aaaa") == pytest.approx(2 * margin_mw("abcd"))


@pytest.mark.parametrize("lasts", [True, False])
def test_a_stated_spread_shrinks_by_what_the_correction_removes(lasts):
    errors_mw = 0.1 * (np.ones(10) if lasts else np.tile([1, -1], 5))
    forecast = profiles(15, load_0_p_mw=[1.0] * 10).assign(**{"load.0.p_mw.std": 0.1})
    truth = profiles(15, load_0_p_mw=1 + errors_mw)
    steps = simulate(tied_site(), truth, ems.Settings(horizon_minutes=[15]), forecast=forecast).steps
    # Eight of the nine errors were corrected, each by as much of the one before as a quarter hour leaves.
    removed = 8 / 9 * (1 - (1 - np.exp(-0.25 / 3)) ** 2) * 8 / (8 + 3) if lasts else 0
    planned_mw = steps.planned_load_mw.to_numpy()
    measured = ((steps.load_mw - planned_mw)[:9] ** 2).sum()
    sizes_mw = np.maximum(steps.load_mw, planned_mw)[:9].sum()
    variance = (8 * 0.1**2 * (1 - removed) + measured) / (8 + sizes_mw) * planned_mw[9]
    assert steps.margin_up_mw.iloc[9] == pytest.approx(2.2414 * np.sqrt(variance), rel=0.01)


def test_under_droop_the_voltage_keeps_a_margin_by_its_sensitivity():
    """pandapower's power flow gives the change of voltage at one standard deviation of the load."""
    net = feeder(2, km=10.0)
    pp.create_load(net, 1, 2.0, profile="demand")
    truth = profiles(demand=[1.0] * 2)
    keys = hourly(2, real_time="droop", network_model="unbalanced")
    result = simulate(net, truth, keys, forecast=truth.assign(**{"demand.std": 0.05}), end=truth.index[1])
    voltages_pu = []
    for p_mw in (2.0, 2.1):
        net.load.p_mw = p_mw
        pp.runpp(net)
        voltages_pu.append(net.res_bus.vm_pu[1])
    expected_pu = NormalDist().inv_cdf(1 - 0.05 / 4) * (voltages_pu[0] - voltages_pu[1])
    assert result.steps.margin_vm_pu.iloc[0] == pytest.approx(expected_pu, rel=0.05)


def test_under_droop_a_line_is_planned_below_its_limit_by_the_margin():
    net = feeder(2, km=0.1)
    net.ext_grid[["buy_eur_per_mwh", "vm_pu"]] = 100.0, 1.0
    limit_mw = 1.0
    net.line.max_i_ka = limit_mw / (np.sqrt(3) * net.bus.vn_kv[0])
    net.line["max_loading_percent"] = 100.0
    pp.create_load(net, 1, 1.5, profile="demand")
    local = pp.create_sgen(net, 1, 0.0, controllable=True, max_p_mw=2.0, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_poly_cost(net, local, "sgen", cp1_eur_per_mw=200.0)
    truth = profiles(demand=[1.0])
    forecast = truth.assign(**{"demand.std": 0.1 / 1.5})
    margin_mw = 0.1 * NormalDist().inv_cdf(1 - 0.05 / 4)
    for real_time, import_mw in (("redispatch", limit_mw), ("droop", limit_mw - margin_mw)):
        keys = hourly(1, real_time=real_time, network_model="unbalanced")
        result = simulate(net, truth, keys, forecast=forecast)
        assert column(result, "res_ext_grid.p_mw") == pytest.approx([import_mw], abs=5e-3)
        assert result.steps.status.tolist() == ["optimal"]


def exporting_pv(forecast_mw, true_mw, load_std_mw=0.0, wind_mw=0.0):
    """Under droop, behind a line of 1 MW with 0.2 MW of load at its end. The sun's error is 0.1 MW."""
    net = feeder(2, km=0.1)
    net.ext_grid[["buy_eur_per_mwh", "sell_eur_per_mwh", "vm_pu"]] = 100.0, 50.0, 1.0
    net.line.max_i_ka = 1.0 / (np.sqrt(3) * net.bus.vn_kv[0])
    net.line["max_loading_percent"] = 100.0
    pp.create_load(net, 1, 1.0, profile="demand")
    ems.create_pv(net, 1, 2.0, profile="sun", min_q_mvar=0.0, max_q_mvar=0.0)
    if wind_mw:
        ems.create_wind(net, 1, wind_mw, min_q_mvar=0.0, max_q_mvar=0.0)
    spread = {"sun.std": 0.05, "demand.std": load_std_mw}
    forecast = profiles(demand=[0.2], sun=[forecast_mw / 2]).assign(**spread)
    keys = hourly(1, real_time="droop", network_model="unbalanced")
    return simulate(net, profiles(demand=[0.2], sun=[true_mw / 2]), keys, forecast=forecast)


@pytest.mark.parametrize(
    ("forecast_mw", "true_mw", "load_std_mw", "cap_mw"),
    [
        (1.5, 1.6, 0.0, 1.2 - 0.02 * 0.224),
        (1.5, 1.1, 0.0, 1.2 - 0.02 * 0.224),
        # A margin of 0.22 MW would curtail 0.17, and the cap loses 0.04 on average.
        (1.15, 1.6, 0.0, 1.15),
        (1.5, 1.6, 0.02, 1.2 - 0.02 * NormalDist().inv_cdf(1 - 0.05 / 4)),
    ],
)
def test_a_cap_replaces_the_margin_for_more_sun_but_not_that_for_less_load(
    forecast_mw, true_mw, load_std_mw, cap_mw
):
    result = exporting_pv(forecast_mw, true_mw, load_std_mw)
    assert column(result, "res_sgen.cap_mw") == pytest.approx([cap_mw], abs=5e-3)
    assert column(result, "res_sgen.p_mw") == pytest.approx([min(cap_mw, true_mw)], abs=5e-3)
    assert result.steps.status.tolist() == ["optimal"]


def test_sun_that_was_not_forecast_is_capped_where_the_wind_fills_the_line():
    result = exporting_pv(0.0, 0.5, wind_mw=1.5)
    assert result["res_sgen.p_mw"].iloc[0].tolist() == pytest.approx([0.0, 1.2], abs=5e-3)
    assert result.steps.status.tolist() == ["optimal"]


def test_a_source_with_room_for_its_margin_has_no_cap():
    result = exporting_pv(0.9, 1.05)
    assert column(result, "res_sgen.p_mw") == near([1.05])
    assert "res_sgen.cap_mw" not in result


def test_a_plan_starts_from_the_last_error_which_fades_in_three_hours():
    forecast = profiles(load_0_p_mw=[1.0] * 2)
    result = simulate(tied_site(), profiles(load_0_p_mw=[1.3] * 2), hourly(2), forecast=forecast)
    assert result.steps.planned_load_mw.tolist() == near([1.0, 1.0 + 0.3 * np.exp(-1 / 3)])


def test_a_purchase_that_can_wait_does_and_the_sun_then_makes_it_needless():
    """The battery is to be full for the dear last hour. Sun that was not forecast fills it before that."""
    net = tied_site()
    ems.create_pv(net, 0, 1.0)
    lossless_battery(net, 1.0, 1.0, soc_percent=0.0)
    known = {"load_0_p_mw": [0.0] * 4 + [1.0], "ext_grid_0_buy_eur_per_mwh": [100.0] * 4 + [300.0]}
    truth = profiles(sgen_0_p_mw=[0.0, 0.0, 1.0, 0.0, 0.0], **known)
    keys = hourly(5, terminal_soc="free")
    result = simulate(net, truth, keys, forecast=profiles(sgen_0_p_mw=[0.0] * 5, **known), end=truth.index[4])
    assert column(result, "res_storage.p_mw") == near([0.0, 0.0, 1.0, 0.0])


def test_a_surplus_is_stored_before_it_is_sold_though_more_is_forecast():
    net = tied_site()
    net.ext_grid["sell_eur_per_mwh"] = 50.0
    ems.create_pv(net, 0, 1.0)
    lossless_battery(net, 1.0, 1.0, soc_percent=0.0)
    load = {"load_0_p_mw": [0.0] * 3 + [1.0]}
    forecast = profiles(sgen_0_p_mw=[1.0, 1.0, 1.0, 0.0], **load)
    truth = profiles(sgen_0_p_mw=[1.0, 0.0, 0.0, 0.0], **load)
    result = simulate(net, truth, hourly(4, terminal_soc="free"), forecast=forecast, end=truth.index[1])
    assert column(result, "res_storage.p_mw") == near([1.0])


def test_the_redispatch_values_stored_energy_as_the_plan_does():
    """The battery's 1 MWh saves 300 in the second hour. More load now is bought at 100, or served at 500."""
    for price_now, discharge_mw in ((100.0, 0.0), (500.0, 0.5)):
        net = tied_site()
        net.ext_grid["min_p_mw"] = 0.0
        lossless_battery(net, 2.0, 1.0, soc_percent=100.0)
        prices = {"ext_grid_0_buy_eur_per_mwh": [price_now, 300.0]}
        truth = profiles(load_0_p_mw=[0.5, 2.0], **prices)
        forecast = profiles(load_0_p_mw=[0.2, 2.0], **prices)
        result = simulate(net, truth, hourly(2, terminal_soc="free"), forecast=forecast, end=truth.index[1])
        assert column(result, "res_storage.p_mw") == near([-discharge_mw])


@pytest.mark.parametrize("replan_minutes", [None, 120])
def test_the_redispatch_keeps_your_own_constraints(replan_minutes):
    def cap(model):
        model.cap = pyo.Constraint(model.steps, rule=lambda m, t: m.p_mw["gen", 0, t] <= 0.5 + 0.1 * t)

    net = tied_site(price=300.0)
    engine(net, 1.0, 100, committable=False)
    keys = hourly(2, real_time="redispatch", replan_minutes=replan_minutes)
    truth = profiles(load_0_p_mw=[0.9] * 2)
    result = simulate(net, truth, keys, forecast=profiles(load_0_p_mw=[0.3] * 2), constraints=cap)
    assert column(result, "res_gen.p_mw") == near([0.5, 0.6 if replan_minutes else 0.5])


def test_a_forecast_that_is_right_changes_nothing():
    net, series, keys = village()
    span = {"end": series.index[6]}
    known = simulate(net, series, keys, **span)
    forecast = simulate(net, series, keys, forecast=series, **span)
    assert forecast.summary["cost_eur"] == pytest.approx(known.summary["cost_eur"], rel=1e-6)
    assert not forecast.steps.margin_up_mw.any()


@both_modes
@pytest.mark.parametrize("kind", ["persistence", "frame"])
def test_changing_later_profiles_changes_nothing_before(real_time, kind):
    net, series, keys = village()
    keys.real_time = real_time
    forecast = "persistence" if kind == "persistence" else series * 0.8
    changed = series.copy()
    changed.iloc[5:] *= 0.3
    one, other = (simulate(net, s, keys, forecast=forecast, end=series.index[6]) for s in (series, changed))
    for name in one:
        pd.testing.assert_frame_equal(one[name][:5], other[name][:5], check_exact=True)
    assert one.steps.load_mw.iloc[5] > 2 * other.steps.load_mw.iloc[5]


@pytest.mark.parametrize("changes", [{}, {"real_time": "droop"}, {"replan_minutes": 45}])
def test_the_controller_does_the_same_and_goes_on_after_saving(changes):
    net, series, keys = village()
    keys = ems.Settings(**dict(keys) | changes)
    forecast = series.shift(1).bfill() * 0.8
    expected = simulate(net, series, keys, forecast=forecast, end=series.index[7]).steps
    ems.EMSControl(net, series, keys, forecast=forecast)
    run_timeseries(net, range(4), run=ems.runpp_3ph, verbose=False)
    net = pp.from_json_string(pp.to_json(net))
    run_timeseries(net, range(4, 7), run=ems.runpp_3ph, verbose=False)
    found = net.controller.object.iloc[0].steps
    for name in ("cost_eur", "planned_load_mw", "margin_up_mw", "unplanned_starts"):
        assert found[name].tolist() == pytest.approx(expected[name].tolist(), rel=1e-5, abs=1e-7)


@both_modes
def test_pandapowers_own_power_flow_finds_the_saturated_set_points(real_time):
    net = one_bus()
    engine(net, 1.0, 100, slack=True)
    engine(net, 1.0, 200, 10, committed=False)
    keys = hourly(1, real_time=real_time, network_model="unbalanced")
    control = ems.EMSControl(net, profiles(load_0_p_mw=[1.5]), keys, forecast=profiles(load_0_p_mw=[0.5]))
    run_timeseries(net, range(1), verbose=False)
    assert net.res_gen.p_mw.sum() == near(1.5)
    assert net.res_gen.p_mw.max() < 1 + 1e-5
    assert control.steps.unplanned_starts.tolist() == [1]


def test_a_supervisor_and_a_redispatch_cannot_both_set_the_units():
    net = tied_site(1.0)
    lossless_battery(net, 1.0, 1.0)
    with pytest.raises(ems.InputError, match="real_time"):
        simulate(net, profiles(load_0_p_mw=[1.0]), hourly(1, supervisor={}, real_time="redispatch"))


def random_island(rng):
    buses = int(rng.integers(1, 4))
    net = feeder(buses, utility=False)
    for _ in range(rng.integers(1, 4)):
        size_mw = rng.uniform(0.2, 0.8)
        columns = {"min_p_mw": size_mw * rng.choice([0, 0.2]), "committed": rng.random() < 0.5}
        engine(net, size_mw, rng.uniform(100, 300), rng.uniform(1, 20), int(rng.integers(buses)), **columns)
    levels = {"soc_percent": rng.uniform(20, 90), "min_soc_percent": 20.0, "max_soc_percent": 90.0}
    forms = rng.random() < 0.6
    ems.create_battery(
        net, buses - 1, rng.uniform(0.1, 0.5), rng.uniform(0.1, 0.6), grid_forming=forms, **levels
    )
    ems.create_pv(net, int(rng.integers(buses)), 0.8, profile="sun")
    if rng.random() < 0.5:
        add_unbalanced_load(net, buses - 1, 1.0, profile="homes")
    else:
        pp.create_load(net, buses - 1, 1.0, 0.2, profile="homes")
    return net


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6))
@example(256)  # The OPF has a local minimum at collapsed voltages.
@example(274)  # The solver leaves a trace in the balance, which grows with each start.
@example(399)  # The plan circulates reactive power.
@example(555)  # Unbalanced load overloads a small engine that gives no active power.
@example(730)  # The power flow has no solution at the whole load.
def test_whatever_the_forecast_units_keep_their_limits_and_no_load_is_shed_beside_a_free_engine(seed):
    rng = np.random.default_rng(seed)
    net = random_island(rng)
    truth, forecast = (profiles(30, homes=rng.uniform(0.2, 1.5, 5), sun=rng.random(5)) for _ in range(2))
    keys = ems.Settings(
        horizon_minutes=[30, 30, 60],
        opf_steps=2,
        real_time=str(rng.choice(["droop", "redispatch"])),
        network_model=str(rng.choice(["unbalanced", "copper_plate"])),
    )
    result = simulate(net, truth, keys, forecast=forecast)
    assert "fallback" not in set(result.steps.status)

    assert (result["res_gen.p_mw"].fillna(0) <= net.gen.max_p_mw + 1e-5).all(axis=None)
    assert (result["res_sgen.p_mw"][0] <= 0.8 * truth.sun + 1e-5).all()
    assert not result.steps.message.str.contains("in the plant, [^;]*beyond its current limit").any()
    battery = net.storage.iloc[0]
    battery_mw = result["res_storage.p_mw"][0]
    assert (battery_mw.abs() <= battery.max_p_mw + 1e-5).all()
    stored_mwh = 0.5 * np.where(battery_mw > 0, 0.95 * battery_mw, battery_mw / 0.95).cumsum()
    soc_percent = battery.soc_percent + 100 * stored_mwh / battery.max_e_mwh
    assert column(result, "res_storage.soc_percent") == pytest.approx(soc_percent, abs=1e-4)
    assert ((soc_percent > 20 - 2e-3) & (soc_percent < 90 + 2e-3)).all()

    supply_mw = result["res_gen.p_mw"].sum(axis=1) + result["res_sgen.p_mw"][0] - battery_mw
    assert supply_mw.tolist() == near((result.steps.load_mw + result.steps.loss_mw).tolist())
    is_shedding = result.steps.shed_mw > 1e-5
    assert result["res_gen.committed"][is_shedding].all(axis=None)
    assert (result.steps.status[is_shedding | (result.steps.violations > 0)] == "relaxed").all()


def sunny_island(soc_percent, **columns):
    """The battery gives or takes at most 0.1 MW, so a load of 0.5 MW needs the engine or the sun."""
    net = one_bus()
    net.load.p_mw = 0.5
    engine(net, 1.0, 200, 10, min_p_mw=0.2, **columns)
    ems.create_pv(net, 0, 1.0)
    lossless_battery(net, 0.1, 0.2, soc_percent=soc_percent, min_soc_percent=0.0, grid_forming=True)
    return net


@pytest.mark.parametrize(
    ("columns", "keys", "engine_mw"),
    [
        ({}, {}, 0.0),
        ({"start_up_cost_eur": 500.0, "committed": True}, {}, 0.2),
        ({}, {"n_minus_1": True}, 0.2),
        ({}, {"reserve_mw": 0.3}, 0.2),
    ],
)
def test_sun_that_was_not_forecast_stops_an_engine_only_if_nothing_else_needs_it(columns, keys, engine_mw):
    dull = profiles(sgen_0_p_mw=[0.0, 0.0])
    net = sunny_island(100.0, **columns)
    result = simulate(net, profiles(sgen_0_p_mw=[0.8, 0.0]), hourly(2, **keys), forecast=dull)
    assert column(result, "res_gen.p_mw")[0] == pytest.approx(engine_mw, abs=1e-5)
    assert column(result, "res_sgen.p_mw")[0] == pytest.approx(0.5 - engine_mw, abs=1e-5)


def test_a_surplus_is_stored_though_the_plan_expects_a_later_one_to_fill_the_battery():
    forecast = profiles(sgen_0_p_mw=[0.5, 1.0, 1.0, 1.0])
    result = simulate(sunny_island(0.0), profiles(sgen_0_p_mw=[0.58] * 4), hourly(4), forecast=forecast)
    assert column(result, "res_storage.p_mw")[0] == pytest.approx(0.08, abs=1e-5)
    assert result.steps.curtailed_mw.iloc[0] == pytest.approx(0, abs=1e-5)


def test_the_redispatch_leaves_room_in_a_battery_for_sun_that_the_feeder_cannot_export():
    """The line carries 1 MW. So the battery is to take its full 0.3 MW in the second hour, and 0.15 before.

    The unit commitment sees no line, and would rather fill it first and sell more later.
    """
    net = feeder(2, km=0.01)
    net.line["max_i_ka"] = 1 / (1.02 * 10 * np.sqrt(3))
    net.line["max_loading_percent"] = 100.0
    net.ext_grid["buy_eur_per_mwh"] = 300.0
    ems.create_pv(net, 1, 2.0)
    lossless_battery(net, 0.3, 0.45, bus=1, soc_percent=0.0, min_soc_percent=0.0)
    pp.create_load(net, 1, 0.0)
    known = {"ext_grid_0_sell_eur_per_mwh": [50.0, 70.0, 0.0, 0.0], "load_0_p_mw": [0.0, 0.0, 1.0, 1.0]}
    forecast = profiles(sgen_0_p_mw=[0.6, 1.6, 0.0, 0.0], **known)
    truth = profiles(sgen_0_p_mw=[0.7, 1.6, 0.0, 0.0], **known)
    keys = hourly(4, terminal_soc="free", network_model="balanced")
    result = simulate(net, truth, keys, forecast=forecast, end=truth.index[1])
    assert column(result, "res_storage.p_mw") == near([0.15])
