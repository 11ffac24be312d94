"""The plant: the power flow that follows from a plan's set-points, or from a net as it stands."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algebra.program import Instance
from ..model.energisation import LruCache
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..powerflow.circuit import Circuit, Circuits
from ..powerflow.reading import read_operating_point
from ..solvers.failure import SolveError
from ..solvers.newton import solve_equations

_NO_LIMIT_MVAR = 1e9
_BELOW_ANY_BAND_PU = 1e-3
_MOST_LOAD_ROUNDS = 12
# As a share of the microgrid's size.
_SETTLED = 1e-11

# The powers that units start from, and the weights by which they share the deviation.
_Shares = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class SetPoints:
    """What each unit does in the plant.

    Units with a weight start from their set powers and share the deviation by it. The others hold
    their output if `holds_output`, and otherwise their power at the terminals.
    """

    output_mw: np.ndarray
    terminal_mw: np.ndarray
    q_mvar: np.ndarray
    vm_pu: np.ndarray
    holds_output: np.ndarray
    p_weight: np.ndarray
    q_weight: np.ndarray
    served: np.ndarray
    own: dict[str, np.ndarray] = field(default_factory=dict)


def set_points_from_net(limits: OperatingLimits) -> SetPoints:
    """As pandapower has it: slack units balance. Units at one bus share P by `slack_weight`, and Q
    by their ranges, of which an `ext_grid` has none. Where no unit has a weight, they share equally.
    """
    units = limits.units
    running = limits.available[0]
    node = limits.energisations[0].network.node_of_bus[units.bus]
    is_slack = running & (units.is_utility | units.values(limits.values, "slack", False)[0])
    island = limits.unit_island[0]
    island_has_slack = np.isin(island, island[is_slack])
    # In an island with no slack, the grid-forming units share both P and Q by size.
    by_size = running & units.forms_grid & ~island_has_slack
    by_range = running & (is_slack | units.is_machine) & ~by_size

    def shares(among: np.ndarray, weight: np.ndarray, start: np.ndarray, given: np.ndarray) -> _Shares:
        is_equal = among & (np.bincount(node, among * weight)[node] == 0)
        return (
            np.select([is_equal, among], [0.0, start], given),
            np.select([is_equal, among, by_size], [1.0, weight, units.size_mva], 0.0),
        )

    given_mw = limits.given_p_mw[0]
    slack_weight = units.values(limits.values, "slack_weight", 0.0)[0]
    terminal_mw, p_weight = shares(is_slack, slack_weight, given_mw, given_mw)
    low_mvar, high_mvar = _q_range_mvar(limits)
    middle_mvar = (low_mvar + high_mvar) / 2
    q_mvar, q_weight = shares(by_range, high_mvar - low_mvar, middle_mvar, limits.given_q_mvar[0])
    return SetPoints(
        output_mw=given_mw,
        terminal_mw=terminal_mw,
        q_mvar=q_mvar,
        vm_pu=limits.vm_pu[0],
        holds_output=np.zeros(len(units), bool),
        p_weight=p_weight,
        q_weight=q_weight,
        served=np.ones(limits.demand.count),
    )


def _q_range_mvar(limits: OperatingLimits) -> tuple[np.ndarray, np.ndarray]:
    """The ranges by which units share reactive power. A missing range counts as a very large one."""
    min_q_mvar, max_q_mvar = limits.q_limits_mvar
    low_mvar = np.where(limits.units.is_utility, 0.0, min_q_mvar[0])
    high_mvar = np.where(limits.units.is_utility, 0.0, max_q_mvar[0])
    has_range = np.isfinite(high_mvar - low_mvar) & (high_mvar >= low_mvar)
    return np.where(has_range, low_mvar, -_NO_LIMIT_MVAR), np.where(has_range, high_mvar, _NO_LIMIT_MVAR)


def outputs_from_plan(planned: OperatingPoint, actual: OperatingLimits) -> np.ndarray:
    """A source that the plan does not curtail gives all that is really there, up to any cap."""
    low_mw, high_mw = (limit_mw[actual.now] for limit_mw in actual.limits_mw)
    unused_mw = planned.limits.limits_mw[1][planned.step] - planned.output_mw
    is_uncurtailed = actual.units.follows_availability & (unused_mw < 1e-6 * actual.power_scale_mw)
    wanted_mw = np.where(is_uncurtailed, high_mw, planned.output_mw)
    if planned.cap_mw is not None:
        wanted_mw = np.where(np.isnan(planned.cap_mw), wanted_mw, np.minimum(planned.cap_mw, high_mw))
    return np.minimum(wanted_mw, np.maximum(high_mw, low_mw))


def takes_deviation(limits: OperatingLimits, running: np.ndarray) -> np.ndarray:
    """(step, unit): the utility's ties and, in an island that has none, the grid-forming units."""
    units = limits.units
    island = limits.unit_island
    is_tie = running & units.is_utility
    ties = np.flatnonzero(units.is_utility)
    is_tied = ((island[:, :, None] == island[:, None, ties]) & is_tie[:, None, ties]).any(axis=2)
    return is_tie | (running & units.forms_grid & ~is_tied)


