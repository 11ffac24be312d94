"""What every device can do."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..algebra.program import Inputs, Instance
from ..data.clock import Clock
from ..data.errors import Finding
from ..inputs.tables import Column, Table, Tables, Varies
from ..inputs.values import Values
from ..network.flows import Results
from .dispatch import Dispatch
from .operating_limits import OperatingLimits
from .operating_point import OperatingPoint
from .state import Figures, State
from .step_quantities import StepQuantities
from .terminal_equations import TerminalEquations
from .units import Units


class Device:
    """All elements of one kind, such as all batteries. Override only the hooks that the kind needs.

    A *row* is a position in `self.rows`, and a *unit* a position in the arrays of all units.
    `self.numbers` leads from the first to the second. A device with no rows is asked only for its
    `planning_findings`.
    """

    # Names the device's Pyomo block, and its entries in a `State`.
    NAME: ClassVar[str]
    # The columns that it reads, by table. They are checked, and bound to profiles, as declared here.
    COLUMNS: ClassVar[Mapping[str, tuple[Column, ...]]]
    # The variables from `add_circuit` that the plant holds at their planned values.
    SET_POINTS: ClassVar[tuple[str, ...]] = ()
    # The columns whose values pass from step to step, in `state.carried[NAME]`. `account` updates them.
    # Each must be declared with `varies=Varies.AS_STATE`, or `FREELY` if other rows follow profiles.
    STATE: ClassVar[tuple[str, ...]] = ()
    # Those of them that copies of a row divide equally, as members who stand alone do a paid peak.
    DIVIDED_STATE: ClassVar[tuple[str, ...]] = ()
    # All units of the microgrid. It is set after `__init__` and `select` have run.
    units: Units

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.rows = self.select(tables)
        columns = tables.schema[self.rows.name]
        for name in self.STATE:
            if name not in columns or columns[name].varies not in (Varies.AS_STATE, Varies.FREELY):
                cause = f'{type(self).__name__}.STATE names "{name}".'
                raise TypeError(f"{cause} Declare it in COLUMNS with varies=Varies.AS_STATE.")

    @classmethod
    def of(cls, tables: Tables, values: Values) -> Device:
        """Override this if it depends on the profiles which rows are of this kind."""
        return cls(tables)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The number of each row among all units. Empty if its rows are no units."""
        # Copies of a row share its position, so each position has a queue of units.
        numbers_at: defaultdict[int, list[int]] = defaultdict(list)
        for number in np.flatnonzero(self.units.table == self.rows.name).tolist():
            numbers_at[int(self.units.position[number])].append(number)
        positions = self.rows.positions.tolist()
        return np.array([numbers_at[position].pop(0) for position in positions if numbers_at[position]], int)

    def select(self, tables: Tables) -> Table:
        """Return the rows of this kind. By default, these are all rows of the first table in `COLUMNS`."""
        return tables[next(iter(self.COLUMNS))]

    def findings(self) -> Iterator[Finding]:
        """Yield the input errors that prevent even a power flow. `self.rows.findings` makes them.

        The range of a single column needs no check here, since its `Column` states that.
        """
        yield from ()

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        """Yield the input errors that prevent only a plan. `values` gives the columns with their profiles.

        An override starts with `yield from super().planning_findings(values)`.
        """
        yield from ()

    def remarks(self) -> Iterator[Finding]:
        """Yield warnings about input that a plan ignores or that looks like a mistake."""
        yield from ()

    def assumed(self, is_balanced: bool) -> list[str]:
        """Return the missing columns for which typical values are used, as `self.rows.missing` names them.

        The user is warned of these. Leave out sequence data if the network `is_balanced`.
        """
        return []

    @property
    def subproblems(self) -> int:
        """How many nearly independent problems its rows are, if so many that the simplex method is slow."""
        return 0

    def takes_part_in(self, dispatch: Dispatch) -> bool:
        """Whether `add_dispatch` and `dispatch_inputs` are called for this problem."""
        return True

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        """Add the device's variables, parameters and constraints over the horizon to its Pyomo `block`.

        It is called for the unit commitment and again for the OPF (`dispatch.is_exact`).
        `dispatch.output(t, unit)` is a unit's power. The model is reused from plan to plan, so whatever
        depends on a profile or on the state must be a `parameter`, filled by `dispatch_inputs`.
        Use `dispatch.add_mode` for a binary variable, and `add_slack` for a constraint that may be
        relaxed. Leave out what links the steps unless `dispatch.tracks_energy`. Costs belong in `cost_eur`.
        """

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        """Return the values of the parameters from `add_dispatch`, by name, before each solve.

        Each is a number, or an array with the parameter's axes. `limits` covers the problem's steps,
        and `state` is that at their start.
        """
        return {}

    def opf_inputs(self, plan: Instance, limits: OperatingLimits, state: State, steps: int) -> Inputs:
        """Return the parameters that the OPF takes from the solved unit commitment, by name.

        The OPF covers only the first `steps` of `limits`, so use this to pass on what the later steps need.
        `plan[f"{self.NAME}.x"]` is the solution for the block's variable `x`.
        """
        return {}

    def cap_output(self, limits: OperatingLimits, highest_mw: np.ndarray) -> None:
        """Lower `highest_mw[:, self.numbers]` in place, for a limit that depends on `limits.clock`.

        The array is (step, unit). A single instant has no clock, and does not call this.
        """

    def with_state(self, values: Values, state: State, hours: np.ndarray) -> Values:
        """Return the values of steps of these lengths, as far as the `state` at their start allows them."""
        return values

    def deadlines_s(self, clock: Clock) -> np.ndarray:
        """Return the times at which a rule of the device begins or ends, counted as `clock.edges_s` are.

        A long step of the horizon is split there. A limit that follows a profile needs no entry.
        """
        return np.zeros(0)

    def must_run(self, limits: OperatingLimits, state: State) -> np.ndarray:
        """Return the numbers of the units that a rule-based strategy has to run in this step."""
        return np.zeros(0, int)

    def real_time_range(
        self, limits: OperatingLimits, state: State, hours: float, low: np.ndarray, high: np.ndarray
    ) -> None:
        """Narrow `low` and `high` in place to the outputs that are allowed for the next `hours`.

        Both are in MW, by unit. Rule-based strategies and fallbacks solve no optimisation, so this is
        how they keep to the constraints of `add_dispatch`.
        """

    def range_under_a_rule(
        self, limits: OperatingLimits, state: State, low: np.ndarray, high: np.ndarray
    ) -> None:
        """Change the `real_time_range` in place, if a rule-based strategy runs a unit in its own way."""

    def joint_range(
        self, limits: OperatingLimits, wanted_mw: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        """Narrow `low` and `high` in place, so that units which share a limit keep it whatever each does.

        The ranges are to lie around the `wanted_mw`, or as near to those as the limit allows.
        """

    def broken_joint_limits(self, point: OperatingPoint, tolerance_mw: float) -> Iterator[str]:
        yield from ()

    def cost_eur(self, step: StepQuantities) -> np.ndarray | None:
        """Return each row's cost over one step, apart from `poly_cost` and `pwl_cost`, or None.

        The plan minimises this and the plant books it. `step` holds Pyomo expressions for the first
        and numbers for the second, so use only +, - and * on its quantities.
        """
        return None

    def account(self, point: OperatingPoint, carried: Figures) -> Figures:
        """Return the `STATE` columns after the plant's step at `point`. `carried` has them before it.

        Also return each quantity that `cost_eur` reads with `step.own`. Each array has a value for each row.
        """
        return {}

    def add_circuit(self, equations: TerminalEquations, block: Any) -> None:
        """Add the device's variables, parameters and equations for one instant to its Pyomo `block`.

        The OPF and the plant both solve them. It is called before `Unit.terminal`, which finds the
        block as `node.equations.model.component(self.NAME)`.
        """

    def add_joint_limits(self, equations: TerminalEquations, block: Any) -> None:
        """Add limits on several units together. By now `equations.model` has `terminal_mw` and `q_mvar`."""

    def circuit_inputs(self, limits: OperatingLimits) -> Inputs:
        """Return the values of the parameters from `add_circuit`, by name. The first axis is the step."""
        return {}

    def results(self, point: OperatingPoint) -> Results:
        """Return further results as {"column": array}, with a value for each row.

        They go into `res_<table>`, unless the key is a full name such as "res_gen_3ph.column".
        `point.phases` is None on a copper plate.
        """
        return {}


class DeviceRule(Device):
    """Further constraints or costs on rows that are units of another device. It has no terminal."""

    def takes_part_in(self, dispatch: Dispatch) -> bool:
        """A single instant has neither a clock nor a state for a rule to go by."""
        return dispatch.tracks_energy
