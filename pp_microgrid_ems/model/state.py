"""What carries over from one step to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# A device's own figures by name, each with a value for each of its rows.
Figures = dict[str, np.ndarray]


@dataclass(frozen=True)
class State:
    """Arrays have a value for each unit. The two dicts are by the `NAME` of a device."""

    running: np.ndarray
    time_in_state_h: np.ndarray
    output_mw: np.ndarray
    energy_mwh: dict[str, np.ndarray]
    # The columns that a device lists as its `STATE`.
    carried: dict[str, Figures]
