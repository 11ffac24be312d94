"""A regulator's ideal tap changer. Its position is a parameter, so it moves with no new equations."""

from __future__ import annotations

import numpy as np

from ..algebra.modelling import Expr, parameter
from ..inputs.values import Values
from ..model.phasor import combine
from ..model.terminal_equations import Conductors, TerminalEquations
from .nodes import Nodes


def coil_ratios(values: Values) -> np.ndarray:
    """The voltage per turn at each regulator's position, over that at its neutral one, (step, regulator)."""
    rows = values.tables["regulator"]
    return 1 / (1 + values(rows, "tap_pos") * rows["tap_step_percent"] / 100)


def add_tap_changers(
    equations: TerminalEquations,
    circuit: Nodes,
    nodes: list[Conductors],
    offsets: dict[tuple[str, int], Expr],
) -> None:
    network = circuit.energisation.network
    model = equations.model
    model.coil_ratio = parameter(range(len(network.tables["regulator"])))
    for regulator, branch in circuit.tap_changers.items():
        bus, coils = (nodes[slot] for slot in circuit.slot_of_node[network.end_nodes[branch]])
        ratio = model.coil_ratio[regulator]
        if ("regulator", regulator) in offsets:
            step_pu = float(network.tables["regulator"]["tap_step_percent"][regulator]) / 100
            growth = ratio * step_pu * offsets["regulator", regulator]
            # The first terms of 1 / (1 + growth).
            ratio = ratio * (1 - growth + growth**2)
        for coil, turns in enumerate(network.branches.primitive[branch].turns):
            conductors = np.flatnonzero(turns).tolist()
            across = combine(turns[conductors], [bus.voltages[k] for k in conductors])
            equations.equate("tap_changer", coils.voltages[coil], across * ratio)
            current = equations.current()
            coils.inject_current(coil, current)
            for k in conductors:
                bus.inject_current(k, current * ratio * -float(turns[k]))


def add_tap_currents(circuit: Nodes, ratios: np.ndarray, end_currents_mva: np.ndarray) -> None:
    """Give each tap changer's end at its bus the current that its coils pass on."""
    network = circuit.energisation.network
    for regulator, branch in circuit.tap_changers.items():
        turns = network.branches.primitive[branch].turns[:, : end_currents_mva.shape[1]]
        at_coils = np.flatnonzero(network.end_nodes.ravel() == network.end_nodes[branch, 1])
        coils_mva = end_currents_mva[at_coils, : len(turns)].sum(axis=0)
        end_currents_mva[2 * branch] += ratios[regulator] * coils_mva @ turns
