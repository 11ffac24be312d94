"""Which nodes of one topology have equations, and what each of them is to the units."""

from __future__ import annotations

from itertools import compress

import numpy as np

from ..model.energisation import Energisation
from ..model.legs import Legs
from ..model.microgrid import Microgrid
from ..network.phases import NEUTRAL, PHASES
from ..network.reduction import Reduction


class Nodes:
    """A slot is a node that has equations. Without a network, each island is one slot at 1 pu."""

    def __init__(self, grid: Microgrid, energisation: Energisation, network_model: str) -> None:
        self.grid = grid
        self.energisation = energisation
        self.has_network = network_model != "copper_plate"
        self.has_q = self.has_network or grid.plans_q
        self.phase_count = 3 if network_model == "unbalanced" else 1
        network = energisation.network
        units = grid.units
        is_live = energisation.is_live
        has_device = np.zeros(network.node_count, bool)
        has_device[network.node_of_bus[np.concatenate([units.bus, grid.demand.bus])]] = True

        # The branch of each tap changer that is energised, by its regulator.
        self.tap_changers = {
            regulator: branch
            for regulator, branch in network.tap_changers.items()
            if self.has_network and network.is_active[branch] and is_live[network.end_nodes[branch, 0]]
        }
        has_device[network.end_nodes[list(self.tap_changers.values())]] = True
        self.moving_transformers = [
            key
            for key, branches in network.moving_taps.items()
            if self.has_network
            and network.is_active[branches].all()
            and is_live[network.end_nodes[branches]].all()
        ]
        for key in self.moving_transformers:
            has_device[network.end_nodes[network.moving_taps[key]]] = True

        slot_of_node = np.full(network.node_count, -1)
        if self.has_network:
            self.reduction = Reduction(
                network, is_live, energisation.is_energised, has_device, self.phase_count == 1
            )
            slot_of_node[self.reduction.kept] = np.arange(len(self.reduction.kept))
        else:
            slot_of_node[is_live] = np.searchsorted(list(energisation.islands), network.island[is_live])
        self.slot_of_node = slot_of_node
        self.slot_count = int(slot_of_node.max(initial=-1)) + 1
        self.slot_of_bus = slot_of_node[network.node_of_bus]
        self.unit_slot = np.where(energisation.island_of(units.legs) < 0, -1, self.slot_of_bus[units.bus])
        is_supplied = energisation.island_of(grid.demand.legs) >= 0
        self.demand_slot = np.where(is_supplied, self.slot_of_bus[grid.demand.bus], -1)
        # The slots with a device, and those with a fixed angle.
        self.powered = np.unique(slot_of_node[has_device & is_live]).tolist()
        self.references = np.unique(slot_of_node[list(energisation.references)]).tolist()

        # These are (slot, conductor). A conductor has a voltage and, at a powered slot, a balance.
        self.has_conductor = (
            self.reduction.has_conductor if self.has_network else np.ones((self.slot_count, 1), bool)
        )
        self.has_balance = self.has_conductor & np.isin(np.arange(self.slot_count), self.powered)[:, None]
        self.balances_current = self._balances_current()

        # The units that may take a deviation from the plan. At their slots they balance the reactive
        # power and hold the voltage.
        self.regulating = np.flatnonzero(units.forms_grid & (self.unit_slot >= 0))
        self.q_balanced = np.unique(self.unit_slot[self.regulating]).tolist() if self.has_q else []
        self.held = self.q_balanced if self.has_network else []
        self.reference_of = self._references_of_regulating_units()

        # The sections with a device that have no path to ground unless a running unit gives one.
        may_float = ~network.is_grounded & (self.phase_count == 3)
        may_float[network.section[list(energisation.tied)]] = False
        # A source on one or two phases is its own reference, unless it lies between the two.
        is_narrow_wye = (units.legs.count < 3) & (units.legs.ends[:, 0] >= NEUTRAL)
        nodes = network.node_of_bus[units.bus[self.regulating[is_narrow_wye[self.regulating]]]]
        lacks_a_phase = ~energisation.is_energised[nodes, :NEUTRAL].all(axis=1)
        may_float[network.section[nodes[lacks_a_phase]]] = False
        with_device = network.section[has_device & is_live]
        self.open_sections = np.intersect1d(np.flatnonzero(may_float), with_device).tolist()

    def wye_at(self, slot: int) -> Legs:
        """A single row, with a leg from each live phase of the slot to ground."""
        is_live = self.energisation.is_energised[self.reduction.kept[slot]]
        phases = "".join(compress(PHASES, is_live)) + "g"
        bus = np.flatnonzero(self.slot_of_bus == slot)[:1]
        return Legs.of(self.grid.wiring, bus, np.array([phases], object), np.zeros(1, bool))

    def _references_of_regulating_units(self) -> np.ndarray:
        """A unit balances the power for its own slot if that is a reference, else for its island's first."""
        energisation = self.energisation
        first_of_island: dict[int, int] = {}
        for node in energisation.references:
            first_of_island.setdefault(energisation.network.island[node], self.slot_of_node[node])
        slots = set(self.references)
        references = []
        for unit in self.regulating:
            slot = self.unit_slot[unit]
            island = energisation.island_of_bus[self.grid.units.bus[unit]]
            references.append(slot if slot in slots else first_of_island[island])
        return np.array(references, int)

    def _balances_current(self) -> np.ndarray:
        """A balance of power says little near 0 pu, or where a neutral or a delta lets all voltages shift."""
        if self.phase_count == 1:
            return np.zeros_like(self.has_conductor)
        found = ~self.energisation.is_energised[self.reduction.kept]
        found[self.has_conductor[:, NEUTRAL:].any(axis=1)] = True
        slots = self.slot_of_bus[self.grid.wiring.is_three_wire]
        found[slots[slots >= 0]] = True
        return found & self.has_conductor
