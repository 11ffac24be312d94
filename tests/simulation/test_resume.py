"""A run that is stopped and resumed equals the unbroken one, and only its own case can resume it."""

import numpy as np
import pandas as pd
import pytest

import pp_microgrid_ems as ems
from pp_microgrid_ems.cli import main
from tests.sites import hourly, profiles, tied_site, village, write_case

pytestmark = pytest.mark.filterwarnings("ignore::pp_microgrid_ems.InputWarning")
PERSISTENCE = ["--forecast", "persistence"]
MODES = {
    "every step": [],
    "replanning": ["--set", "replan_minutes=60"],
    "ahead": ["--set", "replan_minutes=30", "--set", "plans_ahead=true", *PERSISTENCE],
    "redispatch": ["--set", "real_time=redispatch", "--set", "replan_minutes=45", *PERSISTENCE],
    "supervisor": ["--set", "supervisor.step_s=300", "--set", "replan_minutes=60", *PERSISTENCE],
    "rule": ["--set", "strategy=cycle_charging"],
}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("pp_microgrid_ems.cli._write_report", lambda *_: None)


@pytest.mark.parametrize("mode", MODES)
def test_a_resumed_run_equals_the_unbroken_one(tmp_path, mode):
    net, series, settings = village()
    if mode == "supervisor":
        net.gen["slack"] = False
        net.ext_grid.loc[0, ["bus", "vm_pu", "va_degree", "in_service"]] = 0, 1.0, 0.0, True
        net.ext_grid[["buy_eur_per_mwh", "max_p_mw"]] = 220.0, 0.6
    case = str(write_case(tmp_path / "case", net, series, settings))

    def run(out, end, *more):
        options = ["--out", str(tmp_path / out), "--end", f"2024-06-03 {end}", *MODES[mode], *more]
        assert main(["run", case, *options]) == 0
        return ems.load_result(tmp_path / out)

    whole = run("whole", "02:30")
    run("parts", "00:30")
    run("parts", "01:15", "--resume")
    resumed = run("parts", "02:30", "--resume")
    assert resumed.steps.status.tolist() == whole.steps.status.tolist()
    for name in ("res_gen.p_mw", "res_storage.p_mw", "res_sgen.p_mw", "res_bus.vm_pu"):
        np.testing.assert_allclose(resumed[name], whole[name], rtol=0, atol=1e-9)


def swapped(net, series):
    series.columns = series.columns[::-1]


def a_year_later(net, series):
    series.index += pd.Timedelta(days=365)


def in_another_zone(net, series):
    series.index = series.index.tz_localize("UTC")


def renumbered(net, series):
    net.ext_grid.index += 1


def at_60_hz(net, series):
    net.f_hz = 60.0


@pytest.mark.parametrize("change", [swapped, a_year_later, in_another_zone, renumbered, at_60_hz])
def test_another_case_cannot_resume_a_run(tmp_path, capsys, change):
    net, series = tied_site(), profiles(load_0_p_mw=[0.5] * 3, load_0_q_mvar=[0.1] * 3)
    run = ["run", str(write_case(tmp_path / "case", net, series, hourly(2))), "--out", str(tmp_path / "out")]
    assert main([*run, "--end", "2024-06-03 01:00"]) == 0
    change(net, series)
    write_case(tmp_path / "case", net, series, hourly(2))
    assert main([*run, "--resume"]) == 2
    assert "its run differs in the" in capsys.readouterr().err
    assert len(ems.load_result(tmp_path / "out").steps) == 1
