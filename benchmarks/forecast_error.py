"""Print the tables of docs/validation.md on wrong forecasts. Name some parts to run only those."""

import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import pandapower as pp
import pandas as pd

import pp_microgrid_ems as ems
from networks.cigre_mv_microgrid.build import quarter_hours
from networks.european_lv_feeder.build import build_profiles
from pp_microgrid_ems.control.decision import Decision
from pp_microgrid_ems.control.real_time import RealTimeControl
from pp_microgrid_ems.model.state import State
from pp_microgrid_ems.studies.comparison import _figures

# No constant of the EMS was chosen on these days.
SEASONS = "2016-01-20", "2016-04-14", "2016-07-12", "2016-10-18"
QUARTER_HOURS = {"horizon_minutes": [15] * 8 + [30] * 6 + [60] * 19, "opf_steps": 8}
DAY = pd.Timedelta(days=1)
# How far the profiles reach back before a period, as far as SimBench has them.
HISTORY = 56 * DAY
# Each control's settings and its forecast.
CONTROLS = {
    "perfect foresight": ({}, None),
    "load following": ({"strategy": "load_following"}, None),
    "cycle charging": ({"strategy": "cycle_charging"}, None),
    "redispatch, noisy": ({"real_time": "redispatch"}, "noisy"),
    "redispatch, persistence": ({"real_time": "redispatch"}, "persistence"),
    "redispatch, learnt": ({"real_time": "redispatch"}, "learnt"),
    "droop, noisy": ({"real_time": "droop"}, "noisy"),
    "droop, persistence": ({"real_time": "droop"}, "persistence"),
    "droop, learnt": ({"real_time": "droop"}, "learnt"),
}
WITH_ONE_DAY = {"redispatch, persistence, one day of history": ({"real_time": "redispatch"}, "one day")}
RISKS = {"perfect foresight": ({}, None)} | {
    f"droop, {forecast}, {risk}%": ({"real_time": "droop", "risk_percent": risk}, forecast)
    for forecast in ("noisy", "persistence")
    for risk in (20, 5, 1)
}


class Period(NamedTuple):
    net: Any
    profiles: pd.DataFrame
    settings: dict[str, Any]
    start: pd.Timestamp
    days: int = 1


def with_history(net: Any, first: pd.Timestamp, last: pd.Timestamp) -> pd.DataFrame:
    """The loads are scaled to their peak from the day before `first` on."""
    recent = quarter_hours(net, first - DAY, last)
    whole = quarter_hours(net, first - HISTORY, last)
    earlier = whole.iloc[: -len(recent)] * recent.sum() / whole.iloc[-len(recent) :].sum()
    return pd.concat([earlier[~earlier.index.duplicated()], recent])


def cigre(days: tuple[str, ...] = SEASONS) -> Iterator[Period]:
    net, _, settings = ems.load_case("cigre_mv_microgrid")
    for day in map(pd.Timestamp, days):
        yield Period(net, with_history(net, day, day + DAY), dict(settings) | QUARTER_HOURS, day)


def pv_diesel_island() -> Iterator[Period]:
    """At least cost, and without the nadir's limit, which the rules would not keep."""
    net, profiles, settings = ems.load_case("pv_diesel_island")
    profiles = profiles[["load", "pv"]].resample("15min").mean()
    keys = QUARTER_HOURS | {"reserve_mw": settings.reserve_mw}
    yield Period(net, profiles, keys, profiles.index[0] + DAY, days=2)


def european_lv_feeder() -> Iterator[Period]:
    """The bundled day, and those of the four seasons."""
    net, bundled, settings = ems.load_case("european_lv_feeder")
    for day in (bundled.index[0], *map(pd.Timestamp, SEASONS)):
        yield Period(net, build_profiles(net, day - HISTORY, day), dict(settings), day)


def european_lv_year() -> Iterator[Period]:
    """Every fifteenth day of 2016, with the week before it."""
    net, _, settings = ems.load_case("european_lv_feeder")
    year = build_profiles(net, "2016-01-01", "2016-12-31")
    for day in pd.date_range("2016-01-08", "2016-12-31", freq="15D"):
        dates = year.index.normalize()
        is_used = (dates >= day - 7 * DAY) & (dates <= day) & ~year.index.duplicated()
        yield Period(net, year[is_used], dict(settings), day)


def one_bus_island(start: str = "2016-06-01", days: int = 30) -> Iterator[Period]:
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 0.4)
    pp.create_load(net, bus, 0.25, profile="load")
    for rating_mw in (0.1, 0.2):
        ems.create_diesel(net, bus, rating_mw)
    ems.create_pv(net, bus, 0.3, profile="pv")
    ems.create_battery(net, bus, 0.1, 0.4, grid_forming=True, min_soc_percent=20.0)
    first = pd.Timestamp(start)
    shapes = with_history(ems.load_case("cigre_mv_microgrid")[0], first, first + days * DAY)
    load = shapes["residential"] + shapes["commercial"]
    profiles = pd.DataFrame({"load": load / load[first - DAY :].max(), "pv": shapes["pv"]})
    yield Period(net, profiles, QUARTER_HOURS | {"network_model": "copper_plate"}, first, days)


