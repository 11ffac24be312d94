"""The transformers whose taps move within a run. Their admittances are parameters of the equations.

Each stays in the network's matrix at its neutral position, and its ends get the current that this lacks.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_slack, parameter
from ..algebra.program import Inputs, Instance
from ..inputs.values import Values
from ..model.phasor import Phasor, combine, phasor_sum
from ..model.terminal_equations import Conductors
from ..network.limits import conductor_labels, limited_conductors
from .nodes import Nodes

LOADING_LIMIT = "loading_limit"


class MovingTap:
    """One transformer. With an `offset`, each admittance is a parabola through three adjacent positions."""

    def __init__(self, circuit: Nodes, name: str, row: int) -> None:
        self._circuit = circuit
        self._network = circuit.energisation.network
        self._key = name, row
        self._rows = circuit.grid.tables[name].take(np.array([row]))
        self._branches = self._network.moving_taps[name, row]
        self.name = f"{name}_{row}"
        self._blocks_at = lru_cache(256)(self._blocks_mva)
        neutral = self._rows.get("tap_neutral", 0.0)[0]
        self._in_network_mva = self._blocks_at(neutral)
        sizes_mva = np.abs(self._in_network_mva) + np.abs(self._blocks_at(neutral + 1))
        # The admittances that are not 0, and the currents, as (branch, end, conductor).
        self._entries = np.nonzero(sizes_mva > 1e-14 * sizes_mva.max())
        self._currents = np.argwhere(sizes_mva.max(axis=(2, 4)) > 1e-14 * sizes_mva.max())

    def _blocks_mva(self, tap_pos: float) -> np.ndarray:
        return self._network.blocks_at_tap_mva(*self._key, tap_pos, self._circuit.reduction.width)

    def add(self, block: Any, nodes: list[Conductors], offsets: dict[tuple[str, int], Expr]) -> None:
        offset = offsets.get(self._key)
        powers = [1.0] if offset is None else [1.0, offset, offset**2]
        entries = list(zip(*(axis.tolist() for axis in self._entries), strict=True))
        block.g_mva = parameter(range(len(entries)), range(len(powers)))
        block.b_mva = parameter(range(len(entries)), range(len(powers)))
        block.current_mva = pyo.Var(range(len(self._currents)), range(2))
        block.flow = pyo.ConstraintList()
        slots = self._circuit.slot_of_node[self._network.end_nodes[self._branches]]
        for number, (branch, end, conductor) in enumerate(self._currents.tolist()):
            own = [k for k, (b, e, _, c, _) in enumerate(entries) if (b, e, c) == (branch, end, conductor)]
            voltages = [nodes[slots[branch, entries[k][2]]].voltages[entries[k][4]] for k in own]
            wanted = phasor_sum(
                [
                    voltage * Phasor(block.g_mva[k, order], block.b_mva[k, order]) * power
                    for k, voltage in zip(own, voltages, strict=True)
                    for order, power in enumerate(powers)
                ]
            )
            current = Phasor(block.current_mva[number, 0], block.current_mva[number, 1])
            block.flow.add(current.real == wanted.real)
            block.flow.add(current.imag == wanted.imag)
            in_network = combine([self._in_network_mva[entries[k]] for k in own], voltages)
            nodes[slots[branch, end]].inject_current(conductor, in_network - current)
        self._add_loading_limit(block)

    def _add_loading_limit(self, block: Any) -> None:
        width = self._circuit.reduction.width
        ends, conductors = self._ends()
        is_limited, percent = limited_conductors(
            self._network, self._circuit.energisation.is_energised[:, :width]
        )
        limit_mva = (self._network.branches.rating_mva.ravel() * percent / 100)[ends].tolist()
        labels = conductor_labels(conductors, width)

        def within_limit(b: Any, k: int) -> Expr:
            return (b.current_mva[k, 0] ** 2 + b.current_mva[k, 1] ** 2) * (3 / limit_mva[k]) ** 2 <= 1

        limit = pyo.Constraint(np.flatnonzero(is_limited[ends, conductors]).tolist(), rule=within_limit)
        block.add_component(LOADING_LIMIT, limit)
        add_slack(
            limit,
            Priority.NETWORK,
            lambda k: f"{self._rows.label(0)}{labels[k]} is loaded above its limit of {percent[ends[k]]:g}%",
            lambda k: limit_mva[k] / min(width, 3) / 2,
            margin=0.1,
        )

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The branch end and the conductor of each current."""
        branch, end, conductor = self._currents.T
        return 2 * self._branches[branch] + end, conductor

    def inputs(self, values: Values, steps: np.ndarray) -> Inputs:
        positions = values(self._rows, "tap_pos", self._rows.get("tap_neutral", 0.0)[0])[steps, 0]
        terms_mva = np.array([self._terms_mva(position) for position in positions.tolist()])
        return {"g_mva": terms_mva.real, "b_mva": terms_mva.imag}

    def _terms_mva(self, position: float) -> np.ndarray:
        """(entry, power of the offset)"""
        here = self._blocks_at(position)[self._entries]
        if not self._rows["controllable"][0]:
            return here[:, None]
        middle = min(max(position, self._rows["tap_min"][0] + 1), self._rows["tap_max"][0] - 1)
        below, at, above = (self._blocks_at(middle + k)[self._entries] for k in (-1, 0, 1))
        bend = (above - 2 * at + below) / 2
        return np.column_stack([here, (above - below) / 2 + 2 * bend * (position - middle), bend])

    def put_currents(self, solution: Instance, end_currents_mva: np.ndarray) -> None:
        parts = solution[f"{self.name}.current_mva"][0]
        end_currents_mva[self._ends()] = parts[:, 0] + 1j * parts[:, 1]
