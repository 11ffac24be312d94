"""The three ways in which a profile reaches an element: by column, by name and by ConstControl."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl

from ..data.errors import Finding, InputError, suggestion
from .tables import Column, Net, Tables, Varies, planning
from .timeline import Binding, Source
from .values import Key

_OUTRIGHT = re.compile(r"([a-z_0-9]+)\.([^.]+)\.(.+)")
_Cell = tuple[Key, int]


def power_columns(*names: str) -> tuple[Column, ...]:
    """Powers that an element's `profile` multiplies."""
    powers = (Column(name, 0.0, required=True, varies=Varies.FREELY, is_rating=True) for name in names)
    return *powers, *planning(Column("profile", ""))


@dataclass(frozen=True)
class Feed:
    """What one ConstControl will write: a column for each element, a row for each time step."""

    label: str
    table: str
    column: str
    frame: pd.DataFrame


def const_control_feeds(net: Net) -> list[Feed]:
    feeds = []
    controllers = net.get("controller", pd.DataFrame(columns=["object", "in_service"]))
    for number, control in controllers.object[controllers.in_service.astype(bool)].items():
        if not isinstance(control, ConstControl) or control.data_source is None:
            continue
        label, source = f"controller {number} (ConstControl)", control.data_source
        elements = np.atleast_1d(control.element_index)
        try:
            if isinstance(getattr(source, "df", None), pd.DataFrame):
                frame = pd.DataFrame(source.df.loc[:, control.profile_name])
            else:
                steps = range(source.get_time_steps_len())
                frame = pd.DataFrame([source.get_time_step_value(k, control.profile_name) for k in steps])
            data = np.broadcast_to(frame.to_numpy(float) * control.scale_factor, (len(frame), len(elements)))
        except (AttributeError, KeyError, TypeError, ValueError, NotImplementedError) as error:
            remedy = "Give it a DFData with a column of numbers for each of its elements."
            cause = f"{label}: its profile cannot be read ahead of time ({error})."
            raise InputError(Finding(cause, remedy, "controller", number, "object")) from None
        if len(elements):
            frame = pd.DataFrame(data, frame.index, elements).sort_index()
            feeds.append(Feed(label, control.element, control.variable, frame))
    return feeds


