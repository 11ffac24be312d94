import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_microgrid_ems as ems
from tests.sites import column, hourly, near, profiles, simulate, tied_site


def site(energy_mwh, start_h, end_h, **columns):
    net = tied_site()
    window = {"energy_mwh": energy_mwh, "window_start_h": start_h, "window_end_h": end_h}
    pp.create_load(net, 0, 0.0, controllable=True, max_p_mw=1.0, name="vehicle", **window | columns)
    return net


@pytest.mark.parametrize("run", [ems.schedule, simulate])
def test_the_energy_comes_in_the_cheapest_hours_of_its_window(model, run):
    series = profiles(ext_grid_0_buy_eur_per_mwh=[10, 60, 30, 50, 40, 10])
    result = run(site(2.0, 1.0, 4.5), series, hourly(6, opf_steps=2, **model))
    # The window holds only half of the fifth hour.
    assert column(result, "res_load.p_mw", 1) == near([0, 0, 1.0, 0.5, 0.5, 0])
    assert result.summary["cost_eur"] == pytest.approx(30 + 25 + 20, abs=1e-3)


@pytest.mark.parametrize("horizon", [[60], [60, 120, 180, 360]])
def test_a_window_over_midnight_is_met_each_night_and_across_a_clock_change(horizon):
    stamps = pd.date_range("2016-10-28 12:00", periods=49, freq="h", tz="Europe/Berlin")
    series = pd.DataFrame(
        {"ext_grid.0.buy_eur_per_mwh": np.random.default_rng(0).uniform(-20, 100, 49)}, stamps
    )
    power_mw = simulate(site(3.5, 22.0, 6.0), series, hourly(1, horizon_minutes=horizon))["res_load.p_mw"][1]
    assert power_mw[(stamps.hour >= 6) & (stamps.hour < 22)].abs().max() < 1e-9
    assert [power_mw[:24].sum(), power_mw[24:].sum()] == near([3.5, 3.5])


def test_a_pump_that_runs_in_one_block(model):
    block = {"committable": True, "committed": False, "min_p_mw": 1.0, "min_up_time_h": 2.0}
    series = profiles(ext_grid_0_buy_eur_per_mwh=[10, 90, 30, 40, 90, 90])
    plan = ems.schedule(site(2.0, 0.0, 5.0, **block), series, hourly(6, **model))
    assert column(plan, "res_load.p_mw", 1) == near([0, 0, 1, 1, 0, 0])


def test_what_cannot_be_delivered_is_named(model):
    net = site(2.0, 0.0, 2.0)
    net.ext_grid["max_p_mw"] = 0.8
    steps = simulate(net, profiles(load_0_p_mw=[0.0] * 2), hourly(2, **model)).steps
    assert steps.status.iloc[1] == "relaxed"
    assert 'load 1 ("vehicle") gets 0.4 MWh less than its energy_mwh' in steps.message.iloc[1]


def test_a_need_that_cannot_fit_is_refused():
    assert "does not fit into the window" in ems.check(site(3.0, 23.0, 1.0))[0]
