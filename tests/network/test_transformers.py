"""Transformers under unbalanced load, against OpenDSS and pandapower's runpp_3ph."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.nets import add_line, add_trafo, add_unbalanced_load, feeder
from tests.opendss import OpenDss, phase_powers, phase_voltages, sequences

pytestmark = pytest.mark.filterwarnings("error::pp_microgrid_ems.InputWarning")
THREE_LIMBS = {"mag0_percent": 800.0, "mag0_rx": 0.3, "si0_hv_partial": 0.7}
ZIGZAG = {"vk0_percent": 1.2, "vkr0_percent": 0.5}


def substation(group, clock, is_grounded=True, **columns):
    """Unbalanced on both sides, so that the zero sequence meets the transformer from each."""
    net = feeder(2)
    pp.create_buses(net, 2, 0.4)
    add_trafo(net, 1, 2, group, 30 * clock, **columns)
    add_line(net, 2, 3, 0.03)
    add_unbalanced_load(net, 1, 1.5)
    add_unbalanced_load(net, 3, 0.25, type="delta")
    if is_grounded:
        add_unbalanced_load(net, 3, 0.1)
    return net


def assert_as_opendss(net, floating=()):
    reference = OpenDss(net).add_given_powers()
    expected = reference.solve()
    for bus in floating:
        # Only stray admittances set it in OpenDSS; by the EMS's rule it is 0.
        expected.loc[bus] -= sequences(expected.loc[bus])[0]
    ems.runpp_3ph(net)
    np.testing.assert_allclose(phase_voltages(net.res_bus_3ph), expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(
        phase_powers(net.res_line_3ph, "_from").loc[0],
        reference.drawn_mva(reference.lines[0]),
        rtol=0,
        atol=1e-5,
    )
    assert np.abs(sequences(expected)[:, 2]).max() > 1e-3


def groups(names, clocks):
    return [(f"{name}{clock}", clock) for name in names.split() for clock in clocks]


ODD, EVEN = (1, 3, 5, 7, 9, 11), (0, 2, 4, 6, 8, 10)


@pytest.mark.parametrize(("group", "clock"), groups("Dyn", ODD) + groups("YNyn", EVEN))
def test_a_grounded_secondary(group, clock):
    assert_as_opendss(substation(group, clock))


@pytest.mark.parametrize(("group", "clock"), groups("YNd Yd Dy", (1, 5, 11)) + groups("Dd", (0, 6)))
def test_a_floating_secondary(group, clock):
    assert_as_opendss(substation(group, clock, is_grounded=False))


@pytest.mark.parametrize(
    ("group", "clock"), groups("Yyn YNy Yy YNyn", (0, 6)) + groups("Dyn", (5,)) + groups("YNd", (11,))
)
def test_a_three_limb_core(group, clock):
    net = substation(group, clock, is_grounded="yn" in group, **THREE_LIMBS)
    assert_as_opendss(net, floating=[] if "yn" in group else [2, 3])


@pytest.mark.parametrize(("group", "clock"), groups("Yzn", (5, 11)) + groups("Dzn", (0, 6)))
def test_a_zigzag_secondary(group, clock):
    assert_as_opendss(substation(group, clock, **ZIGZAG))


@pytest.mark.parametrize(
    ("group", "clock", "ohm", "columns"),
    [("Dyn", 5, 0.01, {}), ("YNd", 5, 5.0, {}), ("YNyn", 0, 2.0, {}), ("Yzn", 5, 0.01, ZIGZAG)],
)
@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_neutral_impedance_with_a_tap_and_parallel_units(group, clock, ohm, columns, side):
    tap = {
        "tap_side": side,
        "tap_pos": 2,
        "tap_neutral": 0,
        "tap_step_percent": 2.5,
        "tap_changer_type": "Ratio",
    }
    net = substation(group, clock, is_grounded=group != "YNd", parallel=2, **tap, **columns)
    net.trafo[["rn_ohm", "xn_ohm"]] = ohm, 2 * ohm
    assert_as_opendss(net)


@pytest.mark.parametrize(
    ("group", "clocks"),
    [("YNynd", (0, 5)), ("YNyn6d11", (6, 11)), ("YNdd", (1, 11)), ("Dynyn", (5, 11)), ("Yynd", (0, 1))],
)
def test_three_windings(group, clocks):
    net = feeder(2)
    pp.create_buses(net, 2, [3.0, 0.4])
    pp.create_transformer3w_from_parameters(
        net, 1, 2, 3, 10, 3.1, 0.4, 3, 2, 1, 7, 5, 8, 0.6, 0.7, 0.8, 0, 0, 30 * clocks[0], 30 * clocks[1]
    )
    net.trafo3w[["vector_group", "tap_changer_type"]] = group, "Ratio"
    for name in ("vk", "vkr"):
        for side in ("hv", "mv", "lv"):
            net.trafo3w[f"{name}0_{side}_percent"] = net.trafo3w[f"{name}_{side}_percent"]
    add_unbalanced_load(net, 1, 1.0)
    add_unbalanced_load(net, 2, 0.8, type="wye" if "yn" in group else "delta")
    add_unbalanced_load(net, 3, 0.4, type="wye" if group.endswith("yn") else "delta")
    assert_as_opendss(net)


@pytest.mark.parametrize(("group", "clock"), [("Dyn", 5), ("YNyn", 0)])
def test_zero_sequence_columns_mean_what_they_mean_in_pandapower(group, clock):
    net = substation(group, clock, vk0_percent=4.5, vkr0_percent=0.8, **THREE_LIMBS)
    reference = copy.deepcopy(net)
    pp.runpp_3ph(reference, numba=False)
    ems.runpp_3ph(net)
    np.testing.assert_allclose(
        phase_voltages(net.res_bus_3ph), phase_voltages(reference.res_bus_3ph), rtol=0, atol=1e-5
    )
