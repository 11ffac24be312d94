"""Transformers that are given coil by coil, and the tap changers of regulators.

A regulator's ideal tap changer is no part of the admittances, so that its position can change without them.
The impedance of its transformer ends at a node of its own, whose conductors are the coils.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ..data.errors import Finding
from ..inputs.characteristics import looked_up
from ..inputs.tables import Column, Table, Tables, Varies
from .branches import SQRT3, Branches, Primitive
from .phases import GROUND, NEUTRAL, coils

SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_COIL = r"(?!aa|bb|cc|nn|gg)[abcng]{2}"
_COILS = rf"{_COIL}( {_COIL}){{0,2}}", '"ag bg cg", "ab bc ca" or "bg"'
# With no admittance to ground at all, the voltages of a delta winding would have no solution.
_LEAST_ANTIFLOAT_PPM = 1e-7


def _winding_columns(sides: tuple[str, ...]) -> Iterator[Column]:
    yield Column("antifloat_ppm", 1.0)
    for side in sides:
        yield Column(f"{side}_coils", "", pattern=_COILS)
        yield Column(f"{side}_is_wye", False)


COLUMNS = {
    **{name: tuple(_winding_columns(sides)) for name, sides in SIDES.items()},
    "regulator": (
        Column("et", "trafo", choices=tuple(SIDES)),
        Column("element", required=True),
        Column("side", "lv", choices=SIDES["trafo3w"]),
        Column("tap_pos", 0.0, varies=Varies.FREELY, stepwise=True),
        Column("tap_min", -16.0),
        Column("tap_max", 16.0),
        Column("tap_step_percent", 0.625, positive=True),
    ),
}


def has_coils(rows: Table) -> np.ndarray:
    return rows["hv_coils"] != ""


def regulated_rows(tables: Tables) -> np.ndarray:
    """For each regulator, the position of its transformer in that table, or -1."""
    regulator = tables["regulator"]
    rows = np.full(len(regulator), -1)
    for name in SIDES:
        is_kind = regulator["et"] == name
        rows[is_kind] = tables[name].index.get_indexer(regulator["element"][is_kind])
    return rows


def is_wye(connection: list[tuple[int, int]]) -> bool:
    """Whether several coils share a star point. Their rated voltage is then that from phase to phase."""
    return len(connection) > 1 and all(max(coil) >= NEUTRAL for coil in connection)


def coil_voltages(connection: list[tuple[int, int]], has_neutral: bool) -> np.ndarray:
    """The matrix that takes a bus's four voltages to those across the coils."""
    starts, ends = zip(*connection, strict=True)
    across = np.eye(GROUND + 1)[list(starts), :GROUND] - np.eye(GROUND + 1)[list(ends), :GROUND]
    across[:, NEUTRAL] *= has_neutral
    return across


class Winding:
    """One side of one transformer. Its `turns` take the bus's voltages to the coils', in per unit."""

    def __init__(
        self, rows: Table, row: int, side: str, tap: float, bus_kv: float, has_neutral: bool
    ) -> None:
        connection = coils(rows[f"{side}_coils"][row])
        self.count = len(connection)
        coil_kv = rows[f"vn_{side}_kv"][row] / (SQRT3 if is_wye(connection) else 1)
        across = coil_voltages(connection, has_neutral)
        coil_pu = coil_kv / (bus_kv / SQRT3)
        self.turns = across / (coil_pu * tap)
        # The rated current of the most loaded phase, for each MVA of one coil's rating.
        is_closed_delta = self.count == 3 and not is_wye(connection)
        self.current_per_mva = (SQRT3 if is_closed_delta else 1) / coil_pu

        # As in OpenDSS, each end of a coil has a tiny reactance to ground, and a star point one more.
        coil_mva = rows["sn_mva" if rows.name == "trafo" else "sn_hv_mva"][row] / self.count
        ppm = rows["antifloat_ppm"][row] or _LEAST_ANTIFLOAT_PPM
        ends_at = np.abs(across).sum(axis=0)
        star_point = connection[0][1]
        if star_point == NEUTRAL or (rows[f"{side}_is_wye"][row] and star_point != GROUND):
            ends_at[star_point] += ends_at[star_point] > 0
        self.antifloat_mva = np.diag(ends_at) * -0.5e-6j * ppm * coil_mva / coil_pu**2


def _primitive(
    two_port_mva: np.ndarray, turns: list[np.ndarray], antifloat_mva: list[np.ndarray | float]
) -> Primitive:
    """Each coil at the one end is coupled to its own at the other, by the same two-port."""
    count = len(turns[0])
    admittance_mva = np.block(
        [[two_port_mva[i, j] / count * turns[i].T @ turns[j] for j in range(2)] for i in range(2)]
    )
    admittance_mva[:4, :4] += antifloat_mva[0]
    admittance_mva[4:, 4:] += antifloat_mva[1]
    return Primitive(admittance_mva, _coupled(*turns))


def _coupled(first: np.ndarray, second: np.ndarray) -> list[tuple[int, int]]:
    pairs: list[tuple[int, int]] = []
    for one, other in zip(first[:, :NEUTRAL], second[:, :NEUTRAL], strict=True):
        pairs += product(np.flatnonzero(one).tolist(), (4 + np.flatnonzero(other)).tolist())
    return pairs


