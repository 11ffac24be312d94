"""A flow under the names of pandapower's result tables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from functools import cache

import numpy as np
import pandas as pd

from ..data.result import table_of
from ..inputs.tables import Net, Table, Tables
from ..model.microgrid import Microgrid
from ..model.operating_point import OperatingPoint
from ..network.flows import Results, branch_results, bus_results, power_results

_HAVE_TOTALS_IN_3PH = ("load", "sgen", "storage")
_HAVE_A_VOLTAGE = ("shunt", "ward", "xward")


def point_results(grid: Microgrid, point: OperatingPoint) -> Results:
    """Each array has a value for every row of its table. Without a network, only the units' powers."""

    phases = point.phases
    units = grid.units
    demand = grid.demand
    tables = grid.tables
    results: Results = {}

    def add(rows: Table, found: Results, elsewhere: float = 0.0) -> None:
        for name, values in found.items() if len(rows) else ():
            whole = results.setdefault(name, np.full(len(tables[rows.name]), elsewhere))
            whole[rows.positions] = values if elsewhere else whole[rows.positions] + values

    def add_powers(rows: Table, total_mva: np.ndarray, phase_mva: np.ndarray | None) -> None:
        found = {f"res_{rows.name}.p_mw": total_mva.real}
        if phase_mva is not None:
            found = power_results(rows.name, phase_mva)
        elif grid.plans_q:
            found[f"res_{rows.name}.q_mvar"] = total_mva.imag
        if phase_mva is not None and rows.name in _HAVE_TOTALS_IN_3PH:
            found |= {
                f"res_{rows.name}_3ph.{name}": found[f"res_{rows.name}.{name}"] for name in ("p_mw", "q_mvar")
            }
        add(rows, found)

    unit_mva, demand_mva = point.drawn_mva
    for rows, part in zip(demand.parts, demand.slices, strict=True):
        draws = demand.draws[part]
        legs_mva = phases.demand_leg_mva[part] * draws[:, None] if phases else None
        add_powers(rows, demand_mva[part] * draws, legs_mva)
    for kind in grid.unit_devices:
        rows = kind.rows
        numbers = kind.numbers
        add_powers(
            rows,
            -kind.INJECTS * unit_mva[numbers],
            phases.unit_mva[numbers] * kind.INJECTS if phases else None,
        )
        if "loss_idle_mw" in rows.columns:
            add(
                rows,
                {f"res_{rows.name}.pl_mw": kind.INJECTS * (point.output_mw - point.terminal_mw)[numbers]},
            )
    for device in grid.devices:
        # A dead bus has NaN for its voltage.
        with np.errstate(invalid="ignore"):
            add(device.rows, device.results(point), np.nan)

    if phases is not None:
        bus_mva = np.zeros((len(tables["bus"]), 3), complex)
        np.add.at(bus_mva, demand.bus, phases.demand_mva)
        np.subtract.at(bus_mva, units.bus, phases.unit_mva)
        results |= bus_results(phases.bus_voltages, bus_mva)
        results |= branch_results(
            point.limits.energisations[point.step].network, phases.node_voltages, phases.end_currents_mva
        )
        for name in _HAVE_A_VOLTAGE:
            add(tables[name], {f"res_{name}.vm_pu": results["res_bus.vm_pu"][tables[name]["bus"]]})
    return results


def write_results(net: Net, tables: Tables, results: Results) -> None:
    by_table: dict[str, Results] = defaultdict(dict)
    for name, values in results.items():
        table, column = name.split(".")
        by_table[table][column] = values
    clear_results(net, tables, but=by_table.keys())
    for table, columns in by_table.items():
        # One block, and no copy: a time series does this for a dozen tables at every step.
        data = np.array(list(columns.values()), float).T
        net[table] = pd.DataFrame(
            data, tables[table_of(table)].index, _column_index(tuple(columns)).view(), copy=False
        )


def clear_results(net: Net, tables: Tables, but: Collection[str] = ()) -> None:
    """No figure of an earlier solve may pass for one of this."""
    for name, table in tables.tables.items():
        for result in (f"res_{name}", f"res_{name}_3ph"):
            if result not in but and len(net.get(result, ())):
                net[result] = pd.DataFrame(np.nan, table.index, net[result].columns)


@cache
def _column_index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)
