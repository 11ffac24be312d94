"""Storage that follows its own p_mw stops at empty and at full."""

import pandapower as pp
import pytest
from pandapower.timeseries import OutputWriter, run_timeseries

import pp_microgrid_ems as ems
from tests.sites import column, engine, hourly, near, one_bus, profiles, simulate, tied_site

ASKED_MW = [-0.4, -0.4, -0.4, 0.8, 0.8, 0.8]
# From 0.5 MWh, at 80% on the way in and 100% on the way out.
POSSIBLE_MW = [-0.4, -0.1, 0, 0.8, 0.45, 0]
PERCENT = [10, 0, 0, 64, 100, 100]


def site(**columns):
    net = tied_site(1.0)
    pp.create_storage(net, 0, 0.0, 1.0, **{"soc_percent": 50.0, "charge_efficiency_percent": 80.0} | columns)
    return net


@pytest.mark.parametrize("keys", [{}, {"strategy": "load_following"}, {"replan_minutes": 180}])
def test_it_stops_and_the_utility_takes_over(model, keys):
    with pytest.warns(ems.InputWarning, match="storage 0: .* at 2024-06-03 01:00:00, so it stops"):
        result = simulate(site(), profiles(storage_0_p_mw=ASKED_MW), hourly(4, **model, **keys))
    assert column(result, "res_storage.p_mw") == near(POSSIBLE_MW)
    assert column(result, "res_storage.soc_percent") == near(PERCENT)
    assert column(result, "res_ext_grid.p_mw") == near([1 + p_mw for p_mw in POSSIBLE_MW])
    assert set(result.steps.status) == {"optimal"}


def test_the_plan_foresees_it_and_starts_an_engine_in_time():
    net = one_bus()
    net.load.p_mw = 0.5
    engine(net, 0.3, 100)
    engine(net, 0.3, 200, 1, committed=False)
    pp.create_storage(net, 0, -0.2, 1.0, soc_percent=60.0, min_e_mwh=0.2)
    plan = ems.schedule(net, profiles(load_0_q_mvar=[0.0] * 4), hourly(4))
    assert column(plan, "res_gen.p_mw", 1) == near([0, 0, 0.2, 0.2])


@pytest.mark.filterwarnings("ignore:storage 0")
def test_pandapowers_own_power_flow_sees_the_same_and_the_rating_is_kept():
    net = site(soc_percent=50.0)
    net.storage[["p_mw", "profile"]] = 0.4, "cycle"
    ems.EMSControl(net, profiles(cycle=[p_mw / 0.4 for p_mw in ASKED_MW]), hourly(2))
    writer = OutputWriter(net, output_path=None, log_variables=[("res_storage", "p_mw")])
    run_timeseries(net, range(6), verbose=False)
    assert writer.output["res_storage.p_mw"][0].tolist() == near(POSSIBLE_MW)


def test_with_no_state_of_charge_it_runs_as_given():
    result = simulate(site(soc_percent=float("nan")), profiles(storage_0_p_mw=ASKED_MW), hourly(2))
    assert column(result, "res_storage.p_mw") == near(ASKED_MW)


@pytest.mark.filterwarnings("ignore::pp_microgrid_ems.InputWarning")
def test_one_that_forms_the_grid_gives_no_more_than_it_holds(model):
    net = one_bus()
    engine(net, 0.1, 100)
    pp.create_storage(net, 0, 0.0, 1.0, soc_percent=30.0, sn_mva=1.0, grid_forming=True)
    actual, expected = profiles(load_0_p_mw=[0.3] * 3), profiles(load_0_p_mw=[0.1] * 3)
    result = simulate(net, actual, hourly(2, real_time="droop", **model), forecast=expected)
    assert result["res_storage.soc_percent"][0].min() > -1e-3
    assert -result["res_storage.p_mw"][0].sum() < 0.3 + 1e-5
    assert result["res_load.p_mw"][0].sum() + result.summary["shed_mwh"] == pytest.approx(0.9, abs=1e-5)
