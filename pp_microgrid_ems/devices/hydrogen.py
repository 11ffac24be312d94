"""The hydrogen tank, which electrolysers fill and fuel cells empty."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, total
from ..data.errors import Finding
from ..inputs.tables import Column, planning
from ..inputs.values import Values
from ..model.dispatch import Dispatch
from ..model.store import STORE_COLUMNS, Store

_TANK_COLUMNS = (
    Column("tank", refers_to="hydrogen_tank"),
    *planning(Column("tank_efficiency_percent", 100.0, positive=True, high=100)),
)


class HydrogenTank(Store):
    NAME = "tank"
    COLUMNS: ClassVar = {"hydrogen_tank": STORE_COLUMNS, "load": _TANK_COLUMNS, "sgen": _TANK_COLUMNS}

    @cached_property
    def _hydrogen_per_mw(self) -> np.ndarray:
        """What each unit's output adds to each tank, (tanks, units)."""
        units = self.units
        efficiency = units.column("tank_efficiency_percent", 100.0) / 100
        gain = np.where(units.injects < 0, efficiency, -1 / efficiency)
        is_connected = units.column("tank", -1) == self.rows.positions[:, None]
        return is_connected * gain

    @property
    def outward_efficiency(self) -> np.ndarray:
        drawn_per_mw = np.where(self._hydrogen_per_mw < 0, -self._hydrogen_per_mw, np.inf)
        return 1 / drawn_per_mw.min(axis=1, initial=np.inf)

    def inflow_mw(self, output_mw: np.ndarray) -> np.ndarray:
        return output_mw @ self._hydrogen_per_mw.T

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        gains = [{u: gain for u, gain in enumerate(row) if gain} for row in self._hydrogen_per_mw.tolist()]

        def inflow_mw(t: int, i: int) -> Expr:
            return total(gain * dispatch.output(t, u) for u, gain in gains[i].items())

        if dispatch.tracks_energy:
            self.add_energy(dispatch, block, inflow_mw)
        if dispatch.holds_reserve:
            fuel_cells = [{u: gain for u, gain in row.items() if gain < 0} for row in gains]
            self._add_reserve(dispatch, block, fuel_cells)

    def _add_reserve(self, dispatch: Dispatch, block: Any, fuel_cells: list[dict[int, float]]) -> None:
        """A fuel cell's headroom counts only as far as its tank can back it."""
        steps = dispatch.steps
        units = [u for cells in fuel_cells for u in cells]
        block.reserve_mw = pyo.Var(steps, units, bounds=(0, None))

        @block.Constraint(steps, units)
        def reserve_headroom(b: Any, t: int, u: int) -> Expr:
            return b.reserve_mw[t, u] <= dispatch.headroom(t, u)

        @block.Constraint(steps, self.planned if dispatch.tracks_energy else [])
        def reserve_energy(b: Any, t: int, i: int) -> Expr:
            drawn_mw = total(gain * b.reserve_mw[t, u] for u, gain in fuel_cells[i].items())
            return b.energy_mwh[t, i] + drawn_mw * dispatch.hours(t) >= b.lowest_mwh[t, i]

        def reserve_mw(t: int, u: int) -> Expr:
            return block.reserve_mw[t, u]

        for u in units:
            dispatch.reserves_mw[u] = partial(reserve_mw, u=u)

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        for rows in (self.tables["load"], self.tables["sgen"]):
            cause = "a unit with a tank cannot run backwards, but min_p_mw is {min_p_mw:g}."
            runs_backwards = (rows["tank"] >= 0) & (rows["min_p_mw"] < 0)
            yield from rows.findings(runs_backwards, "min_p_mw", cause, "Give at least 0.")
