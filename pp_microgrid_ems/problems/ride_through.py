"""`island_hours`: stored energy held back so that an outage of that length could begin after any step."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, Priority, add_slack, parameter, total
from ..algebra.program import Inputs
from ..model.dispatch import Dispatch
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits


class RideThrough:
    """The stores must give what the engines in service and the expected renewables could not.

    An engine counts whether it runs or not, since a down time is relaxed before load is shed. Energy
    that a surplus could put back during the outage does not count.
    """

    def __init__(self, grid: Microgrid, dispatch: Dispatch, hours: float) -> None:
        self._grid = grid
        self._dispatch = dispatch
        self._hours = hours
        units = grid.units
        # What each MWh at a unit's terminals takes from each store, at the converter's full power.
        lost_share = units.loss_per_mva2 * np.where(np.isfinite(units.sn_mva), units.sn_mva, 0)
        can_supply = (units.injects > 0) | units.is_two_way
        supplies = np.diag(units.injects * units.is_dispatched * can_supply)
        self._drains = {
            store: -store.changes_mw(supplies).clip(max=0) * (1 + lost_share)[:, None]
            for store in grid.stores
        }
        self._is_backing = np.zeros(len(units), bool)
        for drains in self._drains.values():
            self._is_backing |= drains.any(axis=1)

    def add(self, block: Any) -> None:
        dispatch = self._dispatch
        units = np.flatnonzero(self._is_backing).tolist()
        steps = dispatch.steps
        islands = range(len(dispatch.islands))
        stores = [(store, row) for store in self._drains for row in store.planned]
        block.needed_mwh = parameter(steps, islands)
        block.reachable_mwh = parameter(steps, islands)
        block.most_mwh = parameter(steps, units)
        block.floor_mwh = parameter(steps, range(len(stores)))
        block.backing_mwh = pyo.Var(steps, units, bounds=lambda b, t, u: (0, b.most_mwh[t, u]))

        def backing_mwh(t: int, k: int) -> Expr:
            return total(block.backing_mwh[t, u] for u in dispatch.islands.units_in[k] if self._is_backing[u])

        drawing = [np.flatnonzero(self._drains[store][:, row]).tolist() for store, row in stores]

        @block.Constraint(steps, range(len(stores)))
        def stored(b: Any, t: int, number: int) -> Expr:
            store, row = stores[number]
            drawn_mwh = total(
                float(self._drains[store][u, row]) * b.backing_mwh[t, u] for u in drawing[number]
            )
            level_mwh = dispatch.model.component(store.NAME).energy_mwh[t, row]
            return drawn_mwh + b.floor_mwh[t, number] <= level_mwh

        @block.Constraint(steps, islands)
        def power(b: Any, t: int, k: int) -> Expr:
            return backing_mwh(t, k) <= b.reachable_mwh[t, k]

        @block.Constraint(steps, islands)
        def energy(b: Any, t: int, k: int) -> Expr:
            return backing_mwh(t, k) >= b.needed_mwh[t, k]

        def per_hour(t: int, _: int) -> float:
            return 1 / dispatch.hours(t)

        short = "is {amount} MWh short of island_hours, for want of energy or of power"

        def describe_island(t: int, k: int) -> str:
            return f"{dispatch.islands.label(k)} {short}"

        def describe_store(t: int, number: int) -> str:
            store, row = stores[number]
            return f"{store.rows.label(row)} {short}"

        add_slack(block.energy, Priority.RESERVE, describe_island, per_hour)
        add_slack(block.stored, Priority.RESERVE, describe_store, per_hour)

    def held_mwh(self) -> dict[str, np.ndarray]:
        """What each store holds back above its lowest level in the solved plan, (step, row)."""
        backing_mwh = self._dispatch.instance["ride_through.backing_mwh"]
        found = {}
        for store, drains in self._drains.items():
            found[store.NAME] = backing_mwh @ drains[self._is_backing] - store.idle_inflow_mw * self._hours
        return found

    def inputs(self, limits: OperatingLimits, ahead: OperatingLimits, extra_share: np.ndarray) -> Inputs:
        """`ahead` is in short steps, and `extra_share` what the network adds to each island's demand."""
        dispatch = self._dispatch
        units = limits.units
        hours = self._outage_hours(limits, ahead)
        best_mw = np.where(units.injects > 0, ahead.rated_max_mw, ahead.rated_min_mw)
        supply_mw = units.injects * units.terminal_mw(best_mw) * ahead.available * ~units.is_utility
        # An idle converter draws its losses, and one that must not run draws nothing.
        supply_mw = np.where(units.is_committable, np.maximum(supply_mw, 0), supply_mw)
        idle_mw = units.idle_loss_mw * self._is_backing * ahead.available

        is_tied = dispatch.islands.is_present(limits)
        needed_mwh = np.zeros(is_tied.shape)
        reachable_mwh = np.zeros(is_tied.shape)
        most_mwh = np.zeros((limits.steps, len(units)))
        for k, own_units in enumerate(dispatch.islands.units_in):
            is_in = np.isin(np.arange(len(units)), own_units)
            is_tied[:, k] &= (limits.available & units.is_utility & is_in).any(axis=1)
            demand_mw = ahead.demand_mw @ dispatch.islands.has_demand[k] * (1 + max(extra_share[k], 0))
            lack_mw = np.maximum(demand_mw - supply_mw @ (is_in & ~self._is_backing), 0) + idle_mw @ is_in
            backing_mw = (supply_mw + idle_mw).clip(0) * (is_in & self._is_backing)
            needed_mwh[:, k] = hours @ lack_mw
            reachable_mwh[:, k] = hours @ np.minimum(lack_mw, backing_mw.sum(axis=1))
            most_mwh += is_tied[:, [k]] * (hours @ np.minimum(lack_mw[:, None], backing_mw))
        return {
            "needed_mwh": np.where(is_tied & (needed_mwh > 0), needed_mwh, -np.inf),
            "reachable_mwh": np.where(is_tied, reachable_mwh, np.inf),
            "most_mwh": most_mwh[:, self._is_backing],
            "floor_mwh": self._floors_mwh(limits, most_mwh),
        }

    def _outage_hours(self, limits: OperatingLimits, ahead: OperatingLimits) -> np.ndarray:
        """For an outage that begins after each step, its hours in each step of `ahead`."""
        edges_s = ahead.clock.edges_s
        begins_s = limits.clock.edges_s[1:, None]
        ends_s = begins_s + 3600 * self._hours
        overlap_s = np.minimum(edges_s[1:], ends_s) - np.maximum(edges_s[:-1], begins_s)
        return overlap_s.clip(0) / 3600

    def _floors_mwh(self, limits: OperatingLimits, most_mwh: np.ndarray) -> np.ndarray:
        """Each store's lowest level plus its idle losses in the outage, where the outage may draw on it."""
        floors_mwh = [np.zeros((limits.steps, 0))]
        for store, drains in self._drains.items():
            low_mwh, _ = store.range_mwh(limits.values)
            floor_mwh = low_mwh - store.idle_inflow_mw * self._hours
            is_drawn = most_mwh @ drains > 0
            floors_mwh.append(np.where(is_drawn[:, store.planned], floor_mwh[:, store.planned], -np.inf))
        return np.hstack(floors_mwh)
