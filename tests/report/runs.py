"""Short runs for the report's tests, whose plan and outcome can be worked out by hand."""

from functools import cache
from pathlib import Path

import pandapower as pp

import pp_microgrid_ems as ems
from tests.sites import engine, hourly, lossless_battery, one_bus, profiles, simulate, tied_site

HOSTILE = "</script><img src=x onerror=alert(1)><b>b</b> &amp; $x$ %{y}"


def stored():
    return ems.load_result(Path(__file__).parents[1] / "data" / "format_1" / "run")


@cache
def surprised_island():
    """In the second hour, load and sun are 1.5 and 0.1 MW for a forecast 0.8 and 0.2, so the spare starts."""
    net = one_bus()
    engine(net, 1.0, 100, slack=True, name=HOSTILE)
    engine(net, 3.0, 200, 10, committed=False)
    pp.create_sgen(net, 0, 0.0)
    actual = profiles(load_0_p_mw=[0.8, 1.5, 0.8], sgen_0_p_mw=[0.2, 0.1, 0.2])
    forecast = profiles(load_0_p_mw=[0.8] * 3, sgen_0_p_mw=[0.2] * 3)
    return simulate(net, actual, hourly(1), forecast=forecast)


@cache
def with_stores(batteries=1):
    """The price is high, so the battery gives 0.1 MWh of its 1 an hour, and the tank 0.2 MWh of its 2."""
    net = tied_site(price=100.0)
    for _ in range(batteries):
        lossless_battery(net, 0.1, 1.0, soc_percent=80.0, name=HOSTILE)
    tank = ems.create_hydrogen_tank(net, 2.0, 50.0, name="tank")
    ems.create_fuel_cell(net, 0, 0.1, tank, tank_efficiency_percent=50.0)
    series = profiles(load_0_p_mw=[1.0, 1.2, 1.0])
    return simulate(net, series, hourly(1, terminal_soc="free"), forecast="persistence")
