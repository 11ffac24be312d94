"""A system made ready for an interior-point solver: reduced, scaled, and with slack on soft rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algebra.modelling import Priority
from ..algebra.program import Instance, Scales
from ..algebra.system import System
from .failure import InfeasibleError

_FIXED_WITHIN = 1e-9
_FEASIBLE_WITHIN = 1e-6
_STEEPEST_ROW = 100.0
_FURTHEST_PU = 2.0
_FURTHEST_POWER = 100.0


@dataclass(frozen=True)
class _BoundingRows:
    """The rows that one round of the presolve turned into bounds, each on its one free variable."""

    rows: np.ndarray
    variables: np.ndarray
    slopes: np.ndarray
    limits: np.ndarray
    is_equation: np.ndarray


class Selection(NamedTuple):
    """What an NLP has of its system, each by its numbers there."""

    columns: np.ndarray
    rows: np.ndarray
    soft_rows: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray
    # Which entries of the system's Jacobian are zero wherever its variables are.
    is_zero: np.ndarray


class Nlp:
    """The unknowns are the system's free variables and then a slack for each soft row.

    Only what has a priority up to `softest` may be relaxed. `x` stands for all of the system's
    variables in their own units, and `y` for the unknowns, each divided by its typical size.
    """

    def __init__(self, system: System, scales: Scales, softest: Priority) -> None:
        self._system = system
        self._cost_eur = scales.cost_eur
        typical = system.by_column(lambda i: scales.typical(i.program))
        self._penalty_eur = system.by_column(lambda i: _variable_penalties_eur(i, scales))
        row_price = system.by_row(lambda i: _row_penalties_eur_per_mw(i, scales))
        is_hard = system.by_row(lambda i: i.program.constraints.priority) > softest
        row_price[is_hard] = 0
        is_held = system.by_column(lambda i: i.program.variables.priority) > softest
        is_equation = system.by_row(lambda i: i.program.is_equation)

        self._near = _FEASIBLE_WITHIN * typical
        self._x = system.by_column(lambda i: i.point)
        self._bounding: list[_BoundingRows] = []
        lower, upper, is_row, is_free, slopes = self._presolve(typical, is_equation, row_price > 0, is_held)
        self._free = np.flatnonzero(is_free)
        self._rows = np.flatnonzero(is_row)
        self._typical = typical[self._free]
        self._soft = np.flatnonzero(row_price[self._rows])
        self._row_unit = self._row_units(scales, typical, slopes * is_free[system.jacobian_pattern[1]])
        # What an error of 1 in each row is, as a share of the typical power. It is large at a short line.
        self.row_weights = self._row_unit / scales.power_mw
        self._slack_price = row_price[self._rows[self._soft]] * scales.power_mw / self._cost_eur

        slack_count = len(self._soft)
        self.lower = np.concatenate([lower[self._free] / self._typical, np.zeros(slack_count)])
        self.upper = np.concatenate([upper[self._free] / self._typical, np.full(slack_count, np.inf)])
        self.row_lower = np.where(is_equation[self._rows], 0.0, -np.inf)

        self._select_derivatives(is_row, is_free, slopes)
        self._at: np.ndarray | None = None
        self._known: dict[str, np.ndarray] = {}

    def _row_units(self, scales: Scales, typical: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Rows in MW count in units of the typical power, unless short lines make them too steep."""
        system = self._system
        row, column = system.jacobian_pattern
        is_power = system.by_column(lambda i: i.program.is_power)[column] > 0
        term_size = np.abs(slopes) * typical[column] / np.where(is_power, 1, _STEEPEST_ROW)
        largest_term = np.zeros(system.row_count + 1)
        np.maximum.at(largest_term, row, term_size)
        unit = np.where(largest_term > 1e-6 * scales.power_mw, largest_term, 1.0)[self._rows]
        size_mw = system.by_row(lambda i: i.program.constraints.size_mw)
        unit[self._soft] = scales.power_mw / size_mw[self._rows[self._soft]]
        return unit

    def _select_derivatives(self, is_row: np.ndarray, is_free: np.ndarray, slopes: np.ndarray) -> None:
        """Find the system's derivatives that remain after the presolve, their new places and their scales."""
        system = self._system
        new_row = np.cumsum(is_row) - 1
        new_column = np.cumsum(is_free) - 1

        row, column = system.jacobian_pattern
        is_objective = row == system.row_count
        self._gradient = np.flatnonzero(is_objective & is_free[column])
        self._gradient_columns = new_column[column[self._gradient]]

        # A zero that stays one would only add to the factors.
        is_zero = (slopes == 0) & np.append(system.by_row(lambda i: i.program.is_linear), False)[row]
        self._jacobian = np.flatnonzero(np.append(is_row, False)[row] & is_free[column] & ~is_zero)
        row = new_row[row[self._jacobian]]
        column = new_column[column[self._jacobian]]
        self._jacobian_scale = self._typical[column] / self._row_unit[row]
        slacks = len(self._free) + np.arange(len(self._soft))
        self.jacobian_pattern = np.concatenate([row, self._soft]), np.concatenate([column, slacks])

        row, column = system.hessian_pattern
        self._hessian = np.flatnonzero(is_free[row] & is_free[column])
        row = new_column[row[self._hessian]]
        column = new_column[column[self._hessian]]
        self.hessian_pattern = row, column
        self._hessian_scale = self._typical[row] * self._typical[column]
        soft_rows = self._rows[self._soft]
        self.selection = Selection(self._free, self._rows, soft_rows, self._jacobian, self._hessian, is_zero)

    def _presolve(
        self, typical: np.ndarray, is_equation: np.ndarray, is_soft: np.ndarray, is_held: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Turn rows of one variable into bounds, and drop what is then fixed.

        A stopped unit lies between limits that are both zero, which leaves an interior-point method
        no interior. Returns the bounds, which rows and variables remain, and the Jacobian's entries.
        """
        system = self._system
        x = self._x
        lower, upper = system.bounds()
        upper[is_held] = 0
        row, column = system.jacobian_pattern
        is_linear = np.append(system.by_row(lambda i: i.program.is_linear), False)
        x[:] = np.clip(x, lower, upper)
        system.move_to(x)
        start = x.copy()
        values = system.evaluate()[1]
        slopes = system.jacobian()
        is_row = system.by_row(lambda i: i.enforced) & (values != -np.inf)
        linear = np.flatnonzero(is_linear[row] & (slopes != 0))
        term_row = row[linear]
        term_column = column[linear]
        term_slope = slopes[linear]
        while True:
            is_free = upper - lower > _FIXED_WITHIN * typical
            changes = np.bincount(term_row, term_slope * (x - start)[term_column], len(values))
            free_counts = np.bincount(term_row, is_free[term_column], len(values))
            is_bound = is_row & ~is_soft & (free_counts == 1)
            if not is_bound.any():
                break
            terms = is_bound[term_row] & is_free[term_column]
            rows = term_row[terms]
            variables = term_column[terms]
            slope = term_slope[terms]
            limit = x[variables] - (values + changes)[rows] / slope
            is_upper = (slope > 0) | is_equation[rows]
            is_lower = (slope < 0) | is_equation[rows]
            np.minimum.at(upper, variables[is_upper], limit[is_upper])
            np.maximum.at(lower, variables[is_lower], limit[is_lower])
            self._bounding.append(_BoundingRows(rows, variables, slope, limit, is_equation[rows]))
            is_row &= ~is_bound
            x[:] = np.clip(x, lower, upper)

        can_vary = is_free[column] & ~(is_linear[row] & (slopes == 0))
        varying_counts = np.bincount(row, can_vary, len(values) + 1)[:-1]
        is_constant = is_row & (varying_counts == 0)
        system.move_to(x)
        values = system.evaluate()[1]
        excess = np.where(is_equation, np.abs(values), values)[is_constant & ~is_soft]
        bounds_cross = (lower - upper > _FEASIBLE_WITHIN * typical).any()
        if bounds_cross or (excess > _FEASIBLE_WITHIN * typical.max()).any():
            raise InfeasibleError("the limits contradict each other")
        is_row &= ~is_constant
        is_row_or_objective = np.append(is_row, True)
        is_used = np.bincount(column, can_vary & is_row_or_objective[row], len(x)) > 0
        return lower, upper, is_row, is_free & is_used, slopes

    @cached_property
    def shape(self) -> tuple[int | bytes, ...]:
        """Equal for two NLPs whose matrices have the same entries."""
        patterns = *self.jacobian_pattern, *self.hessian_pattern
        return len(self.lower), len(self.row_lower), *(pattern.tobytes() for pattern in patterns)

    @property
    def is_separable(self) -> bool:
        """No term joins two unknowns, as on a copper plate. Such a problem needs no good start."""
        first, second = self.hessian_pattern
        return bool((first == second).all())

    def bound_all(self) -> None:
        """Bound what has no bound. Where every limit is soft, voltages and currents can wander off."""
        has_size = self._system.by_column(lambda i: i.program.is_power | i.program.is_money)[self._free] > 0
        furthest = np.where(has_size, _FURTHEST_POWER, _FURTHEST_PU)
        lower = self.lower[: len(self._free)]
        upper = self.upper[: len(self._free)]
        lower[:] = np.where(np.isinf(lower), -furthest, lower)
        upper[:] = np.where(np.isinf(upper), furthest, upper)

    def start(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The instances' point, and their multipliers of bounds and rows."""
        system = self._system
        y = np.concatenate([self._x[self._free] / self._typical, np.zeros(len(self._soft))])
        y[len(self._free) :] = np.maximum(self.rows(y)[self._soft], 0)
        row_duals = system.by_row(lambda i: i.row_duals)[self._rows] * self._row_unit / self._cost_eur
        # The multipliers of bounds are whatever makes the point stationary.
        row, column = self.jacobian_pattern
        slope = self.gradient(y) + np.bincount(column, self.jacobian(y) * row_duals[row], len(y))
        to_bound = np.where(slope > 0, y - self.lower, self.upper - y)
        bound_duals = np.where(to_bound < 1e-4, -slope, 0.0)
        return y, bound_duals, row_duals

    def keep(self, y: np.ndarray, row_duals: np.ndarray) -> None:
        """Write a solution to the instances."""
        self._move_to(np.clip(y, self.lower, self.upper))
        duals = np.zeros(self._system.row_count)
        duals[self._rows] = row_duals * self._cost_eur / self._row_unit
        self._write_duals(duals)

    def postsolve(self) -> None:
        """After `keep`, find the multipliers of the rows that became bounds, the last of them first.

        The power balance of a bus with one source is such a row, and its multiplier is the price.
        """
        system = self._system
        system.move_to(self._x)
        row, column = system.jacobian_pattern
        slopes = system.jacobian()
        # The objective is the last row.
        duals = np.append(system.by_row(lambda i: i.row_duals), 1.0)
        for bounding in reversed(self._bounding):
            variables = bounding.variables
            reduced_cost = self._penalty_eur + np.bincount(column, slopes * duals[row], len(self._x))
            wanted = -reduced_cost[variables] / bounding.slopes
            is_at_limit = np.abs(self._x[variables] - bounding.limits) < self._near[variables]
            binding = np.flatnonzero(bounding.is_equation | (is_at_limit & (wanted > 0)))
            # One row takes all of a variable's reduced cost, and an equation goes first.
            binding = binding[np.argsort(~bounding.is_equation[binding], kind="stable")]
            _, first = np.unique(variables[binding], return_index=True)
            duals[bounding.rows[binding[first]]] = wanted[binding[first]]
        self._write_duals(duals)

    def _write_duals(self, duals: np.ndarray) -> None:
        for instance, rows in zip(self._system.instances, self._system.rows, strict=True):
            instance.row_duals[:] = duals[rows]

    def objective(self, y: np.ndarray) -> float:
        cost_eur = self._values(y)[-1] + self._penalty_eur @ self._x
        slacks = y[len(self._free) :]
        return float(cost_eur / self._cost_eur + self._slack_price @ slacks)

    def rows(self, y: np.ndarray) -> np.ndarray:
        rows = self._values(y)[self._rows] / self._row_unit
        rows[self._soft] -= y[len(self._free) :]
        return rows

    def gradient(self, y: np.ndarray) -> np.ndarray:
        cost_slopes = np.bincount(self._gradient_columns, self._slopes(y)[self._gradient], len(self._free))
        scaled = (cost_slopes + self._penalty_eur[self._free]) * self._typical / self._cost_eur
        return np.concatenate([scaled, self._slack_price])

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        entries = self._slopes(y)[self._jacobian] * self._jacobian_scale
        return np.concatenate([entries, np.full(len(self._soft), -1.0)])

    def hessian(self, y: np.ndarray, objective_weight: float, row_duals: np.ndarray) -> np.ndarray:
        self._move_to(y)
        multipliers = np.zeros(self._system.row_count)
        multipliers[self._rows] = row_duals / self._row_unit
        entries = self._system.hessian(objective_weight / self._cost_eur, multipliers)
        return entries[self._hessian] * self._hessian_scale

    def _move_to(self, y: np.ndarray) -> None:
        y = y[: len(self._free)]
        if self._at is None or not np.array_equal(y, self._at):
            self._at = y.copy()
            self._known = {}
            self._x[self._free] = y * self._typical
            self._system.move_to(self._x)

    def _values(self, y: np.ndarray) -> np.ndarray:
        self._move_to(y)
        if "values" not in self._known:
            objective, rows = self._system.evaluate()
            self._known["values"] = np.append(rows, objective)
        return self._known["values"]

    def _slopes(self, y: np.ndarray) -> np.ndarray:
        self._move_to(y)
        if "slopes" not in self._known:
            self._known["slopes"] = self._system.jacobian()
        return self._known["slopes"]


def _variable_penalties_eur(instance: Instance, scales: Scales) -> np.ndarray:
    """The penalty on one unit of each variable."""
    variables = instance.program.variables
    return variables.size_mw * scales.penalties_eur_per_mw(variables, instance.step_of(variables))


def _row_penalties_eur_per_mw(instance: Instance, scales: Scales) -> np.ndarray:
    constraints = instance.program.constraints
    return scales.penalties_eur_per_mw(constraints, instance.step_of(constraints))
