"""How far the OPF stays from the network's limits when its set-points must stand against forecast error."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..algebra.program import Instance
from ..model.legs import Legs
from ..model.operating_limits import OperatingLimits
from ..network.limits import LimitGroup
from ..plant.plant import SetPoints, apply_set_points, holds_voltage, takes_deviation
from ..powerflow.circuit import Circuit
from ..solvers.newton import sensitivities

# However uncertain a flow is, it may use this share of its limit.
_WIDEST = 0.5
# Caps leave this share of a margin, since a source that gives less may raise the current of another.
_LEFT_BY_CAPS = 0.02


def network_margins(
    circuit: Circuit,
    near: Instance,
    limits: OperatingLimits,
    running: np.ndarray,
    errors_mva: np.ndarray,
    is_capped: np.ndarray,
) -> list[np.ndarray]:
    """For each group of the circuit's limits, the margin of each, as a share of the limit.

    The power flow is linearised at `near`, a copy of one step, with the plant's own sharing of a deviation.
    `errors_mva` are the samples of an `ErrorSpread`. A unit that `is_capped` can only give less than planned.
    """
    voltages = circuit.voltages(near)
    count = len(errors_mva)
    if is_capped.any():
        errors_mva = _with_capped_samples(errors_mva, limits, is_capped)
    changes = voltage_changes(circuit, near, limits, running, errors_mva)

    def change_of_size(matrix: sparse.csr_array) -> np.ndarray:
        direction = np.exp(1j * np.angle(matrix @ voltages))
        return ((matrix @ changes) / direction).real

    margins = []
    for group in circuit.limits:
        effects = change_of_size(group.above) - change_of_size(group.below)
        margin = np.linalg.norm(effects[:, :count], axis=1)
        if is_capped.any():
            is_protected = effects[:, -1] > 0
            of_the_rest = np.linalg.norm(effects[:, count:-1], axis=1)
            margin = np.where(is_protected, np.maximum(of_the_rest, _LEFT_BY_CAPS * margin), margin)
        margins.append(margin.clip(max=_WIDEST) * (not group.sheds_load))
    return margins


def _with_capped_samples(
    errors_mva: np.ndarray, limits: OperatingLimits, is_capped: np.ndarray
) -> np.ndarray:
    """The samples, then the same without the capped units, and last one in which those alone give more."""
    capped_rows = np.append(np.zeros(limits.demand.count, bool), is_capped)[:, None]
    more_mva = np.linalg.norm(errors_mva, axis=0) * capped_rows
    return np.concatenate([errors_mva, errors_mva * ~capped_rows, more_mva[None]])


def as_excess(group: LimitGroup, margin: np.ndarray) -> np.ndarray:
    """What a margin, (limit, step), adds to the excess, which is in squares."""
    is_lower_limit = group.bound[:, None] < 0
    return np.where(is_lower_limit, (1 + margin) ** 2 - 1, 1 - (1 - margin) ** 2)


def hold_set_points(circuit: Circuit, near: Instance, limits: OperatingLimits, running: np.ndarray) -> None:
    """Fix the variables in a copy of one step as the plant would."""
    grid = circuit.grid
    units = grid.units
    assert near.steps is not None
    step = int(near.steps[0])
    names = [f"{device.NAME}.{name}" for device in grid.devices for name in device.SET_POINTS]
    set_points = SetPoints(
        output_mw=near["output_mw"][0],
        terminal_mw=near["terminal_mw"][0],
        q_mvar=near["q_mvar"][0],
        vm_pu=limits.vm_pu[step],
        holds_output=units.is_dispatched,
        p_weight=takes_deviation(limits, running)[step] * units.droop_weight_mva,
        q_weight=holds_voltage(limits, running, step) * units.size_mva,
        served=np.ones(grid.demand.count),
        own={name: near[name] for name in names},
    )
    apply_set_points(circuit, near, running[step], set_points)


def voltage_changes(
    circuit: Circuit, near: Instance, limits: OperatingLimits, running: np.ndarray, errors_mva: np.ndarray
) -> np.ndarray:
    """(conductor of a slot, sample)"""
    grid = circuit.grid
    units = grid.units
    hold_set_points(circuit, near, limits, running)

    legs = Legs.join([grid.demand.legs, units.legs])
    voltages = circuit.node_voltages(circuit.voltages(near)[:, 0])[circuit.energisation.network.node_of_bus]
    by_row = legs.conjugate_currents_mva(errors_mva, voltages)
    slots = np.append(circuit.demand_slot, circuit.unit_slot)
    at_conductors = np.nan_to_num(voltages[legs.bus])
    if circuit.phase_count == 1:
        by_row = (by_row * at_conductors).mean(axis=2, keepdims=True)
    else:
        by_row *= np.where(circuit.balances_current[slots], 1, at_conductors)
    # The spare last slot takes the rows that are not supplied.
    by_slot = np.zeros((circuit.slot_count + 1, by_row.shape[2], len(by_row)), complex)
    np.add.at(by_slot, slots, by_row.transpose(1, 2, 0))
    injected_mva = by_slot[:-1][circuit.has_balance]

    program = circuit.program
    moved = np.zeros((len(program.constraints), len(errors_mva)))
    moved[program.constraints.numbers["p_balance"]] = injected_mva.real
    moved[program.constraints.numbers["q_balance"]] = injected_mva.imag
    changes = sensitivities(near, moved)
    return changes[program.symbols["v_re"].ravel()] + 1j * changes[program.symbols["v_im"].ravel()]
