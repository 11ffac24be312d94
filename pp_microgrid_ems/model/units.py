"""The units of all kinds, joined into one list so that what they share is stated once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from ..data.errors import Finding
from ..inputs.tables import Table, Tables
from ..inputs.values import Values
from .capability import curves_of
from .legs import Legs


class Role(Enum):
    """What a kind of unit is to the rules, the results and the report."""

    UTILITY = "the tie to the utility"
    MACHINE = "a synchronous machine"
    SOURCE = "any other generation"
    STORAGE = "takes energy in and gives it back"
    VEHICLE = "storage that comes and goes"
    LOAD = "a load that is dispatched"
    OTHER = "has no active power of its own"


@dataclass(frozen=True)
class UnitRows:
    """The units of one kind. Each array has a value for each of the rows."""

    rows: Table
    legs: Legs
    role: Role
    injects: int
    floor_mw: float
    sn_mva: np.ndarray
    is_dispatched: np.ndarray
    forms_grid: np.ndarray
    is_grounded: np.ndarray
    is_two_way: np.ndarray
    sets_q: np.ndarray
    follows_availability: np.ndarray
    is_fuelled: np.ndarray


class Units:
    """A unit's number is its place in every array here, in the limits and in an operating point."""

    def __init__(self, kinds: Sequence[UnitRows]) -> None:
        self._kinds = list(kinds)
        self._tables: Tables | None = None
        self._constants: dict[tuple[str, str], np.ndarray] = {}
        self.elements = [(kind.rows, row) for kind in kinds for row in range(len(kind.rows))]
        self.table = self._joined(lambda kind: np.full(len(kind.rows), kind.rows.name, object))
        self.position = self._joined(lambda kind: kind.rows.positions, int)
        self.bus = self._joined(lambda kind: kind.rows["bus"], int)
        self.legs = Legs.join([kind.legs for kind in kinds])
        self.injects = self._joined(lambda kind: np.full(len(kind.rows), kind.injects))
        self.floor_mw = self._joined(lambda kind: np.full(len(kind.rows), kind.floor_mw))
        self.sn_mva = self._joined(lambda kind: kind.sn_mva)
        self.is_dispatched = self._joined(lambda kind: kind.is_dispatched, bool)
        self.forms_grid = self._joined(lambda kind: kind.forms_grid, bool)
        self.is_grounded = self._joined(lambda kind: kind.is_grounded, bool)
        self.is_two_way = self._joined(lambda kind: kind.is_two_way, bool)
        self.sets_q = self._joined(lambda kind: kind.sets_q, bool)
        self.follows_availability = self._joined(lambda kind: kind.follows_availability, bool)
        # Their headroom counts as reserve. The utility is one of them.
        self.is_fuelled = self._joined(lambda kind: kind.is_fuelled, bool)
        self.is_committable = self.column("committable", False)

        # Only of the units whose reactive power is not given.
        self.capability_curves = {
            unit: curve
            for unit, curve in curves_of(self.elements).items()
            if self.sets_q[unit] and (self.is_dispatched[unit] or self.forms_grid[unit])
        }

        role = self._joined(lambda kind: np.full(len(kind.rows), kind.role, object))
        self.is_utility = role == Role.UTILITY
        self.is_machine = role == Role.MACHINE
        self.is_source = role == Role.SOURCE
        self.is_storage = role == Role.STORAGE
        self.is_vehicle = role == Role.VEHICLE
        self.is_load = role == Role.LOAD
        self.has_tank = self.column("tank", -1) >= 0
        self.has_heat_store = self.column("store_mwh", 0.0) > 0
        # Their power in one step bears on the others.
        self.has_store = self.is_storage | self.is_vehicle | self.has_tank | self.has_heat_store
        self.burns_fuel = self.is_fuelled & ~self.has_tank
        self.is_engine = (self.is_fuelled | self.is_machine) & ~self.is_utility & ~self.has_tank
        self.is_renewable = self.is_source & self.is_dispatched & ~self.is_fuelled & ~self.has_tank
        self.counts_as_renewable = self.is_renewable | (self.is_source & ~self.is_dispatched)
        # A renewable source that has a limit, and so a power that it would give if left alone.
        has_limit = np.isfinite(np.fmin(self.sn_mva, self.column("max_p_mw", np.nan)))
        self.is_curtailable = self.is_renewable & (self.follows_availability | has_limit)
        # As in pandapower's OPF, a gen or an ext_grid that is not controllable holds its own voltage.
        self.keeps_vm_pu = (self.is_utility | self.is_machine) & ~self.column("controllable", False)

        self.idle_loss_mw = self.column("loss_idle_mw", 0.0)
        self.loss_per_mva2 = self.column("loss_rated_mw", 0.0) / self.sn_mva**2
        max_p_mw = self.column("max_p_mw", 0.0)
        unrated_mva = np.where(max_p_mw > 0, max_p_mw, 1.0)
        self.size_mva = np.where(np.isfinite(self.sn_mva), self.sn_mva, unrated_mva)
        # Units share a deviation from the plan in proportion to this. A missing droop is the others' mean.
        droop_percent = self.column("droop_percent", np.nan)
        has_droop = droop_percent > 0
        mean_percent = droop_percent[has_droop].mean() if has_droop.any() else 1.0
        self.droop_weight_mva = (
            self.size_mva * mean_percent / np.where(has_droop, droop_percent, mean_percent)
        )

    def __len__(self) -> int:
        return len(self.elements)

    def _joined(self, of: Callable[[UnitRows], np.ndarray], dtype: Any = None) -> np.ndarray:
        return np.concatenate([of(kind) for kind in self._kinds], axis=-1, dtype=dtype)

    def follows_profile(self, values: Values, *columns: str) -> np.ndarray:
        return self._joined(lambda kind: values.follows_profile(kind.rows, *columns))

    def column(self, name: str, otherwise: Any, tables: Tables | None = None) -> np.ndarray:
        """From the tables that the units were read from, or from a later reading of them."""
        if tables is None:
            return self._joined(lambda kind: kind.rows.get(name, otherwise))
        return self.values(Values(tables), name, otherwise)[0]

    def values(self, values: Values, name: str, otherwise: Any) -> np.ndarray:
        if any((kind.rows.name, name) in values.profiled for kind in self._kinds) or np.ndim(otherwise):
            return self._joined(lambda kind: values(kind.rows, name, otherwise))
        # A step asks for dozens of columns that follow no profile.
        if values.tables is not self._tables:
            self._tables = values.tables
            self._constants = {}
        key = name, repr(otherwise)
        if key not in self._constants:
            self._constants[key] = self._joined(
                lambda kind: Values(values.tables)(kind.rows, name, otherwise)
            )
        return self._constants[key].repeat(values.steps, axis=0)

    def label(self, unit: int) -> str:
        rows, row = self.elements[unit]
        return rows.label(row)

    def key(self, unit: int) -> tuple[str, int]:
        """Its table and its index there."""
        rows, row = self.elements[unit]
        return rows.name, int(rows.index[row])

    def finding(self, unit: int, column: str, cause: str, remedy: str) -> Finding:
        rows, row = self.elements[unit]
        return rows.finding(row, column, cause, remedy)

    def loss_mw(self, on: Any, current_squared: Any, unit: int | None = None) -> Any:
        """A converter's loss, from its mean squared current as a power of three phases."""
        if unit is None:
            return self.idle_loss_mw * on + self.loss_per_mva2 * current_squared
        return float(self.idle_loss_mw[unit]) * on + float(self.loss_per_mva2[unit]) * current_squared

    def output_mw(self, terminal_mw: np.ndarray, q_mvar: Any = 0.0, vm_pu: Any = 1.0) -> np.ndarray:
        """The output of running units, behind their losses, at balanced voltages."""
        current_squared = np.where(self.loss_per_mva2 > 0, (terminal_mw**2 + q_mvar**2) / vm_pu**2, 0.0)
        return terminal_mw + self.injects * self.loss_mw(1.0, current_squared)

    def terminal_mw(self, output_mw: np.ndarray, q_mvar: Any = 0.0) -> np.ndarray:
        """The inverse of `output_mw` at nominal voltage."""
        # The loss that the active current causes leaves a quadratic equation to solve.
        rest_mw = output_mw - self.injects * self.loss_mw(1.0, q_mvar**2)
        root = np.sqrt(np.maximum(1 + 4 * self.injects * self.loss_per_mva2 * rest_mw, 0))
        return 2 * rest_mw / (1 + root)
