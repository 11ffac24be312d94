"""Which parts of the network are energised, and which nodes are their angle references."""

from __future__ import annotations

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np

from ..inputs.values import Values
from ..network.feeding import fed_nodes
from ..network.phases import NEUTRAL
from ..network.topology import Network, position_keys, tables_at
from ..network.wiring import Wiring
from .legs import Legs
from .units import Units

_Kept = TypeVar("_Kept")


class LruCache(Generic[_Kept]):
    """Keeps what was built for the keys that were used last."""

    def __init__(self, size: int = 64) -> None:
        self._size = size
        self._kept: OrderedDict[Hashable, _Kept] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], _Kept]) -> _Kept:
        found = self._kept.pop(key) if key in self._kept else build()
        self._kept[key] = found
        if len(self._kept) > self._size:
            self._kept.popitem(last=False)
        return found


@dataclass(frozen=True, eq=False)
class Energisation:
    """Each reference node has a fixed angle, and units that balance the power for it."""

    key: tuple[bytes, tuple[int, ...], tuple[int, ...]]
    network: Network
    references: tuple[int, ...]
    tied: tuple[int, ...]  # The nodes at which the utility is connected.
    is_cut_off: np.ndarray  # By unit.
    # Which phases of live nodes no source reaches, (node, phase). None if there is no such phase.
    is_dead: np.ndarray | None

    @cached_property
    def fingerprint(self) -> str:
        """The key as text."""
        return hashlib.sha256(self.key[0] + repr(self.key[1:]).encode()).hexdigest()

    @cached_property
    def is_live(self) -> np.ndarray:
        return np.isin(self.network.island, self.network.island[list(self.references)])

    @cached_property
    def is_energised(self) -> np.ndarray:
        """(node, conductor)"""
        found = self.network.has_conductor & self.is_live[:, None]
        if self.is_dead is not None:
            found[:, :NEUTRAL] &= ~self.is_dead
        return found

    def island_of(self, legs: Legs) -> np.ndarray:
        """For each row. It is -1 if any of the row's phases is dead."""
        island = self.island_of_bus[legs.bus]
        if self.is_dead is None:
            return island
        return np.where(
            (legs.needed & self.is_dead[self.network.node_of_bus[legs.bus]]).any(axis=1), -1, island
        )

    @cached_property
    def island_of_bus(self) -> np.ndarray:
        """-1 for a dead bus."""
        return np.where(self.is_live, self.network.island, -1)[self.network.node_of_bus]

    @cached_property
    def islands(self) -> dict[int, tuple[int, ...]]:
        """The buses of each live island."""
        labels = np.unique(self.network.island[list(self.references)]).tolist()
        return {label: tuple(np.flatnonzero(self.island_of_bus == label).tolist()) for label in labels}


class Energisations:
    def __init__(self, units: Units, wiring: Wiring, kind: type[Network] = Network) -> None:
        self._wiring = wiring
        self._units = units
        self._kind = kind
        self._networks: LruCache[Network] = LruCache()
        self._energisations: LruCache[Energisation] = LruCache()
        self._by_request: LruCache[Energisation] = LruCache()

    def of(self, values: Values, can_run: np.ndarray, honours_slack: bool = False) -> list[Energisation]:
        """For each step, given which units can run in it."""
        forming = can_run & self._units.forms_grid
        is_slack = self._units.values(values, "slack", False)[0]
        slack_key = is_slack.tobytes()
        requests = list(zip(position_keys(values), map(np.ndarray.tobytes, forming), strict=True))
        found = {}
        for step, request in enumerate(requests):
            if request not in found:
                find = partial(self._find, request[0], values, step, forming[step], is_slack, honours_slack)
                found[request] = self._by_request.get((request, slack_key, honours_slack), find)
        return [found[request] for request in requests]

    def _find(
        self,
        key: bytes,
        values: Values,
        step: int,
        forming: np.ndarray,
        is_slack: np.ndarray,
        honours_slack: bool,
    ) -> Energisation:
        units = self._units
        network = self._networks.get(key, lambda: self._kind(tables_at(values, step), self._wiring))
        node = network.node_of_bus[units.bus]
        is_cut_off = network.cuts_off(units.bus, units.is_utility)
        forming = forming & network.tables["bus"]["in_service"][units.bus] & ~is_cut_off
        tied = tuple(np.unique(node[forming & units.is_utility]).tolist())
        references = set(tied)
        if honours_slack:
            references.update(node[forming & is_slack].tolist())
        is_dead = self._dead_phases(network, forming)
        may_lead = units.forms_grid
        if is_dead is not None:
            may_lead = may_lead & ~(units.legs.needed & is_dead[node]).any(axis=1)
            key += is_dead.tobytes()
        # The choice must not depend on which units run, or every start would need new equations.
        candidates = sorted(
            np.flatnonzero(may_lead), key=lambda unit: (-units.legs.count[unit], not is_slack[unit])
        )
        unit_island = network.island[node]
        without_reference = set(unit_island[forming]) - set(network.island[list(references)])
        for island in without_reference:
            first = next(unit for unit in candidates if unit_island[unit] == island)
            references.add(int(node[first]))
        reference_nodes = tuple(sorted(references))
        whole_key = key, reference_nodes, tied
        build = partial(Energisation, whole_key, network, reference_nodes, tied, is_cut_off, is_dead)
        return self._energisations.get(whole_key, build)

    def _dead_phases(self, network: Network, forming: np.ndarray) -> np.ndarray | None:
        """An island with no three-phase source has only the phases of its widest one."""
        legs = self._units.legs
        if self._wiring.is_symmetrical and (legs.count[forming] == 3).all():
            return None
        node = network.node_of_bus[legs.bus]
        groups = []
        islands = set()
        narrow_sources = np.zeros((network.node_count, NEUTRAL), bool)
        for unit in sorted(np.flatnonzero(forming).tolist(), key=lambda unit: -legs.count[unit]):
            if legs.count[unit] == 3 or network.island[node[unit]] not in islands:
                groups += network.phase_groups[node[unit], legs.needed[unit]].tolist()
                islands.add(network.island[node[unit]])
                narrow_sources[node[unit]] |= legs.needed[unit] & (legs.count[unit] < 3)
        is_dead = network.has_conductor[:, :NEUTRAL] & ~np.isin(network.phase_groups, groups)
        # A delta winding couples all three phases, but one phase cannot feed the others through it.
        is_transformer = network.is_active & np.isin(network.branches.table, ("trafo", "trafo3w"))
        in_doubt = np.intersect1d(
            network.island[narrow_sources.any(axis=1)], network.island[network.end_nodes[is_transformer]]
        )
        if len(in_doubt):
            is_unfed = network.has_conductor[:, :NEUTRAL] & ~fed_nodes(network, narrow_sources)
            is_dead |= is_unfed & np.isin(network.island, in_doubt)[:, None]
        is_dead &= np.isin(network.island, list(islands))[:, None]
        return is_dead if is_dead.any() else None
