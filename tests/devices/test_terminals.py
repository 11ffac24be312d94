"""What each device puts into its bus, against a hand calculation or OpenDSS."""

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose
from pandapower.auxiliary import LoadflowNotConverged, OPFNotConverged
from scipy.optimize import brentq

import pp_microgrid_ems as ems
from tests.nets import add_trafo, add_unbalanced_load, feeder
from tests.opendss import ROTATION, OpenDss, phase_powers, phase_voltages, sequences

pytestmark = pytest.mark.filterwarnings("error::pp_microgrid_ems.InputWarning")
MACHINE = {"sn_mva": 2.5, "x2_pu": 0.18, "x0_pu": 0.07}
INDUCTION = {"sn_mva": 0.8, "rs_pu": 0.01, "xs_pu": 0.1, "rr_pu": 0.012, "xr_pu": 0.13, "xm_pu": 3.2}


def voltages(net, bus):
    return phase_voltages(net.res_bus_3ph).loc[bus].to_numpy()


def powers(net, table, index=0):
    return phase_powers(net[f"res_{table}_3ph"]).loc[index].to_numpy()


def currents_pu(net, table, sn_mva, index=0):
    return np.conj(3 * powers(net, table, index) / sn_mva / voltages(net, net[table].bus[index]))


def assert_same_voltages(net, reference):
    assert_allclose(phase_voltages(net.res_bus_3ph), reference.solve(), rtol=0, atol=1e-6)


def one_phase_resistor(net, p_mw):
    pp.create_asymmetric_load(net, 0, p_a_mw=p_mw, const_z_p_percent=100.0)


def voltages_with_a_resistor_on_phase_a(source_pu, z0, z2, resistance):
    """As for a fault to ground: the three sequence networks are in series with 3 R, and Z1 is 0."""
    current = source_pu / (z0 + z2 + 3 * resistance)
    return -z0 * current + source_pu * ROTATION - z2 * current * ROTATION.conj(), current


@pytest.mark.parametrize("kind", ["wye", "delta"])
@pytest.mark.parametrize(
    "shares", [(0, 0, 0, 0), (0, 100, 0, 100), (100, 0, 100, 0), (20, 30, 60, 10)], ids=str
)
def test_a_load_phase_by_phase(kind, shares):
    net = feeder(km=4.0)
    names = [f"const_{part}_{power}_percent" for power in "pq" for part in "zi"]
    columns = dict(zip(names, shares, strict=True))
    add_unbalanced_load(net, 2, 2.0, type=kind, scaling=0.9, **columns)
    pp.create_load(net, 1, 1.0, 0.4, type=kind, **columns)
    pp.create_asymmetric_sgen(net, 1, p_b_mw=0.4, q_c_mvar=0.1, type=kind)
    pp.create_sgen(net, 2, 0.5, 0.1, type=kind)
    pp.create_storage(net, 2, 0.2, 1.0, -0.1)
    ems.runpp_3ph(net)
    reference = OpenDss(net).add_given_powers()
    assert_same_voltages(net, reference)
    into_last_line = reference.drawn_mva(reference.lines[1])
    assert_allclose(phase_powers(net.res_line_3ph, "_from").loc[1], into_last_line, rtol=0, atol=1e-6)
    assert_allclose(powers(net, "bus", 2), -phase_powers(net.res_line_3ph, "_to").loc[1], rtol=0, atol=1e-9)


def test_long_meshed_cables_with_their_charging():
    net = feeder(4, vn_kv=20.0, km=25.0)
    net.line.loc[3] = net.line.loc[0]
    net.line.loc[3, ["to_bus", "parallel", "c0_nf_per_km", "x0_ohm_per_km"]] = 3, 2, 400.0, 0.2
    net.f_hz = 60.0
    pp.create_asymmetric_load(net, 2, p_a_mw=0.8, q_a_mvar=0.2)
    ems.runpp_3ph(net)
    assert_same_voltages(net, OpenDss(net).add_given_powers())


