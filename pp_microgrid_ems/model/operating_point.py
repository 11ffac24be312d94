"""What happens in one step, in the plant or in a plan."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.program import Instance
from .energisation import Energisation
from .legs import Legs
from .operating_limits import OperatingLimits


@dataclass(frozen=True)
class PhaseQuantities:
    """Complex arrays, by conductor or by leg. Units inject their power, and demand draws it."""

    node_voltages: np.ndarray
    bus_voltages: np.ndarray
    end_currents_mva: np.ndarray
    unit_mva: np.ndarray
    demand_leg_mva: np.ndarray
    # The voltage that each grid-forming unit has, or would hold. It is real, and NaN for other units.
    held_vm_pu: np.ndarray
    unit_legs: Legs
    solution: Instance

    @cached_property
    def unit_voltages(self) -> np.ndarray:
        """Across each unit's legs."""
        return self.unit_legs.voltages_pu(self.bus_voltages)


@dataclass(frozen=True)
class OperatingPoint:
    """Units' powers are in their tables' own signs. `phases` is None where there is no network.

    `step` picks its step from the arrays of the limits. Of `SeparateSteps`, it picks them all.
    """

    limits: OperatingLimits
    step: Any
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
    # For set-points: False for a unit that keeps its reactive power, though it could hold a voltage.
    holds_voltage: np.ndarray | bool = True
    # What the extensions have planned for this step, under names of their own.
    notes: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def energisation(self) -> Energisation:
        return self.limits.energisation(self.step)

    def for_each(self, count: int, value: Any = 0.0) -> np.ndarray:
        """An array with this value for each of so many elements."""
        return np.full((*self.running.shape[:-1], count), value)

    @property
    def drawn_mva(self) -> tuple[np.ndarray, np.ndarray]:
        """What each unit, and each row of the demand, takes from the network."""
        if self.phases:
            demand_mvar = self.phases.demand_leg_mva.imag.sum(axis=-1)
        else:
            demand_mvar = self.limits.demand_mvar[self.step] * self.served
        unit_mva = -self.limits.units.injects * (self.terminal_mw + 1j * self.q_mvar)
        demand_mva = self.demand_mw + 1j * demand_mvar
        return unit_mva, demand_mva

    @property
    def q_limits_mvar(self) -> tuple[np.ndarray, np.ndarray]:
        """At the units' present active power."""
        low, high = (limit[self.step].copy() for limit in self.limits.q_limits_mvar)
        for unit, curve in self.limits.units.capability_curves.items():
            low[..., unit], high[..., unit] = curve.at(self.terminal_mw[..., unit])
        return low, high

    @property
    def loss_mw(self) -> Any:
        """The losses in the network, without those of converters."""
        return self.terminal_mw @ self.limits.units.injects - self.demand_mw.sum(axis=-1)

    @property
    def load_mw(self) -> Any:
        demand_mw = self.demand_mw[..., self.limits.demand.draws > 0].sum(axis=-1)
        return demand_mw + self.terminal_mw[..., self.limits.units.is_load].sum(axis=-1)

    @property
    def shed_mw(self) -> np.ndarray:
        """By row of the demand, at nominal voltage. Load in a dead island counts as shed."""
        unserved = self.limits.wanted_mw[self.step] - self.limits.demand_mw[self.step] * self.served
        return np.maximum(unserved, 0) * self.limits.demand.can_be_shed

    def unsupplied(self) -> list[str]:
        """A line for each bus whose load is cut off from every source."""
        demand = self.limits.demand
        is_dead = self.limits.demand_island[self.step] < 0
        by_bus_mw = np.bincount(demand.bus, self.shed_mw * is_dead)
        label = demand.tables["bus"].label
        return [
            f"shed {by_bus_mw[bus]:.3g} MW at {label(bus)}, which no source reaches"
            for bus in np.flatnonzero(by_bus_mw).tolist()
        ]
