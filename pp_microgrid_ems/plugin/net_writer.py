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
from ..inputs.tables import KEPT, REPLACED_BY, STAND_IN, Column, Net, Table, Tables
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
            if not values.tables.schema[table][column].is_derived:
                self.column(values.tables[table], column)

    def column(self, rows: Table, name: str) -> np.ndarray:
        whole_table = self._values.tables[rows.name]
        return self.columns.setdefault((rows.name, name), self._values(whole_table, name)[0])

    def set(self, rows: Table, name: str, values: np.ndarray, where: np.ndarray) -> None:
        if name in rows.columns and where.any():
            self.column(rows, name)[rows.positions[where]] = values[where]

    def write(self, net: Net) -> None:
        tables = self._values.tables
        for name, table in tables.tables.items():
            if not len(table):
                continue
            # A column that an earlier step replaced is restored, unless this step replaces it too.
            for column in table.columns:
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
    """Write the step into the element tables, so that pandapower's own power flow solves it too."""
    units = grid.units
    running = limits.available[0]
    could_run = limits.could_run[0]
    scaling = units.values(limits.values, "scaling", 1.0)[0]
    q_mvar = np.where(units.sets_q, set_points.q_mvar, planned.q_mvar)
    kept = np.broadcast_to(planned.kept, len(units))
    is_set = units.is_dispatched | units.forms_grid
    sets_voltage = running & units.forms_grid & ~units.keeps_vm_pu
    # pandapower multiplies the powers by `scaling`, so a unit that is to give any cannot have 0 there.
    has_power = np.hypot(set_points.terminal_mw, q_mvar) > 1e-9
    needs_scaling = (scaling == 0) & is_set & running & has_power
    per_scaling = running / np.where(scaling == 0, 1.0, scaling)

    # Each is a column, its value for every unit, and the units for which it is written.
    changes = (
        ("p_mw", set_points.terminal_mw * per_scaling, units.is_dispatched),
        ("q_mvar", q_mvar * per_scaling, is_set | ~units.sets_q),
        ("scaling", np.ones(len(units)), needs_scaling),
        ("scaling", scaling * kept, kept < 1),
        ("vm_pu", set_points.vm_pu, sets_voltage),
        ("in_service", running, could_run & ~running),
        ("slack", _slack_machines(limits), could_run),
    )
    cells = Cells(limits.values)
    for device in grid.unit_devices:
        for column, values, where in changes:
            cells.set(device.rows, column, values[device.numbers], where[device.numbers])
    for rows, part in zip(grid.demand.parts, grid.demand.slices, strict=True):
        served = set_points.served[part]
        cells.set(rows, "scaling", limits.values(rows, "scaling", 1.0)[0] * served, served < 1)
    cells.write(net)


def _new_slacks(limits: OperatingLimits, is_slack: np.ndarray, may_be_slack: np.ndarray) -> list[int]:
    """For each island with no running slack, the largest running unit that may be one."""
    island = limits.unit_island[0]
    size_mva = limits.units.size_mva
    running = limits.available[0]
    island_has_slack = np.isin(island, island[running & is_slack])
    candidates = np.flatnonzero(running & may_be_slack & ~island_has_slack)
    largest_first = candidates[np.argsort(-size_mva[candidates], kind="stable")]
    _, first_of_island = np.unique(island[largest_first], return_index=True)
    return list(largest_first[first_of_island])


def _slack_machines(limits: OperatingLimits) -> np.ndarray:
    units = limits.units
    is_slack = units.values(limits.values, "slack", False)[0] & limits.available[0]
    is_slack[_new_slacks(limits, is_slack | units.is_utility, units.is_machine)] = True
    return is_slack


def add_stand_ins(net: Net, limits: OperatingLimits, set_points: SetPoints) -> dict[int, int]:
    """pandapower cannot make a converter a slack, so a `gen` stands beside it for the step.

    Returns the converter for each such `gen`.
    """
    units = limits.units
    buses = limits.values.tables["bus"].index
    if not limits.energisations[0].islands:
        # Nor can it solve a net in which no bus is energised.
        spare_bus = pp.create_bus(net, 1.0, name=STAND_IN)
        pp.create_gen(net, spare_bus, 0.0, name=STAND_IN, slack=True)
    converters = {}
    for unit in _new_slacks(limits, units.is_machine | units.is_utility, units.forms_grid):
        bus = buses[units.bus[unit]]
        gen = pp.create_gen(net, bus, 0.0, set_points.vm_pu[unit], name=STAND_IN, slack=True)
        converters[gen] = unit
    return converters


