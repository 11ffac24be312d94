import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import run_timeseries

import pp_microgrid_ems as ems
from tests.sites import column, engine, hourly, lossless_battery, near, profiles, simulate, tied_site


def test_negative_prices_and_limits_on_import_and_export(model):
    net = tied_site(0.5)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -0.3, 0.4
    ems.create_pv(net, 0, 1.0, profile="sun")
    series = profiles(
        sun=[1, 1, 1], ext_grid_0_buy_eur_per_mwh=[-50, 100, 100], ext_grid_0_sell_eur_per_mwh=[-60, -10, 40]
    )
    result = simulate(net, series, hourly(2, **model))
    assert column(result, "res_ext_grid.p_mw") == near([0.4, 0.0, -0.3])
    assert result.summary["cost_eur"] == pytest.approx(-0.4 * 50 - 0.3 * 40, abs=1e-3)


@pytest.mark.parametrize(
    ("fuel", "import_mw", "cost_eur"), [(140.0, -2.0, 3 * 140 - 2 * 200), (180.0, 1.0, 100)]
)
def test_a_sell_price_above_the_buy_price_pays_only_for_real_export(model, fuel, import_mw, cost_eur):
    net = tied_site(1.0)
    engine(net, 3.0, fuel, committable=False)
    result = simulate(net, profiles(ext_grid_0_sell_eur_per_mwh=[200.0]), hourly(1, **model))
    assert column(result, "res_ext_grid.p_mw") == near([import_mw])
    assert result.summary["cost_eur"] == pytest.approx(cost_eur, abs=1e-3)


def site_with_a_demand_charge():
    net = tied_site()
    net.ext_grid[["peak_eur_per_mw", "peak_base_mw"]] = 1000.0, 0.5
    return net


def test_the_charge_is_booked_as_the_peak_rises_and_again_in_a_new_month(model):
    series = profiles(load_0_p_mw=[0.4, 0.8, 0.7, 1.0, 0.9, 0.6])
    series.index = pd.date_range("2024-06-30 20:00", periods=6, freq="h", tz="Europe/Berlin")
    for run in (simulate, ems.schedule):
        result = run(site_with_a_demand_charge(), series, hourly(6, **model))
        assert result.steps.cost_eur.tolist() == pytest.approx([40, 80 + 300, 70, 100 + 200, 90 + 400, 60])


@pytest.mark.parametrize("minutes", [[60, 180], [180, 60]])
def test_a_step_that_lies_in_two_months_counts_in_both(model, minutes):
    net, series = site_with_a_demand_charge(), profiles(load_0_p_mw=[1.0] * 4)
    series.index = pd.date_range("2024-06-30 22:00", periods=4, freq="h")
    engine(net, 0.2, 550, committable=False)
    plan = ems.schedule(net, series, hourly(1, horizon_minutes=minutes, **model))
    # A MW from the engine costs 4 * 450 more, and saves the charge of 1000 twice.
    assert plan.summary["cost_eur"] == pytest.approx(4 * (80 + 110) + 2 * 300, abs=0.01)


def test_the_billing_period_can_be_a_day():
    series = profiles(12 * 60, load_0_p_mw=[1.0] * 4)
    settings = hourly(1, horizon_minutes=[720], billing_period="day")
    assert simulate(site_with_a_demand_charge(), series, settings).steps.cost_eur.tolist() == pytest.approx(
        [1700, 1200] * 2
    )


def test_a_battery_levels_the_peak(model):
    net = site_with_a_demand_charge()
    lossless_battery(net, 1.0, 4.0)
    plan = ems.schedule(net, profiles(load_0_p_mw=[0.6, 1.8, 0.6]), hourly(3, **model))
    assert column(plan, "res_ext_grid.p_mw") == near([1.0] * 3)
    assert plan.summary["cost_eur"] == pytest.approx(300 + 500, abs=0.01)


@pytest.mark.parametrize(
    ("loads_mw", "fuel_mw"), [([2.0, 1.4, 1.2], [0.5, 0, 0]), ([1.2, 1.4, 2.0], [0, 0, 0.5])]
)
def test_no_fuel_is_spent_on_a_peak_that_is_paid_for_or_will_be(model, loads_mw, fuel_mw):
    net = site_with_a_demand_charge()
    engine(net, 0.5, 300, committable=False)
    series = profiles(load_0_p_mw=[*loads_mw, 0.0])
    result = simulate(net, series, hourly(3, opf_steps=1, **model), end=series.index[3])
    assert column(result, "res_gen.p_mw") == near(fuel_mw)


def test_a_saved_controller_remembers_the_peak():
    net = site_with_a_demand_charge()
    ems.EMSControl(net, profiles(load_0_p_mw=[1.0, 0.8, 1.1]), hourly(2))
    run_timeseries(net, [0], verbose=False)
    net = pp.from_json_string(pp.to_json(net))
    run_timeseries(net, [1, 2], verbose=False)
    assert net.controller.object[0].steps.cost_eur.tolist() == pytest.approx([600, 80, 210])
