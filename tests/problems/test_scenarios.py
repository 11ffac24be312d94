import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_microgrid_ems as ems
from tests.sites import (
    column,
    engine,
    hourly,
    lossless_battery,
    near,
    one_bus,
    profiles,
    simulate,
    tied_site,
    village,
)


def plan(net, scenarios, steps=1, **keys):
    return ems.schedule(net, scenarios[0], hourly(steps, uncertainty={}, **keys), forecast=scenarios)


def loads(*values, **others):
    return [profiles(load_0_p_mw=np.atleast_1d(value), **others) for value in values]


def test_the_commitment_covers_every_scenario():
    net = one_bus()
    engine(net, 1.0, 100, 10)
    engine(net, 0.5, 200, 10)
    assert plan(net, loads(0.85, 0.95))["res_gen.committed"].iloc[0].tolist() == [1, 0]
    assert plan(net, loads(0.7, 1.1))["res_gen.committed"].iloc[0].tolist() == [1, 1]


def test_the_cap_keeps_the_engine_above_its_minimum_in_every_scenario():
    net = one_bus()
    engine(net, 2.0, 100, min_p_mw=0.3)
    ems.create_pv(net, 0, 1.0)
    scenarios = [profiles(load_0_p_mw=[load], sgen_0_p_mw=[sun]) for load, sun in ((0.9, 0.8), (1.1, 0.2))]
    # The cap is 0.9 - 0.3, though the expected 0.5 MW is not curtailed.
    result = plan(net, scenarios)
    assert column(result, "res_sgen.cap_mw") + column(result, "res_sgen.p_mw") == near([0.6, 0.5])
    for truth, pv_mw, engine_mw in zip(scenarios, (0.6, 0.2), (0.3, 0.9), strict=True):
        result = simulate(net, truth, hourly(1, uncertainty={}), forecast=scenarios)
        assert column(result, "res_sgen.p_mw") + column(result, "res_gen.p_mw") == near([pv_mw, engine_mw])
        assert result.summary["violation_steps"] == 0


@pytest.mark.parametrize(("no_load", "commits"), [(29.0, 1), (31.0, 0)])
def test_the_engines_follow_each_scenario_in_their_order_of_cost(no_load, commits):
    """Half the time 0.3 MW is beyond the cheap engine. The third saves 200 on it, and so 30 on average."""
    net = one_bus()
    engine(net, 1.0, 100, committable=False)
    engine(net, 1.0, 400, committable=False)
    engine(net, 1.0, 200, no_load)
    assert column(plan(net, loads(0.5, 1.3)), "res_gen.committed", 2) == [commits]


def test_a_battery_hedges_between_the_prices_of_import_and_export():
    """A MWh stored is worth 60. It costs 100 in the scenarios without that surplus, and else 0."""
    net = tied_site()
    lossless_battery(net, 2.0, 2.0, soc_percent=0.0)
    scenarios = loads([-0.2, 2], [-0.3, 2], [-1.6, 2], ext_grid_0_buy_eur_per_mwh=[100.0, 60.0])
    result = plan(net, scenarios, 2, terminal_soc="free", opf_steps=1)
    assert column(result, "res_storage.p_mw") == near([0.3, -0.3])


def test_a_grid_forming_battery_carries_the_error_without_an_engine():
    net = one_bus()
    engine(net, 1.0, 100, 10, committed=False)
    lossless_battery(net, 0.6, 4.0, grid_forming=True)
    assert column(plan(net, loads(0.3, 0.5), terminal_soc="free"), "res_gen.committed") == [0]
    assert column(plan(net, loads(0.1, 0.7), terminal_soc="free"), "res_gen.committed") == [1]


def test_a_scenario_that_cannot_be_covered_is_reported_and_sheds_nothing():
    net = one_bus()
    engine(net, 1.0, 100)
    steps = plan(net, loads(0.6, 1.2)).steps
    assert (steps.status.iloc[0], steps.shed_mw.iloc[0]) == ("relaxed", 0)
    assert "a scenario lacks 0.2 MW in the island of bus 0" in steps.message.iloc[0]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([2, 5, 30]))
