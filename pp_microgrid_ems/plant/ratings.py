"""How far the units' currents and reactive power limits let them go, found by measuring the plant."""

from __future__ import annotations

import numpy as np

from ..model.operating_point import OperatingPoint
from ..model.units import Units
from ..powerflow.reading import TOLERANCE, worst_phase

# The current rises by this much for each MW, at the least and at the most.
_SLOPES = 0.1, 3.0


class Ratings:
    """Limits on each unit's supply that keep its worst phase within its rating, and its reactive power.

    A unit at a limit of reactive power stops holding its voltage, as long as another unit holds one.
    """

    def __init__(self, units: Units, set_q_mvar: np.ndarray) -> None:
        count = len(units)
        self._units = units
        self._set_q_mvar = set_q_mvar
        self.q_mvar = set_q_mvar.copy()
        self.holds_voltage = np.ones(count, bool)
        self.least_mw = np.full(count, -np.inf)
        self.most_mw = np.full(count, np.inf)
        self._slope = np.ones(count)
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def follow(self, point: OperatingPoint, regulates: np.ndarray) -> bool:
        """Correct the limits by a measurement. Returns whether a unit's reactive power was changed.

        `regulates` marks the units that held a voltage in it.
        """
        if point.phases is None:
            return False
        units = self._units
        current_mva, worst_phase_mva = worst_phase(point)
        is_rated = point.running & (units.is_dispatched | units.forms_grid)
        excess_mva = np.where(is_rated, current_mva - units.sn_mva, -np.inf)
        is_over = excess_mva > TOLERANCE / 2 * units.size_mva
        handed_over = self._hand_over_q(point, regulates, is_over)
        if not handed_over:
            self._limit_supply(point, excess_mva, is_over, feeds=worst_phase_mva.real >= 0)
        return handed_over

    def _hand_over_q(self, point: OperatingPoint, regulates: np.ndarray, is_over: np.ndarray) -> bool:
        low_mvar, high_mvar = (limit[0] for limit in point.limits.q_limits_mvar)
        # Above its rating, a unit first gives up the reactive power that it has taken beyond its set-point.
        has_taken_more = is_over & (np.abs(point.q_mvar) > np.abs(self._set_q_mvar))
        allowed_mvar = np.clip(np.where(has_taken_more, self._set_q_mvar, point.q_mvar), low_mvar, high_mvar)
        excess_mvar = np.abs(point.q_mvar - allowed_mvar) * regulates
        island = point.limits.unit_island[0]
        for unit in np.argsort(-excess_mvar, kind="stable").tolist():
            if excess_mvar[unit] <= TOLERANCE / 2 * point.limits.power_scale_mw:
                break
            is_alone = (regulates & (island == island[unit])).sum() == 1
            if not is_alone and not self._units.is_utility[unit]:
                self.holds_voltage[unit] = False
                self.q_mvar[unit] = allowed_mvar[unit]
                return True
        return False

    def _limit_supply(
        self, point: OperatingPoint, excess_mva: np.ndarray, is_over: np.ndarray, feeds: np.ndarray
    ) -> None:
        """By the secant method, since the reactive part of a current may or may not fall with the load."""
        supply_mw = self._units.injects * point.output_mw
        is_limited = is_over | np.isfinite(self.least_mw) | np.isfinite(self.most_mw)
        is_limited &= np.isfinite(excess_mva)
        excess_mva = np.where(is_limited, excess_mva, 0.0)
        if self._last:
            last_supply_mw, last_excess_mva = self._last
            moved_mw = np.abs(supply_mw - last_supply_mw)
            is_measured = (moved_mw > 1e-9 * self._units.size_mva) & (last_excess_mva != 0)
            np.divide(np.abs(excess_mva - last_excess_mva), moved_mw, out=self._slope, where=is_measured)
        self._last = supply_mw, excess_mva
        relief_mw = excess_mva / self._slope.clip(*_SLOPES)
        self.most_mw = np.where(is_limited & feeds, np.maximum(supply_mw - relief_mw, 0), self.most_mw)
        self.least_mw = np.where(is_limited & ~feeds, np.minimum(supply_mw + relief_mw, 0), self.least_mw)
