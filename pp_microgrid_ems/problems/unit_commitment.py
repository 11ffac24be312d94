"""The unit commitment: a MILP with one node for each island."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..algebra.modelling import (
    Expr,
    Priority,
    Relaxes,
    add_constraint,
    add_slack,
    new_block,
    parameter,
    total,
    total_over,
    variable,
)
from ..algebra.program import Inputs, Instance, Scales
from ..algebra.templates import Groups, Lookup
from ..data.settings import Settings, redispatches
from ..inputs.values import Values
from ..model.extension import SolvedCommitment
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..solvers.linear import LinearProblem, LinearSolution
from ..solvers.milp import Milp
from .commitment import SUPPORT_ROWS, Commitment, SolvedProblem, Support, opf_inputs
from .commitment_prices import CommitmentPrices
from .commitment_reuse import SMALLEST_GAP, CommitmentReuse, ReusedCommitment
from .dispatch_problem import DispatchProblem, Levels, ProblemShape
from .export import ProblemNames
from .feeder_capacity import FeederCapacity
from .linearised_costs import LinearisedCosts
from .scenarios import CommitmentScenarios, ScenarioValues
from .starts_and_stops import StartsAndStops
from .unit_output import without_directions

_PREFERENCE = 1e-6
# An interior-point method sees a preference only as far as that outweighs its gap.
_PREFERENCE_WITH_SUBPROBLEMS = 1e-5


class UnitCommitment(DispatchProblem):
    scenarios: CommitmentScenarios | None

    def __init__(
        self, grid: Microgrid, limits: OperatingLimits, shape: ProblemShape, settings: Settings
    ) -> None:
        self._starts = StartsAndStops(grid.switching)
        super().__init__(grid, limits, shape, settings, is_exact=False)
        dispatch = self.dispatch
        self._subproblems = sum(part.subproblems for part in self.parts)
        self._subproblems += sum(device.subproblems for device in grid.devices)
        self._milp = Milp(settings.milp_solver, settings.mip_gap, self._subproblems)
        is_tracked = np.isin(dispatch.committable, [*self._starts.tracked(dispatch), *shape.distinct])
        near_steps = max(dispatch.opf_steps, dispatch.followed_steps * (1 + settings.plans_ahead))
        self._reuse = CommitmentReuse(
            self.instance.program, self._milp, is_tracked, near_steps, settings.mip_gap
        )

    def _add_commitment(self, limits: OperatingLimits) -> None:
        self._chords = LinearisedCosts(self.grid.costs.p, limits)
        self._chords.add(self.dispatch, new_block(self.model, "chords"))
        self._starts.add(self.dispatch, new_block(self.model, "switching"))
        self._add_power_balance()
        self._add_grid_forming()
        self._add_support()

    def _add_scenarios(self, block: Any) -> CommitmentScenarios:
        return CommitmentScenarios(self.grid, self.dispatch, block, self.shape.scenarios)

    def foresee(self, limits: OperatingLimits, scenarios: Iterable[Values]) -> None:
        if self.scenarios:
            values = ScenarioValues.of(self.islands, self.grid, limits, scenarios)
            self.instance.update(self.scenarios.inputs(limits, values), "scenarios")

    def _add_power_balance(self) -> None:
        model = self.model
        steps = self.dispatch.steps
        demand = self.grid.demand
        injects = Lookup(self.grid.units.injects)
        islands = range(len(self.islands))
        units_in = Groups(self.islands.units_in)
        classes = range(len(demand.prices))
        model.is_present = parameter(steps, islands)
        model.demand_mw = parameter(steps, islands)
        model.sheddable_mw = parameter(steps, islands, classes)
        model.shed_mw = variable(
            steps, islands, classes, bounds=lambda m, t, k, c: (0, m.sheddable_mw[t, k, c])
        )
        model.lack_mw = variable(steps, islands, bounds=lambda *_: (0, None))
        model.surplus_mw = variable(steps, islands, bounds=lambda *_: (0, None))

        @add_constraint(model, steps, islands)
        def power_balance(m: Any, t: int, k: int) -> Expr:
            supply_mw = m.is_present[t, k] * total_over(
                units_in[k], lambda u: injects[u] * m.terminal_mw[t, u]
            )
            served_mw = m.demand_mw[t, k] - total(m.shed_mw[t, k, c] for c in classes)
            return supply_mw + m.lack_mw[t, k] - m.surplus_mw[t, k] == served_mw

        place = self.islands.label
        add_island_slack = partial(add_slack, bus=lambda t, k, *_: self.islands.first_bus(k))
        add_island_slack(
            model.shed_mw,
            Priority.LOAD,
            lambda t, k, c: f"shed {{amount}} MW in {place(k)}",
            lambda t, k, c: demand.shed_weight(c),
        )
        add_island_slack(
            model.lack_mw, Priority.EQUIPMENT, lambda t, k: f"{{amount}} MW is lacking in {place(k)}"
        )
        add_island_slack(
            model.surplus_mw,
            Priority.EQUIPMENT,
            lambda t, k: f"{{amount}} MW is in surplus in {place(k)}",
            kind=Relaxes.SURPLUS,
        )

    def _add_grid_forming(self) -> None:
        """A single-phase unit cannot stand in for a three-phase one."""
        units = self.grid.units
        narrow = np.flatnonzero(units.forms_grid & (units.legs.count < 3)).tolist()
        self.model.may_lead = parameter(self.dispatch.steps, narrow)
        is_narrow = Lookup(units.legs.count < 3)
        forming = Groups(np.flatnonzero(is_in & units.forms_grid).tolist() for is_in in self.islands.has_unit)

        @add_constraint(self.model, self.dispatch.steps, range(len(self.islands)))
        def grid_forming(m: Any, t: int, k: int) -> Expr:
            running = total_over(
                forming[k], lambda u: self.dispatch.on(t, u) * (m.may_lead[t, u] if is_narrow[u] else 1)
            )
            return running >= m.is_present[t, k]

    def _may_lead(self, limits: OperatingLimits) -> np.ndarray:
        """(step, grid-forming unit on fewer than three phases): whether its island has no wider one then."""
        units = self.grid.units
        width = limits.available * units.forms_grid * units.legs.count
        narrow = np.flatnonzero(units.forms_grid & (units.legs.count < 3))
        is_together = limits.unit_island[:, narrow, None] == limits.unit_island[:, None]
        return width[:, narrow] >= (is_together * width[:, None]).max(axis=2, initial=1)

    def _add_support(self) -> None:
        model = self.model
        steps = self.dispatch.steps
        units = self.dispatch.committable
        rows = range(SUPPORT_ROWS)
        model.support_weight = parameter(steps, rows, units)
        model.support_needed = parameter(steps, rows)

        @model.Constraint(steps, rows if units else [])
        def support(m: Any, t: int, row: int) -> Expr:
            provided = total(m.support_weight[t, row, u] * m.committed[t, u] for u in units)
            return provided >= m.support_needed[t, row]

        add_slack(model.support, Priority.NETWORK, lambda t, row: "a cut from the feedback", kind=Relaxes.CUT)

    def solve(
        self,
        time_s: float,
        limits: OperatingLimits,
        state: State,
        terminal: Levels,
        extra_mw: np.ndarray,
        support: Support,
        capacity: FeederCapacity | None,
        carried: ReusedCommitment | None,
        deadline: float,
    ) -> Commitment:
        """`extra_mw`, (step, island), is what the network adds to the nominal demand.

        `carried` is the commitment that a closed loop reuses. With it, only the near steps need be integer.
        """
        time_limit_s = deadline - time.monotonic()
        self._fill_all(limits, state, terminal, extra_mw, support)
        scales = self.scales(limits)
        problem = self._stated(scales, limits, capacity)
        for part in self.parts:
            problem = part.set_aside(problem)
        problem, cheapest = self._least_cost(problem, time_s, limits, state, carried, deadline)
        surcharge = np.zeros(limits.steps)
        for part in self.parts:
            surcharge += part.price_surcharge_eur_per_mwh()
        bases = carried.bases if carried else {}
        followed = Instance(self.instance.program)
        prices = CommitmentPrices(self.instance.program, problem, cheapest, bases, time_limit_s)
        solved = SolvedProblem(
            problem, cheapest, prices, surcharge, self._names(), followed, self.dispatch.modes
        )

        solution = cheapest
        context = SolvedCommitment(
            limits=limits,
            problem=problem,
            x=cheapest.x,
            overlap_matters=partial(self.output.overlap_matters, limits),
            milp=self._milp,
            bases=bases,
            deadline=deadline,
            restate=partial(self._stated, scales, limits, capacity),
        )
        for part in self.parts:
            improved = part.improve(context)
            if improved:
                solution = replace(improved, timed_out=improved.timed_out or solution.timed_out)
        return self._commitment(solved, solution, limits, state)

    def _fill_all(
        self, limits: OperatingLimits, state: State, terminal: Levels, extra_mw: np.ndarray, support: Support
    ) -> None:
        instance = self.instance
        preference = _PREFERENCE_WITH_SUBPROBLEMS if self._subproblems else _PREFERENCE
        self.fill(limits, state, limits.available, preference)
        self.end_at(terminal)
        instance.update(self._chords.inputs(limits), "chords")
        instance.update(self._starts.inputs(self.dispatch, limits, state, self.identical), "switching")
        is_present = self.islands.is_present(limits)
        instance["is_present"] = is_present
        instance["may_lead"] = self._may_lead(limits)
        instance["demand_mw"] = (limits.demand_mw @ self.islands.has_demand.T + extra_mw) * is_present
        instance["sheddable_mw"] = self.islands.shedding.sheddable_mw(limits) * is_present[..., None]
        has_terms = np.isin(np.flatnonzero(self.grid.units.is_committable), self.dispatch.committable)
        instance["support_weight"] = support.weights[..., has_terms]
        instance["support_needed"] = support.needed

    def _stated(
        self, scales: Scales, limits: OperatingLimits, capacity: FeederCapacity | None
    ) -> LinearProblem:
        problem = LinearProblem.of(self.instance, scales)
        for part in self.parts:
            problem = part.extend(problem)
        return capacity.added_to(problem, self.instance, limits) if capacity else problem

    def _names(self) -> ProblemNames:
        program = self.instance.program
        added = [part.names() for part in self.parts]
        return ProblemNames(
            columns=program.variables,
            rows=program.constraints,
            added_columns=[name for columns, _ in added for name in columns],
            added_rows=[name for _, rows in added for name in rows],
        )

    def _move_to(self, x: np.ndarray, problem: LinearProblem) -> None:
        count = len(self.instance.program.variables)
        self.instance.point[:] = (x * problem.column_unit)[:count]

    def _least_cost(
        self,
        problem: LinearProblem,
        time_s: float,
        limits: OperatingLimits,
        state: State,
        reused: ReusedCommitment | None,
        deadline: float,
    ) -> tuple[LinearProblem, LinearSolution]:
        """A unit that gains by running both ways at once gets a binary direction, and all is solved again."""
        uses_highs = self.settings.milp_solver == "highs"
        is_interior = self._milp.is_large or (self._subproblems > 0 and uses_highs)
        may_reuse = uses_highs and self.settings.mip_gap >= SMALLEST_GAP
        may_reuse = may_reuse and not any(part.needs_whole_plan for part in self.parts)
        direction = self.instance.program.symbols["direction"]
        while True:
            if is_interior and not problem.is_integer.any():
                solution = self._solve_by_interior_point(problem, limits, deadline)
            elif reused and may_reuse:
                edges_s = time_s + self.horizon.edges_s
                was_running = self.identical.fold(state.running)[self.dispatch.committable]
                solution = self._reuse.solve(problem, reused, edges_s, was_running, deadline)
            else:
                solution = self._milp.solve(problem, deadline)
            self._move_to(solution.x, problem)
            overlaps = self.output.overlaps(self.instance, limits, problem.scales.negligible_mw)
            is_integer = problem.is_integer.copy()
            is_integer[direction[:, overlaps]] = True
            if (is_integer == problem.is_integer).all():
                return problem, solution
            problem = replace(problem, is_integer=is_integer)

    def _solve_by_interior_point(
        self, problem: LinearProblem, limits: OperatingLimits, deadline: float
    ) -> LinearSolution:
        def opposed_columns(x: np.ndarray) -> np.ndarray:
            self._move_to(x, problem)
            return self.output.opposed_columns(self.instance, limits, problem.scales.negligible_mw)

        smaller = without_directions(problem, self.instance.program)
        found = self._milp.solve_by_interior_point(smaller, opposed_columns, deadline)
        return found or self._milp.solve(problem, deadline)

    def _commitment(
        self, solved: SolvedProblem, solution: LinearSolution, limits: OperatingLimits, state: State
    ) -> Commitment:
        instance = self.instance
        problem = solved.problem
        self._move_to(solution.x, problem)
        solved.instance.values[:] = instance.values
        # With a network model, the OPF may still limit the trade.
        if self.settings.network_model == "copper_plate":
            self.refuse_unlimited(limits)
        relaxed = [r for r in instance.relaxed(problem.scales.negligible_mw) if r.kind is not Relaxes.CUT]
        for part in self.parts:
            relaxed += part.read(solution.x * problem.column_unit)

        counts = limits.available.astype(float)
        counts[:, self.dispatch.committable] = instance["committed"]
        running = self.identical.unfold(counts, state)
        q_mvar = limits.least_q_mvar
        if self.grid.plans_q:
            q_mvar = self.identical.share(instance["q_mvar"], running)
        opf_steps = self.dispatch.opf_steps
        redispatched_steps = max(self.dispatch.followed_steps, 1) * redispatches(self.settings)
        return Commitment(
            limits=limits,
            running=running,
            output_mw=self.identical.share(instance["output_mw"], running),
            terminal_mw=self.identical.share(instance["terminal_mw"], running),
            q_mvar=q_mvar,
            served=self.islands.shedding.served(limits, instance["shed_mw"]),
            levels_mwh={store.NAME: instance[f"{store.NAME}.energy_mwh"] for store in self.grid.stores},
            relaxed=relaxed,
            timed_out=solution.timed_out,
            opf_inputs=self._opf_inputs(limits, state, opf_steps),
            for_opf=[part.for_opf(limits, range(opf_steps)) for part in self.parts],
            for_redispatch=[
                [part.for_opf(limits, range(t, t + 1)) for part in self.parts]
                for t in range(redispatched_steps)
            ],
            margins_mw=self.margins.held_mw() if self.margins else {},
            held_mwh=self.ride_through.held_mwh() if self.ride_through else {},
            cap_mw=self.caps_mw(limits),
            notes={name: values for part in self.parts for name, values in part.notes().items()},
            solved=solved,
        )

    def _opf_inputs(self, limits: OperatingLimits, state: State, steps: int) -> Inputs:
        inputs = opf_inputs(self.grid, self.instance, self.dispatch.modes, limits, state, steps)
        if self.scenarios:
            inputs |= self.scenarios.opf_inputs(limits, steps)
        if self.margins and not redispatches(self.settings):
            inputs |= self.margins.opf_inputs(steps)
        return inputs
