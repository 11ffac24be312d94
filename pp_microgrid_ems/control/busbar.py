"""The OPF of a site that is one busbar, in closed form.

With no branch and no loss that grows with the current, the unit commitment's active powers are exact.
All that is left is to share the reactive power, at the least sum of Q² over size.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.settings import Settings
from ..model.microgrid import Microgrid
from ..problems.commitment import Commitment
from .common_devices import has_only_common_devices


def has_no_network(grid: Microgrid, settings: Settings) -> bool:
    return len(grid.tables["bus"]) == 1 or settings.network_model == "copper_plate"


def is_a_busbar(grid: Microgrid, settings: Settings) -> bool:
    units = grid.units
    ties = grid.tables["ext_grid"]
    return (
        len(grid.tables["bus"]) == 1
        and grid.is_balanced
        and grid.demand.voltage_dependence.is_constant_power
        and has_only_common_devices(grid)
        and not (settings.network_model == "copper_plate" or settings.uncertainty or settings.frequency)
        and not (units.loss_per_mva2.any() or grid.costs.p.quadratic.any() or grid.costs.q.has_cost.any())
        and not (units.capability_curves or ties.get("r_ohm", 0.0).any() or ties.get("x_ohm", 0.0).any())
        and bool(units.sets_q.all())
    )


def with_reactive_power(grid: Microgrid, commitment: Commitment, steps: int) -> Commitment | None:
    """Shared in the first steps. None if more is to be decided there, or a limit would be broken."""
    limits = commitment.limits
    units = grid.units
    held_pu = limits.vm_pu[:steps, units.forms_grid]
    vm_pu = held_pu.max()
    lowest_pu, highest_pu = grid.vm_range_pu
    if commitment.relaxed or held_pu.min() != vm_pu or not lowest_pu[0] <= vm_pu <= highest_pu[0]:
        return None

    running = commitment.running[:steps]
    is_rated = units.is_dispatched | units.forms_grid
    rating_mva = np.where(is_rated, vm_pu * units.sn_mva, np.inf)
    with np.errstate(invalid="ignore"):
        room_mvar = np.sqrt(rating_mva**2 - commitment.terminal_mw[:steps] ** 2)
    min_q_mvar, max_q_mvar = (limit[:steps] for limit in limits.q_limits_mvar)
    allowed_mvar = np.array([np.maximum(min_q_mvar, -room_mvar), np.minimum(max_q_mvar, room_mvar)])
    allowed_mvar = np.where(running, allowed_mvar, 0.0)
    # Written with `not`, since a unit that is past its rating has a room of NaN.
    if not (allowed_mvar[0] <= allowed_mvar[1]).all():
        return None

    low_mvar, high_mvar = np.sort(allowed_mvar * units.injects, axis=0)
    size_mva = np.minimum(units.sn_mva, limits.power_scale_mw)
    fed_mvar = _shared(limits.demand_mvar[:steps].sum(axis=1), size_mva, low_mvar, high_mvar)
    if fed_mvar is None:
        return None
    q_mvar = commitment.q_mvar.copy()
    q_mvar[:steps] = fed_mvar * units.injects
    return replace(commitment, q_mvar=q_mvar)


def _shared(total: np.ndarray, size: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
    """Each step's total in proportion to the units' sizes, as far as their limits allow, (step, unit)."""
    if (total < low.sum(axis=1)).any() or (total > high.sum(axis=1)).any():
        return None
    is_free = low < high
    shared = np.where(is_free, 0.0, low)
    while is_free.any():
        rest = total - shared.sum(axis=1, where=~is_free)
        wanted = size * (rest / np.maximum(is_free @ size, size.min()))[:, None]
        shared = np.where(is_free, wanted.clip(low, high), shared)
        # The side on which more is cut off stays at its limits, and the other units share anew.
        cut_off = (wanted - shared) * is_free
        stays = cut_off * cut_off.sum(axis=1, keepdims=True) > 0
        if not stays.any():
            break
        is_free &= ~stays
    return shared
