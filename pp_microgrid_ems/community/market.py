"""Who traded with whom in a step, by rule from what the members' meters show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.operating_point import OperatingPoint
from .members import ACTIVE, Commodity, Members

# A member counts as exchanging at least this share of the microgrid's size, so that idle ones share alike.
_IDLE = 1e-9


class Trade(NamedTuple):
    """Powers for each member. Its purchases less its sales are its exchange plus its part of the `loss`."""

    local_buy: np.ndarray
    local_sell: np.ndarray
    utility_buy: np.ndarray
    utility_sell: np.ndarray
    loss: np.ndarray


def shares(weights: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """Each weight's part of those in its pool."""
    totals = np.bincount(pool, weights)[pool]
    return np.divide(weights, totals, out=np.zeros(len(weights)), where=totals > 0)


def loss_weights(point: OperatingPoint, exchange: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(exchange), _IDLE * point.limits.power_scale_mw)


def clear(members: Members, point: OperatingPoint, commodity: Commodity) -> Trade:
    """In each island, members trade as much as they can among themselves, and the utility has the rest.

    An account is a member's part in one island. What an island's tie supplies beyond the accounts'
    exchanges is loss, which they share by the size of those.
    """
    limits = point.limits
    step = point.step
    count = len(members)
    drawn = np.concatenate([part.real if commodity is ACTIVE else part.imag for part in point.drawn_mva])
    owner = np.concatenate([members.of_unit, members.of_demand])
    device_island = np.concatenate([limits.unit_island[step], limits.demand_island[step]])
    is_billed = (owner >= 0) & (device_island >= 0)
    accounts, account = np.unique((device_island * count + owner)[is_billed], return_inverse=True)
    island, member = np.divmod(accounts, count)
    exchange = np.bincount(account, drawn[is_billed], len(accounts))

    def in_island(values: np.ndarray) -> np.ndarray:
        return np.bincount(island, values)[island]

    ties = members.ties[device_island[members.ties] >= 0]
    supplied = -np.bincount(device_island[ties], drawn[ties], device_island.max() + 1)[island]
    loss = (supplied - in_island(exchange)) * shares(loss_weights(point, exchange), island)
    needs = (exchange + loss).clip(0)
    offers = (-exchange - loss).clip(0)
    volume = np.minimum(in_island(needs), in_island(offers))

    def ration(wanted: np.ndarray, local_is_better: bool) -> np.ndarray:
        given = np.zeros(len(wanted))
        left = volume
        for asked in _queue(members, point, commodity, member, wanted, local_is_better):
            served = np.minimum(in_island(asked), left)
            given = given + served * shares(asked, island)
            left = left - served
        return given

    buy, sell = members.utility_prices(limits, commodity)
    local_buy, local_sell = members.local_prices(limits, commodity)
    bought = ration(needs, local_buy[step] <= buy[step])
    sold = ration(offers, local_sell[step] >= sell[step])
    return Trade(
        local_buy=np.bincount(member, bought, count),
        local_sell=np.bincount(member, sold, count),
        utility_buy=np.bincount(member, (needs - bought).clip(0), count),
        utility_sell=np.bincount(member, (offers - sold).clip(0), count),
        loss=np.bincount(member, loss, count),
    )


def _queue(
    members: Members,
    point: OperatingPoint,
    commodity: Commodity,
    member: np.ndarray,
    wanted: np.ndarray,
    local_is_better: bool,
) -> Sequence[np.ndarray]:
    """What the accounts want, in the portions that are served one after the other, each pro rata."""
    if members.settings.objective == "priority":
        levels = range(members.level.max() + 1)
        if not local_is_better:
            levels = levels[::-1]
        return [wanted * (members.level[member] == k) for k in levels]
    if commodity.symbol in point.notes:
        planned = np.minimum(wanted, point.notes[commodity.symbol][member])
        return planned, wanted - planned
    return (wanted,)
