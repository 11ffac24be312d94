"""A solved circuit read as an operating point, and the limits that it breaks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..algebra.program import Instance
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint, PhaseQuantities
from ..network.limits import LimitGroup
from ..network.phases import NEUTRAL, PHASES
from .circuit import Circuit
from .tap_changers import add_tap_currents

# A limit is broken when it is passed by this share of itself, or of the microgrid's size.
TOLERANCE = 1e-5
# Limits on voltages and currents are stated on their squares, which doubles the relative excess.
_TOLERANCE_OF_SQUARES = 2 * TOLERANCE


def read_operating_point(circuit: Circuit, instance: Instance, limits: OperatingLimits) -> OperatingPoint:
    """The instance has one copy, or one for each of some `SeparateSteps`."""
    now = limits.now
    solution = instance.one_copy(now)
    step = now if isinstance(now, slice) else int(solution.step_of(circuit.program.variables)[0, 0])
    running = solution["on"][now] > 0
    output_mw = np.where(running, solution["output_mw"][now], 0.0)
    terminal_mw = np.where(running, solution["terminal_mw"][now], 0.0)
    q_mvar = np.where(running, solution["q_mvar"][now], 0.0)
    # An interior-point solver leaves a trace of every quantity that should be zero.
    shed_mw = solution["demand.shed_mw"]
    shed_mw = np.where(shed_mw > 1e-7 * limits.power_scale_mw, shed_mw, 0)
    solution["demand.shed_mw"] = shed_mw
    served = circuit.grid.demand.served(shed_mw[now] * solution["demand.share_per_mw"][now])
    if circuit.has_network:
        phases = _read_phases(circuit, solution, running, now)
        leg_mva = phases.demand_leg_mva
    else:
        phases = None
        leg_mva = _powers_mva(circuit, solution, "demand.leg_mva")[now]
    demand_mw = leg_mva.real.sum(axis=-1)
    return OperatingPoint(limits, step, running, output_mw, terminal_mw, q_mvar, demand_mw, served, phases)


def _powers_mva(circuit: Circuit, solution: Instance, name: str) -> np.ndarray:
    """What `add_leg_output` stated under this name, (copy, row, phase), always on three phases."""
    parts = solution[name]
    powers_mva = parts[..., 0] + 1j * parts[..., 1]
    return powers_mva.repeat(3 // circuit.phase_count, axis=-1)


def _read_phases(circuit: Circuit, solution: Instance, running: np.ndarray, now: Any) -> PhaseQuantities:
    demand = circuit.grid.demand
    network = circuit.energisation.network
    units = circuit.grid.units
    reduction = circuit.reduction
    slot_voltages = circuit.voltages(solution)[:, now]
    voltages = circuit.node_voltages(slot_voltages)
    bus_voltages = voltages[..., network.node_of_bus, :]
    if not circuit.grid.wiring.is_symmetrical:
        # A closed switch may fuse a bus with one that has more conductors.
        is_missing = ~circuit.grid.wiring.has_conductor[:, : voltages.shape[-1]]
        bus_voltages[..., is_missing] = complex(np.nan, np.nan)
    currents_mva = (reduction.currents @ slot_voltages).T
    for tap in circuit.moving_taps:
        tap.put_currents(solution, currents_mva.reshape(-1, reduction.width))
    currents_mva = reduction.by_conductor(currents_mva)
    add_tap_currents(circuit, solution["coil_ratio"][now], currents_mva)

    unit_mva = _powers_mva(circuit, solution, "unit_mva")[now] * running[..., None]
    leg_mva = _powers_mva(circuit, solution, "demand.leg_mva")[now]
    if circuit.open_sections:
        is_grounded = circuit.is_grounded(np.atleast_2d(running))[now, network.section]
        is_floating = (circuit.energisation.is_live & ~is_grounded)[..., network.node_of_bus]
        for powers_mva, legs in ((unit_mva, units.legs), (leg_mva, demand.legs)):
            at_rows = bus_voltages[..., legs.bus, :NEUTRAL]
            rows = is_floating[..., legs.bus] & (legs.ends[:, 0] >= NEUTRAL) & ~np.isnan(at_rows).any(axis=-1)
            powers_mva[rows] = _three_wire(powers_mva[rows], at_rows[rows])
    held_pu = np.full((*running.shape[:-1], circuit.slot_count + 1), np.nan)
    held_pu[..., circuit.held] = np.sqrt(np.abs(solution["held_vm_squared"][now]))
    held_vm_pu = held_pu[..., circuit.unit_slot]
    return PhaseQuantities(
        voltages, bus_voltages, currents_mva, unit_mva, leg_mva, held_vm_pu, units.legs, solution
    )


def _three_wire(powers_mva: np.ndarray, voltages: np.ndarray) -> np.ndarray:
    """The phases' powers without the zero-sequence current."""
    return powers_mva - voltages * (powers_mva / voltages).mean(axis=1, keepdims=True)


