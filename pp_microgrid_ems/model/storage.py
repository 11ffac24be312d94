"""A unit that is its own store of energy, such as a battery."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_constraint, add_slack, parameter
from ..algebra.program import Inputs
from ..algebra.templates import Lookup
from ..data.errors import Finding
from ..inputs.values import Values
from .dispatch import Dispatch
from .operating_limits import OperatingLimits
from .state import State
from .store import Store
from .unit import Unit
from .units import Role

_MOST_BRAKING_STEPS = 12


class Storage(Store, Unit):
    """Its output is positive when it charges. A kind of storage says what it loses, and inherits the rest."""

    ROLE = Role.STORAGE
    INJECTS = -1
    FLOOR_MW = -np.inf

    @cached_property
    def charge_efficiency(self) -> np.ndarray:
        """The share of the charging power that is stored."""
        return np.ones(len(self.rows))

    @cached_property
    def discharge_efficiency(self) -> np.ndarray:
        return np.ones(len(self.rows))

    @property
    def leak_mw(self) -> np.ndarray:
        """A constant loss from the store, until it is empty."""
        return np.zeros(len(self.rows))

    @property
    def planned(self) -> list[int]:
        return np.flatnonzero(self.is_dispatched).tolist()

    @property
    def is_two_way(self) -> np.ndarray:
        return self.is_dispatched

    def follows_availability(self, values: Values) -> np.ndarray:
        return np.zeros(len(self.rows), bool)

    def overlap_matters(self, values: Values) -> np.ndarray:
        has_losses = (self._stored_mw(1.0, 1.0) < 0) | (self.rows.get("loss_rated_mw", 0.0) > 0)
        return np.tile(has_losses, (values.steps, 1))

    def _stored_mw(self, charge_mw: Any, discharge_mw: Any, row: int | None = None) -> Any:
        """Of all rows as numbers, or of one row as a Pyomo expression."""
        if row is None:
            return charge_mw * self.charge_efficiency - discharge_mw / self.discharge_efficiency
        charge_efficiency = Lookup(self.charge_efficiency)[row]
        discharge_efficiency = Lookup(self.discharge_efficiency)[row]
        return charge_mw * charge_efficiency - discharge_mw / discharge_efficiency

    @property
    def outward_efficiency(self) -> np.ndarray:
        return -1 / self._stored_mw(0.0, 1.0)

    def inflow_mw(self, output_mw: np.ndarray) -> np.ndarray:
        own_mw = output_mw[..., self.numbers]
        return self._stored_mw(np.maximum(own_mw, 0), np.maximum(-own_mw, 0)) - self.leak_mw

    def room_mw(
        self, level_mwh: np.ndarray, low_mwh: np.ndarray, high_mwh: np.ndarray, hours: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The outputs that take each row to these two levels. A row with no level has no limit."""
        idle_mwh = level_mwh - self.leak_mw * hours
        least_mw = np.minimum(low_mwh - idle_mwh, 0) * self.discharge_efficiency / hours
        most_mw = np.maximum(high_mwh - idle_mwh, 0) / self.charge_efficiency / hours
        return np.fmax(least_mw, -np.inf), np.fmin(most_mw, np.inf)

    def with_state(self, values: Values, state: State, hours: np.ndarray) -> Values:
        """The values, with `p_mw` cut back where it would take undispatched storage past its levels."""
        level_mwh = state.energy_mwh[self.NAME]
        is_followed = ~self.is_dispatched & ~np.isnan(level_mwh)
        if not is_followed.any():
            return values
        units = self.units
        scaling = units.values(values, "scaling", 1.0) * units.values(values, "in_service", True)
        q_mvar = units.values(values, "q_mvar", 0.0) * scaling
        output_mw = units.output_mw(units.values(values, "p_mw", 0.0) * scaling, q_mvar)
        given_mw = output_mw[:, self.numbers] * is_followed * values(self.rows, "in_service")
        possible_mw = given_mw.copy()
        for t, (step_h, low_mwh, high_mwh) in enumerate(zip(hours, *self.range_mwh(values), strict=True)):
            possible_mw[t] = given_mw[t].clip(*self.room_mw(level_mwh, low_mwh, high_mwh, step_h))
            stored_mw = self._stored_mw(possible_mw[t].clip(0), (-possible_mw[t]).clip(0))
            level_mwh = np.maximum(level_mwh + (stored_mw - self.leak_mw) * step_h, 0)

        is_cut = (possible_mw != given_mw) & (scaling[:, self.numbers] != 0)
        if not is_cut.any():
            return values
        output_mw[:, self.numbers] = possible_mw
        terminal_mw = units.terminal_mw(output_mw, q_mvar)[:, self.numbers]
        p_mw = np.divide(terminal_mw, scaling[:, self.numbers], out=values(self.rows, "p_mw"), where=is_cut)
        return values.with_column(self.rows, "p_mw", p_mw)

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        units = Lookup(self.numbers)
        leak_mw = Lookup(self.leak_mw)

        def inflow_mw(t: int, i: int) -> Expr:
            charge_mw = dispatch.forward(t, units[i])
            discharge_mw = dispatch.backward(t, units[i])
            return self._stored_mw(charge_mw, discharge_mw, i) - leak_mw[i]

        grid_forming = [i for i in self.planned if self.forms_grid[i]]
        if dispatch.tracks_energy:
            self.add_energy(dispatch, block, inflow_mw)
            self._add_braking(dispatch, block)
        if dispatch.holds_reserve:
            self._add_reserve(dispatch, block, grid_forming)
        if dispatch.has_scenarios:
            self._add_footroom(dispatch, block, grid_forming)

    def _add_braking(self, dispatch: Dispatch, block: Any) -> None:
        """Leave enough energy and room after the first step to ramp down to zero power.

        A long step limits only the level at its end. The next plans have short steps there, and
        would find a limit broken within it.
        """
        hours = dispatch.hours(0)
        units = Lookup(self.numbers)
        leak_mw = Lookup(self.leak_mw)
        edges_s = dispatch.horizon.edges_s
        # The numbers of control intervals after the first step that end within a longer step.
        counts = np.arange(1, _MOST_BRAKING_STEPS + 1)
        ends_s = (counts + 1) * edges_s[1]
        is_step_end = np.isclose(ends_s[:, None], edges_s).any(axis=1)
        counts = counts[(ends_s < edges_s[-1]) & ~is_step_end].tolist()
        size_mw = np.fmin(np.fmax(self.rows["max_p_mw"], -self.rows["min_p_mw"]), self.sn_mva)
        # By direction: 1 while charging, and -1 while discharging.
        ramp_mw = {1: self.rows["ramp_down_mw_per_h"] * hours, -1: self.rows["ramp_up_mw_per_h"] * hours}
        indices = [
            (0, i, way, k)
            for i in self.planned
            for way in ramp_mw
            for k in counts
            if k * ramp_mw[way][i] < size_mw[i]
        ]

        block.floor_mwh = parameter(self.planned)

        @add_constraint(block, indices)
        def braking(b: Any, t: int, i: int, way: int, k: int) -> Expr:
            slowing_mw = Lookup(ramp_mw[1 if way > 0 else -1])[i]
            mean_mw = dispatch.output(t, units[i]) - way * slowing_mw * (k + 1) / 2
            stored_mw = self._stored_mw(mean_mw, 0, i) if way > 0 else self._stored_mw(0, -mean_mw, i)
            level_mwh = b.energy_mwh[t, i] + k * hours * (stored_mw - leak_mw[i])
            if way > 0:
                return level_mwh <= b.highest_mwh[i]
            return level_mwh >= b.floor_mwh[i]

        def describe(t: int, i: int, *_: int) -> str:
            return f"{self.rows.label(i)} lacks {{amount}} MWh of room to come to rest within its ramps"

        add_slack(block.braking, Priority.STORAGE_LEVEL, describe, lambda *_: 1 / hours)

    def _add_footroom(self, dispatch: Dispatch, block: Any, rows: list[int]) -> None:
        """The surplus that storage can take is limited by its power and by its free capacity."""
        steps = dispatch.steps
        units = self.numbers.tolist()
        block.intake_mw = pyo.Var(steps, rows, bounds=(0, None))

        @block.Constraint(steps, rows)
        def intake_power(b: Any, t: int, i: int) -> Expr:
            return b.intake_mw[t, i] <= dispatch.headroom(t, units[i])

        @block.Constraint(steps, rows)
        def intake_energy(b: Any, t: int, i: int) -> Expr:
            return b.energy_mwh[t, i] + b.intake_mw[t, i] * dispatch.hours(t) <= b.highest_mwh[i]

        def intake_mw(t: int, i: int) -> Expr:
            return block.intake_mw[t, i]

        for i in rows:
            dispatch.footrooms_mw[units[i]] = partial(intake_mw, i=i)

    def _add_reserve(self, dispatch: Dispatch, block: Any, rows: list[int]) -> None:
        """The reserve that storage can give is limited by its power and by its stored energy."""
        steps = dispatch.steps
        units = self.numbers.tolist()
        block.reserve_mw = pyo.Var(steps, rows, bounds=(0, None))

        @block.Constraint(steps, rows)
        def reserve_headroom(b: Any, t: int, i: int) -> Expr:
            return b.reserve_mw[t, i] <= dispatch.footroom(t, units[i])

        @block.Constraint(steps, rows if dispatch.tracks_energy else [])
        def reserve_energy(b: Any, t: int, i: int) -> Expr:
            stored_mw = self._stored_mw(0, b.reserve_mw[t, i], i)
            return b.energy_mwh[t, i] + stored_mw * dispatch.hours(t) >= b.lowest_mwh[t, i]

        def reserve_mw(t: int, i: int) -> Expr:
            return block.reserve_mw[t, i]

        for i in rows:
            dispatch.reserves_mw[units[i]] = partial(reserve_mw, i=i)

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        inputs = super().dispatch_inputs(dispatch, limits, state)
        if not inputs:
            return inputs
        low_mwh, _ = self.range_mwh(limits.values)
        floor_mwh = np.minimum(low_mwh.min(axis=0), state.energy_mwh[self.NAME])
        return inputs | {"floor_mwh": floor_mwh[self.planned]}

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        rows = self.rows
        is_unrated = self.is_dispatched & np.isinf(self.sn_mva)
        remedy = "Give min_p_mw (discharge, negative) and max_p_mw (charge), or sn_mva."
        for column in ("min_p_mw", "max_p_mw"):
            is_missing = np.isnan(rows[column]) & ~values.follows_profile(rows, column)
            cause = f"controllable storage needs {column}."
            yield from rows.findings(is_unrated & is_missing, column, cause, remedy)