class Binder:
    """Binds series to cells of the tables, and collects what is wrong with them."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.findings: list[Finding] = []
        self._drivers: dict[_Cell, str] = {}

    def feed(self, feed: Feed, edges_s: np.ndarray) -> Source:
        cells = []
        for series, element in enumerate(feed.frame.columns):
            if cell := self._cell(feed.label, feed.table, str(element), feed.column):
                cells.append((cell, series, False))
                self._drive(cell, feed.label)
        return self._source(feed.label, feed.frame, edges_s, cells)

    def frame(
        self, label: str, frame: pd.DataFrame, edges_s: np.ndarray, is_forecast: bool = False
    ) -> Source:
        """A forecast may leave out any series, and may drive the cells that the profiles do."""
        cells = []
        names = {str(name): series for series, name in enumerate(frame.columns)}
        for name, series in names.items():
            match = _OUTRIGHT.fullmatch(name)
            if match and (cell := self._cell(f'{label}, column "{name}"', *match.groups())):
                cells.append((cell, series, False))
                if not is_forecast:
                    self._drive(cell, f'{label} column "{name}"')
        outright = {cell for cell, _, _ in cells} | self._drivers.keys()
        cells += self._by_name(names, outright, is_forecast)
        return self._source(label, frame, edges_s, cells)

    def _by_name(
        self, names: dict[str, int], taken: set[_Cell], optional: bool
    ) -> Iterator[tuple[_Cell, int, bool]]:
        for table in self.tables.tables.values():
            powers = [column.name for column in self.tables.schema[table.name].values() if column.is_rating]
            follows = table.get("profile", "") != ""
            if table.name == "storage":
                follows &= ~table["controllable"]
            for row in np.flatnonzero(follows).tolist():
                profile = str(table["profile"][row])
                active = names.get(f"{profile}_pload", names.get(profile))
                reactive = names.get(f"{profile}_qload", active)
                for column in powers:
                    cell, series = ((table.name, column), row), active if column[0] == "p" else reactive
                    if cell not in taken and series is not None:
                        yield cell, series, True
                is_driven = any(((table.name, column), row) in taken for column in powers)
                if active is None and not optional and not is_driven:
                    cause = f'its profile "{profile}" is not among the profiles.{suggestion(profile, names)}'
                    remedy = (
                        f'Add a column "{profile}" or "{profile}_pload", or clear the element\'s profile.'
                    )
                    self.findings.append(table.finding(row, "profile", cause, remedy))

    def _cell(self, place: str, table: str, element: str, column: str) -> _Cell | None:
        schema = self.tables.schema
        if table not in schema:
            cause = f'the EMS reads no table "{table}".{suggestion(table, schema)}'
            remedy = "Correct the name or remove the profile."
        elif column not in (may := varying_columns(self.tables, table)):
            cause = f"{table}.{column} cannot follow a profile.{suggestion(column, may)}"
            remedy = f"Those that can: {', '.join(may) or 'none'}."
        elif not element.lstrip("-").isdigit() or int(element) not in self.tables[table].index:
            cause, remedy = f"net.{table} has no index {element}.", "Correct the index or remove the profile."
        else:
            return (table, column), self.tables[table].index.get_loc(int(element))
        self.findings.append(Finding(f"{place}: {cause}", remedy, table, element, column))
        return None

    def _drive(self, cell: _Cell, driver: str) -> None:
        (table, column), row = cell
        if cell in self._drivers:
            cause = f"{column} is set both by {self._drivers[cell]} and by {driver}."
            self.findings.append(self.tables[table].finding(row, column, cause, "Remove one of them."))
        self._drivers[cell] = driver

    def _source(
        self, label: str, frame: pd.DataFrame, edges_s: np.ndarray, cells: list[tuple[_Cell, int, bool]]
    ) -> Source:
        used = sorted({series for _, series, _ in cells})
        given = frame.iloc[:, used]
        is_text = any(not pd.api.types.is_numeric_dtype(dtype) for dtype in given.dtypes)
        data = (given.apply(pd.to_numeric, errors="coerce") if is_text else given).to_numpy(
            float, na_value=np.nan
        )
        grouped: dict[Key, list[tuple[int, int, bool]]] = defaultdict(list)
        for (key, row), series, is_relative in cells:
            grouped[key].append((row, int(np.searchsorted(used, series)), is_relative))
        bindings = {key: Binding(*map(np.array, zip(*rows, strict=True))) for key, rows in grouped.items()}

        checks: list[tuple[Any, np.ndarray, str]] = [(np.arange(len(used)), ~np.isfinite(data), "a number")]
        for (table, name), binding in bindings.items():
            column, series = self.tables.schema[table][name], binding.series[~binding.is_relative]
            values = np.nan_to_num(data[:, series], nan=1, posinf=1, neginf=1)
            checks += [(series, wrong, wanted) for wrong, wanted in column.faults(values)]
            if isinstance(column.default, bool):
                checks.append((series, (values != 0) & (values != 1), "1 or 0"))
        for series, wrong, wanted in checks:
            for k in np.flatnonzero(wrong.any(axis=0)):
                row, name = int(np.argmax(wrong[:, k])), str(given.columns[series[k]])
                place = f'{label}, column "{name}", row {given.index[row]}'
                cause = f"{place}: the value is {given.iat[row, series[k]]}."
                self.findings.append(Finding(cause, f"Give {wanted}.", label, given.index[row], name))
        return Source(edges_s, data, bindings)


def varying_columns(tables: Tables, table: str) -> list[str]:
    return [c.name for c in tables.schema[table].values() if c.varies in (Varies.BY_PROFILE, Varies.FREELY)]
