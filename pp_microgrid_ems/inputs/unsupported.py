"""What a net may hold that the EMS cannot model. It is refused by name, never skipped."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from ..data.errors import Finding
from .tables import Net, Schema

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
_OWN_TABLES = "member", "member_group", "hydrogen_tank"
_COLUMNS = {"shunt": ("step_dependency_table",)}
_PLANNING_COLUMNS = {
    "gen": ("reactive_capability_curve",),
    "sgen": ("reactive_capability_curve",),
    "ext_grid": ("committable",),
}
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
    for kind, names in _TABLES.items():
        for name in names:
            for row in _in_service(net, name):
                yield Finding(
                    f"{name} {row}: {kind} are not supported.",
                    "Drop it or set in_service to False.",
                    name,
                    row,
                    "in_service",
                )
    for name, columns in (_COLUMNS | _PLANNING_COLUMNS if for_planning else _COLUMNS).items():
        for column in columns:
            if len(net.get(name, ())) and column in net[name]:
                values = net[name].loc[_in_service(net, name), column]
                for row in values.index[values.notna() & (values != 0)]:
                    yield Finding(f"{name} {row}: {column} is not supported.", "Clear it.", name, row, column)
    for name, (noun, remedy) in _ALWAYS_IN_SERVICE.items():
        for row in net[name].index.difference(_in_service(net, name)) if for_planning and name in net else ():
            yield Finding(
                f"{name} {row}: a {noun} cannot be out of service.", remedy, name, row, "in_service"
            )


def remarks(net: Net, schema: Schema) -> Iterator[Finding]:
    for table in _OWN_TABLES:
        frame = net.get(table)
        of_others = {name for columns in schema.values() for name in columns} - {*schema[table]}
        for name in sorted(of_others & {*frame}) if isinstance(frame, pd.DataFrame) else ():
            if frame[name].notna().any() and not (name == "in_service" and frame[name].all()):
                yield Finding(
                    f"net.{table}: {name} has no effect on this table.", "Drop the column.", table, None, name
                )
    for option, value in (net.get("user_pf_options") or {}).items():
        if value != _FIXED_OPTIONS.get(option, value) and value != "auto":
            ours = _FIXED_OPTIONS[option]
            cause = f"user_pf_options: {option}={value!r} is not applied; the EMS works with {ours!r}."
            yield Finding(cause, "Remove the option.", "user_pf_options", None, option)


def _in_service(net: Net, name: str) -> list[object]:
    frame = net.get(name)
    if not isinstance(frame, pd.DataFrame) or not len(frame):
        return []
    return (
        frame.index[frame["in_service"].ne(False).fillna(True)] if "in_service" in frame else frame.index
    ).tolist()
