import copy
import shutil
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest

import pp_microgrid_ems as ems
from tests.nets import feeder
from tests.sites import START, engine, hourly, lossless_battery, near, one_bus, profiles, simulate, tied_site

HOUR = pd.Timedelta(hours=1)
LOAD = "load.0.p_mw"


def first(result, name, element=0):
    return result[name][element].iloc[0]


def said(result):
    return tuple(result.steps[["status", "message"]].iloc[0])


def two_engines(**columns):
    net = one_bus()
    net.load.p_mw = 0.5
    engine(net, 1.0, 100, 10, **columns)
    engine(net, 1.0, 200, 10, committed=False, **columns)
    return net


def battery_site():
    """At a load of 0.1 MW the battery gives all of it, which is 10% of its charge an hour."""
    net = tied_site(0.1)
    lossless_battery(net, 0.1, 1.0, soc_percent=90.0, min_soc_percent=20.0)
    return net, hourly(2, terminal_soc="free")


def week_of_a_feeder():
    net = feeder(3)
    net.ext_grid["sell_eur_per_mwh"] = 20.0
    pp.create_load(net, 2, 0.6, 0.1, profile="homes")
    ems.create_pv(net, 1, 0.5, profile="sun")
    ems.create_battery(net, 2, 0.2, 0.8, min_soc_percent=10.0)
    engine(net, 0.4, 150, 5, bus=1, min_p_mw=0.1, committed=False, min_up_time_h=3.0, start_up_cost_eur=4.0)
    hour = np.arange(24 * 5) % 24
    random = np.random.default_rng(3)
    series = profiles(
        homes=(0.6 + 0.3 * np.sin((hour - 12) / 4)) * random.uniform(0.8, 1.2, len(hour)),
        sun=np.sin((hour - 6) * np.pi / 12).clip(0).round(9) * random.uniform(0.4, 1, len(hour)),
        ext_grid_0_buy_eur_per_mwh=np.where((hour > 16) & (hour < 21), 300.0, 90.0),
    )
    return net, series, ems.Settings(horizon_minutes=[60] * 12, opf_steps=2, network_model="balanced")


def test_a_day_against_pandapowers_power_flow_costs_what_simulate_says():
    net, series, settings = week_of_a_feeder()
    day = series.iloc[-24:]
    live = ems.LiveEMS(net, settings, history=series.iloc[:-24])
    plant = copy.deepcopy(net)
    soc_percent, runs, cost_eur = 50.0, 0, 0.0
    for now, row in day.iterrows():
        told = live.step(now, dict(row) | {"storage.0.soc_percent": soc_percent, "gen.0.committed": runs})
        assert said(told) == ("optimal", "")
        starts, runs = first(told, "res_gen.committed") > runs, first(told, "res_gen.committed")
        plant.load.scaling = row.homes
        plant.gen.in_service = bool(runs)
        plant.gen[["p_mw", "vm_pu"]] = first(told, "res_gen.p_mw"), first(told, "res_bus.vm_pu", 1)
        for table in ("sgen", "storage"):
            plant[table][["p_mw", "q_mvar"]] = [first(told, f"res_{table}.{c}") for c in ("p_mw", "q_mvar")]
        pp.runpp(plant, numba=False)
        assert plant.sgen.p_mw[0] <= 0.5 * row.sun + 1e-6
        import_mw, charge_mw = plant.res_ext_grid.p_mw[0], plant.storage.p_mw[0]
        cost_eur += import_mw * (row.iloc[2] if import_mw > 0 else 20)
        cost_eur += runs * (5 + 150 * plant.gen.p_mw[0]) + 4 * starts
        soc_percent += 100 / 0.8 * charge_mw * (0.95 if charge_mw > 0 else 1 / 0.95)
    studied = simulate(net, series, settings, start=day.index[0], forecast="learnt")
    assert studied["res_gen.committed"][0].sum() >= 3
    assert cost_eur == pytest.approx(studied.summary["cost_eur"], rel=1e-4)


