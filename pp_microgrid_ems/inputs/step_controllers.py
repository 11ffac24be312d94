"""The settings of pandapower's tap and shunt controllers, copied into the rows that they move."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.shunt_control import DiscreteShuntController

from ..data.errors import Finding
from .binding import controllers_in_service
from .tables import Column, Net, Table, Tables

CONTROLLER_COLUMNS = (
    Column("_vm_lower_pu"),
    Column("_vm_upper_pu"),
    # The position of the bus at which it measures.
    Column("_sensed_bus"),
    # The steps of one move. A continuous control has 0.
    Column("_increment"),
    Column("_level"),
)


def is_step_controller(net: Net, control: Any) -> bool:
    """Whether it is modelled: it is of pandapower's own class, and moves an element within a known range."""
    if type(control) is DiscreteShuntController:
        is_in_the_net = (
            control.shunt_index in net["shunt"].index and control.controlled_bus in net["bus"].index
        )
        return bool(is_in_the_net and control.check_step_bounds)
    if type(control) not in (DiscreteTapControl, ContinuousTapControl):
        return False
    needed = ["tap_min", "tap_max", "tap_side", "tap_neutral", "tap_changer_type"]
    taps = net[control.element].reindex(index=np.atleast_1d(control.element_index), columns=needed)
    return bool(taps.notna().all(axis=None) and getattr(control, "check_tap_bounds", True))


def has_controller(rows: Table) -> np.ndarray:
    return ~np.isnan(rows.get("_increment", np.nan))


def read_step_controllers(net: Net, tables: Tables) -> Iterator[Finding]:
    for number, control in controllers_in_service(net):
        if not is_step_controller(net, control):
            continue
        label = f"controller {number} ({type(control).__name__})"
        is_shunt = isinstance(control, DiscreteShuntController)
        rows = tables["shunt" if is_shunt else control.element]
        indices = np.atleast_1d(control.shunt_index if is_shunt else control.element_index)
        positions = rows.index.get_indexer(indices)
        for row in positions[has_controller(rows)[positions]].tolist():
            yield rows.finding(row, "controller", f"it has a controller besides {label}.", "Drop one.")
        settings = _of_shunt(control, tables) if is_shunt else _of_tap(control, rows.take(positions))
        level = np.min(net["controller"].at[number, "level"])
        for column, values in zip(CONTROLLER_COLUMNS, (*settings, level), strict=True):
            rows.columns[column.name] = rows[column.name].copy()
            rows[column.name][positions] = values


def _of_shunt(control: Any, tables: Tables) -> tuple[Any, ...]:
    bus = tables["bus"].index.get_loc(control.controlled_bus)
    return control.vm_set_pu - control.tol, control.vm_set_pu + control.tol, bus, control.increment


def _of_tap(control: Any, rows: Table) -> tuple[Any, ...]:
    bus = rows[f"{control.side}_bus"]
    if isinstance(control, ContinuousTapControl):
        return control.vm_set_pu / (1 + control.tol), control.vm_set_pu / (1 - control.tol), bus, 0
    return control.vm_lower_pu, control.vm_upper_pu, bus, 1
