"""Nets in which some loads are cut off, against `pp.runpp`."""

import numpy as np
import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.balanced import assert_as_pandapower
from tests.nets import ELEMENTS, add_three_winding, add_unbalanced_load, feeder, ring
from tests.opendss import OpenDss, phase_voltages

# These are NaN as their bus's voltage is, where pandapower has 0.
NO_VOLTAGE = "res_shunt.vm_pu", "res_ward.vm_pu", "res_xward.vm_pu"


@pytest.fixture
def net():
    return ring()


@pytest.mark.parametrize("table", ELEMENTS)
def test_an_element_at_a_bus_that_is_out_of_service(net, table):
    ELEMENTS[table](net)
    net.bus.loc[2, "in_service"] = False
    assert_as_pandapower(net, but=NO_VOLTAGE)


@pytest.mark.parametrize("table", ["shunt", "ward", "xward", "motor", "sgen", "storage"])
def test_an_element_that_no_source_reaches(net, table):
    ELEMENTS[table](net)
    net.line.loc[[0, 1], "in_service"] = False
    assert_as_pandapower(net, but=NO_VOLTAGE)


@pytest.mark.parametrize("bus", [0, 3, 5])
def test_an_open_switch_at_a_three_winding_transformer(net, bus):
    add_three_winding(net)
    pp.create_switch(net, bus, 0, "t3", closed=False)
    assert_as_pandapower(net)


@pytest.mark.parametrize(
    ("table", "index"), [("line", 1), ("trafo", 0), ("trafo3w", 0), ("bus", 1), ("bus", 5)]
)
def test_a_branch_or_a_bus_out_of_service(net, table, index):
    add_three_winding(net)
    net[table].loc[index, "in_service"] = False
    assert_as_pandapower(net)


def test_a_bus_between_two_open_line_switches(net):
    for line in (1, 2):
        pp.create_switch(net, 3, line, "l", closed=False)
    assert_as_pandapower(net)


@pytest.mark.parametrize("kind", ["wye", "delta"])
def test_an_unbalanced_load_that_is_cut_off(kind):
    net, shorter = feeder(3), feeder(2)
    add_unbalanced_load(shorter, 1, 1.0)
    add_unbalanced_load(net, 1, 1.0)
    add_unbalanced_load(net, 2, 1.0, type=kind)
    net.line.loc[1, "in_service"] = False
    ems.runpp_3ph(net)
    expected = OpenDss(shorter).add_given_powers().solve().reindex(net.bus.index)
    np.testing.assert_allclose(phase_voltages(net.res_bus_3ph), expected, rtol=0, atol=1e-6)
    assert (net.res_asymmetric_load_3ph.loc[1] == 0).all()
