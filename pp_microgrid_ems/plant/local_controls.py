"""The taps and capacitors that move by themselves, until each is within its band."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..model.local_control import DELAY
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.stepped import at_positions, positions_of
from .plant import Plant, SetPoints

_MOST_MOVES = 100


def at_rest(
    grid: Microgrid, plant: Plant, limits: OperatingLimits, set_points: SetPoints
) -> tuple[OperatingPoint, str]:
    """The power flow once the controls have answered these set-points, and what `come_to_rest` returns."""
    point = plant.run(limits, set_points)

    def run_at(positions: np.ndarray) -> OperatingPoint:
        nonlocal point
        point = plant.run(at_positions(grid.local_controls, limits, positions), set_points)
        return point

    hunting = come_to_rest(grid, point, run_at)
    return point, hunting


def come_to_rest(
    grid: Microgrid, point: OperatingPoint, run_at: Callable[[np.ndarray], OperatingPoint | None]
) -> str:
    """Call `run_at` with the positions of all controls after each move, and go on from its power flow.

    Of the controls that want to move, those with the shortest delay do.
    Returns why they do not come to rest, or nothing if they do.
    """
    controls = grid.local_controls
    if not controls or point.phases is None:
        return ""
    delays_s = np.concatenate([control.rows.get("delay_s", DELAY.default) for control in controls])
    levels = np.concatenate([control.rows.get("_level", np.nan) for control in controls])
    # As in pandapower, the controllers of one level come to rest before those of the next begin.
    waiting = np.unique(levels[~np.isnan(levels)]).tolist() or [0.0]
    seen: set[bytes] = set()
    while True:
        present = positions_of(controls, point.limits.values)[point.step]
        wanted = np.concatenate([control.wanted_positions(point) for control in controls])
        moves = (wanted != present) & (np.isnan(levels) | (levels == waiting[0]))
        if not moves.any():
            waiting.pop(0)
            if not waiting:
                return ""
            seen.clear()
            continue
        if present.tobytes() in seen or len(seen) == _MOST_MOVES:
            labels = [control.rows.label(row) for control in controls for row in range(len(control.rows))]
            return f"the control of {', '.join(np.array(labels)[moves])} does not come to rest"
        seen.add(present.tobytes())
        moved = run_at(np.where(moves & (delays_s == delays_s[moves].min()), wanted, present))
        if moved is None:
            return ""
        point = moved
