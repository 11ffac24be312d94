"""A long run takes many steps at once, and gives what they would give one by one."""

from unittest.mock import patch

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_microgrid_ems as ems
from pp_microgrid_ems.simulation import many_steps, side_by_side
from pp_microgrid_ems.simulation.loop import Loop
from pp_microgrid_ems.simulation.step import Operator
from pp_microgrid_ems.simulation.study import Study
from tests.control.test_plan_reuse import island, planned_steps
from tests.simulation.test_invariants import random_microgrid
from tests.sites import engine, one_bus, profiles, simulate

pytestmark = pytest.mark.filterwarnings("ignore::pp_microgrid_ems.InputWarning")
TIMES = ["solve_s", "commitment_s", "opf_s", "power_flow_s"]


def counting_steps_alone(*arguments):
    with patch.object(Operator, "settle", autospec=True, side_effect=Operator.settle) as settle:
        return simulate(*arguments), settle.call_count


def assert_as_one_by_one(*arguments, day_s=86_400):
    """Returns the result, and how many of its steps were taken alone."""
    with patch.object(many_steps, "DAY_S", np.inf):
        expected = simulate(*arguments)
    with patch.object(many_steps, "DAY_S", 1), patch.object(side_by_side, "DAY_S", day_s):
        found, alone = counting_steps_alone(*arguments)
    assert list(found) == list(expected)
    for name, frame in expected.items():
        pd.testing.assert_frame_equal(found[name], frame, rtol=1e-7, atol=1e-7, obj=name)
    steps, expected_steps = (result.steps.drop(columns=TIMES) for result in (found, expected))
    pd.testing.assert_frame_equal(steps, expected_steps, rtol=1e-6, atol=1e-7)
    assert planned_steps(found.steps) == planned_steps(expected.steps)
    return found, alone


def by_hand(load_mw, sun_mw, capacity_mwh):
    """Load following with a battery of 0.1 MW and an engine of 0.15 MW: its level, the fuel and the lack."""
    level_mwh = capacity_mwh / 2
    for lack_mw in load_mw - sun_mw:
        most_mw = min(0.1, 0.95 * level_mwh)
        discharge_mw = np.clip(lack_mw, -min(0.1, (capacity_mwh - level_mwh) / 0.95), most_mw)
        level_mwh -= discharge_mw / 0.95 if discharge_mw > 0 else discharge_mw * 0.95
        yield level_mwh, np.clip(lack_mw - discharge_mw, 0, 0.15), max(lack_mw - discharge_mw - 0.15, 0)


def sunny_site(days, capacity_mwh):
    net = one_bus()
    engine(net, 0.15, 250, 1)
    ems.create_pv(net, 0, 0.5, profile="sun")
    ems.create_battery(net, 0, 0.1, capacity_mwh, grid_forming=True)
    random = np.random.default_rng(1)
    sun = np.sin((np.arange(24 * days) - 6) * np.pi / 12).clip(0) * random.uniform(0.2, 1, days).repeat(24)
    series = profiles(load_0_p_mw=random.uniform(0.03, 0.18, len(sun)), sun=sun)
    return net, series, ems.Settings(strategy="load_following")


@pytest.mark.parametrize(("days", "capacity_mwh", "most_alone"), [(60, 0.4, 100), (10, 50.0, 240)])
def test_days_side_by_side_equal_a_hand_calculation(days, capacity_mwh, most_alone):
    """The large battery is never full or empty, so no guess of its level is ever right."""
    net, series, chosen = sunny_site(days, capacity_mwh)
    result, alone = counting_steps_alone(net, series, chosen)
    level_mwh, engine_mw, shed_mw = np.array([*by_hand(series.iloc[:, 0], 0.5 * series.sun, capacity_mwh)]).T
    np.testing.assert_allclose(
        result["res_storage.soc_percent"][0] / 100 * capacity_mwh, level_mwh, atol=1e-8
    )
    np.testing.assert_allclose(result["res_gen.p_mw"][0], engine_mw, atol=1e-8)
    np.testing.assert_allclose(result.steps.shed_mw, shed_mw, atol=1e-8)
    assert result.steps.message.tolist() == [f"shed {mw:.3g} MW" if mw else "" for mw in shed_mw]
    assert alone < most_alone


def test_later_days_change_nothing_before_them():
    net, series, chosen = sunny_site(12, 0.4)
    other = series.copy()
    other.iloc[100:] *= 0.3
    first, second = (simulate(net, each, chosen) for each in (series, other))
    for name, frame in first.items():
        pd.testing.assert_frame_equal(second[name].iloc[:100], frame.iloc[:100], rtol=0, atol=1e-9)


