"""Write this case's files. Needs `pip install simbench`; README.md gives the sources."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import simbench

import pp_microgrid_ems as ems

KW = 1e-3
# The day that the weather and the homes' shape come from, and the variable load's mean in kW.
WEATHER_DAY, MEAN_LOADS_KW = "2016-05-10", (0.1, 0.55)
SETTINGS = f"""\
horizon_minutes = {[60] * 24}
opf_steps = 24
replan_minutes = 1440
float_policy = true

[supervisor]
base_mva = 0.0022
"""


def build_net():
    net = pp.create_empty_network("PV, wind and battery site", add_stdtypes=False)
    bus = pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, bus, max_p_mw=2.5 * KW, sell_eur_per_mwh=-10.0)
    pp.create_load(net, bus, 0.345 * KW, name="critical load")
    pp.create_load(net, bus, 1 * KW, name="variable load", profile="load")
    pp.create_load(net, bus, 0.068 * KW, name="losses")
    ems.create_pv(net, bus, 1.2 * KW, profile="pv", sn_mva=1.4 * KW, name="PV")
    ems.create_wind(net, bus, 1.2 * KW, profile="wind", sn_mva=1.4 * KW, name="wind")
    charger = {
        "soc_percent": 60.0,
        "min_soc_percent": 50.0,
        "float_soc_percent": 96.0,
        "float_p_mw": 0.1 * KW,
    }
    lossless = {"charge_efficiency_percent": 100.0, "discharge_efficiency_percent": 100.0}
    ems.create_battery(net, bus, 1 * KW, 8.96 * KW, sn_mva=1.4 * KW, **charger, **lossless)
    return net


def build_profiles() -> pd.DataFrame:
    year = simbench.get_all_simbench_profiles(0)
    is_day = pd.to_datetime(year["load"]["time"], dayfirst=True).dt.normalize() == WEATHER_DAY
    pv, wind, homes = year["renewables"]["PV3"], year["renewables"]["WP4"], year["load"]["lv_rural2_pload"]
    day = pd.DataFrame(
        {"pv": pv / pv.max(), "wind": wind.clip(lower=0), "load": homes / homes[is_day].mean()}
    )[is_day]
    profiles = pd.concat([day.assign(load=(day.load * mean_kw).clip(upper=1)) for mean_kw in MEAN_LOADS_KW])
    profiles.index = pd.date_range(WEATHER_DAY, periods=len(profiles), freq="15min", name="time")
    is_dear = (profiles.index.hour >= 6) & (profiles.index.hour < 18)
    profiles["ext_grid.0.buy_eur_per_mwh"] = np.where(is_dear, 2000.0, 1000.0)
    return profiles.round(5)


def write(folder: Path) -> None:
    pp.to_json(build_net(), str(folder / "net.json"))
    build_profiles().to_csv(folder / "profiles.csv", date_format="%Y-%m-%d %H:%M")
    (folder / "settings.toml").write_text(SETTINGS)


if __name__ == "__main__":
    write(Path(__file__).parent)
