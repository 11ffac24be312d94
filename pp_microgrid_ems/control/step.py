"""The control step, which `simulate`, `EMSControl` and the command all take: decide, apply, book."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..data.result import Entry
from ..devices.flow import Flow
from ..devices.microgrid import Microgrid
from ..devices.outlook import Outlook
from ..devices.state import State
from ..network.tables import Tables
from ..network.values import Values
from ..powerflow.circuit import Circuits
from ..powerflow.plant import Orders, Plant, orders_from_plan
from ..powerflow.reading import TOLERANCE, broken_limits
from ..powerflow.results import flow_results
from ..solvers.failure import SolveError
from .balance import range_mw
from .ledger import book, state_results, store_violations, verdict
from .planner import Plan, Planner
from .rules import left_alone, protected, without_a_plan
from .study import Study
from .supervisor import Supervisor


@dataclass(frozen=True)
class Decision:
    """The plan for one step, with what really holds in it. The supervisor may have `steered` off it."""

    planned: Flow
    actual: Outlook
    reasons: list[str] = field(default_factory=list)
    failure: str = ""
    feedback_rounds: int = 0
    steered: Flow | None = None
    held_mwh: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def set_points(self) -> Flow:
        return self.steered or self.planned


class Operator:
    def __init__(self, study: Study, time_s: float) -> None:
        self.study, self._hours, settings = study, float(study.horizon.hours[0]), study.settings
        circuits = Circuits(study.grid, settings.max_loss_mw)
        self.state = study.grid.state(self._actual(time_s))
        self.planner = Planner(study, circuits, self.state)
        self.supervisor = Supervisor(study, settings.supervisor) if settings.supervisor else None
        self._plant = Plant(circuits, settings.network_model != "copper_plate")
        # When the last plan was made, and from which state. A restored operator makes it again from these.
        self.planned_from: tuple[float, State] | None = None
        self._plan: Plan | None = None
        self.has_run = False

    def _actual(self, time_s: float) -> Outlook:
        return self.study.actual_outlook(time_s + self.study.horizon.edges_s[:2])

    def follow(self, tables: Tables, time_s: float) -> None:
        """Take a later reading of the same net, and any state that the user has changed in it."""
        self.study.tables = tables
        own, given = self.state, self.study.grid.state(self._actual(time_s))

        def unless_changed(own: np.ndarray, given: np.ndarray) -> np.ndarray:
            return np.where(np.isclose(own, given, rtol=1e-12, atol=1e-12), own, given)

        is_committable = self.study.grid.fleet.is_committable
        self.state = State(
            np.where(is_committable, given.running, own.running),
            np.where(
                is_committable,
                unless_changed(own.time_in_state_h, given.time_in_state_h),
                own.time_in_state_h,
            ),
            np.where(is_committable & (given.running != own.running), given.output_mw, own.output_mw),
            {name: unless_changed(level, given.energy_mwh[name]) for name, level in own.energy_mwh.items()},
            {name: unless_changed(tally, given.tallies[name]) for name, tally in own.tallies.items()},
        )

    def step(self, time_s: float) -> Entry:
        decision = self.decide(time_s)
        outlook = self.plant_outlook(decision, decision.actual.values)
        try:
            return self.settle(decision, self.apply(outlook, orders_from_plan(decision.set_points, outlook)))
        except SolveError as error:
            return self.settle(decision, None, f"in the plant, {error}")

    def decide(self, time_s: float) -> Decision:
        self.planner.seconds.clear()
        with self.planner.timed("solve_s"):
            actual, supervision = self._actual(time_s), self.study.settings.supervisor
            if supervision and not supervision.follows_plan:
                decision = Decision(
                    planned := left_alone(actual, self.state, self._hours), actual, _shed(planned)
                )
            else:
                decision = self._between_plans(time_s, actual) or self._by_a_new_plan(time_s, actual)
            if self.supervisor:
                # If the plant has no solution, it will say so itself.
                with suppress(SolveError), self.planner.timed("power_flow_s"):
                    steered = self.supervisor.steer(
                        decision.planned, actual, self.state, decision.held_mwh, self._measure
                    )
                    decision = replace(decision, steered=steered)
            return self._protected(decision)

    def _protected(self, decision: Decision) -> Decision:
        study, settings, actual = self.study, self.study.settings, decision.actual
        is_foreseen = (
            study.expected is study.actual and not settings.replan_minutes and not settings.supervisor
        )
        if (
            is_foreseen
            and settings.network_model != "balanced"
            and not decision.reasons
            and not decision.failure
        ):
            return decision
        with suppress(SolveError), self.planner.timed("power_flow_s"):
            has_surplus = any("MW is in surplus" in reason for reason in decision.reasons)
            measure = partial(self._measure, actual=actual)
            if changed := protected(decision.set_points, self.state, self._hours, measure, has_surplus):
                return replace(decision, steered=changed[0], reasons=decision.reasons + changed[1])
        return decision

    def _measure(self, set_points: Flow, actual: Outlook | None = None) -> Flow:
        now = actual or set_points.outlook
        outlook = self.plant_outlook(Decision(set_points, now), now.values)
        return self._plant.run(outlook, orders_from_plan(set_points, outlook))

    def _by_a_new_plan(self, time_s: float, actual: Outlook) -> Decision:
        try:
            plan = self.planner.plan(time_s, self.state, actual)
        except SolveError as error:
            step = self._step_of_plan(time_s)
            earlier = self._plan.flow(step) if self._plan and step is not None else None
            planned, remedy = without_a_plan(actual, self.state, self._hours, earlier, self.has_run)
            return Decision(
                planned, actual, _shed(planned), f"the unit commitment failed ({error}), so {remedy}"
            )
        self._plan, self.planned_from = plan, (time_s, self.state)
        terminal = [s.text for s in plan.shortfalls if s.name.endswith("final_min")]
        return Decision(
            plan.flow(0),
            actual,
            plan.reasons(0) + terminal,
            plan.failure,
            plan.feedback_rounds,
            held_mwh=plan.held_mwh(0),
        )

    def _step_of_plan(self, time_s: float) -> int | None:
        edges_s = self.study.horizon.edges_s
        if not self.planned_from or not 0 <= time_s - self.planned_from[0] < edges_s[-1]:
            return None
        return int(np.searchsorted(edges_s, time_s - self.planned_from[0], "right")) - 1

    def _between_plans(self, time_s: float, actual: Outlook) -> Decision | None:
        """The last plan's step, unless a new plan is due or that step no longer fits."""
        step, lasts_s = self._step_of_plan(time_s), 60 * (self.study.settings.replan_minutes or 0)
        if step is None or not self.planned_from or time_s - self.planned_from[0] > lasts_s - 1e-3:
            return None
        if self._plan is None:
            with suppress(SolveError):
                self._plan = self.planner.plan(*self.planned_from, self._actual(self.planned_from[0]))
        if (
            self._plan is None
            or self._plan.failure
            or not self._fits(planned := self._plan.flow(step), actual)
        ):
            return None
        return Decision(planned, actual, self._plan.reasons(step), held_mwh=self._plan.held_mwh(step))

    def _fits(self, planned: Flow, actual: Outlook) -> bool:
        """Nothing is switched otherwise than expected, and no unit would pass a limit of its own."""
        expected, step, state, fleet = planned.outlook, planned.step, self.state, self.study.grid.fleet
        if (
            expected.layouts[step].key != actual.layouts[0].key
            or (expected.could_run[step] != actual.could_run[0]).any()
        ):
            return False
        is_tied = np.isin(
            actual.unit_island[0], actual.unit_island[0, actual.available[0] & fleet.is_utility]
        )
        is_steered = is_tied & (fleet.table == "storage") & bool(self.supervisor)
        is_held = (
            fleet.is_dispatched & ~fleet.is_utility & ~self.study.grid.follows_availability & ~is_steered
        )
        low, high = range_mw(actual, state, self._hours, planned.running)
        rise_mw = np.nan_to_num(planned.output_mw - state.output_mw) * (planned.running & state.running)
        up_mw, down_mw = (
            fleet.column(f"ramp_{way}_mw_per_h", np.inf) * self._hours for way in ("up", "down")
        )
        excess_mw = np.max(
            [low - planned.output_mw, planned.output_mw - high, rise_mw - up_mw, -rise_mw - down_mw], axis=0
        )
        return bool((excess_mw[is_held] < TOLERANCE * actual.power_scale_mw).all())

    def apply(self, outlook: Outlook, orders: Orders) -> Flow:
        with self.planner.timed("solve_s"), self.planner.timed("power_flow_s"):
            return self._plant.run(outlook, orders)

    def plant_outlook(self, decision: Decision, values: Values) -> Outlook:
        fleet = self.study.grid.fleet
        outlook = Outlook(
            self.study.grid,
            values,
            decision.planned.running | ~fleet.is_committable,
            clock=decision.actual.clock,
        )
        # In a net that EMSControl has written to, set-points have replaced the power available.
        outlook.limits_mw = decision.actual.limits_mw
        return outlook

    def settle(self, decision: Decision, flow: Flow | None, failure: str = "") -> Entry:
        """Book the step and move the state on. With no flow, the state follows the plan."""
        planned, state = book(decision.planned, self.state, self._hours)
        row = {
            "planned_cost_eur": planned["cost_eur"],
            "planned_load_mw": planned["load_mw"],
            "feedback_rounds": decision.feedback_rounds,
        }
        reasons, violations, results = list(decision.reasons), [], {}
        if flow is not None:
            figures, state = book(flow, self.state, self._hours)
            violations = [
                *broken_limits(flow, self._plant.circuit(flow.outlook)),
                *store_violations(flow, state),
            ]
            reasons += flow.unsupplied()
            state = _within_capacity(self.study.grid, state)
            row, results = row | figures, flow_results(flow) | state_results(self.study.grid, state)
            is_utility = self.study.grid.fleet.is_utility
            if is_utility.any():
                results["res_ext_grid.planned_p_mw"] = decision.planned.output_mw[is_utility]
        self.state, self.has_run = _within_capacity(self.study.grid, state), True
        failures = "; ".join(filter(None, (decision.failure, failure)))
        return Entry(row | verdict(failures, reasons, violations) | self.planner.seconds, results)


def _shed(by_rule: Flow) -> list[str]:
    return [f"shed {by_rule.shed_mw.sum():.3g} MW"] * bool(by_rule.served.min(initial=1) < 1)


def _within_capacity(grid: Microgrid, state: State) -> State:
    """What no rule could prevent is reported, but leaves no energy for later steps to spend."""
    levels = {name: level.copy() for name, level in state.energy_mwh.items()}
    for store in grid.stores:
        rows = store.beyond_capacity(level := levels[store.NAME])
        level[rows] = level.clip(0, store.capacity_mwh)[rows]
    return replace(state, energy_mwh=levels)
