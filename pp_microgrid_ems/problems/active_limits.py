"""The limits that the OPF states. Most never bind, so each is added only when a solution breaks it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from ..algebra.modelling import Priority, add_slack, building, new_model, parameter
from ..algebra.program import Instance, Program
from ..model.operating_limits import OperatingLimits
from ..model.phasor import Phasor
from ..powerflow.circuit import Circuit
from ..powerflow.voltages import Row, Voltages
from .network_margins import as_excess, network_margins

_VIOLATION_TOLERANCE = 1e-7
_FIRST_BATCH = 24
# So many limits that nearly bind are stated with those that are broken.
_NEAR_ONES = 6
# A branch is very short if 1 pu across it would drive more than this many times its limit of current.
_VERY_SHORT = 1e3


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

    @property
    def is_as_built(self) -> bool:
        """There is no network, and no solution has broken a unit's limit."""
        is_lazy = np.isfinite(self.circuit.program.constraints.margin)
        return not (self.circuit.has_network or self.unit_rows[is_lazy].any())

    def add_violated(self, solved: Instance, margins: Sequence[np.ndarray]) -> bool:
        """State the limits that the solution breaks and those close to it. Returns whether it broke any."""
        circuit = self.circuit
        row_excess = circuit.program.rows(solved.values)[:, :-1].max(axis=0)
        unit_excess = np.where(self.unit_rows, -np.inf, row_excess)

        excesses = [
            (family.excess(circuit.voltages(solved)) + margin).max(axis=1)
            for family, margin in zip(circuit.limits, margins, strict=True)
        ]
        for kind, k in self.limits:
            excesses[kind][k] = -np.inf
        if all(excess.max(initial=0) <= _VIOLATION_TOLERANCE for excess in (unit_excess, *excesses)):
            return False
        self.unit_rows |= unit_excess > -circuit.program.constraints.margin
        for kind, excess in enumerate(excesses):
            if excess.max(initial=0) > _VIOLATION_TOLERANCE:
                self.limits += [(kind, k) for k in self._worst(kind, excess)]
                self._program = None
        return True

    def _worst(self, kind: int, excess: np.ndarray) -> list[int]:
        """Hundreds break together along a feeder, and stating the worst few keeps the rest."""
        family = self.circuit.limits[kind]
        stated = [k for its_kind, k in self.limits if its_kind == kind]
        is_covered = np.isin(family.twins, family.twins[stated]) & (excess <= _VIOLATION_TOLERANCE)
        worst = np.argsort(-excess, kind="stable")
        worst = worst[(excess[worst] > -family.near) & ~is_covered[worst]]
        _, firsts = np.unique(family.twins[worst], return_index=True)
        worst = worst[np.sort(firsts)]
        violated = int((excess[worst] > _VIOLATION_TOLERANCE).sum())
        return worst[: min(violated + _NEAR_ONES, max(_FIRST_BATCH, len(stated) // 2))].tolist()

    @property
    def program(self) -> Program:
        if self._program is None:
            self._program = self._build()
        return self._program

    @property
    def limit_rows(self) -> np.ndarray:
        """The row of `program` that states each of `limits`."""
        return np.flatnonzero(~self.program.is_equation)

    @building()
    def _build(self) -> Program:
        circuit = self.circuit
        model = new_model("network_limits")
        voltages = Voltages(model, circuit)
        model.margin = parameter(range(len(self.limits)))
        default_size_mw = 3 * self.scale_mw / circuit.phase_count

        def row_of(matrix: sparse.csr_array, k: int) -> Row:
            entries = slice(*matrix.indptr[k : k + 2])
            factors = zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True)
            return voltages.rewritten(dict(factors))

        def as_variable(current: Phasor, name: str) -> Phasor:
            parts = pyo.Var(range(2))
            model.add_component(f"{name}_pu", parts)
            equations = [parts[0] == current.real, parts[1] == current.imag]
            model.add_component(name, pyo.Constraint(range(2), rule=lambda _, part: equations[part]))
            return Phasor(parts[0], parts[1])

        def add_limit(number: int, kind: int, k: int) -> None:
            family = circuit.limits[kind]
            factors = row_of(family.above, k)
            above = voltages.phasor(factors)
            if sum(map(abs, factors.values())) > 2 * _VERY_SHORT:
                # Squared in terms of two nearly equal voltages, the current would be lost to rounding.
                above = as_variable(above, f"branch_current_{number}")
            excess = (
                above.squared() - voltages.phasor(row_of(family.below, k)).squared() - float(family.bound[k])
            )
            if isinstance(excess, float):
                # Pyomo refuses a constraint that has no variable.
                excess += 0 * voltages.phasors[0].real
            limit = pyo.Constraint(expr=excess + model.margin[number] <= 0)
            model.add_component(f"limit_{number}", limit)
            size_mw = float(np.nan_to_num(family.size_mw[k], nan=default_size_mw))
            priority = Priority.EQUIPMENT if family.sheds_load else Priority.NETWORK
            network = circuit.energisation.network
            add_slack(limit, priority, lambda _: family.describe(network, k), lambda _: size_mw)

        # The limits stay in the order in which they were found, so that their multipliers keep their places.
        for number, (kind, k) in enumerate(self.limits):
            add_limit(number, kind, k)
        return Program(model)


@dataclass
class StepGroup:
    """The steps of an OPF that share a topology."""

    active_limits: ActiveLimits
    steps: np.ndarray
    circuit: Instance
    network_limits: Instance | None = None
    # For each group of limits, (limit, step), as a share of the limit. Empty if no margins are held.
    margins: list[np.ndarray] = field(default_factory=list)

    def forget(self) -> None:
        """Nothing but the warm start may pass from one solve to the next, since a saved run holds no more."""
        self.margins = []
        if self.network_limits:
            self.network_limits.values[:] = self.network_limits.program.initial

    def margin_excesses(self) -> list[np.ndarray]:
        families = self.active_limits.circuit.limits
        if not self.margins:
            return [np.zeros((len(family.bound), len(self.steps))) for family in families]
        return [as_excess(family, margin) for family, margin in zip(families, self.margins, strict=True)]

    def add_violated(self) -> bool:
        return self.active_limits.add_violated(self.circuit, self.margin_excesses())

    def state_limits(self) -> bool:
        """Give the instances the limits that are active by now. Returns whether there is a new instance."""
        active = self.active_limits
        is_lazy = np.isfinite(self.circuit.program.constraints.margin)
        self.circuit.enforced[:, is_lazy] = active.unit_rows[is_lazy]
        if not active.limits:
            return False
        old = self.network_limits
        stated = old if old and old.program is active.program else Instance(active.program, self.steps)
        if old and stated is not old:
            stated.row_duals[:, : old.row_duals.shape[1]] = old.row_duals
        excesses = self.margin_excesses()
        stated["margin"] = np.column_stack([excesses[kind][k] for kind, k in active.limits])
        self.network_limits = stated
        return stated is not old

    def limit_duals(self, copy: int) -> np.ndarray:
        """The multiplier of each stated limit in one of the steps."""
        if not self.network_limits:
            return np.zeros(0)
        return self.network_limits.row_duals[copy, self.active_limits.limit_rows]

    def hold_margins(
        self,
        limits: OperatingLimits,
        running: np.ndarray,
        errors_mva: Callable[[int], np.ndarray],
        is_capped: np.ndarray,
        followed: int,
    ) -> None:
        """From the circuit's present values. Steps beyond the `followed` ones repeat the last margins."""
        circuit = self.active_limits.circuit
        self.margins = []
        by_step: list[list[np.ndarray]] = []
        for copy, t in enumerate(self.steps.tolist()):
            if t < followed or not by_step:
                samples_mva = errors_mva(t)
                if not (circuit.limits and circuit.powered and len(samples_mva)):
                    return
                near = self.circuit.one_copy(copy)
                last = network_margins(circuit, near, limits, running, samples_mva, is_capped[t])
            by_step.append(last)
        self.margins = [np.column_stack(of_family) for of_family in zip(*by_step, strict=True)]

    def only_margins_broken(self, negligible_mw: float) -> set[tuple[int, str]]:
        """The step and the text of each limit that holds, though its margin does not."""
        stated = self.network_limits
        if not (stated and self.margins):
            return set()
        with_margins = {(relaxed.step, relaxed.text) for relaxed in stated.relaxed(negligible_mw)}
        stated["margin"] = 0.0
        return with_margins - {(relaxed.step, relaxed.text) for relaxed in stated.relaxed(negligible_mw)}

    def widest_margins(self, copy: int) -> dict[str, float]:
        """As columns of `Result.steps`."""
        if not self.margins:
            return {}
        families = self.active_limits.circuit.limits
        widest = [
            float((margin[:, copy] * family.limit)[np.isfinite(family.limit)].max(initial=0))
            for family, margin in zip(families, self.margins, strict=True)
        ]
        lower_pu, upper_pu, _, loading_percent, *_ = widest
        return {"margin_vm_pu": max(lower_pu, upper_pu), "margin_loading_percent": loading_percent}
