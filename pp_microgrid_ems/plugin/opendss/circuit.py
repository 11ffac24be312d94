"""`from_opendss`."""

from __future__ import annotations

import copy
import json
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import LoadflowNotConverged

from ...data.errors import InputError, InputWarning, raise_any, warn
from ...inputs.tables import Net
from ...network.branches import SQRT3
from ...network.phases import CONDUCTORS
from ..runpp import runpp_3ph
from . import branches, loads, transformers
from .bases import nominal_kv
from .element import Element, NotModelled, Row, Rows
from .script import Engine, Script, new_engine
from .shapes import Shapes

_METERS = "monitor", "energymeter", "sensor", "fmonitor"
_PROTECTION = "fuse", "relay", "recloser", "swtcontrol"
_CONTROLS = "regcontrol", "capcontrol"
_UNITS = "generator", "pvsystem", "storage"
_TOLERANCE_PU = 1e-10
_DOUBTFUL_PU = 1e-4
_MOST_NAMES = 3


def from_opendss(path: str | os.PathLike[str]) -> Net:
    """Import the OpenDSS circuit that this script defines. It needs the extra `opendss`.

    Taps and capacitors arrive where OpenDSS's controls settle, and load shapes as `net.profiles`.
    The script writes no file and starts no program. Raises `InputError` naming what cannot be modelled.
    """
    file = Path(path)
    with new_engine() as engine:
        script = Script(engine)
        script.run(file)
        is_solved = _solve(engine, file)
        voltages_v = _voltages_v(engine) if is_solved else {}
        elements = _elements(engine)
        rows = Rows(
            engine.Solution.Frequency(), max(1.0, sum(abs(element.drawn_mva) for element in elements))
        )
        shapes = Shapes(engine, script.mode, rows)
        _add_buses(engine, elements, rows)
        _add_elements(elements, rows, shapes, file)
        profiles = shapes.frame()
        net = _net(rows, engine.Circuit.Name())
    if profiles is not None:
        net["profiles"] = {"loadshapes": profiles}
    for remark, labels in rows.remarks.items():
        more = f" and {len(labels) - _MOST_NAMES} more" * (len(labels) > _MOST_NAMES)
        warn(f"{file}, {', '.join(labels[:_MOST_NAMES])}{more}: {remark}.")
    if voltages_v:
        _compare_with_opendss(net, voltages_v, file)
    return net


def _solve(engine: Engine, file: Path) -> bool:
    from opendssdirect import DSSException

    if not engine.Basic.NumCircuits():
        raise InputError(f'{file}: it defines no circuit. Give the script that has "New Circuit".')
    solution = engine.Solution
    if solution.Year() or solution.LoadModel() != 1:
        raise InputError(f'{file}: "Set Year" and "Set LoadModel" are not modelled. Remove them.')
    solution.Convergence(_TOLERANCE_PU)
    solution.MaxIterations(500)
    solution.MaxControlIterations(max(solution.MaxControlIterations(), 100))
    try:
        # A node that was added after the script's last solution would start from any voltage, even NaN.
        engine.Text.Command("init")
        solution.Solve()
    except DSSException as error:
        raise InputError(
            f"{file}: OpenDSS cannot solve it ({error.args[-1]}). Correct the circuit."
        ) from None
    if not solution.Converged():
        solution.Convergence(_DOUBTFUL_PU / 100)
        solution.Solve()
    if not solution.Converged():
        warn(f"{file}: OpenDSS finds no power flow, so its taps and capacitors may not have settled.")
    return bool(solution.Converged())


def _voltages_v(engine: Engine) -> dict[str, complex]:
    """By node, as "650.2"."""
    voltages_v = np.array(engine.Circuit.AllBusVolts(), float).view(complex)
    return dict(zip(map(str.lower, engine.Circuit.AllNodeNames()), voltages_v.tolist(), strict=True))


