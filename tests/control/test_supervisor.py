import numpy as np
import pandapower as pp
import pytest
from pandapower.timeseries import run_timeseries

import pp_microgrid_ems as ems
from pp_microgrid_ems.control.planner import Planner
from tests.sites import column, engine, hourly, lossless_battery, near, profiles, simulate, tied_site

ALONE = {"follows_plan": False, "base_mva": 1.0}


def site(soc_percent=80.0, **columns):
    net = tied_site()
    lossless_battery(net, 1.0, 10.0, soc_percent=soc_percent, min_soc_percent=50.0, **columns)
    return net


def test_between_plans_the_schedule_is_followed(monkeypatch):
    times, plan = [], Planner.plan

    def noted(self, time_s, *arguments, experience):
        times.append(time_s / 3600)
        return plan(self, time_s, *arguments, experience=experience)

    monkeypatch.setattr(Planner, "plan", noted)
    prices = {"ext_grid_0_buy_eur_per_mwh": [100, 200, 300] * 2}
    expected, actual = profiles(load_0_p_mw=[1.0] * 6, **prices), profiles(load_0_p_mw=[1.3] * 6, **prices)
    result = simulate(site(), actual, hourly(3, replan_minutes=180), forecast=expected)
    assert times == [0, 3]
    assert column(result, "res_storage.p_mw") == near([1, 0, -1] * 2)
    # The second plan adds the 0.3 MW that was measured one, two and three hours before its steps.
    added_mw = 0.3 * np.exp(-np.array([1, 2, 3]) / 3)
    assert column(result, "res_ext_grid.planned_p_mw") == near([2, 1, 0, *(added_mw + np.array([2, 1, 0]))])
    assert column(result, "res_ext_grid.p_mw") == near([2.3, 1.3, 0.3] * 2)


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
def test_the_battery_takes_a_wrong_forecast_off_the_utility(network_model):
    expected, actual = (
        profiles(load_0_p_mw=[1.0] * 4),
        profiles(15, load_0_p_mw=[1.3, 1.5, 1.2, 1.4] * 2 + [0.6] * 8),
    )
    settings = hourly(4, replan_minutes=240, supervisor={}, network_model=network_model)
    result = simulate(site(), actual, settings, forecast=expected)
    assert column(result, "res_ext_grid.p_mw") == pytest.approx([1.0] * 4, abs=0.01)
    assert column(result, "res_storage.p_mw") == pytest.approx([-0.35, -0.35, 0.4, 0.4], abs=0.01)


@pytest.mark.parametrize(("surplus_mw", "export_mw"), [(0.04, 0.04), (0.6, 0.05)])
def test_with_the_battery_full_renewables_are_curtailed_down_to_the_dead_band(surplus_mw, export_mw):
    net = site(100.0)
    ems.create_pv(net, 0, 1.0, profile="sun")
    result = simulate(
        net, profiles(sun=[0.2 + surplus_mw] * 2, load_0_p_mw=[0.2] * 2), hourly(1, supervisor=ALONE)
    )
    assert column(result, "res_ext_grid.p_mw")[1] == near(-export_mw)


def test_no_renewable_energy_is_lost_while_the_battery_has_room():
    net = site()
    ems.create_pv(net, 0, 1.0, profile="sun")
    result = simulate(net, profiles(sun=[0.9] * 2), hourly(1, supervisor=ALONE))
    assert result.steps.curtailed_mw.tolist() == near([0, 0])
    assert column(result, "res_storage.p_mw")[1] == near(0.9)


def test_the_contingency_charge_runs_from_45_to_55_percent():
    net = tied_site()
    lossless_battery(net, 2.0, 1.0, soc_percent=60.0)
    settings = hourly(1, horizon_minutes=[0.5], supervisor=ALONE)
    result = simulate(net, profiles(load_0_p_mw=[0.3]), settings, end="2024-06-03 00:45")
    soc_percent, power_mw = result["res_storage.soc_percent"][0], result["res_storage.p_mw"][0]
    first = np.argmax(power_mw > 0)
    assert 44.7 < soc_percent.iloc[first - 1] <= 45
    charged = np.argmax(power_mw.iloc[first:] < 0.5)
    assert power_mw.iloc[first : first + charged].tolist() == near([0.9] * charged)
    assert 55 <= soc_percent.iloc[first + charged - 1] < 55.8


