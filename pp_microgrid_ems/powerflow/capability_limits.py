"""The OPF's limits on the reactive power of the units that have a capability curve."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.modelling import Expr, parameter
from ..algebra.program import Inputs
from ..model.operating_limits import OperatingLimits
from ..model.units import Units

NO_CAPABILITY_LIMITS: Inputs = {"intercept_mvar": np.inf, "slope": 0.0}


def add_capability_limits(block: Any, units: Units) -> None:
    model = block.model()
    lines = [
        (unit, sign)
        for unit, curve in units.capability_curves.items()
        for sign in (-1, 1)
        for _ in range(curve.segment_count)
    ]
    block.intercept_mvar = parameter(range(len(lines)))
    block.slope = parameter(range(len(lines)))

    @block.Constraint(range(len(lines)))
    def capability_limit(b: Any, k: int) -> Expr:
        unit, sign = lines[k]
        return sign * model.q_mvar[unit] <= b.intercept_mvar[k] + b.slope[k] * model.terminal_mw[unit]


def capability_inputs(
    limits: OperatingLimits, on: np.ndarray, near_mw: np.ndarray, steps: np.ndarray
) -> Inputs:
    """`on` and `near_mw` are (step, unit). The limits are exact near those active powers."""
    if not limits.units.capability_curves:
        return {}
    low_mw, high_mw = (limits.units.terminal_mw(mw, limits.least_q_mvar) for mw in limits.bounds_mw(True))
    intercepts_mvar = []
    slopes = []
    for t in steps.tolist():
        for unit, curve in limits.units.capability_curves.items():
            intercept_mvar, slope = curve.lines(low_mw[t, unit], high_mw[t, unit], near_mw[t, unit])
            intercepts_mvar.append(np.where(on[t, unit], intercept_mvar, np.inf).ravel())
            slopes.append(slope.ravel())
    return {
        "intercept_mvar": np.concatenate(intercepts_mvar).reshape(len(steps), -1),
        "slope": np.concatenate(slopes).reshape(len(steps), -1),
    }
