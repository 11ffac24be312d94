"""Whatever the microgrid and its load: a row for every step, balance, and no broken limit kept quiet."""

import os

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pp_microgrid_ems as ems
from tests.nets import add_line, add_unbalanced_load, feeder
from tests.sites import engine, profiles

# For a long run: RANDOM_MICROGRIDS=500 pytest tests/simulation/test_invariants.py
CASES = int(os.environ.get("RANDOM_MICROGRIDS", 25))
STEPS, HOURS = 6, 0.5


def random_microgrid(seed):
    rng = np.random.default_rng(seed)
    buses, has_utility = int(rng.integers(1, 5)), rng.random() < 0.3
    net = feeder(buses, km=rng.choice([0.2, 3.0, 15.0]), utility=has_utility)
    net.bus[["min_vm_pu", "max_vm_pu"]] = [(0.9, 1.1), (0.97, 1.03)][rng.integers(2)]
    net.line.max_i_ka = rng.choice([0.03, 0.4], len(net.line))
    series = {name: rng.uniform(0, 1, STEPS + 2) for name in ("homes", "sun")}
    series["homes"] *= rng.choice([0.3, 1.0, 3.0])

    def bus():
        return int(rng.integers(buses))

    def maybe(chance, **columns):
        return columns if rng.random() < chance else {}

    if buses > 2 and rng.random() < 0.3:
        add_line(net, 0, buses - 1)
    if buses > 1 and rng.random() < 0.25:
        series["line_0_in_service"] = rng.random(STEPS + 2) < 0.7
    if has_utility:
        net.ext_grid["max_p_mw"], net.ext_grid["min_p_mw"] = rng.choice([0.3, 5.0]), rng.choice([0.0, -1.0])
        series |= {
            f"ext_grid_0_{way}_eur_per_mwh": rng.uniform(-50, 300, STEPS + 2) for way in ("buy", "sell")
        }
        series |= maybe(0.3, ext_grid_0_in_service=rng.random(STEPS + 2) < 0.6)
    for _ in range(rng.integers(not has_utility, 4)):
        size_mw = rng.uniform(0.2, 1.0)
        columns = maybe(
            0.7, min_up_time_h=rng.choice([0.5, 1.0, 2.0]), min_down_time_h=rng.choice([0.5, 1.5])
        )
        columns |= maybe(0.4, ramp_up_mw_per_h=size_mw / 2, ramp_down_mw_per_h=size_mw)
        columns |= {"committed": rng.random() < 0.5, "time_in_state_h": rng.choice([0.0, 5.0])}
        columns |= {"min_p_mw": size_mw * rng.choice([0, 0.4]), "start_up_cost_eur": rng.uniform(0, 30)}
        engine(net, size_mw, rng.uniform(100, 300), rng.uniform(1, 20), bus(), **columns)
    losses = {"loss_idle_mw": 0.001, "loss_rated_mw": 0.004}
    for _ in range(rng.integers(3)):
        columns = maybe(0.5, **losses) | maybe(0.3, grid_forming=True) | maybe(0.3, phase_control="4wire")
        levels = {"soc_percent": rng.uniform(0, 100), "min_soc_percent": 10.0, "max_soc_percent": 95.0}
        ems.create_battery(net, bus(), rng.uniform(0.1, 0.5), rng.uniform(0.1, 1.0), **levels, **columns)
    for _ in range(rng.integers(3)):
        columns = maybe(0.3, induction=True) or maybe(0.5, **losses)
        ems.create_wind(
            net, bus(), rng.uniform(0.1, 1.0), profile="sun", controllable=rng.random() < 0.8, **columns
        )
    for _ in range(rng.integers(1, 4)):
        columns = maybe(0.4, const_z_p_percent=60.0, const_z_q_percent=60.0) | maybe(0.3, type="delta")
        columns |= {"profile": "homes"} | maybe(0.5, shed_eur_per_mwh=rng.choice([500.0, 2000.0]))
        if rng.random() < 0.5:
            add_unbalanced_load(net, bus(), rng.uniform(0.1, 0.7), **columns)
        else:
            pp.create_load(net, bus(), rng.uniform(0.1, 0.7), rng.uniform(0, 0.3), **columns)
    if net.sgen.empty:
        del series["sun"]
    chosen = ems.Settings(
        horizon_minutes=[30, 30, 60, 60],
        opf_steps=int(rng.integers(1, 5)),
        network_model=str(rng.choice(["unbalanced", "unbalanced", "balanced", "copper_plate"])),
        reserve_percent=rng.choice([0.0, 15.0]),
        terminal_soc=str(rng.choice(["initial", "free"])),
    )
    if rng.random() < 0.5:
        add_grid_tied_features(rng, net, chosen)
    return net, profiles(30, **series), chosen


