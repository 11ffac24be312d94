import io
import signal
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout

import pandapower as pp
import pandas as pd
import pytest

import pp_microgrid_ems as ems
from pp_microgrid_ems.cli import main
from tests.sites import hourly, profiles, tied_site, village, write_case


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return str(write_case(tmp_path / "case", *village()))


def test_run_prints_the_summary_and_saves_what_simulate_gives(case, tmp_path, capsys):
    options = ["--start", "2024-06-03 00:30", "--end", "2024-06-03 01:30", "--set", "network_model=balanced"]
    assert main(["run", case, "--out", str(tmp_path / "out"), *options]) == 0
    net, profiles, settings = ems.load_case(case)
    settings.network_model = "balanced"
    expected = ems.simulate(net, profiles, settings, start=options[1], end=options[3], progress=False)
    saved = ems.load_result(tmp_path / "out")
    assert list(saved) == list(expected)
    for name in expected:
        pd.testing.assert_frame_equal(saved[name], expected[name], check_exact=True)
    assert f"{expected.summary['cost_eur']:,.2f}" in capsys.readouterr().out


def test_a_result_is_replaced_only_by_force_and_only_by_a_run_that_starts(case, tmp_path, capsys):
    def run(end, *more):
        status = main(["run", case, "--out", str(tmp_path / "out"), "--end", f"2024-06-03 {end}", *more])
        return status, len(ems.load_result(tmp_path / "out").steps)

    assert run("00:30") == (0, 2)
    assert run("00:15") == (2, 2)
    assert "--force" in capsys.readouterr().err
    assert run("00:15", "--force", "--set", "opf_steps=0") == (2, 2)
    assert run("01:00", "--resume", "--set", "reserve_mw=0.1") == (2, 2)
    assert "differs in the settings" in capsys.readouterr().err
    assert run("01:00", "--resume") == (0, 4)
    assert run("00:15", "--force") == (0, 1)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
def test_a_run_that_is_killed_resumes_to_the_same_result(case, tmp_path, how):
    out, last = tmp_path / "out", "2024-06-03 06:00"
    command = [sys.executable, "-m", "pp_microgrid_ems.cli", "run", case, "--out", str(out), "--end", last]

    def heed_ctrl_c():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c) as process:
        while len(list(out.glob("journal/*.json"))) < 6 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(getattr(signal, how))
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == {"SIGKILL": -9, "SIGINT": 130}[how]
    kept, whole = ems.load_result(out), ems.simulate(*ems.load_case(case), end=last, progress=False)
    assert 5 <= len(kept.steps) < 24
    assert f"after {len(kept.steps)} of 24 steps" in kept._repr_html_()
    assert kept.steps.cost_eur.tolist() == whole.steps.cost_eur[: len(kept.steps)].tolist()

    assert main(["run", case, "--out", str(out), "--resume"]) == 0
    resumed = ems.load_result(out)
    assert resumed.steps.index.equals(whole.steps.index)
    assert resumed.summary["cost_eur"] == pytest.approx(whole.summary["cost_eur"], rel=1e-9)
    assert not (out / "journal").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "cigre_mv_microgird"], 'Did you mean "cigre_mv_microgrid"?'),
        (["run", "{}", "--set", "reserve=10"], 'there is no key "reserve"'),
        (["run", "{}", "--set", "opf_steps"], "KEY=VALUE"),
        (["run", "{}", "--start", "tomorrow"], "is not a time"),
        (["run", "{}", "--start", "2024-06-03 02:00", "--end", "2024-06-03 01:00"], "is not before the end"),
        (["run", "{}", "--resume"], "--out DIR"),
        (["run", "{}", "--out", "{}/net.json"], "cannot write"),
        (["report", "{}"], "not a whole saved result"),
        (["compare", "{}", "--vary", "strategy="], "KEY=A,B"),
        (["compare", "{}", "--vary", "opf_steps=1", "--vary", "opf_steps=2"], "twice"),
        (["compare", "{}", "--vary", "strategy=optimal,best"], "strategy cannot be 'best'"),
        (["check", "{}", "--tz", "Mars/Olympus"], "no time zone"),
    ],
)
def test_bad_input_ends_with_status_2_and_a_remedy(case, capsys, arguments, message):
    assert main([argument.format(case) for argument in arguments]) == 2
    assert message in capsys.readouterr().err


