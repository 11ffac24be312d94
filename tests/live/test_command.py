import io
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from pp_microgrid_ems.cli import main
from pp_microgrid_ems.data import live_files
from tests.nets import feeder
from tests.sites import START, engine, hourly, lossless_battery, near, one_bus, profiles, write_case

PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])


@pytest.fixture
def case(tmp_path):
    net = one_bus()
    engine(net, 1.0, 100, 10, name="<b>diesel</b>")
    lossless_battery(net, 0.01, 1.0)
    history = profiles(load_0_p_mw=[0.2] * 24).shift(-3000, "D")
    return str(write_case(tmp_path / "case", net, history, hourly(3)))


def line(hour, load_mw=0.21, **more):
    call = {"now": f"2024-06-03T{hour:02}:00:00", "measurements": {"load.0.p_mw": load_mw}} | more
    return json.dumps(call).encode() + b"\n"


@pytest.fixture
def answers(case, tmp_path, monkeypatch, capsys):
    def to(*lines):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"".join(lines))))
        assert main(["step", case, "--state", str(tmp_path / "site")]) == 0
        return [json.loads(answer) for answer in capsys.readouterr().out.splitlines()]

    return to


def test_each_line_gets_its_set_points_and_the_report_shows_past_and_plan(answers, tmp_path):
    forecast = {"time": ["2024-06-03T11:00", "2024-06-03T12:00"], "load.0.p_mw": [0.5, 0.7]}
    first, second = answers(b"\xef\xbb\xbf" + line(10)[:-1] + b"\r\n", line(11, 0.5, forecast=forecast)[:-1])
    assert [first[key] for key in ("now", "status", "message")] == ["2024-06-03T10:00:00", "optimal", ""]
    told = second["set_points"]
    assert list(told) == ["gen.0.committed", "gen.0.p_mw", "storage.0.p_mw"]
    assert told["gen.0.committed"] == 1 and told["gen.0.p_mw"] - told["storage.0.p_mw"] == near(0.5)
    assert main(["report", str(tmp_path / "site")]) == 0
    page = (tmp_path / "site" / "report.html").read_text("utf-8")
    assert "2024-06-03 10:00  to 2024-06-03 12:00" in page and "2024-06-03 11:00  to 2024-06-03 14:00" in page
    assert 'id="present_dispatch"' in page and "<b>diesel" not in page


def test_a_site_is_told_the_cap_of_a_source_that_is_below_it(tmp_path, monkeypatch, capsys):
    """The line carries 1 MW, and the load at its end takes 0.2 MW."""
    net = feeder(2, km=0.1)
    net.ext_grid[["buy_eur_per_mwh", "sell_eur_per_mwh", "vm_pu"]] = 100.0, 50.0, 1.0
    net.line[["max_i_ka", "max_loading_percent"]] = 1.0 / (3**0.5 * net.bus.vn_kv[0]), 100.0
    pp.create_load(net, 1, 0.2)
    ems.create_pv(net, 1, 1.0, profile="sun", sn_mva=2.0, max_p_mw=2.0, min_q_mvar=0.0, max_q_mvar=0.0)
    keys = hourly(2, real_time="droop", network_model="unbalanced")
    case = write_case(tmp_path / "case", net, profiles(sun=[1.1] * 24).shift(-3000, "D"), keys)
    forecast = {"time": ["2024-06-03T10:00", "2024-06-03T11:00"], "sun": [1.1] * 2, "sun.std": [0.1] * 2}
    call = {"now": "2024-06-03T10:00:00", "measurements": {"sun": 1.0}, "forecast": forecast}
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(json.dumps(call).encode())))
    assert main(["step", str(case), "--state", str(tmp_path / "site")]) == 0
    told = json.loads(capsys.readouterr().out)["set_points"]
    assert told["sgen.0.curtailed"] == 0
    assert (told["sgen.0.p_mw"], told["sgen.0.cap_mw"]) == pytest.approx((1.0, 1.1), abs=1e-3)