def add_grid_tied_features(rng, net, chosen):
    def sometimes(table, **columns):
        if len(table) and rng.random() < 0.5:
            table[list(columns)] = list(columns.values())

    sometimes(net.storage, wear_eur_per_mwh=20.0)
    sometimes(net.storage, self_discharge_mw=0.002)
    sometimes(net.storage, max_step_percent=30.0)
    sometimes(net.storage, float_soc_percent=70.0, float_p_mw=0.02)
    sometimes(net.ext_grid, peak_eur_per_mw=2000.0, peak_base_mw=0.2)
    if rng.random() < 0.4:
        window = {"energy_mwh": 0.2, "window_start_h": rng.choice([23.0, 0.25]), "window_end_h": 2.2}
        pp.create_load(net, 0, 0.0, controllable=True, max_p_mw=0.2, **window)
    chosen.max_loss_mw = 0.002 if rng.random() < 0.3 else None
    chosen.float_policy = "float_p_mw" in net.storage and rng.random() < 0.4
    chosen.island_hours = 1.2 if len(net.gen) and rng.random() < 0.5 else None
    chosen.replan_minutes = 120 if rng.random() < 0.3 else None
    if len(net.ext_grid) and len(net.storage) and rng.random() < 0.3:
        chosen.supervisor = {"step_s": 300, "follows_plan": bool(rng.random() < 0.7 or chosen.island_hours)}


def add_site_devices(seed, net, series):
    """With a generator of their own, so that the microgrid of each seed stays as it is."""
    rng = np.random.default_rng([seed, 1])

    def place():
        return {"bus": int(rng.integers(len(net.bus))), "phases": rng.choice([None, "a", "c"])}

    for _ in range(rng.integers(3)):
        times = series.index[0] + pd.to_timedelta(np.sort(rng.choice(20, 4, replace=False) - 2) * 15, "min")
        levels = {name: rng.uniform(15, 90, 2) for name in ("arrival_soc_percent", "target_soc_percent")}
        sessions = pd.DataFrame({"arrival": times[::2], "departure": times[1::2]} | levels)
        limits = {"min_soc_percent": 10.0, "max_soc_percent": 95.0, "v2g": rng.random() < 0.5}
        ems.create_ev(net, max_p_mw=0.05, max_e_mwh=0.1, sessions=sessions, **limits, **place())
    if rng.random() < 0.6:
        pump = ems.create_heat_pump(
            net, max_p_mw=0.05, cop=3.0, store_mwh=0.1, standing_loss_mw=0.002, **place()
        )
        series[f"load.{pump}.heat_mw"] = rng.uniform(0, 0.2, len(series))
        series[f"load.{pump}.cop"] = rng.uniform(2, 4, len(series))
    if rng.random() < 0.6:
        where = place()
        inverter = ems.create_inverter(net, where["bus"], 0.06)
        series["roof"] = rng.uniform(0, 1, len(series))
        ems.create_pv(net, p_mw=0.15, profile="roof", inverter=inverter, **where)
        levels = {"min_soc_percent": 10.0, "max_soc_percent": 95.0}
        ems.create_battery(net, max_p_mw=0.08, max_e_mwh=0.1, inverter=inverter, **levels, **where)
    if len(net.ext_grid):
        series["ext_grid.0.period_peak_eur_per_mw"] = rng.choice([0, 300.0, 900.0], len(series))


