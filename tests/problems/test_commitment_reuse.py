import numpy as np
import pytest

import pp_microgrid_ems as ems
from pp_microgrid_ems.problems import commitment_reuse
from pp_microgrid_ems.solvers.milp import Milp
from tests.problems.test_unit_commitment import UNEQUAL, random_day


@pytest.fixture
def milps(monkeypatch):
    """Counts the MILPs, and has even an easy one's plan carried."""
    calls, solve = [], Milp.solve
    monkeypatch.setattr(Milp, "solve", lambda *arguments: calls.append(1) or solve(*arguments))
    monkeypatch.setattr(commitment_reuse, "_REUSED_STEPS", [1000] * 4)
    return calls


def run(net, series, settings, mip_gap, steps=48, **options):
    settings.mip_gap = mip_gap
    return ems.simulate(net, series, settings, end=series.index[steps], progress=False, **options)


def test_a_start_comes_at_its_own_time_however_the_steps_move():
    plan = commitment_reuse.ReusedCommitment(np.array([0, 3600.0, 7200, 10800]), np.array([[0.0], [0], [1]]))
    for now_s in np.arange(300, 7500, 300.0):
        edges_s = now_s + np.array([0, 300, 600, 3000.0])
        running = plan.on_steps(edges_s)
        plan.amend(edges_s, running)
        assert running[0, 0] == (now_s >= 7200)


@pytest.mark.parametrize("seed", range(3))
def test_a_carried_plan_keeps_the_rules_and_costs_about_what_fresh_ones_do(milps, seed):
    net, series, settings = random_day(seed, UNEQUAL)
    net.storage.max_e_mwh = 0.2  # So that what is left in it at the end hardly counts.
    fresh, fresh_count = run(net, series, settings, 0.001), len(milps)
    carried = run(net, series, settings, 0.005)
    assert fresh_count == 48
    assert len(milps) - fresh_count < 24
    assert carried.summary["cost_eur"] < 1.01 * fresh.summary["cost_eur"]
    assert set(carried.steps.status) == {"optimal"}
    assert carried.summary["violation_steps"] == carried.summary["emergency_stops"] == 0


def test_a_shortage_far_ahead_does_not_force_a_milp_at_every_step(milps):
    net, series, settings = random_day(0, UNEQUAL)
    series.loc[series.index[36:44], "homes"] = 4.0
    result = run(net, series, settings, 0.005, steps=12)
    assert len(milps) <= 4
    assert result.summary["shed_mwh"] == 0
