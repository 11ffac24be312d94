"""The islands for which a problem over the horizon has constraints."""

from __future__ import annotations

import numpy as np

from .demand import Demand
from .operating_limits import OperatingLimits
from .shedding import Shedding
from .units import Units

# An island is known by its buses.
Island = tuple[int, ...]


class Islands:
    """Every island seen so far. An island's constraints are switched off in steps in which it is absent."""

    def __init__(self, buses: tuple[Island, ...], units: Units, demand: Demand) -> None:
        self._buses = buses
        self._number = {island: k for k, island in enumerate(buses)}
        self._bus_table = demand.tables["bus"]
        self.has_unit = self._holds(units.bus)
        self.has_demand = self._holds(demand.bus)
        # For arrays that have the rows of the demand, and then the units.
        self.has_demand_or_unit = np.hstack([self.has_demand, self.has_unit])
        self.units_in = [np.flatnonzero(is_in).tolist() for is_in in self.has_unit]
        self.shedding = Shedding(demand, self.has_demand)

    def __len__(self) -> int:
        return len(self._buses)

    def _holds(self, element_buses: np.ndarray) -> np.ndarray:
        """Whether each island holds each element, (island, element)."""
        is_in = [np.isin(element_buses, island) for island in self._buses]
        return np.array(is_in, bool).reshape(len(self), len(element_buses))

    def first_bus(self, k: int) -> int:
        return self._buses[k][0]

    def label(self, k: int) -> str:
        return f"the island of {self._bus_table.label(self.first_bus(k))}"

    def is_present(self, limits: OperatingLimits) -> np.ndarray:
        """Whether each island exists in each step, (step, island)."""
        is_present = np.zeros((limits.steps, len(self)), bool)
        for t, energisation in enumerate(limits.energisations):
            islands = [self._number[buses] for buses in energisation.islands.values()]
            is_present[t, islands] = True
        return is_present