def test_the_result_is_a_plan_whose_first_row_is_measured():
    live = ems.LiveEMS(two_engines(), hourly(3))
    result = live.step(START, {LOAD: 0.7}, forecast=profiles(load_0_p_mw=[0.4, 1.5, 0.2]))
    assert list(result.steps.index) == [START, START + HOUR, START + 2 * HOUR]
    assert result["res_gen.p_mw"].to_numpy() == near(np.array([[0.7, 0], [1, 0.5], [0.2, 0]]))
    assert result.steps.cost_eur.tolist() == near([80, 220, 30])


def test_a_series_that_the_forecast_lacks_is_learnt():
    net = tied_site()
    history = profiles(load_0_p_mw=[0.1, 0.2, 0.3] * 24)
    now = START + 72 * HOUR
    prices = profiles(ext_grid_0_buy_eur_per_mwh=[10.0, 20.0, 30.0]).shift(72, "h")
    result = ems.LiveEMS(net, hourly(3), history=history).step(now, {LOAD: 0.1}, prices)
    assert result.steps.cost_eur.tolist() == near([1, 4, 9])
    assert said(result) == ("optimal", "")


def test_a_load_that_is_measured_in_mw_keeps_the_history_of_its_profile():
    net = tied_site(2.0)
    net.load["profile"] = "homes"
    live = ems.LiveEMS(net, hourly(3), history=profiles(homes=[0.1, 0.2, 0.3] * 24))
    result = live.step(START + 72 * HOUR, {LOAD: 0.2})
    assert result.steps.load_mw.tolist() == near([0.2, 0.4, 0.6]) and said(result) == ("optimal", "")
    assert live.step(START + 73 * HOUR, {"homes": 0.25}).steps.load_mw.iloc[0] == near(0.5)


@pytest.mark.parametrize(
    ("hours", "soc_percent"),
    [(1, 70), (0, 80), (0.25, 77.5), (1.1, 69), (4, 40), (30, 20)],
    ids=["on time", "repeated", "early", "late", "missed", "until empty"],
)
def test_the_charge_is_carried_on_for_as_long_as_the_set_points_stood(hours, soc_percent):
    live = ems.LiveEMS(*battery_site())
    assert first(live.step(START, {LOAD: 0.1}), "res_storage.soc_percent") == near(80)
    result = live.step(START + hours * HOUR, {LOAD: 0.1})
    assert first(result, "res_storage.soc_percent") == pytest.approx(soc_percent, abs=1e-3)


def test_measured_charge_outranks_carried_charge():
    live = ems.LiveEMS(*battery_site())
    live.step(START, {LOAD: 0.1})
    result = live.step(START + HOUR, {LOAD: 0.1, "Storage.0.SOC_percent": 55})
    assert first(result, "res_storage.soc_percent") == near(45)


def test_an_up_time_goes_by_the_clock_and_not_by_the_calls():
    live = ems.LiveEMS(two_engines(min_up_time_h=2.0), hourly(2, risk_percent=100))
    live.step(START, {LOAD: 1.5})
    low = profiles(load_0_p_mw=[0.5] * 6)
    results = [live.step(START + hours * HOUR, {LOAD: 0.5}, low) for hours in (0.3, 0.6, 0.6, 1.0, 1.9, 2.0)]
    assert [first(result, "res_gen.committed", 1) for result in results] == [1, 1, 1, 1, 1, 0]
    assert results[1]["res_gen.p_mw"].equals(results[2]["res_gen.p_mw"])


@pytest.mark.parametrize("was_running", [True, False])
def test_another_engine_takes_over_from_one_that_failed_for_an_hour(was_running):
    net = two_engines()
    net.gen.committed = [was_running, False]
    live = ems.LiveEMS(net, hourly(2, horizon_minutes=[30, 30]))
    assert first(live.step(START, {LOAD: 0.5}), "res_gen.p_mw") == near(0.5)
    result = live.step(START + HOUR / 2, {LOAD: 0.5, "gen.0.committed": 0})
    assert result["res_gen.p_mw"].iloc[0].tolist() == near([0, 0.5])
    assert said(result)[1] == "gen 0 " + ("has tripped" if was_running else "did not start")
    later = [first(live.step(START + h * HOUR, {LOAD: 0.5}), "res_gen.committed") for h in (1, 1.5)]
    assert later == [0, 1]


