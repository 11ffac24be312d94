"""What a net's other controllers have changed: their data, or the set-points that the EMS wrote."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.binding import controllers_in_service
from ..inputs.tables import Net
from ..model.operating_limits import OperatingLimits
from ..plant.plant import SetPoints

_MOST_CELLS_CHECKED = 100_000


def fingerprints(net: Net) -> list[tuple[Any, ...]]:
    """What tells whether a controller's data have changed.

    A long table has no checksum, so an edit to it shows only when the edited row is written.
    """
    found = []
    checksums = {}
    for _, control in controllers_in_service(net):
        source = getattr(control, "data_source", None)
        table: Any = getattr(source, "df", None)
        is_short_table = isinstance(table, pd.DataFrame) and table.size <= _MOST_CELLS_CHECKED
        if is_short_table and id(table) not in checksums:
            cells = table.select_dtypes(["number", "bool"]).to_numpy(float)
            checksums[id(table)] = hash(cells.tobytes())
        found.append((id(control), id(source), checksums.get(id(table)), getattr(control, "scale_factor", 1)))
    return found


def with_other_controllers(
    set_points: SetPoints, written: OperatingLimits, now: OperatingLimits
) -> SetPoints:
    """A set-point that another controller has changed since it was written is obeyed."""
    is_p_changed = now.given_p_mw[0] != written.given_p_mw[0]
    is_q_changed = now.given_q_mvar[0] != written.given_q_mvar[0]
    is_vm_changed = now.vm_pu[0] != written.vm_pu[0]
    return replace(
        set_points,
        terminal_mw=np.where(is_p_changed, now.given_p_mw[0], set_points.terminal_mw),
        holds_output=set_points.holds_output & ~is_p_changed,
        q_mvar=np.where(is_q_changed, now.given_q_mvar[0], set_points.q_mvar),
        vm_pu=np.where(is_vm_changed, now.vm_pu[0], set_points.vm_pu),
    )
