"""Under persistence, later steps cost the mean bill of the last days. Thresholds are worked out by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_microgrid_ems as ems
from tests.sites import column, lossless_battery, profiles, simulate, tied_site

BRIGHT, DULL = 1.0, 0.0


def site(past_suns, night_price):
    """A day is a night, a noon and an evening of eight hours each. The battery holds the evening's load."""
    net = tied_site()
    ems.create_pv(net, 0, 1.0)
    lossless_battery(net, 0.1, 0.8, soc_percent=0.0)
    suns = [*past_suns, DULL]
    series = profiles(
        480,
        sgen_0_p_mw=np.outer(suns, [0, 1, 0]).ravel(),
        load_0_p_mw=[0.0, 0.0, 0.1] * len(suns),
        ext_grid_0_buy_eur_per_mwh=[night_price, 300.0, 400.0] * len(suns),
    )
    return net, series


def tonight(net, series, **keys):
    chosen = ems.Settings(horizon_minutes=[480] * 3, terminal_soc="free", mip_gap=0.0, **keys)
    return simulate(net, series, chosen, forecast="persistence", start=series.index[-3], end=series.index[-2])


def is_filled(result):
    (charge_mw,) = column(result, "res_storage.p_mw")
    assert charge_mw < 1e-4 or charge_mw > 0.098
    return charge_mw > 0.098


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
@pytest.mark.parametrize("real_time", ["droop", "redispatch"])
@pytest.mark.parametrize(
    ("past_suns", "noon_price"),
    [
        ([DULL], 300),
        ([BRIGHT, DULL, BRIGHT, DULL], 150),
        ([BRIGHT, DULL, DULL], 200),
        # Only a week counts.
        ([DULL] * 3 + [BRIGHT] * 6 + [DULL], 300 / 7),
    ],
)
def test_the_night_is_used_if_it_is_cheaper_than_the_mean_noon(
    network_model, real_time, past_suns, noon_price
):
    keys = {"network_model": network_model, "real_time": real_time}
    assert is_filled(tonight(*site(past_suns, noon_price - 3), **keys))
    assert not is_filled(tonight(*site(past_suns, noon_price + 3), **keys))


def test_the_books_and_the_planned_figures_go_by_the_tariff_and_by_yesterday():
    result = tonight(*site([BRIGHT, BRIGHT, DULL], 90.0))
    assert result.steps[["cost_eur", "planned_cost_eur"]].iloc[0].tolist() == pytest.approx(
        [72, 72], abs=0.01
    )
    assert column(result, "res_bus.lam_p") == pytest.approx([90], abs=0.1)


@pytest.mark.parametrize(("name", "value"), [("max_p_mw", 0.099), ("peak_eur_per_mw", 1.0)])
def test_no_sun_is_counted_on_where_the_battery_is_needed_for_more_than_the_bill(name, value):
    net, series = site([BRIGHT, BRIGHT, DULL], 200.0)
    assert not is_filled(tonight(net, series))
    net.ext_grid[name] = value
    assert is_filled(tonight(net, series))


@pytest.mark.parametrize(("line_mw", "is_needed"), [(0.099, True), (0.101, False)])
def test_nor_where_a_line_cannot_carry_the_load(line_mw, is_needed):
    net, series = site([BRIGHT, BRIGHT, DULL], 200.0)
    vn_kv = net.bus.vn_kv[0]
    net.ext_grid.bus = pp.create_bus(net, vn_kv)
    pp.create_line_from_parameters(net, 1, 0, 0.01, 0.1, 0.1, 0.0, line_mw / (np.sqrt(3) * vn_kv))
    assert is_filled(tonight(net, series, network_model="balanced")) == is_needed


@pytest.mark.parametrize(("import_mw", "is_needed"), [(0.115, True), (0.125, False)])
def test_a_heat_pump_counts_towards_the_import_limit(import_mw, is_needed):
    net, series = site([BRIGHT, BRIGHT, DULL], 200.0)
    net.ext_grid["max_p_mw"] = import_mw
    ems.create_heat_pump(net, 0, 0.02, 3.0, 0.01, heat_mw=0.003)
    assert is_filled(tonight(net, series)) == is_needed


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
@pytest.mark.parametrize(("export_mw", "noon_price"), [(2.0, 160), (0.5, 100)])
def test_sun_beyond_the_export_limit_is_free(network_model, export_mw, noon_price):
    for change in (-3, 3):
        net, series = site([BRIGHT, BRIGHT, DULL], noon_price + change)
        net.ext_grid[["min_p_mw", "sell_eur_per_mwh"]] = -export_mw, 90.0
        assert is_filled(tonight(net, series, network_model=network_model)) == (change < 0)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_outage_of_an_unlimited_tie():
    net, series = site([BRIGHT, BRIGHT, DULL], 200.0)
    net.storage[["grid_forming", "soc_percent"]] = True, 50.0
    series["load.0.p_mw"] = 0.01
    series["ext_grid.0.in_service"] = np.arange(len(series)) < 6
    assert column(tonight(net, series), "res_storage.p_mw") == pytest.approx([-0.01], abs=1e-6)


@pytest.mark.parametrize("other_peak_eur_per_mw", [0.0, 1.0])
def test_each_island_goes_by_its_own_sun_and_tariff(other_peak_eur_per_mw):
    net, series = site([BRIGHT, BRIGHT, DULL], 200.0)
    bus = pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, bus, peak_eur_per_mw=other_peak_eur_per_mw)
    pp.create_load(net, bus, 0.0)
    lossless_battery(net, 0.1, 0.8, bus, soc_percent=0.0)
    series["load.1.p_mw"] = series["load.0.p_mw"]
    series["ext_grid.1.buy_eur_per_mwh"] = series["ext_grid.0.buy_eur_per_mwh"]
    assert tonight(net, series)["res_storage.p_mw"].iloc[0].tolist() == pytest.approx([0, 0.1], abs=1e-3)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.integers(7, 12))
def test_no_later_value_is_read_by_a_plan_of_two_days(seed, last):
    random = np.random.default_rng(seed)
    net, series = site(random.uniform(0, 0.2, 4), 150.0)
    changed = series.copy()
    changed.iloc[last + 1 :, :2] = random.uniform(0, 0.2, changed.iloc[last + 1 :, :2].shape)
    chosen = ems.Settings(horizon_minutes=[480] * 6, network_model="copper_plate")
    first, second = (simulate(net, each, chosen, forecast="persistence") for each in (series, changed))
    pd.testing.assert_frame_equal(*(each["res_storage.p_mw"][: last + 1] for each in (first, second)))
