import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pyomo.environ as pyo
import pytest
from pandapower.control import run_control

import pp_microgrid_ems as ems
from pp_microgrid_ems.problems import commitment_prices
from tests.nets import add_line, add_unbalanced_load, feeder
from tests.sites import community, engine, hourly, lossless_battery, one_bus, profiles, simulate, tied_site

MODELS = ["copper_plate", "unbalanced"]


def prices(result):
    return result["res_bus.lam_p"].to_numpy()


def congested(is_unbalanced=False):
    """The utility at bus 0, and a dear engine at bus 3 behind a line of 1 MW. Buses 1 and 2 are bare."""
    net = feeder(4, km=0.05)
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    net.line.loc[1, "max_i_ka"] = 0.058
    pp.create_load(net, 3, 2.0)
    if is_unbalanced:
        add_unbalanced_load(net, 0, 0.2)
    engine(net, 3.0, 250, bus=3, x2_pu=50.0, x0_pu=50.0)
    return net


@pytest.mark.parametrize("is_unbalanced", [False, True])
@pytest.mark.parametrize("run", [ems.schedule, simulate])
def test_behind_a_full_line_the_engine_sets_the_price_and_before_it_the_utility(run, is_unbalanced):
    result = run(
        congested(is_unbalanced), profiles(load_0_p_mw=[2.0, 0.5]), hourly(2, network_model="unbalanced")
    )
    assert result["res_line.loading_percent"][1].iloc[0] == pytest.approx(100, abs=0.01)
    assert prices(result) == pytest.approx(np.array([[100, 100, 250, 250], [100] * 4]), rel=2e-3)


def test_the_controller_writes_them():
    net = congested()
    ems.EMSControl(net, profiles(load_0_p_mw=[2.0]), hourly(1, network_model="unbalanced"))
    run_control(net, run=ems.runpp_3ph)
    assert net.res_bus.lam_p.tolist() == pytest.approx([100, 100, 250, 250], rel=2e-3)


def test_they_are_pandapowers_in_a_meshed_net_with_bare_buses():
    net = pandapower.networks.case9()
    net.ext_grid["controllable"] = True
    net.line.loc[3, "max_loading_percent"] = 25.0
    own = copy.deepcopy(net)
    pp.runopp(net)
    result = ems.schedule(
        own, profiles(load_0_p_mw=[own.load.p_mw[0]]), hourly(1, network_model="unbalanced")
    )
    assert np.ptp(net.res_bus.lam_p) > 3
    assert prices(result)[0] == pytest.approx(net.res_bus.lam_p.to_numpy(), rel=1e-3)


