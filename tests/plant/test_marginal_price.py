"""`marginal_eur_per_mwh` against the cost of one more MWh, worked out by hand or by a second run."""

import numpy as np
import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.sites import engine, hourly, lossless_battery, one_bus, profiles, simulate, tied_site


def prices(result):
    return result.steps.marginal_eur_per_mwh.tolist()


def two_engines():
    net = one_bus()
    engine(net, 0.1, 100, committable=False)
    engine(net, 0.1, 400, committable=False)
    return net


@pytest.mark.parametrize("keys", [{}, {"network_model": "unbalanced"}, {"strategy": "load_following"}])
def test_it_is_the_price_of_the_engine_that_would_give_more(keys):
    result = simulate(two_engines(), profiles(load_0_p_mw=[0.05, 0.1, 0.15, 0.25]), hourly(2, **keys))
    assert prices(result) == pytest.approx([100, 400, 400, np.nan], abs=0.5, nan_ok=True)


def test_the_incremental_cost_is_the_mean_over_what_was_bought():
    result = ems.schedule(two_engines(), profiles(load_0_p_mw=[0.15]), hourly(1))
    assert result.steps.incremental_eur_per_mwh.iloc[0] == pytest.approx((0.1 * 100 + 0.05 * 400) / 0.15)
    assert prices(result) == pytest.approx([400], abs=0.01)


@pytest.mark.parametrize("real_time", ["redispatch", "droop"])
def test_it_follows_what_happens_and_not_the_forecast(real_time):
    settings = hourly(1, real_time=real_time)
    result = simulate(
        two_engines(), profiles(load_0_p_mw=[0.19]), settings, forecast=profiles(load_0_p_mw=[0.05])
    )
    assert prices(result) == pytest.approx([400])


def test_it_is_the_price_of_import_of_export_or_of_curtailed_sun():
    net = tied_site(0.1, price=200.0)
    net.ext_grid[["sell_eur_per_mwh", "min_p_mw"]] = [50.0, -0.1]
    ems.create_pv(net, 0, 1.0, profile="sun")
    result = simulate(net, profiles(sun=[0.0, 0.1, 0.15, 0.5]), hourly(1))
    assert prices(result) == pytest.approx([200, 200, 50, 0], abs=1e-3)


def test_energy_from_a_battery_costs_what_it_took_to_charge():
    net = tied_site()
    lossless_battery(net, 1.0, 2.0, charge_efficiency_percent=80.0)
    series = profiles(load_0_p_mw=[0.1, 0.1], ext_grid_0_buy_eur_per_mwh=[100.0, 300])
    assert prices(ems.schedule(net, series, hourly(2))) == pytest.approx([100, 100 / 0.8], abs=0.01)


def test_behind_a_full_line_it_is_the_local_engines_price():
    net = tied_site()
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 0.4), 0.01, 0.1, 0.01, 0, 0.05 / 0.4 / 3**0.5)
    net.load.bus = 1
    ems.create_pv(net, 1, 0.1, profile="on", min_q_mvar=0.0, max_q_mvar=0.0)
    net.sgen[["profile", "controllable"]] = [None, True]
    pp.create_poly_cost(net, 0, "sgen", 400)
    result = simulate(net, profiles(load_0_p_mw=[0.02, 0.08]), hourly(1, network_model="balanced"))
    assert prices(result) == pytest.approx([100, 400], abs=0.5)
