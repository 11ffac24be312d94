import copy
import signal
import threading

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import pp_microgrid_ems as ems
from pp_microgrid_ems.algebra.program import Program
from pp_microgrid_ems.solvers.nlp import Nlp
from tests.nets import add_line, add_trafo, feeder
from tests.sites import START, column, engine, hourly, lossless_battery, one_bus, profiles, simulate, village


@pytest.fixture(scope="module")
def cigre():
    return ems.load_case("cigre_mv_microgrid")


def test_the_cigre_day(cigre):
    result = simulate(*cigre)
    steps = result.steps
    assert steps.status.tolist() == ["optimal"] * 288
    assert not steps[["shed_mw", "emergency_starts", "emergency_stops", "violations"]].any(axis=None)
    for phase in "abc":
        assert (np.abs(result[f"res_bus_3ph.vm_{phase}_pu"] - 1) < 0.05 + 1e-6).all(axis=None)
    assert result["res_trafo_3ph.loading_percent"].max(axis=None) < 100 + 1e-3
    np.testing.assert_allclose(steps.cost_eur, steps.planned_cost_eur, rtol=1e-6)
    assert (steps.commitment_s + steps.opf_s + steps.power_flow_s <= steps.solve_s).all()


def test_the_opfs_first_step_is_what_the_plant_does(cigre):
    net, series, settings = cigre
    settings = ems.Settings(**dict(settings) | {"horizon_minutes": [5] * 6 + [15] * 6})
    plan = ems.schedule(net, series, settings, start="2016-05-10 12:00")
    plant = simulate(net, series, settings, start="2016-05-10 12:00", end="2016-05-10 12:05")
    for name in (f"res_bus_3ph.vm_{phase}_pu" for phase in "abc"):
        np.testing.assert_allclose(plan[name].iloc[0], plant[name].iloc[0], atol=1e-4)


@pytest.mark.parametrize("run", [ems.schedule, simulate])
def test_the_callers_net_and_profiles_stay_as_they_were(run):
    net, series, settings = village()
    before, series_before = copy.deepcopy(net), series.copy()
    run(net, series, settings)
    assert pp.to_json(net) == pp.to_json(before)
    pd.testing.assert_frame_equal(series, series_before)


def test_the_same_input_gives_the_same_result():
    first, second = simulate(*village()), simulate(*village())
    assert all(first[name].equals(second[name]) for name in first)


def test_a_result_opens_as_it_was_saved(tmp_path):
    result = ems.schedule(*village())
    result.steps.loc[START, "message"] = '=HYPERLINK("x")'
    result.save(tmp_path)
    assert ems.load_result(tmp_path) == result
    assert ems.load_result(tmp_path).summary == result.summary
    assert pd.read_csv(tmp_path / "steps.csv").message[0].startswith("'=")
    (tmp_path / "res_gen" / "p_mw.csv").unlink()
    with pytest.raises(ems.InputError, match="not a whole saved result"):
        ems.load_result(tmp_path)


@pytest.mark.parametrize(
    ("minutes", "expected"), [(5, [5] * 6 + [15] * 6 + [30] * 6 + [60] * 19), (60, [60] * 24)]
)
def test_the_default_horizon_is_a_day_of_growing_steps(minutes, expected):
    plan = ems.schedule(one_bus(utility=True), profiles(minutes, load_0_p_mw=[1.0] * 3))
    assert ((plan.steps.index - START) / pd.Timedelta("1min")).tolist() == np.cumsum(
        [0, *expected[:-1]]
    ).tolist()


def test_a_long_step_takes_the_mean_and_any_outage():
    net = one_bus(utility=True)
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    engine(net, 5.0, 50)
    series = profiles(30, load_0_p_mw=[1, 2, 3, 5], gen_0_in_service=[1, 1, 1, 0])
    plan = ems.schedule(net, series, hourly(1, horizon_minutes=[45, 75, 60]))
    assert column(plan, "res_load.p_mw") == pytest.approx([4 / 3, (2 + 6 + 10) / 5, 5])
    assert column(plan, "res_gen.p_mw") == pytest.approx([4 / 3, 0, 0])


