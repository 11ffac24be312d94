"""The order in which the solvers try an OPF: from the fastest to the most robust."""

from __future__ import annotations

from contextlib import suppress

from ..algebra.modelling import Priority
from ..algebra.program import Scales
from ..algebra.system import System
from . import ipopt, primal_dual
from .failure import SolveError
from .nlp import Nlp
from .threads import one_thread


@one_thread()
def minimize(
    system: System, scales: Scales, deadline: float, expects_shortfall: bool, is_rough: bool = False
) -> bool:
    """Solve from the instances' values and leave the solution in them.

    Slack on every limit makes the problem a third larger and badly scaled, so it is first tried
    with slack on stored energy alone. Returns whether the other slack had to be offered.
    """
    is_warm = any(instance.row_duals.any() for instance in system.instances)
    if not expects_shortfall:
        with suppress(SolveError):
            strict = Nlp(system, scales, Priority.STORAGE_LEVEL)
            is_easy = is_warm or strict.is_separable
            if not (is_easy and primal_dual.solve(system, strict, deadline, is_rough)):
                options = (ipopt.WARM_START if is_warm else ipopt.BRIEF) | (ipopt.ROUGH if is_rough else {})
                ipopt.solve(system, strict, [options], deadline)
            return False
    is_warm &= expects_shortfall
    try:
        soft = Nlp(system, scales, max(Priority))
        if not (is_warm and primal_dual.solve(system, soft, deadline)):
            ipopt.solve(system, soft, [ipopt.WARM_START] * is_warm + [ipopt.COLD_START], deadline)
    except SolveError:
        bounded = Nlp(system, scales, max(Priority))
        bounded.bound_all()
        ipopt.solve(system, bounded, [ipopt.COLD_START, ipopt.CAUTIOUS, ipopt.SCALED], deadline)
    return True