def drop_stand_ins(net: Net, grid: Microgrid | None = None, converters: dict[int, int] | None = None) -> None:
    """With `converters`, each first gets what its stand-in supplied."""
    for gen, unit in (converters or {}).items():
        if grid and gen in net.res_gen.index:
            rows, row = grid.units.elements[unit]
            powers = net.res_gen.loc[gen, ["p_mw", "q_mvar"]] * grid.units.injects[unit]
            net[f"res_{rows.name}"].loc[rows.index[row], powers.index] += powers
    for table in ("gen", "bus"):
        stand_ins = net[table].index[is_stand_in(net[table])]
        if len(stand_ins):
            net[table].drop(stand_ins, inplace=True)
            net[f"res_{table}"] = net[f"res_{table}"].drop(stand_ins, errors="ignore")


def as_applied(net: Net, tables: Tables) -> Values:
    """The tables with powers and voltages as they now stand in the net, not as the user gave them."""
    found = dict(tables.tables)
    for name, table in tables.tables.items():
        columns = {
            column.name: net[name][column.name].to_numpy(float)
            for column in _replaced_columns(net, tables, name)
        }
        found[name] = replace(table, columns=table.columns | columns)
    return Values(replace(tables, tables=found))


def accept_changes(net: Net, tables: Tables) -> None:
    """Mark what other controllers wrote within the step, so that it is not read as a user's new rating."""
    for name in tables.tables:
        for column in _replaced_columns(net, tables, name):
            if column.is_rating:
                frame = net[name]
                is_kept = frame[KEPT + column.name].notna().to_numpy()
                frame[REPLACED_BY + column.name] = np.where(is_kept, frame[column.name], np.nan)


def _replaced_columns(net: Net, tables: Tables, name: str) -> list[Column]:
    """The ratings and voltage set-points of a table in which a step has replaced values of the user's."""
    if not len(tables[name]):
        return []
    columns = [
        column for column in tables.schema[name].values() if column.is_rating or column.name == "vm_pu"
    ]
    return [column for column in columns if KEPT + column.name in net[name].columns]


def write_bills(net: Net, grid: Microgrid, results: Results) -> None:
    """In a step with no power flow, the bills are NaN."""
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
    """Write the state at the step's end, from which the next step starts."""
    _write_commitment(net, grid, state)
    for device in grid.devices:
        for column in device.STATE:
            frame = net[device.rows.name]
            whole = frame.get(column, pd.Series(np.nan, frame.index)).to_numpy(
                float, copy=True, na_value=np.nan
            )
            whole[device.rows.positions] = state.carried[device.NAME][column]
            frame[column] = whole
    _write_state_results(net, grid, state)


def _write_commitment(net: Net, grid: Microgrid, state: State) -> None:
    for device in grid.unit_devices:
        is_committable = grid.units.is_committable[device.numbers]
        if not is_committable.any():
            continue
        rows = device.rows
        frame = net[rows.name]
        for column, values in (("committed", state.running), ("time_in_state_h", state.time_in_state_h)):
            default = grid.tables.schema[rows.name][column].default
            whole = frame.get(column, pd.Series(default, frame.index))
            whole = np.where(whole.isna(), default, whole).astype(type(default))
            whole[rows.positions[is_committable]] = values[device.numbers[is_committable]]
            # pandapower cannot add rows to a table that has a column of type bool which it does not know.
            frame[column] = whole.astype(object) if whole.dtype == bool else whole


def _write_state_results(net: Net, grid: Microgrid, state: State) -> None:
    for name, values in state_results(grid, state).items():
        result, column = name.split(".")
        elements = net[result.removeprefix("res_")]
        if result not in net or not net[result].index.equals(elements.index):
            net[result] = net.get(result, pd.DataFrame()).reindex(elements.index)
        net[result][column] = values
        if column == "soc_percent":
            elements[column] = np.where(np.isnan(values), elements.get(column, np.nan), values)
