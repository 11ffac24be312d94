"""What batteries and hydrogen tanks share: a level of energy that carries over."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, Relaxes, add_slack, parameter
from ..algebra.program import Inputs
from ..data.errors import Finding
from ..inputs.tables import Column, Tables, Varies, planning
from ..inputs.values import Values
from .device import Device
from .dispatch import Dispatch
from .operating_limits import OperatingLimits
from .state import State

STORE_COLUMNS = planning(
    Column("max_e_mwh"),
    Column("min_e_mwh", 0.0, low=0),
    Column("soc_percent", varies=Varies.AS_STATE),
    Column("min_soc_percent", 0.0, low=0, high=100, varies=Varies.BY_PROFILE),
    Column("max_soc_percent", 100.0, low=0, high=100, varies=Varies.BY_PROFILE),
)
# A level this share of the capacity outside its limits is rounding.
LEVEL_TOLERANCE = 1e-5
# Between equal costs, store a surplus rather than curtail it; see `add_preferences`.
_WORTH_OF_STORED_ENERGY = 0.9


class Store(Device):
    @property
    def planned(self) -> list[int]:
        """The rows whose level the EMS steers."""
        return list(range(len(self.rows)))

    def inflow_mw(self, output_mw: np.ndarray) -> np.ndarray:
        """How fast each level rises at these outputs of all units."""
        raise NotImplementedError

    @property
    def outward_efficiency(self) -> np.ndarray:
        """Of the best way out of each store, without a converter's losses."""
        raise NotImplementedError

    @property
    def idle_inflow_mw(self) -> np.ndarray:
        return self.inflow_mw(np.zeros(len(self.units)))

    def changes_mw(self, outputs_mw: np.ndarray) -> np.ndarray:
        """What each row of outputs adds to the inflow, (row of outputs, store)."""
        return np.array([*map(self.inflow_mw, outputs_mw)]) - self.idle_inflow_mw

    @property
    def capacity_mwh(self) -> np.ndarray:
        return np.where(self.rows["max_e_mwh"] > 0, self.rows["max_e_mwh"], np.nan)

    def level_mwh(self, tables: Tables) -> np.ndarray:
        return tables[self.rows.name]["soc_percent"][self.rows.positions] / 100 * self.capacity_mwh

    def beyond_capacity(self, level_mwh: np.ndarray) -> list[int]:
        """Those of the planned rows."""
        is_beyond = np.abs(level_mwh / self.capacity_mwh - 0.5) > 0.5 + LEVEL_TOLERANCE
        return [row for row in self.planned if is_beyond[row]]

    def range_mwh(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        low = values(self.rows, "min_soc_percent") / 100 * self.capacity_mwh
        high = values(self.rows, "max_soc_percent") / 100 * self.capacity_mwh
        return np.maximum(low, self.rows["min_e_mwh"]), high

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        rows = self.rows.take(np.array(self.planned, int))
        for column in ("max_e_mwh", "soc_percent"):
            yield from rows.findings(
                np.isnan(rows[column]), column, f"{column} is missing.", "Give it a value."
            )
        yield from rows.findings(
            rows["max_e_mwh"] <= 0, "max_e_mwh", "max_e_mwh is {max_e_mwh:g}.", "Give a value above 0."
        )
        impossible = np.abs(rows["soc_percent"] - 50) > 50 + 100 * LEVEL_TOLERANCE
        yield from rows.findings(
            impossible, "soc_percent", "soc_percent is {soc_percent:g}.", "Give 0 to 100."
        )
        yield from values.disordered(rows, "min_soc_percent", "max_soc_percent")
        cause = (
            "min_e_mwh {min_e_mwh:g} is above max_soc_percent {max_soc_percent:g} of max_e_mwh {max_e_mwh:g}."
        )
        too_high = (rows["max_e_mwh"] > 0) & (
            rows["min_e_mwh"] > rows["max_e_mwh"] * rows["max_soc_percent"] / 100
        )
        yield from rows.findings(too_high, "min_e_mwh", cause, "Lower one or raise the other.")

    def add_energy(self, dispatch: Dispatch, block: Any, inflow_mw: Callable[[int, int], Expr]) -> None:
        steps = dispatch.steps
        stores = self.planned
        label = self.rows.label
        last = steps[-1]
        block.initial_mwh = parameter(stores)
        block.final_min_mwh = parameter(stores)
        block.final_max_mwh = parameter(stores)
        block.lowest_mwh = parameter(steps, stores)
        block.highest_mwh = parameter(stores)
        block.min_mwh = parameter(steps, stores)
        block.max_mwh = parameter(steps, stores)
        block.energy_mwh = pyo.Var(
            steps, stores, bounds=lambda b, t, i: (b.lowest_mwh[t, i], b.highest_mwh[i])
        )

        @block.Constraint(steps, stores)
        def energy_balance(b: Any, t: int, i: int) -> Expr:
            before = b.energy_mwh[t - 1, i] if t else b.initial_mwh[i]
            return b.energy_mwh[t, i] == before + inflow_mw(t, i) * dispatch.hours(t)

        block.min_level = pyo.Constraint(
            steps, stores, rule=lambda b, t, i: b.energy_mwh[t, i] >= b.min_mwh[t, i]
        )
        block.max_level = pyo.Constraint(
            steps, stores, rule=lambda b, t, i: b.energy_mwh[t, i] <= b.max_mwh[t, i]
        )
        block.final_min = pyo.Constraint(
            [last], stores, rule=lambda b, t, i: b.energy_mwh[t, i] >= b.final_min_mwh[i]
        )
        block.final_max = pyo.Constraint(
            [last], stores, rule=lambda b, t, i: b.energy_mwh[t, i] <= b.final_max_mwh[i]
        )

        def relax(rows: Any, text: str, kind: Relaxes) -> None:
            add_slack(
                rows,
                Priority.STORAGE_LEVEL,
                describe=lambda t, i: f"{label(i)} {text}",
                size_mw=lambda t, i: 1 / dispatch.hours(t),
                kind=kind,
            )

        relax(block.min_level, "is {amount} MWh below its lowest level", Relaxes.LIMIT)
        relax(block.max_level, "is {amount} MWh above its highest level", Relaxes.LIMIT)
        relax(block.final_min, "ends the horizon {amount} MWh below its terminal level", Relaxes.FINAL_MIN)
        relax(block.final_max, "ends the horizon {amount} MWh above its planned level", Relaxes.FINAL_MAX)
        worth = _WORTH_OF_STORED_ENERGY / dispatch.hours(last)
        dispatch.preferences_mw.append(
            lambda t: -worth * sum(block.energy_mwh[t, i] for i in stores) if t == last else 0
        )

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        """The hard bounds admit the present level; soft limits then steer it back inside."""
        if not dispatch.tracks_energy:
            return {}
        level = state.energy_mwh[self.NAME][self.planned]
        low, high = (limit[:, self.planned] for limit in self.range_mwh(limits.values))
        lowest = np.minimum(low.min(axis=0), level)
        highest = np.maximum(high.max(axis=0), level)
        # A store that leaks may sink as far as it does when left alone.
        lowest = lowest + self.idle_inflow_mw[self.planned] * dispatch.horizon.edges_s[1:, None] / 3600
        tolerance = LEVEL_TOLERANCE * self.capacity_mwh[self.planned]
        return {
            "initial_mwh": level,
            "lowest_mwh": lowest,
            "highest_mwh": highest,
            "min_mwh": np.where(
                (low > lowest + tolerance) | (self.idle_inflow_mw[self.planned] < 0), low, -np.inf
            ),
            "max_mwh": np.where(high < highest - tolerance, high, np.inf),
            "final_min_mwh": -np.inf,
            "final_max_mwh": np.inf,
        }

    def violations(self, values: Values, step: int, level_mwh: np.ndarray) -> Iterator[str]:
        low, high = (limit[step] for limit in self.range_mwh(values))
        outside = np.maximum(low - level_mwh, level_mwh - high) > LEVEL_TOLERANCE * self.capacity_mwh
        for row in np.flatnonzero(outside).tolist():
            percent = 100 * level_mwh[row] / self.capacity_mwh[row]
            yield f"{self.rows.label(row)} is outside its limits at a charge of {percent:.6g}%"
