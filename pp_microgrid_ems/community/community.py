"""A community as an extension: what it adds to the plan, the circuit and the books."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import new_block, total
from ..algebra.program import Instance
from ..algebra.system import Link
from ..model.dispatch import Dispatch
from ..model.extension import Account, Extension, ProblemPart, SolvedCommitment, StepCosts
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..model.terminal_equations import Terminal, TerminalEquations
from ..solvers.linear import LinearProblem, LinearSolution
from .allocation_in_opf import KeptAllocation, keep_to_allocation
from .bills import make_bills
from .cost_allocation import CostAllocation
from .exchange import Exchanges
from .members import ACTIVE, REACTIVE, Members
from .reactive import Reactive


class Community(Extension):
    has_own_tariffs = True

    def __init__(self, members: Members) -> None:
        self.members = members
        self.devices = [members]
        self.plans_q = REACTIVE in members.commodities

    def add_to(self, dispatch: Dispatch) -> ProblemPart:
        return _CommunityPart(dispatch, self.members, self.plans_q)

    def add_circuit(self, equations: TerminalEquations, terminals: dict[int, Terminal]) -> None:
        members = self.members
        model = equations.model
        draws = (-members.units.injects).tolist()
        rows_of = defaultdict(list)
        for row, member in enumerate(members.of_demand.tolist()):
            rows_of[member].append(row)
        for part, commodity in enumerate(members.commodities):
            exchange = pyo.Var(range(len(members)))
            model.add_component(f"exchange_{commodity.power}", exchange)
            power = model.terminal_mw if commodity is ACTIVE else model.q_mvar
            for i in range(len(members)):
                legs = [
                    model.demand.leg_mva[row, k, part]
                    for row in rows_of[i]
                    for k in range(equations.phase_count)
                ]
                by_units = total(draws[u] * power[u] for u in members.units_of[i] if u in terminals)
                equations.equate("exchange", exchange[i], equations.all_phases(legs) + by_units)

    def overlap_matters(self, limits: OperatingLimits) -> np.ndarray | bool:
        """Import and export at once would pass for trade that saves the margin."""
        if self.members.stand_alone:
            return False
        margin, spread = self.members.margin_and_spread(limits, ACTIVE)
        return (margin > spread)[:, None] & limits.units.is_utility

    def violations(self, point: OperatingPoint, tolerance_mw: float) -> Iterator[str]:
        return self.members.violations(point, tolerance_mw)

    def account(self, point: OperatingPoint, state: State, hours: float, costs: StepCosts) -> Account:
        return make_bills(self.members, point, state, hours, costs)


class _CommunityPart(ProblemPart):
    def __init__(self, dispatch: Dispatch, members: Members, plans_q: bool) -> None:
        self._dispatch = dispatch
        self._members = members
        self.subproblems = len(members)
        exchanges = [f"exchange_{commodity.power}" for commodity in members.commodities]
        self.shared_variables = ["q_mvar", *exchanges] if plans_q else exchanges

        self._reactive = Reactive(dispatch, members) if plans_q else None
        if self._reactive:
            self._reactive.add(new_block(dispatch.model, "reactive"))
        self._exchanges = Exchanges(dispatch, members)
        self._exchanges.add(new_block(dispatch.model, "community"))
        self._allocation = None
        if members.settings.weighs_members:
            block = new_block(dispatch.model, "allocation")
            if dispatch.is_exact:
                keep_to_allocation(dispatch, block, members)
            else:
                self._allocation = CostAllocation(dispatch, block, members, self._exchanges)

    def fill(self, limits: OperatingLimits, state: State) -> None:
        instance = self._dispatch.instance
        self._limits = limits
        if self._reactive:
            instance.update(self._reactive.inputs(limits), "reactive")
        instance.update(self._exchanges.inputs(limits, state), "community")
        if self._allocation:
            self._allocation.fill(limits, state)

    @property
    def needs_whole_plan(self) -> bool:
        return bool(self._allocation and self._dispatch.committable)

    def set_aside(self, problem: LinearProblem) -> LinearProblem:
        return self._allocation.set_aside(problem) if self._allocation else problem

    def improve(self, solved: SolvedCommitment) -> LinearSolution | None:
        return self._allocation.solve(solved) if self._allocation else None

    def notes(self) -> dict[str, np.ndarray]:
        return self._allocation.local_trade() if self._allocation else {}

    def price_surcharge_eur_per_mwh(self) -> np.ndarray | float:
        """The balance's price assumes that import replaces local trade, so further demand adds the margin."""
        return 0.0 if self._members.stand_alone else self._dispatch.instance["community.p.margin"]

    def for_opf(self, limits: OperatingLimits, steps: range) -> KeptAllocation | None:
        if not self._allocation:
            return None
        return KeptAllocation(self._dispatch.instance, self._members, limits, steps)

    def follow(self, planned: KeptAllocation | None, circuits: Sequence[Instance]) -> list[Link]:
        if planned:
            self._dispatch.instance.update(planned.inputs(self._limits))
        return []


def members_of(grid: Microgrid) -> Members | None:
    return next((one.members for one in grid.extensions if isinstance(one, Community)), None)
