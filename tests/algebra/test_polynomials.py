"""A compiled program against Pyomo's own evaluation and differentiation."""

import numpy as np
import pyomo.core as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.calculus.derivatives import differentiate

from pp_microgrid_ems.algebra.modelling import new_model, parameter
from pp_microgrid_ems.algebra.program import Instance, Program

VARIABLES = 3
PARAMETERS = 2
ROWS = 3


def random_expression(random, symbols, depth):
    """A constant or a power of a symbol, or else an operation on smaller expressions."""
    symbol = symbols[random.integers(len(symbols))]
    if depth == 0:
        leaves = [symbol, symbol, symbol**3, symbol**0.5, random.uniform(-2, 2)]
        return leaves[random.integers(len(leaves))]
    left = random_expression(random, symbols, depth - 1)
    right = random_expression(random, symbols, random.integers(depth))
    operations = [left + right, left - right, left * right, -left, left**2, left / symbol]
    return operations[random.integers(len(operations))]


@settings(max_examples=100)
@given(seed=st.integers(0, 2**32 - 1))
def test_rows_and_jacobian_agree_with_pyomo(seed):
    random = np.random.default_rng(seed)
    model = new_model("random")
    model.x = pyo.Var(range(VARIABLES))
    model.p = parameter(range(PARAMETERS))
    variables = list(model.x.values())
    symbols = [*variables, *model.p.values()]
    # A variable on each left side keeps the row from being a constant.
    lefts = [model.x[0] + random_expression(random, symbols, 3) for _ in range(ROWS)]
    rights = [random_expression(random, symbols, 2) for _ in range(ROWS)]
    model.limit = pyo.Constraint(range(ROWS), rule=lambda _, row: lefts[row] <= rights[row])
    model.cost = pyo.Objective(expr=model.x[1] + random_expression(random, symbols, 3))
    expressions = [left - right for left, right in zip(lefts, rights, strict=True)]
    expressions.append(model.cost.expr)

    program = Program(model)
    instance = Instance(program)
    # The point is set after compiling, and is positive because of the roots and the divisions.
    point = random.uniform(0.5, 1.5, len(symbols))
    instance["x"] = point[:VARIABLES]
    instance["p"] = point[VARIABLES:]
    for symbol, value in zip(symbols, point.tolist(), strict=True):
        symbol.set_value(value)

    expected_rows = [pyo.value(expression) for expression in expressions]
    assert program.rows(instance.values)[0] == pytest.approx(expected_rows, rel=1e-9, abs=1e-9)

    row, column, derivatives = program.jacobian
    jacobian = np.zeros((len(expressions), VARIABLES))
    jacobian[row, column] = derivatives(instance.values)[0]
    expected_jacobian = np.array(
        [differentiate(expression, wrt_list=variables) for expression in expressions]
    )
    assert jacobian == pytest.approx(expected_jacobian, rel=1e-9, abs=1e-9)
