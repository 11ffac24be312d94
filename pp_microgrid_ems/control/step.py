"""The control step, which `simulate`, `EMSControl` and the command all take: decide, apply, book."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.result import Entry
from ..devices.flow import Flow
from ..devices.outlook import Outlook
from ..devices.state import State
from ..network.tables import Tables
from ..network.values import Values
from ..powerflow.circuit import Circuits
from ..powerflow.plant import Orders, Plant, orders_from_plan
from ..powerflow.reading import broken_limits
from ..powerflow.results import flow_results
from ..solvers.failure import SolveError
from .fallback import without_a_plan
from .ledger import book, state_results, store_violations, verdict
from .planner import Plan, Planner
from .study import Study


@dataclass(frozen=True)
class Decision:
    """The set-points for one step, with what really holds in it."""

    planned: Flow
    actual: Outlook
    reasons: list[str]
    failure: str
    feedback_rounds: int = 0


class Operator:
    def __init__(self, study: Study, time_s: float) -> None:
        self.study, self._hours = study, float(study.horizon.hours[0])
        circuits = Circuits(study.grid)
        self.state = study.grid.state(self._actual(time_s))
        self.planner = Planner(study, circuits, self.state)
        self._plant = Plant(circuits, study.settings.network_model != "copper_plate")
        self._last_plan: tuple[float, Plan] | None = None
        self.has_run = False

    def _actual(self, time_s: float) -> Outlook:
        study = self.study
        return Outlook(study.grid, study.actual.window(study.tables, time_s + study.horizon.edges_s[:2]))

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
        )

    def step(self, time_s: float) -> Entry:
        decision = self.decide(time_s)
        outlook = self.plant_outlook(decision, decision.actual.values)
        try:
            return self.settle(decision, self.apply(outlook, orders_from_plan(decision.planned, outlook)))
        except SolveError as error:
            return self.settle(decision, None, f"in the plant, {error}")

    def decide(self, time_s: float) -> Decision:
        self.planner.seconds.clear()
        with self.planner.timed("solve_s"):
            actual = self._actual(time_s)
            try:
                plan = self.planner.plan(time_s, self.state)
            except SolveError as error:
                planned, remedy = without_a_plan(
                    actual, self.state, self._hours, self._planned_before(time_s), self.has_run
                )
                reasons = [f"shed {planned.shed_mw.sum():.3g} MW"] * bool(planned.served.min(initial=1) < 1)
                return Decision(
                    planned, actual, reasons, f"the unit commitment failed ({error}), so {remedy}"
                )
            self._last_plan = time_s, plan
            terminal = [s.text for s in plan.shortfalls if s.name.endswith("final_min")]
            return Decision(
                plan.flow(0), actual, plan.reasons(0) + terminal, plan.failure, plan.feedback_rounds
            )

    def _planned_before(self, time_s: float) -> Flow | None:
        edges_s = self.study.horizon.edges_s
        if not self._last_plan or not 0 <= time_s - self._last_plan[0] < edges_s[-1]:
            return None
        return self._last_plan[1].flow(
            int(np.searchsorted(edges_s, time_s - self._last_plan[0], "right")) - 1
        )

    def apply(self, outlook: Outlook, orders: Orders) -> Flow:
        with self.planner.timed("solve_s"), self.planner.timed("power_flow_s"):
            return self._plant.run(outlook, orders)

    def plant_outlook(self, decision: Decision, values: Values) -> Outlook:
        fleet = self.study.grid.fleet
        outlook = Outlook(self.study.grid, values, decision.planned.running | ~fleet.is_committable)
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
            row, results = row | figures, flow_results(flow) | state_results(self.study.grid, state)
        self.state, self.has_run = state, True
        failures = "; ".join(filter(None, (decision.failure, failure)))
        return Entry(row | verdict(failures, reasons, violations) | self.planner.seconds, results)
