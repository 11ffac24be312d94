"""A user's own constraints as an extension.

Their function may state other rows for each plan. So these are not part of the Pyomo model that is built
once: they are appended to the unit commitment's arrays, and joined to the OPF as a small model of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from ..algebra.modelling import Block, Expr, Priority, Relaxes, add_slack, new_model, total
from ..algebra.program import Instance, Program, RelaxedConstraint
from ..algebra.system import Link
from ..data.errors import InputError
from ..model.dispatch import Dispatch
from ..model.extension import Extension, ProblemPart
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..solvers.linear import LinearProblem, Slacks
from .own_rows import OwnRows, Quantity, state_own_rows

# A row's smallest term counts for at least this share of its largest, when the row's slack is priced.
_LEAST_LEVERAGE = 0.01
# Where a choice is left, a limit is relaxed rather than an equation, which mostly defines a variable.
_WEIGHT_OF_AN_EQUATION = 2.0


class OwnConstraints(Extension):
    def __init__(self, constraints: Callable[[Any], Any], grid: Microgrid) -> None:
        self._constraints = constraints
        units = grid.units
        self.unit_of = {units.key(unit): unit for unit in np.flatnonzero(units.is_dispatched).tolist()}
        # A store's block, and the store's place among its planned rows.
        self.store_of = {
            (store.rows.name, int(store.rows.index[row])): (store.NAME, place)
            for store in grid.stores
            for place, row in enumerate(store.planned)
        }

    def begin_plan(self, limits: OperatingLimits) -> Collection[int]:
        units = list(self.unit_of)
        elements = {"p_mw": units, "committed": units, "energy_mwh": list(self.store_of)}
        self.rows = state_own_rows(self._constraints, limits.clock, elements)
        self.sizes = _Sizes.of(self.rows, limits)
        named = {self.unit_of[q.element] for q in self.rows.quantities if q.name != "energy_mwh"}
        return [unit for unit in named if limits.units.is_committable[unit]]

    def add_to(self, dispatch: Dispatch) -> ProblemPart:
        return _InOpf(self, dispatch) if dispatch.is_exact else _InCommitment(self, dispatch)


@dataclass(frozen=True)
class _Sizes:
    """A row may be in any unit. To weigh its slack against others, it is converted to MWh."""

    # What 1 of each row stands for.
    row_mwh: np.ndarray
    # The first step that each row has a term in, and in whose message it is named.
    row_step: np.ndarray
    # The usual size of each of the user's variables.
    typical: np.ndarray
    negligible_mwh: np.ndarray

    @classmethod
    def of(cls, rows: OwnRows, limits: OperatingLimits) -> _Sizes:
        hours = limits.clock.hours
        power_mw = limits.power_scale_mw
        step_mwh = power_mw * hours.mean()
        mwh_of = {"p_mw": hours, "committed": power_mw * hours, "energy_mwh": np.ones(len(hours))}
        of_quantities = [mwh_of[q.name][q.step] for q in rows.quantities]
        column_mwh = np.append(of_quantities, np.where(rows.is_integer, step_mwh, np.nan))
        entries = rows.matrix.tocoo()
        size = np.abs(entries.data)

        def per_mwh() -> np.ndarray:
            """How far each row moves for one MWh of the columns whose size is known."""
            leverage = size / column_mwh[entries.col]
            least = np.full(len(rows.limit), np.nan)
            most = least.copy()
            np.fmin.at(least, entries.row, leverage)
            np.fmax.at(most, entries.row, leverage)
            return np.maximum(least, _LEAST_LEVERAGE * most)

        # A real variable takes its size from a row that it shares with others, and passes it on.
        while (is_new := np.isnan(column_mwh[entries.col]) & ~np.isnan(per_mwh()[entries.row])).any():
            column_mwh[entries.col[is_new]] = (size / per_mwh()[entries.row])[is_new]
        column_mwh[np.isnan(column_mwh)] = step_mwh

        column_step = np.append([q.step for q in rows.quantities], np.full(len(rows.lower), len(hours)))
        row_step = np.full(len(rows.limit), len(hours))
        np.minimum.at(row_step, entries.row, column_step[entries.col].astype(int))
        row_step[row_step == len(hours)] = 0
        weight = np.where(rows.is_equation, _WEIGHT_OF_AN_EQUATION, 1.0)
        return cls(
            row_mwh=weight / np.nan_to_num(per_mwh(), nan=1 / step_mwh),
            row_step=row_step,
            typical=np.where(rows.is_integer, 1.0, step_mwh / column_mwh[len(rows.quantities) :]),
            negligible_mwh=limits.scales(hours).negligible_mw * hours[row_step],
        )


def _is_mended_by_opf(rows: OwnRows, sizes: _Sizes, steps: range) -> np.ndarray:
    """The rows that begin within the OPF's steps, and have a variable that it may move."""
    return (abs(rows.matrix) @ _is_free_in_opf(rows, steps) > 0) & (sizes.row_step < steps.stop)


