import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import run_timeseries

import pp_microgrid_ems as ems
from tests.sites import (
    START,
    column,
    engine,
    hourly,
    near,
    one_bus,
    profiles,
    simulate,
    tied_site,
    write_case,
)

PRICES = [300.0, 100, 200, 400, 50, 500, 150, 250]
NAMES = ["arrival", "departure", "arrival_soc_percent", "target_soc_percent"]


def sessions(*rows):
    """Times are in hours from the start."""
    timed = [(*(START + pd.Timedelta(hours=hours) for hours in row[:2]), *row[2:]) for row in rows]
    return pd.DataFrame(timed, columns=NAMES)


def with_a_car(*rows, net=None, **columns):
    """The charger of 10 kW fills a quarter of the battery in an hour."""
    net = net or tied_site()
    lossless = {"charge_efficiency_percent": 100.0, "discharge_efficiency_percent": 100.0}
    ems.create_ev(net, 0, 0.01, 0.04, sessions(*rows), **lossless | columns)
    return net


def kw(result, car=0):
    return pytest.approx(1000 * result["res_storage.p_mw"][car].to_numpy(), abs=2e-3)


def run(net, settings=None, **options):
    return simulate(net, profiles(ext_grid_0_buy_eur_per_mwh=PRICES), settings or hourly(8), **options)


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
def test_a_car_charges_in_its_cheapest_hours_and_comes_back_emptier(network_model):
    net = with_a_car((0, 4, 20, 60), (5, 8, 10, 40), phases="b")
    result = run(net, hourly(8, network_model=network_model, opf_steps=2))
    assert kw(result) == [0, 10, 6, 0, 0, 0, 10, 2]
    assert column(result, "res_storage.soc_percent") == pytest.approx(
        [20, 45, 60, 60, 60, 10, 35, 40], abs=0.01
    )
    assert result.summary["cost_eur"] == pytest.approx(1 + 1.2 + 1.5 + 0.5, abs=1e-3)
    assert set(result.steps.status) == {"optimal"} and result.summary["ev_short_mwh"] == 0


def test_losses_and_parts_of_an_hour_count():
    result = run(with_a_car((1.5, 4.25, 20, 40), charge_efficiency_percent=80.0))
    assert kw(result) == [0, 5, 2.5, 0, 2.5, 0, 0, 0]


@pytest.mark.parametrize("departure_h", [2, 2.5])
def test_one_session_may_follow_another_at_once(departure_h):
    result = run(with_a_car((0, departure_h, 50, 75), (departure_h, 4, 0, 25)))
    assert 1000 * result["res_storage.p_mw"][0].sum() == pytest.approx(20, abs=0.01)
    assert result.summary["ev_short_mwh"] == 0


