"""Small microgrids, whose best operation can be worked out by hand."""

import pandapower as pp
import pandas as pd
import pytest

import pp_microgrid_ems as ems
from tests.nets import add_unbalanced_load, empty_net, feeder

START = pd.Timestamp("2024-06-03")


def profiles(minutes=60, **columns):
    """`load_0_p_mw=[...]` is the column "load.0.p_mw"; a name with no index stays as it is."""

    def name(key):
        parts = key.split("_")
        at = next((k for k, part in enumerate(parts) if part.isdigit()), None)
        return key if at is None else f"{'_'.join(parts[:at])}.{parts[at]}.{'_'.join(parts[at + 1 :])}"

    frame = pd.DataFrame({name(key): values for key, values in columns.items()})
    return frame.set_axis(pd.date_range(START, periods=len(frame), freq=f"{minutes}min"))


def hourly(steps, **keys):
    exact = {"horizon_minutes": [60] * steps, "network_model": "copper_plate", "mip_gap": 0.0}
    return ems.Settings(**exact | keys)


def one_bus(utility=False):
    net = empty_net()
    pp.create_bus(net, 0.4)
    pp.create_load(net, 0, 0.0)
    if utility:
        pp.create_ext_grid(net, 0)
    return net


def engine(net, max_p_mw, price, no_load=0.0, bus=0, **columns):
    columns = {"min_p_mw": 0.0} | columns
    return ems.create_diesel(net, bus, max_p_mw, fuel_eur_per_mwh=price, no_load_eur_per_h=no_load, **columns)


def village():
    """An unbalanced island of two engines, PV and a battery, and six hours of its profiles."""
    net = feeder(3, utility=False)
    times = {"min_up_time_h": 0.75, "min_down_time_h": 0.5, "start_up_cost_eur": 5.0}
    engine(net, 1.0, 200, 30, min_p_mw=0.2, slack=True, **times)
    engine(net, 0.4, 230, 8, bus=1, min_p_mw=0.05, committed=False, **times)
    ems.create_pv(net, 2, 0.9, profile="sun", loss_idle_mw=0.002, loss_rated_mw=0.02)
    ems.create_battery(net, 2, 0.15, 0.2, min_soc_percent=10.0)
    add_unbalanced_load(net, 2, 1.0, profile="homes", const_z_p_percent=40.0)
    homes = [0.3, 0.3, 0.7, 1.2, 1.25, 0.9, 0.5, 0.4, 0.3, 0.3, 0.25, 0.3] * 2
    sun = [0, 0, 0, 0.05, 0.1, 0.3, 0.7, 1.0, 0.9, 0.5, 0.1, 0] * 2
    return (
        net,
        profiles(15, homes=homes, sun=sun),
        ems.Settings(horizon_minutes=[15] * 4 + [30] * 4, opf_steps=4),
    )


def near(values):
    return pytest.approx(values, abs=1e-5)


def simulate(*arguments, **options):
    return ems.simulate(*arguments, progress=False, **options)


def tied_site(load_mw=0.0, price=100.0):
    net = one_bus(utility=True)
    net.load.p_mw, net.ext_grid["buy_eur_per_mwh"] = load_mw, price
    return net


def lossless_battery(net, max_p_mw, max_e_mwh, bus=0, **columns):
    lossless = {"charge_efficiency_percent": 100.0, "discharge_efficiency_percent": 100.0}
    return ems.create_battery(net, bus, max_p_mw, max_e_mwh, **lossless | columns)


def column(result, name, element=0):
    return result[name][element].tolist()


def write_case(folder, net, series, settings):
    folder.mkdir(exist_ok=True)
    pp.to_json(net, str(folder / "net.json"))
    series.to_csv(folder / "profiles.csv")
    keys = settings.model_dump(exclude_defaults=True)
    (folder / "settings.toml").write_text("".join(f"{key} = {value!r}\n" for key, value in keys.items()))
    return folder


def community(loads_mw, priorities=None, **prices):
    """A member at each bus of a feeder but the first. A negative load is a source that cannot be steered."""
    net = feeder(len(loads_mw) + 1)
    for name, value in ({"buy_eur_per_mwh": 100.0, "sell_eur_per_mwh": 10.0} | prices).items():
        net.ext_grid[name] = value
    for k, p_mw in enumerate(loads_mw):
        pp.create_load(net, k + 1, max(p_mw, 0))
        if p_mw < 0:
            pp.create_sgen(net, k + 1, -p_mw)
        ems.create_member(
            net, [k + 1], chr(ord("A") + k % 26) * (1 + k // 26), priorities[k] if priorities else 1
        )
    return net


def bills(result, name="cost_eur"):
    return result[f"res_member.{name}"].sum().tolist()
