"""The squirrel-cage induction generator: an `sgen` whose `generator_type` is "async"."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo

from ..data.errors import Finding
from ..inputs.tables import Column, Table, Tables
from ..model.operating_point import OperatingPoint
from ..model.phasor import Phasor
from ..model.terminal_equations import Node, Terminal, TerminalEquations
from ..model.unit import Unit
from ..network.flows import Results
from .generator import typical_rating_mva

# The machines of Olivares et al., Table VIII.
_TYPICAL_PU = {"rs_pu": 0.007, "xs_pu": 0.15, "rr_pu": 0.0072, "xr_pu": 0.15, "xm_pu": 2.95}
# The columns that only a converter may set, with their defaults.
_CONVERTER_DEFAULTS = {"grid_forming": False, "loss_idle_mw": 0, "loss_rated_mw": 0, "phase_control": "equal"}


class InductionGenerator(Unit):
    """Three-wire. The slip follows from the power at the terminals, and the reactive power from both."""

    NAME = "induction"
    COLUMNS: ClassVar = {
        "sgen": tuple(
            Column(name, low=0, positive=name in ("rr_pu", "xr_pu", "xm_pu")) for name in _TYPICAL_PU
        )
    }

    def select(self, tables: Tables) -> Table:
        return tables["sgen"].take(tables["sgen"]["generator_type"] == "async")

    @property
    def sets_q(self) -> np.ndarray:
        return np.zeros(len(self.rows), bool)

    def assumed(self, is_balanced: bool) -> list[str]:
        return self.rows.missing("sn_mva", *_TYPICAL_PU)

    def findings(self) -> Iterator[Finding]:
        rows = self.rows
        remedy = "Clear it, or change generator_type."
        for column, default in _CONVERTER_DEFAULTS.items():
            cause = f"{column} is for converters, and this is an induction machine."
            yield from rows.findings(rows[column] != default, column, cause, remedy)

    def add_circuit(self, equations: TerminalEquations, block: Any) -> None:
        block.slip = pyo.Var(range(len(self.rows)))

    def terminal(self, row: int, node: Node, power: Phasor, on: Any) -> Terminal:
        equations = node.equations
        if not equations.has_network:
            return node.equal_power(power)
        pu = {name: float(self.rows.get(name, typical)[row]) for name, typical in _TYPICAL_PU.items()}
        rr = pu["rr_pu"]
        stator = complex(pu["rs_pu"], pu["xs_pu"])
        magnetising = complex(0, pu["xm_pu"])
        phase_mva = float(typical_rating_mva(self)[row]) / node.leg_count
        # The Thevenin equivalent that the rotor's resistance sees.
        divider = magnetising / (stator + magnetising)
        thevenin = stator * divider + complex(0, pu["xr_pu"])
        slip = equations.model.component(self.NAME).slip[row]
        # Beyond the breakdown slip lies a second, unstable solution.
        breakdown_slip = rr / abs(thevenin)
        slip.bounds = -breakdown_slip, breakdown_slip

        def injected(voltage: Phasor, rotor_slip: Any) -> Phasor:
            rotor = Phasor(equations.variable("rotor_current_pu"), equations.variable("rotor_current_pu"))
            rotor_voltage = voltage * divider * on - rotor * thevenin
            equations.equate("rotor_circuit", rotor_voltage * rotor_slip, rotor * rr)
            stator_current = voltage * (divider / magnetising) * on + rotor * divider
            return stator_current * -phase_mva

        positive = injected(node.sequences[1], slip)
        negative = injected(node.sequences[2], 2 - slip) if len(node.voltages) == 3 else Phasor()
        # A stopped machine has no power to fix its slip, so this holds the slip at zero.
        return node.sequence_currents(power + Phasor((1 - on) * slip), Phasor(), positive, negative)

    def results(self, point: OperatingPoint) -> Results:
        if point.phases is None:
            return {}
        slip = point.phases.solution[f"{self.NAME}.slip"][point.limits.now]
        return {"res_sgen.slip_percent": 100 * slip}
