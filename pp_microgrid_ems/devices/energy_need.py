"""Flexible demand: a controllable `load` that needs some energy within a window of each day."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, Relaxes, add_slack, parameter
from ..algebra.program import Inputs, Instance
from ..data.clock import Clock
from ..data.errors import Finding
from ..data.horizon import DAY_S
from ..inputs.tables import Column, Table, Tables, Varies, planning
from ..inputs.values import Values
from ..model.device import DeviceRule
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import Figures, State


class _Windows(NamedTuple):
    """Arrays are (step, row). A step that touches two windows serves the one that it overlaps most."""

    share: np.ndarray  # Of the step that lies within the window.
    goes_on: np.ndarray  # The next step serves the same window.
    hours_left: np.ndarray


class EnergyNeed(DeviceRule):
    """Its state is the energy delivered in the present window."""

    NAME = "energy_need"
    STATE = ("delivered_mwh",)
    COLUMNS: ClassVar = {
        "load": planning(
            Column("energy_mwh", low=0),
            Column("window_start_h", 0.0, low=0, high=24),
            Column("window_end_h", 24.0, low=0, high=24),
            Column("delivered_mwh", 0.0, low=0, varies=Varies.AS_STATE),
        )
    }

    def select(self, tables: Tables) -> Table:
        return tables["load"].take(~np.isnan(tables["load"]["energy_mwh"]))

    @property
    def _length_h(self) -> np.ndarray:
        return 24 - (self.rows["window_start_h"] - self.rows["window_end_h"]) % 24

    def _windows(self, clock: Clock) -> _Windows:
        edges_s = clock.edges_s
        columns = []
        days = np.arange(-1, (edges_s[-1] - edges_s[0]) // DAY_S + 2)
        for start_h, length_h in zip(self.rows["window_start_h"], self._length_h, strict=True):
            opens_s = clock.daily_s(start_h, days)
            closes_s = clock.daily_s(start_h + length_h, days)
            overlap_s = np.minimum(edges_s[1:, None], closes_s) - np.maximum(edges_s[:-1, None], opens_s)
            window = overlap_s.argmax(axis=1)
            share = overlap_s.max(axis=1).clip(0) / np.diff(edges_s)
            left_s = (closes_s[window] - edges_s[1:]).clip(0) * (share > 0)
            goes_on = (left_s > 0) & np.append(window[1:] == window[:-1], True)
            columns.append((share, goes_on, goes_on * left_s / 3600))
        shares, goes_on, hours_left = zip(*columns, strict=True)
        return _Windows(np.column_stack(shares), np.column_stack(goes_on), np.column_stack(hours_left))

    def cap_output(self, limits: OperatingLimits, highest_mw: np.ndarray) -> None:
        highest_mw[:, self.numbers] *= self._windows(limits.clock).share

    def _least_mwh(self, limits: OperatingLimits, windows: _Windows) -> np.ndarray:
        """What must be delivered by the end of each step, if all is to be by the end of the window."""
        most_mw = np.minimum(limits.values(self.rows, "max_p_mw"), self.units.sn_mva[self.numbers])
        least_mwh = self.rows["energy_mwh"] - most_mw * windows.hours_left
        applies = (windows.share > 0) & limits.values(self.rows, "in_service")
        return np.where(applies, least_mwh, -np.inf)

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        steps = dispatch.steps
        loads = range(len(self.rows))
        units = self.numbers.tolist()
        block.initial_mwh = parameter(loads)
        block.most_mwh = parameter(loads)
        block.planned_mwh = parameter(loads)
        block.goes_on = parameter(steps, loads)
        block.least_mwh = parameter(steps, loads)
        block.delivered_mwh = pyo.Var(steps, loads)

        @block.Constraint(steps, loads)
        def energy_balance(b: Any, t: int, i: int) -> Expr:
            before_mwh = b.goes_on[t - 1, i] * b.delivered_mwh[t - 1, i] if t else b.initial_mwh[i]
            return b.delivered_mwh[t, i] == before_mwh + dispatch.output(t, units[i]) * dispatch.hours(t)

        @block.Constraint(steps, loads)
        def enough(b: Any, t: int, i: int) -> Expr:
            return b.delivered_mwh[t, i] >= b.least_mwh[t, i]

        @block.Constraint(steps, loads)
        def no_more(b: Any, t: int, i: int) -> Expr:
            return b.delivered_mwh[t, i] <= b.most_mwh[i]

        @block.Constraint([steps[-1]], loads)
        def final_min(b: Any, t: int, i: int) -> Expr:
            return b.delivered_mwh[t, i] >= b.planned_mwh[i]

        def relax(constraint: Any, priority: Priority, text: str, kind: Relaxes = Relaxes.LIMIT) -> None:
            add_slack(
                constraint,
                priority,
                describe=lambda t, i: f"{self.rows.label(i)} {text}",
                size_mw=lambda t, i: 1 / dispatch.hours(t),
                kind=kind,
            )

        relax(block.enough, Priority.LOAD, "gets {amount} MWh less than its energy_mwh")
        relax(block.no_more, Priority.LOAD, "gets {amount} MWh more than its energy_mwh")
        relax(block.final_min, Priority.STORAGE_LEVEL, "is {amount} MWh behind its plan", Relaxes.FINAL_MIN)

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        windows = self._windows(limits.clock)
        initial_mwh = state.carried[self.NAME]["delivered_mwh"] * (windows.share[0] > 0)
        is_last_step = np.arange(limits.steps) == limits.steps - 1
        is_due = ~windows.goes_on | is_last_step[:, None]
        return {
            "initial_mwh": initial_mwh,
            "goes_on": windows.goes_on,
            "least_mwh": np.where(is_due, self._least_mwh(limits, windows), -np.inf),
            "most_mwh": np.maximum(self.rows["energy_mwh"], initial_mwh),
            "planned_mwh": -np.inf,
        }

    def opf_inputs(self, plan: Instance, limits: OperatingLimits, state: State, steps: int) -> Inputs:
        if steps >= limits.steps:
            return {}
        return {"planned_mwh": plan[f"{self.NAME}.delivered_mwh"][steps - 1]}

    def real_time_range(
        self, limits: OperatingLimits, state: State, hours: float, low: np.ndarray, high: np.ndarray
    ) -> None:
        delivered_mwh = state.carried[self.NAME]["delivered_mwh"]
        units = self.numbers
        least_mwh = self._least_mwh(limits, self._windows(limits.clock))[0]
        remaining_mwh = np.maximum(self.rows["energy_mwh"] - delivered_mwh, 0)
        high[units] = np.minimum(high[units], remaining_mwh / hours)
        low[units] = np.maximum(low[units], (least_mwh - delivered_mwh) / hours)

    def account(self, point: OperatingPoint, carried: Figures) -> Figures:
        clock = point.limits.clock
        delivered_mwh = carried["delivered_mwh"] + point.output_mw[self.numbers] * clock.hours[point.step]
        goes_on = self._windows(clock).goes_on[point.step]
        return {"delivered_mwh": np.maximum(delivered_mwh, 0) * goes_on}

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        rows = self.rows
        load = self.tables["load"]
        has_window = (load["window_start_h"] != 0) | (load["window_end_h"] != 24)
        lacks_energy = has_window & np.isnan(load["energy_mwh"])
        cause = "it has a window but no energy_mwh."
        yield from load.findings(lacks_energy, "energy_mwh", cause, "Give the energy.")

        cause = "energy_mwh needs a controllable load."
        yield from rows.findings(~rows["controllable"], "controllable", cause, "Set controllable to True.")

        is_unlimited = np.isnan(rows["max_p_mw"]) & ~values.follows_profile(rows, "max_p_mw")
        cause = "energy_mwh needs max_p_mw."
        yield from rows.findings(is_unlimited, "max_p_mw", cause, "Give its highest power.")

        cause = "energy_mwh {energy_mwh:g} does not fit into the window at max_p_mw {max_p_mw:g}."
        too_much = rows["energy_mwh"] > rows["max_p_mw"] * self._length_h * (1 + 1e-9)
        yield from rows.findings(too_much, "energy_mwh", cause, "Lower it, or widen the window.")
