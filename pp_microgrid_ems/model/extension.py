"""How something joins the plan and the books without the core knowing it.

A community is an extension, and so are a user's own constraints. Each hook does nothing by default.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algebra.program import Instance, RelaxedConstraint
from ..algebra.system import Link
from ..network.flows import Results
from ..solvers.linear import LinearProblem, LinearSolution
from ..solvers.milp import Milp
from ..solvers.relaxation import Basis
from .device import Device
from .dispatch import Dispatch
from .operating_limits import OperatingLimits
from .operating_point import OperatingPoint
from .state import Figures, State
from .terminal_equations import Terminal, TerminalEquations


@dataclass(frozen=True)
class StepCosts:
    """What a step costs: by unit, by row of the demand, and the part of each unit's that each device adds."""

    unit_eur: np.ndarray
    shed_eur: np.ndarray
    by_device_eur: dict[str, np.ndarray]
    # Of devices whose rows are no units.
    common_eur: Any

    @property
    def total_eur(self) -> Any:
        return self.unit_eur.sum(axis=-1) + self.shed_eur.sum(axis=-1) + self.common_eur


@dataclass(frozen=True)
class Account:
    """What an extension adds to a step: columns of `Result.steps`, result tables, money and state."""

    figures: dict[str, float] = field(default_factory=dict)
    results: Results = field(default_factory=dict)
    added_eur: float = 0.0
    carried: dict[str, Figures] = field(default_factory=dict)


@dataclass(frozen=True)
class SolvedCommitment:
    """The unit commitment at its least cost, with the means to solve it again."""

    limits: OperatingLimits
    problem: LinearProblem
    x: np.ndarray
    # Gives (step, piece of a two-way unit): where running both ways at once would gain.
    overlap_matters: Callable[[], np.ndarray]
    milp: Milp

    bases: dict[str, Basis]
    deadline: float
    # The problem for the instance's parameters as they now stand.
    restate: Callable[[], LinearProblem]


class ProblemPart:
    """What an extension adds to one unit commitment or one OPF. It lasts as long as that model."""

    # How many nearly independent problems the commitment falls into, such as the members of a community.
    subproblems = 0
    # The variables of the OPF that are those of the same name in each step's circuit.
    shared_variables: Sequence[str] = ()

    def fill(self, limits: OperatingLimits, state: State) -> None:
        """Give its parameters their values for a plan."""

    # In the unit commitment.

    @property
    def needs_whole_plan(self) -> bool:
        """Whether even the far steps must have whole numbers, so that no commitment can be reused."""
        return False

    def extend(self, problem: LinearProblem) -> LinearProblem:
        """Append columns and rows that are not in the Pyomo model."""
        return problem

    def names(self) -> tuple[list[str], list[str]]:
        """Of the columns and the rows that `extend` appended."""
        return [], []

    def set_aside(self, problem: LinearProblem) -> LinearProblem:
        """Switch off what does not bear on the plan of least cost."""
        return problem

    def improve(self, solved: SolvedCommitment) -> LinearSolution | None:
        """Another plan, if least cost is not all that it seeks."""
        return None

    def read(self, solution: np.ndarray) -> list[RelaxedConstraint]:
        """Take the values of all columns, in the model's units. Returns what it had to relax."""
        return []

    def notes(self) -> dict[str, np.ndarray]:
        """What `account` is to know of the plan, as arrays whose first axis is the step."""
        return {}

    def price_surcharge_eur_per_mwh(self) -> np.ndarray | float:
        """What one more MWh costs in each step, beside the price of the power balance."""
        return 0.0

    def for_opf(self, limits: OperatingLimits, steps: range) -> Any:
        """What its counterpart gets in `follow`, in an OPF over these steps of the commitment."""

    # In the OPF.

    def follow(self, planned: Any, circuits: Sequence[Instance]) -> list[Link]:
        """Take what the commitment planned. Returns the links to any instance of its own."""
        return []


class Extension:
    # They are read, checked and carried from step to step like any other.
    devices: Sequence[Device] = ()
    # Whether even a plan without a network must have reactive power.
    plans_q = False
    # Whether units face other prices than the utility's, as those of a community's members do.
    has_own_tariffs = False

    def begin_plan(self, limits: OperatingLimits) -> Collection[int]:
        """Called once for each plan. Returns the units whose commitment it needs one by one."""
        return ()

    def add_to(self, dispatch: Dispatch) -> ProblemPart:
        """State its part of a unit commitment or an OPF."""
        return ProblemPart()

    def add_circuit(self, equations: TerminalEquations, terminals: dict[int, Terminal]) -> None:
        """State its equations for one instant, after those of the units."""

    def overlap_matters(self, limits: OperatingLimits) -> np.ndarray | bool:
        """Where a two-way unit would gain by running both ways at once, (step, unit)."""
        return False

    def violations(self, point: OperatingPoint, tolerance_mw: float) -> Iterator[str]:
        yield from ()

    def account(self, point: OperatingPoint, state: State, hours: float, costs: StepCosts) -> Account:
        return Account()
