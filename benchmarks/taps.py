"""Taps and capacitors that the EMS chooses.

python -m benchmarks.taps                     small nets, against all positions in pandapower
python -m benchmarks.taps MASTER.dss [STEPS]  a day of a feeder with much PV, against its own controls
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import pp_microgrid_ems as ems
from tests.feeders import replayed, with_units
from tests.taps import costs_by_pandapower, day, least_cost_over_time, substation

STEP_COST_EUR = 0.05
MOST_STEPS = {"regulator": 20, "shunt": 4}


def small_nets(seeds=range(12)):
    rows = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        step_cost_eur = rng.choice([1.0, 5.0, 20.0])
        net = substation(seed, 2 + seed % 2, controllable=True, step_cost_eur=step_cost_eur)
        scalings = rng.choice([0.4, 1.0], 6).tolist()
        settings = ems.Settings(horizon_minutes=[60] * 6)
        hours = {scaling: costs_by_pandapower(net, scaling) for scaling in (0.4, 1.0)}
        least_eur = least_cost_over_time(hours, scalings, step_cost_eur)
        runs = {
            "schedule": ems.schedule(net, day(scalings), settings),
            "simulate": ems.simulate(net, day(scalings), settings, progress=False),
        }
        assert all((run.steps.status == "optimal").all() for run in runs.values())
        best_eur = hours[1.0].min()
        ems.runopp_3ph(net)
        shares = {name: run.steps.cost_eur.sum() / least_eur for name, run in runs.items()}
        rows.append({"runopp_3ph": net.res_cost / best_eur} | shares)
    print("Cost above the least, in percent")
    print((100 * (pd.DataFrame(rows) - 1)).agg(["mean", "max"]).round(3))


def sunny_feeder(file, control):
    """Its PV is one and a half times its load. The positions are "local", "fixed" or "chosen"."""
    net, profiles = with_units(ems.from_opendss(file))
    sizes = net.sgen.columns.intersection(["p_mw", "sn_mva", "max_p_mw", "min_q_mvar", "max_q_mvar"])
    net.sgen[sizes] *= 1.5 * net.load.p_mw.sum() / net.sgen.p_mw.sum()
    for table, most in MOST_STEPS.items():
        net[table]["step_cost_eur"] = STEP_COST_EUR
        net[table]["control_in_service"] = control == "local"
        if control == "chosen":
            net[table] = net[table].assign(controllable=True, max_steps_per_day=most)
    return net, profiles


def feeder_day(file, steps=96, controls=("local", "fixed", "chosen")):
    rows = {}
    for control in controls:
        net, profiles = sunny_feeder(file, control)
        started = time.process_time()
        result = ems.simulate(net, profiles, end=profiles.index[steps], progress=False)
        seconds = time.process_time() - started
        errors_pu, lowest_pu, highest_pu = np.transpose(list(replayed(file, net, profiles, result)))
        moves = {
            table: np.abs(np.diff(result[f"res_{table}.{column}"], axis=0, prepend=[net[table][column]])).sum(
                0
            )
            for table, column in (("regulator", "tap_pos"), ("shunt", "step"))
        }
        rows[control] = {
            "cost": result.steps.cost_eur.sum(),
            "optimal steps": (result.steps.status == "optimal").sum(),
            "curtailed, MWh": result.steps.curtailed_mw.sum() / 4,
            "tap moves": moves["regulator"].sum(),
            "most of one regulator": moves["regulator"].max(),
            "capacitor moves": moves["shunt"].sum(),
            "most of one capacitor": moves["shunt"].max(),
            "lowest in OpenDSS, pu": lowest_pu.min(),
            "highest in OpenDSS, pu": highest_pu.max(),
            "difference to OpenDSS, 1e-6 pu": 1e6 * errors_pu.max(),
            "seconds for each step": seconds / steps,
        }
    print(pd.DataFrame(rows).round(5))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        feeder_day(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        small_nets()
