"""The network's limits as linear rows of the unit commitment, for nets with cars.

The commitment has one node for each island, so it would leave all charging to the cheapest hours. The OPF
would find out too late that the feeder cannot carry that. So the last plan is put through the linearised
power flow, and the limits that it comes near become rows of the next.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..algebra.program import Instance
from ..data.horizon import steps_at_midpoints
from ..model.operating_limits import OperatingLimits
from ..network.limits import LimitGroup
from ..solvers.linear import LinearProblem, Slacks
from .commitment import Commitment
from .network_margins import voltage_changes
from .opf_solution import OpfSolution

# Beyond so many, a limit is taken only if it is the first to hold some unit, as on a further feeder.
_FIRST_LIMITS = 12
# A limit holds the units that have this share of the greatest effect on it.
_HOLDING_WEIGHT = 0.5
_SPARE_CANDIDATES = 60
# A voltage falls faster than linearly with the load, so each change of power counts this much.
_CAUTION = 1.1
# In its own steps the OPF has the exact voltages. A little caution stays, so that no car leaves short.
_TRUST_IN_OPF = 0.8
# Two limits on which the units act this much alike are one.
_ALIKE = 0.98
# A unit with less than this share of the greatest effect on a limit is left out of its row.
_LEAST_WEIGHT = 0.03
# After the first steps, a row is left out where the plan could grow by this share and one more car.
_MOST_GROWTH = 0.25
_FIRST_STEPS = 3
# What a MWh beyond the rows costs, as a multiple of the dearest energy. A car's target comes before them.
_PRICE = 4.0
# A plan that must exceed them does so at once, while the OPF can still find room and a later plan can react.
_PRICE_AT_FIRST = 2.0


@dataclass(frozen=True)
class FeederCapacity:
    """`weights @ supply <= room_mw` in each step between `edges_s`. `weights` is (limit, unit)."""

    energisation: str = ""
    edges_s: np.ndarray = field(default_factory=lambda: np.zeros(0))
    weights: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    room_mw: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, commitment: Commitment, refined: OpfSolution) -> FeederCapacity:
        """Linearised at the first step of the OPF."""
        limits = commitment.limits
        units = limits.units
        circuit = refined.steps[0].circuit
        near = refined.steps[0].values.one_copy(0)
        if not (circuit.limits and circuit.powered):
            return cls()
        present = circuit.voltages(near)
        supply_mw = units.injects * commitment.output_mw * limits.peak_per_mean
        present_mw = units.injects * near["output_mw"][0]
        demand_mva = limits.demand_mva.sum(axis=3)
        count = len(units)
        shares = units.legs.share * ~units.is_utility[:, None]
        connections = np.column_stack([units.bus, units.legs.ends, shares])
        _, first, connection = np.unique(connections, axis=0, return_index=True, return_inverse=True)
        distinct = len(first)
        # One MW at each connection of units, and then the change of the demand up to each step.
        samples_mva = np.zeros((distinct + limits.steps, demand_mva.shape[1] + count, 3), complex)
        samples_mva[np.arange(distinct), first - count] = shares[first]
        samples_mva[distinct:, :-count] = demand_mva[0] - demand_mva
        changes = _CAUTION * voltage_changes(circuit, near, refined.limits, refined.running, samples_mva)
        per_mw = changes[:, connection.ravel()]
        planned = present + changes[:, distinct:] + per_mw @ (supply_mw - present_mw).T
        for t, step in enumerate(refined.steps):
            if step.circuit is circuit:
                further_mw = supply_mw[t] - units.injects * step.values["output_mw"][0]
                by_opf = circuit.voltages(step.values)[:, 0] + per_mw @ further_mw
                planned[:, t] += _TRUST_IN_OPF * (by_opf - planned[:, t])

        is_alike = _is_alike(limits, circuit.energisation.fingerprint)
        groups = [group for group in circuit.limits if len(group.bound) and not group.sheds_load]
        found = [row for group in groups for row in _near_limits(group, planned, per_mw, is_alike, distinct)]
        weights: list[np.ndarray] = []
        directions = np.zeros((0, count))
        is_held = np.zeros(count, bool)
        used_mw = np.abs(supply_mw) * (units.is_dispatched & ~units.is_utility)
        one_car_mw = limits.rated_max_mw[:, units.is_vehicle].max(initial=0)
        rooms_mw = []
        for excess_mw, slopes in sorted(found, key=lambda row: -row[0][is_alike].max()):
            holds = np.abs(slopes) > _HOLDING_WEIGHT
            has_room = len(weights) < _FIRST_LIMITS or (holds & units.is_vehicle & ~is_held).any()
            if has_room and (directions @ slopes < _ALIKE * np.linalg.norm(slopes)).all():
                is_held |= holds
                weights.append(np.where(np.abs(slopes) < _LEAST_WEIGHT, 0, slopes))
                directions = np.vstack([directions, weights[-1] / np.linalg.norm(weights[-1])])
                is_needed = _needs_a_row(excess_mw, used_mw @ np.abs(weights[-1]), one_car_mw)
                rooms_mw.append(np.where(is_needed, supply_mw @ weights[-1] - excess_mw, np.inf))
        if not weights:
            return cls()
        return cls(
            circuit.energisation.fingerprint, limits.clock.edges_s, np.array(weights), np.array(rooms_mw).T
        )

    def added_to(self, problem: LinearProblem, instance: Instance, limits: OperatingLimits) -> LinearProblem:
        """There are mostly as many rows, so that the last basis fits."""
        count = len(self.weights)
        room_mw = np.full((limits.steps, max(count, _FIRST_LIMITS)), np.inf)
        weights = np.zeros((*room_mw.shape, len(limits.units)))
        if count:
            own_mw = self.room_mw[steps_at_midpoints(self.edges_s, limits.clock.edges_s)]
            slopes = self.weights * limits.units.injects * limits.peak_per_mean[:, None]
            low_mw, high_mw = (instance[name][:, None] for name in ("lowest_mw", "highest_mw"))
            can_bind = np.maximum(slopes * low_mw, slopes * high_mw).sum(axis=2) > own_mw
            can_bind &= _is_alike(limits, self.energisation)[:, None]
            weights[:, :count] = slopes * can_bind[..., None] * ((low_mw != 0) | (high_mw != 0))
            room_mw[:, :count] = np.where(can_bind, own_mw, np.inf)

        # Each row has a column for how far it is exceeded.
        first = len(problem.cost)
        scales = problem.scales
        all_rows = np.arange(room_mw.size)
        zeros = np.zeros(room_mw.size)
        most_mw = np.where(np.isfinite(room_mw), np.inf, 0).ravel()
        problem = problem.with_columns(zeros, most_mw, zeros.astype(bool), zeros + scales.power_mw)
        prices = np.where(np.arange(limits.steps) > 0, _PRICE, _PRICE_AT_FIRST) * scales.penalty_eur_per_mwh
        eur_per_mw = (prices * scales.hours).repeat(room_mw.shape[1])
        problem = problem.with_cost(np.append(np.zeros(first), eur_per_mw), 0)
        step, limit, unit = np.nonzero(weights)
        rows = np.append(step * room_mw.shape[1] + limit, all_rows)
        columns = np.append(instance.program.symbols["output_mw"][step, unit], first + all_rows)
        entries = np.append(weights[step, limit, unit], -np.ones(room_mw.size))
        matrix = sparse.csr_array((entries, (rows, columns)), (room_mw.size, first + room_mw.size))
        return problem.with_rows(matrix, room_mw.ravel(), Slacks(0 * all_rows, zeros))


def _needs_a_row(excess_mw: np.ndarray, used_mw: np.ndarray, one_car_mw: float) -> np.ndarray:
    """By step, for one limit. These rows are dense, and take most of the commitment's time."""
    is_near = -excess_mw < _MOST_GROWTH * used_mw + one_car_mw
    is_near[:_FIRST_STEPS] = True
    # The charging that a broken limit drives out of its step may go to any other.
    return is_near | (excess_mw.max() > one_car_mw)


