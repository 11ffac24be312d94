"""The two fuzzy inference systems of Luna et al. The paper only plots them; these do what its text describes.

The error is the import above its schedule, in per unit. The output is the further supply that one step
of the supervisor asks for, in per unit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

DEAD_BAND_PU = 0.05


@dataclass(frozen=True)
class Sugeno:
    """Each input has triangular sets that peak at the given values, with shoulders at both ends.

    `outputs` has an axis for each input, and holds a rule for each combination of their sets. A rule
    fires by the product of its memberships. Those of an input add up to 1, so no division is needed.
    """

    peaks: tuple[tuple[float, ...], ...]
    outputs: np.ndarray

    def __call__(self, *inputs: float) -> float:
        found = self.outputs
        for value, peaks in zip(inputs, self.peaks, strict=True):
            found = np.array([np.interp(value, peaks, one) for one in np.eye(len(peaks))]) @ found
        return float(found)


RENEWABLES = Sugeno(((-2, -DEAD_BAND_PU, DEAD_BAND_PU, 2),), np.array([-1.8, 0, 0, 1.8]))
# The fuller the battery, the faster it covers a lack and the slower it takes a surplus. Below half
# charge it covers none: the utility is the lesser harm.
BATTERY = Sugeno(
    ((-2, 0, 2), (50, 52, 100)),
    np.array([[-1.8, -1.8, -1.2], [0, 0, 0], [0, 1.2, 1.8]]),
)
