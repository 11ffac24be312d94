"""A step's profile values, set-points and state, written into the user's net.

Where a value of the user's is replaced, `user_<column>` keeps it and `ems_<column>` says what
replaced it. Planning reads the kept value for as long as nobody has changed the cell since.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from ..devices.flow import Flow
from ..devices.microgrid import Microgrid
from ..devices.outlook import Outlook
from ..devices.state import State
from ..network.flows import Results
from ..network.reader import is_stand_in
from ..network.tables import KEPT, REPLACED_BY, STAND_IN, Net, Table, Tables
from ..network.values import Key, Values
from ..powerflow.plant import Orders
from .ledger import state_results


class Cells:
    """The columns that a step changes, each for its whole table."""

    def __init__(self, values: Values) -> None:
        self._values = values
        self.columns: dict[Key, np.ndarray] = {}
        for table, column in values.profiled:
            self.column(values.tables[table], column)

    def column(self, rows: Table, name: str) -> np.ndarray:
        return self.columns.setdefault(
            (rows.name, name), self._values(self._values.tables[rows.name], name)[0]
        )

    def set(self, rows: Table, name: str, values: np.ndarray, where: np.ndarray) -> None:
        if name in rows.columns and where.any():
            self.column(rows, name)[rows.positions[where]] = values[where]

    def write(self, net: Net) -> None:
        tables = self._values.tables
        for name, table in tables.tables.items():
            # A column that an earlier step replaced goes back, unless this step replaces it too.
            for column in table.columns if len(table) else ():
                if KEPT + column in net[name].columns:
                    self.column(table, column)
        for (name, column), applied in self.columns.items():
            frame = net[name]
            table = tables[name]
            is_rating = tables.schema[name][column].is_rating
            own = table[column] if is_rating else self._values(table, column)[0]
            is_replaced = (applied != own) & ~pd.isna(applied)
            if is_replaced.any() or KEPT + column in frame.columns:
                frame[KEPT + column] = np.where(is_replaced, own, np.nan)
                frame[REPLACED_BY + column] = np.where(is_replaced, applied, np.nan)
            frame[column] = applied


def write_orders(net: Net, outlook: Outlook, orders: Orders, set_points: Flow) -> None:
    """So that pandapower's own power flow has the step too."""
    grid = outlook.grid
    running = outlook.available[0]
    cells = Cells(outlook.values)
    fleet = grid.fleet
    is_slack = _slack_machines(outlook)
    scaling = fleet.values(outlook.values, "scaling", 1.0)[0]
    q_mvar = np.where(fleet.sets_q, orders.q_mvar, set_points.q_mvar)
    kept = np.broadcast_to(set_points.kept, len(fleet))
    is_set = fleet.is_dispatched | fleet.forms_grid
    needs_scaling = (scaling == 0) & is_set & running & (np.hypot(orders.terminal_mw, q_mvar) > 1e-9)
    per_scaling = running / np.where(scaling == 0, 1.0, scaling)
    for device in fleet.devices:
        rows = device.rows
        units = device.units
        cells.set(rows, "p_mw", (orders.terminal_mw * per_scaling)[units], fleet.is_dispatched[units])
        cells.set(rows, "q_mvar", (q_mvar * per_scaling)[units], (is_set | ~fleet.sets_q)[units])
        cells.set(rows, "scaling", np.ones(len(units)), needs_scaling[units])
        cells.set(rows, "scaling", (scaling * kept)[units], kept[units] < 1)
        cells.set(
            rows, "vm_pu", orders.vm_pu[units], (running & fleet.forms_grid & ~fleet.keeps_vm_pu)[units]
        )
        cells.set(rows, "in_service", running[units], (outlook.could_run[0] & ~running)[units])
        cells.set(rows, "slack", is_slack[units], outlook.could_run[0, units])
    for rows, part in zip(grid.demand.parts, grid.demand.slices, strict=True):
        served = orders.served[part]
        cells.set(rows, "scaling", outlook.values(rows, "scaling", 1.0)[0] * served, served < 1)
    cells.write(net)


def _islands_without(outlook: Outlook, held: np.ndarray, among: np.ndarray) -> list[int]:
    """For each island with none of the `held` units, the largest running unit `among` these."""
    island = outlook.unit_island[0]
    size_mva = outlook.grid.fleet.size_mva
    running = outlook.available[0]
    candidates = np.flatnonzero(running & among & ~np.isin(island, island[running & held]))
    candidates = candidates[np.argsort(-size_mva[candidates], kind="stable")]
    return list(candidates[np.unique(island[candidates], return_index=True)[1]])