def test_an_engine_that_failed_is_called_again_rather_than_load_shed():
    live = ems.LiveEMS(two_engines(), hourly(2))
    live.step(START, {LOAD: 1.5})
    result = live.step(START + HOUR, {LOAD: 1.5, "gen.1.committed": 0})
    assert result["res_gen.p_mw"].iloc[0].tolist() == near([1, 0.5])
    assert said(result)[0] == "fallback" and "called again" in said(result)[1]


def test_a_healthy_engine_is_not_stopped_on_the_word_of_one_that_failed():
    net = two_engines()
    net.gen.loc[1, "max_p_mw"] = 0.3
    live = ems.LiveEMS(net, hourly(2))
    live.step(START, {LOAD: 0.5})
    result = live.step(START + HOUR, {LOAD: 0.5, "gen.0.committed": 0})
    assert result["res_gen.p_mw"].iloc[0].tolist() == near([0.2, 0.3])


def test_all_engines_of_a_dark_island_are_called_again():
    live = ems.LiveEMS(two_engines(), hourly(2, horizon_minutes=[5, 5]))
    off = {LOAD: 0.5, "gen.0.committed": 0, "gen.1.committed": 0}
    results = [live.step(START + k * HOUR / 12, off) for k in range(3)]
    assert [result["res_gen.committed"].iloc[0].tolist() for result in results] == [[1, 0], [0, 1], [1, 1]]


def test_load_that_no_engine_could_serve_does_not_bring_back_one_that_failed():
    net = two_engines()
    pp.create_load(net, pp.create_bus(net, 0.4), 0.001)
    live = ems.LiveEMS(net, hourly(2))
    live.step(START, {LOAD: 0.5})
    result = live.step(START + HOUR, {LOAD: 0.5, "gen.0.committed": 0})
    assert result["res_gen.committed"].iloc[0].tolist() == [0, 1]


def test_a_forecast_holds_for_its_call_alone_and_its_failure_costs_no_set_points():
    live = ems.LiveEMS(tied_site(0.1), hourly(2))
    forecast = profiles(ext_grid_0_max_p_mw=[0.05] * 2, ext_grid_0_buy_eur_per_mwh=10.0)
    assert live.step(START, {LOAD: 0.1}, forecast).steps.cost_eur.iloc[0] == near(0.5)
    result = live.step(START + HOUR, {LOAD: 0.1}, lambda now, horizon: 1 / 0)
    assert result.steps.cost_eur.iloc[0] == near(10) and "the forecast failed" in said(result)[1]


def test_early_calls_ramp_no_faster_than_calls_on_time():
    net = tied_site(1.0, price=300.0)
    engine(net, 1.0, 100, committable=False, ramp_up_mw_per_h=0.2, p_mw=0.1)
    live = ems.LiveEMS(net, hourly(2))
    outputs_mw = [first(live.step(START + k * HOUR / 10, {}), "res_gen.p_mw") for k in range(3)]
    assert outputs_mw == near([0.3, 0.32, 0.34])


def test_a_call_that_is_seconds_late_does_not_reach_into_the_next_month():
    net = tied_site(0.1)
    net.ext_grid[["peak_eur_per_mw", "paid_peak_mw"]] = 9000.0, 0.2
    result = ems.LiveEMS(net, hourly(2)).step("2024-06-30 23:00:02", {"ext_grid.0.paid_peak_mw": 120})
    assert result.steps.cost_eur.iloc[0] == near(10) and "paid_peak_mw cannot be 120" in said(result)[1]


