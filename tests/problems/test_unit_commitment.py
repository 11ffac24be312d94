import numpy as np
import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from benchmarks.pypsa_commitment import least_cost_eur
from tests.sites import START, column, engine, hourly, one_bus, profiles

UNEQUAL = [15] * 4 + [30] * 4 + [60] * 9


def random_day(seed, minutes):
    rng, net = np.random.default_rng(seed), one_bus()
    for max_p_mw in (0.5, 0.9, 1.4):
        is_on = bool(max_p_mw > 1 or rng.integers(2))
        times = dict(
            zip(
                ("min_up_time_h", "min_down_time_h", "time_in_state_h"),
                rng.integers(1, 4, 3) * 1.0,
                strict=True,
            )
        )
        ramps = {f"ramp_{way}_mw_per_h": rng.uniform(0.3, 0.6) * max_p_mw for way in ("up", "down")}
        switching = {"start_up_cost_eur": rng.uniform(10, 60), "shut_down_cost_eur": rng.uniform(0, 10)}
        state = {"committed": is_on, "p_mw": is_on * 0.4 * max_p_mw, "min_p_mw": 0.3 * max_p_mw}
        engine(
            net, max_p_mw, rng.uniform(180, 300), rng.uniform(5, 40), **state, **times, **ramps, **switching
        )
    ems.create_pv(net, 0, 0.5, profile="sun")
    ems.create_battery(net, 0, 0.4, 1.0, min_soc_percent=10.0, charge_efficiency_percent=90.0)
    net.load[["p_mw", "profile"]] = 1.0, "homes"
    hours = np.arange(96) / 4
    homes = 1.55 - 0.55 * np.cos(hours * np.pi / 6) + rng.uniform(-0.1, 0.1, 96)
    series = profiles(15, homes=homes, sun=np.sin(hours * np.pi / 24) ** 4 * rng.uniform(0.5, 1, 96))
    return net, series, hourly(1, horizon_minutes=minutes, reserve_percent=10)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("minutes", [[60] * 24, UNEQUAL], ids=["hourly", "unequal"])
