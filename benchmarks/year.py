"""An hourly year of a one-bus island, on each kind of knowledge."""

from collections.abc import Iterator

import pandas as pd

import pp_microgrid_ems as ems

from .measure import Row, measure
from .timed_run import island

# On a forecast, a whole year would take most of the quick benchmark's time.
_RUNS = (
    ("with yesterday as the forecast", "optimal", "persistence", 60),
    ("with perfect foresight", "optimal", None, 365),
    ("under load following", "load_following", None, 365),
)


def _run(strategy: str, forecast: str | None, days: int) -> None:
    net, profiles, settings = island(strategy)
    end = profiles.index[0] + pd.Timedelta(days=days)
    result = ems.simulate(net, profiles, settings, forecast=forecast, end=end, progress=False)
    assert result.summary["violation_steps"] == 0


def island_year() -> Iterator[Row]:
    for how, strategy, forecast, days in _RUNS:
        seconds = measure(_run, strategy, forecast, days).seconds
        ours = f"{seconds * 365 / days:.1f} s" + f", scaled from its first {days} days" * (days < 365)
        yield Row(f"a year of a one-bus island, {how}", ours, "", "", "")
