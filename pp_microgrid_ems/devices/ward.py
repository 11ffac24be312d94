"""The voltage source of an extended ward, `xward`. Its load is part of the demand."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ..algebra.modelling import parameter
from ..algebra.program import Inputs
from ..data.errors import Finding
from ..inputs.tables import Column
from ..inputs.values import Values
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.phasor import Phasor
from ..model.terminal_equations import Node, Terminal, TerminalEquations
from ..model.unit import VM_PU, Unit
from ..model.units import Role
from ..network.flows import Results
from ..network.phases import TO_SEQUENCES


class WardSource(Unit):
    """A source of reactive power alone, at `vm_pu` behind the ward's impedance.

    The loss in that impedance counts as the network's.
    """

    NAME = "ward_source"
    COLUMNS: ClassVar = {"xward": (VM_PU, Column("r_ohm", required=True), Column("x_ohm", required=True))}
    ROLE = Role.OTHER
    INJECTS = -1

    @property
    def is_dispatched(self) -> np.ndarray:
        return np.zeros(len(self.rows), bool)

    @property
    def is_grounded(self) -> np.ndarray:
        return np.ones(len(self.rows), bool)

    @property
    def sets_q(self) -> np.ndarray:
        return np.zeros(len(self.rows), bool)

    @property
    def _impedance_per_mva(self) -> np.ndarray:
        impedance_ohm = self.rows["r_ohm"] + 1j * self.rows["x_ohm"]
        bus_kv = self.tables["bus"]["vn_kv"][self.rows["bus"]]
        return impedance_ohm / bus_kv**2

    def findings(self) -> Iterator[Finding]:
        rows = self.rows
        yield from rows.findings(rows["x_ohm"] == 0, "x_ohm", "x_ohm is 0.", "Give the ward's reactance.")

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        """A ward has none of the power limits that are checked for other units."""
        yield from ()

    def add_circuit(self, equations: TerminalEquations, block: Any) -> None:
        block.vm_pu = parameter(range(len(self.rows)))

    def circuit_inputs(self, limits: OperatingLimits) -> Inputs:
        return {"vm_pu": limits.values(self.rows, "vm_pu")}

    def terminal(self, row: int, node: Node, power: Phasor, on: Any) -> Terminal:
        equations = node.equations
        impedance = 3 * complex(self._impedance_per_mva[row])
        if not equations.has_network:
            return node.equal_power(power)
        current = equations.current()
        vm_pu = equations.model.component(self.NAME).vm_pu[row]
        source = node.sequences[1] + current * impedance
        # In service, the source gives no active power and holds vm_pu. Otherwise its current is zero.
        mismatch = Phasor((source * current.conj()).real, source.squared() - vm_pu**2)
        equations.equate("ward_source_voltage", mismatch * on + current * (1 - on), Phasor())
        zero = node.sequences[0] * (-1 / impedance) * on
        negative = node.sequences[2] * (-1 / impedance) * on
        loss_mw = equations.variable("ward_loss_mw")
        return node.sequence_currents(power - Phasor(loss_mw), zero, current, negative)

    def results(self, point: OperatingPoint) -> Results:
        if point.phases is None:
            return {}
        voltages = point.phases.unit_voltages[self.numbers]
        currents = np.conj(point.phases.unit_mva[self.numbers] / voltages)
        source = (voltages + 3 * self._impedance_per_mva[:, None] * currents) @ TO_SEQUENCES[1]
        source[~point.running[self.numbers]] = np.nan
        return {
            "res_xward.vm_internal_pu": np.abs(source),
            "res_xward.va_internal_degree": np.angle(source, deg=True),
        }
