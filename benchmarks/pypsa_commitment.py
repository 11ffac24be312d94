"""The single-node commitment of a net's engines, batteries and renewables, stated in PyPSA.

It reads the pandapower tables by itself and shares no code with the EMS, so the tests use it as a
reference too. Hydrogen, converter losses and the fuel curves' quadratic terms are left out.
"""

import logging
from itertools import pairwise

import numpy as np
import pandas as pd
import pypsa

for library in ("pypsa", "linopy"):
    logging.getLogger(library).setLevel(logging.ERROR)


def step_means(profiles: pd.DataFrame, start: pd.Timestamp, minutes: list[float]) -> pd.DataFrame:
    """Of evenly spaced profiles, which begin again after their last row."""
    spacing = profiles.index[1] - profiles.index[0]
    edges = profiles.index.get_loc(start) + np.cumsum([0, *minutes]) // (spacing / pd.Timedelta("1min"))
    rows = [np.arange(int(a), int(b)) % len(profiles) for a, b in pairwise(edges)]
    return pd.DataFrame([profiles.iloc[step].mean() for step in rows])


def _engines(net) -> pd.DataFrame:
    costs = net.poly_cost.set_index(["et", "element"])[["cp0_eur", "cp1_eur_per_mw"]]
    units = pd.concat({"gen": net.gen, "sgen": net.sgen}, names=["et", "element"]).join(costs, how="inner")
    units.index = [f"{table} {index}" for table, index in units.index]
    return units.assign(time_in_state_h=units.get("time_in_state_h", pd.Series(1e3, units.index)).fillna(1e3))


def _network(
    net, means: pd.DataFrame, hours: np.ndarray, engines: pd.DataFrame, per_hour: float
) -> pypsa.Network:
    """PyPSA counts up and down times in snapshots, of which `per_hour` are taken to make an hour."""
    n = pypsa.Network()
    n.set_snapshots(means.index)
    n.snapshot_weightings[:] = hours[:, None]
    n.add("Carrier", "AC")
    n.add("Bus", "node")
    loads = pd.concat([net.load, net.asymmetric_load]).dropna(subset="profile")
    rated_mw = loads[["p_mw", "p_a_mw", "p_b_mw", "p_c_mw"]].sum(axis=1).groupby(loads.profile.values).sum()
    n.add("Load", "load", bus="node", p_set=means[rated_mw.index] @ rated_mw)
    for index, source in net.sgen.dropna(subset="profile").iterrows():
        n.add("Generator", f"sgen {index}", bus="node", p_nom=source.p_mw, p_max_pu=means[source.profile])
    for name, unit in engines.iterrows():
        before = max(round(unit.time_in_state_h * per_hour), 1)
        n.add(
            "Generator",
            name,
            bus="node",
            committable=True,
            p_nom=unit.max_p_mw,
            p_min_pu=unit.min_p_mw / unit.max_p_mw,
            marginal_cost=unit.cp1_eur_per_mw,
            stand_by_cost=unit.cp0_eur,
            start_up_cost=unit.start_up_cost_eur,
            shut_down_cost=unit.shut_down_cost_eur,
            min_up_time=round(unit.min_up_time_h * per_hour),
            min_down_time=round(unit.min_down_time_h * per_hour),
            up_time_before=before * unit.committed,
            down_time_before=before * (not unit.committed),
        )
    for index, battery in net.storage.iterrows():
        usable_mwh = (100 - battery.min_soc_percent) / 100 * battery.max_e_mwh
        first_mwh = (battery.soc_percent - battery.min_soc_percent) / 100 * battery.max_e_mwh
        n.add(
            "StorageUnit",
            f"storage {index}",
            bus="node",
            p_nom=battery.max_p_mw,
            max_hours=usable_mwh / battery.max_p_mw,
            efficiency_store=battery.charge_efficiency_percent / 100,
            efficiency_dispatch=battery.discharge_efficiency_percent / 100,
            state_of_charge_initial=first_mwh,
        )
    return n