def test_the_sequence_impedances_of_an_ext_grid():
    net = feeder(1)
    one_phase_resistor(net, 2.0)
    ems.runpp_3ph(net)
    # On 100 MVA, the short-circuit power: |Z2| is 1.1, R2/X2 0.2, X0/X2 2 and R0/X0 0.3.
    x2 = 1.1 / np.sqrt(1.04)
    expected, _ = voltages_with_a_resistor_on_phase_a(
        1.02, 2 * x2 * (0.3 + 1j), x2 * (0.2 + 1j), 100 / 3 / 2.0
    )
    assert_allclose(voltages(net, 0), expected, rtol=0, atol=1e-9)
    assert_allclose(powers(net, "ext_grid"), [2.0 * abs(expected[0]) ** 2, 0, 0], rtol=0, atol=1e-9)


@pytest.mark.parametrize("table", ["gen", "sgen", "storage"])
def test_a_machine_or_a_grid_forming_converter_alone(table):
    net = feeder(1, utility=False)
    if table == "gen":
        pp.create_gen(net, 0, 0.0, 1.03, slack=True, xd_pu=1.8, **MACHINE)
    elif table == "sgen":
        pp.create_sgen(net, 0, 0.0, grid_forming=True, vm_pu=1.03, **MACHINE)
    else:
        pp.create_storage(net, 0, 0.0, 1.0, grid_forming=True, vm_pu=1.03, **MACHINE)
    one_phase_resistor(net, 0.6)
    ems.runpp_3ph(net)
    expected, current = voltages_with_a_resistor_on_phase_a(1.03, 0.07j, 0.18j, 2.5 / 3 / 0.6)
    assert_allclose(voltages(net, 0), expected, rtol=0, atol=1e-9)
    supplied_mw = 0.6 * abs(expected[0]) ** 2 * (-1 if table == "storage" else 1)
    assert_allclose(powers(net, table), [supplied_mw, 0, 0], rtol=0, atol=1e-9)
    assert net.res_bus_3ph.unbalance_percent[0] == pytest.approx(100 * abs(0.18 * current) / 1.03)
    if table == "gen":
        assert net.res_gen.emf_pu[0] == pytest.approx(abs(1.03 + 1.8j * current))


def test_a_machine_beside_the_utility_holds_its_power_and_positive_sequence_voltage():
    net = feeder()
    pp.create_gen(net, 2, 1.2, 1.01, **MACHINE)
    add_unbalanced_load(net, 1, 3.0)
    ems.runpp_3ph(net)
    reference = OpenDss(net).add_given_powers()
    machine = reference.add_machine(net.gen.loc[0], 1.01 * np.exp(1j * np.radians(net.res_bus.va_degree[2])))
    assert_same_voltages(net, reference)
    assert -reference.drawn_mva(machine).real.sum() == pytest.approx(1.2, abs=1e-5)
    assert_allclose(powers(net, "gen"), -reference.drawn_mva(machine), rtol=0, atol=1e-5)


@pytest.mark.parametrize("phase_control", ["equal", "3wire"])
def test_a_grid_forming_converter_beside_the_utility_holds_its_powers(phase_control):
    net = feeder()
    pp.create_sgen(net, 2, 0.7, 0.2, grid_forming=True, phase_control=phase_control, **MACHINE)
    add_unbalanced_load(net, 1, 3.0)
    ems.runpp_3ph(net)
    reference = OpenDss(net).add_given_powers()
    unit = reference.add_machine(net.sgen.loc[0], sequences(voltages(net, 2))[1], phase_control != "3wire")
    assert_same_voltages(net, reference)
    assert -reference.drawn_mva(unit).sum() == pytest.approx(0.7 + 0.2j, abs=1e-5)


def test_grid_forming_converters_share_the_rest_by_their_ratings():
    net = feeder(1, utility=False)
    for p_mw, sn_mva in ((0.5, 1.0), (0.1, 3.0)):
        pp.create_sgen(net, 0, p_mw, sn_mva=sn_mva, grid_forming=True)
    pp.create_load(net, 0, 1.4, 0.4)
    ems.runpp_3ph(net)
    assert_allclose(net.res_sgen[["p_mw", "q_mvar"]], [[0.5 + 0.2, 0.1], [0.1 + 0.6, 0.3]])


LOSSES = {"sn_mva": 1.0, "loss_idle_mw": 0.01, "loss_rated_mw": 0.04}


