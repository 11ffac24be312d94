"""The nominal voltage of each bus, checked against the windings and sources that it is wired to.

OpenDSS takes the listed base that is nearest to the voltage from a bus's first node to ground, however far.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from statistics import median_low

import numpy as np

from ...network.branches import SQRT3
from ...network.graph import components
from .element import Element

_PHASE_NODES = {1, 2, 3}
# Wide enough for 12.47 kV on a 13.2 kV winding. It still tells 208 V from 240 V.
_SAME_LEVEL = 0.1


@dataclass
class _Ratings:
    """Of the buses that lines join. All are voltages from phase to phase."""

    in_wye_kv: list[float] = field(default_factory=list)
    in_delta_kv: list[float] = field(default_factory=list)
    nodes_in_wye: set[int] = field(default_factory=set)

    def add_coil(self, nodes: set[int], coil_kv: float) -> None:
        if nodes <= _PHASE_NODES:
            self.in_delta_kv.append(coil_kv)
        elif nodes & _PHASE_NODES:
            self.in_wye_kv.append(SQRT3 * coil_kv)
            self.nodes_in_wye |= nodes & _PHASE_NODES

    def nominal_kv(self, given_kv: float, listed_kv: list[float]) -> float:
        # The centre tap of a high-leg delta says nothing of the voltage between its phases.
        is_delta = self.in_delta_kv and self.nodes_in_wye != _PHASE_NODES
        rated_kv = self.in_delta_kv if is_delta else self.in_delta_kv + self.in_wye_kv
        if not rated_kv or any(abs(given_kv / kv - 1) < _SAME_LEVEL for kv in rated_kv):
            return given_kv
        usual_kv = median_low(rated_kv)
        nearest_kv = min(listed_kv, key=lambda kv: abs(kv - usual_kv), default=usual_kv)
        return nearest_kv if abs(nearest_kv / usual_kv - 1) < _SAME_LEVEL else usual_kv


def nominal_kv(elements: list[Element], given_kv: dict[str, float], listed_kv: list[float]) -> list[float]:
    """For each bus of `given_kv`, which has OpenDSS's choice from `listed_kv`."""
    number = {name: k for k, name in enumerate(given_kv)}
    pairs = []
    coils = []
    for element in elements:
        if element.kind in ("line", "reactor", "capacitor", "vsource", "transformer"):
            element.activate()
            buses = [number[name] for name in element.buses]
            if element.kind in ("vsource", "transformer"):
                coils += [(buses[terminal], nodes, kv) for terminal, nodes, kv in _coils(element)]
            else:
                pairs.append([buses[0], buses[-1]])
    system = components(len(number), pairs).tolist()
    ratings: defaultdict[int, _Ratings] = defaultdict(_Ratings)
    for bus, nodes, coil_kv in coils:
        ratings[system[bus]].add_coil(nodes, coil_kv)
    return [ratings[system[number[name]]].nominal_kv(kv, listed_kv) for name, kv in given_kv.items()]


def _coils(element: Element) -> list[tuple[int, set[int], float]]:
    """The terminal, the two nodes and the rated voltage of each coil. A source counts as a wye winding."""
    if element.kind == "vsource":
        return [(0, {node, 0}, element.number("basekv") / SQRT3) for node in _PHASE_NODES]
    count = element.phase_count
    nodes = element.engine.CktElement.NodeOrder()
    api = element.engine.Transformers
    api.Name(element.name)
    found = []
    for terminal, wires in enumerate(np.reshape(nodes, (api.NumWindings(), -1)).tolist()):
        api.Wdg(terminal + 1)
        is_delta = api.IsDelta() and count > 1
        coil_kv = api.kV() / (1 if is_delta or count == 1 else SQRT3)
        for k in range(count):
            found.append((terminal, {wires[k], wires[(k + 1) % count if is_delta else count]}, coil_kv))
    return found
