"""pandapower's balanced power flow as a reference for every result table."""

import copy

import numpy as np
import pandapower as pp

import pp_microgrid_ems as ems

# By the end of a column's name.
TOLERANCES = {"_pu": 1e-6, "_degree": 1e-5, "_mw": 1e-5, "_mvar": 1e-5, "_ka": 1e-6, "_percent": 1e-4}


def solved_by_pandapower(net, **options):
    reference = copy.deepcopy(net)
    pp.runpp(reference, **{"tolerance_mva": 1e-9, "max_iteration": 100, "numba": False} | options)
    return reference


def differences(net, reference):
    """The largest for each of pandapower's result columns; infinite if only one side has a figure."""
    found = {}
    for name, expected in reference.items():
        if name.startswith("res_") and not name.endswith("_3ph") and len(getattr(expected, "index", ())):
            assert net[name].index.equals(expected.index), name
            for column in expected:
                ours, theirs = net[name][column].to_numpy(), expected[column].to_numpy(float)
                gap = ours - theirs
                if column.endswith("_degree"):
                    gap = (gap + 180) % 360 - 180
                gap = np.where(np.isnan(ours) & np.isnan(theirs), 0, np.nan_to_num(np.abs(gap), nan=np.inf))
                found[f"{name}.{column}"] = gap.max()
    return found


def beyond_tolerance(found):
    return {name: gap for name, gap in found.items() if gap > TOLERANCES[name[name.rindex("_") :]]}


def assert_as_pandapower(net, but=(), **options):
    """Solve with both. `but` names the columns in which the caller expects another figure."""
    reference = solved_by_pandapower(net, **options)
    # Nothing is drawn at a bus that is out of service. pandapower has NaN there, and 0 at other dead buses.
    reference.res_bus.loc[~net.bus.in_service, ["p_mw", "q_mvar"]] = 0.0
    ems.runpp_3ph(net)
    assert net.converged
    wrong = beyond_tolerance(differences(net, reference))
    assert not {name: gap for name, gap in wrong.items() if name not in but}, wrong
    return reference
