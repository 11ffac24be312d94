import numpy as np
import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.nets import feeder
from tests.sites import column, engine, hourly, lossless_battery, near, profiles, simulate, tied_site

MODELS = ["copper_plate", "balanced", "unbalanced"]


@pytest.mark.parametrize("network_model", MODELS)
def test_a_foreseen_outage_is_prepared_for(network_model):
    net = tied_site(0.3)
    lossless_battery(net, 1.0, 1.0, soc_percent=0.0, grid_forming=True)
    series = profiles(ext_grid_0_in_service=[1, 0, 0, 1])
    result = simulate(net, series, hourly(4, network_model=network_model))
    assert column(result, "res_storage.p_mw")[:3] == near([0.6, -0.3, -0.3])
    assert set(result.steps.status) == {"optimal"}


@pytest.mark.parametrize("network_model", MODELS)
@pytest.mark.parametrize("cause", ["ext_grid_0_in_service", "switch_0_closed"])
@pytest.mark.parametrize("replan_minutes", [None, 240])
def test_an_unforeseen_outage_is_planned_for_at_once(network_model, cause, replan_minutes):
    net = feeder(2, km=0.1)
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    pp.create_switch(net, 0, 0, "l")
    pp.create_load(net, 1, 0.5, 0.1)
    engine(net, 1.0, 300, 10, bus=1, committed=False)
    settings = hourly(4, network_model=network_model, replan_minutes=replan_minutes)
    result = simulate(net, profiles(**{cause: [1, 0, 0, 1]}), settings, forecast=profiles(**{cause: [1] * 4}))
    assert column(result, "res_gen.p_mw") == pytest.approx([0, 0.5, 0.5, 0], abs=1e-3)
    assert set(result.steps.status) == {"optimal"}
    assert result.summary["violation_steps"] == 0


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
def test_in_an_outage_of_unknown_length_load_is_shed_as_late_as_it_can_be(network_model):
    net = tied_site(0.3)
    lossless_battery(net, 1.0, 1.0, soc_percent=70.0, grid_forming=True)
    actual, expected = profiles(ext_grid_0_in_service=[0, 0, 0, 1]), profiles(ext_grid_0_in_service=[1] * 4)
    result = simulate(net, actual, hourly(8, network_model=network_model), forecast=expected)
    assert result.steps.shed_mw.tolist() == near([0, 0, 0.2, 0])


def held_site(engine_mw):
    net = tied_site(0.5)
    lossless_battery(
        net, 1.0, 4.0, min_soc_percent=10.0, discharge_efficiency_percent=80.0, grid_forming=True
    )
    engine(net, 1.0, 900, 50, committed=False, min_down_time_h=1.0)
    net.gen.max_p_mw = engine_mw
    return net


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
@pytest.mark.parametrize(("engine_mw", "soc_percent"), [(0.1, 10 + 25.0), (0.3, 10 + 12.5), (0.5, 10.0)])
def test_island_hours_holds_what_the_engine_could_not_give(network_model, engine_mw, soc_percent):
    settings = hourly(1, island_hours=2, terminal_soc="free", network_model=network_model)
    result = simulate(held_site(engine_mw), profiles(load_0_p_mw=[0.5] * 4), settings)
    # 2 hours of (0.5 MW less the engine), at 80%, of 4 MWh
    assert column(result, "res_storage.soc_percent")[-1] == pytest.approx(soc_percent, abs=1e-3)


