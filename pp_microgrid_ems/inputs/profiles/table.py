"""The table within a sheet: its header and rows, apart from titles, units, totals and footers."""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...data.errors import InputError, warn
from ...data.limits import refuse_large_table
from .names import is_time_name, is_total
from .number_formats import looks_like_a_number
from .options import Options
from .sheets import SAMPLE_ROWS, Sheet, open_sheet
from .stamps import STARTS_WITH_A_DATE
from .text_columns import TextColumn
from .units import looks_like_a_unit

_BLOCK_CELLS = 300_000
# The layout is judged by so many columns.
_JUDGED_COLUMNS = 200
# A name after so many empty ones is a stray cell.
_MOST_EMPTY_NAMES = 50
_MOST_NOTES = 1_000
_MOST_ROWS_LIKE_DATA = 12


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column].strip() if column < len(self.cells) else ""


@dataclass
class Table:
    """`notes` are the rows above and below the table. `lines` has the line number of each row."""

    file: str
    names: list[str]
    units: list[str]
    header_line: int | None
    separator: str | None
    notes: list[list[str]]
    columns: list[TextColumn] = field(default_factory=list)
    lines: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def sample(self, column: int) -> list[str]:
        """The first cells of the column that are not empty."""
        cells = self.columns[column].blocks[0].split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
        return [cell for cell in cells if cell]

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        cells = self.sample(column)[:30]
        return sum(bool(test(cell)) for cell in cells) > len(cells) / 2

    def place(self, row: int, column: int) -> str:
        return f'{self.file}, line {self.lines[row]}, column "{self.names[column]}"'


def read_table(file: Path, options: Options) -> Table:
    sheet = open_sheet(file, options)
    rows = ((line, cells) for line, cells in enumerate(sheet.rows, 1) if "".join(cells).strip())
    sample = _sample(rows)
    key, has_dates = _key_column(sample)
    first = _first_data_row(sample, key, has_dates)
    if first is None or (has_dates and first == 0):
        other_sheets = f" Or pass sheet, as one of: {', '.join(sheet.others)}." if sheet.others else ""
        raise InputError(
            f"{file}: no header above a row that starts with a date. "
            f"Give each column a name, and each row a time.{other_sheets}"
        )
    table = _empty_table(str(file), sheet, sample, first, key)
    refuse_large_table(file, sheet.line_count - sample[first].line, len(table.names))
    data = _data_rows(table, chain(sample[first:], rows), key, has_dates)
    _fill(table, data)
    if not table.lines.size:
        raise InputError(f"{file}: there are no rows below the header. Give at least one.")
    return table


def _sample(rows: Iterator[tuple[int, list[str]]]) -> list[Row]:
    sample = []
    cell_count = 0
    for line, cells in rows:
        sample.append(Row(line, [cell.strip() for cell in cells]))
        cell_count += len(cells)
        if len(sample) == SAMPLE_ROWS or cell_count > 10 * _BLOCK_CELLS:
            break
    return sample


def _kinds(row: Row) -> str:
    """A letter for each cell: date, number, text or empty."""

    def kind(cell: str) -> str:
        if looks_like_a_number(cell):
            return "n"
        return "d" if STARTS_WITH_A_DATE.match(cell) else "t"

    return "".join(kind(cell) if cell else " " for cell in row.cells[:_JUDGED_COLUMNS]).rstrip()


def _key_column(sample: list[Row]) -> tuple[int, bool]:
    """The column by which rows of data are told from others, and whether it has dates or else numbers."""
    kinds = [_kinds(row) for row in sample if not _is_total_row(row.cells)]

    def commonest(letter: str) -> int:
        counts = Counter(k for row in kinds for k, kind in enumerate(row) if kind == letter)
        # The first column will do, even if a title or a slip gives another one a few more.
        return min((k for k in counts if counts[k] > 0.8 * max(counts.values())), default=0)

    column = commonest("d")
    dated = [k for k, row in enumerate(kinds) if row[column : column + 1] == "d"]
    if dated and len(dated) >= sum("n" in row for row in kinds[dated[-1] + 1 :]):
        return column, True
    return commonest("n"), False


