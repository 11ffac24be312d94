"""The fuel that engines burn, and the CO2 of that fuel and of the import."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..data.errors import Finding
from ..inputs.tables import Column, Table, Varies, planning
from ..inputs.values import Values

_ENGINE = planning(
    Column("fuel_l_per_mwh", 0.0, low=0),
    Column("fuel_l_per_h", 0.0, low=0),
    Column("co2_kg_per_l", 0.0, low=0),
)
_IMPORT = "co2_kg_per_mwh"
COLUMNS = {
    "gen": _ENGINE,
    "sgen": _ENGINE,
    "ext_grid": planning(Column(_IMPORT, 0.0, low=0, varies=Varies.BY_PROFILE)),
}


class Fuel:
    """Arrays have a value for each unit. `tables` has the rows of each kind of unit."""

    def __init__(self, tables: Sequence[Table], values: Values, co2_eur_per_t: float) -> None:
        self._tables = tables
        self.l_per_mwh, self.l_per_h, self.kg_per_l = (
            np.concatenate([rows.get(column.name, 0.0) for rows in tables]) for column in _ENGINE
        )
        self.co2_eur_per_kg = co2_eur_per_t / 1000
        self._burns = self.l_per_mwh + self.l_per_h > 0
        on_import = [(rows.get(_IMPORT, 0.0) > 0) | values.follows_profile(rows, _IMPORT) for rows in tables]
        self._emits = (self._burns & (self.kg_per_l > 0)) | np.concatenate(on_import)
        self.counts_litres = bool(self._burns.any())
        self.counts_co2 = bool(self._emits.any())

    @property
    def co2_cost(self) -> np.ndarray:
        """What the price of CO2 adds to each engine's cost for an hour, and for a MWh."""
        return self.co2_eur_per_kg * self.kg_per_l * np.array([self.l_per_h, self.l_per_mwh])

    def import_kg_per_mwh(self, values: Values) -> np.ndarray:
        """(step, unit)"""
        return np.hstack([values(rows, _IMPORT, 0.0) for rows in self._tables])

    def litres_per_h(self, running: np.ndarray, output_mw: np.ndarray) -> np.ndarray:
        return self.l_per_h * running + self.l_per_mwh * output_mw.clip(0)

    def kg_per_h(self, running: np.ndarray, output_mw: np.ndarray, values: Values, step: int) -> np.ndarray:
        """Export earns no credit."""
        imported_kg = self.import_kg_per_mwh(values)[step] * output_mw.clip(0)
        return self.kg_per_l * self.litres_per_h(running, output_mw) + imported_kg

    def remarks(self, is_engine: np.ndarray, is_utility: np.ndarray) -> Iterator[Finding]:
        """A total that leaves out some units would pass for the whole."""
        if self.co2_eur_per_kg and not self.counts_co2:
            remedy = f"Give engines their fuel and co2_kg_per_l, or the ext_grid its {_IMPORT}."
            yield Finding(
                "settings: co2_eur_per_t has no effect, since nothing emits CO2.", remedy, "settings"
            )
        lacking = {
            "fuel_l_per_mwh": is_engine & ~self._burns & (self.counts_litres or self.counts_co2),
            "co2_kg_per_l": is_engine & self._burns & ~self._emits & self.counts_co2,
            _IMPORT: is_utility & ~self._emits & self.counts_co2,
        }
        ends = np.cumsum([len(rows) for rows in self._tables])[:-1]
        for column, lacks in lacking.items():
            cause = f"it has no {column}, so the totals of fuel and CO2 leave it out."
            for rows, own in zip(self._tables, np.split(lacks, ends), strict=True):
                yield from rows.findings(own, column, cause, "Give it one, unless that is meant.")