def levels_at_the_start_percent(net, index, found):
    """A car's is that of its session, in the first step that is not still the last session's."""
    before = found.shift(fill_value=net.storage.soc_percent[index])
    left = pd.Timestamp.min
    for session in (
        net.get("ev_session", pd.DataFrame(columns=["storage"])).query("storage == @index").itertuples()
    ):
        first = max(pd.Timestamp(session.arrival).floor("30min"), left.ceil("30min"), found.index[0])
        left = pd.Timestamp(session.departure)
        if first in found.index and first < left:
            before[first] = session.arrival_soc_percent
    return before.fillna(found)


def assert_site_devices_hold(net, series, result):
    for index, pump in net.load.dropna(subset="store_mwh").iterrows() if "store_mwh" in net.load else ():
        found_mwh = result["res_load.soc_percent"][index] / 100 * pump.store_mwh
        made_mw = result["res_load.p_mw"][index] * series[f"load.{index}.cop"][:STEPS]
        used_mwh = found_mwh.shift(fill_value=0.05) + HOURS * (
            made_mw - series[f"load.{index}.heat_mw"][:STEPS]
        )
        np.testing.assert_allclose(found_mwh, (used_mwh - HOURS * 0.002).clip(0), atol=3e-6)
        np.testing.assert_allclose(result.steps.heat_short_mwh, (-used_mwh).clip(0), atol=3e-6)
    if "inverter" in net:
        feed_mw = result["res_sgen.p_mw"].iloc[:, -1] - result["res_storage.p_mw"].iloc[:, -1]
        assert (feed_mw.abs() < 0.06 + 1e-4).all()
    for index, sessions in net.get("ev_session", pd.DataFrame(columns=["storage"])).groupby("storage"):
        starts = result.steps.index.to_numpy()[:, None]
        arrival, departure = (pd.to_datetime(sessions[name]).to_numpy() for name in ("arrival", "departure"))
        plugged = np.minimum(departure, starts + pd.Timedelta(hours=HOURS)) - np.maximum(arrival, starts)
        plugged_h = (plugged / np.timedelta64(1, "h")).clip(0).sum(axis=1)
        assert (HOURS * result["res_storage.p_mw"][index].abs() <= 0.05 * plugged_h + 1e-5).all()


def total_mw(result, *tables):
    return sum(result[f"res_{table}.p_mw"].sum(axis=1) for table in tables if f"res_{table}.p_mw" in result)


def assert_power_balances(net, result):
    lines_mw = result["res_line.pl_mw"].sum(axis=1) if "res_line.pl_mw" in result else 0
    drawn_mw = total_mw(result, "load", "asymmetric_load", "storage") + lines_mw
    np.testing.assert_allclose(total_mw(result, "gen", "sgen", "ext_grid"), drawn_mw, atol=1e-6)
    np.testing.assert_allclose(result.steps.loss_mw, lines_mw, atol=1e-6)


def assert_energy_balances(net, result):
    for index, battery in net.storage.iterrows():
        cells_mw = result["res_storage.p_mw"][index] - result["res_storage.pl_mw"][index]
        found_mwh = result["res_storage.soc_percent"][index] / 100 * battery.max_e_mwh
        before_percent = levels_at_the_start_percent(net, index, result["res_storage.soc_percent"][index])
        before_mwh = before_percent / 100 * battery.max_e_mwh
        used_mwh = before_mwh + HOURS * np.where(cells_mw > 0, cells_mw * 0.95, cells_mw / 0.95)
        leaked_mwh = used_mwh.clip(0, HOURS * np.nan_to_num(battery.get("self_discharge_mw", 0.0)))
        # Only a step that reports it may end with a level that the battery cannot hold.
        is_reported = result.steps.message.str.contains("outside its limits|more") & (
            result.steps.violations > 0
        )
        is_exact = np.isclose(found_mwh, used_mwh - leaked_mwh, atol=1e-8)
        is_held = np.isclose(found_mwh, used_mwh.clip(0, battery.max_e_mwh))
        assert (is_exact | (is_reported & is_held)).all()
        assert result["res_storage.soc_percent"][index].between(-0.01, 100.01).all()


