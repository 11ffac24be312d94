"""The files of a result's folder: its tables and, while a run lasts, a journal of the finished steps."""

from __future__ import annotations

import json
import re
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError, InputWarning
from .live_files import is_live
from .packing import from_text, replace_file, to_text, zone_name
from .site import Site

_INDEX = "result.json"
_STEPS = "steps.csv"
_STATE = "state.json"
_JOURNAL = "journal"
_SITE = "site.json"
_RESULT_NAME = re.compile(r"res_\w+\.\w+")
# A spreadsheet would take a cell that starts so for a formula. The last is the mark that prevents it.
_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r", "'"


def has_tables(folder: Path) -> bool:
    return (folder / _INDEX).exists()


def has_state(folder: Path) -> bool:
    return (folder / _STATE).exists()


def has_journal(folder: Path) -> bool:
    return has_state(folder) and (folder / _JOURNAL).exists()


def holds_a_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (_INDEX, _STEPS, _STATE))


def refuse_live(folder: Path) -> None:
    if is_live(folder):
        raise InputError(f"{folder} is the folder of a live site. Give another folder.")


def clear(folder: Path) -> None:
    """The files that say what is there go first, so that a part of a result never opens as a whole."""
    refuse_live(folder)
    for name in (_STATE, _INDEX, _STEPS, _SITE):
        (folder / name).unlink(missing_ok=True)
    drop_journal(folder)


def drop_journal(folder: Path) -> None:
    journal = folder / _JOURNAL
    if not journal.exists():
        return
    for file in [*journal.glob("step_*.json"), *journal.glob(".step_*.partial")]:
        file.unlink()
    if not any(journal.iterdir()):
        shutil.rmtree(journal)


def write(
    folder: Path,
    frames: Mapping[str, pd.DataFrame],
    steps: pd.DataFrame,
    summary: dict[str, Any],
    site: Site | None,
) -> None:
    """The index is written last and counts the steps, so the folder still opens while its tables grow."""
    if site:
        write_site(folder, site)
    for name, frame in frames.items():
        replace_file(_file_of(folder, name), frame.to_csv())
    messages = steps["message"]
    looks_like_formula = messages.str.startswith(_FORMULA_STARTS)
    messages = messages.mask(looks_like_formula, "'" + messages)
    replace_file(folder / _STEPS, steps.assign(message=messages).to_csv())
    # JSON has no NaN, which is the one value that differs from itself.
    known = {key: None if value != value else value for key, value in summary.items()}
    index = {
        "time_zone": zone_name(steps.index),
        "steps": len(steps),
        "summary": known,
        "results": list(frames),
    }
    replace_file(folder / _INDEX, json.dumps(json.loads(to_text(index)), indent=1))


def read(folder: Path) -> tuple[dict[str, pd.DataFrame], pd.DataFrame, dict[str, Any]]:
    index = from_text((folder / _INDEX).read_text("utf-8-sig"), folder)
    options = {"index_col": "time", "float_precision": "round_trip", "nrows": index["steps"]}
    steps = pd.read_csv(folder / _STEPS, converters={"message": str}, **options)
    zone = index["time_zone"]
    if len(steps) != index["steps"]:
        raise ValueError(f"{_STEPS} has {len(steps)} of {index['steps']} steps")
    stamps = pd.to_datetime(steps.index, format="ISO8601", utc=zone is not None)
    steps = steps.set_axis(stamps.tz_convert(zone) if zone else stamps)
    steps["message"] = steps["message"].str.removeprefix("'")
    frames = {}
    for name in index["results"]:
        frame = pd.read_csv(_file_of(folder, name), **options)
        frames[name] = pd.DataFrame(frame.to_numpy(float), steps.index, frame.columns.astype(int))
    summary = {key: np.nan if value is None else value for key, value in index["summary"].items()}
    return frames, steps, summary


def write_site(folder: Path, site: Site) -> None:
    replace_file(folder / _SITE, to_text(site.model_dump()))


def read_site(folder: Path, frames: Mapping[str, pd.DataFrame]) -> Site | None:
    file = folder / _SITE
    if not file.exists():
        return None
    try:
        site = Site.model_validate(from_text(file.read_text("utf-8-sig"), folder))
        indices = {name.split(".")[0]: frame.columns for name, frame in frames.items()}
        for element in (*site.units, *site.stores, *site.buses, *site.branches, *site.members):
            table = f"res_{element.table}"
            if table in indices and element.index not in indices[table]:
                raise ValueError(f"the result has no {element.table} {element.index}")
    except (ValueError, KeyError, TypeError) as error:
        cause = str(error).splitlines()[0]
        warnings.warn(f"{file} cannot be used ({cause}), so charts go by index.", InputWarning, stacklevel=3)
        return None
    return site


def write_step(folder: Path, number: int, row: dict[str, Any], results: dict[str, np.ndarray]) -> None:
    replace_file(_step_file(folder, number), to_text({"row": row, "results": results}))


def read_step(folder: Path, number: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    step = from_text(_step_file(folder, number).read_text("utf-8"), folder)
    return step["row"], step["results"]


def write_state(folder: Path, state: dict[str, Any]) -> None:
    replace_file(folder / _STATE, to_text(state))


def read_state(folder: Path) -> dict[str, Any]:
    return from_text((folder / _STATE).read_text("utf-8"), folder)


def _step_file(folder: Path, number: int) -> Path:
    return folder / _JOURNAL / f"step_{number:06}.json"


def _file_of(folder: Path, name: str) -> Path:
    if not _RESULT_NAME.fullmatch(name):
        raise ValueError(f'"{name}" is not the name of a result')
    table, column = name.split(".")
    return folder / table / f"{column}.csv"