def _is_free_in_opf(rows: OwnRows, steps: range) -> np.ndarray:
    is_near = [q.step in steps and q.name != "committed" for q in rows.quantities]
    # With no figure of its steps in them, the rows do not join the OPF at all.
    return np.append(np.array(is_near, bool), ~rows.is_integer & any(is_near))


def _describe(name: str) -> str:
    return f'your constraint "{name}" is broken by {{amount}}'


class _InCommitment(ProblemPart):
    def __init__(self, extension: OwnConstraints, dispatch: Dispatch) -> None:
        self._extension = extension
        self._dispatch = dispatch

    @property
    def needs_whole_plan(self) -> bool:
        return bool(self._extension.rows.is_integer.any())

    def extend(self, problem: LinearProblem) -> LinearProblem:
        rows = self._extension.rows
        sizes = self._extension.sizes
        self._refuse_cost_that_no_member_pays()
        first_own = len(problem.cost)
        problem = problem.with_columns(rows.lower, rows.upper, rows.is_integer, sizes.typical)
        self._columns, self._constants = self._in_terms_of_the_problem(first_own)

        matrix = rows.matrix @ self._columns
        limit = rows.limit - rows.matrix @ self._constants
        # An equation is two rows, so that it can be relaxed either way.
        row = np.append(np.arange(len(limit)), np.flatnonzero(rows.is_equation))
        sign = np.where(np.arange(len(row)) < len(limit), 1.0, -1.0)
        self._row_names = [rows.row_names[number] for number in row]
        slacks = Slacks(np.full(len(row), int(Priority.OWN_CONSTRAINTS)), sizes.row_mwh[row])
        problem = problem.with_rows(sparse.diags_array(sign) @ matrix[row], sign * limit[row], slacks)
        cost_eur = self._dispatch.money_weight * rows.cost_eur
        constant_eur = self._dispatch.money_weight * rows.constant_eur + cost_eur @ self._constants
        return problem.with_cost(cost_eur @ self._columns, float(constant_eur))

    def _refuse_cost_that_no_member_pays(self) -> None:
        community = self._dispatch.settings.community
        if community and community.weighs_members and self._extension.rows.cost_eur.any():
            raise InputError(
                f'constraints: no member pays extra_cost_eur, so the objective "{community.objective}" '
                'cannot weigh it. Leave it out, or set community.objective to "sum".'
            )

    def _in_terms_of_the_problem(self, first_own: int) -> tuple[sparse.csr_array, np.ndarray]:
        """The rows' columns as `matrix @ the problem's columns + constants`."""
        dispatch = self._dispatch
        instance = dispatch.instance
        extension = self._extension
        symbols = instance.program.symbols
        own_count = len(extension.rows.lower)
        terminal, terminal_constants = instance.affine("terminal_mw")
        matrix = sparse.lil_array((len(extension.rows.quantities) + own_count, first_own + own_count))
        constants = np.zeros(matrix.shape[0])
        for number, quantity in enumerate(extension.rows.quantities):
            t = quantity.step
            if quantity.name == "energy_mwh":
                block, place = extension.store_of[quantity.element]
                matrix[number, symbols[f"{block}.energy_mwh"][t, place]] = 1.0
                continue
            unit = extension.unit_of[quantity.element]
            if quantity.name == "p_mw":
                member = t * len(dispatch.units) + unit
                entries = slice(*terminal.indptr[member : member + 2])
                matrix[number, terminal.indices[entries]] = terminal.data[entries]
                constants[number] = terminal_constants[member]
            elif unit in dispatch.committable:
                matrix[number, symbols["committed"][t, dispatch.committable.index(unit)]] = 1.0
            else:
                constants[number] = instance.values[0, symbols["available"][t, unit]]
        own = np.arange(own_count)
        matrix[len(extension.rows.quantities) + own, first_own + own] = 1.0
        return sparse.csr_array(matrix), constants

    def names(self) -> tuple[list[str], list[str]]:
        variables = self._extension.rows.variable_names
        return [f"own.{name}" for name in variables], [f"own.{name}" for name in self._row_names]

    def read(self, solution: np.ndarray) -> list[RelaxedConstraint]:
        rows = self._extension.rows
        sizes = self._extension.sizes
        self._values = self._columns @ solution[: self._columns.shape[1]] + self._constants
        excess = rows.matrix @ self._values - rows.limit
        excess = np.where(rows.is_equation, np.abs(excess), excess)
        is_mended = _is_mended_by_opf(rows, sizes, range(self._dispatch.opf_steps))
        return [
            RelaxedConstraint(
                kind=Relaxes.OWN if is_mended[row] else Relaxes.OWN_BEYOND_OPF,
                step=int(sizes.row_step[row]),
                priority=Priority.OWN_CONSTRAINTS,
                amount_mw=excess[row] * sizes.row_mwh[row] / self._dispatch.hours(sizes.row_step[row]),
                text=_describe(rows.row_names[row]).replace("{amount}", f"{excess[row]:.3g}"),
            )
            for row in np.flatnonzero(excess * sizes.row_mwh > sizes.negligible_mwh)
        ]

    def for_opf(self, limits: OperatingLimits, steps: range) -> tuple[np.ndarray, range]:
        """The value of each of the rows' columns, and the steps."""
        return self._values, steps


