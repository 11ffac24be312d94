"""One plan: the unit commitment, the OPF, and feedback until nothing is short."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ..algebra.modelling import Priority
from ..algebra.program import RelaxedConstraint
from ..data.horizon import Horizon
from ..forecasts.forecast import Forecast
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..powerflow.circuit import Circuits
from ..powerflow.reading import outputs_at_their_limit, units_at_their_limit
from ..problems.commitment_reuse import ReusedCommitment
from ..problems.dispatch_problem import DispatchProblem, Island, Levels, ProblemShape
from ..problems.feedback import FeasibilityCut, LossEstimate, feasibility_cuts, remembered, support_for
from ..problems.identical_engines import IdenticalEngines
from ..problems.nadir import hz_per_engine
from ..problems.opf import Opf, OpfSolution, WarmStart
from ..problems.unit_commitment import Commitment, UnitCommitment
from ..simulation.study import Study
from ..solvers.failure import SolveError

_MOST_FEEDBACK_ROUNDS = 20
_SHARE_OF_TIME_FOR_OPF = 0.25
_MOST_CAUSES = 3


@dataclass(frozen=True)
class Plan:
    """The OPF's steps come first, and the unit commitment's fill the rest of the horizon."""

    commitment: Commitment
    refined: OpfSolution | None
    relaxed: list[RelaxedConstraint]
    feedback_rounds: int = 0
    failure: str = ""

    def point(self, t: int) -> OperatingPoint:
        if self.refined and t < len(self.refined.steps):
            point = self.refined.steps[t].point(self.refined.limits)
            cap_mw = self.refined.cap_mw
        else:
            point = self.commitment.point(t)
            cap_mw = self.commitment.cap_mw
        local_trade = {commodity: traded[t] for commodity, traded in self.commitment.local_trade.items()}
        return replace(point, cap_mw=None if cap_mw is None else cap_mw[t], local_trade=local_trade)

    def held_mwh(self, t: int) -> Levels:
        return {name: held[t] for name, held in self.commitment.held_mwh.items()}

    def reasons(self, t: int) -> list[str]:
        """What gave way in that step, the gravest first, and which units could give no more."""
        found = sorted((s for s in self.relaxed if s.step == t), key=lambda s: (-s.priority, -s.amount_mw))
        reasons = [constraint.text for constraint in found]
        if not found:
            return []
        causes: list[str] = []
        if found[0].priority >= Priority.NETWORK and self.refined and t < len(self.refined.steps):
            solution = self.refined.steps[t]
            causes += units_at_their_limit(solution.circuit, solution.values)
        if found[0].priority >= Priority.LOAD or found[0].name == "reserve":
            causes += outputs_at_their_limit(self.point(t), is_surplus=found[0].name.startswith("surplus"))
        return reasons[:1] + causes[:_MOST_CAUSES] + reasons[1:]

    @property
    def severity(self) -> tuple[float, ...]:
        return tuple(
            sum(s.amount_mw for s in self.relaxed if s.priority is level) for level in reversed(Priority)
        )


@dataclass
class PlannerMemory:
    """What the planner carries from step to step."""

    terminal_mwh: Levels = field(default_factory=dict)
    islands: list[Island] = field(default_factory=list)
    losses: LossEstimate = field(default_factory=LossEstimate)
    cuts: list[FeasibilityCut] = field(default_factory=list)
    carried: ReusedCommitment = field(default_factory=ReusedCommitment)
    warm: WarmStart = field(default_factory=WarmStart)
    shapes: list[str] = field(default_factory=lambda: [""] * 3)

    def fit(self, commitment: ProblemShape, opf: ProblemShape) -> None:
        """Forget what was learnt on other models."""
        shapes = [repr(part) for part in ((commitment.islands, commitment.identical), commitment, opf)]
        has_new_units, is_new_commitment, is_new_opf = (
            a != b for a, b in zip(shapes, self.shapes, strict=True)
        )
        if is_new_commitment:
            self.carried = ReusedCommitment() if has_new_units else replace(self.carried, bases={})
        if is_new_opf:
            self.warm = WarmStart()
        self.shapes = shapes


class Planner:
    def __init__(self, study: Study, circuits: Circuits, state: State) -> None:
        self._study = study
        self._circuits = circuits
        grid = study.grid
        settings = study.settings
        self.memory = PlannerMemory()
        self.seconds = defaultdict[str, float](float)
        if settings.terminal_soc == "initial":
            self.memory.terminal_mwh = {
                store.NAME: state.energy_mwh[store.NAME][store.planned] for store in grid.stores
            }
        # Without a network, the OPF is needed only to make curves exact.
        is_curved = grid.units.loss_per_mva2.any() or grid.p_costs.quadratic.any() or grid.plans_q
        self._needs_opf = settings.network_model != "copper_plate" or bool(is_curved)
        self._milp: UnitCommitment | None = None
        self._opf: Opf | None = None
        # The time for a plan: one that is made ahead has a whole period.
        period_s = max(study.horizon.interval_s, 60 * (settings.replan_minutes or 0) * settings.plans_ahead)
        self.limit_s = settings.time_limit_s or period_s

    def _models(
        self, horizon: Horizon, forecast: Forecast, limits: OperatingLimits, opf_limits: OperatingLimits
    ) -> tuple[UnitCommitment, Opf | None]:
        """Built once, and again only when their shape changes, as by an island that was never seen."""
        islands = self.memory.islands
        settings = self._study.settings
        energisations = dict.fromkeys(limits.energisations)
        islands[:] = dict.fromkeys(
            [*islands, *(buses for energisation in energisations for buses in energisation.islands.values())]
        )
        scenarios = 0
        if settings.uncertainty and any(forecast.uncertain()):
            scenarios = len(forecast.scenarios) or settings.uncertainty.scenarios
        identical = IdenticalEngines.of(limits, hz_per_engine(limits.grid, settings.frequency))
        shape = ProblemShape(horizon, tuple(islands), scenarios, identical)
        opf_shape = ProblemShape(horizon.first(settings.opf_steps), shape.islands, scenarios)
        self.memory.fit(shape, opf_shape)
        if self._milp is None or self._milp.shape != shape:
            with self.timed("commitment_s"):
                self._milp = UnitCommitment(limits, shape, settings)
        if not self._needs_opf and not scenarios:
            self._opf = None
        elif self._opf is None or self._opf.shape != opf_shape:
            with self.timed("opf_s"):
                self._opf = Opf(opf_limits, opf_shape, settings, self._circuits, self.memory.warm)
        return self._milp, self._opf

    def _prepare_for_outages(
        self, forecast: Forecast, *pairs: tuple[DispatchProblem | None, OperatingLimits]
    ) -> None:
        study = self._study
        edges_s = pairs[0][1].clock.edges_s
        if hours := study.settings.island_hours:
            ahead = study.limits(
                forecast, forecast.expected.changes_s(edges_s[0], edges_s[-1] + 3600 * hours)
            )
            for model, limits in pairs:
                if model and model.ride_through:
                    shares = self.memory.losses.shares(len(model.islands))
                    model.instance.update(model.ride_through.inputs(limits, ahead, shares), "ride_through")

    def plan(
        self,
        time_s: float,
        state: State,
        present: OperatingLimits | None = None,
        issued_s: float | None = None,
        is_alone: bool = False,
    ) -> Plan:
        """Raises SolveError if there is not even a commitment.

        A plan that `is_alone` has none before it, so a first OPF shows the unit commitment what
        the network adds. It has none after it either, so all of its steps are decided.
        `issued_s` is the time of its forecast, if that is earlier.
        """
        study = self._study
        settings = self._study.settings
        horizon = self._study.horizon_at(time_s)
        issued_s = time_s if issued_s is None else issued_s
        reach_s = time_s - issued_s + horizon.edges_s[-1] + 3600 * (settings.island_hours or 0)
        forecast = study.forecaster.issued(issued_s, reach_s, study.grid, study.tables, settings)
        limits, opf_limits = (
            study.limits(forecast, time_s + steps.edges_s, present)
            for steps in (horizon, horizon.first(settings.opf_steps))
        )
        milp, opf = self._models(horizon, forecast, limits, opf_limits)
        deadline = time.monotonic() + self.limit_s
        terminal = self._terminal_mwh(limits)
        if settings.uncertainty:
            with self.timed("commitment_s"):
                milp.foresee(
                    limits, forecast.futures(limits.values, limits.clock.edges_s, settings.uncertainty)
                )
        self.memory.cuts = remembered(self.memory.cuts, time_s)
        plans: list[Plan] = []
        tried: set[bytes] = set()
        rounds = 0
        learns_first = is_alone and settings.network_model != "copper_plate"
        # Each round must bring a commitment not yet tried, so the loop ends.
        while True:
            self._prepare_for_outages(forecast, (milp, limits), (opf, opf_limits))
            try:
                commitment = self._commit(milp, time_s, limits, state, terminal, is_alone, deadline)
            except SolveError:
                if not plans:
                    raise
                break
            key = commitment.running[: settings.opf_steps].tobytes()
            if key in tried:
                break
            if opf is None:
                plans.append(Plan(commitment, None, commitment.relaxed))
                break
            plan, is_short = self._refine(opf, time_s, opf_limits, state, commitment, terminal, deadline)
            if learns_first and not is_short and not plan.failure and self.memory.losses.is_felt(limits):
                learns_first = False
                plans = [plan]
                continue
            tried.add(key)
            plans.append(plan)
            if not is_short or rounds == _MOST_FEEDBACK_ROUNDS or not milp.dispatch.committable:
                break
            rounds = rounds + 1
            learns_first = False
        best = min(plans[::-1], key=lambda plan: (bool(plan.failure), plan.severity))
        failure = (
            best.failure
            or "the unit commitment ran out of time, and its best plan is used" * best.commitment.timed_out
        )
        return replace(best, feedback_rounds=rounds, failure=failure)

    def _commit(
        self,
        milp: UnitCommitment,
        time_s: float,
        limits: OperatingLimits,
        state: State,
        terminal: Levels,
        is_alone: bool,
        deadline: float,
    ) -> Commitment:
        memory = self.memory
        edges_s = time_s + milp.horizon.edges_s
        deadline -= (self._opf is not None) * _SHARE_OF_TIME_FOR_OPF * max(deadline - time.monotonic(), 0)
        with self.timed("commitment_s"):
            extra_mw = memory.losses.expected_mw(edges_s, milp, limits)
            support = support_for(memory.cuts, edges_s, limits)
            carried = None if is_alone else memory.carried
            return milp.solve(time_s, limits, state, terminal, extra_mw, support, carried, deadline)

    def _refine(
        self,
        opf: Opf,
        time_s: float,
        limits: OperatingLimits,
        state: State,
        commitment: Commitment,
        terminal: Levels,
        deadline: float,
    ) -> tuple[Plan, bool]:
        """The plan, and whether the OPF found something short."""
        steps = len(opf.horizon)
        memory = self.memory
        is_whole = steps == commitment.limits.steps
        targets = {name: levels[steps - 1] for name, levels in commitment.levels_mwh.items()}
        final = (terminal, {}) if is_whole else (targets, targets)
        with self.timed("opf_s"):
            try:
                refined = opf.solve(
                    time_s,
                    limits,
                    state,
                    commitment.running[:steps],
                    commitment.output_mw[:steps],
                    final,
                    commitment.opf_inputs,
                    deadline,
                )
            except SolveError as error:
                return Plan(
                    commitment,
                    None,
                    commitment.relaxed,
                    failure=f"the OPF failed ({error}), so the unit commitment's set-points are used",
                ), False
            edges_s = time_s + opf.horizon.edges_s
            memory.losses.learn(edges_s, opf, refined)
            memory.cuts += feasibility_cuts(edges_s, refined)
        # The levels at the OPF's end are only the unit commitment's estimate, and no limit of the user's.
        relaxed = [s for s in refined.relaxed if is_whole or not s.name.endswith(("final_min", "final_max"))]
        kept = [s for s in commitment.relaxed if s.step >= steps or s.name.startswith("switching")]
        return Plan(commitment, refined, relaxed + kept), bool(relaxed)

    def _terminal_mwh(self, limits: OperatingLimits) -> Levels:
        first_mwh = self.memory.terminal_mwh
        return {
            store.NAME: np.minimum(
                first_mwh[store.NAME], store.range_mwh(limits.values)[1][-1, store.planned]
            )
            for store in self._study.grid.stores
            if store.NAME in first_mwh
        }

    @contextmanager
    def timed(self, part: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[part] += time.perf_counter() - started