@pytest.mark.parametrize(
    ("table", "p_mw"), [("sgen", 0.6), ("storage", 0.6), ("storage", -0.6), ("load", 0.6)]
)
def test_a_converters_losses_at_balanced_voltages(table, p_mw):
    net = feeder(1)
    extra = {"max_e_mwh": 1.0} if table == "storage" else {}
    getattr(pp, f"create_{table}")(net, 0, p_mw, q_mvar=0.3, **LOSSES, **extra)
    ems.runpp_3ph(net)
    assert net[f"res_{table}"].pl_mw[0] == pytest.approx(0.01 + 0.04 * (0.6**2 + 0.3**2) / 1.02**2)
    assert net[f"res_{table}"].p_mw[0] == pytest.approx(p_mw)
    net[table]["in_service"] = False
    ems.runpp_3ph(net)
    assert net[f"res_{table}"].pl_mw[0] == 0


@pytest.mark.parametrize(
    "columns",
    [{}, {"type": "delta"}, {"phase_control": "3wire"}, {"grid_forming": True, "x2_pu": 0.2, "x0_pu": 0.1}],
    ids=str,
)
def test_a_converters_losses_go_with_its_phase_currents(columns):
    net = feeder()
    pp.create_sgen(net, 2, 0.6, 0.3, **LOSSES, **columns)
    add_unbalanced_load(net, 2, 3.0)
    ems.runpp_3ph(net)
    squares = np.abs(currents_pu(net, "sgen", 1.0)) ** 2
    assert net.res_sgen.pl_mw[0] == pytest.approx(0.01 + 0.04 * squares.mean(), abs=1e-10)
    assert powers(net, "sgen").sum() == pytest.approx(0.6 + 0.3j)


def balancing_net(phase_control, **columns):
    """Losses are all that costs, so the converter does best to supply the load phase by phase."""
    net = feeder(2, km=0.5)
    # The voltage must hardly move, or the converter would also gain by raising it at the load.
    net.ext_grid["s_sc_max_mva"] = 1e4
    pp.create_poly_cost(net, 0, "ext_grid", 100.0)
    pp.create_asymmetric_load(net, 1, p_a_mw=0.3)
    fixed = {"min_p_mw": 0.3, "max_p_mw": 0.3, "controllable": True, "sn_mva": 2.0}
    pp.create_sgen(net, 1, 0.0, phase_control=phase_control, **fixed | columns)
    return net


def test_a_four_wire_converter_supplies_a_single_phase_load():
    net = balancing_net("4wire")
    ems.runopp_3ph(net)
    assert_allclose(powers(net, "sgen").real, [0.3, 0, 0], rtol=0, atol=1e-3)


def test_a_three_wire_converter_cancels_the_negative_sequence_alone():
    net = balancing_net("3wire")
    ems.runopp_3ph(net)
    zero, _, negative = sequences(currents_pu(net, "sgen", 2.0))
    assert abs(zero) < 1e-8
    assert negative == pytest.approx(sequences(currents_pu(net, "asymmetric_load", 2.0))[2], rel=0.01)


def test_a_converter_with_equal_phases_does_not_balance():
    net = balancing_net("equal")
    ems.runopp_3ph(net)
    assert_allclose(powers(net, "sgen").real, 0.1, rtol=0, atol=1e-7)


def test_the_neutral_limit_of_a_four_wire_converter_binds():
    net = balancing_net("4wire", max_neutral_percent=20.0)
    ems.runopp_3ph(net)
    assert abs(currents_pu(net, "sgen", 2.0).sum()) == pytest.approx(0.2, abs=1e-5)


def test_the_current_limit_of_a_four_wire_converter_binds_on_one_phase():
    net = balancing_net("4wire", sn_mva=0.6)
    ems.runopp_3ph(net)
    a, b, c = np.abs(currents_pu(net, "sgen", 0.6))
    assert a == pytest.approx(1, abs=1e-5)
    assert max(b, c) < 0.5


def test_a_grid_forming_converter_whose_neutral_is_too_small_is_named():
    net = feeder(1, utility=False)
    pp.create_sgen(net, 0, 0.0, controllable=True, grid_forming=True, max_neutral_percent=30.0, **MACHINE)
    pp.create_asymmetric_load(net, 0, p_a_mw=0.5)
    with pytest.raises(OPFNotConverged, match="neutral of sgen 0"):
        ems.runopp_3ph(net)


def induction_impedance_pu(slip):
    rotor = 0.012 / slip + 0.13j
    return 0.01 + 0.1j + 3.2j * rotor / (3.2j + rotor)


