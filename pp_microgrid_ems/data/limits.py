"""Sizes far beyond real use, which are refused at once rather than run out of memory."""

from __future__ import annotations

import zipfile
from pathlib import Path

from .errors import InputError

MOST_BUSES = 50_000
MOST_HORIZON_STEPS = 9_000
MOST_SCENARIOS = 1_000
LONGEST_STEP_MINUTES = 31 * 24 * 60
_LARGEST_FILE_MB = 500
_MOST_PROFILE_ROWS = 5_000_000
_MOST_PROFILE_CELLS = 60_000_000
PICKLE_SUFFIXES = ".p", ".pkl", ".pickle"


def refuse_unless_plain(file: Path) -> None:
    """Refuse a pickle, and a file that is too large. A workbook counts with its unpacked size."""
    if file.suffix.lower() in PICKLE_SUFFIXES:
        raise InputError(
            f"{file}: a pickle can run code, and is never opened. Save it as JSON, CSV or Excel."
        )
    try:
        size_mb = file.stat().st_size / 1e6
        if size_mb <= _LARGEST_FILE_MB and zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as workbook:
                size_mb = sum(part.file_size for part in workbook.infolist()) / 1e6
    except (OSError, zipfile.BadZipFile) as error:
        raise InputError(f"{file}: cannot be read ({error}). Check the path and the file.") from None
    if size_mb > _LARGEST_FILE_MB:
        raise InputError(
            f"{file}: its {size_mb:,.0f} MB are more than the limit of {_LARGEST_FILE_MB} MB. "
            "Split it, or drop what is not needed."
        )


def refuse_large_table(place: object, rows: int, columns: int) -> None:
    if rows > _MOST_PROFILE_ROWS:
        cause = f"{rows:,} rows are more than the limit of {_MOST_PROFILE_ROWS:,}"
    elif rows * columns > _MOST_PROFILE_CELLS:
        cause = (
            f"{rows:,} rows of {columns:,} columns are more than the limit of {_MOST_PROFILE_CELLS:,} cells"
        )
    else:
        return
    raise InputError(f"{place}: {cause}. Split the file, or drop what is not needed.")