def test_past_the_last_row_the_last_day_repeats():
    series = profiles(60, load_0_p_mw=np.arange(30.0))
    plan = ems.schedule(one_bus(utility=True), series, hourly(4), start=series.index[28])
    assert column(plan, "res_load.p_mw") == pytest.approx([28, 29, 6, 7])


def test_simbench_style_names_drive_p_and_q_apart_in_any_letter_case():
    net = one_bus(utility=True)
    net.load[["p_mw", "q_mvar", "profile"]] = 2.0, 1.0, "H0"
    plan = ems.schedule(net, profiles(h0_pload=[0.5], H0_QLOAD=[0.25]), hourly(1, network_model="balanced"))
    assert (plan["res_load.p_mw"].iat[0, 0], plan["res_load.q_mvar"].iat[0, 0]) == pytest.approx((1.0, 0.25))


def split_site():
    net = feeder(3)
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    pp.create_switch(net, 1, 1, "l")
    pp.create_load(net, 2, 0.5, 0.1)
    return net


@pytest.mark.parametrize("network_model", ["copper_plate", "balanced", "unbalanced"])
def test_a_switch_makes_an_island_that_its_engine_takes_over(network_model):
    net = split_site()
    engine(net, 1.0, 300, 10, bus=2, committed=False)
    result = simulate(net, profiles(switch_0_closed=[1, 0, 0, 1]), hourly(3, network_model=network_model))
    assert column(result, "res_gen.p_mw") == pytest.approx([0, 0.5, 0.5, 0], abs=1e-3)
    assert set(result.steps.status) == {"optimal"}


def test_load_that_no_source_reaches_is_shed_and_named():
    result = simulate(split_site(), profiles(switch_0_closed=[1, 0]), hourly(2, network_model="unbalanced"))
    assert result.steps.shed_mw.tolist() == [0, 0.5]
    assert result.steps.message.tolist() == ["", "shed 0.5 MW at bus 2, which no source reaches"]
    assert np.isnan(result["res_bus.vm_pu"].iat[1, 2])


