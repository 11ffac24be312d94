"""What a net may hold that the EMS cannot model. It is refused by name, never skipped."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from functools import cache, lru_cache

import pandapower as pp
import pandas as pd
from pandapower.network_structure import get_structure_dict

from ..data.errors import Finding, suggestion
from .tables import KEPT, REPLACED_BY, Net, Schema

_TABLES = {
    "DC elements": (
        "dcline",
        "bus_dc",
        "line_dc",
        "load_dc",
        "source_dc",
        "vsc",
        "vsc_stacked",
        "vsc_bipolar",
        "b2b_vsc",
        "bi_vsc",
    ),
    "FACTS devices": ("svc", "ssc", "tcsc"),
}
_CREATE_KEYWORDS = "fuel_eur_per_mwh", "no_load_eur_per_h"
_PLANNING_COLUMNS = {"ext_grid": ("committable",)}
_ALWAYS_IN_SERVICE = {
    "hydrogen_tank": ("tank", "Take its electrolysers and fuel cells out of service instead."),
    "member": ("member", "Take its buses out of service instead."),
    "member_group": ("group", "Drop the row instead."),
}
# Options of pandapower's own power flow that change its answer, with the value that ours has.
_FIXED_OPTIONS = {
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "neglect_open_switch_branches": False,
    "enforce_q_lims": False,
    "enforce_p_lims": False,
    "distributed_slack": False,
    "voltage_depend_loads": True,
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "tdpf": False,
    "switch_rx_ratio": 2,
}


def findings(net: Net, for_planning: bool) -> Iterator[Finding]:
    yield from _unsupported_elements(net)
    if for_planning:
        yield from _unsupported_columns(net, _PLANNING_COLUMNS)
        yield from _out_of_service(net)


def _unsupported_elements(net: Net) -> Iterator[Finding]:
    remedy = "Drop it or set in_service to False."
    for kind, names in _TABLES.items():
        for name in names:
            for row in _in_service(net, name):
                yield Finding(f"{name} {row}: {kind} are not supported.", remedy, name, row, "in_service")


def _unsupported_columns(net: Net, by_table: Mapping[str, tuple[str, ...]]) -> Iterator[Finding]:
    for name, columns in by_table.items():
        for column in columns:
            if len(net.get(name, ())) and column in net[name]:
                values = net[name].loc[_in_service(net, name), column]
                for row in values.index[values.notna() & (values != 0)]:
                    yield Finding(f"{name} {row}: {column} is not supported.", "Clear it.", name, row, column)


def _out_of_service(net: Net) -> Iterator[Finding]:
    for name, (noun, remedy) in _ALWAYS_IN_SERVICE.items():
        if name not in net:
            continue
        for row in net[name].index.difference(_in_service(net, name)):
            cause = f"{name} {row}: a {noun} cannot be out of service."
            yield Finding(cause, remedy, name, row, "in_service")


def remarks(net: Net, schema: Schema) -> Iterator[Finding]:
    yield from _misplaced_columns(net, schema)
    yield from _ignored_options(net)
    yield from _machines_in_delta(net)


def _misplaced_columns(net: Net, schema: Schema) -> Iterator[Finding]:
    """Columns that the EMS reads only from other tables, or under a slightly different name."""
    for table, columns in schema.items():
        frame = net.get(table)
        if not isinstance(frame, pd.DataFrame) or not len(frame.index):
            continue
        known = columns.keys() | _pandapower_columns(table)
        for name in frame.columns.tolist():
            if name in known or not isinstance(name, str) or name.startswith((KEPT, REPLACED_BY)):
                continue
            given = frame[name].dropna()
            readers = [other for other in schema if name in schema[other]]
            if readers:
                given = given[~given.isin([schema[readers[0]][name].default])]
                remedy = f"It is read from {', '.join(readers)}."
            elif name in _CREATE_KEYWORDS:
                remedy = "It is a keyword of create_diesel. Give the cost in poly_cost."
            else:
                remedy = _near_miss(
                    name, frozenset(columns.keys() - {*frame.columns, *_pandapower_columns(table)})
                )
            if remedy and len(given):
                yield Finding(f"net.{table}: {name} has no effect on this table.", remedy, table, None, name)


@lru_cache(256)
def _near_miss(name: str, unused: frozenset[str]) -> str:
    return suggestion(name, sorted(name for name in unused if name[0] != "_"), cutoff=0.88).strip()


@cache
def _pandapower_columns(table: str) -> frozenset[str]:
    create = getattr(pp, f"create_{table}_from_parameters", None) or getattr(pp, f"create_{table}", None)
    keywords = inspect.signature(create).parameters if create else ()
    return frozenset(["type", *keywords, *get_structure_dict().get(table, ())])


def _ignored_options(net: Net) -> Iterator[Finding]:
    options = net.get("user_pf_options") or {}
    for option, value in options.items():
        if value != _FIXED_OPTIONS.get(option, value) and value != "auto":
            ours = _FIXED_OPTIONS[option]
            cause = f"user_pf_options: {option}={value!r} is not applied; the EMS works with {ours!r}."
            yield Finding(cause, "Remove the option.", "user_pf_options", None, option)


def _machines_in_delta(net: Net) -> Iterator[Finding]:
    remedy = "Clear it. A machine in delta is not modelled, but one behind a delta winding is."
    types = net["gen"].get("type", pd.Series())
    for row, kind in types.items():
        if str(kind) == "delta" and row in _in_service(net, "gen"):
            cause = f'gen {row}: type "delta" has no effect, since a gen is always in wye.'
            yield Finding(cause, remedy, "gen", row, "type")


def _in_service(net: Net, name: str) -> list[object]:
    frame = net.get(name)
    if not isinstance(frame, pd.DataFrame) or not len(frame):
        return []
    if "in_service" not in frame:
        return frame.index.tolist()
    is_in_service = frame["in_service"].ne(False).fillna(True)
    return frame.index[is_in_service].tolist()
