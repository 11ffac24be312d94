import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import DFData, run_timeseries

import pp_microgrid_ems as ems
from pp_microgrid_ems.cli import main
from tests.sites import START, column, hourly, near, profiles, simulate, tied_site, write_case

LOADS = profiles(load_0_p_mw=[1.0, 2.0, 3.0, 4.0])


@pytest.mark.usefixtures("uncorrected")
def test_a_function_is_asked_at_each_step_and_the_plant_runs_on_the_truth():
    asked = []

    def forecast(now, horizon):
        asked.append((now, horizon))
        return pd.DataFrame({"load.0.p_mw": [10.0 * now.hour]}, [now])

    steps = simulate(tied_site(), LOADS, hourly(2), forecast=forecast).steps
    assert asked == [(stamp, pd.Timedelta(hours=2)) for stamp in LOADS.index]
    assert steps.planned_load_mw.tolist() == near([0, 10, 20, 30])
    assert steps.cost_eur.tolist() == near([100, 200, 300, 400])


@pytest.mark.usefixtures("uncorrected")
def test_persistence_takes_the_last_value_and_then_the_day_before():
    loads = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]
    result = simulate(
        tied_site(),
        profiles(360, load_0_p_mw=loads),
        hourly(1, horizon_minutes=[360] * 2),
        forecast="persistence",
    )
    # The very first step has no past, and so takes the present.
    assert result.steps.planned_load_mw.tolist() == near([1, 1, 2, 3, 1, 2, 3, 4])
    assert result.steps.load_mw.tolist() == near(loads)


def test_persistence_cannot_see_what_is_to_come():
    net, random = tied_site(), np.random.default_rng(0)
    ems.create_battery(net, 0, 1.0, 3.0)
    one = profiles(
        180, load_0_p_mw=random.uniform(0, 1, 16), ext_grid_0_buy_eur_per_mwh=random.uniform(0, 300, 16)
    )
    other = one.copy()
    other.iloc[11:] = 2 * one.iloc[11:].to_numpy()[::-1]
    settings = hourly(1, horizon_minutes=[180] * 8)

    def charge(series, forecast):
        return column(simulate(net, series, settings, forecast=forecast), "res_storage.p_mw")[:12]

    assert charge(one, "persistence") == near(charge(other, "persistence"))
    assert charge(one, None) != near(charge(other, None))


@pytest.mark.parametrize(
    ("forecast", "words"),
    [
        ("persistance", 'Did you mean "persistence"'),
        ([], "the list is empty"),
        ([LOADS, LOADS[:2]], r"forecast\[1\]: its stamps or columns differ"),
        (lambda now, horizon: None, r"forecast\(2024-06-03 00:00:00\): it returned None"),
        (lambda now, horizon: LOADS * np.nan, "the value is nan"),
        (lambda now, horizon: profiles(load_0_q_mvar=[1.0]), "gives its q_mvar, which the profiles do not"),
        (LOADS.assign(**{"load.0.p_mw.std": -1.0}), "Give at least 0"),
        (LOADS.assign(**{"load.7.p_mw.std": 1.0}), "net.load has no index 7"),
        ([LOADS.assign(**{"ext_grid.0.in_service": on}) for on in (0, 1)], "cannot differ between scenarios"),
    ],
)
def test_a_bad_forecast_is_refused(forecast, words):
    with pytest.raises(ems.InputError, match=words):
        simulate(tied_site(), LOADS, hourly(2), forecast=forecast)


def test_the_error_grows_with_lead_time_and_is_correlated_as_asked():
    truth = profiles(**{f"series {k}": np.ones(48) for k in range(4000)})
    forecast = ems.noisy_forecast(truth, 10, growth_h=2, correlation_h=4, seed=1)(
        START, pd.Timedelta(hours=24)
    )
    errors = forecast[truth.columns].to_numpy() - 1
    wanted = 0.1 * np.sqrt(1 - np.exp(-(np.arange(24) + 0.5) / 2))
    assert errors.std(axis=1)[:24] == pytest.approx(wanted, rel=0.05)
    assert forecast["series 0.std"][:24].tolist() == near(wanted * forecast["series 0"][:24])
    assert abs(errors.mean()) < 0.003
    assert np.corrcoef(errors[12], errors[16])[0, 1] == pytest.approx(np.exp(-1), abs=0.05)


