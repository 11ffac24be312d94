"""The least losses of IEEE 123 with 30 units, beside those of distopf's nonlinear model.

    python -m benchmarks.distopf_opf

It needs distopf, and an `ipopt` program on the path. Both programs get the same lines, loads and units.
The regulators are at their neutral taps, so that both see them as impedances.
Both minimise the power from the substation, since distopf's own loss objective leaves out the mutual terms.
"""

import time
import warnings
from itertools import product

import distopf
import numpy as np
import pandapower as pp
import pandas as pd

import pp_microgrid_ems as ems

KV = 4.16
SOURCE_PU = 1.05
LIMITS_PU = 0.95, 1.06
# An evening hour of distopf's own day. By daylight its solve ends in an error.
HOUR = 20
# distopf's base is 1 MVA on each phase.
BASE_OHM = KV**2 / 3
# The times are medians. Each run builds its models anew.
RUNS = 7


def their_case():
    case = distopf.create_case(distopf.CASES_DIR / "csv" / "ieee123_30der", start_step=HOUR, ignore_bat=True)
    case.bus_data.loc[case.bus_data.bus_type == "SWING", ["v_a", "v_b", "v_c"]] = SOURCE_PU
    case.bus_data[["v_min", "v_max"]] = LIMITS_PU
    case.reg_data[[f"tap_{phase}" for phase in "abc"]] = 0.0
    case.reg_data[[f"ratio_{phase}" for phase in "abc"]] = 1.0
    return case


def our_net(case):
    net = pp.create_empty_network(f_hz=60.0)
    hour = case.schedules.set_index("time").loc[HOUR]
    buses = case.bus_data.set_index("id")
    pp.create_buses(net, len(buses), KV, buses.index, min_vm_pu=LIMITS_PU[0], max_vm_pu=LIMITS_PU[1])
    source = buses.index[buses.bus_type == "SWING"][0]
    pp.create_ext_grid(net, source, SOURCE_PU, x_ohm=1e-9)
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    branches = case.branch_data[case.branch_data.status != "OPEN"]
    pp.create_lines_from_parameters(net, branches.fb, branches.tb, 1.0, 1.0, 1.0, 0.0, 99.0)
    net.line["phases"] = branches.phases.to_numpy()
    for part in "rx":
        net.line[f"{part}_matrix_ohm_per_km"] = [
            [[BASE_OHM * row[f"{part}_{min(i, j)}{max(i, j)}"] for j in row.phases] for i in row.phases]
            for _, row in branches.iterrows()
        ]
    for (bus, row), phase in product(buses.iterrows(), "abc"):
        if row[f"pl_{phase}"] or row[f"ql_{phase}"]:
            pp.create_load(
                net, bus, row[f"pl_{phase}"], row[f"ql_{phase}"], scaling=hour.default, phases=phase
            )
    for _, row in case.cap_data.iterrows():
        for phase in row.phases:
            pp.create_shunt(net, row.id, -row[f"q_{phase}"], phases=phase)
    for _, row in case.gen_data.iterrows():
        for phase in row.phases:
            p_mw = hour.PV * row[f"p_{phase}"]
            q_mvar = np.sqrt(row[f"s_{phase}_max"] ** 2 - p_mw**2)
            limits = {"min_p_mw": p_mw, "max_p_mw": p_mw, "min_q_mvar": -q_mvar, "max_q_mvar": q_mvar}
            pp.create_sgen(net, row.id, p_mw, controllable=True, phases=phase, **limits)
    return net


def timed(run, *arguments, **options):
    started = time.perf_counter()
    return run(*arguments, **options), time.perf_counter() - started


def main():
    warnings.simplefilter("ignore")
    seconds = []
    for _ in range(RUNS):
        case = their_case()
        net = our_net(case)
        _, our_s = timed(ems.runopp_3ph, net)
        theirs, their_s = timed(
            case.run_opf, formulation="branchflow", objective="substation", solver="ipopt"
        )
        seconds.append((our_s, their_s))
    our_s, their_s = np.median(seconds, axis=0)
    our_kw = 1000 * net.res_line.pl_mw.sum()
    their_mvar = theirs.q_gens.set_index("id")
    net.sgen["q_mvar"] = [their_mvar[unit.phases][unit.bus] for unit in net.sgen.itertuples()]
    ems.runpp_3ph(net)
    rows = {
        "this package": (our_kw, our_s),
        "distopf, its set-points in our power flow": (1000 * net.res_line.pl_mw.sum(), their_s),
        "distopf, in its own model": (1000 * (theirs.objective_value - net.res_load.p_mw.sum()), their_s),
    }
    print(pd.DataFrame(rows, ["losses, kW", "seconds"]).T.round(3))


if __name__ == "__main__":
    main()
