"""`runopp_3ph` against pandapower's OPF, finite differences and its own limits."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from numpy.testing import assert_allclose
from pandapower.auxiliary import OPFNotConverged

import pp_microgrid_ems as ems
from tests.nets import add_trafo, add_unbalanced_load, feeder
from tests.opendss import OpenDss, phase_powers, phase_voltages, sequences

# Some tests let a converter's rating bind on purpose.
pytestmark = pytest.mark.filterwarnings("error::pp_microgrid_ems.InputWarning", "ignore:sgen 0. sn_mva")


@pytest.mark.parametrize(
    "name", ["case6ww", "case9", "case14", "case24_ieee_rts", "case30", "case33bw", "case39"]
)
def test_the_optimum_and_the_prices_of_a_matpower_case(name):
    net = getattr(pn, name)()
    for frees_the_slack_voltage in (False, True):
        if frees_the_slack_voltage:
            net.ext_grid["controllable"] = True
        reference = copy.deepcopy(net)
        pp.runopp(reference, numba=False)
        ems.runopp_3ph(net)
        assert net.OPF_converged
        assert net.res_cost == pytest.approx(reference.res_cost, rel=5e-4)
        assert_allclose(net.res_bus.lam_p, reference.res_bus.lam_p, rtol=1e-3)
        assert_allclose(net.res_bus.lam_q, reference.res_bus.lam_q, rtol=1e-2, atol=1e-2)
        assert_allclose(net.res_bus_3ph.lam_p_b, reference.res_bus.lam_p, rtol=1e-3)


@pytest.mark.parametrize(("name", "cost"), [("case9", 5296.69), ("case14", 8081.53)])
def test_matpowers_own_optimum(name, cost):
    net = getattr(pn, name)()
    net.ext_grid["controllable"] = True
    ems.runopp_3ph(net)
    assert net.res_cost == pytest.approx(cost, abs=0.01)


def test_case5_gives_set_points_that_pandapowers_power_flow_confirms():
    net = pn.case5()
    ems.runopp_3ph(net)
    check = copy.deepcopy(net)
    check.gen[["p_mw", "vm_pu"]] = net.res_gen[["p_mw", "vm_pu"]]
    check.sgen[["p_mw", "q_mvar"]] = net.res_sgen[["p_mw", "q_mvar"]]
    check.ext_grid["vm_pu"] = net.res_bus.vm_pu[net.ext_grid.bus[0]]
    pp.runpp(check, numba=False)
    assert_allclose(check.res_bus.vm_pu, net.res_bus.vm_pu, rtol=0, atol=1e-6)
    assert check.res_line.loading_percent.max() == pytest.approx(100, abs=1e-3)
    costs = check.poly_cost
    paid = sum(row.cp1_eur_per_mw * check[f"res_{row.et}"].p_mw[row.element] for row in costs.itertuples())
    assert net.res_cost == pytest.approx(paid, rel=1e-6)


def two_sources(eur_per_mwh, turn=0, **columns):
    """The utility at 50 per MWh, and a source at the far end. `turn` moves the heavy phase from a."""
    net = feeder(km=1.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 9.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgen(net, 2, 0.0, controllable=True, **limits | columns)
    pp.create_poly_cost(net, 0, "sgen", eur_per_mwh)
    add_unbalanced_load(net, 2, 2.0)
    for names in (["p_a_mw", "p_b_mw", "p_c_mw"], ["q_a_mvar", "q_b_mvar", "q_c_mvar"]):
        net.asymmetric_load[names] = np.roll(net.asymmetric_load[names], turn, axis=1)
    return net


def solved_and_confirmed(net):
    """The phase voltages and the lines' currents in kA that OpenDSS finds for the OPF's set-points."""
    ems.runopp_3ph(net)
    given = copy.deepcopy(net)
    given.sgen["in_service"] = False
    reference = OpenDss(given).add_given_powers()
    reference.add_load(net.sgen.bus[0], -phase_powers(net.res_sgen_3ph).loc[0])
    voltages = reference.solve()
    assert_allclose(phase_voltages(net.res_bus_3ph), voltages, rtol=0, atol=1e-6)
    return voltages.to_numpy(), reference


@pytest.mark.parametrize("turn", range(3))
def test_the_lowest_voltage_binds_on_the_heavy_phase(turn):
    net = two_sources(80.0, turn)
    net.bus["min_vm_pu"] = 0.975
    magnitudes = np.abs(solved_and_confirmed(net)[0])
    assert magnitudes[2, turn] == pytest.approx(0.975, abs=1e-5)
    assert np.delete(magnitudes[2], turn).min() > 1.0


@pytest.mark.parametrize("turn", range(3))
def test_the_highest_voltage_binds_on_the_light_phase(turn):
    net = two_sources(10.0, turn)
    net.bus["max_vm_pu"] = 1.06
    magnitudes, light = np.abs(solved_and_confirmed(net)[0]), (turn + 1) % 3
    assert magnitudes[2, light] == pytest.approx(1.06, abs=1e-5)
    assert np.delete(magnitudes[2], light).max() < 1.03


@pytest.mark.parametrize("turn", range(3))
def test_a_lines_loading_binds_on_the_heavy_phase(turn):
    net = two_sources(80.0, turn)
    net.line.loc[0, ["max_i_ka", "df", "max_loading_percent"]] = 0.2, 0.8, 75.0
    voltages, reference = solved_and_confirmed(net)
    sending_ka = np.abs(reference.drawn_mva(reference.lines[0]) / voltages[0]) * np.sqrt(3) / 10
    receiving_ka = np.abs(reference.drawn_mva(reference.lines[1]) / voltages[1]) * np.sqrt(3) / 10
    currents_ka = np.maximum(sending_ka, receiving_ka)
    assert currents_ka[turn] == pytest.approx(0.2 * 0.8 * 0.75, rel=1e-5)
    assert np.delete(currents_ka, turn).max() < 0.08
    assert net.res_line_3ph[f"loading_{'abc'[turn]}_percent"][0] == pytest.approx(75, abs=1e-3)


@pytest.mark.parametrize("turn", range(3))
def test_a_transformers_loading_binds_on_the_heavy_phase(turn):
    net = two_sources(80.0, turn)
    net.line = net.line.drop(1)
    net.bus.loc[2, "vn_kv"] = 3.0
    add_trafo(net, 1, 2, "Dyn", 150, sn_mva=2.5, max_loading_percent=80.0)
    voltages, _ = solved_and_confirmed(net)
    through_mva = phase_powers(net.asymmetric_load).loc[0].to_numpy() - net.res_sgen.p_mw[0] / 3
    loading = np.abs(through_mva / voltages[2]) / (2.5 / 3)
    assert loading[turn] == pytest.approx(0.8, abs=1e-5)
    assert np.delete(loading, turn).max() < 0.6


@pytest.mark.parametrize("turn", range(3))
def test_a_converters_current_binds_on_the_phase_with_the_lowest_voltage(turn):
    net = two_sources(10.0, turn, sn_mva=1.5)
    voltages, _ = solved_and_confirmed(net)
    assert net.res_sgen.p_mw[0] == pytest.approx(1.5 * abs(voltages[2, turn]), rel=1e-5)


@pytest.mark.parametrize("phase_control", ["3wire", "4wire"])
def test_the_unbalance_limit_binds(phase_control):
    lossy = {"sn_mva": 2.0, "loss_rated_mw": 0.3, "phase_control": phase_control, "min_p_mw": 0.2}
    net = two_sources(80.0, **lossy)
    ems.runopp_3ph(net)
    free_cost, free_percent = net.res_cost, net.res_bus_3ph.unbalance_percent[2]
    net.bus["max_unbalance_percent"] = 0.5
    _, positive, negative = np.abs(sequences(solved_and_confirmed(net)[0][2]))
    assert free_percent > 1
    assert 100 * negative / positive == pytest.approx(0.5, abs=1e-4)
    assert net.res_cost > free_cost


def test_limits_that_cannot_be_kept_are_named_and_leave_no_results():
    net = two_sources(80.0)
    ems.runopp_3ph(net)
    net.bus["max_unbalance_percent"] = [np.nan, np.nan, 0.01]
    with pytest.raises(OPFNotConverged, match="bus 2"):
        ems.runopp_3ph(net)
    assert not net.OPF_converged
    assert np.isnan(net.res_cost)
    assert net.res_bus_3ph.isna().all(axis=None)


@pytest.mark.parametrize("min_vm_pu", [0.9, 0.975])
@pytest.mark.parametrize("bus", [1, 2])
def test_each_phases_price_is_the_slope_of_the_cost(min_vm_pu, bus):
    net = two_sources(80.0)
    net.bus["min_vm_pu"] = min_vm_pu
    ems.runopp_3ph(net)
    # Ipopt leaves some 3e-8 of the cost undecided, which a shorter step would magnify.
    prices, step = net.res_bus_3ph.loc[bus], 1e-2
    probe = pp.create_asymmetric_load(net, bus)
    for phase in "abc":
        for power, unit in (("p", "mw"), ("q", "mvar")):
            costs = []
            for amount in (step, -step, 0.0):
                net.asymmetric_load.loc[probe, f"{power}_{phase}_{unit}"] = amount
                if amount:
                    ems.runopp_3ph(net)
                    costs.append(net.res_cost)
            slope = (costs[0] - costs[1]) / (2 * step)
            assert prices[f"lam_{power}_{phase}"] == pytest.approx(slope, rel=1e-4, abs=1e-3)
    assert np.ptp(prices[["lam_p_a", "lam_p_b", "lam_p_c"]]) > 1


def test_the_segments_of_a_loads_pwl_cost_are_in_its_own_sign():
    """It values its first MW at 150 and its second at 50, and energy costs 100."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 10.0), min_p_mw=-9.0, max_p_mw=9.0)
    pp.create_pwl_cost(net, 0, "ext_grid", [[-9, 9, 100]])
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 10.0), 0.1, 0.01, 0.1, 0, 1)
    limits = {"min_p_mw": 0.0, "max_p_mw": 2.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_load(net, 1, 0.0, controllable=True, **limits)
    pp.create_pwl_cost(net, 0, "load", [[0, 1, -150], [1, 2, -50]])
    ems.runopp_3ph(net)
    assert (net.res_load.p_mw[0], net.res_cost) == pytest.approx((1.0, -50.0), abs=0.01)
    # pandapower counts the segments in the sign of generation, so the same curve is mirrored there.
    net.pwl_cost.at[1, "points"] = [[-2, -1, -50], [-1, 0, -150]]
    pp.runopp(net)
    assert net.res_load.p_mw[0] == pytest.approx(1.0, abs=0.01)