def test_no_scenario_breaks_a_limit_in_the_plant(seed, count):
    random, net = np.random.default_rng(seed), one_bus()
    for size in (*random.uniform(0.6, 1.2, 2), 0.8, 0.8):
        engine(net, size, 200 * size, 10, min_p_mw=0.25 * size)
    ems.create_pv(net, 0, 2.0)
    ems.create_battery(net, 0, 0.3, 0.6)
    load, sun = random.uniform(1.0, 1.8, 2), random.uniform(0, 1.5, 2)
    scenarios = [
        profiles(
            load_0_p_mw=load + random.uniform(-0.2, 0.2, 2), sgen_0_p_mw=sun * random.uniform(0.7, 1.3, 2)
        )
        for _ in range(count)
    ]
    net_mw = [frame.iloc[0] @ [1, -1] for frame in scenarios]
    set_points = set()
    for k in {np.argmin(net_mw), np.argmax(net_mw), np.argmin([frame.iat[0, 0] for frame in scenarios])}:
        result = simulate(
            net, scenarios[k], hourly(2, uncertainty={}), end=scenarios[k].index[1], forecast=scenarios
        )
        assert (result.steps.status.iloc[0], result.steps.message.iloc[0]) == ("optimal", "")
        set_points.add(
            tuple(
                result[name].round(6).iloc[0].sum()
                for name in ("res_storage.p_mw", "res_sgen.cap_mw", "res_gen.committed")
            )
        )
    assert len(set_points) == 1


def with_spread(series, share):
    return series.assign(**{f"{name}.std": share * series[name] for name in series})


@pytest.mark.parametrize("share", [0.0, 1e-9])
def test_no_spread_gives_the_deterministic_plan(share):
    """With a spread of nearly nothing, the scenarios' equations are all there."""
    net, series, plain = village()
    plain.mip_gap = 0.0
    expected = ems.schedule(net, series, plain)
    found = ems.schedule(net, with_spread(series, share), ems.Settings(**dict(plain) | {"uncertainty": {}}))
    assert found["res_gen.committed"].equals(expected["res_gen.committed"])
    assert found.summary["cost_eur"] == pytest.approx(expected.summary["cost_eur"], rel=1e-6)
    assert ("res_sgen.cap_mw" in found) == (share > 0)


def test_a_seed_gives_the_same_plan_twice():
    net, series, keys = village()
    one, same, other = (
        ems.schedule(
            net, with_spread(series, 0.05), ems.Settings(**dict(keys) | {"uncertainty": {"seed": seed}})
        )
        for seed in (1, 1, 2)
    )
    assert all(one[name].equals(same[name]) for name in one)
    assert not one["res_sgen.cap_mw"].equals(other["res_sgen.cap_mw"])


@pytest.mark.parametrize("name", ["load.0.p_mw", "homes"])
def test_two_scenarios_lie_one_deviation_either_side(name):
    net = one_bus()
    net.load[["p_mw", "profile"]] = [2.0, "homes" if name == "homes" else None]
    engine(net, 3.0, 100, min_p_mw=0.5)
    ems.create_pv(net, 0, 5.0)
    series = profiles(x=[1.0], y=[0.1]).set_axis([name, f"{name}.std"], axis=1)
    result = ems.schedule(net, series, hourly(1, uncertainty={"scenarios": 2}))
    assert column(result, "res_sgen.p_mw") == near([0.9 * (2 if name == "homes" else 1) - 0.5])


