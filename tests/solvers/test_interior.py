"""The interior-point method, with its presolve and its scaling, beside HiGHS."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from pp_microgrid_ems.algebra.program import Scales
from pp_microgrid_ems.solvers import interior
from pp_microgrid_ems.solvers.failure import InfeasibleError
from pp_microgrid_ems.solvers.linear import LinearProblem, Slacks
from pp_microgrid_ems.solvers.presolve import Presolved


def stated(cost, matrix, row_lower, row_upper, lower, upper):
    cost, *limits = (np.array(values, float) for values in (cost, row_lower, row_upper, lower, upper))
    matrix = sparse.csc_array(matrix, dtype=float)
    units = np.ones(len(cost)), np.ones(matrix.shape[0])
    slacks = [Slacks(np.zeros(len(unit), int), 0 * unit) for unit in units]
    return LinearProblem(
        cost,
        0.0,
        matrix,
        *limits,
        np.zeros(len(cost), bool),
        *units,
        1.0,
        Scales(1, 1, 1, np.ones(1)),
        *slacks,
    )


@settings(max_examples=12, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), parts=st.sampled_from([3, 150, 1100]))
def test_small_problems_that_long_rows_join_have_the_least_cost_and_keep_their_limits(seed, parts):
    random, width = np.random.default_rng(seed), 3 * parts
    own = sparse.block_diag(list(random.uniform(-1, 1, (parts, 2, 3))))
    matrix = sparse.vstack([own, sparse.coo_array(random.uniform(0, 1, (3, width)))])
    upper = random.uniform(0.5, 2, width) / parts
    feasible = matrix @ (upper * random.uniform(0.2, 0.8, width))
    room = np.append(np.tile([0, 0.1 / parts], parts), [0, 0.01, 0.1])
    problem = stated(
        random.uniform(-50, 100, width), matrix, feasible - room, feasible + room, 0 * upper, upper
    )

    found = interior.solve(problem, np.inf)
    by_highs = optimize.milp(
        problem.cost, bounds=(0, upper), constraints=(matrix, problem.row_lower, problem.row_upper)
    )
    assert found.objective == pytest.approx(by_highs.fun, rel=1e-6, abs=1e-6)
    assert (np.abs(matrix @ found.x - feasible) <= room + 1e-7).all()
    assert ((found.x >= -1e-9) & (found.x <= upper + 1e-9)).all()


def test_a_row_that_only_one_extreme_keeps_fixes_its_columns_there():
    problem = stated([-1, 1, -1], [[1, -1, 0], [1, 1, 1]], [-np.inf, 0], [-2, 2.5], [0, 0, 0], [1, 2, 1])
    x = interior.solve(problem, np.inf).x
    assert (x[0], x[1], x[2]) == (0, 2, pytest.approx(0.5))


def test_rows_that_fix_a_column_at_opposite_ends_are_infeasible():
    problem = stated([1, 1, 1], [[1, 1, 0], [1, 0, 1]], [-np.inf, 2], [0, np.inf], [0, 0, 0], [1, 1, 1])
    with pytest.raises(InfeasibleError):
        interior.solve(problem, np.inf)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), may_discharge=st.booleans())
def test_chains_of_levels_have_the_solution_that_highs_finds_and_multipliers_that_prove_it(
    seed, may_discharge
):
    """Only levels that cannot fall have limits that the last one implies, and may be substituted."""
    random, steps, stores = np.random.default_rng(seed), 12, 100
    levels = np.eye(steps) - np.eye(steps, k=-1)
    balances = [np.hstack([-np.diag(random.uniform(0.5, 1, steps)), levels]) for _ in range(stores)]
    scales = random.uniform(0.2, 5, steps * stores) * random.choice([-1, 1], steps * stores)
    matrix = sparse.diags_array(scales) @ sparse.block_diag(balances).tocsr()
    matrix.eliminate_zeros()
    cost = np.hstack([random.uniform(-20, 100, (stores, steps)), np.zeros((stores, steps))]).ravel()
    lower = np.tile([-1.0 * may_discharge] * steps + [-0.5] * (steps - 1) + [2.2], stores)
    upper = np.tile([1.0] * steps + [2.5] * steps, stores)
    problem = stated(cost, matrix, 0 * scales, 0 * scales, lower, upper)

    found = interior.solve(problem, np.inf, 1e-10)
    by_highs = optimize.linprog(cost, A_eq=matrix, b_eq=0 * scales, bounds=np.c_[lower, upper])
    assert found.x == pytest.approx(by_highs.x, abs=1e-3)
    # Multipliers may tie. They are right if the bound that they give is the least cost.
    reduced = cost - matrix.T @ found.row_duals
    assert np.minimum(reduced * lower, reduced * upper).sum() == pytest.approx(by_highs.fun, rel=1e-6)
    if not may_discharge:
        assert len(Presolved.of(problem, cost != 0).rows) < 2 * stores
