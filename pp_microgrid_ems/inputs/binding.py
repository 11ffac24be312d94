"""The three ways in which a profile reaches an element: by column, by name and by ConstControl."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.control import ConstControl

from ..data.errors import Finding, suggestion
from .profiles.names import OUTRIGHT, SPREAD
from .tables import Column, Net, Tables, Varies, planning
from .timeline import Binding, Source
from .values import Key

_NEARLY_OUTRIGHT = re.compile(r"([a-z_]+?(?:3w)?)[\W_]*(\d+)[\W_]*([a-z]\w*_\w+|scaling|closed|(?<=\d))")
# Powers above the element's rating, and above all that the net could carry, by these factors are in kW.
_TIMES_THE_RATING = 100
_TIMES_THE_NET = 3
_Cell = tuple[Key, int]


class _Link(NamedTuple):
    """A cell and the series that it follows. A relative series multiplies the cell's own value."""

    cell: _Cell
    series: int
    is_relative: bool


def power_columns(*names: str) -> tuple[Column, ...]:
    """Powers that an element's `profile` multiplies."""
    powers = (Column(name, 0.0, required=True, varies=Varies.FREELY, is_rating=True) for name in names)
    return *powers, *planning(Column("profile", ""))


@dataclass(frozen=True)
class ControllerProfile:
    """What one ConstControl will write: a column for each element, a row for each time step."""

    label: str
    table: str
    column: str
    frame: pd.DataFrame


def controllers_in_service(net: Net) -> list[tuple[int, Any]]:
    table = net.get("controller", pd.DataFrame(columns=["object", "in_service"]))
    rows = zip(table.index, table["object"], table["in_service"], strict=True)
    return [(number, control) for number, control, is_in_service in rows if is_in_service]


def const_control_feeds(net: Net, tables: Tables) -> tuple[list[ControllerProfile], list[Finding]]:
    """The ConstControls' profiles, and a finding for each that the EMS needs but cannot read ahead."""
    feeds = []
    unread = []
    for number, control in controllers_in_service(net):
        if not isinstance(control, ConstControl) or control.data_source is None:
            continue
        if control.variable not in tables.schema.get(control.element, ()):
            continue
        label = f"controller {number} (ConstControl)"
        elements = np.atleast_1d(control.element_index)
        if control.variable not in varying_columns(tables, control.element):
            cause = f"{label}: {control.element}.{control.variable} cannot be planned ahead."
            remedy = "Under EMSControl, each plan takes its present value."
            unread.append(Finding(cause, remedy, "controller", number, "object"))
            continue
        try:
            frame = _read_ahead(control)
            scaled = frame.to_numpy(float) * control.scale_factor
            data = np.broadcast_to(scaled, (len(frame), len(elements)))
        except (AttributeError, KeyError, TypeError, ValueError, NotImplementedError) as error:
            remedy = "Give it a DFData with a column of numbers for each of its elements."
            cause = f"{label}: its profile cannot be read ahead of time ({error})."
            unread.append(Finding(cause, remedy, "controller", number, "object"))
            continue
        if len(elements):
            frame = pd.DataFrame(data, frame.index, elements).sort_index()
            feeds.append(ControllerProfile(label, control.element, control.variable, frame))
    return feeds, unread


def _read_ahead(control: ConstControl) -> pd.DataFrame:
    source = control.data_source
    if isinstance(getattr(source, "df", None), pd.DataFrame):
        return pd.DataFrame(source.df.loc[:, control.profile_name])
    steps = range(source.get_time_steps_len())
    return pd.DataFrame([source.get_time_step_value(step, control.profile_name) for step in steps])


