"""The power converter, and the two units that are nothing more: a source and a flexible load."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo

from ..data.errors import Finding
from ..inputs.binding import power_columns
from ..inputs.tables import Column, Table, Tables
from ..inputs.values import Values
from ..model.phasor import Phasor
from ..model.terminal_equations import Node, Terminal, TerminalEquations
from ..model.unit import UNIT_COLUMNS, VM_PU, Unit
from ..model.units import Role
from .demand import is_controllable_or_converter, is_flexible, is_voltage_dependent
from .generator import SEQUENCE_REACTANCES, sequence_admittances_mva, typical_rating_mva

CONVERTER_COLUMNS = (
    *UNIT_COLUMNS,
    *power_columns("q_mvar"),
    Column("type", ""),
    Column("phase_control", "equal", choices=("equal", "3wire", "4wire")),
    Column("max_neutral_percent", np.inf, positive=True),
    Column("loss_idle_mw", 0.0, low=0),
    Column("loss_rated_mw", 0.0, low=0),
    Column("grid_forming", False),
    VM_PU,
    *SEQUENCE_REACTANCES,
)


class Converter(Unit):
    """Sets the power on each phase or, if grid-forming, is a voltage source like a machine."""

    SET_POINTS = ("balancing_mva",)

    @property
    def forms_grid(self) -> np.ndarray:
        return self.rows["grid_forming"]

    @cached_property
    def _has_neutral(self) -> np.ndarray:
        return (self.rows["phase_control"] != "3wire") & (self.rows["type"] != "delta")

    @property
    def is_grounded(self) -> np.ndarray:
        return self.forms_grid & self._has_neutral

    @cached_property
    def _admittances_mva(self) -> tuple[np.ndarray, np.ndarray]:
        return sequence_admittances_mva(self)

    def add_circuit(self, equations: TerminalEquations, block: Any) -> None:
        balancing_rows = np.flatnonzero(self.rows["phase_control"] != "equal").tolist()
        # The zero- and negative-sequence currents, by row, sequence, and real or imaginary part.
        block.balancing_mva = pyo.Var(balancing_rows, (0, 2), (0, 1))

    def terminal(self, row: int, node: Node, power: Phasor, on: Any) -> Terminal:
        equations = node.equations
        if self.forms_grid[row]:
            y0_mva, y2_mva = self._admittances_mva
            return node.voltage_source(power, on, y0_mva[row], y2_mva[row])
        if self.rows["phase_control"][row] == "equal" or equations.phase_count == 1:
            return node.equal_power(power, self.rows["type"][row] == "delta")

        def balancing_current(sequence: int) -> Phasor:
            balancing_mva = equations.model.component(self.NAME).balancing_mva
            current = Phasor(balancing_mva[row, sequence, 0], balancing_mva[row, sequence, 1])
            equations.preferences.append(current.squared() * float(9 / typical_rating_mva(self)[row]))
            # Only a plan can choose it, and then only for a unit that it dispatches.
            return current * (on * float(self.is_dispatched[row]))

        zero = balancing_current(0) * node.grounded if self._has_neutral[row] else Phasor()
        positive = equations.current()
        negative = balancing_current(2)
        return node.sequence_currents(power, zero, positive, negative)

    def assumed(self, is_balanced: bool) -> list[str]:
        if is_balanced:
            return []
        grid_forming = self.rows.take(self.forms_grid)
        grounded = self.rows.take(self.is_grounded)
        return grid_forming.missing("sn_mva", "x2_pu") + grounded.missing("x0_pu")

    def findings(self) -> Iterator[Finding]:
        rows = self.rows
        is_unrated = np.isinf(self.sn_mva)
        needs_rating = {
            "loss_rated_mw": rows["loss_rated_mw"] > 0,
            "max_neutral_percent": np.isfinite(rows["max_neutral_percent"]),
        }
        for column, is_set in needs_rating.items():
            cause = f"{column} refers to sn_mva, which is missing."
            yield from rows.findings(is_set & is_unrated, "sn_mva", cause, "Give the converter's rating.")
        has_few_legs = self.units.legs.count[self.numbers] < 3
        cause = 'phase_control "{phase_control}" needs three phases.'
        is_wrong = has_few_legs & (rows["phase_control"] != "equal")
        yield from rows.findings(is_wrong, "phase_control", cause, 'Set it to "equal".')
        too_lossy = rows["loss_idle_mw"] + rows["loss_rated_mw"] >= self.sn_mva / 3
        cause = "loss_idle_mw and loss_rated_mw come to a third of sn_mva {sn_mva:g} or more."
        yield from rows.findings(too_lossy, "loss_rated_mw", cause, "Give the losses in MW.")


class Source(Converter):
    """PV, wind, a microturbine or a fuel cell: an `sgen` that is no induction machine."""

    NAME = "source"
    COLUMNS: ClassVar = {"sgen": (*CONVERTER_COLUMNS, Column("generator_type", ""))}

    def select(self, tables: Tables) -> Table:
        return tables["sgen"].take(tables["sgen"]["generator_type"] != "async")

    def is_fuelled(self, values: Values, has_cost: np.ndarray) -> np.ndarray:
        burns_fuel = has_cost | self.rows["committable"]
        return self.is_dispatched & burns_fuel & ~self.follows_availability(values)


class FlexibleLoad(Converter):
    """A `load` that is dispatched or has a converter, such as an electrolyser."""

    NAME = "flexible_load"
    COLUMNS: ClassVar = {"load": CONVERTER_COLUMNS}
    ROLE = Role.LOAD
    INJECTS = -1

    def select(self, tables: Tables) -> Table:
        return tables["load"].take(is_flexible(tables["load"]))

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        load = self.tables["load"]
        cause = "a load that is controllable or has a converter cannot also depend on the voltage."
        remedy = "Set its const_z and const_i columns to 0."
        is_both = is_controllable_or_converter(load) & is_voltage_dependent(load)
        yield from load.findings(is_both, "const_z_p_percent", cause, remedy)
