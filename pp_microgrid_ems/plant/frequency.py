"""The frequency of an island after a step of load, with all its machines turning as one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ..data.settings import FrequencySettings
from ..model.microgrid import Microgrid
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..powerflow.reading import TOLERANCE
from .response import BACKED_S, FrequencyResponse

_TIMES_S = np.concatenate([np.arange(0, 5, 0.002), np.arange(5, BACKED_S, 0.02), [BACKED_S]])
_LEAST_LAG_S = 1e-6
# A unit's gain, dead band, two lags, integral gain, and room below and above its output.
_Unit = tuple[float, ...]


def nadir_hz(responses: FrequencyResponse, running: np.ndarray, room_mw: np.ndarray, step_mw: float) -> float:
    """The lowest frequency within `BACKED_S`. NaN if nothing has inertia, and 0 at a standstill.

    `room_mw` is how far each unit could lower and raise its supply, (2, unit).
    """
    mw_s_per_hz, units = _island(responses, running, room_mw)
    if not mw_s_per_hz:
        return math.nan
    return max(responses.nominal_hz + _lowest_deviation_hz(mw_s_per_hz, units, step_mw), 0.0)


class NadirCheck:
    """The simulated nadir at each step's operating point, if the settings and the net's data allow it."""

    def __init__(self, grid: Microgrid, settings: FrequencySettings | None) -> None:
        self._grid = grid
        self._settings = settings
        self._responses = FrequencyResponse(grid)

    def __call__(self, point: OperatingPoint, state: State) -> tuple[dict[str, float], list[str]]:
        """The nadir of the worst island, and a line for each island in which it is too low."""
        settings = self._settings
        if not settings or not settings.step_mw or not self._responses.has_data:
            return {}, []
        nadirs = dict(self._by_island(point, state, settings.step_mw))
        too_low = []
        for bus, hz in nadirs.items():
            if not hz >= settings.min_hz * (1 - TOLERANCE):
                effect = "meet no inertia" if np.isnan(hz) else f"take the frequency to {hz:.2f} Hz"
                island = f"the island of {self._grid.tables['bus'].label(bus)}"
                too_low.append(f"a step of {settings.step_mw:g} MW would {effect} in {island}")
        lowest_hz = float(np.min(list(nadirs.values()))) if nadirs else np.nan
        return {"nadir_hz": lowest_hz}, too_low

    def _by_island(self, point: OperatingPoint, state: State, step_mw: float) -> Iterator[tuple[int, float]]:
        """For each live island, one of its buses and its nadir."""
        limits = point.limits
        room_mw = _room_mw(self._grid, self._responses, point, state)
        for label, buses in limits.energisations[point.step].islands.items():
            running = point.running & (limits.unit_island[point.step] == label)
            if (running & limits.units.is_utility).any():
                yield buses[0], self._responses.nominal_hz
            else:
                yield buses[0], nadir_hz(self._responses, running, room_mw, step_mw)


def _room_mw(
    grid: Microgrid, responses: FrequencyResponse, point: OperatingPoint, state: State
) -> np.ndarray:
    """How far each unit could lower and raise its supply, within its limits and the energy in its store."""
    limits = point.limits
    step = point.step
    units = grid.units
    low_mw = limits.rated_min_mw[step].copy()
    high_mw = limits.rated_max_mw[step].copy()
    for store in grid.stores:
        least_mwh = store.range_mwh(limits.values)[0][step]
        left_mw = (state.energy_mwh[store.NAME] - least_mwh) * 3600 / BACKED_S
        drains = responses.drains(store)
        for unit, row in zip(*np.nonzero(drains), strict=True):
            most_mw = max(left_mw[row], 0) / drains[unit, row]
            if units.injects[unit] > 0:
                high_mw[unit] = min(high_mw[unit], most_mw)
            else:
                low_mw[unit] = max(low_mw[unit], -most_mw)
    below_mw = point.output_mw - low_mw
    above_mw = high_mw - point.output_mw
    room_mw = np.where(units.injects > 0, [below_mw, above_mw], [above_mw, below_mw])
    return room_mw.clip(0) * units.is_dispatched


def _island(
    responses: FrequencyResponse, running: np.ndarray, room_mw: np.ndarray
) -> tuple[float, tuple[_Unit, ...]]:
    """The island's inertia in MW s/Hz, and the units that respond. Equal units are merged into one."""
    below_mw, above_mw = room_mw
    responds = running & (responses.mw_per_hz > 0) & room_mw.any(axis=0)
    parameters = np.column_stack(
        [
            responses.mw_per_hz,
            responses.dead_band_hz,
            responses.governor_lag_s,
            responses.engine_lag_s,
            responses.mw_per_hz_s,
            below_mw,
            above_mw,
        ]
    )
    units, counts = np.unique(parameters[responds].round(9), axis=0, return_counts=True)
    # The gains and the room of merged units add up. The dead band and the lags do not.
    columns_in_mw = [0, 4, 5, 6]
    units[:, columns_in_mw] *= counts[:, None]
    mw_s_per_hz = float(responses.mw_s_per_hz @ running)
    return mw_s_per_hz, tuple(tuple(unit) for unit in units.tolist())


@lru_cache(4096)
def _lowest_deviation_hz(mw_s_per_hz: float, units: tuple[_Unit, ...], step_mw: float) -> float:
    deviations_hz = _integrated(mw_s_per_hz, units, step_mw, _TIMES_S)
    return float(deviations_hz.min())


def _integrated(
    mw_s_per_hz: float, units: tuple[_Unit, ...], step_mw: float, times_s: np.ndarray
) -> np.ndarray:
    """The frequency's deviation in Hz at these times after the step of load.

    The state is that deviation, and then each unit's integral, governor position and added power.
    """
    from scipy.integrate import odeint

    def rates(state: np.ndarray, _: float) -> list[float]:
        deviation_hz, *unit_states = state.tolist()
        unit_rates: list[float] = []
        supply_mw = 0.0
        for k, unit in enumerate(units):
            mw_per_hz, dead_band_hz, governor_lag_s, engine_lag_s, mw_per_hz_s, below_mw, above_mw = unit
            integral_mw, governor_mw, added_mw = unit_states[3 * k : 3 * k + 3]
            beyond_band_hz = max(abs(deviation_hz) - dead_band_hz, 0.0)
            error_hz = math.copysign(beyond_band_hz, -deviation_hz)
            asked_mw = mw_per_hz * error_hz + integral_mw
            limited_mw = min(max(asked_mw, -below_mw), above_mw)
            # The integral is drawn back by what the limit cuts off, so that it does not wind up.
            integral_rate = mw_per_hz_s * (error_hz + (limited_mw - asked_mw) / mw_per_hz)
            governor_rate = (limited_mw - governor_mw) / max(governor_lag_s, _LEAST_LAG_S)
            engine_rate = (governor_mw - added_mw) / max(engine_lag_s, _LEAST_LAG_S)
            unit_rates += (integral_rate, governor_rate, engine_rate)
            supply_mw += added_mw
        hz_per_s = (supply_mw - step_mw) / mw_s_per_hz
        return [hz_per_s, *unit_rates]

    at_rest = np.zeros(1 + 3 * len(units))
    states = odeint(rates, at_rest, times_s, rtol=1e-6, atol=1e-7 * step_mw, mxstep=100_000)
    return states[:, 0]