class Binder:
    """Binds series to cells of the tables, and collects what is wrong with them."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.findings: list[Finding] = []
        self.remarks: list[Finding] = []
        self._drivers: dict[_Cell, str] = {}

    def anew(self) -> Binder:
        """A binder that knows the same drivers, and has no findings yet."""
        binder = Binder(self.tables)
        binder._drivers = self._drivers
        return binder

    def feed(self, feed: ControllerProfile, edges_s: np.ndarray) -> Source:
        links = []
        for series, element in enumerate(feed.frame.columns):
            cell = self._cell(feed.label, feed.table, str(element), feed.column)
            if cell:
                links.append(_Link(cell, series, is_relative=False))
                self._drive(cell, feed.label)
        return self._source(feed.label, feed.frame, edges_s, links)

    def frame(
        self, label: str, frame: pd.DataFrame, edges_s: np.ndarray, is_forecast: bool = False
    ) -> Source:
        """A forecast may leave out any series, and may drive the cells that the profiles do."""
        links = []
        names = _names(frame, are_spreads=False)
        for name, series in names.items():
            cell = self._named_cell(f'{label}, column "{name}"', name)
            if cell:
                links.append(_Link(cell, series, is_relative=False))
                if not is_forecast:
                    self._drive(cell, f'{label} column "{name}"')
        taken = {link.cell for link in links} | self._drivers.keys()
        links += self._by_name(names, taken, optional=is_forecast)
        if not frame.attrs.get("is_catalogue"):
            self._point_out_unused(label, [name for name in names if not OUTRIGHT.fullmatch(name)])
        return self._source(label, frame, edges_s, links)

    def spreads(self, label: str, frame: pd.DataFrame, edges_s: np.ndarray) -> list[Source]:
        """The standard deviations in the frame's `.std` columns, if it has any."""
        links = []
        names = _names(frame, are_spreads=True)
        for name, series in names.items():
            cell = self._named_cell(f'{label}, column "{name}{SPREAD}"', name)
            if cell:
                links.append(_Link(cell, series, is_relative=False))
        taken = {link.cell for link in links} | self._drivers.keys()
        links += self._by_name(names, taken, optional=True)
        used = {link.series for link in links}
        for name, series in names.items():
            if series not in used and not OUTRIGHT.fullmatch(name):
                cause = f'{label}, column "{name}{SPREAD}": no element follows a profile "{name}".'
                self.remarks.append(Finding(cause, "Correct its name.", label, None, name + SPREAD))
        if not links:
            return []
        return [self._source(label, frame, edges_s, links, are_spreads=True)]

    def _point_out_unused(self, label: str, names: list[str]) -> None:
        """A name that is nearly `table.index.column` is a fault. Others may just be spare columns."""
        tables = self.tables.tables.values()
        wanted = {str(name).lower() for table in tables for name in table.get("profile", "")}
        for name in names:
            without_suffix = name.lower().removesuffix("_pload").removesuffix("_qload")
            if name.lower() in wanted or without_suffix in wanted:
                continue
            cause = f'{label}, column "{name}": no element follows it.'
            near = _NEARLY_OUTRIGHT.fullmatch(name.lower().replace(" ", "_"))
            if near and near[1] in self.tables.schema:
                remedy = f'Did you mean "{near[1]}.{near[2]}.{near[3] or "p_mw"}"?'
                self.findings.append(Finding(cause, remedy, label, None, name))
            else:
                remedy = "Name it as table.index.column, or put its name in an element's profile column."
                self.remarks.append(Finding(cause + suggestion(name, wanted), remedy, label, None, name))

    def _by_name(self, names: dict[str, int], taken: set[_Cell], optional: bool) -> Iterator[_Link]:
        """Link the powers of each element to the series that its `profile` column names."""
        any_case = {name.lower(): series for name, series in names.items()}

        def find(name: str, otherwise: int | None) -> int | None:
            return names.get(name, any_case.get(name.lower(), otherwise))

        for table in self.tables.tables.values():
            powers = _rating_columns(self.tables, table.name)
            follows = table.get("profile", "") != ""
            if table.name == "storage":
                follows &= ~table["controllable"]
            for row in np.flatnonzero(follows).tolist():
                profile = str(table["profile"][row])
                active = find(f"{profile}_pload", find(profile, None))
                reactive = find(f"{profile}_qload", active)
                for column in powers:
                    cell = ((table.name, column), row)
                    series = active if column[0] == "p" else reactive
                    if cell not in taken and series is not None:
                        yield _Link(cell, series, is_relative=True)
                is_driven = any(((table.name, column), row) in taken for column in powers)
                if active is None and not optional and not is_driven:
                    cause = f'its profile "{profile}" is not among the profiles.{suggestion(profile, names)}'
                    remedy = (
                        f'Add a column "{profile}" or "{profile}_pload", or clear the element\'s profile.'
                    )
                    self.findings.append(table.finding(row, "profile", cause, remedy))

    def _named_cell(self, place: str, name: str) -> _Cell | None:
        """The cell of a series that is named as `table.index.column`."""
        match = OUTRIGHT.fullmatch(name.lower())
        if not match:
            return None
        table, element, column = match.groups()
        return self._cell(place, table, element, column)

    def _cell(self, place: str, table: str, element: str, column: str) -> _Cell | None:
        schema = self.tables.schema
        varying = varying_columns(self.tables, table) if table in schema else []
        if table not in schema:
            cause = f'the EMS reads no table "{table}".{suggestion(table, schema)}'
            remedy = "Correct the name or remove the profile."
        elif column not in varying:
            cause = f"{table}.{column} cannot follow a profile.{suggestion(column, varying)}"
            remedy = f"Those that can: {', '.join(varying) or 'none'}."
        elif not element.lstrip("-").isdigit() or int(element) not in self.tables[table].index:
            cause = f"net.{table} has no index {element}."
            remedy = "Correct the index or remove the profile."
        else:
            return (table, column), self.tables[table].index.get_loc(int(element))
        self.findings.append(Finding(f"{place}: {cause}", remedy, table, element, column))
        return None

    def _drive(self, cell: _Cell, driver: str) -> None:
        (table, column), row = cell
        if (table, column) == ("storage", "p_mw") and self.tables[table]["controllable"][row]:
            cause = f"it is controllable, so the p_mw from {driver} has no effect."
            self.remarks.append(self.tables[table].finding(row, column, cause, "Remove one or the other."))
        if cell in self._drivers:
            cause = f"{column} is set both by {self._drivers[cell]} and by {driver}."
            self.findings.append(self.tables[table].finding(row, column, cause, "Remove one of them."))
        self._drivers[cell] = driver

    def _source(
        self,
        label: str,
        frame: pd.DataFrame,
        edges_s: np.ndarray,
        links: list[_Link],
        are_spreads: bool = False,
    ) -> Source:
        used = sorted({link.series for link in links})
        given = frame.iloc[:, used]
        is_numeric = all(pd.api.types.is_numeric_dtype(dtype) for dtype in given.dtypes)
        numbers = given if is_numeric else given.apply(pd.to_numeric, errors="coerce")
        data = numbers.to_numpy(float, na_value=np.nan)
        bindings = _bindings(links, used)
        for series, wrong, wanted in self._checks(data, bindings, are_spreads):
            for k in np.flatnonzero(wrong.any(axis=0)):
                row = int(np.argmax(wrong[:, k]))
                name = str(given.columns[series[k]])
                place = f'{label}, column "{name}", row {given.index[row]}'
                cause = f"{place}: the value is {given.iat[row, series[k]]}."
                self.findings.append(Finding(cause, f"Give {wanted}.", label, given.index[row], name))
        for key, binding in bindings.items():
            self.findings += self._in_kilowatts(label, given, data, key, binding)
        return Source(edges_s, data, bindings, [str(name).strip() for name in given.columns])

    def _checks(
        self, data: np.ndarray, bindings: dict[Key, Binding], are_spreads: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
        """For each check, the series that it covers, where their values are wrong, and what is wanted."""
        all_series = np.arange(data.shape[1])
        yield all_series, ~np.isfinite(data), "a number"
        if are_spreads:
            yield all_series, data < 0, "at least 0"
            return
        for (table, name), binding in bindings.items():
            column = self.tables.schema[table][name]
            series = binding.series[~binding.is_relative]
            # What is not a number is already reported.
            values = np.nan_to_num(data[:, series], nan=1, posinf=1, neginf=1)
            for wrong, wanted in column.faults(values):
                yield series, wrong, wanted
            if isinstance(column.default, bool):
                yield series, (values != 0) & (values != 1), "1 or 0"

    def _in_kilowatts(
        self, label: str, given: pd.DataFrame, data: np.ndarray, key: Key, binding: Binding
    ) -> Iterator[Finding]:
        """Powers so far above the element's rating and the net's capacity that they must be in kW."""
        name, column = key
        tables = self.tables
        if not tables.schema[name][column].is_rating:
            return
        table = tables[name]
        values = np.abs(np.nan_to_num(data[:, binding.series], posinf=0, neginf=0))
        size_columns = [*_rating_columns(tables, name), "sn_mva", "max_p_mw"]
        sizes_mw = [np.abs(table.get(size, 0.0)) for size in size_columns]
        own_mw = np.max(sizes_mw, axis=0)[binding.rows]
        factor = np.where(binding.is_relative, np.abs(table[column][binding.rows]), 1)
        peak_mw = values.max(axis=0, initial=0) * factor
        net_mw = capacity_mw(tables)
        # An element with no rating is measured against the net's capacity.
        rating_mw = np.where(own_mw > 0, own_mw, net_mw or np.inf)
        # Where that capacity is unknown, the rating alone decides, with a wider margin.
        margin = 1 if net_mw else 3
        limit_mw = np.maximum(_TIMES_THE_RATING * rating_mw * margin, _TIMES_THE_NET * net_mw)
        for k in np.flatnonzero(peak_mw > limit_mw).tolist():
            row = given.index[values[:, k].argmax()]
            series = str(given.columns[binding.series[k]])
            cause = (
                f'{label}, column "{series}", row {row}: {table.label(binding.rows[k])} gets a {column} of '
                f"{peak_mw[k]:.4g}, which is {peak_mw[k] / rating_mw[k]:.0f} times its rating."
            )
            remedy = (
                "Is the profile in kW? Give it in MW, or per unit where it multiplies; or raise the rating."
            )
            yield Finding(cause, remedy, label, row, series)


def _bindings(links: list[_Link], used: list[int]) -> dict[Key, Binding]:
    """The links of each table's column, with the series numbered by their place in `used`."""
    by_column: dict[Key, list[tuple[int, _Link]]] = defaultdict(list)
    for link in links:
        key, row = link.cell
        by_column[key].append((row, link))
    return {
        key: Binding(
            rows=np.array([row for row, _ in group]),
            series=np.searchsorted(used, [link.series for _, link in group]),
            is_relative=np.array([link.is_relative for _, link in group]),
        )
        for key, group in by_column.items()
    }


def _rating_columns(tables: Tables, table: str) -> list[str]:
    return [column.name for column in tables.schema[table].values() if column.is_rating]


def _names(frame: pd.DataFrame, are_spreads: bool) -> dict[str, int]:
    """The positions of the `.std` columns or of all others, by their names without `.std`."""
    names = {str(name).strip(): series for series, name in enumerate(frame.columns)}
    return {
        name[: -len(SPREAD)] if are_spreads else name: series
        for name, series in names.items()
        if name.lower().endswith(SPREAD) == are_spreads
    }


def capacity_mw(tables: Tables) -> float:
    """The sum of the ratings of the transformers and of the units that have a limit."""
    sizes = [
        np.fmax(tables[name].get("sn_mva", np.nan), tables[name].get("max_p_mw", np.nan))
        for name in ("trafo", "ext_grid", "gen", "sgen", "storage")
    ]
    return float(sum(size[size < 1e6].sum() for size in sizes))


def varying_columns(tables: Tables, table: str) -> list[str]:
    return [c.name for c in tables.schema[table].values() if c.varies in (Varies.BY_PROFILE, Varies.FREELY)]
