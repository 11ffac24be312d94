"""The voltage source of an extended ward, `xward`. Its load is part of the demand."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..data.errors import Finding
from ..network.flows import Results
from ..network.phases import TO_SEQUENCES
from ..network.tables import Column, Tables
from ..solvers.modelling import parameter
from .device import VM_PU, Unit
from .dispatch import Inputs
from .wiring import Node, Phasor, Terminal, Wiring

if TYPE_CHECKING:
    from .flow import Flow
    from .outlook import Outlook


class WardSource(Unit):
    """A source of reactive power alone, at `vm_pu` behind the ward's impedance.

    The loss in that impedance counts as the network's.
    """

    NAME = "ward_source"
    COLUMNS: ClassVar = {"xward": (VM_PU, Column("r_ohm", required=True), Column("x_ohm", required=True))}
    INJECTS = -1

    def __init__(self, tables: Tables) -> None:
        super().__init__(tables)
        self._ohm = self.rows["r_ohm"] + 1j * self.rows["x_ohm"]

    @property
    def is_dispatched(self) -> np.ndarray:
        return np.zeros(len(self.rows), bool)

    @property
    def is_grounded(self) -> np.ndarray:
        return ~self.is_dispatched

    @property
    def sets_q(self) -> np.ndarray:
        return self.is_dispatched

    @property
    def _impedance_per_mva(self) -> np.ndarray:
        return self._ohm / self.tables["bus"]["vn_kv"][self.rows["bus"]] ** 2

    def findings(self) -> Iterator[Finding]:
        yield from self.rows.findings(
            self._ohm.imag == 0, "x_ohm", "x_ohm is 0.", "Give the ward's reactance."
        )

    def planning_findings(self, values: Any) -> Iterator[Finding]:
        yield from ()

    def add_circuit(self, wiring: Wiring, block: Any) -> None:
        block.vm_pu = parameter(range(len(self.rows)))

    def circuit_inputs(self, outlook: Outlook) -> Inputs:
        return {"vm_pu": outlook.values(self.rows, "vm_pu")}

    def terminal(self, row: int, node: Node, power: Phasor, on: Any) -> Terminal:
        wiring = node.wiring
        impedance = 3 * complex(self._impedance_per_mva[row])
        if not wiring.has_network:
            return node.equal_power(power)
        current = wiring.current()
        vm_pu = wiring.model.component(self.NAME).vm_pu[row]
        source = node.sequences[1] + current * impedance
        balance = Phasor((source * current.conj()).real, source.squared() - vm_pu**2)
        wiring.equate("ward_source_voltage", balance * on + current * (1 - on), Phasor())
        zero = node.sequences[0] * (-1 / impedance) * on
        negative = node.sequences[2] * (-1 / impedance) * on
        loss_mw = wiring.variable("ward_loss_mw")
        return node.sequence_currents(power - Phasor(loss_mw), zero, current, negative)

    def results(self, flow: Flow) -> Results:
        if flow.phases is None:
            return {}
        voltages = flow.phases.bus_voltages[self.rows["bus"]]
        currents = np.conj(flow.phases.unit_mva[self.units] / voltages)
        source = (voltages + 3 * self._impedance_per_mva[:, None] * currents) @ TO_SEQUENCES[1]
        source[~flow.running[self.units]] = np.nan
        return {
            "res_xward.vm_internal_pu": np.abs(source),
            "res_xward.va_internal_degree": np.angle(source, deg=True),
        }