def run(period: Period, changes: dict[str, Any], forecast: Any, seed: int) -> ems.Result:
    """A change with a dot in its name is that of a column of the net, and any other is a setting."""
    has_history = forecast in ("learnt", "persistence")
    profiles = period.profiles if has_history else period.profiles[period.start - DAY :]
    profiles = profiles.assign(**{name: value for name, value in changes.items() if "." in name})
    changes = {name: value for name, value in changes.items() if "." not in name}
    if forecast == "noisy":
        forecast = ems.noisy_forecast(profiles, seed=seed)
    elif forecast == "one day":
        forecast = "persistence"
    span = {"start": period.start, "end": period.start + period.days * DAY}
    settings = ems.Settings(**period.settings | changes)
    return ems.simulate(period.net, profiles, settings, **span, forecast=forecast, progress=False)


def figures(result: ems.Result) -> dict[str, float]:
    steps = result.steps
    return _figures(result) | {
        "steps": len(steps),
        "bad_steps": ((steps.violations > 0) | (steps.shed_mw > 0)).sum(),
        "unplanned_starts": result.summary["unplanned_starts"],
        "fallbacks": (steps.status == "fallback").sum(),
        "seconds": steps.solve_s.sum(),
    }


def timed_figures(*arguments: Any) -> dict[str, float]:
    """Of a run, with the time that its redispatch took."""
    correct = RealTimeControl.correct
    seconds = []

    def timed(control: RealTimeControl, decision: Decision, state: State) -> Decision:
        # A plan with no OPF needs these for the step's results, with a redispatch or without.
        if decision.plan and not decision.plan.refined:
            decision.plan.commitment.solved.prices.find()
        started = time.perf_counter()
        decision = correct(control, decision, state)
        seconds.append(time.perf_counter() - started)
        return decision

    with patch.object(RealTimeControl, "correct", timed):
        return figures(run(*arguments)) | {"redispatch_seconds": sum(seconds)}


def table(periods: Iterator[Period], controls: dict[str, Any] = CONTROLS) -> pd.DataFrame:
    """Over all periods. What a run leaves in store is valued as `compare` values it."""
    runs = []
    for seed, period in enumerate(periods):
        rows = pd.DataFrame({name: timed_figures(period, *how, seed) for name, how in controls.items()}).T
        stored_eur = rows.stored_mwh * rows.marginal_eur.sum() / rows.bought_mwh.sum()
        runs.append(rows.assign(cost_eur=rows.cost_eur - stored_eur))
    totals = sum(runs[1:], runs[0])
    cost_eur = totals.cost_eur
    columns = {
        "cost_eur": cost_eur,
        "above_perfect_percent": 100 * (cost_eur - cost_eur.iloc[0]) / abs(cost_eur.iloc[0]),
        "bad_steps_percent": 100 * totals.bad_steps / totals.steps,
        "shed_mwh": totals.shed_mwh,
        "unplanned_starts": totals.unplanned_starts,
        "fallbacks": totals.fallbacks,
        "time_ratio": totals.seconds / totals.seconds.iloc[0],
        "redispatch_adds_percent": 100
        * totals.redispatch_seconds
        / (totals.seconds - totals.redispatch_seconds),
    }
    return pd.DataFrame(columns)


def with_export_limits(*limits_kw: int) -> dict[str, Any]:
    """Load following as a site without an EMS would run it, to keep the feeder's limits."""
    controls = {}
    for limit_kw in limits_kw:
        changes = {"strategy": "load_following", "ext_grid.0.min_p_mw": -limit_kw / 1000}
        controls[f"load following, at most {limit_kw} kW exported"] = changes, None
    return controls


def beside_the_rule_all_year() -> pd.DataFrame:
    controls = {name: CONTROLS[name] for name in ("load following", "redispatch, persistence")}
    controls |= WITH_ONE_DAY | with_export_limits(150, 135, 120)
    return table(european_lv_year(), controls)[["cost_eur", "bad_steps_percent", "fallbacks"]]


def risk() -> pd.DataFrame:
    """Also draws docs/risk.png. Two of the four days keep it short."""
    from matplotlib.figure import Figure

    found = table(cigre(SEASONS[::2]), RISKS)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for forecast in ("noisy", "persistence"):
        rows = found[found.index.str.contains(forecast)]
        axes.plot(rows.bad_steps_percent, rows.above_perfect_percent, "o-", label=f"{forecast} forecast")
        # Above and below in turn, since two points may coincide.
        for (name, row), rise in zip(rows.iterrows(), (5, -12, 5), strict=True):
            place = row.bad_steps_percent, row.above_perfect_percent
            axes.annotate(name.rpartition(" ")[2], place, (5, rise), textcoords="offset points")
    axes.set(xlabel="Steps with a limit broken or load shed, %", ylabel="Cost above perfect foresight, %")
    axes.set_title("Droop at each risk_percent")
    axes.margins(0.12)
    axes.legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "risk.png", dpi=110)
    return found


PARTS = {
    "cigre": lambda: table(cigre()),
    "pv_diesel_island": lambda: table(pv_diesel_island()),
    "european_lv_feeder": lambda: table(
        european_lv_feeder(), CONTROLS | WITH_ONE_DAY | with_export_limits(135)
    ),
    "european_lv_year": beside_the_rule_all_year,
    "one_bus_island": lambda: table(one_bus_island()),
    "risk": risk,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ems.InputWarning)
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"There is no part {', '.join(unknown)}. The parts are {', '.join(PARTS)}.")
    for name in sys.argv[1:] or PARTS:
        print(name, PARTS[name]().round(2).to_string(), sep="\n", flush=True)
