"""Lines, reactors, capacitors and sources, from their own admittance matrices."""

from __future__ import annotations

from collections import defaultdict
from itertools import combinations

import numpy as np

from ...network.branches import MATRICES, SQRT3
from ...network.phases import GROUND, NEUTRAL, TO_PHASES, TO_SEQUENCES
from .element import Element, NotModelled, Rows, connections, letters

_KM = {
    "mi": 1.609344,
    "kft": 0.3048,
    "km": 1.0,
    "m": 1e-3,
    "ft": 3.048e-4,
    "in": 2.54e-5,
    "cm": 1e-5,
    "mm": 1e-6,
}
# On the whole circuit's power. A line with less of a drop becomes a switch.
_NEGLIGIBLE_PU = 3e-7
_DEFAULT_AMPS = 400.0, 600.0
_ROUNDING = 1e-15


def add_line(element: Element, rows: Rows) -> None:
    unit = element.text("units")
    code = element.text("linecode")
    if unit not in _KM and code:
        element.engine.Text.Command(f"? linecode.{code}.units")
        unit = element.engine.Text.Result().lower()
        element.activate()
    _add_series_branch(element, rows, element.number("length") * _KM.get(unit, 1.0), code or None)


def add_reactor_or_capacitor(element: Element, rows: Rows) -> None:
    if len(set(element.buses)) > 1 and (element.conductors[1] != GROUND).any():
        if element.kind == "capacitor" and element.closed_steps < element.number("numsteps"):
            raise NotModelled("it is in series, and has a step that is switched off")
        _add_series_branch(element, rows, 1.0, None)
    else:
        _add_shunt(element, rows, element.conductors.ravel(), element.admittance_siemens)


def _add_series_branch(element: Element, rows: Rows, length_km: float, code: str | None) -> None:
    conductors = element.conductors
    buses = rows.buses_of(element)
    order = np.argsort(conductors[0], kind="stable")
    siemens = element.admittance_siemens
    own = siemens[np.ix_(order, order)]
    series = -siemens[np.ix_(order, order + len(order))]
    shunt = np.where(np.abs(own - series) > _ROUNDING * np.abs(series).max(), own - series, 0)
    if np.abs(shunt.real).max() > 1e-3 * np.abs(shunt).max() + 1e-9:
        raise NotModelled("it has a conductance to ground")
    phases, to_phases = (_wires(conductors[end, order], rows.bus(buses[end])["phases"]) for end in range(2))
    z_ohm = np.linalg.inv(series)
    amps = element.number("normamps"), element.number("emergamps")
    is_rated = element.kind == "line" and amps != _DEFAULT_AMPS and amps[0] > 0
    if phases == to_phases and _is_a_switch(z_ohm, phases, buses, rows):
        in_ka = amps[0] / 1000 if is_rated else np.nan
        rows.add(
            "switch", element, bus=buses[0], element=buses[1], et="b", closed=element.in_service, in_ka=in_ka
        )
        if np.abs(shunt).max() * rows.bus(buses[0])["vn_kv"] ** 2 > _NEGLIGIBLE_PU * rows.supply_mva:
            _add_shunt(element, rows, conductors[0, order], 2j * shunt.imag)
        return

    c_nf = 1e9 * shunt.imag / (np.pi * rows.f_hz)
    matrices = [(matrix + matrix.T) / 2 / length_km for matrix in (z_ohm.real, z_ohm.imag, c_nf)]
    r_ohm, x_ohm, c1_nf = (_positive_sequence(matrix, phases) for matrix in matrices)
    index = rows.add(
        "line",
        element,
        from_bus=buses[0],
        to_bus=buses[1],
        length_km=length_km,
        r_ohm_per_km=r_ohm,
        x_ohm_per_km=x_ohm,
        c_nf_per_km=c1_nf,
        max_i_ka=(amps[0] if amps[0] > 0 else _DEFAULT_AMPS[0]) / 1000,
        # pandapower reads 0 as no limit.
        max_loading_percent=100.0 * is_rated,
        in_service=element.is_enabled,
        std_type=code,
        phases=phases,
        to_phases=to_phases if to_phases != phases else None,
        **{name: matrix.tolist() for name, matrix in zip(MATRICES, matrices, strict=True)},
    )
    for bus, is_open in zip(buses, element.is_open, strict=False):
        if is_open:
            rows.add("switch", element, bus=bus, element=index, et="l", closed=False)


def _wires(conductors: np.ndarray, of_bus: str) -> str:
    """A wire at ground is a neutral, if the bus has no other."""
    found = letters(conductors)
    if len(set(found) - {"g"}) < len(found.replace("g", "")):
        raise NotModelled("two of its wires end at the same node")
    return found if "n" in of_bus else found.replace("g", "n", 1)


