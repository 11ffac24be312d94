"""The result of a run, and its files."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from .errors import InputError, suggestion

_FORMAT_VERSION = 1
INDEX_FILE = "result.json"
_RESULT_NAME = re.compile(r"res_\w+\.\w+")


class Result(Mapping[str, pd.DataFrame]):
    """`result["res_gen.p_mw"]` is a DataFrame of time by element index.

    `steps` has a row for each step, and `summary` the figures of the whole run.
    """

    def __init__(
        self, frames: Mapping[str, pd.DataFrame], steps: pd.DataFrame, summary: dict[str, Any]
    ) -> None:
        self._frames, self.steps, self.summary = dict(frames), steps, summary

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._frames:
            raise KeyError(
                f'There is no result "{name}".{suggestion(str(name), self)} list(result) names them all.'
            )
        return self._frames[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._frames)

    def __len__(self) -> int:
        return len(self._frames)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result) or self.keys() != other.keys():
            return False
        return self.steps.equals(other.steps) and all(
            frame.equals(other[name]) for name, frame in self.items()
        )

    def __repr__(self) -> str:
        first, cost_eur = self.steps.index[0], self.summary["cost_eur"]
        return f"<Result of {len(self.steps)} steps from {first}, cost {cost_eur:.2f}>"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write plain CSV and JSON files, which `load_result` opens."""
        root, times = Path(folder), self.steps.index
        root.mkdir(parents=True, exist_ok=True)
        # The index goes first and comes last, so that a folder left half written does not open.
        (root / INDEX_FILE).unlink(missing_ok=True)
        for name, frame in self.items():
            _file_of(root, name).parent.mkdir(exist_ok=True)
            frame.to_csv(_file_of(root, name))
        self.steps.to_csv(root / "steps.csv")
        index = {
            "format_version": _FORMAT_VERSION,
            "time_zone": None if times.tz is None else str(times.tz),
            "summary": self.summary,
            "results": list(self),
        }
        (root / INDEX_FILE).write_text(json.dumps(index, indent=1), "utf-8")


def _file_of(root: Path, name: str) -> Path:
    if not _RESULT_NAME.fullmatch(name):
        raise ValueError(f'"{name}" is not the name of a result')
    table, column = name.split(".")
    return root / table / f"{column}.csv"


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Open what `Result.save` or `pp-ems run` wrote."""
    root = Path(folder)
    try:
        index = json.loads((root / INDEX_FILE).read_text("utf-8-sig"))
        if index["format_version"] > _FORMAT_VERSION:
            raise InputError(
                f"{root}: its format {index['format_version']} is newer than this release reads. "
                "Upgrade pp-microgrid-ems."
            )
        steps = pd.read_csv(
            root / "steps.csv", index_col="time", float_precision="round_trip", dtype={"message": str}
        )
        zone = index["time_zone"]
        stamps = pd.to_datetime(steps.index, format="ISO8601", utc=zone is not None)
        steps = steps.set_axis(stamps.tz_convert(zone) if zone else stamps).fillna({"message": ""})
        frames = {}
        for name in index["results"]:
            frame = pd.read_csv(_file_of(root, name), index_col="time", float_precision="round_trip")
            frames[name] = pd.DataFrame(frame.to_numpy(float), steps.index, frame.columns.astype(int))
        return Result(frames, steps, index["summary"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{root}: this is not a whole saved result ({error}). Give a folder that Result.save wrote."
        ) from None
