"""This version beside release 7e5685b. `RELEASE_PYTHON` names the Python of an environment that has it."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from .measure import Row

_SCRIPT = Path(__file__).with_name("timed_run.py")
_WORK = (
    ("the CIGRE day", "cigre", "3"),
    ("the same on a noisy forecast", "cigre_noisy", ""),
    ("a year of a one-bus island, hourly", "optimal", "10"),
    ("the same under load following", "load_following", "30"),
)


def _seconds_and_cost(python: str, work: str) -> list[float]:
    # Isolated, so that the release does not find this checkout.
    command = [python, *["-I"] * (python != sys.executable), _SCRIPT, work]
    return [float(word) for word in subprocess.run(command, check=True, capture_output=True).stdout.split()]


def beside_release() -> Iterator[Row]:
    python = os.environ.get("RELEASE_PYTHON")
    if not python:
        yield Row("beside release 7e5685b", "not run, since RELEASE_PYTHON is not set", "", "", "")
        return
    for name, work, target in _WORK:
        ours, theirs = (_seconds_and_cost(each, work) for each in (sys.executable, python))
        text = "{:.1f} s, at a cost of {:,.0f}"
        ratio = f"{theirs[0] / ours[0]:.2f} times as fast"
        yield Row(name, text.format(*ours), "the release, " + text.format(*theirs), ratio, target)
