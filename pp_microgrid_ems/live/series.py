"""The series that a site's net follows, as far as their names are known by now."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.binding import Binder
from ..inputs.profiles.names import OUTRIGHT, is_switched
from ..inputs.tables import Tables, Varies
from ..inputs.timeline import Source
from ..model.operating_limits import NO_REAL_LIMIT_MW


def bound(tables: Tables, values: Mapping[str, float]) -> tuple[Source, Binder]:
    """The values as a source of one row, which holds at all times. The binder has their faults."""
    binder = Binder(tables)
    frame = pd.DataFrame([list(values.values())], ["now"], list(values), float)
    return binder.frame("measurements", frame, np.array([0.0, 1.0]), is_forecast=True), binder


def _for_none(cell: str) -> float:
    """What stands for a value that the net leaves out."""
    table, _, column = cell.split(".")
    has_floor = column == "min_p_mw" and table in ("gen", "sgen", "load")
    if column.startswith("max_"):
        return NO_REAL_LIMIT_MW
    return -NO_REAL_LIMIT_MW if column.startswith("min_") and not has_floor else 0.0


class Series:
    """Those of the given names that the net follows, and the elements' own profiles.

    `defaults` has a value for each, for when nothing is known: the net's own, but no sun and no wind.
    """

    def __init__(self, tables: Tables, names: Collection[str]) -> None:
        self._tables = tables
        profiles = {
            str(name).lower() for table in tables.tables.values() for name in table.get("profile", "")
        }
        every = sorted({*names, *(name for name in profiles - {""} if f"{name}_pload" not in names)})
        self.defaults: dict[str, float] = {}
        # A cell that is named itself and also has a profile, with that profile and the cell's rating.
        self._with_profile: dict[str, tuple[str, float]] = {}
        for name, cell, own in self._cells([name for name in every if not OUTRIGHT.fullmatch(name)]):
            self.defaults[name] = max(self.defaults.get(name, 0.0), float(not cell.startswith("sgen.")))
            if cell in names:
                self._with_profile[cell] = name, own
        # Without a profile that multiplies nothing but zeros.
        self.needed = set()
        for name, cell, own in self._cells(every):
            is_weather = cell.startswith("sgen.") and cell.endswith((".p_mw", ".q_mvar"))
            self.defaults.setdefault(name, 0.0 if is_weather else _for_none(cell) if np.isnan(own) else own)
            if not is_switched(name) and (own or OUTRIGHT.fullmatch(name)):
                self.needed.add(name)

    def _cells(self, names: list[str]) -> Iterator[tuple[str, str, float]]:
        """Each series with each cell that follows it, and that cell's own value."""
        source, _ = bound(self._tables, dict.fromkeys(names, 0.0))
        for (table, column), binding in source.bindings.items():
            rows = self._tables[table]
            for row, series in zip(binding.rows.tolist(), binding.series.tolist(), strict=True):
                yield source.names[series], f"{table}.{rows.index[row]}.{column}", float(rows[column][row])

    @cached_property
    def modelled(self) -> list[str]:
        """Those that the models are built for. They hold for any state of a switch."""

        def is_free(name: str) -> bool:
            table, _, column = name.split(".")
            known = self._tables.schema[table][column]
            return known.is_flag and known.varies is Varies.FREELY

        source, _ = bound(self._tables, self.defaults)
        return sorted(name for name in source.names if not (is_switched(name) and is_free(name)))

    def from_profiles(self, values: Any) -> dict[str, Any]:
        """What these values of the profiles make of the cells that are named themselves."""
        cells = self._with_profile.items()
        return {cell: values[profile] * rating for cell, (profile, rating) in cells if profile in values}

    def completed(self, record: pd.DataFrame) -> pd.DataFrame:
        """A cell that is measured itself takes its past from its profile."""
        derived = self.from_profiles(record)
        return record.combine_first(pd.DataFrame(derived)) if derived else record
