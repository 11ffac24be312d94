"""Ramp limits between the midpoints of the steps."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_slack, parameter
from ..algebra.program import Inputs
from ..data.horizon import Horizon
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.state import State


class Ramps:
    """A unit may start to, and stop from, any output."""

    def __init__(self, limits: OperatingLimits, horizon: Horizon, is_exact: bool) -> None:
        units = self._units = limits.units
        self._hours = horizon.ramp_hours
        self._is_exact = is_exact
        low, high = limits.bounds_mw(is_exact)

        may_grow = units.follows_profile(limits.values, "p_mw", "scaling", "min_p_mw", "max_p_mw")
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
