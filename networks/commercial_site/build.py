"""Write this case's files. Needs `pip install simbench`; README.md gives the sources."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import simbench

import pp_microgrid_ems as ems

KW = 1e-3
DAYS = pd.date_range("2016-04-19", periods=2)
SETTINGS = 'billing_period = "day"\nopf_steps = 8\n'
# A 150 mm² aluminium cable. Its zero sequence is four times the positive.
CABLE = {"r_ohm_per_km": 0.208, "x_ohm_per_km": 0.08, "c_nf_per_km": 0.0, "max_i_ka": 0.27}
ZERO_SEQUENCE = {"r0_ohm_per_km": 0.832, "x0_ohm_per_km": 0.32, "c0_nf_per_km": 0.0}


def add_feeder(net) -> dict[str, int]:
    limits = {"min_vm_pu": 0.95, "max_vm_pu": 1.05, "max_unbalance_percent": 2.0}
    names = "switchboard", "office", "shop", "car park"
    bus = {
        name: pp.create_bus(net, 0.4, name=name, geodata=(k, k % 2), **limits) for k, name in enumerate(names)
    }
    short_circuit = {"s_sc_max_mva": 6.0, "rx_max": 0.3, "x0x_max": 1.0, "r0x0_max": 0.3}
    tariff = {"sell_eur_per_mwh": 60.0, "peak_eur_per_mw": 150.0, "co2_kg_per_mwh": 380.0}
    pp.create_ext_grid(net, bus["switchboard"], max_p_mw=200 * KW, **short_circuit, **tariff)
    for start, end, km in (
        ("switchboard", "office", 0.06),
        ("office", "shop", 0.08),
        ("shop", "car park", 0.15),
    ):
        pp.create_line_from_parameters(
            net, bus[start], bus[end], km, **CABLE, **ZERO_SEQUENCE, max_loading_percent=100.0
        )
    return bus


def build_net():
    net = pp.create_empty_network("Commercial site", add_stdtypes=False)
    bus = add_feeder(net)
    for name, phases_kw in (("office", (26, 20, 14)), ("shop", (10, 16, 9))):
        powers = {f"p_{phase}_mw": kw * KW for phase, kw in zip("abc", phases_kw, strict=True)}
        powers |= {f"q_{phase}_mvar": 0.3 * kw * KW for phase, kw in zip("abc", phases_kw, strict=True)}
        pp.create_asymmetric_load(net, bus[name], name=name, profile=name, **powers)

    inverter = ems.create_inverter(net, bus["office"], 50 * KW, capex_eur=8e3, lifetime_years=15.0)
    pv_life = {"capex_eur": 7e4, "om_eur_per_year": 1e3, "lifetime_years": 25.0}
    ems.create_pv(net, bus["office"], 90 * KW, profile="pv", inverter=inverter, name="PV", **pv_life)
    battery = {"min_soc_percent": 10.0, "capex_eur": 4e4, "lifetime_years": 15.0, "lifetime_cycles": 5e3}
    ems.create_battery(net, bus["office"], 40 * KW, 100 * KW, inverter=inverter, name="battery", **battery)

    ems.create_heat_pump(
        net, bus["office"], 15 * KW, 3.0, 80 * KW, standing_loss_mw=0.3 * KW, name="heat pump"
    )
    water = {"heat_mw": 1 * KW, "standing_loss_mw": 0.08 * KW, "min_soc_percent": 20.0, "phases": "c"}
    ems.create_heat_pump(net, bus["shop"], 3 * KW, 1.0, 15 * KW, name="water heater", **water)

    for k in range(9):
        ems.create_ev(net, bus["car park"], 7.4 * KW, 60 * KW, None, phases="aab"[k % 3], name=f"car {k + 1}")
    van = {"min_soc_percent": 30.0, "wear_eur_per_mwh": 30.0}
    ems.create_ev(net, bus["car park"], 11 * KW, 80 * KW, None, v2g=True, name="van", **van)
    return net


def build_sessions(net) -> pd.DataFrame:
    """The staff's cars stand there by day, and the van by night."""
    random = np.random.default_rng(0)
    *cars, van = net.storage.index[net.storage.is_ev.eq(True)]
    rows = []
    for day in DAYS:
        stays = [
            (car, random.uniform(7, 9), random.uniform(15.5, 18), random.integers(40, 66), 80) for car in cars
        ]
        for car, *hours, arrival_soc_percent, target_soc_percent in [*stays, (van, 17, 30.5, 45, 90)]:
            times = [(day + pd.Timedelta(hours=hour)).round("5min") for hour in hours]
            rows.append([car, *times, arrival_soc_percent, target_soc_percent])
    names = ["storage", "arrival", "departure", "arrival_soc_percent", "target_soc_percent"]
    return pd.DataFrame(rows, columns=names)


def build_profiles() -> pd.DataFrame:
    year = simbench.get_all_simbench_profiles(0)
    stamps = pd.to_datetime(year["load"]["time"], dayfirst=True)
    pv = year["renewables"]["PV3"]
    shapes = {"office": year["load"]["G1-A_pload"], "shop": year["load"]["G4-B_pload"], "pv": pv / pv.max()}
    profiles = pd.DataFrame(shapes).set_index(stamps)[stamps.dt.normalize().isin(DAYS).to_numpy()].copy()
    hour = profiles.index.hour + profiles.index.minute / 60
    outside_c = 7 - 5 * np.cos((hour - 4) * np.pi / 12)
    profiles["load.0.heat_mw"] = (16 - outside_c) * np.where((hour >= 6) & (hour < 19), 2.5, 1.0) * KW
    # 45% of Carnot's, with water at 45 °C.
    profiles["load.0.cop"] = 0.45 * (273 + 45) / (45 - outside_c)
    times_of_use = [(hour >= 16) & (hour < 20), (hour >= 7) & (hour < 22)]
    profiles["ext_grid.0.buy_eur_per_mwh"] = np.select(times_of_use, [280.0, 210.0], 140.0)
    profiles["ext_grid.0.period_peak_eur_per_mw"] = np.select(times_of_use, [400.0, 120.0], 0.0)
    return profiles.round(5)


def write(folder: Path) -> None:
    net = build_net()
    pp.to_json(net, str(folder / "net.json"))
    build_profiles().to_csv(folder / "profiles.csv", date_format="%Y-%m-%d %H:%M")
    build_sessions(net).to_csv(folder / "sessions.csv", index=False, date_format="%Y-%m-%d %H:%M")
    (folder / "settings.toml").write_text(SETTINGS)


if __name__ == "__main__":
    write(Path(__file__).parent)
