"""The control step, which `simulate`, `EMSControl` and `LiveEMS` all take: decide, apply, book."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..algebra.modelling import Priority
from ..community.bills import beside_alone
from ..community.community import members_of
from ..community.settlement import settled
from ..control.decision import Decision
from ..control.fallback import left_alone, shed_by_rule
from ..control.planner import Planner
from ..control.real_time import RealTimeControl
from ..control.replan_policy import ReplanPolicy
from ..control.strategies import Rule
from ..control.supervisor import Supervisor
from ..data.errors import warn
from ..data.result import Entry
from ..data.settings import redispatches
from ..inputs.tables import Tables
from ..inputs.values import Values
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..model.stepped import at_positions, positions_of
from ..network.flows import Results
from ..plant.balance import with_thermostats
from ..plant.following import follow
from ..plant.frequency import NadirCheck
from ..plant.ledger import account, as_plain
from ..plant.local_controls import come_to_rest
from ..plant.marginal_price import PlannedPrices, price_figures
from ..plant.outcome import (
    plan_beside_outcome,
    planned_levels,
    shortfalls,
    step_results,
    store_violations,
    verdict,
)
from ..plant.plant import Plant, SetPoints, must_hold_voltage, set_points_from_plan
from ..powerflow.circuit import Circuits
from ..powerflow.reading import TOLERANCE, broken_limits, worst_excess
from ..solvers.failure import SolveError
from .study import Study

_MOST_REDISPATCHES = 4
_WARM_UP_S = 60.0


class Books(NamedTuple):
    """A step's entry with no verdict yet, and the state at its end as it is and as it was planned."""

    entry: Entry
    after: State
    planned_after: State


