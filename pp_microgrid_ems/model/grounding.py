"""Single-phase devices in a part of the network that has no neutral."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.errors import Finding
from ..inputs.values import Values
from .demand import Demand
from .energisation import Energisation, Energisations
from .units import Units

_CAUSE = (
    "it is connected from phase to neutral, but {when}no transformer or source gives its part of the "
    "network a neutral. The results assume an ideal grounding transformer at its bus."
)
_REMEDY = 'Give the transformer a vector_group such as "Dyn", add a grounded source, or set type to "delta".'


def without_neutral(
    demand: Demand, units: Units, energisations: Energisations, values: Values, may_stop: np.ndarray
) -> Iterator[Finding]:
    """In any position of the switches in `values`, and also while the units that `may_stop` are off."""
    if not demand.is_asymmetric:
        return
    states = values.switching_states()
    in_service = units.values(states, "in_service", True)
    stopped = in_service & ~(may_stop & units.is_grounded)
    is_named = np.zeros(demand.count, bool)
    for when, running in (("", in_service), ("while the grounded units are switched off, ", stopped)):
        is_floating = np.array(
            [
                _floats(one, units, running[step])[demand.bus]
                for step, one in enumerate(energisations.of(states, running))
            ]
        )
        if is_floating.any():
            is_connected = np.hstack([states(rows, "in_service") for rows in demand.parts])
            needs_neutral = (demand.is_unbalanced(values) | (demand.legs.count < 3)) & ~demand.is_delta
            is_wrong = (is_floating & is_connected).any(axis=0) & needs_neutral & ~is_named
            for rows, part in zip(demand.parts, demand.slices, strict=True):
                yield from rows.findings(is_wrong[part], "type", _CAUSE.format(when=when), _REMEDY)
            is_named |= is_wrong
        if not may_stop.any():
            return


def _floats(energisation: Energisation, units: Units, running: np.ndarray) -> np.ndarray:
    """Which buses are live and have no path to ground."""
    network = energisation.network
    section_of_bus = network.section[network.node_of_bus]
    is_grounded = network.is_grounded.copy()
    is_grounded[section_of_bus[units.bus[running & units.is_grounded]]] = True
    return ~is_grounded[section_of_bus] & (energisation.island_of_bus >= 0)
