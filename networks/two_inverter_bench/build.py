"""Write this case's files. README.md gives the sources."""

import math
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import pp_microgrid_ems as ems

F_HZ, KV, KW = 60.0, 0.11, 1e-3
OUTAGES = [("00:00", "01:40"), ("08:20", "08:40"), ("13:50", "14:10"), ("21:10", "22:50")]
SETTINGS = """\
horizon_minutes = [5]
terminal_soc = "free"
max_loss_mw = 1e-5
"""


def build_net():
    net = pp.create_empty_network("Two-inverter bench", f_hz=F_HZ, add_stdtypes=False)
    pp.create_buses(net, 3, KV, [1, 2, 3], min_vm_pu=0.95, max_vm_pu=1.05)
    for bus in (1, 2):
        pp.create_line_from_parameters(
            net, bus, 3, 1.0, 0.12, 2 * math.pi * F_HZ * 2e-3, 0.0, 0.016, name="output inductor"
        )
    pp.create_ext_grid(net, 3, min_p_mw=-2 * KW, max_p_mw=2 * KW)
    pp.create_load(net, 3, 0.95 * KW, 0.1 * KW, profile="load")
    ems.create_pv(net, 1, 1 * KW, profile="pv", sn_mva=1 * KW, name="Inverter 1, PV")
    source = {
        "controllable": True,
        "min_p_mw": 0.0,
        "max_p_mw": 1 * KW,
        "sn_mva": 1 * KW,
        "grid_forming": True,
    }
    pp.create_poly_cost(net, pp.create_sgen(net, 2, 0.0, name="Inverter 2", **source), "sgen", 800.0)
    care = {"min_soc_percent": 30.0, "max_soc_percent": 90.0, "max_step_percent": 15.0, "sn_mva": 0.45 * KW}
    lossless = {"charge_efficiency_percent": 100.0, "discharge_efficiency_percent": 100.0}
    battery = ems.create_battery(net, 1, 0.45 * KW, 0.9 * KW, name="Inverter 1, battery", **care, **lossless)
    pp.create_poly_cost(net, battery, "storage", -500.0)
    return net


def build_profiles() -> pd.DataFrame:
    stamps = pd.date_range("2019-10-01", periods=2 * 288, freq="5min", name="time")
    hour, clock, is_first_day = stamps.hour + stamps.minute / 60, stamps.strftime("%H:%M"), stamps.day == 1
    half_hour = np.floor(2 * hour) / 2
    price = 650 + 250 * np.sin(2 * np.pi * (half_hour - 8.5) / 8) + 90 * np.sin(2 * np.pi * half_hour / 1.5)
    profiles = {
        "load": 0.6 + 0.3 * np.exp(-(((hour - 19) / 2.5) ** 2)) + 0.2 * np.exp(-(((hour - 8) / 2) ** 2)),
        "pv": np.clip(np.sin(np.pi * (hour - 6) / 12), 0, 1) * (0.85 + 0.1 * np.sin(5 * hour)),
        "ext_grid.0.buy_eur_per_mwh": price,
        "ext_grid.0.sell_eur_per_mwh": price,
        "ext_grid.0.in_service": 1 - sum((clock >= start) & (clock < end) for start, end in OUTAGES),
        "sgen.0.in_service": 1 * is_first_day,
        "storage.0.in_service": 1 - is_first_day,
    }
    return pd.DataFrame(profiles, stamps).round(4)


def write(folder: Path) -> None:
    pp.to_json(build_net(), str(folder / "net.json"))
    build_profiles().to_csv(folder / "profiles.csv", date_format="%Y-%m-%d %H:%M")
    (folder / "settings.toml").write_text(SETTINGS)


if __name__ == "__main__":
    write(Path(__file__).parent)
