"""A user's own constraints for one plan: the Pyomo block that they get, and its rows as arrays."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.set import OrderedScalarSet
from pyomo.core.base.var import IndexedVar
from pyomo.repn import generate_standard_repn
from scipy import sparse

from ..algebra.modelling import Block, Expr
from ..data.clock import Clock, stamps_at
from ..data.errors import InputError
from .own_checks import EXTRA_COST, has_only_a_value, refuse_unbounded_cost, refuse_what_would_be_ignored

# An element's table and its index there.
ElementKey = tuple[str, int]

_WHAT_IT_HAS = {
    "p_mw": "the controllable units and each ext_grid",
    "committed": "the controllable units and each ext_grid",
    "energy_mwh": "the controllable storage and the tanks",
}
_GIVEN = tuple(_WHAT_IT_HAS)
_MOST_LISTED = 12


@dataclass(frozen=True)
class Quantity:
    """One of the plan's figures that a row uses: `name[table, index, step]`."""

    name: str
    element: ElementKey
    step: int


@dataclass(frozen=True)
class OwnRows:
    """Each row is `matrix @ columns <= limit`, or `== limit` if it is an equation.

    The columns are the `quantities`, and then the user's own variables.
    """

    quantities: list[Quantity]
    variable_names: list[str]
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    row_names: list[str]
    matrix: sparse.csr_array
    limit: np.ndarray
    is_equation: np.ndarray
    cost_eur: np.ndarray
    constant_eur: float


def as_constraints(constraints: Any) -> Callable[[Any], Any] | None:
    if constraints is None:
        return None
    if not callable(constraints):
        raise InputError(f"constraints: got a {type(constraints).__name__}. Pass a function f(model).")
    try:
        inspect.signature(constraints).bind(None)
    except TypeError:
        raise InputError("constraints: the function cannot be called. Make it f(model).") from None
    except ValueError:
        # A built-in one has no signature to check.
        pass
    return constraints


def state_own_rows(
    constraints: Callable[[Any], Any], clock: Clock, elements: Mapping[str, Sequence[ElementKey]]
) -> OwnRows:
    """`elements` has those that each of the given variables is indexed by."""
    block = _PlanBlock(clock, elements)
    given = {
        id(variable): Quantity(name, (table, index), step)
        for name in _GIVEN
        for (table, index, step), variable in block.component(name).items()
    }
    originals = {name: block.component(name) for name in _GIVEN}
    returned = constraints(block)
    refuse_what_would_be_ignored(block, originals, returned)
    rows = _Reader(block, given).rows()
    own = slice(len(rows.quantities), None)
    bounds = np.column_stack([rows.lower, rows.upper])
    refuse_unbounded_cost(
        rows.variable_names, bounds, rows.cost_eur[own], rows.matrix[:, own], rows.is_equation
    )
    return rows


class UnknownIndexError(InputError, KeyError):
    """Pyomo itself expects a KeyError here."""


class _Steps(OrderedScalarSet):
    """A Pyomo set that can be indexed and sliced as a list can."""

    def __getitem__(self, key: Any) -> Any:
        return self if key is None else range(len(self))[key]


class _GivenVariable(IndexedVar):
    """It says what its indices are when it is asked for another."""

    def __getitem__(self, index: Any) -> Any:
        try:
            return super().__getitem__(index)
        except KeyError:
            elements = list(dict.fromkeys(f"{table} {number}" for table, number, _ in self))
            listed = ", ".join(elements[:_MOST_LISTED]) + (", ..." if len(elements) > _MOST_LISTED else "")
            asked = list(index) if isinstance(index, tuple) else [index]
            last_step = len(self.parent_block().hours) - 1
            raise UnknownIndexError(
                f"constraints: there is no model.{self.name}{asked}. "
                f"Give a table, an index and a step from 0 to {last_step}. "
                f"It has {_WHAT_IT_HAS[self.name]}: {listed or 'none here'}."
            ) from None

    def __setitem__(self, index: Any, value: Any) -> None:
        asked = list(index) if isinstance(index, tuple) else [index]
        raise InputError(f"constraints: {has_only_a_value(f'{self.name}{asked}')}")


class _PlanBlock(pyo.ConcreteModel):
    def __init__(self, clock: Clock, elements: Mapping[str, Sequence[ElementKey]]) -> None:
        super().__init__("plan")
        steps = range(len(clock.hours))
        self.steps = _Steps(initialize=steps)
        self.hours = tuple(clock.hours.tolist())
        self.time = stamps_at(clock.origin, clock.edges_s[:-1])
        for name in _GIVEN:
            index = pyo.Set(initialize=[(*key, t) for key in elements[name] for t in steps], dimen=3)
            self.add_component(name, _GivenVariable(index))
        self.extra_cost_eur = 0.0

    def __setattr__(self, name: str, value: Any) -> None:
        is_new_component = isinstance(value, ComponentBase) and value.parent_block() is None
        if name == EXTRA_COST and not is_new_component:
            # Pyomo would refuse a variable that has a name already, and warn of a second assignment.
            self.__dict__[name] = value
        elif name == EXTRA_COST:
            self.__dict__.pop(name, None)
            self.add_component(name, value)
        else:
            super().__setattr__(name, value)


