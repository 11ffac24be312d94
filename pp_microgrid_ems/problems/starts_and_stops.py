"""Starts, stops, and up and down times in the unit commitment."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, Relaxes, add_slack, parameter, total
from ..algebra.program import Inputs
from ..model.commitment import TIME_TOLERANCE_H, Switching
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from .identical_engines import IdenticalEngines


class StartsAndStops:
    """A first step that differs from the state is a start or a stop."""

    def __init__(self, switching: Switching) -> None:
        self._switching = switching

    def tracked(self, dispatch: Dispatch) -> list[int]:
        """The units whose starts and stops the model must know."""
        return [
            u
            for u in dispatch.committable
            if self._switching.matters[u] or dispatch.settings.commitment_minutes
        ]

    def add(self, dispatch: Dispatch, block: Any) -> None:
        tracked = self.tracked(dispatch)
        self._add_output_limits(dispatch, block)
        self._add_up_and_down_times(dispatch, block, tracked)
        if dispatch.settings.commitment_minutes:
            self._add_periods(dispatch, block, tracked)
        cost_eur = self._switching.cost_eur
        dispatch.charge_once(tracked, lambda t, u: cost_eur(block.start[t, u], block.stop[t, u], u))

    def _add_output_limits(self, dispatch: Dispatch, block: Any) -> None:
        steps = dispatch.steps
        units = dispatch.committable
        block.min_mw = parameter(steps, units)
        block.max_mw = parameter(steps, units)

        @block.Constraint(steps, units)
        def max_output(b: Any, t: int, u: int) -> Expr:
            return dispatch.output(t, u) <= b.max_mw[t, u] * dispatch.on(t, u)

        @block.Constraint(steps, units)
        def min_output(b: Any, t: int, u: int) -> Expr:
            return dispatch.output(t, u) >= b.min_mw[t, u] * dispatch.on(t, u)

    def _add_up_and_down_times(self, dispatch: Dispatch, block: Any, tracked: list[int]) -> None:
        model = dispatch.model
        steps = dispatch.steps
        block.was_on = parameter(tracked)
        block.held_on = parameter(steps, tracked)
        block.held_off = parameter(steps, tracked)
        count = {u: dispatch.counts.get(u, 1) for u in tracked}
        block.start = pyo.Var(steps, tracked, bounds=lambda b, t, u: (0, count[u]))
        block.stop = pyo.Var(steps, tracked, bounds=lambda b, t, u: (0, count[u]))

        @block.Constraint(steps, tracked)
        def transition(b: Any, t: int, u: int) -> Expr:
            before = model.committed[t - 1, u] if t else b.was_on[u]
            return b.start[t, u] - b.stop[t, u] == model.committed[t, u] - before

        def recent(t: int, hours: float) -> range:
            starts_h = dispatch.horizon.starts_h
            first = np.searchsorted(starts_h, starts_h[t] - hours + TIME_TOLERANCE_H, side="right")
            return range(min(int(first), t), t + 1)

        @block.Constraint(steps, tracked)
        def min_up_time(b: Any, t: int, u: int) -> Expr:
            started = total(b.start[k, u] for k in recent(t, self._switching.up_h[u]))
            return started + b.held_on[t, u] <= model.committed[t, u]

        @block.Constraint(steps, tracked)
        def min_down_time(b: Any, t: int, u: int) -> Expr:
            stopped = total(b.stop[k, u] for k in recent(t, self._switching.down_h[u]))
            return stopped + b.held_off[t, u] <= count[u] - model.committed[t, u]

        self._add_slack(block.min_up_time, "is off within its min_up_time_h")
        self._add_slack(block.min_down_time, "is on within its min_down_time_h")

    def _add_periods(self, dispatch: Dispatch, block: Any, tracked: list[int]) -> None:
        block.most_switches = parameter(dispatch.steps, tracked)

        @block.Constraint(dispatch.steps, tracked)
        def period(b: Any, t: int, u: int) -> Expr:
            return b.start[t, u] + b.stop[t, u] <= b.most_switches[t, u]

        self._add_slack(block.period, "switches within a period of commitment_minutes")

    def _add_slack(self, constraint: Any, text: str) -> None:
        units = self._switching.units
        add_slack(
            constraint,
            Priority.TIMES_AND_RAMPS,
            lambda t, u: f"{units.label(u)} {text}",
            lambda t, u: float(units.size_mva[u]),
            kind=Relaxes.SWITCHING,
        )

    def inputs(
        self, dispatch: Dispatch, limits: OperatingLimits, state: State, identical: IdenticalEngines
    ) -> Inputs:
        available = limits.available
        tracked = self.tracked(dispatch)
        held = self._switching.is_held(state, dispatch.horizon.starts_h[:, None])
        # An outage releases a unit from its minimum up time, even after the outage is over.
        had_no_outage = np.minimum.accumulate(available)
        held_on = np.where(available, held & state.running & had_no_outage, -1.0)
        inputs: Inputs = {
            "min_mw": limits.rated_min_mw[:, dispatch.committable],
            "max_mw": limits.rated_max_mw[:, dispatch.committable],
            "was_on": identical.fold(state.running)[tracked],
            "held_on": identical.fold(held_on)[:, tracked],
            "held_off": identical.fold(held & ~state.running)[:, tracked],
        }
        minutes = dispatch.settings.commitment_minutes
        if minutes:
            starts_s = limits.clock.edges_s[:-1]
            previous_start_s = starts_s[0] - dispatch.horizon.interval_s
            periods = (np.append(previous_start_s, starts_s) + 1e-3) // (60 * minutes)
            may_switch = (np.diff(periods) > 0)[:, None] | ~available
            inputs["most_switches"] = np.where(may_switch, np.inf, 0)[:, tracked]
        return inputs
