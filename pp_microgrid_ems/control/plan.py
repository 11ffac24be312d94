"""One plan over the horizon."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..algebra.modelling import Priority, Relaxes
from ..algebra.program import Instance, RelaxedConstraint
from ..forecasts.forecast import Forecast
from ..model.operating_limits import SeparateSteps
from ..model.operating_point import OperatingPoint
from ..powerflow.reading import (
    outputs_at_their_limit,
    read_operating_point,
    units_at_their_limit,
    units_that_could_help,
)
from ..problems.commitment import Commitment
from ..problems.dispatch_problem import Levels
from ..problems.opf_solution import OpfSolution, StepSolution
from ..solvers.failure import SolveError

_MOST_CAUSES = 3


@dataclass(frozen=True)
class Plan:
    """The OPF's steps come first, and the unit commitment's fill the rest of the horizon."""

    commitment: Commitment
    refined: OpfSolution | None
    relaxed: list[RelaxedConstraint]
    forecast: Forecast

    feedback_rounds: int = 0
    # Why the OPF has no solution, if it has none.
    opf_error: str = ""

    @property
    def failure(self) -> str:
        """Why this is not the plan that was asked for, if it is not."""
        if self.opf_error:
            return f"the OPF failed ({self.opf_error}), so the unit commitment's set-points are used"
        if self.commitment.timed_out:
            return "the unit commitment ran out of time, and its best plan is used"
        return ""

    def point(self, t: int) -> OperatingPoint:
        if self.refined and t < len(self.refined.steps):
            point = self.refined.steps[t].point(self.refined.limits)
            cap_mw = self.refined.cap_mw
        else:
            point = self.commitment.point(t)
            cap_mw = self.commitment.cap_mw
        notes = {name: values[t] for name, values in self.commitment.notes.items()}
        return replace(point, cap_mw=None if cap_mw is None else cap_mw[t], notes=notes)

    def first_points(self, limits: SeparateSteps) -> OperatingPoint:
        """The first steps together, as `limits` has them. The plan must have neither caps nor notes."""
        if not self.refined:
            return replace(self.commitment.point(slice(limits.steps)), limits=limits, step=limits.now)
        steps = self.refined.steps[: limits.steps]
        circuit = steps[0].circuit
        if any(step.circuit is not circuit for step in steps):
            raise SolveError("the steps differ in what is energised")
        instance = Instance(circuit.program, np.arange(limits.steps))
        instance.values[:] = [step.values.values[0] for step in steps]
        return read_operating_point(circuit, instance, limits)

    def held_mwh(self, t: int) -> Levels:
        return {name: held[t] for name, held in self.commitment.held_mwh.items()}

    def margins(self, t: int) -> dict[str, float]:
        """What is held against forecast error, as columns of `Result.steps`."""
        margins = {name: float(held_mw[t]) for name, held_mw in self.commitment.margins_mw.items()}
        if self.refined and t < len(self.refined.steps):
            margins |= self.refined.steps[t].margins
        return margins

    def relaxed_in(self, t: int) -> list[RelaxedConstraint]:
        return [c for c in self.relaxed if c.step == t and c.kind is not Relaxes.MARGIN]

    def reasons(self, t: int, without: Priority | None = None) -> list[str]:
        is_refined = self.refined and t < len(self.refined.steps)
        solution = self.refined.steps[t] if self.refined and is_refined else None
        relaxed = [constraint for constraint in self.relaxed_in(t) if constraint.priority is not without]
        return reasons_for(relaxed, self.point(t), solution) if relaxed else []


def reasons_for(
    relaxed: list[RelaxedConstraint], point: OperatingPoint, solution: StepSolution | None
) -> list[str]:
    """What was relaxed in a step, the most severe first, and which units could give no more."""
    if not relaxed:
        return []
    worst, *others = sorted(relaxed, key=lambda constraint: (-constraint.priority, -constraint.amount_mw))
    causes: list[str] = []
    could_help = units_that_could_help(point, worst.bus)
    if worst.priority >= Priority.NETWORK and solution:
        causes += units_at_their_limit(solution.circuit, solution.values, could_help)
    if worst.priority >= Priority.LOAD or worst.kind is Relaxes.RESERVE:
        causes += outputs_at_their_limit(point, worst.kind is Relaxes.SURPLUS, could_help)
    return [worst.text, *causes[:_MOST_CAUSES], *(constraint.text for constraint in others)]
