"""What every device can do, and what all dispatched units have in common."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..algebra.program import Inputs, Instance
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
    *(
        Column(name, varies=Varies.BY_PROFILE)
        for name in ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
    ),
    *planning(*(Column(name, np.inf, low=0) for name in ("ramp_up_mw_per_h", "ramp_down_mw_per_h"))),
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
        *(Column(f"{prefix}p_mw", varies=Varies.AS_STATE) for prefix in (KEPT, REPLACED_BY)),
        Column("time_in_state_h", np.inf, low=0, varies=Varies.AS_STATE),
        *(Column(name, 0.0, low=0) for name in ("min_up_time_h", "min_down_time_h")),
        *(Column(name, 0.0, low=0) for name in ("start_up_cost_eur", "shut_down_cost_eur")),
    ),
)


class Device:
    """All elements of one kind. Each hook does nothing unless the kind has a use for it."""

    NAME: ClassVar[str]
    COLUMNS: ClassVar[Mapping[str, tuple[Column, ...]]]
    # The device's own circuit variables that the plant holds at their planned values.
    SET_POINTS: ClassVar[tuple[str, ...]] = ()
    # The columns whose values it carries from step to step. `account` moves them on.
    STATE: ClassVar[tuple[str, ...]] = ()
    # All units of the microgrid.
    units: Units

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.rows = self.select(tables)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The number of each row among all units. Empty if its rows are no units."""
        in_table = np.flatnonzero(self.units.table == self.rows.name)
        number_at = dict(zip(self.units.position[in_table].tolist(), in_table.tolist(), strict=True))
        return np.array([number_at[row] for row in self.rows.positions.tolist() if row in number_at], int)

    def select(self, tables: Tables) -> Table:
        """The rows that are of this kind."""
        return tables[next(iter(self.COLUMNS))]

    def findings(self) -> Iterator[Finding]:
        """What stops even a power flow."""
        yield from ()

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from ()

    def remarks(self) -> Iterator[Finding]:
        """What a plan will not use, though the user may think so."""
        yield from ()

    def assumed(self, is_balanced: bool) -> list[str]:
        """The columns whose typical values can change the result."""
        return []

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        """State the device's own constraints over the horizon. Its costs belong in `cost_eur`."""

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        """Values for the parameters that `add_dispatch` declared."""
        return {}

    def opf_inputs(self, plan: Instance, limits: OperatingLimits, state: State, steps: int) -> Inputs:
        """Parameters of the OPF over the first `steps`, from the solved unit commitment."""
        return {}

    def cap_output(self, limits: OperatingLimits, highest_mw: np.ndarray) -> None:
        """Lower the units' highest outputs, (step, unit), in place."""

    def real_time_range(
        self, limits: OperatingLimits, state: State, hours: float, low: np.ndarray, high: np.ndarray
    ) -> None:
        """Narrow the units' ranges in place, for set-points that no optimisation has chosen."""

    def cost_eur(self, step: StepQuantities) -> np.ndarray | None:
        """What each row costs in a step, beside its cost curves. It is both minimised and booked."""
        return None

    def account(self, point: OperatingPoint, carried: Figures) -> Figures:
        """Its `STATE` at the end of a step, from that at the start, and what `step.own` gives its cost."""
        return {}

    def add_circuit(self, equations: TerminalEquations, block: Any) -> None:
        """State the device's own equations for one instant."""

    def circuit_inputs(self, limits: OperatingLimits) -> Inputs:
        return {}

    def results(self, point: OperatingPoint) -> Results:
        """Further result columns, with a value for each of the device's rows."""
        return {}


class DeviceRule(Device):
    """A rule on some rows that are units of another device."""


class Unit(Device):
    """A device with an active power that the EMS may set.

    Its output is that power in the table's own sign, behind any converter losses.
    """

    ROLE: ClassVar[Role] = Role.SOURCE
    # 1 if a positive output feeds the network, and -1 if it draws from it.
    INJECTS: ClassVar[int] = 1
    # The lowest output where min_p_mw is not given.
    FLOOR_MW: ClassVar[float] = 0.0

    def describe(self, values: Values, has_cost: np.ndarray) -> UnitRows:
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
        return self.rows["controllable"]

    @property
    def forms_grid(self) -> np.ndarray:
        """Can keep an island alive."""
        return np.zeros(len(self.rows), bool)

    @property
    def is_grounded(self) -> np.ndarray:
        return self.forms_grid

    @property
    def is_two_way(self) -> np.ndarray:
        """Needs its output split into a positive and a negative part."""
        return np.zeros(len(self.rows), bool)

    @property
    def sets_q(self) -> np.ndarray:
        return np.ones(len(self.rows), bool)

    @property
    def sn_mva(self) -> np.ndarray:
        given = self.rows.get("sn_mva", np.nan)
        return np.where(given > 0, given, np.inf)

    def follows_availability(self, values: Values) -> np.ndarray:
        return values.follows_profile(self.rows, "p_mw", "scaling")

    def is_fuelled(self, values: Values, has_cost: np.ndarray) -> np.ndarray:
        """Its headroom counts as reserve."""
        return np.zeros(len(self.rows), bool)

    def overlap_matters(self, values: Values) -> np.ndarray:
        """Where a two-way unit would cheat by running both ways at once, (steps, rows)."""
        return np.zeros((values.steps, len(self.rows)), bool)

    def terminal(self, row: int, node: Node, power: Phasor, on: Any) -> Terminal:
        """State how the unit puts `power` into its node. By default, a third into each phase."""
        return node.equal_power(power)

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        rows = self.rows
        dispatched = rows.take(self.is_dispatched)
        committable = rows.get("committable", False)
        yield from values.disordered(dispatched, "min_p_mw", "max_p_mw")
        yield from values.disordered(
            rows.take(self.is_dispatched | self.forms_grid), "min_q_mvar", "max_q_mvar"
        )
        below_floor = np.isnan(dispatched["min_p_mw"]) & (dispatched["max_p_mw"] < self.FLOOR_MW)
        yield from dispatched.findings(
            below_floor, "max_p_mw", "max_p_mw {max_p_mw:g} is below 0.", "Raise it, or give a min_p_mw."
        )
        cause = "min_p_mw {min_p_mw:g} is above the rating, sn_mva {sn_mva:g}."
        too_high = (
            self.is_dispatched & (rows["min_p_mw"] > self.sn_mva) & ~(rows["min_p_mw"] > rows["max_p_mw"])
        )
        yield from rows.findings(too_high, "min_p_mw", cause, "Lower one or raise the other.")
        unlimited = committable & np.isnan(rows["max_p_mw"]) & ~values.follows_profile(rows, "max_p_mw")
        yield from rows.findings(
            unlimited, "max_p_mw", "a committable unit needs max_p_mw.", "Give its highest output."
        )
        cause = "it is committable but not controllable."
        yield from rows.findings(
            committable & ~self.is_dispatched, "controllable", cause, "Set controllable to True."
        )

    def remarks(self) -> Iterator[Finding]:
        rows = self.rows
        for column, plain in (
            ("min_up_time_h", 0),
            ("min_down_time_h", 0),
            ("start_up_cost_eur", 0),
            ("shut_down_cost_eur", 0),
            ("committed", True),
        ):
            unused = (rows.get(column, plain) != plain) & ~rows.get("committable", False)
            yield from rows.findings(
                unused,
                column,
                f"{column} has no effect, since the unit always runs.",
                "Set committable to True.",
            )
