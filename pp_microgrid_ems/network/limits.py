"""Every limit on the network, in one form: |above · v|² - |below · v|² <= bound."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from .branches import SQRT3
from .phases import NEUTRAL, PHASES, TO_SEQUENCES
from .reduction import Reduction, Unreduced
from .topology import Network

# How far the voltage may sink below its limit before load is shed to hold it.
EMERGENCY_BAND_PU = 0.1
_LOWEST_VM_PU = 0.5
_DIGITS_OF_TWINS = 6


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

    @cached_property
    def twins(self) -> np.ndarray:
        """A number that limits share if they say the same, as do those of a cable's sections in series."""
        random = np.random.default_rng(0)
        voltages = random.normal(size=(self.above.shape[1], 2)) @ np.array([1, 1j])
        sizes = np.abs(self.above @ voltages) + 2 * np.abs(self.below @ voltages)
        return np.unique(np.log(sizes.clip(1e-12)).round(_DIGITS_OF_TWINS), return_inverse=True)[1]

    def describe(self, network: Network, k: int) -> str:
        place = network.tables[self.tables[k]].label(self.rows[k])
        return f"{place}{self.phases[k]} {self.text.format(self.limit[k])}"


def network_limits(
    network: Network,
    reduction: Reduction | Unreduced,
    is_energised: np.ndarray,
    vm_range_pu: tuple[np.ndarray, np.ndarray],
) -> list[LimitGroup]:
    """The limits of voltage, loading and unbalance. `vm_range_pu` has the limits of each bus.

    `is_energised` is (node, conductor).
    """
    is_energised = is_energised[:, : reduction.width]
    has_phase = (is_energised[network.node_of_bus] & network.wiring.has_conductor[:, : reduction.width])[
        :, :NEUTRAL
    ]
    lowest_pu, highest_pu = vm_range_pu
    min_vm_pu = np.maximum(lowest_pu, _LOWEST_VM_PU)
    emergency_pu = np.maximum(lowest_pu - EMERGENCY_BAND_PU, _LOWEST_VM_PU - EMERGENCY_BAND_PU)
    voltage_limits = partial(_voltage_limits, *_measured_voltages(network, reduction, has_phase))
    groups = [
        voltage_limits("is below its voltage limit of {:g} pu", min_vm_pu, is_upper=False),
        voltage_limits("is above its voltage limit of {:g} pu", highest_pu, is_upper=True),
        voltage_limits("is below {:g} pu", emergency_pu, is_upper=False, sheds_load=True),
        _loading_limits(network, reduction, is_energised),
    ]
    has_unbalance_limit = np.isfinite(network.tables["bus"]["max_unbalance_percent"]) & has_phase.all(axis=1)
    if reduction.width > 1 and has_unbalance_limit.any():
        groups.append(_unbalance_limits(network, reduction, np.flatnonzero(has_unbalance_limit)))
    return groups


def _measured_voltages(
    network: Network, reduction: Reduction | Unreduced, has_phase: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """What a load at each bus would see, with the bus and the label of each row.

    That is from each phase to the neutral wire or to ground. In a delta system it is to the next phase.
    """
    wiring = network.wiring
    width = reduction.width
    is_delta = wiring.is_three_wire & (width > 1)
    has_next = np.roll(has_phase, -1, axis=1)
    buses, phases = np.nonzero(has_phase & (has_next | ~is_delta[:, None]))
    first_rows = network.node_of_bus[buses] * width
    voltages = reduction.voltages[first_rows + phases]
    labels = conductor_labels(phases, width)
    is_delta = is_delta[buses]
    is_across = is_delta | wiring.has_neutral_wire[buses]
    if is_across.any():
        others = np.where(is_delta, (phases + 1) % 3, NEUTRAL * is_across)
        across = voltages - _scaled(reduction.voltages[first_rows + others], is_across * 1.0)
        voltages = _scaled(across, np.where(is_delta, 1 / SQRT3, 1.0))
        labels[is_delta] = [f", phases {PHASES[k]}{PHASES[(k + 1) % 3]}," for k in phases[is_delta]]
    return voltages, buses, labels


def _voltage_limits(
    voltages: sparse.csr_array,
    buses: np.ndarray,
    labels: np.ndarray,
    text: str,
    bus_limit_pu: np.ndarray,
    is_upper: bool,
    sheds_load: bool = False,
) -> LimitGroup:
    limit_pu = bus_limit_pu[buses]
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
        rows=buses,
        phases=labels,
        near=0.01,
        sheds_load=sheds_load,
    )


def limited_conductors(network: Network, is_energised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which conductors of the branch ends have a loading limit, and each end's limit in percent."""
    width = is_energised.shape[1]
    branches = network.branches
    # pandapower reads a loading limit of 0 as none.
    percent = np.where(branches.max_loading_percent > 0, branches.max_loading_percent, np.inf).repeat(2)
    limit_mva = branches.rating_mva.ravel() * percent / 100
    is_limited = (np.isfinite(limit_mva) & network.is_active.repeat(2))[:, None]
    is_limited = (
        is_limited
        & is_energised[network.end_nodes.ravel()]
        & network.end_conductors.reshape(-1, 4)[:, :width]
    )
    # A transformer's rating says nothing of its star point.
    is_limited[(branches.table != "line").repeat(2), NEUTRAL:] = False
    return is_limited, percent


def _loading_limits(
    network: Network, reduction: Reduction | Unreduced, is_energised: np.ndarray
) -> LimitGroup:
    """A limit for each conductor at both ends of each branch. A moving tap's is among the equations."""
    width = reduction.width
    branches = network.branches
    is_limited, percent = limited_conductors(network, is_energised)
    for numbers in network.moving_taps.values():
        is_limited[np.append(2 * numbers, 2 * numbers + 1)] = False
    limit_mva = branches.rating_mva.ravel() * percent / 100
    end_of_limit, conductors = np.nonzero(is_limited)
    branch_of_limit = end_of_limit // 2
    currents = _scaled(reduction.currents[end_of_limit * width + conductors], 3 / limit_mva[end_of_limit])
    return LimitGroup(
        text="is loaded above its limit of {:g}%",
        above=currents,
        below=sparse.csr_array(currents.shape),
        bound=np.ones(len(end_of_limit)),
        limit=percent[end_of_limit],
        size_mw=limit_mva[end_of_limit] / min(width, 3) / 2,
        tables=branches.table[branch_of_limit],
        rows=branches.row[branch_of_limit],
        phases=conductor_labels(conductors, width),
        near=0.1,
    )


def _unbalance_limits(network: Network, reduction: Reduction | Unreduced, buses: np.ndarray) -> LimitGroup:
    """The negative-sequence voltage may be at most a share of the positive."""
    count = len(buses)
    percent = network.tables["bus"]["max_unbalance_percent"][buses]
    voltages = reduction.voltages[(network.node_of_bus[buses, None] * reduction.width + np.arange(3)).ravel()]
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


def conductor_labels(conductors: np.ndarray, width: int) -> np.ndarray:
    labels = [""] if width == 1 else [*(f", phase {phase}," for phase in PHASES), ", its neutral,"]
    return np.array(labels, object)[conductors]


def _scaled(matrix: Any, row_factors: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(row_factors) @ matrix)
