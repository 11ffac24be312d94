"""What one more MWh of load costs in a step, and what the last MWh of the engines and the import cost."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..model.microgrid import Microgrid
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..model.store import LEVEL_TOLERANCE
from ..powerflow.reading import TOLERANCE
from .ledger import as_plain, running_costs

# Prices within this share of each other are the same.
_SAME_PRICE = 0.01
# A unit within this share of the microgrid's size from a limit is at that limit.
_NEAR_A_LIMIT = 1e-4


class PlannedPrices(NamedTuple):
    """A step as it was planned, and the plan's price at each bus."""

    point: OperatingPoint
    by_bus: np.ndarray


def price_figures(
    grid: Microgrid, point: OperatingPoint, after: State, planned: PlannedPrices | None
) -> dict[str, Any]:
    """As columns of `Result.steps`. `after` is the state at the step's end."""
    last_mwh_eur = _incremental_costs(grid, point, direction=-1)
    bought_mw = point.output_mw.clip(0) * (grid.units.is_engine | grid.units.is_utility)
    has_bought = bought_mw.sum(axis=-1) > TOLERANCE * point.limits.power_scale_mw
    prices = {
        "marginal_eur_per_mwh": _marginal_price(grid, point, after, planned, last_mwh_eur),
        "incremental_eur_per_mwh": np.where(has_bought, _mean(last_mwh_eur, bought_mw), np.nan),
    }
    return as_plain({name: price.round(6) for name, price in prices.items()})


def _mean(prices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """NaN with no weight, or if a price that has weight is not finite."""
    with np.errstate(invalid="ignore"):
        mean = np.where(weights > 0, prices * weights, 0).sum(axis=-1) / weights.sum(axis=-1)
    return np.where(np.isfinite(mean), mean, np.nan)


def _marginal_price(
    grid: Microgrid,
    point: OperatingPoint,
    after: State,
    planned: PlannedPrices | None,
    last_mwh_eur: np.ndarray,
) -> np.ndarray:
    """The plan's price while the plant is at the same margin as the plan, and else the cheapest offer."""
    limits = point.limits
    units = grid.units
    weights = _load_by_bus(point)
    near_mw = _NEAR_A_LIMIT * limits.power_scale_mw
    offers = _offers(grid, point, near_mw)
    has_room_below = _has_room(point, -1, near_mw)
    is_marginal = has_room_below & _is_same(offers, last_mwh_eur)
    by_plan = np.full(weights.shape, np.nan)
    holds_as_planned: Any = False
    if planned:
        by_plan = planned.by_bus
        holds_as_planned = _is_same(offers, _offers(grid, planned.point, near_mw)).all(axis=-1, keepdims=True)

    # Energy that is stored or deferred has no cost curve. Only a plan knows what it is worth.
    is_deferred = units.has_store | (units.is_load & ~grid.costs.p.has_cost)
    is_marginal |= is_deferred & has_room_below & np.isfinite(offers)
    offers = np.where(is_deferred & np.isfinite(offers), by_plan[..., units.bus], offers)
    is_exhausted = _is_empty(grid, point, after)
    offers[is_exhausted | np.isnan(offers)] = np.inf

    prices = by_plan
    island_of_bus = limits.island_of_bus[point.step]
    for island in point.energisation.islands:
        is_in = limits.unit_island[point.step] == island
        # With no marginal unit, the plan's price may be what one MWh less would save.
        stands = holds_as_planned & (is_marginal & is_in & ~is_exhausted).any(axis=-1, keepdims=True)
        cheapest = offers.min(axis=-1, keepdims=True, initial=np.inf, where=is_in)
        prices = np.where((island_of_bus == island) & ~stands, cheapest, prices)
    return np.where((point.served < 1 - TOLERANCE).any(axis=-1), np.nan, _mean(prices, weights))


def _load_by_bus(point: OperatingPoint) -> np.ndarray:
    """With no load at all, every live bus counts alike."""
    limits = point.limits
    is_live = limits.island_of_bus[point.step] >= 0
    load_mw = np.zeros(is_live.shape)
    np.add.at(load_mw.T, limits.demand.bus, point.demand_mw.clip(0).T)
    np.add.at(load_mw.T, limits.units.bus, (point.terminal_mw.clip(0) * limits.units.is_load).T)
    has_load = load_mw.sum(axis=-1, keepdims=True) > TOLERANCE * limits.power_scale_mw
    return is_live * np.where(has_load, load_mw, 1.0)


def _offers(grid: Microgrid, point: OperatingPoint, near_mw: float) -> np.ndarray:
    """What each unit asks for one more MWh. It is infinite for a unit that can supply no more."""
    return np.where(_has_room(point, 1, near_mw), _incremental_costs(grid, point, 1), np.inf)


def _incremental_costs(grid: Microgrid, point: OperatingPoint, direction: int) -> np.ndarray:
    """The slope of each unit's cost, where it supplies a little more (1) or a little less (-1)."""
    nudge_mw = direction * TOLERANCE * point.limits.power_scale_mw

    def eur_per_h(nudges: int) -> np.ndarray:
        output_mw = point.output_mw + nudges * nudge_mw * grid.units.injects
        return running_costs(grid, replace(point, output_mw=output_mw), hours=1.0).unit_eur

    # The first nudge clears a kink at which a solver has left the unit.
    return (eur_per_h(2) - eur_per_h(1)) / nudge_mw


def _has_room(point: OperatingPoint, direction: int, near_mw: float) -> np.ndarray:
    """Which units can supply more (1) or less (-1)."""
    limits = point.limits
    units = limits.units
    rises = direction * units.injects > 0
    end_mw = np.where(rises, limits.rated_max_mw[point.step], limits.rated_min_mw[point.step])
    room_mw = (end_mw - point.output_mw) * direction * units.injects
    return point.running & units.is_dispatched & (room_mw > near_mw)


def _is_empty(grid: Microgrid, point: OperatingPoint, after: State) -> np.ndarray:
    """Which units are storage at its lowest level."""
    is_empty = point.for_each(len(grid.units), False)
    for storage in grid.storages:
        lowest_mwh, _ = storage.range_mwh(point.limits.values)
        spare_mwh = after.energy_mwh[storage.NAME] - lowest_mwh[point.step]
        is_empty[..., storage.numbers] = spare_mwh < LEVEL_TOLERANCE * storage.capacity_mwh
    return is_empty


def _is_same(prices: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.isclose(prices, other, rtol=_SAME_PRICE, atol=1e-6)