def test_a_charger_reports_a_car_that_was_not_booked_and_one_that_is_late(tmp_path):
    net = tied_site()
    lossless = {"charge_efficiency_percent": 100.0}
    booking = {"arrival": START + HOUR, "departure": START + 4 * HOUR}
    booked = pd.DataFrame([booking | {"arrival_soc_percent": 10, "target_soc_percent": 60}])
    for sessions in (None, booked):
        ems.create_ev(net, 0, 0.01, 0.04, sessions, **lossless)
    prices = profiles(ext_grid_0_buy_eur_per_mwh=[300.0, 100, 200, 400, 500, 500, 500, 500])
    arrives = {"plugged_in": 1, "soc_percent": 30, "departure_in_h": 3, "target_soc_percent": 80}
    calls = [
        {f"storage.0.{name}": value for name, value in arrives.items()},
        {"storage.1.plugged_in": 0},
        {"storage.1.plugged_in": 1, "storage.1.soc_percent": 20},
        {},
    ]
    powers_mw = []
    for k, call in enumerate(calls):
        result = ems.LiveEMS(net, hourly(4), folder=tmp_path).step(START + k * HOUR, call, prices)
        powers_mw.append(result["res_storage.p_mw"].iloc[0].tolist())
    assert np.array(powers_mw) == near(np.array([[0, 0], [0.01, 0], [0.01, 0.01], [0, 0.006]]))
    assert result["res_storage.soc_percent"].iloc[0].tolist() == pytest.approx([80, 60], abs=1e-3)


def car_powers_kw(booked, calls):
    net = tied_site()
    ems.create_ev(net, 0, 0.01, 0.04, booked, charge_efficiency_percent=100.0)
    prices = profiles(ext_grid_0_buy_eur_per_mwh=[300.0, 100, 200, 400, 500, 500, 500, 500])
    live = ems.LiveEMS(net, hourly(4))
    results = [
        live.step(START + k * HOUR, {f"storage.0.{name}": value for name, value in call.items()}, prices)
        for k, call in enumerate(calls)
    ]
    assert not any("short" in said(result)[1] for result in results)
    return pytest.approx([1000 * first(result, "res_storage.p_mw") for result in results], abs=2e-3)


def test_a_car_that_stays_past_its_departure_keeps_its_target():
    stay = {"arrival": START, "departure": START + 2 * HOUR}
    booked = pd.DataFrame([stay | {"arrival_soc_percent": 20, "target_soc_percent": 45}])
    assert car_powers_kw(booked, [{"plugged_in": 1}] * 4) == [0, 10, 0, 0]


def test_a_car_with_no_departure_is_charged_at_once_and_does_not_leave_short():
    arrives = {"plugged_in": 1, "soc_percent": 20, "target_soc_percent": 60}
    assert car_powers_kw(None, [arrives, {}, {}]) == [10, 6, 0]
    # This one takes no charge.
    assert car_powers_kw(None, [arrives] * 3) == [10, 10, 10]


def test_a_lost_utility_stays_lost_until_it_is_seen_again():
    net = tied_site(0.5)
    engine(net, 1.0, 200, 10, committed=False)
    live = ems.LiveEMS(net, hourly(2, network_model="balanced"))
    seen = [{}, {"ext_grid.0.in_service": 0}, {}, {"ext_grid.0.in_service": True}]
    results = [live.step(START + k * HOUR, {LOAD: 0.5} | more) for k, more in enumerate(seen)]
    assert [first(result, "res_gen.p_mw") for result in results] == near([0, 0.5, 0.5, 0])
    assert results[1]["res_gen.p_mw"][0].tolist() == near([0.5, 0.5])


@pytest.mark.parametrize(
    "wrong",
    [
        {LOAD: np.nan},
        {LOAD: None},
        {LOAD: 100.0},
        {LOAD: 1.5},
        {LOAD: -0.1},
        {LOAD: 10**400},
        {"storage.0.soc_percent": 250},
        {"storage.0.soc_percent": -40},
        {"storage.0.committed": 0.5},
        {"ext_grid.0.in_service": 7},
        {"ext_grid.0.buy_eur_per_mwh": np.inf},
    ],
    ids=lambda wrong: str(wrong)[:40],
)
def test_a_value_that_cannot_be_true_is_replaced_named_and_not_learnt(wrong):
    live = ems.LiveEMS(*battery_site())
    live.step(START, {LOAD: 0.1})
    result = live.step(START + HOUR, {LOAD: 0.1} | wrong)
    assert said(result)[0] == "fallback" and said(result)[1].startswith(next(iter(wrong)))
    assert first(result, "res_storage.soc_percent") == near(70)
    later = live.step(START + 2 * HOUR, {})
    assert later.steps.load_mw.tolist() == near([0.1, 0.1]) and LOAD in said(later)[1]


