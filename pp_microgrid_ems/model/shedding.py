"""The lots in which the unit commitment sheds load: the rows of one island and one price, all alike."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .demand import Demand
from .operating_limits import OperatingLimits


class Shedding:
    def __init__(self, demand: Demand, is_demand_in: np.ndarray) -> None:
        self.shape = len(is_demand_in), len(demand.prices)
        island, self._row = np.nonzero(is_demand_in & demand.can_be_shed)
        self._lot = island * self.shape[1] + demand.price_class[self._row]
        self._count = demand.count
        self._rows = self._incidence(self._lot, self.shape[0] * self.shape[1])

    def _incidence(self, part: np.ndarray, count: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(part)), (self._row, part)), (self._count, count))

    def sheddable_mw(self, limits: OperatingLimits) -> np.ndarray:
        """(step, island, price)"""
        return (limits.demand_mw.clip(0) @ self._rows).reshape(limits.steps, *self.shape)

    def served(self, limits: OperatingLimits, shed_mw: np.ndarray) -> np.ndarray:
        """The share of each row that stays on, (step, row)."""
        shed_share = _ratio(shed_mw, self.sheddable_mw(limits)).reshape(limits.steps, -1)
        return 1 - (shed_share @ self._rows.T) * (limits.demand_mw > 0)

    def parts(self, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lots divided by the owners of their rows: each part's owner, island and price."""
        owner, lot = np.unique([owners[self._row], self._lot], axis=1)
        return owner, *np.divmod(lot, self.shape[1])

    def per_shed_mw(
        self, limits: OperatingLimits, power: np.ndarray, owners: np.ndarray | None = None
    ) -> np.ndarray:
        """How much of a power of the rows goes with each MW shed, from each lot or from each of its parts."""
        power = power * (limits.demand_mw > 0)
        sheddable_mw = self.sheddable_mw(limits)
        if owners is None:
            return _ratio((power @ self._rows).reshape(sheddable_mw.shape), sheddable_mw)
        lots = self._rows.shape[1]
        parts, part = np.unique(owners[self._row] * lots + self._lot, return_inverse=True)
        return _ratio(
            power @ self._incidence(part, len(parts)),
            sheddable_mw.reshape(limits.steps, -1)[:, parts % lots],
        )


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros_like(whole), where=whole > 0)
