"""Lines, from their sequence data or their phase matrices, and the grounding of their neutral wires."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.errors import Finding
from ..inputs.tables import Table, Tables
from .branches import MATRICES, SQRT3, Branches, Primitive, symmetrical, two_port, without_impedance
from .phases import GROUND, NEUTRAL, conductor_numbers
from .wiring import Wiring

_TYPICAL_Z0_PER_Z1 = 3.0
# A neutral that is given no impedance to ground still needs one in an admittance matrix.
_LEAST_GROUNDING_OHM = 1e-6
# As a share of the largest entry. It allows for the rounding of a printed table.
_ASYMMETRY = 1e-3
# A row for each place at which a wire can end. The fifth of each bus is ground, which has no column.
_INCIDENCE = np.delete(np.eye(10), [GROUND, 5 + GROUND], axis=1)


def _per_km(line: Table, sequence: str, f_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The series impedance in ohm and the shunt admittance in siemens, of sequence "0" or ""."""
    typical_per_z1 = _TYPICAL_Z0_PER_Z1 if sequence else 1.0
    r_ohm = line.get(f"r{sequence}_ohm_per_km", typical_per_z1 * line["r_ohm_per_km"])
    x_ohm = line.get(f"x{sequence}_ohm_per_km", typical_per_z1 * line["x_ohm_per_km"])
    g_us = line.get(f"g{sequence}_us_per_km", line["g_us_per_km"])
    c_nf = line.get(f"c{sequence}_nf_per_km", line["c_nf_per_km"])
    return r_ohm + 1j * x_ohm, g_us * 1e-6 + 2j * np.pi * f_hz * c_nf * 1e-9


def _has_matrices(line: Table) -> np.ndarray:
    return line[MATRICES[0]].astype(bool)


def _phases(line: Table) -> np.ndarray:
    return np.where(line["phases"] == "", "abc", line["phases"])


def lines(tables: Tables, wiring: Wiring) -> Branches:
    line = tables["line"]
    vn_kv = tables["bus"]["vn_kv"]
    ends = line["from_bus"], line["to_bus"]
    mva_per_siemens = vn_kv[line["from_bus"]] ** 2 * line["parallel"]

    def pi_section(sequence: str) -> np.ndarray:
        z_ohm_per_km, y_siemens_per_km = _per_km(line, sequence, tables.f_hz)
        # The sequence data of a line with matrices may be 0.
        z_ohm = np.where(z_ohm_per_km == 0, 1, z_ohm_per_km) * line["length_km"]
        series_mva = mva_per_siemens / z_ohm
        shunt_mva = mva_per_siemens * y_siemens_per_km * line["length_km"] / 2
        return two_port(series_mva + shunt_mva, -series_mva, -series_mva, series_mva + shunt_mva)

    max_i_ka = line["max_i_ka"] * line["df"] * line["parallel"]
    branches = Branches.of(
        line,
        ("from", "to"),
        symmetrical(pi_section("0"), pi_section("")),
        ends=ends,
        rating_mva=[SQRT3 * vn_kv[end] * max_i_ka for end in ends],
    )
    return branches if wiring.is_symmetrical else _by_conductor(branches, tables, wiring, mva_per_siemens)


def _by_conductor(
    branches: Branches, tables: Tables, wiring: Wiring, mva_per_siemens: np.ndarray
) -> Branches:
    line = tables["line"]
    vn_kv = tables["bus"]["vn_kv"]
    phases = _phases(line)
    to_phases = np.where(line["to_phases"] == "", phases, line["to_phases"])
    (z0, y0), (z1, y1) = (_per_km(line, sequence, tables.f_hz) for sequence in ("0", ""))
    for row in np.flatnonzero(_has_matrices(line) | (phases != "abc") | (to_phases != "abc")).tolist():
        letters = phases[row]
        r_ohm, x_ohm, c_nf = (_matrix(line[name][row], len(letters)) for name in MATRICES)
        z_ohm = (
            _transposed(z0[row], z1[row], letters) if r_ohm is None or x_ohm is None else r_ohm + 1j * x_ohm
        )
        y_siemens = _transposed(y0[row], y1[row], letters)
        if c_nf is not None:
            y_siemens = y_siemens.real + 2j * np.pi * tables.f_hz * c_nf * 1e-9
        series = np.linalg.inv(z_ohm * line["length_km"][row])
        own = series + y_siemens * line["length_km"][row] / 2
        from_end = np.concatenate([own, -series], axis=1)
        to_end = np.concatenate([-series, own], axis=1)
        admittance_mva = np.concatenate([from_end, to_end]) * mva_per_siemens[row] / 3

        starts = wiring.at_bus(line["from_bus"][row], conductor_numbers(letters))
        ends = wiring.at_bus(line["to_bus"][row], conductor_numbers(to_phases[row]))
        incidence = _INCIDENCE[starts + [5 + k for k in ends]]
        # Unlike pandapower's sequence data, the matrices hold between buses of different nominal voltages.
        incidence[:, 4:] *= vn_kv[line["to_bus"][row]] / vn_kv[line["from_bus"][row]]
        joined = [
            (start, 4 + end) for start, end in zip(starts, ends, strict=True) if GROUND not in (start, end)
        ]
        branches.primitive[row] = Primitive(incidence.T @ admittance_mva @ incidence, joined)
        branches.series_mva[row] = np.abs(series.diagonal()).sum() * mva_per_siemens[row] / 3
        # Such a line sets the voltages to ground itself, even if only by its capacitance.
        branches.grounds[row] = sorted(letters) != list("abc") or y_siemens.any()
    return branches


