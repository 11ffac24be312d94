"""The tie to the utility: `ext_grid`. Its output is positive on import."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..data.errors import Finding
from ..inputs.tables import IN_SERVICE, Column, Varies, bus_column, planning
from ..inputs.values import Values
from ..model.phasor import Phasor
from ..model.step_quantities import StepQuantities
from ..model.terminal_equations import Node, Terminal
from ..model.unit import POWER_LIMITS, VM_PU, Unit
from ..model.units import Role
from ..network.branches import SQRT3

_TYPICAL_FAULT_KA = 20.0
_TYPICAL = {"rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
_VOLTAGE_FACTOR = 1.1


def bill_eur_per_h(buy: Any, sell: Any, import_mw: Any, export_mw: Any) -> Any:
    return buy * import_mw - sell * export_mw


class Utility(Unit):
    """As in pandapower: ideal in the positive sequence, with its short-circuit impedance in the others.

    With `r_ohm` and `x_ohm` it is a source behind that impedance in all three, as in OpenDSS.
    """

    NAME = "utility"
    COLUMNS: ClassVar = {
        "ext_grid": (
            bus_column(),
            IN_SERVICE,
            VM_PU,
            Column("va_degree", 0.0, varies=Varies.FREELY),
            Column("slack_weight", 1.0, low=0, varies=Varies.FREELY),
            Column("controllable", False),
            *POWER_LIMITS,
            *planning(Column("sn_mva", low=0)),
            Column("s_sc_max_mva", positive=True),
            Column("r_ohm", low=0),
            *(Column(name) for name in ("x_ohm", "r0_ohm", "x0_ohm")),
            *(Column(name, low=0, positive=name == "x0x_max") for name in _TYPICAL),
            *planning(
                Column("buy_eur_per_mwh", 0.0, varies=Varies.FREELY),
                Column("sell_eur_per_mwh", 0.0, varies=Varies.FREELY),
            ),
        )
    }
    ROLE = Role.UTILITY
    FLOOR_MW = -np.inf

    @property
    def is_dispatched(self) -> np.ndarray:
        return np.ones(len(self.rows), bool)

    @property
    def forms_grid(self) -> np.ndarray:
        return self.is_dispatched

    @property
    def is_two_way(self) -> np.ndarray:
        return self.is_dispatched

    def is_fuelled(self, values: Values, has_cost: np.ndarray) -> np.ndarray:
        return self.is_dispatched

    def overlap_matters(self, values: Values) -> np.ndarray:
        return values(self.rows, "sell_eur_per_mwh") > values(self.rows, "buy_eur_per_mwh")

    def assumed(self, is_balanced: bool) -> list[str]:
        return (
            []
            if is_balanced
            else self.rows.take(self._impedance_per_mva("") == 0).missing("s_sc_max_mva", *_TYPICAL)
        )

    def _impedance_per_mva(self, sequence: str) -> np.ndarray:
        """0 where it is not given."""
        z_ohm = self.rows.get(f"r{sequence}_ohm", 0.0) + 1j * self.rows.get(f"x{sequence}_ohm", 0.0)
        return z_ohm / self.tables["bus"]["vn_kv"][self.rows["bus"]] ** 2

    def findings(self) -> Iterator[Finding]:
        rows = self.rows
        is_shared = np.bincount(rows["bus"])[rows["bus"]] > 1
        cause = "it has an impedance, and shares its bus with another ext_grid."
        is_wrong = is_shared & (self._impedance_per_mva("") != 0)
        yield from rows.findings(is_wrong, "x_ohm", cause, "Give each a bus of its own.")
        is_unused = (self._impedance_per_mva("0") != 0) & (self._impedance_per_mva("") == 0)
        yield from rows.findings(is_unused, "x_ohm", "x0_ohm needs x_ohm.", "Give both, or neither.")

    @cached_property
    def _admittances_mva(self) -> tuple[np.ndarray, np.ndarray]:
        rows = self.rows
        ratio = {name: rows.get(name, typical) for name, typical in _TYPICAL.items()}
        bus_kv = self.tables["bus"]["vn_kv"][rows["bus"]]
        s_sc_mva = rows.get("s_sc_max_mva", SQRT3 * bus_kv * _TYPICAL_FAULT_KA)
        x_per_mva = _VOLTAGE_FACTOR / s_sc_mva / np.hypot(1, ratio["rx_max"])
        z0_per_mva = ratio["x0x_max"] * x_per_mva * (ratio["r0x0_max"] + 1j)
        z2_per_mva = x_per_mva * (ratio["rx_max"] + 1j)
        return 1 / z0_per_mva, 1 / z2_per_mva

    def terminal(self, row: int, node: Node, power: Phasor, on: Any) -> Terminal:
        if z1_per_mva := self._impedance_per_mva("")[row]:
            return node.source_behind(power, on, self._impedance_per_mva("0")[row] or z1_per_mva, z1_per_mva)
        y0_mva, y2_mva = self._admittances_mva
        return node.voltage_source(power, on, y0_mva[row], y2_mva[row])

    def cost_eur(self, step: StepQuantities) -> np.ndarray:
        buy = step.value("buy_eur_per_mwh")
        if step.co2_eur_per_kg:
            buy = buy + step.co2_eur_per_kg * step.value("co2_kg_per_mwh")
        sell = step.value("sell_eur_per_mwh")
        return step.hours * bill_eur_per_h(buy, sell, step.forward_mw, step.backward_mw)