def test_check_lists_every_fault(tmp_path, case, capsys):
    assert main(["check", case]) == 0
    net, profiles, settings = village()
    net.gen.max_p_mw, net.storage.soc_percent = None, 140.0
    assert main(["check", str(write_case(tmp_path / "bad", net, profiles, settings))]) == 2
    lines = capsys.readouterr().out.splitlines()
    assert [line.split(":")[0] for line in lines] == ["Nothing to mend.", "gen 0", "gen 1", "storage 0"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "island_hours=2"], "nothing could hold the voltage"),
        (["--set", "commitment_minutes=25"], "no multiple of the control interval"),
        (["--start", "2020-01-01"], "far from the profiles"),
        ([], "trade without end"),
    ],
)
def test_check_refuses_what_run_refuses(tmp_path, capsys, options, message):
    net = tied_site(0.5)
    pp.create_sgen(net, 0, 0.0, controllable=True)
    series = profiles(ext_grid_0_sell_eur_per_mwh=[-1.0, -1.0, -1.0, 50.0])
    folder = str(write_case(tmp_path / "case", net, series, hourly(2)))
    assert main(["check", folder, *options]) == main(["run", folder, *options]) == 2
    printed = capsys.readouterr()
    assert message in printed.out
    assert printed.out in printed.err


def test_a_name_that_the_console_cannot_show_is_escaped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = tied_site(0.5)
    net.ext_grid["max_p_mw"] = 0.1
    net.bus["name"] = "Győr"
    folder = str(write_case(tmp_path / "東", net, profiles(load_0_p_mw=[0.5]), hourly(1)))
    console = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    with redirect_stdout(console), redirect_stderr(console):
        assert main(["run", folder, "--out", f"{folder}/out"]) == 0
    assert rb"Gy\u0151r" in console.buffer.getvalue()


def test_run_and_report_write_the_report_but_replace_no_other_file(case, tmp_path, capsys):
    run, page = ["run", case, "--end", "2024-06-03 00:30"], tmp_path / "out" / "report.html"
    assert main(run) == main([*run, "--out", "out"]) == 0
    assert 'id="dispatch"' in (tmp_path / "report.html").read_text("utf-8")
    written = page.read_text("utf-8")
    page.unlink()
    assert main(["report", "out"]) == 0
    assert page.read_text("utf-8") == written
    page.write_text("my own")
    assert (main(["report", "out"]), main([*run, "--out", "out", "--force"])) == (2, 0)
    assert page.read_text() == "my own" and "left as it is" in capsys.readouterr().err


def test_compare_prints_a_column_for_each_run(case, capsys):
    compare = ["compare", case, "--end", "2024-06-03 00:30"]
    assert main(compare) == 0
    assert capsys.readouterr().out.split()[1:4] == ["load_following", "cycle_charging", "optimal"]
    assert main([*compare, "--vary", "reserve_mw=0,0.9", "--set", "network_model=copper_plate"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert lines[0][1:] == ["reserve_mw=0", "reserve_mw=0.9"]
    assert float(lines[1][1]) < float(lines[1][2])


def test_cases_lists_the_bundled_ones(capsys):
    assert main(["cases"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert names == [
        "cigre_mv_benchmark",
        "cigre_mv_microgrid",
        "commercial_site",
        "european_lv_feeder",
        "ieee13_microgrid",
        "microgrid_community",
        "pv_diesel_island",
        "pv_wind_battery_site",
        "two_inverter_bench",
    ]