class Operator:
    """The EMS and the plant of one study, with the state that passes from step to step."""

    def __init__(self, study: Study, time_s: float) -> None:
        self.study = study
        self._hours = float(study.horizon.hours[0])
        settings = study.settings
        grid = study.grid
        circuits = Circuits(grid, settings.max_loss_mw)
        self.state = grid.state(study.conditions.actual_step(time_s))
        self.planner = Planner(grid, settings, study.conditions, circuits, self.state)
        self.replan_policy = ReplanPolicy(grid, settings, study.conditions, self.planner)
        self._real_time = None
        if redispatches(settings):
            self._real_time = RealTimeControl(grid, settings, study.conditions, circuits, self.planner)
        self.supervisor = None

        if settings.supervisor:
            self.supervisor = Supervisor(grid, study.conditions, settings.supervisor)
        self.check_nadir = NadirCheck(grid, settings.frequency)
        self.plant = Plant(circuits, settings.network_model != "copper_plate")
        # The plant's limits in the last power flow, which mostly serve the next one of the step too.
        self._measured: tuple[tuple[OperatingLimits, bytes], OperatingLimits] | None = None
        self.has_run = False
        self._has_warned_of_storage = False
        # The same members with no community are simulated alongside, with a state of their own.
        self.alone: Operator | None = None
        members = members_of(grid)
        self.gives_prices = not (members and members.stand_alone)
        if members and members.settings.bills_alone:
            self.alone = Operator(study.standing_alone(), time_s)

    def follow(self, tables: Tables, time_s: float) -> None:
        """Take a later reading of the same net, and any state that the user has changed in it."""
        self.study.follow(tables)
        if self.alone:
            self.alone.study.follow(tables)
        grid = self.study.grid
        given = grid.state(self.study.conditions.actual_step(time_s))
        self.state = self.state.with_edits(given, grid.units.is_committable)

    def step(self, time_s: float) -> Entry:
        return self.carry_out(self.decide(time_s))

    def warm_up(self) -> None:
        """Build the models by a trial of the first step, so that the real one has all its time to solve."""
        limit_s = self.planner.limit_s
        memory = self.planner.memory.copy()
        self.planner.limit_s = _WARM_UP_S
        decision = self.decide(0.0)
        if self._real_time and decision.plan:
            self._real_time.redispatched(decision, decision.plan, self.state)
        self.planner.limit_s = limit_s
        self.planner.go_on_from(
            replace(memory, islands=self.planner.memory.islands, shapes=self.planner.memory.shapes)
        )
        self.replan_policy.forget_plans()

    def carry_out(self, decision: Decision) -> Entry:
        try:
            point = decision.point or self.measure(decision.set_points, decision.actual)
        except SolveError as error:
            return self.settle(decision, None, f"in the plant, {error}")
        return self.settle(decision, point)

    def begin_step(self) -> None:
        self.planner.seconds.clear()
        # A saved run cannot hold LU factors, and rounding may decide between two plans of equal cost.
        self.plant.begin_step()

    def decide(self, time_s: float) -> Decision:
        return self.realised(self.planned(time_s))

    def planned(self, time_s: float) -> Decision:
        """What the plan or the rule says. This begins a step."""
        self.begin_step()
        with self.planner.timed("solve_s"):
            return self._by_strategy(time_s)

    def realised(self, planned: Decision) -> Decision:
        """If taps or capacitors come to rest elsewhere than planned, the redispatch follows them."""
        with self.planner.timed("solve_s"):
            if not (self.study.grid.local_controls and self._real_time and planned.plan):
                return self._with_local_controls(self._corrected(planned))
            # The controls act first, or the redispatch would start a unit where one tap will do.
            decision = self._with_local_controls(planned)
            for _ in range(_MOST_REDISPATCHES):
                corrected = self._corrected(replace(planned, actual=decision.actual))
                decision = self._with_local_controls(corrected)
                if decision.actual is corrected.actual:
                    break
            return self._without_a_fight(planned, decision)

    def at_set_points(self, decision: Decision, set_points: OperatingPoint) -> Decision:
        """The decision with other set-points, as the plant keeps them."""
        return self._with_local_controls(replace(decision, steered=set_points, point=None))

    def _without_a_fight(self, planned: Decision, decision: Decision) -> Decision:
        """A control may undo what the OPF does for a limit, and more. It is then better left alone."""
        excess = self._worst_excess(decision)
        if not (planned.plan and decision.point and excess > 2 * TOLERANCE):
            return decision
        committed = planned.plan.commitment.point(planned.planned.step)
        set_points = replace(committed, holds_voltage=must_hold_voltage(planned.actual, committed.running))
        reasons = ["the local controls work against the OPF, so the unit commitment's set-points are used"]
        plain = self.at_set_points(replace(planned, reasons=reasons), set_points)
        if not plain.point or plain.point.shed_mw.sum() > decision.point.shed_mw.sum():
            return decision
        return plain if self._worst_excess(plain) < excess - 2 * TOLERANCE else decision

    def _worst_excess(self, decision: Decision) -> float:
        point = decision.point
        if not (point and point.phases):
            return 0.0
        return worst_excess(self.plant.circuit(point.limits), point.phases.solution)

    def _by_strategy(self, time_s: float) -> Decision:
        grid = self.study.grid
        settings = self.study.settings
        actual = self.study.conditions.actual_step(time_s, self.state)
        self._warn_of_stopped_storage(actual)
        if settings.supervisor and not settings.supervisor.follows_plan:
            planned = left_alone(grid, actual, self.state, self._hours)
            return Decision(planned, actual, shed_by_rule(planned))
        if settings.strategy != "optimal":
            return Rule(grid, actual, self.state, settings, self.measure).decide()
        decision = self.replan_policy.decide(time_s, self.state, actual, self.has_run)
        if not (grid.chosen and decision.plan):
            return decision
        positions = positions_of(grid.chosen, decision.planned.limits.values)[decision.planned.step]
        return replace(decision, actual=at_positions(grid.chosen, actual, positions))

    def _corrected(self, decision: Decision) -> Decision:
        if self._real_time:
            with self.planner.timed("opf_s"):
                decision = self._real_time.correct(decision, self.state)
        elif decision.plan:
            steered = with_thermostats(self.study.grid, decision.set_points, decision.actual, self.state)
            decision = replace(decision, steered=steered or decision.steered)
        if self.supervisor:
            # If the plant has no solution, it will say so itself.
            with suppress(SolveError), self.planner.timed("power_flow_s"):
                steered = self.supervisor.steer(
                    decision.set_points, decision.actual, self.state, decision.held_mwh, self.measure
                )
                decision = replace(decision, steered=steered)
        return decision

    def _with_local_controls(self, decision: Decision) -> Decision:
        """Let taps and capacitors answer these set-points. The decision's `actual` takes their positions."""
        grid = self.study.grid
        followed = self._within_limits(decision)

        def run_at(positions: np.ndarray) -> OperatingPoint | None:
            nonlocal followed
            moved = at_positions(grid.local_controls, decision.actual, positions)
            followed = self._within_limits(replace(decision, actual=moved))
            return followed.point

        hunting = come_to_rest(grid, followed.point, run_at) if followed.point else ""
        return replace(followed, reasons=[*followed.reasons, hunting]) if hunting else followed

    def _warn_of_stopped_storage(self, actual: OperatingLimits) -> None:
        """Once in a run."""
        if self._has_warned_of_storage:
            return
        for storage in self.study.grid.storages:
            if storage.is_dispatched.all():
                continue
            given = self.study.conditions.profiles.window(actual.values.tables, actual.clock.edges_s)
            is_stopped = given(storage.rows, "p_mw")[0] != actual.values(storage.rows, "p_mw")[0]
            now = self.study.stamps(actual.clock.edges_s[:1])[0]
            cause = f"its p_mw would take it past its limits of charge at {now}, so it stops there."
            remedy = "Set controllable to True to dispatch it, or soc_percent to NaN to leave it unlimited."
            for finding in islice(storage.rows.findings(is_stopped, "p_mw", cause, remedy), 1):
                self._has_warned_of_storage = True
                warn(finding)

    def _within_limits(self, decision: Decision) -> Decision:
        """The set-points as the plant keeps them. If it has no solution, it will say so itself."""
        measure = partial(self.measure, actual=decision.actual)
        try:
            with self.planner.timed("power_flow_s"):
                followed = follow(
                    self.study.grid,
                    decision.set_points,
                    decision.actual,
                    self.state,
                    measure,
                    decision.held_mwh,
                )
        except SolveError:
            return decision
        reasons = decision.reasons
        if decision.plan and decision.set_points.shed_mw.any() and not followed.point.shed_mw.any():
            # The shortage that was expected did not come.
            reasons = decision.plan.reasons(decision.planned.step, without=Priority.LOAD)
        return replace(
            decision, steered=followed.set_points, point=followed.point, reasons=reasons + followed.reasons
        )

    def measure(self, set_points: OperatingPoint, actual: OperatingLimits | None = None) -> OperatingPoint:
        """Run the power flow at these set-points."""
        now = actual or set_points.limits
        key = now, set_points.running.tobytes()
        if self._measured is None or self._measured[0] != key:
            self._measured = key, self.plant_limits(Decision(set_points, now), now.values)
        _, limits = self._measured
        return self.plant.run(limits, set_points_from_plan(self.study.grid, set_points, limits))

    def apply(self, limits: OperatingLimits, set_points: SetPoints) -> OperatingPoint:
        with self.planner.timed("solve_s"), self.planner.timed("power_flow_s"):
            return self.plant.run(limits, set_points)

    def plant_limits(self, decision: Decision, values: Values) -> OperatingLimits:
        grid = self.study.grid
        may_run = decision.set_points.running | ~grid.units.is_committable
        actual = decision.actual
        if values is actual.values:
            limits = actual.with_running(may_run)
        else:
            limits = grid.limits(values.with_derived(actual.values), may_run, clock=actual.clock)
        # In a net that EMSControl has written to, set-points have replaced the power available.
        limits.limits_mw = actual.limits_mw
        return limits

    def settle(self, decision: Decision, point: OperatingPoint | None, failure: str = "") -> Entry:
        """Book the step and move the state on. With no operating point, the state follows the plan."""
        grid = self.study.grid
        books = self.books(decision, point, self.state, self._nodal_prices(decision) if point else None)
        row = books.entry.row
        reasons = decision.reasons + decision.terminal_reasons
        violations = []
        if point is not None:
            nadir, too_low = self.check_nadir(point, books.after)
            row |= nadir
            violations = [
                *broken_limits(grid, point, self.plant.circuit(point.limits)),
                *store_violations(grid, point, books.after),
                *too_low,
            ]
            reasons = [*shortfalls(grid, point, books.after), *reasons, *point.unsupplied()]
        failures = "; ".join(filter(None, (decision.failure, failure)))
        self.replan_policy.learn(decision, None if failures or reasons or violations else books.planned_after)

        self.state = grid.within_capacity(books.after)
        self.has_run = True
        entry = Entry(
            row | verdict(failures, reasons, violations) | self.planner.seconds, books.entry.results
        )
        if self.alone and (members := members_of(grid)):
            alone = self.alone.step(decision.actual.clock.edges_s[0])
            entry, self.state = settled(members, beside_alone(entry, alone), self.state)
        return entry

    def books(
        self, decision: Decision, point: OperatingPoint | None, before: State, nodal_prices: np.ndarray | None
    ) -> Books:
        """Of a step that begins in this state, or of some `SeparateSteps`."""
        grid = self.study.grid
        planned = account(grid, decision.planned, before, self._hours)
        row = {
            "planned_cost_eur": planned.figures["cost_eur"],
            "planned_load_mw": planned.figures["load_mw"],
            "feedback_rounds": decision.feedback_rounds,
        }
        if point is None:
            return Books(Entry(row, {}), planned.state, planned.state)

        booked = account(grid, replace(point, notes=decision.planned.notes), before, self._hours)
        is_unplanned = point.running & ~decision.planned.running & ~before.running & grid.units.is_committable
        row |= booked.figures | as_plain({"unplanned_starts": is_unplanned.sum(axis=-1)})
        state = grid.within_capacity(booked.state)
        results = step_results(grid, point, decision.planned, state) | booked.results
        if grid.units.is_utility.any():
            results["res_ext_grid.planned_p_mw"] = decision.planned.output_mw[..., grid.units.is_utility]
        if nodal_prices is not None:
            results["res_bus.lam_p"] = nodal_prices
        row |= self.prices(point, state, decision.planned, results)
        if decision.plan and not self.study.conditions.is_foreseen:
            row |= plan_beside_outcome(decision.planned, point) | decision.plan.margins(decision.planned.step)
            results |= planned_levels(grid, planned.state)
        return Books(Entry(row, results), booked.state, planned.state)

    def prices(
        self, point: OperatingPoint, after: State, planned: OperatingPoint, results: Results
    ) -> dict[str, float]:
        """The step's marginal and incremental cost. `results` has the plan's prices, if there are any."""
        by_plan = None
        if "res_bus.lam_p" in results and self.study.settings.objective == "cost":
            by_plan = PlannedPrices(planned, results["res_bus.lam_p"])
        return price_figures(self.study.grid, point, after, by_plan)

    def _nodal_prices(self, decision: Decision) -> np.ndarray | None:
        if not (decision.plan and self.gives_prices):
            return None
        with self.planner.timed("solve_s"):
            return self.planner.nodal_prices(decision.plan, decision.planned.step)
