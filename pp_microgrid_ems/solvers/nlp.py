"""A system made ready for an interior-point solver: reduced, scaled, and with slack on soft rows."""

from __future__ import annotations

import numpy as np

from ..algebra.modelling import Priority
from ..algebra.program import Scales
from ..algebra.system import System
from .failure import InfeasibleError

_FIXED_WITHIN = 1e-9
_FEASIBLE_WITHIN = 1e-6
_STEEPEST_ROW = 100.0
_FURTHEST_PU = 2.0
_FURTHEST_POWER = 100.0


class Nlp:
    """The unknowns are the system's free variables and then a slack for each soft row.

    Only what has a priority up to `softest` may give way.
    """

    def __init__(self, system: System, scales: Scales, softest: Priority) -> None:
        self._system = system
        self._cost_eur = scales.cost_eur
        typical = system.by_column(lambda i: scales.typical(i.program))
        self._penalty_eur = system.by_column(
            lambda i: (v := i.program.variables).size_mw * scales.penalties_eur_per_mw(v, i.step_of(v))
        )
        row_price = system.by_row(
            lambda i: scales.penalties_eur_per_mw(c := i.program.constraints, i.step_of(c))
        )
        row_price[system.by_row(lambda i: i.program.constraints.priority) > softest] = 0
        is_held = system.by_column(lambda i: i.program.variables.priority) > softest
        size_mw = system.by_row(lambda i: i.program.constraints.size_mw)
        is_equation = system.by_row(lambda i: i.program.is_equation)

        self._x = system.by_column(lambda i: i.point)
        lower, upper, is_row, is_free, slopes = self._presolve(typical, is_equation, row_price > 0, is_held)
        self._free = np.flatnonzero(is_free)
        self._rows = np.flatnonzero(is_row)
        self._typical = typical[self._free]
        self._soft = np.flatnonzero(row_price[self._rows])
        # Rows in MW count in units of the typical power, unless short lines make them too steep.
        row, column = system.jacobian_pattern
        is_power = system.by_column(lambda i: i.program.is_power)[column] > 0
        unit = np.zeros(system.row_count + 1)
        np.maximum.at(unit, row, np.abs(slopes) * typical[column] / np.where(is_power, 1, _STEEPEST_ROW))
        unit = np.where(unit > 1e-6 * scales.power_mw, unit, 1.0)[self._rows]
        unit[self._soft] = scales.power_mw / size_mw[self._rows[self._soft]]
        self._row_unit = unit
        self._slack_price = row_price[self._rows[self._soft]] * scales.power_mw / self._cost_eur

        slack_count = len(self._soft)
        self.lower = np.concatenate([lower[self._free] / self._typical, np.zeros(slack_count)])
        self.upper = np.concatenate([upper[self._free] / self._typical, np.full(slack_count, np.inf)])
        self.row_lower = np.where(is_equation[self._rows], 0.0, -np.inf)

        new_row = np.cumsum(is_row) - 1
        new_column = np.cumsum(is_free) - 1
        self._gradient = np.flatnonzero((row == system.row_count) & is_free[column])
        self._gradient_columns = new_column[column[self._gradient]]
        self._jacobian = np.flatnonzero(np.append(is_row, False)[row] & is_free[column])
        row = new_row[row[self._jacobian]]
        column = new_column[column[self._jacobian]]
        self._jacobian_scale = self._typical[column] / unit[row]
        slacks = len(self._free) + np.arange(slack_count)
        self.jacobian_pattern = np.concatenate([row, self._soft]), np.concatenate([column, slacks])
        row, column = system.hessian_pattern
        self._hessian = np.flatnonzero(is_free[row] & is_free[column])
        row, column = self.hessian_pattern = new_column[row[self._hessian]], new_column[column[self._hessian]]
        self._hessian_scale = self._typical[row] * self._typical[column]
        self._at: np.ndarray | None = None
        self._known: dict[str, np.ndarray] = {}

    def _presolve(
        self, typical: np.ndarray, is_equation: np.ndarray, is_soft: np.ndarray, is_held: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Turn rows of one variable into bounds, and drop what is then fixed.

        A stopped unit lies between limits that are both zero, which leaves an interior-point method
        no interior.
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
        at = row[linear]
        by = column[linear]
        slope = slopes[linear]
        while True:
            is_free = upper - lower > _FIXED_WITHIN * typical
            now = values + np.bincount(at, slope * (x - start)[by], len(values))
            single = is_row & ~is_soft & (np.bincount(at, is_free[by], len(values)) == 1)
            if not single.any():
                break
            k = single[at] & is_free[by]
            limit = x[by[k]] - now[at[k]] / slope[k]
            caps = (slope[k] > 0) | is_equation[at[k]]
            floors = (slope[k] < 0) | is_equation[at[k]]
            np.minimum.at(upper, by[k][caps], limit[caps])
            np.maximum.at(lower, by[k][floors], limit[floors])
            is_row &= ~single
            x[:] = np.clip(x, lower, upper)

        counts = is_free[column] & ~(is_linear[row] & (slopes == 0))
        is_constant = is_row & (np.bincount(row, counts, len(values) + 1)[:-1] == 0)
        system.move_to(x)
        values = system.evaluate()[1]
        excess = np.where(is_equation, np.abs(values), values)[is_constant & ~is_soft]
        if (lower - upper > _FEASIBLE_WITHIN * typical).any() or (
            excess > _FEASIBLE_WITHIN * typical.max()
        ).any():
            raise InfeasibleError("the limits contradict each other")
        is_row &= ~is_constant
        is_used = np.bincount(column, counts & np.append(is_row, True)[row], len(x)) > 0
        return lower, upper, is_row, is_free & is_used, slopes * is_free[column]

    def fence(self) -> None:
        """Bound what has no bound. Where every limit is soft, voltages and currents can wander off."""
        has_size = self._system.by_column(lambda i: i.program.is_power | i.program.is_money)[self._free] > 0
        furthest = np.where(has_size, _FURTHEST_POWER, _FURTHEST_PU)
        count = len(self._free)
        for bounds, sign in ((self.lower, -1), (self.upper, 1)):
            bounds[:count] = np.where(np.isinf(bounds[:count]), sign * furthest, bounds[:count])

    def start(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The instances' point, and their multipliers of bounds and rows."""
        system = self._system
        y = np.concatenate([self._x[self._free] / self._typical, np.zeros(len(self._soft))])
        y[len(self._free) :] = np.maximum(self.rows(y)[self._soft], 0)
        row_duals = system.by_row(lambda i: i.row_duals)[self._rows] * self._row_unit / self._cost_eur
        # The multipliers of bounds are whatever makes the point stationary.
        row, column = self.jacobian_pattern
        slope = self.gradient(y) + np.bincount(column, self.jacobian(y) * row_duals[row], len(y))
        at_bound = np.where(slope > 0, y - self.lower, self.upper - y) < 1e-4
        return y, np.where(at_bound, -slope, 0.0), row_duals

    def keep(self, y: np.ndarray, row_duals: np.ndarray) -> None:
        """Write a solution to the instances."""
        self._move_to(np.clip(y, self.lower, self.upper))
        duals = np.zeros(self._system.row_count)
        duals[self._rows] = row_duals * self._cost_eur / self._row_unit
        for instance, rows in zip(self._system.instances, self._system.rows, strict=True):
            instance.row_duals[:] = duals[rows]

    def objective(self, y: np.ndarray) -> float:
        money = self._values(y)[-1] + self._penalty_eur @ self._x
        return float(money / self._cost_eur + self._slack_price @ y[len(self._free) :])

    def rows(self, y: np.ndarray) -> np.ndarray:
        rows = self._values(y)[self._rows] / self._row_unit
        rows[self._soft] -= y[len(self._free) :]
        return rows

    def gradient(self, y: np.ndarray) -> np.ndarray:
        money = np.bincount(self._gradient_columns, self._slopes(y)[self._gradient], len(self._free))
        scaled = (money + self._penalty_eur[self._free]) * self._typical / self._cost_eur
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