def _is_alike(limits: OperatingLimits, fingerprint: str) -> np.ndarray:
    return np.array([energisation.fingerprint == fingerprint for energisation in limits.energisations])


def _near_limits(
    group: LimitGroup, planned: np.ndarray, per_mw: np.ndarray, counts: np.ndarray, connections: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each, the excess by step and the slopes by unit, in MW of the unit that has the most effect."""
    distinct = np.unique(group.twins, return_index=True)[1]
    sides = [(sign, matrix[distinct]) for sign, matrix in ((1, group.above), (-1, group.below)) if matrix.nnz]
    phasors = [matrix @ planned for _, matrix in sides]
    sizes = sum(sign * np.abs(side) for (sign, _), side in zip(sides, phasors, strict=True))
    excess = np.where(counts, sizes - group.bound[distinct, None], -np.inf)
    # Each connection of units may have a cable of its own, with a limit at both ends.
    worst = np.argsort(-excess.max(axis=1), kind="stable")[: 2 * connections + _SPARE_CANDIDATES]
    worst = worst[excess[worst].max(axis=1) > -2 * group.near]
    step = excess[worst].argmax(axis=1)

    # Each limit is replaced by its tangent in the step that is worst for it.
    along = -group.bound[distinct[worst], None] + np.zeros(excess[worst].shape)
    slopes = np.zeros((len(worst), per_mw.shape[1]))
    for (sign, matrix), side in zip(sides, phasors, strict=True):
        turn = np.exp(-1j * np.angle(side[worst, step]))[:, None]
        along += sign * (turn * side[worst]).real
        slopes += sign * (turn * (matrix[worst] @ per_mw)).real
    largest = np.abs(slopes).max(axis=1, initial=0)
    return [(along[k] / largest[k], slopes[k] / largest[k]) for k in np.flatnonzero(largest > 1e-9).tolist()]
