"""A device between phase and neutral is named where the network has no neutral."""

import warnings

import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.sites import engine, one_bus, profiles


def behind_a_transformer(vector_group):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 10.0))
    pp.create_transformer(net, 0, pp.create_bus(net, 0.4), "0.25 MVA 10/0.4 kV")
    net.trafo["vector_group"] = vector_group
    return net


def named(call, *arguments):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call(*arguments)
    return [str(w.message).split(":")[0] for w in seen if "phase to neutral" in str(w.message)]


@pytest.mark.parametrize("call", [ems.runpp_3ph, ems.check])
@pytest.mark.parametrize(
    ("vector_group", "table", "powers_mw", "connection", "is_named"),
    [
        ("Dy", "asymmetric_load", (0.01, 0, 0), "wye", True),
        ("Yd", "asymmetric_sgen", (0, 0.01, 0), "wye", True),
        ("Dyn", "asymmetric_load", (0.01, 0, 0), "wye", False),
        ("Dy", "asymmetric_load", (0.01, 0, 0), "delta", False),
        ("Dy", "asymmetric_load", (0.01, 0.01, 0.01), "wye", False),
    ],
)
def test_behind_a_transformer(call, vector_group, table, powers_mw, connection, is_named):
    net = behind_a_transformer(vector_group)
    getattr(pp, f"create_{table}")(net, 1, *powers_mw, type=connection)
    assert named(call, net) == [f"{table} 0"] * is_named


def test_an_island_loses_its_neutral_with_the_utility_or_the_engine():
    net = one_bus(utility=True)
    pp.create_asymmetric_load(net, 0, 0.01)
    ems.create_battery(net, 0, 0.1, 0.1, grid_forming=True, phase_control="3wire")
    outage = profiles(ext_grid_0_in_service=[1, 1, 0])
    assert named(ems.check, net, outage[:2]) == []
    assert named(ems.check, net, outage) == ["asymmetric_load 0"]
    engine(net, 0.1, 300)
    assert named(ems.check, net, outage) == ["asymmetric_load 0"]
    net.gen["committable"] = False
    assert named(ems.check, net, outage) == []
