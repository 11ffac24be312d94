"""A tap or a shunt whose position the OPF chooses."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, parameter, total
from ..algebra.program import Inputs
from ..data.errors import Finding
from ..inputs.tables import Table, Tables
from ..inputs.values import Values
from .dispatch import Dispatch
from .operating_limits import OperatingLimits
from .state import State
from .stepped import Stepped
from .terminal_equations import TerminalEquations


class ChosenPosition(Stepped):
    """The equations are exact at the position in the step's values. `offset` is a move away from there.

    It is 0, except while the OPF looks for better positions.
    """

    SET_POINTS = ("offset",)

    def select(self, tables: Tables) -> Table:
        rows = super().select(tables)
        return rows.take(rows["controllable"])

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        lowest, highest = self.position_range
        position = self._or_neutral(self.rows[self.column])
        is_wrong = (position < lowest) | (position > highest) | (position % 1 != 0)
        cause = (
            f"it is controllable, but its {self.column} of {{{self.column}:g}} is no position that it has."
        )
        yield from self.rows.findings(is_wrong, self.column, cause, "Give a whole number within its range.")

    def add_circuit(self, equations: TerminalEquations, block: Any) -> None:
        block.offset = pyo.Var(range(len(self.rows)))

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        if not dispatch.is_exact:
            super().add_dispatch(dispatch, block)
            return
        steps = dispatch.steps
        rows = range(len(self.rows))
        for name in ("lowest", "highest", "change", "moves_left"):
            block.add_component(name, parameter(steps, rows))
        block.is_same_day = parameter(steps, steps)
        block.tie_break_mw = parameter(steps)
        block.offset = pyo.Var(steps, rows, bounds=lambda b, t, i: (b.lowest[t, i], b.highest[t, i]))
        if not dispatch.tracks_energy:
            return
        block.moved = pyo.Var(steps, rows, bounds=(0, None))

        @block.Constraint(steps, rows, (-1, 1))
        def move(b: Any, t: int, i: int, way: int) -> Expr:
            change = b.change[t, i] + b.offset[t, i] - (b.offset[t - 1, i] if t else 0)
            return way * change <= b.moved[t, i]

        @block.Constraint(steps, rows)
        def daily_moves(b: Any, t: int, i: int) -> Expr:
            return total(b.is_same_day[t, k] * b.moved[k, i] for k in range(t + 1)) <= b.moves_left[t, i]

        # Between equal costs, a position stays.
        dispatch.preferences_mw.append(
            lambda t: block.tie_break_mw[t] * total(block.moved[t, i] for i in rows)
        )

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        """The positions are held. The search for better ones sets `lowest`, `highest` and `moves_left`."""
        if not dispatch.is_exact:
            return super().dispatch_inputs(dispatch, limits, state)
        positions = self.positions(limits.values)
        days = limits.clock.days[:-1] if dispatch.tracks_energy else np.zeros(1)
        hours = dispatch.horizon.hours
        return {
            "lowest": 0.0,
            "highest": 0.0,
            "moves_left": np.inf,
            "change": np.diff(positions, axis=0, prepend=self.last_positions(state)[None]),
            "is_same_day": days[:, None] == days,
            "tie_break_mw": limits.power_scale_mw * hours[0] / hours,
        }
