"""The unit commitment: a MILP with one node for each island."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_slack, new_block, parameter, total
from ..algebra.program import RelaxedConstraint
from ..community.allocation_in_opf import bargain_to_keep
from ..community.cost_allocation import CostAllocation
from ..community.exchange import Community
from ..community.members import Members
from ..data.settings import Settings
from ..inputs.values import Values
from ..model.costs import LinearisedCosts
from ..model.dispatch import Inputs
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..solvers.linear import LinearProblem, LinearSolution
from ..solvers.milp import Milp
from .commitment_reuse import SMALLEST_GAP, CommitmentReuse, ReusedCommitment
from .dispatch_problem import DispatchProblem, Levels, ProblemShape
from .scenarios import CommitmentScenarios, ScenarioValues

SUPPORT_ROWS = 4
_PREFERENCE = 1e-6
# An interior-point method sees a preference only as far as that outweighs its gap.
_PREFERENCE_IN_A_COMMUNITY = 1e-5


@dataclass(frozen=True)
class Support:
    """What the OPF has asked for: in each step and row, `weights @ committed >= needed`."""

    weights: np.ndarray
    needed: np.ndarray


@dataclass(frozen=True)
class Commitment:
    """Arrays have the step as their first axis."""

    limits: OperatingLimits
    running: np.ndarray
    output_mw: np.ndarray
    terminal_mw: np.ndarray
    q_mvar: np.ndarray
    served: np.ndarray
    levels_mwh: Levels
    relaxed: list[RelaxedConstraint]
    timed_out: bool
    # Values for the parameters of the OPF.
    opf_inputs: Inputs
    # What `island_hours` holds back in each store.
    held_mwh: Levels
    cap_mw: np.ndarray | None
    local_trade: dict[str, np.ndarray]

    def point(self, t: int) -> OperatingPoint:
        running = self.running[t]
        limits = self.limits
        output_mw = self.output_mw[t] * running
        terminal_mw = self.terminal_mw[t] * running
        q_mvar = self.q_mvar[t] * running
        demand_mw = limits.demand_mw[t] * self.served[t]
        return OperatingPoint(limits, t, running, output_mw, terminal_mw, q_mvar, demand_mw, self.served[t])


class UnitCommitment(DispatchProblem):
    scenarios: CommitmentScenarios | None
    _bargain: CostAllocation | None = None

    def __init__(self, limits: OperatingLimits, shape: ProblemShape, settings: Settings) -> None:
        super().__init__(limits, shape, settings, is_exact=False)
        program = self.instance.program
        gap = settings.mip_gap
        self._milp = Milp(
            program, shape.horizon.hours, settings.milp_solver, gap, len(self.grid.members or ())
        )
        is_tracked = np.isin(self.dispatch.committable, self.grid.switching.tracked(self.dispatch))
        near_steps = max(settings.opf_steps, self.followed_steps * (1 + settings.plans_ahead))
        self._reuse = CommitmentReuse(program, self._milp, is_tracked, near_steps, gap)
        self._may_reuse = settings.milp_solver == "highs" and gap >= SMALLEST_GAP
        # A bargain begins with a plan that is whole in every step.
        self._may_reuse &= not (self._bargain and self.dispatch.committable)

    def _add_own_constraints(self, limits: OperatingLimits) -> None:
        self._chords = LinearisedCosts(self.grid.p_costs, limits)
        self._chords.add(self.dispatch, new_block(self.model, "chords"))
        self.grid.switching.add(self.dispatch, new_block(self.model, "switching"))
        self._add_power_balance()
        self._add_grid_forming()
        self._add_support()

    def _add_scenarios(self, block: Any) -> CommitmentScenarios:
        return CommitmentScenarios(self, block, self.shape.scenarios)

    def _weigh_members(self, block: Any, members: Members, community: Community) -> None:
        self._bargain = CostAllocation(self, block, members, community)

    def foresee(self, limits: OperatingLimits, scenarios: Iterable[Values]) -> None:
        if self.scenarios:
            self.instance.update(
                self.scenarios.inputs(limits, ScenarioValues.of(self, limits, scenarios)), "scenarios"
            )

    def _add_power_balance(self) -> None:
        model = self.model
        steps = self.dispatch.steps
        demand = self.grid.demand
        injects = self.grid.units.injects.tolist()
        islands = range(len(self.islands))
        classes = range(len(demand.prices))
        model.is_present = parameter(steps, islands)
        model.demand_mw = parameter(steps, islands)
        model.sheddable_mw = parameter(steps, islands, classes)
        model.shed_mw = pyo.Var(
            steps, islands, classes, bounds=lambda m, t, k, c: (0, m.sheddable_mw[t, k, c])
        )
        model.lack_mw = pyo.Var(steps, islands, bounds=(0, None))
        model.surplus_mw = pyo.Var(steps, islands, bounds=(0, None))

        @model.Constraint(steps, islands)
        def power_balance(m: Any, t: int, k: int) -> Expr:
            supply_mw = m.is_present[t, k] * total(injects[u] * m.terminal_mw[t, u] for u in self.units_in[k])
            served_mw = m.demand_mw[t, k] - total(m.shed_mw[t, k, c] for c in classes)
            return supply_mw + m.lack_mw[t, k] - m.surplus_mw[t, k] == served_mw

        place = self.island_label
        add_slack(
            model.shed_mw,
            Priority.LOAD,
            lambda t, k, c: f"shed {{amount}} MW in {place(k)}",
            lambda t, k, c: demand.shed_weight(c),
        )
        add_slack(model.lack_mw, Priority.EQUIPMENT, lambda t, k: f"{{amount}} MW is lacking in {place(k)}")
        add_slack(
            model.surplus_mw, Priority.EQUIPMENT, lambda t, k: f"{{amount}} MW is in surplus in {place(k)}"
        )

    def _add_grid_forming(self) -> None:
        forms_grid = self.grid.units.forms_grid

        @self.model.Constraint(self.dispatch.steps, range(len(self.islands)))
        def grid_forming(m: Any, t: int, k: int) -> Expr:
            return (
                total(self.dispatch.on(t, u) for u in self.units_in[k] if forms_grid[u]) >= m.is_present[t, k]
            )

    def _add_support(self) -> None:
        model = self.model
        steps = self.dispatch.steps
        units = self.dispatch.committable
        rows = range(SUPPORT_ROWS)
        model.support_weight = parameter(steps, rows, units)
        model.support_needed = parameter(steps, rows)

        @model.Constraint(steps, rows if units else [])
        def support(m: Any, t: int, row: int) -> Expr:
            return (
                total(m.support_weight[t, row, u] * m.committed[t, u] for u in units)
                >= m.support_needed[t, row]
            )

        add_slack(model.support, Priority.NETWORK, lambda t, row: "")

    def solve(
        self,
        time_s: float,
        limits: OperatingLimits,
        state: State,
        terminal: Levels,
        extra_mw: np.ndarray,
        support: Support,
        carried: ReusedCommitment | None,
        deadline: float,
    ) -> Commitment:
        """`extra_mw`, (step, island), is what the network adds to the nominal demand.

        With `carried`, the plan is one of a closed loop, and only its near steps need be whole.
        """
        grid = self.grid
        instance = self.instance
        committable = self.dispatch.committable
        self.fill(
            limits, state, limits.available, _PREFERENCE_IN_A_COMMUNITY if grid.members else _PREFERENCE
        )
        self.end_at(terminal)
        if self._bargain:
            self._bargain.fill(limits, state)
        instance.update(self._chords.inputs(limits), "chords")
        instance.update(grid.switching.inputs(self.dispatch, limits, state, self.identical), "switching")
        is_present = instance["is_present"] = self.is_present(limits)
        instance["demand_mw"] = (limits.demand_mw @ self.is_demand_in.T + extra_mw) * is_present
        instance.update(
            {
                "sheddable_mw": self.shedding.sheddable_mw(limits) * is_present[..., None],
                "support_weight": support.weights[
                    ..., np.isin(np.flatnonzero(grid.units.is_committable), committable)
                ],
                "support_needed": support.needed,
            }
        )

        scales = self.scales(limits)
        problem = LinearProblem.of(instance, scales)
        direction = instance.program.symbols["direction"]
        if self._bargain:
            problem = self._bargain.set_aside(problem)
        is_interior = self._milp.is_wide or (grid.members and self.settings.milp_solver == "highs")
        while True:
            if is_interior and not problem.is_integer.any():
                solution = self._solve_by_interior_point(problem, limits, deadline)
            elif carried and self._may_reuse:
                edges_s = time_s + self.horizon.edges_s
                was_running = self.identical.fold(state.running)[committable]
                solution = self._reuse.solve(problem, carried, edges_s, was_running, deadline)
            else:
                solution = self._milp.solve(problem, deadline)
            instance.point[:] = solution.x * problem.column_unit
            is_integer = problem.is_integer.copy()
            is_integer[direction[:, self.output.overlaps(instance, limits, scales.negligible_mw)]] = True
            if (is_integer == problem.is_integer).all():
                break
            problem = replace(problem, is_integer=is_integer)
        timed_out = solution.timed_out
        if self._bargain:
            bases = carried.bases if carried else {}
            timed_out |= self._bargain.solve(limits, problem, self._milp, bases, deadline)
        # A network may yet set the limit.
        if self.settings.network_model == "copper_plate":
            self.refuse_unlimited(limits)

        counts = limits.available.astype(float)
        counts[:, committable] = instance["committed"]
        running = self.identical.unfold(counts, state)
        return Commitment(
            limits,
            running,
            self.identical.share(instance["output_mw"], running),
            self.identical.share(instance["terminal_mw"], running),
            self.identical.share(instance["q_mvar"], running) if grid.plans_q else limits.least_q_mvar,
            served=self.shedding.served(limits, instance["shed_mw"]),
            levels_mwh={store.NAME: instance[f"{store.NAME}.energy_mwh"] for store in grid.stores},
            relaxed=[s for s in instance.relaxed(scales.negligible_mw) if s.text],
            timed_out=timed_out,
            opf_inputs=self._opf_inputs(limits, state),
            held_mwh=self.ride_through.held_mwh() if self.ride_through else {},
            cap_mw=self.caps_mw(limits),
            local_trade=self._bargain.local_trade() if self._bargain else {},
        )

    def _solve_by_interior_point(
        self, problem: LinearProblem, limits: OperatingLimits, deadline: float
    ) -> LinearSolution:
        def against_the_flow(x: np.ndarray) -> np.ndarray:
            self.instance.point[:] = x * problem.column_unit
            return self.output.against_the_flow(self.instance, limits, problem.scales.negligible_mw)

        undirected = self.output.undirected(problem, self.instance.program)
        return self._milp.solve_by_interior_point(undirected, against_the_flow, deadline) or self._milp.solve(
            problem, deadline
        )

    def _opf_inputs(self, limits: OperatingLimits, state: State) -> Inputs:
        instance = self.instance
        steps = min(self.settings.opf_steps, len(self.horizon))
        inputs: Inputs = {name: instance[name][:steps].round() for name in self.dispatch.modes}
        for device in self.grid.devices:
            own = device.opf_inputs(instance, limits, state, steps)
            inputs |= {f"{device.NAME}.{name}": values for name, values in own.items()}
        if self._bargain and self.grid.members:
            inputs |= bargain_to_keep(instance, self.grid.members, limits, steps)
        return inputs | (self.scenarios.opf_inputs(limits, steps) if self.scenarios else {})
