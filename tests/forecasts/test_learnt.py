import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_microgrid_ems as ems
from benchmarks.learnt_forecast import simbench_year
from pp_microgrid_ems.inputs.profiles.names import is_switched
from pp_microgrid_ems.simulation.kinds import SCHEMA
from tests.sites import START, hourly, lossless_battery, near, profiles, simulate, tied_site

DAY = pd.Timedelta(days=1)


def site(days, start=START, tz=None, seed=0):
    """An office that goes by the clock, PV that goes by the sun, and an exporting feeder."""
    stamps = pd.date_range(start, periods=24 * days, freq="h", tz=tz)
    random = np.random.default_rng(seed)
    solar_hour = (stamps.tz_convert("UTC").hour + 1 if tz else stamps.hour).to_numpy()
    is_open = (stamps.weekday < 5) & (stamps.hour >= 8) & (stamps.hour < 17)
    columns = {
        "office": 0.2 + 0.6 * is_open + random.normal(0, 0.02, len(stamps)),
        "sun": np.sin((solar_hour - 6) * np.pi / 12).round(9).clip(0) * random.uniform(0.8, 1, len(stamps)),
        "load.0.q_mvar": -random.exponential(0.1, len(stamps)),
    }
    return pd.DataFrame(columns, stamps)


def test_it_beats_persistence_on_simbench_and_its_spread_covers_the_errors():
    year = simbench_year()[["G2-A_pload", "G4-B_pload", "H0-H_pload", "mv_rural_pload", "PV2", "WP7"]]
    forecast = ems.learnt_forecast(year)
    own, persistence, within = 0, 0, []
    for row in range(96 * 40, len(year) - 96, 96 * 15 + 29):
        truth = year.iloc[row : row + 96]
        found = forecast(truth.index[0], DAY).reindex(truth.index)
        errors = (found[year.columns] - truth).abs()
        own += errors.mean()
        persistence += (truth - year.iloc[row - 96 : row].to_numpy()).abs().mean()
        within.append(errors.to_numpy() <= 2 * found.filter(like=".std").to_numpy())
    assert (own / persistence).mean() < 0.8 and (own < persistence).all()
    assert 0.9 < np.mean(within) < 0.99


@pytest.mark.filterwarnings("error")
@settings(max_examples=25)
@given(
    rows=st.integers(1, 400), minutes=st.integers(0, 59), hours=st.integers(1, 60), seed=st.integers(0, 99)
)
def test_it_reads_only_the_past_and_keeps_the_signs_whatever_the_gaps(rows, minutes, hours, seed):
    random = np.random.default_rng(seed)
    history = site(20, seed=seed)
    now = history.index[rows] + pd.Timedelta(minutes=minutes)
    is_kept = (random.random(len(history)) < 0.9) | (history.index == START)
    history = history.mask((random.random(history.shape) < 0.1) & (history.index > START)[:, None])[is_kept]
    horizon = pd.Timedelta(hours=hours)
    found = ems.learnt_forecast(history)(now, horizon)
    assert found.equals(ems.learnt_forecast(history[history.index < now])(now, horizon))
    assert found.index[0] == now and found.index[-1] >= now + horizon
    assert np.isfinite(found.to_numpy()).all()
    assert (found.drop(columns="load.0.q_mvar") >= 0).all().all() and (found["load.0.q_mvar"] <= 0).all()


def test_it_knows_the_weekend_and_the_night():
    history = site(35)
    found = ems.learnt_forecast(history)(START + 32 * DAY, 3.5 * DAY)
    at_noon = found.office[found.index.hour == 12].tolist()
    assert at_noon == pytest.approx([0.8, 0.2, 0.2, 0.8], abs=0.05)
    assert (
        (found.loc[(found.index.hour <= 6) | (found.index.hour >= 18), ["sun", "sun.std"]] == 0).all().all()
    )


def test_it_starts_from_the_latest_value_and_grows_less_sure():
    random = np.random.default_rng(1)
    wind = [0.0]
    for _ in range(24 * 60):
        wind.append(0.95 * wind[-1] + random.normal(0, 0.03))
    history = profiles(wind=0.5 + np.append(wind[:-1], 0.25))
    found = ems.learnt_forecast(history)(history.index[-1] + DAY / 24, DAY)
    assert found.wind.iloc[0] == pytest.approx(0.5 + 0.95 * 0.25, abs=0.03)
    assert found["wind.std"].iloc[0] == pytest.approx(0.03, rel=0.5)
    assert found["wind.std"].iloc[-1] > 2 * found["wind.std"].iloc[0]


