"""Starts and stops, up and down times, and ramps. All follow the clock, not the steps."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_slack, parameter, total
from ..data.horizon import Horizon
from ..problems.identical_engines import IdenticalEngines
from .dispatch import Dispatch, Inputs
from .operating_limits import OperatingLimits
from .state import State
from .units import Units

TIME_TOLERANCE_H = 1e-6


class Switching:
    """Commitment of the committable units. A first step that differs from the state is a switch."""

    def __init__(self, units: Units) -> None:
        self.units = units
        self.up_h = units.column("min_up_time_h", 0.0)
        self.down_h = units.column("min_down_time_h", 0.0)
        self.start_eur = units.column("start_up_cost_eur", 0.0)
        self.stop_eur = units.column("shut_down_cost_eur", 0.0)
        has_ramp = np.isfinite([units.column(f"ramp_{way}_mw_per_h", np.inf) for way in ("up", "down")]).any(
            axis=0
        )
        switch_matters = has_ramp | (self.up_h + self.down_h + self.start_eur + self.stop_eur > 0)
        self._matters = units.is_committable & switch_matters

    def tracked(self, dispatch: Dispatch) -> list[int]:
        """The units whose starts and stops the model must know."""
        return [u for u in dispatch.committable if self._matters[u] or dispatch.settings.commitment_minutes]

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
            started = total(b.start[k, u] for k in recent(t, self.up_h[u]))
            return started + b.held_on[t, u] <= model.committed[t, u]

        @block.Constraint(steps, tracked)
        def min_down_time(b: Any, t: int, u: int) -> Expr:
            stopped = total(b.stop[k, u] for k in recent(t, self.down_h[u]))
            return stopped + b.held_off[t, u] <= count[u] - model.committed[t, u]

        label = self.units.label

        def size_mw(t: int, u: int) -> float:
            return float(self.units.size_mva[u])

        add_slack(
            block.min_up_time,
            Priority.TIMES_AND_RAMPS,
            lambda t, u: f"{label(u)} is off within its min_up_time_h",
            size_mw,
        )
        add_slack(
            block.min_down_time,
            Priority.TIMES_AND_RAMPS,
            lambda t, u: f"{label(u)} is on within its min_down_time_h",
            size_mw,
        )
        if dispatch.settings.commitment_minutes:
            block.most_switches = parameter(steps, tracked)
            block.period = pyo.Constraint(
                steps, tracked, rule=lambda b, t, u: b.start[t, u] + b.stop[t, u] <= b.most_switches[t, u]
            )
            text = "switches within a period of commitment_minutes"
            add_slack(block.period, Priority.TIMES_AND_RAMPS, lambda t, u: f"{label(u)} {text}", size_mw)
        dispatch.charge_once(tracked, lambda t, u: self.cost_eur(block.start[t, u], block.stop[t, u], u))

    def cost_eur(self, starts: Any, stops: Any, unit: int | None = None) -> Any:
        if unit is None:
            return (self.start_eur * starts + self.stop_eur * stops) * self._matters
        return float(self.start_eur[unit]) * starts + float(self.stop_eur[unit]) * stops

    def inputs(
        self, dispatch: Dispatch, limits: OperatingLimits, state: State, identical: IdenticalEngines
    ) -> Inputs:
        available = limits.available
        tracked = self.tracked(dispatch)
        held = self.is_held(state, dispatch.horizon.starts_h[:, None])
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

    def is_held(self, state: State, after_h: Any = 0.0) -> np.ndarray:
        """Whether a unit must still keep its present state."""
        needed_h = np.where(state.running, self.up_h, self.down_h)
        return self.units.is_committable & (state.time_in_state_h + after_h < needed_h - TIME_TOLERANCE_H)


class Ramps:
    """A unit may start to, and stop from, any output."""

    def __init__(self, limits: OperatingLimits, horizon: Horizon, is_exact: bool) -> None:
        units = self._units = limits.grid.units
        self._hours = horizon.ramp_hours
        self._is_exact = is_exact
        low, high = limits.bounds_mw(is_exact)
        bounds = ("p_mw", "scaling", "min_p_mw", "max_p_mw")
        may_grow = units.gather(lambda d: limits.values.follows_profile(d.rows, *bounds))
        may_grow |= (np.maximum(high, -low) >= limits.unlimited_mw).any(axis=0)
        span_mw = np.where(may_grow, np.inf, high[0] - low[0])
        self._allowed_mw = {}
        self._rows = {}
        for way in ("up", "down"):
            allowed = self._allowed_mw[way] = (
                units.column(f"ramp_{way}_mw_per_h", np.inf) * self._hours[:, None]
            )
            can_bind = allowed < span_mw
            can_bind[0] = np.isfinite(allowed[0])
            self._rows[way] = np.nonzero(can_bind & units.is_dispatched)

    def add(self, dispatch: Dispatch, block: Any) -> None:
        limited = np.unique(np.concatenate([units for _, units in self._rows.values()]))
        self._limited = limited.tolist()
        block.previous_mw = parameter(self._limited)
        block.jump_mw = parameter(self._limited)
        for way, sign in (("up", 1), ("down", -1)):
            rows = list(zip(*(part.tolist() for part in self._rows[way]), strict=True))
            allowed_mw = parameter(rows)
            block.add_component(f"{way}_mw", allowed_mw)

            def ramp(b: Any, t: int, u: int, sign: int = sign, allowed_mw: Any = allowed_mw) -> Expr:
                change_mw = sign * (
                    dispatch.output(t, u) - (dispatch.output(t - 1, u) if t else b.previous_mw[u])
                )
                if u not in dispatch.committable:
                    return change_mw <= allowed_mw[t, u]
                start = dispatch.model.switching.start[t, u]
                stop = dispatch.model.switching.stop[t, u]
                switches = start + stop if self._units.is_two_way[u] else start if sign > 0 else stop
                return change_mw <= allowed_mw[t, u] + b.jump_mw[u] * switches

            block.add_component(f"ramp_{way}", pyo.Constraint(rows, rule=ramp))
            describe = lambda t, u, way=way: f"{self._units.label(u)} ramps {way} {{amount}} MW too far"  # noqa: E731
            add_slack(block.component(f"ramp_{way}"), Priority.TIMES_AND_RAMPS, describe)

    def inputs(self, limits: OperatingLimits, state: State, available: np.ndarray) -> Inputs:
        previous_mw = np.nan_to_num(state.output_mw)
        largest_mw = np.maximum(
            np.abs([limits.rated_min_mw, limits.rated_max_mw]).max(axis=(0, 1)), np.abs(previous_mw)
        )
        was_on = state.running & ~np.isnan(state.output_mw)
        if not self._is_exact:
            was_on = was_on | self._units.is_committable
        stays_on = available & np.vstack([was_on, available[:-1]])
        return {"previous_mw": previous_mw[self._limited], "jump_mw": largest_mw[self._limited]} | {
            f"{way}_mw": np.where(stays_on, self._allowed_mw[way], np.inf)[rows]
            for way, rows in self._rows.items()
        }
