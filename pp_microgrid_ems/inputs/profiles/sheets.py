"""The rows of a CSV file or a worksheet as text, read one at a time so that a large file fits."""

from __future__ import annotations

import codecs
import csv
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError
from zlib import error as ZlibError

from ...data.errors import InputError, suggestion
from ...data.limits import refuse_large_table
from .number_formats import AMBIGUOUS_NUMBER, looks_like_a_number
from .options import Options
from .stamps import looks_like_a_date

SAMPLE_ROWS = 300
_SEPARATORS = ";\t|,"
_CHUNK_BYTES = 2**22
_READ_ERRORS = (
    OSError,
    ValueError,
    LookupError,
    EOFError,
    csv.Error,
    zipfile.BadZipFile,
    ParseError,
    ZlibError,
)


@dataclass
class Sheet:
    """`separator` is None for a workbook. `others` names the workbook's other sheets."""

    rows: Iterator[list[str]]
    separator: str | None = None
    line_count: int = 0
    others: list[str] = field(default_factory=list)


def open_sheet(file: Path, options: Options) -> Sheet:
    try:
        if zipfile.is_zipfile(file):
            opened = _open_workbook(file, options.sheet)
        elif options.sheet is None or options.is_forecast:
            opened = _open_csv(file, options.encoding, options.decimal)
        else:
            raise InputError(
                f"{file}: it is not a workbook, so it has no sheet {options.sheet!r}. Drop that option."
            )
    except InputError:
        raise
    except _READ_ERRORS as error:
        raise _unreadable(file, error) from None
    opened.rows = _with_clear_errors(opened.rows, file)
    return opened


def _with_clear_errors(rows: Iterator[list[str]], file: Path) -> Iterator[list[str]]:
    try:
        yield from rows
    except _READ_ERRORS as error:
        raise _unreadable(file, error) from None


def _unreadable(file: Path, error: Exception) -> InputError:
    return InputError(f"{file}: cannot be read ({error}). Give a CSV or .xlsx file.")


def decode(content: bytes, code_page: str = "cp1252") -> str:
    try:
        return content.decode(_utf_16(content) or "utf-8-sig")
    except UnicodeDecodeError:
        # A wrong code page can only garble a name, which then matches no element and is reported.
        return content.decode(code_page, errors="replace")


def _utf_16(head: bytes) -> str | None:
    """The variant of UTF-16, if a file that begins so is in it."""
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:200]:
        return "utf-16-le" if head[0] else "utf-16-be"
    return None


def _encoding_and_line_count(file: Path, code_page: str) -> tuple[str, int]:
    with file.open("rb") as stream:
        encoding = _utf_16(stream.read(200)) or "utf-8-sig"
        stream.seek(0)
        decoder = codecs.getincrementaldecoder(encoding)()
        line_count = 0
        for chunk in iter(partial(stream.read, _CHUNK_BYTES), b""):
            breaks = chunk.count(b"\n") or chunk.count(b"\r")
            if not breaks and len(chunk) == _CHUNK_BYTES:
                raise ValueError(f"a line is longer than {_CHUNK_BYTES // 2**20} MB")
            line_count += breaks
            try:
                decoder.decode(chunk, final=len(chunk) < _CHUNK_BYTES)
            except UnicodeDecodeError:
                encoding = code_page
    return encoding, line_count


def _open_csv(file: Path, code_page: str, decimal: str | None) -> Sheet:
    encoding, line_count = _encoding_and_line_count(file, code_page)
    refuse_large_table(file, line_count, 1)

    def lines() -> Iterator[str]:
        with file.open(encoding=encoding, errors="replace") as stream:
            yield from stream

    sample = _first_lines(lines())
    if sample and re.match(r'\s*(<[?!a-zA-Z]|\{\s*("|$)|\[\s*(\{|$))', sample[0]):
        raise ValueError("it is XML, HTML or JSON")
    separator = _separator(sample, decimal)
    return Sheet(csv.reader(lines(), delimiter=separator, skipinitialspace=True), separator, line_count)


def _first_lines(lines: Iterator[str]) -> list[str]:
    """The first lines that are not empty, and fewer if they are very long."""
    sample = []
    size = 0
    for line in islice(filter(str.strip, lines), SAMPLE_ROWS):
        sample.append(line)
        size += len(line)
        if size > _CHUNK_BYTES:
            break
    return sample


def _separator(lines: list[str], decimal: str | None) -> str:
    """The one that sets the most stamps apart or, if there are none, the most numbers."""

    def score(separator: str) -> tuple[int, int]:
        rows = [row for row in csv.reader(lines, delimiter=separator, skipinitialspace=True) if len(row) > 1]
        cells = [[cell.strip() for cell in row[:50]] for row in rows]
        with_stamp = sum(any(map(looks_like_a_date, row)) for row in cells)
        with_number = sum(
            any(map(looks_like_a_number, row)) and not re.search("[;\t]", "".join(row)) for row in cells
        )
        if separator == "," and not with_stamp and _is_one_column(lines, decimal):
            return 0, 0
        return 2 * with_stamp + with_number, with_stamp

    best = max(_SEPARATORS, key=score)
    if not any(score(best)) and score(" ")[1] > len(lines) / 2:
        return " "
    return best


def _is_one_column(lines: list[str], decimal: str | None) -> bool:
    """Whether the commas are decimal commas, because the option says so or the first line has none."""
    are_numbers = all(looks_like_a_number(line.strip()) for line in lines[1:])
    return are_numbers and bool(lines) and (decimal == "," or "," not in lines[0])


def _open_workbook(file: Path, wanted: str | int | None) -> Sheet:
    from openpyxl import load_workbook

    # Given a stream, openpyxl does not judge the file by its suffix.
    stream = file.open("rb")
    try:
        workbook = load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        names = [sheet.title for sheet in workbook.worksheets]
        name = _sheet_name(file, names, wanted)
    except BaseException:
        stream.close()
        raise

    def rows() -> Iterator[list[str]]:
        with stream:
            sheet = workbook[name]
            # Else one stray cell makes every row as wide as its own.
            sheet.reset_dimensions()
            for values in sheet.iter_rows(values_only=True):
                yield ["" if value is None else _as_text(value) for value in values]

    return Sheet(rows(), others=[other for other in names if other != name])


def _sheet_name(file: Path, names: list[str], wanted: str | int | None) -> str:
    if wanted is None:
        return names[0]
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    if str(wanted) in names:
        return str(wanted)
    raise InputError(
        f"{file}: there is no sheet {wanted!r}.{suggestion(str(wanted), names)} "
        f"Give one of: {', '.join(names)}."
    )


def _as_text(value: Any) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    text = str(value)
    if isinstance(value, float):
        if value.is_integer():
            return str(int(value))
        # A fourth decimal shows that the point does not group thousands.
        return f"{text}0" if AMBIGUOUS_NUMBER.fullmatch(text) else text
    # Excel holds the time 24:00 as its first day.
    return "24:00" if text == "1900-01-01 00:00:00" else text
