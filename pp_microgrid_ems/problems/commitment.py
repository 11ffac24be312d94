"""What the unit commitment is given by the feedback, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.program import Inputs, RelaxedConstraint
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..solvers.linear import LinearProblem, LinearSolution
from .balance_prices import BalancePrices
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
    pricing: BalancePrices
    # For each step, what one more MWh costs beside the price of the power balance.
    surcharge_eur_per_mwh: np.ndarray
    names: ProblemNames

    @cached_property
    def prices_eur_per_mwh(self) -> np.ndarray:
        """(step, island)"""
        return self.pricing.of(self.problem, self.solution) + self.surcharge_eur_per_mwh[:, None]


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
    # What `island_hours` holds back in each store.
    held_mwh: Levels
    cap_mw: np.ndarray | None
    # What the extensions have planned, for their accounts.
    notes: dict[str, np.ndarray]
    solved: SolvedProblem

    def point(self, t: int) -> OperatingPoint:
        running = self.running[t]
        output_mw = self.output_mw[t] * running
        terminal_mw = self.terminal_mw[t] * running
        q_mvar = self.q_mvar[t] * running
        served = self.served[t]
        demand_mw = self.limits.demand_mw[t] * served
        return OperatingPoint(self.limits, t, running, output_mw, terminal_mw, q_mvar, demand_mw, served)
