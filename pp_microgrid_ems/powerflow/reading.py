"""A solved circuit read as a flow, and the limits that it breaks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..algebra.program import Instance
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint, PhaseQuantities
from ..network.phases import PHASES
from .circuit import Circuit

# A limit is broken when it is passed by this share of itself, or of the microgrid's size.
TOLERANCE = 1e-5


def read_operating_point(
    circuit: Circuit, instance: Instance, copy: int, limits: OperatingLimits
) -> OperatingPoint:
    demand = circuit.grid.demand
    solution = instance.one_copy(copy)
    step = int(solution.step_of(circuit.program.variables)[0, 0])
    running = solution["on"][0] > 0
    output_mw = np.where(running, solution["output_mw"][0], 0.0)
    terminal_mw = np.where(running, solution["terminal_mw"][0], 0.0)
    q_mvar = np.where(running, solution["q_mvar"][0], 0.0)
    # An interior-point solver leaves a trace of every quantity that should be zero.
    shed_mw = solution["demand.shed_mw"] = np.where(
        solution["demand.shed_mw"] > 1e-7 * limits.power_scale_mw, solution["demand.shed_mw"], 0
    )
    served = demand.served(shed_mw[0] * solution["demand.share_per_mw"][0])

    def powers_mva(name: str) -> np.ndarray:
        parts = solution[name][0]
        return (parts[..., 0] + 1j * parts[..., 1]).repeat(3 // circuit.phase_count, axis=-1)

    leg_mva = powers_mva("demand.leg_mva")
    phases = None
    if circuit.has_network:
        network = circuit.energisation.network
        reduction = circuit.reduction
        kept = circuit.voltages(solution)[:, 0]
        voltages = reduction.on_three_phases(reduction.voltages @ kept)
        voltages[~circuit.energisation.is_live] = complex(np.nan, np.nan)
        bus_voltages = voltages[network.node_of_bus]
        unit_mva = powers_mva("unit_mva") * running[:, None]
        demand_mva = leg_mva.copy()
        demand_mva[demand.is_delta] = powers_mva("demand.delta_phase_mva")
        if circuit.open_sections:
            is_floating = (
                circuit.energisation.is_live & ~circuit.is_grounded(running[None])[0, network.section]
            )[network.node_of_bus]
            for powers, buses in ((unit_mva, circuit.grid.units.bus), (demand_mva, demand.bus)):
                rows = is_floating[buses]
                powers[rows] = _three_wire(powers[rows], bus_voltages[buses[rows]])
            leg_mva = np.where(demand.is_delta[:, None], leg_mva, demand_mva)
        currents_mva = reduction.on_three_phases(reduction.currents @ kept)
        phases = PhaseQuantities(
            voltages, bus_voltages, currents_mva, unit_mva, demand_mva, leg_mva, solution
        )
    return OperatingPoint(
        limits, step, running, output_mw, terminal_mw, q_mvar, leg_mva.real.sum(axis=1), served, phases
    )


def _three_wire(powers_mva: np.ndarray, voltages: np.ndarray) -> np.ndarray:
    return powers_mva - voltages * (powers_mva / voltages).mean(axis=1, keepdims=True)


def broken_limits(grid: Microgrid, point: OperatingPoint, circuit: Circuit | None) -> Iterator[str]:
    """A line for each limit of a unit or of the network that the flow breaks."""
    limits = point.limits
    step = point.step
    units = point.limits.units
    tolerance_mw = TOLERANCE * limits.power_scale_mw
    is_limited = point.running & (units.is_dispatched | units.forms_grid)
    low, high = (limit[step] for limit in limits.limits_mw)
    if point.phases is None:
        low = np.maximum(low, units.output_mw(-units.sn_mva))
        high = np.minimum(high, units.output_mw(units.sn_mva))
    checks = [(point.output_mw, low, high, point.running & units.is_dispatched, "MW")]
    if point.phases is not None or grid.plans_q:
        checks.append(
            (point.q_mvar, limits.q_limits_mvar[0][step], limits.q_limits_mvar[1][step], is_limited, "Mvar")
        )
    for power, low, high, applies, unit in checks:
        for u in np.flatnonzero(applies & (np.maximum(low - power, power - high) > tolerance_mw)).tolist():
            bounds = f"{low[u]:.4g} to {high[u]:.4g}"
            yield f"{units.label(u)} is at {power[u]:.4g} {unit}, outside its limits of {bounds}"
    for extension in grid.extensions:
        yield from extension.violations(point, tolerance_mw)
    if point.phases is None and grid.plans_q:
        is_beyond = np.hypot(point.terminal_mw, point.q_mvar) > units.sn_mva + tolerance_mw
        yield from (
            f"{units.label(u)} is beyond its sn_mva" for u in np.flatnonzero(is_limited & is_beyond).tolist()
        )
    if point.phases is None or circuit is None:
        return
    solution = point.phases.solution
    for name, index in solution.broken(2 * TOLERANCE):
        yield solution.program.slacks[name].describe(*index)
    kept = circuit.voltages(solution)
    for family in circuit.limits:
        if not family.sheds_load:
            for k in np.flatnonzero(family.excess(kept)[:, 0] > 2 * TOLERANCE).tolist():
                yield family.describe(circuit.energisation.network, k)


def overload_mva(point: OperatingPoint) -> np.ndarray:
    """How far each unit that forms the grid is past its rating on its worst phase, or its reactive limits."""
    units = point.limits.units
    if point.phases is None:
        return np.zeros(len(units))
    with np.errstate(invalid="ignore"):
        current_mva = 3 * np.abs(point.phases.unit_mva / point.phases.bus_voltages[units.bus]).max(axis=1)
    low, high = (limit[point.step] for limit in point.limits.q_limits_mvar)
    excess = np.max([current_mva - units.sn_mva, low - point.q_mvar, point.q_mvar - high], axis=0)
    return np.where(point.running & units.forms_grid & (excess > TOLERANCE * units.size_mva), excess, 0.0)


def units_at_their_limit(circuit: Circuit, solution: Instance) -> Iterator[str]:
    """Why a single copy could give no more."""
    units = circuit.grid.units
    q_mvar = solution["q_mvar"][0]
    for name, (unit, *phase) in solution.broken(-2 * TOLERANCE):
        if name == "loss_limit":
            continue
        part = (
            "the neutral of "
            if name == "neutral_limit"
            else f"phase {PHASES[phase[0]]} of " * (circuit.phase_count == 3)
        )
        yield f"{part}{units.label(unit)} is at its current limit"
    low = solution["min_q_mvar"][0]
    high = solution["max_q_mvar"][0]
    at_limit = (low < high) & (np.minimum(q_mvar - low, high - q_mvar) < TOLERANCE * solution["scale_mw"][0])
    for unit in np.flatnonzero(at_limit).tolist():
        yield f"{units.label(unit)} is at its reactive power limit"


def outputs_at_their_limit(point: OperatingPoint, is_surplus: bool) -> Iterator[str]:
    """The units that could give no more active power or, in a surplus, no less. The largest come first."""
    limits = point.limits
    units = point.limits.units
    wants_more = (units.injects > 0) != is_surplus
    low, high = (limit[point.step] for limit in limits.limits_mw)
    own_mw = np.where(wants_more, high, low)
    rated_mw = np.where(wants_more, limits.rated_max_mw[point.step], limits.rated_min_mw[point.step])
    tolerance_mw = TOLERANCE * limits.power_scale_mw
    for unit in np.argsort(-np.abs(point.output_mw), kind="stable").tolist():
        output_mw = point.output_mw[unit]
        label = units.label(unit)
        if not point.running[unit] or (abs(output_mw) < tolerance_mw and not units.forms_grid[unit]):
            continue
        if not units.is_dispatched[unit]:
            if is_surplus and units.injects[unit] * output_mw > 0:
                yield f"{label} gives {abs(output_mw):.3g} MW and is not controllable"
        elif abs(output_mw - own_mw[unit]) < tolerance_mw:
            limit = "max_p_mw" if wants_more[unit] else "min_p_mw"
            if wants_more[unit] and limits.units.follows_availability[unit]:
                limit = "available power"
            yield f"{label} is at its {limit} of {own_mw[unit]:.3g} MW"
        elif point.phases is None and abs(output_mw - rated_mw[unit]) < tolerance_mw:
            yield f"{label} is at its sn_mva"