def _elements(engine: Engine) -> list[Element]:
    """With all that must be read from the solved circuit."""
    api = engine.CktElement
    controls_act = engine.Solution.ControlMode() >= 0
    found = []
    for label in engine.Circuit.AllElementNames():
        kind, _, name = label.lower().partition(".")
        engine.Circuit.SetActiveElement(label)
        element = Element(engine, kind, name, api.Enabled() and (controls_act or kind not in _CONTROLS))
        found.append(element)
        if kind in (*_METERS, *_PROTECTION, *_CONTROLS):
            continue
        for terminal in range(1, api.NumTerminals() + 1):
            are_open = [api.IsOpen(terminal, phase + 1) for phase in range(api.NumPhases())]
            element.is_open.append(all(are_open))
            element.is_partly_open |= any(are_open) and not all(are_open)
        if kind in ("vsource", *_UNITS) and element.is_enabled:
            element.drawn_mva = np.array(api.Powers(), float).view(complex).sum().item() / 1000
        if kind == "capacitor":
            element.closed_steps = element.text("states").count("1")
            # A control opens the terminal of a capacitor along with its last step.
            element.closed_steps *= not any(element.is_open)
            element.is_open = []
    return found


def _add_buses(engine: Engine, elements: list[Element], rows: Rows) -> None:
    """All is switched on first, since OpenDSS knows neither the nodes nor the admittances of what is off."""
    bases_kv = {}
    for number, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(number)
        if np.abs(engine.Bus.Voltages()).max() > 1:
            bases_kv[name] = engine.Bus.kVBase()
    rated_kv = set()
    for element in elements:
        rated_kv |= _switch_on(element)
    if not all(bases_kv.values()):
        engine.Settings.VoltageBases(sorted(rated_kv))
    engine.Solution.ControlMode(-1)
    engine.Text.Command("calcvoltagebases")
    engine.Solution.BuildYMatrix(2, False)

    given_kv = {}
    for number, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(number)
        given_kv[name.lower()] = SQRT3 * (bases_kv.get(name) or engine.Bus.kVBase())
    levels_kv = nominal_kv(elements, given_kv, list(engine.Settings.VoltageBases()))

    for number, name in enumerate(given_kv):
        engine.Circuit.SetActiveBusi(number)
        bus = engine.Bus
        point = {"coordinates": [bus.X(), bus.Y()], "type": "Point"}
        rows.bus_index[name] = number
        rows.tables["bus"].append(
            {
                "name": name,
                "vn_kv": float(f"{levels_kv[number]:.12g}"),
                "phases": "".join(letter for node, letter in enumerate(CONDUCTORS, 1) if node in bus.Nodes()),
                "geo": json.dumps(point) if bus.Coorddefined() else None,
            }
        )


def _switch_on(element: Element) -> set[float]:
    """Returns the voltage levels that the element suggests, for a script that names none."""
    engine = element.engine
    if element.kind not in ("line", "reactor", "capacitor", "transformer", "vsource", "load", *_UNITS):
        return set()
    element.activate()
    if not element.is_enabled:
        engine.CktElement.Enabled(True)
    if element.kind == "capacitor" or any(element.is_open) or element.is_partly_open:
        for terminal in range(engine.CktElement.NumTerminals()):
            engine.CktElement.Close(terminal + 1, 0)
    if element.kind == "capacitor":
        engine.Capacitors.Name(element.name)
        engine.Capacitors.Close()
    if element.kind == "transformer":
        levels_kv = [float(text) for text in element.text("kvs").strip("[]").replace(",", " ").split()]
        is_line_to_line = element.phase_count > 1
        return {*levels_kv} if is_line_to_line else {*levels_kv, *(SQRT3 * kv for kv in levels_kv)}
    return {element.number("basekv")} if element.kind == "vsource" else set()