class _InOpf(ProblemPart):
    """Later steps, the commitment and the user's whole numbers stand at the commitment's values."""

    def __init__(self, extension: OwnConstraints, dispatch: Dispatch) -> None:
        self._extension = extension
        self._dispatch = dispatch

    def fill(self, limits: OperatingLimits, state: State) -> None:
        self._power_mw = limits.power_scale_mw

    def follow(self, planned: tuple[np.ndarray, range], circuits: Sequence[Instance]) -> list[Link]:
        rows = self._extension.rows
        values, self._steps = planned
        is_free = _is_free_in_opf(rows, self._steps)
        near = np.flatnonzero(is_free[: len(rows.quantities)]).tolist()
        if not near:
            return []
        instance = Instance(Program(self._model(values, is_free)))
        numbers = instance.program.symbols["column_mw"].ravel()
        links = []
        for place, column in enumerate(near):
            parent, in_parent = self._source(rows.quantities[column], circuits)
            links.append(Link(parent, instance, in_parent, (0, numbers[place])))
        return links

    def _source(self, quantity: Quantity, circuits: Sequence[Instance]) -> tuple[Instance, tuple[int, int]]:
        """The instance that has the quantity as a variable, its copy there, and its number."""
        step = quantity.step - self._steps.start
        if quantity.name == "energy_mwh":
            block, place = self._extension.store_of[quantity.element]
            instance = self._dispatch.instance
            return instance, (0, instance.program.symbols[f"{block}.energy_mwh"][step, place])
        unit = self._extension.unit_of[quantity.element]
        for circuit in circuits:
            steps = [] if circuit.steps is None else circuit.steps.tolist()
            if step in steps:
                return circuit, (steps.index(step), circuit.program.symbols["terminal_mw"][unit])
        raise AssertionError(f"no circuit has step {step}")

    def _model(self, planned: np.ndarray, is_free: np.ndarray) -> Block:
        """Each component has a step as its first index. The user's variables are scaled to count as MW."""
        rows = self._extension.rows
        sizes = self._extension.sizes
        dispatch = self._dispatch
        count = len(rows.quantities)
        scale = np.append(np.ones(count), sizes.typical / self._power_mw)
        lower = np.append(np.full(count, -np.inf), rows.lower) / scale
        upper = np.append(np.full(count, np.inf), rows.upper) / scale
        free = np.flatnonzero(is_free).tolist()

        model = new_model("own_constraints")
        model.column_mw = pyo.Var(
            [0],
            free,
            initialize=lambda m, t, k: float(planned[k] / scale[k]),
            bounds=lambda m, t, k: (float(lower[k]), float(upper[k])),
        )

        def moved(coefficients: sparse.csr_array) -> Expr:
            """How far a row is from its value in the commitment."""
            terms = zip(coefficients.indices.tolist(), coefficients.data.tolist(), strict=True)
            return total(
                value * (float(scale[k]) * model.column_mw[0, k] - float(planned[k]))
                for k, value in terms
                if is_free[k]
            )

        self._add_rows(model, planned, is_free, moved)
        model.cost = pyo.Objective(expr=dispatch.money_weight * moved(sparse.csr_array(rows.cost_eur[None])))
        return model

    def _add_rows(
        self, model: Block, planned: np.ndarray, is_free: np.ndarray, moved: Callable[[Any], Expr]
    ) -> None:
        rows = self._extension.rows
        sizes = self._extension.sizes
        dispatch = self._dispatch
        excess = rows.matrix @ planned - rows.limit
        # The commitment has already said how far it broke a row that the OPF cannot mend.
        is_mended = _is_mended_by_opf(rows, sizes, self._steps)
        excess = np.where(is_mended, excess, np.where(rows.is_equation, 0.0, excess.clip(max=0)))
        step = np.clip(sizes.row_step - self._steps.start, 0, dispatch.steps[-1]).tolist()
        has_variable = abs(rows.matrix) @ is_free > 0
        limits = [(step[k], k) for k in np.flatnonzero(has_variable & ~rows.is_equation).tolist()]
        equations = [(step[k], k) for k in np.flatnonzero(has_variable & rows.is_equation).tolist()]

        def size_mw(t: int, k: int) -> float:
            return float(sizes.row_mwh[k]) / dispatch.hours(t)

        def left(k: int) -> Expr:
            return moved(rows.matrix[[k]]) + float(excess[k])

        model.above = pyo.Var(equations, bounds=(0, None))
        model.below = pyo.Var(equations, bounds=(0, None))
        model.own_limit = pyo.Constraint(limits, rule=lambda m, t, k: left(k) <= 0)
        model.own_equation = pyo.Constraint(
            equations, rule=lambda m, t, k: left(k) == m.above[t, k] - m.below[t, k]
        )
        for slack in (model.own_limit, model.above, model.below):
            add_slack(
                slack,
                Priority.OWN_CONSTRAINTS,
                describe=lambda t, k: _describe(rows.row_names[k]),
                size_mw=size_mw,
                kind=Relaxes.OWN,
            )
