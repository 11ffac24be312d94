"""Under perfect foresight, a plan that has come true serves for its next steps too.

A new plan would know nothing more, except at the far end of its horizon. It would differ by less than the
gap to which a commitment is solved. A plan with no integers has no such gap, and is never reused.
"""

from __future__ import annotations

import numpy as np

from ..data.horizon import DAY_S
from ..data.settings import Settings
from ..model.microgrid import Microgrid
from ..model.state import State
from ..powerflow.reading import TOLERANCE
from .plan import Plan

# The share of the OPF's shortest steps for which a plan serves, and the longest time.
# In the rest, the next plan can prepare for what only an OPF sees.
_WITH_AN_OPF = 1 / 2, 6 * 3600
_WITH_NO_OPF = 2 / 3, 8 * 3600


def may_reuse_plans(grid: Microgrid, settings: Settings) -> bool:
    """Not if the user says when to plan, nor if a plan treats its first step with more care than the rest."""
    units = grid.units
    ramps_mw_per_h = np.minimum(*(units.column(f"ramp_{way}_mw_per_h", np.inf) for way in ("up", "down")))
    has_ramped_storage = np.isfinite(ramps_mw_per_h[units.is_storage]).any()
    return not (
        settings.replan_minutes
        or settings.plans_ahead
        or settings.supervisor
        or settings.uncertainty
        or grid.extensions
        or grid.chosen
        or grid.local_controls
        or len(grid.cars)
        or has_ramped_storage
    )


def reusable_until_s(plan: Plan, opf_steps: int) -> float:
    clock = plan.commitment.limits.clock
    start_s = float(clock.edges_s[0])
    # Within less than a day, what comes into view may well change the first steps.
    if plan.relaxed or plan.failure or clock.edges_s[-1] - start_s < DAY_S - 1e-3:
        return start_s
    is_short = np.isclose(clock.hours[:opf_steps], clock.hours[0])
    share, longest_s = _WITH_AN_OPF if plan.refined else _WITH_NO_OPF
    return min(float(clock.edges_s[int(share * np.cumprod(is_short).sum())]), start_s + longest_s)


def is_as_planned(state: State, planned: State, power_scale_mw: float) -> bool:
    found, expected = (np.concatenate(each.arrays()) for each in (state, planned))
    return np.array_equal(state.running, planned.running) and np.allclose(
        found, expected, rtol=0, atol=TOLERANCE * power_scale_mw, equal_nan=True
    )
