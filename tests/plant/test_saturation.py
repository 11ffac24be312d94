"""Units stop at their limits and the others take the rest. Each case is worked by hand."""

import numpy as np
import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.nets import feeder
from tests.sites import column, engine, hourly, lossless_battery, near, one_bus, profiles, simulate, tied_site

both_modes = pytest.mark.parametrize("real_time", ["droop", "redispatch"])


def surprised(net, expected_mw, true_mw, real_time="droop", **keys):
    """One hour, whose load is not as forecast."""
    settings = hourly(1, real_time=real_time, terminal_soc="free", **keys)
    forecast = profiles(load_0_p_mw=[expected_mw])
    return simulate(net, profiles(load_0_p_mw=[true_mw]), settings, forecast=forecast)


def outputs(result, table="gen"):
    return result[f"res_{table}.p_mw"].iloc[0].fillna(0).tolist()


def test_engines_share_a_deviation_by_rating_over_droop():
    net = one_bus()
    for price, droop_percent in ((100, 2.0), (200, 4.0)):
        engine(net, 1.0, price, committable=False, droop_percent=droop_percent)
    assert outputs(surprised(net, 0.5, 0.8)) == near([0.5 + 0.2, 0.1])


def test_an_engine_at_its_limit_leaves_the_rest_to_the_other():
    net = one_bus()
    for price in (100, 200):
        engine(net, 1.0, price, committable=False)
    result = surprised(net, 0.9, 1.5)
    assert outputs(result) == near([1.0, 0.5])
    assert result.steps.status.tolist() == ["optimal"]


def test_the_redispatch_gives_the_error_to_the_cheapest_unit():
    net = one_bus()
    for price in (100, 200):
        engine(net, 1.0, price, committable=False)
    result = surprised(net, 0.5, 0.8, "redispatch")
    assert outputs(result) == near([0.8, 0.0])
    assert result.steps.planned_cost_eur.tolist() == near([50.0])


@both_modes
def test_a_battery_stops_at_its_floor_and_a_free_engine_starts(real_time):
    net = one_bus()
    engine(net, 1.0, 200, 10, committed=False)
    lossless_battery(net, 1.0, 1.0, grid_forming=True, soc_percent=50.0, min_soc_percent=20.0)
    result = surprised(net, 0.2, 0.7, real_time)
    assert column(result, "res_storage.soc_percent")[0] > 20 - 1e-4
    assert outputs(result)[0] - outputs(result, "storage")[0] == near(0.7)
    assert result.summary["unplanned_starts"] == 1
    assert result.summary["shed_mwh"] == 0


@both_modes
def test_an_engine_within_its_down_time_is_not_free_and_the_cheapest_load_is_shed(real_time):
    net = one_bus()
    pp.create_load(net, 0, 0.3, shed_eur_per_mwh=500.0)
    engine(net, 1.0, 100)
    engine(net, 1.0, 200, 10, committed=False, min_down_time_h=3.0, time_in_state_h=0.0)
    result = surprised(net, 0.5, 0.9, real_time)
    assert outputs(result, "load") == near([0.9, 0.1])
    assert result.steps.status.tolist() == ["relaxed"]
    assert result.summary["unplanned_starts"] == 0


@both_modes
def test_flexible_load_yields_before_an_engine_starts(real_time):
    net = one_bus()
    flexible = pp.create_load(net, 0, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=0.4)
    pp.create_poly_cost(net, flexible, "load", cp1_eur_per_mw=-150.0)
    engine(net, 1.0, 100)
    engine(net, 1.0, 200, 10, committed=False)
    result = surprised(net, 0.5, 0.9, real_time)
    assert outputs(result, "load") == near([0.9, 0.1])
    assert outputs(result) == near([1.0, 0.0])


@both_modes
def test_renewables_are_curtailed_when_the_engine_is_at_its_least(real_time):
    net = one_bus()
    engine(net, 1.0, 100, min_p_mw=0.3)
    ems.create_pv(net, 0, 0.5)
    result = surprised(net, 0.9, 0.6, real_time)
    assert outputs(result) + outputs(result, "sgen") == near([0.3, 0.3])
    assert result.steps.status.tolist() == ["optimal"]


@both_modes
def test_a_battery_takes_what_the_tie_may_not_import(real_time):
    net = tied_site()
    net.ext_grid["max_p_mw"] = 1.0
    lossless_battery(net, 0.5, 1.0, wear_eur_per_mwh=500.0)
    result = surprised(net, 0.8, 1.2, real_time)
    assert outputs(result, "ext_grid") + outputs(result, "storage") == near([1.0, -0.2])


@both_modes
def test_load_that_was_to_be_shed_is_served_if_there_is_room_after_all(real_time):
    net = one_bus()
    engine(net, 1.0, 100)
    result = surprised(net, 2.0, 0.8, real_time)
    assert outputs(result, "load") == near([0.8])
    assert result.steps.status.tolist() == ["optimal"]


