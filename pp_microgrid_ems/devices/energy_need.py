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
from ..model.commitment import TIME_TOLERANCE_H
from ..model.device import DeviceRule
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import Figures, State

_POWER_COLUMNS = "in_service", "min_p_mw", "max_p_mw", "p_mw", "scaling"
# A load that lacks no more than this share of its energy has had it all.
_ROUNDING = 1e-5
# A committable load that cannot get exactly its energy should get too much, rather than too little.
_WEIGHT_OF_EXCESS = 0.1


class _Windows(NamedTuple):
    """Arrays are (step, row). A step that touches two windows serves the one that it overlaps most."""

    share: np.ndarray  # Of the step that lies within the window.
    goes_on: np.ndarray  # The next step serves the same window.
    opens_s: np.ndarray
    closes_s: np.ndarray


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

    def _opening_times_s(self, clock: Clock) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each row, when its windows around the clock's steps open, and when they close."""
        days = np.arange(-1, (clock.edges_s[-1] - clock.edges_s[0]) // DAY_S + 2)
        for start_h, length_h in zip(self.rows["window_start_h"], self._length_h, strict=True):
            yield clock.daily_s(start_h, days), clock.daily_s(start_h + length_h, days)

    def deadlines_s(self, clock: Clock) -> np.ndarray:
        return np.ravel(list(self._opening_times_s(clock)))

    def _windows(self, clock: Clock) -> _Windows:
        edges_s = clock.edges_s
        columns = []
        for opens_s, closes_s in self._opening_times_s(clock):
            overlap_s = np.minimum(edges_s[1:, None], closes_s) - np.maximum(edges_s[:-1, None], opens_s)
            window = overlap_s.argmax(axis=1)
            share = overlap_s.max(axis=1).clip(0) / np.diff(edges_s)
            left_s = (closes_s[window] - edges_s[1:]).clip(0) * (share > 0)
            goes_on = (left_s > 0) & np.append(window[1:] == window[:-1], True)
            columns.append((share, goes_on, opens_s[window], closes_s[window]))
        return _Windows(*map(np.column_stack, zip(*columns, strict=True)))

    def cap_output(self, limits: OperatingLimits, highest_mw: np.ndarray) -> None:
        highest_mw[:, self.numbers] *= self._windows(limits.clock).share

    def _highest_mw(self, values: Values) -> np.ndarray:
        """What each load can draw, (step, row)."""
        highest_mw = np.fmin(values(self.rows, "max_p_mw"), self.units.sn_mva[self.numbers])
        offered_mw = np.maximum(values(self.rows, "p_mw") * values(self.rows, "scaling"), 0)
        is_offered = self.units.follows_availability[self.numbers]
        highest_mw = np.where(is_offered, np.minimum(highest_mw, offered_mw), highest_mw)
        return np.where(values(self.rows, "in_service"), highest_mw, 0.0)

    def _running_mw(self, values: Values) -> np.ndarray:
        """The least that a committable load draws while it runs, (step, row)."""
        return values(self.rows, "min_p_mw", 0.0).clip(0) * self.rows["committable"]

    def _later_mwh(self, limits: OperatingLimits, windows: _Windows) -> np.ndarray:
        """What each load can still take after the last step, in the window that is open then."""
        start_s = limits.clock.edges_s[0]
        end_s = limits.clock.edges_s[-1]
        interval_s = limits.clock.edges_s[1] - start_s
        closes_s = np.where(windows.goes_on[-1], windows.closes_s[-1], end_s)
        edges_s = np.arange(start_s, closes_s.max() + interval_s, interval_s)
        values = limits.values
        steps = slice(-1, None)
        if limits.outlook and values.follows_profile(self.rows, *_POWER_COLUMNS).any():
            values = limits.outlook.window(values.tables, edges_s, present=values)
            steps = slice(None)
        open_s = np.minimum(edges_s[1:, None], closes_s) - np.maximum(edges_s[:-1, None], end_s)
        mean_mw = self._highest_mw(values)[steps] * open_s.clip(0) / interval_s
        can_run = mean_mw >= self._running_mw(values)[steps] * (1 - _ROUNDING)
        return (mean_mw * can_run).sum(axis=0) * interval_s / 3600

    def _least_mwh(self, limits: OperatingLimits, windows: _Windows) -> np.ndarray:
        """What must be delivered by the end of the last step in which a load is there for its window."""
        is_there = (windows.share > 0) & limits.values(self.rows, "in_service")
        least_mwh = np.full(is_there.shape, -np.inf)
        due_mwh = self.rows["energy_mwh"] - self._later_mwh(limits, windows)
        for t in reversed(range(limits.steps)):
            due_mwh = np.where(windows.goes_on[t], due_mwh, self.rows["energy_mwh"])
            least_mwh[t] = np.where(is_there[t], due_mwh, -np.inf)
            due_mwh = np.where(is_there[t], -np.inf, due_mwh)
        return least_mwh

    def _most_mwh(self, limits: OperatingLimits, windows: _Windows, state: State) -> np.ndarray:
        """`energy_mwh`, or the next amount above it that a load can take in whole steps, (step, row)."""
        energy_mwh = self.rows["energy_mwh"]
        up_h = self.rows["min_up_time_h"]
        is_running = state.running[self.numbers]
        held_h = (up_h - state.time_in_state_h[self.numbers]).clip(0) * is_running
        in_first_window = (windows.opens_s == windows.opens_s[0]) & (windows.share[0] > 0)
        before_mwh = state.carried[self.NAME]["delivered_mwh"] * in_first_window
        remaining_mwh = (energy_mwh * (1 - _ROUNDING) - before_mwh).clip(0)
        shortest_run_h = np.where(in_first_window & is_running, held_h, up_h * (remaining_mwh > 0))

        highest_mw = self._highest_mw(limits.values)
        needed_h = np.divide(remaining_mwh, highest_mw, out=np.zeros(highest_mw.shape), where=highest_mw > 0)
        hours = limits.clock.hours[:, None]
        run_h = np.ceil(np.maximum(needed_h, shortest_run_h - TIME_TOLERANCE_H) / hours) * hours
        whole_steps_mwh = before_mwh + run_h * self._running_mw(limits.values) * (windows.share > 0)
        most_mwh = np.maximum(energy_mwh, whole_steps_mwh)
        for t in range(1, limits.steps):
            most_mwh[t] = np.maximum(most_mwh[t], most_mwh[t - 1] * windows.goes_on[t - 1])
        return most_mwh

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        steps = dispatch.steps
        loads = range(len(self.rows))
        units = self.numbers.tolist()
        block.initial_mwh = parameter(loads)
        block.most_mwh = parameter(steps, loads)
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
            return b.delivered_mwh[t, i] <= b.most_mwh[t, i]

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
        add_slack(
            block.no_more,
            Priority.LOAD,
            describe=lambda t, i: f"{self.rows.label(i)} gets {{amount}} MWh more than its energy_mwh",
            size_mw=lambda t, i: (
                (_WEIGHT_OF_EXCESS if self.rows["committable"][i] else 1) / dispatch.hours(t)
            ),
        )
        relax(block.final_min, Priority.STORAGE_LEVEL, "is {amount} MWh behind its plan", Relaxes.FINAL_MIN)

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        windows = self._windows(limits.clock)
        initial_mwh = state.carried[self.NAME]["delivered_mwh"] * (windows.share[0] > 0)
        least_mwh = self._least_mwh(limits, windows)
        least_mwh[0] = np.where(self._has_left(limits, windows, state), self.rows["energy_mwh"], least_mwh[0])
        return {
            "initial_mwh": initial_mwh,
            "goes_on": windows.goes_on,
            "least_mwh": least_mwh,
            "most_mwh": self._most_mwh(limits, windows, state),
            "planned_mwh": -np.inf,
        }

    def _has_left(self, limits: OperatingLimits, windows: _Windows, state: State) -> np.ndarray:
        """Which loads have just gone, not to return within their window. It may have come as a surprise."""
        in_window = (windows.opens_s == windows.opens_s[0]) & (windows.share > 0)
        is_expected = (in_window & limits.values(self.rows, "in_service")).any(axis=0)
        was_open = in_window[0] & (windows.opens_s[0] < limits.clock.edges_s[0])
        has_left = state.running[self.numbers] & was_open & ~is_expected
        if has_left.any():
            has_left &= ~in_window[-1] | (self._later_mwh(limits, windows) == 0)
        return has_left

    def opf_inputs(self, plan: Instance, limits: OperatingLimits, state: State, steps: int) -> Inputs:
        if steps >= limits.steps:
            return {}
        return {"planned_mwh": plan[f"{self.NAME}.delivered_mwh"][steps - 1]}

    def real_time_range(
        self, limits: OperatingLimits, state: State, hours: float, low: np.ndarray, high: np.ndarray
    ) -> None:
        delivered_mwh = state.carried[self.NAME]["delivered_mwh"]
        units = self.numbers
        windows = self._windows(limits.clock)
        least_mwh = self._least_mwh(limits, windows)[0]
        remaining_mwh = np.maximum(self._most_mwh(limits, windows, state)[0] - delivered_mwh, 0)
        high[units] = np.minimum(high[units], remaining_mwh / hours)
        low[units] = np.maximum(low[units], (least_mwh - delivered_mwh) / hours)

    def must_run(self, limits: OperatingLimits, state: State) -> np.ndarray:
        least_mwh = self._least_mwh(limits, self._windows(limits.clock))[0]
        due_mwh = least_mwh - state.carried[self.NAME]["delivered_mwh"]
        return self.numbers[due_mwh > _ROUNDING * self.rows["energy_mwh"]]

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
