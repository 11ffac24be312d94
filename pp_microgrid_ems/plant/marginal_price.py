"""What one more MWh of load costs in a step, and what the last MWh of the engines and the import cost."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.microgrid import Microgrid
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..model.store import LEVEL_TOLERANCE
from ..powerflow.reading import TOLERANCE
from .ledger import running_costs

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
) -> dict[str, float]:
    """As columns of `Result.steps`. `after` is the state at the step's end."""
    last_mwh_eur = _incremental_costs(grid, point, direction=-1)
    bought_mw = point.output_mw.clip(0) * (grid.units.is_engine | grid.units.is_utility)
    incremental = np.nan
    if bought_mw.sum() > TOLERANCE * point.limits.power_scale_mw:
        incremental = np.average(last_mwh_eur, weights=bought_mw)
    return {
        "marginal_eur_per_mwh": round(_marginal_price(grid, point, after, planned, last_mwh_eur), 6),
        "incremental_eur_per_mwh": round(float(incremental), 6),
    }


def _marginal_price(
    grid: Microgrid,
    point: OperatingPoint,
    after: State,
    planned: PlannedPrices | None,
    last_mwh_eur: np.ndarray,
) -> float:
    """The plan's price while the plant is at the same margin as the plan, and else the cheapest offer."""
    limits = point.limits
    units = grid.units
    weights = _load_by_bus(point)
    if not weights.any() or point.served.min(initial=1) < 1 - TOLERANCE:
        return np.nan

    offers = _offers(grid, point)
    is_marginal = _has_room(point, direction=-1) & _is_same(offers, last_mwh_eur)
    by_plan = np.full(len(weights), np.nan)
    holds_as_planned = False
    if planned:
        by_plan = planned.by_bus
        holds_as_planned = bool(_is_same(offers, _offers(grid, planned.point)).all())

    # Energy that is stored or deferred has no cost curve. Only a plan knows what it is worth.
    is_deferred = units.has_store | (units.is_load & ~grid.costs.p.has_cost)
    is_marginal |= is_deferred & _has_room(point, direction=-1) & np.isfinite(offers)
    offers = np.where(is_deferred & np.isfinite(offers), by_plan[units.bus], offers)
    is_exhausted = _is_empty(grid, point, after)
    offers[is_exhausted | np.isnan(offers)] = np.inf

    prices = by_plan.copy()
    island_of_bus = limits.island_of_bus[point.step]
    for island in limits.energisations[point.step].islands:
        is_in = limits.unit_island[point.step] == island
        # With no marginal unit, the plan's price may be what one MWh less would save.
        if not (holds_as_planned and is_marginal[is_in & ~is_exhausted].any()):
            prices[island_of_bus == island] = offers[is_in].min(initial=np.inf)
    has_load = weights > 0
    price = float(np.average(prices[has_load], weights=weights[has_load]))
    return price if np.isfinite(price) else np.nan


def _load_by_bus(point: OperatingPoint) -> np.ndarray:
    """With no load at all, every live bus counts alike."""
    limits = point.limits
    is_live = limits.island_of_bus[point.step] >= 0
    load_mw = np.zeros(len(is_live))
    np.add.at(load_mw, limits.demand.bus, point.demand_mw.clip(0))
    np.add.at(load_mw, limits.units.bus, point.terminal_mw.clip(0) * limits.units.is_load)
    has_load = load_mw.sum() > TOLERANCE * limits.power_scale_mw
    return is_live * (load_mw if has_load else 1.0)


def _offers(grid: Microgrid, point: OperatingPoint) -> np.ndarray:
    """What each unit asks for one more MWh. It is infinite for a unit that can supply no more."""
    return np.where(_has_room(point, direction=1), _incremental_costs(grid, point, direction=1), np.inf)


def _incremental_costs(grid: Microgrid, point: OperatingPoint, direction: int) -> np.ndarray:
    """The slope of each unit's cost, where it supplies a little more (1) or a little less (-1)."""
    nudge_mw = direction * TOLERANCE * point.limits.power_scale_mw

    def eur_per_h(nudges: int) -> np.ndarray:
        output_mw = point.output_mw + nudges * nudge_mw * grid.units.injects
        return running_costs(grid, replace(point, output_mw=output_mw), hours=1.0).unit_eur

    # The first nudge clears a kink at which a solver has left the unit.
    return (eur_per_h(2) - eur_per_h(1)) / nudge_mw


def _has_room(point: OperatingPoint, direction: int) -> np.ndarray:
    """Which units can supply more (1) or less (-1)."""
    limits = point.limits
    units = limits.units
    rises = direction * units.injects > 0
    end_mw = np.where(rises, limits.rated_max_mw[point.step], limits.rated_min_mw[point.step])
    room_mw = (end_mw - point.output_mw) * direction * units.injects
    return point.running & units.is_dispatched & (room_mw > _NEAR_A_LIMIT * limits.power_scale_mw)


def _is_empty(grid: Microgrid, point: OperatingPoint, after: State) -> np.ndarray:
    """Which units are storage at its lowest level."""
    is_empty = np.zeros(len(grid.units), bool)
    for storage in grid.storages:
        lowest_mwh, _ = storage.range_mwh(point.limits.values)
        spare_mwh = after.energy_mwh[storage.NAME] - lowest_mwh[point.step]
        is_empty[storage.numbers] = spare_mwh < LEVEL_TOLERANCE * storage.capacity_mwh
    return is_empty


def _is_same(prices: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.isclose(prices, other, rtol=_SAME_PRICE, atol=1e-6)