def _transposed(zero: complex, positive: complex, letters: str) -> np.ndarray:
    """The phase matrix of some phases of a transposed line. A neutral gets zeros."""
    is_phase = np.array(conductor_numbers(letters)) < NEUTRAL
    return ((zero - positive) / 3 + positive * np.eye(len(letters))) * np.outer(is_phase, is_phase)


def _rows_of(cell: Any) -> list[list[float]]:
    """Empty if the cell is, or if it holds no lists of numbers."""
    try:
        # A net from Excel has it as text.
        rows = ast.literal_eval(cell.replace("nan", "None")) if isinstance(cell, str) else cell
        return [[np.nan if value is None else float(value) for value in row] for row in rows]
    except (TypeError, ValueError, SyntaxError):
        return []


def _matrix(cell: Any, size: int) -> np.ndarray | None:
    """None if the cell is empty, or is no square matrix of numbers of that size."""
    rows = _rows_of(cell)
    return np.array(rows) if [len(row) for row in rows] == [size] * size else None


def _matrix_fault(cell: Any, letters: str) -> tuple[str, str] | None:
    """What is wrong with a matrix, and the remedy."""
    size = len(letters)
    matrix = _matrix(cell, size)
    if matrix is None:
        remedy = f'Give {size} lists of {size} numbers, in the order of its phases "{letters}".'
        is_triangle = [len(row) for row in _rows_of(cell)] == list(range(1, size + 1))
        return "has only its lower triangle" if is_triangle else "is missing or does not fit", remedy
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        return f"has {matrix[i, j]} in row {i + 1}, column {j + 1}", "Give a number there, or 0 for none."
    is_uneven = np.abs(matrix - matrix.T) > _ASYMMETRY * np.abs(matrix).max()
    if is_uneven.any():
        i, j = np.argwhere(is_uneven)[0]
        found = f"row {i + 1}, column {j + 1} has {matrix[i, j]:g}, and its mirror image {matrix[j, i]:g}"
        return f"is not symmetric: {found}", "Give both triangles the same values."
    return None


def neutral_groundings(tables: Tables, wiring: Wiring) -> Branches:
    """A branch from each bus to itself whose neutral has an impedance to ground."""
    bus = tables["bus"]
    rows = bus.take(_has_grounding(bus) & wiring.has_conductor[:, NEUTRAL])
    z_ohm = rows.get("rn_ohm", 0.0) + 1j * rows.get("xn_ohm", 0.0)
    admittance_mva = np.zeros((len(rows), 8, 8), complex)
    admittance_mva[:, NEUTRAL, NEUTRAL] = (
        rows["vn_kv"] ** 2 / 3 / np.where(z_ohm == 0, _LEAST_GROUNDING_OHM, z_ohm)
    )
    branches = Branches.of(
        rows,
        ("neutral", "ground"),
        np.zeros((len(rows), 3, 2, 2), complex),
        ends=(rows.positions, rows.positions),
        rating_mva=[np.zeros(len(rows))] * 2,
    )
    return replace(branches, primitive=np.array([Primitive(own, []) for own in admittance_mva], object))


def _has_grounding(bus: Table) -> np.ndarray:
    return ~np.isnan(bus["rn_ohm"]) | ~np.isnan(bus["xn_ohm"])


def assumed(tables: Tables) -> list[str]:
    line = tables["line"]
    without_c = line.take(~line[MATRICES[2]].astype(bool) & (line["c_nf_per_km"] != 0) | ~_has_matrices(line))
    without_z = line.take(~_has_matrices(line))
    return without_z.missing("r0_ohm_per_km", "x0_ohm_per_km") + without_c.missing("c0_nf_per_km")


def findings(tables: Tables, wiring: Wiring) -> Iterator[Finding]:
    line = tables["line"]
    for sequence in ("", "0"):
        columns = f"r{sequence}_ohm_per_km", f"x{sequence}_ohm_per_km"
        yield from without_impedance(line.take(~_has_matrices(line)), *columns)
    bus = tables["bus"]
    is_unused = _has_grounding(bus) & ~wiring.has_conductor[:, NEUTRAL]
    cause = "rn_ohm and xn_ohm ground a neutral, and it has none."
    yield from bus.findings(is_unused, "rn_ohm", cause, 'Clear them, or give a line there the phases "abcn".')

    is_given = np.any([line[name].astype(bool) for name in ("phases", "to_phases", *MATRICES)], axis=0)
    phases = _phases(line)
    for row in np.flatnonzero(is_given).tolist():
        yield from _conductor_findings(line, row, phases[row])


def _conductor_findings(line: Table, row: int, letters: str) -> Iterator[Finding]:
    size = len(letters)
    if len(line["to_phases"][row]) not in (0, size):
        yield line.finding(
            row, "to_phases", "to_phases and phases differ in length.", "Give a letter for each wire."
        )
    matrices = {name: _matrix(line[name][row], size) for name in MATRICES if line[name][row]}
    needs_both = matrices or not set(letters) <= set("abc")
    for name in MATRICES:
        is_needed = name in matrices or (needs_both and name != MATRICES[2])
        if is_needed and (fault := _matrix_fault(line[name][row], letters)):
            cause, remedy = fault
            yield line.finding(row, name, f"{name} {cause}.", remedy)
            return
    r_ohm, x_ohm = (matrices.get(name) for name in MATRICES[:2])
    if r_ohm is not None and x_ohm is not None and np.linalg.matrix_rank(r_ohm + 1j * x_ohm) < size:
        yield line.finding(row, MATRICES[1], "its impedance matrix is singular.", "Correct the matrices.")
