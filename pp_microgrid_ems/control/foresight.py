"""Where the taps and capacitors that have controls of their own will stand in the OPF's steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.stepped import at_positions, positions_of
from ..plant.local_controls import at_rest
from ..plant.plant import Plant, SetPoints, must_hold_voltage, set_points_from_plan
from ..powerflow.circuit import Circuits
from ..problems.commitment import Commitment
from ..problems.opf_solution import OpfSolution, WarmStart
from ..solvers.failure import SolveError

_MOST_ROUNDS = 3


class Foresight:
    """It lets the controls answer a plan's set-points, step after step, in power flows of its own."""

    def __init__(self, grid: Microgrid, circuits: Circuits, network_model: str) -> None:
        self._grid = grid
        self._circuits = circuits
        self._network_model = network_model
        self._plant = Plant(circuits)

    def solved(
        self,
        solve: Callable[[OperatingLimits], OpfSolution],
        limits: OperatingLimits,
        commitment: Commitment,
        last: WarmStart,
        followed: int,
    ) -> OpfSolution:
        """The OPF at the foreseen positions.

        No redispatch will mend the set-points of the `followed` steps. So it is solved again
        while the controls answer those with other positions.
        """
        controls = self._grid.local_controls
        refined = solve(self._moved(limits, [commitment.point(t) for t in range(limits.steps)], last))
        for _ in range(_MOST_ROUNDS if followed else 0):
            answered = self._moved(limits, [step.point(refined.limits) for step in refined.steps])
            agrees = positions_of(controls, answered.values) == positions_of(controls, refined.limits.values)
            if agrees[:followed].all():
                break
            refined = solve(answered)
        return refined

    def _moved(
        self, limits: OperatingLimits, planned: Sequence[OperatingPoint], last: WarmStart | None = None
    ) -> OperatingLimits:
        """`limits` has the present positions. Where a power flow has no solution, they stay.

        The unit commitment plans no reactive power, voltage or position. Those come from the `last` OPF.
        """
        grid = self._grid
        edges_s = limits.clock.edges_s
        own = positions_of(grid.local_controls, limits.values)
        old_steps = last.old_steps(edges_s[0], edges_s - edges_s[0]) if last and last.steps else None
        self._plant.forget_factors()
        self._plant.last_solution = {}
        if last and old_steps is not None and self._network_model == "unbalanced":
            # That OPF has the plant's equations, and a saved run holds its solution.
            old = last.steps[old_steps[0]]
            self._plant.last_solution = {old["energisation"]: old["point"][None]}
        for t, point in enumerate(planned):
            may_run = point.running | ~grid.units.is_committable
            step = grid.limits(point.limits.values.at(t), may_run)
            step = at_positions(grid.local_controls, step, own[t])
            if last and old_steps is not None and grid.chosen:
                step = at_positions(grid.chosen, step, last.positions[old_steps[t]])
            holds = True if point.phases else must_hold_voltage(step, may_run)
            set_points = set_points_from_plan(grid, replace(point, holds_voltage=holds), step)
            if last and old_steps is not None:
                set_points = self._as_in(last.steps[old_steps[t]], set_points, limits, t)
            with suppress(SolveError):
                rest, _ = at_rest(grid, self._plant, step, set_points)
                own[t:] = positions_of(grid.local_controls, rest.limits.values)
        return at_positions(grid.local_controls, limits, own)

    def _as_in(
        self, old: dict[str, Any], set_points: SetPoints, limits: OperatingLimits, t: int
    ) -> SetPoints:
        circuit = self._circuits.of(limits.energisations[t], self._network_model)
        if old["energisation"] != circuit.energisation.fingerprint:
            return set_points
        units = self._grid.units
        symbols = circuit.program.symbols
        held_pu = np.full(circuit.slot_count + 1, np.nan)
        held_pu[circuit.held] = np.sqrt(np.abs(old["point"][symbols["held_vm_squared"]]))
        vm_pu = held_pu[circuit.unit_slot]
        return replace(
            set_points,
            q_mvar=np.where(units.is_dispatched, old["point"][symbols["q_mvar"]], set_points.q_mvar),
            vm_pu=np.where(units.keeps_vm_pu | np.isnan(vm_pu), set_points.vm_pu, vm_pu),
        )