def _slack_machines(outlook: Outlook) -> np.ndarray:
    fleet = outlook.grid.fleet
    is_slack = fleet.values(outlook.values, "slack", False)[0] & outlook.available[0]
    is_slack[_islands_without(outlook, is_slack | fleet.is_utility, fleet.is_machine)] = True
    return is_slack


def add_stand_ins(net: Net, outlook: Outlook, orders: Orders) -> dict[int, int]:
    """pandapower cannot make a converter a slack, so a `gen` stands beside it for the step.

    Returns the converter for each such `gen`.
    """
    fleet = outlook.grid.fleet
    buses = outlook.values.tables["bus"].index
    if not outlook.layouts[0].islands:
        # Nor can it solve a net that is all dark.
        pp.create_gen(net, pp.create_bus(net, 1.0, name=STAND_IN), 0.0, name=STAND_IN, slack=True)
    return {
        pp.create_gen(net, buses[fleet.bus[unit]], 0.0, orders.vm_pu[unit], name=STAND_IN, slack=True): unit
        for unit in _islands_without(outlook, fleet.is_machine | fleet.is_utility, fleet.forms_grid)
    }


def drop_stand_ins(net: Net, grid: Microgrid | None = None, converters: dict[int, int] | None = None) -> None:
    """With `converters`, each first gets what its stand-in supplied."""
    for gen, unit in (converters or {}).items():
        if grid and gen in net.res_gen.index:
            device, row = grid.fleet.elements[unit]
            powers = net.res_gen.loc[gen, ["p_mw", "q_mvar"]] * device.INJECTS
            net[f"res_{device.rows.name}"].loc[device.rows.index[row], powers.index] += powers
    for table in ("gen", "bus"):
        if len(stand_ins := net[table].index[is_stand_in(net[table])]):
            net[table].drop(stand_ins, inplace=True)
            net[f"res_{table}"] = net[f"res_{table}"].drop(stand_ins, errors="ignore")


def as_applied(net: Net, tables: Tables) -> Values:
    """The tables with powers and voltages as they now stand in the net, not as the user gave them."""
    found = dict(tables.tables)
    for name, table in tables.tables.items():
        columns = {
            column.name: net[name][column.name].to_numpy(float)
            for column in (tables.schema[name].values() if len(table) else ())
            if (column.is_rating or column.name == "vm_pu") and KEPT + column.name in net[name].columns
        }
        found[name] = replace(table, columns=table.columns | columns)
    return Values(replace(tables, tables=found))


def accept_changes(net: Net, tables: Tables) -> None:
    """What another controller changed within the step is no new rating of the user's."""
    for name, table in tables.tables.items():
        for column in tables.schema[name].values() if len(table) else ():
            if column.is_rating and KEPT + column.name in (frame := net[name]).columns:
                is_kept = frame[KEPT + column.name].notna().to_numpy()
                frame[REPLACED_BY + column.name] = np.where(is_kept, frame[column.name], np.nan)


def write_bills(net: Net, grid: Microgrid, results: Results) -> None:
    """A step with no power flow has none."""
    if grid.members:
        bills = {
            name.split(".")[1]: values for name, values in results.items() if name.startswith("res_member.")
        }
        columns = list(bills or net.get("res_member", ()))
        net["res_member"] = pd.DataFrame(bills, net["member"].index, columns, float)


def write_state(net: Net, grid: Microgrid, state: State) -> None:
    for device in grid.fleet.devices:
        rows = device.rows
        units = device.units
        is_committable = grid.fleet.is_committable[units]
        for column, values in (("committed", state.running), ("time_in_state_h", state.time_in_state_h)):
            if is_committable.any():
                default = grid.tables.schema[rows.name][column].default
                whole = net[rows.name].get(column, pd.Series(default, net[rows.name].index))
                whole = np.where(whole.isna(), default, whole).astype(type(default))
                whole[rows.positions[is_committable]] = values[units[is_committable]]
                net[rows.name][column] = whole
    for tallying in grid.tallying:
        frame = net[tallying.rows.name]
        rows = tallying.rows
        whole = np.full(len(frame), np.nan)
        whole[rows.positions] = state.tallies[tallying.NAME]
        frame[tallying.TALLY] = whole
    for name, values in state_results(grid, state).items():
        result, column = name.split(".")
        elements = net[result.removeprefix("res_")]
        if result not in net or not net[result].index.equals(elements.index):
            net[result] = net.get(result, pd.DataFrame()).reindex(elements.index)
        net[result][column] = values
        if column == "soc_percent":
            elements[column] = np.where(np.isnan(values), elements.get(column, np.nan), values)
