"""Small nets for the tests of the power flow and the OPF."""

import copy
from functools import cache

import pandapower as pp

UTILITY = {"s_sc_max_mva": 100.0, "rx_max": 0.2, "x0x_max": 2.0, "r0x0_max": 0.3}
_empty = cache(pp.create_empty_network)


def empty_net():
    """A copy takes a tenth of the time of a new one."""
    return copy.deepcopy(_empty())


def add_line(net, start, end, km=1.0, max_i_ka=0.4, **columns):
    data = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 1.1, "c0_nf_per_km": 120.0} | columns
    return pp.create_line_from_parameters(net, start, end, km, 0.25, 0.3, 260.0, max_i_ka, **data)


def add_unbalanced_load(net, bus, size_mw, **columns):
    """`size_mw` in all: half on the first leg, a fifth on the second."""
    shares = {
        "p_a_mw": 0.5,
        "p_b_mw": 0.2,
        "p_c_mw": 0.3,
        "q_a_mvar": 0.2,
        "q_b_mvar": -0.05,
        "q_c_mvar": 0.1,
    }
    return pp.create_asymmetric_load(net, bus, **{k: size_mw * v for k, v in shares.items()}, **columns)


def add_trafo(net, hv_bus, lv_bus, vector_group, shift_degree, sn_mva=1.0, **columns):
    kv = net.bus.vn_kv
    data = {"vk0_percent": 6.0, "vkr0_percent": 1.0, "shift_degree": shift_degree} | columns
    return pp.create_transformer_from_parameters(
        net, hv_bus, lv_bus, sn_mva, kv[hv_bus], kv[lv_bus], 1.0, 6.0, 0, 0, vector_group=vector_group, **data
    )


def feeder(buses=3, vn_kv=10.0, km=2.0, utility=True):
    """A chain of lines from bus 0, with all its sequence data."""
    net = empty_net()
    pp.create_buses(net, buses, vn_kv)
    if utility:
        pp.create_ext_grid(net, 0, 1.02, **UTILITY)
    for bus in range(1, buses):
        add_line(net, bus - 1, bus, km)
    return net


@cache
def _ring():
    net = empty_net()
    pp.create_buses(net, 6, [110, 20, 20, 20, 20, 10])
    pp.create_ext_grid(net, 0, 1.02, 10.0)
    pp.create_transformer_from_parameters(net, 0, 1, 25, 112, 20.5, 0.4, 11, 20, 0.3, 150)
    for start, end in ((1, 2), (2, 3), (3, 4), (4, 1)):
        add_line(net, start, end, start + 1.0)
    pp.create_loads(net, [2, 3, 4], [2.0, 3.0, 1.0], [0.5, 1.0, -0.2])
    return net


def ring():
    """A balanced 20 kV ring of buses 1 to 4, fed from bus 0. Bus 5 is not connected."""
    return copy.deepcopy(_ring())


def add_three_winding(net, **columns):
    pp.create_transformer3w_from_parameters(
        net, 0, 3, 5, 108, 21, 10.2, 40, 25, 15, 10, 7, 12, 0.3, 0.35, 0.4, 30, 0.4, 150, 330
    )
    for column, value in ({"tap_changer_type": "Ratio"} | columns).items():
        net.trafo3w[column] = value
    pp.create_load(net, 5, 4.0, 1.5)


# For the ring. Each adds one element to its table.
ELEMENTS = {
    "shunt": lambda net: pp.create_shunt(net, 2, -0.8, 0.02, vn_kv=21.0, step=2, max_step=3),
    "impedance": lambda net: pp.create_impedance(
        net, 3, 5, 0.02, 0.05, 10, 0.03, 0.06, gf_pu=0.001, bf_pu=0.02, gt_pu=0.002, bt_pu=-0.01
    ),
    "ward": lambda net: pp.create_ward(net, 2, 0.5, 0.2, 0.7, -0.3),
    "xward": lambda net: pp.create_xward(net, 2, 0.5, 0.2, 0.7, -0.3, 2.0, 15.0, 1.03),
    "motor": lambda net: pp.create_motor(net, 2, 0.9, 0.85, 93, 70, scaling=0.8),
    "sgen": lambda net: pp.create_sgen(net, 2, 3.0, -0.4, scaling=0.7),
    "storage": lambda net: pp.create_storage(net, 2, 1.0, 4.0, 0.3, scaling=0.6),
    "gen": lambda net: pp.create_gen(net, 2, 3.0, 1.01, scaling=0.5),
    "load": lambda net: pp.create_load(net, 2, 1.0, 0.3, scaling=1.3, type="delta", controllable=True),
    "ext_grid": lambda net: pp.create_ext_grid(net, 3, 1.0, -141.0),
}
