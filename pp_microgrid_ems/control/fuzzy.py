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
        output = self.outputs
        for value, peaks in zip(inputs, self.peaks, strict=True):
            # Each set is 1 at its own peak and 0 at the others.
            memberships = np.array([np.interp(value, peaks, heights) for heights in np.eye(len(peaks))])
            output = memberships @ output
        return float(output)


RENEWABLES = Sugeno(
    peaks=((-2, -DEAD_BAND_PU, DEAD_BAND_PU, 2),),
    outputs=np.array([-1.8, 0, 0, 1.8]),
)
# The inputs are the error and the state of charge in percent. The fuller the battery, the faster it
# covers a deficit and the slower it takes a surplus. Below half charge it leaves a deficit to the utility.
BATTERY = Sugeno(
    peaks=((-2, 0, 2), (50, 52, 100)),
    outputs=np.array([[-1.8, -1.8, -1.2], [0, 0, 0], [0, 1.2, 1.8]]),
)
