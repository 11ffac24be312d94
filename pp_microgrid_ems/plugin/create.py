"""Helpers in the style of pandapower's `create_*`, which fill the columns that the EMS reads.

Each returns the new row's index. Further keywords become columns, or replace the helper's choice.
"""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..data.errors import InputError, suggestion
from ..devices.generator import TYPICAL_MVA_PER_MW, TYPICAL_X0_PU, TYPICAL_X2_PU
from ..inputs.session_files import add_sessions, as_rows
from ..inputs.sessions import SESSION_COLUMNS
from ..inputs.tables import Net
from ..simulation.kinds import SCHEMA

_OWN_KEYWORDS = "fuel_eur_per_mwh", "no_load_eur_per_h", "induction"
_NO_Q = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}


def create_diesel(
    net: Net,
    bus: int,
    max_p_mw: float,
    *,
    fuel_eur_per_mwh: float = 250.0,
    no_load_eur_per_h: float | None = None,
    **columns: Any,
) -> int:
    """A committable `gen` with its `poly_cost`, which runs from 30% of `max_p_mw`.

    At no load it burns a tenth of what its full output adds, unless told otherwise.
    """
    typical = {
        "min_p_mw": 0.3 * max_p_mw,
        "committable": True,
        "x2_pu": TYPICAL_X2_PU,
        "x0_pu": TYPICAL_X0_PU,
    }
    columns = _rated(max_p_mw) | typical | columns
    index = _create(pp.create_gen, net, "gen", bus, {"p_mw": columns["min_p_mw"]} | columns)
    if no_load_eur_per_h is None:
        no_load_eur_per_h = 0.1 * fuel_eur_per_mwh * max_p_mw
    pp.create_poly_cost(net, index, "gen", cp1_eur_per_mw=fuel_eur_per_mwh, cp0_eur=no_load_eur_per_h)
    return index


def create_battery(
    net: Net, bus: int, max_p_mw: float, max_e_mwh: float, *, soc_percent: float = 50.0, **columns: Any
) -> int:
    """A controllable `storage` that charges and discharges at up to `max_p_mw`, 95% efficient each way."""
    typical = {"min_p_mw": -max_p_mw, "charge_efficiency_percent": 95.0, "discharge_efficiency_percent": 95.0}
    energy = {"max_e_mwh": max_e_mwh, "soc_percent": soc_percent}
    return _create(pp.create_storage, net, "storage", bus, _rated(max_p_mw) | typical | energy | columns)


def create_pv(net: Net, bus: int, p_mw: float, *, profile: str | None = None, **columns: Any) -> int:
    """A curtailable `sgen` behind a converter, whose available power is `p_mw` times the profile."""
    columns = _rated(p_mw) | {"p_mw": p_mw, "profile": profile} | columns
    return _create(pp.create_sgen, net, "sgen", bus, columns)


def create_wind(
    net: Net, bus: int, p_mw: float, *, profile: str | None = None, induction: bool = False, **columns: Any
) -> int:
    """As `create_pv`. With `induction`, a squirrel-cage machine connected without a converter."""
    if induction:
        columns = {"generator_type": "async"} | columns
    return create_pv(net, bus, p_mw, profile=profile, **columns)


def create_ev(
    net: Net, bus: int, max_p_mw: float, max_e_mwh: float, sessions: Any, v2g: bool = False, **columns: Any
) -> int:
    """A `storage` that is there only in its `sessions`, and with `v2g` may feed back. It is 95% efficient.

    `sessions` is a DataFrame of `arrival`, `departure`, `arrival_soc_percent` and `target_soc_percent`.
    Its rows go to `net.ev_session`. It may be None, if they come from a case's file or from measurements.
    """
    names = [column.name for column in SESSION_COLUMNS if column.name != "storage"]
    rows = as_rows(pd.DataFrame() if sessions is None else sessions, "sessions", names)
    typical = {"is_ev": True, "min_p_mw": -max_p_mw if v2g else 0.0, "soc_percent": np.nan} | _NO_Q
    index = create_battery(net, bus, max_p_mw, max_e_mwh, **typical | columns)
    add_sessions(net, rows.assign(storage=index))
    return index


def create_inverter(net: Net, bus: int, max_p_mw: float, **columns: Any) -> int:
    """A row of `net.inverter`. Each `sgen` and `storage` that names it in `inverter` shares its AC limit."""
    (bus,) = _existing(net, "bus", bus, "inverter")
    rating = {"bus": bus, "max_p_mw": float(max_p_mw), "sn_mva": TYPICAL_MVA_PER_MW * max_p_mw}
    return _add_row(net, "inverter", rating | {"in_service": True} | columns)


def create_heat_pump(
    net: Net,
    bus: int,
    max_p_mw: float,
    cop: float,
    store_mwh: float,
    soc_percent: float = 50.0,
    **columns: Any,
) -> int:
    """A controllable `load` that fills a store of heat, from which `heat_mw` is drawn.

    `max_p_mw` is electric, and `store_mwh` is heat. A water heater is one with a `cop` of 1.
    """
    heat = {"cop": cop, "store_mwh": store_mwh, "soc_percent": soc_percent, "heat_mw": 0.0}
    return _create(pp.create_load, net, "load", bus, _rated(max_p_mw) | _NO_Q | heat | columns)