def limits_broken(net, result):
    """For each step, worked out from the result's tables."""
    broken = [np.zeros(STEPS, bool)]

    def outside(name, low, high, by=1e-3):
        if name in result:
            broken.append(((result[name] < low - by) | (result[name] > high + by)).any(axis=1))

    for phase in "abc":
        outside(f"res_bus_3ph.vm_{phase}_pu", net.bus.min_vm_pu, net.bus.max_vm_pu)
        if f"res_gen_3ph.p_{phase}_mw" in result:
            p, q, vm = (
                result[f"res_gen_3ph.{name}"]
                for name in (f"p_{phase}_mw", f"q_{phase}_mvar", f"vm_{phase}_pu")
            )
            broken.append((np.hypot(p, q) > 1.001 * vm * net.gen.sn_mva / 3).any(axis=1))
    outside("res_line_3ph.loading_percent", 0, 100, 0.1)
    outside("res_storage.soc_percent", 10, 95, 0.01)
    if len(net.gen):
        outside("res_gen.p_mw", result["res_gen.committed"] * net.gen.min_p_mw, net.gen.max_p_mw)
    if len(net.ext_grid):
        outside("res_ext_grid.p_mw", net.ext_grid.min_p_mw, net.ext_grid.max_p_mw)
    return np.any(broken, axis=0)


def early_switches(net, result):
    count = np.zeros(STEPS, int)
    for index, unit in net.gen.iterrows():
        was_on, hours = unit.committed, unit.time_in_state_h
        for step, is_on in enumerate(result["res_gen.committed"][index] > 0):
            count[step] += is_on != was_on and hours < unit.get(
                "min_up_time_h" if was_on else "min_down_time_h", 0
            )
            was_on, hours = is_on, HOURS + hours * (is_on == was_on)
    return count


def check_microgrid(seed):
    net, series, chosen = random_microgrid(seed)
    if seed % 3 == 1:
        add_site_devices(seed, net, series)
    result = ems.simulate(net, series, chosen, end=series.index[STEPS], progress=False)
    steps = result.steps
    assert steps.index.equals(series.index[:STEPS])
    assert "fallback" not in set(steps.status), steps.message[steps.status == "fallback"].iloc[0]
    assert_power_balances(net, result)
    assert_energy_balances(net, result)
    assert_site_devices_hold(net, series, result)
    assert (steps.violations > 0)[limits_broken(net, result)].all()
    assert (steps.emergency_starts + steps.emergency_stops).tolist() == early_switches(net, result).tolist()
    gave_way = (steps.shed_mw > 1e-5) | (steps.emergency_starts + steps.emergency_stops > 0)
    assert (steps.status[gave_way] == "relaxed").all()
    assert (steps.message[(steps.status != "optimal") | (steps.violations > 0)] != "").all()
    if chosen.network_model != "balanced" and not chosen.replan_minutes and not chosen.supervisor:
        assert (steps.violations[steps.status == "optimal"] == 0).all(), steps.message.tolist()


@pytest.mark.filterwarnings("ignore::pp_microgrid_ems.InputWarning")
@settings(max_examples=CASES)
@example(32772)  # The OPF wanders off unless it is fenced in.
@example(287)  # Cables overload the only engine, and the OPF serves load with power that is lacking.
@given(st.integers(0, 10**6))
def test_random_microgrids(seed):
    check_microgrid(seed)
