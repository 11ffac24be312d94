"""Write this case's files. README.md gives the sources."""

import json
import math
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import pp_microgrid_ems as ems

F_HZ = 60.0
KM_PER_MILE = 1.609344
KM_PER_FOOT = 3.048e-4
# For each configuration: its phases, its ampacity in kA, and the upper triangles of its impedance
# in ohm per mile and of its susceptance in microsiemens per mile.
CONFIGURATIONS = {
    601: (
        "abc",
        0.73,
        [
            0.3465 + 1.0179j,
            0.1560 + 0.5017j,
            0.1580 + 0.4236j,
            0.3375 + 1.0478j,
            0.1535 + 0.3849j,
            0.3414 + 1.0348j,
        ],
        [6.2998, -1.9958, -1.2595, 5.9597, -0.7417, 5.6386],
    ),
    602: (
        "abc",
        0.34,
        [
            0.7526 + 1.1814j,
            0.1580 + 0.4236j,
            0.1560 + 0.5017j,
            0.7475 + 1.1983j,
            0.1535 + 0.3849j,
            0.7436 + 1.2112j,
        ],
        [5.6990, -1.0817, -1.6905, 5.1795, -0.6588, 5.4246],
    ),
    603: ("bc", 0.23, [1.3294 + 1.3471j, 0.2066 + 0.4591j, 1.3238 + 1.3569j], [4.7097, -0.8999, 4.6658]),
    604: ("ac", 0.23, [1.3238 + 1.3569j, 0.2066 + 0.4591j, 1.3294 + 1.3471j], [4.6658, -0.8999, 4.7097]),
    605: ("c", 0.23, [1.3292 + 1.3475j], [4.5193]),
    606: (
        "abc",
        0.329,
        [
            0.7982 + 0.4463j,
            0.3192 + 0.0328j,
            0.2849 - 0.0143j,
            0.7891 + 0.4041j,
            0.3192 + 0.0328j,
            0.7982 + 0.4463j,
        ],
        [96.8897, 0, 0, 96.8897, 0, 96.8897],
    ),
    607: ("a", 0.165, [1.3425 + 0.5124j], [88.9912]),
}
# From, to, feet and configuration.
LINES = [
    ("rg60", "632", 2000, 601),
    ("632", "670", 667, 601),
    ("670", "671", 1333, 601),
    ("671", "680", 1000, 601),
    ("632", "633", 500, 602),
    ("632", "645", 500, 603),
    ("645", "646", 300, 603),
    ("671", "684", 300, 604),
    ("684", "611", 300, 605),
    ("684", "652", 800, 607),
    ("692", "675", 500, 606),
]
# Connection, model, and kVA on each phase or each pair of phases.
LOADS = {
    "634": ("wye", "pq", {"a": 160 + 110j, "b": 120 + 90j, "c": 120 + 90j}),
    "645": ("wye", "pq", {"b": 170 + 125j}),
    "646": ("delta", "z", {"bc": 230 + 132j}),
    "652": ("wye", "z", {"a": 128 + 86j}),
    "670": ("wye", "pq", {"a": 17 + 10j, "b": 66 + 38j, "c": 117 + 68j}),
    "671": ("delta", "pq", {"abc": 1155 + 660j}),
    "675": ("wye", "pq", {"a": 485 + 190j, "b": 68 + 60j, "c": 290 + 212j}),
    "692": ("delta", "i", {"ac": 170 + 151j}),
    "611": ("wye", "i", {"c": 170 + 80j}),
}
PLACES = {
    "650": (0, 4),
    "rg60": (0, 3.5),
    "632": (0, 2.5),
    "633": (1, 2.5),
    "634": (2, 2.5),
    "645": (-1, 2.5),
    "646": (-2, 2.5),
    "670": (0, 2),
    "671": (0, 1),
    "692": (1, 1),
    "675": (2, 1),
    "684": (-1, 1),
    "611": (-2, 1),
    "652": (-1, 0),
    "680": (0, 0),
}
BUS = {name: index for index, name in enumerate(PLACES)}
TAPS = {"a": 10, "b": 8, "c": 11}
SETTINGS = "opf_steps = 8\n"


def symmetric(upper_triangle, size):
    matrix = np.zeros((size, size), np.asarray(upper_triangle).dtype)
    matrix[np.triu_indices(size)] = upper_triangle
    return matrix + np.triu(matrix, 1).T


def add_lines(net):
    matrices = []
    for start, end, feet, number in LINES:
        phases, max_i_ka, ohms, microsiemens = CONFIGURATIONS[number]
        z_ohm = symmetric(ohms, len(phases)) / KM_PER_MILE
        c_nf = symmetric(microsiemens, len(phases)) / KM_PER_MILE * 1e3 / (2 * math.pi * F_HZ)
        matrices.append([z_ohm.real.tolist(), z_ohm.imag.tolist(), c_nf.tolist()])
        # Only pandapower's own functions read the sequence columns of a line with matrices.
        z1_ohm = z_ohm[0, 0] - z_ohm[0, -1] * (len(phases) > 1)
        sequence = z1_ohm.real, z1_ohm.imag, c_nf[0, 0]
        pp.create_line_from_parameters(
            net,
            BUS[start],
            BUS[end],
            feet * KM_PER_FOOT,
            *sequence,
            max_i_ka,
            f"{start}-{end}",
            phases=phases,
        )
    columns = ["r_matrix_ohm_per_km", "x_matrix_ohm_per_km", "c_matrix_nf_per_km"]
    net.line[columns] = pd.DataFrame(matrices, columns=columns)


