"""Write this case's files. Needs `pip install simbench`; README.md gives the sources."""

import math
from pathlib import Path

import pandapower as pp
import pandas as pd
import simbench

import pp_microgrid_ems as ems

F_HZ, MV_KV, LV_KV = 60.0, 12.47, 0.48
PEAK_LOAD_MW = 4.8
DIESEL_PER_LITRE, GAS_PER_MBTU = 1.0, 8.0

# Table III: low-voltage bus, medium-voltage bus, MVA.
TRANSFORMERS = [(14, 1, 5.0), (15, 9, 0.5), (16, 7, 0.7)]
# Table IV: from, to, then ohm, ohm and microsiemens in the positive and in the zero sequence.
LINES = [
    (1, 2, 0.208, 0.518, 4.596, 0.421, 2.160, 1.884),
    (2, 3, 0.173, 0.432, 3.830, 0.351, 1.800, 1.570),
    (3, 4, 0.106, 0.264, 2.336, 0.214, 1.098, 0.958),
    (4, 5, 0.097, 0.242, 2.145, 0.197, 1.008, 0.879),
    (5, 6, 0.266, 0.665, 5.898, 0.541, 2.772, 2.418),
    (6, 7, 0.042, 0.104, 0.919, 0.084, 0.432, 0.377),
    (7, 8, 0.289, 0.721, 6.396, 0.586, 3.006, 2.622),
    (8, 9, 0.055, 0.138, 1.226, 0.112, 0.576, 0.502),
    (9, 10, 0.133, 0.333, 2.949, 0.270, 1.386, 1.209),
    (10, 11, 0.057, 0.143, 1.264, 0.116, 0.594, 0.518),
    (11, 4, 0.085, 0.212, 1.877, 0.172, 0.882, 0.769),
    (3, 8, 0.225, 0.562, 4.979, 0.456, 2.340, 2.041),
    (1, 12, 0.846, 2.112, 18.729, 1.716, 8.802, 7.677),
    (12, 13, 0.517, 1.292, 11.452, 1.049, 5.382, 4.694),
    (13, 8, 0.346, 0.864, 7.660, 0.702, 3.600, 3.140),
]
# Table V: bus, then kVA on phases a, b, c and the power factor.
RESIDENTIAL = [
    (1, 344, 172, 200, 0.90),
    (2, 100, 50, 0, 0.95),
    (3, 0, 200, 50, 0.90),
    (4, 200, 100, 100, 0.90),
    (5, 200, 172, 0, 0.95),
    (6, 50, 100, 172, 0.95),
    (7, 0, 100, 0, 0.95),
    (8, 100, 150, 0, 0.90),
    (9, 100, 150, 100, 0.95),
    (10, 150, 100, 250, 0.90),
    (11, 50, 50, 0, 0.95),
    (13, 0, 0, 172, 0.90),
]
COMMERCIAL = [
    (1, 80, 180, 180, 0.80),
    (2, 200, 200, 200, 0.85),
    (3, 80, 80, 80, 0.80),
    (5, 50, 200, 50, 0.85),
    (7, 100, 100, 100, 0.95),
    (8, 0, 0, 200, 0.90),
    (11, 150, 150, 150, 0.85),
    (12, 145, 145, 145, 0.85),
    (13, 90, 90, 90, 0.90),
]
# Tables I, VI and IX: unit, bus, kVA, most and least kW, (xd, x''d, x''q, x0), litres (a, b, c, start, stop).
ENGINES = [
    (1, 14, 1000, 800, 350, (3.05, 0.134, 0.153, 0.051), (0, 0.2881, 7.5, 15, 5.3)),
    (2, 15, 390, 310, 60, (3.5, 0.142, 0.166, 0.038), (0, 0.2876, 0, 7.35, 1.44)),
    (3, 14, 1750, 1400, 600, (3.05, 0.134, 0.153, 0.051), (0, 0.2571, 25.5, 45, 8.3)),
    (4, 14, 3125, 2500, 1000, (3.05, 0.134, 0.153, 0.051), (0.00001, 0.224, 45.5, 95, 15.3)),
]
# Tables I and VII: unit, bus, kW; then for the hydrogen units the least kW and the kVA.
PV = [
    (5, 3, 80),
    (6, 4, 80),
    (7, 5, 120),
    (11, 6, 120),
    (13, 8, 120),
    (15, 9, 120),
    (17, 10, 160),
    (20, 11, 40),
]
BATTERIES = [(8, 5, 600), (18, 10, 200)]
FUEL_CELLS = [(9, 5, 33, 6, 42), (16, 9, 212, 50, 265), (19, 10, 14, 0, 18)]
ELECTROLYSERS = [(10, 5, 30, 6, 38), (12, 6, 50, 10, 63), (14, 8, 200, 40, 250)]
INDUCTION_PU = {"rs_pu": 0.007, "xs_pu": 0.15, "rr_pu": 0.0072, "xr_pu": 0.15, "xm_pu": 2.95}

