"""What one plan leaves for the next."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field, replace

from ..model.islands import Island
from ..problems.commitment_reuse import ReusedCommitment
from ..problems.dispatch_problem import Levels, ProblemShape
from ..problems.feedback import FeasibilityCut, LossEstimate
from ..problems.feeder_capacity import FeederCapacity
from ..problems.opf_solution import WarmStart


@dataclass
class PlannerMemory:
    """A plan depends on its inputs and on this alone, so a saved run can make the same plan again."""

    terminal_mwh: Levels = field(default_factory=dict)
    islands: list[Island] = field(default_factory=list)
    losses: LossEstimate = field(default_factory=LossEstimate)
    cuts: list[FeasibilityCut] = field(default_factory=list)
    capacity: FeederCapacity = field(default_factory=FeederCapacity)
    carried: ReusedCommitment = field(default_factory=ReusedCommitment)
    warm: WarmStart = field(default_factory=WarmStart)
    shapes: list[str] = field(default_factory=lambda: [""] * 3)

    def fit(self, commitment: ProblemShape, opf: ProblemShape) -> None:
        """Forget what was learnt on other models."""
        shapes = [repr(part) for part in ((commitment.islands, commitment.identical), commitment, opf)]
        has_new_units, is_new_commitment, is_new_opf = (
            a != b for a, b in zip(shapes, self.shapes, strict=True)
        )
        if is_new_commitment:
            self.carried = ReusedCommitment() if has_new_units else replace(self.carried, bases={})
        if is_new_opf:
            self.warm = WarmStart()
        self.shapes = shapes

    def fits(self, opf: ProblemShape) -> bool:
        return repr(opf) == self.shapes[-1]

    def copy(self) -> PlannerMemory:
        """Cuts, bases and solved steps are never changed, so the copy shares them."""
        shared = [self.capacity, *self.cuts, *self.carried.bases.values(), *self.warm.steps]
        return deepcopy(self, {id(part): part for part in shared})
