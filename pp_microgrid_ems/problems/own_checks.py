"""What is refused in a user's own constraints: what would have no effect, and a cost with no least value."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.logical_expr import BooleanExpression
from pyomo.core.expr.relational_expr import RelationalExpression
from scipy import sparse
from scipy.optimize import linprog

from ..algebra.modelling import Block
from ..data.errors import InputError, raise_any, suggestion

EXTRA_COST = "extra_cost_eur"
_UNDERSTOOD = pyo.Var, pyo.Param, pyo.Constraint, pyo.Expression, pyo.Block, pyo.Set, pyo.RangeSet, pyo.SetOf
_STATEMENTS = pyo.Constraint, pyo.Objective, pyo.SOSConstraint


def has_only_a_value(name: str) -> str:
    return f"model.{name} was given a value, which does not hold it. Use .fix(value), or a pyo.Constraint."


def refuse_what_would_be_ignored(block: Block, originals: Mapping[str, Any], returned: Any) -> None:
    findings = []
    if inspect.isgenerator(returned) or inspect.isasyncgen(returned):
        findings.append("the function has a yield, so it never ran. Assign each constraint to the model.")
    elif inspect.iscoroutine(returned):
        returned.close()
        findings.append("the function is async, so it never ran. Make it a plain function.")
    elif _has_a_relation(returned) or _has_a_loose_component(returned):
        findings.append("the function returned a constraint. Assign it to a name on the model.")
    for name, original in originals.items():
        if block.component(name) is not original:
            findings.append(f"model.{name} was replaced. Give your own component another name.")
        valued = [variable for variable in original.values() if variable.value is not None]
        findings += [has_only_a_value(variable.name) for variable in valued if not variable.fixed]
    for name, value in _attributes(block):
        if _has_a_relation(value):
            findings.append(f"model.{name} is a bare relation. Write pyo.Constraint(expr=...) around it.")
        elif _has_a_loose_component(value) or inspect.isgenerator(value):
            findings.append(
                f"model.{name} is a {type(value).__name__}, which Pyomo does not look into. "
                "Use a pyo.ConstraintList, or an indexed component."
            )
        elif name != EXTRA_COST and _is_meant_as_cost(name, value):
            findings.append(f'model.{name} has no effect. Did you mean "{EXTRA_COST}"?')
    for component in block.component_objects(active=True):
        if component.ctype is pyo.Objective:
            findings.append(f'"{component.name}" is an objective. Assign its expression to {EXTRA_COST}.')
        elif component.ctype not in (*_UNDERSTOOD, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck):
            kind = component.ctype.__name__
            findings.append(f'"{component.name}" is a {kind}. State it as linear constraints and binaries.')
    raise_any(f"constraints: {text}" for text in findings)


def _attributes(block: Block) -> Iterator[tuple[str, Any]]:
    """Of the block and the blocks within it."""
    for inner in block.block_data_objects(active=True):
        prefix = "" if inner is block else f"{inner.name}."
        yield from ((prefix + name, value) for name, value in vars(inner).items())


def _members(value: Any) -> Iterator[Any]:
    """What plain containers hold, at any depth, or else the value itself."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple | set):
        for member in value:
            yield from _members(member)
    else:
        yield value


def _has_a_relation(value: Any) -> bool:
    return any(isinstance(member, RelationalExpression | BooleanExpression) for member in _members(value))


def _has_a_loose_component(value: Any) -> bool:
    """One that is on no block."""
    components = [member for member in _members(value) if isinstance(member, ComponentBase)]
    return any(member.ctype in _STATEMENTS and member.parent_block() is None for member in components)


def _is_meant_as_cost(name: str, value: Any) -> bool:
    return not isinstance(value, ComponentBase) and bool(suggestion(name, [EXTRA_COST], cutoff=0.8))


def refuse_unbounded_cost(
    names: Sequence[str],
    bounds: np.ndarray,
    cost: np.ndarray,
    matrix: sparse.csr_array,
    is_equation: np.ndarray,
) -> None:
    """Look for a ray: a direction of the user's variables that lowers the cost, and that nothing stops."""
    directions = np.where(np.isinf(bounds), bounds, 0.0)
    can_fall = (cost > 0) & np.isinf(bounds[:, 0])
    can_rise = (cost < 0) & np.isinf(bounds[:, 1])
    if not (can_fall | can_rise).any():
        return
    cost = cost / np.abs(cost).max()
    size = abs(matrix).sum(axis=1)
    matrix = sparse.csr_array(sparse.diags_array(1 / np.where(size > 0, size, 1.0)) @ matrix)
    # The last row stops the cost at -1. So its least value is -1 if there is a ray, and otherwise 0.
    rows = sparse.vstack([matrix, -matrix[is_equation], sparse.csr_array(-cost[None])])
    ray = linprog(cost, rows, np.append(np.zeros(rows.shape[0] - 1), 1.0), bounds=directions)
    if ray.success and ray.fun < -0.5:
        listed = ", ".join(f'"{name}"' for name in compress(names, cost * ray.x < 0))
        raise InputError(
            f"constraints: {EXTRA_COST} can fall without end, since nothing limits {listed}. "
            "Add a bound or a constraint."
        )
