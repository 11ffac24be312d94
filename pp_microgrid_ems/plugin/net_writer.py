"""A step's profile values, set-points and state, written into the user's net.

Where a value of the user's is replaced, `user_<column>` keeps it and `ems_<column>` says what
replaced it. Planning reads the kept value for as long as nobody has changed the cell since.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from ..community.community import members_of
from ..inputs.reader import is_stand_in
from ..inputs.tables import KEPT, REPLACED_BY, STAND_IN, Net, Table, Tables
from ..inputs.values import Key, Values
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..network.flows import Results
from ..plant.outcome import state_results
from ..plant.plant import SetPoints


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


def write_set_points(
    net: Net, grid: Microgrid, limits: OperatingLimits, set_points: SetPoints, planned: OperatingPoint
) -> None:
    """So that pandapower's own power flow has the step too."""

    running = limits.available[0]
    cells = Cells(limits.values)
    units = grid.units
    is_slack = _slack_machines(limits)
    scaling = units.values(limits.values, "scaling", 1.0)[0]
    q_mvar = np.where(units.sets_q, set_points.q_mvar, planned.q_mvar)
    kept = np.broadcast_to(planned.kept, len(units))
    is_set = units.is_dispatched | units.forms_grid
    needs_scaling = (scaling == 0) & is_set & running & (np.hypot(set_points.terminal_mw, q_mvar) > 1e-9)
    per_scaling = running / np.where(scaling == 0, 1.0, scaling)
    for device in grid.unit_devices:
        rows = device.rows
        numbers = device.numbers
        cells.set(rows, "p_mw", (set_points.terminal_mw * per_scaling)[numbers], units.is_dispatched[numbers])
        cells.set(rows, "q_mvar", (q_mvar * per_scaling)[numbers], (is_set | ~units.sets_q)[numbers])
        cells.set(rows, "scaling", np.ones(len(numbers)), needs_scaling[numbers])
        cells.set(rows, "scaling", (scaling * kept)[numbers], kept[numbers] < 1)
        cells.set(
            rows,
            "vm_pu",
            set_points.vm_pu[numbers],
            (running & units.forms_grid & ~units.keeps_vm_pu)[numbers],
        )
        cells.set(rows, "in_service", running[numbers], (limits.could_run[0] & ~running)[numbers])
        cells.set(rows, "slack", is_slack[numbers], limits.could_run[0, numbers])
    for rows, part in zip(grid.demand.parts, grid.demand.slices, strict=True):
        served = set_points.served[part]
        cells.set(rows, "scaling", limits.values(rows, "scaling", 1.0)[0] * served, served < 1)
    cells.write(net)


def _islands_without(limits: OperatingLimits, held: np.ndarray, among: np.ndarray) -> list[int]:
    """For each island with none of the `held` units, the largest running unit `among` these."""
    island = limits.unit_island[0]
    size_mva = limits.units.size_mva
    running = limits.available[0]
    candidates = np.flatnonzero(running & among & ~np.isin(island, island[running & held]))
    candidates = candidates[np.argsort(-size_mva[candidates], kind="stable")]
    return list(candidates[np.unique(island[candidates], return_index=True)[1]])


def _slack_machines(limits: OperatingLimits) -> np.ndarray:
    units = limits.units
    is_slack = units.values(limits.values, "slack", False)[0] & limits.available[0]
    is_slack[_islands_without(limits, is_slack | units.is_utility, units.is_machine)] = True
    return is_slack


def add_stand_ins(net: Net, limits: OperatingLimits, set_points: SetPoints) -> dict[int, int]:
    """pandapower cannot make a converter a slack, so a `gen` stands beside it for the step.

    Returns the converter for each such `gen`.
    """
    units = limits.units
    buses = limits.values.tables["bus"].index
    if not limits.energisations[0].islands:
        # Nor can it solve a net that is all dark.
        pp.create_gen(net, pp.create_bus(net, 1.0, name=STAND_IN), 0.0, name=STAND_IN, slack=True)
    return {
        pp.create_gen(
            net, buses[units.bus[unit]], 0.0, set_points.vm_pu[unit], name=STAND_IN, slack=True
        ): unit
        for unit in _islands_without(limits, units.is_machine | units.is_utility, units.forms_grid)
    }


def drop_stand_ins(net: Net, grid: Microgrid | None = None, converters: dict[int, int] | None = None) -> None:
    """With `converters`, each first gets what its stand-in supplied."""
    for gen, unit in (converters or {}).items():
        if grid and gen in net.res_gen.index:
            rows, row = grid.units.elements[unit]
            powers = net.res_gen.loc[gen, ["p_mw", "q_mvar"]] * grid.units.injects[unit]
            net[f"res_{rows.name}"].loc[rows.index[row], powers.index] += powers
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
    if members_of(grid):
        bills = {
            name.split(".")[1]: values for name, values in results.items() if name.startswith("res_member.")
        }
        columns = list(bills or net.get("res_member", ()))
        net["res_member"] = pd.DataFrame(bills, net["member"].index, columns, float)


def write_prices(net: Net, results: Results) -> None:
    if "res_bus.lam_p" in results:
        if not net["res_bus"].index.equals(net["bus"].index):
            net["res_bus"] = net["res_bus"].reindex(net["bus"].index)
        net["res_bus"]["lam_p"] = results["res_bus.lam_p"]
    elif "lam_p" in net["res_bus"]:
        net["res_bus"]["lam_p"] = np.nan


def write_state(net: Net, grid: Microgrid, state: State) -> None:
    for device in grid.unit_devices:
        rows = device.rows
        units = device.numbers
        is_committable = grid.units.is_committable[units]
        for column, values in (("committed", state.running), ("time_in_state_h", state.time_in_state_h)):
            if is_committable.any():
                default = grid.tables.schema[rows.name][column].default
                whole = net[rows.name].get(column, pd.Series(default, net[rows.name].index))
                whole = np.where(whole.isna(), default, whole).astype(type(default))
                whole[rows.positions[is_committable]] = values[units[is_committable]]
                net[rows.name][column] = whole
    for carrier in grid.devices:
        for column in carrier.STATE:
            whole = np.full(len(net[carrier.rows.name]), np.nan)
            whole[carrier.rows.positions] = state.carried[carrier.NAME][column]
            net[carrier.rows.name][column] = whole
    for name, values in state_results(grid, state).items():
        result, column = name.split(".")
        elements = net[result.removeprefix("res_")]
        if result not in net or not net[result].index.equals(elements.index):
            net[result] = net.get(result, pd.DataFrame()).reindex(elements.index)
        net[result][column] = values
        if column == "soc_percent":
            elements[column] = np.where(np.isnan(values), elements.get(column, np.nan), values)
