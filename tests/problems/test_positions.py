from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.shunt_control import DiscreteShuntController
from pandapower.timeseries import OutputWriter, run_timeseries

import pp_microgrid_ems as ems

from ..nets import add_unbalanced_load
from ..sites import hourly, profiles, simulate
from ..taps import PRICE, costs_by_pandapower, day, least_cost_over_time, substation, transformers

pytestmark = pytest.mark.filterwarnings("ignore::pp_microgrid_ems.InputWarning")
SCALINGS = [0.3, 1.2, 1.2, 0.3, 1.2, 0.3]


def with_network(steps, **keys):
    return hourly(steps, network_model="unbalanced", **keys)


def moves(result, name):
    return np.abs(np.diff(result[name][0], prepend=0))


@pytest.mark.parametrize("seed", range(2))
def test_the_opf_finds_the_best_of_all_positions(seed):
    net = substation(seed, windings=2 + seed % 2, controllable=True)
    costs = costs_by_pandapower(net)
    ems.runopp_3ph(net)
    tap_pos = net["res_trafo3w" if seed % 2 else "res_trafo"].tap_pos[0]
    assert net.res_cost == pytest.approx(costs[tap_pos, net.res_shunt.step[0]], rel=1e-6)
    assert net.res_cost == pytest.approx(costs.min(), rel=2e-3)


@pytest.fixture(scope="module")
def least_cost_eur():
    hours = {scaling: costs_by_pandapower(substation(4), scaling) for scaling in set(SCALINGS)}
    return least_cost_over_time(hours, SCALINGS, 8.0)


@pytest.mark.parametrize("run", [ems.schedule, simulate])
def test_a_price_on_moves_gives_what_dynamic_programming_does(run, least_cost_eur):
    net = substation(4, controllable=True, step_cost_eur=8.0)
    result = run(net, day(SCALINGS), with_network(6))
    assert (result.steps.status == "optimal").all()
    assert result.steps.cost_eur.sum() == pytest.approx(least_cost_eur, rel=5e-3)
    moved = moves(result, "res_trafo.tap_pos") + moves(result, "res_shunt.step")
    booked = PRICE * result["res_ext_grid.p_mw"][0] + 8 * moved
    assert result.steps.cost_eur.to_numpy() == pytest.approx(booked.to_numpy())


@settings(max_examples=4)
@given(
    st.integers(0, 1000), st.integers(0, 4), st.sampled_from([{}, {"opf_steps": 2}, {"replan_minutes": 120}])
)
def test_positions_are_whole_and_keep_their_range_and_their_daily_limit(seed, most, keys):
    net = substation(seed, controllable=True, max_steps_per_day=most)
    add_unbalanced_load(net, 3, 0.2)
    series = day(np.random.default_rng(seed).uniform(0.1, 1.1, 6))
    result = simulate(net, series.shift(21, "h"), with_network(4, **keys))
    assert (result.steps.status != "fallback").all()
    for name, allowed in (("res_trafo.tap_pos", range(-6, 7)), ("res_shunt.step", range(4))):
        assert result[name][0].isin(allowed).all()
        assert moves(result, name).reshape(2, 3).sum(axis=1).max() <= most


def test_the_daily_limit_starts_anew_at_midnight():
    net = substation(4, controllable=True, max_steps_per_day=1)
    result = simulate(net, day([0.3, 0.3]).shift(23, "h"), with_network(2))
    assert moves(result, "res_trafo.tap_pos").tolist() == [1, 1]


@pytest.mark.parametrize("columns", [{}, {"tap_step_degree": 20.0}, {"vector_group": "YNyn", "rn_ohm": 5.0}])
def test_a_chosen_tap_is_the_same_transformer_as_a_given_one(columns):
    net = substation(0, controllable=True)
    add_unbalanced_load(net, 3, 0.5)
    net.trafo = net.trafo.assign(**columns)
    ems.runopp_3ph(net)
    given = deepcopy(net)
    given.trafo["tap_pos"] = net.res_trafo.tap_pos
    given.shunt["step"] = net.res_shunt.step
    ems.runpp_3ph(given)
    assert net.res_trafo.tap_pos[0] != 0
    for table in ("res_bus_3ph", "res_trafo_3ph", "res_trafo"):
        assert net[table][given[table].columns].to_numpy() == pytest.approx(given[table].to_numpy(), abs=1e-5)


def test_a_moving_transformer_keeps_its_loading_limit():
    net = substation(0, controllable=True)
    net.trafo["max_loading_percent"] = 20.0
    ems.create_diesel(net, 2, 20.0, fuel_eur_per_mwh=400, min_p_mw=0.0)
    ems.runopp_3ph(net)
    assert net.res_trafo.loading_percent[0] == pytest.approx(20, rel=1e-5)


