"""One plan: the unit commitment, the OPF, and feedback until nothing is short."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.horizon import Horizon
from ..devices.flow import Flow
from ..devices.outlook import Outlook
from ..devices.state import State
from ..devices.twins import Twins
from ..network.forecast import Forecast
from ..powerflow.circuit import Circuits
from ..powerflow.reading import outputs_at_their_limit, units_at_their_limit
from ..problems.carry import Carried
from ..problems.dispatch import DispatchModel, Island, Levels, Shape
from ..problems.feedback import Extras, Lesson, learn_lessons, remembered, support_for
from ..problems.nadir import hz_per_engine
from ..problems.opf import Opf, Refinement, WarmStart
from ..problems.unit_commitment import Commitment, UnitCommitment
from ..solvers.failure import SolveError
from ..solvers.modelling import Priority
from ..solvers.program import Shortfall
from .study import Study

_MOST_FEEDBACK_ROUNDS = 20
_SHARE_OF_TIME_FOR_OPF = 0.25
_MOST_CAUSES = 3


@dataclass(frozen=True)
class Plan:
    """The OPF's steps come first, and the unit commitment's fill the rest of the horizon."""

    commitment: Commitment
    refined: Refinement | None
    shortfalls: list[Shortfall]
    feedback_rounds: int = 0
    failure: str = ""

    def flow(self, t: int) -> Flow:
        if self.refined and t < len(self.refined.steps):
            flow = self.refined.steps[t].flow(self.refined.outlook)
            cap_mw = self.refined.cap_mw
        else:
            flow = self.commitment.flow(t)
            cap_mw = self.commitment.cap_mw
        local_trade = {good: traded[t] for good, traded in self.commitment.local_trade.items()}
        return replace(flow, cap_mw=None if cap_mw is None else cap_mw[t], local_trade=local_trade)

    def held_mwh(self, t: int) -> Levels:
        return {name: held[t] for name, held in self.commitment.held_mwh.items()}

    def reasons(self, t: int) -> list[str]:
        """What gave way in that step, the gravest first, and which units could give no more."""
        found = sorted((s for s in self.shortfalls if s.step == t), key=lambda s: (-s.priority, -s.amount_mw))
        reasons = [shortfall.text for shortfall in found]
        if not found:
            return []
        causes: list[str] = []
        if found[0].priority >= Priority.NETWORK and self.refined and t < len(self.refined.steps):
            solution = self.refined.steps[t]
            causes += units_at_their_limit(solution.circuit, solution.values)
        if found[0].priority >= Priority.LOAD or found[0].name == "reserve":
            causes += outputs_at_their_limit(self.flow(t), is_surplus=found[0].name.startswith("surplus"))
        return reasons[:1] + causes[:_MOST_CAUSES] + reasons[1:]

    @property
    def gravity(self) -> tuple[float, ...]:
        return tuple(
            sum(s.amount_mw for s in self.shortfalls if s.priority is level) for level in reversed(Priority)
        )


@dataclass
class Memory:
    """What the planner carries from step to step."""

    terminal_mwh: Levels = field(default_factory=dict)
    islands: list[Island] = field(default_factory=list)
    extras: Extras = field(default_factory=Extras)
    lessons: list[Lesson] = field(default_factory=list)
    carried: Carried = field(default_factory=Carried)
    warm: WarmStart = field(default_factory=WarmStart)
    shapes: list[str] = field(default_factory=lambda: [""] * 3)

    def fit(self, commitment: Shape, opf: Shape) -> None:
        """Forget what was learnt on other models."""
        shapes = [repr(part) for part in ((commitment.islands, commitment.twins), commitment, opf)]
        has_new_units, is_new_commitment, is_new_opf = (
            a != b for a, b in zip(shapes, self.shapes, strict=True)
        )
        if is_new_commitment:
            self.carried = Carried() if has_new_units else replace(self.carried, bases={})
        if is_new_opf:
            self.warm = WarmStart()
        self.shapes = shapes


class Planner:
    def __init__(self, study: Study, circuits: Circuits, state: State) -> None:
        self._study = study
        self._circuits = circuits
        grid = study.grid
        settings = study.settings
        self.memory = Memory()
        self.seconds = defaultdict[str, float](float)
        if settings.terminal_soc == "initial":
            self.memory.terminal_mwh = {
                store.NAME: state.energy_mwh[store.NAME][store.planned] for store in grid.stores
            }
        # Without a network, the OPF is needed only to make curves exact.
        is_curved = grid.fleet.loss_per_mva2.any() or grid.p_costs.quadratic.any() or grid.plans_q
        self._needs_opf = settings.network_model != "copper_plate" or bool(is_curved)
        self._milp: UnitCommitment | None = None
        self._opf: Opf | None = None
        # The time for a plan: one that is made ahead has a whole period.
        period_s = max(study.horizon.interval_s, 60 * (settings.replan_minutes or 0) * settings.plans_ahead)
        self.limit_s = settings.time_limit_s or period_s

    def _models(
        self, horizon: Horizon, forecast: Forecast, outlook: Outlook, opf_outlook: Outlook
    ) -> tuple[UnitCommitment, Opf | None]:
        """Built once, and again only when their shape changes, as by an island that was never seen."""
        islands = self.memory.islands
        settings = self._study.settings
        layouts = dict.fromkeys(outlook.layouts)
        islands[:] = dict.fromkeys(
            [*islands, *(buses for layout in layouts for buses in layout.islands.values())]
        )
        scenarios = 0
        if settings.uncertainty and any(forecast.uncertain()):
            scenarios = len(forecast.scenarios) or settings.uncertainty.scenarios
        twins = Twins.of(outlook, hz_per_engine(outlook.grid, settings.frequency))
        shape = Shape(horizon, tuple(islands), scenarios, twins)
        opf_shape = Shape(horizon.first(settings.opf_steps), shape.islands, scenarios)
        self.memory.fit(shape, opf_shape)
        if self._milp is None or self._milp.shape != shape:
            with self.timed("commitment_s"):
                self._milp = UnitCommitment(outlook, shape, settings)
        if not self._needs_opf and not scenarios:
            self._opf = None
        elif self._opf is None or self._opf.shape != opf_shape:
            with self.timed("opf_s"):
                self._opf = Opf(opf_outlook, opf_shape, settings, self._circuits, self.memory.warm)
        return self._milp, self._opf

    def _prepare_for_outages(self, forecast: Forecast, *pairs: tuple[DispatchModel | None, Outlook]) -> None:
        study = self._study
        edges_s = pairs[0][1].clock.edges_s
        if hours := study.settings.island_hours:
            ahead = study.outlook(
                forecast, forecast.expected.changes_s(edges_s[0], edges_s[-1] + 3600 * hours)
            )
            for model, outlook in pairs:
                if model and model.ride_through:
                    shares = self.memory.extras.shares(len(model.islands))
                    model.instance.update(model.ride_through.inputs(outlook, ahead, shares), "ride_through")

    def plan(
        self,
        time_s: float,
        state: State,
        present: Outlook | None = None,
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
        outlook, opf_outlook = (
            study.outlook(forecast, time_s + steps.edges_s, present)
            for steps in (horizon, horizon.first(settings.opf_steps))
        )
        milp, opf = self._models(horizon, forecast, outlook, opf_outlook)
        deadline = time.monotonic() + self.limit_s
        terminal = self._terminal_mwh(outlook)
        if settings.uncertainty:
            with self.timed("commitment_s"):
                milp.foresee(
                    outlook, forecast.futures(outlook.values, outlook.clock.edges_s, settings.uncertainty)
                )
        self.memory.lessons = remembered(self.memory.lessons, time_s)
        plans: list[Plan] = []
        tried: set[bytes] = set()
        rounds = 0
        learns_first = is_alone and settings.network_model != "copper_plate"
        # Each round must bring a commitment not yet tried, so the loop ends.
        while True:
            self._prepare_for_outages(forecast, (milp, outlook), (opf, opf_outlook))
            try:
                commitment = self._commit(milp, time_s, outlook, state, terminal, is_alone, deadline)
            except SolveError:
                if not plans:
                    raise
                break
            key = commitment.running[: settings.opf_steps].tobytes()
            if key in tried:
                break
            if opf is None:
                plans.append(Plan(commitment, None, commitment.shortfalls))
                break
            plan, is_short = self._refine(opf, time_s, opf_outlook, state, commitment, terminal, deadline)
            if learns_first and not is_short and not plan.failure and self.memory.extras.is_felt(outlook):
                learns_first = False
                plans = [plan]
                continue
            tried.add(key)
            plans.append(plan)
            if not is_short or rounds == _MOST_FEEDBACK_ROUNDS or not milp.dispatch.committable:
                break
            rounds = rounds + 1
            learns_first = False
        best = min(plans[::-1], key=lambda plan: (bool(plan.failure), plan.gravity))
        failure = (
            best.failure
            or "the unit commitment ran out of time, and its best plan is used" * best.commitment.timed_out
        )
        return replace(best, feedback_rounds=rounds, failure=failure)

    def _commit(
        self,
        milp: UnitCommitment,
        time_s: float,
        outlook: Outlook,
        state: State,
        terminal: Levels,
        is_alone: bool,
        deadline: float,
    ) -> Commitment:
        memory = self.memory
        edges_s = time_s + milp.horizon.edges_s
        deadline -= (self._opf is not None) * _SHARE_OF_TIME_FOR_OPF * max(deadline - time.monotonic(), 0)
        with self.timed("commitment_s"):
            extra_mw = memory.extras.expected_mw(edges_s, milp, outlook)
            support = support_for(memory.lessons, edges_s, outlook)
            carried = None if is_alone else memory.carried
            return milp.solve(time_s, outlook, state, terminal, extra_mw, support, carried, deadline)

    def _refine(
        self,
        opf: Opf,
        time_s: float,
        outlook: Outlook,
        state: State,
        commitment: Commitment,
        terminal: Levels,
        deadline: float,
    ) -> tuple[Plan, bool]:
        """The plan, and whether the OPF found something short."""
        steps = len(opf.horizon)
        memory = self.memory
        is_whole = steps == commitment.outlook.steps
        targets = {name: levels[steps - 1] for name, levels in commitment.levels_mwh.items()}
        final = (terminal, {}) if is_whole else (targets, targets)
        with self.timed("opf_s"):
            try:
                refined = opf.solve(
                    time_s,
                    outlook,
                    state,
                    commitment.running[:steps],
                    commitment.output_mw[:steps],
                    final,
                    commitment.handed_over,
                    deadline,
                )
            except SolveError as error:
                return Plan(
                    commitment,
                    None,
                    commitment.shortfalls,
                    failure=f"the OPF failed ({error}), so the unit commitment's set-points are used",
                ), False
            edges_s = time_s + opf.horizon.edges_s
            memory.extras.learn(edges_s, opf, refined)
            memory.lessons += learn_lessons(edges_s, refined)
        # The levels at the OPF's end are only the unit commitment's estimate, and no limit of the user's.
        shortfalls = [
            s for s in refined.shortfalls if is_whole or not s.name.endswith(("final_min", "final_max"))
        ]
        kept = [s for s in commitment.shortfalls if s.step >= steps or s.name.startswith("switching")]
        return Plan(commitment, refined, shortfalls + kept), bool(shortfalls)

    def _terminal_mwh(self, outlook: Outlook) -> Levels:
        first_mwh = self.memory.terminal_mwh
        return {
            store.NAME: np.minimum(
                first_mwh[store.NAME], store.range_mwh(outlook.values)[1][-1, store.planned]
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
