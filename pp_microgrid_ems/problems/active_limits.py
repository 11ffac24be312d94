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

_BROKEN = 1e-7
_FIRST_BATCH = 24


class ActiveLimits:
    """`unit_rows` marks the circuit's own rows that are stated; `limits` lists the network's."""

    def __init__(self, circuit: Circuit, scale_mw: float, active_limits: dict[str, dict[str, Any]]) -> None:
        """`active_limits` keeps what is stated, by topology."""
        # Loads that depend on the voltage would draw it down without end, so start with its limits.
        sources = circuit.grid.units.bus[circuit.regulating]
        limits = [
            (kind, k)
            for kind, family in enumerate(circuit.limits[:2])
            for k in np.flatnonzero(np.isin(family.rows, sources)).tolist()
        ]
        first = {
            "scale_mw": scale_mw,
            "unit_rows": np.isinf(circuit.program.constraints.margin),
            "limits": limits,
        }
        kept = active_limits.setdefault(circuit.energisation.fingerprint, first)
        self.circuit = circuit
        self.scale_mw = kept["scale_mw"]
        self.unit_rows = kept["unit_rows"]
        self.limits = kept["limits"]
        self._program: Program | None = None

    def widen(self, solved: Instance) -> bool:
        """If the solution breaks a limit that is not stated, state it and those near to breaking."""
        circuit = self.circuit
        constraints = self.circuit.program.constraints
        unit_excess = np.where(
            self.unit_rows, -np.inf, circuit.program.rows(solved.values)[:, :-1].max(axis=0)
        )
        excesses = [family.excess(circuit.voltages(solved)).max(axis=1) for family in circuit.limits]
        for kind, k in self.limits:
            excesses[kind][k] = -np.inf
        if all(excess.max(initial=0) <= _BROKEN for excess in (unit_excess, *excesses)):
            return False
        self.unit_rows |= unit_excess > -constraints.margin
        if any(excess.max(initial=0) > _BROKEN for excess in excesses):
            # Along a feeder hundreds break together, and the worst few hold the rest.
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
        voltages = [
            phasor for node in add_voltages(model, circuit.slot_count, circuit.phase_count) for phasor in node
        ]
        limits = [(circuit.limits[kind], k) for kind, k in self.limits]

        def row_of(matrix: sparse.csr_array, k: int) -> Phasor:
            entries = slice(*matrix.indptr[k : k + 2])
            return combine(matrix.data[entries], [voltages[column] for column in matrix.indices[entries]])

        # One constraint each, in the order of their finding, so that multipliers keep their places.
        for number, (family, k) in enumerate(limits):
            excess = (
                row_of(family.above, k).squared() - row_of(family.below, k).squared() - float(family.bound[k])
            )
            if isinstance(excess, float):
                excess += 0 * voltages[0].real
            model.add_component(f"limit_{number}", limit := pyo.Constraint(expr=excess <= 0))
            size_mw = float(np.nan_to_num(family.size_mw[k], nan=3 * self.scale_mw / circuit.phase_count))
            add_slack(
                limit,
                Priority.EQUIPMENT if family.sheds_load else Priority.NETWORK,
                lambda _, family=family, k=k: family.describe(circuit.energisation.network, k),
                lambda _, size_mw=size_mw: size_mw,
            )
        return Program(model)