@pytest.mark.parametrize("limit", [{}, {"max_loss_mw": 0.015}, {"min_vm_pu": 0.975}])
def test_each_is_what_a_little_more_load_at_that_bus_costs(limit):
    net = feeder(4, km=1.0)
    add_line(net, 1, pp.create_bus(net, 10.0), 2.0)
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    net.bus["min_vm_pu"] = limit.get("min_vm_pu", 0.9)
    add_unbalanced_load(net, 3, 1.5)
    engine(net, 2.0, 200, bus=3, min_q_mvar=0.0, max_q_mvar=0.0, x2_pu=50.0, x0_pu=50.0)
    settings = hourly(1, network_model="unbalanced", max_loss_mw=limit.get("max_loss_mw"))
    series = profiles(ext_grid_0_buy_eur_per_mwh=[100.0])

    def cost_eur(bus, more_mw):
        other = copy.deepcopy(net)
        pp.create_load(other, bus, more_mw)
        return ems.schedule(other, series, settings).summary["cost_eur"]

    found = prices(ems.schedule(net, series, settings))[0]
    assert (found[3] > 190) == bool(limit)
    for bus in (2, 3, 4):
        assert found[bus] == pytest.approx((cost_eur(bus, 1e-3) - cost_eur(bus, -1e-3)) / 2e-3, rel=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("opf_steps", [1, 4])
def test_where_a_battery_alone_serves_the_price_is_that_of_its_charge(model, opf_steps):
    """The engine runs only in the second half, at 200 a MWh, and the battery keeps 80% of what it takes."""
    net = one_bus()
    engine(net, 2.0, 200, committable=False)
    lossless_battery(net, 1.0, 4.0, grid_forming=True, charge_efficiency_percent=80.0)
    series = profiles(load_0_p_mw=[0.3] * 4, gen_0_in_service=[0, 0, 1, 1])
    result = ems.schedule(net, series, hourly(4, network_model=model, opf_steps=opf_steps))
    assert prices(result)[:, 0] == pytest.approx([250, 250, 200, 200], rel=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("solver", ["highs", "glpk"])
def test_at_a_kink_it_is_the_price_of_one_more_and_not_of_one_less(model, solver):
    net = tied_site(price=300.0)
    engine(net, 1.0, 100)
    series = profiles(15, load_0_p_mw=[0.5, 1.0, 1.5])
    settings = hourly(3, horizon_minutes=[15] * 3, network_model=model, milp_solver=solver)
    assert prices(simulate(net, series, settings))[:, 0] == pytest.approx([100, 300, 300], rel=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_there_is_none_where_load_is_shed_or_the_bus_is_dead(model):
    net = one_bus()
    pp.create_bus(net, 0.4)
    engine(net, 1.0, 100)
    found = prices(simulate(net, profiles(load_0_p_mw=[2.0, 0.5]), hourly(1, network_model=model)))
    assert np.isnan(found).tolist() == [[True, True], [False, True]]
    assert found[1, 0] == pytest.approx(100, rel=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_curtailed_energy_is_free(model):
    net = one_bus()
    engine(net, 1.0, 100, min_p_mw=0.2, committable=False)
    ems.create_pv(net, 0, 2.0)
    found = prices(ems.schedule(net, profiles(load_0_p_mw=[1.0, 2.5]), hourly(2, network_model=model)))
    assert found[:, 0] == pytest.approx([0, 100], abs=0.05)


@pytest.mark.parametrize("by_interior_point", [False, True])
def test_in_a_community_that_imports_it_is_the_utilitys(by_interior_point, monkeypatch):
    if by_interior_point:
        monkeypatch.setattr(commitment_prices, "_MOST_COLUMNS_FOR_SIMPLEX", 0)
        monkeypatch.setattr(commitment_prices, "Relaxation", None)
    net = community([1.0, -0.5] * 5)
    lossless_battery(net, 0.1, 0.1, bus=1)
    series = profiles(ext_grid_0_buy_eur_per_mwh=[100.0, 200.0])
    result = ems.schedule(net, series, hourly(2, community={"bills_alone": False}))
    assert prices(result)[:, 3] == pytest.approx([100, 200], rel=1e-3)


def test_a_rule_makes_no_plan_and_so_has_none():
    result = simulate(tied_site(1.0), profiles(load_0_p_mw=[1.0]), hourly(1, strategy="load_following"))
    assert "res_bus.lam_p" not in result


@pytest.mark.parametrize("run", [ems.schedule, simulate])
@pytest.mark.parametrize("source", ["utility", "engine", "utility and a fixed engine"])
def test_a_lone_source_sets_it_though_the_opf_has_no_choice(run, source):
    net = one_bus() if source == "engine" else tied_site(price=300.0)
    if source == "engine":
        engine(net, 2.0, 300)
    elif source != "utility":
        engine(net, 0.2, 100, min_p_mw=0.2, committable=False)
    result = run(net, profiles(load_0_p_mw=[1.0, 0.5]), hourly(2, network_model="unbalanced"))
    assert prices(result)[:, 0] == pytest.approx([300, 300], rel=1e-3)


def test_a_lone_engine_on_a_curve_has_the_curves_slope():
    """100 + 2 x 50 x 0.7"""
    net = one_bus()
    net.load.p_mw = 0.7
    engine(net, 2.0, 100)
    net.poly_cost["cp2_eur_per_mw2"] = 50.0
    for model in MODELS:
        result = ems.schedule(net, profiles(load_0_p_mw=[0.7]), hourly(1, network_model=model))
        assert prices(result)[0, 0] == pytest.approx(170, rel=1e-3)
    ems.runopp_3ph(net)
    assert net.res_bus_3ph.filter(like="lam_p").iloc[0].mean() == pytest.approx(170, rel=1e-3)


def import_cap(model):
    model.cap = pyo.Constraint(model.steps, rule=lambda m, t: m.p_mw["ext_grid", 0, t] <= 0.6)


@pytest.mark.parametrize("opf_steps", [1, 2])
def test_under_an_import_cap_it_is_what_the_battery_would_have_saved(opf_steps):
    """One more MWh in the first hour is not charged, so 0.8 more are bought in the second, at 200."""
    net = tied_site()
    lossless_battery(net, 1.0, 4.0, charge_efficiency_percent=80.0)
    series = profiles(load_0_p_mw=[0.3, 0.7], ext_grid_0_buy_eur_per_mwh=[100.0, 200.0])
    settings = hourly(2, network_model="unbalanced", opf_steps=opf_steps)
    result = ems.schedule(net, series, settings, constraints=import_cap)
    assert prices(result)[:, 0] == pytest.approx([160, 200], rel=1e-3)


def test_so_it_is_where_a_ramp_holds_the_engine():
    """The battery gives what the engine cannot yet, and the engine returns that later: 200 / 0.8."""
    net = one_bus()
    engine(net, 2.0, 200, committable=False, ramp_up_mw_per_h=0.5)
    net.gen.p_mw = 0.2
    lossless_battery(net, 1.0, 4.0, charge_efficiency_percent=80.0)
    settings = hourly(2, network_model="unbalanced", opf_steps=1)
    result = ems.schedule(net, profiles(load_0_p_mw=[1.0, 0.2]), settings)
    assert result["res_gen.p_mw"][0].iloc[0] == pytest.approx(0.7, abs=1e-4)
    assert prices(result)[:, 0] == pytest.approx([250, 200], rel=1e-3)


def test_an_opf_of_the_whole_horizon_sees_congestion_through_a_battery():
    """The line is full in the hour at 100, so the battery's last MWh is bought in the hour at 150."""
    net = feeder(2, km=0.05)
    net.line["max_i_ka"] = 0.058
    pp.create_load(net, 1, 0.0)
    lossless_battery(net, 2.0, 8.0, bus=1)
    series = profiles(load_0_p_mw=[0.3, 0.9, 0.3], ext_grid_0_buy_eur_per_mwh=[100.0, 200.0, 150.0])
    result = ems.schedule(net, series, hourly(3, network_model="unbalanced"))
    assert prices(result)[:, 1] == pytest.approx([150] * 3, rel=2e-3)
