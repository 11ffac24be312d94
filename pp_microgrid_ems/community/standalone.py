"""A community's net as if each member stood alone, with a tie to the utility of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..inputs.tables import Tables
from ..network.topology import Network
from ..network.wiring import Wiring


def _first_buses(tables: Tables) -> np.ndarray:
    owners, buses = np.unique(tables["bus"]["member"], return_index=True)
    return buses[owners >= 0]


def with_a_tie_each(tables: Tables) -> Tables:
    """The copies keep the position of the original, and so follow its profiles."""
    count = len(tables["member"])
    ties = tables["ext_grid"].take(np.zeros(count, int))
    columns = ties.columns | {"peak_base_mw": ties["peak_base_mw"] / count, "bus": _first_buses(tables)}
    return replace(tables, tables=tables.tables | {"ext_grid": replace(ties, columns=columns)})


class StandaloneNetwork(Network):
    """The buses of a member that are joined in the real network are one node, and an island."""

    def __init__(self, tables: Tables, wiring: Wiring) -> None:
        super().__init__(tables, wiring)
        self._owner = tables["bus"]["member"]
        island = self.island[self.node_of_bus]
        tied = island[tables["ext_grid"]["bus"][0]]
        tied_owners = self._owner[(island == tied) & tables["bus"]["in_service"]]
        self._is_tied = np.isin(self._owner, tied_owners)
        first = _first_buses(tables)
        island[first[self._is_tied[first]]] = tied
        self.node_of_bus = np.unique(self._owner * self.node_count + island, return_inverse=True)[1]
        self.node_count = int(self.node_of_bus.max()) + 1
        self.island = np.arange(self.node_count)
        self.section = self.island
        self.is_active = np.zeros_like(self.is_active)
        self.has_conductor = np.ones((self.node_count, 3), bool)
        self.phase_groups = self.island[:, None].repeat(3, axis=1)
        self.is_grounded = np.ones(self.node_count, bool)

    def cuts_off(self, buses: np.ndarray, is_tie: np.ndarray) -> np.ndarray:
        return (self._owner[buses] < 0) | (is_tie & ~self._is_tied[buses])
