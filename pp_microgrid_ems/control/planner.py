"""One plan: the unit commitment, the OPF, and feedback until nothing is short."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ..algebra.modelling import Relaxes
from ..algebra.program import RelaxedConstraint
from ..data.horizon import Horizon
from ..data.settings import Settings, redispatches
from ..forecasts.conditions import Conditions
from ..forecasts.errors import Experience
from ..forecasts.forecast import Forecast
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..powerflow.circuit import Circuits
from ..problems.commitment import Commitment
from ..problems.feedback import feasibility_cuts, remembered, support_for
from ..problems.feeder_capacity import FeederCapacity
from ..problems.nodal_prices import nodal_prices
from ..problems.opf import Opf
from ..problems.opf_solution import OpfSolution
from ..problems.severity import severity
from ..problems.unit_commitment import UnitCommitment
from ..solvers.failure import SolveError
from .busbar import has_no_network, is_a_busbar, with_reactive_power
from .foresight import Foresight
from .hedging import Hedging
from .plan import Plan
from .planner_memory import PlannerMemory
from .positions import a_start_may_be_cheaper, at_last_positions, rank, search_for
from .task import Task, problem_shapes, terminal_levels

_MOST_FEEDBACK_ROUNDS = 20
_RETRIES_FOR_OWN_CONSTRAINTS = 3
_SHARE_OF_TIME_FOR_OPF = 0.25
_SHARE_OF_TIME_LEFT = 0.75


class Planner:
    def __init__(
        self, grid: Microgrid, settings: Settings, conditions: Conditions, circuits: Circuits, state: State
    ) -> None:
        self._grid = grid
        self._settings = settings
        self._conditions = conditions
        self._circuits = circuits
        self.memory = PlannerMemory()
        self.seconds = defaultdict[str, float](float)
        self.end_plans_at(state)
        # Without a network, the OPF is needed only to make curves exact.
        is_curved = grid.units.loss_per_mva2.any() or grid.costs.p.quadratic.any() or grid.plans_q
        self._needs_opf = settings.network_model != "copper_plate" or bool(is_curved)
        self._is_a_busbar = is_a_busbar(grid, settings)
        # Steps that are taken at once leave other last digits, which must not decide between equal plans.
        self._rounds_the_state = conditions.is_foreseen and has_no_network(grid, settings)
        self._plans_capacity = len(grid.cars) > 0 and settings.network_model != "copper_plate"
        self._hedging = Hedging(grid, circuits, settings.network_model)
        self._foresight = None
        if grid.local_controls and settings.network_model != "copper_plate":
            self._foresight = Foresight(grid, circuits, settings.network_model)
        self._milp: UnitCommitment | None = None
        self.opf: Opf | None = None
        # A plan that is made ahead has a whole period for its solves.
        ahead_s = 60 * (settings.replan_minutes or 0) if settings.plans_ahead else 0
        self.limit_s = settings.time_limit_s or max(conditions.horizon.interval_s, ahead_s)
        self._last_deadline = np.inf

    def end_plans_at(self, state: State) -> None:
        """Under `terminal_soc="initial"`, each plan is to end with the stores as full as they are here."""
        if self._settings.terminal_soc == "initial":
            self.memory.terminal_mwh = {
                store.NAME: state.energy_mwh[store.NAME][store.planned]
                for store in self._grid.stores
                if store.HAS_TERMINAL_LEVEL
            }

    def finish_by(self, deadline: float) -> None:
        """All solves to come share the time until then, on the clock of `time.monotonic`."""
        self._last_deadline = deadline

    def next_deadline(self) -> float:
        """For one plan or one redispatch. It leaves some time for what follows."""
        now = time.monotonic()
        return now + min(self.limit_s, _SHARE_OF_TIME_LEFT * (self._last_deadline - now))

    def _models(
        self,
        horizon: Horizon,
        forecast: Forecast,
        limits: OperatingLimits,
        opf_limits: OperatingLimits,
        is_single: bool,
    ) -> tuple[UnitCommitment, Opf | None]:
        """Built once, and again only when their shape changes, as by an island that was never seen."""
        settings = self._settings
        shape, opf_shape = problem_shapes(
            self._grid,
            settings,
            self.memory.islands,
            horizon,
            forecast,
            limits,
            self._conditions.is_foreseen,
            is_single,
        )
        self.memory.fit(shape, opf_shape)
        if self._milp is None or self._milp.shape != shape:
            with self.timed("commitment_s"):
                self._milp = UnitCommitment(self._grid, limits, shape, settings)
        if not self._needs_opf and not shape.scenarios:
            self.opf = None
        elif self.opf is None or self.opf.shape != opf_shape:
            with self.timed("opf_s"):
                self.opf = Opf(self._grid, opf_limits, opf_shape, settings, self._circuits, self.memory.warm)
        return self._milp, self.opf

    def _prepare_for_outages(self, task: Task) -> None:
        hours = self._settings.island_hours
        if not hours:
            return
        edges_s = task.limits.clock.edges_s
        changes_s = task.forecast.expected.changes_s(edges_s[0], edges_s[-1] + 3600 * hours)
        ahead = self._conditions.expected(task.forecast, changes_s, task.state)
        for problem, limits in ((task.milp, task.limits), (task.opf, task.opf_limits)):
            if problem and problem.ride_through:
                shares = self.memory.losses.shares(len(problem.islands))
                problem.instance.update(problem.ride_through.inputs(limits, ahead, shares), "ride_through")

    def plan(
        self,
        time_s: float,
        state: State,
        present: OperatingLimits | None = None,
        issued_s: float | None = None,
        is_single: bool = False,
        experience: Experience | None = None,
        splits_steps: bool = True,
    ) -> Plan:
        """Raises SolveError if there is not even a commitment.

        A plan that `is_single` has none before it, so a first OPF shows the unit commitment what
        the network adds. It has none after it either, so all of its steps are decided.
        `issued_s` is the time of its forecast, if that is earlier. With `splits_steps`, a long step is
        split where a limit changes or a deadline falls.
        """
        issued_s = time_s if issued_s is None else issued_s
        if self._rounds_the_state:
            state = state.rounded()
        task = self._task(
            time_s, state, present, issued_s, is_single, experience or Experience(), splits_steps
        )
        self.memory.cuts = remembered(self.memory.cuts, time_s)
        plan = self._with_feedback(task)
        if not a_start_may_be_cheaper(self._grid, plan, state):
            return plan
        memory = self.memory.copy()
        with suppress(SolveError):
            held = self._with_feedback(replace(task, search=None))
            if rank(self._grid, held, state) < rank(self._grid, plan, state):
                return held
        self.go_on_from(memory)
        return plan

    def _with_feedback(self, task: Task) -> Plan:
        plans: list[Plan] = []
        tried: set[bytes] = set()
        rounds = 0
        estimates_losses_first = task.is_single and self._settings.network_model != "copper_plate"
        learns_capacity_first = not (task.is_single or len(self.memory.capacity.weights))
        retries_left = _RETRIES_FOR_OWN_CONSTRAINTS
        # Each round of feedback must bring a commitment not yet tried, so the loop ends.
        while True:
            self._prepare_for_outages(task)
            try:
                commitment = self._commit(task)
            except SolveError:
                if not plans:
                    raise
                break
            key = commitment.running[: task.opf_limits.steps].tobytes()
            if key in tried:
                break
            plan, by_opf = self._refine(task, commitment)
            has_new_losses = estimates_losses_first and not by_opf and self._has_found_losses(task, plan)
            has_new_capacity = learns_capacity_first and len(self.memory.capacity.weights) > 0
            estimates_losses_first = learns_capacity_first = False
            if has_new_losses or has_new_capacity:
                plans = [plan]
                continue
            plans.append(plan)
            if retries_left and _losses_break_own_constraints(commitment, by_opf):
                retries_left -= 1
                continue
            tried.add(key)
            if not by_opf or rounds == _MOST_FEEDBACK_ROUNDS or not task.milp.dispatch.committable:
                break
            rounds += 1
        best = min(reversed(plans), key=lambda plan: (bool(plan.opf_error), severity(plan.relaxed)))
        return replace(best, feedback_rounds=rounds)

    def go_on_from(self, memory: PlannerMemory) -> None:
        self.memory = memory
        if self.opf and memory.fits(self.opf.shape):
            self.opf.go_on_from(memory.warm)
        else:
            self.opf = None

    def _has_found_losses(self, task: Task, plan: Plan) -> bool:
        return plan.refined is not None and self.memory.losses.is_felt(task.limits)

    def _task(
        self,
        time_s: float,
        state: State,
        present: OperatingLimits | None,
        issued_s: float,
        is_single: bool,
        experience: Experience,
        splits_steps: bool,
    ) -> Task:
        settings = self._settings
        conditions = self._conditions
        horizon = conditions.horizon_at(time_s)
        reach_s = time_s - issued_s + horizon.edges_s[-1] + 3600 * (settings.island_hours or 0)
        forecast = replace(conditions.forecast(issued_s, reach_s), correction=experience.correction)
        if splits_steps:
            horizon = conditions.split(horizon, time_s, forecast)
        limits = conditions.expected(forecast, time_s + horizon.edges_s, state, present)
        opf_horizon = horizon.first(settings.opf_steps)
        opf_limits = limits
        if len(opf_horizon) < len(horizon):
            opf_limits = conditions.expected(forecast, time_s + opf_horizon.edges_s, state, present)
        milp, opf = self._models(horizon, forecast, limits, opf_limits, is_single)
        deadline = self.next_deadline()
        if settings.uncertainty:
            with self.timed("commitment_s"):
                milp.foresee(
                    limits, forecast.futures(limits.values, limits.clock.edges_s, settings.uncertainty)
                )
        spread = None
        if milp.margins:
            followed_s = horizon.edges_s[[0, max(milp.dispatch.followed_steps, 1)]]
            spread = conditions.error_spread(forecast, experience.history, time_s + followed_s)
            milp.instance.update(milp.margins.inputs(limits, spread), "margins")
        if spread:
            self._hedging.fill(milp, opf, limits, forecast, spread)
        terminal_mwh = terminal_levels(self._grid, self.memory.terminal_mwh, limits)
        search = search_for(self._grid, limits, opf_limits.steps, is_single, milp.dispatch.followed_steps)
        return Task(
            time_s,
            state,
            forecast,
            limits,
            opf_limits,
            milp,
            opf,
            terminal_mwh,
            is_single,
            deadline,
            spread,
            search,
        )

    def nodal_prices(self, plan: Plan, t: int) -> np.ndarray:
        """The cost of one more MWh at each bus. A plan that does not seek the least cost has none."""
        if self._settings.objective != "cost":
            return np.full(len(self._grid.tables["bus"]), np.nan)
        return nodal_prices(self.memory.islands, plan.commitment, plan.refined, t)

    def _commit(self, task: Task) -> Commitment:
        memory = self.memory
        edges_s = task.time_s + task.milp.horizon.edges_s
        deadline = task.deadline
        if task.opf:
            deadline -= _SHARE_OF_TIME_FOR_OPF * max(deadline - time.monotonic(), 0)
        with self.timed("commitment_s"):
            return task.milp.solve(
                task.time_s,
                task.limits,
                task.state,
                task.terminal_mwh,
                extra_mw=memory.losses.expected_mw(edges_s, task.milp, task.limits),
                support=support_for(memory.cuts, edges_s, task.limits),
                capacity=memory.capacity if self._plans_capacity and not task.is_single else None,
                carried=None if task.is_single else memory.carried,
                deadline=deadline,
            )

    def _refine(self, task: Task, commitment: Commitment) -> tuple[Plan, list[RelaxedConstraint]]:
        """The plan, and what the OPF had to relax."""
        opf = task.opf
        if opf is None:
            return Plan(commitment, None, commitment.relaxed, task.forecast), []
        steps = len(opf.horizon)
        is_whole = steps == commitment.limits.steps
        with self.timed("opf_s"):
            # A schedule reports the OPF's voltages, and a redispatch goes by its multipliers.
            may_skip = self._is_a_busbar and self._conditions.is_foreseen and not task.is_single
            if may_skip and (shared := with_reactive_power(self._grid, commitment, steps)):
                return Plan(shared, None, [], task.forecast), []
            try:
                refined = self._solve_opf(task, opf, commitment)
            except SolveError as error:
                return Plan(commitment, None, commitment.relaxed, task.forecast, opf_error=str(error)), []
            edges_s = task.time_s + opf.horizon.edges_s
            self.memory.losses.learn(edges_s, opf, refined)
            self.memory.cuts += feasibility_cuts(edges_s, refined)
            if self._plans_capacity and not is_whole:
                with suppress(SolveError):
                    self.memory.capacity = FeederCapacity.of(commitment, refined)
        # The levels at the OPF's end are only the unit commitment's estimate, and no limit of the user's.
        end_levels = () if is_whole else (Relaxes.FINAL_MIN, Relaxes.FINAL_MAX)
        by_opf = [constraint for constraint in refined.relaxed if constraint.kind not in end_levels]
        unseen_by_opf = [
            constraint
            for constraint in commitment.relaxed
            if constraint.step >= steps or constraint.kind in (Relaxes.SWITCHING, Relaxes.OWN_BEYOND_OPF)
        ]
        return Plan(
            at_last_positions(self._grid, commitment, refined), refined, by_opf + unseen_by_opf, task.forecast
        ), by_opf

    def _solve_opf(self, task: Task, opf: Opf, commitment: Commitment) -> OpfSolution:
        steps = len(opf.horizon)
        is_whole = steps == commitment.limits.steps
        inputs = commitment.opf_inputs
        if not (task.is_single or is_whole):
            inputs = commitment.rolling_opf_inputs(self._grid, opf.dispatch, task.opf_limits)

        def solve(limits: OperatingLimits) -> OpfSolution:
            return opf.solve(
                task.time_s,
                limits,
                task.state,
                commitment.running[:steps],
                commitment.output_mw[:steps],
                (task.terminal_mwh, {}) if is_whole else commitment.level_ranges(steps),
                inputs,
                commitment.for_opf,
                task.deadline,
                None if redispatches(self._settings) else task.spread,
                task.search,
            )

        if not self._foresight:
            return solve(task.opf_limits)
        followed = 0
        if task.is_single:
            followed = steps
        elif not redispatches(self._settings):
            followed = max(opf.dispatch.followed_steps, 1)
        return self._foresight.solved(solve, task.opf_limits, commitment, self.memory.warm, followed)

    @contextmanager
    def timed(self, part: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[part] += time.perf_counter() - started


def _losses_break_own_constraints(commitment: Commitment, by_opf: list[RelaxedConstraint]) -> bool:
    """The commitment kept them and the OPF could not. It may, once the commitment knows the new losses."""
    kept_them = all(constraint.kind is not Relaxes.OWN for constraint in commitment.relaxed)
    return kept_them and any(constraint.kind is Relaxes.OWN for constraint in by_opf)
