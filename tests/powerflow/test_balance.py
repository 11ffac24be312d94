"""Power balance on random unbalanced nets, with the lines' flows worked out anew from the voltages."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pp_microgrid_ems as ems
from tests.nets import UTILITY, add_line, add_trafo, empty_net
from tests.opendss import phase_powers, phase_voltages

MACHINE = {"sn_mva": 3.0, "x2_pu": 0.2, "x0_pu": 0.08}


@st.composite
def nets(draw):
    net, count = empty_net(), draw(st.integers(2, 6))
    buses, km, mw = (
        st.integers(0, count - 1),
        st.floats(0.05, 2.0),
        st.integers(-50, 150).map(lambda kw: kw / 1e3),
    )
    pp.create_buses(net, count, 10.0)
    for bus in range(1, count):
        add_line(net, draw(st.integers(0, bus - 1)), bus, draw(km))
    for start, end in draw(st.lists(st.lists(buses, min_size=2, max_size=2, unique=True), max_size=2)):
        add_line(net, start, end, draw(km))
    source = draw(st.sampled_from(["ext_grid", "gen", "sgen"]))
    if source == "ext_grid":
        pp.create_ext_grid(net, 0, **UTILITY)
    elif source == "gen":
        pp.create_gen(net, 0, 0.0, slack=True, **MACHINE)
    else:
        pp.create_sgen(net, 0, 0.0, grid_forming=True, **MACHINE)
    group, clock = draw(st.sampled_from([("Dyn", 5), ("YNyn", 0), ("YNd", 11), ("Dd", 0), ("Yzn", 5)]))
    add_trafo(net, draw(buses), pp.create_bus(net, 0.4), group, 30 * clock, sn_mva=4.0)
    anywhere, kinds = st.integers(0, count), st.sampled_from(["wye", "delta"])
    for bus in [count, *draw(st.lists(anywhere, max_size=3))]:
        shares = {
            "const_z_p_percent": draw(st.integers(0, 50)),
            "const_i_q_percent": draw(st.integers(0, 100)),
        }
        pp.create_asymmetric_load(net, bus, *(draw(mw) for _ in range(6)), type=draw(kinds), **shares)
    for bus in draw(st.lists(anywhere, max_size=2)):
        control = draw(st.sampled_from(["equal", "3wire", "4wire"]))
        pp.create_sgen(net, bus, draw(mw), draw(mw), type=draw(kinds), phase_control=control)
    return net


def phase_matrix(positive, zero):
    return positive * np.eye(3) + (zero - positive) / 3


def into_line_mva(line, near_kv, far_kv):
    ohm = phase_matrix(*(complex(line[f"r{k}_ohm_per_km"], line[f"x{k}_ohm_per_km"]) for k in ("", "0")))
    siemens = 2j * np.pi * 50e-9 * phase_matrix(line.c_nf_per_km, line.c0_nf_per_km)
    ka = np.linalg.solve(ohm * line.length_km, near_kv - far_kv) + siemens * line.length_km / 2 @ near_kv
    return near_kv * ka.conj()


@settings(max_examples=25)
@given(nets())
def test_power_balances_at_every_bus(net):
    ems.runpp_3ph(net)
    kv = phase_voltages(net.res_bus_3ph).to_numpy() * 10 / np.sqrt(3)
    leaving = np.zeros_like(kv)
    for line in (row for _, row in net.line.iterrows()):
        for near, far in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
            leaving[near] += into_line_mva(line, kv[near], kv[far])
    for side in ("hv", "lv"):
        leaving[net.trafo[f"{side}_bus"][0]] += phase_powers(net.res_trafo_3ph, f"_{side}").loc[0].to_numpy()
    assert_allclose(phase_powers(net.res_bus_3ph), -leaving, rtol=0, atol=1e-7)

    supplied = np.zeros(len(net.bus), complex)
    for table, sign in (("ext_grid", 1), ("gen", 1), ("sgen", 1), ("asymmetric_load", -1)):
        if len(net[table]):
            np.add.at(supplied, net[table].bus, sign * phase_powers(net[f"res_{table}_3ph"]).sum(axis=1))
    assert_allclose(supplied, leaving.sum(axis=1), rtol=0, atol=1e-7)
    assert supplied.sum().real == pytest.approx(
        net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum(), abs=1e-7
    )
