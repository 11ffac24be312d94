import numpy as np
import pandapower as pp
import pytest
from pandapower.timeseries import run_timeseries

import pp_microgrid_ems as ems
from tests.sites import column, engine, hourly, lossless_battery, near, one_bus, profiles, simulate, tied_site

HEAT = {"load_1_heat_mw": [0.03, 0.03, 0.06, 0.03], "load_1_cop": [2.0, 4, 3, 3]}


def with_a_heat_pump(**columns):
    net = tied_site()
    ems.create_heat_pump(net, 0, 0.025, 3.0, 0.1, **{"soc_percent": 0.0} | columns)
    return net


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
def test_heat_is_made_where_it_costs_least_and_the_store_loses_some(network_model):
    """A MWh of heat costs 50, 30, 100 and 40. With the losses, 35, 35, 65 and 35 kWh are drawn."""
    net = with_a_heat_pump(standing_loss_mw=0.005, phases="c")
    series = profiles(**HEAT, ext_grid_0_buy_eur_per_mwh=[100.0, 120, 300, 120])
    settings = hourly(4, network_model=network_model)
    plan = ems.schedule(net, series, settings)
    assert column(plan, "res_load.p_mw", 1) == near([0.0175, 0.025, 0, 0.035 / 3])
    assert column(plan, "res_load.soc_percent", 1) == pytest.approx([0, 65, 0, 0], abs=0.01)
    result = simulate(net, series, settings, end=series.index[3])
    assert column(result, "res_load.p_mw", 1) == near([0.0175, 0.025, 0])
    assert set(result.steps.status) == {"optimal"}


def test_under_a_rule_the_pump_follows_the_heat_and_stores_a_surplus():
    net = with_a_heat_pump()
    ems.create_pv(net, 0, 0.02, profile="sun")
    result = simulate(net, profiles(**HEAT, sun=[0, 1.0, 0, 0]), hourly(4, strategy="load_following"))
    assert column(result, "res_load.p_mw", 1) == near([0.015, 0.02, 0.01 / 3, 0.01])


@pytest.mark.parametrize("strategy", ["optimal", "load_following"])
def test_heat_that_cannot_be_supplied_is_reported(strategy):
    series = profiles(load_1_heat_mw=[0.1, 0.03])
    result = simulate(
        with_a_heat_pump(soc_percent=10.0), series, hourly(1, strategy=strategy, terminal_soc="free")
    )
    assert column(result, "res_load.p_mw", 1) == near([0.025, 0.01])
    assert "supplies 0.015 MWh less heat" in result.steps.message.iloc[0]
    assert result.steps.status.tolist() == ["relaxed", "optimal"]
    assert result.summary["heat_short_mwh"] == near(0.015)


@pytest.mark.parametrize("real_time", ["redispatch", "droop"])
def test_heat_that_was_not_foreseen_is_supplied(real_time):
    options = {"forecast": profiles(load_1_heat_mw=[0.03] * 2), "end": profiles(a=[0, 0]).index[1]}
    result = simulate(
        with_a_heat_pump(), profiles(load_1_heat_mw=[0.06] * 2), hourly(1, real_time=real_time), **options
    )
    assert column(result, "res_load.p_mw", 1) == near([0.02]) and result.summary["heat_short_mwh"] == 0


def test_a_heat_pump_that_is_given_an_electric_profile_is_refused():
    (finding,) = ems.check(with_a_heat_pump(profile="heat"), profiles(heat=[1.0, 1.0]))
    assert "load.0.heat_mw" in finding


def hybrid(net=None, **columns):
    """10 kW of PV and a battery of 4 kW behind an inverter of 5 kW."""
    net = net or tied_site()
    inverter = ems.create_inverter(net, 0, 0.005)
    ems.create_pv(net, 0, 0.01, profile="sun", inverter=inverter, **columns)
    lossless_battery(net, 0.004, 0.01, soc_percent=0.0, inverter=inverter, **columns)
    return net


@pytest.mark.parametrize(
    "keys",
    [{}, {"network_model": "unbalanced"}, {"strategy": "load_following"}, {"strategy": "cycle_charging"}],
    ids=str,
)
def test_pv_beyond_the_ac_limit_charges_the_battery_and_the_rest_is_clipped(keys):
    net = hybrid(tied_site(0.02), phases="a")
    series = profiles(sun=[1.0, 0.3, 0, 0], ext_grid_0_buy_eur_per_mwh=[100.0, 100, 100, 50])
    result = simulate(net, series, hourly(4, **keys), end=series.index[3])
    assert column(result, "res_sgen.p_mw") == near([0.009, 0.003, 0])
    assert column(result, "res_storage.p_mw")[0] == near(0.004)
    assert result["res_inverter.p_mw"][0].max() == near(0.005)
    assert result.summary["cost_eur"] == pytest.approx(100 * (0.06 - 0.012), abs=1e-3)
    assert set(result.steps.status) == {"optimal"}


