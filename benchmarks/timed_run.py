"""Print the seconds and the cost of one run. It runs under release 7e5685b too."""

import sys
import time
import warnings

import numpy as np
import pandapower as pp
import pandas as pd

from pp_microgrid_ems import (
    Settings,
    create_battery,
    create_diesel,
    create_pv,
    load_case,
    noisy_forecast,
    simulate,
)

_DAYS = 365


def island(strategy: str):
    """The CIGRE day's shapes by the hour, with another load and other clouds on each day of a year."""
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 0.4)
    pp.create_load(net, bus, 0.25, 0.05, profile="residential")
    for rating_mw in (0.1, 0.2):
        create_diesel(net, bus, rating_mw)
    create_pv(net, bus, 0.3, profile="pv")
    create_battery(net, bus, 0.1, 0.4, grid_forming=True, min_soc_percent=20.0)
    day = load_case("cigre_mv_microgrid")[1][["residential", "pv"]].resample("h").mean()
    factors = np.random.default_rng(0).uniform([0.7, 0.2], 1, (_DAYS, 1, 2))
    hours = pd.date_range(day.index[0], periods=_DAYS * 24, freq="h")
    profiles = pd.DataFrame(((day / day.max()).to_numpy() * factors).reshape(-1, 2), hours, day.columns)
    return net, profiles, Settings(strategy=strategy)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = sys.argv[1]
    case = load_case("cigre_mv_microgrid") if work.startswith("cigre") else island(work)
    forecast = noisy_forecast(case[1]) if work == "cigre_noisy" else None
    started = time.perf_counter()
    cost_eur = simulate(*case, forecast=forecast, progress=False).summary["cost_eur"]
    print(time.perf_counter() - started, cost_eur)