SETTINGS = f"""\
horizon_minutes = {[5] * 6 + [15] * 6 + [30] * 6 + [60] * 19}
opf_steps = 12
reserve_percent = 10
"""


def converter(max_kw: float, kva: float | None = None) -> dict:
    """91% efficient at full power and 95% at a fifth of it."""
    max_mw, sn_mva = max_kw / 1000, (kva or 1.25 * max_kw) / 1000
    at_full_power_mw = 0.0833 * max_mw
    return {
        "sn_mva": sn_mva,
        "loss_idle_mw": 0.00667 * max_mw,
        "loss_rated_mw": at_full_power_mw * (sn_mva / max_mw) ** 2,
    }


def engine_times(max_kw: float) -> dict:
    ramp = 6 * max_kw / 1000
    return {
        "min_up_time_h": 1.0,
        "min_down_time_h": 1.0,
        "ramp_up_mw_per_h": ramp,
        "ramp_down_mw_per_h": ramp,
    }


def add_network(net) -> None:
    for bus in range(1, 17):
        pp.create_bus(net, MV_KV if bus <= 13 else LV_KV, index=bus, min_vm_pu=0.95, max_vm_pu=1.05)
    for lv_bus, hv_bus, sn_mva in TRANSFORMERS:
        impedance = {
            "vkr_percent": 0,
            "vk_percent": 5,
            "vkr0_percent": 0,
            "vk0_percent": 5,
            "pfe_kw": 0,
            "i0_percent": 0,
        }
        pp.create_transformer_from_parameters(
            net, hv_bus, lv_bus, sn_mva, MV_KV, LV_KV, shift_degree=30, vector_group="YNd", **impedance
        )
    nf_per_us = 1000 / (2 * math.pi * F_HZ)
    for start, end, r, x, b, r0, x0, b0 in LINES:
        zero = {"r0_ohm_per_km": r0, "x0_ohm_per_km": x0, "c0_nf_per_km": b0 * nf_per_us}
        pp.create_line_from_parameters(net, start, end, 1.0, r, x, b * nf_per_us, 0.34, **zero)


def add_loads(net) -> None:
    for profile, loads, impedance_percent in (
        ("residential", RESIDENTIAL, 80.0),
        ("commercial", COMMERCIAL, 50.0),
    ):
        for bus, *kva, cos_phi in loads:
            columns = {"const_z_p_percent": impedance_percent, "const_z_q_percent": impedance_percent}
            for phase, size in zip("abc", kva, strict=True):
                columns[f"p_{phase}_mw"] = size / 1000 * cos_phi
                columns[f"q_{phase}_mvar"] = size / 1000 * math.sin(math.acos(cos_phi))
            pp.create_asymmetric_load(net, bus, name=f"{profile} {bus}", profile=profile, **columns)


def add_fuelled_units(net) -> None:
    for unit, bus, kva, max_kw, min_kw, (xd, xd2, xq2, x0), litres in ENGINES:
        a, b, c, start, stop = (DIESEL_PER_LITRE * value for value in litres)
        runs = unit == 4
        index = ems.create_diesel(
            net,
            bus,
            max_kw / 1000,
            name=f"Unit {unit}, diesel",
            fuel_eur_per_mwh=1000 * b,
            no_load_eur_per_h=c,
            min_p_mw=min_kw / 1000,
            sn_mva=kva / 1000,
            xd_pu=xd,
            x2_pu=(xd2 + xq2) / 2,
            x0_pu=x0,
            start_up_cost_eur=start,
            shut_down_cost_eur=stop,
            committed=runs,
            slack=runs,
            p_mw=runs * min_kw / 1000,
            inertia_s=2.0,
            droop_percent=3.0,
            governor_lag_s=0.05,
            engine_lag_s=0.15,
            secondary_time_s=5.0,
            **engine_times(max_kw),
        )
        net.poly_cost.loc[index, "cp2_eur_per_mw2"] = 1e6 * a
    limits = {"controllable": True, "committable": True, "committed": False, "min_p_mw": 0.1, "max_p_mw": 0.5}
    switching = {"start_up_cost_eur": 2 * GAS_PER_MBTU, "shut_down_cost_eur": 0.09 * GAS_PER_MBTU}
    turbine = pp.create_sgen(
        net,
        13,
        0.0,
        name="Unit 21, microturbine",
        **limits,
        **switching,
        **converter(500),
        **engine_times(500),
    )
    pp.create_poly_cost(net, turbine, "sgen", cp1_eur_per_mw=10.6 * GAS_PER_MBTU, cp0_eur=0.6 * GAS_PER_MBTU)


