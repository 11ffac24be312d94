"""Write this case's files. Needs `pip install simbench`; README.md gives the sources.

`build_net(members)` makes a community of any size for the same profiles, and needs no simbench.
"""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import pp_microgrid_ems as ems

FIRST_DAY, DAYS, MEMBERS_ON_A_FEEDER = "2016-06-06", 2, 5
HOMES = "H0-A", "H0-B", "H0-C", "H0-G", "H0-L"
# From that hour on, per MWh.
TARIFF = {0: 62.0, 7: 92.0, 11: 108.0, 17: 92.0, 19: 62.0}
SETTINGS = """\
horizon_minutes = [15, 15, 30, 30, 30, 60, 60, 120, 120, 120, 120, 180, 180, 180, 180]
opf_steps = 4

[community]
objective = "sum"
local_buy_ratio = 0.57
local_sell_ratio = 0.5
"""
CABLE = {
    "r_ohm_per_km": 0.208,
    "x_ohm_per_km": 0.08,
    "c_nf_per_km": 261.0,
    "max_i_ka": 0.27,
    "r0_ohm_per_km": 0.832,
    "x0_ohm_per_km": 0.32,
    "c0_nf_per_km": 261.0,
}
UTILITY = {"s_sc_max_mva": 10.0, "rx_max": 0.3, "x0x_max": 1.0, "r0x0_max": 0.3}


def build_net(members: int = 10, seed: int = 0):
    """Businesses with little PV and housing estates with much, in turn along feeders of five."""
    net = pp.create_empty_network(f"A community of {members} microgrids", add_stdtypes=False)
    k = np.arange(members)
    load_size, pv_size = np.random.default_rng(seed).uniform(0.8, 1.2, (members, 2)).T.round(2)
    is_business, buses = k % 2 == 0, pp.create_buses(net, members + 1, 0.4)[1:]
    pp.create_ext_grid(net, 0, peak_eur_per_mw=3300.0, **UTILITY)
    pp.create_lines_from_parameters(
        net, np.where(k % MEMBERS_ON_A_FEEDER, buses - 1, 0), buses, 0.06, **CABLE
    )

    load_mw = np.where(is_business, 0.012, 0.025) * load_size
    pp.create_loads(net, buses, load_mw, 0.3 * load_mw, profile=np.where(is_business, "G0-A", "lv_rural2"))
    homes = {
        f"{power}_{phase}_{unit}": size * (k % 3 == number)
        for number, phase in enumerate("abc")
        for power, unit, size in (("p", "mw", 0.003), ("q", "mvar", 0.0006))
    }
    pp.create_asymmetric_load(net, buses[0])
    net.asymmetric_load = _repeated(net.asymmetric_load, bus=buses, profile=np.take(HOMES, k % 5), **homes)

    pv_mw = np.where(is_business, 0.005, 0.025) * pv_size
    ems.create_pv(net, buses[0], 1.0)
    net.sgen = _repeated(
        net.sgen,
        bus=buses,
        p_mw=pv_mw,
        max_p_mw=pv_mw,
        sn_mva=pv_mw,
        profile=np.where(k % 4 < 2, "PV3", "PV5"),
    )
    ramps = {"ramp_up_mw_per_h": 0.005, "ramp_down_mw_per_h": 0.005}
    forming = {"grid_forming": True, "x2_pu": 0.2, "x0_pu": 0.1}
    ems.create_battery(
        net, buses[0], 0.0075, 0.03, sn_mva=0.017, self_discharge_mw=139e-6, **ramps, **forming
    )
    net.storage = _repeated(net.storage, bus=buses)

    limits = {"min_p_mw": -0.02, "max_p_mw": 0.02, "ramp_up_mw_per_h": 0.015, "ramp_down_mw_per_h": 0.015}
    for number, bus in enumerate(buses):
        name = f"{'business' if is_business[number] else 'estate'} {number // 2 + 1}"
        ems.create_member(net, [bus], name, priority=min(number // max(members // 3, 1), 2) + 1, **limits)
    return net


def _repeated(first: pd.DataFrame, **columns) -> pd.DataFrame:
    return first.iloc[[0] * len(columns["bus"])].reset_index(drop=True).assign(**columns).astype(first.dtypes)


def build_profiles(first_day: str = FIRST_DAY, days: int = DAYS) -> pd.DataFrame:
    import simbench

    year = simbench.get_all_simbench_profiles(0)
    loads = {name: year["load"][f"{name}_pload"] for name in ("G0-A", "lv_rural2", *HOMES)}
    stamps = pd.DatetimeIndex(pd.to_datetime(year["load"]["time"], dayfirst=True), name="time")
    profiles = pd.DataFrame(loads).join(year["renewables"][["PV3", "PV5"]]).set_axis(stamps)
    profiles = profiles[stamps >= first_day].head(96 * days)
    buy = pd.Series(TARIFF).reindex(profiles.index.hour, method="ffill").to_numpy()
    prices = {"ext_grid.0.buy_eur_per_mwh": buy, "ext_grid.0.sell_eur_per_mwh": 0.07 * buy}
    return profiles.assign(**prices).round(4)


def write(folder: Path) -> None:
    pp.to_json(build_net(), str(folder / "net.json"))
    build_profiles().to_csv(folder / "profiles.csv", date_format="%Y-%m-%d %H:%M")
    (folder / "settings.toml").write_text(SETTINGS)


if __name__ == "__main__":
    write(Path(__file__).parent)
