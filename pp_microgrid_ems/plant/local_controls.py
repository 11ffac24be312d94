"""The regulators and capacitors that move by themselves, until each is within its band."""

from __future__ import annotations

import numpy as np

from ..model.local_control import LocalControl
from ..model.microgrid import Microgrid
from ..model.operating_point import OperatingPoint

MOST_MOVES = 60


def next_positions(grid: Microgrid, point: OperatingPoint) -> dict[LocalControl, np.ndarray]:
    """Of the controls that want to move, those with the shortest delay do. Empty if all are at rest."""
    if point.phases is None:
        return {}
    wanted = {control: control.wanted_positions(point) for control in grid.local_controls}
    delays_s = {
        control: np.where(positions != control.positions(point), control.rows["delay_s"], np.inf)
        for control, positions in wanted.items()
    }
    shortest_s = min((delay_s.min() for delay_s in delays_s.values()), default=np.inf)
    if np.isinf(shortest_s):
        return {}
    return {
        control: np.where(delays_s[control] == shortest_s, positions, control.positions(point))
        for control, positions in wanted.items()
    }


def hunting(point: OperatingPoint, positions: dict[LocalControl, np.ndarray]) -> str:
    labels = [
        control.rows.label(row)
        for control, wanted in positions.items()
        for row in np.flatnonzero(wanted != control.positions(point)).tolist()
    ]
    return f"the control of {', '.join(labels)} does not come to rest"
