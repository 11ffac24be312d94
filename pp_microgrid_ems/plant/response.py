"""How each unit answers a change of frequency."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.errors import Finding
from ..devices.generator import typical_rating_mva
from ..inputs.tables import Column, planning
from ..model.microgrid import Microgrid
from ..model.store import Store

# The response is simulated for this long, and a store must be able to keep it up for as long.
BACKED_S = 30.0
_TYPICAL_GOVERNOR_S = 0.05
_TYPICAL_ENGINE_S = 0.2
_DROOP = (
    Column("droop_percent", positive=True),
    Column("dead_band_hz", 0.0, low=0),
    Column("governor_lag_s", low=0),
)
COLUMNS = {
    "gen": planning(
        *_DROOP,
        Column("inertia_s", low=0),
        Column("engine_lag_s", low=0),
        Column("secondary_time_s", np.inf, positive=True),
    ),
    **{table: planning(*_DROOP) for table in ("sgen", "storage", "load")},
}


def _ratings_mva(grid: Microgrid) -> np.ndarray:
    ratings_mva = []
    for device in grid.unit_devices:
        if "max_p_mw" in device.rows.columns:
            ratings_mva.append(typical_rating_mva(device))
        else:
            ratings_mva.append(np.zeros(len(device.rows)))
    return np.concatenate(ratings_mva)


class FrequencyResponse:
    """Arrays have a value for each unit."""

    def __init__(self, grid: Microgrid) -> None:
        units = grid.units
        self._grid = grid
        self._units = units
        self.nominal_hz = grid.tables.f_hz
        rating_mva = _ratings_mva(grid)
        droop_hz = units.column("droop_percent", np.inf) / 100 * self.nominal_hz
        self.mw_s_per_hz = 2 * units.column("inertia_s", 0.0) * rating_mva / self.nominal_hz
        self.mw_per_hz = rating_mva * units.is_dispatched / droop_hz
        self.mw_per_hz_s = self.mw_per_hz / units.column("secondary_time_s", np.inf)
        self.dead_band_hz = units.column("dead_band_hz", 0.0)
        self.governor_lag_s = units.column("governor_lag_s", _TYPICAL_GOVERNOR_S)
        self.engine_lag_s = units.column("engine_lag_s", _TYPICAL_ENGINE_S) * units.is_machine
        self.is_governed = units.is_machine & (self.mw_per_hz > 0)
        self.has_data = bool(self.mw_s_per_hz.any())

    def shares_mw(self, step_mw: float) -> np.ndarray:
        """What each governed engine takes of a step when all of them run. With fewer it takes more."""
        gains = self.mw_per_hz * self.is_governed
        return step_mw * gains / (gains.sum() or 1.0)

    def drains(self, store: Store) -> np.ndarray:
        """What each MW that a responding unit supplies takes from each store, (unit, row)."""
        units = self._units
        supplies = (self.mw_per_hz > 0) & ((units.injects > 0) | units.is_two_way)
        return -store.changes_mw(np.diag(units.injects * supplies)).clip(max=0)

    def remarks(self) -> Iterator[Finding]:
        """What is assumed or has no effect when the frequency is simulated."""
        assumed = []
        for device in self._grid.unit_devices:
            rows = device.rows
            responds = self.mw_per_hz[device.numbers] > 0
            if "droop_percent" in rows.columns:
                lags = ["governor_lag_s", "engine_lag_s"] if rows.name == "gen" else ["governor_lag_s"]
                assumed += rows.take(responds).missing("sn_mva", *lags)
        if assumed:
            columns = ", ".join(dict.fromkeys(assumed))
            yield Finding(
                f"Typical values stand in for missing data in {columns}.",
                "They change the nadir; give your own.",
            )
        for name in COLUMNS:
            rows = self._grid.tables[name]
            cause = "droop_percent has no effect, since it is not controllable."
            is_unused = (rows["droop_percent"] > 0) & ~rows["controllable"]
            yield from rows.findings(is_unused, "droop_percent", cause, "Make it so.")
        gen = self._grid.tables["gen"]
        for column, lack in (("inertia_s", "inertia"), ("droop_percent", "governor")):
            cause = f"{column} is missing, so it is taken to have no {lack}."
            is_missing = np.isnan(gen[column]) & gen["controllable"]
            yield from gen.findings(is_missing, column, cause, "Give it a value.")