def test_a_car_that_feeds_back_serves_the_dear_hour_and_keeps_its_floor():
    net = with_a_car((0, 3, 50, 50), v2g=True, min_soc_percent=35.0, net=tied_site(0.02))
    assert kw(run(net)) == [-6, 10, -4, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("strategy", ["optimal", "load_following"])
def test_a_target_that_cannot_be_met_is_approached_and_reported(strategy):
    result = run(with_a_car((1, 3, 10, 100)), hourly(8, strategy=strategy))
    assert kw(result) == [0, 10, 10, 0, 0, 0, 0, 0]
    assert result.steps.status.tolist() == ["optimal"] * 2 + ["relaxed"] + ["optimal"] * 5
    assert result.steps.message.iloc[2] == "storage 0 leaves 0.016 MWh short of its target_soc_percent"
    assert result.summary["ev_short_mwh"] == near(0.016)


def test_a_plan_reports_it_too_and_a_short_horizon_still_reaches_a_target():
    plan = ems.schedule(with_a_car((1, 3, 10, 100)), profiles(ext_grid_0_buy_eur_per_mwh=PRICES), hourly(4))
    assert plan.summary["ev_short_mwh"] == near(0.016) and plan.steps.status.iloc[2] == "relaxed"
    assert kw(run(with_a_car((0, 7, 0, 100)), hourly(1))) == [0, 0, 0, 10, 10, 10, 10, 0]


def test_under_a_rule_a_car_charges_on_arrival_and_yields_before_load_is_shed():
    by_rule = hourly(8, strategy="load_following")
    assert kw(run(with_a_car((0, 6, 20, 60), v2g=True, net=tied_site(0.02)), by_rule)) == [
        10,
        6,
        0,
        0,
        0,
        0,
        0,
        0,
    ]
    island = one_bus()
    engine(island, 0.02, 200, 1)
    engine(island, 0.004, 300, 1, committed=False)
    result = simulate(with_a_car((0, 3, 20, 60), net=island), profiles(load_0_p_mw=[0.018] * 3), by_rule)
    assert kw(result) == [6, 6, 4] and result.summary["shed_mwh"] == 0


def test_a_run_that_begins_within_a_session_takes_its_arrival_charge():
    net = with_a_car((0, 1, 90, 90), (2, 8, 10, 35))
    assert kw(run(net, start=START + pd.Timedelta(hours=5))) == [0, 10, 0]


@pytest.mark.parametrize("forecast", ["persistence", "learnt"])
def test_a_car_that_has_not_come_is_expected_as_yesterday(forecast):
    """A battery is filled in the cheap hour for a car that then stays away."""
    series = profiles(ext_grid_0_buy_eur_per_mwh=([100.0] + [300.0] * 23) * 3)
    span = {"start": series.index[48], "end": series.index[51], "forecast": forecast}

    def battery_kw(*today):
        net = with_a_car((26, 27, 0, 20), *today)
        ems.create_battery(net, 0, 0.1, 0.1, soc_percent=0.0, charge_efficiency_percent=100.0)
        net.storage["discharge_efficiency_percent"] = 100.0
        result = simulate(net, series, hourly(4, risk_percent=100), **span)
        assert result.summary["ev_short_mwh"] == 0
        return 1000 * first_row(result)

    def first_row(result):
        return result["res_storage.p_mw"][1].iloc[0]

    assert battery_kw() == pytest.approx(8, abs=0.01)
    assert battery_kw((49, 51, 0, 50)) == pytest.approx(8, abs=0.01)


def test_the_plan_begins_early_where_the_feeder_cannot_carry_all_cars_in_the_cheap_hours():
    """The cable carries 20 kW, and four cars need 80 kWh by the end of the two cheap hours."""
    net = tied_site()
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 0.4), 0.001, 0.1, 0.1, 0, 0.02 / 0.4 / 3**0.5)
    for _ in range(4):
        ems.create_ev(net, 1, 0.01, 0.04, sessions((0, 8, 25, 75)), charge_efficiency_percent=100.0)
    series = profiles(ext_grid_0_buy_eur_per_mwh=[400.0, 390, 380, 370, 360, 350, 100, 100])
    result = simulate(net, series, hourly(8, network_model="balanced", opf_steps=1))
    assert result.summary["ev_short_mwh"] == 0 and result.summary["violation_steps"] == 0
    assert result.summary["cost_eur"] == pytest.approx(0.02 * (360 + 350 + 100 + 100), rel=0.06)


def test_the_controller_gives_what_simulate_does_also_across_a_saved_net():
    net = with_a_car((0, 4, 20, 60), (5, 8, 10, 40))
    ems.EMSControl(net, profiles(ext_grid_0_buy_eur_per_mwh=PRICES), hourly(8))
    run_timeseries(net, range(3), verbose=False, numba=False)
    net = pp.from_json_string(pp.to_json(net))
    run_timeseries(net, range(3, 8), verbose=False, run=ems.runpp_3ph)
    assert net.controller.object[0].steps.cost_eur.tolist() == near([0, 1, 1.2, 0, 0, 0, 1.5, 0.5])
    assert net.storage.soc_percent[0] == pytest.approx(40, abs=0.01)
    assert not [name for name in net.storage if name.startswith("_")]