def _in_step(limits: tuple[np.ndarray, np.ndarray], step: int) -> tuple[np.ndarray, np.ndarray]:
    low, high = limits
    return low[step], high[step]


def broken_limits(grid: Microgrid, point: OperatingPoint, circuit: Circuit | None) -> Iterator[str]:
    """A line for each limit of a unit or of the network that the operating point breaks."""
    units = point.limits.units
    tolerance_mw = TOLERANCE * point.limits.power_scale_mw
    for is_outside, power, low, high, symbol in _power_ranges(grid, point):
        for u in np.flatnonzero(is_outside).tolist():
            allowed = f"{low[u]:.4g} to {high[u]:.4g}"
            yield f"{units.label(u)} is at {power[u]:.4g} {symbol}, outside its limits of {allowed}"
    for device in grid.devices:
        yield from device.broken_joint_limits(point, tolerance_mw)
    for extension in grid.extensions:
        yield from extension.violations(point, tolerance_mw)
    if point.phases is None and grid.plans_q:
        is_beyond = np.hypot(point.terminal_mw, point.q_mvar) > units.sn_mva + tolerance_mw
        for u in np.flatnonzero(_has_q_limits(point) & is_beyond).tolist():
            yield f"{units.label(u)} is beyond its sn_mva"
    if point.phases is not None and circuit is not None:
        yield from _broken_circuit_limits(circuit, point.phases.solution)


def breaks_a_limit(grid: Microgrid, point: OperatingPoint, circuit: Circuit) -> np.ndarray:
    """For each of some `SeparateSteps`, whether it has `broken_limits`."""
    is_broken = [is_outside for is_outside, *_ in _power_ranges(grid, point)]
    if point.phases:
        is_broken.append(point.phases.solution.is_broken(_TOLERANCE_OF_SQUARES))
        is_broken += [in_group.T for _, in_group in _network_limits(circuit, point.phases.solution)]
    return np.hstack(is_broken).sum(axis=1) > 0


def _has_q_limits(point: OperatingPoint) -> np.ndarray:
    return point.running & (point.limits.units.is_dispatched | point.limits.units.forms_grid)


def _power_ranges(
    grid: Microgrid, point: OperatingPoint
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, str]]:
    """For active and reactive power: the units that are outside their limits, and what a message needs."""
    limits = point.limits
    units = limits.units
    low_mw, high_mw = _in_step(limits.limits_mw, point.step)
    if point.phases is None:
        low_mw = np.maximum(low_mw, units.output_mw(-units.sn_mva))
        high_mw = np.minimum(high_mw, units.output_mw(units.sn_mva))
    ranges = [(point.running & units.is_dispatched, point.output_mw, low_mw, high_mw, "MW")]
    if point.phases is not None or grid.plans_q:
        ranges.append((_has_q_limits(point), point.q_mvar, *point.q_limits_mvar, "Mvar"))
    for applies, power, low, high, symbol in ranges:
        excess = np.maximum(low - power, power - high)
        yield applies & (excess > TOLERANCE * limits.power_scale_mw), power, low, high, symbol


def _network_limits(circuit: Circuit, solution: Instance) -> Iterator[tuple[LimitGroup, np.ndarray]]:
    """Each group, and which of its limits are broken, (limit, copy)."""
    voltages = circuit.voltages(solution)
    for group in circuit.limits:
        if len(group.bound) and not group.sheds_load:
            yield group, group.excess(voltages) > _TOLERANCE_OF_SQUARES


def _broken_circuit_limits(circuit: Circuit, solution: Instance) -> Iterator[str]:
    for name, index in solution.broken(_TOLERANCE_OF_SQUARES):
        # A limit in MW is judged by the microgrid's size, among the joint limits.
        if not name.endswith(".ac_limit"):
            yield solution.program.slacks[name].describe(*index)
    for group, is_broken in _network_limits(circuit, solution):
        for k in np.flatnonzero(is_broken).tolist():
            yield group.describe(circuit.energisation.network, k)


def worst_excess(circuit: Circuit, solution: Instance) -> float:
    """Over the limits of the network and of the units' currents, as a share of the limit's square."""
    own = circuit.program.rows(solution.values)[0, :-1][circuit.program.constraints.priority > 0]
    of_network = (group.excess(circuit.voltages(solution)) for group in circuit.limits)
    return float(max(excess.max(initial=0) for excess in (own, *of_network)))