def create_hydrogen_tank(net: Net, max_e_mwh: float, soc_percent: float, **columns: Any) -> int:
    """A row of `net.hydrogen_tank`. Its energy is the hydrogen's higher heating value."""
    energy = {"max_e_mwh": float(max_e_mwh), "soc_percent": float(soc_percent)}
    return _add_row(net, "hydrogen_tank", energy | columns)


def create_member(net: Net, buses: Any, name: str | None, priority: int = 1, **columns: Any) -> int:
    """A row of `net.member`, which owns all devices at these buses. Priority 1 is the highest."""
    buses = _existing(net, "bus", buses, "member")
    owners = net["bus"].get("member", pd.Series(np.nan, net["bus"].index))
    taken = owners.loc[buses].dropna()
    if len(taken):
        raise InputError(
            f"member: bus {taken.index[0]} belongs to member {taken.iloc[0]:g} already. "
            "Give each bus to one member."
        )
    index = _add_row(net, "member", {"name": name, "priority": priority} | columns)
    net["bus"]["member"] = owners.mask(owners.index.isin(buses), index)
    return index


def create_member_group(net: Net, members: Any, name: str | None = None, **columns: Any) -> int:
    """A row of `net.member_group`, whose limits hold for these members' joint exchange."""
    members = _existing(net, "member", members, "member_group")
    return _add_row(net, "member_group", {"name": name, "members": members} | columns)


def create_electrolyser(
    net: Net, bus: int, max_p_mw: float, tank: int, *, tank_efficiency_percent: float = 60.0, **columns: Any
) -> int:
    """A controllable `load` that fills the tank."""
    hydrogen = _on_tank(net, tank, tank_efficiency_percent)
    return _create(pp.create_load, net, "load", bus, _rated(max_p_mw) | hydrogen | columns)


def create_fuel_cell(
    net: Net, bus: int, max_p_mw: float, tank: int, *, tank_efficiency_percent: float = 60.0, **columns: Any
) -> int:
    """A controllable `sgen` that empties the tank."""
    hydrogen = _on_tank(net, tank, tank_efficiency_percent)
    return _create(pp.create_sgen, net, "sgen", bus, _rated(max_p_mw) | hydrogen | columns)


def _rated(max_p_mw: float) -> dict[str, Any]:
    return {
        "controllable": True,
        "min_p_mw": 0.0,
        "max_p_mw": max_p_mw,
        "sn_mva": TYPICAL_MVA_PER_MW * max_p_mw,
    }


def _on_tank(net: Net, tank: int, efficiency_percent: float) -> dict[str, Any]:
    if tank not in net.get("hydrogen_tank", pd.DataFrame()).index:
        raise InputError(f"There is no hydrogen_tank {tank}. Make one with create_hydrogen_tank.")
    return {"tank": tank, "tank_efficiency_percent": efficiency_percent}


def _existing(net: Net, table: str, indices: Any, place: str) -> list[int]:
    listed = list(indices) if pd.api.types.is_list_like(indices) else [indices]
    unknown = [index for index in listed if index not in net.get(table, pd.DataFrame()).index]
    if unknown or not listed:
        cause = f"there is no {table} {unknown[0]}" if unknown else f"no {table} is given"
        raise InputError(f"{place}: {cause}. Give indices of net.{table}.")
    return [int(index) for index in listed]


def _add_row(net: Net, table: str, columns: dict[str, Any]) -> int:
    """Add a row to a table that pandapower does not have."""
    rows = net.get(table, pd.DataFrame())
    next_index = rows.index.max() + 1 if len(rows) else 0
    index = int(columns.pop("index", next_index))
    if index in rows.index:
        raise InputError(f"{table} {index} exists already. Give another index.")
    _refuse_typos(table, columns, {"name", *rows.columns})
    row = pd.DataFrame([{"name": None} | columns], [index])
    net[table] = pd.concat([rows, row]) if len(rows) else row
    return index


def _refuse_typos(table: str, columns: dict[str, Any], others: set[str]) -> None:
    known = {*SCHEMA[table], *others}
    for name in columns.keys() - known:
        if near := suggestion(name, known, cutoff=0.85):
            raise InputError(
                f'{table}: there is no column "{name}".{near} A column of your own can be added to the table.'
            )


def _create(create: Any, net: Net, table: str, bus: int, columns: dict[str, Any]) -> int:
    if bus not in net["bus"].index:
        raise InputError(f"{table}: there is no bus {bus}. Give an index of net.bus.")
    known = {*inspect.signature(create).parameters, *net[table].columns, *_OWN_KEYWORDS}
    _refuse_typos(table, columns, known)
    given = {name: value for name, value in columns.items() if value is not None}
    given.setdefault("p_mw", 0.0)
    for name in net[table].select_dtypes(bool).columns.intersection(SCHEMA[table]):
        # pandapower refuses to leave such a column empty.
        given.setdefault(name, SCHEMA[table][name].default)
    return int(create(net, bus, **given))
