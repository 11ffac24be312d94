"""A Pyomo model compiled once to arrays, and the numbers that fill it for a solve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.relational_expr import EqualityExpression
from scipy import sparse

from .entries import Entries
from .expansion import Expander
from .modelling import Block, Priority, Relaxes, Slack
from .numbering import Numbering
from .polynomials import Polynomials

_POWER_UNITS = ("_mw", "_mvar", "_mva", "_mwh")
_MONEY_UNITS = ("_eur", "_eur_per_h")


# Values for the parameters of a model, by their names.
Inputs = dict[str, np.ndarray | float]


def _or(bound: Any, unbounded: float) -> Any:
    return unbounded if bound is None else bound


class Program:
    """Minimise `objective` over the variables, with each row `<= 0` or, if an equation, `== 0`.

    All are polynomials in the symbols: the variables, then the parameters. An inequality whose
    value is minus infinity is switched off.
    """

    def __init__(self, model: Block) -> None:
        self.slacks: dict[str, Slack] = model.slacks
        variables, parameters, constraints, outputs = (
            Numbering(model.component_objects(kind))
            for kind in (pyo.Var, pyo.Param, pyo.Constraint, pyo.Expression)
        )
        # Stating one member may create others, so all is stated before the symbols are looked up.
        relations = constraints.stated(lambda row: row.expr)
        stated_outputs = {name: outputs.stated_in(name, lambda one: one.expr) for name in outputs.components}
        bounds = variables.stated(lambda variable: (variable.lower, variable.upper))
        objective = sum(part.expr for part in model.component_data_objects(pyo.Objective))

        self.variables = Entries(variables, self.slacks)
        self.constraints = Entries(constraints, self.slacks)
        self.symbols = self.variables.numbers | {
            k: v + variables.count for k, v in parameters.numbers().items()
        }
        self.is_power = self.variables.with_unit(_POWER_UNITS)
        self.is_money = self.variables.with_unit(_MONEY_UNITS)
        self.initial = np.append(np.zeros(variables.count), np.full(parameters.count, np.nan))
        self.is_integer = np.zeros(variables.count, bool)
        created = variables.created()
        self.initial[list(created)] = [variable.value or 0.0 for variable in created.values()]
        self.is_integer[list(created)] = [variable.is_integer() for variable in created.values()]
        self.is_equation = np.zeros(constraints.count, bool)
        for rows, relation in relations:
            self.is_equation[rows] = isinstance(relation, EqualityExpression)

        expand = Expander(variables, parameters).polynomials
        # The objective is the last row, so that one call evaluates and differentiates all.
        sides = [(rows, relation.args) for rows, relation in relations]
        self.rows = expand(constraints.count + 1, [*sides, (constraints.count, (objective, 0))])
        self.lower = expand(variables.count, [(k, (_or(low, -np.inf), 0)) for k, (low, _) in bounds])
        self.upper = expand(variables.count, [(k, (_or(high, np.inf), 0)) for k, (_, high) in bounds])
        self.outputs = {
            name: (outputs.shape(name), expand(len(outputs.indices[name]), [(k, (v, 0)) for k, v in stated]))
            for name, stated in stated_outputs.items()
        }

    @cached_property
    def is_linear(self) -> np.ndarray:
        return self.rows.linear_in(len(self.variables))[:-1]

    @cached_property
    def soft_rows(self) -> Polynomials:
        """Those that may be relaxed."""
        return self.rows.select(np.append(self.constraints.priority > 0, False))

    @cached_property
    def constants(self) -> Polynomials:
        """The part of each row that depends on no variable."""
        return self.rows.constant_in(len(self.variables))

    @cached_property
    def jacobian(self) -> tuple[np.ndarray, np.ndarray, Polynomials]:
        return self.rows.derivatives(len(self.variables))

    @cached_property
    def hessian(self) -> tuple[np.ndarray, np.ndarray, Polynomials]:
        """One triangle of the Lagrangian's, in the symbols and then a multiplier for each row."""
        _, first, gradient = self.rows.weighted_sum().derivatives(len(self.variables))
        entry, second, hessian = gradient.derivatives(len(self.variables))
        keep = first[entry] <= second
        return first[entry][keep], second[keep], hessian.select(keep)


@dataclass(frozen=True)
class Scales:
    """Typical sizes, which make the solvers' tolerances mean the same in every network."""

    power_mw: float
    price_eur_per_mwh: float
    penalty_eur_per_mwh: float
    hours: np.ndarray
    # Makes load, and all above it, weigh so many times more than its priority says.
    load_first: float = 1.0
    is_in_doubt: bool = False
    # The bound that stands for none.
    unlimited_mw: float = np.inf

    def penalties_eur_per_mw(self, entries: Entries, steps: np.ndarray) -> np.ndarray:
        load_factor = np.where(entries.priority >= Priority.LOAD, self.load_first, 1)
        weights = entries.weights(steps, self.hours, self.is_in_doubt) * load_factor
        return entries.priorities(steps, self.is_in_doubt) * (self.penalty_eur_per_mwh * weights)

    @property
    def cost_eur(self) -> float:
        return self.load_first * self.power_mw * self.price_eur_per_mwh * float(self.hours.min())

    @property
    def negligible_mw(self) -> float:
        return 1e-6 * self.power_mw

    def typical(self, program: Program) -> np.ndarray:
        """The size of each variable, by the unit in its name."""
        money_eur = self.power_mw * self.price_eur_per_mwh
        return np.where(program.is_power, self.power_mw, np.where(program.is_money, money_eur, 1.0))


