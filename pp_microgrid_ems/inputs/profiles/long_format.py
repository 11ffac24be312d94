"""Files with several series below each other, and a column that says which one a row belongs to."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .names import UNIT_NAME, words
from .number_formats import is_missing, looks_like_a_number
from .spacing import resolutions
from .table import Table
from .units import unit_in

_KEY_NAME = re.compile(
    r"\b(id|entity|sensor|field|measurement|series|variable|parameter|channel|meter|mpan|register|obis|metric"
    r"|topic|tag|device|name|node|pnode|area|zone|region|location|item|key)\b"
)
_VALUE_NAME = re.compile(r"value|state|wert")
# These number the rows or the series, and measure nothing.
_COUNTER_NAME = re.compile(r"|table|pos|group|version|sequence|opr (hr|interval)|.*\bid")
# A clock change repeats fewer of the stamps.
_REPEATED_SHARE = 0.5


def series_rows(
    table: Table, columns: list[int], stamps: np.ndarray
) -> tuple[dict[str, np.ndarray], list[int]]:
    """The rows of each series by name, and the columns that name it. A plain table is one series."""
    keys = _key_columns(table, columns, stamps)
    if not keys:
        return {"": np.arange(len(stamps))}, []
    labels = pd.DataFrame({column: table.columns[column].categories() for column in keys})
    groups = labels.groupby(keys, observed=True, sort=False).indices
    named = {" ".join(key) if isinstance(key, tuple) else key: rows for key, rows in groups.items()}
    return dict(sorted(named.items(), key=lambda item: item[1][0])), keys


def _key_columns(table: Table, columns: list[int], stamps: np.ndarray) -> list[int]:
    candidates = {}
    for column in sorted(columns, key=lambda column: not is_key(table, column)):
        if is_key(table, column) or _holds_text(table, column) or _may_number_series(table, column):
            cells = table.columns[column].categories()
            if 1 < len(cells.categories) < len(cells) and "" not in cells.categories:
                candidates[column] = cells.codes
    if not candidates:
        return []
    rows = pd.DataFrame(candidates | {"stamp": stamps})

    def repeated_share(keys: list[int]) -> float:
        return float(rows.duplicated([*keys, "stamp"], keep=False).mean())

    keys: list[int] = []
    while repeated_share(keys) > _REPEATED_SHARE:
        best = min(
            candidates, key=lambda column: (repeated_share([*keys, column]), not _holds_text(table, column))
        )
        if repeated_share([*keys, best]) == repeated_share(keys):
            return keys
        keys.append(best)
    return keys or _key_of_unshared_stamps(table, rows)


def _key_of_unshared_stamps(table: Table, rows: pd.DataFrame) -> list[int]:
    """Sensors may each have stamps of their own. A column that changes along one even series is a remark."""
    stamps = rows["stamp"]
    spacings = np.diff(np.sort(stamps.to_numpy()).view(np.int64))
    is_one_series = resolutions(np.sort(stamps.to_numpy()).view(np.int64)) is not None and spacings.all()
    is_in_order = stamps.is_monotonic_increasing or stamps.is_monotonic_decreasing
    for column in rows.columns.drop("stamp"):
        by_series = stamps.groupby(rows[column])
        starts_anew = not is_in_order and (by_series.is_monotonic_increasing.all() and spacings.all())
        is_in_blocks = np.count_nonzero(np.diff(rows[column])) < by_series.ngroups
        is_certain = re.search("entity|sensor|field", words(table.names[column]))
        if is_certain or (starts_anew and is_in_blocks) or (is_key(table, column) and not is_one_series):
            return [column]
    return []


def is_key(table: Table, column: int) -> bool:
    """Whether the column's name says that it identifies a series. A meter's readings do not."""
    name = words(table.names[column])
    is_a_number = table.mostly(column, re.compile(r"\d+").fullmatch) and re.search(
        r"\b(id|mpan|no|nr|number)$", name
    )
    return bool(is_a_number or (_KEY_NAME.search(name) and _holds_text(table, column)))


def _may_number_series(table: Table, column: int) -> bool:
    """A column "meter" with whole numbers may name the meters, or hold their readings."""
    return bool(_KEY_NAME.fullmatch(words(table.names[column]))) and table.mostly(column, str.isdigit)


def _holds_text(table: Table, column: int) -> bool:
    if _VALUE_NAME.fullmatch(words(table.names[column])):
        return False
    return table.mostly(column, lambda cell: not looks_like_a_number(cell) and not is_missing(cell))


def value_columns(table: Table, columns: list[int]) -> list[int]:
    """Those that hold the values of the series."""
    return [
        column
        for column in columns
        if not _holds_text(table, column)
        and not table.columns[column].is_empty
        and not _COUNTER_NAME.fullmatch(words(table.names[column]))
    ]


def unit_column(table: Table) -> int | None:
    """One that is named so, or else one whose cells name a unit, as "Import (kW)" does."""
    columns = range(len(table.names))
    named = (column for column in columns if UNIT_NAME.fullmatch(words(table.names[column])))
    with_units = (column for column in columns if table.mostly(column, unit_in))
    return next(named, next(with_units, None))
