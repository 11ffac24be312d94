"""Reuse of the last commitment in the next step, where a few LPs adjust it in place of a MILP.

Plans that are one step apart are nearly the same. The units therefore run as the last MILP decided,
and only their starts and stops may move. The commitment is integer in the steps that the OPF covers.
In a later step, a unit may run for a part of the step. The MILP is solved again when the reused
commitment is infeasible, has fallen behind the LP bound by more than the gap, or has expired.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..algebra.program import Program
from ..data.horizon import steps_at_midpoints
from ..solvers.linear import LinearProblem, LinearSolution
from ..solvers.milp import Milp
from ..solvers.relaxation import Basis, Relaxation, is_fractional

# A reused commitment is good to a few tenths of a percent, so a tighter gap needs the MILP at every step.
SMALLEST_GAP = 0.002
# The steps for which a commitment is reused, by the pivots that its MILP took. A trivial one never is.
_PIVOTS = 80, 200, 900, 900 + 32_000
_REUSED_STEPS = 0, 12, 12, 12 + 1000
_OLDEST_SHARE_OF_HORIZON = 0.5
_NEGLIGIBLE_SHARE_OF_GAP = 0.001


@dataclass
class ReusedCommitment:
    """`running` is (stretch of time, committable unit), and NaN where nothing is decided."""

    edges_s: np.ndarray = field(default_factory=lambda: np.zeros(1))
    running: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    expires_s: float = 0.0
    # How far above the LP bound the plan was when it was new.
    first_excess: float = 0.0
    bases: dict[str, Basis] = field(default_factory=dict)

    @property
    def is_in_use(self) -> bool:
        """Only if the problem has integers, and the settings allow for a gap."""
        return len(self.running) > 0

    def on_steps(self, edges_s: np.ndarray) -> np.ndarray:
        running = self.running[steps_at_midpoints(self.edges_s, edges_s)]
        midpoints_s = (edges_s[:-1] + edges_s[1:]) / 2
        running[midpoints_s > self.edges_s[-1]] = np.nan
        return running

    def amend(self, edges_s: np.ndarray, running: np.ndarray) -> None:
        """Take over the steps that differ. Elsewhere the starts and stops keep their own times."""
        is_changed = running != self.on_steps(edges_s)
        edges = np.union1d(self.edges_s[self.edges_s > edges_s[0]], edges_s)
        step = steps_at_midpoints(edges_s, edges)
        is_covered = edges[1:, None] <= edges_s[-1]
        merged = np.where(is_changed[step] & is_covered, running[step], self.on_steps(edges))
        changes = np.diff(np.nan_to_num(merged, nan=-1), axis=0)
        differs = np.append(True, changes.any(axis=1))
        self.edges_s = np.append(edges[:-1][differs], edges[-1])
        self.running = merged[differs]


class CommitmentReuse:
    """A committable unit that is not tracked switches at no cost, so its far steps need no decision."""

    def __init__(
        self, program: Program, milp: Milp, is_tracked: np.ndarray, near_steps: int, gap: float
    ) -> None:
        self._milp = milp
        self._near_steps = near_steps
        self._gap = gap
        self._committed = program.symbols["committed"]
        self._steps = program.variables.steps
        self._undecided = self._committed[near_steps:, ~is_tracked]

    def solve(
        self,
        problem: LinearProblem,
        reused: ReusedCommitment,
        edges_s: np.ndarray,
        was_running: np.ndarray,
        deadline: float,
    ) -> LinearSolution:
        is_integer = problem.is_integer.copy()
        is_integer[self._undecided] = False
        problem = replace(problem, is_integer=is_integer)
        if not is_integer.any():
            found = Relaxation(problem.strict(), reused.bases, "strict", deadline).solve()
            return found or self._milp.solve(problem, deadline)
        is_valid = reused.edges_s[0] <= edges_s[0] < reused.expires_s
        adjusted = self._adjust(problem, reused, edges_s, was_running, deadline) if is_valid else None
        if adjusted:
            found, excess = adjusted
            if excess <= reused.first_excess + self._gap * abs(found.objective):
                near = self._committed[: self._near_steps]
                reused.amend(edges_s[: len(near) + 1], found.x[near].round())
                return found

        since_last_plan_s = edges_s[0] - reused.edges_s[0] if reused.is_in_use else 0.0
        next_plan_s = max(edges_s[0] + since_last_plan_s, edges_s[1])
        found = self._milp.solve(problem, deadline)
        reused.expires_s = edges_s[0] + _lifetime_s(found, edges_s)
        reused.edges_s = edges_s
        reused.running = np.where(is_integer, found.x.round(), np.nan)[self._committed]
        # The MILP's own excess is no reference: its far steps are integer, and a reused plan's are not.
        adjusted = None
        if reused.expires_s > next_plan_s:
            adjusted = self._adjust(problem, reused, edges_s, was_running, deadline)
        reused.first_excess = min(adjusted[1], abs(found.objective)) if adjusted else 0.0
        return found

    def _adjust(
        self,
        problem: LinearProblem,
        reused: ReusedCommitment,
        edges_s: np.ndarray,
        was_running: np.ndarray,
        deadline: float,
    ) -> tuple[LinearSolution, float] | None:
        """The solution, and how far it lies above the LP bound.

        Constraints are relaxed only if even the LP is infeasible. The penalty then counts in the excess.
        """
        name = "strict"
        prepared = problem.strict()
        bound = Relaxation(prepared, reused.bases, name, deadline).solve()
        if bound is None:
            name = "penalised"
            prepared = problem.penalised()
            bound = Relaxation(prepared, reused.bases, name, deadline).solve()
        if bound is None:
            return None
        found: LinearSolution | None = bound
        if is_fractional(bound.x[prepared.is_integer]).any():
            held = self._held(prepared, reused.on_steps(edges_s), was_running)
            near = np.flatnonzero(problem.is_integer)
            near = near[self._steps[near] < self._near_steps]
            near = near[np.argsort(self._steps[near], kind="stable")]
            negligible_cost = _NEGLIGIBLE_SHARE_OF_GAP * self._gap * abs(problem.solution(bound.x).objective)
            found = Relaxation(held, reused.bases, f"{name}, held", deadline).dive(near, negligible_cost)
        if found is None:
            return None
        return problem.solution(found.x), found.objective - bound.objective

    def _held(self, problem: LinearProblem, running: np.ndarray, was_running: np.ndarray) -> LinearProblem:
        """The problem with the commitment fixed, except on both sides of each start and stop."""
        padded = np.vstack([was_running, running, running[-1]])
        is_steady = (padded[:-2] == running) & (padded[2:] == running)
        lower = problem.lower.copy()
        upper = problem.upper.copy()
        columns = self._committed[is_steady]
        upper[columns] = np.minimum(running[is_steady], upper[columns])
        lower[columns] = upper[columns]
        return replace(problem, lower=lower, upper=upper)


def _lifetime_s(solution: LinearSolution, edges_s: np.ndarray) -> float:
    """How long the commitment of a MILP may be reused."""
    pivots = 0 if solution.timed_out else solution.pivots
    step_s = edges_s[1] - edges_s[0]
    horizon_s = edges_s[-1] - edges_s[0]
    return min(
        step_s * float(np.interp(pivots, _PIVOTS, _REUSED_STEPS)), _OLDEST_SHARE_OF_HORIZON * horizon_s
    )