def _add_ramps(model, engines: pd.DataFrame, hours: np.ndarray) -> None:
    """The paper's rows: a unit may start to, and stop from, any output. PyPSA's own allow less."""
    gaps_h = (hours + np.append(hours[0], hours[:-1])) / 2
    is_first = pd.Series(np.arange(len(hours)) == 0, model["Generator-p"].indexes["snapshot"])
    for name, unit in engines.iterrows():
        power = model["Generator-p"].sel(name=name, drop=True)
        status = model["Generator-status"].sel(name=name, drop=True)
        earlier = (1 * power).shift(snapshot=1).fillna(0)
        was_on = (1 * status).shift(snapshot=1).fillna(0)
        first_mw = is_first * unit.p_mw * unit.committed
        first_on = is_first * float(unit.committed)
        up_mw = unit["ramp_up_mw_per_h"] * gaps_h
        down_mw = unit["ramp_down_mw_per_h"] * gaps_h
        jump_mw = unit.max_p_mw
        rise_mw = (first_mw + up_mw + jump_mw * (1 - first_on)).to_xarray()
        model.add_constraints(power - earlier + jump_mw * was_on <= rise_mw)
        model.add_constraints(
            earlier - power + jump_mw * status <= (down_mw + jump_mw - first_mw).to_xarray()
        )


def _add_times_by_the_clock(model, engines: pd.DataFrame, hours: np.ndarray) -> None:
    starts_h = np.cumsum(hours) - hours
    steps = model["Generator-p"].indexes["snapshot"]
    since_h = starts_h[:, None] - starts_h
    for name, unit in engines.iterrows():
        status = model["Generator-status"].sel(name=name, drop=True)
        for switch, needed_h, sign in (
            ("start_up", unit.min_up_time_h, 1),
            ("shut_down", unit.min_down_time_h, -1),
        ):
            is_recent = pd.DataFrame(
                (since_h >= 0) & (since_h < needed_h - 1e-9), steps, steps.rename("then")
            )
            switches = model[f"Generator-{switch}"].sel(name=name, drop=True).rename(snapshot="then")
            is_held = (unit.committed == (sign > 0)) & (unit.time_in_state_h + starts_h < needed_h - 1e-9)
            recent = (switches * (1.0 * is_recent).stack().to_xarray()).sum("then")
            model.add_constraints(
                recent - sign * status <= pd.Series((sign < 0) - 1.0 * is_held, steps).to_xarray()
            )


def plain_cost_eur(net, profiles, settings, start: pd.Timestamp) -> float:
    """With PyPSA's own components alone: no ramps, no reserve and no final level. It is the faster model."""
    hours = np.array(settings.horizon_minutes) / 60
    means = step_means(profiles, start, settings.horizon_minutes)
    n = _network(net, means, hours, _engines(net), 1 / hours.mean())
    n.optimize.create_model(include_objective_constant=False)
    return _solved(n, settings)


def least_cost_eur(net, profiles, settings, start: pd.Timestamp) -> float:
    hours = np.array(settings.horizon_minutes) / 60
    engines = _engines(net)
    # Counting snapshots is right only where all steps are equal.
    per_hour = 1 / hours[0] if np.ptp(hours) == 0 else 0
    n = _network(net, step_means(profiles, start, settings.horizon_minutes), hours, engines, per_hour)
    model = n.optimize.create_model(include_objective_constant=False)
    _add_ramps(model, engines, hours)
    if np.ptp(hours) > 0:
        _add_times_by_the_clock(model, engines, hours)
    power = model["Generator-p"].sel(name=list(engines.index))
    status = model["Generator-status"].sel(name=list(engines.index))
    headroom = (status * engines.max_p_mw.rename_axis("name").to_xarray() - power).sum("name")
    model.add_constraints(headroom >= (settings.reserve_percent / 100 * n.loads_t.p_set["load"]).to_xarray())
    final = model["StorageUnit-state_of_charge"].isel(snapshot=-1)
    model.add_constraints(final >= n.storage_units.state_of_charge_initial.to_xarray())
    return _solved(n, settings)


def _solved(n: pypsa.Network, settings) -> float:
    options = {"mip_rel_gap": settings.mip_gap, "output_flag": False}
    _, condition = n.optimize.solve_model(solver_name="highs", solver_options=options, io_api="direct")
    assert condition == "optimal", condition
    return float(n.objective)
