"""Missing sequence and machine data: which values stand in, and when the user is told."""

import copy
import re
import warnings

import numpy as np
import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.nets import add_trafo, add_unbalanced_load, feeder
from tests.opendss import phase_voltages

INDUCTION = {"rs_pu": 0.007, "xs_pu": 0.15, "rr_pu": 0.0072, "xr_pu": 0.15, "xm_pu": 2.95}


def solve(net):
    """The columns that the one warning names."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ems.InputWarning)
        ems.runpp_3ph(net)
    ours = [warning for warning in caught if warning.category is ems.InputWarning]
    assert all(warning.filename == __file__ for warning in ours)
    # A winding with no neutral has a warning of its own.
    ours = [warning for warning in ours if "neutral" not in str(warning.message)]
    assert len(ours) <= 1
    return {name for warning in ours for name in re.findall(r"\w+\.\w+", str(warning.message))}


def net_of_typical_values():
    net = feeder(2)
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = np.sqrt(3) * 10 * 20, 0.1, 1.0, 0.1
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 3 * 0.25, 3 * 0.3, 260.0
    pp.create_buses(net, 3, 0.4)
    add_trafo(net, 1, 2, "Dyn", 150)
    add_trafo(net, 1, 3, "YNyn", 0)
    add_trafo(net, 1, 4, "Yyn", 0, mag0_percent=1000.0, si0_hv_partial=0.9)
    for bus in range(1, 5):
        add_unbalanced_load(net, bus, 0.1)
    pp.create_gen(net, 2, 0.1, 1.02, max_p_mw=0.4, sn_mva=1.25 * 0.4, x2_pu=0.15, x0_pu=0.05)
    pp.create_storage(net, 3, 0.05, 1.0, grid_forming=True, sn_mva=1.0, x2_pu=0.15, x0_pu=0.05)
    pp.create_sgen(net, 1, 0.3, generator_type="async", sn_mva=1.0, **INDUCTION)
    return net


MISSING = {
    "line": ["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"],
    "trafo": ["vk0_percent", "vkr0_percent", "mag0_percent", "si0_hv_partial"],
    "ext_grid": ["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"],
    "gen": ["sn_mva", "x2_pu", "x0_pu"],
    "storage": ["sn_mva", "x2_pu", "x0_pu"],
    "sgen": ["sn_mva", *INDUCTION],
}


def without(tables):
    net = net_of_typical_values()
    for table in tables:
        net[table] = net[table].drop(columns=MISSING[table])
    return net


def assert_same_voltages(net, other):
    np.testing.assert_allclose(
        phase_voltages(net.res_bus_3ph), phase_voltages(other.res_bus_3ph), rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("tables", [["line"], ["gen", "trafo"], list(MISSING)], ids=" ".join)
def test_typical_values_stand_in_and_one_warning_names_their_columns(tables):
    complete, net = net_of_typical_values(), without(tables)
    assert solve(complete) == set()
    assert solve(net) == {f"{table}.{column}" for table in tables for column in MISSING[table]}
    assert_same_voltages(net, complete)


def test_a_missing_vector_group_follows_from_the_phase_shift():
    complete, net = net_of_typical_values(), net_of_typical_values()
    net.trafo.loc[[0, 1], "vector_group"] = None
    assert (solve(complete), solve(net)) == (set(), {"trafo.vector_group"})
    assert_same_voltages(net, complete)


def test_a_balanced_net_needs_only_the_induction_machines_data():
    net = without(MISSING)
    net.asymmetric_load = net.asymmetric_load.iloc[:0]
    assert solve(net) == {f"sgen.{column}" for column in MISSING["sgen"]}
    net.sgen["generator_type"] = "current_source"
    assert solve(net) == set()
    net.gen["xd_pu"] = 2.0
    assert solve(net) == {"gen.sn_mva"}


@pytest.mark.parametrize(
    ("group", "clock", "needed"),
    [("Yd", 5, 0), ("Dy", 5, 0), ("Yy", 0, 0), ("Dd", 0, 0), ("Yzn", 5, 2), ("YNy", 0, 4), ("Yyn", 0, 4)],
)
def test_a_transformers_columns_are_named_just_where_they_count(group, clock, needed):
    net = feeder(2)
    pp.create_bus(net, 0.4)
    add_trafo(net, 1, 2, group, 30 * clock)
    net.trafo = net.trafo.drop(columns=MISSING["trafo"], errors="ignore")
    for bus in (1, 2):
        add_unbalanced_load(net, bus, 0.1)
    assert solve(net) == {f"trafo.{column}" for column in MISSING["trafo"][:needed]}
    other = copy.deepcopy(net)
    for column, value in list(zip(MISSING["trafo"], (3.0, 0.2, 50.0, 0.3), strict=True))[needed:]:
        other.trafo[column] = value
    solve(other)
    assert_same_voltages(net, other)


def test_a_three_wire_converter_needs_no_zero_sequence_reactance():
    net = net_of_typical_values()
    net.storage[["phase_control", "x0_pu"]] = "3wire", np.nan
    assert solve(net) == set()


def test_a_clock_number_that_contradicts_the_phase_shift_is_named():
    net = net_of_typical_values()
    net.trafo.loc[0, "vector_group"] = "Dyn11"
    with pytest.warns(ems.InputWarning, match='trafo 0: shift_degree 150 is used.*"Dyn11"'):
        ems.runpp_3ph(net)
