"""What an OPF returns, and what it leaves for the next one to start from."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algebra.program import Instance, RelaxedConstraint
from ..data.horizon import steps_at_midpoints
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..powerflow.circuit import Circuit
from ..powerflow.prices import prices_at_all_buses, prices_at_devices
from ..powerflow.reading import read_operating_point

# A limit binds if its multiplier is this share of a step's typical cost.
_BINDING = 1e-4


@dataclass(frozen=True)
class StepSolution:
    """One step of a solved OPF."""

    circuit: Circuit
    values: Instance
    # The network's limits that the OPF stated, each by its group and its number there.
    stated_limits: list[tuple[int, int]]
    limit_duals: np.ndarray
    # The widest margins that the network's limits keep, as columns of `Result.steps`.
    margins: dict[str, float]
    # What the margins add to the excess of each group of limits. Empty if there are none.
    margin_excesses: list[np.ndarray]

    def point(self, limits: OperatingLimits) -> OperatingPoint:
        return read_operating_point(self.circuit, self.values, limits)

    def is_congested(self, limits: OperatingLimits, t: int) -> bool:
        """Whether a limit of the network binds in this step, which is step `t` of the limits."""
        step_eur = limits.price_scale_eur_per_mwh * limits.power_scale_mw * limits.clock.hours[t]
        return bool((self.limit_duals > _BINDING * step_eur).any())

    def prices(self) -> np.ndarray:
        """Per MWh + j per Mvarh of further demand, (bus, phase). NaN at buses with no device."""
        return prices_at_devices(self.circuit, self.values)

    def bus_prices(self) -> np.ndarray:
        """The same at every live bus."""
        limit_duals = dict(zip(self.stated_limits, self.limit_duals.tolist(), strict=True))
        return prices_at_all_buses(self.circuit, self.values, limit_duals)


@dataclass(frozen=True)
class OpfSolution:
    limits: OperatingLimits
    running: np.ndarray
    steps: list[StepSolution]
    relaxed: list[RelaxedConstraint]
    cap_mw: np.ndarray | None
    # With the penalties on what is relaxed.
    objective_eur: float
    # What one more MWh in each kind of store is worth, (step, row).
    stored_eur_per_mwh: dict[str, np.ndarray]


@dataclass
class WarmStart:
    """All that one solve leaves for the next, as plain data that a saved run can hold.

    Where dispatches tie in cost, the start decides between them.
    """

    time_s: float = 0.0
    point: np.ndarray = field(default_factory=lambda: np.zeros(0))
    duals: np.ndarray = field(default_factory=lambda: np.zeros(0))
    steps: list[dict[str, Any]] = field(default_factory=list)
    was_short: bool = False
    # Those of the controllable taps and shunts, (step, row).
    positions: np.ndarray = field(default_factory=lambda: np.zeros(0))
    reuses_left: int = 0
    active_limits: dict[str, dict[str, Any]] = field(default_factory=dict)

    def old_steps(self, time_s: float, edges_s: np.ndarray) -> np.ndarray:
        """For each step of a horizon that begins then, the step of the last solution that it lies in."""
        return steps_at_midpoints(self.time_s + edges_s, time_s + edges_s)

    def keep(self, time_s: float, dispatch: Instance, steps: list[StepSolution], was_short: bool) -> None:
        self.time_s = time_s
        self.was_short = was_short
        self.point = dispatch.point[0].copy()
        self.duals = dispatch.row_duals[0].copy()
        self.steps = [
            {
                "energisation": s.circuit.energisation.fingerprint,
                "point": s.values.point[0],
                "duals": s.values.row_duals[0],
                "limit_duals": s.limit_duals,
            }
            for s in steps
        ]
