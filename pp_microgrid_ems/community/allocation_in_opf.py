"""How the OPF keeps to the cost allocation, since it does not weigh who pays."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, parameter, total
from ..algebra.program import Inputs, Instance
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from .members import Members

_UNITS_POWERS = "output_mw", "q_mvar"
# What the OPF pays to move a member of the lowest and the highest level off the plan. See `Priority`.
_LEAST_HOLD = 5.0
_MOST_HOLD = 8.0


def keep_to_allocation(dispatch: Dispatch, block: Any, members: Members) -> None:
    """The OPF leaves each member's units at the planned total, unless a limit is at stake."""
    steps = dispatch.steps
    commodities = range(len(members.commodities))
    injects = members.units.injects.tolist()
    block.planned_mva = parameter(steps, range(len(members)), commodities)
    block.hold_eur_per_mvah = parameter(range(len(members)))
    steered = [i for i in range(len(members)) if members.units.is_dispatched[members.units_of[i]].any()]
    block.more_mva = pyo.Var(steps, steered, commodities, bounds=(0, None))
    block.less_mva = pyo.Var(steps, steered, commodities, bounds=(0, None))

    @block.Constraint(steps, steered, commodities)
    def departure(b: Any, t: int, i: int, n: int) -> Expr:
        power = dispatch.model.component(_UNITS_POWERS[n])
        supply = total(injects[u] * power[t, u] for u in members.units_of[i])
        return supply == b.planned_mva[t, i, n] + b.more_mva[t, i, n] - b.less_mva[t, i, n]

    def departure_eur_per_h(t: int, _: Any) -> Expr:
        return total(
            block.hold_eur_per_mvah[i] * (block.more_mva[t, i, n] + block.less_mva[t, i, n])
            for i in steered
            for n in commodities
        )

    dispatch.charge([None], departure_eur_per_h)


class KeptAllocation:
    """What each member's units supply in these steps of a solved unit commitment."""

    def __init__(self, plan: Instance, members: Members, limits: OperatingLimits, steps: range) -> None:
        self._members = members
        self._powers = [plan[name][steps] for name in _UNITS_POWERS[: len(members.commodities)]]
        self._offered_mw = limits.rated_max_mw[steps]
        units = members.units
        is_uncurtailed = self._offered_mw - self._powers[0] < 1e-6 * limits.power_scale_mw
        self._gives_all = ~units.is_dispatched | (units.is_curtailable & is_uncurtailed)

    def inputs(self, limits: OperatingLimits) -> Inputs:
        """In a redispatch, `limits` are measured. A source that was to give all it has still does."""
        members = self._members
        rank = np.zeros(len(members))
        if members.settings.objective == "priority":
            rank = members.level / max(members.level.max(), 1)
        penalty_ratio = _MOST_HOLD - rank * (_MOST_HOLD - _LEAST_HOLD)
        output_mw, *others = self._powers
        output_mw = output_mw + (limits.rated_max_mw - self._offered_mw) * self._gives_all
        supplies = [
            members.totals(power * members.units.injects, members.of_unit)[:, :-1]
            for power in (output_mw, *others)
        ]
        return {
            "allocation.planned_mva": np.stack(supplies, axis=-1),
            "allocation.hold_eur_per_mvah": limits.penalty_eur_per_mwh * penalty_ratio,
        }
