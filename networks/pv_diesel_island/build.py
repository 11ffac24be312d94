"""Write this case's files. Needs `pip install simbench`; README.md gives the sources."""

import math
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from scipy.ndimage import gaussian_filter1d

import pp_microgrid_ems as ems

DAY, STEP_MW = "2016-05-13", 1.5
# For each day: the share of the time under cloud, what a cloud takes away, and its length in rows.
CLOUDS = {"clear": (0.0, 0.0, 1.0), "mixed": (0.35, 0.45, 5.0), "broken cloud": (0.45, 0.7, 1.0)}
SPREADS = {"load": 0.03, "pv": 0.08}
SETTINGS = f"""\
horizon_minutes = {[5] * 6 + [15] * 6 + [30] * 8 + [60] * 6}
opf_steps = 6
objective = "renewables"
terminal_soc = "free"
reserve_mw = 2.0

[uncertainty]
scenarios = 5
"""


def build_net():
    net = pp.create_empty_network("PV and diesel island", add_stdtypes=False)
    bus = pp.create_bus(net, 11.0)
    pp.create_load(net, bus, 7.0, 1.4, profile="load")
    dynamics = {"inertia_s": 3.0, "droop_percent": 2.0, "secondary_time_s": 4.0}
    lags = {"governor_lag_s": 0.05, "engine_lag_s": 0.1}
    for k in range(9):
        engine = {"sn_mva": 1.2, "start_up_cost_eur": 10.0, "committed": k < 6, "slack": k == 0}
        ems.create_diesel(net, bus, 1.1, name=f"engine {k + 1}", **engine, **dynamics, **lags)
    droop = {"dead_band_hz": 0.2, "governor_lag_s": 0.05}
    ems.create_pv(net, bus, 10.0, profile="pv", sn_mva=10.0, name="PV", droop_percent=4.0, **droop)
    efficiencies = {"charge_efficiency_percent": 90.0, "discharge_efficiency_percent": 90.0}
    ems.create_battery(
        net,
        bus,
        2.2,
        1.12,
        soc_percent=90.0,
        sn_mva=2.2,
        name="battery",
        droop_percent=1.0,
        **droop,
        **efficiencies,
    )
    return net


def build_profiles() -> pd.DataFrame:
    year = simbench.get_all_simbench_profiles(0)
    is_day = pd.to_datetime(year["load"]["time"], dayfirst=True).dt.normalize() == DAY
    rows = np.arange(288)

    def in_five_minutes(series: pd.Series) -> np.ndarray:
        return np.interp(rows, 3 * np.arange(96) + 1, series[is_day] / series[is_day].max())

    clear_sky = 0.65 * in_five_minutes(year["renewables"]["PV3"])
    shape = in_five_minutes(year["load"]["G0-A_pload"]) + in_five_minutes(year["load"]["lv_rural2_pload"])
    load, days = 0.45 + 0.55 * shape / shape.max(), []
    for seed, (cover, depth, length) in enumerate(CLOUDS.values()):
        weather = gaussian_filter1d(np.random.default_rng(seed).standard_normal(len(rows)), length)
        cloud = (3 * (weather - np.quantile(weather, 1 - cover)) / weather.std()).clip(0, 1)
        days.append(pd.DataFrame({"load": load, "pv": clear_sky * (1 - depth * cloud)}))
    profiles = pd.concat(days).set_axis(pd.date_range(DAY, periods=3 * len(rows), freq="5min", name="time"))
    return profiles.assign(
        **{f"{name}.std": share * profiles[name] for name, share in SPREADS.items()}
    ).round(4)


def write(folder: Path) -> None:
    net = build_net()
    pp.to_json(net, str(folder / "net.json"))
    build_profiles().to_csv(folder / "profiles.csv", date_format="%Y-%m-%d %H:%M")
    # Rounded down, and with a margin for what the rounding of a charging battery's term could add.
    fit = {key: math.floor(1e4 * value) / 1e4 for key, value in ems.fit_nadir(net, STEP_MW).items()}
    fit["intercept_hz"] = round(fit["intercept_hz"] - 3e-4, 4)
    lines = "".join(f"{key} = {value}\n" for key, value in fit.items())
    (folder / "settings.toml").write_text(f"{SETTINGS}\n[frequency]\n{lines}")


if __name__ == "__main__":
    write(Path(__file__).parent)