def test_the_contingency_charge_keeps_to_the_import_limit():
    net = tied_site(0.3)
    net.ext_grid["max_p_mw"] = 0.5
    lossless_battery(net, 2.0, 10.0, soc_percent=40.0)
    result = simulate(net, profiles(load_0_p_mw=[0.3]), hourly(1, supervisor=ALONE))
    assert column(result, "res_ext_grid.p_mw") == near([0.5])


def test_it_leaves_what_island_hours_holds_back():
    net = site(grid_forming=True)
    settings = hourly(4, replan_minutes=240, island_hours=2, supervisor={})
    result = simulate(
        net, profiles(load_0_p_mw=[1.6] * 4), settings, forecast=profiles(load_0_p_mw=[1.0] * 4)
    )
    # Two hours of 1 MW above the lowest level of 50%
    assert result["res_storage.soc_percent"][0].min() == pytest.approx(70, abs=1e-6)


def test_with_no_plan_an_engine_runs_only_in_an_outage_and_pv_needs_no_profile():
    net = site(100.0)
    engine(net, 1.0, 300, committed=False)
    ems.create_pv(net, 0, 0.1)
    series = profiles(load_0_p_mw=[0.3] * 3, ext_grid_0_in_service=[1, 0, 1])
    result = simulate(net, series, hourly(1, supervisor=ALONE))
    assert column(result, "res_gen.committed") == [0, 1, 0]
    assert column(result, "res_sgen.p_mw") == near([0.1] * 3)


def test_below_half_charge_the_utility_covers_a_lack():
    net = tied_site()
    lossless_battery(net, 1.0, 1.0, soc_percent=49.0)
    assert column(
        simulate(net, profiles(load_0_p_mw=[0.3]), hourly(1, supervisor=ALONE)), "res_storage.p_mw"
    ) == [0]


def test_a_controller_saved_between_plans_goes_on_as_simulate_does():
    prices = {"ext_grid_0_buy_eur_per_mwh": [100, 200, 300, 150]}
    expected, actual = (
        profiles(load_0_p_mw=[1.0] * 4, **prices),
        profiles(load_0_p_mw=[1.3, 0.8, 0.9, 1.2], **prices),
    )
    net, settings = (
        site(),
        hourly(4, replan_minutes=240, supervisor={"step_s": 600}, network_model="unbalanced"),
    )
    whole = simulate(net, actual, settings, forecast=expected)
    ems.EMSControl(net, actual, settings, forecast=expected)
    run_timeseries(net, [0, 1], run=ems.runpp_3ph, verbose=False)
    net = pp.from_json_string(pp.to_json(net))
    run_timeseries(net, [2, 3], run=ems.runpp_3ph, verbose=False)
    assert net.controller.object[0].steps.cost_eur.tolist() == pytest.approx(
        whole.steps.cost_eur.tolist(), abs=1e-3
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"supervisor": {"step": 5}}, 'no key "supervisor.step". Did you mean "step_s"'),
        (
            {"supervisor": {"contingency_soc_percent": [60, 50]}},
            "supervisor.contingency_soc_percent cannot be",
        ),
        ({"replan_minutes": 500}, "longer than the horizon"),
        ({"float_policy": True}, "no battery has a two-stage charger"),
        ({"island_hours": 1}, "nothing could hold the voltage"),
    ],
)
def test_settings_that_cannot_act_are_refused(keys, message):
    with pytest.raises(ems.InputError, match=message):
        simulate(site(), profiles(load_0_p_mw=[1.0]), hourly(2, **keys))
