"""What happens in one step, in the plant or in a plan."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..algebra.program import Instance
from .operating_limits import OperatingLimits


@dataclass(frozen=True)
class PhaseQuantities:
    """Complex arrays whose last axis is the phase. Units inject their power, demand draws it."""

    node_voltages: np.ndarray
    bus_voltages: np.ndarray
    end_currents_mva: np.ndarray
    unit_mva: np.ndarray
    demand_mva: np.ndarray
    demand_leg_mva: np.ndarray
    solution: Instance


@dataclass(frozen=True)
class OperatingPoint:
    """Units' powers are in their tables' own signs. `phases` is None where there is no network."""

    limits: OperatingLimits
    step: int
    running: np.ndarray
    output_mw: np.ndarray
    terminal_mw: np.ndarray
    q_mvar: np.ndarray
    demand_mw: np.ndarray
    served: np.ndarray
    phases: PhaseQuantities | None = None
    # For set-points: the share of its power that each source which is not controllable may give.
    kept: np.ndarray | float = 1.0
    # For set-points: the most that each renewable may give, whatever it is offered. NaN for other units.
    cap_mw: np.ndarray | None = None
    # What the extensions have planned for this step, under names of their own.
    notes: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def drawn_mva(self) -> tuple[np.ndarray, np.ndarray]:
        """What each unit, and each row of the demand, takes from the network."""
        demand_mvar = (
            self.phases.demand_leg_mva.imag.sum(axis=1)
            if self.phases
            else self.limits.demand_mvar[self.step] * self.served
        )
        return -self.limits.units.injects * (
            self.terminal_mw + 1j * self.q_mvar
        ), self.demand_mw + 1j * demand_mvar

    @property
    def loss_mw(self) -> float:
        """In the network."""
        return float(self.limits.units.injects @ self.terminal_mw - self.demand_mw.sum())

    @property
    def load_mw(self) -> float:
        demand_mw = self.demand_mw[self.limits.demand.draws > 0].sum()
        return float(demand_mw + self.terminal_mw[self.limits.units.is_load].sum())

    @property
    def shed_mw(self) -> np.ndarray:
        """By row of the demand, at nominal voltage. Load in a dead island counts as shed."""
        unserved = self.limits.wanted_mw[self.step] - self.limits.demand_mw[self.step] * self.served
        return np.maximum(unserved, 0) * self.limits.demand.can_be_shed

    def unsupplied(self) -> list[str]:
        """A line for each bus whose load is cut off from every source."""
        demand = self.limits.demand

        shed_mw = self.shed_mw
        by_bus_mw = np.bincount(demand.bus, shed_mw * (self.limits.demand_island[self.step] < 0))
        label = demand.tables["bus"].label
        return [
            f"shed {by_bus_mw[bus]:.3g} MW at {label(bus)}, which no source reaches"
            for bus in np.flatnonzero(by_bus_mw).tolist()
        ]
