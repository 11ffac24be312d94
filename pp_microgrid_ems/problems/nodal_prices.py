"""The cost of one more MWh at each bus, from the OPF and the unit commitment together.

The OPF knows losses and congestion. But unless it spans the horizon, it must leave the stores as the
commitment planned, and so cannot say what stored energy is worth. Where no engine and no utility sets the
price, the commitment gives its level and the OPF the loss factors.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..algebra.modelling import Priority, Relaxes
from ..model.islands import Island
from ..model.operating_limits import OperatingLimits
from ..powerflow.prices import mean_price
from .commitment import Commitment
from .opf_solution import OpfSolution

# A price this many times the dearest energy comes from a penalty, unless the commitment has it too.
_PENALTY_FROM = 3.0
# Prices that lie further apart than by this factor differ by congestion, not by losses.
_WIDEST_LOSS_FACTOR = 2.0
# As shares of the microgrid's size, and of the dearest price.
_NEAR_A_LIMIT = 1e-4
_NO_PRICE = 1e-3
# Prices within this share of each other are the same but for a converter's losses.
_SAME_PRICE = 0.05


def nodal_prices(
    islands: Sequence[Island], commitment: Commitment, refined: OpfSolution | None, t: int
) -> np.ndarray:
    """For each bus in step `t`. NaN at a dead bus, and where one more MWh would break a limit.

    `islands` are those of the commitment's rows, in order.
    """
    limits = commitment.limits
    island_of_bus = limits.island_of_bus[t]
    prices = np.full(len(island_of_bus), np.nan)
    by_opf = mean_price(refined.steps[t].bus_prices()).real if refined and t < len(refined.steps) else None
    for label, buses in limits.energisations[t].islands.items():
        k = islands.index(buses)
        is_in = island_of_bus == label
        if not limits.has_prices:
            prices[is_in] = 0.0
        elif refined is None or by_opf is None:
            prices[is_in] = commitment.solved.prices_eur_per_mwh[t, k]
        else:
            prices[is_in] = _in_island(by_opf, label, k, commitment, refined, t)[is_in]
    return prices


def _in_island(
    by_opf: np.ndarray, label: int, k: int, commitment: Commitment, refined: OpfSolution, t: int
) -> np.ndarray:
    limits = commitment.limits
    units = limits.units
    if any(c.step == t and c.priority >= Priority.NETWORK for c in refined.relaxed):
        # Through the network, a part of such a penalty is in every bus's price.
        return np.full(len(by_opf), np.nan)
    is_running = commitment.running[t] & (limits.unit_island[t] == label)
    by_commitment = commitment.solved.prices_eur_per_mwh[t, k]
    # A limit that is only just kept has a part of its penalty in the multipliers too.
    dearest = np.fmax(limits.penalty_eur_per_mwh, 0.0 if refined.relaxed else abs(by_commitment))
    without_penalties = np.where(np.abs(by_opf) < _PENALTY_FROM * dearest, by_opf, np.nan)

    opf_mw = refined.steps[t].values["output_mw"][0]
    can_move = _can_move(commitment.output_mw[t], limits, t) & _can_move(opf_mw, limits, t)
    is_source = is_running & units.burns_fuel
    at_units = without_penalties[units.bus]
    is_set = bool(np.isfinite(at_units[is_source & can_move]).any())
    if len(refined.steps) == limits.steps:
        # The stores carry congestion into other steps, which the commitment does not see.
        is_set |= any(step.is_congested(refined.limits, k) for k, step in enumerate(refined.steps))
    else:
        # A ramp, the reserve or a user's own row may hold a unit that is within its limits. With the
        # stores held too, nothing is marginal, and the multiplier lies anywhere up to a penalty.
        is_marginal = _is_same(at_units, _marginal_eur_per_mwh(opf_mw, limits, t), limits)
        is_confirmed = _is_same(at_units, by_commitment, limits)
        is_set &= bool((is_marginal | is_confirmed)[is_source].any())
    end_levels = Relaxes.FINAL_MIN, Relaxes.FINAL_MAX
    breaks_a_limit = any(constraint.kind not in end_levels for constraint in refined.relaxed)
    if is_set or breaks_a_limit:
        return without_penalties

    # The commitment counts the losses as demand, so its price is that at the sources.
    size_mva = units.size_mva * is_running * units.is_dispatched
    at_sources = np.nan_to_num(by_opf[units.bus]) @ size_mva / (size_mva.sum() or 1.0)
    own = by_opf[limits.island_of_bus[t] == label]
    if np.abs(own).max() < _NO_PRICE * limits.price_scale_eur_per_mwh:
        loss_factors = np.ones(len(by_opf))
    elif (own * at_sources > 0).all() and np.abs(np.log(own / at_sources)).max() < np.log(
        _WIDEST_LOSS_FACTOR
    ):
        loss_factors = by_opf / at_sources
    else:
        return without_penalties
    return by_commitment * loss_factors


def _is_same(prices: np.ndarray, other: np.ndarray | float, limits: OperatingLimits) -> np.ndarray:
    return np.isclose(prices, other, rtol=_SAME_PRICE, atol=_NO_PRICE * limits.price_scale_eur_per_mwh)


def _marginal_eur_per_mwh(output_mw: np.ndarray, limits: OperatingLimits, t: int) -> np.ndarray:
    """Each unit's own, by its cost curve and its tariff."""
    more_mw = _NEAR_A_LIMIT * limits.power_scale_mw
    powers_mw = np.array([output_mw, output_mw + more_mw])
    coefficients = limits.cost_coefficients[0][:, [t, t]]
    before, after = limits.costs.p.eur_per_h(coefficients, np.ones_like(powers_mw), powers_mw)
    buy = limits.buy_eur_per_mwh[t]
    sell = limits.units.values(limits.values, "sell_eur_per_mwh", 0.0)[t]
    return (after - before) / more_mw + np.where(output_mw > 0, buy, sell)


def _can_move(output_mw: np.ndarray, limits: OperatingLimits, t: int) -> np.ndarray:
    """Whether a unit's cost has the same slope up and down. A tie's changes at zero."""
    near_mw = _NEAR_A_LIMIT * limits.power_scale_mw
    room_mw = np.minimum(output_mw - limits.rated_min_mw[t], limits.rated_max_mw[t] - output_mw)
    return (room_mw > near_mw) & (np.abs(output_mw) > near_mw)
