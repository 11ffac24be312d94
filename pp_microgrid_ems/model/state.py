"""What carries over from one step to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class State:
    """Arrays have a value for each unit; energies and tallies are by the name of their device."""

    running: np.ndarray
    time_in_state_h: np.ndarray
    output_mw: np.ndarray
    energy_mwh: dict[str, np.ndarray]
    tallies: dict[str, np.ndarray]
