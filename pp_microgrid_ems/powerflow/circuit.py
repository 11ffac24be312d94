"""The equations of one topology: compiled, and the numbers that fill them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.program import Instance, Program
from ..model.energisation import Energisation, LruCache
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..network.limits import LimitGroup, network_limits
from ..network.phases import ROTATION
from ..network.reduction import Unreduced
from .equations import Equations
from .nodes import Nodes


class Circuit(Nodes):
    """The nodes, with their equations compiled."""

    def __init__(
        self, grid: Microgrid, energisation: Energisation, network_model: str, max_loss_mw: float | None
    ) -> None:
        super().__init__(grid, energisation, network_model)
        self.max_loss_mw = max_loss_mw
        # Of the admittances between the nodes with no device, once a price has needed them.
        self.price_factors: Any = None
        self.program = Program(Equations(self, max_loss_mw).model())

    @cached_property
    def limits(self) -> list[LimitGroup]:
        if not self.has_network or not self.slot_count:
            return []
        return network_limits(
            self.energisation.network, self.reduction, self.energisation.is_live, self.grid.vm_range_pu
        )

    @cached_property
    def unreduced(self) -> Unreduced:
        return Unreduced(self.reduction)

    @cached_property
    def unreduced_limits(self) -> list[LimitGroup]:
        """The same limits, on the voltages of all nodes."""
        return network_limits(
            self.energisation.network, self.unreduced, self.energisation.is_live, self.grid.vm_range_pu
        )

    def fill(self, instance: Instance, limits: OperatingLimits, running: np.ndarray) -> None:
        """Give the instance the parameters of its steps. `running` is (step, unit) for all steps."""
        grid = self.grid
        steps = instance.steps
        instance["on"] = running[steps]
        instance["grounded"] = self.is_grounded(running[steps])[:, self.open_sections]
        instance.update(grid.demand.circuit_inputs(limits.demand_mva[steps], self.phase_count), "demand")
        for device in grid.devices:
            instance.update(
                {name: np.asarray(value)[steps] for name, value in device.circuit_inputs(limits).items()},
                device.NAME,
            )
        ties = running[steps] & grid.units.is_utility
        angles = np.radians(
            self.first_at(
                self.references, ties, grid.units.values(limits.values, "va_degree", 0.0)[steps], 0.0
            )
        )
        instance["cos"] = np.cos(angles)
        instance["sin"] = np.sin(angles)

    def is_grounded(self, running: np.ndarray) -> np.ndarray:
        """For each step and section."""
        network = self.energisation.network
        units = self.grid.units
        found = np.tile(network.is_grounded, (len(running), 1))
        step, unit = np.nonzero(running & units.is_grounded)
        found[step, network.section[network.node_of_bus[units.bus[unit]]]] = True
        return found

    def first_at(
        self, slots: Sequence[int], chosen: np.ndarray, values: np.ndarray, otherwise: float
    ) -> np.ndarray:
        """For each step and slot, the value of the first chosen unit there."""
        found = np.full((len(chosen), self.slot_count + 1), otherwise)
        step, unit = (part[::-1] for part in np.nonzero(chosen))
        found[step, self.unit_slot[unit]] = values[step, unit]
        return found[:, slots]

    def guess(
        self, instance: Instance, copy: int, terminal_mw: np.ndarray, demand_mw: np.ndarray, vm_pu: np.ndarray
    ) -> None:
        """Start a filled copy from a DC power flow, at the units' mean voltage."""
        program = self.program
        network = self.energisation.network
        units = self.grid.units
        instance.point[copy] = np.where(
            instance.fixed[copy], instance.point[copy], program.initial[: len(program.variables)]
        )
        instance.row_duals[copy] = 0
        values = {"output_mw": terminal_mw, "terminal_mw": terminal_mw}
        if self.has_network and self.slot_count:
            kept = self.reduction.kept
            fixed_rad = np.full(network.node_count, np.nan)
            fixed_rad[kept[self.references]] = np.arctan2(instance["sin"][copy], instance["cos"][copy])
            buses = np.concatenate([units.bus, self.grid.demand.bus])
            powers = np.concatenate([units.injects * terminal_mw, -demand_mw])
            angles = network.guess_angles_rad(
                fixed_rad, np.bincount(network.node_of_bus[buses], powers, network.node_count)
            )
            magnitudes = np.full(len(kept), vm_pu[self.regulating].mean())
            magnitudes[self.unit_slot[self.regulating]] = vm_pu[self.regulating]
            voltages = (magnitudes * np.exp(1j * angles[kept]))[:, None] * ROTATION[: self.phase_count]
            values |= {"v_re": voltages.real, "v_im": voltages.imag}
        for name, value in values.items():
            numbers = program.symbols[name]
            instance.point[copy, numbers] = np.where(
                instance.fixed[copy, numbers], instance.point[copy, numbers], value
            )

    def voltages(self, instance: Instance) -> np.ndarray:
        """(slot and phase, copy)"""
        return (instance["v_re"] + 1j * instance["v_im"]).reshape(len(instance.values), -1).T


class Circuits:
    """Each circuit is built once."""

    def __init__(self, grid: Microgrid, max_loss_mw: float | None = None) -> None:
        self._grid = grid
        self._max_loss_mw = max_loss_mw
        self._built: LruCache[Circuit] = LruCache()

    def of(self, energisation: Energisation, network_model: str) -> Circuit:
        if network_model == "unbalanced" and self._grid.is_balanced:
            network_model = "balanced"
        key = energisation.key, network_model
        return self._built.get(
            key, lambda: Circuit(self._grid, energisation, network_model, self._max_loss_mw)
        )
