"""Profiles from CSV and Excel files, and from SimBench's `net.profiles`."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .errors import Finding, InputError, raise_any
from .stamps import LOOKS_LIKE_A_DATE, LOOKS_LIKE_A_TIME, parse_stamps

_FLAGS = {"true": "1", "false": "0"}
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_profiles(
    path: str | os.PathLike[str], tz: str | None = None, *, dayfirst: bool | None = None
) -> pd.DataFrame:
    """Read a CSV or Excel file whose first column is the time into a DataFrame with a time index.

    `tz` is the time zone of stamps that have no offset. `dayfirst` says how to read 03/04/2024
    where the file does not settle it. Raises `InputError` naming the line and column of each fault.
    """
    file = Path(path)
    try:
        rows = (
            _excel_rows(file)
            if file.suffix.lower() in (".xlsx", ".xlsm")
            else _csv_rows(_decode(file.read_bytes()))
        )
    except (OSError, ValueError, KeyError, csv.Error, zipfile.BadZipFile) as error:
        raise InputError(f"{file}: cannot be read ({error}). Give a CSV or .xlsx file.") from None
    numbered = [
        (line, [cell.strip() for cell in row]) for line, row in enumerate(rows, 1) if "".join(row).strip()
    ]
    first = next((k for k, (_, row) in enumerate(numbered) if LOOKS_LIKE_A_DATE.match(row[0])), 0)
    if first == 0:
        raise InputError(
            f"{file}: no header above a row that starts with a date. "
            "Put the time in the first column, under a header."
        )
    header = numbered[first - 1][1]
    width = max(len(row) for _, row in numbered[first - 1 :])
    cells = pd.DataFrame(
        [row + [""] * (width - len(row)) for _, row in numbered[first:]],
        [line for line, _ in numbered[first:]],
    )
    names = header + [""] * (width - len(header))

    stamps = cells.pop(0)
    if width > 1 and cells[1].str.fullmatch(LOOKS_LIKE_A_TIME).all():
        stamps = stamps.str.removesuffix(" 00:00:00") + " " + cells.pop(1)
    cells = cells.loc[:, [names[k] != "" or (cells[k] != "").any() for k in cells.columns]]
    cells.columns = [names[k] for k in cells.columns]
    raise_any(
        f"{file}, line {numbered[first - 1][0]}: "
        + (f'the column "{name}" stands twice.' if name else "a column has no name.")
        + " Give each its own."
        for name in cells.columns[cells.columns.duplicated() | (cells.columns == "")]
    )
    profiles = _numbers(cells, str(file))
    profiles.index = parse_stamps(stamps, str(file), tz, dayfirst)
    return profiles.sort_index()


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:200]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252")


def _csv_rows(text: str) -> list[list[str]]:
    """The separator is whatever follows the first stamp."""
    found = re.search(
        r"""^[\s"']*\d{1,4}[-./][^,;\t|\r\n]*([,;\t|])""", text.replace("\r", "\n"), re.MULTILINE
    )
    return list(
        csv.reader(
            io.StringIO(text, newline=None), delimiter=found[1] if found else ",", skipinitialspace=True
        )
    )


def _excel_rows(file: Path) -> list[list[str]]:
    return pd.read_excel(file, header=None, dtype=object).fillna("").astype(str).to_numpy().tolist()


def _numbers(cells: pd.DataFrame, place: str) -> pd.DataFrame:
    texts = pd.Series(cells.to_numpy().ravel(), dtype=str).str.lower().replace(_FLAGS)
    with_comma = texts[texts.str.contains(",", regex=False)]
    # A comma is a decimal mark only in a file that has no decimal point, and where it cannot group thousands.
    if (
        len(with_comma)
        and not texts.str.contains(".", regex=False).any()
        and not with_comma.str.fullmatch(_AMBIGUOUS_NUMBER).all()
    ):
        texts = texts.str.replace(",", ".", regex=False)
    is_number = np.isfinite(pd.to_numeric(texts, errors="coerce").to_numpy(float)).reshape(cells.shape)
    raise_any(
        Finding(
            f'{place}, line {cells.index[row]}, column "{cells.columns[k]}": '
            + (
                f'"{cells.iat[row, k]}" is not a plain number.'
                if cells.iat[row, k]
                else "the value is missing."
            ),
            "Give a number, with no unit and no thousands separator.",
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
    index, columns = profiles.index, profiles.columns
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