@dataclass(frozen=True)
class RelaxedConstraint:
    """A constraint that had to be relaxed, and by how much."""

    kind: Relaxes
    step: int
    priority: Priority
    amount_mw: float
    text: str
    # The position of a bus in the island that is concerned, if that is known.
    bus: int | None = None

    def penalty_eur(self, scales: Scales) -> float:
        return self.amount_mw * self.priority * scales.penalty_eur_per_mwh * float(scales.hours[self.step])


class Instance:
    """Values for a program's symbols, and the multipliers of the last solve.

    With `steps`, the program describes one instant and has a copy for each of those steps; arrays
    then have the copy as their first axis. Without, it spans the horizon by its first index.
    """

    def __init__(self, program: Program, steps: np.ndarray | None = None) -> None:
        self.program = program
        self.steps = steps
        copies = 1 if steps is None else len(steps)
        self.values = program.initial[None].repeat(copies, axis=0)
        self.fixed = np.zeros((copies, len(program.variables)), bool)
        self.enforced = np.ones((copies, len(program.constraints)), bool)
        self.row_duals = np.zeros(self.enforced.shape)

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.program.symbols:
            found = self.values[:, self.program.symbols[name]]
        else:
            shape, polynomials = self.program.outputs[name]
            found = polynomials(self.values).reshape(len(self.values), *shape)
        return found[0] if self.steps is None else found

    def __setitem__(self, name: str, values: Any) -> None:
        self.values[:, self.program.symbols[name]] = values

    def update(self, values: Mapping[str, Any], block: str = "") -> None:
        for name, value in values.items():
            self[f"{block}.{name}" if block else name] = value

    def fix(self, name: str, values: Any, where: Any = True) -> None:
        """Hold the variables at `values` where asked, and free them elsewhere."""
        numbers = self.program.symbols[name]
        self.values[:, numbers] = np.where(where, values, self.values[:, numbers])
        self.fixed[:, numbers] = where

    def enforce(self, name: str, where: Any) -> None:
        self.enforced[:, self.program.constraints.numbers[name]] = where

    def duals(self, name: str) -> np.ndarray:
        return self.row_duals[:, self.program.constraints.numbers[name]]

    def slack(self, name: str) -> np.ndarray:
        """How far each of these rows of a model over the horizon is from binding."""
        return -self.program.rows(self.values)[0, self.program.constraints.numbers[name]]

    def affine(self, name: str) -> tuple[sparse.csr_array, np.ndarray]:
        """The members of a variable or a linear expression as `matrix @ variables + constants`."""
        count = len(self.program.variables)
        if name in self.program.symbols:
            numbers = self.program.symbols[name].ravel()
            return sparse.eye_array(count, format="csr")[numbers], np.zeros(len(numbers))
        polynomials = self.program.outputs[name][1]
        row, column, derivatives = polynomials.derivatives(count)
        at_zero = self.values.copy()
        at_zero[:, :count] = 0
        matrix = sparse.csr_array((derivatives(at_zero)[0], (row, column)), (polynomials.count, count))
        return matrix, polynomials(at_zero)[0]

    @property
    def point(self) -> np.ndarray:
        return self.values[:, : len(self.program.variables)]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower = self.program.lower(self.values)
        upper = self.program.upper(self.values)
        return np.where(self.fixed, self.point, lower), np.where(self.fixed, self.point, upper)

    def step_of(self, entries: Entries) -> np.ndarray:
        """The step of each variable or row, (copies, entries)."""
        if self.steps is None:
            return entries.steps[None]
        return np.broadcast_to(self.steps[:, None], (len(self.steps), len(entries)))

    def one_copy(self, copy: int | slice) -> Instance:
        """A snapshot, which later solves leave alone. A slice takes several."""
        assert self.steps is not None
        single = Instance(self.program, np.atleast_1d(self.steps[copy]))
        single.values[:] = self.values[copy]
        single.row_duals[:] = self.row_duals[copy]
        return single

    def broken(self, tolerance: float) -> list[tuple[str, tuple[Any, ...]]]:
        """The name and index of each row with a slack that is above the tolerance in some copy."""
        keys = self.program.constraints.keys
        return [keys[row] for row in np.flatnonzero(self.is_broken(tolerance).any(axis=0))]

    def is_broken(self, tolerance: float) -> np.ndarray:
        """(copy, row)"""
        return (self.program.rows(self.values)[:, :-1] > tolerance) & (self.program.constraints.priority > 0)

    def relaxed(self, tolerance_mw: float) -> list[RelaxedConstraint]:
        program = self.program
        found = []
        for entries, amounts in (
            (program.variables, self.point[:, program.variables.priority > 0]),
            (program.constraints, program.soft_rows(self.values)),
        ):
            with_slack = np.flatnonzero(entries.priority)
            amounts_mw = amounts * entries.size_mw[with_slack]
            for copy, k in zip(*np.nonzero(amounts_mw > tolerance_mw), strict=True):
                entry = with_slack[k]
                name, index = entries.keys[entry]
                slack = program.slacks[name]
                step = int(self.step_of(entries)[copy, entry])
                amount_mw = float(amounts_mw[copy, k])
                text = slack.describe(*index).replace("{amount}", f"{amounts[copy, k]:.3g}")
                bus = slack.bus(*index) if slack.bus else None
                found.append(RelaxedConstraint(slack.kind, step, slack.priority, amount_mw, text, bus))
        return found
