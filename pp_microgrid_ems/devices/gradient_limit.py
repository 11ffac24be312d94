"""A battery's adaptive limit on its change of power, after Agnoletto et al."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_slack, parameter
from ..algebra.program import Inputs
from ..inputs.tables import Column, Table, Tables, planning
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from .battery import BatteryCare


class GradientLimit(BatteryCare):
    """In a control interval the power changes by at most `max_step_percent` of the battery's highest.

    Within one interval at full power of a limit of charge, it may change by as much as it last was,
    and so stop at once. A plan's later steps use that freedom only to slow down towards the limit.
    """

    NAME = "gradient_limit"
    COLUMNS: ClassVar = {"storage": planning(Column("max_step_percent", positive=True))}

    def select(self, tables: Tables) -> Table:
        return tables["storage"].take(tables["storage"]["max_step_percent"] > 0)

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        steps = dispatch.steps
        batteries = range(len(self.rows))
        block.previous_mw = parameter(batteries)
        block.span_mw = parameter(batteries)
        block.allowed_mw = parameter(steps, batteries)
        block.may_stop = parameter(steps, batteries)
        self._add_limit(dispatch, block, "full", sign=1)
        self._add_limit(dispatch, block, "empty", sign=-1)

    def _add_limit(self, dispatch: Dispatch, block: Any, end: str, sign: int) -> None:
        """Limit how fast the power falls (`sign` 1) or rises (-1), unless it stops near that `end`."""
        steps = dispatch.steps
        batteries = range(len(self.rows))
        units = self.numbers.tolist()
        stops = dispatch.add_mode(block, f"stops_when_{end}", batteries, block.may_stop)
        threshold_mwh = parameter(steps, batteries)
        block.add_component(f"nearly_{end}_mwh", threshold_mwh)

        def slows(b: Any, t: int, i: int) -> Expr:
            before_mw = dispatch.output(t - 1, units[i]) if t else b.previous_mw[i]
            change_mw = sign * (before_mw - dispatch.output(t, units[i]))
            return change_mw <= b.allowed_mw[t, i] + b.span_mw[i] * stops[t, i]

        def keeps_direction(b: Any, t: int, i: int) -> Expr:
            return -sign * dispatch.output(t, units[i]) <= b.span_mw[i] * (1 - stops[t, i])

        def is_near(b: Any, t: int, i: int) -> Expr:
            short_mwh = sign * (threshold_mwh[t, i] - self.level(dispatch, t - 1, i))
            return short_mwh <= 2 * float(self.rows["max_e_mwh"][i]) * (1 - stops[t, i])

        def describe(t: int, i: int) -> str:
            return f"{self.rows.label(i)} passes its max_step_percent by {{amount}} MW"

        for rule in (slows, keeps_direction):
            constraint = pyo.Constraint(steps, batteries, rule=rule)
            block.add_component(f"{rule.__name__}_{end}", constraint)
            add_slack(constraint, Priority.TIMES_AND_RAMPS, describe)
        if not dispatch.is_exact:
            block.add_component(f"is_nearly_{end}", pyo.Constraint(steps[1:], batteries, rule=is_near))

    def _regions(
        self, limits: OperatingLimits, interval_h: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The highest power, and for each step the levels at which the battery is nearly empty, or full."""
        most_mw = np.maximum(limits.rated_max_mw, -limits.rated_min_mw).max(axis=0)[self.numbers]
        lowest_mwh, highest_mwh = self.battery.range_mwh(limits.values)
        positions = self.battery_rows
        charge_mwh = most_mw * interval_h * (1 + 1e-6)
        discharge_mwh = charge_mwh * 100 / self.rows["discharge_efficiency_percent"]
        return most_mw, lowest_mwh[:, positions] + discharge_mwh, highest_mwh[:, positions] - charge_mwh

    def _allowed_now_mw(self, limits: OperatingLimits, state: State, interval_h: float) -> np.ndarray:
        most_mw, nearly_empty_mwh, nearly_full_mwh = self._regions(limits, interval_h)
        level_mwh = state.energy_mwh[self.battery.NAME][self.battery_rows]
        is_near = (level_mwh < nearly_empty_mwh[0]) | (level_mwh > nearly_full_mwh[0])
        previous_mw = np.abs(np.nan_to_num(state.output_mw[self.numbers]))
        return np.maximum(self.rows["max_step_percent"] / 100 * most_mw, previous_mw * is_near)

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        gaps_h = dispatch.horizon.ramp_hours
        most_mw, nearly_empty_mwh, nearly_full_mwh = self._regions(limits, gaps_h[0])
        allowed_mw = self.rows["max_step_percent"] / 100 * most_mw * gaps_h[:, None] / gaps_h[0]
        allowed_mw[0] = self._allowed_now_mw(limits, state, gaps_h[0])
        is_in_service = limits.available[:, self.numbers]
        is_later_step = np.arange(limits.steps) > 0
        may_stop = (allowed_mw < most_mw) & is_in_service & is_later_step[:, None]
        return {
            "previous_mw": np.nan_to_num(state.output_mw[self.numbers]),
            "span_mw": 2 * most_mw,
            "allowed_mw": np.where(is_in_service, allowed_mw, np.inf),
            "may_stop": may_stop,
            "nearly_empty_mwh": nearly_empty_mwh,
            "nearly_full_mwh": nearly_full_mwh,
        }

    def real_time_range(
        self, limits: OperatingLimits, state: State, hours: float, low: np.ndarray, high: np.ndarray
    ) -> None:
        previous_mw = np.nan_to_num(state.output_mw[self.numbers])
        units = self.numbers
        allowed_mw = self._allowed_now_mw(limits, state, limits.clock.hours[0])
        lowest_mw = np.clip(previous_mw - allowed_mw, low[units], high[units])
        highest_mw = np.clip(previous_mw + allowed_mw, low[units], high[units])
        low[units] = lowest_mw
        high[units] = highest_mw
