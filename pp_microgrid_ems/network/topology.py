"""The network in one position of its switches and taps: nodes, islands, grounding, admittances."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..inputs.tables import Tables, Varies, merge_schemas
from ..inputs.values import Values
from . import branches, transformers
from .branches import Branches
from .phases import TO_PHASES, TO_SEQUENCES

SCHEMA = merge_schemas([branches.COLUMNS, transformers.COLUMNS])
_POSITIONS = [
    (table, c.name)
    for table, columns in SCHEMA.items()
    for c in columns.values()
    if c.varies is Varies.FREELY
]


def position_keys(values: Values) -> list[bytes]:
    """For each step, a key that is equal where all switches and taps stand alike."""
    tables = values.tables
    positions = np.hstack(
        [values(tables[table], column) for table, column in _POSITIONS if len(tables[table])]
    )
    return [row.tobytes() for row in positions]


def tables_at(values: Values, step: int) -> Tables:
    """The tables with switches and taps as they stand in that step."""
    tables = dict(values.tables.tables)
    for name, column in _POSITIONS:
        columns = tables[name].columns | {column: values(tables[name], column)[step]}
        tables[name] = replace(tables[name], columns=columns)
    return replace(values.tables, tables=tables)


def components(count: int, pairs: Iterable[Iterable[int]]) -> np.ndarray:
    """A label for each vertex, in the order of each component's lowest vertex."""
    graph = nx.empty_graph(count)
    graph.add_edges_from(pairs)
    labels = np.empty(count, int)
    for label, members in enumerate(nx.connected_components(graph)):
        labels[list(members)] = label
    return labels


class Network:
    """Buses joined by closed switches are one node. An open branch end is a node of its own.

    A section is a set of nodes between which zero-sequence current can pass.
    """

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self._ends: dict[tuple[str, str], np.ndarray] = {}
        self.branches = Branches.join(
            [
                branches.lines(tables),
                branches.impedances(tables),
                branches.impedance_switches(tables),
                transformers.two_winding(tables),
                *transformers.three_winding(tables),
            ]
        )
        switch = tables["switch"]
        element = branches.switched_rows(tables)
        ends = self.branches.ends
        exists = np.concatenate([tables["bus"]["in_service"], np.ones(len(tables["trafo3w"]), bool)])
        fuses = (switch["et"] == "b") & switch["closed"] & (switch["z_ohm"] == 0)
        pairs = np.column_stack([switch["bus"], element])[fuses]
        node = components(len(exists), pairs[exists[pairs].all(axis=1)].tolist())
        self.node_of_bus = node[: len(tables["bus"])]

        is_open = ~exists[ends]
        self.switch_ends = self._switch_ends(element)
        opened = self.switch_ends[~switch["closed"] & (self.switch_ends >= 0)]
        is_open.ravel()[opened] = True
        # As in pandapower, only a line stays charged when the bus at one end is out of service.
        self.is_active = self.branches.in_service & (
            exists[ends].all(axis=1) | (self.branches.table == "line")
        )
        self.end_nodes = node[ends]
        first_open_end = node.max(initial=-1) + 1
        self.end_nodes[is_open] = first_open_end + np.arange(is_open.sum())
        self.node_count = int(first_open_end + is_open.sum())

        self.island = components(self.node_count, self.end_nodes[self.is_active].tolist())
        conducts = self.is_active & self.branches.passes_zero_sequence
        self.section = components(self.node_count, self.end_nodes[conducts].tolist())
        self.is_grounded = np.zeros(self.section.max(initial=-1) + 1, bool)
        self.is_grounded[self.section[self.end_nodes[self.branches.grounds & self.is_active[:, None]]]] = True

    def _switch_ends(self, element: np.ndarray) -> np.ndarray:
        """For each switch at a branch, the branch end as twice the branch plus the end; else -1."""
        switch = self.tables["switch"]
        all_branches = self.branches
        if not len(switch):
            return np.zeros(0, int)
        keys = zip(
            all_branches.table.repeat(2),
            all_branches.row.repeat(2).tolist(),
            all_branches.ends.ravel().tolist(),
            strict=True,
        )
        ends = {key: number for number, key in enumerate(keys)}
        tables = [branches.SWITCHED_TABLES[kind] for kind in switch["et"]]
        return np.array(
            [ends.get(key, -1) for key in zip(tables, element.tolist(), switch["bus"].tolist(), strict=True)]
        )

    def cuts_off(self, buses: np.ndarray, is_tie: np.ndarray) -> np.ndarray:
        """Which of the units at these buses cannot run, whatever their tables say."""
        return np.zeros(len(buses), bool)

    def ends_of(self, table: str, side: str) -> np.ndarray:
        """For each row of the table, that end as twice its branch plus the end."""
        if (table, side) not in self._ends:
            is_end = (self.branches.table == table)[:, None] & (self.branches.sides == side)
            self._ends[table, side] = np.flatnonzero(is_end)
        return self._ends[table, side]

    def blocks_mva(self, is_balanced: bool) -> np.ndarray:
        """Admittances of one phase, (branch, end, end, phase, phase). A balanced net needs one phase."""
        sequences = self.branches.admittance_mva * self.is_active[:, None, None, None] / 3
        if is_balanced:
            return sequences[:, 1, :, :, None, None]
        return np.einsum("ps,bsij,sq->bijpq", TO_PHASES, sequences, TO_SEQUENCES)

    @cached_property
    def _incidence(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        start, end = self.end_nodes[self.is_active].T
        return start, end, self.branches.series_mva[self.is_active], self.branches.shift_rad[self.is_active]

    def guess_angles_rad(self, fixed_rad: np.ndarray, injection_mw: np.ndarray) -> np.ndarray:
        """The transformers' shifts plus a DC power flow. Nodes with no fixed angle have NaN there."""
        start, end, series, shift = self._incidence
        is_fixed = ~np.isnan(fixed_rad)
        free = np.flatnonzero(~is_fixed & np.isin(self.island, self.island[is_fixed]))
        rows = np.concatenate([start, start, end, end])
        columns = np.concatenate([start, end, start, end])

        def laplacian(lag: np.ndarray) -> sparse.csr_array:
            entries = np.concatenate([series, -series * lag, -series * lag.conj(), series])
            return sparse.csr_array((entries, (rows, columns)), (self.node_count,) * 2)[free]

        phasors = np.where(is_fixed, np.exp(1j * np.nan_to_num(fixed_rad)), 0)
        angles = np.nan_to_num(fixed_rad)
        if len(free):
            shifting = laplacian(np.exp(1j * shift))
            plain = laplacian(np.ones(len(shift)))
            angles[free] = np.angle(spsolve(shifting[:, free], -(shifting @ phasors)))
            angles[free] += spsolve(plain[:, free], injection_mw[free])
        return angles