def test_noise_is_seeded_and_spares_prices_switches_and_the_night():
    truth = profiles(pv=[0, 1.0, 1.0], ext_grid_0_buy_eur_per_mwh=50.0, ext_grid_0_in_service=1)
    one, same, other = (ems.noisy_forecast(truth, seed=seed)(START, "3h") for seed in (1, 1, 2))
    assert list(one) == ["pv", "pv.std"]
    assert one.equals(same)
    assert one.pv.iloc[0] == 0
    assert one.pv.iloc[1] != other.pv.iloc[1]
    for keys, words in (
        ({"error_percent": {"PV ": 5}}, 'Did you mean "pv"'),
        ({"growth_h": -1}, "growth_h is -1"),
    ):
        with pytest.raises(ems.InputError, match=words):
            ems.noisy_forecast(truth, **keys)


@pytest.mark.parametrize("forecast", ["persistence", ems.noisy_forecast(LOADS), [LOADS, 2 * LOADS]])
def test_a_saved_controller_keeps_its_forecast(forecast):
    net, settings = tied_site(), hourly(2, uncertainty={})
    expected = simulate(net, LOADS, settings, forecast=forecast).steps.planned_load_mw
    ems.EMSControl(net, LOADS, settings, forecast=forecast)
    run_timeseries(net, range(2), run=ems.runpp_3ph, verbose=False)
    net = pp.from_json_string(pp.to_json(net))
    run_timeseries(net, range(2, 4), run=ems.runpp_3ph, verbose=False)
    assert net.controller.object[0].steps.planned_load_mw.tolist() == near(expected.tolist())


@pytest.mark.usefixtures("uncorrected")
def test_a_function_is_copied_but_not_saved():
    net = tied_site()
    ems.EMSControl(net, LOADS, hourly(2), forecast=lambda now, horizon: 2 * LOADS)
    with pytest.warns(ems.InputWarning, match="is not saved"):
        loaded = pp.from_json_string(pp.to_json(net))
    with pytest.raises(ems.InputError, match="was not saved"):
        run_timeseries(loaded, range(1), verbose=False)
    loaded.controller.object[0].forecast = lambda now, horizon: 2 * LOADS
    for one in (loaded, copy.deepcopy(net)):
        run_timeseries(one, range(2), verbose=False)
        assert one.controller.object[0].steps.planned_load_mw.tolist() == near([2, 4])


def test_the_command_takes_persistence(tmp_path):
    case, out = write_case(tmp_path / "case", tied_site(), LOADS, hourly(2)), tmp_path / "out"
    assert main(["run", str(case), "--forecast", "persistence", "--out", str(out)]) == 0
    # From the second step on, the last value is 1 MW too low. The next plan adds that, faded by an hour.
    added_mw = np.exp(-1 / 3)
    assert ems.load_result(out).steps.planned_load_mw.tolist() == near([1, 1, 2 + added_mw, 3 + added_mw])


@pytest.mark.usefixtures("uncorrected")
def test_a_dated_forecast_begins_with_the_first_row_of_const_controls():
    net = tied_site()
    pp.control.ConstControl(net, "load", "p_mw", 0, "a", DFData(pd.DataFrame({"a": [1.0, 2.0, 3.0, 4.0]})))
    control = ems.EMSControl(net, settings=hourly(2), forecast=2 * LOADS)
    run_timeseries(net, range(4), run=ems.runpp_3ph, verbose=False)
    assert control.steps.planned_load_mw.tolist() == near([2, 4, 6, 8])


@pytest.mark.parametrize(
    ("forecast", "keys", "message"),
    [
        (LOADS.shift(-30, "D"), {}, "forecast: it ends at 2024-05-04 04:00"),
        (lambda now, horizon: LOADS.shift(-30, "D"), {}, "forecast: it ends at 2024-05-04 04:00"),
        (lambda now, horizon: LOADS, {"uncertainty": {}}, "the forecast has no spread"),
        ([k * LOADS.assign(**{"load.0.p_mw.std": 1}) for k in (1, 2)], {"uncertainty": {}}, ".std columns"),
    ],
)
def test_what_a_forecast_cannot_do_is_said_once(forecast, keys, message):
    with pytest.warns(ems.InputWarning) as caught:
        simulate(tied_site(), LOADS, hourly(2, **keys), forecast=forecast)
    assert sum(message in str(warning.message) for warning in caught) == 1


def test_a_function_with_other_arguments_is_refused():
    with pytest.raises(ems.InputError, match=r"f\(now, horizon\)"):
        simulate(tied_site(), LOADS, hourly(2), forecast=lambda now: LOADS)


def test_a_noisy_forecast_that_reaches_past_short_profiles_has_no_gap(recwarn):
    series = profiles(load_0_p_mw=[1.0] * 12)
    simulate(tied_site(), series, hourly(12), forecast=ems.noisy_forecast(series))
    assert not [warning for warning in recwarn if "gap" in str(warning.message)]