def test_a_topology_that_was_seen_before_costs_no_rebuild(monkeypatch):
    net, built, build = split_site(), [], Program.__init__
    engine(net, 1.0, 300, 10, bus=2, committed=False)
    monkeypatch.setattr(
        Program, "__init__", lambda self, model: built.append(model.name) or build(self, model)
    )
    counts = []
    for cycles in (2, 6):
        built.clear()
        simulate(net, profiles(switch_0_closed=[1, 1, 0, 0] * cycles), hourly(2, network_model="unbalanced"))
        counts.append(len(built))
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize(
    ("real_time", "engines_mw", "cost_eur"), [("droop", [0.6, 0.3], 120), ("redispatch", [0.9, 0], 90)]
)
def test_the_plant_runs_on_what_happens_and_not_on_the_forecast(real_time, engines_mw, cost_eur):
    net = one_bus()
    engine(net, 1.0, 100, sn_mva=1.0, committable=False)
    engine(net, 2.0, 200, sn_mva=3.0, committable=False)
    keys = hourly(1, real_time=real_time)
    result = simulate(net, profiles(load_0_p_mw=[0.9]), keys, forecast=profiles(load_0_p_mw=[0.5]))
    # Under droop they share the further 0.4 MW by their ratings. A redispatch gives it to the cheaper one.
    assert result["res_gen.p_mw"].iloc[0].tolist() == pytest.approx(engines_mw, abs=1e-7)
    assert result.steps[["planned_cost_eur", "cost_eur"]].iloc[0].tolist() == pytest.approx([50, cost_eur])


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
def test_load_is_shed_by_its_price_and_only_as_a_last_resort(network_model):
    net = one_bus()
    net.load.p_mw = 0.4
    pp.create_loads(net, [0, 0], [0.4, 0.4], shed_eur_per_mwh=[900.0, 50.0])
    engine(net, 2.0, 100)
    result = simulate(net, profiles(gen_0_max_p_mw=[1.2, 0.7]), hourly(1, network_model=network_model))
    np.testing.assert_allclose(result["res_load.p_mw"], [[0.4, 0.4, 0.4], [0.4, 0.3, 0.0]], atol=1e-6)
    assert result.steps.cost_eur.tolist() == pytest.approx([120, 70 + 0.4 * 50 + 0.1 * 900], abs=1e-3)
    assert "gen 0 is at its max_p_mw of 0.7 MW" in result.steps.message.iloc[1]


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
@pytest.mark.parametrize(
    ("load_mw", "keys", "forecast_mw", "shortage"),
    [
        (1.2, {}, None, "shed 0.2 MW"),
        (1.0, {"reserve_mw": 0.1}, None, "the reserve is 0.1 MW short"),
        (1.2, {"real_time": "droop"}, 0.5, "shed 0.2 MW in the plant"),
    ],
)
def test_a_shortage_names_only_the_units_of_its_own_island(
    network_model, load_mw, keys, forecast_mw, shortage
):
    net = one_bus()
    engine(net, 1.0, 100, sn_mva=2.0)
    other = pp.create_bus(net, 0.4)
    pp.create_load(net, other, 3.0)
    engine(net, 2.0, 100, bus=other, sn_mva=4.0)
    engine(net, 2.0, 200, bus=other, sn_mva=4.0)
    ems.create_pv(net, other, 0.5)
    forecast = forecast_mw and profiles(load_0_p_mw=[forecast_mw])
    settings = hourly(1, network_model=network_model, **keys)
    message = simulate(net, profiles(load_0_p_mw=[load_mw]), settings, forecast=forecast).steps.message.iloc[
        0
    ]
    assert shortage in message
    assert [part for part in message.split("; ") if "gen" in part] == ["gen 0 is at its max_p_mw of 1 MW"]


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
@pytest.mark.parametrize(
    ("load_mw", "battery_mw", "gives_way"),
    [
        (0.8, 0.0, ""),
        (1.0, -0.1, "terminal level"),
        (1.15, -0.2, "reserve"),
        (1.7, -0.2, "min_down_time_h"),
        (2.5, -0.2, "shed"),
    ],
)
def test_the_order_of_giving_way(network_model, load_mw, battery_mw, gives_way):
    net = one_bus()
    engine(net, 1.0, 100)
    engine(net, 1.0, 100, committed=False, min_down_time_h=5.0, time_in_state_h=0.0)
    ems.create_battery(net, 0, 0.2, 1.0)
    settings = hourly(1, reserve_mw=0.1, network_model=network_model)
    result = simulate(net, profiles(load_0_p_mw=[load_mw]), settings)
    step = result.steps.iloc[0]
    if gives_way == "reserve":
        # Up and down times rank above the reserve, so the second engine stays off.
        assert column(result, "res_gen.committed", 1) == [0]
    if gives_way != "min_down_time_h":
        assert column(result, "res_storage.p_mw") == pytest.approx([battery_mw], abs=1e-5)
    assert step.status == ("relaxed" if gives_way else "optimal")
    assert gives_way in step.message.split(";")[0]


def test_a_line_is_overloaded_before_load_is_shed():
    net = feeder(2)
    net.line.max_i_ka = 0.02
    pp.create_asymmetric_load(net, 1, p_b_mw=0.2)
    step = simulate(
        net, profiles(ext_grid_0_buy_eur_per_mwh=[100]), hourly(1, network_model="unbalanced")
    ).steps.iloc[0]
    assert (step.status, step.shed_mw) == ("relaxed", 0)
    assert step.message == "line 0, phase b, is loaded above its limit of 100%"


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
def test_surplus_that_nothing_can_take_is_named(network_model):
    net = one_bus()
    engine(net, 1.0, 100, min_p_mw=0.3)
    pp.create_sgen(net, 0, 0.6, name="roofs")
    step = simulate(net, profiles(load_0_p_mw=[0.7]), hourly(1, network_model=network_model)).steps.iloc[0]
    assert (step.status, step.violations) == ("relaxed", 0)
    assert (step.curtailed_mw, step.cost_eur) == pytest.approx((0.2, 30))
    assert step.message.endswith('sgen 0 ("roofs") is cut back by 0.2 MW')
    assert step.message.startswith("0.2 MW is in surplus")
    assert 'sgen 0 ("roofs") gives 0.6 MW and is not controllable; gen 0 is at its min_p_mw' in step.message


