"""The control step, which `simulate`, `EMSControl` and the command all take: decide, apply, book."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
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
from ..powerflow.reading import broken_limits
from ..powerflow.results import flow_results
from ..solvers.failure import SolveError
from .ledger import (
    beside_alone,
    book,
    cap_results,
    frequency_figures,
    price_results,
    state_results,
    store_violations,
    verdict,
)
from .planner import Planner
from .rules import left_alone, protected, shed_by_rule
from .strategies import Rule
from .study import Study
from .supervisor import Supervisor
from .timetable import Decision, Timetable


class Operator:
    def __init__(self, study: Study, time_s: float) -> None:
        self.study = study
        self._hours = float(study.horizon.hours[0])
        settings = study.settings
        circuits = Circuits(study.grid, settings.max_loss_mw)
        self.state = study.grid.state(self._actual(time_s))
        self.planner = Planner(study, circuits, self.state)
        self.supervisor = Supervisor(study, settings.supervisor) if settings.supervisor else None
        self._plant = Plant(circuits, settings.network_model != "copper_plate")
        self.timetable = Timetable(study, self.planner, self._actual)
        self.has_run = False
        # The same members with no community, whose batteries go their own way.
        self.alone: Operator | None = None
        if study.grid.members and study.grid.members.settings.bills_alone:
            self.alone = Operator(study.apart(), time_s)

    def _actual(self, time_s: float) -> Outlook:
        return self.study.actual_outlook(time_s + self.study.horizon.edges_s[:2])

    def follow(self, tables: Tables, time_s: float) -> None:
        """Take a later reading of the same net, and any state that the user has changed in it."""
        self.study.tables = tables
        if self.alone:
            self.alone.study.tables = tables
        own = self.state
        given = self.study.grid.state(self._actual(time_s))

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
            actual = self._actual(time_s)
            supervision = self.study.settings.supervisor
            if supervision and not supervision.follows_plan:
                decision = Decision(
                    planned := left_alone(actual, self.state, self._hours), actual, shed_by_rule(planned)
                )
            elif self.study.settings.strategy != "optimal":
                decision = Rule(actual, self.state, self.study.settings, self._measure).decide()
            else:
                decision = self.timetable.decide(time_s, self.state, actual, self.has_run)
            if self.supervisor:
                # If the plant has no solution, it will say so itself.
                with suppress(SolveError), self.planner.timed("power_flow_s"):
                    steered = self.supervisor.steer(
                        decision.planned, actual, self.state, decision.held_mwh, self._measure
                    )
                    decision = replace(decision, steered=steered)
            return self._protected(decision)

    def _protected(self, decision: Decision) -> Decision:
        study = self.study
        settings = self.study.settings
        actual = decision.actual
        is_foreseen = study.forecaster.is_exact and not (
            settings.replan_minutes or settings.supervisor or settings.plans_ahead or settings.uncertainty
        )
        if (
            is_foreseen
            and settings.network_model != "balanced"
            and not decision.reasons
            and not decision.failure
        ):
            return decision
        with suppress(SolveError), self.planner.timed("power_flow_s"):
            measure = partial(self._measure, actual=actual)
            if changed := protected(
                decision.set_points, self.state, self._hours, measure, decision.has_surplus
            ):
                return replace(decision, steered=changed[0], reasons=decision.reasons + changed[1])
        return decision

    def _measure(
        self, set_points: Flow, actual: Outlook | None = None, holds: np.ndarray | bool = True
    ) -> Flow:
        """Of the units that would hold their voltage, only those that `holds` names do."""
        now = actual or set_points.outlook
        outlook = self.plant_outlook(Decision(set_points, now), now.values)
        orders = orders_from_plan(set_points, outlook)
        return self._plant.run(outlook, replace(orders, q_weight=orders.q_weight * holds))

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
        planned, state, _ = book(decision.planned, self.state, self._hours)
        row = {
            "planned_cost_eur": planned["cost_eur"],
            "planned_load_mw": planned["load_mw"],
            "feedback_rounds": decision.feedback_rounds,
        }
        reasons = list(decision.reasons)
        violations = []
        results = {}
        if flow is not None:
            figures, state, bills = book(
                replace(flow, local_trade=decision.planned.local_trade), self.state, self._hours
            )
            nadir, too_low = frequency_figures(flow, state, self.study.settings.frequency)
            violations = [
                *broken_limits(flow, self._plant.circuit(flow.outlook)),
                *store_violations(flow, state),
                *too_low,
            ]
            reasons += flow.unsupplied()
            state = _within_capacity(self.study.grid, state)
            row = row | figures | nadir
            results = (
                flow_results(flow)
                | state_results(self.study.grid, state)
                | cap_results(decision.planned)
                | price_results(flow)
                | bills
            )
            is_utility = self.study.grid.fleet.is_utility
            if is_utility.any():
                results["res_ext_grid.planned_p_mw"] = decision.planned.output_mw[is_utility]
        self.state = _within_capacity(self.study.grid, state)
        self.has_run = True
        failures = "; ".join(filter(None, (decision.failure, failure)))
        entry = Entry(row | verdict(failures, reasons, violations) | self.planner.seconds, results)
        return beside_alone(entry, self.alone.step(decision.actual.clock.edges_s[0])) if self.alone else entry


def _within_capacity(grid: Microgrid, state: State) -> State:
    """What no rule could prevent is reported, but leaves no energy for later steps to spend."""
    levels = {name: level.copy() for name, level in state.energy_mwh.items()}
    for store in grid.stores:
        rows = store.beyond_capacity(level := levels[store.NAME])
        level[rows] = level.clip(0, store.capacity_mwh)[rows]
    return replace(state, energy_mwh=levels)
