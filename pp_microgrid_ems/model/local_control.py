"""Equipment that a controller of its own moves in steps, such as a regulator or a switched capacitor."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.errors import Finding
from ..inputs.tables import Column
from ..inputs.values import Values
from .operating_point import OperatingPoint
from .stepped import Stepped

DELAY = Column("delay_s", 15.0, low=0)
CONTROL_COLUMNS = Column("control_in_service", True), DELAY, Column("sensed_bus", refers_to="bus")


class LocalControl(Stepped):
    def wanted_positions(self, point: OperatingPoint) -> np.ndarray:
        """Return where each row's controller would move it next, from the plant's operating point."""
        raise NotImplementedError

    def present(self, point: OperatingPoint) -> np.ndarray:
        return self.positions(point.limits.values)[point.step]

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        cause = "it is controllable, but also has a control of its own."
        remedy = "Set controllable to False, or take that control out of service."
        yield from self.rows.findings(self.rows["controllable"], "controllable", cause, remedy)
