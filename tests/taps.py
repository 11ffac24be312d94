"""Small nets with taps and shunts, and their best positions by pandapower's power flow."""

from copy import deepcopy
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd

from .sites import profiles

PRICE = 100.0


def substation(seed=0, windings=2, **columns):
    """A transformer with 13 positions feeds a line with voltage-dependent load and a bank of 3 steps."""
    rng = np.random.default_rng(seed)
    net = pp.create_empty_network()
    pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_buses(net, 3, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, rng.uniform(0.98, 1.03), buy_eur_per_mwh=PRICE)
    if windings == 2:
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    else:
        pp.create_transformer3w(
            net, 0, 1, pp.create_bus(net, 10, min_vm_pu=0.9, max_vm_pu=1.1), "63/25/38 MVA 110/20/10 kV"
        )
        pp.create_load(net, 4, 5.0, 1.0, const_z_p_percent=50)
    for bus in (2, 3):
        pp.create_line_from_parameters(net, bus - 1, bus, rng.uniform(1, 3), 0.2, 0.35, 10, 1.0)
        share = rng.choice([0, 30, 80])
        pp.create_load(
            net, bus, rng.uniform(2, 7), rng.uniform(0.5, 3), const_z_p_percent=share, const_z_q_percent=share
        )
    pp.create_shunt(net, int(rng.integers(1, 4)), -rng.uniform(1, 2), step=0, max_step=3)
    tap = {"tap_side": rng.choice(["hv", "lv" if windings == 2 else "mv"]), "tap_min": -6, "tap_max": 6}
    for name, value in (tap | columns).items():
        transformers(net)[name] = value
    for name, value in columns.items():
        net.shunt[name] = value
    return net


def transformers(net):
    return net.trafo if len(net.trafo) else net.trafo3w


def day(scalings):
    return profiles(**{f"load.{k}.scaling": scalings for k in (0, 1)})


def costs_by_pandapower(net, scaling=1.0):
    """Per hour, for each tap position and shunt step. It is infinite where a limit is broken."""
    net = deepcopy(net)
    net.load.loc[[0, 1], "scaling"] = scaling
    found = {}
    for tap, step in product(range(-6, 7), range(4)):
        transformers(net)["tap_pos"] = tap
        net.shunt["step"] = step
        pp.runpp(net, numba=False)
        holds = net.res_bus.vm_pu.between(net.bus.min_vm_pu, net.bus.max_vm_pu).all()
        found[tap, step] = PRICE * net.res_ext_grid.p_mw[0] if holds else np.inf
    return pd.Series(found)


def least_cost_over_time(hours, scalings, step_cost_eur):
    """Dynamic programming over all positions, from 0. `hours` has the costs at each scaling."""
    positions = np.array(hours[scalings[0]].index.tolist())
    moves_eur = step_cost_eur * np.abs(positions[:, None] - positions).sum(axis=2)
    so_far = np.where(positions.any(axis=1), np.inf, 0)
    for scaling in scalings:
        so_far = (so_far + moves_eur).min(axis=1) + hours[scaling].to_numpy()
    return so_far.min()
