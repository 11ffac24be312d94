import re

import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.nets import feeder
from tests.sites import column, engine, hourly, lossless_battery, profiles, simulate


def island(km=0.5):
    """A cheap engine of 1.25 MVA, and a dear one that stands."""
    net = feeder(2, km=km, utility=False)
    engine(net, 1.0, 100, 5)
    engine(net, 1.0, 200, 20, bus=1, committed=False, min_p_mw=0.1)
    return net


def poor_power_factor():
    net = island()
    pp.create_load(net, 1, 0.8, 1.3, profile="level")  # 1.53 MVA
    return net


def heavy_on_one_phase():
    net = island()
    pp.create_asymmetric_load(net, 1, 0.6, 0.05, 0.05, profile="level")  # A phase carries 0.417 MVA.
    return net


def sagging_feeder():
    net = island(km=50.0)
    net.line[["c_nf_per_km", "c0_nf_per_km"]], net.bus[["min_vm_pu", "max_vm_pu"]] = 0.0, (0.97, 1.03)
    pp.create_load(net, 1, 0.8, 0.1, profile="level")  # 12.5 ohm at 10 kV drop 10%.
    return net


def thin_line():
    net = island()
    net.line.max_i_ka = 0.03  # 0.52 MVA
    pp.create_load(net, 1, 0.8, 0.0, profile="level")
    return net


SHORT = [poor_power_factor, heavy_on_one_phase, sagging_feeder, thin_line]
LEVELS = profiles(level=[0.3, 1, 1, 1, 1, 0.3, 0.3, 1, 1, 0.3])


def run(net, network_model):
    return ems.simulate(net, LEVELS, hourly(4, opf_steps=2, network_model=network_model), progress=False)


@pytest.mark.parametrize("build", SHORT)
def test_a_shortage_starts_a_unit_that_the_copper_plate_leaves_off(build):
    assert not any(column(run(build(), "copper_plate"), "res_gen.committed", 1))
    result = run(build(), "unbalanced")
    assert column(result, "res_gen.committed", 1) == (LEVELS.level == 1).tolist()
    assert set(result.steps.status) == {"optimal"}
    assert result.summary["violation_steps"] == result.summary["shed_mwh"] == 0


@pytest.mark.parametrize("build", SHORT)
def test_the_lesson_is_learnt_once(build):
    assert 1 <= run(build(), "unbalanced").summary["feedback_steps"] <= 2


def test_a_balanced_plan_overloads_one_phase_and_the_plant_starts_the_free_engine():
    result = run(heavy_on_one_phase(), "balanced")
    assert column(result, "res_gen.committed", 1) == (LEVELS.level == 1).tolist()
    assert result.steps.unplanned_starts.tolist() == [0, 1, 0, 0, 0, 0, 0, 1, 0, 0]
    assert result.summary["shed_mwh"] == 0
    assert result["res_gen_3ph.p_a_mw"].max(axis=None) < 1.1 * 1.25 / 3


def test_a_balanced_plan_overloads_one_phase_and_the_plant_says_so():
    net = heavy_on_one_phase()
    net.gen.loc[1, ["min_down_time_h", "time_in_state_h"]] = [24.0, 0.0]
    result = run(net, "balanced")
    assert not any(column(result, "res_gen.committed", 1))
    assert (result.steps.status == "relaxed").tolist() == (LEVELS.level == 1).tolist()
    # At the highest voltage, phase a carries 0.458 of its 0.6 MW. All phases are shed by that share.
    shed_mw = 0.7 * (1 - 1.1 * 1.25 / 3 / 0.6)
    assert result.steps.shed_mw.tolist() == pytest.approx([*(shed_mw * (LEVELS.level == 1))], rel=0.02)
    assert re.search(r"shed [\d.]+ MW in the plant", result.steps.message.iloc[1])


def test_feedback_ends_when_no_unit_is_left():
    net = heavy_on_one_phase()
    net.asymmetric_load.p_a_mw = 1.5
    result = run(net, "unbalanced")
    step = result.steps.iloc[1]
    assert step.status == "relaxed"
    assert "MW at bus 1" in step.message
    assert "phase a of gen" in step.message
    # Phase a of each engine carries 0.417 MVA at 1 pu, and so 0.458 MW at the highest voltage.
    assert result["res_gen_3ph.p_a_mw"].iloc[1].tolist() == pytest.approx([0.458] * 2, abs=0.01)
    assert result["res_bus.vm_pu"].max(axis=None) < 1.1 + 1.1e-3


def test_losses_alone_start_a_unit():
    net = island(km=20.0)
    pp.create_load(net, 1, 0.99, 0.0, profile="level")
    result = run(net, "unbalanced")
    assert column(result, "res_gen.committed", 1) == (LEVELS.level == 1).tolist()
    assert result.summary["feedback_steps"] <= 2


def test_an_island_does_not_waste_energy_to_match_the_losses_that_were_estimated():
    """When the load falls, the engine is at its minimum, and the battery gives less than was planned."""
    net = feeder(2, km=20.0, utility=False)
    net.line.c_nf_per_km = 0.0
    engine(net, 2.0, 200, min_p_mw=0.1, committable=False)
    lossless_battery(net, 0.5, 20.0, bus=1, soc_percent=100.0)
    pp.create_load(net, 1, 0.0)
    keys = ems.Settings(horizon_minutes=[60] * 3, opf_steps=1, terminal_soc="free")
    steps = simulate(net, profiles(load_0_p_mw=[2.0, 0.3, 0.3]), keys).steps
    # 0.1 MW at 10 kV through 5 ohms.
    assert steps.loss_mw.iloc[1:].tolist() == pytest.approx([0.1**2 / 10**2 * 5] * 2, rel=0.03)
