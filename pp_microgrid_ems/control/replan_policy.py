"""Which plan a step follows: the last one, one that was made a period ahead, or a new one."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..algebra.modelling import Relaxes
from ..data.settings import Settings
from ..forecasts.conditions import Conditions
from ..forecasts.errors import Experience
from ..inputs.sessions import PLUGGED_SHARE
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..model.stepped import positions_of
from ..plant.balance import ramp_range_mw, range_mw
from ..plant.ledger import account
from ..powerflow.reading import TOLERANCE
from ..problems.position_search import moves_allowed
from ..solvers.failure import SolveError
from .decision import Decision
from .fallback import shed_by_rule, without_a_plan
from .plan import Plan
from .plan_reuse import is_as_planned, may_reuse_plans, reusable_until_s
from .planner import Planner
from .planner_memory import PlannerMemory


class Origin(NamedTuple):
    """Where a plan begins, from which state, when its forecast was issued and what was known then."""

    time_s: float
    state: State
    issued_s: float
    experience: Experience


class ReplanPolicy:
    """A snapshot holds no plan. A restored policy makes it again, from `origin` and `memory_at_origin`."""

    def __init__(self, grid: Microgrid, settings: Settings, conditions: Conditions, planner: Planner) -> None:
        self._grid = grid
        self._settings = settings
        self._conditions = conditions
        self._planner = planner
        self._hours = float(conditions.horizon.hours[0])
        self._interval_s = conditions.horizon.interval_s
        intervals = np.ceil(60 * (settings.replan_minutes or 0) / self._interval_s - 1e-9)
        self._period_s = self._interval_s * max(intervals, 1)
        self.origin: Origin | None = None
        self.memory_at_origin: PlannerMemory | None = None
        # Under `plans_ahead`: the next plan's origin, and why the present period has no plan of its own.
        self.ahead: Origin | None = None
        self.lateness = ""
        self.experience = Experience()
        self._plan: Plan | None = None
        self._may_reuse = may_reuse_plans(grid, settings)
        # The time and the state from which the plan may serve for one more step, if there are any.
        self.reusable_from: tuple[float, State] | None = None

    def decide(self, time_s: float, state: State, actual: OperatingLimits, has_run: bool) -> Decision:
        is_due = self.ahead is not None and time_s > self.ahead.time_s - 1e-3
        if self.ahead and is_due:
            self._take_over(self.ahead)
        decision = self._follow_plan(time_s, state, actual)
        if decision is None:
            decision = self._plan_anew(time_s, state, actual, has_run)
        is_new_plan = self.origin is not None and self.origin.time_s == time_s
        if self._settings.plans_ahead and (is_due or is_new_plan):
            self.ahead = self._next_origin(time_s, state)
        return decision

    def forget_plans(self) -> None:
        """The next step makes a plan of its own."""
        self._plan = None
        self.origin = None
        self.memory_at_origin = None
        self.ahead = None
        self.lateness = ""

    def learn(self, decision: Decision, planned_state: State | None) -> None:
        """Take note of a step that is over. It has no `planned_state` if something went wrong in it."""
        self.reusable_from = None
        plan = decision.plan
        if plan is None:
            return
        self.experience = self._conditions.learnt(
            self.experience, plan.forecast, decision.planned, decision.actual
        )
        if planned_state:
            self.has_come_true_until(float(decision.actual.clock.edges_s[1]), plan, planned_state)

    def has_come_true_until(self, time_s: float, plan: Plan, planned_state: State) -> None:
        goes_on = time_s < self.serves_until_s(plan) - 1e-3
        self.reusable_from = (time_s, planned_state) if goes_on else None

    def serves_until_s(self, plan: Plan) -> float:
        """If it comes true. A plan that may not be reused serves for no time at all."""
        has_gap = self._planner.memory.carried.is_in_use
        if self._may_reuse and self._conditions.is_foreseen and has_gap:
            return reusable_until_s(plan, self._settings.opf_steps)
        return -np.inf

    def _plan_from(self, origin: Origin, limits_when_issued: OperatingLimits | None = None) -> Plan:
        present = limits_when_issued or self._conditions.actual_step(origin.issued_s)
        plan = self._planner.plan(
            origin.time_s, origin.state, present, origin.issued_s, experience=origin.experience
        )
        if self._period_s > self._interval_s:
            # The prices leave a basis in the planner's memory, which must not depend on the step that asks.
            plan.commitment.solved.prices.find()
        return plan

    def _present_plan(self) -> Plan | None:
        if self._plan is None and self.origin and self.memory_at_origin:
            memory = self._planner.memory
            self._planner.go_on_from(self.memory_at_origin.copy())
            try:
                with suppress(SolveError):
                    self._plan = self._plan_from(self.origin)
            finally:
                self._planner.go_on_from(memory)
        return self._plan

    def _adopt(self, plan: Plan, origin: Origin, memory: PlannerMemory) -> None:
        self._plan = plan
        self.origin = origin
        self.memory_at_origin = memory
        self.lateness = ""

    def _take_over(self, ahead: Origin) -> None:
        """The plan is worked out only now, but from what was known a period ago."""
        started = time.monotonic()
        limit_s = self._planner.limit_s
        memory = self._planner.memory.copy()
        try:
            plan = self._plan_from(ahead)
        except SolveError as error:
            self.lateness = f"the unit commitment failed ({error})"
            return
        if time.monotonic() - started > limit_s:
            self.lateness = "the new plan was late"
            return
        self._adopt(plan, ahead, memory)

    def _next_origin(self, time_s: float, state: State) -> Origin | None:
        """Where the plan's set-points will have taken the state in one period."""
        for later_s in np.arange(0, self._period_s - 1e-3, self._interval_s).tolist():
            step = self._step_at(time_s + later_s)
            if self._plan is None or step is None:
                return None
            state = account(self._grid, self._plan.point(step), state, self._hours).state
        return Origin(time_s + self._period_s, state, time_s, self.experience)

    def _step_at(self, time_s: float) -> int | None:
        plan = self._present_plan()
        if plan is None:
            return None
        edges_s = plan.commitment.limits.clock.edges_s
        step = int(np.searchsorted(edges_s, time_s + 1e-3)) - 1
        return step if 0 <= step < len(edges_s) - 1 else None

    def _plan_anew(self, time_s: float, state: State, actual: OperatingLimits, has_run: bool) -> Decision:
        origin = Origin(time_s, state, time_s, self.experience)
        memory = self._planner.memory.copy()
        try:
            plan = self._plan_from(origin, actual)
        except SolveError as error:
            step = self._step_at(time_s)
            earlier = self._plan.point(step) if self._plan and step is not None else None
            planned, remedy = without_a_plan(self._grid, actual, state, self._hours, earlier, has_run)
            failure = f"the unit commitment failed ({error}), so {remedy}"
            return Decision(planned, actual, shed_by_rule(planned), failure)
        self._adopt(plan, origin, memory)
        return _decision(plan, 0, actual, plan.failure, is_new=True)

    def _follow_plan(self, time_s: float, state: State, actual: OperatingLimits) -> Decision | None:
        """The present plan's step for this time, unless a new plan is due or that step no longer fits."""
        if self.origin is None:
            return None
        age_s = time_s - self.origin.time_s
        has_expired = age_s > self._period_s - 1e-3 and not self.lateness
        if age_s < 0 or (has_expired and not self._has_come_true(time_s, state, actual)):
            return None
        plan = self._present_plan()
        step = self._step_at(time_s)
        if plan is None or step is None:
            return None
        is_new = age_s == 0
        if plan.failure and not is_new:
            return None
        failure = f"{self.lateness}, so the older plan is followed" if self.lateness else plan.failure
        decision = _decision(plan, step, actual, failure, is_new)
        fits = self._fits(decision.planned, state, actual) and self._can_move(plan, step, state, actual)
        return decision if fits else None

    def _has_come_true(self, time_s: float, state: State, actual: OperatingLimits) -> bool:
        if self.reusable_from is None:
            return False
        planned_s, planned_state = self.reusable_from
        if abs(time_s - planned_s) > 1e-3 or not is_as_planned(state, planned_state, actual.power_scale_mw):
            return False
        plan = self._present_plan()
        return plan is not None and self._conditions.are_unchanged(plan.commitment.limits)

    def _can_move(self, plan: Plan, step: int, state: State, actual: OperatingLimits) -> bool:
        """The chosen taps and shunts stand where the plan expects them, and have the moves left for it."""
        chosen = self._grid.chosen
        if not (chosen and self.origin):
            return True
        moves = moves_allowed(self._grid, actual, state, tie_break_eur=0, money_weight=1)
        at_first = np.concatenate([device.last_positions(self.origin.state) for device in chosen])
        points = map(plan.point, range(max(step - 1, 0), step + 1))
        expected = [at_first, *(positions_of(chosen, p.limits.values)[p.step] for p in points)][-2:]
        is_as_expected = any((moves.before == positions).all() for positions in expected)
        return is_as_expected and moves.allows(expected[-1][None])

    def _fits(self, planned: OperatingPoint, state: State, actual: OperatingLimits) -> bool:
        """Nothing is switched otherwise than expected, and no unit would pass a limit of its own."""
        expected = planned.limits
        step = planned.step
        units = self._grid.units
        if expected.energisations[step].key != actual.energisations[0].key:
            return False
        if (expected.could_run[step] != actual.could_run[0]).any():
            return False
        is_plugged = actual.values(self._grid.cars, PLUGGED_SHARE.name)[0] > 0
        if (is_plugged & (expected.values(self._grid.cars, PLUGGED_SHARE.name)[step] == 0)).any():
            return False
        island = actual.unit_island[0]
        is_tied = np.isin(island, island[actual.available[0] & units.is_utility])
        is_supervised = is_tied & units.is_storage & bool(self._settings.supervisor)
        adapts = units.is_utility | units.follows_availability | is_supervised
        holds_set_point = planned.running & units.is_dispatched & ~adapts
        low_mw, high_mw = range_mw(self._grid, actual, state, self._hours, planned.running)
        ramp_low_mw, ramp_high_mw = ramp_range_mw(actual, state, self._hours)
        too_low_mw = np.maximum(low_mw, ramp_low_mw) - planned.output_mw
        too_high_mw = planned.output_mw - np.minimum(high_mw, ramp_high_mw)
        excess_mw = np.maximum(too_low_mw, too_high_mw)
        return bool((excess_mw[holds_set_point] < TOLERANCE * actual.power_scale_mw).all())


def _decision(plan: Plan, step: int, actual: OperatingLimits, failure: str, is_new: bool) -> Decision:
    terminal = [c.text for c in plan.relaxed if is_new and c.kind is Relaxes.FINAL_MIN]
    return Decision(
        planned=plan.point(step),
        actual=actual,
        reasons=plan.reasons(step),
        terminal_reasons=terminal,
        failure=failure,
        feedback_rounds=plan.feedback_rounds if is_new else 0,
        held_mwh=plan.held_mwh(step),
        plan=plan,
    )
