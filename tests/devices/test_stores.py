import numpy as np
import pytest

import pp_microgrid_ems as ems
from tests.sites import column, engine, hourly, near, one_bus, profiles


def test_a_battery_buys_cheap_and_loses_both_ways(model):
    net = one_bus(utility=True)
    net.load.p_mw = 2.0
    ems.create_battery(net, 0, 1.0, 2.0, charge_efficiency_percent=90.0, discharge_efficiency_percent=80.0)
    plan = ems.schedule(net, profiles(ext_grid_0_buy_eur_per_mwh=[100, 200]), hourly(2, **model))
    assert column(plan, "res_storage.p_mw") == near([1.0, -0.72])
    assert plan["res_storage.soc_percent"][0].tolist() == pytest.approx([95, 50], abs=1e-4)
    assert plan.summary["cost_eur"] == pytest.approx(3 * 100 + 1.28 * 200)


@pytest.mark.parametrize(
    ("limits", "used_mwh"),
    [
        ({}, 1.0),
        ({"min_soc_percent": 20, "min_e_mwh": 0.1}, 0.6),
        ({"min_soc_percent": 20, "min_e_mwh": 0.7}, 0.3),
    ],
)
def test_a_free_end_empties_the_battery_to_the_stricter_limit(model, limits, used_mwh):
    net = one_bus(utility=True)
    net.load.p_mw = 2.0
    ems.create_battery(net, 0, 2.0, 2.0, discharge_efficiency_percent=100.0, **limits)
    plan = ems.schedule(
        net, profiles(ext_grid_0_buy_eur_per_mwh=[100]), hourly(1, terminal_soc="free", **model)
    )
    assert column(plan, "res_storage.p_mw") == near([-used_mwh])


def test_a_full_battery_does_not_burn_energy_at_a_negative_price(model):
    net = one_bus(utility=True)
    ems.create_battery(
        net, 0, 1.0, 1.0, soc_percent=90.0, charge_efficiency_percent=50.0, discharge_efficiency_percent=50.0
    )
    prices = profiles(ext_grid_0_buy_eur_per_mwh=[-100.0], ext_grid_0_sell_eur_per_mwh=[-200.0])
    result = ems.simulate(net, prices, hourly(1, **model), progress=False)
    assert column(result, "res_storage.p_mw") == near([0.2])
    assert result["res_storage.soc_percent"][0].tolist() == pytest.approx([100], abs=1e-3)


def test_energy_and_limits_act_behind_the_converter(model):
    net = one_bus(utility=True)
    net.load.p_mw = 3.0
    losses = {
        "sn_mva": 2.0,
        "loss_idle_mw": 0.01,
        "loss_rated_mw": 0.2,
        "discharge_efficiency_percent": 100.0,
    }
    ems.create_battery(net, 0, 1.0, 4.0, **losses)
    series, settings = profiles(ext_grid_0_buy_eur_per_mwh=[100]), hourly(1, terminal_soc="free", **model)
    result = ems.simulate(net, series, settings, progress=False)
    # 1 MW leaves the cells: p + 0.01 + 0.2 (p / 2)² = 1
    given_mw = max(np.roots([0.05, 1, -0.99]))
    assert column(result, "res_storage.p_mw") == near([-given_mw])
    assert column(result, "res_storage.pl_mw") == near([1 - given_mw])
    assert result["res_storage.soc_percent"][0].tolist() == pytest.approx([25], abs=1e-4)


def test_surplus_sun_returns_through_hydrogen(model):
    net = one_bus()
    net.load.p_mw = 1.0
    engine(net, 2.0, 300, min_p_mw=0.2)
    ems.create_pv(net, 0, 3.0, profile="sun")
    tank = ems.create_hydrogen_tank(net, 2.0, 25.0)
    ems.create_electrolyser(net, 0, 1.0, tank, tank_efficiency_percent=70.0)
    ems.create_fuel_cell(net, 0, 1.0, tank, tank_efficiency_percent=50.0)
    plan = ems.schedule(net, profiles(sun=[1.0, 0.0]), hourly(2, **model))
    assert column(plan, "res_load.p_mw", 1) == near([1.0, 0.0])
    assert column(plan, "res_sgen.p_mw", 1) == near([0.0, 0.35])
    assert plan["res_hydrogen_tank.soc_percent"][0].tolist() == pytest.approx([60, 25], abs=1e-3)
    assert plan.steps.curtailed_mw.tolist() == near([1.2, 0.0])
    assert plan.summary["cost_eur"] == pytest.approx(300 * (0.2 + 0.65))


def test_an_electrolyser_stays_off_below_its_least_power(model):
    net = one_bus()
    net.load.p_mw = 1.0
    engine(net, 2.0, 300)
    ems.create_pv(net, 0, 2.0, profile="sun")
    tank = ems.create_hydrogen_tank(net, 2.0, 0.0)
    ems.create_electrolyser(net, 0, 1.0, tank, committable=True, min_p_mw=0.4)
    ems.create_fuel_cell(net, 0, 1.0, tank)
    plan = ems.schedule(net, profiles(sun=[0.55, 0.75, 0.0]), hourly(3, **model))
    assert column(plan, "res_load.committed", 1) == [0, 1, 0]
    assert column(plan, "res_sgen.p_mw", 1) == near([0, 0, 0.5 * 0.6 * 0.6])


def test_a_battery_that_starts_outside_its_limits_is_steered_back(model):
    net = one_bus(utility=True)
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    ems.create_battery(
        net, 0, 0.1, 1.0, soc_percent=5.0, min_soc_percent=30.0, charge_efficiency_percent=100.0
    )
    result = ems.simulate(net, profiles(load_0_p_mw=[1.0] * 4), hourly(3, **model), progress=False)
    assert result["res_storage.soc_percent"][0].tolist() == pytest.approx([15, 25, 30, 30], abs=1e-3)
    assert result.steps.status.tolist() == ["relaxed", "relaxed", "optimal", "optimal"]
    assert "storage 0 is 0.15 MWh below its lowest level" in result.steps.message.iloc[0]


def test_a_terminal_level_out_of_reach_is_approached(model):
    net = one_bus()
    engine(net, 1.0, 100)
    efficiencies = {"charge_efficiency_percent": 100.0, "discharge_efficiency_percent": 100.0}
    ems.create_battery(net, 0, 1.0, 2.0, **efficiencies)
    plan = ems.schedule(net, profiles(load_0_p_mw=[1.5, 0.8]), hourly(2, **model))
    assert column(plan, "res_storage.p_mw") == near([-0.5, 0.2])
    assert plan.summary["shed_mwh"] == 0
    assert "0.3 MWh below its terminal level" in plan.steps.message.iloc[-1]