class CoilBranches:
    """Puts the coils' admittances in place of the sequence data, in the rows that have `hv_coils`."""

    def __init__(self, tables: Tables, has_neutral: np.ndarray) -> None:
        self._tables = tables
        self._has_neutral = has_neutral
        regulator = tables["regulator"]
        keys = zip(regulator["et"], regulated_rows(tables).tolist(), regulator["side"], strict=True)
        self._regulator_of = {key: number for number, key in enumerate(keys)}
        self._first_coil_node = len(tables["bus"]) + len(tables["trafo3w"])

    def __call__(
        self,
        branches: Branches,
        rows: Table,
        two_ports_pu: np.ndarray,
        sn_mva: np.ndarray,
        taps: dict[str, np.ndarray],
    ) -> list[Branches]:
        """`taps` has the ratio of the transformer's own tap changer, for each side of these branches."""
        tap_changers = []
        for row in np.flatnonzero(has_coils(rows)).tolist():
            count = len(rows["hv_coils"][row].split())
            turns = [np.eye(4)[:count]] * 2
            antifloat_mva: list[np.ndarray | float] = [0.0, 0.0]
            branches.grounds[row] = True
            rated_mva = 3 * sn_mva[row] / count * rows.get("df", 1.0)[row]
            for end, side in enumerate(taps):
                bus = branches.ends[row, end]
                bus_kv = self._tables["bus"]["vn_kv"][bus]
                winding = Winding(rows, row, side, taps[side][row], bus_kv, self._has_neutral[bus])
                branches.rating_mva[row, end] = rated_mva * winding.current_per_mva
                regulator = self._regulator_of.get((rows.name, row, side))
                if regulator is None:
                    turns[end] = winding.turns
                    antifloat_mva[end] = winding.antifloat_mva
                    continue
                coil_node = self._first_coil_node + regulator
                tap_changers.append(_tap_changer(branches.take(np.array([row])), end, winding, coil_node))
                branches.ends[row, end] = coil_node
                branches.sides[row, end] = "coils"
                branches.rating_mva[row, end] = rated_mva
            branches.primitive[row] = _primitive(two_ports_pu[row] * sn_mva[row], turns, antifloat_mva)
        return [branches, *tap_changers]


def _tap_changer(transformer: Branches, end: int, winding: Winding, coil_node: int) -> Branches:
    """It takes the place of the transformer's end at the bus. The loading limit stays with the coils."""
    admittance_mva = np.zeros((8, 8), complex)
    admittance_mva[:4, :4] = winding.antifloat_mva
    joined = _coupled(winding.turns, np.eye(4)[: winding.count])
    return replace(
        transformer,
        sides=np.array([[transformer.sides[0, end], "tap changer"]], object),
        ends=np.array([[transformer.ends[0, end], coil_node]]),
        rating_mva=np.array([[transformer.rating_mva[0, end], np.inf]]),
        max_loading_percent=np.array([np.inf]),
        shift_rad=np.zeros(1),
        primitive=np.array([Primitive(admittance_mva, joined, winding.turns)]),
    )


def findings(tables: Tables) -> Iterator[Finding]:
    for name, sides in SIDES.items():
        rows = tables[name]
        counts = np.array([[len(text.split()) for text in rows[f"{side}_coils"]] for side in sides])
        cause = "its windings differ in their number of coils."
        remedy = f"Give as many in each of {', '.join(f'{side}_coils' for side in sides)}."
        yield from rows.findings((counts != counts[0]).any(axis=0), "hv_coils", cause, remedy)
        for tap in ("tap", "tap2"):
            shifts = (rows.get(f"{tap}_step_degree", 0.0) != 0) | (
                rows.get(f"{tap}_changer_type", "") == "Ideal"
            )
            shifts |= (tap == "tap") & (looked_up(rows, "angle_deg", rows["tap_pos"], 0) != 0)
            cause = "a transformer that is given by its coils cannot be a phase shifter."
            yield from rows.findings(
                shifts & has_coils(rows), f"{tap}_step_degree", cause, "Clear the one or the other."
            )
    yield from _regulator_findings(tables)


def _regulator_findings(tables: Tables) -> Iterator[Finding]:
    regulator = tables["regulator"]
    seen = set()
    for number, key in enumerate(
        zip(regulator["et"], regulated_rows(tables), regulator["side"], strict=True)
    ):
        name, row, side = key
        if row < 0 or side not in SIDES[name]:
            cause = f'net.{name} has no index {regulator["element"][number]:g} with a side "{side}".'
            yield regulator.finding(number, "element", cause, "Correct it or drop the row.")
        elif not has_coils(tables[name])[row]:
            remedy = "Give it hv_coils and lv_coils, or use its own tap_pos."
            yield regulator.finding(number, "element", f"{tables[name].label(row)} has no coils.", remedy)
        elif key in seen:
            yield regulator.finding(number, "element", "its winding has another regulator.", "Drop one.")
        seen.add(key)
    is_outside = (regulator["tap_pos"] < regulator["tap_min"]) | (regulator["tap_pos"] > regulator["tap_max"])
    cause = "tap_pos {tap_pos:g} is outside {tap_min:g} to {tap_max:g}."
    yield from regulator.findings(is_outside, "tap_pos", cause, "Move it, or widen the range.")
