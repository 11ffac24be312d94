"""What the unit commitment is given by the feedback, and what it returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.program import Inputs, Instance, RelaxedConstraint
from ..data.horizon import steps_at_midpoints
from ..model.dispatch import Dispatch
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..solvers.linear import LinearProblem, LinearSolution
from .commitment_prices import CommitmentPrices
from .dispatch_problem import Levels
from .export import ProblemNames

SUPPORT_ROWS = 4


@dataclass(frozen=True)
class Support:
    """What the OPF has asked for: in each step and row, `weights @ committed >= needed`."""

    weights: np.ndarray
    needed: np.ndarray


@dataclass(frozen=True)
class SolvedProblem:
    """The problem of least cost as it was solved, which gives prices and can be exported."""

    problem: LinearProblem
    solution: LinearSolution
    prices: CommitmentPrices
    # For each step, what one more MWh costs beside the price of the power balance.
    surcharge_eur_per_mwh: np.ndarray
    names: ProblemNames
    # The variables and parameters of the plan that is followed.
    instance: Instance
    modes: Sequence[str]

    @cached_property
    def prices_eur_per_mwh(self) -> np.ndarray:
        """(step, island)"""
        return self.prices.island_eur_per_mwh + self.surcharge_eur_per_mwh[:, None]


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
    # What each extension hands to its part of the OPF.
    for_opf: list[Any]
    # The same for an OPF of one step, for each step that the plant may follow.
    for_redispatch: list[list[Any]]
    # The margins against forecast error, as columns of `Result.steps`.
    margins_mw: dict[str, np.ndarray]

    # What `island_hours` holds back in each store.
    held_mwh: Levels
    cap_mw: np.ndarray | None
    # What the extensions have planned, for their accounts.
    notes: dict[str, np.ndarray]
    solved: SolvedProblem

    def level_ranges(self, steps: int) -> tuple[Levels, Levels]:
        """The least and the most that an OPF of so many steps may leave in the stores.

        If an island's losses are lower than was estimated, the stores may keep the difference. The OPF
        would otherwise have to waste it, by circulating reactive power.
        """
        limits = self.limits
        units = limits.units
        supply_mw = (self.terminal_mw * self.running) @ units.injects
        loss_mw = supply_mw - (limits.demand_mw * self.served).sum(axis=1)
        tie_count = (limits.available & units.is_utility).sum(axis=1)
        has_island = tie_count < [len(energisation.islands) for energisation in limits.energisations]
        loss_mwh = (loss_mw.clip(0) * has_island * limits.clock.hours)[:steps].sum()
        least = {name: levels[steps - 1] for name, levels in self.levels_mwh.items()}
        return least, {name: level + loss_mwh for name, level in least.items()}

    def rolling_opf_inputs(self, grid: Microgrid, opf: Dispatch, limits: OperatingLimits) -> Inputs:
        """The parameters of an OPF whose later steps will be planned again."""
        inputs = dict(self.opf_inputs)
        for store in grid.stores:
            own = store.rolling_opf_inputs(opf, limits, self.output_mw, self.levels_mwh[store.NAME])
            inputs |= {f"{store.NAME}.{name}": values for name, values in own.items()}
        return inputs

    def opf_inputs_from(self, grid: Microgrid, ahead: OperatingLimits, state: State) -> Inputs:
        """The parameters of an OPF of the first step of `ahead`, which may begin later than this plan."""
        solved = self.solved.instance
        old_step = steps_at_midpoints(self.limits.clock.edges_s, ahead.clock.edges_s)
        moved_on = Instance(solved.program)
        moved_on.values[:] = solved.values

        moved_on.point[:] = solved.point[:, solved.program.variables.counterparts(old_step)]
        return opf_inputs(grid, moved_on, self.solved.modes, ahead, state, 1)

    def point(self, t: int | slice) -> OperatingPoint:
        running = self.running[t]
        output_mw = self.output_mw[t] * running
        terminal_mw = self.terminal_mw[t] * running
        q_mvar = self.q_mvar[t] * running
        served = self.served[t]
        demand_mw = self.limits.demand_mw[t] * served
        return OperatingPoint(self.limits, t, running, output_mw, terminal_mw, q_mvar, demand_mw, served)


def opf_inputs(
    grid: Microgrid, plan: Instance, modes: Sequence[str], limits: OperatingLimits, state: State, steps: int
) -> Inputs:
    """What the devices pass from a solved unit commitment to an OPF of its first steps."""
    inputs: Inputs = {name: plan[name][:steps].round() for name in modes}
    for device in grid.devices:
        own = device.opf_inputs(plan, limits, state, steps)
        inputs |= {f"{device.NAME}.{name}": values for name, values in own.items()}
    return inputs
