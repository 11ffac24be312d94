"""The groups in which the unit commitment sheds load.

A group is the demand of one island at one price. All its rows are shed by the same share.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .demand import Demand
from .operating_limits import OperatingLimits


class Shedding:
    def __init__(self, demand: Demand, is_demand_in: np.ndarray) -> None:
        island_count = len(is_demand_in)
        price_count = len(demand.prices)
        self.shape = island_count, price_count
        self._row_count = demand.count
        # A row has an entry for each island that it can be part of.
        island, self._row = np.nonzero(is_demand_in & demand.can_be_shed)
        self._group = island * price_count + demand.price_class[self._row]
        self._row_in_group = self._incidence(self._group, island_count * price_count)

    def _incidence(self, column: np.ndarray, column_count: int) -> sparse.csr_array:
        ones = np.ones(len(column))
        return sparse.csr_array((ones, (self._row, column)), (self._row_count, column_count))

    def sheddable_mw(self, limits: OperatingLimits) -> np.ndarray:
        """The demand of each group, (step, island, price)."""
        return (limits.demand_mw.clip(0) @ self._row_in_group).reshape(limits.steps, *self.shape)

    def served(self, limits: OperatingLimits, shed_mw: np.ndarray) -> np.ndarray:
        """The share of each row that stays on, (step, row)."""
        shed_share = _ratio(shed_mw, self.sheddable_mw(limits)).reshape(limits.steps, -1)
        return 1 - (shed_share @ self._row_in_group.T) * (limits.demand_mw > 0)

    def parts(self, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Divide the groups by the owners of their rows. Returns each part's owner, island and price."""
        owner, group = np.unique([owners[self._row], self._group], axis=1)
        island, price_class = np.divmod(group, self.shape[1])
        return owner, island, price_class

    def per_shed_mw(
        self, limits: OperatingLimits, power: np.ndarray, owners: np.ndarray | None = None
    ) -> np.ndarray:
        """How much of the rows' `power` is shed with each MW of a group, by group or by its `parts`."""
        power = power * (limits.demand_mw > 0)
        sheddable_mw = self.sheddable_mw(limits)
        if owners is None:
            group_power = (power @ self._row_in_group).reshape(sheddable_mw.shape)
            return _ratio(group_power, sheddable_mw)
        group_count = self._row_in_group.shape[1]
        keys, part = np.unique(owners[self._row] * group_count + self._group, return_inverse=True)
        part_power = power @ self._incidence(part, len(keys))
        group_mw = sheddable_mw.reshape(limits.steps, -1)[:, keys % group_count]
        return _ratio(part_power, group_mw)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros_like(whole), where=whole > 0)
