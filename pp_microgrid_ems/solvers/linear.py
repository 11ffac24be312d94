"""A mixed-integer linear problem as arrays, and what a solver returns for it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..algebra.entries import Entries
from ..algebra.program import Instance, Scales

# Large enough that the solvers' tolerances on cost do not hide the preferences between equal costs.
TYPICAL_COST = 100.0
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Slacks:
    """For each column or each row: its priority if it may be relaxed, else 0; and what 1 of it is in MWh."""

    priority: np.ndarray
    mwh: np.ndarray

    @classmethod
    def of(cls, entries: Entries, scales: Scales, unit: np.ndarray) -> Slacks:
        hours = entries.weights(entries.steps, scales.hours, scales.is_in_doubt)
        return cls(entries.priorities(entries.steps, scales.is_in_doubt), entries.size_mw * hours * unit)

    def followed_by(self, other: Slacks) -> Slacks:
        return Slacks(np.append(self.priority, other.priority), np.append(self.mwh, other.mwh))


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
    column_slacks: Slacks
    row_slacks: Slacks

    @classmethod
    def of(cls, instance: Instance, scales: Scales) -> LinearProblem:
        program = instance.program
        column_unit = scales.typical(program)
        at_zero = instance.values.copy()
        at_zero[:, : len(program.variables)] = 0
        row, column, derivatives = program.jacobian
        slopes = derivatives(at_zero)[0] * column_unit[column]
        # Each row is scaled by its largest coefficient. The last row is the objective.
        unit = np.zeros(program.rows.count)
        np.maximum.at(unit, row, np.abs(slopes))
        unit[unit == 0] = scales.power_mw
        unit[-1] = scales.cost_eur / TYPICAL_COST
        constants = program.constants(at_zero)[0] / unit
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
            column_slacks=Slacks.of(program.variables, scales, column_unit),
            row_slacks=Slacks.of(program.constraints, scales, unit[:-1]),
        )

    def solution(self, x: np.ndarray, row_duals: np.ndarray | None = None) -> LinearSolution:
        """The solution at `x`, which may come from a problem that has further columns."""
        own = x[: len(self.cost)]
        return LinearSolution(own, float(self.cost @ own) + self.offset, row_duals=row_duals)

    def with_columns(
        self, lower: np.ndarray, upper: np.ndarray, is_integer: np.ndarray, unit: np.ndarray
    ) -> LinearProblem:
        """With further columns, which are in no row yet. Their bounds are in the model's units."""
        count = len(unit)
        empty = sparse.csc_array((self.matrix.shape[0], count))
        return replace(
            self,
            cost=np.append(self.cost, np.zeros(count)),
            matrix=sparse.hstack([self.matrix, empty], format="csc"),
            lower=np.append(self.lower, lower / unit),
            upper=np.append(self.upper, upper / unit),
            is_integer=np.append(self.is_integer, is_integer),
            column_unit=np.append(self.column_unit, unit),
            column_slacks=self.column_slacks.followed_by(Slacks(np.zeros(count, int), np.zeros(count))),
        )

    def with_rows(self, matrix: sparse.csr_array, upper: np.ndarray, slacks: Slacks) -> LinearProblem:
        """With further rows `matrix @ columns <= upper`. All is in the model's units."""
        scaled = (matrix @ sparse.diags_array(self.column_unit)).tocoo()
        unit = np.zeros(len(upper))
        np.maximum.at(unit, scaled.row, np.abs(scaled.data))
        unit[unit == 0] = 1.0
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, sparse.diags_array(1 / unit) @ scaled], format="csc"),
            row_lower=np.append(self.row_lower, np.full(len(upper), -np.inf)),
            row_upper=np.append(self.row_upper, upper / unit),
            row_unit=np.append(self.row_unit, unit),
            row_slacks=self.row_slacks.followed_by(Slacks(slacks.priority, slacks.mwh * unit)),
        )

    def with_cost(self, eur_per_unit: np.ndarray, constant_eur: float) -> LinearProblem:
        """With a further cost on the columns, in the model's units."""
        return replace(
            self,
            cost=self.cost + eur_per_unit * self.column_unit / self.cost_unit_eur,
            offset=self.offset + constant_eur / self.cost_unit_eur,
        )

    def strict(self) -> LinearProblem:
        """With nothing relaxed."""
        return replace(self, upper=np.where(self.column_slacks.priority > 0, 0.0, self.upper))

    def relaxed_as_at(self, x: np.ndarray) -> LinearProblem:
        """With each constraint relaxed just as far as it is at `x`."""
        has_slack = self.row_slacks.priority > 0
        return replace(
            self,
            upper=np.where(self.column_slacks.priority > 0, x.clip(0), self.upper),
            row_upper=np.where(has_slack, np.maximum(self.row_upper, self.matrix @ x), self.row_upper),
        )

    def elastic(self) -> LinearProblem:
        """With a column of slack for each row that may be relaxed."""
        rows = np.flatnonzero(self.row_slacks.priority)
        count = len(rows)
        entries = sparse.csc_array((-np.ones(count), (rows, np.arange(count))), (self.matrix.shape[0], count))
        of_rows = Slacks(self.row_slacks.priority[rows], self.row_slacks.mwh[rows])
        return replace(
            self,
            cost=np.append(self.cost, np.zeros(count)),
            matrix=sparse.hstack([self.matrix, entries], format="csc"),
            lower=np.append(self.lower, np.zeros(count)),
            upper=np.append(self.upper, np.where(np.isfinite(self.row_upper[rows]), np.inf, 0)),
            is_integer=np.append(self.is_integer, np.zeros(count, bool)),
            column_slacks=self.column_slacks.followed_by(of_rows),
        )

    def penalised(self) -> LinearProblem:
        """Elastic, with each slack charged as the OPF charges it."""
        elastic = self.elastic()
        slacks = elastic.column_slacks
        penalty_eur = slacks.priority * slacks.mwh * self.scales.penalty_eur_per_mwh
        return replace(elastic, cost=elastic.cost + penalty_eur / self.cost_unit_eur)

    def minimizing(self, columns: np.ndarray) -> LinearProblem:
        """With the sum of these columns in place of the cost."""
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
        lower[columns] = 0
        upper[columns] = 0
        return replace(self, lower=lower, upper=upper)

    def continuous(self) -> LinearProblem:
        return replace(self, is_integer=np.zeros_like(self.is_integer))

    def with_integers_at(self, x: np.ndarray) -> LinearProblem:
        lower = np.where(self.is_integer, x.round(), self.lower)
        upper = np.where(self.is_integer, x.round(), self.upper)
        return replace(self.continuous(), lower=lower, upper=upper)


@dataclass(frozen=True)
class LinearSolution:
    x: np.ndarray
    objective: float
    timed_out: bool = False
    pivots: int = 0
    # How the objective rises with each row's limit, from a solver that says so. NaN where it does not.
    row_duals: np.ndarray | None = None
