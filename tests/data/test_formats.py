"""Files as format 1 wrote them. They are never written anew: every later release must open them."""

import shutil
from pathlib import Path

import pandapower as pp
import pytest
from pandapower.control import run_control

import pp_microgrid_ems as ems
from pp_microgrid_ems.cli import main

STORED = Path(__file__).parent / "format_1"
# The battery fills in the first hour, at a peak of 1.5 MW, and serves the dearest one beside the engine.
COSTS_EUR = [1.5 * 100 + 15, 0.5 * 200, 0.5 * 250 + 5, 0.5 * 50]


def test_a_stored_result_opens_and_its_run_resumes(tmp_path):
    assert ems.load_result(STORED / "run").steps.cost_eur.tolist() == pytest.approx(COSTS_EUR[:2])
    out = shutil.copytree(STORED / "run", tmp_path / "run")
    assert (
        main(["run", str(STORED / "case"), "--out", str(out), "--resume", "--end", "2024-06-03 04:00"]) == 0
    )
    assert ems.load_result(out).steps.cost_eur.tolist() == pytest.approx(COSTS_EUR)


def test_a_stored_controller_goes_on():
    net = pp.from_json(str(STORED / "net_in_mid_run.json"))
    for _ in range(2):
        run_control(net, run=ems.runpp_3ph)
    assert net.controller.object[0].steps.cost_eur.tolist() == pytest.approx(COSTS_EUR, abs=1e-3)