def add_regulators(net):
    for phase in TAPS:
        coils = {"hv_coils": f"{phase}g", "lv_coils": f"{phase}g"}
        pp.create_transformer_from_parameters(
            net,
            BUS["650"],
            BUS["rg60"],
            1.666,
            2.4,
            2.4,
            0.0,
            0.01,
            0.0,
            0.0,
            name=f"regulator {phase}",
            **coils,
        )
    control = {
        "vreg_v": 122.0,
        "band_v": 2.0,
        "pt_ratio": 20.0,
        "ct_primary_a": 700.0,
        "r_ldc_v": 3.0,
        "x_ldc_v": 9.0,
    }
    taps = {"tap_pos": list(map(float, TAPS.values())), "tap_min": -16.0, "tap_max": 16.0}
    net["regulator"] = pd.DataFrame({"name": net.trafo.name, "element": net.trafo.index, **taps, **control})


def build_feeder():
    """The published feeder alone."""
    net = pp.create_empty_network("IEEE 13 node microgrid", f_hz=F_HZ, add_stdtypes=False)
    for name, place in PLACES.items():
        pp.create_bus(net, 0.48 if name == "634" else 4.16, name)
        net.bus.loc[BUS[name], "geo"] = json.dumps({"coordinates": place, "type": "Point"})
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.07
    pp.create_ext_grid(net, BUS["650"], name="utility", r_ohm=0.0, x_ohm=1e-4)
    add_regulators(net)
    coils = {"hv_coils": "ag bg cg", "lv_coils": "ag bg cg", "max_loading_percent": 125.0}
    pp.create_transformer_from_parameters(
        net,
        BUS["633"],
        BUS["634"],
        0.5,
        4.16,
        0.48,
        1.1,
        math.hypot(1.1, 2.0),
        0.0,
        0.0,
        name="XFM-1",
        **coils,
    )
    add_lines(net)
    pp.create_switch(net, BUS["rg60"], 0, "l", name="breaker")
    pp.create_switch(net, BUS["671"], BUS["692"], "b", name="671-692")
    for bus, (connection, model, powers_kva) in LOADS.items():
        shares = {} if model == "pq" else {f"const_{model}_{power}_percent": 100.0 for power in "pq"}
        for phases, kva in powers_kva.items():
            columns = {"name": f"{bus} {phases}", "type": connection, "phases": phases, "profile": "load"}
            pp.create_load(net, BUS[bus], kva.real / 1000, kva.imag / 1000, **columns, **shares)
    pp.create_shunt(net, BUS["675"], -0.6, name="675", phases="abc")
    pp.create_shunt(net, BUS["611"], -0.1, name="611", phases="c")
    return net


def build_net():
    net = build_feeder()
    net.ext_grid["sell_eur_per_mwh"] = 40.0
    engine = {"start_up_cost_eur": 40.0, "min_up_time_h": 1.0, "committed": False}
    ems.create_diesel(net, BUS["680"], 2.5, name="diesel", fuel_eur_per_mwh=230.0, **engine)
    reactances = {"x2_pu": 0.2, "x0_pu": 0.1}
    ems.create_battery(
        net, BUS["671"], 1.0, 3.0, name="battery", grid_forming=True, min_soc_percent=10.0, **reactances
    )
    for bus, phase, p_mw in (("675", "a", 0.5), ("611", "c", 0.3), ("645", "b", 0.2), ("652", "a", 0.15)):
        ems.create_pv(net, BUS[bus], p_mw, name=f"PV {bus} {phase}", profile="sun", phases=phase)
    return net


def build_profiles() -> pd.DataFrame:
    stamps = pd.date_range("2024-06-03", periods=96, freq="15min", name="time")
    hour = stamps.hour + stamps.minute / 60
    is_supplied = 1 * ((hour < 16) | (hour >= 19))
    profiles = {
        "load": 0.4 + 0.2 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.45 * np.exp(-(((hour - 19) / 3) ** 2)),
        "sun": np.clip(np.sin(np.pi * (hour - 6) / 13), 0, 1) ** 1.5,
        "ext_grid.0.buy_eur_per_mwh": np.select([hour < 6, (hour >= 17) & (hour < 22)], [70.0, 210.0], 120.0),
        "ext_grid.0.in_service": is_supplied,
        "switch.0.closed": is_supplied,
    }
    return pd.DataFrame(profiles, stamps).round(4)


def write(folder: Path) -> None:
    pp.to_json(build_net(), str(folder / "net.json"))
    build_profiles().to_csv(folder / "profiles.csv", date_format="%Y-%m-%d %H:%M")
    (folder / "settings.toml").write_text(SETTINGS)


if __name__ == "__main__":
    write(Path(__file__).parent)
