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
    cells, names, header_line = _table(_rows(file, encoding), file)
    time_column = _time_column(cells.head(_SAMPLE_ROWS).to_numpy().tolist())
    stamps = _pop_stamps(cells, time_column)
    cells = _named_columns(cells, names, time_column, f"{file}, line {header_line}")
    # A column of remarks stays text, and is a fault only if an element follows it.
    remarks = [name for name in cells if not OUTRIGHT.fullmatch(name) and _is_prose(cells[name])]
    profiles = _numbers(cells.drop(columns=remarks), str(file))
    for name in remarks:
        profiles[name] = cells[name].to_numpy()
    profiles.index = parse_stamps(stamps, str(file), tz, dayfirst)
    order = np.argsort(profiles.index)
    profiles = profiles.iloc[order]
    lines = stamps.index[order]
    raise_any(
        f'{file}, line {lines[row]}, column "{names[time_column]}": '
        f"there is a gap from {profiles.index[row - 1]} to {profiles.index[row]}. "
        "Add the missing rows, repeating the values if they hold."
        for row in gaps(profiles.index).tolist()
    )
    profiles.attrs["file"] = str(file)
    return profiles


def _rows(file: Path, encoding: str) -> list[list[str]]:
    try:
        if zipfile.is_zipfile(file):
            return _excel_rows(file)
        return _csv_rows(decode(file.read_bytes(), encoding))
    except (OSError, ValueError, LookupError, csv.Error, zipfile.BadZipFile) as error:
        raise InputError(f"{file}: cannot be read ({error}). Give a CSV or .xlsx file.") from None


def _pop_stamps(cells: pd.DataFrame, time_column: int) -> pd.Series:
    """Take the stamps out of the cells. The time of day may stand in a column beside the date."""
    stamps = cells.pop(time_column)
    for beside in (time_column + 1, time_column - 1):
        if beside in cells and cells[beside].str.fullmatch(LOOKS_LIKE_A_TIME).mean() > 0.5:
            return stamps.str.removesuffix(" 00:00:00") + " " + cells.pop(beside)
    return stamps


def _named_columns(cells: pd.DataFrame, names: list[str], time_column: int, place: str) -> pd.DataFrame:
    def is_filler(column: int) -> bool:
        """A column with no name may be empty or, before the time, hold the row numbers that pandas writes."""
        pattern = r"\d*" if column < time_column else ""
        return names[column] == "" and cells[column].str.fullmatch(pattern).all()

    named = cells.loc[:, [not is_filler(column) for column in cells.columns]]
    kept = [names[column] for column in named.columns]
    named.columns = [name.lower() if OUTRIGHT.fullmatch(name) else name for name in kept]
    faults = []
    for name in named.columns[named.columns.duplicated() | (named.columns == "")]:
        cause = f'the column "{name}" stands twice.' if name else "a column has no name."
        faults.append(f"{place}: {cause} Give each its own.")
    raise_any(faults)
    return named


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

    def is_stamp(cell: str) -> bool:
        text = cell.strip()
        return bool(LOOKS_LIKE_A_DATE.match(text)) and set(text).isdisjoint(_SEPARATORS)

    def stamp_count(separator: str) -> int:
        sample = islice(rows(separator), _SAMPLE_ROWS)
        return sum(len(row) > 1 and any(map(is_stamp, row)) for row in sample)

    best = max(_SEPARATORS, key=stamp_count)
    return list(rows(best))


def _time_column(rows: list[list[str]]) -> int:
    """The first of the columns with the most dates."""
    dates = Counter(k for row in rows for k, cell in enumerate(row) if LOOKS_LIKE_A_DATE.match(cell))
    return max(sorted(dates), key=dates.__getitem__, default=0)


def _table(rows: list[list[str]], file: Path) -> tuple[pd.DataFrame, list[str], int]:
    """The cells below the header by line number, the names in the header, and the header's line number."""
    by_line = {
        line: [cell.strip() for cell in row] for line, row in enumerate(rows, 1) if "".join(row).strip()
    }
    lines = list(by_line)
    rows = list(by_line.values())
    time_column = _time_column(rows[:_SAMPLE_ROWS])
    has_date = [len(row) > time_column and bool(LOOKS_LIKE_A_DATE.match(row[time_column])) for row in rows]
    first = next((k for k in range(1, len(rows)) if has_date[k] and not has_date[k - 1]), 0)
    if first == 0:
        raise InputError(
            f"{file}: no header above a row that starts with a date. "
            "Give each column a name, and each row a time."
        )
    header = first - 1
    width = max(map(len, rows[header:]))
    padded = [row + [""] * (width - len(row)) for row in rows[header:]]
    names = padded[0]
    if header > 0 and _are_units_or_numbers(names[time_column + 1 :]):
        raise InputError(
            f"{file}, line {lines[header]}: this is neither a header nor a row with a time "
            f'("{names[time_column]}"). '
            "Correct the time or, if it holds units, drop it; powers are in MW."
        )
    return pd.DataFrame(padded[1:], lines[first:]), names, lines[header]


def _are_units_or_numbers(names: list[str]) -> bool:
    matches = [bool(_NO_NAME.fullmatch(name)) for name in names if name]
    return sum(matches) > len(matches) / 2


def _excel_rows(file: Path) -> list[list[str]]:
    sheet = pd.read_excel(file, header=None, dtype=object, engine="openpyxl", keep_default_na=False)
    return sheet.fillna("").astype(str).to_numpy().tolist()


def _is_prose(cells: pd.Series) -> bool:
    has_a_value = re.search(r"(?im)^\W*(\d|true$|false$|nan$)", "\n".join(cells))
    return not has_a_value and (cells != "").any()


def _numbers(cells: pd.DataFrame, place: str) -> pd.DataFrame:
    texts = pd.Series(cells.to_numpy().ravel(), dtype=str).str.lower().replace(_FLAGS)
    with_comma = texts[texts.str.contains(",", regex=False)]
    # The comma is the decimal mark if it is the commoner one and cannot group thousands.
    is_commoner = len(with_comma) > texts.str.contains(".", regex=False).sum()
    if is_commoner and not with_comma.str.fullmatch(_AMBIGUOUS_NUMBER).all():
        texts = texts.str.replace(".", "?", regex=False).str.replace(",", ".", regex=False)
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    is_number = np.isfinite(numbers).reshape(cells.shape)
    remedy = "Give a number, with no unit, no thousands separator, and the file's decimal mark."
    faults = []
    for row, column in np.argwhere(~is_number):
        line = cells.index[row]
        name = cells.columns[column]
        text = cells.iat[row, column]
        cause = f'"{text}" is not a plain number.' if text else "the value is missing."
        faults.append(Finding(f'{place}, line {line}, column "{name}": {cause}', remedy, place, line, name))
    raise_any(faults)
    # `to_numeric` may be off in the last digit, so the texts are converted again.
    values = texts.to_numpy().astype(float).reshape(cells.shape)
    return pd.DataFrame(values, columns=cells.columns)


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
    raise_any(_index_faults(profiles, label))
    return profiles if profiles.index.is_monotonic_increasing else profiles.sort_index()


def _index_faults(profiles: pd.DataFrame, label: str) -> Iterator[str]:
    for stamp in profiles.index[profiles.index.duplicated()]:
        yield f"{label}: the stamp {stamp} stands twice. Drop one, or give the index a time zone."
    for row in np.flatnonzero(profiles.index.isna()):
        yield f"{label}: row {row} has no stamp. Give it one."
    for name in profiles.columns[profiles.columns.duplicated()]:
        yield f'{label}: the column "{name}" stands twice. Drop one.'
