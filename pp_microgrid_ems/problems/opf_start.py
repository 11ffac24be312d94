"""The point and the multipliers from which an OPF starts."""

from __future__ import annotations

import numpy as np

from ..model.operating_limits import OperatingLimits
from ..model.state import State
from .active_limits import StepGroup
from .dispatch_problem import DispatchProblem
from .opf_solution import WarmStart


def set_start(
    opf: DispatchProblem,
    groups: list[StepGroup],
    warm: WarmStart,
    time_s: float,
    limits: OperatingLimits,
    state: State,
    output_mw: np.ndarray,
) -> None:
    """Start from the last solution, moved on to the present, wherever the topology is the same."""
    old_step = warm.old_steps(time_s, opf.horizon.edges_s)
    # Multipliers are costs, and so scale with the length of their step.
    stretch = opf.horizon.hours / opf.horizon.hours[old_step]
    _start_dispatch(opf, warm, limits, state, output_mw, old_step, stretch)
    for group in groups:
        _start_circuit(warm, group, limits, output_mw, old_step, stretch)


def restart_if_collapsed(
    opf: DispatchProblem, groups: list[StepGroup], limits: OperatingLimits, output_mw: np.ndarray
) -> bool:
    """A solution at collapsed voltages is mostly a local minimum, which a cold start avoids."""
    if not any(group.active_limits.circuit.has_collapsed(group.circuit) for group in groups):
        return False
    opf.instance.row_duals[:] = 0.0
    steps = np.arange(limits.steps)
    for group in groups:
        _start_circuit(WarmStart(), group, limits, output_mw, steps, np.ones(limits.steps))
    return True


def _start_dispatch(
    opf: DispatchProblem,
    warm: WarmStart,
    limits: OperatingLimits,
    state: State,
    output_mw: np.ndarray,
    old_step: np.ndarray,
    stretch: np.ndarray,
) -> None:
    instance = opf.instance
    instance.point[:] = 0.0
    instance.row_duals[:] = 0.0
    if warm.steps:
        constraints = instance.program.constraints
        instance.point[:] = warm.point[instance.program.variables.counterparts(old_step)]
        is_energy = constraints.with_unit(("energy_balance", "final_min", "final_max"))
        row_stretch = np.where(is_energy, 1, stretch[constraints.steps])
        instance.row_duals[:] = warm.duals[constraints.counterparts(old_step)] * row_stretch
    # The unit commitment knows better than the last OPF which limits bind now.
    instance.update(opf.output.starting_at(output_mw))
    if not opf.dispatch.tracks_energy:
        return
    for store in opf.grid.stores:
        instance[f"{store.NAME}.energy_mwh"] = store.levels_mwh(limits, state, output_mw)[:, store.planned]


def _start_circuit(
    warm: WarmStart,
    group: StepGroup,
    limits: OperatingLimits,
    output_mw: np.ndarray,
    old_step: np.ndarray,
    stretch: np.ndarray,
) -> None:
    circuit = group.active_limits.circuit
    instance = group.circuit
    for copy, t in enumerate(group.steps):
        old = warm.steps[old_step[t]] if warm.steps else None
        if group.network_limits:
            group.network_limits.row_duals[copy] = 0
        if old is None or old["energisation"] != circuit.energisation.fingerprint:
            circuit.guess(instance, copy, output_mw[t], limits.demand_mw[t], limits.vm_pu[t])
            continue
        instance.point[copy] = np.where(instance.fixed[copy], instance.point[copy], old["point"])
        instance.row_duals[copy] = old["duals"] * stretch[t]
        if group.network_limits:
            limit_duals = old["limit_duals"] * stretch[t]
            rows = group.active_limits.limit_rows[: len(limit_duals)]
            group.network_limits.row_duals[copy, rows] = limit_duals