def test_an_interrupted_run_keeps_only_the_steps_that_are_certain_and_resumes(tmp_path):
    site = sunny_site(12, 0.4)
    expected = simulate(*site)["res_storage.soc_percent"].to_numpy()
    loop = Loop(Study(*site), None, None, tmp_path)
    go_on = side_by_side.SideBySide.go_on

    def interrupted(self):
        go_on(self)
        if loop.done == 20:
            raise KeyboardInterrupt

    with patch.object(side_by_side.SideBySide, "go_on", interrupted), pytest.raises(KeyboardInterrupt):
        loop.run(progress=False)
    np.testing.assert_allclose(loop.finish()["res_storage.soc_percent"], expected[:19])
    resumed = Loop(Study(*site), None, None, tmp_path, resumes=True)
    resumed.run(progress=False)
    resumed.finish()
    np.testing.assert_allclose(ems.load_result(tmp_path)["res_storage.soc_percent"], expected, atol=1e-7)


def test_a_run_that_resumes_within_a_plan_equals_the_unbroken_one(tmp_path):
    """Its first part is short, and so goes step by step."""
    net, series = island(hours=11 * 24)
    net.gen[["min_up_time_h", "min_down_time_h", "start_up_cost_eur"]] = 0.0
    expected = simulate(net, series, ems.Settings())
    for end, resumes in ((series.index[21], False), (series.index[-5], True), (series.index[-1], True)):
        loop = Loop(Study(net, series, ems.Settings()), None, end, tmp_path, resumes)
        loop.run(progress=False)
        found = loop.finish() if end == series.index[-1] else None
    np.testing.assert_allclose(found["res_gen.p_mw"], expected["res_gen.p_mw"][:-1], atol=1e-9)


@settings(max_examples=6)
@given(st.integers(0, 10_000), st.sampled_from(["load_following", "cycle_charging"]))
def test_a_rule_on_a_random_microgrid(seed, rule):
    net, series, chosen = random_microgrid(seed)
    net.storage = net.storage.drop(
        columns=["max_step_percent", "float_soc_percent", "float_p_mw"], errors="ignore"
    )
    if seed % 3 == 0:
        tank = ems.create_hydrogen_tank(net, 0.3, 50.0)
        ems.create_electrolyser(net, 0, 0.1, tank, committable=True, min_p_mw=0.02)
        ems.create_fuel_cell(net, 0, 0.1, tank, committable=True)
    random = np.random.default_rng(seed)
    longer = profiles(30, **{name: random.choice(values, 18) for name, values in series.items()})
    longer["homes"] *= 0.4
    keys = chosen.model_dump(include={"horizon_minutes", "network_model", "reserve_percent"})
    assert_as_one_by_one(net, longer, ems.Settings(strategy=rule, **keys), day_s=3 * 1800)


@pytest.mark.parametrize("network_model", ["unbalanced", "copper_plate"])
@pytest.mark.parametrize("loss_mw", [0.0, 0.003])
def test_the_steps_of_a_plan(network_model, loss_mw):
    """With losses, each plan has an OPF."""
    net, series = island(hours=30)
    net.storage["loss_rated_mw"] = loss_mw
    result, alone = assert_as_one_by_one(net, series, ems.Settings(network_model=network_model))
    assert alone < 6
    assert len(planned_steps(result.steps)) < 8


def test_a_plan_is_left_at_the_step_in_which_it_does_not_come_true():
    """The balanced plan does not know what one phase's load does to the converter's losses."""
    net, series = island(hours=24)
    net.storage["loss_rated_mw"] = 0.003
    pp.create_asymmetric_load(net, 0)
    series["asymmetric_load.0.p_a_mw"] = np.where(np.arange(24) == 3, 0.03, 0.0)
    result, alone = assert_as_one_by_one(net, series, ems.Settings(network_model="balanced"))
    assert planned_steps(result.steps)[:3] == [0, 4, 10]
    assert alone < 6


def test_an_outage_within_a_plan():
    net, series = island(hours=24)
    net.load.bus = pp.create_bus(net, 0.4)
    pp.create_line(net, 0, 1, 0.02, "NAYY 4x150 SE")
    engine(net, 0.3, 400, 1, bus=1)
    series["line.0.in_service"] = ~np.isin(np.arange(24), [3, 4])
    result, _ = assert_as_one_by_one(net, series, ems.Settings(network_model="copper_plate"))
    np.testing.assert_allclose(result["res_gen.p_mw"][2].iloc[3:5], 0.25 * series.homes.iloc[3:5])