def test_a_line_that_cannot_be_used_gets_an_error_and_changes_nothing(answers, tmp_path):
    answers(line(10))
    files = {file: file.read_bytes() for file in (tmp_path / "site").rglob("*.json")}
    wrong = [
        b"\n",
        b"not json\n",
        b"\xff\xfe\n",
        b"[1]\n",
        b"[" * 100_000 + b"\n",
        b'{"now": ' + b"9" * 5000 + b"}\n",
        line(11)[:-1] + b" " * 3_000_000 + b"\n",
        line(11)[:-2] + b', "now": "2024-06-03T12:00"}\n',
        b'{"measurements": {}}\n',
        b'{"now": "2024-06-03T11:00"}\n',
        line(11, measurement={}),
        line(11, now=None),
        line(11, now="0001-01-01"),
        line(11, "unavailable"),
        line(11, [0.2]),
        line(11, forecast=[1]),
        line(11, forecast={"time": ["2024-06-03T11:00"], "load.0.p_mw": ["a"]}),
        line(11, forecast={"time": ["2024-06-03T11:00", "2024-06-03T12:00Z"], "load.0.p_mw": [1, 1]}),
        line(9),
    ]
    found = answers(*wrong)
    assert [answer["status"] for answer in found] == ["error"] * len(wrong)
    assert not [answer for answer in found if "the step failed" in answer["message"]]
    assert files == {file: file.read_bytes() for file in (tmp_path / "site").rglob("*.json")}


@pytest.mark.parametrize("writes", range(3))
def test_a_process_that_dies_between_two_files_loses_no_finished_step(answers, writes, tmp_path, monkeypatch):
    answers(line(10), line(11, 0.3))
    write = live_files.write
    written = []

    def write_or_die(file, content):
        if len(written) == writes:
            raise KeyboardInterrupt
        written.append(write(file, content))

    net, history, settings = ems.load_case(tmp_path / "case")
    live = ems.LiveEMS(net, settings, history=history, folder=tmp_path / "site")
    live.step(START.replace(hour=12), {"load.0.p_mw": 0.4})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(live_files, "write", write_or_die)
        live.step(START.replace(hour=13), {"load.0.p_mw": 0.9})
    assert ems.load_result(tmp_path / "site").steps.load_mw.tolist() == near([0.21, 0.3, 0.4])
    answers(line(13, 0.5))
    assert ems.load_result(tmp_path / "site").steps.load_mw.tolist() == near([0.21, 0.3, 0.4, 0.5])


@contextmanager
def running(command, **options):
    options |= {"env": os.environ | {"PATH": PATH}, "start_new_session": True}
    with subprocess.Popen(["sh", "-c", command], **options) as process:
        try:
            yield process
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.skipif(not shutil.which("mosquitto", path=PATH), reason="needs mosquitto and its clients")
def test_the_manuals_pipe_runs_against_a_broker_and_keeps_out_a_second_writer(case, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "live.md").read_text("utf-8")
    (pipe,) = re.findall(r"```sh\n(mosquitto_sub.*?)```", manual, re.DOTALL)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    broker = f"-h 127.0.0.1 -p {port}"
    pipe = pipe.replace("-h localhost", broker).replace("my_case", case)
    with ExitStack() as stack:
        stack.enter_context(running(f"mosquitto -p {port}", stderr=subprocess.DEVNULL))
        publish = ["mosquitto_pub", *broker.split(), "-r", "-t", "site/measurements", "-m", line(10).strip()]
        for _ in range(100):
            if not subprocess.run(publish, capture_output=True).returncode:
                break
            time.sleep(0.1)
        listen = f"mosquitto_sub {broker} -t site/set_points -C 1 -W 120"
        listener = stack.enter_context(running(listen + "; sleep 60", stdout=subprocess.PIPE))
        stack.enter_context(running(pipe, cwd=tmp_path))
        told = json.loads(listener.stdout.readline())["set_points"]
        assert told["gen.0.p_mw"] - told["storage.0.p_mw"] == near(0.21)
        net, _, settings = ems.load_case(case)
        with pytest.raises(ems.InputError, match="another process"):
            ems.LiveEMS(net, settings, folder=tmp_path / "my_site")
