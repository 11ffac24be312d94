"""Ramp limits between the midpoints of the steps."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.modelling import Expr, Priority, add_slack, constraint, parameter
from ..algebra.program import Inputs
from ..data.horizon import Horizon
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.state import State


class Ramps:
    """A unit may start to, and stop from, any output."""

    def __init__(self, limits: OperatingLimits, horizon: Horizon, is_exact: bool) -> None:
        units = limits.units
        self._units = units
        self._is_exact = is_exact
        low_mw, high_mw = limits.bounds_mw(is_exact)

        # A ramp that spans the unit's whole range needs no row, unless that range may grow in a later plan.
        may_grow = units.follows_profile(limits.values, "p_mw", "scaling", "min_p_mw", "max_p_mw")
        may_grow |= (np.maximum(high_mw, -low_mw) >= limits.unlimited_mw).any(axis=0)
        span_mw = np.where(may_grow, np.inf, high_mw[0] - low_mw[0])
        self._allowed_mw = {}
        self._rows = {}
        for way in ("up", "down"):
            allowed_mw = units.column(f"ramp_{way}_mw_per_h", np.inf) * horizon.ramp_hours[:, None]
            can_bind = allowed_mw < span_mw
            can_bind[0] = np.isfinite(allowed_mw[0])
            self._allowed_mw[way] = allowed_mw
            self._rows[way] = np.nonzero(can_bind & units.is_dispatched)

    def add(self, dispatch: Dispatch, block: Any) -> None:
        limited = np.unique(np.concatenate([units for _, units in self._rows.values()]))
        self._limited = limited.tolist()
        block.previous_mw = parameter(self._limited)
        block.jump_mw = parameter(self._limited)
        self._add_limit(dispatch, block, "up", sign=1)
        self._add_limit(dispatch, block, "down", sign=-1)

    def _add_limit(self, dispatch: Dispatch, block: Any, way: str, sign: int) -> None:
        steps, units = self._rows[way]
        rows = list(zip(steps.tolist(), units.tolist(), strict=True))
        allowed_mw = parameter(rows)
        block.add_component(f"{way}_mw", allowed_mw)

        def ramp(b: Any, t: int, u: int) -> Expr:
            before_mw = dispatch.output(t - 1, u) if t else b.previous_mw[u]
            change_mw = sign * (dispatch.output(t, u) - before_mw)
            if not dispatch.is_committable[u]:
                return change_mw <= allowed_mw[t, u]
            start = dispatch.model.switching.start[t, u]
            stop = dispatch.model.switching.stop[t, u]
            if self._units.is_two_way[u]:
                switches = start + stop
            elif way == "up":
                switches = start
            else:
                switches = stop
            return change_mw <= allowed_mw[t, u] + b.jump_mw[u] * switches

        def describe(t: int, u: int) -> str:
            return f"{self._units.label(u)} ramps {way} {{amount}} MW too far"

        limit = constraint(rows, rule=ramp)
        block.add_component(f"ramp_{way}", limit)
        add_slack(limit, Priority.TIMES_AND_RAMPS, describe)

    def inputs(self, limits: OperatingLimits, state: State, available: np.ndarray) -> Inputs:
        previous_mw = np.nan_to_num(state.output_mw)
        rated_mw = np.abs([limits.rated_min_mw, limits.rated_max_mw]).max(axis=(0, 1))
        jump_mw = np.maximum(rated_mw, np.abs(previous_mw))
        was_on = state.running & ~np.isnan(state.output_mw)
        if not self._is_exact:
            was_on = was_on | self._units.is_committable
        stays_on = available & np.vstack([was_on, available[:-1]])
        inputs: Inputs = {"previous_mw": previous_mw[self._limited], "jump_mw": jump_mw[self._limited]}
        for way, rows in self._rows.items():
            inputs[f"{way}_mw"] = np.where(stays_on, self._allowed_mw[way], np.inf)[rows]
        return inputs
