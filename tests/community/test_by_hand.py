"""Three members. The utility sells at 100 and buys at 10; members buy locally at 57 and sell at 50."""

import numpy as np
import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.sites import bills, column, community, engine, hourly, lossless_battery, profiles, simulate

MODELS = "copper_plate", "unbalanced"


def near(values):
    return pytest.approx(values, abs=2e-3)


def run(net, objective="sum", steps=1, series=None, **keys):
    series = profiles(**series or {"ext_grid_0_in_service": [True] * steps})
    settings = hourly(len(series), community={"objective": objective}, **keys)
    result = ems.schedule(net, series, settings)
    assert set(result.steps.status) == {"optimal"}
    return result


def without_losses(net):
    net.line.length_km, net.line.c_nf_per_km = 1e-5, 0.0
    return net


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("objective", "local_mwh"),
    # Pro rata; equally far from needing no utility; C first.
    [("sum", [1, 2]), ("l1", [1, 2]), ("l2", [0.5, 2.5]), ("priority", [0, 3])],
)
def test_scarce_local_energy_is_shared_by_the_objective(objective, local_mwh, model):
    result = run(without_losses(community([-3, 2, 4], [2, 2, 1])), objective, network_model=model)
    b, c = local_mwh
    assert bills(result, "local_buy_mwh") == near([0, b, c])
    assert bills(result) == near([-3 * 50, 57 * b + 100 * (2 - b), 57 * c + 100 * (4 - c)])
    assert bills(result, "alone_cost_eur") == near([-30, 200, 400])
    assert result.steps[["cost_eur", "utility_cost_eur", "local_margin_eur"]].iloc[0].tolist() == near(
        [321, 300, 21]
    )
    assert result.summary["members_worse_off"] == []


@pytest.mark.parametrize(
    ("objective", "local_mwh"), [("sum", [0.5, 1.5]), ("l2", [0, 2]), ("priority", [1, 1])]
)
def test_scarce_local_demand_is_shared_by_the_objective(objective, local_mwh):
    result, (a, b) = run(community([-1, -3, 2], [1, 2, 2]), objective), local_mwh
    assert bills(result) == near([-50 * a - 10 * (1 - a), -50 * b - 10 * (3 - b), 2 * 57])


# A buys x at 100 and sells it at 60 to B, who saves 120 - 68.4 on it. At the utopia point A buys at 57.
L2_MWH = (51.6**2 - 40 * 3) / (51.6**2 + 40**2)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("objective", "priorities", "x"),
    [
        ("sum", None, 1),
        ("l1", None, 1),
        ("l2", None, L2_MWH),
        ("priority", [1, 2, 3], 0),
        ("priority", [2, 1, 3], 1),
    ],
)
def test_a_battery_serves_a_neighbour_as_far_as_the_objective_asks(objective, priorities, x, model):
    net = without_losses(community([0, 0, 0], priorities, sell_eur_per_mwh=0.0))
    lossless_battery(net, 1.0, 1.0, bus=1, soc_percent=0.0)
    series = {"load_1_p_mw": [0, 1.0], "load_2_p_mw": [1.0, 0], "ext_grid_0_buy_eur_per_mwh": [100.0, 120.0]}
    result = run(net, objective, series=series, network_model=model)
    assert column(result, "res_storage.p_mw") == near([x, -x])
    assert bills(result) == near([40 * x, 120 - 51.6 * x, 100])
    assert bills(result, "alone_cost_eur") == near([0, 120, 100])
    assert result.summary["members_worse_off"] == [0] * (x > 0)


@pytest.mark.parametrize("objective", ["sum", "l2", "priority"])
def test_no_member_passes_on_the_utilitys_energy(objective):
    result = run(community([1, 2, 3], [1, 2, 3]), objective)
    assert bills(result) == near([100, 200, 300])


def test_the_demand_charge_is_on_the_joint_peak_and_split_by_each_highest_purchase():
    series = profiles(load_0_p_mw=[3.0, 0], load_1_p_mw=[0, 2.0], load_2_p_mw=[1.0, 1])
    result = simulate(community([0, 0, 0], peak_eur_per_mw=600.0), series, hourly(2, community={}))
    assert bills(result, "peak_cost_eur") == near(4 * 600 * np.array([3, 2, 1]) / 6)
    assert bills(result, "alone_cost_eur") == near([300 + 1800, 200 + 1200, 200 + 600])


@pytest.mark.parametrize(
    "charge",
    [
        {"peak_eur_per_mw": 600.0, "peak_base_mw": 1.5},
        {"peak_eur_per_mw": 600.0, "paid_peak_mw": 1.5},
        {"period_peak_eur_per_mw": 600.0, "_period_0_eur_per_mw": 600.0, "_period_0_peak_mw": 1.5},
    ],
)
def test_alone_each_member_has_an_equal_part_of_a_peak_that_is_free(charge):
    result = simulate(community([0, 2, 1], **charge), profiles(load_0_p_mw=[3.0]), hourly(1, community={}))
    assert bills(result, "alone_cost_eur") == near([300 + 600 * 2.5, 200 + 600 * 1.5, 100 + 600 * 0.5])