@both_modes
def test_load_is_shed_until_the_current_is_the_rated_one(real_time):
    """At a power factor of 0.6 and 1 pu, a machine of 1 MVA carries 0.6 MW."""
    net = feeder(1, utility=False)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.0
    pp.create_load(net, 0, 0.6, 0.8, profile="demand")
    engine(net, 1.0, 100, sn_mva=1.0, min_q_mvar=-1.0, max_q_mvar=1.0)
    settings = hourly(1, real_time=real_time, network_model="unbalanced")
    result = simulate(net, profiles(demand=[1.5]), settings, forecast=profiles(demand=[0.5]))
    current_pu = np.hypot(outputs(result)[0], column(result, "res_gen.q_mvar")[0])
    assert current_pu / column(result, "res_bus.vm_pu")[0] == pytest.approx(1.0, abs=1e-4)
    assert outputs(result)[0] == pytest.approx(0.6, abs=5e-3)


@pytest.mark.parametrize("keys", [{"real_time": "droop"}, {"strategy": "load_following"}])
def test_reactive_load_is_shed_for_an_engine_whose_active_power_the_sun_could_replace(keys):
    """The loads ask for 0.8 Mvar, which only the engine of 0.5 MVA can give. The cheaper one yields 0.3."""
    net = one_bus()
    net.load[["p_mw", "q_mvar", "shed_eur_per_mwh"]] = 0.1, 0.4, 2000.0
    pp.create_load(net, 0, 0.1, 0.4, shed_eur_per_mwh=1000.0)
    engine(net, 0.4, 100, sn_mva=0.5, committable=False)
    ems.create_pv(net, 0, 1.0, min_q_mvar=0.0, max_q_mvar=0.0)
    settings = hourly(1, network_model="unbalanced", **keys)
    forecast = profiles(load_1_q_mvar=[0.0]) if "real_time" in keys else None
    result = simulate(net, profiles(load_1_q_mvar=[0.4]), settings, forecast=forecast)
    assert outputs(result, "load") == pytest.approx([0.1, 0.025], abs=1e-3)
    assert result.steps.violations.tolist() == [0]
    assert result.steps.status.tolist() == ["relaxed"]
    assert "gen 0 is at its current limit" in result.steps.message.iloc[0]


@pytest.mark.parametrize("keys", [{"real_time": "droop"}, {"strategy": "load_following"}])
def test_a_cheap_load_stays_on_if_its_capacitors_relieve_the_engine(keys):
    """With both loads the engine of 0.5 MVA gives 0.1 + 0.1 s MW and 0.8 s - 0.2 Mvar, so s is 0.83."""
    net = one_bus()
    net.load[["p_mw", "q_mvar", "shed_eur_per_mwh"]] = 0.1, -0.2, 1000.0
    pp.create_load(net, 0, 0.1, 0.8, shed_eur_per_mwh=2000.0)
    engine(net, 0.4, 100, sn_mva=0.5, committable=False)
    settings = hourly(1, network_model="unbalanced", **keys)
    forecast = profiles(load_1_q_mvar=[0.2]) if "real_time" in keys else None
    result = simulate(net, profiles(load_1_q_mvar=[0.8]), settings, forecast=forecast)
    share = max(np.roots([0.65, -0.3, 0.05 - 0.25]))
    assert outputs(result, "load") == pytest.approx([0.1, 0.1 * share], abs=2e-4)
    assert result.steps.violations.tolist() == [0]


def test_no_blackout_beside_an_idle_diesel():
    net = one_bus()
    net.load.p_mw = 0.08
    ems.create_diesel(net, 0, 0.1, committed=False)
    ems.create_pv(net, 0, 0.3, profile="sun")
    ems.create_battery(net, 0, 0.1, 0.4, grid_forming=True, soc_percent=20.0, min_soc_percent=20.0)
    settings = ems.Settings(horizon_minutes=[60] * 4)
    result = simulate(net, profiles(sun=[0.0] * 4), settings, forecast=profiles(sun=[0.4] * 4))
    assert result["res_load.p_mw"][0].tolist() == near([0.08] * 4)


def test_an_engine_that_starts_also_serves_what_the_plan_was_to_shed():
    """The large engine cannot run as low as the forecast load, so the plan sheds 0.02 MW."""
    net = one_bus()
    engine(net, 0.5, 200, 10, min_p_mw=0.15, committed=False)
    engine(net, 0.1, 100)
    result = surprised(net, 0.12, 0.3)
    assert outputs(result, "load") == near([0.3])
    assert result.steps.status.tolist() == ["optimal"]


@both_modes
def test_as_many_engines_start_as_are_needed(real_time):
    net = one_bus()
    for _ in range(7):
        engine(net, 0.2, 200, 10, committed=False)
    result = surprised(net, 0.15, 1.3, real_time)
    assert outputs(result, "load") == near([1.3])
    assert result.summary["unplanned_starts"] == 6


@pytest.mark.parametrize(("real_time", "load_mw"), [("droop", 0.9), ("redispatch", 0.6)])
def test_a_load_with_its_energy_due_yields_only_if_it_must_and_then_says_so(real_time, load_mw):
    net = one_bus()
    pp.create_load(net, 0, 0.0, controllable=True, max_p_mw=0.4, energy_mwh=0.4, window_end_h=1.0)
    engine(net, 1.0, 100)
    lossless_battery(net, 0.1, 0.1, soc_percent=0.0)
    result = surprised(net, 0.5, load_mw, real_time)
    assert outputs(result, "load") == near([load_mw, 1 - load_mw])
    assert ("load 1 takes 0.3 MW less" in result.steps.message.iloc[0]) == (load_mw > 0.6)