def test_the_limit_holds_for_charging_from_the_grid_too():
    net = hybrid()
    net.inverter["max_p_mw"] = 0.002
    series = profiles(
        sun=[0.1, 0, 0], load_0_p_mw=[0, 0.01, 0.01], ext_grid_0_buy_eur_per_mwh=[50.0, 300, 200]
    )
    assert column(ems.schedule(net, series, hourly(3)), "res_storage.p_mw") == near([0.003, -0.002, -0.001])


@pytest.mark.parametrize("real_time", ["redispatch", "droop"])
def test_more_sun_than_was_forecast_does_not_pass_the_limit(real_time):
    net = hybrid(tied_site(0.02))
    result = simulate(
        net, profiles(sun=[1.0, 1]), hourly(1, real_time=real_time), forecast=profiles(sun=[0.4, 0.4])
    )
    assert (
        column(result, "res_inverter.p_mw") == near([0.005, 0.005]) and not result.summary["violation_steps"]
    )


def test_in_an_island_an_engine_gives_what_the_inverter_cannot():
    net = hybrid(one_bus())
    net.storage[["grid_forming", "soc_percent"]] = True, 100.0
    engine(net, 0.01, 200, 0.1, committed=False)
    series = profiles(sun=[0.4, 0.4], load_0_p_mw=[0.005, 0.007])
    for strategy in ("optimal", "load_following"):
        result = simulate(net, series, hourly(1, strategy=strategy, terminal_soc="free"))
        assert column(result, "res_gen.p_mw") == near([0, 0.002]) and not result.summary["shed_mwh"]


def test_a_unit_away_from_its_inverter_is_refused():
    net = hybrid()
    net.sgen["bus"] = pp.create_bus(net, 0.4)
    net.storage["controllable"] = False
    text = " ".join(ems.check(net, profiles(sun=[1.0, 1.0])))
    assert "not at the bus of its inverter 0" in text and "not controllable" in text


TIME_OF_USE = {
    "load_0_p_mw": [1.0, 3, 2, 4, 1, 2],
    "ext_grid_0_period_peak_eur_per_mw": [0.0, 50, 200, 0, 50, 200],
}


def test_each_price_has_a_peak_of_its_own_beside_the_flat_charge_in_each_period():
    net = tied_site(price=0.0)
    net.ext_grid["peak_eur_per_mw"] = 10.0
    result = simulate(net, profiles(**TIME_OF_USE), hourly(3))
    assert result.steps.cost_eur.tolist() == near([10, 20 + 150, 400, 10, 0, 0])
    days = simulate(
        net, profiles(480, **TIME_OF_USE), hourly(2, horizon_minutes=[480] * 2, billing_period="day")
    )
    assert days.summary["cost_eur"] == near((30 + 150 + 400) + (40 + 50 + 400))


@pytest.mark.parametrize("keys", [{}, {"network_model": "balanced", "opf_steps": 2}], ids=str)
def test_a_battery_shaves_the_dearest_peak_first(keys):
    """It has 1 MWh and cannot be filled. Each MW saves 200 for two hours of it, and 50 for one."""
    net = tied_site(price=1.0)
    lossless_battery(net, 1.0, 1.0, soc_percent=100.0)
    net.storage["max_p_mw"] = 1e-9
    settings = hourly(6, terminal_soc="free", **keys)
    plan = ems.schedule(net, profiles(**TIME_OF_USE), settings)
    assert column(plan, "res_storage.p_mw") == pytest.approx([0, 0, -0.5, 0, 0, -0.5], abs=1e-4)
    assert plan.summary["cost_eur"] == pytest.approx(12 + 150 + 300, abs=0.01)


def test_the_controller_keeps_the_peaks_heat_and_limit_across_a_saved_net():
    net = hybrid(with_a_heat_pump(heat_mw=0.03))
    net.load.loc[0, "p_mw"] = 4.0
    series = profiles(**TIME_OF_USE, sun=[0, 1.0, 1, 0.2, 0, 0])
    expected = simulate(net, series, hourly(3))
    ems.EMSControl(net, series, hourly(3))
    run_timeseries(net, range(3), verbose=False, numba=False)
    net = pp.from_json_string(pp.to_json(net))
    run_timeseries(net, range(3, 6), verbose=False, numba=False)
    assert net.controller.object[0].steps.cost_eur.tolist() == near(expected.steps.cost_eur.tolist())
    assert net.res_load.soc_percent[1] == pytest.approx(
        expected["res_load.soc_percent"][1].iloc[-1], abs=1e-3
    )
    assert np.isnan(net.res_load.soc_percent[0])