def _is_total_row(cells: list[str]) -> bool:
    return any(map(is_total, cells[:3]))


def _first_data_row(sample: list[Row], key: int, has_dates: bool) -> int | None:
    """A few rows that look like data are part of the preamble if the table has another shape."""
    kinds = [_kinds(row) for row in sample]
    is_data = [row[key : key + 1] == ("d" if has_dates else "n") for row in kinds]
    if not any(is_data):
        return None
    usual = Counter(row for row, is_so in zip(kinds, is_data, strict=True) if is_so).most_common(1)[0][0]
    starts = [k for k in range(len(sample)) if is_data[k] and (k == 0 or not is_data[k - 1])]
    first = starts[0]
    for start in starts[1:]:
        above = [kinds[k] for k in range(start) if is_data[k]]
        header = kinds[start - 1]
        is_a_header = "d" not in header and header.count("t") > max(header.count("n"), len(usual) // 2)
        is_repeated = first > 0 and sample[start - 1].cells == sample[first - 1].cells
        has_other_shape = usual not in above or len(header) > max(map(len, above))
        if len(above) <= _MOST_ROWS_LIKE_DATA and is_a_header and has_other_shape and not is_repeated:
            first = start
    return first


def _empty_table(file: str, sheet: Sheet, sample: list[Row], first: int, key: int) -> Table:
    above = [row for row in sample[:first] if not (_is_total_row(row.cells) and "n" in _kinds(row))]
    units = None
    while len(above) > 1 and _holds_units(above[-1], above[-2], key):
        units = above.pop()
    notes = [row.cells[:_JUDGED_COLUMNS] for row in above]
    has_dates = _kinds(sample[first])[key] == "d"
    if not above or (not has_dates and _is_a_title(above[-1], sample[first])):
        width = max(_width(row.cells) for row in sample[first:])
        names = ["value"] if width == 1 else [f"column_{number}" for number in range(1, width + 1)]
        return Table(file, names, [""] * width, None, sheet.separator, notes)

    header = above[-1]
    kinds = _kinds(header)[key + 1 :]
    is_a_row = kinds.count("n") > kinds.count("t") and not is_time_name(header.cell(key))
    if len(above) > 1 and is_a_row:
        raise InputError(
            f"{file}, line {header.line}: this is neither a header nor a row with a time "
            f'("{header.cell(key)}"). Correct the time, or drop the row.'
        )
    width = max(_width(header.cells), key + 1)
    if any(header.cells[width:]):
        _warn_of_strays(file, header, width, 1)
    names = [header.cell(column) for column in range(width)]
    unit_texts = [units.cell(column) if units else "" for column in range(width)]
    return Table(file, names, unit_texts, header.line, sheet.separator, notes[:-1])


def _is_a_title(row: Row, first: Row) -> bool:
    """Above bare numbers, a comment or a sentence names no column."""
    text = row.cell(0)
    return _width(row.cells) == 1 and (text.startswith("#") or _width(first.cells) > 1)


def _holds_units(row: Row, above: Row, key: int) -> bool:
    given = [column for column, cell in enumerate(row.cells) if cell and column != key]
    are_named = all(above.cell(column) for column in given)
    unit_count = sum(looks_like_a_unit(row.cells[column]) for column in given)
    is_a_header = is_time_name(row.cell(key)) and not looks_like_a_unit(row.cell(key))
    return are_named and unit_count > len(given) / 2 and not is_a_header


def _width(cells: list[str]) -> int:
    width = 0
    for column, cell in enumerate(cells):
        if cell:
            if width and column - width >= _MOST_EMPTY_NAMES:
                break
            width = column + 1
    return width


def _data_rows(
    table: Table, rows: Iterable[tuple[int, list[str]]], key: int, has_dates: bool
) -> Iterator[tuple[int, list[str]]]:
    """Leaves out totals, comments and the footer. Any other row stays, so that its fault is reported."""
    is_data = STARTS_WITH_A_DATE.match if has_dates else re.compile(r"\s*[-+]?[.,]?\d[\d.,eE+-]*\s*$").match
    width = len(table.names)
    doubtful: list[Row] = []
    last_line = 0
    for line, cells in rows:
        if len(cells) > key and is_data(cells[key]):
            if not _is_daily_total(cells, key):
                yield from doubtful
                doubtful.clear()
                last_line = line
                yield line, cells
            continue
        row = Row(line, [cell.strip() for cell in cells[: width + 1]])
        if _is_total_row(row.cells) or row.cells[:width] == table.names:
            continue
        if row.cell(0).startswith("#") and row.cell(0).upper() != "#N/A":
            continue
        doubtful.append(row)
        if len(doubtful) > _MOST_NOTES:
            yield doubtful.pop(0)

    while doubtful and doubtful[0].line == last_line + 1 and _may_be_data(doubtful[0], key, has_dates):
        last_line += 1
        yield doubtful.pop(0)
    table.notes += [row.cells for row in doubtful]
    with_numbers = [row for row in doubtful if "n" in _kinds(row)]
    if with_numbers:
        warn(f"{table.file}: the rows from line {with_numbers[0].line} on have no time, and are left out.")


def _is_daily_total(cells: list[str], key: int) -> bool:
    """Whether a date has a word such as "Total" in place of its time of day."""
    beside = cells[key + 1] if len(cells) > key + 2 else ""
    return beside[:1].isalpha() and beside.lower() in ("total", "sum", "summe") and ":" not in cells[key]


def _may_be_data(row: Row, key: int, has_dates: bool) -> bool:
    """Whether a row right below the table is a faulty row of it, rather than the start of a footer."""
    text = row.cell(key)
    if re.fullmatch(r"[-\d\s:./T]+", text) or (not has_dates and len(text.split()) == 1 and ":" not in text):
        return True
    return "n" in _kinds(row) and not text.endswith(":") and len(text.split()) < 3


def _fill(table: Table, rows: Iterable[tuple[int, list[str]]]) -> None:
    width = len(table.names)
    table.columns = [TextColumn() for _ in range(width)]
    lines = array("q")
    block: list[list[str]] = []
    block_rows = max(_BLOCK_CELLS // width, 30)
    first_stray = None
    stray_count = 0

    def store() -> None:
        refuse_large_table(table.file, len(lines), width)
        for column, cells in zip(table.columns, zip(*block, strict=True), strict=True):
            column.extend(cells)
        block.clear()

    for line, cells in rows:
        if len(cells) != width:
            if "".join(cells[width:]).strip():
                _refuse_split_cell(table, Row(line, cells))
                first_stray = first_stray or Row(line, cells)
                stray_count += 1
            cells = cells[:width] + [""] * (width - len(cells))
        block.append(cells)
        lines.append(line)
        if len(block) == block_rows:
            store()
    if block:
        store()
    table.lines = np.array(lines)
    if first_stray:
        _warn_of_strays(table.file, first_stray, width, stray_count)


def _refuse_split_cell(table: Table, row: Row) -> None:
    """In a CSV file, one cell too many may be a separator within a value, which shifts those behind it."""
    extra = row.cell(len(table.names))
    if table.separator and extra:
        raise InputError(
            f'{table.file}, line {row.line}: a column has no name, for "{extra}" lies beyond the header. '
            f'Give each column a name, and put quotes around a value that has a "{table.separator}" in it.'
        )


def _warn_of_strays(file: str, row: Row, width: int, row_count: int) -> None:
    column = next(column for column in range(width, len(row.cells)) if row.cell(column))
    more = f" So are such cells in {row_count - 1} more rows." if row_count > 1 else ""
    warn(
        f'{file}, line {row.line}: "{row.cell(column)}" in column {column + 1} lies outside the table, '
        f"and is left out.{more}"
    )
