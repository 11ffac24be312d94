"""Which parts of the network are alive, and what sets their angle."""

from __future__ import annotations

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np

from ..network.topology import Network, position_keys, tables_at
from ..network.values import Values
from .fleet import Fleet

_Kept = TypeVar("_Kept")


class Recent(Generic[_Kept]):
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
class Layout:
    """Each reference node has a fixed angle, and units that balance the power for it."""

    key: tuple[bytes, tuple[int, ...], tuple[int, ...]]
    network: Network
    references: tuple[int, ...]
    tied: tuple[int, ...]
    is_cut_off: np.ndarray

    @cached_property
    def fingerprint(self) -> str:
        """The key as text."""
        return hashlib.sha256(self.key[0] + repr(self.key[1:]).encode()).hexdigest()

    @cached_property
    def is_live(self) -> np.ndarray:
        return np.isin(self.network.island, self.network.island[list(self.references)])

    @cached_property
    def island_of_bus(self) -> np.ndarray:
        """-1 for a dead bus."""
        return np.where(self.is_live, self.network.island, -1)[self.network.node_of_bus]

    @cached_property
    def islands(self) -> dict[int, tuple[int, ...]]:
        """The buses of each live island."""
        labels = np.unique(self.network.island[list(self.references)]).tolist()
        return {label: tuple(np.flatnonzero(self.island_of_bus == label).tolist()) for label in labels}


class Layouts:
    def __init__(self, fleet: Fleet, kind: type[Network] = Network) -> None:
        self._fleet = fleet
        self._kind = kind
        self._networks: Recent[Network] = Recent()
        self._layouts: Recent[Layout] = Recent()
        self._asked: Recent[Layout] = Recent()

    def of(self, values: Values, can_run: np.ndarray, honours_slack: bool = False) -> list[Layout]:
        """For each step, given which units can run in it."""
        forming = can_run & self._fleet.forms_grid
        is_slack = self._fleet.values(values, "slack", False)[0]
        return [
            self._asked.get(
                (key, forming[step].tobytes(), is_slack.tobytes(), honours_slack),
                partial(self._find, key, values, step, forming[step], is_slack, honours_slack),
            )
            for step, key in enumerate(position_keys(values))
        ]

    def _find(
        self,
        key: bytes,
        values: Values,
        step: int,
        forming: np.ndarray,
        is_slack: np.ndarray,
        honours_slack: bool,
    ) -> Layout:
        fleet = self._fleet
        network = self._networks.get(key, lambda: self._kind(tables_at(values, step)))
        node = network.node_of_bus[fleet.bus]
        is_cut_off = network.cuts_off(fleet.bus, fleet.is_utility)
        forming = forming & network.tables["bus"]["in_service"][fleet.bus] & ~is_cut_off
        tied = tuple(np.unique(node[forming & fleet.is_utility]).tolist())
        references = {*tied, *(node[forming & is_slack].tolist() if honours_slack else ())}
        # The choice must not depend on which units run, or every start would need new equations.
        candidates = sorted(np.flatnonzero(fleet.forms_grid), key=lambda unit: not is_slack[unit])
        for island in set(network.island[node[forming]]) - set(network.island[list(references)]):
            references.add(
                next(int(node[unit]) for unit in candidates if network.island[node[unit]] == island)
            )
        whole_key = key, tuple(sorted(references)), tied
        return self._layouts.get(whole_key, lambda: Layout(whole_key, network, *whole_key[1:], is_cut_off))
