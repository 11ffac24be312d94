import pandas as pd
import pytest

import pp_microgrid_ems as ems
from benchmarks.lifetime_cost import beside_microgrids, village_year
from pp_microgrid_ems.community.settlement import transfers_eur
from tests.sites import (
    bills,
    column,
    community,
    engine,
    hourly,
    lossless_battery,
    near,
    profiles,
    simulate,
    tied_site,
)

FUEL = {"fuel_l_per_mwh": 250.0, "fuel_l_per_h": 10.0, "co2_kg_per_l": 2.0}


def site():
    """A MW for an hour costs 110 and 520 kg from the engine, and 150 and 100 kg from the utility."""
    net = tied_site(1.0, price=150.0)
    net.ext_grid["co2_kg_per_mwh"] = 100.0
    engine(net, 1.0, 100, 10, **FUEL)
    return net


@pytest.mark.parametrize("strategy", ["optimal", "load_following"])
@pytest.mark.parametrize(
    ("co2_eur_per_t", "expected"),
    [
        (0, {"cost_eur": 110, "fuel_l": 260, "co2_kg": 520, "running_hours": 1}),
        (50, {"cost_eur": 136, "fuel_l": 260, "co2_kg": 520, "running_hours": 1}),
        (100, {"cost_eur": 160, "fuel_l": 0, "co2_kg": 100, "running_hours": 0}),
    ],
)
def test_a_price_on_co2_is_paid_and_moves_the_dispatch(strategy, co2_eur_per_t, expected):
    result = simulate(site(), None, hourly(1, strategy=strategy, co2_eur_per_t=co2_eur_per_t))
    assert {name: result.summary[name] for name in expected} == pytest.approx(expected, abs=1e-4)
    assert result.steps.fuel_eur.sum() == near(110 * expected["running_hours"])


def test_the_summary_the_comparison_and_the_report_count_cycles_and_the_renewable_share(tmp_path):
    net = site()
    ems.create_pv(net, 0, 2.0, profile="sun")
    lossless_battery(net, 1.0, 2.0, soc_percent=0.0)
    series = profiles(sun=[1.0, 0, 0])
    result = simulate(net, series, hourly(3, strategy="load_following"))
    expected = {"battery_cycles": 0.5, "renewable_percent": 200 / 3, "fuel_l": 260, "running_hours": 1}
    table = ems.compare(net, series, [hourly(3, strategy="load_following")], progress=False)
    for figures in (result.summary, table.iloc[0]):
        assert {name: figures[name] for name in expected} == pytest.approx(expected)
    result.report(tmp_path / "report.html")
    assert "<dt>Fuel</dt><dd>260.0 l</dd>" in (tmp_path / "report.html").read_text("utf-8")


def test_a_total_that_leaves_out_an_engine_says_so():
    net = site()
    engine(net, 1.0, 300)
    with pytest.warns(ems.InputWarning, match="gen 1: it has no fuel_l_per_mwh"):
        ems.check(net)


def test_the_net_present_cost_by_hand(tmp_path):
    """The engine lasts 26,280 h, or three years. It is replaced once, and has a third left in year 5."""
    net = site()
    net.gen[["capex_eur", "om_eur_per_year", "lifetime_h", "lifetime_years"]] = 9e5, 1e4, 26280.0, 20.0
    simulate(net, None, hourly(1, co2_eur_per_t=50)).save(tmp_path)
    with pytest.warns(ems.InputWarning, match="too short to stand for a year"):
        found = ems.economics(net, ems.load_result(tmp_path), years=5, discount_percent=10)
    annuity = (1 - 1.1**-5) / 0.1
    parts = {
        "capital_eur": 9e5,
        "replacement_eur": 9e5 / 1.1**3,
        "salvage_eur": -3e5 / 1.1**5,
        "om_eur": 1e4 * annuity,
        "fuel_eur": 110 * 8760 * annuity,
        "co2_eur": 26 * 8760 * annuity,
    }
    assert found[list(parts)].to_dict() == pytest.approx(parts)
    assert [found.npc_eur, found["gen.0.npc_eur"]] == pytest.approx([sum(parts.values())] * 2)
    assert found.lcoe_eur_per_mwh == pytest.approx(sum(parts.values()) / annuity / 8760)


def test_a_year_under_load_following_costs_what_the_microgrids_package_says(recwarn):
    table = beside_microgrids(village_year().resample("12h", offset="7h").mean().iloc[1:731])
    assert table["microgrids"].min() > 0
    pd.testing.assert_series_equal(table["ours"], table["microgrids"], check_names=False, rtol=1e-4)
    assert not [warning for warning in recwarn if "too short" in str(warning.message)]


@pytest.mark.parametrize("arguments", [{"years": 0}, {"years": 2.5}, {"discount_percent": "5"}], ids=str)
def test_wrong_arguments_are_named(arguments):
    with pytest.raises(ems.InputError, match=next(iter(arguments))):
        ems.economics(site(), simulate(site(), None, hourly(1)), **arguments)


def test_the_transfers_of_the_settlement_by_hand():
    assert transfers_eur(pd.Series([6.0, 2, -4, 0]).to_numpy()) == near([3, 1, -4, 0])
    assert transfers_eur(pd.Series([2.0, -3, -1]).to_numpy()) == near([2, -1.5, -0.5])


@pytest.mark.parametrize("objective", ["sum", "l1", "l2", "priority"])
def test_no_member_loses_at_the_same_total_cost(objective):
    """The local price of 57 is below what A's engine burns, so on the market A loses by serving B."""
    net = community([0.0, 1.0, 0.5], priorities=[2, 1, 1])
    engine(net, 1.0, 70, bus=1, committable=False)
    series = profiles(ext_grid_0_buy_eur_per_mwh=[100.0, 110, 100])
    results = {}
    for settlement in ("market", "no_loser"):
        settings = hourly(2, community={"objective": objective, "settlement": settlement})
        results[settlement] = simulate(net, series, settings)
    market, settled = results.values()
    assert settled.summary["members_worse_off"] == []
    assert sum(bills(settled)) == near(sum(bills(market))) and sum(bills(settled)) == near(
        settled.summary["cost_eur"]
    )
    assert settled["res_member.settlement_cost_eur"].sum(axis=1).tolist() == near([0] * 3)
    if objective == "sum":
        assert market.summary["members_worse_off"] == [0]
        assert column(settled, "res_member.cost_eur") == near([0] * 3)
        assert ems.schedule(net, series, settings).summary["members_worse_off"] == []
