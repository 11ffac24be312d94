import numpy as np
import pytest

import pp_microgrid_ems as ems
from tests.sites import column, engine, hourly, lossless_battery, near, one_bus, profiles, simulate, tied_site


@pytest.mark.parametrize(("wear", "cycled_mw"), [(49.0, 1.0), (51.0, 0.0)])
def test_wear_is_paid_both_ways(model, wear, cycled_mw):
    net = tied_site(1.0)
    lossless_battery(net, 1.0, 4.0, wear_eur_per_mwh=wear)
    plan = ems.schedule(net, profiles(ext_grid_0_buy_eur_per_mwh=[100, 200]), hourly(2, **model))
    assert column(plan, "res_storage.p_mw") == near([cycled_mw, -cycled_mw])
    assert plan.summary["cost_eur"] == pytest.approx(300 - cycled_mw * (100 - 2 * wear), abs=1e-3)


def test_self_discharge_is_made_up_at_the_lowest_level(model):
    net = tied_site()
    lossless_battery(
        net,
        1.0,
        1.0,
        soc_percent=25.0,
        min_soc_percent=20.0,
        self_discharge_mw=0.02,
        charge_efficiency_percent=80.0,
    )
    series = profiles(ext_grid_0_buy_eur_per_mwh=[400, 300, 200, 100, 50])
    result = simulate(net, series, hourly(2, terminal_soc="free", **model), end=series.index[4])
    assert column(result, "res_storage.p_mw") == near([0, 0, 0.01 / 0.8, 0.02 / 0.8])
    assert column(result, "res_storage.soc_percent") == pytest.approx([23, 21, 20, 20], abs=1e-3)
    assert set(result.steps.status) == {"optimal"}


def test_a_battery_that_cannot_charge_leaks_until_it_is_empty(model):
    net = one_bus()
    engine(net, 1.0, 100)
    lossless_battery(net, 1.0, 1.0, soc_percent=3.0, self_discharge_mw=0.02)
    result = simulate(net, profiles(load_0_p_mw=[1.0] * 3), hourly(2, terminal_soc="free", **model))
    assert column(result, "res_storage.soc_percent") == pytest.approx([1, 0, 0], abs=1e-3)
    assert result.summary["shed_mwh"] == 0
    assert "fallback" not in set(result.steps.status)


def test_limits_that_vary_over_time(model):
    net = tied_site(1.0)
    lossless_battery(net, 1.0, 1.0, soc_percent=0.0)
    series = profiles(
        ext_grid_0_buy_eur_per_mwh=[100, 200, 300, 400],
        storage_0_max_p_mw=[0.3, 1, 1, 1],
        storage_0_max_soc_percent=[100, 60, 100, 100],
        storage_0_min_soc_percent=[0, 0, 90, 0],
    )
    plan = ems.schedule(net, series, hourly(4, **model))
    assert column(plan, "res_storage.soc_percent") == pytest.approx([30, 60, 100, 0], abs=1e-3)


def gradient_site():
    net = tied_site(2.0)
    lossless_battery(net, 1.0, 10.0, soc_percent=45.0, max_step_percent=25.0)
    return net


def test_the_gradient_limit_holds_until_the_battery_is_nearly_empty(model):
    series = profiles(ext_grid_0_buy_eur_per_mwh=[100.0] * 8)
    result = simulate(gradient_site(), series, hourly(1, terminal_soc="free", **model))
    # After 3.5 MWh, an hour at full power is left. From there it may stop at once.
    assert column(result, "res_storage.p_mw") == near([-0.25, -0.5, -0.75, -1, -1, -1, 0, 0])
    assert set(result.steps.status) == {"optimal"}


def test_a_plan_counts_on_that_freedom_too(model):
    series = profiles(ext_grid_0_buy_eur_per_mwh=[100.0] * 6 + [1.0] * 2)
    plan = ems.schedule(gradient_site(), series, hourly(8, terminal_soc="free", **model))
    assert column(plan, "res_storage.p_mw") == near([-0.25, -0.5, -0.75, -1, -1, -1, 0, 0])


def test_a_battery_that_rests_near_its_limit_is_not_frozen(model):
    net = gradient_site()
    net.storage.soc_percent = 0.0
    result = simulate(net, profiles(ext_grid_0_buy_eur_per_mwh=[-10.0] * 3), hourly(1, **model))
    assert column(result, "res_storage.p_mw") == near([0.25, 0.5, 1.0])


def charger_site(**columns):
    net = tied_site(**columns)
    lossless_battery(net, 1.0, 2.0, soc_percent=20.0, float_soc_percent=80.0, float_p_mw=0.15)
    return net


def test_above_its_threshold_a_battery_charges_at_float_power(model):
    series = profiles(ext_grid_0_buy_eur_per_mwh=[-50, -40, -30, -20, -10, 100, 1])
    net = charger_site(load_mw=2.0)
    for run in (ems.schedule, simulate):
        result = run(net, series, hourly(6, terminal_soc="free", **model))
        assert column(result, "res_storage.p_mw")[:6] == near([1.0, 0.2, 0.15, 0.15, 0.1, -1.0])


@pytest.mark.parametrize(("float_policy", "import_mw", "curtailed_mw"), [(False, 0.5, 0.4), (True, 0.1, 0.0)])
def test_the_policy_forbids_curtailment_until_the_battery_is_full(
    model, float_policy, import_mw, curtailed_mw
):
    net = charger_site(load_mw=0.5)
    net.storage[["min_p_mw", "max_p_mw"]] = 0.0
    ems.create_pv(net, 0, 0.4, profile="sun")
    series = profiles(sun=[1.0], ext_grid_0_buy_eur_per_mwh=[-10.0])
    result = simulate(net, series, hourly(1, float_policy=float_policy, **model))
    assert (result["res_ext_grid.p_mw"].iat[0, 0], result.steps.curtailed_mw.iloc[0]) == near(
        (import_mw, curtailed_mw)
    )


@pytest.mark.parametrize(("float_policy", "import_mw"), [(False, 0.65), (True, 0.0)])
def test_the_policy_forbids_import_while_it_is_full(model, float_policy, import_mw):
    net = charger_site(load_mw=0.5)
    net.storage.soc_percent = 90.0
    engine(net, 1.0, 300, committable=False)
    result = simulate(
        net, profiles(ext_grid_0_buy_eur_per_mwh=[-10.0]), hourly(1, float_policy=float_policy, **model)
    )
    np.testing.assert_allclose(result["res_ext_grid.p_mw"], import_mw, atol=1e-5)