def test_wear_and_fuel_are_the_owners():
    net = community([0, 0, 2])
    lossless_battery(net, 1.0, 1.0, bus=1, soc_percent=100.0, wear_eur_per_mwh=5.0)
    engine(net, 0.5, 30, 2, bus=2)
    result = run(net, terminal_soc="free")
    assert (bills(result, "wear_cost_eur"), bills(result, "device_cost_eur")) == (
        near([5, 0, 0]),
        near([0, 17, 0]),
    )
    assert bills(result) == near([5 - 50, 17 - 25, 1.5 * 57 + 50])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("objective", ["sum", "l2", "priority"])
def test_a_members_and_a_groups_limit_start_engines(objective, model):
    net = without_losses(community([2, 2, 2], [1, 2, 3]))
    engine(net, 2.0, 300, bus=1), engine(net, 2.0, 400, bus=2), engine(net, 2.0, 500, bus=3)
    net.member.loc[0, "max_p_mw"] = 1.5
    ems.create_member_group(net, [1, 2], max_p_mw=3.0)
    # B burns the cheaper fuel, unless it has priority or both are to lose as much: 300 x + 43 * 2 = d_B.
    b = {"sum": 1, "priority": 0, "l2": (400 * (400 + 86) - 300 * 86) / (400**2 + 300**2)}[objective]
    assert run(net, objective, network_model=model)["res_gen.p_mw"].iloc[0].tolist() == near([0.5, b, 1 - b])


def test_a_members_ramp_is_kept_by_its_battery():
    net = community([0, 0, 0])
    net.member.loc[0, ["ramp_up_mw_per_h", "exchange_mw"]] = 0.5, 0.0
    lossless_battery(net, 2.0, 9.0, bus=1, wear_eur_per_mwh=200.0)
    result = simulate(net, profiles(load_0_p_mw=[2.0] * 5), hourly(1, community={}, terminal_soc="free"))
    assert column(result, "res_member.p_mw") == near([0.5, 1, 1.5, 2, 2])


def test_a_limit_that_cannot_be_kept_is_reported_and_sheds_nothing():
    net = community([2, 1, 1])
    net.member["max_p_mw"] = 1.5
    step = simulate(net, profiles(load_1_p_mw=[1.0]), hourly(1, community={})).steps.iloc[0]
    assert (step.status, step.shed_mw, step.violations) == ("relaxed", 0, 1)
    assert 'member 0 ("A") is 0.5 MW above its max_p_mw' in step.message


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("objective", ["sum", "l2", "priority"])
def test_a_blackout_is_survived_for_the_reserved_hours_on_one_members_battery(objective, model):
    net = community([0.1, 0.2, 0.2], [1, 2, 3])
    lossless_battery(net, 1.0, 2.0, bus=1, soc_percent=100.0, grid_forming=True)
    series = profiles(ext_grid_0_in_service=[True] * 4 + [False] * 3)
    keys = {"terminal_soc": "free", "community": {"objective": objective}, "network_model": model}
    forecast = series.assign(**{"ext_grid.0.in_service": True})
    held, spent = (
        simulate(net, series, hourly(3, island_hours=hours, **keys), forecast=forecast) for hours in (2, None)
    )
    assert held.steps.shed_mw.iloc[:6].tolist() == near([0] * 6)
    assert spent.steps.shed_mw.iloc[4:6].sum() > 0.3
    assert held["res_member.local_buy_mwh"].iloc[4].tolist() == near([0, 0.2, 0.2])
    assert held["res_member.alone_shed_mwh"].iloc[4].tolist() == near([0, 0.2, 0.2])


