"""pandapower's tap and shunt controllers, which keep the voltage of one bus within a band."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ..data.errors import Finding
from ..inputs.characteristics import has_points
from ..inputs.step_controllers import CONTROLLER_COLUMNS, has_controller
from ..inputs.tables import Table, Tables
from ..inputs.values import Values
from ..model.local_control import LocalControl
from ..model.operating_point import OperatingPoint
from ..network.flows import positive_sequence


class VoltageControl(LocalControl):
    def select(self, tables: Tables) -> Table:
        rows = super().select(tables)
        return rows.take(has_controller(rows))

    def _steps_to_raise(self, point: OperatingPoint, by_pu: np.ndarray) -> np.ndarray:
        """The move that the controller makes when the voltage is so far below the middle of its band."""
        raise NotImplementedError

    def wanted_positions(self, point: OperatingPoint) -> np.ndarray:
        assert point.phases
        rows = self.rows
        bus = rows["_sensed_bus"].astype(int)
        vm_pu = np.abs(positive_sequence(point.phases.bus_voltages[bus]))
        is_outside = (vm_pu < rows["_vm_lower_pu"]) | (vm_pu > rows["_vm_upper_pu"])
        is_at_a_tie = np.isin(bus, self.units.bus[point.running & self.units.is_utility])
        acts = is_outside & ~is_at_a_tie & point.limits.values(rows, "in_service")[point.step]
        middle_pu = (rows["_vm_lower_pu"] + rows["_vm_upper_pu"]) / 2
        present = self.present(point)
        wanted = np.clip(present + self._steps_to_raise(point, middle_pu - vm_pu), *self.position_range)
        return np.where(acts, wanted, present)


class TapControl(VoltageControl):
    NAME = "tap_control"
    COLUMNS: ClassVar = {"trafo": CONTROLLER_COLUMNS}
    STATE = "tap_pos", "steps_today"

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        rows = self.rows
        cannot_follow = (rows["_increment"] == 0) & (has_points(rows) | (rows["tap_step_percent"] == 0))
        cause = "a ContinuousTapControl needs a tap_step_percent, and no characteristic table."
        yield from rows.findings(cannot_follow, "tap_step_percent", cause, "Use a DiscreteTapControl.")

    def _steps_to_raise(self, point: OperatingPoint, by_pu: np.ndarray) -> np.ndarray:
        rows = self.rows
        lowers = (rows["tap_side"] == "hv") != (rows["_sensed_bus"] == rows["hv_bus"])
        is_reversed = (rows["tap_step_percent"] < 0) != (np.cos(np.radians(rows["tap_step_degree"])) < 0)
        step_pu = np.abs(rows["tap_step_percent"]).clip(1e-9) / 100
        steps = np.where(rows["_increment"] == 0, by_pu / step_pu, np.sign(by_pu))
        return np.where(lowers != is_reversed, -steps, steps)


class ThreeWindingTapControl(TapControl):
    NAME = "three_winding_tap_control"
    COLUMNS: ClassVar = {"trafo3w": CONTROLLER_COLUMNS}


class ShuntControl(VoltageControl):
    NAME = "shunt_control"
    COLUMNS: ClassVar = {"shunt": CONTROLLER_COLUMNS}
    STATE = "step", "steps_today"

    def _steps_to_raise(self, point: OperatingPoint, by_pu: np.ndarray) -> np.ndarray:
        q_mvar = point.limits.values(self.rows, "q_mvar")[point.step]
        return -np.sign(by_pu * q_mvar) * self.rows["_increment"]
