"""The synchronous machine: `gen`."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..inputs.tables import Column, Varies, planning
from ..inputs.values import Values
from ..model.operating_point import OperatingPoint
from ..model.phasor import Phasor
from ..model.terminal_equations import Node, Terminal
from ..model.unit import UNIT_COLUMNS, VM_PU, Unit
from ..model.units import Role
from ..network.flows import Results, voltage_results

TYPICAL_X2_PU = 0.15
TYPICAL_X0_PU = 0.05
TYPICAL_MVA_PER_MW = 1.25
SEQUENCE_REACTANCES = Column("x2_pu", positive=True), Column("x0_pu", positive=True)
# pandapower writes this for no limit, so it says nothing of a machine's size.
_NO_LIMIT_MW = 1e9


def typical_rating_mva(unit: Unit) -> np.ndarray:
    """The base of a unit's per-unit data: `sn_mva`, else from `max_p_mw`, else 1 MVA."""
    max_p_mw = unit.rows["max_p_mw"]
    has_limit = (max_p_mw > 0) & (max_p_mw < _NO_LIMIT_MW)
    from_limit_mva = np.where(has_limit, TYPICAL_MVA_PER_MW * max_p_mw, 1.0)
    return np.where(np.isfinite(unit.sn_mva), unit.sn_mva, from_limit_mva)


def sequence_admittances_mva(unit: Unit) -> tuple[np.ndarray, np.ndarray]:
    """The zero- and the negative-sequence admittance of each row."""
    rating_mva = typical_rating_mva(unit)
    y0_mva = unit.is_grounded * rating_mva / (1j * unit.rows.get("x0_pu", TYPICAL_X0_PU))
    y2_mva = rating_mva / (1j * unit.rows.get("x2_pu", TYPICAL_X2_PU))
    return y0_mva, y2_mva


class Generator(Unit):
    """A positive-sequence EMF behind xd, x2 and x0, with no resistance and no saliency.

    The exciter has no limit of its own, so `xd_pu` sets the reported EMF and nothing else.
    """

    NAME = "generator"
    ROLE = Role.MACHINE
    COLUMNS: ClassVar = {
        "gen": (
            *UNIT_COLUMNS,
            Column("controllable", True),
            Column("slack", False, varies=Varies.AS_STATE),
            Column("slack_weight", 0.0, low=0, varies=Varies.FREELY),
            VM_PU,
            Column("xd_pu", positive=True),
            *SEQUENCE_REACTANCES,
            *planning(Column("min_vm_pu", low=0), Column("max_vm_pu", positive=True)),
        )
    }

    @property
    def forms_grid(self) -> np.ndarray:
        return np.ones(len(self.rows), bool)

    def is_fuelled(self, values: Values, has_cost: np.ndarray) -> np.ndarray:
        return self.is_dispatched

    def assumed(self, is_balanced: bool) -> list[str]:
        if is_balanced:
            return self.rows.take(~np.isnan(self.rows["xd_pu"])).missing("sn_mva")
        return self.rows.missing("sn_mva", "x2_pu", "x0_pu")

    @cached_property
    def _admittances_mva(self) -> tuple[np.ndarray, np.ndarray]:
        return sequence_admittances_mva(self)

    def terminal(self, row: int, node: Node, power: Phasor, on: Any) -> Terminal:
        y0_mva, y2_mva = self._admittances_mva
        return node.voltage_source(power, on, y0_mva[row], y2_mva[row])

    def results(self, point: OperatingPoint) -> Results:
        if point.phases is None:
            return {}
        voltages = point.phases.bus_voltages[..., self.rows["bus"], :]
        running = point.running[..., self.numbers]
        legs = self.units.legs
        legs_pu = point.phases.unit_voltages[..., self.numbers, :]
        currents_mva = np.conj(point.phases.unit_mva[..., self.numbers, :] / legs_pu)
        currents_pu = currents_mva * (legs.count[self.numbers] / typical_rating_mva(self))[:, None]
        by_leg = (legs_pu + 1j * self.rows["xd_pu"][:, None] * currents_pu) / legs.nominal_pu[self.numbers]
        emf = np.where(legs.is_there[self.numbers], by_leg * legs.share[self.numbers], 0).sum(axis=-1)
        at_terminals = voltage_results("gen", np.where(running[..., None], voltages, 0))
        return at_terminals | {"res_gen.emf_pu": np.where(running, np.abs(emf), 0)}
