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
)


def is_step_controller(control: Any) -> bool:
    """A class that is derived from one of these may act in any way."""
    return type(control) in (DiscreteTapControl, ContinuousTapControl, DiscreteShuntController)


def has_controller(rows: Table) -> np.ndarray:
    return ~np.isnan(rows.get("_increment", np.nan))


def read_step_controllers(net: Net, tables: Tables) -> Iterator[Finding]:
    for number, control in controllers_in_service(net):
        if not is_step_controller(control):
            continue
        label = f"controller {number} ({type(control).__name__})"
        is_shunt = isinstance(control, DiscreteShuntController)
        rows = tables["shunt" if is_shunt else control.element]
        indices = np.atleast_1d(control.shunt_index if is_shunt else control.element_index)
        positions = rows.index.get_indexer(indices)
        if (positions < 0).any() or (is_shunt and control.controlled_bus not in tables["bus"].index):
            cause = f"{label}: its {rows.name} or its bus is not in the net."
            yield Finding(cause, "Drop the controller.", "controller", number, "object")
            continue
        if not getattr(control, "check_step_bounds" if is_shunt else "check_tap_bounds", True):
            cause = f"{label}: it may move its {rows.name} beyond the last position."
            yield Finding(cause, "Let it check the bounds.", "controller", number, "object")
        for row in positions[has_controller(rows)[positions]].tolist():
            yield rows.finding(row, "controller", f"it has a controller besides {label}.", "Drop one.")
        settings = _of_shunt(control, tables) if is_shunt else _of_tap(control, rows.take(positions))
        for column, values in zip(CONTROLLER_COLUMNS, settings, strict=True):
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