@pytest.mark.parametrize(
    ("now", "measurements", "forecast", "text"),
    [
        ("03/06/2024 01:00", {}, None, "is no time"),
        (3600, {}, None, "is no time"),
        (START - HOUR, {}, None, "before the last step"),
        (START + HOUR, [0.1], None, "Give a dict"),
        (START + HOUR, {"storage.0.soc_percent": 5, LOAD: "0.1"}, None, "Give a number"),
        (START + HOUR, {"load.7.p_mw": 0.1}, None, "no index 7"),
        (START + HOUR, {"sunn": 0.1}, None, 'no element follows "sunn"'),
        (START + HOUR, {"storage.0.soc_percent": 5}, profiles(load_0_q_mvar=[np.nan]), "Give a number"),
        (START + HOUR, {"storage.0.min_p_mw": 0.2, "storage.0.soc_percent": 5}, None, "above max_p_mw"),
        (START + HOUR, {}, "persistence", "cannot use"),
    ],
)
def test_a_call_that_cannot_be_used_changes_nothing(now, measurements, forecast, text, tmp_path):
    live = ems.LiveEMS(*battery_site(), folder=tmp_path)
    live.step(START, {LOAD: 0.1})
    files = {file: file.read_bytes() for file in tmp_path.rglob("*.json")}
    with pytest.raises(ems.InputError, match=text):
        live.step(now, measurements, forecast)
    assert files == {file: file.read_bytes() for file in tmp_path.rglob("*.json")}
    result = live.step(START + HOUR, {LOAD: 0.1})
    assert first(result, "res_storage.soc_percent") == near(70) and said(result) == ("optimal", "")


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize(
    "written", ["in a zone", "with offsets", "on the wall clock", "local to the history"]
)
def test_a_change_of_the_clock_neither_adds_nor_loses_an_hour(day, written, tmp_path):
    net, _ = battery_site()
    stamps = pd.date_range(f"{day} 01:00", periods=6, freq="30min", tz="Europe/Berlin")
    history = pd.DataFrame({LOAD: 0.1}, stamps - 24 * HOUR) if "history" in written else None
    calls = {"in a zone": stamps, "with offsets": map(pd.Timestamp.isoformat, stamps)}
    settings = hourly(2, horizon_minutes=[30, 30], terminal_soc="free")
    live = ems.LiveEMS(net, settings, history=history, folder=tmp_path)
    results = [live.step(now, {LOAD: 0.1}) for now in calls.get(written, stamps.tz_localize(None))]
    assert [first(result, "res_storage.soc_percent") for result in results] == near([85, 80, 75, 70, 65, 60])
    assert len(ems.load_result(tmp_path).steps) == 6


def test_a_call_with_no_time_to_solve_still_serves_the_load():
    result = ems.LiveEMS(two_engines(), hourly(2, time_limit_s=1e-6)).step(START, {LOAD: 1.5})
    assert said(result)[0] == "fallback" and result["res_gen.p_mw"].iloc[0].sum() == near(1.5)


def test_own_constraints_and_rules_hold_on_the_site():
    def at_most(model):
        model.cap = pyo.Constraint(model.steps, rule=lambda m, t: m.p_mw["gen", 0, t] <= 0.3)

    result = ems.LiveEMS(two_engines(), hourly(2), constraints=at_most).step(START, {LOAD: 0.5})
    assert result["res_gen.p_mw"].iloc[0].tolist() == near([0.3, 0.2])
    by_rule = ems.LiveEMS(two_engines(), hourly(2, strategy="load_following")).step(START, {LOAD: 0.5})
    assert by_rule["res_gen.p_mw"].to_numpy() == near(np.array([[0.5, 0]]))