def _is_a_switch(z_ohm: np.ndarray, phases: str, buses: list[int], rows: Rows) -> bool:
    """A switch joins all the conductors that its buses have in common."""
    one, other = map(rows.bus, buses)
    joins_all = set(one["phases"]) & set(other["phases"]) == set(phases) and one is not other
    drop_pu = np.abs(z_ohm).max() * rows.supply_mva / one["vn_kv"] ** 2
    return bool(joins_all and one["vn_kv"] == other["vn_kv"] and drop_pu < _NEGLIGIBLE_PU)


def _positive_sequence(matrix: np.ndarray, phases: str) -> float:
    """Of the transposed line. Only pandapower's own functions read it."""
    rows = [k for k, letter in enumerate(phases) if letter in "abc"] or [0]
    mutual = [matrix[i, j] for i, j in combinations(rows, 2)] or [0.0]
    return float(matrix[rows, rows].mean() - np.mean(mutual))


def _add_shunt(element: Element, rows: Rows, conductors: np.ndarray, by_wire_siemens: np.ndarray) -> None:
    bus = rows.buses_of(element)[0]
    vn_kv = rows.bus(bus)["vn_kv"]
    at_conductors = np.eye(GROUND + 1)[conductors]
    siemens = at_conductors.T @ by_wire_siemens @ at_conductors
    # In the matrix of a delta, ground has no row.
    siemens[:GROUND, GROUND] = -siemens[:GROUND, :GROUND].sum(axis=1)
    by_admittance = defaultdict(list)
    for leg in combinations(range(GROUND + 1), 2):
        # OpenDSS adds a millionth to ground, to keep its matrix regular.
        if abs(siemens[leg]) > 1e-5 * np.abs(siemens).max():
            by_admittance[f"{-siemens[leg]:.8e}"].append(leg)

    step_count = 1
    if element.kind == "capacitor":
        step_count = round(element.number("numsteps"))
        if len(set(element.text("kvar").strip("[]").replace(",", " ").split())) > 1:
            raise NotModelled("its steps differ in size")
    for legs in by_admittance.values():
        if (NEUTRAL, GROUND) in legs:
            rows.neutral_siemens[bus] -= siemens[NEUTRAL, GROUND] * element.in_service
            legs.remove((NEUTRAL, GROUND))
        for connection, count in connections(legs, rows.bus(bus)) if legs else ():
            leg_kv = vn_kv if connection["type"] == "delta" else vn_kv / SQRT3
            step_mva = -siemens[legs[0]].conjugate() * count * leg_kv**2 / step_count
            rows.add(
                "shunt",
                element,
                bus=bus,
                p_mw=step_mva.real + 0.0,
                q_mvar=step_mva.imag,
                vn_kv=vn_kv,
                step=element.closed_steps if element.kind == "capacitor" else 1,
                max_step=step_count,
                in_service=element.in_service,
                **connection,
            )


def add_source(element: Element, rows: Rows) -> None:
    if element.conductors.tolist() != [[0, 1, 2], [GROUND] * 3] or not element.text("sequence").startswith(
        "pos"
    ):
        raise NotModelled(
            "it is not a positive-sequence source from the nodes 1, 2 and 3 to ground",
            "Give it phases=3, sequence=positive and no bus2. A single-phase branch may follow it.",
        )
    z0_ohm, z1_ohm, z2_ohm = (
        TO_SEQUENCES @ np.linalg.inv(element.admittance_siemens[:3, :3]) @ TO_PHASES
    ).diagonal()
    if not np.isclose(z1_ohm, z2_ohm, rtol=1e-6, atol=0):
        raise NotModelled("its negative-sequence impedance differs from the positive", "Remove its Z2.")
    if any(element.text(shape) for shape in ("daily", "yearly", "duty")):
        rows.remarks["a source's shape is left out. Give a profile for its vm_pu"].append(element.label)
    bus = rows.buses_of(element)[0]
    rows.add(
        "ext_grid",
        element,
        bus=bus,
        vm_pu=element.number("pu") * element.number("basekv") / rows.bus(bus)["vn_kv"],
        va_degree=element.number("angle"),
        in_service=element.in_service,
        # Rounding must not leave a resistance of 0 negative.
        r_ohm=round(z1_ohm.real, 12) + 0.0,
        x_ohm=z1_ohm.imag,
        r0_ohm=round(z0_ohm.real, 12) + 0.0,
        x0_ohm=z0_ohm.imag,
    )
