"""Which of a file's columns and series become profiles, and under what names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...data.errors import InputError, raise_any, suggestion
from .long_format import is_key, unit_column, value_columns
from .names import OUTRIGHT, words
from .notes import stated_unit, unit_of_file
from .options import Options
from .table import Table
from .units import Unit, unit_in

_UNIT_IN_BRACKETS = re.compile(r"(.+?)\s*[\[(][^\])]*[\])]")
_MOST_NAMES_SHOWN = 12


@dataclass(frozen=True)
class Pick:
    """A profile: the `column`'s cells in the rows of a `series`. If it `needs_numbers`, text is a fault."""

    name: str
    series: str
    column: int
    needs_numbers: bool = False


def picks(table: Table, columns: list[int], series: list[str], options: Options) -> list[Pick]:
    """`columns` are those that hold neither the time nor the name of the series."""
    offered = _of_plain_table(table, columns) if series == [""] else _of_long_table(table, columns, series)
    if options.columns:
        chosen = _chosen(table, offered, options)
    else:
        chosen = [pick for pick in map(_as_named, offered) if _is_worth_reading(table, pick)]
    place = f"{table.file}, line {table.header_line or 1}"
    counts = Counter(pick.name for pick in chosen)
    faults = [f'the column "{name}" stands twice.' for name, count in counts.items() if name and count > 1]
    faults += ["a column has no name."] * ("" in counts)
    raise_any(f"{place}: {fault} Give each its own." for fault in faults)
    return chosen


def _of_plain_table(table: Table, columns: list[int]) -> list[Pick]:
    def holds_row_numbers(column: int) -> bool:
        """As pandas writes them, without a name and before the time."""
        is_before_time = column == columns.index(column)
        are_numbers = all(re.fullmatch(r"[\d\n]*", block) for block in table.columns[column].blocks)
        return is_before_time and are_numbers

    return [Pick(table.names[c], "", c) for c in columns if table.names[c] or not holds_row_numbers(c)]


def _of_long_table(table: Table, columns: list[int], series: list[str]) -> list[Pick]:
    values = value_columns(table, columns)
    if len(values) == 1:
        return [Pick(name, name, values[0]) for name in series]
    return [Pick(f"{name} {table.names[column]}", name, column) for name in series for column in values]


def _as_named(pick: Pick) -> Pick:
    """A name such as "Load.0.P_MW [kW]" names a cell, whatever its case and unit."""
    with_unit = _UNIT_IN_BRACKETS.fullmatch(pick.name)
    name = with_unit[1] if with_unit else pick.name
    if OUTRIGHT.fullmatch(name) and (not with_unit or re.fullmatch(r"\w+\.\d+\.[\w.]+", name)):
        return replace(pick, name=name.lower(), needs_numbers=bool(re.match(r"\w+\.-?\d+\.", name)))
    return pick


def _is_worth_reading(table: Table, pick: Pick) -> bool:
    return pick.needs_numbers or not table.columns[pick.column].is_empty


def _chosen(table: Table, offered: list[Pick], options: Options) -> list[Pick]:
    assert options.columns
    chosen = []
    used = set()
    faults = []
    for name, new_name in options.columns.items():
        matches = next(filter(None, _matches(table, offered, name)), [])
        if len(matches) == 1:
            used.add(matches[0])
            chosen.append(replace(_as_named(replace(matches[0], name=new_name)), needs_numbers=True))
        elif matches:
            faults.append(f'{table.file}: the column "{name}" stands twice. Give each its own name.')
        elif not options.is_forecast:
            names = [pick.name for pick in offered if pick.name]
            listed = ", ".join(f'"{name}"' for name in names[:_MOST_NAMES_SHOWN])
            more = " and more" * (len(names) > _MOST_NAMES_SHOWN)
            faults.append(
                f'{table.file}: there is no column "{name}".{suggestion(name, names)} It has {listed}{more}.'
            )
    raise_any(faults)
    if options.is_forecast:
        others = [_as_named(pick) for pick in offered if pick not in used and _is_worth_reading(table, pick)]
        chosen += [pick for pick in others if not used or pick.needs_numbers]
    return chosen


def _matches(table: Table, offered: list[Pick], name: str) -> Iterator[list[Pick]]:
    """The columns that the name may mean, from the strictest reading to the loosest."""
    yield [pick for pick in offered if pick.name == name]
    yield [pick for pick in offered if pick.name.lower().split() == name.lower().split()]
    yield [pick for pick in offered if words(f"{pick.name} {table.units[pick.column]}") == words(name)]
    if table.header_line is None and len(offered) == 1:
        yield offered
    # A file with one sensor has that sensor's name in every row.
    columns = [pick.column for pick in offered if not pick.series]
    if any(is_key(table, column) and table.columns[column][0] == name for column in columns):
        values = value_columns(table, columns)
        yield [pick for pick in offered if pick.column in values and len(values) == 1]


def unit_of(table: Table, pick: Pick, rows: np.ndarray) -> Unit | None:
    """From the header or the notes, from a column of units, or from the name of the series."""
    stated = stated_unit(table, pick.column)
    if pick.series and table.names[pick.column] == "MW" and pick.name.endswith("_per_mwh"):
        # CAISO calls its column of values MW, even if they are prices.
        return None
    column = unit_column(table)
    if stated or column is None:
        return stated or unit_in(pick.series) or unit_of_file(table)
    texts = table.columns[column].categories()[rows].unique()
    units = {unit_in(text) for text in texts if text}
    if len(units) > 1:
        raise InputError(
            f'{table.file}, column "{table.names[column]}": "{pick.name}" has several units, '
            f"{' and '.join(filter(None, texts))}. Give all its rows the same."
        )
    return next(iter(units), None) or unit_in(pick.series)
