"""Equipment that a controller of its own moves in steps, such as a regulator or a switched capacitor."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.errors import Finding
from ..inputs.tables import Column
from ..inputs.values import Values
from .device import Device
from .operating_point import OperatingPoint
from .state import Figures, State

CONTROL_COLUMNS = (
    Column("control_in_service", True),
    Column("delay_s", 15.0, low=0),
    Column("sensed_bus", refers_to="bus"),
)


class LocalControl(Device):
    """Its one `STATE` column is the position. A plan takes the present position as given."""

    @property
    def column(self) -> str:
        return self.STATE[0]

    def wanted_positions(self, point: OperatingPoint) -> np.ndarray:
        """Return where each row's controller would move it next, from the plant's operating point."""
        raise NotImplementedError

    def positions(self, point: OperatingPoint) -> np.ndarray:
        return point.limits.values(self.rows, self.column)[point.step]

    def with_state(self, values: Values, state: State, hours: np.ndarray) -> Values:
        return values.with_column(self.rows, self.column, state.carried[self.NAME][self.column])

    def account(self, point: OperatingPoint, carried: Figures) -> Figures:
        return {self.column: self.positions(point)}

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        cause = f"its {self.column} is set both by a profile and by its own control."
        remedy = "Remove the profile, or set control_in_service to False."
        yield from self.rows.findings(
            values.follows_profile(self.rows, self.column), self.column, cause, remedy
        )
