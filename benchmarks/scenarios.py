"""The full problem of Vidal-Clos et al.: a day of 288 periods in ten steps each, with scenarios."""

from collections.abc import Iterator

import pp_microgrid_ems as ems

from .measure import Row, measure

PAPERS_TIMING = {
    "horizon_minutes": [0.5] * 2880,
    "opf_steps": 10,
    "commitment_minutes": 5,
    "replan_minutes": 5,
    "ends_at_midnight": True,
    "plans_ahead": True,
}
DAYS = "2016-05-13", "2016-05-14", "2016-05-15"


def plan_s(day: str, scenarios: int) -> float:
    net, profiles, settings = ems.load_case("pv_diesel_island")
    keys = dict(settings) | PAPERS_TIMING | {"uncertainty": {"scenarios": scenarios}}
    steps = ems.schedule(net, profiles, ems.Settings(**keys), start=day).steps
    assert (len(steps), set(steps.status)) == (2880, {"optimal"})
    return float(steps.solve_s.sum())


def full_problem() -> Iterator[Row]:
    few = max(measure(plan_s, day, 5).value for day in DAYS)
    many = max(measure(plan_s, day, 50).value for day in DAYS)
    work = "a plan of 2,880 steps and 5 scenarios, with building its models"
    yield Row(work, f"{few:.1f} s", "its period, 300 s", f"{few / 300:.3f} of it", "0.1 at most")
    yield Row(
        "the same with 50 scenarios",
        f"{many:.1f} s",
        f"5, {few:.1f} s",
        f"{many / few:.2f} times as long",
        "15 at most",
    )