class _Reader:
    """Multiplies out the block's rows, and numbers the variables in the order in which it meets them."""

    def __init__(self, block: Block, given: Mapping[int, Quantity]) -> None:
        self._block = block
        self._given = given
        self._variables: dict[int, Any] = {}
        self._terms: list[dict[int, float]] = []
        self._names: list[str] = []
        self._limits: list[float] = []
        self._is_equation: list[bool] = []

    def rows(self) -> OwnRows:
        self._add_bounds_of_given_variables()
        for row in self._block.component_data_objects(pyo.Constraint, active=True):
            with _naming(row.name):
                lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            self._add(row.name, lower, body, upper)
        cost, constant_eur = self._linear(EXTRA_COST, self._block.extra_cost_eur)

        given = [key for key in self._variables if key in self._given]
        own = [variable for key, variable in self._variables.items() if key not in self._given]
        column = {key: number for number, key in enumerate([*given, *map(id, own)])}
        matrix = sparse.lil_array((len(self._terms) + 1, len(column)))
        for number, terms in enumerate([*self._terms, cost]):
            for key, coefficient in terms.items():
                matrix[number, column[key]] = coefficient
        matrix = sparse.csr_array(matrix)
        bounds = np.array([_bounds_of(variable) for variable in own], float).reshape(-1, 2)
        return OwnRows(
            quantities=[self._given[key] for key in given],
            variable_names=[variable.name for variable in own],
            lower=bounds[:, 0],
            upper=bounds[:, 1],
            is_integer=np.array([variable.is_integer() for variable in own], bool),
            row_names=self._names,
            matrix=matrix[:-1],
            limit=np.array(self._limits, float),
            is_equation=np.array(self._is_equation, bool),
            cost_eur=matrix[[-1]].toarray()[0],
            constant_eur=constant_eur,
        )

    def _add_bounds_of_given_variables(self) -> None:
        """`fix`, `setlb` and `setub` on the plan's own variables are rows like any other."""
        for name in _GIVEN:
            for variable in self._block.component(name).values():
                if not variable.is_continuous():
                    raise InputError(f"constraints: the domain of {variable.name} was changed. Leave it.")
                if variable.fixed:
                    variable.unfix()
                    with _naming(variable.name):
                        value = pyo.value(variable)
                    self._add(variable.name, value, variable, value)
                if variable.has_lb() or variable.has_ub():
                    self._add(variable.name, variable.lb, variable, variable.ub)

    def _add(self, name: str, lower: float | None, body: Expr, upper: float | None) -> None:
        terms, constant = self._linear(name, body)
        lower = -math.inf if lower is None else lower
        upper = math.inf if upper is None else upper
        if not (lower < math.inf and upper > -math.inf):
            raise InputError(f'constraints: "{name}" has the limits {lower} and {upper}. Give numbers.')
        if upper < math.inf:
            self._append(name, terms, upper - constant, lower == upper)
        if lower > -math.inf and lower != upper:
            self._append(name, {key: -value for key, value in terms.items()}, constant - lower, False)

    def _append(self, name: str, terms: dict[int, float], limit: float, is_equation: bool) -> None:
        self._names.append(name)
        self._terms.append(terms)
        self._limits.append(limit)
        self._is_equation.append(is_equation)

    def _linear(self, name: str, expression: Expr) -> tuple[dict[int, float], float]:
        """The coefficients by the identity of their variables, and the constant."""
        with _naming(name):
            found = generate_standard_repn(expression, quadratic=False)
            numbers = [float(value) for value in (*found.linear_coefs, found.constant)]
        if not found.is_linear():
            raise InputError(
                f'constraints: "{name}" is not linear, and the unit commitment is a linear problem. '
                "State it with further variables or binaries, or piece by piece."
            )
        if not np.isfinite(numbers).all():
            raise InputError(
                f'constraints: "{name}" has a coefficient that is NaN or infinite. Give a number.'
            )
        self._variables |= {id(variable): variable for variable in found.linear_vars}
        return dict(zip(map(id, found.linear_vars), numbers[:-1], strict=True)), numbers[-1]


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, AttributeError, ZeroDivisionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f'constraints: "{name}" cannot be worked out ({cause}). '
            "Make it one expression, and give each of its parameters a value."
        ) from None


def _bounds_of(variable: Any) -> tuple[float, float]:
    if not variable.is_continuous() and not variable.is_integer():
        raise InputError(f'constraints: "{variable.name}" is neither real nor whole. State it with binaries.')
    with _naming(variable.name):
        lower = -math.inf if variable.lb is None else variable.lb
        upper = math.inf if variable.ub is None else variable.ub
    if variable.is_integer():
        lower = np.ceil(lower)
        upper = np.floor(upper)
    if not lower <= upper:
        raise InputError(f'constraints: no value of "{variable.name}" is within its bounds. Widen them.')
    return lower, upper
