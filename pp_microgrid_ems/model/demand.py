"""The rows of all tables that draw a given power, joined into one list, and how they are shed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Priority, add_slack, parameter
from ..algebra.program import Inputs
from ..data.errors import Finding
from ..inputs.tables import Table, Tables
from ..inputs.values import Values
from ..network.wiring import Wiring
from .legs import Legs
from .phasor import Phasor
from .terminal_equations import Conductors, TerminalEquations, add_leg_output, node_of_row
from .voltage_dependence import VoltageDependence


@dataclass(frozen=True)
class DemandKind:
    """`nominal_mva` gives (step, row, leg, exponent), and `has_exponent` says which of those a row uses.

    The exponents of the voltage are 0, 1 and 2: constant power, current and impedance.
    Without `leg_columns`, a third is given on each leg, and is spread over the legs that the row has.
    """

    rows: Table
    nominal_mva: Callable[[Table, Values], np.ndarray]
    has_exponent: np.ndarray
    # For each power that is given leg by leg, its three columns.
    leg_columns: Sequence[Sequence[str]] = ()
    draws: int = 1
    can_be_shed: bool = True
    # The voltage at which each row draws its nominal power, if not its bus's.
    rated_kv: np.ndarray | float = np.nan


class Demand:
    """Rows of one bus and price are shed together."""

    def __init__(self, tables: Tables, kinds: list[DemandKind], findings: list[Finding]) -> None:
        self.tables = tables
        self.wiring = Wiring(tables)
        self._kinds = kinds
        self.parts = [kind.rows for kind in kinds]
        sizes = [len(rows) for rows in self.parts]
        self.slices = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.count = sum(sizes)
        self.bus = self._column("bus", -1)
        self.is_delta = self._column("type", "") == "delta"
        self.draws = np.repeat([kind.draws for kind in self._kinds], sizes)
        self.legs = Legs.of(self.wiring, self.bus, self._column("phases", "").astype(object), self.is_delta)
        is_by_leg = np.repeat([bool(kind.leg_columns) for kind in kinds], sizes)
        self._leg_factor = np.where(is_by_leg[:, None], self.legs.is_there, 3 * self.legs.share)
        self.is_asymmetric = bool(is_by_leg.any()) or not self.legs.are_three_phase
        rated_kv = np.concatenate([np.broadcast_to(kind.rated_kv, len(kind.rows)) for kind in kinds])
        self.voltage_dependence = VoltageDependence(
            self._column,
            has_exponent=np.concatenate(
                [np.broadcast_to(kind.has_exponent, (len(kind.rows), 3)) for kind in kinds]
            ),
            rated_pu=self.legs.rated_pu(rated_kv, tables["bus"]["vn_kv"]),
        )
        self.findings = [*findings, *self.on_missing_legs(Values(tables))]
        for rows, part in zip(self.parts, self.slices, strict=True):
            self.findings += self.legs.findings(self.wiring, rows, part)

        self.shed_eur_per_mwh = self._column("shed_eur_per_mwh", np.inf)
        self.booked_shed_eur_per_mwh = np.nan_to_num(self.shed_eur_per_mwh, posinf=0)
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
        parts = [np.zeros((values.steps, 0, 3, 3), complex)]
        for kind in (kind for kind in self._kinds if len(kind.rows)):
            rows = kind.rows
            scaling = kind.draws * values(rows, "scaling", 1.0) * values(rows, "in_service")
            parts.append(kind.nominal_mva(rows, values) * scaling[..., None, None])
        nominal_mva = np.concatenate(parts, axis=1)
        return nominal_mva if self.legs.are_three_phase else nominal_mva * self._leg_factor[..., None]

    def on_missing_legs(self, values: Values) -> Iterator[Finding]:
        for kind, part in zip(self._kinds, self.slices, strict=True):
            for columns in kind.leg_columns if not self.legs.are_three_phase else ():
                for column, is_there in zip(columns, self.legs.is_there[part].T, strict=True):
                    is_lost = values(kind.rows, column).any(axis=0) & ~is_there
                    cause = f"{column} is on a phase that it or its bus lacks."
                    yield from kind.rows.findings(is_lost, column, cause, "Put it on another phase.")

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
        served = np.ones((*shed_share.shape[:-1], self.count))
        served[..., self.can_be_shed] -= shed_share[..., self.group[self.can_be_shed]]
        return served

    def add_circuit(
        self, equations: TerminalEquations, block: Any, conductors: Mapping[int, Conductors]
    ) -> None:
        """`conductors` has those of each row that is supplied."""
        legs = range(equations.phase_count)
        terms = self.voltage_dependence.terms(self.legs.is_there, equations.phase_count)
        groups = range(len(self.group_bus))
        block.p_mw = parameter(range(len(terms)))
        block.q_mvar = parameter(range(len(terms)))
        block.sheddable_mw = parameter(groups)
        block.share_per_mw = parameter(groups)
        block.shed_mw = pyo.Var(groups, bounds=lambda b, g: (0, b.sheddable_mw[g]))
        bus_label = self.tables["bus"].label
        add_slack(
            block.shed_mw,
            Priority.LOAD,
            lambda g: f"shed {{amount}} MW at {bus_label(int(self.group_bus[g]))}",
            lambda g: self.shed_weight(int(self.group_class[g])),
            bus=lambda g: int(self.group_bus[g]),
        )
        by_leg: dict[tuple[int, int], list[tuple[Phasor, float]]] = defaultdict(list)
        for number, (row, leg, term) in enumerate(terms.tolist()):
            group = int(self.group[row])
            served = 1 - block.shed_mw[group] * block.share_per_mw[group] if group >= 0 else 1.0
            nominal = Phasor(block.p_mw[number], block.q_mvar[number]) * served
            by_leg[row, leg] += self.voltage_dependence.parts(row, term, nominal)
        powers = {}
        for row, at_bus in conductors.items():
            node = node_of_row(at_bus, self.legs, row)
            powers[row] = node, [node.draw(leg, by_leg[row, phase]) for leg, phase in enumerate(node.phases)]
        add_leg_output(block, "leg_mva", powers, self.count, legs)

    def shedding_inputs(self, nominal_mva: np.ndarray) -> Inputs:
        sheddable_mw = self.sheddable_mw(nominal_mva)
        share_per_mw = np.divide(1, sheddable_mw, out=np.zeros_like(sheddable_mw), where=sheddable_mw > 0)
        return {"sheddable_mw": sheddable_mw, "share_per_mw": share_per_mw}

    def power_inputs(
        self, nominal_mva: np.ndarray, phase_count: int, vm_pu: np.ndarray | None, for_opf: bool = False
    ) -> Inputs:
        """`vm_pu` is (step, row, leg), and says on which part of its curve each leg is."""
        dependence = self.voltage_dependence
        terms_mva = dependence.coefficients_mva(nominal_mva, vm_pu, for_opf)
        if phase_count == 1:
            terms_mva = terms_mva.mean(axis=2, keepdims=True)
        rows, legs, terms = dependence.terms(self.legs.is_there, phase_count).T
        stated_mva = terms_mva[:, rows, legs, terms]
        return {"p_mw": stated_mva.real, "q_mvar": stated_mva.imag}
