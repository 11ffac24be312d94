"""What all devices with an active power of their own have in common."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ..data.errors import Finding
from ..inputs.binding import power_columns
from ..inputs.tables import IN_SERVICE, KEPT, REPLACED_BY, Column, Varies, bus_column, planning
from ..inputs.values import Values
from ..network.phases import NEUTRAL
from ..network.wiring import Wiring
from .device import Device
from .legs import PHASES_COLUMN, Legs
from .phasor import Phasor
from .terminal_equations import Node, Terminal
from .units import Role, UnitRows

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
    PHASES_COLUMN,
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

    def describe(self, values: Values, has_cost: np.ndarray, wiring: Wiring) -> UnitRows:
        """Collect the answers of the hooks below for `Units`. Override those rather than this."""
        legs = self.legs(wiring)
        return UnitRows(
            rows=self.rows,
            legs=legs,
            role=self.ROLE,
            injects=self.INJECTS,
            floor_mw=self.FLOOR_MW,
            sn_mva=self.sn_mva,
            is_dispatched=self.is_dispatched,
            forms_grid=self.forms_grid,
            is_grounded=self.is_grounded & (legs.ends[:, 0] >= NEUTRAL),
            is_two_way=self.is_two_way,
            sets_q=self.sets_q,
            follows_availability=self.follows_availability(values) & self.is_dispatched,
            is_fuelled=self.is_fuelled(values, has_cost),
        )

    def legs(self, wiring: Wiring) -> Legs:
        """Return how each row is connected. Three legs are in wye; `terminal` may put them in delta."""
        phases = self.rows.get("phases", "abcg")
        in_wye = Legs.of(wiring, self.rows["bus"], phases, np.zeros(len(self.rows), bool))
        return Legs.of(
            wiring, in_wye.bus, phases, (self.rows.get("type", "") == "delta") & (in_wye.count < 3)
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
        """Return how one row puts `power` into the legs of its node. By default, the same into each.

        `power` is the whole injection in MVA, whatever the table's sign. `on` is a parameter that is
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
