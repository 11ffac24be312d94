"""The islands that a problem over the horizon has rows for."""

from __future__ import annotations

import numpy as np

from .demand import Demand
from .operating_limits import OperatingLimits
from .shedding import Shedding
from .units import Units

# Its buses.
Island = tuple[int, ...]


class Islands:
    """Every island seen so far. The rows of those that are absent in a step are switched off."""

    def __init__(self, buses: tuple[Island, ...], units: Units, demand: Demand) -> None:
        self._buses = buses
        self._number = {island: k for k, island in enumerate(buses)}
        self._bus_table = demand.tables["bus"]
        self.has_unit = self._holds(units.bus)
        self.has_demand = self._holds(demand.bus)
        self.units_in = [np.flatnonzero(is_in).tolist() for is_in in self.has_unit]
        self.shedding = Shedding(demand, self.has_demand)

    def __len__(self) -> int:
        return len(self._buses)

    def _holds(self, at: np.ndarray) -> np.ndarray:
        """(island, element), for elements at these buses."""
        is_in = [np.isin(at, island) for island in self._buses]
        return np.array(is_in, bool).reshape(len(self), len(at))

    def label(self, k: int) -> str:
        return f"the island of {self._bus_table.label(self._buses[k][0])}"

    def is_present(self, limits: OperatingLimits) -> np.ndarray:
        """(step, island)"""
        found = np.zeros((limits.steps, len(self)), bool)
        for t, energisation in enumerate(limits.energisations):
            found[t, [self._number[buses] for buses in energisation.islands.values()]] = True
        return found
