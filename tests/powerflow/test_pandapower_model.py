"""Each part of pandapower's AC model, against `pp.runpp` in every result column."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.auxiliary import LoadflowNotConverged
from pandapower.toolbox import reindex_buses, reindex_elements

import pp_microgrid_ems as ems
from tests.balanced import assert_as_pandapower, solved_by_pandapower
from tests.nets import ELEMENTS, add_line, add_three_winding, add_unbalanced_load, feeder, ring

pytestmark = pytest.mark.filterwarnings("error::pp_microgrid_ems.InputWarning")


@pytest.fixture
def net():
    return ring()


def tap(kind, side, percent, degree, name="tap"):
    values = {"changer_type": kind, "side": side, "step_percent": percent, "step_degree": degree}
    return {f"{name}_{column}": value for column, value in (values | {"pos": 4, "neutral": 1}).items()}


TAPS = [
    ("Ratio", 1.5, 0),
    ("Ratio", 1.5, 60),
    ("Symmetrical", 1.0, 90),
    ("Ideal", np.nan, 0.7),
    ("Ideal", 1.2, np.nan),
]


@pytest.mark.parametrize(("kind", "percent", "degree"), [*TAPS, (None, 1.5, 0)])
@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_tap_changer_beside_a_parallel_transformer(net, kind, side, percent, degree):
    pp.create_transformer_from_parameters(net, 0, 3, 16, 110, 20, 0.5, 12, 10, 0.2, 150)
    net.trafo = net.trafo.assign(**tap(kind, side, percent, degree))
    net.trafo.loc[1, "tap_pos"] = 0
    assert_as_pandapower(net)


@pytest.mark.parametrize(("kind", "percent", "degree"), TAPS[::3])
@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_second_tap_changer(net, kind, side, percent, degree):
    net.trafo = net.trafo.assign(**tap("Ratio", "hv", 1.0, 20), **tap(kind, side, percent, degree, "tap2"))
    assert_as_pandapower(net)


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize("at_star", [False, True])
@pytest.mark.parametrize(("kind", "percent", "degree"), [TAPS[0], TAPS[1]])
def test_a_three_winding_transformer(net, side, at_star, kind, percent, degree):
    add_three_winding(net, **tap(kind, side, percent, degree), tap_at_star_point=at_star)
    assert_as_pandapower(net)


@pytest.mark.parametrize("side", ["mv", "lv"])
def test_the_side_of_a_three_winding_transformers_core(net, side):
    add_three_winding(net, loss_side=side)
    assert_as_pandapower(net)


def test_parallel_derated_and_leaky_branches(net):
    net.line[["parallel", "df", "g_us_per_km"]] = 2, 0.8, 3.0
    net.trafo[["parallel", "df"]] = 3, 0.9
    net.trafo[["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]] = 0.2, 0.9
    add_line(net, 2, 1, 3.0)
    net.f_hz, net.sn_mva = 60.0, 37.0
    assert_as_pandapower(net)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("z_ohm", [0.0, 0.4])
def test_a_bus_switch(net, closed, z_ohm):
    bus = pp.create_bus(net, 20)
    pp.create_load(net, bus, 1.0, 0.3)
    pp.create_switch(net, 2, bus, "b", closed, z_ohm=z_ohm, in_ka=0.2)
    pp.create_switch(net, bus, 4, "b", z_ohm=z_ohm)
    assert_as_pandapower(net)


@pytest.mark.parametrize("opened", [[], [0], [0, 1], [2], [3], [4]], ids=str)
def test_branch_switches(net, opened):
    pp.create_transformer_from_parameters(net, 0, 4, 16, 110, 20, 0.5, 12, 10, 0.2, 150)
    for bus, element, kind in ((2, 1, "l"), (3, 1, "l"), (3, 2, "l"), (0, 1, "t"), (4, 1, "t")):
        pp.create_switch(net, bus, element, kind, in_ka=0.3)
    net.switch.loc[opened, "closed"] = False
    assert_as_pandapower(net)


@pytest.mark.parametrize("table", ELEMENTS)
def test_an_element_in_and_out_of_service(net, table):
    index = ELEMENTS[table](net)
    assert_as_pandapower(net)
    net[table].loc[index, "in_service"] = False
    assert_as_pandapower(net)


def test_the_three_phase_equations_of_every_element(net):
    """An asymmetric load, even with equal phases, turns off the shortcut for balanced nets."""
    add_three_winding(net, **tap("Ratio", "mv", 1.5, 30))
    for create in ELEMENTS.values():
        create(net)
    net.impedance["to_bus"] = 1
    pp.create_switch(net, 3, 1, "l", closed=False)
    pp.create_switch(net, 2, 4, "b", z_ohm=0.5)
    pp.create_asymmetric_load(net, 2, 0.1, 0.1, 0.1)
    with pytest.warns(ems.InputWarning, match="Typical values"):
        assert_as_pandapower(net)


@pytest.mark.parametrize("create", [pp.create_asymmetric_load, pp.create_asymmetric_sgen])
def test_an_asymmetric_element_with_equal_phases(create):
    net = feeder()
    create(net, 2, 0.4, 0.4, 0.4, 0.1, 0.1, 0.1, scaling=0.9)
    assert_as_pandapower(net)


@pytest.mark.parametrize("shares", [(100, 0, 100, 0), (0, 100, 0, 100), (30, 20, 10, 60)], ids=str)
def test_loads_that_depend_on_the_voltage(net, shares):
    net.load[[f"const_{part}_{power}_percent" for power in "pq" for part in "zi"]] = shares
    net.load["scaling"] = 1.4
    assert_as_pandapower(net)


def test_islands_with_an_ext_grid_a_slack_gen_and_a_single_bus(net):
    net.line.loc[[1, 3], "in_service"] = False
    pp.create_gen(net, 3, 0.0, 1.03, slack=True)
    pp.create_gen(net, 4, 2.0, 1.035)
    pp.create_ext_grid(net, 5, 0.98, 25.0)
    pp.create_load(net, 5, 1.0, 0.4)
    assert_as_pandapower(net)


def test_a_slack_gen_beside_an_ext_grid_elsewhere():
    net = feeder()
    pp.create_gen(net, 2, 1.0, 1.01, slack=True)
    pp.create_load(net, 1, 2.0, 0.5)
    assert_as_pandapower(net)


@pytest.mark.parametrize("load_mw", [0.0, 1.0])
def test_a_net_of_one_bus(load_mw):
    net = feeder(1)
    pp.create_load(net, 0, load_mw, load_mw / 2)
    ems.runpp_3ph(net)
    assert net.res_bus.vm_pu[0] == pytest.approx(1.02)
    assert net.res_ext_grid.loc[0, ["p_mw", "q_mvar"]].tolist() == pytest.approx([load_mw, load_mw / 2])


@pytest.mark.parametrize("bus", [0, 2])
@pytest.mark.parametrize(
    "ranges", [[(-1, 3), (-2, 9)], [(1, 1), (-2, 9)], [(0, 0), (0, 0)], [(np.nan, np.nan)] * 2], ids=str
)
def test_machines_at_one_bus_share_reactive_power(net, bus, ranges):
    for low, high in ranges:
        pp.create_gen(net, bus, 1.0, 1.02, min_q_mvar=low, max_q_mvar=high)
    assert_as_pandapower(net)


@pytest.mark.parametrize("weights", [(0, 0), (1, 3)], ids=str)
@pytest.mark.parametrize("has_ext_grid", [True, False])
def test_slack_units_at_one_bus_share_active_power(weights, has_ext_grid):
    net = feeder(utility=has_ext_grid)
    pp.create_load(net, 2, 5.0, 1.0)
    for p_mw, weight in zip((1.0, 2.5), weights, strict=True):
        pp.create_gen(net, 0, p_mw, 1.02, slack=True, slack_weight=weight, min_q_mvar=-5, max_q_mvar=5)
    # From its default start, pandapower first shares the power of a DC power flow equally.
    assert_as_pandapower(net, init="flat")


def test_indices_may_be_large_and_in_any_order(net):
    add_three_winding(net)
    for create in ELEMENTS.values():
        create(net)
    net.impedance["to_bus"] = 1
    pp.create_switch(net, 3, 1, "l", closed=False)
    pp.create_switch(net, 2, 4, "b", z_ohm=0.5)
    reindex_buses(net, dict(enumerate([70_000, 3, 900, 0, 41, 12])))
    for table in ("line", "trafo", "switch", *ELEMENTS):
        reindex_elements(net, table, [5000 - 7 * k for k in range(len(net[table]))])
    assert_as_pandapower(net)


def test_a_gen_without_slack_keeps_its_island_alive(net):
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 1.0, 1.02, slack=True)
    expected = solved_by_pandapower(net)
    net.gen["slack"] = False
    ems.runpp_3ph(net)
    pd.testing.assert_frame_equal(net.res_bus[expected.res_bus.columns], expected.res_bus, atol=1e-6)


UNSUPPORTED = {
    "dcline": lambda net: pp.create_dcline(net, 2, 4, 1.0, 1.0, 0.0, 1.0, 1.0),
    "bus_dc": lambda net: pp.create_bus_dc(net, 20.0),
    "svc": lambda net: pp.create_svc(net, 2, 1.0, -10.0, 1.0, 140.0),
    "ssc": lambda net: pp.create_ssc(net, 2, 0.0, 5.0),
    "tcsc": lambda net: pp.create_tcsc(net, 2, 4, 1.0, -10.0, 1.0, 140.0),
}


@pytest.mark.parametrize("table", UNSUPPORTED)
def test_dc_and_facts_are_refused_by_name_while_in_service(net, table):
    expected = solved_by_pandapower(net)
    UNSUPPORTED[table](net)
    with pytest.raises(ems.InputError, match=f"{table} 0: .* not supported"):
        ems.runpp_3ph(net)
    net[table]["in_service"] = False
    ems.runpp_3ph(net)
    np.testing.assert_allclose(net.res_bus.vm_pu, expected.res_bus.vm_pu, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("table", "column"), [("trafo", "tap_dependency_table"), ("shunt", "step_dependency_table")]
)
def test_characteristic_tables_are_refused_by_name(net, table, column):
    pp.create_shunt(net, 2, 1.0)
    net[table][column] = True
    with pytest.raises(ems.InputError, match=f"{table} 0: .*{column}"):
        ems.runpp_3ph(net)


def test_an_ideal_phase_shifter_with_two_kinds_of_step_is_refused(net):
    net.trafo = net.trafo.assign(**tap("Ideal", "hv", 1.0, 2.0))
    with pytest.raises(ems.InputError, match=r"trafo 0: .*tap_step_percent and tap_step_degree"):
        ems.runpp_3ph(net)


@pytest.mark.parametrize(
    ("option", "value"),
    [("enforce_q_lims", True), ("trafo3w_losses", "star"), ("neglect_open_switch_branches", True)],
)
def test_an_option_of_pandapower_that_is_not_applied_is_named(net, option, value):
    pp.set_user_pf_options(net, **{option: value})
    with pytest.warns(ems.InputWarning, match=option):
        ems.runpp_3ph(net)


def test_a_gen_in_delta_is_named(net):
    pp.create_gen(net, net.load.bus.iloc[0], 0.1, type="delta", index=7)
    with pytest.warns(ems.InputWarning, match='gen 7: type "delta" has no effect'):
        ems.runpp_3ph(net)


@pytest.mark.parametrize("is_balanced", [True, False])
def test_no_solution_leaves_no_results_and_no_trace(is_balanced):
    net = feeder()
    pp.create_load(net, 2, 1.0, 0.2)
    if not is_balanced:
        add_unbalanced_load(net, 1, 0.5)
    ems.runpp_3ph(net)
    before = net.res_bus_3ph.copy()
    net.load["p_mw"] = 500.0
    with pytest.raises(LoadflowNotConverged):
        ems.runpp_3ph(net)
    assert not net.converged
    assert [name for name in net if name.startswith("res_") and net[name].notna().any(axis=None)] == []
    net.load["p_mw"] = 1.0
    ems.runpp_3ph(net)
    pd.testing.assert_frame_equal(net.res_bus_3ph, before, atol=1e-9)


def test_each_edit_of_a_solved_net_gives_the_new_answer(net):
    for table in ("gen", "shunt", "xward", "sgen"):
        ELEMENTS[table](net)
    pp.create_switch(net, 3, 1, "l")
    net.trafo = net.trafo.assign(**tap("Ratio", "hv", 1.0, 0))
    last = assert_as_pandapower(net)
    for table, column, value in [
        ("load", "p_mw", 4.0),
        ("load", "bus", 1),
        ("gen", "vm_pu", 1.0),
        ("ext_grid", "va_degree", 170.0),
        ("switch", "closed", False),
        ("trafo", "tap_pos", -1),
        ("trafo", "shift_degree", 30.0),
        ("line", "length_km", 5.0),
        ("shunt", "step", 1),
        ("xward", "vm_pu", 0.99),
        ("sgen", "scaling", 0.1),
        ("gen", "in_service", False),
        ("switch", "closed", True),
    ]:
        net[table].loc[0, column] = value
        now = assert_as_pandapower(net)
        assert not now.res_bus.equals(last.res_bus), column
        last = now
    net.sgen = net.sgen.iloc[:0]
    assert_as_pandapower(net)
    assert net.res_sgen.empty
