"""A factory of 2 MW among homes of 3 kW, each of which is a thousandth of the whole."""

from unittest.mock import Mock

import numpy as np
import pytest

import pp_microgrid_ems as ems
from pp_microgrid_ems.community import allocation_search
from pp_microgrid_ems.solvers import interior, milp
from pp_microgrid_ems.solvers.failure import SolveError
from tests.sites import community, hourly, profiles, simulate

HOURS, EFFICIENCY = 4, 0.95
SUN = np.array([0, 0.2, 0.9, 0.8, 0.1, 0])


def factory_and_homes(members, objective="sum", factory_stores=True):
    random, net = np.random.default_rng(1), community([0] * members)
    series = {"sun": SUN, "ext_grid_0_buy_eur_per_mwh": [120, 200, 300, 200, 400, 150]}
    for member, size_mw in enumerate([2.0] + [0.003] * (members - 1)):
        series[f"load_{member}_p_mw"] = size_mw * random.uniform(0.3, 1, len(SUN))
        ems.create_pv(net, member + 1, 2 * size_mw, profile="sun")
        if member % 2 or (factory_stores and not member):
            power_mw = size_mw * random.uniform(0.5, 1)
            ems.create_battery(
                net, member + 1, power_mw, power_mw * random.uniform(2 if member else 5, 6), grid_forming=True
            )
    keys = {"horizon_minutes": [60 * HOURS] * 6, "mip_gap": 0.01}
    settings = hourly(6, **keys, community={"objective": objective, "bills_alone": False})
    return net, profiles(60 * HOURS, **series), settings


def test_every_battery_holds_what_it_was_given_under_l2():
    net, series, settings = factory_and_homes(60, "l2")
    result = simulate(net, series, settings)
    assert (set(result.steps.status), result.summary["violation_steps"]) == ({"optimal"}, 0)
    p_mw = result["res_storage.p_mw"].to_numpy()
    stored_mwh = HOURS * np.where(p_mw > 0, p_mw * EFFICIENCY, p_mw / EFFICIENCY).cumsum(axis=0)
    percent = 50 + 100 * stored_mwh / net.storage.max_e_mwh.to_numpy()
    assert percent.min() > -1e-3 and percent.max() < 100 + 1e-3


def test_directions_that_a_solver_fails_on_do_not_fail_the_plan(monkeypatch):
    given, calls = factory_and_homes(10, "l2"), []
    expected = ems.schedule(*given).summary["cost_eur"]

    def failing_on_the_first_directions(*arguments, **options):
        calls.append(arguments)
        if len(calls) == 2:
            raise SolveError("stalled")
        return interior.nearest(*arguments, **options)

    monkeypatch.setattr(allocation_search, "nearest", failing_on_the_first_directions)
    assert ems.schedule(*given).summary["cost_eur"] == pytest.approx(expected, rel=0.01)
    assert len(calls) > 2


def test_a_large_store_needs_no_second_solver(monkeypatch):
    monkeypatch.setattr(interior, "_by_clarabel", None)
    found = ems.schedule(*factory_and_homes(60)).summary["cost_eur"]
    monkeypatch.setattr(interior, "solve", Mock(side_effect=SolveError))
    assert found == pytest.approx(ems.schedule(*factory_and_homes(60)).summary["cost_eur"], rel=1e-6)


@pytest.mark.parametrize("by_milp", [False, True])
def test_an_outage_sheds_what_full_batteries_cannot_serve_and_nothing_while_tied(monkeypatch, by_milp):
    net, series, settings = factory_and_homes(100, factory_stores=False)
    series["ext_grid.0.in_service"] = [True, True, True, False, False, True]
    if by_milp:
        monkeypatch.setattr(milp, "_ROUNDING", -np.inf)
    else:
        monkeypatch.setattr(milp.Milp, "solve", None)
    stores_mw = np.minimum(net.storage.max_p_mw, net.storage.max_e_mwh * EFFICIENCY / HOURS).sum()
    lack_mw = series.filter(like="load").iloc[4].sum() - SUN[4] * net.sgen.max_p_mw.sum() - stores_mw
    shed_mw = ems.schedule(net, series, settings).steps.shed_mw
    assert shed_mw.tolist() == pytest.approx([0, 0, 0, 0, lack_mw, 0], abs=1e-6)


def test_a_zero_price_needs_no_milp(monkeypatch):
    net, series, settings = factory_and_homes(10)
    series["ext_grid.0.buy_eur_per_mwh"] *= SUN < 0.5
    net.ext_grid["sell_eur_per_mwh"], net.ext_grid["peak_eur_per_mw"] = 0.0, 9000.0
    with monkeypatch.context() as patch:
        patch.setattr(milp.Milp, "solve", None)
        found = ems.schedule(net, series, settings).summary["cost_eur"]
    monkeypatch.setattr(interior, "solve", Mock(side_effect=SolveError))
    settings.mip_gap = 0.0
    assert found == pytest.approx(ems.schedule(net, series, settings).summary["cost_eur"], rel=1e-6)
