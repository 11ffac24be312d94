"""The equations of one topology: compiled, and the numbers that fill them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..algebra.modelling import building
from ..algebra.program import Instance, Program
from ..model.energisation import Energisation, LruCache
from ..model.legs import Legs
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..network.limits import LimitGroup, network_limits
from ..network.no_load import no_load_voltages
from ..network.phases import ROTATION
from ..network.reduction import Reduction, Unreduced
from .capability_limits import NO_CAPABILITY_LIMITS
from .equations import Equations
from .moving_taps import MovingTap
from .nodes import Nodes
from .tap_changers import coil_ratios

_COLLAPSED_PU = 0.6


class Circuit(Nodes):
    """The nodes, with their equations compiled."""

    @building()
    def __init__(
        self, grid: Microgrid, energisation: Energisation, network_model: str, max_loss_mw: float | None
    ) -> None:
        super().__init__(grid, energisation, network_model)
        self.max_loss_mw = max_loss_mw
        # The factorised admittances between the nodes with no device, once a nodal price has needed them.
        self.price_factors: Any = None
        self.moving_taps = [MovingTap(self, *key) for key in self.moving_transformers]
        self.program = Program(Equations(self, max_loss_mw, self.moving_taps).model())

    @cached_property
    def limits(self) -> list[LimitGroup]:
        if not self.has_network or not self.slot_count:
            return []
        return self._limits_on(self.reduction)

    @cached_property
    def unreduced(self) -> Unreduced:
        return Unreduced(self.reduction)

    @cached_property
    def unreduced_limits(self) -> list[LimitGroup]:
        """The same limits, on the voltages of all nodes."""
        return self._limits_on(self.unreduced)

    def _limits_on(self, reduction: Reduction | Unreduced) -> list[LimitGroup]:
        energisation = self.energisation
        return network_limits(
            energisation.network, reduction, energisation.is_energised, self.grid.vm_range_pu
        )

    def fill(self, instance: Instance, limits: OperatingLimits, running: np.ndarray) -> None:
        """Give the instance the parameters of its steps. `running` is (step, unit) for all steps."""
        grid = self.grid
        steps = instance.steps
        assert steps is not None
        instance["on"] = running[steps]
        instance["grounded"] = self.is_grounded(running[steps])[:, self.open_sections]
        instance.update(grid.demand.shedding_inputs(limits.demand_mva[steps]), "demand")
        instance.update(grid.demand.power_inputs(limits.demand_mva[steps], self.phase_count, None), "demand")
        instance["coil_ratio"] = coil_ratios(limits.values)[steps]
        for tap in self.moving_taps:
            instance.update(tap.inputs(limits.values, steps), tap.name)
        instance.update({"p_mw": 0.0, "q_mvar": 0.0}, "shunt_step")
        instance.update(NO_CAPABILITY_LIMITS, "capability")
        for device in grid.devices:
            inputs = device.circuit_inputs(limits)
            instance.update({name: np.asarray(value)[steps] for name, value in inputs.items()}, device.NAME)
        ties = running[steps] & grid.units.is_utility
        va_degree = grid.units.values(limits.values, "va_degree", 0.0)[steps]
        angles_rad = np.radians(self.first_at(self.references, ties, va_degree, 0.0))
        instance["cos"] = np.cos(angles_rad)
        instance["sin"] = np.sin(angles_rad)

    def follow_voltages(
        self, instance: Instance, limits: OperatingLimits, tolerance_mw: float = 0.0, for_opf: bool = False
    ) -> bool:
        """Put each load on the part of its curve that holds at the instance's voltages.

        Returns whether that changes some load's power by more than the tolerance. If not, all stays.
        """
        demand = self.grid.demand
        if not (demand.voltage_dependence.changes and self.has_network and self.slot_count):
            return False
        at_buses = self.node_voltages(self.voltages(instance))[:, self.energisation.network.node_of_bus]
        vm_pu = np.abs(demand.legs.voltages_pu(at_buses))
        before = instance.values.copy()
        drawn_mva = instance["demand.leg_mva"]
        instance.update(
            demand.power_inputs(limits.demand_mva[instance.steps], self.phase_count, vm_pu, for_opf), "demand"
        )
        has_changed = bool(np.abs(instance["demand.leg_mva"] - drawn_mva).max() > tolerance_mw)
        if not has_changed:
            instance.values[:] = before
        return has_changed

    def node_voltages(self, slot_voltages: np.ndarray) -> np.ndarray:
        """(node, conductor), and NaN where a conductor is missing or dead. Several copies come first."""
        voltages = self.reduction.by_conductor((self.reduction.voltages @ slot_voltages).T)
        voltages[..., ~self.energisation.is_energised] = complex(np.nan, np.nan)
        return voltages

    def is_grounded(self, running: np.ndarray) -> np.ndarray:
        """Whether each section has a path to ground, (step, section)."""
        network = self.energisation.network
        units = self.grid.units
        is_grounded = np.tile(network.is_grounded, (len(running), 1))
        step, unit = np.nonzero(running & units.is_grounded)
        node = network.node_of_bus[units.bus[unit]]
        is_grounded[step, network.section[node]] = True
        return is_grounded

    def first_at(
        self, slots: Sequence[int], chosen: np.ndarray, values: np.ndarray, otherwise: float
    ) -> np.ndarray:
        """For each step and slot, the value of the first chosen unit there."""
        # The spare last column takes the units at dead buses, whose slot is -1.
        by_slot = np.full((len(chosen), self.slot_count + 1), otherwise)
        step, unit = np.nonzero(chosen)
        # In reverse, so that the first unit is written last.
        step = step[::-1]
        unit = unit[::-1]
        by_slot[step, self.unit_slot[unit]] = values[step, unit]
        return by_slot[:, slots]

    def guess(
        self, instance: Instance, copy: int, terminal_mw: np.ndarray, demand_mw: np.ndarray, vm_pu: np.ndarray
    ) -> None:
        """Start a filled copy from a DC power flow or, if it is given by its conductors, from no load."""
        program = self.program
        is_fixed = instance.fixed[copy]
        initial = program.initial[: len(program.variables)]
        instance.point[copy] = np.where(is_fixed, instance.point[copy], initial)
        instance.row_duals[copy] = 0
        starts = {"output_mw": terminal_mw, "terminal_mw": terminal_mw}
        if self.has_network and self.slot_count:
            reference_rad = np.arctan2(instance["sin"][copy], instance["cos"][copy])
            if self.grid.wiring.is_symmetrical and self.energisation.is_dead is None:
                voltages = self._guess_voltages(reference_rad, terminal_mw, demand_mw, vm_pu).ravel()
            else:
                voltages = self._no_load_voltages(reference_rad, vm_pu, instance["coil_ratio"][copy])
            starts |= {"v_re": voltages.real, "v_im": voltages.imag}
        for name, start in starts.items():
            columns = program.symbols[name]
            instance.point[copy, columns] = np.where(is_fixed[columns], instance.point[copy, columns], start)

    def _guess_voltages(
        self, reference_rad: np.ndarray, terminal_mw: np.ndarray, demand_mw: np.ndarray, vm_pu: np.ndarray
    ) -> np.ndarray:
        """(slot, phase)"""
        network = self.energisation.network
        units = self.grid.units
        kept = self.reduction.kept
        fixed_rad = np.full(network.node_count, np.nan)
        fixed_rad[kept[self.references]] = reference_rad
        buses = np.concatenate([units.bus, self.grid.demand.bus])
        injected_mw = np.concatenate([units.injects * terminal_mw, -demand_mw])
        node_mw = np.bincount(network.node_of_bus[buses], injected_mw, network.node_count)
        angles_rad = network.guess_angles_rad(fixed_rad, node_mw)
        magnitudes_pu = np.full(len(kept), vm_pu[self.regulating].mean())
        magnitudes_pu[self.unit_slot[self.regulating]] = vm_pu[self.regulating]
        positive_sequence = magnitudes_pu * np.exp(1j * angles_rad[kept])
        return positive_sequence[:, None] * ROTATION[: self.phase_count]

    def _no_load_voltages(
        self, reference_rad: np.ndarray, vm_pu: np.ndarray, ratios: np.ndarray
    ) -> np.ndarray:
        network = self.energisation.network
        kept = self.reduction.kept
        in_wye = Legs.of(
            self.grid.wiring, self.grid.units.bus, np.full(len(vm_pu), ""), np.zeros(len(vm_pu), bool)
        )
        fixed = np.full((network.node_count, self.reduction.width), np.nan, complex)
        for slot, angle_rad in zip(self.references, reference_rad, strict=True):
            for unit in self.regulating[self.unit_slot[self.regulating] == slot]:
                phases = np.flatnonzero(self.grid.units.legs.needed[unit, : self.phase_count])
                fixed[kept[slot], phases] = (
                    vm_pu[unit] * np.exp(1j * angle_rad) * in_wye.nominal_pu[unit, phases]
                )
        return no_load_voltages(network, self.reduction, fixed, ratios)[kept][self.has_conductor]

    def has_collapsed(self, instance: Instance) -> bool:
        """In any copy. From such a start, a solver would stay on the lower branch of the P-V curve."""
        if not self.has_network:
            return False
        is_near_nominal = ~self.balances_current[self.has_conductor]
        return bool((np.abs(self.voltages(instance)[is_near_nominal]) < _COLLAPSED_PU).any())

    def voltages(self, instance: Instance) -> np.ndarray:
        """(conductor of a slot, copy)"""
        return (instance["v_re"] + 1j * instance["v_im"]).T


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
        build = partial(Circuit, self._grid, energisation, network_model, self._max_loss_mw)
        return self._built.get(key, build)
