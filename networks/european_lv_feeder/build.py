"""Write this case's files. Needs `pip install simbench`; README.md gives the sources."""

import math
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import simbench

import pp_microgrid_ems as ems

HOUSEHOLDS = ["H0-A", "H0-B", "H0-C", "H0-G", "H0-L"]
HOME_KW, POWER_FACTOR = 6.0, 0.95
PV_KW, BATTERY_KW, BATTERY_KWH = 35.0, 10.0, 25.0
SETTINGS = 'network_model = "unbalanced"\n'


def add_feeder(net) -> pd.DataFrame:
    """The electrical data alone. Returns the loads."""
    source = pandapower.networks.ieee_european_lv_asymmetric("on_peak_566")
    pp.create_buses(net, len(source.bus), source.bus.vn_kv, source.bus.index, min_vm_pu=0.94, max_vm_pu=1.1)
    line = ["from_bus", "to_bus", "length_km", "max_i_ka"]
    line += [
        f"{k}{sequence}_{unit}_per_km"
        for sequence in ("", "0")
        for k, unit in zip("rxc", ("ohm", "ohm", "nf"), strict=True)
    ]
    data = (
        source.line[line]
        .astype(float)
        .round(9)
        .rename(columns={"from_bus": "from_buses", "to_bus": "to_buses"})
    )
    data = data.astype({"from_buses": int, "to_buses": int})
    pp.create_lines_from_parameters(net, **{name: data[name].to_numpy() for name in data})
    trafo = [
        "hv_bus",
        "lv_bus",
        "sn_mva",
        "vn_hv_kv",
        "vn_lv_kv",
        "pfe_kw",
        "i0_percent",
        "shift_degree",
        "vector_group",
    ]
    trafo += [
        "vk_percent",
        "vkr_percent",
        "vk0_percent",
        "vkr0_percent",
        "mag0_percent",
        "mag0_rx",
        "si0_hv_partial",
    ]
    pp.create_transformer_from_parameters(net, **source.trafo.loc[0, trafo])
    utility = ["bus", "vm_pu", "s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]
    pp.create_ext_grid(net, **source.ext_grid.loc[0, utility], sell_eur_per_mwh=50.0)
    return source.asymmetric_load


def build_net():
    net = pp.create_empty_network("IEEE European low-voltage feeder", add_stdtypes=False)
    for k, home in add_feeder(net).iterrows():
        phase = "abc"[np.argmax(home[["p_a_mw", "p_b_mw", "p_c_mw"]])]
        p_mw = HOME_KW / 1000
        powers = {f"p_{phase}_mw": p_mw, f"q_{phase}_mvar": p_mw * math.tan(math.acos(POWER_FACTOR))}
        pp.create_asymmetric_load(net, home.bus, name=home["name"], profile=HOUSEHOLDS[k % 5], **powers)
        if k % 4 == 2:
            ems.create_pv(net, home.bus, PV_KW / 1000, profile="pv")
        if k % 12 == 6:
            ems.create_battery(net, home.bus, BATTERY_KW / 1000, BATTERY_KWH / 1000, min_soc_percent=10.0)
    return net


def build_profiles(net, first_day: str = "2016-05-10", last_day: str = "2016-05-10") -> pd.DataFrame:
    year = simbench.get_all_simbench_profiles(0)
    load, renewables = (
        year[name].set_index(pd.to_datetime(year[name]["time"], dayfirst=True))
        for name in ("load", "renewables")
    )
    profiles = pd.DataFrame({name: load[f"{name}_pload"] for name in HOUSEHOLDS})
    profiles["pv"] = renewables["PV3"] / renewables["PV3"].max()
    days = profiles.index.normalize()
    profiles = profiles[(days >= first_day) & (days <= last_day)].copy()
    hour = profiles.index.hour
    profiles["ext_grid.0.buy_eur_per_mwh"] = np.select(
        [hour < 6, (hour >= 17) & (hour < 21)], [150.0, 400.0], 280.0
    )
    return profiles.round(5)


def write(folder: Path) -> None:
    net = build_net()
    pp.to_json(net, str(folder / "net.json"))
    build_profiles(net).to_csv(folder / "profiles.csv", date_format="%Y-%m-%d %H:%M")
    (folder / "settings.toml").write_text(SETTINGS)


if __name__ == "__main__":
    write(Path(__file__).parent)
