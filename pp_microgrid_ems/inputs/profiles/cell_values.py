"""The numbers in a table's columns, with the decimal mark that the file shows."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from ...data.errors import Finding, InputError, warn
from .number_formats import (
    Numbers,
    commonest_mark,
    first_ambiguous,
    has_grouped_decimals,
    proven_mark,
    read_numbers,
    suggests_thousands,
)
from .table import Table

_ASK_FOR_THE_MARK = 'Pass decimal="." or decimal="," to say which is the decimal mark.'
_NUMBER_AND_UNIT = re.compile(r"[-+]?\d[\d.,]*\s*([kMG]?(W|Wh|var|VA)|%|°C|[A-Z]{3}|\w+/\w+)?", re.IGNORECASE)


class CellValues:
    """Reads the given columns. What one column leaves open about the decimal mark, the others may settle."""

    def __init__(self, table: Table, columns: list[int], decimal: str | None) -> None:
        self._table = table
        self._decimal = decimal
        self._proven = {} if decimal else {column: proven_mark(table.columns[column]) for column in columns}
        self._mark_of_file = commonest_mark(self._proven.values())

    def read(self, column: int, reads_switches: bool) -> Numbers:
        cells = self._table.columns[column]
        mark = self._decimal or self._proven[column] or self._unproven_mark(column)
        is_sure = bool(self._decimal) or has_grouped_decimals(cells, mark)
        return read_numbers(cells, mark, reads_switches, is_sure)

    def _unproven_mark(self, column: int) -> str:
        table = self._table
        cells = table.columns[column]
        text = first_ambiguous(cells)
        if text is None:
            return self._mark_of_file or "."
        if self._mark_of_file:
            return self._mark_of_file
        shown = "." if "." in text else ","
        place = f'{table.file}, column "{table.names[column]}"'
        if shown == "." and table.separator == ",":
            # A program that drops the decimals of 870 does not write 1.020 for 1.02.
            is_in_doubt = suggests_thousands(cells) and any(
                re.search(r"(?m)\.\d\d0$", b) for b in cells.blocks
            )
        elif suggests_thousands(cells):
            whole = text.replace(shown, "")
            warn(f'{place}: "{text}" is read as {whole}, like its neighbours. {_ASK_FOR_THE_MARK}')
            return "," if shown == "." else "."
        else:
            is_in_doubt = shown == "," or self._has_dates_with_dots()
            if not is_in_doubt and table.separator == ";":
                warn(f'{place}: the point in "{text}" is read as a decimal point. {_ASK_FOR_THE_MARK}')
        if is_in_doubt:
            raise InputError(
                f'{place}: "{text}" may have a decimal mark or a thousands separator. {_ASK_FOR_THE_MARK}'
            )
        return "."

    def _has_dates_with_dots(self) -> bool:
        """Those who write dates so mostly write a decimal comma."""
        return any(re.match(r"\d\d?\.\d\d?\.\d", column[0]) for column in self._table.columns[:10])


def is_prose(table: Table, column: int, rows: np.ndarray, numbers: Numbers) -> bool:
    """Whether the cells are remarks or labels, rather than numbers with faults."""
    text_rows = rows[numbers.is_text[rows]]
    number_count = np.count_nonzero(~np.isnan(numbers.values[rows]))
    if not len(text_rows):
        return not number_count
    cells = table.columns[column]
    word_count = len(text_rows) * np.mean(
        [not _NUMBER_AND_UNIT.fullmatch(cells[row]) for row in text_rows[:100]]
    )
    return bool(word_count > len(text_rows) / 2 + number_count)


def faults(
    table: Table, column: int, rows: np.ndarray, numbers: Numbers, fills_gaps: bool
) -> Iterator[Finding]:
    is_wrong = numbers.is_text[rows] if fills_gaps else np.isnan(numbers.values[rows])
    for row in np.sort(rows[is_wrong]):
        text = table.columns[column][row]
        cause = f'"{text}" is not a plain number.' if text else "the value is missing."
        remedy = 'Give a number, pass gaps="hold" or "interpolate", or leave the column out with columns.'
        if numbers.is_text[row]:
            remedy = "Give a number, with no unit and with the file's decimal mark."
        line = int(table.lines[row])
        yield Finding(f"{table.place(row, column)}: {cause}", remedy, table.file, line, table.names[column])