@pytest.mark.parametrize(
    "text",
    [
        "storage,arrival,departure,arrival_soc_percent,target_soc_percent\n"
        "0,2024-06-03 00:00,2024-06-03T04:00,20,60\n",
        "\ufeffStorage;Arrival;Departure;arrival_soc_percent;target_soc_percent;note\r\n\r\n"
        "0;03.06.2024 00:00;03.06.2024 04:00;20,0;60 %;a\r\n;;;;;\r\n",
    ],
)
def test_sessions_come_from_a_case(text, tmp_path):
    write_case(tmp_path, with_a_car(), profiles(ext_grid_0_buy_eur_per_mwh=PRICES), hourly(8))
    (tmp_path / "sessions.csv").write_text(text, "utf-8", newline="")
    assert kw(simulate(*ems.load_case(tmp_path))) == [0, 10, 6, 0, 0, 0, 0, 0]
    (tmp_path / "sessions.csv").write_text(text.replace("04:00", "late"), "utf-8")
    with pytest.raises(ems.InputError, match=r"sessions\.csv, row \d: departure is"):
        ems.load_case(tmp_path)
    (tmp_path / "sessions.csv").write_text("", "utf-8")
    with pytest.raises(ems.InputError, match="empty"):
        ems.load_case(tmp_path)


@pytest.mark.parametrize(
    ("rows", "columns", "text"),
    [
        ([(2, 1, 20, 60)], {}, "not after its arrival"),
        ([(0, 3, 20, 60), (2, 5, 20, 60)], {}, "before it has left"),
        ([(0, 3, 120, 60)], {}, "at most 100"),
        ([(0, 3, np.nan, 60)], {}, "arrival_soc_percent is missing"),
        ([(0, 3, 20, 90)], {"max_soc_percent": 80.0}, "above its car's max_soc_percent"),
        ([(0, 3, 20, 60)], {"controllable": False}, "must be controllable"),
        ([(0, 3, 20, 60)], {"grid_forming": True}, "cannot have grid_forming"),
    ],
)
def test_a_wrong_session_is_named(rows, columns, text):
    assert [finding for finding in ems.check(with_a_car(*rows, **columns)) if text in finding]


def test_sessions_on_other_dates_than_the_profiles_are_pointed_out():
    with pytest.warns(ems.InputWarning, match="no session lies within the profiles"):
        run(with_a_car((100, 104, 20, 60)), end=START + pd.Timedelta(hours=1))


def test_a_zone_that_the_profiles_lack_and_a_target_as_a_fraction_are_warned_of():
    net = with_a_car((0, 4, 0.2, 0.8))
    with pytest.warns(ems.InputWarning, match="target_soc_percent is only 0.8%"):
        run(net)
    net = with_a_car((0, 4, 20, 60))
    net.ev_session["departure"] += "+02:00"
    with pytest.warns(ems.InputWarning, match="has a time zone and the profiles have none"):
        run(net)


def test_a_fleet_fills_the_cable_in_the_cheapest_hours():
    """Twenty cars need 200 kWh, and the cable carries 50 kW. The four cheapest hours cost 125 on average."""
    net = tied_site()
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 0.4), 0.001, 0.1, 0.1, 0, 0.05 / 0.4 / 3**0.5)
    for _ in range(20):
        ems.create_ev(net, 1, 0.01, 0.04, sessions((0, 8, 25, 50)), charge_efficiency_percent=100.0)
    result = run(net, hourly(8, network_model="balanced", opf_steps=5))
    assert result.summary["ev_short_mwh"] == 0 and set(result.steps.status) == {"optimal"}
    assert result.summary["cost_eur"] == pytest.approx(0.2 * 125, rel=0.06)


def test_a_fleet_waits_for_the_hours_that_pay_most():
    net = tied_site()
    for _ in range(20):
        ems.create_ev(net, 0, 0.01, 0.04, sessions((0, 6, 50, 60)), charge_efficiency_percent=100.0)
    series = profiles(
        ext_grid_0_buy_eur_per_mwh=[-10.0] * 4 + [-100.0] * 2, ext_grid_0_sell_eur_per_mwh=[-200.0] * 6
    )
    result = simulate(net, series, hourly(6, network_model="balanced", opf_steps=4))
    assert kw(result) == [0, 0, 0, 0, 10, 10]


