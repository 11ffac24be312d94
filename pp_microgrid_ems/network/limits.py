"""Every limit on the network, in one form: |above · v|² - |below · v|² <= bound."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .phases import PHASES, TO_SEQUENCES
from .reduction import Reduction, Unreduced
from .topology import Network

# How far the voltage may sink below its limit before load is shed to hold it.
EMERGENCY_BAND_PU = 0.1
_LOWEST_VM_PU = 0.5


@dataclass(frozen=True)
class LimitGroup:
    """Limits of one kind on the kept nodes' voltages v, scaled so that the excess is relative."""

    text: str
    above: sparse.csr_array
    below: sparse.csr_array
    bound: np.ndarray
    limit: np.ndarray
    size_mw: np.ndarray  # What an excess of 1 weighs. NaN for voltages, which go by the microgrid's size.
    tables: np.ndarray
    rows: np.ndarray
    phases: np.ndarray
    near: float  # The OPF takes in a limit whose excess is above minus this.
    sheds_load: bool = False

    def excess(self, voltages: np.ndarray) -> np.ndarray:
        """(limit, step), for voltages given as (node and phase, step)."""
        return np.abs(self.above @ voltages) ** 2 - np.abs(self.below @ voltages) ** 2 - self.bound[:, None]

    def describe(self, network: Network, k: int) -> str:
        place = network.tables[self.tables[k]].label(self.rows[k])
        return f"{place}{self.phases[k]} {self.text.format(self.limit[k])}"


def network_limits(
    network: Network,
    reduction: Reduction | Unreduced,
    is_live: np.ndarray,
    vm_range_pu: tuple[np.ndarray, np.ndarray],
) -> list[LimitGroup]:
    """The limits of voltage, loading and unbalance. `vm_range_pu` has the limits of each bus."""
    buses = np.flatnonzero(is_live[network.node_of_bus])
    lowest_pu, highest_pu = vm_range_pu
    min_vm_pu = np.maximum(lowest_pu, _LOWEST_VM_PU)
    emergency_pu = np.maximum(lowest_pu - EMERGENCY_BAND_PU, _LOWEST_VM_PU - EMERGENCY_BAND_PU)
    voltages = reduction.voltages[_each_phase(network.node_of_bus[buses], reduction.width)]
    voltage_limits = partial(_voltage_limits, voltages, buses, reduction.width)
    groups = [
        voltage_limits("is below its voltage limit of {:g} pu", min_vm_pu, is_upper=False),
        voltage_limits("is above its voltage limit of {:g} pu", highest_pu, is_upper=True),
        voltage_limits("is below {:g} pu", emergency_pu, is_upper=False, sheds_load=True),
        _loading_limits(network, reduction, is_live),
    ]
    has_unbalance_limit = np.isfinite(network.tables["bus"]["max_unbalance_percent"][buses])
    if reduction.width == 3 and has_unbalance_limit.any():
        groups.append(_unbalance_limits(network, reduction, buses[has_unbalance_limit]))
    return groups


def _voltage_limits(
    voltages: sparse.csr_array,
    buses: np.ndarray,
    width: int,
    text: str,
    bus_limit_pu: np.ndarray,
    is_upper: bool,
    sheds_load: bool = False,
) -> LimitGroup:
    """`voltages` has a row for each phase of each of the `buses`."""
    limit_pu = bus_limit_pu[buses].repeat(width)
    relative = _scaled(voltages, 1 / limit_pu)
    zero = sparse.csr_array(relative.shape)
    count = len(limit_pu)
    return LimitGroup(
        text=text,
        above=relative if is_upper else zero,
        below=zero if is_upper else relative,
        bound=np.full(count, 1.0 if is_upper else -1.0),
        limit=limit_pu,
        size_mw=np.full(count, np.nan),
        tables=np.full(count, "bus"),
        rows=buses.repeat(width),
        phases=_phase_labels(len(buses), width),
        near=0.01,
        sheds_load=sheds_load,
    )


def _loading_limits(network: Network, reduction: Reduction | Unreduced, is_live: np.ndarray) -> LimitGroup:
    """A limit for each phase at both ends of each branch."""
    width = reduction.width
    branches = network.branches
    # pandapower reads a loading limit of 0 as none.
    percent = np.where(branches.max_loading_percent > 0, branches.max_loading_percent, np.inf).repeat(2)
    limit_mva = branches.rating_mva.ravel() * percent / 100
    is_energised = network.is_active.repeat(2) & is_live[network.end_nodes.ravel()]
    ends = np.flatnonzero(np.isfinite(limit_mva) & is_energised)
    end_of_limit = ends.repeat(width)
    branch_of_limit = end_of_limit // 2
    currents = _scaled(reduction.currents[_each_phase(ends, width)], 3 / limit_mva[end_of_limit])
    return LimitGroup(
        text="is loaded above its limit of {:g}%",
        above=currents,
        below=sparse.csr_array(currents.shape),
        bound=np.ones(len(end_of_limit)),
        limit=percent[end_of_limit],
        size_mw=limit_mva[end_of_limit] / width / 2,
        tables=branches.table[branch_of_limit],
        rows=branches.row[branch_of_limit],
        phases=_phase_labels(len(ends), width),
        near=0.1,
    )


def _unbalance_limits(network: Network, reduction: Reduction | Unreduced, buses: np.ndarray) -> LimitGroup:
    """The negative-sequence voltage may be at most a share of the positive."""
    count = len(buses)
    percent = network.tables["bus"]["max_unbalance_percent"][buses]
    voltages = reduction.voltages[_each_phase(network.node_of_bus[buses], reduction.width)]
    positive = sparse.kron(sparse.eye_array(count), TO_SEQUENCES[[1]]) @ voltages
    negative = sparse.kron(sparse.eye_array(count), TO_SEQUENCES[[2]]) @ voltages
    return LimitGroup(
        text="is above its voltage unbalance limit of {:g}%",
        above=_scaled(negative, 100 / percent),
        below=sparse.csr_array(positive),
        bound=np.zeros(count),
        limit=percent,
        size_mw=np.full(count, np.nan),
        tables=np.full(count, "bus"),
        rows=buses,
        phases=np.full(count, ""),
        near=0.2,
    )


def _each_phase(places: np.ndarray, width: int) -> np.ndarray:
    """The matrix rows of all phases of these nodes or branch ends."""
    return (places[:, None] * width + np.arange(width)).ravel()


def _phase_labels(count: int, width: int) -> np.ndarray:
    labels = [""] if width == 1 else [f", phase {phase}," for phase in PHASES]
    return np.tile(np.array(labels, object), count)


def _scaled(matrix: Any, row_factors: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(row_factors) @ matrix)
