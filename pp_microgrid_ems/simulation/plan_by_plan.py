"""A long run under perfect foresight, in which the steps that one plan serves are taken at once."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..control.plan import Plan
from ..data.result import Collector
from ..model.state import State
from ..plant.ledger import state_after
from ..powerflow.reading import TOLERANCE
from ..solvers.failure import SolveError
from .many_steps import Booked, book, most_steps
from .step import Operator
from .step_by_step import StepByStep

# Fewer steps are as fast one by one.
_FEWEST_STEPS = 3


class PlanByPlan(StepByStep):
    def __init__(self, operator: Operator, edges_s: np.ndarray, collector: Collector) -> None:
        super().__init__(operator, edges_s, collector)
        self._values = self._study.actual.window(self._study.tables, edges_s)

    def go_on(self) -> None:
        operator = self._operator
        first = self.taken
        decision = operator.planned(float(self._edges_s[first]))
        plan = decision.plan
        if plan and decision.planned.step == 0:
            end = np.searchsorted(self._edges_s, operator.replan_policy.serves_until_s(plan) + 1e-3) - 1
            steps = range(first, end)[: most_steps(operator)]
            with suppress(SolveError):
                if len(steps) >= _FEWEST_STEPS and self._follow(plan, steps):
                    return
        self._collector.add(operator.carry_out(operator.realised(decision)))

    def _follow(self, plan: Plan, steps: range) -> bool:
        """For as long as the plan comes true. Returns whether its first step does."""
        operator = self._operator
        for_the_plan = operator.planner.seconds.copy()
        operator.begin_step()
        try:
            booked = self._booked(plan, steps)
        finally:
            # The first step may yet be taken alone.
            operator.begin_step()
            operator.planner.seconds = for_the_plan
        count = int(np.cumprod(booked.is_done).sum())
        if not count:
            return False

        rows = booked.rows[:count]
        rows[0] |= {name: rows[0].get(name, 0.0) + plan_s for name, plan_s in for_the_plan.items()}
        rows[0]["feedback_rounds"] = plan.feedback_rounds
        self._collector.put(
            np.array(steps[:count]), {name: by_step[:count] for name, by_step in booked.results.items()}
        )
        self._collector.rows += rows
        operator.state = booked.after.at(count - 1)
        operator.has_run = True
        operator.replan_policy.has_come_true_until(float(self._edges_s[self.taken]), plan, operator.state)
        return True

    def _booked(self, plan: Plan, steps: range) -> Booked:
        operator = self._operator
        actual = self._study.conditions.separate_steps(self._values.at(*steps))
        with operator.planner.timed("solve_s"):
            planned = plan.first_points(actual)
            prices = np.array([operator.planner.nodal_prices(plan, t) for t in range(len(steps))])
            with operator.planner.timed("power_flow_s"):
                point = operator.measure(planned)
        # The set-points stand whatever the state is, so the states follow from the plant's outputs.
        states = [operator.state]
        for t in range(len(steps) - 1):
            arguments = point.running[t], point.output_mw[t], actual.clock.hours[0], actual.values, t
            states.append(state_after(self._study.grid, states[-1], *arguments))
        booked = book(operator, planned, point, State.of_steps(states), prices)
        deviation_mw = np.abs(point.output_mw - planned.output_mw).max(axis=1)
        return booked._replace(is_done=booked.is_done & (deviation_mw < TOLERANCE * actual.power_scale_mw))
