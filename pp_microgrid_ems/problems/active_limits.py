"""The limits that the OPF states. Most never bind, so each is added only when a solution breaks it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from ..algebra.modelling import Priority, add_slack, new_model
from ..algebra.program import Instance, Program
from ..model.terminal_equations import Phasor, combine
from ..powerflow.circuit import Circuit
from ..powerflow.equations import add_voltages

_VIOLATION_TOLERANCE = 1e-7
_FIRST_BATCH = 24


class ActiveLimits:
    """`unit_rows` marks the circuit's own rows that are stated; `limits` lists the network's."""

    def __init__(self, circuit: Circuit, scale_mw: float, active_limits: dict[str, dict[str, Any]]) -> None:
        """`active_limits` holds the stated limits of each topology from one solve to the next."""
        # Voltage-dependent loads would draw the voltage down without end, so its limits are stated at once.
        source_buses = circuit.grid.units.bus[circuit.regulating]
        voltage_limits = [
            (kind, k)
            for kind, family in enumerate(circuit.limits[:2])
            for k in np.flatnonzero(np.isin(family.rows, source_buses)).tolist()
        ]
        initial = {
            "scale_mw": scale_mw,
            "unit_rows": np.isinf(circuit.program.constraints.margin),
            "limits": voltage_limits,
        }
        stated = active_limits.setdefault(circuit.energisation.fingerprint, initial)
        self.circuit = circuit
        self.scale_mw = stated["scale_mw"]
        self.unit_rows = stated["unit_rows"]
        self.limits = stated["limits"]
        self._program: Program | None = None

    def add_violated(self, solved: Instance) -> bool:
        """State the limits that the solution breaks and those close to it. Returns whether it broke any."""
        circuit = self.circuit
        row_excess = circuit.program.rows(solved.values)[:, :-1].max(axis=0)
        unit_excess = np.where(self.unit_rows, -np.inf, row_excess)
        excesses = [family.excess(circuit.voltages(solved)).max(axis=1) for family in circuit.limits]
        for kind, k in self.limits:
            excesses[kind][k] = -np.inf
        if all(excess.max(initial=0) <= _VIOLATION_TOLERANCE for excess in (unit_excess, *excesses)):
            return False
        self.unit_rows |= unit_excess > -circuit.program.constraints.margin
        if any(excess.max(initial=0) > _VIOLATION_TOLERANCE for excess in excesses):
            # Hundreds break together along a feeder, and stating the worst few keeps the rest.
            batch = max(_FIRST_BATCH, len(self.limits) // 2)
            for kind, (family, excess) in enumerate(zip(circuit.limits, excesses, strict=True)):
                worst = np.argsort(-excess, kind="stable")[:batch]
                self.limits += [(kind, k) for k in worst[excess[worst] > -family.near].tolist()]
            self._program = None
        return True

    @property
    def program(self) -> Program:
        if self._program is None:
            self._program = self._build()
        return self._program

    def _build(self) -> Program:
        circuit = self.circuit
        model = new_model("network_limits")
        nodes = add_voltages(model, circuit.slot_count, circuit.phase_count)
        voltages = [phasor for node in nodes for phasor in node]
        default_size_mw = 3 * self.scale_mw / circuit.phase_count

        def row_of(matrix: sparse.csr_array, k: int) -> Phasor:
            entries = slice(*matrix.indptr[k : k + 2])
            return combine(matrix.data[entries], [voltages[column] for column in matrix.indices[entries]])

        def add_limit(name: str, kind: int, k: int) -> None:
            family = circuit.limits[kind]
            above = row_of(family.above, k).squared()
            below = row_of(family.below, k).squared()
            excess = above - below - float(family.bound[k])
            if isinstance(excess, float):
                # Pyomo refuses a constraint that has no variable.
                excess += 0 * voltages[0].real
            limit = pyo.Constraint(expr=excess <= 0)
            model.add_component(name, limit)
            size_mw = float(np.nan_to_num(family.size_mw[k], nan=default_size_mw))
            priority = Priority.EQUIPMENT if family.sheds_load else Priority.NETWORK
            network = circuit.energisation.network
            add_slack(limit, priority, lambda _: family.describe(network, k), lambda _: size_mw)

        # The limits stay in the order in which they were found, so that their multipliers keep their places.
        for number, (kind, k) in enumerate(self.limits):
            add_limit(f"limit_{number}", kind, k)
        return Program(model)
