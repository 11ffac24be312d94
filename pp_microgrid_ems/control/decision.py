"""What is decided for one step."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from .plan import Plan


@dataclass(frozen=True)
class Decision:
    """The planned operating point of one step, and the actual limits in that step.

    `steered` replaces `planned` as the set-points if the redispatch, the supervisor or the
    units' own limits have changed them.
    """

    planned: OperatingPoint
    actual: OperatingLimits
    reasons: list[str] = field(default_factory=list)
    failure: str = ""
    feedback_rounds: int = 0
    steered: OperatingPoint | None = None
    held_mwh: dict[str, np.ndarray] = field(default_factory=dict)
    # What the plan relaxed at the end of its horizon.
    terminal_reasons: list[str] = field(default_factory=list)
    # The plant's operating point at the set-points, if it has been worked out.
    point: OperatingPoint | None = None

    # The plan that `planned` is a step of, if there is one.
    plan: Plan | None = None

    @property
    def set_points(self) -> OperatingPoint:
        return self.steered or self.planned