def must_hold_voltage(limits: OperatingLimits, running: np.ndarray) -> np.ndarray:
    """In the first step. With no voltage from the OPF, other machines keep their reactive power instead."""
    return takes_deviation(limits, limits.available & running)[0] | limits.units.keeps_vm_pu


def holds_voltage(limits: OperatingLimits, running: np.ndarray, step: Any = 0) -> np.ndarray:
    """In one step: the units that take the deviation, and the machines that are not at a utility's bus."""
    units = limits.units
    node = limits.energisation(step).network.node_of_bus[units.bus]
    is_at_a_tie = running[step, units.is_utility] @ (node[units.is_utility, None] == node)
    return takes_deviation(limits, running)[step] | (running[step] & units.is_machine & ~is_at_a_tie)


def set_points_from_plan(grid: Microgrid, planned: OperatingPoint, actual: OperatingLimits) -> SetPoints:
    """A utility tie takes the deviation; without one, the grid-forming units share it by their droop."""
    output_mw = outputs_from_plan(planned, actual)
    units = grid.units
    now = actual.now
    vm_pu = actual.vm_pu[now]
    own = {}
    if planned.phases is not None:
        planned_pu = planned.phases.held_vm_pu
        vm_pu = np.where(units.keeps_vm_pu | np.isnan(planned_pu), vm_pu, planned_pu)
        names = [f"{device.NAME}.{name}" for device in grid.devices for name in device.SET_POINTS]
        own = {name: planned.phases.solution[name] for name in names}
    given_mw = np.where(units.forms_grid, planned.terminal_mw, actual.given_p_mw[now] * planned.kept)
    terminal_mw = np.where(units.is_dispatched, planned.terminal_mw + output_mw - planned.output_mw, given_mw)
    follows_planned_q = units.is_dispatched | units.forms_grid
    return SetPoints(
        output_mw=output_mw,
        terminal_mw=terminal_mw,
        q_mvar=np.where(follows_planned_q, planned.q_mvar, actual.given_q_mvar[now] * planned.kept),
        vm_pu=vm_pu,
        holds_output=units.is_dispatched,
        p_weight=takes_deviation(actual, actual.available)[now] * units.droop_weight_mva,
        q_weight=(holds_voltage(actual, actual.available, now) & planned.holds_voltage) * units.size_mva,
        served=planned.served,
        own=own,
    )


class Plant:
    """Each solve starts from the last solution, if the topology is the same."""

    def __init__(self, circuits: Circuits, has_network: bool = True) -> None:
        self._circuits = circuits
        self._network_model = "unbalanced" if has_network else "copper_plate"
        self._instances: LruCache[Instance] = LruCache()
        self._factors: dict[bytes, Any] = {}
        # The last solution, under the fingerprint of its topology.
        self.last_solution: dict[str, np.ndarray] = {}

    def begin_step(self) -> None:
        """The next solution then depends on the first copy of `last_solution` alone, to the last digit."""
        self.forget_factors()
        self.last_solution = {topology: copies[:1] for topology, copies in self.last_solution.items()}

    def forget_factors(self) -> None:
        self._factors.clear()

    def circuit(self, limits: OperatingLimits) -> Circuit:
        return self._circuits.of(limits.energisations[0], self._network_model)

    def run(self, limits: OperatingLimits, set_points: SetPoints) -> OperatingPoint:
        circuit = self.circuit(limits)
        if any(energisation is not circuit.energisation for energisation in limits.energisations):
            raise SolveError("the steps differ in what is energised")
        steps = np.atleast_1d(np.arange(limits.steps)[limits.now])
        instance = self._instances.get((circuit, len(steps)), lambda: Instance(circuit.program, steps))
        topology = circuit.energisation.fingerprint
        is_warm = topology in self.last_solution
        if is_warm:
            instance.point[:] = self.last_solution[topology]
            is_warm = not circuit.has_collapsed(instance)
        circuit.fill(instance, limits, limits.available)
        apply_set_points(circuit, instance, limits.available[limits.now], set_points)

        def solve() -> None:
            solve_equations(instance, limits.power_scale_mw, self._factors)
            # A curve with a jump may have no solution. The load then stays on one side of the jump.
            for _ in range(_MOST_LOAD_ROUNDS):
                if not circuit.follow_voltages(instance, limits, _SETTLED * limits.power_scale_mw):
                    break
                solve_equations(instance, limits.power_scale_mw, self._factors)
            _refuse_reversed_angles(instance)

        is_solved = False
        if is_warm:
            with suppress(SolveError):
                circuit.follow_voltages(instance, limits)
                solve()
                is_solved = True
        demand = circuit.grid.demand
        has_bands = demand.voltage_dependence.changes and circuit.has_network
        for as_impedances in (False, True)[: 1 + has_bands] if not is_solved else ():
            self.forget_factors()
            terminal_mw = set_points.terminal_mw * limits.available[steps]
            for t, held_pu in enumerate(np.atleast_2d(set_points.vm_pu)):
                circuit.guess(instance, t, terminal_mw[t], limits.demand_mw[t], held_pu)
            if as_impedances:
                # There may be no solution with every load inside its band, so they start from below it.
                vm_pu = np.full((len(steps), demand.count, 3), _BELOW_ANY_BAND_PU)
                instance.update(
                    demand.power_inputs(limits.demand_mva[steps], circuit.phase_count, vm_pu), "demand"
                )
            try:
                solve()
                break
            except SolveError:
                self.forget_factors()
                if as_impedances or not has_bands:
                    raise
        self.last_solution = {topology: instance.point.copy()}
        return read_operating_point(circuit, instance, limits)


