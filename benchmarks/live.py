"""Print the figures of docs/validation.md on live operation. Name some parts to run only those."""

import json
import random
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import pp_microgrid_ems as ems

from .forecast_error import DAY, cigre, one_bus_island


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 2**20


def month() -> None:
    """The time of a call, the memory and the folder, by week."""
    net, profiles, settings, start, _ = next(one_bus_island())
    with tempfile.TemporaryDirectory() as folder:
        live = ems.LiveEMS(net, settings, history=profiles, folder=folder)
        for week in range(4):
            seconds = []
            for now, row in profiles[start + 7 * week * DAY :].iloc[: 7 * 96].iterrows():
                started = time.perf_counter()
                live.step(now, row)
                seconds.append(time.perf_counter() - started)
            folder_mb = sum(file.stat().st_size for file in Path(folder).rglob("*")) / 2**20
            call = f"median call {1e3 * np.median(seconds):.0f} ms"
            print(f"week {week + 1}: {call}, memory {_resident_mb():.0f} MB, folder {folder_mb:.2f} MB")


def time_limit() -> None:
    """Six hours of the CIGRE microgrid under several limits."""
    net, profiles, settings, start, _ = next(cigre())
    for limit_s in (5.0, 1.0, 0.3):
        live = ems.LiveEMS(net, settings | {"time_limit_s": limit_s}, history=profiles)
        seconds, firsts = [], []
        for now, row in profiles[start + DAY / 4 :].iloc[:24].iterrows():
            started = time.perf_counter()
            firsts.append(live.step(now, row).steps.iloc[0])
            seconds.append(time.perf_counter() - started)
        steps = pd.DataFrame(firsts)
        outcome = f"{steps.status.value_counts().to_dict()}, shed {steps.shed_mw.sum():.2f} MW"
        times = f"longest call {max(seconds):.2f} s, median {np.median(seconds):.2f} s"
        print(f"limit {limit_s} s: {times}, {outcome}")
        # This topology is new, so its equations are built within the call.
        started = time.perf_counter()
        step = live.step(now + DAY / 96, dict(row) | {"line.3.in_service": 0}).steps.iloc[0]
        print(f"  with a line out: {time.perf_counter() - started:.2f} s, {step.status}")


def kills() -> None:
    """A day through `pp-ems step`, killed at random moments, beside the same day unbroken."""
    net, profiles, settings, start, _ = next(one_bus_island(days=1))
    net.gen["min_up_time_h"] = 2.0
    rows = profiles[start:].iloc[:96]
    lines = [json.dumps({"now": str(now), "measurements": dict(row)}) + "\n" for now, row in rows.iterrows()]
    chance = random.Random(0)
    with tempfile.TemporaryDirectory() as root:
        case = Path(root)
        pp.to_json(net, str(case / "net.json"))
        profiles[profiles.index < start].to_csv(case / "profiles.csv")
        (case / "settings.toml").write_text(
            "".join(f"{key} = {value!r}\n" for key, value in settings.items())
        )
        command = [sys.executable, "-m", "pp_microgrid_ems.cli", "step", root, "--state"]
        subprocess.run(
            [*command, case / "whole"], input="".join(lines), text=True, capture_output=True, check=True
        )
        done = killed = 0
        while done < len(lines):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            with subprocess.Popen([*command, case / "killed"], text=True, **pipes) as process:
                process.stdin.write("".join(lines[done:]))
                process.stdin.close()
                answers = [process.stdout.readline()]
                time.sleep(chance.uniform(0, 1.5))
                process.kill()
                done += sum(answer.endswith("\n") for answer in [*answers, *process.stdout])
            killed += 1
            assert len(ems.load_result(case / "killed").steps) >= done
        whole, broken = (ems.load_result(case / name) for name in ("whole", "killed"))
        same = whole["res_gen.committed"].equals(broken["res_gen.committed"])
        costs = f"cost {broken.summary['cost_eur']:.4f} against {whole.summary['cost_eur']:.4f}"
        print(f"{killed} kills: {len(broken.steps)} of {len(lines)} steps, {costs}, same commitment: {same}")


PARTS = {"time_limit": time_limit, "kills": kills, "month": month}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ems.InputWarning)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
