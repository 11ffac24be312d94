"""A solved circuit read as an operating point, and the limits that it breaks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..algebra.program import Instance
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint, PhaseQuantities
from ..network.phases import NEUTRAL, PHASES
from .circuit import Circuit
from .tap_changers import add_tap_currents

# A limit is broken when it is passed by this share of itself, or of the microgrid's size.
TOLERANCE = 1e-5


def read_operating_point(
    circuit: Circuit, instance: Instance, copy: int, limits: OperatingLimits
) -> OperatingPoint:
    solution = instance.one_copy(copy)
    step = int(solution.step_of(circuit.program.variables)[0, 0])
    running = solution["on"][0] > 0
    output_mw = np.where(running, solution["output_mw"][0], 0.0)
    terminal_mw = np.where(running, solution["terminal_mw"][0], 0.0)
    q_mvar = np.where(running, solution["q_mvar"][0], 0.0)
    # An interior-point solver leaves a trace of every quantity that should be zero.
    shed_mw = solution["demand.shed_mw"]
    shed_mw = np.where(shed_mw > 1e-7 * limits.power_scale_mw, shed_mw, 0)
    solution["demand.shed_mw"] = shed_mw
    served = circuit.grid.demand.served(shed_mw[0] * solution["demand.share_per_mw"][0])
    if circuit.has_network:
        phases = _read_phases(circuit, solution, running)
        leg_mva = phases.demand_leg_mva
    else:
        phases = None
        leg_mva = _powers_mva(circuit, solution, "demand.leg_mva")
    demand_mw = leg_mva.real.sum(axis=1)
    return OperatingPoint(limits, step, running, output_mw, terminal_mw, q_mvar, demand_mw, served, phases)


def _powers_mva(circuit: Circuit, solution: Instance, name: str) -> np.ndarray:
    """What `add_leg_output` stated under this name, (row, phase), always on three phases."""
    parts = solution[name][0]
    powers_mva = parts[..., 0] + 1j * parts[..., 1]
    return powers_mva.repeat(3 // circuit.phase_count, axis=-1)


def _read_phases(circuit: Circuit, solution: Instance, running: np.ndarray) -> PhaseQuantities:
    demand = circuit.grid.demand
    network = circuit.energisation.network
    units = circuit.grid.units
    reduction = circuit.reduction
    slot_voltages = circuit.voltages(solution)[:, 0]
    voltages = circuit.node_voltages(slot_voltages)
    bus_voltages = voltages[network.node_of_bus]
    if not circuit.grid.wiring.is_symmetrical:
        # A closed switch may fuse a bus with one that has more conductors.
        bus_voltages[~circuit.grid.wiring.has_conductor[:, : voltages.shape[1]]] = complex(np.nan, np.nan)
    currents_mva = (reduction.currents @ slot_voltages).reshape(-1, reduction.width)
    for tap in circuit.moving_taps:
        tap.put_currents(solution, currents_mva)
    currents_mva = reduction.by_conductor(currents_mva)
    add_tap_currents(circuit, solution["coil_ratio"][0], currents_mva)

    unit_mva = _powers_mva(circuit, solution, "unit_mva") * running[:, None]
    leg_mva = _powers_mva(circuit, solution, "demand.leg_mva")
    if circuit.open_sections:
        is_grounded = circuit.is_grounded(running[None])[0, network.section]
        is_floating = (circuit.energisation.is_live & ~is_grounded)[network.node_of_bus]
        for powers_mva, legs in ((unit_mva, units.legs), (leg_mva, demand.legs)):
            rows = is_floating[legs.bus] & (legs.ends[:, 0] >= NEUTRAL)
            rows &= ~np.isnan(bus_voltages[legs.bus, :NEUTRAL]).any(axis=1)
            powers_mva[rows] = _three_wire(powers_mva[rows], bus_voltages[legs.bus[rows], :NEUTRAL])
    held_pu = np.full(circuit.slot_count + 1, np.nan)
    held_pu[circuit.held] = np.sqrt(np.abs(solution["held_vm_squared"][0]))
    held_vm_pu = held_pu[circuit.unit_slot]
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
    limits = point.limits
    units = limits.units
    tolerance_mw = TOLERANCE * limits.power_scale_mw

    def outside(
        power: np.ndarray, low: np.ndarray, high: np.ndarray, applies: np.ndarray, symbol: str
    ) -> Iterator[str]:
        excess = np.maximum(low - power, power - high)
        for u in np.flatnonzero(applies & (excess > tolerance_mw)).tolist():
            allowed = f"{low[u]:.4g} to {high[u]:.4g}"
            yield f"{units.label(u)} is at {power[u]:.4g} {symbol}, outside its limits of {allowed}"

    low_mw, high_mw = _in_step(limits.limits_mw, point.step)
    if point.phases is None:
        low_mw = np.maximum(low_mw, units.output_mw(-units.sn_mva))
        high_mw = np.minimum(high_mw, units.output_mw(units.sn_mva))
    yield from outside(point.output_mw, low_mw, high_mw, point.running & units.is_dispatched, "MW")

    is_limited = point.running & (units.is_dispatched | units.forms_grid)
    if point.phases is not None or grid.plans_q:
        low_mvar, high_mvar = point.q_limits_mvar
        yield from outside(point.q_mvar, low_mvar, high_mvar, is_limited, "Mvar")
    for device in grid.devices:
        yield from device.broken_joint_limits(point, tolerance_mw)
    for extension in grid.extensions:
        yield from extension.violations(point, tolerance_mw)
    if point.phases is None and grid.plans_q:
        is_beyond = np.hypot(point.terminal_mw, point.q_mvar) > units.sn_mva + tolerance_mw
        for u in np.flatnonzero(is_limited & is_beyond).tolist():
            yield f"{units.label(u)} is beyond its sn_mva"
    if point.phases is not None and circuit is not None:
        yield from _broken_circuit_limits(circuit, point.phases.solution)


def _broken_circuit_limits(circuit: Circuit, solution: Instance) -> Iterator[str]:
    # These limits are on squares, which doubles the relative excess.
    tolerance = 2 * TOLERANCE
    for name, index in solution.broken(tolerance):
        # A limit in MW is judged by the microgrid's size, among the joint limits.
        if not name.endswith(".ac_limit"):
            yield solution.program.slacks[name].describe(*index)
    voltages = circuit.voltages(solution)
    for group in circuit.limits:
        if not group.sheds_load:
            for k in np.flatnonzero(group.excess(voltages)[:, 0] > tolerance).tolist():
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
    with np.errstate(invalid="ignore"):
        currents_mva = np.abs(unit_mva / point.phases.unit_voltages) * point.limits.units.legs.count[:, None]
    worst = np.arange(len(unit_mva)), np.nan_to_num(currents_mva).argmax(axis=1)
    return np.nan_to_num(currents_mva[worst]), unit_mva[worst]


def overload_mva(point: OperatingPoint) -> np.ndarray:
    """How far each unit that the EMS sets is past its rating on its worst phase, or its reactive limits."""
    units = point.limits.units
    if point.phases is None:
        return np.zeros(len(units))
    low, high = point.q_limits_mvar
    excess = np.max([worst_phase(point)[0] - units.sn_mva, low - point.q_mvar, point.q_mvar - high], axis=0)
    is_set = point.running & (units.forms_grid | units.is_dispatched)
    return np.where(is_set & (excess > TOLERANCE * units.size_mva), excess, 0.0)


def units_at_their_limit(circuit: Circuit, solution: Instance) -> Iterator[str]:
    """A line for each unit that is at its current or reactive power limit, in the solution of one step."""
    units = circuit.grid.units
    q_mvar = solution["q_mvar"][0]
    for name, (unit, *phase) in solution.broken(-2 * TOLERANCE):
        if name not in ("current_limit", "neutral_limit"):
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
    for unit in np.flatnonzero(at_limit).tolist():
        yield f"{units.label(unit)} is at its reactive power limit"


def outputs_at_their_limit(point: OperatingPoint, is_surplus: bool) -> Iterator[str]:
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
        if not point.running[unit] or is_idle:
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
