"""The two-stage charger of Luna et al."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ..algebra.modelling import Expr, Priority, add_slack, parameter, total
from ..algebra.program import Inputs
from ..data.errors import Finding
from ..inputs.tables import Column, Table, Tables, planning
from ..inputs.values import Values
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from .battery import BatteryCare


class FloatCharger(BatteryCare):
    """A step that ends above `float_soc_percent` charges at no more than `float_p_mw`. Discharge is free."""

    NAME = "float_charger"
    COLUMNS: ClassVar = {
        "storage": planning(Column("float_soc_percent", low=0, high=100), Column("float_p_mw", low=0))
    }

    def select(self, tables: Tables) -> Table:
        storage = tables["storage"]
        return storage.take(~np.isnan(storage["float_soc_percent"]) | ~np.isnan(storage["float_p_mw"]))

    @property
    def _threshold_mwh(self) -> np.ndarray:
        return self.rows["float_soc_percent"] / 100 * self.rows["max_e_mwh"]

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        steps = dispatch.steps
        batteries = range(len(self.rows))
        units = self.numbers.tolist()
        threshold_mwh = self._threshold_mwh.tolist()
        capacity_mwh = self.rows["max_e_mwh"].tolist()
        floats = dispatch.add_mode(block, "floats", batteries)
        float_mw = self.rows["float_p_mw"].tolist()
        block.bulk_mw = parameter(steps, batteries)

        @block.Constraint(steps, batteries)
        def bulk_level(b: Any, t: int, i: int) -> Expr:
            float_range_mwh = capacity_mwh[i] - threshold_mwh[i]
            return self.level(dispatch, t, i) <= threshold_mwh[i] + float_range_mwh * floats[t, i]

        @block.Constraint(steps, batteries)
        def float_power(b: Any, t: int, i: int) -> Expr:
            return dispatch.output(t, units[i]) <= float_mw[i] + b.bulk_mw[t, i] * (1 - floats[t, i])

        @block.Constraint(steps, [] if dispatch.is_exact else batteries)
        def float_level(b: Any, t: int, i: int) -> Expr:
            battery_block = dispatch.model.component(self.battery.NAME)
            lowest_mwh = battery_block.lowest_mwh[t, int(self.battery_rows[i])]
            return self.level(dispatch, t, i) >= lowest_mwh + (threshold_mwh[i] - lowest_mwh) * floats[t, i]

        def describe(t: int, i: int) -> str:
            return f"{self.rows.label(i)} charges faster than its float_p_mw"

        add_slack(block.bulk_level, Priority.TIMES_AND_RAMPS, describe, lambda t, i: 1 / dispatch.hours(t))
        add_slack(block.float_power, Priority.TIMES_AND_RAMPS, describe)
        if dispatch.settings.float_policy:
            self._add_policy(dispatch, block)

    def _add_policy(self, dispatch: Dispatch, block: Any) -> None:
        """Import only as far as the batteries are not full, and curtail only as far as they are."""
        units = self.units
        steps = dispatch.steps
        batteries = range(len(self.rows))
        block.most_mw = parameter(steps, range(len(units)))

        def share_not_full(t: int) -> Expr:
            return total(1 - block.floats[t, i] for i in batteries) / len(batteries)

        @block.Constraint(steps, np.flatnonzero(units.is_utility).tolist())
        def no_import_when_full(b: Any, t: int, u: int) -> Expr:
            return dispatch.output(t, u) <= b.most_mw[t, u] * share_not_full(t)

        @block.Constraint(steps, dispatch.renewables)
        def curtail_only_when_full(b: Any, t: int, u: int) -> Expr:
            return dispatch.output(t, u) >= b.most_mw[t, u] * share_not_full(t)

        add_slack(
            block.no_import_when_full,
            Priority.RESERVE,
            lambda t, u: f"{units.label(u)} imports against float_policy",
        )
        add_slack(
            block.curtail_only_when_full,
            Priority.RESERVE,
            lambda t, u: f"{units.label(u)} is curtailed against float_policy",
        )

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        _, highest_mw = limits.bounds_mw(dispatch.is_exact)
        inputs: Inputs = {"bulk_mw": np.maximum(highest_mw[:, self.numbers] - self.rows["float_p_mw"], 0)}
        if dispatch.settings.float_policy:
            inputs["most_mw"] = np.minimum(limits.rated_max_mw, limits.reach_mw * 2) * limits.available
        return inputs

    def real_time_range(
        self, limits: OperatingLimits, state: State, hours: float, low: np.ndarray, high: np.ndarray
    ) -> None:
        room_mwh = self._threshold_mwh - state.energy_mwh[self.battery.NAME][self.battery_rows]
        stored_mw = room_mwh / hours + self.rows["self_discharge_mw"]
        bulk_mw = stored_mw * 100 / self.rows["charge_efficiency_percent"]
        allowed_mw = np.maximum(bulk_mw, self.rows["float_p_mw"])
        high[self.numbers] = np.minimum(high[self.numbers], allowed_mw)

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from super().planning_findings(values)
        for column in ("float_soc_percent", "float_p_mw"):
            cause = f"a two-stage charger needs {column} too."
            yield from self.rows.findings(np.isnan(self.rows[column]), column, cause, "Give it a value.")
