"""Under `real_time="redispatch"`: the plan's step, corrected for what is measured."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..algebra.modelling import Priority, Relaxes
from ..data.settings import Settings
from ..forecasts.conditions import Conditions
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..plant.standby import free_to_switch
from ..powerflow.circuit import Circuits
from ..problems.opf_solution import OpfSolution
from ..problems.position_search import BRIEF, Search
from ..problems.redispatch import Redispatch
from ..problems.severity import harm
from ..solvers.failure import SolveError
from .decision import Decision
from .plan import Plan, reasons_for
from .planner import Planner

# How many switchings are tried in vain in one step, since each takes an OPF.
_MOST_TRIALS = 4
# As a share of the microgrid's size.
_CURTAILED = 1e-3
# What the redispatch cannot see, and so cannot mend.
_PLAN_ONLY = Relaxes.SWITCHING, Relaxes.OWN_BEYOND_OPF


class RealTimeControl:
    def __init__(
        self,
        grid: Microgrid,
        settings: Settings,
        conditions: Conditions,
        circuits: Circuits,
        planner: Planner,
    ) -> None:
        self._grid = grid
        self._settings = settings
        self._conditions = conditions
        self._circuits = circuits
        self._planner = planner
        self._model: Redispatch | None = None

    def correct(self, decision: Decision, state: State) -> Decision:
        """If the redispatch fails, the set-points stand and the plant's droop takes the deviation."""
        plan = decision.plan
        planned = decision.planned
        if plan is None or _is_as_forecast(planned, decision.actual):
            return decision
        relaxed = plan.relaxed_in(planned.step)
        # A plan that sheds load may be saving energy for a more important one, which one step cannot see.
        is_rationing = any(c.priority is Priority.LOAD for c in relaxed) and len(self._grid.demand.prices) > 1
        if is_rationing or planned.step >= len(plan.commitment.for_redispatch):
            return decision
        return self.redispatched(decision, plan, state)

    def redispatched(self, decision: Decision, plan: Plan, state: State) -> Decision:
        try:
            solution = self._with_the_best_commitment(decision, plan, state)
        except SolveError as error:
            return replace(decision, failure=f"the redispatch failed ({error}), so the set-points stand")
        (step,) = solution.steps
        point = step.point(solution.limits)
        relaxed = plan.relaxed_in(decision.planned.step)
        remaining = [*solution.relaxed, *(c for c in relaxed if c.kind in _PLAN_ONLY)]
        return replace(
            decision, actual=solution.limits, steered=point, reasons=reasons_for(remaining, point, step)
        )

    def _with_the_best_commitment(self, decision: Decision, plan: Plan, state: State) -> OpfSolution:
        """If a limit is broken or load is shed, taps and shunts may move, and then free units may switch.

        Last, an engine may stop if that saves curtailment.
        """
        actual = decision.actual
        planned = decision.planned
        model = self._model_for(actual)
        ahead = plan.commitment.limits
        if planned.step or ahead.clock.edges_s[0] != actual.clock.edges_s[0]:
            moved_s = actual.clock.edges_s[0] - ahead.clock.edges_s[0]
            ahead = self._conditions.expected(plan.forecast, ahead.clock.edges_s + moved_s, state)
        planning = self._planner.opf
        deadline = self._planner.next_deadline()

        def solve(running: np.ndarray, search: Search | None = None) -> OpfSolution:
            return model.correct(
                plan.commitment,
                plan.refined,
                planned,
                ahead,
                actual,
                state,
                running,
                planning,
                deadline,
                search,
            )

        best = solve(actual.available[0] & (planned.running | ~self._grid.units.is_committable))
        search = BRIEF if self._grid.chosen else None
        if search and any(harm(best.relaxed)):
            with suppress(SolveError):
                best = min(best, solve(best.running[0], search), key=lambda solution: harm(solution.relaxed))
        tried: list[int] = []
        first_running = best.running[0]
        while len(tried) - (best.running[0] != first_running).sum() < _MOST_TRIALS:
            unit = self._next_to_switch(best, state, tried)
            if unit is None:
                break
            tried.append(unit)
            with suppress(SolveError):
                other = solve(best.running[0] ^ (np.arange(len(self._grid.units)) == unit), search)
                if harm(other.relaxed) < harm(best.relaxed):
                    best = other
        for unit in self._needless_engines(model, best, state)[:_MOST_TRIALS]:
            with suppress(SolveError):
                other = solve(best.running[0] & (np.arange(len(self._grid.units)) != unit))
                is_as_safe = harm(other.relaxed, min(Priority)) <= harm(best.relaxed, min(Priority))
                if is_as_safe and other.objective_eur < best.objective_eur:
                    return other
        return best

    def _needless_engines(self, model: Redispatch, solution: OpfSolution, state: State) -> list[int]:
        """Those that run while renewables are curtailed, and whose stop has no bearing on later steps."""
        grid = self._grid
        if model.dispatch.holds_reserve or grid.extensions or self._settings.commitment_minutes:
            return []
        units = grid.units
        actual = solution.limits
        running = solution.running[0]
        unused_mw = actual.rated_max_mw[0] - solution.steps[0].values["output_mw"][0]
        is_renewable = running & units.is_curtailable & (units.injects > 0)
        is_curtailed = is_renewable & (unused_mw > _CURTAILED * actual.power_scale_mw)
        island = actual.unit_island[0]
        may_stop = units.is_fuelled & ~grid.switching.matters & np.isin(island, island[is_curtailed])
        if not may_stop.any():
            return []
        free = free_to_switch(grid, actual, state, running, lack_mw=-1.0)
        return [unit for unit in free if may_stop[unit] and not self._forms_alone(unit, solution)]

    def _forms_alone(self, unit: int, solution: OpfSolution) -> bool:
        island = solution.limits.unit_island[0]
        forming = solution.running[0] & self._grid.units.forms_grid & (island == island[unit])
        return np.flatnonzero(forming).tolist() == [unit]

    def _next_to_switch(self, solution: OpfSolution, state: State, tried: list[int]) -> int | None:
        grave = [c for c in solution.relaxed if c.priority >= Priority.NETWORK]
        if not grave:
            return None
        actual = solution.limits
        running = solution.running[0]
        worst = max(grave, key=lambda constraint: (constraint.priority, constraint.amount_mw))
        lack_mw = -worst.amount_mw if worst.kind is Relaxes.SURPLUS else worst.amount_mw
        for unit in free_to_switch(self._grid, actual, state, running, lack_mw):
            if unit not in tried and not self._forms_alone(unit, solution):
                return unit
        return None

    def _model_for(self, actual: OperatingLimits) -> Redispatch:
        islands = tuple(actual.energisations[0].islands.values())
        if self._model is None or self._model.shape.islands != islands:
            self._model = Redispatch(self._grid, actual, islands, self._settings, self._circuits)
        return self._model


def _is_as_forecast(planned: OperatingPoint, actual: OperatingLimits) -> bool:
    expected = planned.limits.values
    for name, column in expected.profiled.keys() | actual.values.profiled.keys():
        forecast = expected(expected.tables[name], column)[planned.step]
        measured = actual.values(actual.values.tables[name], column)[0]
        if (forecast != measured).any() and not np.allclose(
            forecast, measured, rtol=1e-9, atol=0, equal_nan=True
        ):
            return False
    return True
