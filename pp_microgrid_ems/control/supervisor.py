"""The supervisor of Luna et al., which holds the exchange with the utility to its schedule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data.settings import SupervisorSettings
from ..forecasts.conditions import Conditions
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..plant.plant import outputs_from_plan
from . import fuzzy
from .balance import point_at, range_mw

_CONTINGENCY_C_RATE = 0.9
_UNCHANGED_PU = 1e-7


class Supervisor:
    """It steers the batteries and the renewables of each island that has a utility tie.

    `extra_mw` is the integral action: what each unit supplies beyond its schedule.
    """

    def __init__(self, grid: Microgrid, conditions: Conditions, settings: SupervisorSettings) -> None:
        self._grid = grid
        self._conditions = conditions

        self._settings = settings

        units = grid.units
        self._is_battery = units.is_storage & units.is_dispatched
        self._is_renewable = grid.units.is_curtailable
        self._base_mva = settings.base_mva or units.size_mva[self._is_battery | self._is_renewable].max()
        self._capacity_mwh = units.column("max_e_mwh", np.nan)
        self.extra_mw = np.zeros(len(units))
        self.is_recharging = np.zeros(len(units), bool)

    def steer(
        self,
        planned: OperatingPoint,
        actual: OperatingLimits,
        state: State,
        held_mwh: dict[str, np.ndarray],
        measure: Callable[[OperatingPoint], OperatingPoint],
    ) -> OperatingPoint:
        """The step's mean set-points. `measure` is the plant."""
        grid = self._grid
        start_s, end_s = actual.clock.edges_s
        count = max(round((end_s - start_s) / self._settings.step_s), 1)
        hours = actual.clock.hours[0] / count
        running = actual.available[0] & (planned.running | ~grid.units.is_committable)
        tied = np.unique(actual.unit_island[0, running & grid.units.is_utility])
        is_steered = (self._is_battery | self._is_renewable) & running & np.isin(actual.unit_island[0], tied)
        self.extra_mw = self.extra_mw * is_steered
        changes_s = self._conditions.profiles.changes_s(start_s, end_s)
        pieces = np.searchsorted(changes_s, start_s + (np.arange(count) + 0.5) * hours * 3600) - 1
        outputs_mw = []
        for piece in np.unique(pieces).tolist():
            now = actual if len(changes_s) == 2 else self._conditions.actual(changes_s[piece : piece + 2])
            scheduled_mw = outputs_from_plan(planned, now)
            measured_at = np.full(len(running), np.inf)
            for _ in range(int((pieces == piece).sum())):
                limits = range_mw(grid, now, state, hours, running, actual, held_mwh)
                if planned.cap_mw is not None:
                    limits = limits[0], np.fmin(limits[1], np.maximum(planned.cap_mw, limits[0]))
                output_mw = np.where(
                    is_steered, self._set_points_mw(scheduled_mw, state, *limits, is_steered), scheduled_mw
                )
                if np.abs(output_mw - measured_at).max() > _UNCHANGED_PU * self._base_mva:
                    measured_at = output_mw
                    measured_mw = measure(point_at(now, running, output_mw, planned)).output_mw
                    if (excess_mw := self._excess_charge_mw(now, output_mw, measured_mw)).any():
                        output_mw = measured_at = output_mw - excess_mw
                        measured_mw = measure(point_at(now, running, output_mw, planned)).output_mw
                for island in tied:
                    is_in = actual.unit_island[0] == island
                    error_mw = (measured_mw - planned.output_mw) @ (is_in & grid.units.is_utility)
                    self._integrate(
                        error_mw / self._base_mva, is_steered & is_in, state, output_mw < limits[1] - 1e-12
                    )
                outputs_mw.append(output_mw)
                state = replace(state, energy_mwh=grid.energy_after(state, output_mw * running, hours))
        return point_at(actual, running, np.mean(outputs_mw, axis=0), planned)

    def _excess_charge_mw(
        self, now: OperatingLimits, output_mw: np.ndarray, measured_mw: np.ndarray
    ) -> np.ndarray:
        """What of a contingency charge would pass the limit on import."""
        island = now.unit_island[0] + 1
        charge_mw = output_mw.clip(0) * self.is_recharging
        beyond_mw = (measured_mw - now.limits_mw[1][0]).clip(0) * now.units.is_utility
        beyond_mw = np.bincount(island, beyond_mw)[island]
        total_mw = np.bincount(island, charge_mw)[island]
        return charge_mw * np.divide(beyond_mw, total_mw, out=0 * total_mw, where=total_mw > 0).clip(max=1)

    def _soc_percent(self, state: State) -> np.ndarray:
        level_mwh = np.zeros(len(self._is_battery))
        for storage in self._grid.storages:
            level_mwh[storage.numbers] = state.energy_mwh[storage.NAME]
        return 100 * (level_mwh * self._is_battery) / self._capacity_mwh

    def _set_points_mw(
        self,
        scheduled_mw: np.ndarray,
        state: State,
        low: np.ndarray,
        high: np.ndarray,
        is_steered: np.ndarray,
    ) -> np.ndarray:
        """The integral is held to what the unit can do, and starts anew after a contingency charge."""
        injects = self._grid.units.injects
        soc_percent = self._soc_percent(state)
        begin, end = self._settings.contingency_soc_percent
        self.is_recharging = (
            self._is_battery
            & is_steered
            & (soc_percent < np.where(self.is_recharging, end - 1e-6, begin + 1e-6))
        )
        wanted_mw = np.where(
            self.is_recharging,
            _CONTINGENCY_C_RATE * self._capacity_mwh,
            scheduled_mw + injects * self.extra_mw,
        )
        output_mw = np.clip(wanted_mw, low, high)
        self.extra_mw = injects * (output_mw - scheduled_mw) * (is_steered & ~self.is_recharging)
        return output_mw

    def _integrate(self, error_pu: float, units: np.ndarray, state: State, can_rise: np.ndarray) -> None:
        """Renewables act first on a lack and last on a surplus, so none is lost while a battery has room."""
        size_mva = self._grid.units.size_mva
        soc_percent = self._soc_percent(state)
        batteries = units & self._is_battery & ~self.is_recharging
        renewables = units & self._is_renewable
        by_renewables = fuzzy.RENEWABLES(error_pu)
        if error_pu > 0:
            renewables &= can_rise
        else:
            batteries &= can_rise
        if renewables.any() and by_renewables and (error_pu > 0 or not batteries.any()):
            self.extra_mw[renewables] += by_renewables * self._base_mva / renewables.sum()
            return
        for unit in np.flatnonzero(batteries).tolist():
            share = size_mva[unit] / size_mva[batteries].sum()
            self.extra_mw[unit] += fuzzy.BATTERY(error_pu, soc_percent[unit]) * self._base_mva * share