def worst_phase(point: OperatingPoint) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's highest current, as the power of all its legs at 1 pu, and its injection on that phase."""
    assert point.phases
    unit_mva = point.phases.unit_mva
    currents_mva = _currents_mva(point)
    worst = np.arange(len(unit_mva)), currents_mva.argmax(axis=1)
    return currents_mva[worst], unit_mva[worst]


def _currents_mva(point: OperatingPoint) -> np.ndarray:
    """In each leg of each unit, as the power of all its legs at 1 pu. It is 0 in a missing or dead leg."""
    assert point.phases
    with np.errstate(invalid="ignore"):
        in_legs_mva = np.abs(point.phases.unit_mva / point.phases.unit_voltages)
    return np.fmax(in_legs_mva, 0) * point.limits.units.legs.count[:, None]


def overload_mva(point: OperatingPoint) -> np.ndarray:
    """How far each unit that the EMS sets is past its rating on its worst phase, or its reactive limits."""
    units = point.limits.units
    if point.phases is None:
        return point.for_each(len(units))
    low, high = point.q_limits_mvar
    past_rating_mva = _currents_mva(point).max(axis=-1) - units.sn_mva
    excess = np.maximum(past_rating_mva, np.maximum(low - point.q_mvar, point.q_mvar - high))
    return np.where(_has_q_limits(point) & (excess > TOLERANCE * units.size_mva), excess, 0.0)


def units_that_could_help(point: OperatingPoint, bus: int | None) -> np.ndarray:
    """Whether each unit is in the island of this bus. Without a bus, any unit could."""
    unit_bus = point.limits.units.bus
    if bus is None:
        return np.ones(len(unit_bus), bool)
    island_of_bus = point.limits.energisations[point.step].island_of_bus
    return island_of_bus[unit_bus] == island_of_bus[bus]


def units_at_their_limit(circuit: Circuit, solution: Instance, could_help: np.ndarray) -> Iterator[str]:
    """A line for each unit that is at its current or reactive power limit, in the solution of one step."""
    units = circuit.grid.units
    q_mvar = solution["q_mvar"][0]
    for name, (unit, *phase) in solution.broken(-2 * TOLERANCE):
        if name not in ("current_limit", "neutral_limit") or not could_help[unit]:
            continue
        if name == "neutral_limit":
            part = "the neutral of "
        elif circuit.phase_count == 3:
            part = f"phase {PHASES[phase[0]]} of "
        else:
            part = ""
        yield f"{part}{units.label(unit)} is at its current limit"
    low = solution["min_q_mvar"][0]
    high = solution["max_q_mvar"][0]
    margin_mvar = np.minimum(q_mvar - low, high - q_mvar)
    at_limit = (low < high) & (margin_mvar < TOLERANCE * solution["scale_mw"][0])
    for unit in np.flatnonzero(at_limit & could_help).tolist():
        yield f"{units.label(unit)} is at its reactive power limit"


def outputs_at_their_limit(point: OperatingPoint, is_surplus: bool, could_help: np.ndarray) -> Iterator[str]:
    """The units that could give no more active power or, in a surplus, no less. The largest come first."""
    limits = point.limits
    units = limits.units
    wants_more = (units.injects > 0) != is_surplus
    low_mw, high_mw = _in_step(limits.limits_mw, point.step)
    limit_mw = np.where(wants_more, high_mw, low_mw)
    rated_mw = np.where(wants_more, limits.rated_max_mw[point.step], limits.rated_min_mw[point.step])
    tolerance_mw = TOLERANCE * limits.power_scale_mw
    for unit in np.argsort(-np.abs(point.output_mw), kind="stable").tolist():
        output_mw = point.output_mw[unit]
        label = units.label(unit)
        is_idle = abs(output_mw) < tolerance_mw and not units.forms_grid[unit]
        if not (point.running[unit] and could_help[unit]) or is_idle:
            continue
        if not units.is_dispatched[unit]:
            if is_surplus and units.injects[unit] * output_mw > 0:
                yield f"{label} gives {abs(output_mw):.3g} MW and is not controllable"
        elif abs(output_mw - limit_mw[unit]) < tolerance_mw:
            if not wants_more[unit]:
                limit = "min_p_mw"
            elif units.follows_availability[unit]:
                limit = "available power"
            else:
                limit = "max_p_mw"
            yield f"{label} is at its {limit} of {limit_mw[unit]:.3g} MW"
        elif point.phases is None and abs(output_mw - rated_mw[unit]) < tolerance_mw:
            yield f"{label} is at its sn_mva"