def _add_elements(elements: list[Element], rows: Rows, shapes: Shapes, file: Path) -> None:
    adders: dict[str, Callable[[Element, Rows], None]] = {
        "vsource": branches.add_source,
        "line": branches.add_line,
        "reactor": branches.add_reactor_or_capacitor,
        "capacitor": branches.add_reactor_or_capacitor,
        "transformer": transformers.add_transformer,
        "regcontrol": transformers.add_regulator,
        "capcontrol": transformers.add_capacitor_control,
        "load": partial(loads.add_load, shapes=shapes),
        "generator": partial(loads.add_source, shapes=shapes),
        "pvsystem": partial(loads.add_source, shapes=shapes),
        "storage": partial(loads.add_storage, shapes=shapes),
    }
    refusals = []
    for element in sorted(elements, key=lambda element: element.kind in _CONTROLS):
        if element.kind in _PROTECTION and element.is_enabled:
            rows.remarks["protection and switch controls are left out, and switches stay as they are"].append(
                element.label
            )
        if element.kind in (*_METERS, *_PROTECTION):
            continue
        try:
            if element.kind not in adders:
                raise NotModelled(f"the class {element.kind} is not modelled")
            if element.is_partly_open:
                raise NotModelled("only some of its phases are open")
            element.activate()
            adders[element.kind](element, rows)
        except NotModelled as error:
            if element.is_enabled:
                refusals.append(f"{file}, {element.label}: {error}. {error.remedy}")
            else:
                rows.remarks["what is disabled and cannot be modelled is left out"].append(element.label)
    raise_any(refusals)
    for bus, siemens in rows.neutral_siemens.items():
        if siemens:
            rows.bus(bus).update(rn_ohm=(1 / siemens).real, xn_ohm=(1 / siemens).imag)


def _net(rows: Rows, name: str) -> Net:
    net = pp.create_empty_network(name=name, f_hz=rows.f_hz)
    for table, listed in rows.tables.items():
        if listed:
            net[table] = _table(net, table, listed)
    return net


def _table(net: Net, table: str, listed: list[Row]) -> pd.DataFrame:
    """pandapower's own columns get the defaults and the types that its create functions give them."""
    frame = pd.DataFrame(listed).dropna(axis=1, how="all")
    own = net.get(table, pd.DataFrame())
    defaults = _DEFAULTS.get(table, {})
    for column, dtype in own.dtypes.items():
        default = defaults.get(column, {"in_service": True, "scaling": 1.0}.get(column))
        values = frame.get(column, pd.Series(None, frame.index, object))
        if default is None and pd.api.types.is_bool_dtype(dtype):
            default = False
        frame[column] = values.where(values.notna(), default).astype(dtype)
    flags = frame.select_dtypes(bool).columns.difference(own.columns)
    # pandapower cannot add rows to a table that has a column of type bool which it does not know.
    frame[flags] = frame[flags].astype(object)
    return frame[[*own.columns, *frame.columns.difference(own.columns, sort=False)]]


_DEFAULTS: dict[str, Row] = {
    "bus": {"type": "b"},
    "line": {"g_us_per_km": 0.0, "df": 1.0, "parallel": 1},
    "load": {f"const_{part}_{power}_percent": 0.0 for part in "zi" for power in "pq"},
    "ext_grid": {"slack_weight": 1.0},
    "sgen": {"current_source": True},
    "storage": {"min_e_mwh": 0.0},
    "switch": {"z_ohm": 0.0},
    "trafo": {"df": 1.0, "parallel": 1},
}


def _compare_with_opendss(net: Net, voltages_v: dict[str, complex], file: Path) -> None:
    """OpenDSS has more options than are read here. One that matters shows in the voltages."""
    solved = copy.deepcopy(net)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            runpp_3ph(solved)
    except LoadflowNotConverged:
        warn(f"{file}: OpenDSS solves this circuit, but runpp_3ph does not.")
        return
    results = solved["res_bus_3ph"]
    worst = 0.0, ""
    for node, conductor in enumerate(CONDUCTORS, 1):
        if f"vm_{conductor}_pu" in results:
            ours_pu = results[f"vm_{conductor}_pu"] * np.exp(
                1j * np.radians(results[f"va_{conductor}_degree"])
            )
            names = net["bus"]["name"] + f".{node}"
            errors_pu = (
                names.map(voltages_v).astype(complex) * SQRT3 / 1000 / net["bus"]["vn_kv"] - ours_pu
            ).abs()
            worst = max(worst, *zip(errors_pu.fillna(0), names, strict=True))
    if worst[0] > _DOUBTFUL_PU:
        warn(
            f"{file}: the net's voltage at node {worst[1]} is {worst[0]:.2g} pu from OpenDSS's. "
            "Some option of the circuit is not modelled."
        )
