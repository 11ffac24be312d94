"""What a whole plan adds to the OPF's choice of positions for taps and shunts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.modelling import Priority
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..model.stepped import at_positions, positions_of
from ..plant.ledger import account
from ..problems.commitment import Commitment
from ..problems.opf_solution import OpfSolution
from ..problems.position_search import BRIEF, THOROUGH, Search, moves_allowed
from ..problems.severity import harm
from .plan import Plan

# A plan that reuses positions still has so many steps that the search has seen.
_LEAST_STEPS_AHEAD = 4


def search_for(
    grid: Microgrid, limits: OperatingLimits, opf_steps: int, is_single: bool, followed_steps: int
) -> Search | None:
    if not grid.chosen:
        return None
    days = limits.clock.days[:-1]
    is_later = (days == days[opf_steps - 1]) & (np.arange(len(days)) >= opf_steps)
    later_hours = float(limits.clock.hours @ is_later)
    if is_single:
        return THOROUGH._replace(later_hours=later_hours)
    # A search serves for at most half of the steps that it has seen.
    served_steps = min(opf_steps // 2, opf_steps - _LEAST_STEPS_AHEAD)
    most_reuses = max(served_steps - 1, 1) if followed_steps <= 1 else 0
    return BRIEF._replace(later_hours=later_hours, most_reuses=most_reuses)


def at_last_positions(grid: Microgrid, commitment: Commitment, refined: OpfSolution) -> Commitment:
    """After the OPF's steps, taps and shunts stay where it has left them."""
    stepped = [*grid.chosen, *grid.local_controls]
    last = positions_of(stepped, refined.limits.values)[-1]
    return replace(commitment, limits=at_positions(stepped, commitment.limits, last))


def a_start_may_be_cheaper(grid: Microgrid, plan: Plan, state: State) -> bool:
    """The OPF moves taps and shunts at any price to keep a limit, and so asks for no other unit."""
    refined = plan.refined
    if not (grid.chosen and refined):
        return False
    moves = moves_allowed(grid, refined.limits, state, tie_break_eur=0, money_weight=1)
    moves_eur = moves.cost_eur(positions_of(grid.chosen, refined.limits.values))
    stands_by = (refined.limits.could_run & ~refined.running).any(axis=0)
    needs_start = ~(state.running | refined.running.any(axis=0))
    start_eur = grid.switching.cost_eur(needs_start, np.zeros_like(needs_start))
    least_gain_eur = BRIEF.least_gain * abs(refined.objective_eur)
    return bool((start_eur[stands_by] < moves_eur - least_gain_eur).any())


def rank(grid: Microgrid, plan: Plan, state: State) -> tuple[bool, list[float], float]:
    """The better plan has the lesser."""
    cost_eur = 0.0
    for t, hours in enumerate(plan.commitment.limits.clock.hours.tolist()):
        figures, state, _ = account(grid, plan.point(t), state, hours)
        cost_eur += figures["cost_eur"]
    return bool(plan.opf_error), harm(plan.relaxed, min(Priority)), cost_eur