def add_renewables(net) -> None:
    for unit, bus, kw in PV:
        ems.create_pv(net, bus, kw / 1000, profile="pv", name=f"Unit {unit}, PV", **converter(kw))
    ems.create_wind(net, 7, 1.0, profile="wind", name="Unit 22, wind", **converter(1000))
    for unit in (23, 24, 25):
        ems.create_wind(
            net,
            16,
            0.15,
            profile="wind",
            induction=True,
            name=f"Unit {unit}, wind",
            sn_mva=0.19,
            **INDUCTION_PU,
        )


def add_storage(net) -> None:
    for unit, bus, kw in BATTERIES:
        ems.create_battery(
            net,
            bus,
            kw / 1000,
            2 * kw / 1000,
            soc_percent=60.0,
            min_soc_percent=20.0,
            name=f"Unit {unit}, battery",
            droop_percent=2.0,
            dead_band_hz=0.1,
            governor_lag_s=0.05,
            **converter(kw),
        )
    tank = ems.create_hydrogen_tank(net, max_e_mwh=2.0, soc_percent=50.0)
    for create, kind, units in (
        (ems.create_fuel_cell, "fuel cell", FUEL_CELLS),
        (ems.create_electrolyser, "electrolyser", ELECTROLYSERS),
    ):
        for unit, bus, max_kw, min_kw, kva in units:
            columns = {"min_p_mw": min_kw / 1000, "committable": True, "committed": False}
            create(
                net,
                bus,
                max_kw / 1000,
                tank,
                name=f"Unit {unit}, {kind}",
                **columns,
                **converter(max_kw, kva),
            )


def build_net():
    net = pp.create_empty_network("CIGRE medium-voltage microgrid", f_hz=F_HZ, add_stdtypes=False)
    for add in (add_network, add_loads, add_fuelled_units, add_renewables, add_storage):
        add(net)
    return net


def quarter_hours(net, first_day: str, last_day: str) -> pd.DataFrame:
    """SimBench's rows, in plain local time, with the load scaled to the paper's peak."""
    year = simbench.get_all_simbench_profiles(0)
    load, renewables = year["load"], year["renewables"]
    profiles = pd.DataFrame(
        {
            "residential": load["lv_rural2_pload"],
            "commercial": load["G0-A_pload"],
            "pv": renewables["PV3"] / renewables["PV3"].max(),
            "wind": renewables["WP4"].clip(lower=0),
        }
    ).set_index(pd.to_datetime(load["time"], dayfirst=True))
    days = profiles.index.normalize()
    profiles = profiles[(days >= first_day) & (days <= last_day)].copy()
    rated_mw = net.asymmetric_load.groupby("profile")[["p_a_mw", "p_b_mw", "p_c_mw"]].sum().sum(axis=1)
    profiles[rated_mw.index] *= PEAK_LOAD_MW / (profiles[rated_mw.index] @ rated_mw).max()
    return profiles.round(5)


def build_profiles(net, day: str = "2016-05-10") -> pd.DataFrame:
    stamps = pd.date_range(day, periods=288, freq="5min", name="time")
    return quarter_hours(net, day, day).reindex(stamps, method="ffill")


def write(folder: Path) -> None:
    net = build_net()
    pp.to_json(net, str(folder / "net.json"))
    build_profiles(net).to_csv(folder / "profiles.csv", date_format="%Y-%m-%d %H:%M")
    (folder / "settings.toml").write_text(SETTINGS)


if __name__ == "__main__":
    write(Path(__file__).parent)
