"""Marginal prices from the multipliers of a solved circuit, per MWh + j per Mvarh of further demand."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from ..algebra.program import Instance
from ..network.phases import NEUTRAL
from .circuit import Circuit

_NO_PRICE = complex(np.nan, np.nan)


def mean_price(prices: np.ndarray) -> np.ndarray:
    """Over the phases that each bus has."""
    counts = (~np.isnan(prices)).sum(axis=1)
    return np.where(counts > 0, np.nansum(prices, axis=1) / counts.clip(1), _NO_PRICE)


def prices_at_devices(circuit: Circuit, solution: Instance) -> np.ndarray:
    """(bus, phase), and NaN at the buses that have no power balance."""
    by_slot = np.full((circuit.slot_count + 1, 3), _NO_PRICE)
    by_slot[:-1] = (
        _balance_duals(circuit, solution)[:, :NEUTRAL] * circuit.phase_count / 3 / solution["hours"][0]
    )
    return by_slot[circuit.slot_of_bus]


def prices_at_all_buses(
    circuit: Circuit, solution: Instance, limit_duals: Mapping[tuple[int, int], float]
) -> np.ndarray:
    """(bus, phase), and NaN at dead buses. `limit_duals` is by the group of a limit and its number there."""
    if not circuit.has_network or not circuit.slot_count:
        return prices_at_devices(circuit, solution)
    hours = solution["hours"][0]
    duals = _duals_at_all_nodes(circuit, solution, limit_duals)
    prices = duals[circuit.energisation.network.node_of_bus, :NEUTRAL] * circuit.phase_count / 3 / hours
    if circuit.max_loss_mw:
        # The losses are what all devices inject, and further demand is one of them.
        prices -= solution.duals("loss_limit")[0] / circuit.max_loss_mw / hours
    return prices.repeat(3 // circuit.phase_count, axis=1)


def _balance_duals(circuit: Circuit, solution: Instance) -> np.ndarray:
    """(slot, conductor), per unit of power also where the balance is one of currents."""
    duals = np.full(circuit.has_balance.shape, _NO_PRICE)
    reactive = solution.duals("q_balance")[0] if circuit.has_network else 0
    duals[circuit.has_balance] = solution.duals("p_balance")[0] + 1j * reactive
    if circuit.balances_current.any():
        voltages = circuit.voltages(solution)[circuit.balances_current[circuit.has_conductor], 0]
        with np.errstate(invalid="ignore"):
            duals[circuit.balances_current] /= np.where(voltages == 0, np.nan, voltages.conj())
    return duals


def _duals_at_all_nodes(
    circuit: Circuit, solution: Instance, limit_duals: Mapping[tuple[int, int], float]
) -> np.ndarray:
    """(node, phase). A node with no device has no power balance, so its multiplier is worked out here.

    With a = price * conj(V), the balances add Re(a @ Y @ V) to the Lagrangian. At the optimum its derivative
    by the voltage of such a node is zero. That is a linear system for a at those nodes.
    """
    reduction = circuit.reduction
    width = reduction.width
    voltages = reduction.voltages @ circuit.voltages(solution)[:, 0]
    has_device = np.zeros((len(voltages) // width, width), bool)
    has_device[reduction.kept] = circuit.has_balance
    duals = np.full(has_device.shape, _NO_PRICE)
    duals[reduction.kept] = _balance_duals(circuit, solution)

    is_energised = circuit.energisation.is_energised[:, :width]
    is_unknown = (is_energised & ~has_device).ravel()
    if is_unknown.any():
        known = np.nan_to_num(duals.ravel() * voltages.conj())
        slope = reduction.full_admittance_mva.T @ known + _limits_slope(circuit, voltages, limit_duals)
        found = _factors(circuit, is_unknown).solve(-slope[is_unknown], trans="T")
        with np.errstate(all="ignore"):
            duals.ravel()[is_unknown] = found / voltages[is_unknown].conj()
    return np.where(is_energised, duals, _NO_PRICE)


def _limits_slope(
    circuit: Circuit, voltages: np.ndarray, limit_duals: Mapping[tuple[int, int], float]
) -> np.ndarray:
    """What the network's limits add to that derivative."""
    slope = np.zeros(len(voltages), complex)
    for group_number in {group for group, _ in limit_duals}:
        group = circuit.unreduced_limits[group_number]
        duals = np.zeros(len(group.bound))
        for (of_group, number), dual in limit_duals.items():
            if of_group == group_number:
                duals[number] = dual
        for sign, matrix in ((2, group.above), (-2, group.below)):
            slope += sign * (duals * (matrix @ voltages).conj()) @ matrix
    return slope


def _factors(circuit: Circuit, is_unknown: np.ndarray) -> Any:
    if circuit.price_factors is None:
        admittance = circuit.reduction.full_admittance_mva[is_unknown][:, is_unknown]
        circuit.price_factors = splu(admittance.tocsc())
    return circuit.price_factors
