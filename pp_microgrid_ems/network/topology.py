"""The network in one position of its switches and taps: nodes, islands, grounding, admittances."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..inputs.step_controllers import has_controller
from ..inputs.tables import Table, Tables, Varies, merge_schemas
from ..inputs.values import Values
from . import branches, lines, transformers
from .branches import Branches
from .graph import components
from .phases import NEUTRAL
from .windings import SIDES, CoilBranches
from .wiring import Wiring

SCHEMA = merge_schemas([branches.COLUMNS, transformers.COLUMNS])
# The columns that hold the position of a switch or a tap.
_POSITIONS = [
    (table, column.name)
    for table, columns in SCHEMA.items()
    for column in columns.values()
    if column.varies is Varies.FREELY
]


def _has_moving_tap(rows: Table) -> np.ndarray:
    return rows["controllable"] | has_controller(rows)


def _positions(values: Values, name: str, column: str, of_moving_taps: Any) -> np.ndarray:
    """A tap that moves within a run is a parameter of the equations, and needs no network of its own."""
    rows = values.tables[name]
    if column == "tap_pos":
        return np.where(_has_moving_tap(rows), of_moving_taps, values(rows, column))
    return values(rows, column)


def position_keys(values: Values) -> list[bytes]:
    """For each step, a key that is equal where all switches and taps stand alike."""
    tables = values.tables
    positions = [
        _positions(values, table, column, np.inf) for table, column in _POSITIONS if len(tables[table])
    ]
    return [row.tobytes() for row in np.hstack(positions)]


def tables_at(values: Values, step: int) -> Tables:
    """The tables with switches and taps as they stand in that step."""
    tables = dict(values.tables.tables)
    for name, column in _POSITIONS:
        columns = tables[name].columns | {
            column: _positions(values, name, column, tables[name].get("tap_neutral", 0.0))[step]
        }
        tables[name] = replace(tables[name], columns=columns)
    return replace(values.tables, tables=tables)


def _fused_nodes(switch: Table, element: np.ndarray, exists: np.ndarray) -> np.ndarray:
    """The node of each bus and star point. A closed bus-bus switch with no impedance fuses its buses."""
    fuses = (switch["et"] == "b") & switch["closed"] & (switch["z_ohm"] == 0)
    pairs = np.column_stack([switch["bus"], element])[fuses]
    both_exist = exists[pairs].all(axis=1)
    return components(len(exists), pairs[both_exist].tolist())


class Network:
    """Buses joined by closed switches are one node. An open branch end is a node of its own.

    A section is a set of nodes between which zero-sequence current can pass.
    """

    def __init__(self, tables: Tables, wiring: Wiring) -> None:
        self.tables = tables
        self.wiring = wiring
        with_coils = CoilBranches(tables, wiring.has_conductor[:, NEUTRAL])
        self._ends: dict[tuple[str, str], np.ndarray] = {}
        self._without_taps_at: dict[int, np.ndarray] = {}
        self.branches = Branches.join(
            [
                lines.lines(tables, wiring),
                branches.impedances(tables),
                branches.impedance_switches(tables),
                *transformers.two_winding(tables, with_coils),
                *transformers.three_winding(tables, with_coils),
                lines.neutral_groundings(tables, wiring),
            ]
        )
        switch = tables["switch"]
        element = branches.switched_rows(tables)
        ends = self.branches.ends
        # The star points of three-winding transformers and the regulators' coils come after the buses.
        self.inner_count = len(tables["trafo3w"]) + len(tables["regulator"])
        exists = np.concatenate([tables["bus"]["in_service"], np.ones(self.inner_count, bool)])
        node = _fused_nodes(switch, element, exists)
        self.node_of_bus = node[: len(tables["bus"])]

        is_open = ~exists[ends]
        self.switch_ends = self._switch_ends(element)
        opened = self.switch_ends[~switch["closed"] & (self.switch_ends >= 0)]
        is_open.ravel()[opened] = True
        # As in pandapower, only a line stays charged when the bus at one end is out of service.
        is_line = self.branches.table == "line"
        self.is_active = self.branches.in_service & (exists[ends].all(axis=1) | is_line)
        self.end_nodes = node[ends]
        first_open_end = node.max(initial=-1) + 1
        self.end_nodes[is_open] = first_open_end + np.arange(is_open.sum())
        self.node_count = int(first_open_end + is_open.sum())

        self.island = components(self.node_count, self.end_nodes[self.is_active].tolist())
        conducts = self.is_active & self.branches.passes_zero_sequence
        self.section = components(self.node_count, self.end_nodes[conducts].tolist())
        self.is_grounded = np.zeros(self.section.max(initial=-1) + 1, bool)
        is_grounding_end = self.branches.grounds & self.is_active[:, None]
        grounded_nodes = self.end_nodes[is_grounding_end]
        self.is_grounded[self.section[grounded_nodes]] = True

    def _switch_ends(self, element: np.ndarray) -> np.ndarray:
        """For each switch at a branch, the branch end as twice the branch plus the end; else -1."""
        switch = self.tables["switch"]
        if not len(switch):
            return np.zeros(0, int)
        # A branch end and its switch have the same table, row and bus.
        end_keys = zip(
            self.branches.table.repeat(2),
            self.branches.row.repeat(2).tolist(),
            self.branches.ends.ravel().tolist(),
            strict=True,
        )
        ends = {key: number for number, key in enumerate(end_keys)}
        tables = [branches.SWITCHED_TABLES[kind] for kind in switch["et"]]
        switch_keys = zip(tables, element.tolist(), switch["bus"].tolist(), strict=True)
        return np.array([ends.get(key, -1) for key in switch_keys])

    def cuts_off(self, buses: np.ndarray, is_tie: np.ndarray) -> np.ndarray:
        """Which of the units at these buses cannot run, whatever their tables say."""
        return np.zeros(len(buses), bool)

    def ends_of(self, table: str, side: str) -> np.ndarray:
        """For each row of the table, that end as twice its branch plus the end."""
        if (table, side) not in self._ends:
            is_end = (self.branches.table == table)[:, None] & (self.branches.sides == side)
            ends = np.flatnonzero(is_end)
            self._ends[table, side] = ends[np.argsort(self.branches.row[ends // 2], kind="stable")]
        return self._ends[table, side]

    @cached_property
    def _by_conductor(self) -> np.ndarray:
        return np.flatnonzero(self.branches.primitive.astype(bool))

    @cached_property
    def tap_changers(self) -> dict[int, int]:
        """The branch of each regulator's tap changer, by the regulator's position."""
        first_node = len(self.tables["bus"]) + len(self.tables["trafo3w"])
        numbers = np.flatnonzero(self.branches.sides[:, 1] == "tap changer")
        return dict(
            zip((self.branches.ends[numbers, 1] - first_node).tolist(), numbers.tolist(), strict=True)
        )

    def behind(self, regulator: int) -> np.ndarray:
        """Which nodes lie on the side of a regulator that its tap does not act on."""
        bus, coils = self.end_nodes[self.tap_changers[regulator]]
        if bus not in self._without_taps_at:
            is_cut = (self.branches.sides[:, 1] == "tap changer") & (self.end_nodes[:, 0] == bus)
            self._without_taps_at[bus] = components(
                self.node_count, self.end_nodes[self.is_active & ~is_cut].tolist()
            )
        return self._without_taps_at[bus] == self._without_taps_at[bus][coils]

    @cached_property
    def end_conductors(self) -> np.ndarray:
        """Which conductors each branch has, (branch, end, conductor)."""
        found = np.tile(np.arange(4) < NEUTRAL, (len(self.end_nodes), 2, 1))
        for branch in self._by_conductor.tolist():
            primitive = self.branches.primitive[branch]
            is_used = primitive.admittance_mva.diagonal() != 0
            is_used[np.array(primitive.joined, int)] = True
            found[branch] = is_used.reshape(2, 4)
        return found

    @cached_property
    def has_conductor(self) -> np.ndarray:
        """(node, conductor). It has three columns, unless some node has a neutral."""
        if self.wiring.is_symmetrical:
            return np.ones((self.node_count, NEUTRAL), bool)
        found = np.zeros((self.node_count, 4), bool)
        np.logical_or.at(found, self.node_of_bus, self.wiring.has_conductor)
        np.logical_or.at(found, self.end_nodes, self.end_conductors)
        return found if found[:, NEUTRAL].any() else found[:, :NEUTRAL]

    @cached_property
    def phase_groups(self) -> np.ndarray:
        """A label for each (node, phase). A source energises all phases that have the label of its own."""
        pairs = []
        is_transformer = np.isin(self.branches.table, ("trafo", "trafo3w"))
        for branch in np.flatnonzero(self.is_active).tolist():
            start, end = self.end_nodes[branch].tolist()
            joined = [(i, 4 + j) for i in range(3) for j in range(3) if i == j or is_transformer[branch]]
            if primitive := self.branches.primitive[branch]:
                joined = primitive.joined
            pairs += [(4 * start + i, 4 * end + j - 4) for i, j in joined]
        return components(4 * self.node_count, pairs).reshape(-1, 4)[:, :NEUTRAL]

    @cached_property
    def moving_taps(self) -> dict[tuple[str, int], np.ndarray]:
        """The branches of each transformer whose tap moves within a run, by its table and position."""
        branches = self.branches
        is_winding = branches.sides[:, 1] != "tap changer"
        return {
            (name, row): np.flatnonzero((branches.table == name) & (branches.row == row) & is_winding)
            for name in SIDES
            for row in np.flatnonzero(_has_moving_tap(self.tables[name])).tolist()
        }

    def blocks_at_tap_mva(self, name: str, row: int, tap_pos: float, width: int) -> np.ndarray:
        """The admittances of one of `moving_taps`, as `Branches.blocks_mva` has them."""
        rows = self.tables[name].take(np.array([row]))
        rows.columns["tap_pos"] = np.array([tap_pos], float)
        tables = replace(self.tables, tables=self.tables.tables | {name: rows})
        build = transformers.two_winding if name == "trafo" else transformers.three_winding
        found = Branches.join(build(tables, CoilBranches(tables, self.wiring.has_conductor[:, NEUTRAL])))
        return found.take(found.sides[:, 1] != "tap changer").blocks_mva(width)

    @cached_property
    def _active_branches(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        start, end = self.end_nodes[self.is_active].T
        return start, end, self.branches.series_mva[self.is_active], self.branches.shift_rad[self.is_active]

    def guess_angles_rad(self, fixed_rad: np.ndarray, injection_mw: np.ndarray) -> np.ndarray:
        """The transformers' shifts plus a DC power flow. `fixed_rad` is NaN at nodes with no fixed angle."""
        start, end, series_mva, shift_rad = self._active_branches
        is_fixed = ~np.isnan(fixed_rad)
        is_energised = np.isin(self.island, self.island[is_fixed])
        free = np.flatnonzero(~is_fixed & is_energised)
        rows = np.concatenate([start, start, end, end])
        columns = np.concatenate([start, end, start, end])
        shape = self.node_count, self.node_count

        def laplacian(lag: np.ndarray) -> sparse.csr_array:
            entries = np.concatenate([series_mva, -series_mva * lag, -series_mva * lag.conj(), series_mva])
            return sparse.csr_array((entries, (rows, columns)), shape)[free]

        angles_rad = np.nan_to_num(fixed_rad)
        fixed_phasors = np.where(is_fixed, np.exp(1j * angles_rad), 0)
        if len(free):
            with_shifts = laplacian(np.exp(1j * shift_rad))
            no_load_phasors = spsolve(with_shifts[:, free], -(with_shifts @ fixed_phasors))
            angles_rad[free] = np.angle(no_load_phasors)
            without_shifts = laplacian(np.ones(len(shift_rad)))
            angles_rad[free] += spsolve(without_shifts[:, free], injection_mw[free])
        return angles_rad
