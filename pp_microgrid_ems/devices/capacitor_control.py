"""A capacitor that switches itself by a voltage, a current or a reactive power."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ..data.errors import Finding
from ..inputs.step_controllers import has_controller
from ..inputs.tables import Column, Table, Tables
from ..model.local_control import CONTROL_COLUMNS, LocalControl
from ..model.operating_point import OperatingPoint
from ..network.branches import SQRT3
from ..network.phases import NEUTRAL, PHASES

# For each quantity: 1 if a high value calls for a capacitor, and -1 if a low one does.
_QUANTITIES = {"vm_pu": -1, "i_ka": 1, "q_mvar": 1}
_OF_PHASES: dict[str, Any] = {"highest": np.nanmax, "lowest": np.nanmin, "mean": np.nanmean}
_BRANCH_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv")}


class CapacitorControl(LocalControl):
    NAME = "capacitor_control"
    COLUMNS: ClassVar = {
        "shunt": (
            *CONTROL_COLUMNS,
            *(Column(f"{way}_{quantity}") for quantity in _QUANTITIES for way in ("on", "off")),
            Column("max_step", 1.0, low=0),
            Column("override_min_vm_pu", 0.0, low=0),
            Column("override_max_vm_pu", np.inf, positive=True),
            *(Column(f"sensed_{table}", refers_to=table) for table in _BRANCH_SIDES),
            *(Column(f"{pt}_phase", "mean", choices=(*PHASES, *_OF_PHASES)) for pt in ("pt", "ct")),
        )
    }
    STATE = "step", "steps_today"

    def select(self, tables: Tables) -> Table:
        rows = tables["shunt"]
        is_set = [~np.isnan(rows[f"{way}_{quantity}"]) for quantity in _QUANTITIES for way in ("on", "off")]
        return rows.take(np.any(is_set, axis=0) & rows["control_in_service"])

    def _quantity(self, row: int) -> str:
        return next((name for name in _QUANTITIES if not np.isnan(self.rows[f"on_{name}"][row])), "")

    def _sensed_bus(self, row: int) -> int:
        return int(self.rows["sensed_bus" if self.rows["sensed_bus"][row] >= 0 else "bus"][row])

    def _sensed_end(self, row: int) -> tuple[str, str, int] | None:
        """The table, the side and the position of the branch whose flow from the sensed bus is measured."""
        for table, sides in _BRANCH_SIDES.items():
            position = self.rows[f"sensed_{table}"][row]
            for side in sides if position >= 0 else ():
                if self.tables[table][f"{side}_bus"][position] == self._sensed_bus(row):
                    return table, side, position
        return None

    def findings(self) -> Iterator[Finding]:
        rows = self.rows
        cause = "it has a control in its own columns, and a controller too."
        yield from rows.findings(has_controller(rows), "control_in_service", cause, "Drop one.")
        for row in range(len(rows)):
            name = self._quantity(row)
            given = sum(
                not np.isnan(rows[f"{way}_{other}"][row]) for other in _QUANTITIES for way in ("on", "off")
            )
            if (
                not name
                or given != 2
                or not _QUANTITIES[name] * (rows[f"on_{name}"] - rows[f"off_{name}"])[row] > 0
            ):
                remedy = (
                    "Give on_vm_pu below off_vm_pu, on_i_ka above off_i_ka, or on_q_mvar above off_q_mvar."
                )
                yield rows.finding(row, f"on_{name or 'vm_pu'}", "its control's settings do not fit.", remedy)
            elif name != "vm_pu" and not self._sensed_end(row):
                cause = "its control needs a branch at its sensed_bus."
                yield rows.finding(row, "sensed_line", cause, "Give sensed_line or sensed_trafo.")

    def wanted_positions(self, point: OperatingPoint) -> np.ndarray:
        moves = [self._move(point, row) for row in range(len(self.rows))]
        is_in_service = point.limits.values(self.rows, "in_service")[point.step]
        return np.clip(self.present(point) + moves * is_in_service, 0, self.rows["max_step"])

    def _move(self, point: OperatingPoint, row: int) -> int:
        assert point.phases
        rows = self.rows
        voltages = point.phases.bus_voltages[self._sensed_bus(row), :NEUTRAL]
        measured = voltages
        if rows["type"][row] == "delta":
            measured = (voltages - np.roll(voltages, -1)) / SQRT3
        value = _of_phase(np.abs(measured), rows["pt_phase"][row])
        if value < rows["override_min_vm_pu"][row] or value > rows["override_max_vm_pu"][row]:
            return 1 if value < rows["override_min_vm_pu"][row] else -1

        name = self._quantity(row)
        if name != "vm_pu" and (end := self._sensed_end(row)):
            table, side, position = end
            network = point.limits.energisations[point.step].network
            number = network.ends_of(table, side)[position]
            currents_mva = point.phases.end_currents_mva[number, :NEUTRAL]
            value = np.nansum(voltages * currents_mva.conj()).imag
            if name == "i_ka":
                currents_ka = (
                    np.abs(currents_mva) * SQRT3 / self.tables["bus"]["vn_kv"][self._sensed_bus(row)]
                )
                has_phase = network.end_conductors.reshape(-1, 4)[number, :NEUTRAL]
                value = _of_phase(np.where(has_phase, currents_ka, np.nan), rows["ct_phase"][row])
        sign = _QUANTITIES[name]
        return int(sign * value > sign * rows[f"on_{name}"][row]) - int(
            sign * value < sign * rows[f"off_{name}"][row]
        )


def _of_phase(values: np.ndarray, phase: str) -> float:
    """NaN if the phases are dead, so that nothing is switched."""
    if phase in PHASES or np.isnan(values).all():
        return float(values[max(PHASES.find(phase), 0)])
    return float(_OF_PHASES[phase](values))
