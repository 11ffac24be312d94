"""The unit commitment: a MILP with one node for each island."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..data.settings import Settings
from ..devices.costs import Chords
from ..devices.dispatch import Inputs
from ..devices.flow import Flow
from ..devices.members import Members
from ..devices.outlook import Outlook
from ..devices.state import State
from ..network.values import Values
from ..solvers.linear import LinearProblem, LinearSolution
from ..solvers.milp import Milp
from ..solvers.modelling import Expr, Priority, new_block, parameter, soften, total
from ..solvers.program import Shortfall
from .bargain import Bargain
from .carry import SMALLEST_GAP, Carried, Carrier
from .community import Community
from .dispatch import DispatchModel, Levels, Shape
from .hold import bargain_to_keep
from .scenarios import CommitmentScenarios, Futures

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

    outlook: Outlook
    running: np.ndarray
    output_mw: np.ndarray
    terminal_mw: np.ndarray
    q_mvar: np.ndarray
    served: np.ndarray
    levels_mwh: Levels
    shortfalls: list[Shortfall]
    timed_out: bool
    # Values for the parameters of the OPF.
    handed_over: Inputs
    # What `island_hours` holds back in each store.
    held_mwh: Levels
    cap_mw: np.ndarray | None
    local_trade: dict[str, np.ndarray]

    def flow(self, t: int) -> Flow:
        running = self.running[t]
        outlook = self.outlook
        output_mw = self.output_mw[t] * running
        terminal_mw = self.terminal_mw[t] * running
        q_mvar = self.q_mvar[t] * running
        demand_mw = outlook.demand_mw[t] * self.served[t]
        return Flow(outlook, t, running, output_mw, terminal_mw, q_mvar, demand_mw, self.served[t])


class UnitCommitment(DispatchModel):
    scenarios: CommitmentScenarios | None
    _bargain: Bargain | None = None

    def __init__(self, outlook: Outlook, shape: Shape, settings: Settings) -> None:
        super().__init__(outlook, shape, settings, is_exact=False)
        program = self.instance.program
        gap = settings.mip_gap
        self._milp = Milp(
            program, shape.horizon.hours, settings.milp_solver, gap, len(self.grid.members or ())
        )
        is_tracked = np.isin(self.dispatch.committable, self.grid.switching.tracked(self.dispatch))
        near_steps = max(settings.opf_steps, self.followed_steps * (1 + settings.plans_ahead))
        self._carrier = Carrier(program, self._milp, is_tracked, near_steps, gap)
        self._may_carry = settings.milp_solver == "highs" and gap >= SMALLEST_GAP
        # A bargain begins with a plan that is whole in every step.
        self._may_carry &= not (self._bargain and self.dispatch.committable)

    def _add_own_constraints(self, outlook: Outlook) -> None:
        self._chords = Chords(self.grid.p_costs, outlook)
        self._chords.add(self.dispatch, new_block(self.model, "chords"))
        self.grid.switching.add(self.dispatch, new_block(self.model, "switching"))
        self._add_power_balance()
        self._add_grid_forming()
        self._add_support()

    def _add_scenarios(self, block: Any) -> CommitmentScenarios:
        return CommitmentScenarios(self, block, self.shape.scenarios)

    def _weigh_members(self, block: Any, members: Members, community: Community) -> None:
        self._bargain = Bargain(self, block, members, community)

    def foresee(self, outlook: Outlook, scenarios: Iterable[Values]) -> None:
        if self.scenarios:
            self.instance.update(
                self.scenarios.inputs(outlook, Futures.of(self, outlook, scenarios)), "scenarios"
            )

    def _add_power_balance(self) -> None:
        model = self.model
        steps = self.dispatch.steps
        demand = self.grid.demand
        injects = self.grid.fleet.injects.tolist()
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
        soften(
            model.shed_mw,
            Priority.LOAD,
            lambda t, k, c: f"shed {{amount}} MW in {place(k)}",
            lambda t, k, c: demand.shed_weight(c),
        )
        soften(model.lack_mw, Priority.EQUIPMENT, lambda t, k: f"{{amount}} MW is lacking in {place(k)}")
        soften(
            model.surplus_mw, Priority.EQUIPMENT, lambda t, k: f"{{amount}} MW is in surplus in {place(k)}"
        )

    def _add_grid_forming(self) -> None:
        forms_grid = self.grid.fleet.forms_grid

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

        soften(model.support, Priority.NETWORK, lambda t, row: "")

    def solve(
        self,
        time_s: float,
        outlook: Outlook,
        state: State,
        terminal: Levels,
        extra_mw: np.ndarray,
        support: Support,
        carried: Carried | None,
        deadline: float,
    ) -> Commitment:
        """`extra_mw`, (step, island), is what the network adds to the nominal demand.

        With `carried`, the plan is one of a closed loop, and only its near steps need be whole.
        """
        grid = self.grid
        instance = self.instance
        committable = self.dispatch.committable
        self.fill(
            outlook, state, outlook.available, _PREFERENCE_IN_A_COMMUNITY if grid.members else _PREFERENCE
        )
        self.end_at(terminal)
        if self._bargain:
            self._bargain.fill(outlook, state)
        instance.update(self._chords.inputs(outlook), "chords")
        instance.update(grid.switching.inputs(self.dispatch, outlook, state, self.twins), "switching")
        is_present = instance["is_present"] = self.is_present(outlook)
        instance["demand_mw"] = (outlook.demand_mw @ self.is_demand_in.T + extra_mw) * is_present
        instance.update(
            {
                "sheddable_mw": self.shedding.sheddable_mw(outlook) * is_present[..., None],
                "support_weight": support.weights[
                    ..., np.isin(np.flatnonzero(grid.fleet.is_committable), committable)
                ],
                "support_needed": support.needed,
            }
        )

        scales = self.scales(outlook)
        problem = LinearProblem.of(instance, scales)
        direction = instance.program.symbols["direction"]
        if self._bargain:
            problem = self._bargain.set_aside(problem)
        is_interior = self._milp.is_wide or (grid.members and self.settings.milp_solver == "highs")
        while True:
            if is_interior and not problem.is_integer.any():
                solution = self._solve_inside(problem, outlook, deadline)
            elif carried and self._may_carry:
                edges_s = time_s + self.horizon.edges_s
                was_running = self.twins.fold(state.running)[committable]
                solution = self._carrier.solve(problem, carried, edges_s, was_running, deadline)
            else:
                solution = self._milp.solve(problem, deadline)
            instance.point[:] = solution.x * problem.column_unit
            is_integer = problem.is_integer.copy()
            is_integer[direction[:, self.output.overlaps(instance, outlook, scales.negligible_mw)]] = True
            if (is_integer == problem.is_integer).all():
                break
            problem = replace(problem, is_integer=is_integer)
        timed_out = solution.timed_out
        if self._bargain:
            bases = carried.bases if carried else {}
            timed_out |= self._bargain.solve(outlook, problem, self._milp, bases, deadline)
        # A network may yet set the limit.
        if self.settings.network_model == "copper_plate":
            self.refuse_unlimited(outlook)

        counts = outlook.available.astype(float)
        counts[:, committable] = instance["committed"]
        running = self.twins.unfold(counts, state)
        return Commitment(
            outlook,
            running,
            self.twins.share(instance["output_mw"], running),
            self.twins.share(instance["terminal_mw"], running),
            self.twins.share(instance["q_mvar"], running) if grid.plans_q else outlook.least_q_mvar,
            served=self.shedding.served(outlook, instance["shed_mw"]),
            levels_mwh={store.NAME: instance[f"{store.NAME}.energy_mwh"] for store in grid.stores},
            shortfalls=[s for s in instance.shortfalls(scales.negligible_mw) if s.text],
            timed_out=timed_out,
            handed_over=self._hand_over(outlook, state),
            held_mwh=self.ride_through.held_mwh() if self.ride_through else {},
            cap_mw=self.caps_mw(outlook),
            local_trade=self._bargain.local_trade() if self._bargain else {},
        )

    def _solve_inside(self, problem: LinearProblem, outlook: Outlook, deadline: float) -> LinearSolution:
        def against_the_flow(x: np.ndarray) -> np.ndarray:
            self.instance.point[:] = x * problem.column_unit
            return self.output.against_the_flow(self.instance, outlook, problem.scales.negligible_mw)

        undirected = self.output.undirected(problem, self.instance.program)
        return self._milp.solve_inside(undirected, against_the_flow, deadline) or self._milp.solve(
            problem, deadline
        )

    def _hand_over(self, outlook: Outlook, state: State) -> Inputs:
        instance = self.instance
        steps = min(self.settings.opf_steps, len(self.horizon))
        inputs: Inputs = {name: instance[name][:steps].round() for name in self.dispatch.modes}
        for device in self.grid.devices:
            own = device.hand_over(instance, outlook, state, steps)
            inputs |= {f"{device.NAME}.{name}": values for name, values in own.items()}
        if self._bargain and self.grid.members:
            inputs |= bargain_to_keep(instance, self.grid.members, outlook, steps)
        return inputs | (self.scenarios.hand_over(outlook, steps) if self.scenarios else {})
