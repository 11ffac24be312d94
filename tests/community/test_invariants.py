"""Whatever the members have: local trade balances, bills add up, and higher levels come first."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_microgrid_ems as ems
from tests.sites import bills, community, engine, hourly, profiles, simulate

STEPS = 4
SEEDS = st.integers(0, 10**6)


def random_community(seed, is_plain=False):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 6))
    net = community([0] * count, [1, 2, 3, *rng.integers(1, 4, count - 3)])
    buy = rng.uniform(50, 300, STEPS)
    series = {f"load_{k}_p_mw": rng.uniform(0, 0.6, STEPS) for k in range(count)}
    series |= {
        "sun": rng.random(STEPS),
        "ext_grid_0_buy_eur_per_mwh": buy,
        "ext_grid_0_sell_eur_per_mwh": 0.07 * buy,
    }
    for bus in range(1, count + 1):
        if bus == 1 or rng.random() < 0.5:
            ems.create_pv(net, bus, rng.uniform(0.2, 1.5), profile="sun")
        if rng.random() < 0.6:
            ems.create_battery(
                net, bus, 0.3, rng.uniform(0.2, 1), wear_eur_per_mwh=rng.choice([0, 5.0]), grid_forming=True
            )
    if not is_plain:
        net.ext_grid["peak_eur_per_mw"], net.ext_grid["buy_eur_per_mvarh"] = (
            rng.choice([0, 200.0]),
            rng.choice([0, 9.0]),
        )
        net.load.q_mvar = 0.05
        engine(net, 0.5, 150, 5, bus=2, min_p_mw=0.1, start_up_cost_eur=3.0, committed=False)
        if rng.random() < 0.3:
            pp.create_load(net, 0, 0.1)
        if rng.random() < 0.4:
            series["ext_grid_0_in_service"] = [True, True, False, True]
    return net, profiles(**series)


@pytest.mark.filterwarnings("ignore::pp_microgrid_ems.InputWarning")
@settings(max_examples=20)
@given(SEEDS, st.sampled_from(["sum", "l2", "priority"]), st.sampled_from(["copper_plate", "unbalanced"]))
def test_trade_balances_and_the_bills_add_up(seed, objective, model):
    net, series = random_community(seed)
    keys = {
        "community": {"objective": objective, "bills_alone": False},
        "network_model": model,
        "opf_steps": 2,
    }
    result = simulate(net, series, hourly(3, **keys))
    assert "fallback" not in set(result.steps.status)

    def total(name):
        return result[f"res_member.{name}"].sum(axis=1).to_numpy()

    def near(values):
        return pytest.approx(values, abs=1e-6)

    tie_mw, tie = result["res_ext_grid.p_mw"][0].fillna(0).to_numpy(), net.ext_grid.iloc[0]
    assert total("local_buy_mwh") == near(total("local_sell_mwh"))
    assert (total("utility_buy_mwh"), total("utility_sell_mwh")) == (
        near(tie_mw.clip(0)),
        near(-tie_mw.clip(max=0)),
    )
    buy = series["ext_grid.0.buy_eur_per_mwh"].to_numpy()
    utility_eur = buy @ np.where(tie_mw > 0, tie_mw, 0.07 * tie_mw) + tie.peak_eur_per_mw * tie_mw.max(
        initial=0
    )
    margin_eur = 0.07 * buy @ total("local_buy_mwh")
    if tie.buy_eur_per_mvarh:
        utility_eur += 9 * result["res_ext_grid.q_mvar"][0].clip(0).sum()
        margin_eur += 0.07 * 9 * total("local_buy_mvarh").sum()
    is_on = result["res_gen.committed"][0].to_numpy()
    own_eur = (
        150 * result["res_gen.p_mw"][0].sum() + 5 * is_on.sum() + 3 * (np.diff(is_on, prepend=0) > 0).sum()
    )
    if len(net.storage):
        own_eur += (result["res_storage.p_mw"].abs() @ net.storage.wear_eur_per_mwh).sum()
    assert total("cost_eur").sum() == pytest.approx(utility_eur + margin_eur + own_eur, abs=1e-4)
    assert total("cost_eur") == near(result.steps.cost_eur.to_numpy())


def planned_bills(net, series, objective):
    result = ems.schedule(
        net, series, hourly(STEPS, community={"objective": objective, "bills_alone": False})
    )
    assert set(result.steps.status) == {"optimal"}
    return np.array(bills(result))


@settings(max_examples=15)
@given(SEEDS)
def test_a_lower_level_never_raises_a_higher_levels_cost(seed):
    net, series = random_community(seed, is_plain=True)
    level = net.member.priority.to_numpy().copy()
    ranked, cheapest = (planned_bills(net, series, objective) for objective in ("priority", "sum"))
    assert ranked[level == 1].sum() <= cheapest[level == 1].sum() + 1e-4
    assert ranked.sum() >= cheapest.sum() - 1e-4
    # However the lower levels rank among themselves.
    for lower in ([3, 2], [2, 2]):
        net.member.priority = np.array([0, 1, *lower])[level]
        assert planned_bills(net, series, "priority")[level == 1].sum() == pytest.approx(
            ranked[level == 1].sum(), abs=1e-4
        )
