"""How two solutions compare by what they had to relax."""

from __future__ import annotations

from ..algebra.modelling import Priority
from ..algebra.program import RelaxedConstraint


def severity(relaxed: list[RelaxedConstraint]) -> tuple[float, ...]:
    """The MW relaxed at each priority, the highest first, so that the lesser tuple is the better."""
    return tuple(
        sum(constraint.amount_mw for constraint in relaxed if constraint.priority is priority)
        for priority in reversed(Priority)
    )


def harm(relaxed: list[RelaxedConstraint], lowest: Priority = Priority.NETWORK) -> list[float]:
    """The severity from the `lowest` priority upward, to three digits, since rounding is no gain."""
    grave = [constraint for constraint in relaxed if constraint.priority >= lowest]
    return [float(f"{amount_mw:.3g}") for amount_mw in severity(grave)]