def test_a_site_that_restarts_at_each_step_runs_as_one_that_does_not(tmp_path):
    net, series, settings = week_of_a_feeder()
    net.ext_grid["peak_eur_per_mw"] = 50.0
    settings.network_model = "copper_plate"
    history, evening = series.iloc[:-9], series.iloc[-9:-3]
    unbroken = ems.LiveEMS(net, settings, history=history)
    costs_eur = []
    for now, row in evening.iterrows():
        restarted = ems.LiveEMS(net, settings, history=None if costs_eur else history, folder=tmp_path)
        result, expected = restarted.step(now, row), unbroken.step(now, row)
        for name in ("res_gen.p_mw", "res_storage.soc_percent", "res_ext_grid.paid_peak_mw"):
            assert result[name].to_numpy() == pytest.approx(expected[name].to_numpy(), abs=1e-7)
        costs_eur.append(result.steps.cost_eur.iloc[0])
    assert ems.load_result(tmp_path).steps.cost_eur.tolist() == costs_eur


def test_the_folder_books_each_step_for_as_long_as_it_lasted(tmp_path):
    live = ems.LiveEMS(tied_site(0.1), hourly(2), folder=tmp_path)
    for hours in (0, 0.5, 0.5, 3.5):
        live.step(START + hours * HOUR, {LOAD: 0.1})
    assert ems.load_result(tmp_path).steps.cost_eur.tolist() == near([5, 30, 10])


def test_the_folder_keeps_three_days_of_steps_and_twelve_weeks_of_measurements(tmp_path):
    history = profiles(1440, load_0_p_mw=[0.1] * 200)
    live = ems.LiveEMS(tied_site(0.1), hourly(1, horizon_minutes=[1440]), history=history, folder=tmp_path)
    counts = []
    for day in range(200, 206):
        live.step(START + 24 * day * HOUR, {LOAD: 0.1})
        counts.append(len(list(tmp_path.rglob("*.json"))))
    assert counts[2:] == [1 + 2 + 86] * 4 and len(ems.load_result(tmp_path).steps) == 3


def test_a_site_goes_on_after_its_net_has_gained_a_unit(tmp_path):
    net, settings = battery_site()
    ems.LiveEMS(net, settings, folder=tmp_path).step(START, {LOAD: 0.1})
    lossless_battery(net, 0.1, 1.0, soc_percent=0.0)
    ems.LiveEMS(net, settings, folder=tmp_path).step(START + HOUR, {LOAD: 0.1})
    levels = ems.load_result(tmp_path)["res_storage.soc_percent"].to_numpy()
    assert levels == pytest.approx(np.array([[80, np.nan], [70, 0]]), abs=1e-4, nan_ok=True)


def test_a_folder_has_one_writer_and_one_use(tmp_path):
    older = ems.LiveEMS(*battery_site(), folder=tmp_path / "site")
    result = ems.LiveEMS(*battery_site(), folder=tmp_path / "site").step(START, {LOAD: 0.1})
    with pytest.raises(ems.InputError, match="taken over"):
        older.step(START, {LOAD: 0.1})
    ems.LiveEMS(*battery_site(), folder=tmp_path / "site")
    with pytest.raises(ems.InputError, match="folder of a live site"):
        result.save(tmp_path / "site")
    result.save(tmp_path / "run")
    with pytest.raises(ems.InputError, match="result of a run"):
        ems.LiveEMS(*battery_site(), folder=tmp_path / "run")


def test_a_folder_that_cannot_be_written_does_not_cost_the_set_points(tmp_path):
    live = ems.LiveEMS(*battery_site(), folder=tmp_path)
    (tmp_path / "live_history").write_text("in the way")
    result = live.step(START, {LOAD: 0.1})
    assert first(result, "res_storage.p_mw") == near(-0.1)
    assert said(result)[0] == "fallback" and "not saved" in said(result)[1]


def test_a_live_folder_of_format_1_opens_and_goes_on(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "live_format_1", tmp_path / "site")
    assert ems.load_result(folder)["res_storage.soc_percent"][0].tolist() == near([80, 70])
    result = ems.LiveEMS(*battery_site(), folder=folder).step(START + 2 * HOUR, {})
    assert first(result, "res_storage.soc_percent") == near(60)
