"""A mixed-integer linear problem as arrays, and what a solver returns for it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..algebra.program import Instance, Scales

# Large enough that the solvers' tolerances on cost do not hide the preferences between equal costs.
TYPICAL_COST = 100.0
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class LinearProblem:
    cost: np.ndarray
    offset: float
    matrix: sparse.csc_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    # What 1 in a column, or in a row, is in the model's own units.
    column_unit: np.ndarray
    row_unit: np.ndarray
    cost_unit_eur: float
    scales: Scales

    @classmethod
    def of(cls, instance: Instance, scales: Scales) -> LinearProblem:
        program = instance.program
        column_unit = scales.typical(instance.program)
        at_zero = instance.values.copy()
        at_zero[:, : len(program.variables)] = 0
        row, column, derivatives = program.jacobian
        slopes = derivatives(at_zero)[0] * column_unit[column]
        unit = np.zeros(program.rows.count)
        np.maximum.at(unit, row, np.abs(slopes))
        unit[unit == 0] = scales.power_mw
        unit[-1] = scales.cost_eur / TYPICAL_COST
        constants = program.rows(at_zero)[0] / unit
        slopes = slopes / unit[row]
        is_cost = row == len(unit) - 1
        is_entry = (row < len(unit) - 1) & (np.abs(slopes) > _NEGLIGIBLE)
        shape = len(unit) - 1, len(column_unit)
        lower, upper = instance.bounds()
        return cls(
            cost=np.bincount(column[is_cost], slopes[is_cost], shape[1]),
            offset=float(constants[-1]),
            matrix=sparse.csc_array((slopes[is_entry], (row[is_entry], column[is_entry])), shape),
            row_lower=np.where(program.is_equation, -constants[:-1], -np.inf),
            row_upper=-constants[:-1],
            lower=lower[0] / column_unit,
            upper=upper[0] / column_unit,
            is_integer=program.is_integer,
            column_unit=column_unit,
            row_unit=unit[:-1],
            cost_unit_eur=unit[-1],
            scales=scales,
        )

    def solution(self, x: np.ndarray) -> LinearSolution:
        """From that of a problem that has further columns."""
        return LinearSolution(x[: len(self.cost)], float(self.cost @ x[: len(self.cost)]) + self.offset)

    def minimizing(self, columns: np.ndarray) -> LinearProblem:
        """Their sum, in place of the cost."""
        return replace(self, cost=TYPICAL_COST * np.bincount(columns, minlength=len(self.cost)), offset=0.0)

    def without_rows(self, rows: np.ndarray) -> LinearProblem:
        row_lower = self.row_lower.copy()
        row_upper = self.row_upper.copy()
        row_lower[rows] = -np.inf
        row_upper[rows] = np.inf
        return replace(self, row_lower=row_lower, row_upper=row_upper)

    def without_columns(self, columns: np.ndarray) -> LinearProblem:
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[columns] = upper[columns] = 0
        return replace(self, lower=lower, upper=upper)

    def relaxed(self) -> LinearProblem:
        return replace(self, is_integer=np.zeros_like(self.is_integer))

    def with_integers_at(self, x: np.ndarray) -> LinearProblem:
        lower = np.where(self.is_integer, x.round(), self.lower)
        upper = np.where(self.is_integer, x.round(), self.upper)
        return replace(self.relaxed(), lower=lower, upper=upper)


@dataclass(frozen=True)
class LinearSolution:
    x: np.ndarray
    objective: float
    timed_out: bool = False
    pivots: int = 0
