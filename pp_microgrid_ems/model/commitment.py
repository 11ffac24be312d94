"""What a start or a stop costs, and when one is allowed. Times follow the clock, not the steps."""

from __future__ import annotations

from typing import Any

import numpy as np

from .state import State
from .units import Units

TIME_TOLERANCE_H = 1e-6


class Switching:
    def __init__(self, units: Units) -> None:
        self.units = units
        self.up_h = units.column("min_up_time_h", 0.0)
        self.down_h = units.column("min_down_time_h", 0.0)
        self.start_eur = units.column("start_up_cost_eur", 0.0)
        self.stop_eur = units.column("shut_down_cost_eur", 0.0)
        ramp_up_mw_per_h = units.column("ramp_up_mw_per_h", np.inf)
        ramp_down_mw_per_h = units.column("ramp_down_mw_per_h", np.inf)
        has_ramp = np.isfinite(ramp_up_mw_per_h) | np.isfinite(ramp_down_mw_per_h)
        has_time_or_cost = self.up_h + self.down_h + self.start_eur + self.stop_eur > 0
        # The units whose starts and stops a plan must keep track of.
        self.matters = units.is_committable & (has_ramp | has_time_or_cost)

    def cost_eur(self, starts: Any, stops: Any, unit: int | None = None) -> Any:
        """Of all units as numbers, or of one unit as a Pyomo expression."""
        if unit is None:
            return (self.start_eur * starts + self.stop_eur * stops) * self.matters
        return float(self.start_eur[unit]) * starts + float(self.stop_eur[unit]) * stops

    def is_held(self, state: State, after_h: Any = 0.0) -> np.ndarray:
        """Whether a unit must still keep its present state."""
        needed_h = np.where(state.running, self.up_h, self.down_h)
        return self.units.is_committable & (state.time_in_state_h + after_h < needed_h - TIME_TOLERANCE_H)
