"""A limit or a deadline that falls within a long step of the horizon is still kept."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_microgrid_ems as ems
from tests.sites import column, hourly, lossless_battery, near, profiles, simulate, tied_site

# Quarter hours, and then long steps.
COARSE = {"horizon_minutes": [15, 15, 30, 60, 120, 120]}
STEPS = 24


def falling_prices(**columns):
    """Each hour is cheaper than the one before, so a plan does all as late as it believes it may."""
    return profiles(15, ext_grid_0_buy_eur_per_mwh=np.linspace(300, 100, 2 * STEPS), **columns)


def in_rows(rows, value, otherwise):
    return np.where(np.isin(np.arange(2 * STEPS), rows), value, otherwise)


@settings(max_examples=12)
@given(row=st.integers(8, STEPS - 1), length=st.integers(1, 3), is_floor=st.booleans())
def test_a_floor_or_a_ceiling_of_charge_is_met_in_time(row, length, is_floor):
    """0.8 MWh at 0.4 MW take eight quarter hours."""
    net = tied_site(1.0)
    lossless_battery(net, 0.4, 1.0, soc_percent=10.0 if is_floor else 90.0)
    rows = range(row, row + length)
    series = falling_prices(storage_0_min_soc_percent=in_rows(rows, 90.0, 0.0))
    if not is_floor:
        series = profiles(
            15,
            ext_grid_0_buy_eur_per_mwh=np.linspace(100, 300, 2 * STEPS),
            storage_0_max_soc_percent=in_rows(rows, 10.0, 100.0),
        )
    result = simulate(net, series, hourly(1, **COARSE, terminal_soc="free"), end=series.index[row + length])
    assert column(result, "res_storage.soc_percent")[row:] == pytest.approx([90 if is_floor else 10] * length)
    assert result.steps.violations.sum() == 0


def test_a_short_limit_on_import_is_prepared_for():
    net = tied_site(1.0)
    lossless_battery(net, 1.0, 0.25, soc_percent=0.0)
    series = falling_prices(ext_grid_0_max_p_mw=in_rows([13], 0.0, 1.1))
    result = simulate(net, series, hourly(1, **COARSE, terminal_soc="free"), end=series.index[15])
    assert result.summary["shed_mwh"] < 1e-6
    assert column(result, "res_storage.p_mw")[13] == near(-1.0)


@pytest.mark.parametrize("strategy", ["optimal", "load_following"])
@pytest.mark.parametrize("leaves", [9, 14, 19])
def test_a_vehicle_that_leaves_early_is_charged_by_then(strategy, leaves):
    net = tied_site()
    pp.create_load(net, 0, 0.0, controllable=True, max_p_mw=0.4, energy_mwh=0.7, window_end_h=6)
    series = falling_prices(load_1_in_service=np.arange(2 * STEPS) < leaves)
    result = simulate(net, series, hourly(1, **COARSE, strategy=strategy), end=series.index[STEPS])
    expected = [0] * (leaves - 7) + [0.4] * 7 + [0] * (STEPS - leaves)
    assert column(result, "res_load.p_mw", 1) == near(expected)


@pytest.mark.parametrize("strategy", ["optimal", "load_following"])
@pytest.mark.parametrize(("energy_mwh", "quarters"), [(0.25, 3), (0.3, 3), (0.31, 4)])
def test_an_on_off_load_gets_its_energy_in_the_fewest_whole_steps(strategy, energy_mwh, quarters):
    net = tied_site()
    on_off = {"min_p_mw": 0.4, "max_p_mw": 0.4, "committable": True, "committed": False}
    pp.create_load(net, 0, 0.0, controllable=True, energy_mwh=energy_mwh, window_end_h=4.25, **on_off)
    series = falling_prices()
    result = simulate(net, series, hourly(1, **COARSE, strategy=strategy), end=series.index[20])
    assert sorted(column(result, "res_load.p_mw", 1)) == near([0] * (20 - quarters) + [0.4] * quarters)
    assert set(result.steps.status) == {"optimal"}


def test_a_schedule_splits_its_steps_only_if_it_must():
    net = tied_site(1.0)
    lossless_battery(net, 0.4, 1.0, soc_percent=10.0)
    loose = falling_prices(storage_0_min_soc_percent=in_rows([18], 50.0, 0.0))
    assert len(ems.schedule(net, loose, hourly(1, **COARSE)).steps) == 6
    tight = falling_prices(storage_0_min_soc_percent=in_rows([10], 100.0, 0.0))
    plan = ems.schedule(net, tight, hourly(1, **COARSE))
    assert plan["res_storage.soc_percent"][0][tight.index[10]] == pytest.approx(100)
    assert set(plan.steps.status) == {"optimal"}
