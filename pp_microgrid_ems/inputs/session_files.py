"""Cars' sessions from a DataFrame or from a case's sessions.csv, as rows of `net.ev_session`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError, raise_any, suggestion
from ..data.limits import refuse_unless_plain
from .profiles.options import Options
from .profiles.sheets import open_sheet
from .profiles.stamps import date_order, read_dates, split_stamps, times_of_day
from .profiles.text_columns import TextColumn
from .sessions import SESSION_COLUMNS, as_stamp
from .tables import Net

_NAMES = [column.name for column in SESSION_COLUMNS]
_TIMES = ["arrival", "departure"]


def as_rows(sessions: Any, place: str, names: list[str]) -> pd.DataFrame:
    """With the times as text, which pandapower's files keep as it is."""
    if not isinstance(sessions, pd.DataFrame):
        raise InputError(f"{place}: got a {type(sessions).__name__}. Pass a DataFrame of {', '.join(names)}.")
    if not len(sessions):
        return pd.DataFrame(columns=names)
    raise_any(
        f'{place}: there is no column "{name}".{suggestion(name, map(str, sessions))} '
        f"Give {', '.join(names)}."
        for name in names
        if name not in sessions
    )
    rows = sessions[names].copy()
    for name in _TIMES:
        stamps = [as_stamp(cell) for cell in rows[name]]
        raise_any(
            f'{place}, row {index}: {name} is {cell!r}. Write it as "2024-06-03 18:00".'
            for (index, cell), stamp in zip(rows[name].items(), stamps, strict=True)
            if stamp is pd.NaT
        )
        rows[name] = [stamp.isoformat(" ") for stamp in stamps]
    return rows


def add_sessions(net: Net, rows: pd.DataFrame) -> None:
    if not len(rows):
        return
    earlier = net.get("ev_session", pd.DataFrame())
    first = earlier.index.max() + 1 if len(earlier) else 0
    rows = rows[_NAMES].set_axis(first + np.arange(len(rows)))
    net["ev_session"] = pd.concat([earlier, rows]) if len(earlier) else rows


def read_sessions(file: Path, options: Options) -> pd.DataFrame:
    refuse_unless_plain(file)
    sheet = open_sheet(file, replace(options, sheet=None))
    lines = {number: [cell.strip() for cell in row] for number, row in enumerate(sheet.rows, 1)}
    lines = {number: row for number, row in lines.items() if any(row)}
    if not lines:
        raise InputError(f"{file}: it is empty. Export the sessions again, or remove the file.")
    header = [name.lower().replace(" ", "_") for name in lines.pop(next(iter(lines)))]
    raise_any(
        f'{file}: the column "{name}" stands twice. Drop one.' for name in _NAMES if header.count(name) > 1
    )
    raise_any(
        f"{file}, line {number}: it has more cells than the header. Put a cell with a comma in quotes."
        for number, row in lines.items()
        if any(row[len(header) :])
    )
    cells = [[*row, *[""] * len(header)][: len(header)] for row in lines.values()]
    frame = pd.DataFrame(cells, list(lines), header)
    if set(_TIMES) <= set(header) and len(frame):
        frame[_TIMES] = _times(frame[_TIMES], str(file), options.dayfirst)
    rows = as_rows(frame, str(file), _NAMES)
    for name in (name for name in _NAMES if name not in _TIMES):
        numbers = pd.to_numeric(rows[name].str.rstrip("% ").str.replace(",", "."), errors="coerce")
        raise_any(
            f'{file}, line {number}: {name} is "{rows[name][number]}". Give a number.'
            for number in rows.index[numbers.isna()]
        )
        rows[name] = numbers
    return rows


def _times(texts: pd.DataFrame, place: str, dayfirst: bool | None) -> np.ndarray:
    """Dates that are not ISO 8601 are read as those of the profiles are. What cannot be read stays text."""
    cells = texts.to_numpy(object).ravel()
    is_other = np.array([as_stamp(cell) is pd.NaT and cell != "" for cell in cells])
    if is_other.any():
        column = TextColumn(cells[is_other].tolist())
        parts = split_stamps(column)
        stamps = read_dates(parts.date, date_order([parts.date], column, place, dayfirst)) + times_of_day(
            parts.time
        )
        is_read = ~np.isnat(stamps) & (np.asarray(parts.zone) == "")
        cells[np.flatnonzero(is_other)[is_read]] = list(pd.DatetimeIndex(stamps[is_read]))
    return cells.reshape(texts.shape)
