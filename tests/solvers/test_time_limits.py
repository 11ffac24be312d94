"""The clock is faked, so that no test depends on the machine's speed."""

import subprocess
import time
from dataclasses import replace

import numpy as np
import piqp
import pytest

import pp_microgrid_ems as ems
from pp_microgrid_ems.solvers import glpk, highs, interior
from pp_microgrid_ems.solvers.failure import SolveError
from tests.sites import engine, hourly, one_bus, profiles, simulate
from tests.solvers.test_interior import stated

# Two of three units serve a demand of 1.5, the cheapest in full.
MERIT_ORDER = stated([10, 20, 30], [[1, 1, 1], [1, -1, 0]], [1.5, -1], [1.5, 0.9], [0, 0, 0], [1, 1, 1])


@pytest.fixture
def clock(monkeypatch):
    """PIQP takes a second for its setup, for its starting point and for each iteration."""
    now = [0.0]

    class SlowSolver(piqp.SparseSolver):
        def setup(self, *problem):
            now[0] += 1
            super().setup(*problem)

        def solve(self):
            status = super().solve()
            now[0] += 1 + self.result.info.iter
            return status

    monkeypatch.setattr(piqp, "SparseSolver", SlowSolver)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def test_piqp_stops_by_the_deadline(clock):
    with pytest.raises(SolveError, match="the time ran out"):
        interior.solve(MERIT_ORDER, deadline=6.0)
    assert clock[0] <= 6.0


def test_a_deadline_that_piqp_can_meet_changes_no_digit(clock):
    x = interior.solve(MERIT_ORDER, deadline=40.0).x
    assert x == pytest.approx([1, 0.5, 0], abs=1e-6)
    assert x.tolist() == interior.solve(MERIT_ORDER, np.inf).x.tolist()


def test_glpsol_is_asked_to_stop_early_and_is_ended_at_the_deadline(clock, monkeypatch):
    def hang(command, timeout, **_):
        assert int(command[command.index("--tmlim") + 1]) < timeout == 10.0
        raise subprocess.TimeoutExpired(command, timeout)

    monkeypatch.setattr(subprocess, "run", hang)
    with pytest.raises(SolveError, match="the time ran out"):
        glpk.solve(replace(MERIT_ORDER, is_integer=np.array([True, False, False])), 0.0, deadline=10.0)


@pytest.mark.parametrize("option", [{"no_such_option": 1}, {"mip_abs_gap": -1.0}])
def test_an_option_that_highs_rejects_ends_the_run(monkeypatch, option):
    monkeypatch.setattr(highs, "_OPTIONS", highs._OPTIONS | option)
    net = one_bus()
    engine(net, 1.0, 200, 10)
    with pytest.raises(ems.InputError, match=f"rejects its option {next(iter(option))}"):
        simulate(net, profiles(load_0_p_mw=[0.5]), hourly(1))