@pytest.mark.parametrize("begins", range(1, 7))
def test_an_outage_of_that_length_is_ridden_through_whenever_it_begins(begins):
    loads_mw, is_on = [0.2, 0.6, 0.3, 0.9, 0.8, 0.2, 0.7, 0.5, 0.5], np.ones(9)
    # Prices fall, so a battery that holds nothing back is emptied at once.
    series = {"load_0_p_mw": loads_mw, "ext_grid_0_buy_eur_per_mwh": 100.0 - np.arange(9)}
    expected = profiles(**series, ext_grid_0_in_service=is_on)
    is_on[begins : begins + 2] = 0
    actual = profiles(**series, ext_grid_0_in_service=is_on)
    net, settings = held_site(0.2), hourly(3, island_hours=2, terminal_soc="free", network_model="unbalanced")
    assert simulate(net, actual, settings, forecast=expected).summary["shed_mwh"] < 1e-6
    settings.island_hours = None
    assert begins < 3 or simulate(net, actual, settings, forecast=expected).summary["shed_mwh"] > 0.01


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
@pytest.mark.parametrize("columns", [{}, {"loss_rated_mw": 0.01}, {"loss_idle_mw": 0.002}])
def test_what_island_hours_held_is_not_rationed(network_model, columns):
    net = tied_site(0.05)
    pp.create_load(net, 0, 0.05, shed_eur_per_mwh=1000.0)
    lossless_battery(net, 0.2, 0.4, soc_percent=0.0, grid_forming=True, **columns)
    actual, expected = (profiles(ext_grid_0_in_service=[1, 1, 1, is_on, is_on, 1]) for is_on in (0, 1))
    settings = hourly(12, opf_steps=4, island_hours=2, terminal_soc="free", network_model=network_model)
    assert simulate(net, actual, settings, forecast=expected).summary["shed_mwh"] < 1e-6


def test_a_restored_controller_meets_an_island_that_it_has_never_seen():
    net = feeder(2, km=0.1)
    pp.create_switch(net, 0, 0, "l")
    pp.create_load(net, 1, 0.1)
    ems.create_battery(net, 1, 0.2, 1.0, grid_forming=True)
    settings = hourly(3, island_hours=1, network_model="balanced")
    ems.EMSControl(net, profiles(switch_0_closed=[1, 0]), settings, forecast=profiles(switch_0_closed=[1, 1]))
    pp.control.run_control(net, run=ems.runpp_3ph)
    net = pp.from_json_string(pp.to_json(net))
    pp.control.run_control(net, run=ems.runpp_3ph)
    assert net.res_storage.p_mw[0] == pytest.approx(-0.1, abs=1e-4)


def test_a_battery_too_weak_for_the_load_is_pointed_out():
    net = held_site(0.1)
    net.storage.min_p_mw = -0.3
    step = simulate(net, profiles(load_0_p_mw=[0.5]), hourly(1, island_hours=2)).steps.iloc[0]
    assert (step.status, step.message) == (
        "relaxed",
        "the island of bus 0 is 0.2 MWh short of island_hours, for want of energy or of power",
    )


def test_the_cigre_feeder_tied_to_a_grid_with_all_of_it_together():
    net, series, settings = ems.load_case("cigre_mv_microgrid")
    source = {"s_sc_max_mva": 100.0, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
    pp.create_ext_grid(net, 1, 1.02, sell_eur_per_mwh=40.0, peak_eur_per_mw=60.0, peak_base_mw=2.0, **source)
    net.storage[["soc_percent", "float_soc_percent", "float_p_mw"]] = [[85.0, 90.0, 0.03], [85.0, 90.0, 0.01]]
    series["ext_grid.0.buy_eur_per_mwh"] = np.where(series.index < "2016-05-10 10:35", 20.0, 220.0)
    expected = series.assign(**{"ext_grid.0.in_service": 1.0})
    series["ext_grid.0.in_service"] = ~(
        (series.index >= "2016-05-10 10:40") & (series.index < "2016-05-10 11:00")
    )
    result = simulate(
        net, series, settings, start="2016-05-10 10:00", end="2016-05-10 11:20", forecast=expected
    )

    assert set(result.steps.status) <= {"optimal", "relaxed"}
    assert result.summary["shed_mwh"] == result.summary["violation_steps"] == 0
    import_mw, is_out = result["res_ext_grid.p_mw"][0], ~series["ext_grid.0.in_service"][result.steps.index]
    assert (import_mw[is_out] == 0).all() and (import_mw[:8] > 0.5).all()
    assert (result["res_gen.committed"][is_out].sum(axis=1) > 0).all()
    cells_mw, floats = (
        result["res_storage.p_mw"] - result["res_storage.pl_mw"],
        result["res_storage.soc_percent"] > 90.01,
    )
    assert floats.any(axis=None)
    assert (cells_mw[floats].max() < net.storage.float_p_mw + 1e-6).all()
