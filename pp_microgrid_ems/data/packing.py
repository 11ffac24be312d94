"""JSON text in which arrays and frames of numbers keep every bit, and files that are replaced whole."""

from __future__ import annotations

import base64
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError

_FORMAT_VERSION = 1


def to_text(content: dict[str, Any]) -> str:
    return json.dumps({"format_version": _FORMAT_VERSION} | content, default=_encode)


def from_text(text: str, place: object) -> dict[str, Any]:
    content: dict[str, Any] = json.loads(text, object_hook=_decode)
    if content["format_version"] > _FORMAT_VERSION:
        raise InputError(f"{place}: it was saved by a newer release. Upgrade pp-microgrid-ems.")
    return content


def replace_file(file: Path, text: str) -> None:
    """Whenever the process or the machine stops, the file is either as it was or whole."""
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_name(f".{file.name}.partial")
    # What lies there may be a link to a file outside the folder.
    partial.unlink(missing_ok=True)
    with partial.open("x", encoding="utf-8", newline="") as stream:
        stream.write(text)
        stream.flush()
        os.fsync(stream.fileno())
    partial.replace(file)


def _encode(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        numbers = value.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
        columns = [str(name) for name in value.columns]
        return {"frame": numbers, "columns": columns, "index": value.index, "attrs": value.attrs}
    if isinstance(value, pd.DatetimeIndex):
        return {"stamps_ns": value.as_unit("ns").asi8, "zone": zone_name(value)}
    if isinstance(value, np.ndarray):
        data = base64.b64encode(value.tobytes()).decode()
        return {"array": data, "dtype": value.dtype.str, "shape": value.shape}
    return value.item() if isinstance(value, np.generic) else str(value)


def _decode(value: dict[str, Any]) -> Any:
    if value.keys() == {"array", "dtype", "shape"}:
        flat = np.frombuffer(base64.b64decode(value["array"]), value["dtype"])
        return flat.reshape(value["shape"]).copy()
    if value.keys() == {"stamps_ns", "zone"}:
        stamps = pd.to_datetime(value["stamps_ns"], utc=True)
        return stamps.tz_convert(value["zone"]).rename("time")
    if value.keys() == {"frame", "columns", "index", "attrs"}:
        frame = pd.DataFrame(value["frame"], value["index"], value["columns"])
        frame.attrs = value["attrs"]
        return frame
    return value


def zone_name(stamps: pd.DatetimeIndex) -> str | None:
    """The time zone's name, or "UTC" if it has no name that pandas can read back."""
    if stamps.tz is None:
        return None
    try:
        stamps[:0].tz_convert(str(stamps.tz))
    except (KeyError, ValueError, OSError):
        return "UTC"
    return str(stamps.tz)
