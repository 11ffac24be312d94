"""A step of a community on one node, with the 15-step horizon of Rafiee's thesis."""

import math
import time
from collections.abc import Iterator
from itertools import pairwise
from statistics import median

import pandas as pd

import pp_microgrid_ems as ems
from networks.microgrid_community.build import build_net
from pp_microgrid_ems.simulation.step import Operator
from pp_microgrid_ems.simulation.study import Study

from .measure import Row, measure

START = pd.Timestamp("2016-06-06 10:00")
SIZES = (20, 200, 2000)
STEPS = {"sum": 11, "l1": 11, "l2": 5, "priority": 5}


def case(members: int, objective: str = "sum", bills_alone: bool = False):
    _, profiles, settings = ems.load_case("microgrid_community")
    settings.network_model = "copper_plate"
    settings.community.objective = objective
    settings.community.bills_alone = bills_alone
    return build_net(members), profiles, settings


def step_s(members: int, objective: str, bills_alone: bool = False) -> tuple[float, float]:
    """The median of whole steps, with plant and bills, and the time of the first, which builds the model."""
    study = Study(*case(members, objective, bills_alone), None)
    start_s = study.seconds(START, "start")
    operator = Operator(study, start_s)
    seconds = []
    for number in range(1 + STEPS[objective]):
        started = time.perf_counter()
        row = operator.step(start_s + 900 * number).row
        seconds.append(time.perf_counter() - started)
        assert row["status"] == "optimal", row["message"]
    return median(seconds[1:]), seconds[0]


def growth() -> Iterator[Row]:
    for objective, bills_alone in (*((name, False) for name in STEPS), ("sum", True)):
        seconds, first_s = zip(
            *(measure(step_s, size, objective, bills_alone).value for size in SIZES), strict=True
        )
        yield Row(
            f"a step of 20, 200 and 2,000 members, {objective}" + ", with the bills alone" * bills_alone,
            ", ".join(f"{s:.3g}" for s in seconds) + " s",
            "the first step, " + ", ".join(f"{s:.3g}" for s in first_s) + " s",
            " and ".join(f"{b / a:.1f}" for a, b in pairwise(seconds)) + " times as long",
            "12 at most",
        )


def _pypsa_s(members: int) -> float:
    from .pypsa_community import least_cost

    given = case(members)
    costs_eur, seconds = zip(*(least_cost(*given, START) for _ in range(5)), strict=True)
    assert math.isclose(ems.schedule(*given, start=START).summary["cost_eur"], costs_eur[0], rel_tol=1e-6)
    return median(seconds)


def beside_pypsa() -> Iterator[Row]:
    ours = measure(step_s, 200, "sum").value[0]
    theirs = measure(_pypsa_s, 200).value
    work = "a step of 200 members, sum"
    yield Row(
        work, f"{ours:.3f} s", f"PyPSA, {theirs:.2f} s", f"{theirs / ours:.1f} times as fast", "10 at least"
    )
