"""Which phases a source can feed. A coil passes power on only if it is live at both of its ends."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

from ..inputs.tables import Tables
from .branches import switched_rows
from .graph import components
from .phases import NEUTRAL, conductor_numbers
from .topology import Network
from .windings import SIDES, has_coils

# A bus or a node, and one of its phases.
_Phase = tuple[int, int]
# The phases at each end of a wire, or of coils on one limb. Once one end is live in full, so are the others.
_Link = list[list[_Phase]]


def fed_nodes(network: Network, sources: np.ndarray) -> np.ndarray:
    """(node, phase), as is `sources`, with the switches as they stand. A delta needs all its phases."""
    links = []
    is_transformer = np.isin(network.branches.table, tuple(SIDES))
    for branch in np.flatnonzero(network.is_active).tolist():
        start, end = network.end_nodes[branch].tolist()
        joined = [(i, 4 + j) for i, j in product(range(3), repeat=2) if i == j or is_transformer[branch]]
        if primitive := network.branches.primitive[branch]:
            joined = primitive.joined
        group = components(8, joined).tolist()
        for label in {group[i] for i, _ in joined}:
            links.append(
                [
                    [(node, k) for k in range(3) if group[first + k] == label]
                    for node, first in ((start, 0), (end, 4))
                ]
            )
    return _fed(links, sources)


def fed_buses(tables: Tables, sources: np.ndarray) -> np.ndarray:
    """(bus, phase), as is `sources`, with all switches closed and all in service."""
    return _fed(_links(tables), sources)


def _links(tables: Tables) -> Iterator[_Link]:
    def end(bus: int, letters: str) -> list[_Phase]:
        return [(bus, k) for k in conductor_numbers(letters) if k < NEUTRAL]

    line, impedance, switch = tables["line"], tables["impedance"], tables["switch"]
    wires = zip(line["from_bus"], line["to_bus"], line["phases"], line["to_phases"], strict=True)
    for start, far, phases, to_phases in wires:
        for one, other in zip(phases or "abc", to_phases or phases or "abc", strict=False):
            yield [end(start, one), end(far, other)]
    pairs = [
        *np.column_stack([impedance["from_bus"], impedance["to_bus"]]),
        *np.column_stack([switch["bus"], switched_rows(tables)])[switch["et"] == "b"],
    ]
    for pair, phase in product(pairs, "abc"):
        yield [end(bus, phase) for bus in pair]
    for name, sides in SIDES.items():
        rows = tables[name]
        for row, is_by_coil in enumerate(has_coils(rows)):
            windings = [rows[f"{side}_coils"][row].split() if is_by_coil else ["abc"] for side in sides]
            for limb in zip(*windings, strict=False):
                yield [end(rows[f"{side}_bus"][row], coil) for side, coil in zip(sides, limb, strict=True)]


def _fed(links: Iterable[_Link], sources: np.ndarray) -> np.ndarray:
    links_at = defaultdict(list)
    for link in links:
        for end in link:
            for phase in end:
                links_at[phase].append((end, link))
    is_fed = sources.copy()
    waiting = [(place, phase) for place, phase in np.argwhere(sources).tolist()]
    while waiting:
        for end, link in links_at[waiting.pop()]:
            if all(is_fed[phase] for phase in end):
                reached = [phase for other in link for phase in other if not is_fed[phase]]
                for phase in reached:
                    is_fed[phase] = True
                waiting += reached
    return is_fed
