"""The limits on the currents of the units' phases and neutrals."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.modelling import Expr, Priority, add_slack
from ..model.terminal_equations import Node, Terminal, TerminalEquations
from ..model.units import Units
from ..network.phases import PHASES


def add_current_limits(
    equations: TerminalEquations, units: Units, nodes: dict[int, Node], terminals: dict[int, Terminal]
) -> None:
    """A unit's rating is shared among the legs that it has."""
    model = equations.model
    is_limited = np.isfinite(units.sn_mva) & (units.is_dispatched | units.forms_grid)
    rated = [u for u in terminals if is_limited[u]]
    leg_mva = {u: float(units.sn_mva[u]) / nodes[u].leg_count for u in rated}
    squares = {
        (u, phase): square
        for u in rated
        for phase, square in zip(nodes[u].phases, terminals[u].currents_squared(), strict=True)
    }
    neutral_percent = units.column("max_neutral_percent", np.inf).tolist()
    neutrals = {}
    for u in rated:
        neutral_current = terminals[u].neutral
        if neutral_current and np.isfinite(neutral_percent[u]):
            neutrals[u] = neutral_current()

    @model.Constraint(list(squares))
    def current_limit(m: Any, u: int, phase: int) -> Expr:
        return squares[u, phase] / leg_mva[u] ** 2 <= 1

    @model.Constraint(list(neutrals))
    def neutral_limit(m: Any, u: int) -> Expr:
        return neutrals[u].squared() / (leg_mva[u] * neutral_percent[u] / 100) ** 2 <= 1

    def describe(u: int, phase: int) -> str:
        part = f"phase {PHASES[phase]} of " if equations.phase_count == 3 else ""
        return f"{part}{units.label(u)} is beyond its current limit"

    add_slack(
        model.current_limit,
        Priority.EQUIPMENT,
        describe,
        lambda u, _: 1.5 * leg_mva[u] / equations.phase_count,
        margin=0.15,
        bus=lambda u, *_: int(units.bus[u]),
    )
    add_slack(
        model.neutral_limit,
        Priority.EQUIPMENT,
        lambda u: f"the neutral of {units.label(u)} is beyond its current limit",
        lambda u: leg_mva[u] * neutral_percent[u] / 200,
        margin=0.15,
        bus=lambda u, *_: int(units.bus[u]),
    )
