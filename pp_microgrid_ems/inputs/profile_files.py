"""Profiles from CSV and Excel files, and from SimBench's `net.profiles`."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import Finding, InputError, raise_any
from ..data.limits import refuse_unless_plain
from .stamps import LOOKS_LIKE_A_DATE, LOOKS_LIKE_A_TIME, gaps, localized, parse_stamps

# A column that names a cell: table, index and attribute.
OUTRIGHT = re.compile(r"(\w+)\.([^.]+)\.(.+)")
_SAMPLE_ROWS = 200
_SEPARATORS = ";\t|,"
_NO_NAME = re.compile(r"[\[(]?([-+.,\d]+|[kM]?(W|var|VA|Wh)|%|p\.?u\.?|-|)[\])]?", re.IGNORECASE)
_FLAGS = {"true": "1", "false": "0"}
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_profiles(
    path: str | os.PathLike[str],
    tz: str | None = None,
    *,
    dayfirst: bool | None = None,
    encoding: str = "cp1252",
) -> pd.DataFrame:
    """Read a CSV or Excel file with a column of time stamps into a DataFrame with a time index.

    `tz` is the time zone of stamps that have no offset. `dayfirst` says how to read 03/04/2024
    where the file does not settle it, and `encoding` is the code page of a file that is not Unicode.
    Raises `InputError` naming the line and column of each fault.
    """
    file = Path(path)
    refuse_unless_plain(file)
    try:
        rows = (
            _excel_rows(file) if zipfile.is_zipfile(file) else _csv_rows(decode(file.read_bytes(), encoding))
        )
    except (OSError, ValueError, LookupError, csv.Error, zipfile.BadZipFile) as error:
        raise InputError(f"{file}: cannot be read ({error}). Give a CSV or .xlsx file.") from None
    cells, names, header_line = _table(rows, file)
    at = _time_column(cells.head(_SAMPLE_ROWS).to_numpy().tolist())
    stamps = cells.pop(at)
    for k in (at + 1, at - 1):
        if k in cells and cells[k].str.fullmatch(LOOKS_LIKE_A_TIME).mean() > 0.5:
            stamps = stamps.str.removesuffix(" 00:00:00") + " " + cells.pop(k)
            break
    # A column with no name may be empty or, before the time, hold the row numbers that pandas writes.
    cells = cells.loc[
        :,
        [names[k] != "" or not cells[k].str.fullmatch(r"\d*" if k < at else "").all() for k in cells.columns],
    ]
    cells.columns = [names[k].lower() if OUTRIGHT.fullmatch(names[k]) else names[k] for k in cells.columns]
    raise_any(
        f"{file}, line {header_line}: "
        + (f'the column "{name}" stands twice.' if name else "a column has no name.")
        + " Give each its own."
        for name in cells.columns[cells.columns.duplicated() | (cells.columns == "")]
    )
    # A column of remarks stays text, and is a fault only if an element follows it.
    remarks = [name for name in cells if not OUTRIGHT.fullmatch(name) and _is_prose(cells[name])]
    profiles = _numbers(cells.drop(columns=remarks), str(file)).assign(
        **{name: cells[name].to_numpy() for name in remarks}
    )
    profiles.index = parse_stamps(stamps, str(file), tz, dayfirst)
    order = np.argsort(profiles.index)
    profiles = profiles.iloc[order]
    lines = stamps.index[order]
    raise_any(
        f'{file}, line {lines[row]}, column "{names[at]}": there is a gap from {profiles.index[row - 1]} '
        f"to {profiles.index[row]}. Add the missing rows, repeating the values if they hold."
        for row in gaps(profiles.index).tolist()
    )
    profiles.attrs["file"] = str(file)
    return profiles


def decode(content: bytes, code_page: str = "cp1252") -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:200]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # A wrong code page can only garble a name, which then matches no element and is reported.
        return content.decode(code_page, errors="replace")


def _csv_rows(text: str) -> list[list[str]]:
    """The separator is the one that sets the most stamps apart."""

    def rows(separator: str) -> Iterator[list[str]]:
        return csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)

    def fit(separator: str) -> int:
        return sum(
            len(row) > 1
            and any(
                LOOKS_LIKE_A_DATE.match(cell.strip()) and not set(cell.strip()) & set(_SEPARATORS)
                for cell in row
            )
            for row in islice(rows(separator), _SAMPLE_ROWS)
        )

    return list(rows(max(_SEPARATORS, key=fit)))


def _time_column(rows: list[list[str]]) -> int:
    dates = Counter(k for row in rows for k, cell in enumerate(row) if LOOKS_LIKE_A_DATE.match(cell))
    return max(sorted(dates), key=dates.__getitem__, default=0)


def _table(rows: list[list[str]], file: Path) -> tuple[pd.DataFrame, list[str], int]:
    """The cells by line, without any title above them; the header; and its line."""
    by_line = {
        line: [cell.strip() for cell in row] for line, row in enumerate(rows, 1) if "".join(row).strip()
    }
    lines = list(by_line)
    rows = list(by_line.values())
    at = _time_column(rows[:_SAMPLE_ROWS])
    has_date = [len(row) > at and bool(LOOKS_LIKE_A_DATE.match(row[at])) for row in rows]
    first = next((k for k in range(1, len(rows)) if has_date[k] and not has_date[k - 1]), 0)
    if first == 0:
        raise InputError(
            f"{file}: no header above a row that starts with a date. "
            "Give each column a name, and each row a time."
        )
    width = max(map(len, rows[first - 1 :]))
    names, *cells = (row + [""] * (width - len(row)) for row in rows[first - 1 :])
    if (
        first > 1
        and any(names[at + 1 :])
        and np.mean([bool(_NO_NAME.fullmatch(name)) for name in names[at + 1 :] if name]) > 0.5
    ):
        raise InputError(
            f"{file}, line {lines[first - 1]}: this is neither a header nor a row with a time "
            f'("{names[at]}"). '
            "Correct the time or, if it holds units, drop it; powers are in MW."
        )
    return pd.DataFrame(cells, lines[first:]), names, lines[first - 1]


def _excel_rows(file: Path) -> list[list[str]]:
    return (
        pd.read_excel(file, header=None, dtype=object, engine="openpyxl", keep_default_na=False)
        .fillna("")
        .astype(str)
        .to_numpy()
        .tolist()
    )


def _is_prose(cells: pd.Series) -> bool:
    return not re.search(r"(?im)^\W*(\d|true$|false$|nan$)", "\n".join(cells)) and (cells != "").any()


def _numbers(cells: pd.DataFrame, place: str) -> pd.DataFrame:
    texts = pd.Series(cells.to_numpy().ravel(), dtype=str).str.lower().replace(_FLAGS)
    with_comma = texts[texts.str.contains(",", regex=False)]
    # The comma is the decimal mark if it is the commoner one and cannot group thousands.
    is_commoner = len(with_comma) > texts.str.contains(".", regex=False).sum()
    if is_commoner and not with_comma.str.fullmatch(_AMBIGUOUS_NUMBER).all():
        texts = texts.str.replace(".", "?", regex=False).str.replace(",", ".", regex=False)
    is_number = np.isfinite(pd.to_numeric(texts, errors="coerce").to_numpy(float)).reshape(cells.shape)
    raise_any(
        Finding(
            f'{place}, line {cells.index[row]}, column "{cells.columns[k]}": '
            + (
                f'"{cells.iat[row, k]}" is not a plain number.'
                if cells.iat[row, k]
                else "the value is missing."
            ),
            "Give a number, with no unit, no thousands separator, and the file's decimal mark.",
            place,
            cells.index[row],
            cells.columns[k],
        )
        for row, k in zip(*np.nonzero(~is_number), strict=True)
    )
    return pd.DataFrame(texts.to_numpy().astype(float).reshape(cells.shape), columns=cells.columns)


def as_profiles(profiles: Any, label: str) -> pd.DataFrame:
    """A frame with a sorted time index, from such a frame or from SimBench's dict of frames."""
    if isinstance(profiles, Mapping) and all(isinstance(frame, pd.DataFrame) for frame in profiles.values()):
        frames = [as_profiles(frame, f"{label}[{name!r}]") for name, frame in profiles.items() if frame.size]
        profiles = pd.concat(frames, axis=1) if frames else pd.DataFrame()
        profiles = profiles.loc[:, ~profiles.columns.duplicated()]
        profiles.attrs["is_catalogue"] = True
    if not isinstance(profiles, pd.DataFrame):
        raise InputError(
            f"{label}: got a {type(profiles).__name__}. "
            "Pass a DataFrame with a time index; read_profiles makes one."
        )
    if not len(profiles):
        raise InputError(f"{label}: there are no rows. Give at least one.")
    if not isinstance(profiles.index, pd.DatetimeIndex):
        if "time" not in profiles.columns:
            raise InputError(f'{label}: the index is not a time. Give a DatetimeIndex or a "time" column.')
        stamps = parse_stamps(profiles["time"].astype(str), label, None, None)
        profiles = profiles.drop(columns="time").set_axis(stamps)
    if profiles.index.tz is None and not profiles.index.hasnans:
        profiles = profiles.set_axis(localized(profiles.index, None))
    index = profiles.index
    columns = profiles.columns
    raise_any(
        [
            *(
                f"{label}: the stamp {stamp} stands twice. Drop one, or give the index a time zone."
                for stamp in index[index.duplicated()]
            ),
            *(f"{label}: row {row} has no stamp. Give it one." for row in np.flatnonzero(index.isna())),
            *(
                f'{label}: the column "{name}" stands twice. Drop one.'
                for name in columns[columns.duplicated()]
            ),
        ]
    )
    return profiles if index.is_monotonic_increasing else profiles.sort_index()
