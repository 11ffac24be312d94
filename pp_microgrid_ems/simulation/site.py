"""A study described for its result."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..data.site import Branch, Bus, Element, Kind, Site, Store, Unit
from ..inputs.tables import Table
from ..model.microgrid import Microgrid
from ..model.state import State
from ..network.phases import PHASES
from .study import Study

_ENDS = {
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}


def describe(study: Study, first: State, last_step_h: float) -> Site:
    grid = study.grid
    settings = study.settings
    members = grid.tables["member"]
    return Site(
        title=study.title if isinstance(study.title, str) else "",
        strategy=settings.strategy,
        last_step_h=last_step_h,
        min_hz=settings.frequency.min_hz if settings.frequency else None,
        units=[*_units(grid)],
        stores=[*_stores(grid, first)],
        buses=[*_buses(study)],
        branches=[*_branches(grid)],
        members=[Element(**_named(members, k)) for k in range(len(members))],
    )


def _named(rows: Table, row: int) -> dict[str, Any]:
    name = rows.names[row]
    return {"table": rows.name, "index": int(rows.index[row]), "name": name if isinstance(name, str) else ""}


def _buses(study: Study) -> Iterator[Bus]:
    buses = study.grid.tables["bus"]
    min_vm_pu, max_vm_pu = study.grid.vm_range_pu
    for row, index in enumerate(buses.index):
        position = _position(study.bus_geo.get(index))
        yield Bus(**_named(buses, row), position=position, min_vm_pu=min_vm_pu[row], max_vm_pu=max_vm_pu[row])


def _position(geo: Any) -> tuple[float, float] | None:
    try:
        geojson = json.loads(geo) if isinstance(geo, str) else geo
        x, y = map(float, geojson["coordinates"][:2])
    except (TypeError, ValueError, KeyError):
        return None
    return (x, y) if np.isfinite([x, y]).all() else None


def _units(grid: Microgrid) -> Iterator[Unit]:
    units = grid.units
    has_tank = units.has_tank
    # A unit is of the first kind that fits it.
    kinds: dict[Kind, np.ndarray] = {
        "utility": units.is_utility,
        "battery": units.is_storage,
        "car": units.is_vehicle,
        "heat pump": units.has_heat_store,
        "electrolyser": has_tank & (units.injects < 0),
        "fuel cell": has_tank,
        "flexible load": units.is_load,
        "engine": units.is_engine,
        "renewable": units.is_source,
    }
    for unit, (rows, row) in enumerate(units.elements):
        kind = next((kind for kind, fits in kinds.items() if fits[unit]), None)
        if kind:
            bus = int(grid.tables["bus"].index[units.bus[unit]])
            yield Unit(**_named(rows, row), kind=kind, bus=bus, is_committable=units.is_committable[unit])


def _stores(grid: Microgrid, first: State) -> Iterator[Store]:
    for store in grid.stores:
        # What a car has in it drives away.
        deliverable_mwh = store.capacity_mwh * store.outward_efficiency * store.HAS_TERMINAL_LEVEL
        percent = 100 * first.energy_mwh[store.NAME] / store.capacity_mwh
        for row in np.flatnonzero(np.isfinite(percent)).tolist():
            yield Store(
                **_named(store.rows, row),
                deliverable_mwh=deliverable_mwh[row],
                first_soc_percent=percent[row],
                capacity_mwh=store.capacity_mwh[row],
            )


def _branches(grid: Microgrid) -> Iterator[Branch]:
    buses = grid.tables["bus"].index
    switch = grid.tables["switch"]
    for name, ends in _ENDS.items():
        rows = grid.tables[name]
        for row, limit in enumerate(rows.get("max_loading_percent", np.nan).tolist()):
            end_buses = [int(buses[rows[end][row]]) for end in ends]
            letters = rows.get("phases" if name == "line" else "hv_coils", "")[row]
            phases = "".join(phase for phase in PHASES if phase in letters) or PHASES
            limit_percent = limit if 0 < limit < np.inf else None
            yield Branch(
                **_named(rows, row), buses=end_buses, max_loading_percent=limit_percent, phases=phases
            )
    for row in np.flatnonzero(switch["et"] == "b").tolist():
        end_buses = [int(buses[switch["bus"][row]]), int(switch["element"][row])]
        yield Branch(**_named(switch, row), buses=end_buses)
