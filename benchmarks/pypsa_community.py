"""The community of `microgrid_community` on one node, with the sum objective, stated in PyPSA.

It shares no code with the EMS, so the tests use it as a reference too.
"""

import time

import numpy as np
import pandas as pd
import pypsa

from .pypsa_commitment import step_means


def _network(net, means: pd.DataFrame, hours: np.ndarray, community) -> pypsa.Network:
    n = pypsa.Network()
    n.set_snapshots(means.index)
    n.snapshot_weightings[:] = hours[:, None]
    n.add("Carrier", "AC")
    members = "member " + net.member.index.astype(str)
    n.add("Bus", ["pool", *members])

    def at(table: pd.DataFrame) -> list[str]:
        return [f"member {member:g}" for member in net.bus.member[table.bus]]

    def following(table: pd.DataFrame, names: pd.Index) -> pd.DataFrame:
        return means[table.profile].set_axis(names, axis=1)

    loads = pd.concat([net.load, net.asymmetric_load], ignore_index=True)
    names = "load " + loads.index.astype(str)
    rated_mw = loads.filter(regex="^p(_.)?_mw").sum(axis=1).values
    n.add("Load", names, bus=at(loads), p_set=following(loads, names) * rated_mw)
    names = "pv " + net.sgen.index.astype(str)
    n.add(
        "Generator", names, bus=at(net.sgen), p_nom=net.sgen.p_mw.values, p_max_pu=following(net.sgen, names)
    )
    batteries = net.storage.set_axis("storage " + net.storage.index.astype(str))
    n.add(
        "StorageUnit",
        batteries.index,
        bus=at(batteries),
        p_nom=batteries.max_p_mw,
        max_hours=batteries.max_e_mwh / batteries.max_p_mw,
        efficiency_store=batteries.charge_efficiency_percent / 100,
        efficiency_dispatch=batteries.discharge_efficiency_percent / 100,
        state_of_charge_initial=batteries.soc_percent / 100 * batteries.max_e_mwh,
        inflow=-batteries.self_discharge_mw,
    )

    # Whatever the members buy beyond the import is local, and costs the margin.
    buy = means["ext_grid.0.buy_eur_per_mwh"]
    sell = means["ext_grid.0.sell_eur_per_mwh"]
    margin = (community.local_buy_ratio - community.local_sell_ratio) * buy
    margins = pd.DataFrame(dict.fromkeys(members + " buys", margin))
    limits = net.member.max_p_mw.values, -net.member.min_p_mw.values
    n.add("Link", margins.columns, bus0="pool", bus1=[*members], p_nom=limits[0], marginal_cost=margins)
    n.add("Link", members + " sells", bus0=[*members], bus1="pool", p_nom=limits[1])
    peak = {"p_nom_extendable": True, "capital_cost": net.ext_grid.peak_eur_per_mw.iloc[0]}
    n.add("Generator", "import", bus="pool", marginal_cost=buy - margin, **peak)
    n.add("Generator", "export", bus="pool", marginal_cost=sell, p_nom=1e3, p_min_pu=-1, p_max_pu=0)
    return n


def least_cost(net, profiles, settings, start: pd.Timestamp) -> tuple[float, float]:
    """Of a first plan within one billing period, in euros, and the seconds to state and solve its model.

    The time leaves out making the network and reading the results. PyPSA has no ramps on storage, so
    these are added rows.
    """
    hours = np.array(settings.horizon_minutes) / 60
    n = _network(net, step_means(profiles, start, settings.horizon_minutes), hours, settings.community)
    started = time.perf_counter()
    model = n.optimize.create_model(include_objective_constant=False)
    final = model["StorageUnit-state_of_charge"].isel(snapshot=-1)
    model.add_constraints(final >= n.storage_units.state_of_charge_initial.to_xarray())
    links = model["Link-p"]
    count = len(net.member)
    bought = links.isel(name=slice(count))
    sold = links.isel(name=slice(count, None)).assign_coords(name=bought.indexes["name"])
    charge = model["StorageUnit-p_store"] - model["StorageUnit-p_dispatch"]
    gaps_h = (hours + np.append(hours[0], hours[:-1])) / 2
    # The batteries begin at rest, and what the members exchanged before is not known.
    for power, table, first in ((bought - sold, net.member, 1), (charge, net.storage, 0)):
        rise = (power - (1 * power).shift(snapshot=1).fillna(0)).isel(snapshot=slice(first, None))
        for way, sign in (("up", 1), ("down", -1)):
            allowed_mw = np.outer(gaps_h[first:], table[f"ramp_{way}_mw_per_h"])
            allowed_mw = pd.DataFrame(allowed_mw, rise.indexes["snapshot"], rise.indexes["name"])
            model.add_constraints(sign * rise <= allowed_mw)
    _, condition = model.solve(solver_name="highs", io_api="direct", output_flag=False)
    assert condition == "optimal", condition
    return float(model.objective.value), time.perf_counter() - started
