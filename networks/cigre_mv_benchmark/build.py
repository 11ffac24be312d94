"""Write this case's files. README.md gives the sources."""

import math
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.networks import create_cigre_network_mv

TAP_STEP_PERCENT = 0.625
TAPS = np.array([10, 5])
SETTINGS = "opf_steps = 6\n"


def build_net():
    net = create_cigre_network_mv()
    net.name = "CIGRE MV benchmark"
    net.ext_grid["vm_pu"] = 1.0
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    net.load["profile"] = np.where(net.load.name.str.contains("CI"), "commercial", "residential")

    trafo = net.trafo
    trafo[["tap_side", "tap_changer_type"]] = "lv", "Ratio"
    trafo[["tap_neutral", "tap_min", "tap_max", "tap_step_percent"]] = 0.0, -16.0, 16.0, TAP_STEP_PERCENT
    trafo["tap_pos"] = TAPS.astype(float)
    # pandapower scales an impedance with the tap, and the brochure does not.
    untapped = (1 + TAPS * TAP_STEP_PERCENT / 100) ** -2
    trafo["vkr_percent"] = 0.1 * untapped
    trafo["vk_percent"] = math.hypot(0.1, 12.0) * untapped
    trafo["shift_degree"] = -30.0
    return net


def build_profiles() -> pd.DataFrame:
    stamps = pd.date_range("2024-01-17", periods=24, freq="h", name="time")
    profiles = {
        "residential": np.interp(
            stamps.hour, [0, 4, 8, 12, 15, 19, 23], [0.3, 0.2, 0.65, 0.7, 0.55, 0.95, 0.4]
        ),
        "commercial": np.interp(
            stamps.hour, [0, 5, 8, 12, 16, 19, 23], [0.35, 0.35, 1.0, 0.9, 0.95, 0.5, 0.35]
        ),
        "ext_grid.0.buy_eur_per_mwh": np.interp(
            stamps.hour, [0, 5, 8, 13, 18, 23], [60, 55, 140, 90, 190, 70]
        ),
    }
    return pd.DataFrame(profiles, stamps).round(4)


def write(folder: Path) -> None:
    pp.to_json(build_net(), str(folder / "net.json"))
    build_profiles().to_csv(folder / "profiles.csv", date_format="%Y-%m-%d %H:%M")
    (folder / "settings.toml").write_text(SETTINGS)


if __name__ == "__main__":
    write(Path(__file__).parent)
