"""Reactive power in the model over the horizon, for a community that prices it or limits apparent power."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_slack, new_block, parameter, total
from ..algebra.program import Inputs
from ..devices.utility import bill_eur_per_h
from ..model.dispatch import Dispatch, OfStep
from ..model.operating_limits import OperatingLimits
from .members import REACTIVE, Members

# The unit commitment has a polygon in place of a circle, which lies at most 0.9% inside it.
_SIDES_IN_A_QUADRANT = 6


def limit_apparent_power(
    dispatch: Dispatch,
    block: Any,
    sn_mva: dict[int, float],
    powers: tuple[OfStep, OfStep],
    priority: Priority,
    label: Callable[[int], str],
    on: OfStep = lambda t, k: 1,
) -> None:
    steps = dispatch.steps
    rated = list(sn_mva)

    def describe(t: int, k: int, *side: int) -> str:
        return f"{label(k)} is beyond its sn_mva"

    if dispatch.is_exact:

        @block.Constraint(steps, rated)
        def circle(b: Any, t: int, k: int) -> Expr:
            return total(power(t, k) ** 2 for power in powers) / sn_mva[k] ** 2 <= 1

        add_slack(block.circle, priority, describe, lambda t, k: sn_mva[k] / 2)
        return
    half = np.pi / 4 / _SIDES_IN_A_QUADRANT
    angles = half * np.arange(1, 2 * _SIDES_IN_A_QUADRANT, 2)
    normals = (np.column_stack([np.cos(angles), np.sin(angles)]) / np.cos(half)).tolist()
    block.size_mva = pyo.Var(steps, rated, range(2))

    @block.Constraint(steps, rated, range(2), (-1, 1))
    def size(b: Any, t: int, k: int, n: int, sign: int) -> Expr:
        return sign * powers[n](t, k) <= b.size_mva[t, k, n]

    @block.Constraint(steps, rated, range(len(normals)))
    def side(b: Any, t: int, k: int, s: int) -> Expr:
        return total(normals[s][n] * b.size_mva[t, k, n] for n in range(2)) <= sn_mva[k] * on(t, k)

    add_slack(block.side, priority, describe)


class Reactive:
    """The OPF's circuits hold each unit's limits and the balance, so there this only adds the price."""

    def __init__(self, dispatch: Dispatch, members: Members) -> None:
        self._dispatch = dispatch
        self._members = members
        self._units = dispatch.units

    def add(self, block: Any) -> None:
        dispatch = self._dispatch
        model = dispatch.model
        ties = self._members.ties.tolist()
        steps = dispatch.steps
        model.q_mvar = pyo.Var(steps, range(len(self._units)))
        block.import_mvar = pyo.Var(steps, ties, bounds=(0, None))

        @block.Constraint(steps, ties)
        def imports(b: Any, t: int, u: int) -> Expr:
            return model.q_mvar[t, u] <= b.import_mvar[t, u]

        block.buy = parameter(steps)
        block.sell = parameter(steps)

        def bill(t: int, u: int) -> Expr:
            import_mvar = block.import_mvar[t, u]
            return bill_eur_per_h(block.buy[t], block.sell[t], import_mvar, import_mvar - model.q_mvar[t, u])

        dispatch.charge(ties, bill)
        # Without a price, nothing else would hold it down.
        dispatch.preferences_mw.append(lambda t: 0.01 * total(block.import_mvar[t, u] for u in ties))
        if not dispatch.is_exact:
            self._add_units(block)
            self._add_balance(block)

    def _add_units(self, block: Any) -> None:
        dispatch = self._dispatch
        units = self._units
        q_mvar = dispatch.model.q_mvar
        steps = dispatch.steps
        all_units = range(len(units))
        block.min_mvar = parameter(steps, all_units)
        block.max_mvar = parameter(steps, all_units)

        @block.Constraint(steps, all_units)
        def min_q(b: Any, t: int, u: int) -> Expr:
            return q_mvar[t, u] >= b.min_mvar[t, u] * dispatch.on(t, u)

        @block.Constraint(steps, all_units)
        def max_q(b: Any, t: int, u: int) -> Expr:
            return q_mvar[t, u] <= b.max_mvar[t, u] * dispatch.on(t, u)

        is_rated = np.isfinite(units.sn_mva) & (units.is_dispatched | units.forms_grid)
        sn_mva = {u: float(units.sn_mva[u]) for u in np.flatnonzero(is_rated).tolist()}
        powers = lambda t, u: dispatch.model.terminal_mw[t, u], lambda t, u: q_mvar[t, u]
        rating = new_block(block, "rating")
        limit_apparent_power(dispatch, rating, sn_mva, powers, Priority.EQUIPMENT, units.label, dispatch.on)
        dispatch.preferences_mw.append(lambda t: 0.02 * total(rating.size_mva[t, u, 1] for u in sn_mva))

    def _add_balance(self, block: Any) -> None:
        dispatch = self._dispatch
        injects = self._units.injects.tolist()
        steps = dispatch.steps
        islands = range(len(dispatch.islands))
        classes = range(dispatch.islands.shedding.shape[1])
        block.demand_mvar = parameter(steps, islands)
        block.shed_mvar_per_mw = parameter(steps, islands, classes)
        block.lack_mvar = pyo.Var(steps, islands, bounds=(0, None))
        block.surplus_mvar = pyo.Var(steps, islands, bounds=(0, None))

        @block.Constraint(steps, islands)
        def balance(b: Any, t: int, k: int) -> Expr:
            m = dispatch.model
            supply_mvar = m.is_present[t, k] * total(
                injects[u] * m.q_mvar[t, u] for u in dispatch.islands.units_in[k]
            )
            shed_mvar = total(b.shed_mvar_per_mw[t, k, c] * m.shed_mw[t, k, c] for c in classes)
            return supply_mvar + b.lack_mvar[t, k] - b.surplus_mvar[t, k] == b.demand_mvar[t, k] - shed_mvar

        def describe(text: str, t: int, k: int) -> str:
            return f"{{amount}} Mvar {text} in {dispatch.islands.label(k)}"

        add_slack(block.lack_mvar, Priority.EQUIPMENT, partial(describe, "is lacking"))
        add_slack(block.surplus_mvar, Priority.EQUIPMENT, partial(describe, "is in surplus"))

    def inputs(self, limits: OperatingLimits) -> Inputs:
        dispatch = self._dispatch
        buy, sell = self._members.utility_prices(limits, REACTIVE)
        inputs: Inputs = {"buy": buy, "sell": sell}
        if dispatch.is_exact:
            return inputs
        islands = dispatch.islands
        min_mvar, max_mvar = limits.q_limits_mvar
        unlimited = limits.unlimited_mw
        return inputs | {
            "min_mvar": min_mvar.clip(-unlimited, unlimited) * self._units.sets_q,
            "max_mvar": max_mvar.clip(-unlimited, unlimited) * self._units.sets_q,
            "demand_mvar": limits.demand_mvar @ islands.has_demand.T * islands.is_present(limits),
            "shed_mvar_per_mw": islands.shedding.per_shed_mw(limits, limits.demand_mvar),
        }
