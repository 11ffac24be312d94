"""Batteries rely less on a forecast the worse it is. Each threshold is worked out from docs/real_time.md."""

import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.sites import column, hourly, lossless_battery, near, profiles, simulate, tied_site

both_models = pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
both_modes = pytest.mark.parametrize("real_time", ["droop", "redispatch"])


def first_step(net, series, spreads, **keys):
    forecast = series.assign(**{f"{name}.std": std_mw for name, std_mw in spreads.items()})
    settings = hourly(len(series), terminal_soc="free", **keys)
    return simulate(net, series, settings, forecast=forecast, end=series.index[1])


def sunny_site():
    """The sun of the first hour sells at 5, and that of the second at 0. The third hour needs 1 MWh."""
    net = tied_site(price=300.0)
    ems.create_pv(net, 0, 1.0)
    lossless_battery(net, 1.0, 1.0, soc_percent=0.0)
    series = profiles(
        sgen_0_p_mw=[1.0, 1.0, 0.0], load_0_p_mw=[0.0, 0.0, 1.0], ext_grid_0_sell_eur_per_mwh=[5.0, 0.0, 0.0]
    )
    return net, series


@both_models
@both_modes
@pytest.mark.parametrize(("std_mw", "charged_mw"), [(0.40, 0.0), (0.47, 1.0)])
def test_a_battery_waits_for_cheaper_sun_only_if_that_is_sure_enough(
    network_model, real_time, std_mw, charged_mw
):
    """The relative error is 2 std / 3. Waiting gains 5, and is charged 0.2 * 300 times its square."""
    result = first_step(
        *sunny_site(), {"sgen.0.p_mw": std_mw}, network_model=network_model, real_time=real_time
    )
    assert column(result, "res_storage.p_mw") == pytest.approx([charged_mw], abs=1e-3)


def dull_site(pv_mw):
    """The battery's 1 MWh saves 200 in the first hour, or 205 in the second."""
    net = tied_site()
    ems.create_pv(net, 0, pv_mw)
    lossless_battery(net, 1.0, 1.0, soc_percent=100.0)
    prices = [200.0, 205.0]
    return net, profiles(sgen_0_p_mw=[0.0] * 2, load_0_p_mw=[1.0] * 2, ext_grid_0_buy_eur_per_mwh=prices)


@both_models
@pytest.mark.parametrize(
    ("pv_mw", "std_mw", "discharged_mw"), [(2.0, 0.32, 0.0), (2.0, 0.38, 1.0), (0.5, 0.38, 0.0)]
)
def test_stored_energy_is_used_early_where_the_sun_could_make_it_needless(
    network_model, pv_mw, std_mw, discharged_mw
):
    """Waiting gains 5, and is charged 0.2 * std**2 * 205. PV of half the load can bring no surplus."""
    result = first_step(*dull_site(pv_mw), {"load.0.p_mw": std_mw}, network_model=network_model)
    assert column(result, "res_storage.p_mw") == pytest.approx([-discharged_mw], abs=1e-3)


def test_the_books_and_the_price_of_the_step_are_the_tariffs():
    net, series = dull_site(2.0)
    series["load.0.p_mw"] = 1.5
    result = first_step(net, series, {"load.0.p_mw": 1.2})
    assert column(result, "res_ext_grid.p_mw") == near([0.5])
    assert result.steps[["cost_eur", "planned_cost_eur"]].iloc[0].tolist() == near([100.0, 100.0])
    assert column(result, "res_bus.lam_p") == pytest.approx([200.0], abs=0.01)


def test_a_plan_that_is_followed_to_its_end_has_no_hedge():
    result = first_step(*dull_site(2.0), {"load.0.p_mw": 0.9}, replan_minutes=120)
    assert column(result, "res_storage.p_mw") == near([0.0])


def test_an_island_with_no_tie_has_no_hedge_from_the_tie_of_another():
    """The engine's 200 and 205 take the place of the tariff."""
    net = tied_site(price=1000.0)
    bus = pp.create_bus(net, 0.4)
    pp.create_load(net, bus, 1.0)
    ems.create_pv(net, bus, 2.0)
    ems.create_diesel(net, bus, 5.0, min_p_mw=0.0, fuel_eur_per_mwh=200.0, no_load_eur_per_h=0.0)
    lossless_battery(net, 0.5, 0.5, bus=bus, soc_percent=100.0)
    series = profiles(sgen_0_p_mw=[0.0] * 2, load_1_p_mw=[1.0] * 2, poly_cost_0_cp1_eur_per_mw=[200.0, 205.0])
    result = first_step(net, series, {"load.1.p_mw": 0.55}, risk_percent=50)
    assert column(result, "res_storage.p_mw") == near([0.0])
