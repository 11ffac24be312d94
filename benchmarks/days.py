"""Whole days of the bundled cases: beside PyPSA, beside each other, and beside a week."""

import subprocess
import sys
import time
from collections.abc import Iterator
from functools import cache
from statistics import mean, median

import pandas as pd

import pp_microgrid_ems as ems

from .measure import Measured, Row, measure

CIGRE = "cigre_mv_microgrid"
_PYPSA_SAMPLES = 12


def run_case(case: str, changes: dict, days: int = 1) -> ems.Result:
    net, profiles, settings = ems.load_case(case)
    end = profiles.index[0] + pd.Timedelta(days=days)
    result = ems.simulate(net, profiles, ems.Settings(**dict(settings) | changes), end=end, progress=False)
    assert set(result.steps.status) == {"optimal"}, result.steps.message[result.steps.status != "optimal"]
    assert result.summary["violation_steps"] == 0
    return result


@cache
def day(case: str = CIGRE, network_model: str = "unbalanced") -> Measured:
    return measure(run_case, case, {"network_model": network_model})


def _pypsa_seconds_per_step(model: str) -> float:
    from . import pypsa_commitment

    net, profiles, settings = ems.load_case(CIGRE)
    seconds = []
    # Not on the hour alone, since the steps of the EMS are not.
    for start in profiles.index[:: len(profiles) // _PYPSA_SAMPLES + 1]:
        started = time.perf_counter()
        getattr(pypsa_commitment, model)(net, profiles, settings, start)
        seconds.append(time.perf_counter() - started)
    # The first solve also loads PyPSA's libraries.
    return mean(seconds[1:])


def speed() -> Iterator[Row]:
    """PyPSA solves at every step, so the EMS is first made to do the same."""
    models = {"plain": "plain_cost_eur", "fuller": "least_cost_eur"}
    pypsa_s = {name: measure(_pypsa_seconds_per_step, model).value for name, model in models.items()}
    runs = {
        "with a plan at every step": measure(run_case, CIGRE, {"replan_minutes": 5}),
        "by default": day(CIGRE, "unbalanced"),
    }
    for how, run in runs.items():
        steps = run.value.steps
        step_s = run.seconds / len(steps)
        parts_ms = 1e3 * steps[["commitment_s", "opf_s", "power_flow_s"]].mean()
        ours = "{:.0f} ms: commitment {:.0f}, OPF {:.0f}, plant {:.0f}".format(1e3 * step_s, *parts_ms)
        for name, their_s in pypsa_s.items():
            beside = f"the {name} PyPSA model, {their_s:.2f} s"
            ratio = f"{their_s / step_s:.0f} times faster"
            yield Row(f"a step of the CIGRE day, {how}", ours, beside, ratio, "50" * (name == "plain"))


def feeder_day() -> Iterator[Row]:
    cigre = day(CIGRE, "unbalanced")
    feeder = day("european_lv_feeder")
    yield Row(
        "a day of the European LV feeder",
        f"{feeder.seconds:.0f} s, {feeder.peak_mb:.0f} MB",
        f"the CIGRE day, {cigre.seconds:.0f} s, {cigre.peak_mb:.0f} MB",
        f"{feeder.seconds / cigre.seconds:.1f} times as long",
        "5 at most, under 2 GB",
    )


def week() -> Iterator[Row]:
    def figures(run: Measured) -> tuple[str, float]:
        results_mb = sum(frame.to_numpy().nbytes for frame in run.value.values()) / 2**20
        return f"{run.peak_mb:.0f} MB, {results_mb:.0f} MB of it results", run.peak_mb - results_mb

    long, long_mb = figures(measure(run_case, CIGRE, {}, 7))
    short, short_mb = figures(day(CIGRE, "unbalanced"))
    yield Row(
        "memory of a CIGRE week", long, f"a day, {short}", f"{long_mb / short_mb:.2f} without results", "flat"
    )


def start() -> Iterator[Row]:
    def seconds(*arguments: str) -> float:
        def once() -> float:
            started = time.perf_counter()
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
            return time.perf_counter() - started

        return median(once() for _ in range(5))

    command = ("-m", "pp_microgrid_ems.cli")
    import_s = seconds("-c", "import pandapower")
    for work, arguments, target in (
        (
            "`pp-ems run` up to its first finished step",
            ("run", CIGRE, "--end", "2016-05-10 00:05"),
            "3 at most",
        ),
        ("`pp-ems --help`", ("--help",), "at once"),
    ):
        own_s = seconds(*command, *arguments)
        beside = f"`import pandapower`, {import_s:.2f} s"
        yield Row(work, f"{own_s:.2f} s", beside, f"{own_s / import_s:.2f} times as long", target)


def _run_month() -> tuple[pd.DataFrame, dict]:
    from networks.cigre_mv_microgrid.build import quarter_hours

    net, _, settings = ems.load_case(CIGRE)
    result = ems.simulate(net, quarter_hours(net, "2016-10-15", "2016-11-14"), settings, progress=False)
    return result.steps, result.summary


def month() -> Iterator[Row]:
    run = measure(_run_month)
    steps, summary = run.value
    counts = ", ".join(f"{count} {status}" for status, count in steps.status.value_counts().items())
    others = ", ".join(f"{key} {summary[key]:g}" for key in ("feedback_steps", "violation_steps", "shed_mwh"))
    ours = f"{counts}; {others}; {1e3 * run.seconds / len(steps):.0f} ms a step"
    yield Row("31 days of CIGRE across the autumn clock change", ours, "", "", "no fallback")
