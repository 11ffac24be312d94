"""The voltages of an unloaded network. They show how its windings turn and divide the phases."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .reduction import Reduction
from .topology import Network


def no_load_voltages(
    network: Network, reduction: Reduction, fixed: np.ndarray, ratios: np.ndarray
) -> np.ndarray:
    """(node, conductor), as is `fixed`, which is NaN except at the sources.

    `ratios` has each regulator's coil voltage for 1 pu at its bus.
    """
    width = reduction.width
    admittance = sparse.dok_array(reduction.full_admittance_mva.shape, dtype=complex)
    for regulator, branch in network.tap_changers.items():
        if network.is_active[branch]:
            # A stiff link stands in for the ideal tap changer.
            turns = network.branches.primitive[branch].turns[:, :width] * ratios[regulator]
            difference = np.hstack([turns, -np.eye(width)[: len(turns)]])
            rows = (network.end_nodes[branch, :, None] * width + np.arange(width)).ravel()
            link_mva = network.branches.series_mva[branch] * difference.T @ difference
            admittance[np.ix_(rows, rows)] = admittance[np.ix_(rows, rows)].toarray() + link_mva
    is_live = reduction.full_admittance_mva.diagonal() != 0
    matrix = (reduction.full_admittance_mva + admittance).tocsr()
    voltages = np.nan_to_num(fixed.ravel())
    free = np.flatnonzero(is_live & np.isnan(fixed.ravel()))
    if len(free):
        voltages[free] = splu(matrix[free][:, free].tocsc()).solve(-(matrix[free] @ voltages))
    return voltages.reshape(-1, width)
