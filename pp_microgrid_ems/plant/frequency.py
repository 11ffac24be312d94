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
_FLOOR_S = 1e-6
# A unit's gain, dead band, two lags, integral gain, and room below and above its output.
_Unit = tuple[float, ...]


def nadir_hz(responses: FrequencyResponse, running: np.ndarray, room_mw: np.ndarray, step_mw: float) -> float:
    """The lowest frequency within `BACKED_S`. NaN if nothing has inertia, and 0 at a standstill.

    `room_mw` is how far each unit could lower and raise its supply, (2, unit).
    """
    inertia, units = _island(responses, running, room_mw)
    return max(responses.nominal_hz + _deepest_hz(inertia, units, step_mw), 0.0) if inertia else math.nan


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
        return {"nadir_hz": float(np.min([*nadirs.values()])) if nadirs else np.nan}, too_low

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
    """Within the units' limits, the power available, and the energy that a store can give."""
    limits = point.limits
    step = point.step
    units = grid.units
    low = limits.rated_min_mw[step].copy()
    high = limits.rated_max_mw[step].copy()
    for store in grid.stores:
        left_mw = (state.energy_mwh[store.NAME] - store.range_mwh(limits.values)[0][step]) * 3600 / BACKED_S
        drains = responses.drains(store)
        for unit, row in zip(*np.nonzero(drains), strict=True):
            most_mw = max(left_mw[row], 0) / drains[unit, row]
            if units.injects[unit] > 0:
                high[unit] = min(high[unit], most_mw)
            else:
                low[unit] = max(low[unit], -most_mw)
    below = point.output_mw - low
    above = high - point.output_mw
    return np.where(units.injects > 0, [below, above], [above, below]).clip(0) * units.is_dispatched


def _island(
    responses: FrequencyResponse, running: np.ndarray, room_mw: np.ndarray
) -> tuple[float, tuple[_Unit, ...]]:
    """Its inertia, and the units that respond. Equal ones are one of their joint size."""
    r = responses
    responds = running & (responses.mw_per_hz > 0) & room_mw.any(axis=0)
    columns = r.mw_per_hz, r.dead_band_hz, r.governor_lag_s, r.engine_lag_s, r.mw_per_hz_s, *room_mw
    units, counts = np.unique(np.column_stack(columns)[responds].round(9), axis=0, return_counts=True)
    units[:, [0, 4, 5, 6]] *= counts[:, None]
    return float(r.mw_s_per_hz @ running), tuple(map(tuple, units.tolist()))


@lru_cache(4096)
def _deepest_hz(inertia: float, units: tuple[_Unit, ...], step_mw: float) -> float:
    return float(_integrated(inertia, units, step_mw, _TIMES_S).min())


def _integrated(inertia: float, units: tuple[_Unit, ...], step_mw: float, times_s: np.ndarray) -> np.ndarray:
    """The state is the deviation, and then each unit's integral, governor position and added power."""
    from scipy.integrate import odeint

    def rates(state: np.ndarray, _: float) -> list[float]:
        deviation, *own = state.tolist()
        found = [0.0]
        supply_mw = 0.0
        for k, (gain, band, governor_s, engine_s, integral_gain, below, above) in enumerate(units):
            integral, position, power = own[3 * k : 3 * k + 3]
            error = math.copysign(max(abs(deviation) - band, 0.0), -deviation)
            asked = gain * error + integral
            order = min(max(asked, -below), above)
            # The integral is drawn back by what the limit cuts off, so that it does not wind up.
            found += (
                integral_gain * (error + (order - asked) / gain),
                (order - position) / max(governor_s, _FLOOR_S),
                (position - power) / max(engine_s, _FLOOR_S),
            )
            supply_mw += power
        found[0] = (supply_mw - step_mw) / inertia
        return found

    return odeint(
        rates, np.zeros(1 + 3 * len(units)), times_s, rtol=1e-6, atol=1e-7 * step_mw, mxstep=100_000
    )[:, 0]
