"""Under perfect foresight, a plan that has come true serves for its next steps."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_microgrid_ems as ems
from tests.plugin.test_controller import LOGGED, OURS, assert_same, run
from tests.sites import engine, one_bus, profiles, simulate


def island(seed=0, hours=48):
    net = one_bus()
    net.load.p_mw, net.load["profile"] = 0.25, "homes"
    times = {"min_up_time_h": 3.0, "min_down_time_h": 2.0, "start_up_cost_eur": 2.0}
    engine(net, 0.1, 270, 3, min_p_mw=0.03, **times)
    engine(net, 0.2, 250, 6, min_p_mw=0.06, **times)
    ems.create_pv(net, 0, 0.3, profile="sun")
    ems.create_battery(net, 0, 0.1, 0.2, grid_forming=True, min_soc_percent=20.0)
    random = np.random.default_rng(seed)
    sun = np.sin((np.arange(hours) - 6) * np.pi / 12).clip(0) * random.uniform(0.3, 1, hours)
    return net, profiles(homes=random.uniform(0.3, 1, hours), sun=sun)


def planned_steps(steps):
    return np.flatnonzero(steps.commitment_s > 0).tolist()


@pytest.mark.parametrize(
    ("keys", "with_an_opf", "with_no_opf"),
    [
        ({}, 6, 8),
        ({"opf_steps": 4}, 2, 2),
        ({"opf_steps": 24}, 6, 8),
        ({"horizon_minutes": [60] * 6 + [120] * 9}, 3, 4),
        ({"horizon_minutes": [60] * 12}, 1, 1),
        ({"replan_minutes": 60}, 1, 1),
        ({"mip_gap": 0.001}, 1, 1),
    ],
)
def test_how_many_steps_a_plan_serves(keys, with_an_opf, with_no_opf):
    net, series = island()
    for loss_mw, period in ((0.0, with_no_opf), (0.001, with_an_opf)):
        net.sgen["loss_rated_mw"] = loss_mw
        steps = simulate(net, series, ems.Settings(**keys), end=series.index[2 * period + 1]).steps
        assert planned_steps(steps) == [0, period, 2 * period]
        assert set(steps.status) == {"optimal"}


@pytest.mark.filterwarnings("ignore::pp_microgrid_ems.InputWarning")
@pytest.mark.parametrize("cause", ["a forecast", "no integers", "a shortage", "losses that the plan lacks"])
def test_each_step_gets_its_own_plan_with(cause):
    net, series = island()
    options, keys = {}, {}
    if cause == "a forecast":
        options["forecast"] = series
    elif cause == "no integers":
        net.gen["committable"], net.gen["min_p_mw"] = False, 0.0
    elif cause == "a shortage":
        series.loc[series.index[20], "homes"] = 4.0
    else:
        net.load.bus = pp.create_bus(net, 0.4)
        pp.create_line(net, 0, 1, 0.02, "NAYY 4x150 SE", parallel=2)
        pp.create_asymmetric_load(net, 1, p_a_mw=0.02)
        keys["network_model"] = "balanced"
    steps = simulate(net, series, ems.Settings(**keys), end=series.index[3], **options).steps
    assert planned_steps(steps) == [0, 1, 2]


def test_it_costs_what_a_plan_at_every_step_does():
    net, series = island()
    reused, fresh = (simulate(net, series, ems.Settings(mip_gap=gap)) for gap in (0.005, 0.001))
    more_mwh = 0.2 * (reused["res_storage.soc_percent"] - fresh["res_storage.soc_percent"]).iloc[-1, 0] / 100
    assert reused.summary["cost_eur"] - 250 * more_mwh == pytest.approx(fresh.summary["cost_eur"], rel=0.005)


@settings(max_examples=4)
@given(st.integers(1, 1000))
def test_reused_steps_keep_the_balance_the_levels_and_the_times(seed):
    net, series = island(seed, hours=24)
    result = simulate(net, series, ems.Settings())
    assert len(planned_steps(result.steps)) < 12
    battery_mw = result["res_storage.p_mw"][0]
    fed_mw = result["res_gen.p_mw"].sum(axis=1) + result["res_sgen.p_mw"][0] - battery_mw
    np.testing.assert_allclose(fed_mw, 0.25 * series.homes, atol=1e-7)
    assert result["res_storage.soc_percent"][0].between(20 - 1e-3, 100 + 1e-3).all()
    for _, committed in result["res_gen.committed"].items():
        switches = np.flatnonzero(np.diff(committed)) + 1
        assert (np.diff(switches) >= np.where(committed.iloc[switches[:-1]], 3, 2)).all()


@pytest.mark.parametrize("options", [{}, OURS])
def test_a_controller_that_is_saved_within_a_plan_goes_on_as_simulate_does(options):
    net, series = island()
    expected = simulate(net, series, ems.Settings(), end=series.index[9])
    control = ems.EMSControl(net, series)
    run(net, range(3), **options)
    assert planned_steps(control.steps) == [0]
    net.output_writer = net.output_writer.iloc[:0]
    found = run(pp.from_json_string(pp.to_json(net)), range(3, 9), **options)
    assert_same(found, {name: expected[name].iloc[3:] for name in LOGGED}, within=1e-6)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [("sgen", "scaling", 0.5), ("storage", "soc_percent", 55.5), ("gen", "time_in_state_h", 0.5)],
)
def test_an_edit_between_steps_brings_a_new_plan_at_once(table, column, value):
    """It is night, so the edit of the PV shows only in later steps."""
    net, series = island()
    control = ems.EMSControl(net, series)
    run(net, range(2))
    net[table][column] = value
    run(net, range(2, 4))
    assert planned_steps(control.steps) == [0, 2]


def test_a_time_step_that_is_left_out_brings_a_new_plan():
    net, series = island()
    control = ems.EMSControl(net, series)
    with pytest.warns(ems.InputWarning, match="not 60 minutes apart"):
        run(net, [0, 1, 3, 4])
    assert planned_steps(control.steps) == [0, 2]