def add_induction_generator(net, bus, p_mw):
    return pp.create_sgen(net, bus, p_mw, generator_type="async", **INDUCTION)


@pytest.mark.parametrize("p_mw", [0.05, 0.7, 1.5, -0.5])
def test_the_slip_and_reactive_power_of_an_induction_machine(p_mw):
    net = feeder(1)
    add_induction_generator(net, 0, p_mw)
    ems.runpp_3ph(net)

    def injected_mva(slip):
        return -0.8 * 1.02**2 / np.conj(induction_impedance_pu(slip))

    # The stable side of the torque curve, which peaks near a slip of rr / (xs + xr).
    slip = brentq(lambda slip: injected_mva(slip).real - p_mw, -0.05, 0.0501)
    assert net.res_sgen.slip_percent[0] == pytest.approx(100 * slip)
    assert net.res_sgen.q_mvar[0] == pytest.approx(injected_mva(slip).imag)


def test_an_induction_generator_beyond_its_breakdown_torque_has_no_solution():
    net = feeder(1)
    add_induction_generator(net, 0, 2.5)
    with pytest.raises(LoadflowNotConverged):
        ems.runpp_3ph(net)


def test_an_induction_generator_under_unbalance():
    net = feeder()
    add_induction_generator(net, 2, 0.7)
    add_unbalanced_load(net, 2, 3.0)
    ems.runpp_3ph(net)
    slip, reference = net.res_sgen.slip_percent[0] / 100, OpenDss(net).add_given_powers()
    machine = reference.add_induction_machine(net.sgen.loc[0], slip)
    assert_same_voltages(net, reference)
    assert -reference.drawn_mva(machine).real.sum() == pytest.approx(0.7, abs=1e-6)
    zero, _, negative = sequences(currents_pu(net, "sgen", 0.8))
    assert abs(zero) < 1e-10
    assert negative == pytest.approx(-sequences(voltages(net, 2))[2] / induction_impedance_pu(2 - slip))


def behind_a_delta_winding():
    net = feeder(2)
    pp.create_bus(net, 0.4)
    add_trafo(net, 1, 2, "YNd", 30)
    add_unbalanced_load(net, 2, 0.3)
    pp.create_sgen(net, 2, 0.1, 0.02)
    pp.create_gen(net, 2, 0.2, 1.01, **MACHINE)
    return net


def test_a_running_machine_grounds_the_section_behind_a_delta_winding():
    net = behind_a_delta_winding()
    ems.runpp_3ph(net)
    reference = OpenDss(net).add_given_powers()
    reference.add_machine(net.gen.loc[0], 1.01 * np.exp(1j * np.radians(net.res_bus.va_degree[2])))
    assert_same_voltages(net, reference)
    assert abs(sequences(voltages(net, 2))[0]) > 1e-3


def test_with_no_path_to_ground_every_device_is_three_wire():
    net = behind_a_delta_winding()
    net.gen["in_service"] = False
    with pytest.warns(ems.InputWarning, match="asymmetric_load 0: .* neutral"):
        ems.runpp_3ph(net)
    at_bus = voltages(net, 2)
    assert abs(at_bus.sum()) < 1e-10
    for table, wanted in (
        ("asymmetric_load", phase_powers(net.asymmetric_load).loc[0]),
        ("sgen", (0.1 + 0.02j) / 3),
    ):
        # The currents that it would have with a neutral, less their zero sequence.
        with_neutral = np.conj(np.asarray(wanted) / at_bus)
        assert_allclose(powers(net, table), at_bus * np.conj(with_neutral - with_neutral.mean()), atol=1e-10)
    assert_allclose(phase_powers(net.res_trafo_3ph, "_lv").loc[0], -powers(net, "bus", 2), atol=1e-9)
    assert net.res_trafo_3ph.i_n_lv_ka[0] < 1e-9


def test_an_island_held_by_a_three_wire_converter_floats():
    net = feeder(utility=False)
    pp.create_sgen(net, 0, 0.0, grid_forming=True, phase_control="3wire", **MACHINE)
    add_unbalanced_load(net, 2, 1.0, type="delta")
    ems.runpp_3ph(net)
    reference = OpenDss(net).add_given_powers()
    reference.add_machine(net.sgen.loc[0], 1.0, is_grounded=False)
    assert_same_voltages(net, reference)
