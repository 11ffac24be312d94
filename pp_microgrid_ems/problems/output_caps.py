"""Caps on renewables, which replace the network's margin against more sun or wind than was forecast.

A margin is paid for in every step in which it curtails. A cap costs only what the forecast has missed.
"""

from __future__ import annotations

import numpy as np

from ..forecasts.errors import ErrorSpread
from ..model.operating_limits import OperatingLimits
from ..powerflow.reading import TOLERANCE

# The mean of the positive part of a normal error, in standard deviations.
_MEAN_EXCESS = 1 / np.sqrt(2 * np.pi)


def worth_capping(
    limits: OperatingLimits,
    spread: ErrorSpread,
    curtailed_mw: np.ndarray,
    opf_mw: np.ndarray,
    followed: int,
) -> np.ndarray:
    """(step, unit): the renewables of each island in which caps lose less energy than the margin curtails.

    `curtailed_mw` is what the network's limits, with their margins, have taken off the outputs `opf_mw`.
    Steps beyond the `followed` ones repeat the last.
    """
    tolerance_mw = TOLERANCE * limits.power_scale_mw
    is_capped = np.zeros(opf_mw.shape, bool)
    for t in range(min(max(followed, 1), limits.steps)):
        errors_mw = spread.samples_mva(limits, t)[:, limits.demand.count :].real.sum(axis=2)
        deviations_mw = np.linalg.norm(errors_mw, axis=0) / spread.deviations
        is_uncurtailed = limits.rated_max_mw[t] - opf_mw[t] < tolerance_mw
        for island in limits.energisations[t].islands:
            # A source that is expected to give nothing has no margin, and so needs its cap most.
            sources = limits.units.is_renewable & limits.available[t] & (limits.unit_island[t] == island)
            margin_mw = np.linalg.norm(errors_mw @ sources)
            lost_mw = _MEAN_EXCESS * deviations_mw @ (sources & is_uncurtailed)
            is_capped[t:, sources] = (
                curtailed_mw[t] @ sources > lost_mw + tolerance_mw and margin_mw >= lost_mw
            )
    return is_capped