def _refuse_reversed_angles(instance: Instance) -> None:
    """A reference's equation also holds half a turn away, where a distant start may lead."""
    if (instance["in_phase_pu"] < 0).any():
        raise SolveError("the power flow has no solution at the given angles")


def apply_set_points(
    circuit: Circuit, instance: Instance, running: np.ndarray, set_points: SetPoints
) -> None:
    """Fix the variables of one instant as the plant does, which leaves as many free as it has equations."""
    grid = circuit.grid
    regulating = circuit.regulating
    is_free = np.bincount(regulating, minlength=len(grid.units)) > 0
    instance.fix("output_mw", set_points.output_mw * running, ~is_free & set_points.holds_output)
    instance.fix("terminal_mw", set_points.terminal_mw * running, ~is_free & ~set_points.holds_output)
    is_q_free = (is_free & circuit.has_q) | (~grid.units.sets_q & circuit.has_network)
    instance.fix("q_mvar", set_points.q_mvar * running * grid.units.sets_q, ~is_q_free)
    instance["set_mw"] = (set_points.terminal_mw * running)[..., regulating]
    instance["set_mvar"] = (set_points.q_mvar * running)[..., regulating]

    # Where several references hold one island, each is balanced by the units at its own node.
    q_weight = set_points.q_weight if circuit.has_network else set_points.p_weight
    instance["p_share"] = _shares_in_groups(set_points.p_weight[..., regulating], circuit.reference_of)
    instance["q_share"] = _shares_in_groups(q_weight[..., regulating], circuit.unit_slot[regulating])
    holds, vm_pu = np.atleast_2d(q_weight > 0, set_points.vm_pu)
    held_pu = circuit.first_at(circuit.q_balanced, holds, vm_pu, np.nan)
    if circuit.has_network:
        instance.fix("held_vm_squared", held_pu**2, ~np.isnan(held_pu))
    instance.fix("deviation_mvar", 0.0, np.isnan(held_pu))

    # The last entry takes the demand that is in no group.
    shed_share = np.zeros((len(instance.values), len(grid.demand.group_bus) + 1))
    shed_share[:, grid.demand.group] = 1 - set_points.served
    instance.fix("demand.shed_mw", shed_share[:, :-1] * instance["demand.sheddable_mw"])
    for name in ("lack_mw", "surplus_mw", "lack_mvar", "surplus_mvar"):
        instance.fix(name, 0.0)
    for device in grid.devices:
        for name in device.SET_POINTS:
            variable = f"{device.NAME}.{name}"
            instance.fix(variable, set_points.own.get(variable, 0.0))


def _shares_in_groups(weight: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The unit is the last axis of `weight`."""
    totals = np.zeros((group.max(initial=0) + 1, *weight.shape[:-1]))
    np.add.at(totals, group, np.moveaxis(weight, -1, 0))
    totals = np.moveaxis(totals[group], 0, -1)
    return np.divide(weight, totals, out=np.zeros(totals.shape), where=totals > 0)
