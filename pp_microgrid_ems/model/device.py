"""What every device can do, and what all dispatched units have in common."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..algebra.program import Inputs, Instance
from ..data.clock import Clock
from ..data.errors import Finding
from ..inputs.binding import power_columns
from ..inputs.tables import IN_SERVICE, KEPT, REPLACED_BY, Column, Table, Tables, Varies, bus_column, planning
from ..inputs.values import Values
from ..network.flows import Results
from .dispatch import Dispatch
from .operating_limits import OperatingLimits
from .operating_point import OperatingPoint
from .state import Figures, State
from .step_quantities import StepQuantities
from .terminal_equations import Node, Phasor, Terminal, TerminalEquations
from .units import Role, UnitRows, Units

POWER_LIMITS = (
    Column("min_p_mw", varies=Varies.BY_PROFILE),
    Column("max_p_mw", varies=Varies.BY_PROFILE),
    Column("min_q_mvar", varies=Varies.BY_PROFILE),
    Column("max_q_mvar", varies=Varies.BY_PROFILE),
    *planning(Column("ramp_up_mw_per_h", np.inf, low=0), Column("ramp_down_mw_per_h", np.inf, low=0)),
)
SCALING = Column("scaling", 1.0, varies=Varies.FREELY)
VM_PU = Column("vm_pu", 1.0, positive=True, varies=Varies.FREELY)
UNIT_COLUMNS = (
    bus_column(),
    IN_SERVICE,
    SCALING,
    *power_columns("p_mw"),
    Column("sn_mva", low=0),
    Column("controllable", False),
    *POWER_LIMITS,
    *planning(
        Column("committable", False),
        Column("committed", True, varies=Varies.AS_STATE),
        Column(f"{KEPT}p_mw", varies=Varies.AS_STATE),
        Column(f"{REPLACED_BY}p_mw", varies=Varies.AS_STATE),
        Column("time_in_state_h", np.inf, low=0, varies=Varies.AS_STATE),
        Column("min_up_time_h", 0.0, low=0),
        Column("min_down_time_h", 0.0, low=0),
        Column("start_up_cost_eur", 0.0, low=0),
        Column("shut_down_cost_eur", 0.0, low=0),
    ),
)
# The columns that act only on a committable unit, with their defaults.
_COMMITMENT_DEFAULTS = {
    "min_up_time_h": 0,
    "min_down_time_h": 0,
    "start_up_cost_eur": 0,
    "shut_down_cost_eur": 0,
    "committed": True,
}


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
    # Each must be declared with `varies=Varies.AS_STATE`.
    STATE: ClassVar[tuple[str, ...]] = ()
    # All units of the microgrid. It is set after `__init__` and `select` have run.
    units: Units

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.rows = self.select(tables)
        columns = tables.schema[self.rows.name]
        for name in self.STATE:
            if name not in columns or columns[name].varies is not Varies.AS_STATE:
                cause = f'{type(self).__name__}.STATE names "{name}".'
                raise TypeError(f"{cause} Declare it in COLUMNS with varies=Varies.AS_STATE.")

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


class Unit(Device):
    """A device with an active power that the EMS may set.

    Its output is that power in the table's own sign, behind any converter losses.
    """

    # How the rule-based strategies, the results and the report treat these units.
    ROLE: ClassVar[Role] = Role.SOURCE
    # 1 if a positive output feeds the network, and -1 if it draws from it.
    INJECTS: ClassVar[int] = 1
    # The lowest output where min_p_mw is not given.
    FLOOR_MW: ClassVar[float] = 0.0

    def describe(self, values: Values, has_cost: np.ndarray) -> UnitRows:
        """Collect the answers of the hooks below for `Units`. Override those rather than this."""
        return UnitRows(
            rows=self.rows,
            role=self.ROLE,
            injects=self.INJECTS,
            floor_mw=self.FLOOR_MW,
            sn_mva=self.sn_mva,
            is_dispatched=self.is_dispatched,
            forms_grid=self.forms_grid,
            is_grounded=self.is_grounded,
            is_two_way=self.is_two_way,
            sets_q=self.sets_q,
            follows_availability=self.follows_availability(values) & self.is_dispatched,
            is_fuelled=self.is_fuelled(values, has_cost),
        )

    @property
    def is_dispatched(self) -> np.ndarray:
        """For each row, whether the EMS chooses its power. If not, it runs at its `p_mw`."""
        return self.rows["controllable"]

    @property
    def forms_grid(self) -> np.ndarray:
        """For each row, whether it can set an island's voltage and take up its imbalance."""
        return np.zeros(len(self.rows), bool)

    @property
    def is_grounded(self) -> np.ndarray:
        """For each row, whether it gives zero-sequence current a path to ground while it runs."""
        return self.forms_grid

    @property
    def is_two_way(self) -> np.ndarray:
        """For each row, whether its output is split into `dispatch.forward` and `dispatch.backward`.

        That is needed if prices or efficiencies differ between the two directions.
        """
        return np.zeros(len(self.rows), bool)

    @property
    def sets_q(self) -> np.ndarray:
        """For each row, whether its reactive power is a set-point. If not, `terminal` must determine it."""
        return np.ones(len(self.rows), bool)

    @property
    def sn_mva(self) -> np.ndarray:
        """Each row's rating, which limits its current. It is infinite where none is given."""
        given = self.rows.get("sn_mva", np.nan)
        return np.where(given > 0, given, np.inf)

    def follows_availability(self, values: Values) -> np.ndarray:
        """For each row, whether `p_mw` times `scaling` is the available power, and so caps the output."""
        return values.follows_profile(self.rows, "p_mw", "scaling")

    def is_fuelled(self, values: Values, has_cost: np.ndarray) -> np.ndarray:
        """For each row, whether it can give more at will, so that its headroom counts as reserve.

        `has_cost` says which rows have a cost curve.
        """
        return np.zeros(len(self.rows), bool)

    def overlap_matters(self, values: Values) -> np.ndarray:
        """For each step and row, whether a plan could gain by running both ways at once.

        A lossy battery could waste a surplus in that way, so the plan must choose one direction.
        """
        return np.zeros((values.steps, len(self.rows)), bool)

    def terminal(self, row: int, node: Node, power: Phasor, on: Any) -> Terminal:
        """Return how one row puts `power` into the phases of its node. By default, a third into each.

        `power` is the three-phase injection in MVA, whatever the table's sign. `on` is a parameter that is
        1 while the unit runs and 0 otherwise, and the equations must be solvable for both.
        Build the result with `node.equal_power`, `node.voltage_source` or `node.sequence_currents`.
        """
        return node.equal_power(power)

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        """Check the power limits and the commitment columns that all units share."""
        rows = self.rows
        dispatched = rows.take(self.is_dispatched)
        with_q_limits = rows.take(self.is_dispatched | self.forms_grid)
        yield from values.disordered(dispatched, "min_p_mw", "max_p_mw")
        yield from values.disordered(with_q_limits, "min_q_mvar", "max_q_mvar")

        below_floor = np.isnan(dispatched["min_p_mw"]) & (dispatched["max_p_mw"] < self.FLOOR_MW)
        cause = "max_p_mw {max_p_mw:g} is below 0."
        yield from dispatched.findings(below_floor, "max_p_mw", cause, "Raise it, or give a min_p_mw.")

        already_reported = rows["min_p_mw"] > rows["max_p_mw"]
        above_rating = self.is_dispatched & (rows["min_p_mw"] > self.sn_mva) & ~already_reported
        cause = "min_p_mw {min_p_mw:g} is above the rating, sn_mva {sn_mva:g}."
        yield from rows.findings(above_rating, "min_p_mw", cause, "Lower one or raise the other.")

        is_committable = rows.get("committable", False)
        is_unlimited = np.isnan(rows["max_p_mw"]) & ~values.follows_profile(rows, "max_p_mw")
        cause = "a committable unit needs max_p_mw."
        yield from rows.findings(is_committable & is_unlimited, "max_p_mw", cause, "Give its highest output.")

        cause = "it is committable but not controllable."
        remedy = "Set controllable to True."
        yield from rows.findings(is_committable & ~self.is_dispatched, "controllable", cause, remedy)

    def remarks(self) -> Iterator[Finding]:
        """Warn of commitment columns on a unit that is not committable."""
        rows = self.rows
        always_runs = ~rows.get("committable", False)
        for column, default in _COMMITMENT_DEFAULTS.items():
            is_set = rows.get(column, default) != default
            cause = f"{column} has no effect, since the unit always runs."
            yield from rows.findings(is_set & always_runs, column, cause, "Set committable to True.")
