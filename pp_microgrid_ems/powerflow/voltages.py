"""The network's unknowns: a voltage for each conductor, and the currents of very short branches.

Across a very short branch, a current is the small difference of two large terms in Y times V. The power
balances at its ends are then nearly the same row, which stalls the OPF's solver. So the currents at one
end are unknowns too, and they replace that end's voltages in all that is linear in the voltages.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Block
from ..model.phasor import Phasor, combine
from ..model.terminal_equations import TerminalEquations
from .nodes import Nodes

# A branch is very short if its admittance is so many times that of any other at its two ends.
_VERY_SHORT = 300
# A conductor with a smaller share of such a branch's admittance does not pass through it.
_LEAST_SHARE = 0.01

# Complex factors by the number of an unknown.
Row = dict[int, complex]


class Voltages:
    """The unknowns are numbered as the conductors of the slots, and then the currents."""

    NAMES = "v_re", "v_im", "short_branch_re_mva", "short_branch_im_mva"

    def __init__(self, model: Block, circuit: Nodes) -> None:
        self._circuit = circuit
        self._number = (np.cumsum(circuit.has_conductor) - 1).reshape(circuit.has_conductor.shape)
        count = int(circuit.has_conductor.sum())
        # Each voltage that a current replaces, in terms of the other unknowns.
        self._replaced: dict[int, Row] = {}
        for slot, conductors in _ends_of_short_branches(circuit):
            self._replace(slot, conductors, first_current=count + len(self._replaced))

        self.phasors: list[Phasor] = []
        for names, size in ((self.NAMES[:2], count), (self.NAMES[2:], len(self._replaced))):
            real, imag = pyo.Var(range(size)), pyo.Var(range(size))
            model.add_component(names[0], real)
            model.add_component(names[1], imag)
            self.phasors += map(Phasor, real.values(), imag.values())

    def _admittances_mva(self, slot: int, conductor: int) -> Row:
        """A row of Y."""
        circuit = self._circuit
        row: Row = {}
        for far_node, block in circuit.reduction.admittance_mva[circuit.reduction.kept[slot]].items():
            far = circuit.slot_of_node[far_node]
            is_there = circuit.has_conductor[far]
            row.update(
                zip(self._number[far, is_there].tolist(), block[conductor, is_there].tolist(), strict=True)
            )
        return row

    def _replace(self, slot: int, conductors: list[int], first_current: int) -> None:
        """Solve Y V = I at these conductors for their own voltages."""
        own = self._number[slot, conductors].tolist()
        rows = [self._admittances_mva(slot, conductor) for conductor in conductors]
        others = [k for k in rows[0] if k not in own]
        impedance = np.linalg.inv([[row[k] for k in own] for row in rows])
        by_others = -impedance @ np.array([[row[k] for k in others] for row in rows])
        unknowns = [*others, *range(first_current, first_current + len(own))]
        for k, factors in zip(own, np.hstack([by_others, impedance]).tolist(), strict=True):
            self._replaced[k] = dict(zip(unknowns, factors, strict=True))

    def rewritten(self, row: Row) -> Row:
        """A sum of voltages, without those that a current replaces."""
        found: Row = defaultdict(complex)
        for k, factor in row.items():
            for unknown, share in self._replaced.get(k, {k: 1}).items():
                found[unknown] += factor * share
        return found

    def phasor(self, row: Row) -> Phasor:
        return combine(row.values(), [self.phasors[k] for k in row])

    def network_current(self, slot: int, conductor: int) -> Phasor:
        """From one conductor of a slot into the network."""
        return self.phasor(self.rewritten(self._admittances_mva(slot, conductor)))

    def add_short_branches(self, equations: TerminalEquations) -> None:
        for k, row in self._replaced.items():
            equations.equate("short_branch", self.phasors[k], self.phasor(row))


def _ends_of_short_branches(circuit: Nodes) -> Iterable[tuple[int, list[int]]]:
    """For each, the slot at one end, and those of its conductors whose currents are independent."""
    admittance = circuit.reduction.admittance_mva
    sizes = {
        node: {far: float(np.abs(block).max()) for far, block in row.items() if far != node}
        for node, row in admittance.items()
    }
    for node, by_far in sizes.items():
        for far, size_mva in by_far.items():
            others = [y for end in (node, far) for k, y in sizes[end].items() if k not in (node, far)]
            if node < far and others and size_mva > _VERY_SHORT * max(others):
                slot = circuit.slot_of_node[node]
                own_mva = admittance[node][node] * circuit.has_conductor[slot]
                yield slot, _independent(own_mva, _LEAST_SHARE * size_mva)


def _independent(own_mva: np.ndarray, least_mva: float) -> list[int]:
    """The pivots of a Gaussian elimination. A delta winding, for one, has only two among its three phases."""
    pivots = []
    for k in range(len(own_mva)):
        if abs(own_mva[k, k]) > least_mva:
            pivots.append(k)
            own_mva = own_mva - np.outer(own_mva[:, k], own_mva[k]) / own_mva[k, k]
    return pivots
