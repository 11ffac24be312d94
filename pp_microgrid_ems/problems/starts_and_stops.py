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
        model = dispatch.model
        steps = dispatch.steps
        units = dispatch.committable
        tracked = self.tracked(dispatch)
        block.min_mw = parameter(steps, units)
        block.max_mw = parameter(steps, units)
        block.max_output = pyo.Constraint(
            steps, units, rule=lambda b, t, u: dispatch.output(t, u) <= b.max_mw[t, u] * dispatch.on(t, u)
        )
        block.min_output = pyo.Constraint(
            steps, units, rule=lambda b, t, u: dispatch.output(t, u) >= b.min_mw[t, u] * dispatch.on(t, u)
        )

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

        label = self._switching.units.label

        def size_mw(t: int, u: int) -> float:
            return float(self._switching.units.size_mva[u])

        add_slack(
            block.min_up_time,
            Priority.TIMES_AND_RAMPS,
            lambda t, u: f"{label(u)} is off within its min_up_time_h",
            size_mw,
            kind=Relaxes.SWITCHING,
        )
        add_slack(
            block.min_down_time,
            Priority.TIMES_AND_RAMPS,
            lambda t, u: f"{label(u)} is on within its min_down_time_h",
            size_mw,
            kind=Relaxes.SWITCHING,
        )
        if dispatch.settings.commitment_minutes:
            block.most_switches = parameter(steps, tracked)
            block.period = pyo.Constraint(
                steps, tracked, rule=lambda b, t, u: b.start[t, u] + b.stop[t, u] <= b.most_switches[t, u]
            )
            text = "switches within a period of commitment_minutes"
            add_slack(
                block.period,
                Priority.TIMES_AND_RAMPS,
                lambda t, u: f"{label(u)} {text}",
                size_mw,
                kind=Relaxes.SWITCHING,
            )
        dispatch.charge_once(
            tracked, lambda t, u: self._switching.cost_eur(block.start[t, u], block.stop[t, u], u)
        )

    def inputs(
        self, dispatch: Dispatch, limits: OperatingLimits, state: State, identical: IdenticalEngines
    ) -> Inputs:
        available = limits.available
        tracked = self.tracked(dispatch)
        held = self._switching.is_held(state, dispatch.horizon.starts_h[:, None])
        # An outage excuses a unit from running out its time, even after it is over.
        held_on = np.where(available, held & state.running & np.minimum.accumulate(available), -1.0)
        inputs: Inputs = {
            "min_mw": limits.rated_min_mw[:, dispatch.committable],
            "max_mw": limits.rated_max_mw[:, dispatch.committable],
            "was_on": identical.fold(state.running)[tracked],
            "held_on": identical.fold(held_on)[:, tracked],
            "held_off": identical.fold(held & ~state.running)[:, tracked],
        }
        if minutes := dispatch.settings.commitment_minutes:
            starts_s = limits.clock.edges_s[:-1]
            periods = (np.append(starts_s[0] - dispatch.horizon.interval_s, starts_s) + 1e-3) // (
                60 * minutes
            )
            may_switch = (np.diff(periods) > 0)[:, None] | ~available
            inputs["most_switches"] = np.where(may_switch, np.inf, 0)[:, tracked]
        return inputs