def standby_site(**columns):
    """At 18 MW the voltage is too low, unless the tap moves or the diesel runs."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110), buy_eur_per_mwh=PRICE)
    pp.create_transformer(net, 0, pp.create_bus(net, 20, min_vm_pu=0.97, max_vm_pu=1.06), "25 MVA 110/20 kV")
    net.trafo = net.trafo.assign(**columns)
    pp.create_load(net, 1, 18, 9)
    ems.create_diesel(net, 1, 12.0, fuel_eur_per_mwh=110, start_up_cost_eur=100, committed=False)
    net.gen["controllable"] = True
    return net


@pytest.mark.parametrize(("step_cost_eur", "starts"), [(1.0, 0), (5000.0, 1)])
def test_a_move_is_weighed_against_a_start(step_cost_eur, starts):
    net = standby_site(controllable=True, step_cost_eur=step_cost_eur)
    result = simulate(net, profiles(load_0_scaling=[1.0] * 3), with_network(3))
    assert (result.steps.status == "optimal").all()
    assert result.steps.starts.sum() == starts
    assert result["res_trafo.tap_pos"][0].any() == (not starts)


@pytest.mark.parametrize(("step_cost_eur", "is_curtailed"), [(1.0, False), (5000.0, True)])
def test_a_move_is_weighed_against_curtailment(step_cost_eur, is_curtailed):
    net = substation(0, controllable=True, step_cost_eur=step_cost_eur)
    net.ext_grid = net.ext_grid.assign(vm_pu=1.04, sell_eur_per_mwh=PRICE)
    ems.create_pv(net, 3, 15.0, min_q_mvar=0.0, max_q_mvar=0.0)
    result = simulate(net, day([0.1, 0.1]), with_network(2))
    assert (result.steps.status == "optimal").all()
    assert (result.steps.curtailed_mw.max() > 0.01) == is_curtailed


def test_the_redispatch_moves_a_tap_for_a_load_that_was_not_foreseen():
    net = standby_site(controllable=True, step_cost_eur=1.0)
    forecast = profiles(load_0_scaling=[0.2] * 3)
    result = simulate(net, profiles(load_0_scaling=[0.2, 1.0, 0.2]), with_network(2), forecast=forecast)
    assert (result.steps.status == "optimal").all()
    assert result.steps.starts.sum() == 0


CONTROLLERS = {
    "discrete": lambda net: DiscreteTapControl(net, 0, 0.995, 1.015, **element(net)),
    "continuous": lambda net: ContinuousTapControl(net, 0, 1.01, tol=1e-7, **element(net)),
    "shunt": lambda net: DiscreteShuntController(net, 0, 1.0, bus_index=3, tol=0.01),
}


def element(net):
    return {"element": "trafo3w", "side": "mv"} if len(net.trafo3w) else {}


@pytest.mark.parametrize("kind", CONTROLLERS)
@pytest.mark.parametrize("windings", [2, 3])
def test_pandapowers_controllers_act_and_are_foreseen(kind, windings):
    net = substation(2, windings)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    CONTROLLERS[kind](net)
    reference = deepcopy(net)
    expected = []
    for scaling in SCALINGS:
        reference.load.loc[[0, 1], "scaling"] = scaling
        pp.runpp(reference, run_control=True, numba=False)
        expected.append([transformers(reference).tap_pos[0], reference.shunt.step[0]])
    assert np.ptp(expected, axis=0).any()
    for run in (simulate, ems.schedule):
        result = run(net, day(SCALINGS), with_network(6))
        found = [
            result["res_trafo.tap_pos" if windings == 2 else "res_trafo3w.tap_pos"][0],
            result["res_shunt.step"][0],
        ]
        assert np.transpose(found) == pytest.approx(np.array(expected), abs=1e-3)


@pytest.mark.parametrize("run", [pp.runpp, ems.runpp_3ph])
@pytest.mark.parametrize("is_chosen", [False, True])
def test_the_controller_moves_a_tap_as_simulate_does_and_starts_no_diesel(run, is_chosen):
    net = standby_site(controllable=is_chosen, step_cost_eur=1.0)
    if not is_chosen:
        DiscreteTapControl(net, 0, 0.99, 1.02)
    series = profiles(load_0_scaling=[0.3, 1.0, 1.0, 0.3])
    result = simulate(net, series, with_network(3))
    control = ems.EMSControl(net, series, with_network(3))
    writer = OutputWriter(net, output_path=None, log_variables=[("trafo", "tap_pos"), ("res_bus", "vm_pu")])
    run_timeseries(net, range(2), run=run, verbose=False)
    first = writer.output["trafo.tap_pos"][0].tolist()
    net = pp.from_json_string(pp.to_json(net))
    control = net.controller.object.iloc[-1]
    writer = OutputWriter(net, output_path=None, log_variables=[("trafo", "tap_pos")])
    run_timeseries(net, range(2, 4), run=run, verbose=False)
    assert first + writer.output["trafo.tap_pos"][0].tolist() == result["res_trafo.tap_pos"][0].tolist()
    assert control.steps.cost_eur.to_numpy() == pytest.approx(result.steps.cost_eur.to_numpy())
    assert (result.steps.status == "optimal").all()
    assert result.steps.starts.sum() == 0


@pytest.mark.parametrize("real_time", ["redispatch", "droop"])
def test_a_tap_controller_answers_a_wrong_forecast_before_a_diesel_does(real_time):
    net = standby_site()
    DiscreteTapControl(net, 0, 0.99, 1.02)
    actual = profiles(load_0_scaling=[0.3, 1.0])
    result = simulate(net, actual, with_network(2, real_time=real_time), forecast=actual * 0 + 0.3)
    assert result["res_bus.vm_pu"][1].between(0.99, 1.02).all()
    assert result.steps.starts.sum() == 0


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"tap_min": np.nan}, "has no range"),
        ({"tap_changer_type": None}, "has no effect"),
        ({"tap_pos": 0.5}, "is no position"),
        ({"tap_pos": 30}, "is no position"),
        ({"step_cost_eur": -1}, "at least 0"),
    ],
)
def test_a_tap_that_cannot_be_chosen_is_a_finding(columns, message):
    (finding,) = ems.check(standby_site(controllable=True, **columns))
    assert finding.startswith("trafo 0") and message in finding


def test_a_controllable_tap_with_a_controller_or_a_profile_is_a_finding():
    net = standby_site(controllable=True)
    assert "follows a profile" in ems.check(net, profiles(trafo_0_tap_pos=[0, 1]))[0]
    DiscreteTapControl(net, 0, 0.99, 1.02)
    assert "also has a control of its own" in ems.check(net)[0]


def test_the_chart_counts_the_moves():
    net = standby_site(controllable=True)
    result = simulate(net, profiles(load_0_scaling=[0.1, 1.0]), with_network(1))
    (line,) = ems.plot_positions(result).data
    assert line.name == f"trafo 0: {abs(result['res_trafo.tap_pos'][0].diff().sum()):g} moves"


@pytest.mark.parametrize("most", [2, np.nan])
def test_an_older_plan_does_not_undo_a_move_of_the_redispatch(most):
    net = standby_site(controllable=True, step_cost_eur=1.0, max_steps_per_day=most)
    actual = profiles(load_0_scaling=[0.3, 1, 0.2, 1.1, 0.3, 1])
    settings = with_network(4, replan_minutes=180, real_time="redispatch")
    result = simulate(net, actual, settings, forecast=actual * 0 + 0.3)
    assert moves(result, "res_trafo.tap_pos").sum() == -result["res_trafo.tap_pos"][0].min() > 0
    assert not moves(result, "res_trafo.tap_pos").sum() > most


def test_controllers_act_in_the_order_of_their_levels():
    net = standby_site()
    net.gen = net.gen.iloc[:0]
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_shunt(net, 1, -2.0, step=0, max_step=6)
    DiscreteShuntController(net, 0, 1.0, tol=0.01, level=0)
    DiscreteTapControl(net, 0, 0.985, 1.02, level=1)
    result = simulate(net, profiles(load_0_scaling=[1.0]), with_network(1))
    pp.runpp(net, run_control=True, numba=False)
    assert result["res_shunt.step"][0].tolist() == net.shunt.step.tolist() != [0]
    assert result["res_trafo.tap_pos"][0].tolist() == net.trafo.tap_pos.tolist()


@pytest.mark.parametrize("keys", [{"network_model": "copper_plate"}, {"strategy": "load_following"}])
def test_settings_that_move_no_tap_are_pointed_out(keys):
    with pytest.warns(ems.InputWarning, match="trafo 0: it stays where it is"):
        ems.check(standby_site(controllable=True), settings=hourly(1, **{"network_model": "balanced"} | keys))


def test_a_tap_whose_band_is_above_the_voltage_limit_does_not_run_away():
    net = standby_site()
    net.bus.loc[1, "max_vm_pu"] = 1.0
    net.trafo["tap_min"] = -20
    ems.create_battery(net, 1, 0.1, 1.0, sn_mva=20.0)
    DiscreteTapControl(net, 0, 1.02, 1.04)
    reference = deepcopy(net)
    reference.gen["in_service"] = False
    pp.runpp(reference, run_control=True, numba=False)
    net.gen["in_service"] = False
    result = simulate(net, profiles(load_0_scaling=[1.0] * 2), with_network(2))
    assert (result.steps.status == "relaxed").all()
    assert result["res_trafo.tap_pos"][0].tolist() == [reference.trafo.tap_pos[0]] * 2
