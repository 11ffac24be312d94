"""What batteries and hydrogen tanks share: a level of energy that carries over."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..algebra.modelling import (
    Expr,
    Priority,
    Relaxes,
    add_constraint,
    add_slack,
    parameter,
    total_over,
    variable,
)
from ..algebra.program import Inputs
from ..data.errors import Finding
from ..inputs.tables import Column, Varies, planning
from ..inputs.values import Values
from .device import Device
from .dispatch import Dispatch
from .operating_limits import OperatingLimits
from .state import State

LEVEL_COLUMNS = planning(
    Column("soc_percent", varies=Varies.AS_STATE),
    Column("min_soc_percent", 0.0, low=0, high=100, varies=Varies.BY_PROFILE),
    Column("max_soc_percent", 100.0, low=0, high=100, varies=Varies.BY_PROFILE),
)
STORE_COLUMNS = *planning(Column("max_e_mwh"), Column("min_e_mwh", 0.0, low=0)), *LEVEL_COLUMNS
# A level this share of the capacity outside its limits is rounding.
LEVEL_TOLERANCE = 1e-5
# Between equal costs, store a surplus rather than curtail it; see `add_preferences`.
_WORTH_OF_STORED_ENERGY = 0.9


class Store(Device):
    """Each row holds energy. A kind of store says how the units' outputs fill and empty it."""

    CAPACITY: ClassVar = "max_e_mwh"
    # Whether `terminal_soc` applies.
    HAS_TERMINAL_LEVEL: ClassVar = True
    # If `short_mwh` can be above 0: its column in `Result.steps`, and the message.
    SHORTFALL: ClassVar[tuple[str, str] | None] = None

    @property
    def planned(self) -> list[int]:
        """The rows whose level the EMS steers."""
        return list(range(len(self.rows)))

    @property
    def needs_first_level(self) -> bool:
        return True

    def in_step(self, values: Values, step: int) -> Store:
        """The store with the `inflow_mw` of this step, if that follows a profile."""
        return self

    def start_mwh(self, state: State, values: Values, step: int) -> np.ndarray:
        """The levels at which this step begins, if the `state` is that after the step before."""
        return state.energy_mwh[self.NAME]

    def level_after_mwh(self, start_mwh: np.ndarray, output_mw: np.ndarray, hours: float) -> np.ndarray:
        """Self-discharge ends when a store is empty."""
        idle_mw = self.idle_inflow_mw
        before_leak_mwh = start_mwh + (self.inflow_mw(output_mw) - idle_mw) * hours
        return np.maximum(before_leak_mwh + idle_mw * hours, np.minimum(before_leak_mwh, 0))

    def levels_mwh(self, limits: OperatingLimits, state: State, output_mw: np.ndarray) -> np.ndarray:
        """At the end of each step, with these outputs by step and unit."""
        levels_mwh = []
        for t, hours in enumerate(limits.clock.hours.tolist()):
            inflow_mw = self.in_step(limits.values, t).inflow_mw(output_mw[t])
            levels_mwh.append(self.start_mwh(state, limits.values, t) + inflow_mw * hours)
            state = replace(state, energy_mwh={self.NAME: levels_mwh[-1]})
        return np.array(levels_mwh)

    def idle_change_mwh(self, limits: OperatingLimits) -> np.ndarray:
        """How far the levels have moved by each step's end if all units are idle, (step, row)."""
        return self.idle_inflow_mw * np.cumsum(limits.clock.hours)[:, None]

    def short_mwh(self, values: Values, step: int, level_mwh: np.ndarray) -> np.ndarray:
        """How much less energy each row's user gets than was asked for, if the step ends at these levels."""
        return np.zeros(len(self.rows))

    def thermostat_mw(self, values: Values, step: int, state: State, hours: float) -> np.ndarray | None:
        """The least output of each row, if it has a control of its own that keeps the lowest level."""
        return None

    def inflow_mw(self, output_mw: np.ndarray) -> np.ndarray:
        """How fast each level rises at these outputs. Their last axis is that of all units."""
        raise NotImplementedError

    @property
    def outward_efficiency(self) -> np.ndarray:
        """Of the best way out of each store, without a converter's losses."""
        raise NotImplementedError

    @property
    def idle_inflow_mw(self) -> np.ndarray:
        return self.inflow_mw(np.zeros(len(self.units)))

    def changes_mw(self, outputs_mw: np.ndarray) -> np.ndarray:
        """What each set of all units' outputs adds to the idle inflow, (set of outputs, store)."""
        return self.inflow_mw(outputs_mw) - self.idle_inflow_mw

    @cached_property
    def capacity_mwh(self) -> np.ndarray:
        return np.where(self.rows[self.CAPACITY] > 0, self.rows[self.CAPACITY], np.nan)

    def first_level_mwh(self, values: Values) -> np.ndarray:
        """As the tables give it."""
        return values.tables[self.rows.name]["soc_percent"][self.rows.positions] / 100 * self.capacity_mwh

    def within_capacity(self, level_mwh: np.ndarray) -> np.ndarray:
        """The levels, with none of the planned rows below empty or above full."""
        is_beyond = np.abs(level_mwh / self.capacity_mwh - 0.5) > 0.5 + LEVEL_TOLERANCE
        if not is_beyond.any():
            return level_mwh
        is_beyond &= np.isin(np.arange(len(self.rows)), self.planned)
        return np.where(is_beyond, level_mwh.clip(0, self.capacity_mwh), level_mwh)

    def range_mwh(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest level that the user allows, (step, row)."""
        low = values(self.rows, "min_soc_percent") / 100 * self.capacity_mwh
        high = values(self.rows, "max_soc_percent") / 100 * self.capacity_mwh
        return np.maximum(low, self.rows.get("min_e_mwh", 0.0)), high

    def _planned_range_mwh(self, limits: OperatingLimits) -> tuple[np.ndarray, np.ndarray]:
        """A limit that applies before a step's end must hold at its start too, to hold all through it."""
        low_mwh, high_mwh = self.range_mwh(limits.values)
        outlook = limits.outlook
        tables = limits.values.tables
        for column, limit_mwh, stricter in (
            ("min_soc_percent", low_mwh, np.fmax),
            ("max_soc_percent", high_mwh, np.fmin),
        ):
            key = self.rows.name, column
            if outlook and key in outlook.profiled:
                percent = outlook.before_step_ends(tables, limits.clock.edges_s, key)[1:, self.rows.positions]
                limit_mwh[:-1] = stricter(limit_mwh[:-1], percent / 100 * self.capacity_mwh)
        return low_mwh, high_mwh

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        rows = self.rows.take(np.array(self.planned, int))
        size = self.CAPACITY
        for column in (size, "soc_percent") if self.needs_first_level else (size,):
            cause = f"{column} is missing."
            yield from rows.findings(np.isnan(rows[column]), column, cause, "Give it a value.")

        cause = f"{size} is {{{size}:g}}."
        yield from rows.findings(rows[size] <= 0, size, cause, "Give a value above 0.")

        is_impossible = np.abs(rows["soc_percent"] - 50) > 50 + 100 * LEVEL_TOLERANCE
        cause = "soc_percent is {soc_percent:g}."
        yield from rows.findings(is_impossible, "soc_percent", cause, "Give 0 to 100.")
        yield from values.disordered(rows, "min_soc_percent", "max_soc_percent")

        highest_mwh = rows[size] * rows["max_soc_percent"] / 100
        too_high = (rows[size] > 0) & (rows.get("min_e_mwh", 0.0) > highest_mwh)
        cause = (
            "min_e_mwh {min_e_mwh:g} is above max_soc_percent {max_soc_percent:g} of max_e_mwh {max_e_mwh:g}."
        )
        yield from rows.findings(too_high, "min_e_mwh", cause, "Lower one or raise the other.")

    def _level_before(self, block: Any, t: int, i: int) -> Expr:
        return block.energy_mwh[t - 1, i] if t else block.initial_mwh[i]

    def add_energy(self, dispatch: Dispatch, block: Any, inflow_mw: Callable[[int, int], Expr]) -> None:
        """Add the level, its balance and its limits. `inflow_mw` is a function of the step and the row."""
        steps = dispatch.steps
        stores = self.planned
        last = steps[-1]
        block.initial_mwh = parameter(stores)
        block.final_min_mwh = parameter(stores)
        block.final_max_mwh = parameter(stores)
        block.lowest_mwh = parameter(steps, stores)
        block.highest_mwh = parameter(stores)
        block.min_mwh = parameter(steps, stores)
        block.max_mwh = parameter(steps, stores)
        block.energy_mwh = variable(
            steps, stores, bounds=lambda b, t, i: (b.lowest_mwh[t, i], b.highest_mwh[i])
        )

        @add_constraint(block, steps, stores)
        def energy_balance(b: Any, t: int, i: int) -> Expr:
            return b.energy_mwh[t, i] == self._level_before(b, t, i) + inflow_mw(t, i) * dispatch.hours(t)

        @add_constraint(block, steps, stores)
        def min_level(b: Any, t: int, i: int) -> Expr:
            return b.energy_mwh[t, i] >= b.min_mwh[t, i]

        @add_constraint(block, steps, stores)
        def max_level(b: Any, t: int, i: int) -> Expr:
            return b.energy_mwh[t, i] <= b.max_mwh[t, i]

        @add_constraint(block, [last], stores)
        def final_min(b: Any, t: int, i: int) -> Expr:
            return b.energy_mwh[t, i] >= b.final_min_mwh[i]

        @add_constraint(block, [last], stores)
        def final_max(b: Any, t: int, i: int) -> Expr:
            return b.energy_mwh[t, i] <= b.final_max_mwh[i]

        def relax(constraint: Any, text: str, kind: Relaxes, weight: float = 1.0) -> None:
            add_slack(
                constraint,
                Priority.STORAGE_LEVEL,
                describe=lambda t, i: f"{self.rows.label(i)} {text}",
                size_mw=lambda t, i: weight / dispatch.hours(t),
                kind=kind,
            )

        relax(block.min_level, "is {amount} MWh below its lowest level", Relaxes.LIMIT)
        # The terminal level gives way to a ceiling that comes shortly before it.
        relax(block.max_level, "is {amount} MWh above its highest level", Relaxes.LIMIT, weight=2.0)
        relax(block.final_min, "ends the horizon {amount} MWh below its terminal level", Relaxes.FINAL_MIN)
        relax(block.final_max, "ends the horizon {amount} MWh above its planned level", Relaxes.FINAL_MAX)

        def preference_mw(t: int) -> Expr:
            if t != last:
                return 0
            worth_per_h = _WORTH_OF_STORED_ENERGY / dispatch.hours(last)
            return -worth_per_h * total_over(stores, lambda i: block.energy_mwh[t, i])

        dispatch.preferences_mw.append(preference_mw)

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        """The bounds admit the present level. The user's limits have slacks, and steer it back inside."""
        if not dispatch.tracks_energy:
            return {}
        stores = self.planned
        level_mwh = state.energy_mwh[self.NAME][stores]
        low_mwh, high_mwh = self._planned_range_mwh(limits)
        low_mwh = low_mwh[:, stores]
        high_mwh = high_mwh[:, stores]
        lowest_mwh = np.minimum(low_mwh.min(axis=0), level_mwh)
        highest_mwh = np.maximum(high_mwh.max(axis=0), level_mwh)
        # A store that leaks may sink as far as it does when left alone.
        idle_mwh = self.idle_change_mwh(limits)[:, stores]
        lowest_mwh = lowest_mwh + idle_mwh
        # A limit is needed only where it is tighter than the bound.
        tolerance_mwh = LEVEL_TOLERANCE * self.capacity_mwh[stores]
        needs_min = (low_mwh > lowest_mwh + tolerance_mwh) | (idle_mwh < 0)
        needs_max = high_mwh < highest_mwh - tolerance_mwh
        return {
            "initial_mwh": level_mwh,
            "lowest_mwh": lowest_mwh,
            "highest_mwh": highest_mwh,
            "min_mwh": np.where(needs_min, low_mwh, -np.inf),
            "max_mwh": np.where(needs_max, high_mwh, np.inf),
            "final_min_mwh": -np.inf,
            "final_max_mwh": np.inf,
        }

    def rolling_opf_inputs(
        self, dispatch: Dispatch, limits: OperatingLimits, output_mw: np.ndarray, levels_mwh: np.ndarray
    ) -> Inputs:
        """For an OPF whose later steps will be planned again. The arrays are the unit commitment's."""
        return {}

    def is_outside(self, values: Values, step: int, level_mwh: np.ndarray) -> np.ndarray:
        """Which of these levels break the user's limits."""
        low_mwh, high_mwh = self.range_mwh(values)
        excess_mwh = np.maximum(low_mwh[step] - level_mwh, level_mwh - high_mwh[step])
        return excess_mwh > LEVEL_TOLERANCE * self.capacity_mwh

    def violations(self, values: Values, step: int, level_mwh: np.ndarray) -> Iterator[str]:
        for row in np.flatnonzero(self.is_outside(values, step, level_mwh)).tolist():
            percent = 100 * level_mwh[row] / self.capacity_mwh[row]
            yield f"{self.rows.label(row)} is outside its limits at a charge of {percent:.6g}%"
