"""Which nodes of one topology have equations, and what each of them is to the units."""

from __future__ import annotations

import numpy as np

from ..model.energisation import Energisation
from ..model.microgrid import Microgrid
from ..network.reduction import Reduction


class Nodes:
    """A slot is a node that has equations. Without a network, each island is one slot at 1 pu."""

    def __init__(
        self,
        grid: Microgrid,
        energisation: Energisation,
        network_model: str,
    ) -> None:
        self.grid = grid
        self.energisation = energisation
        self.has_network = network_model != "copper_plate"
        self.has_q = self.has_network or grid.plans_q
        self.phase_count = 3 if network_model == "unbalanced" else 1
        network = energisation.network
        units = grid.units
        is_needed = np.zeros(network.node_count, bool)
        is_needed[network.node_of_bus[np.concatenate([units.bus, grid.demand.bus])]] = True
        slot_of_node = np.full(network.node_count, -1)
        if self.has_network:
            self.reduction = Reduction(network, energisation.is_live, is_needed, self.phase_count == 1)
            slot_of_node[self.reduction.kept] = np.arange(len(self.reduction.kept))
        else:
            slot_of_node[energisation.is_live] = np.searchsorted(
                list(energisation.islands), network.island[energisation.is_live]
            )
        self.slot_of_node = slot_of_node
        self.slot_count = int(slot_of_node.max(initial=-1)) + 1
        self.slot_of_bus = slot_of_node[network.node_of_bus]
        self.unit_slot = self.slot_of_bus[units.bus]
        self.powered = np.unique(slot_of_node[is_needed & energisation.is_live]).tolist()
        self.references = np.unique(slot_of_node[list(energisation.references)]).tolist()

        # The units that may take a deviation from the plan, and for which reference and which slot.
        self.regulating = np.flatnonzero(units.forms_grid & (self.unit_slot >= 0))
        self.q_balanced = np.unique(self.unit_slot[self.regulating]).tolist() if self.has_q else []
        self.held = self.q_balanced if self.has_network else []
        first_reference = {network.island[node]: slot_of_node[node] for node in energisation.references[::-1]}
        self.reference_of = np.array(
            [
                slot if slot in self.references else first_reference[energisation.island_of_bus[bus]]
                for slot, bus in zip(self.unit_slot[self.regulating], units.bus[self.regulating], strict=True)
            ],
            int,
        )
        is_open = ~network.is_grounded & (self.phase_count == 3)
        is_open[network.section[list(energisation.tied)]] = False
        self.open_sections = np.intersect1d(
            np.flatnonzero(is_open), network.section[is_needed & energisation.is_live]
        ).tolist()
