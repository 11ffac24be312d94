"""Each unit's output over the horizon: its bounds, its two directions and, for the MILP, its losses."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, add_constraint, expression, parameter, total, variable
from ..algebra.program import Inputs, Instance, Program
from ..algebra.templates import Groups, Lookup
from ..model.dispatch import Dispatch
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..solvers.linear import LinearProblem

# The MILP follows a two-way converter's quadratic loss with this many chords in each direction.
_LOSS_PIECES = 3


class UnitOutput:
    def __init__(self, grid: Microgrid, is_exact: bool) -> None:
        units = grid.units
        self._grid = grid
        self._units = units
        self._is_exact = is_exact
        self.two_way = np.flatnonzero(units.is_two_way).tolist()
        counts = np.where((units.loss_per_mva2 > 0) & (not is_exact), _LOSS_PIECES, 1)
        pieces = [(u, k, counts[u]) for u in self.two_way for k in range(counts[u])]
        self.unit_of_piece, self._position, self._count = np.array(pieces, int).reshape(-1, 3).T
        self._lossy = np.flatnonzero(units.idle_loss_mw + units.loss_per_mva2 > 0).tolist()

    def add(self, dispatch: Dispatch) -> None:
        model = dispatch.model
        steps = dispatch.steps
        units = range(len(self._units))
        pieces = range(len(self.unit_of_piece))
        model.available = parameter(steps, units)
        model.lowest_mw = parameter(steps, units)
        model.highest_mw = parameter(steps, units)
        model.output_mw = variable(
            steps, units, bounds=lambda m, t, u: (m.lowest_mw[t, u], m.highest_mw[t, u])
        )
        model.committed = pyo.Var(
            steps, dispatch.committable, within=pyo.Integers, bounds=lambda m, t, u: (0, m.available[t, u])
        )
        if dispatch.knows_ratings:
            model.rated_min_mw = parameter(steps, units)
            model.rated_max_mw = parameter(steps, units)

        dispatch.pieces = Groups([] for _ in units)
        for piece, unit in enumerate(self.unit_of_piece.tolist()):
            dispatch.pieces[unit].append(piece)
        model.most_forward_mw = parameter(steps, pieces)
        model.most_backward_mw = parameter(steps, pieces)
        model.forward_mw = variable(steps, pieces, bounds=lambda m, t, k: (0, m.most_forward_mw[t, k]))
        model.backward_mw = variable(steps, pieces, bounds=lambda m, t, k: (0, m.most_backward_mw[t, k]))

        @add_constraint(model, steps, self.two_way)
        def two_way_output(m: Any, t: int, u: int) -> Expr:
            return dispatch.output(t, u) == dispatch.forward(t, u) - dispatch.backward(t, u)

        if not self._is_exact:
            self._add_direction(dispatch)
            self._add_terminal_power(dispatch)

    def _add_direction(self, dispatch: Dispatch) -> None:
        """The direction is made binary only for units that turn out to run both ways at once."""
        model = dispatch.model
        steps = dispatch.steps
        model.direction = variable(steps, self.two_way, bounds=lambda *_: (0, 1))

        @add_constraint(model, steps, self.two_way)
        def forward_only(m: Any, t: int, u: int) -> Expr:
            most_mw = total(m.most_forward_mw[t, k] for k in dispatch.pieces[u])
            return dispatch.forward(t, u) <= m.direction[t, u] * most_mw

        @add_constraint(model, steps, self.two_way)
        def backward_only(m: Any, t: int, u: int) -> Expr:
            most_mw = total(m.most_backward_mw[t, k] for k in dispatch.pieces[u])
            return dispatch.backward(t, u) <= (1 - m.direction[t, u]) * most_mw

    def _add_terminal_power(self, dispatch: Dispatch) -> None:
        model = dispatch.model
        steps = dispatch.steps
        pieces = range(len(self.unit_of_piece))
        model.intercept_mw = parameter(steps, self._lossy)
        model.slope = parameter(steps, self._lossy)
        model.forward_slope = parameter(steps, pieces)
        model.backward_slope = parameter(steps, pieces)
        units = range(len(self._units))
        is_lossy = Lookup(np.isin(units, self._lossy))

        def terminal_mw(m: Any, t: int, u: int) -> Expr:
            if not is_lossy[u]:
                return dispatch.output(t, u)
            intercept_mw = m.intercept_mw[t, u] * dispatch.on(t, u)
            if not dispatch.pieces[u]:
                return intercept_mw + m.slope[t, u] * dispatch.output(t, u)
            return intercept_mw + total(
                m.forward_slope[t, k] * m.forward_mw[t, k] - m.backward_slope[t, k] * m.backward_mw[t, k]
                for k in dispatch.pieces[u]
            )

        model.terminal_mw = expression(steps, units, rule=terminal_mw)

    def inputs(self, dispatch: Dispatch, limits: OperatingLimits, available: np.ndarray) -> Inputs:
        """`available` counts the engines that each unit stands for."""
        low_mw, high_mw = limits.bounds_mw(self._is_exact)
        low_mw = low_mw * available
        high_mw = high_mw * available
        may_stop = self._units.is_committable & (not self._is_exact)
        # In the OPF, a unit that is not dispatched has its power fixed at the terminals instead.
        is_open = ~self._units.is_dispatched & (available > 0) & self._is_exact
        forward = np.maximum(high_mw, 0)
        backward = np.maximum(-low_mw, 0)
        inputs: Inputs = {
            "available": available,
            "lowest_mw": np.where(is_open, -np.inf, np.where(may_stop, np.minimum(low_mw, 0), low_mw)),
            "highest_mw": np.where(is_open, np.inf, np.where(may_stop, np.maximum(high_mw, 0), high_mw)),
            "most_forward_mw": forward[:, self.unit_of_piece] / self._count,
            "most_backward_mw": backward[:, self.unit_of_piece] / self._count,
        }
        if dispatch.knows_ratings:
            inputs |= {"rated_min_mw": limits.rated_min_mw, "rated_max_mw": limits.rated_max_mw}
        if not self._is_exact:
            inputs |= self._loss_inputs(limits, low_mw, high_mw)
        return inputs

    def _loss_inputs(self, limits: OperatingLimits, low_mw: np.ndarray, high_mw: np.ndarray) -> Inputs:
        def terminal(output_mw: np.ndarray) -> np.ndarray:
            return self._units.terminal_mw(output_mw, limits.least_q_mvar)

        def chord_slope(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            run_mw = end - start
            rise_mw = terminal(end) - terminal(start)
            return np.divide(rise_mw, run_mw, out=np.ones_like(start), where=np.abs(run_mw) > 1e-9)

        def piece_slopes(end: np.ndarray) -> np.ndarray:
            shares = np.linspace(0, 1, _LOSS_PIECES + 1)[:, None, None]
            slopes = chord_slope(end * shares[:-1], end * shares[1:])
            return slopes[self._position, :, self.unit_of_piece].T

        slope = chord_slope(low_mw, high_mw)
        intercept_mw = np.where(
            self._units.is_two_way, terminal(0 * low_mw), terminal(low_mw) - slope * low_mw
        )
        return {
            "intercept_mw": intercept_mw[:, self._lossy],
            "slope": slope[:, self._lossy],
            "forward_slope": piece_slopes(np.maximum(high_mw, 0)),
            "backward_slope": piece_slopes(np.minimum(low_mw, 0)),
        }

    def starting_at(self, output_mw: np.ndarray) -> Inputs:
        """The OPF's variables at these outputs."""
        two_way_mw = output_mw[:, self.two_way]
        forward_mw = np.maximum(two_way_mw, 0)
        backward_mw = np.maximum(-two_way_mw, 0)
        return {"output_mw": output_mw, "forward_mw": forward_mw, "backward_mw": backward_mw}

    def overlaps(self, instance: Instance, limits: OperatingLimits, negligible_mw: float) -> np.ndarray:
        """For each two-way unit, whether it gains by running both ways at once in some step."""
        firsts = np.flatnonzero(self._position == 0)
        forward_mw = np.add.reduceat(instance["forward_mw"], firsts, axis=1)
        backward_mw = np.add.reduceat(instance["backward_mw"], firsts, axis=1)
        both_mw = np.minimum(forward_mw, backward_mw)
        return (self.overlap_matters(limits)[:, firsts] & (both_mw > negligible_mw)).any(axis=0)

    def opposed_columns(
        self, instance: Instance, limits: OperatingLimits, negligible_mw: float
    ) -> np.ndarray:
        """If any unit overlaps, the columns that must be zero for each to keep to its present direction."""
        if not self.overlaps(instance, limits, negligible_mw).any():
            return np.zeros(0, int)
        symbols = instance.program.symbols
        is_forward = instance["output_mw"][:, self.unit_of_piece] > 0
        opposed = np.where(is_forward, symbols["backward_mw"], symbols["forward_mw"])
        return opposed[self.overlap_matters(limits)]

    def overlap_matters(self, limits: OperatingLimits) -> np.ndarray:
        """(step, piece)"""
        return self._grid.overlap_matters(limits)[:, self.unit_of_piece]


def without_directions(problem: LinearProblem, program: Program) -> LinearProblem:
    """A smaller problem, for when no direction is binary."""
    rows = program.constraints.numbers
    upper = problem.upper.copy()
    upper[program.symbols["direction"]] = 0
    direction_rows = np.append(rows["forward_only"], rows["backward_only"])
    return replace(problem.without_rows(direction_rows), upper=upper)
