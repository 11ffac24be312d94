"""The admittance matrix with the nodes that hold no device eliminated (Kron reduction).

Only nodes with at most two neighbours are eliminated, so the matrix stays as sparse as the feeder.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .phases import NEUTRAL, ROTATION
from .topology import Network

# A sparse matrix by row and column, whose entries are blocks with a row and a column for each conductor.
_Blocks = dict[int, dict[int, np.ndarray]]
# As a share of a conductor's own admittance, or in MVA if it has none.
_LEAK = 1e-11


class Reduction:
    """`voltages` and `currents` take the voltages of the kept nodes' conductors to all nodes and branch ends.

    There, each has `width` rows, whichever conductors it has. `is_energised` is (node, conductor).
    """

    def __init__(
        self,
        network: Network,
        is_live: np.ndarray,
        is_energised: np.ndarray,
        is_needed: np.ndarray,
        is_balanced: bool,
    ) -> None:
        width = 1 if is_balanced else network.has_conductor.shape[1]
        self.width = width
        blocks = np.where(network.is_active[:, None, None, None, None], network.branches.blocks_mva(width), 0)
        admittance = _node_admittance(network, blocks, is_live, width)
        if not is_balanced:
            _ground_idle_sections(admittance, network, is_needed)
            _ground_idle_conductors(admittance, network, is_live[:, None] & ~is_energised)

        self.full_admittance_mva = _matrix(admittance, network.node_count, network.node_count, width)
        eliminated = _eliminate(admittance, is_needed)
        self.kept = np.array(list(admittance), int)
        self.admittance_mva = admittance
        recovery = _voltage_recovery(list(admittance), eliminated, width)
        # Which conductors the kept nodes have, (kept node, conductor).
        self.has_conductor = network.has_conductor[self.kept, :width]
        self.voltages = _matrix(recovery, network.node_count, len(self.kept), width)
        if not self.has_conductor.all():
            self.voltages = self.voltages[:, np.flatnonzero(self.has_conductor)]
        self.port_admittance_mva = _port_admittance(network, blocks, width)
        self.currents = self.port_admittance_mva @ self.voltages

    def by_conductor(self, values: np.ndarray) -> np.ndarray:
        """A row for each node or branch end, with at least the three phases."""
        values = values.reshape(*values.shape[:-1], -1, self.width)
        return values * ROTATION if self.width == 1 else values


class Unreduced:
    """The same two matrices, from the voltages of all nodes."""

    def __init__(self, reduction: Reduction) -> None:
        self.width = reduction.width
        self.voltages = sparse.eye_array(reduction.voltages.shape[0], format="csr")
        self.currents = reduction.port_admittance_mva


def _node_admittance(network: Network, blocks: np.ndarray, is_live: np.ndarray, width: int) -> _Blocks:
    """The admittance matrix of the live nodes, from the branches' two-port `blocks`."""
    live_nodes = np.flatnonzero(is_live).tolist()
    admittance: _Blocks = {node: {node: np.zeros((width, width), complex)} for node in live_nodes}
    connected = np.flatnonzero(network.is_active & is_live[network.end_nodes[:, 0]])
    for ends, two_port in zip(network.end_nodes[connected].tolist(), blocks[connected], strict=True):
        for i, j in ((0, 0), (0, 1), (1, 0), (1, 1)):
            row = admittance[ends[i]]
            row[ends[j]] = row.get(ends[j], 0) + two_port[i, j]
    return admittance


def _port_admittance(network: Network, blocks: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix that takes the voltages of all nodes to the currents at the branch ends."""
    # Each end's row has two blocks, one for each node of its branch.
    columns = network.end_nodes.repeat(2, axis=0).ravel()
    starts = np.arange(0, len(columns) + 1, 2)
    shape = 2 * len(blocks) * width, network.node_count * width
    return sparse.bsr_array((blocks.reshape(-1, width, width), columns, starts), shape).tocsr()


def _voltage_recovery(
    kept: list[int], eliminated: list[tuple[int, dict[int, np.ndarray]]], width: int
) -> _Blocks:
    """Each node's voltage in terms of the kept nodes', by back substitution."""
    recovery: _Blocks = {node: {k: np.eye(width)} for k, node in enumerate(kept)}
    for node, neighbours in reversed(eliminated):
        row: dict[int, np.ndarray] = {}
        for neighbour, factor in neighbours.items():
            for k, block in recovery[neighbour].items():
                row[k] = row.get(k, 0) + factor @ block
        recovery[node] = row
    return recovery


def _ground_idle_sections(admittance: _Blocks, network: Network, is_needed: np.ndarray) -> None:
    """Nothing else would set the zero-sequence voltage of a floating section with no device."""
    is_set = network.is_grounded.copy()
    is_set[network.section[is_needed]] = True
    for node, row in admittance.items():
        if not is_set[network.section[node]]:
            own_mva = row[node]
            own_mva[:3, :3] += np.abs(own_mva).max()


def _ground_idle_conductors(admittance: _Blocks, network: Network, is_idle: np.ndarray) -> None:
    """A phase that is missing or switched off, or a neutral that no branch reaches, needs a voltage too."""
    if network.has_conductor.shape[1] > NEUTRAL:
        is_idle = is_idle.copy()
        is_idle[list(admittance), NEUTRAL] = [
            not row[node][NEUTRAL, NEUTRAL] for node, row in admittance.items()
        ]
    for node, conductor in np.argwhere(is_idle).tolist():
        own_mva = admittance[node][node]
        is_star_point = conductor == NEUTRAL and network.has_conductor[node, NEUTRAL]
        size_mva = abs(own_mva[conductor, conductor])
        # A dead phase may float on a live one through a coil. Up to a watt keeps it clear of rounding.
        own_mva[conductor, conductor] += max(_LEAK * size_mva, min(1e-7 * size_mva, 1e-6)) or (
            _LEAK if is_star_point else 1
        )


def _eliminate(admittance: _Blocks, is_needed: np.ndarray) -> list[tuple[int, dict[int, np.ndarray]]]:
    """Eliminate in place. Returns each eliminated node, with its voltage in terms of its neighbours'."""
    eliminated = []
    waiting = list(admittance)
    while waiting:
        node = waiting.pop()
        if is_needed[node] or node not in admittance or len(admittance[node]) > 3:
            continue
        row = admittance.pop(node)
        impedance = -np.linalg.inv(row.pop(node))
        factors = {neighbour: impedance @ block for neighbour, block in row.items()}
        for neighbour in row:
            other = admittance[neighbour]
            coupling = other.pop(node)
            for far, factor in factors.items():
                other[far] = other.get(far, 0) + coupling @ factor
            waiting.append(neighbour)
        eliminated.append((node, factors))
    return eliminated


def _matrix(blocks: _Blocks, row_count: int, column_count: int, width: int) -> sparse.csr_array:
    rows = [blocks.get(row, {}) for row in range(row_count)]
    data = np.array([block for row in rows for block in row.values()], complex).reshape(-1, width, width)
    columns = np.array([k for row in rows for k in row], int)
    starts = np.cumsum([0, *map(len, rows)])
    matrix = sparse.bsr_array((data, columns, starts), (row_count * width, column_count * width)).tocsr()
    matrix.eliminate_zeros()
    return matrix
