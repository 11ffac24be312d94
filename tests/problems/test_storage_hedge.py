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
@pytest.mark.parametrize(("std_mw", "charged_mw"), [(0.28, 0.0), (0.33, 1.0)])
def test_a_battery_waits_for_cheaper_sun_only_if_that_is_sure_enough(
    network_model, real_time, std_mw, charged_mw
):
    """The relative error is 2 std / 3. Waiting gains 5, and is charged 0.4 * 300 times its square."""
    result = first_step(
        *sunny_site(), {"sgen.0.p_mw": std_mw}, network_model=network_model, real_time=real_time
    )
    assert column(result, "res_storage.p_mw") == pytest.approx([charged_mw], abs=1e-3)


def test_the_books_and_the_price_of_the_step_are_the_tariffs():
    net, series = sunny_site()
    net.storage[["max_p_mw", "max_e_mwh"]] = 0.6
    result = first_step(net, series, {"sgen.0.p_mw": 0.9})
    assert column(result, "res_ext_grid.p_mw") == near([-0.4])
    assert result.steps[["cost_eur", "planned_cost_eur"]].iloc[0].tolist() == near([-2.0, -2.0])
    assert column(result, "res_bus.lam_p") == pytest.approx([5.0], abs=0.01)


def test_a_plan_that_is_followed_to_its_end_has_no_hedge():
    net, series = sunny_site()
    result = first_step(net, series, {"sgen.0.p_mw": 0.9}, replan_minutes=180)
    assert column(result, "res_storage.p_mw") == near([0.0])

    forecast = series.assign(**{"sgen.0.p_mw.std": 0.9})
    plan = ems.schedule(net, series, hourly(3, terminal_soc="free"), forecast=forecast)
    assert column(plan, "res_storage.p_mw") == near([0.0, 1.0, -1.0])


def test_no_energy_is_bought_in_place_of_a_forecast_surplus_however_unsure():
    """The night's 100 is dearer than the sun, though far below the 1,000 that its failure would cost."""
    net, _ = sunny_site()
    series = profiles(
        sgen_0_p_mw=[0.0, 1.0, 0.0],
        load_0_p_mw=[1.0, 0.0, 1.0],
        ext_grid_0_buy_eur_per_mwh=[100.0, 1000.0, 1000.0],
    )
    result = first_step(net, series, {"load.0.p_mw": 2.0})
    assert column(result, "res_storage.p_mw") == near([0.0])


@both_models
def test_energy_is_kept_for_a_later_deficit_however_unsure(network_model):
    """The battery's 1 MWh saves 200 in the first hour, or 205 in the second."""
    net = tied_site()
    ems.create_pv(net, 0, 2.0)
    lossless_battery(net, 1.0, 1.0, soc_percent=100.0)
    series = profiles(sgen_0_p_mw=[0.0] * 2, load_0_p_mw=[1.0] * 2, ext_grid_0_buy_eur_per_mwh=[200.0, 205.0])
    result = first_step(net, series, {"load.0.p_mw": 0.9}, network_model=network_model)
    assert column(result, "res_storage.p_mw") == pytest.approx([0.0], abs=1e-3)


def test_the_hedge_takes_the_prices_of_the_batterys_own_island():
    """Beside a second island whose tie would make the hedge worthless."""
    net, series = sunny_site()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4), buy_eur_per_mwh=1.0)
    result = first_step(net, series, {"sgen.0.p_mw": 0.33})
    assert column(result, "res_storage.p_mw") == near([1.0])
