"""Every limit on the network, in one form: |above · v|² - |below · v|² <= bound."""

from __future__ import annotations

from dataclasses import dataclass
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
    near: float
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
    width = reduction.width
    live = np.flatnonzero(is_live[network.node_of_bus])
    phase_names = np.array([""] if width == 1 else [f", phase {phase}," for phase in PHASES], object)

    def each_phase(rows: np.ndarray) -> np.ndarray:
        return (rows[:, None] * width + np.arange(width)).ravel()

    def scaled(matrix: Any, factor: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(factor) @ matrix)

    def voltage(text: str, limit_pu: np.ndarray, sign: int, sheds_load: bool = False) -> LimitGroup:
        buses = live.repeat(width)
        limit = limit_pu[live].repeat(width)
        matrix = scaled(reduction.voltages[each_phase(network.node_of_bus[live])], 1 / limit)
        above, below = (matrix, sparse.csr_array(matrix.shape))[::sign]
        ones = np.ones(len(buses))
        tables = np.full(len(buses), "bus")
        phases = np.tile(phase_names, len(live))
        size_mw = np.full(len(buses), np.nan)
        return LimitGroup(
            text, above, below, sign * ones, limit, size_mw, tables, buses, phases, 0.01, sheds_load
        )

    lowest, highest = vm_range_pu
    families = [
        voltage("is below its voltage limit of {:g} pu", np.maximum(lowest, _LOWEST_VM_PU), -1),
        voltage("is above its voltage limit of {:g} pu", highest, 1),
        voltage(
            "is below {:g} pu",
            np.maximum(lowest - EMERGENCY_BAND_PU, _LOWEST_VM_PU - EMERGENCY_BAND_PU),
            -1,
            True,
        ),
    ]

    branches = network.branches
    # pandapower reads a loading limit of 0 as none.
    percent = np.where(branches.max_loading_percent > 0, branches.max_loading_percent, np.inf).repeat(2)
    limit_mva = branches.rating_mva.ravel() * percent / 100
    ends = np.flatnonzero(
        np.isfinite(limit_mva) & network.is_active.repeat(2) & is_live[network.end_nodes.ravel()]
    )
    each = ends.repeat(width)
    branch = ends.repeat(width) // 2
    currents = scaled(reduction.currents[each_phase(ends)], 3 / limit_mva[each])
    families.append(
        LimitGroup(
            "is loaded above its limit of {:g}%",
            currents,
            sparse.csr_array(currents.shape),
            np.ones(len(each)),
            percent[each],
            limit_mva[each] / width / 2,
            branches.table[branch],
            branches.row[branch],
            np.tile(phase_names, len(ends)),
            near=0.1,
        )
    )

    percent = network.tables["bus"]["max_unbalance_percent"]
    buses = live[np.isfinite(percent[live])]
    if width == 3 and len(buses):
        phases = reduction.voltages[each_phase(network.node_of_bus[buses])]
        positive = sparse.kron(sparse.eye_array(len(buses)), TO_SEQUENCES[[1]]) @ phases
        negative = sparse.kron(sparse.eye_array(len(buses)), TO_SEQUENCES[[2]]) @ phases
        families.append(
            LimitGroup(
                "is above its voltage unbalance limit of {:g}%",
                scaled(negative, 100 / percent[buses]),
                sparse.csr_array(positive),
                np.zeros(len(buses)),
                percent[buses],
                np.full(len(buses), np.nan),
                np.full(len(buses), "bus"),
                buses,
                np.full(len(buses), ""),
                near=0.2,
            )
        )
    return families