def test_a_fleet_is_redispatched_though_some_cars_are_away():
    """The cable carries 50 kW. The house takes 20 kW more than was forecast, so the cars take that less."""
    net = tied_site()
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 0.4), 0.001, 0.1, 0.1, 0, 0.05 / 0.4 / 3**0.5)
    net.load.bus = 1
    for arrival in [0, 3] * 10:
        ems.create_ev(net, 1, 0.004, 0.04, sessions((arrival, 8, 25, 50)), charge_efficiency_percent=100.0)
    prices = {"ext_grid_0_buy_eur_per_mwh": [10.0] + [100.0] * 7}
    truth = profiles(load_0_p_mw=[0.025] + [0.005] * 7, **prices)
    forecast = profiles(load_0_p_mw=[0.005] * 8, **prices)
    result = simulate(net, truth, hourly(8, network_model="balanced", opf_steps=3), forecast=forecast)
    assert set(result.steps.status) == {"optimal"} and result.summary["ev_short_mwh"] == 0
    assert result["res_storage.p_mw"].iloc[0].sum() == pytest.approx(0.025, rel=0.01)


def cars_on_feeders(feeders, cars_on_each, stay):
    """Each cable carries 10 kW, and each car takes up to 10 kW. The cheapest hours come last."""
    net = tied_site()
    for _ in range(feeders):
        bus = pp.create_bus(net, 0.4)
        pp.create_line_from_parameters(net, 0, bus, 0.001, 0.1, 0.1, 0, 0.01 / 0.4 / 3**0.5)
        for _ in range(cars_on_each):
            ems.create_ev(net, bus, 0.01, 0.04, sessions(stay), charge_efficiency_percent=100.0)
    return net, profiles(ext_grid_0_buy_eur_per_mwh=[500.0, 450, 400, 350, 300, 50, 400, 400])


@pytest.mark.parametrize("keys", [{}, {"replan_minutes": 480}])
def test_cars_on_many_feeders_begin_in_time_from_the_first_plan_on(keys):
    """The two cars of each feeder need 52 of the 60 kWh that its cable can carry in their stay."""
    net, series = cars_on_feeders(14, 2, (0, 6, 10, 75))
    result = simulate(net, series, hourly(8, network_model="balanced", opf_steps=1, **keys))
    assert result.summary["ev_short_mwh"] == 0 and set(result.steps.status) == {"optimal"}


def test_a_cable_also_counts_in_a_late_hour_that_the_first_plan_leaves_unused():
    """The cars need 75 of the 80 kWh that it can carry. Without it, the last four hours would do."""
    net, _ = cars_on_feeders(1, 5, (0, 8, 10, 47.5))
    net.storage.max_p_mw = 0.004
    series = profiles(ext_grid_0_buy_eur_per_mwh=[500.0, 450, 400, 350, 300, 250, 200, 150])
    result = simulate(net, series, hourly(8, network_model="balanced", opf_steps=1))
    assert result.summary["ev_short_mwh"] == 0 and set(result.steps.status) == {"optimal"}


@pytest.mark.parametrize("cars", [4, 20])
@pytest.mark.parametrize("opf_steps", [2, 4])
def test_a_cable_counts_only_for_the_part_of_a_long_step_in_which_the_cars_are_there(cars, opf_steps):
    """They need 48 of the 60 kWh that it can carry. At first, they leave in the middle of a step."""
    net, series = cars_on_feeders(1, cars, (0, 6, 10, 10 + 120 / cars))
    keys = hourly(1, network_model="balanced", opf_steps=opf_steps, horizon_minutes=[60, 60, 60, 360, 60])
    result = simulate(net, series, keys)
    assert result.summary["ev_short_mwh"] == 0 and set(result.steps.status) == {"optimal"}


def test_of_a_fleet_that_leaves_short_the_message_gives_the_total():
    """Twenty cars want 200 kWh, and the cable brings 20."""
    net, series = cars_on_feeders(1, 20, (0, 2, 10, 35))
    result = simulate(net, series, hourly(4, network_model="balanced", opf_steps=2))
    assert "20 such rows of storage lack 0.18 MWh in all" in result.steps.message.iloc[1]
