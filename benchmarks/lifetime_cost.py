"""Print the table of docs/validation.md on an island's year beside the `microgrids` package."""

import time
from collections.abc import Iterator

import microgrids
import pandapower as pp
import pandas as pd

import pp_microgrid_ems as ems

from .learnt_forecast import simbench_year
from .measure import Row, measure

_DIESEL_KW, _PV_KW, _BATTERY_KWH = 260.0, 500.0, 800.0
_FUEL_EUR_PER_L = 1.2
# The package takes this share of the power from the store, both when it charges and when it discharges.
_LOSS = 0.05
_BY_THE_RULE = {"strategy": "load_following", "network_model": "copper_plate"}


def village_year() -> pd.DataFrame:
    """SimBench's rural feeder with a peak of 1, and its PV, by the hour."""
    year = simbench_year()[["lv_rural2_pload", "PV3"]].tz_convert("Etc/GMT-1").tz_localize(None)
    hourly = year.resample("h").mean().set_axis(["load", "sun"], axis=1)
    return hourly / hourly.max()


def village():
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 0.4)
    pp.create_load(net, bus, 0.25, profile="load")
    litres = {"fuel_l_per_mwh": 240.0, "fuel_l_per_h": 0.03 * _DIESEL_KW}
    ems.create_diesel(
        net,
        bus,
        _DIESEL_KW / 1000,
        min_p_mw=0.0,
        fuel_eur_per_mwh=_FUEL_EUR_PER_L * litres["fuel_l_per_mwh"],
        no_load_eur_per_h=_FUEL_EUR_PER_L * litres["fuel_l_per_h"],
        capex_eur=400 * _DIESEL_KW,
        lifetime_h=15_000.0,
        **litres,
    )
    life = {"capex_eur": 1200 * _PV_KW, "om_eur_per_year": 20 * _PV_KW, "lifetime_years": 20.0}
    ems.create_pv(net, bus, _PV_KW / 1000, profile="sun", **life)
    ems.create_battery(
        net,
        bus,
        _BATTERY_KWH / 2000,
        _BATTERY_KWH / 1000,
        grid_forming=True,
        min_soc_percent=20.0,
        charge_efficiency_percent=100 * (1 - _LOSS),
        discharge_efficiency_percent=100 / (1 + _LOSS),
        capex_eur=350 * _BATTERY_KWH,
        om_eur_per_year=10 * _BATTERY_KWH,
        lifetime_years=15.0,
        lifetime_cycles=1500.0,
    )
    return net


def their_village(series: pd.DataFrame) -> microgrids.Microgrid:
    hours = (series.index[1] - series.index[0]).total_seconds() / 3600
    project = microgrids.Project(25, 0.05, hours)
    diesel = microgrids.DispatchableGenerator(_DIESEL_KW, 0.03, 0.24, _FUEL_EUR_PER_L, 400.0, 0.0, 15_000.0)
    battery = microgrids.Battery(_BATTERY_KWH, 350.0, 10.0, 15.0, 1500.0, 0.5, 0.5, _LOSS, 0.2, 0.5)
    pv = microgrids.Photovoltaic(_PV_KW, series["sun"].to_numpy(), 1200.0, 20.0, 20.0, 1.0)
    return microgrids.Microgrid(project, 250 * series["load"].to_numpy(), diesel, battery, {"PV": pv})


def beside_microgrids(series: pd.DataFrame) -> pd.DataFrame:
    net = village()
    result = ems.simulate(net, series, ems.Settings(**_BY_THE_RULE), progress=False)
    ours = ems.economics(net, result)
    operation, costs = their_village(series).simulate()
    rows = {
        "fuel, l": (result.summary["fuel_l"], operation.gen_fuel),
        "running hours": (result.summary["running_hours"], operation.gen_hours),
        "battery cycles": (result.summary["battery_cycles"], operation.storage_cycles),
        "net present cost": (ours.npc_eur, costs.npc),
        "cost of energy per MWh": (ours.lcoe_eur_per_mwh, 1000 * costs.lcoe),
    }
    return pd.DataFrame(rows, ["ours", "microgrids"]).T


def _year_s(is_ours: bool) -> float:
    series = village_year().iloc[:8760]
    net, theirs = village(), their_village(series)
    started = time.perf_counter()
    if is_ours:
        ems.simulate(net, series, ems.Settings(**_BY_THE_RULE), progress=False)
    else:
        theirs.simulate()
    return time.perf_counter() - started


def speed() -> Iterator[Row]:
    ours, theirs = (measure(_year_s, is_ours).value for is_ours in (True, False))
    work = "a year of an island with one diesel, under load following"
    yield Row(work, f"{ours:.2f} s", f"microgrids, {theirs:.3f} s", f"{ours / theirs:.0f} times as long", "")


if __name__ == "__main__":
    print(beside_microgrids(village_year().iloc[:8760]).round(2).to_string())
