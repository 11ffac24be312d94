"""What one more MWh in each store is worth to a solved unit commitment, with the commitment fixed."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..algebra.program import Program
from ..solvers.failure import SolveError
from ..solvers.linear import LinearProblem, LinearSolution
from ..solvers.relaxation import Basis, Relaxation

# A higher value comes from the penalty of a relaxed constraint. It is a multiple of the dearest energy.
_HIGHEST = 3.0


def values_eur_per_mwh(
    program: Program, problem: LinearProblem, solution: LinearSolution, bases: dict[str, Basis]
) -> dict[str, np.ndarray]:
    """The multipliers of each kind of store's `energy_balance`, (step, row). Raises SolveError."""
    row_duals = solution.row_duals
    if row_duals is None:
        relaxed = problem.relaxed_as_at(solution.x)
        # In a later step a unit may run for a part of the time, so nothing is rounded.
        lower = np.where(problem.is_integer, solution.x, relaxed.lower)
        upper = np.where(problem.is_integer, solution.x, relaxed.upper)
        fixed = replace(relaxed, lower=lower, upper=upper)

        relaxation = Relaxation(fixed, bases, "stored energy", math.inf)
        if not relaxation.solve():
            raise SolveError("the value of stored energy could not be found")
        row_duals = relaxation.row_duals()

    highest = _HIGHEST * problem.scales.penalty_eur_per_mwh
    values = {}
    for name, rows in program.constraints.numbers.items():
        store, _, constraint = name.partition(".")
        is_a_store = f"{store}.energy_mwh" in program.symbols and f"{store}.initial_mwh" in program.symbols
        if constraint == "energy_balance" and is_a_store and rows.size:
            # Pyomo may have swapped the equation's sides.
            sign = np.sign(problem.matrix[rows[0, 0], program.symbols[f"{store}.energy_mwh"][0, 0]])
            value = -sign * row_duals[rows] * problem.cost_unit_eur / problem.row_unit[rows]
            values[store] = value.clip(-highest, highest)
    return values
