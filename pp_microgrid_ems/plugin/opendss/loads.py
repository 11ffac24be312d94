"""Loads, generators, PV systems and storage."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...network.branches import SQRT3
from ...network.phases import GROUND
from .element import Element, NotModelled, Row, Rows, connections
from .shapes import Shapes

_CONSTANT_Z_IN_Q = {"const_z_q_percent": 100.0}
# The columns for each of OpenDSS's load models. Outside their band, 6 and 7 are impedances at once.
_MODELS: dict[int, Row] = {
    1: {},
    2: {"const_z_p_percent": 100.0} | _CONSTANT_Z_IN_Q,
    3: {"p_exponent": 0.0, "q_exponent": 2.0},
    5: {"const_i_p_percent": 100.0, "const_i_q_percent": 100.0},
    6: {"p_exponent": 0.0, "q_exponent": 0.0, "vlow_pu": 0.0} | _CONSTANT_Z_IN_Q,
    7: {"vlow_pu": 0.0} | _CONSTANT_Z_IN_Q,
}
_HAVE_FIXED_Q = 6, 7


def _parts(element: Element, rows: Rows) -> Iterator[tuple[Row, float]]:
    """The columns that place each of the element's rows, with that row's share of its power."""
    wires = element.conductors[0].tolist()
    count = element.phase_count
    bus = rows.buses_of(element)[0]
    is_delta = element.text("conn") == "delta"
    legs = [(wires[k], wires[(k + 1) % len(wires) if is_delta else count]) for k in range(count)]
    for connection, leg_count in connections(legs, rows.bus(bus)):
        yield connection | {"bus": bus, "in_service": element.in_service}, leg_count / count


def add_load(element: Element, rows: Rows, shapes: Shapes) -> None:
    api = element.engine.Loads
    api.Name(element.name)
    model = api.Model()
    power_mva = complex(api.kW(), api.kvar()) / 1000
    band = {"vmin_pu": api.Vminpu(), "vmax_pu": api.Vmaxpu(), "vlow_pu": element.number("vlowpu")}
    if model == 4:
        columns = {"p_exponent": api.CVRwatts(), "q_exponent": api.CVRvars()}
    elif model == 8:
        columns, power_mva = _zip_columns(api.ZipV(), power_mva)
    else:
        columns = _MODELS[model]
    status = element.text("status")
    scaling = element.engine.Solution.LoadMult() if status == "variable" else 1.0
    has_fixed_q = model in _HAVE_FIXED_Q
    if has_fixed_q and scaling:
        power_mva = complex(power_mva.real, power_mva.imag / scaling)
    profile = None if status == "fixed" else shapes.profile(element, scaling * power_mva, has_fixed_q)
    if model == 4 and element.text("cvrcurve"):
        rows.remarks["a load's cvrcurve is left out, and its exponents are constant"].append(element.label)

    is_wye = element.text("conn") != "delta"
    leg_kv = api.kV() / (SQRT3 if is_wye and element.phase_count in (2, 3) else 1)
    if is_wye and element.number("rneut") >= 0 and element.conductors[0, -1] != GROUND:
        raise NotModelled(
            "it has an rneut, through which OpenDSS's own power flow passes no current",
            "Remove the rneut, and ground that node with a reactor.",
        )
    for place, share in _parts(element, rows):
        has_star_point = place["type"] == "wye" and share * element.phase_count > 1.5
        powers = {"p_mw": share * power_mva.real, "q_mvar": share * power_mva.imag, "scaling": scaling}
        vn_kv = leg_kv * (SQRT3 if has_star_point else 1)
        rows.add("load", element, **place, **powers, profile=profile, vn_kv=vn_kv, **band | columns)


def _zip_columns(zipv: list[float], power_mva: complex) -> tuple[Row, complex]:
    """Shares that do not add up to 1 change the nominal power."""
    columns = {"cutoff_pu": zipv[6] or np.nan}
    totals = []
    for power, (impedance, current, constant) in (("p", zipv[:3]), ("q", zipv[3:6])):
        total = impedance + current + constant
        if not total and (impedance or current):
            raise NotModelled("its ZIP shares add up to 0")
        columns[f"const_z_{power}_percent"] = 100 * impedance / (total or 1)
        columns[f"const_i_{power}_percent"] = 100 * current / (total or 1)
        totals.append(total)
    return columns, complex(power_mva.real * totals[0], power_mva.imag * totals[1])


def _output_mva(element: Element, rows: Rows) -> complex:
    """What a unit is set to give. If OpenDSS's solution has another power, that is taken and named."""
    api = {"generator": element.engine.Generators, "pvsystem": element.engine.PVsystems}[element.kind]
    api.Name(element.name)
    set_mva = complex(api.kW(), api.kvar()) / 1000
    if element.kind == "generator":
        set_mva *= element.engine.Solution.GenMult()
    # A dead unit gives nothing.
    if not element.drawn_mva or np.isclose(-element.drawn_mva, set_mva, rtol=1e-6, atol=1e-9):
        return set_mva
    remark = "a unit keeps the power of OpenDSS's solution, which there depends on its voltage"
    rows.remarks[remark].append(element.label)
    return -element.drawn_mva


def add_source(element: Element, rows: Rows, shapes: Shapes) -> None:
    """A generator or a PV system. As in OpenDSS, it puts equal powers into its legs and forms no grid."""
    output_mva = _output_mva(element, rows)
    sn_mva = element.number("kva") / 1000
    max_p_mw = max(output_mva.real, 0.0)
    if element.kind == "pvsystem":
        max_p_mw = min(sn_mva, element.number("pmpp") * element.number("%pmpp") / 1e5)
    follows_shape = element.kind == "generator" and element.text("status") != "fixed"
    profile = shapes.profile(element, output_mva, has_fixed_q=False) if follows_shape else None
    first_row = len(rows.tables["sgen"])
    for place, share in _parts(element, rows):
        sizes = {"p_mw": output_mva.real, "q_mvar": output_mva.imag, "sn_mva": sn_mva, "max_p_mw": max_p_mw}
        rows.add(
            "sgen", element, **place, **{name: share * size for name, size in sizes.items()}, profile=profile
        )
    if element.kind == "pvsystem":
        shapes.add_pv_system(element, output_mva, rows.tables["sgen"][first_row:])


def add_storage(element: Element, rows: Rows, shapes: Shapes) -> None:
    rated_mw = element.number("kwrated") / 1000
    if any(element.text(shape) for shape in ("daily", "yearly", "duty")):
        rows.remarks["a storage's shape is left out. Make it controllable, or give it a profile"].append(
            element.label
        )
    sizes = {
        "p_mw": round(element.drawn_mva.real, 9),
        "q_mvar": round(element.drawn_mva.imag, 9),
        "max_e_mwh": element.number("kwhrated") / 1000,
        "sn_mva": element.number("kva") / 1000,
        "min_p_mw": -rated_mw,
        "max_p_mw": rated_mw,
        "loss_idle_mw": rated_mw * element.number("%idlingkw") / 100,
    }
    percentages = {
        "soc_percent": element.number("%stored"),
        "min_soc_percent": element.number("%reserve"),
        "charge_efficiency_percent": element.number("%effcharge"),
        "discharge_efficiency_percent": element.number("%effdischarge"),
    }
    for place, share in _parts(element, rows):
        rows.add(
            "storage", element, **place, **{name: share * size for name, size in sizes.items()}, **percentages
        )
