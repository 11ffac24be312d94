"""How far the units' currents and reactive power limits let them go, found by measuring the plant."""

from __future__ import annotations

import numpy as np

from ..model.operating_point import OperatingPoint
from ..model.units import Units
from ..powerflow.reading import TOLERANCE, worst_phase

# The current rises by this much for each MW, at the least and at the most.
_SLOPES = 0.5, 3.0
# Reactive power is moved by a little more than seems needed, so that few rounds suffice.
_OVERSHOOT = 1.05
_LEAST_SINE = 0.3
_MOST_CHANGES = 20
# As a share of a unit's size.
_SMALLEST_CHANGE = TOLERANCE / 4


class Ratings:
    """Limits on each unit's supply that keep its worst phase within its rating, and its reactive power.

    A unit at a limit of reactive power stops holding its voltage, as long as another unit holds one.
    """

    def __init__(self, units: Units, set_q_mvar: np.ndarray) -> None:
        count = len(units)
        self._units = units
        self._changes = 0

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

        # A current is lowered by its larger part, and by its reactive part if the active is at its least.
        is_at_least = units.is_engine & (point.output_mw <= point.limits.rated_min_mw[0] * (1 + TOLERANCE))
        is_reactive = is_over & ((np.abs(worst_phase_mva.imag) > np.abs(worst_phase_mva.real)) | is_at_least)
        sine = np.sin(np.angle(worst_phase_mva))
        relief_mvar = np.where(is_reactive, excess_mva, 0) * np.sign(sine) / np.abs(sine).clip(_LEAST_SINE)
        wanted_mvar = point.q_mvar - units.injects * _OVERSHOOT * relief_mvar
        wanted_mvar = np.where(is_reactive, wanted_mvar.clip(-units.sn_mva, units.sn_mva), wanted_mvar)
        low_mvar, high_mvar = point.q_limits_mvar
        wanted_mvar = np.where(is_rated & units.sets_q, wanted_mvar.clip(low_mvar, high_mvar), point.q_mvar)
        if self._changes < _MOST_CHANGES and self._hand_over(point, regulates, wanted_mvar, -excess_mva):
            self._changes += 1
            return True
        self._limit_supply(point, excess_mva, is_over, feeds=worst_phase_mva.real >= 0)
        return False

    def _hand_over(
        self, point: OperatingPoint, regulates: np.ndarray, wanted_mvar: np.ndarray, spare_mva: np.ndarray
    ) -> bool:
        """The units that hold a voltage take what others give up. The last of them passes its own on."""
        units = self._units
        island = point.limits.unit_island[0]
        excess_mvar = point.q_mvar - wanted_mvar
        is_past = np.abs(excess_mvar) > _SMALLEST_CHANGE * units.size_mva
        holding = regulates.copy()
        has_changed = False
        for unit in sorted(np.flatnonzero(is_past).tolist(), key=lambda unit: -abs(excess_mvar[unit])):
            is_in_island = point.running & (island == island[unit])
            is_last = holding[unit] and (holding & is_in_island).sum() == 1
            if not is_last and not units.is_utility[unit]:
                holding[unit] = False
                self.holds_voltage[unit] = False
                self.q_mvar[unit] = wanted_mvar[unit]
                has_changed = True
            elif not has_changed:
                others = is_in_island & ~holding & ~is_past & units.sets_q & np.isfinite(spare_mva)
                has_changed = self._take(point, others, units.injects[unit] * excess_mvar[unit], spare_mva)
        return has_changed

    def _take(self, point: OperatingPoint, takers: np.ndarray, mvar: float, spare_mva: np.ndarray) -> bool:
        """These units feed this much more reactive power, as far as they have room."""
        units = self._units
        low_mvar, high_mvar = point.q_limits_mvar
        direction = units.injects * np.sign(mvar)
        room_mvar = np.where(direction > 0, high_mvar - point.q_mvar, point.q_mvar - low_mvar)
        room_mvar = np.where(takers, np.minimum(room_mvar, spare_mva).clip(0), 0)
        if room_mvar.sum() < 0.1 * abs(mvar):
            return False
        self.q_mvar += direction * room_mvar * min(_OVERSHOOT * abs(mvar) / room_mvar.sum(), 1)
        return True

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