@pytest.mark.parametrize("other_load_mw", [0.0, 100.0])
def test_the_voltage_gives_way_before_load_however_large_the_rest_of_the_net(other_load_mw):
    net = feeder(2, vn_kv=0.4, km=2.6)
    pp.create_loads(net, [1, 0], [0.03, other_load_mw])
    result = simulate(net, profiles(ext_grid_0_buy_eur_per_mwh=[100]), hourly(1, network_model="unbalanced"))
    pp.runpp(net)
    assert (
        result["res_bus.vm_pu"].iat[0, 1]
        == pytest.approx(net.res_bus.vm_pu[1])
        != pytest.approx(0.9, abs=0.01)
    )
    assert result.steps.message.tolist() == ["bus 1 is below its voltage limit of 0.9 pu"]


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
@pytest.mark.parametrize("real_time", ["droop", "redispatch"])
@pytest.mark.parametrize(
    ("sun", "soc_percent", "shed_mw", "curtailed_mw", "status"),
    [(1.0, 100, 0, 0.4, "optimal"), (0.0, 0, 0.4, 0, "relaxed")],
)
def test_a_wrong_forecast_cannot_take_a_battery_beyond_its_capacity(
    network_model, real_time, sun, soc_percent, shed_mw, curtailed_mw, status
):
    net = one_bus()
    net.load.p_mw = 0.5
    ems.create_pv(net, 0, 1.0, profile="sun")
    lossless_battery(net, 1.0, 0.2, grid_forming=True)
    keys = hourly(1, network_model=network_model, real_time=real_time)
    result = simulate(net, profiles(sun=[sun]), keys, forecast=profiles(sun=[0.5]))
    step = result.steps.iloc[0]
    assert result["res_storage.soc_percent"].iat[0, 0] == pytest.approx(soc_percent, abs=1e-4)
    assert (step.shed_mw, step.curtailed_mw) == pytest.approx((shed_mw, curtailed_mw), abs=1e-6)
    # Curtailing a controllable source relaxes nothing.
    assert (step.status, step.violations) == (status, 0)


def test_only_a_trade_that_pays_without_end_is_refused():
    net = one_bus(utility=True)
    pp.create_sgen(net, 0, 0.0, controllable=True)
    series = profiles(load_0_p_mw=[1.0], ext_grid_0_buy_eur_per_mwh=[100.0])
    assert column(simulate(net, series, hourly(1)), "res_sgen.p_mw") == pytest.approx([1.0])
    net.ext_grid["sell_eur_per_mwh"] = 10.0
    with pytest.raises(ems.InputError, match="sgen 0: at these prices it pays to trade without end"):
        simulate(net, series, hourly(1))


def test_ctrl_c_inside_ipopt_ends_the_run(monkeypatch):
    hessian, calls = Nlp.hessian, []

    def interrupt_soon(*arguments):
        calls.append(1)
        if len(calls) == 3:
            # It comes while Ipopt factorises, outside any call of ours.
            threading.Timer(1e-3, signal.raise_signal, [signal.SIGINT]).start()
        return hessian(*arguments)

    monkeypatch.setattr(Nlp, "hessian", interrupt_soon)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            simulate(*village())
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_controller_that_cannot_act_is_pointed_out():
    net = feeder(2)
    add_trafo(net, 1, pp.create_bus(net, 0.4), "Dyn", 150, tap_side="hv", tap_neutral=0, tap_step_percent=1.0)
    add_line(net, 0, 1)
    DiscreteTapControl(net, 0, 0.99, 1.01)
    with pytest.warns(ems.InputWarning, match=r"controller 0 \(DiscreteTapControl\) does not act here"):
        ems.schedule(net, profiles(ext_grid_0_vm_pu=[1.0]), hourly(1))
