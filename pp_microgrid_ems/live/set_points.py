"""What a site's controllers are told, by name."""

from __future__ import annotations

import numpy as np

from ..model.microgrid import Microgrid
from ..model.operating_point import OperatingPoint
from ..powerflow.reading import TOLERANCE

# A watt, which is finer than any controller.
_DIGITS = 6


def set_points(grid: Microgrid, point: OperatingPoint, cap_mw: np.ndarray | None) -> dict[str, float]:
    units = grid.units
    tolerance_mw = TOLERANCE * point.limits.power_scale_mw
    if cap_mw is not None:
        # The plant passes a cap before it sheds load.
        cap_mw = np.maximum(units.terminal_mw(cap_mw, point.q_mvar).clip(0), point.terminal_mw)
    found: dict[str, float] = {}
    for unit in range(len(units)):
        name = "{}.{}".format(*units.key(unit))
        is_steered = units.is_dispatched[unit] or units.forms_grid[unit]
        if units.is_committable[unit]:
            found[f"{name}.committed"] = int(point.running[unit])
        if is_steered or units.is_source[unit]:
            found[f"{name}.p_mw"] = _rounded(point.terminal_mw[unit])
        if is_steered and point.phases:
            found[f"{name}.q_mvar"] = _rounded(point.q_mvar[unit])
        if point.phases and point.running[unit] and units.forms_grid[unit] and not units.is_utility[unit]:
            found[f"{name}.vm_pu"] = _rounded(point.phases.held_vm_pu[unit])
        if units.counts_as_renewable[unit]:
            offered_mw = point.limits.rated_max_mw[point.step, unit] * point.running[unit]
            found[f"{name}.curtailed"] = int(point.output_mw[unit] < offered_mw - tolerance_mw)
        if cap_mw is not None:
            found[f"{name}.cap_mw"] = _rounded(cap_mw[unit])
    for device in grid.chosen:
        positions = device.positions(point.limits.values)[point.step]
        for index, position in zip(device.rows.index, positions, strict=True):
            found[f"{device.rows.name}.{index}.{device.column}"] = round(position)
    for rows, part in zip(grid.demand.parts, grid.demand.slices, strict=True):
        shed_mw = point.shed_mw[part]
        for row in np.flatnonzero(shed_mw > tolerance_mw).tolist():
            found[f"{rows.name}.{rows.index[row]}.shed_mw"] = _rounded(shed_mw[row])
    return {name: value for name, value in found.items() if np.isfinite(value)}


def _rounded(value: float) -> float:
    # Adding 0 turns -0.0 into 0.0.
    return round(float(value), _DIGITS) + 0
