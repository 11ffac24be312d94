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
from ..plant.balance import point_at, range_mw
from ..plant.plant import outputs_from_plan
from . import fuzzy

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
        self._is_renewable = units.is_curtailable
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
        """The set-points, averaged over the supervisor's own shorter steps. `measure` runs the plant."""
        grid = self._grid
        start_s, end_s = actual.clock.edges_s
        count = max(round((end_s - start_s) / self._settings.step_s), 1)
        hours = actual.clock.hours[0] / count
        running = actual.available[0] & (planned.running | ~grid.units.is_committable)
        tied = np.unique(actual.unit_island[0, running & grid.units.is_utility])
        is_steered = (self._is_battery | self._is_renewable) & running & np.isin(actual.unit_island[0], tied)
        self.extra_mw = self.extra_mw * is_steered
        changes_s = self._conditions.profiles.changes_s(start_s, end_s)
        # The profiles are constant within each piece of the control interval.
        midpoints_s = start_s + (np.arange(count) + 0.5) * hours * 3600
        pieces = np.searchsorted(changes_s, midpoints_s) - 1
        outputs_mw = []
        for piece in np.unique(pieces).tolist():
            piece_s = changes_s[piece : piece + 2]
            now = actual if len(changes_s) == 2 else self._conditions.actual(piece_s, state)
            scheduled_mw = outputs_from_plan(planned, now)
            last_set_mw = np.full(len(running), np.inf)
            for _ in range(int((pieces == piece).sum())):
                low_mw, high_mw = range_mw(grid, now, state, hours, running, actual, held_mwh)
                if planned.cap_mw is not None:
                    high_mw = np.fmin(high_mw, np.maximum(planned.cap_mw, low_mw))
                steered_mw = self._set_points_mw(scheduled_mw, state, low_mw, high_mw, is_steered)
                output_mw = np.where(is_steered, steered_mw, scheduled_mw)
                # The power flow is run again only if a set-point has moved.
                if np.abs(output_mw - last_set_mw).max() > _UNCHANGED_PU * self._base_mva:
                    measured_mw = measure(point_at(now, running, output_mw, planned)).output_mw
                    excess_mw = self._excess_charge_mw(now, output_mw, measured_mw)
                    if excess_mw.any():
                        output_mw = output_mw - excess_mw
                        measured_mw = measure(point_at(now, running, output_mw, planned)).output_mw
                    last_set_mw = output_mw
                can_rise = output_mw < high_mw - 1e-12
                for island in tied:
                    is_in_island = actual.unit_island[0] == island
                    error_mw = (measured_mw - planned.output_mw) @ (is_in_island & grid.units.is_utility)
                    self._integrate(error_mw / self._base_mva, is_steered & is_in_island, state, can_rise)
                outputs_mw.append(output_mw)
                levels_mwh = grid.energy_after(state, output_mw * running, hours, now.values)
                state = replace(state, energy_mwh=levels_mwh)
        return point_at(actual, running, np.mean(outputs_mw, axis=0), planned)

    def _excess_charge_mw(
        self, now: OperatingLimits, output_mw: np.ndarray, measured_mw: np.ndarray
    ) -> np.ndarray:
        """The part of a contingency charge that would exceed the limit on import."""
        # A unit that is not energised is in island -1, which bincount cannot take.
        island = now.unit_island[0] + 1
        charge_mw = output_mw.clip(0) * self.is_recharging
        beyond_mw = (measured_mw - now.limits_mw[1][0]).clip(0) * now.units.is_utility
        beyond_mw = np.bincount(island, beyond_mw)[island]
        total_mw = np.bincount(island, charge_mw)[island]
        excess_share = np.divide(beyond_mw, total_mw, out=0 * total_mw, where=total_mw > 0)
        return charge_mw * excess_share.clip(max=1)

    def _soc_percent(self, state: State) -> np.ndarray:
        level_mwh = np.zeros(len(self._is_battery))
        for storage in self._grid.storages:
            level_mwh[storage.numbers] = state.energy_mwh[storage.NAME]
        return 100 * (level_mwh * self._is_battery) / self._capacity_mwh

    def _set_points_mw(
        self,
        scheduled_mw: np.ndarray,
        state: State,
        low_mw: np.ndarray,
        high_mw: np.ndarray,
        is_steered: np.ndarray,
    ) -> np.ndarray:
        """The integral is held to what the unit can do, and starts anew after a contingency charge."""
        injects = self._grid.units.injects
        soc_percent = self._soc_percent(state)
        start_percent, end_percent = self._settings.contingency_soc_percent
        threshold_percent = np.where(self.is_recharging, end_percent - 1e-6, start_percent + 1e-6)
        self.is_recharging = self._is_battery & is_steered & (soc_percent < threshold_percent)
        wanted_mw = np.where(
            self.is_recharging,
            _CONTINGENCY_C_RATE * self._capacity_mwh,
            scheduled_mw + injects * self.extra_mw,
        )
        output_mw = np.clip(wanted_mw, low_mw, high_mw)
        self.extra_mw = injects * (output_mw - scheduled_mw) * (is_steered & ~self.is_recharging)
        return output_mw

    def _integrate(self, error_pu: float, units: np.ndarray, state: State, can_rise: np.ndarray) -> None:
        """Renewables act first on a lack and last on a surplus, so none is lost while a battery has room."""
        size_mva = self._grid.units.size_mva
        soc_percent = self._soc_percent(state)
        batteries = units & self._is_battery & ~self.is_recharging
        renewables = units & self._is_renewable
        renewables_pu = fuzzy.RENEWABLES(error_pu)
        if error_pu > 0:
            renewables &= can_rise
        else:
            batteries &= can_rise
        if renewables.any() and renewables_pu and (error_pu > 0 or not batteries.any()):
            self.extra_mw[renewables] += renewables_pu * self._base_mva / renewables.sum()
            return
        for unit in np.flatnonzero(batteries).tolist():
            share = size_mva[unit] / size_mva[batteries].sum()
            self.extra_mw[unit] += fuzzy.BATTERY(error_pu, soc_percent[unit]) * self._base_mva * share
