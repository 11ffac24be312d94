"""The rows of all tables that draw a given power, joined into one list, and how they are shed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Priority, add_slack, parameter
from ..algebra.program import Inputs
from ..data.errors import Finding
from ..inputs.tables import Table, Tables
from ..inputs.values import Values
from .terminal_equations import Node, Phasor, TerminalEquations, add_phasor_output, phasor_sum

# Power goes with the voltage to the power 0, 1 or 2: constant power, current or impedance.
_EXPONENTS = range(3)


@dataclass(frozen=True)
class DemandKind:
    """`nominal_mva` gives (step, row, leg, exponent), and `has_exponent` says which of those a row uses."""

    rows: Table
    nominal_mva: Callable[[Table, Values], np.ndarray]
    has_exponent: np.ndarray
    # For each power that is given leg by leg, its three columns.
    leg_columns: Sequence[Sequence[str]] = ()
    draws: int = 1
    can_be_shed: bool = True


class Demand:
    """Rows of one bus and price are shed together."""

    def __init__(self, tables: Tables, kinds: list[DemandKind], findings: list[Finding]) -> None:
        self.tables = tables
        self.findings = findings
        self._kinds = kinds
        self.parts = [kind.rows for kind in kinds]
        sizes = [len(rows) for rows in self.parts]
        self.slices = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.count = sum(sizes)
        self.bus = self._column("bus", -1)
        self.is_delta = self._column("type", "") == "delta"
        self.draws = np.repeat([kind.draws for kind in self._kinds], sizes)
        self.is_asymmetric = any(kind.leg_columns for kind in self._kinds)

        self.shed_eur_per_mwh = self._column("shed_eur_per_mwh", np.inf)
        self.can_be_shed = np.repeat([kind.can_be_shed for kind in self._kinds], sizes)
        # A load with no price is the last to be shed.
        self.prices, self.price_class = np.unique(self.shed_eur_per_mwh, return_inverse=True)
        keys = (self.bus * len(self.prices) + self.price_class)[self.can_be_shed]
        groups, group = np.unique(keys, return_inverse=True)
        self.group = np.full(self.count, -1)
        self.group[self.can_be_shed] = group
        self.group_bus, self.group_class = np.divmod(groups, max(len(self.prices), 1))

    def _column(self, name: str, otherwise: Any) -> np.ndarray:
        return np.concatenate([rows.get(name, otherwise) for rows in self.parts])

    def shed_weight(self, price_class: int) -> float:
        """From 1 to below 2, so that the load with the lower price is shed first."""
        return 1 + price_class / len(self.prices)

    def nominal_mva(self, values: Values) -> np.ndarray:
        """The power drawn at nominal voltage, (step, row, leg, exponent)."""
        parts = []
        for kind in self._kinds:
            rows = kind.rows
            scaling = kind.draws * values(rows, "scaling", 1.0) * values(rows, "in_service")
            parts.append(kind.nominal_mva(rows, values) * scaling[..., None, None])
        return np.concatenate(parts, axis=1)

    def is_unbalanced(self, values: Values) -> np.ndarray:
        """Which rows draw unequal powers on their legs in some step."""
        parts = []
        for kind in self._kinds:
            is_unequal = np.zeros(len(kind.rows), bool)
            for legs in kind.leg_columns:
                first, *others = (values(kind.rows, column) for column in legs)
                for other in others:
                    is_unequal |= ~np.isclose(first, other, rtol=1e-6, atol=0).all(axis=0)
            parts.append(is_unequal)
        return np.concatenate(parts)

    def sheddable_mw(self, nominal_mva: np.ndarray) -> np.ndarray:
        """(step, group). A purely reactive load counts a little, so that shedding it is not free."""
        total_mva = nominal_mva.sum(axis=(2, 3))[:, self.can_be_shed]
        size_mw = np.maximum(total_mva.real, 0.01 * np.abs(total_mva.imag))
        by_group_mw = np.zeros((len(nominal_mva), len(self.group_bus)))
        np.add.at(by_group_mw.T, self.group[self.can_be_shed], size_mw.T)
        return by_group_mw

    def served(self, shed_share: np.ndarray) -> np.ndarray:
        """The share of each row that stays on, from the share of each group that is shed."""
        return 1 - np.append(shed_share, 0.0)[self.group]

    def add_circuit(self, equations: TerminalEquations, block: Any) -> None:
        rows = range(self.count)
        legs = range(equations.phase_count)
        groups = range(len(self.group_bus))
        block.p_mw = parameter(rows, legs, _EXPONENTS)
        block.q_mvar = parameter(rows, legs, _EXPONENTS)
        block.sheddable_mw = parameter(groups)
        block.share_per_mw = parameter(groups)
        block.shed_mw = pyo.Var(groups, bounds=lambda b, g: (0, b.sheddable_mw[g]))
        bus_label = self.tables["bus"].label
        add_slack(
            block.shed_mw,
            Priority.LOAD,
            lambda g: f"shed {{amount}} MW at {bus_label(int(self.group_bus[g]))}",
            lambda g: self.shed_weight(int(self.group_class[g])),
        )
        on_legs = [[Phasor()] * len(legs)] * self.count
        on_phases = [[Phasor()] * len(legs)] * self.count
        for row, exponents in enumerate(self._exponents()):
            node = equations.node_of_bus.get(self.bus[row])
            if node is None:
                continue
            on_legs[row] = self._leg_powers(block, node, row, exponents)
            on_phases[row] = node.phase_powers(bool(self.is_delta[row]), on_legs[row])
            node.inject([power * -1.0 for power in on_phases[row]])
        add_phasor_output(block, "leg_mva", on_legs, legs)
        delta_powers = [on_phases[row] for row in np.flatnonzero(self.is_delta)]
        add_phasor_output(block, "delta_phase_mva", delta_powers, legs)

    def _leg_powers(self, block: Any, node: Node, row: int, exponents: list[int]) -> list[Phasor]:
        """What a row draws on each leg at the node's voltage, after shedding."""
        group = int(self.group[row])
        is_delta = bool(self.is_delta[row])
        served = 1 - block.shed_mw[group] * block.share_per_mw[group] if group >= 0 else 1.0
        powers = []
        for leg in range(node.equations.phase_count):
            zip_parts = []
            for exponent in exponents:
                nominal = Phasor(block.p_mw[row, leg, exponent], block.q_mvar[row, leg, exponent])
                zip_parts.append(nominal * node.magnitude(is_delta, leg, exponent))
            powers.append(phasor_sum(zip_parts) * served)
        return powers

    def _exponents(self) -> Iterator[list[int]]:
        """For each row, the voltage exponents that it uses."""
        for kind in self._kinds:
            for is_used in np.broadcast_to(kind.has_exponent, (len(kind.rows), len(_EXPONENTS))):
                yield np.flatnonzero(is_used).tolist()

    def circuit_inputs(self, nominal_mva: np.ndarray, phase_count: int) -> Inputs:
        sheddable_mw = self.sheddable_mw(nominal_mva)
        legs_mva = nominal_mva if phase_count == 3 else nominal_mva.mean(axis=2, keepdims=True)
        share_per_mw = np.divide(1, sheddable_mw, out=np.zeros_like(sheddable_mw), where=sheddable_mw > 0)
        return {
            "p_mw": legs_mva.real,
            "q_mvar": legs_mva.imag,
            "sheddable_mw": sheddable_mw,
            "share_per_mw": share_per_mw,
        }