@pytest.mark.parametrize("model", MODELS)
def test_reactive_power_is_traded_up_to_a_batterys_rating(model):
    net = without_losses(community([0, 0, 0], buy_eur_per_mvarh=20.0))
    net.load.q_mvar, net.load.p_mw = [0, 0.5, 1.5], [0, 0.6, 0]
    net.ext_grid.vm_pu = 1.0
    lossless_battery(net, 0.6, 0.6, bus=1, soc_percent=100.0, sn_mva=1.0)
    result = run(net, terminal_soc="free", network_model=model)
    # 0.6 MW leaves 0.8 Mvar, of which B gets a quarter.
    assert bills(result, "local_sell_mvarh") == near([0.8, 0, 0])
    assert bills(result, "reactive_cost_eur") == near(
        [-0.8 * 10, 0.2 * 11.4 + 0.3 * 20, 0.6 * 11.4 + 0.9 * 20]
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("table", ["member", "ext_grid"])
def test_an_apparent_power_limit_is_a_circle(table, model):
    net = without_losses(community([2, 0, 0]))
    net.load.loc[0, "q_mvar"], net.ext_grid.vm_pu = 0.6, 1.0
    net[table].loc[0, "sn_mva"] = 1.0
    lossless_battery(net, 2.0, 4.0, bus=1, wear_eur_per_mwh=200.0, min_q_mvar=0.0, max_q_mvar=0.0)
    result = run(net, terminal_soc="free", network_model=model)
    assert column(result, "res_member.p_mw") == near([0.8])


def congested():
    """C's PV could supply A through a line of 1 MW."""
    net = community([3, 0, 0])
    net.line.loc[2, "max_i_ka"] = 1 / 10 / 3**0.5
    ems.create_pv(net, 3, 2.0)
    return net


def test_the_three_phase_plan_keeps_trade_within_a_line_that_the_single_node_plan_overloads():
    net = congested()
    single, exact = (
        simulate(net, profiles(load_0_p_mw=[3.0]), hourly(1, community={}, network_model=model))
        for model in MODELS
    )
    loadings = []
    for result in (single, exact):
        net.sgen[["p_mw", "q_mvar"]] = [[column(result, "res_sgen.p_mw")[0], 0.0]]
        if result is exact:
            net.sgen.q_mvar = column(result, "res_sgen.q_mvar")
        pp.runpp(net, numba=False)
        loadings.append(net.res_line.loading_percent[2])
    assert loadings[0] > 190 and loadings[1] == pytest.approx(100, abs=0.01)
    assert (exact.steps.status.iloc[0], exact.summary["violation_steps"]) == ("optimal", 0)
    # The losses are shared by the size of each exchange, and bought with it.
    loss_mw, sizes = net.res_line.pl_mw.sum(), np.abs(bills(exact, "p_mw"))
    assert bills(exact, "loss_mwh") == pytest.approx(loss_mw * sizes / sizes.sum(), abs=1e-6)
    assert sum(bills(exact, "utility_buy_mwh")) == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-6)


def test_what_stands_at_no_members_bus_is_shared():
    net = community([1, 1, 2])
    pp.create_load(net, 0, 0.4)
    with pytest.warns(ems.InputWarning, match="belongs to no member"):
        assert bills(run(net)) == near([110, 110, 220])


def test_the_four_strategies():
    net = community([-1, 0, 0])
    lossless_battery(net, 1.0, 1.0, bus=2, soc_percent=0.0)
    series = profiles(
        load_1_p_mw=[0, 1.0],
        load_2_p_mw=[2.0, 0],
        sgen_0_p_mw=[1.0, 0],
        ext_grid_0_buy_eur_per_mwh=[100.0, 200.0],
    )
    table = ems.compare_community(net, series, hourly(2), progress=False)
    assert table.index.tolist() == ["no EMS", "alone", "trade without batteries", "trade with batteries"]
    assert table.cost_eur.tolist() == near([-10 + 200 + 200, -10 + 100 + 200, 7 + 300, 7 + 200])
    assert table.saving_percent.iloc[-1] == near(100 * (1 - 207 / 390))
    assert table["member.0.cost_eur"].tolist() == near([-10, -10, -50, -50])


@pytest.mark.parametrize("objective", ["sum", "priority"])
def test_the_reserve_lasts_although_one_battery_could_not_carry_the_load(objective):
    net = community([0.2, 0.2], [1, 2])
    for bus, soc_percent in ((1, 15.0), (2, 25.0)):
        lossless_battery(net, 0.25, 2.0, bus=bus, soc_percent=soc_percent, grid_forming=True)
    series = profiles(ext_grid_0_in_service=[False, False])
    keys = hourly(4, island_hours=2, terminal_soc="free", community={"objective": objective})
    result = simulate(net, series, keys, forecast=series | True)
    assert column(result, "res_storage.p_mw") == near([-0.15, -0.15])
    assert result.summary["shed_mwh"] == near(0)


@pytest.mark.parametrize("model", MODELS)
def test_an_engine_stays_off_if_the_margin_would_cost_more_than_it_saves(model):
    net = without_losses(community([0, 1], buy_eur_per_mwh=300.0, sell_eur_per_mwh=200.0))
    engine(net, 1.0, 190, bus=1)
    keys = hourly(1, network_model=model, community={"local_buy_ratio": 0.8, "local_sell_ratio": 0.4})
    assert simulate(net, profiles(load_1_p_mw=[1.0]), keys).summary["cost_eur"] == near(300)


def test_like_members_get_like_bills():
    net = community([0, 0, 0], peak_eur_per_mw=500.0)
    for bus in (1, 2, 3):
        lossless_battery(net, 1.0, 4.0, bus=bus)
    series = profiles(**{f"load_{k}_p_mw": [0.2, 1.0, 0.3] for k in range(3)})
    assert bills(ems.schedule(net, series, hourly(3, community={}))) == near([150 + 500 * 0.5] * 3)