@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_is_pypsas(seed, minutes):
    net, series, settings = random_day(seed, minutes)
    plan = ems.schedule(net, series, settings)
    assert set(plan.steps.status) == {"optimal"}
    assert plan.summary["cost_eur"] == pytest.approx(least_cost_eur(net, series, settings, START), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_glpk_agrees_with_highs(seed):
    net, series, settings = random_day(seed, UNEQUAL)
    by_highs = ems.schedule(net, series, settings).summary["cost_eur"]
    settings.milp_solver = "glpk"
    assert ems.schedule(net, series, settings).summary["cost_eur"] == pytest.approx(by_highs, rel=1e-6)


@pytest.fixture(params=["highs", "glpk"])
def solver(request):
    return {"milp_solver": request.param}


@pytest.mark.parametrize(("start_eur", "running"), [(15, [1, 0, 1]), (25, [1, 1, 1])])
def test_an_engine_idles_through_a_gap_only_if_a_start_costs_more(solver, start_eur, running):
    net = one_bus()
    engine(net, 1.0, 100)
    engine(
        net,
        1.0,
        230,
        20,
        committed=False,
        start_up_cost_eur=start_eur,
        shut_down_cost_eur=2.0 * (start_eur > 20),
    )
    plan = ems.schedule(net, profiles(load_0_p_mw=[1.5, 1.0, 1.5]), hourly(3, **solver))
    assert column(plan, "res_gen.committed", 1) == running
    # 300 for the first engine, 230 of fuel for the second, and its hours and starts.
    assert plan.summary["cost_eur"] == pytest.approx(530 + 20 * sum(running) + start_eur * (4 - sum(running)))


def test_the_up_time_follows_the_clock_through_a_closed_loop(solver):
    net = one_bus()
    engine(net, 1.0, 100)
    engine(net, 1.0, 200, 20, committed=False, min_up_time_h=1.25)
    series = profiles(15, load_0_p_mw=[0.5, 1.5] + [0.5] * 7)
    settings = hourly(1, horizon_minutes=[15, 15, 30, 60], **solver)
    result = ems.simulate(net, series, settings, progress=False)
    assert sum(column(result, "res_gen.committed", 1)) == 5
    assert result["res_gen.committed"][1].iloc[1] == 1
    assert result.summary["emergency_stops"] == 0


def test_a_down_time_is_overridden_before_load_is_shed(solver):
    net = one_bus()
    engine(net, 1.0, 100)
    engine(net, 1.0, 200, 1, committed=False, min_down_time_h=3.0, time_in_state_h=0.0)
    result = ems.simulate(net, profiles(load_0_p_mw=[0.5, 1.5]), hourly(1, **solver), progress=False)
    assert result.steps.status.tolist() == ["optimal", "relaxed"]
    assert result.steps.emergency_starts.tolist() == [0, 1]
    assert "gen 1 is on within its min_down_time_h" in result.steps.message.iloc[1]
    assert result.summary["shed_mwh"] == 0
    assert result.summary["cost_eur"] == pytest.approx(50 + 100 + 100 + 1)


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
def test_ramps_act_between_the_midpoints_of_steps(network_model):
    net = one_bus(utility=True)
    net.load.p_mw, net.ext_grid["buy_eur_per_mwh"] = 5.0, 300.0
    engine(net, 5.0, 100, p_mw=1.0, ramp_up_mw_per_h=1.0, committable=False)
    settings = hourly(1, horizon_minutes=[15, 15, 30, 60], network_model=network_model)
    plan = ems.schedule(net, profiles(load_0_p_mw=[5.0]), settings)
    assert column(plan, "res_gen.p_mw") == pytest.approx(1 + np.cumsum([0.25, 0.25, 0.375, 0.75]), abs=1e-6)


@pytest.mark.parametrize(
    ("reserve", "running"),
    [({"reserve_percent": 10}, [0, 1]), ({"reserve_mw": 0.15, "reserve_percent": 1}, [1, 1])],
)
def test_reserve_starts_an_engine(solver, reserve, running):
    net = one_bus()
    engine(net, 1.0, 100)
    engine(net, 0.5, 200, 5, committed=False)
    plan = ems.schedule(net, profiles(load_0_p_mw=[0.9, 0.92]), hourly(2, **reserve, **solver))
    assert column(plan, "res_gen.committed", 1) == running


@pytest.mark.parametrize(("soc_percent", "running"), [(50.0, 0), (5.0, 1)])
def test_a_grid_forming_battery_holds_reserve_as_far_as_its_energy_goes(soc_percent, running):
    net = one_bus()
    engine(net, 1.0, 100)
    engine(net, 0.5, 200, 5, committed=False)
    ems.create_battery(net, 0, 0.5, 1.0, soc_percent=soc_percent, grid_forming=True)
    plan = ems.schedule(net, profiles(load_0_p_mw=[1.0]), hourly(1, reserve_mw=0.2))
    assert column(plan, "res_gen.committed", 1) == [running]


def test_quadratic_costs_end_at_equal_marginal_prices():
    net = one_bus()
    engine(net, 2.0, 100)
    engine(net, 2.0, 120)
    net.poly_cost.cp2_eur_per_mw2 = [30.0, 10.0]
    plan = ems.schedule(net, profiles(load_0_p_mw=[2.0]), hourly(1))
    # 100 + 60 p = 120 + 20 (2 - p)
    assert plan["res_gen.p_mw"].iloc[0].tolist() == pytest.approx([0.75, 1.25], abs=1e-5)


def test_a_piecewise_cost_is_followed_to_its_knee(solver):
    net = one_bus(utility=True)
    net.ext_grid["buy_eur_per_mwh"] = 150.0
    pp.create_gen(net, 0, 0.0, min_p_mw=0.0, max_p_mw=2.0, controllable=True)
    pp.create_pwl_cost(net, 0, "gen", [[0, 0.6, 100], [0.6, 2, 200]])
    plan = ems.schedule(net, profiles(load_0_p_mw=[1.0]), hourly(1, **solver))
    assert plan.summary["cost_eur"] == pytest.approx(0.6 * 100 + 0.4 * 150)


@pytest.mark.parametrize("network_model", ["copper_plate", "balanced", "unbalanced"])
def test_an_island_keeps_a_grid_forming_unit_running(network_model):
    net = one_bus()
    engine(net, 1.0, 100, 10, min_p_mw=0.1)
    ems.create_pv(net, 0, 2.0, profile="sun")
    plan = ems.schedule(net, profiles(load_0_p_mw=[0.5], sun=[1.0]), hourly(1, network_model=network_model))
    assert column(plan, "res_gen.p_mw") == pytest.approx([0.1], abs=1e-6)
    assert plan.steps.curtailed_mw.tolist() == pytest.approx([1.6], abs=1e-6)