@pytest.mark.parametrize(
    ("columns", "keys", "words"),
    [
        ({}, {"uncertainty": {}}, "the forecast has no spread"),
        ({"load.0.p_mw.std": 0.1}, {}, "Set uncertainty"),
        ({"ext_grid.0.buy_eur_per_mwh.std": 1.0}, {"uncertainty": {}}, "takes the mean of its buy_eur"),
        ({"nobody.std": 1.0}, {}, 'no element follows a profile "nobody"'),
    ],
)
def test_what_has_no_effect_is_pointed_out(columns, keys, words):
    with pytest.warns(ems.InputWarning, match=words):
        ems.schedule(tied_site(), profiles(load_0_p_mw=[1.0]).assign(**columns), hourly(1, **keys))


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
def test_the_most_renewable_energy_is_not_the_least_cost(network_model):
    """Only the small, dear engine can go low enough for 0.9 MW of PV."""
    net = one_bus()
    engine(net, 2.0, 100, min_p_mw=0.5)
    engine(net, 0.5, 900, min_p_mw=0.1)
    ems.create_pv(net, 0, 1.0)
    for objective, pv_mw, cost in (("cost", 0.5, 50), ("renewables", 0.9, 90)):
        keys = hourly(1, objective=objective, network_model=network_model)
        result = simulate(net, profiles(load_0_p_mw=[1.0]), keys)
        assert column(result, "res_sgen.p_mw") == near([pv_mw])
        assert result.summary["cost_eur"] == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("uncertainty", [None, {"scenarios": 20, "seed": 0}])
def test_a_noisy_day_breaks_no_limit_with_or_without_scenarios(uncertainty):
    net, hours = one_bus(), np.arange(0, 24, 2)
    for _ in range(5):
        engine(net, 0.5, 250, 15, min_p_mw=0.15, start_up_cost_eur=5.0)
    ems.create_pv(net, 0, 1.5)
    ems.create_battery(net, 0, 0.2, 0.8)
    day = profiles(
        120, load_0_p_mw=1.1 - 0.4 * np.cos(hours / 4), sgen_0_p_mw=1.3 * np.sin((hours - 6) / 4).clip(0)
    )
    keys = {"horizon_minutes": [120] * 4, "opf_steps": 1}
    known = simulate(net, day, hourly(1, **keys)).summary
    forecast = ems.noisy_forecast(day, 15, seed=0)
    found = simulate(
        net, day, hourly(1, **keys, uncertainty=uncertainty, mip_gap=0.005), forecast=forecast
    ).summary
    assert known["violation_steps"] == known["shed_mwh"] == 0
    assert found["violation_steps"] == found["shed_mwh"] == 0
    assert known["cost_eur"] < found["cost_eur"] < 1.2 * known["cost_eur"]


@pytest.mark.parametrize(("soc_percent", "planned_mw"), [(10.0, 0.1), (100.0, -0.1)])
def test_a_grid_forming_battery_keeps_the_energy_for_its_share_of_the_error(soc_percent, planned_mw):
    """Half of 0.2 MW either way for an hour. The engine's price would leave it at its limit."""
    net = one_bus()
    engine(net, 1.0, 100 if planned_mw > 0 else -100, sn_mva=1.0)
    lossless_battery(
        net, 1.0, 1.0, sn_mva=1.0, grid_forming=True, soc_percent=soc_percent, min_soc_percent=10.0
    )
    scenarios, keys = loads(0.4, 0.8), hourly(1, uncertainty={}, terminal_soc="free")
    assert column(ems.schedule(net, scenarios[0], keys, forecast=scenarios), "res_storage.p_mw") == near(
        [planned_mw]
    )
    for truth in scenarios:
        steps = simulate(net, truth, keys, forecast=scenarios).steps
        assert (steps.status.tolist(), steps.violations.tolist()) == (["optimal"], [0])


def test_the_supervisor_keeps_to_the_cap():
    net = tied_site()
    net.ext_grid["min_p_mw"] = 0.0
    ems.create_pv(net, 0, 1.0)
    scenarios, keys = loads(0.3, 0.9), hourly(1, uncertainty={}, supervisor={"step_s": 300})
    result = simulate(net, scenarios[1], keys, forecast=scenarios)
    assert column(result, "res_sgen.cap_mw") == near([0.3])
    # The step's power is a mean over the supervisor's steps, and so is rounded.
    assert column(result, "res_sgen.p_mw") == pytest.approx(column(result, "res_sgen.cap_mw"), abs=1e-15)
