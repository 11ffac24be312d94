"""An operating point under the names of pandapower's result tables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from functools import cache

import numpy as np
import pandas as pd

from ..data.result import table_of
from ..inputs.tables import Net, Table, Tables
from ..model.device import Device
from ..model.microgrid import Microgrid
from ..model.operating_point import OperatingPoint
from ..model.stepped import POSITION_COLUMNS
from ..network.flows import Results, branch_results, bus_results, power_results
from ..network.windings import SIDES

_HAVE_TOTALS_IN_3PH = ("load", "sgen", "storage")
_HAVE_A_VOLTAGE = ("shunt", "ward", "xward")


def point_results(grid: Microgrid, point: OperatingPoint) -> Results:
    """Each array has a value for every row of its table. Without a network, only the units' powers."""
    results: Results = {}
    _add_element_powers(results, grid, point)
    for device in grid.devices:
        # A dead bus has NaN for its voltage.
        with np.errstate(invalid="ignore"):
            columns = device.results(point)
        for key, values in columns.items():
            name = _result_name(device, key)
            column = results.setdefault(name, point.for_each(len(grid.tables[device.rows.name]), np.nan))
            column[..., device.rows.positions] = values
    for table, position in POSITION_COLUMNS.items():
        rows = grid.tables[table]
        if len(rows) and (table not in SIDES or rows["tap_side"].any()):
            results[f"res_{table}.{position}"] = point.limits.values(rows, position)[point.step]
    _add_network_results(results, grid, point)
    return results


def _result_name(device: Device, key: str) -> str:
    own_table = f"res_{device.rows.name}"
    table, _, column = key.rpartition(".")
    if table not in ("", own_table, f"{own_table}_3ph"):
        raise TypeError(f'{type(device).__name__}.results names "{key}". Use "{column}" alone.')
    return f"{table or own_table}.{column}"


def _accumulate(results: Results, tables: Tables, rows: Table, columns: Results) -> None:
    """Add the rows' values to their table's columns. An xward has a part as demand and one as a unit."""
    if not len(rows):
        return
    row_count = len(tables[rows.name])
    place = slice(None) if np.array_equal(rows.positions, np.arange(row_count)) else rows.positions
    for name, values in columns.items():
        if name not in results:
            results[name] = np.zeros((*values.shape[:-1], row_count))
        results[name][..., place] += values


def _power_columns(table: str, total_mva: np.ndarray, phase_mva: np.ndarray | None, has_q: bool) -> Results:
    if phase_mva is None:
        columns = {f"res_{table}.p_mw": total_mva.real}
        if has_q:
            columns[f"res_{table}.q_mvar"] = total_mva.imag
        return columns
    columns = power_results(table, phase_mva)
    if table in _HAVE_TOTALS_IN_3PH:
        for name in ("p_mw", "q_mvar"):
            columns[f"res_{table}_3ph.{name}"] = columns[f"res_{table}.{name}"]
    return columns


def _add_element_powers(results: Results, grid: Microgrid, point: OperatingPoint) -> None:
    """The powers of the demand and the units, in each table's own sign."""
    phases = point.phases
    demand = grid.demand
    unit_mva, demand_mva = point.drawn_mva
    for rows, part in zip(demand.parts, demand.slices, strict=True):
        draws = demand.draws[part]
        phase_mva = phases.demand_leg_mva[..., part, :] * draws[:, None] if phases else None
        columns = _power_columns(rows.name, demand_mva[..., part] * draws, phase_mva, grid.plans_q)
        _accumulate(results, grid.tables, rows, columns)
    for device in grid.unit_devices:
        rows = device.rows
        units = device.numbers
        phase_mva = phases.unit_mva[..., units, :] * device.INJECTS if phases else None
        columns = _power_columns(rows.name, -device.INJECTS * unit_mva[..., units], phase_mva, grid.plans_q)
        if "loss_idle_mw" in rows.columns:
            loss_mw = device.INJECTS * (point.output_mw - point.terminal_mw)[..., units]
            columns[f"res_{rows.name}.pl_mw"] = loss_mw
        _accumulate(results, grid.tables, rows, columns)


def _add_network_results(results: Results, grid: Microgrid, point: OperatingPoint) -> None:
    phases = point.phases
    if phases is None:
        return
    tables = grid.tables
    bus_mva = np.zeros(phases.bus_voltages.shape, complex)
    for legs, leg_mva in ((grid.demand.legs, phases.demand_leg_mva), (grid.units.legs, -phases.unit_mva)):
        conductor_mva = legs.conductor_mva(leg_mva, phases.bus_voltages)
        np.add.at(bus_mva.swapaxes(0, -2), legs.bus, conductor_mva.swapaxes(0, -2))
    results |= bus_results(phases.bus_voltages, bus_mva)
    results |= branch_results(point.energisation.network, phases.node_voltages, phases.end_currents_mva)
    for name in _HAVE_A_VOLTAGE:
        vm_pu = results["res_bus.vm_pu"][..., tables[name]["bus"]]
        _accumulate(results, tables, tables[name], {f"res_{name}.vm_pu": vm_pu})


def write_results(net: Net, tables: Tables, results: Results) -> None:
    by_table: dict[str, Results] = defaultdict(dict)
    for name, values in results.items():
        table, column = name.split(".")
        by_table[table][column] = values
    clear_results(net, tables, but=by_table.keys())
    for table, columns in by_table.items():
        # One block, and no copy: a time series does this for a dozen tables at every step.
        data = np.array(list(columns.values()), float).T
        index = tables[table_of(table)].index
        header = _column_index(tuple(columns)).view()
        net[table] = pd.DataFrame(data, index, header, copy=False)


def clear_results(net: Net, tables: Tables, but: Collection[str] = ()) -> None:
    """Fill the result tables with NaN, so that an earlier result cannot be taken for a new one."""
    for name, table in tables.tables.items():
        for result in (f"res_{name}", f"res_{name}_3ph"):
            if result not in but and len(net.get(result, ())):
                net[result] = pd.DataFrame(np.nan, table.index, net[result].columns)


@cache
def _column_index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)