@pytest.mark.parametrize("monday", ["2024-04-01", "2024-10-28"])
def test_after_a_change_of_the_clock_demand_follows_the_clock_and_pv_the_sun(monday):
    history = site(40, pd.Timestamp(monday) - 35 * DAY, "Europe/Berlin")
    truth = history.loc[monday]
    found = ems.learnt_forecast(history)(truth.index[0], DAY).reindex(truth.index)
    assert (found.office - truth.office).abs().max() < 0.1
    assert ((found.sun > 0) == (truth.sun > 0)).all()


def test_a_tariff_repeats_exactly_and_a_switch_stays():
    stamps = site(20).index
    tariff = np.where((stamps.weekday < 5) & (stamps.hour == 18), 300.0, 100.0)
    history = profiles(ext_grid_0_buy_eur_per_mwh=tariff, switch_0_closed=(stamps.hour != 23) * 1.0)
    found = ems.learnt_forecast(history)(START + 11 * DAY, 2 * DAY).iloc[:-1]
    assert list(found) == list(history)
    assert found.iloc[:, 0].tolist() == tariff[11 * 24 : 13 * 24].tolist() and not found.iloc[:, 1].any()


def test_all_switches_and_positions_are_known_by_name():
    for table, columns in SCHEMA.items():
        for column in columns.values():
            if column.varies.name in ("BY_PROFILE", "FREELY") and (column.is_flag or column.stepwise):
                assert is_switched(f"{table}.0.{column.name}")


def test_a_load_that_is_back_from_a_pause_of_a_week_is_expected_to_stay():
    history = site(30)[["office"]]
    history.iloc[-24 * 8 - 2 : -2] = 0
    history.iloc[-2:] = 0.8
    assert ems.learnt_forecast(history)(START + 30 * DAY, DAY).office.iloc[0] > 0.2


def test_an_old_history_keeps_its_weekdays():
    found = ems.learnt_forecast(site(28))(START + (52 * 7 + 4) * DAY, 2 * DAY)
    assert found.office[found.index.hour == 12].tolist() == pytest.approx([0.8, 0.2], abs=0.05)


def test_with_no_past_it_says_so_and_text_is_refused():
    with pytest.warns(ems.InputWarning, match="no value before"):
        assert not ems.learnt_forecast(site(2))(START, DAY).to_numpy().any()
    with pytest.raises(ems.InputError, match=r'column "sun".*cloudy'):
        ems.learnt_forecast(site(1).assign(sun="cloudy"))


def office_with_a_battery():
    net = tied_site(1.0)
    net.load["profile"] = "office"
    ems.create_pv(net, 0, 0.5, profile="sun")
    lossless_battery(net, 0.3, 1.0)
    return net


def test_the_name_and_the_function_plan_alike_and_on_the_past_alone():
    net, series = office_with_a_battery(), site(4)
    span = {"start": START + 3 * DAY + DAY / 4, "end": START + 3.5 * DAY}
    by_name = simulate(net, series, hourly(6), forecast="learnt", **span)
    by_function = simulate(net, series, hourly(6), forecast=ems.learnt_forecast(series), **span)
    series[span["end"] :] *= 0.5
    with_another_future = simulate(net, series, hourly(6), forecast="learnt", **span)
    assert (by_name.steps.margin_up_mw > 0).all()
    for other in (by_function, with_another_future):
        for column in ("planned_load_mw", "margin_up_mw", "cost_eur"):
            assert other.steps[column].tolist() == near(by_name.steps[column].tolist())


@pytest.mark.parametrize("as_function", [False, True])
def test_a_run_may_begin_with_no_history_and_is_saved_with_its_forecast(as_function, recwarn):
    net, series = office_with_a_battery(), site(1).iloc[:4]
    forecast = ems.learnt_forecast(series) if as_function else "learnt"
    result = simulate(net, series, hourly(3), forecast=forecast)
    assert result.steps.planned_load_mw.iloc[:2].tolist() == near([series.office.iloc[0]] * 2)
    ems.EMSControl(net, series, hourly(3), forecast=forecast)
    loaded = pp.from_json_string(pp.to_json(net)).controller.object[0].forecast
    assert loaded.history.equals(series) if as_function else loaded == "learnt"
    assert not [warning for warning in recwarn if warning.category is ems.InputWarning]
