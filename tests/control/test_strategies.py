"""Load following and cycle charging."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.control import run_control

import pp_microgrid_ems as ems
from tests.nets import add_unbalanced_load, feeder
from tests.simulation.test_invariants import random_microgrid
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

RULES = "load_following", "cycle_charging"


def run(net, strategy, keys=None, **series):
    return simulate(net, profiles(**series), hourly(1, strategy=strategy, **keys or {}))


def island(**columns):
    net = one_bus()
    engine(net, 1.0, 200, 20, min_p_mw=0.3, committed=False, **columns)
    lossless_battery(net, 1.0, 2.0, soc_percent=30.0, grid_forming=True)
    return net


def test_load_following_empties_the_battery_and_then_burns_just_enough():
    result = run(island(), "load_following", load_0_p_mw=[0.4, 0.6, 0.5, 0.1, 0.2])
    assert column(result, "res_gen.p_mw") == near([0, 0.4, 0.5, 0.3, 0])
    assert column(result, "res_storage.soc_percent") == near([10, 0, 0, 10, 0])
    assert result.summary["cost_eur"] == near(1.2 * 200 + 3 * 20)


def test_cycle_charging_runs_flat_out_up_to_the_target_and_then_stops():
    result = run(island(), "cycle_charging", load_0_p_mw=[0.4] * 6)
    assert column(result, "res_gen.p_mw") == near([0, 1, 1, 0.6, 0, 0])
    assert column(result, "res_storage.soc_percent") == near([10, 40, 70, 80, 60, 40])
    lower = run(island(), "cycle_charging", {"cycle_soc_percent": 40}, load_0_p_mw=[0.4] * 3)
    assert column(lower, "res_gen.p_mw") == near([0, 1, 0])


@pytest.mark.parametrize("rule", RULES)
def test_the_cheapest_set_of_engines_runs(rule):
    net = one_bus()
    engine(net, 2.0, 200, 100), engine(net, 0.5, 250, 10), engine(net, 0.5, 300, 10)
    result = run(net, rule, load_0_p_mw=[0.4, 0.9, 1.5, 2.4])
    assert result["res_gen.p_mw"].to_numpy() == near(
        np.array([[0, 0.4, 0], [0, 0.5, 0.4], [1.5, 0, 0], [2, 0.4, 0]])
    )


def test_a_surplus_goes_to_the_battery_then_hydrogen_then_export_and_comes_back_in_that_order():
    net = tied_site()
    net.ext_grid["min_p_mw"] = -0.1
    ems.create_pv(net, 0, 2.0), lossless_battery(net, 0.5, 0.5, soc_percent=0.0)
    tank = ems.create_hydrogen_tank(net, 9.0, 0.0)
    ems.create_electrolyser(net, 0, 0.4, tank, tank_efficiency_percent=50.0, committable=True, min_p_mw=0.1)
    ems.create_fuel_cell(net, 0, 0.4, tank, tank_efficiency_percent=50.0)
    result = run(net, "load_following", load_0_p_mw=[0.5, 0.3, 0.5], sgen_0_p_mw=[2.0, 0, 0])
    assert column(result, "res_storage.p_mw") == near([0.5, -0.3, -0.2])
    assert (column(result, "res_load.p_mw", 1), column(result, "res_sgen.p_mw", 1)) == (
        near([0.4, 0, 0]),
        near([0, 0, 0.1]),
    )
    assert column(result, "res_ext_grid.p_mw") == near([-0.1, 0, 0.2])
    assert result.steps.curtailed_mw.tolist() == near([0.5, 0, 0])


def test_an_engine_replaces_import_only_when_it_is_cheaper():
    net = tied_site(1.0)
    engine(net, 1.0, 200, 20, committed=False)
    result = run(net, "load_following", ext_grid_0_buy_eur_per_mwh=[210.0, 230.0, 100.0])
    assert column(result, "res_gen.p_mw") == near([0, 1, 0])


@pytest.mark.parametrize("rule", RULES)
def test_up_times_and_the_reserve_are_kept(rule):
    net = one_bus()
    engine(net, 1.0, 200, 20), engine(net, 1.0, 210, 20, committed=False, min_up_time_h=3.0)
    result = run(net, rule, {"reserve_mw": 0.3}, load_0_p_mw=[0.5, 0.8, 0.5, 0.5])
    assert column(result, "res_gen.committed", 1) == [0, 1, 1, 1]
    assert (result["res_gen.committed"] - result["res_gen.p_mw"]).sum(axis=1).min() >= 0.3 - 1e-6
    assert set(result.steps.status) == {"optimal"}


def test_a_phase_past_its_rating_starts_another_engine_and_losses_are_covered():
    net = feeder(2, utility=False)
    engine(net, 1.0, 200, 20, slack=True), engine(net, 1.0, 210, 20, committed=False)
    add_unbalanced_load(net, 1, 1.0, profile="homes")
    result = run(net, "load_following", {"network_model": "unbalanced"}, homes=[0.5, 0.9])
    assert column(result, "res_gen.committed", 1) == [0, 1]
    assert result.summary["violation_steps"] == 0
    assert result.steps.cost_eur.tolist() == pytest.approx(result.steps.planned_cost_eur.tolist(), rel=1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_grid_forming_units_at_two_buses_share_reactive_power_by_size(rule):
    net = feeder(2, vn_kv=0.4, km=0.1, utility=False)
    engine(net, 0.12, 200, 5, slack=True, committable=False)
    ems.create_battery(net, 1, 0.04, 0.2, grid_forming=True)
    pp.create_load(net, 1, 0.08, 0.02)
    result = run(net, rule, {"network_model": "unbalanced"}, load_0_p_mw=[0.08])
    engine_mvar, battery_mvar = column(result, "res_gen.q_mvar")[0], -column(result, "res_storage.q_mvar")[0]
    assert engine_mvar == pytest.approx(3 * battery_mvar, rel=1e-3)
    assert result.summary["violation_steps"] == 0


def test_charging_yields_before_an_engine_is_started_for_a_phases_current():
    net = feeder(2, utility=False)
    engine(net, 1.0, 200, 20, slack=True), engine(net, 1.0, 210, 20, committed=False)
    lossless_battery(net, 1.0, 9.0, soc_percent=0.0)
    add_unbalanced_load(net, 1, 1.0, profile="homes")
    result = run(net, "cycle_charging", {"network_model": "unbalanced"}, homes=[0.6])
    assert (column(result, "res_gen.committed", 1), result.summary["violation_steps"]) == ([0], 0)
    assert 0.1 < column(result, "res_storage.p_mw")[0] < 0.35


def test_cycle_charging_takes_all_but_the_reserve():
    net = one_bus()
    engine(net, 1.0, 200, 20, min_p_mw=0.4)
    lossless_battery(net, 0.4, 9.0, soc_percent=0.0)
    result = run(net, "cycle_charging", {"reserve_mw": 0.2}, load_0_p_mw=[0.5])
    assert column(result, "res_storage.p_mw") == near([0.3])


def test_a_cycle_outlasts_a_step_with_no_power_to_spare():
    result = run(island(), "cycle_charging", load_0_p_mw=[0.4, 0.4, 1.1, 0.4, 0.4])
    assert column(result, "res_storage.soc_percent") == near([10, 40, 35, 65, 80])


def test_what_cannot_be_served_is_shed_and_said():
    step = run(island(), "load_following", load_0_p_mw=[2.0]).steps.iloc[0]
    assert (step.status, step.shed_mw, step.message) == ("relaxed", near(0.4), "shed 0.4 MW")


def test_a_flexible_load_gets_its_energy():
    net = tied_site()
    pp.create_load(net, 0, 0.0, controllable=True, max_p_mw=1.0, energy_mwh=1.5, window_end_h=3)
    assert column(run(net, "load_following", load_0_p_mw=[0.1] * 4), "res_load.p_mw", 1) == near(
        [0, 0.5, 1, 0]
    )


@pytest.mark.parametrize("rule", RULES)
def test_the_controller_follows_the_rule_too(rule):
    net, series, keys = village()
    keys.strategy = rule
    expected, control = simulate(net, series.head(6), keys), ems.EMSControl(net, series, keys)
    for _ in range(6):
        run_control(net, run=ems.runpp_3ph)
    assert control.steps.cost_eur.tolist() == pytest.approx(expected.steps.cost_eur.tolist(), rel=1e-5)


def test_what_a_rule_cannot_do_is_said():
    with pytest.warns(ems.InputWarning, match="takes no account of replan_minutes"):
        run(island(), "load_following", {"replan_minutes": 60}, load_0_p_mw=[0.4])
    with pytest.raises(ems.InputError, match="makes no plan"):
        ems.schedule(island(), profiles(load_0_p_mw=[0.4]), hourly(1, strategy="cycle_charging"))


@pytest.mark.filterwarnings("ignore::pp_microgrid_ems.InputWarning")
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(RULES))
def test_on_any_microgrid_power_balances_and_no_broken_limit_is_kept_quiet(seed, rule):
    net, series, keys = random_microgrid(seed)
    result = simulate(net, series, dict(keys) | {"strategy": rule, "supervisor": None})
    steps = result.steps[result.steps.status != "fallback"]

    def total(table):
        return result[f"res_{table}.p_mw"].sum(axis=1)[steps.index] if f"res_{table}.p_mw" in result else 0

    supply_mw = total("gen") + total("sgen") + total("ext_grid") - total("storage")
    assert (supply_mw - steps.load_mw - steps.loss_mw).abs().max() < 1e-6
    assert (
        steps.message[(steps.shed_mw > 1e-6) | (steps.emergency_starts + steps.emergency_stops > 0)] != ""
    ).all()
    for index, unit in net.gen.iterrows():
        on, p_mw = (result[f"res_gen.{name}"][index][steps.index] for name in ("committed", "p_mw"))
        is_outside = (p_mw < unit.min_p_mw * on - 1e-4) | (p_mw > unit.max_p_mw + 1e-4)
        assert (steps.violations[is_outside] > 0).all()
