"""How two solutions compare by what they had to relax."""

from __future__ import annotations

from ..algebra.modelling import Priority
from ..algebra.program import RelaxedConstraint

# Beside shed load, a solver leaves up to this share of it in the balance or on a unit's limit.
_TRACE = 1e-4


def severity(relaxed: list[RelaxedConstraint]) -> tuple[float, ...]:
    """The MW relaxed at each priority, the highest first, so that the lesser tuple is the better."""
    amounts_mw = dict.fromkeys(reversed(Priority), 0.0)
    for constraint in relaxed:
        amounts_mw[constraint.priority] += constraint.amount_mw
    if amounts_mw[Priority.EQUIPMENT] < _TRACE * amounts_mw[Priority.LOAD]:
        amounts_mw[Priority.EQUIPMENT] = 0.0
    return tuple(amounts_mw.values())


def harm(relaxed: list[RelaxedConstraint], lowest: Priority = Priority.NETWORK) -> list[float]:
    """The severity from the `lowest` priority upward, to three digits, since rounding is no gain."""
    grave = [constraint for constraint in relaxed if constraint.priority >= lowest]
    return [float(f"{amount_mw:.3g}") for amount_mw in severity(grave)]
