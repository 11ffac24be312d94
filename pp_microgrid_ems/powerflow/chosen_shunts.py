"""What a controllable shunt draws in addition, while the OPF moves it away from its position."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.modelling import Expr, parameter
from ..algebra.program import Inputs
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.phasor import Phasor
from ..model.terminal_equations import Conductors, node_of_row
from .nodes import Nodes

_IMPEDANCE = 2


def _demand_rows(grid: Microgrid) -> np.ndarray:
    for rows, part in zip(grid.demand.parts, grid.demand.slices, strict=True):
        if rows.name == "shunt":
            return part.start + np.flatnonzero(rows["controllable"])
    return np.zeros(0, int)


def add_shunt_offsets(
    block: Any, circuit: Nodes, nodes: list[Conductors], offsets: dict[tuple[str, int], Expr]
) -> None:
    own = [offset for (table, _), offset in offsets.items() if table == "shunt"]
    block.p_mw = parameter(range(len(own)), range(circuit.phase_count))
    block.q_mvar = parameter(range(len(own)), range(circuit.phase_count))
    for k, row in enumerate(_demand_rows(circuit.grid).tolist()):
        if circuit.demand_slot[row] >= 0:
            node = node_of_row(nodes[circuit.demand_slot[row]], circuit.grid.demand.legs, row)
            for leg, phase in enumerate(node.phases):
                node.draw(leg, [(Phasor(block.p_mw[k, phase], block.q_mvar[k, phase]) * own[k], _IMPEDANCE)])


def shunt_slopes(circuit: Nodes, limits: OperatingLimits, steps: np.ndarray) -> Inputs:
    """The power of one step, from the positions on either side."""
    grid = circuit.grid
    for device in grid.chosen:
        if device.rows.name == "shunt":
            here = device.positions(limits.values)
            below, above = (np.clip(here + k, *device.position_range) for k in (-1, 1))
            low_mva, high_mva = (grid.demand.nominal_mva(device.at(limits.values, p)) for p in (below, above))
            terms_mva = grid.demand.voltage_dependence.coefficients_mva(high_mva - low_mva, None)
            step_mva = terms_mva[..., _IMPEDANCE][:, _demand_rows(grid), : circuit.phase_count]
            step_mva = (step_mva / (above - below).clip(1)[..., None])[steps]
            return {"p_mw": step_mva.real, "q_mvar": step_mva.imag}
    return {}
