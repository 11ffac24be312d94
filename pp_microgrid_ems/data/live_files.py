"""The files of a live site's folder: its state, its last steps, and its measurements by day."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .packing import from_text, replace_file, to_text

STATE = "live.json"
STEPS = "live_steps"
HISTORY = "live_history"


def is_live(folder: Path) -> bool:
    return (folder / STATE).exists()


def read(file: Path) -> dict[str, Any]:
    return from_text(file.read_text("utf-8-sig"), file)


def write(file: Path, content: dict[str, Any]) -> None:
    replace_file(file, to_text(content))


def numbered_file(folder: Path, number: int) -> Path:
    return folder / f"{number}.json"


def numbers_in(folder: Path) -> list[int]:
    stems = (file.stem for file in folder.glob("*.json"))
    return sorted(int(stem) for stem in stems if stem.removeprefix("-").isdecimal())


def earlier_steps(folder: Path, last: int) -> Iterator[dict[str, Any]]:
    """Those before the step numbered `last`, which is in the state."""
    for number in numbers_in(folder / STEPS):
        try:
            if number < last:
                yield read(numbered_file(folder / STEPS, number))
        except FileNotFoundError:
            # The site is running, and has just dropped its oldest step.
            continue
