from copy import deepcopy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import pp_microgrid_ems as ems
from pp_microgrid_ems.model.capability import CapabilityCurve

from ..sites import hourly, profiles, simulate
from ..taps import costs_by_pandapower, substation, transformers

pytestmark = pytest.mark.filterwarnings("ignore::pp_microgrid_ems.InputWarning")


def with_tables(windings=2, **columns):
    net = substation(0, windings, **columns)
    steps = np.arange(-6, 7)
    table = {"id_characteristic": 7, "step": steps, "voltage_ratio": 1 + steps / 80 + steps**2 / 4000}
    table["angle_deg"] = 0.3 * steps
    for side in ("", "_hv", "_mv", "_lv"):
        table |= {f"vk{side}_percent": 11 + 0.2 * steps, f"vkr{side}_percent": 0.3 + 0.01 * steps}
    net["trafo_characteristic_table"] = pd.DataFrame(table)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 2, "step": range(4), "p_mw": [0, 0.01, 0.02, 0.04], "q_mvar": [0, -1, -1.5, -4]}
    )
    transformers(net)[["tap_dependency_table", "id_characteristic_table"]] = True, 7
    net.shunt[["step_dependency_table", "id_characteristic_table"]] = True, 2
    return net


@pytest.mark.parametrize(
    ("windings", "side", "at_star"),
    [
        (2, "hv", False),
        (2, "lv", False),
        (3, "hv", False),
        (3, "mv", False),
        (3, "lv", True),
        (3, "hv", True),
    ],
)
def test_tables_mean_what_they_do_in_pandapower(windings, side, at_star):
    net = with_tables(windings)
    transformers(net)[["tap_side", "tap_pos"]] = side, 4
    net.trafo3w["tap_at_star_point"] = at_star
    net.shunt["step"] = 2
    reference = deepcopy(net)
    pp.runpp(reference, numba=False)
    ems.runpp_3ph(net)
    assert net.res_bus[reference.res_bus.columns[:2]].to_numpy() == pytest.approx(
        reference.res_bus.to_numpy()[:, :2]
    )
    assert net.res_ext_grid.to_numpy() == pytest.approx(reference.res_ext_grid.to_numpy())


def test_positions_are_chosen_from_the_tables():
    net = with_tables(controllable=True)
    costs = costs_by_pandapower(net)
    ems.runopp_3ph(net)
    assert net.res_cost == pytest.approx(costs[net.res_trafo.tap_pos[0], net.res_shunt.step[0]], rel=1e-6)
    assert net.res_cost == pytest.approx(costs.min(), rel=2e-3)


def test_what_a_table_lacks_is_named():
    net = with_tables()
    assert "has no step 9" in ems.check(net, profiles(trafo_0_tap_pos=[0, 9]))[0]
    net.trafo["tap_pos"] = 0.5
    with pytest.raises(ems.InputError, match=r"trafo 0: its characteristic table has no step 0\.5"):
        ems.runpp_3ph(net)
    net.trafo["id_characteristic_table"] = 8
    assert "no id_characteristic 8 of net.trafo_characteristic_table" in ems.check(net)[0]
    net = with_tables()
    net.shunt_characteristic_table.loc[1, "q_mvar"] = np.nan
    assert "lacks a value of q_mvar" in ems.check(net)[0]


def with_a_curve():
    """The utility gives at most 0.5 Mvar to a load of 2 Mvar. The unit is the cheaper source of energy."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20), buy_eur_per_mwh=100.0, min_q_mvar=-0.5, max_q_mvar=0.5)
    pp.create_load(net, 0, 5.0, 2.0)
    pp.create_sgen(net, 0, 4.0, controllable=True, min_p_mw=0, max_p_mw=4, min_q_mvar=-0.1, max_q_mvar=0.1)
    net.sgen[["reactive_capability_curve", "id_q_capability_characteristic"]] = True, 0
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0, 2, 4.0], "q_min_mvar": -1.0, "q_max_mvar": [3, 2.5, 0.5]}
    )
    return net


def test_a_unit_gives_up_active_power_along_its_capability_curve():
    net = with_a_curve()
    ems.runopp_3ph(net)
    assert net.res_sgen.loc[0, ["p_mw", "q_mvar"]].tolist() == pytest.approx([3, 1.5], abs=1e-5)
    create_q_capability_characteristics_object(net)
    assert net.q_capability_characteristic.q_max_characteristic[0](3) == pytest.approx(1.5)


@pytest.mark.parametrize("strategy", ["optimal", "load_following"])
def test_a_run_keeps_to_a_capability_curve(strategy):
    settings = hourly(2, network_model="unbalanced", strategy=strategy)
    result = simulate(with_a_curve(), profiles(load_0_q_mvar=[2.0, 0.5]), settings)
    most_mvar = np.interp(result["res_sgen.p_mw"][0], [0, 2, 4], [3, 2.5, 0.5])
    assert (result["res_sgen.q_mvar"][0] <= most_mvar + 1e-4).all()
    assert (result.steps.status == "optimal").all() == (strategy == "optimal")


@given(st.lists(st.floats(0, 2), min_size=2, max_size=6), st.floats(-1, 6))
def test_the_lines_never_leave_a_curve_and_touch_it_at_the_planned_power(q_mvar, near_mw):
    points = np.arange(len(q_mvar))
    curve = CapabilityCurve({"p_mw": points, "q_min_mvar": -np.array(q_mvar), "q_max_mvar": q_mvar})
    p_mw = np.append(np.linspace(-1, 6, 50), near_mw)
    intercepts, slopes = curve.lines(-1.0, 6.0, near_mw)
    most_mvar = (intercepts[..., None] + slopes[..., None] * p_mw).min(axis=1)
    assert (most_mvar <= np.interp(p_mw, points, q_mvar) + 1e-7).all()
    assert most_mvar[:, -1] == pytest.approx(np.interp(near_mw, points, q_mvar), abs=1e-7)
