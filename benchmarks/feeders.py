"""The power flow beside other power flows, and how the EMS grows with the network."""

import time
from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd

import pp_microgrid_ems as ems

from .measure import Row, measure

_POWERS = [f"{name}_{phase}_{unit}" for name, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc"]


def _feeder_and_loads():
    """The feeder with its homes alone, and their powers as (step, home, column)."""
    net, profiles, _ = ems.load_case("european_lv_feeder")
    net.sgen = net.sgen.iloc[:0]
    net.storage = net.storage.iloc[:0]
    loads = net.asymmetric_load
    return net, profiles, profiles[loads.profile].to_numpy()[..., None] * loads[_POWERS].to_numpy()


def _seconds_per_step(power_flow) -> float:
    """Without the first step, in which both set themselves up."""
    net, _, powers = _feeder_and_loads()
    seconds = []
    for step in powers:
        net.asymmetric_load[_POWERS] = step
        started = time.perf_counter()
        power_flow(net)
        seconds.append(time.perf_counter() - started)
    return float(np.mean(seconds[1:]))


def _plant_seconds_per_step() -> float:
    net, profiles, _ = _feeder_and_loads()
    result = ems.simulate(net, profiles, ems.Settings(horizon_minutes=[15]), progress=False)
    return float(result.steps.power_flow_s.iloc[1:].mean())


def _power_grid_model_seconds_per_step() -> float:
    from power_grid_model import PowerGridModel, initialize_array

    net, _, powers = _feeder_and_loads()
    line = net.line
    trafo = net.trafo.iloc[0]
    loads = net.asymmetric_load
    ids = iter(range(10_000, 20_000))

    def components(kind: str, count: int, **columns) -> tuple[str, np.ndarray]:
        array = initialize_array("input", kind, count)
        for name, values in ({"id": [next(ids) for _ in range(count)]} | columns).items():
            array[name] = values
        return kind, array

    closed = {"from_status": 1, "to_status": 1}
    ohm = {
        f"{k}{ours}": line[f"{k}{theirs}_ohm_per_km"] * line.length_km
        for k in "rx"
        for ours, theirs in ((1, ""), (0, 0))
    }
    ratings = {
        "u1": 11e3,
        "u2": 416,
        "sn": 1e6 * trafo.sn_mva,
        "uk": trafo.vk_percent / 100,
        "i0": 0,
        "p0": 0,
    }
    delta_wye = {"winding_from": 2, "winding_to": 1, "clock": 1, "pk": 1e4 * trafo.vkr_percent * trafo.sn_mva}
    no_taps = dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"), 0)
    data = dict(
        [
            components("node", len(net.bus), id=net.bus.index, u_rated=1e3 * net.bus.vn_kv),
            components(
                "line",
                len(line),
                from_node=line.from_bus,
                to_node=line.to_bus,
                c1=0,
                c0=0,
                tan1=0,
                tan0=0,
                **ohm,
                **closed,
            ),
            components("transformer", 1, from_node=0, to_node=1, **ratings, **delta_wye, **no_taps, **closed),
            components("source", 1, node=0, status=1, u_ref=1.05),
            components(
                "asym_load", len(loads), node=loads.bus, status=1, type=0, p_specified=0, q_specified=0
            ),
        ]
    )
    model = PowerGridModel(data)
    update = initialize_array("update", "asym_load", len(loads))
    seconds = []
    update["id"] = data["asym_load"]["id"]
    for step in 1e6 * powers:
        update["p_specified"] = step[:, :3]
        update["q_specified"] = step[:, 3:]
        started = time.perf_counter()
        model.update(update_data={"asym_load": update})
        model.calculate_power_flow(symmetric=False)
        seconds.append(time.perf_counter() - started)
    return float(np.mean(seconds[1:]))


def power_flow() -> Iterator[Row]:
    theirs_ms = 1e3 * measure(_seconds_per_step, pp.runpp_3ph).value
    beside = f"`pp.runpp_3ph`, {theirs_ms:.0f} ms"
    for work, timing, target in (
        ("the plant's power flow, European LV feeder", (_plant_seconds_per_step,), "20"),
        ("`ems.runpp_3ph`, which also reads and writes the tables", (_seconds_per_step, ems.runpp_3ph), ""),
        ("power-grid-model, the limit", (_power_grid_model_seconds_per_step,), ""),
    ):
        own_ms = 1e3 * measure(*timing).value
        yield Row(work, f"{own_ms:.1f} ms", beside, f"{theirs_ms / own_ms:.0f} times faster", target)


def run_radial_feeder(buses: int, steps: int = 12) -> None:
    """A tree that forks at every tenth bus, with a single-phase load at each bus. All sizes carry 3 MW."""
    net = pp.create_empty_network()
    rng = np.random.default_rng(1)
    pp.create_buses(net, buses, 11.0)
    pp.create_ext_grid(net, 0, 1.03, s_sc_max_mva=200.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    ends = np.arange(1, buses)
    starts = np.where(ends % 10 == 0, ends // 2, ends - 1)
    zero = {"r0_ohm_per_km": 0.6, "x0_ohm_per_km": 1.0, "c0_nf_per_km": 10.0}
    pp.create_lines_from_parameters(net, starts, ends, 12 / buses, 0.2, 0.3, 10.0, 0.4, **zero)
    homes = pd.DataFrame(0.0, net.bus.index, _POWERS)
    for bus, size_mw in enumerate(rng.uniform(0.5, 1.5, buses) * 3 / buses):
        homes.iloc[bus, [bus % 3, 3 + bus % 3]] = size_mw, 0.3 * size_mw
    net.asymmetric_load = homes.assign(
        bus=homes.index, profile="load", type="wye", in_service=True, scaling=1.0
    )
    for bus in range(19, buses, 20):
        ems.create_battery(net, bus, 15 / buses, 45 / buses)
    stamps = pd.date_range("2024-06-03", periods=96, freq="15min")
    wave = np.sin(np.arange(96) * np.pi / 24)
    profiles = pd.DataFrame(
        {"load": 0.7 + 0.3 * wave, "ext_grid.0.buy_eur_per_mwh": 200 + 100 * wave}, stamps
    )
    result = ems.simulate(net, profiles, end=stamps[steps], progress=False)
    assert set(result.steps.status) == {"optimal"}


def growth() -> Iterator[Row]:
    small = measure(run_radial_feeder, 60)
    large = measure(run_radial_feeder, 600)
    for what, name, unit in (("time", "seconds", "s"), ("memory above the imports", "added_mb", "MB")):
        few = getattr(small, name)
        many = getattr(large, name)
        work = f"12 steps of a 600-bus feeder, {what}"
        yield Row(
            work,
            f"{many:.1f} {unit}",
            f"60 buses, {few:.1f} {unit}",
            f"{many / few:.1f} times as much",
            "12 at most",
        )
