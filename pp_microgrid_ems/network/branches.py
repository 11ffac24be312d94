"""Branches as two-ports, and the simple ones: impedances, and switches with an impedance.

Voltages are in per unit of the bus. A current is given as the power that it carries at nominal
voltage, so an admittance is in MVA too. Here those are for three phases together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..data.errors import Finding
from ..inputs.tables import IN_SERVICE, Column, Table, Tables, Varies, bus_column, planning
from .phases import TO_PHASES, TO_SEQUENCES

SQRT3 = np.sqrt(3)
MAX_LOADING = Column("max_loading_percent", 100.0, low=0)
PARALLEL = Column("parallel", 1.0, positive=True)
DERATING = Column("df", 1.0, positive=True)
# pandapower's default R/X for a switch's z_ohm.
_SWITCH_ANGLE = np.exp(1j * np.arctan2(1, 2))
# No conductor stands twice.
EACH_ONCE = r"(?!.*([abcn]).*\1)"
_LINE_PHASES = EACH_ONCE + "[abcng]+", '"abc", "bc" or "abcn"'
MATRICES = "r_matrix_ohm_per_km", "x_matrix_ohm_per_km", "c_matrix_nf_per_km"

COLUMNS = {
    "bus": (
        Column("vn_kv", required=True, positive=True),
        Column("phases", "", pattern=(EACH_ONCE + "[abcn]+", _LINE_PHASES[1])),
        Column("rn_ohm", low=0),
        Column("xn_ohm"),
        IN_SERVICE,
        *planning(
            Column("min_vm_pu", 0.9, low=0),
            Column("max_vm_pu", 1.1, positive=True),
            Column("max_unbalance_percent", np.inf, positive=True),
        ),
    ),
    "line": (
        bus_column("from_bus"),
        bus_column("to_bus"),
        Column("length_km", required=True, positive=True),
        *(Column(name, required=True) for name in ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km")),
        *(Column(name) for name in ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km")),
        Column("g_us_per_km", 0.0),
        *(Column(name, "", pattern=_LINE_PHASES) for name in ("phases", "to_phases")),
        *(Column(name, "") for name in MATRICES),
        Column("max_i_ka", np.inf, low=0),
        DERATING,
        PARALLEL,
        IN_SERVICE,
        *planning(MAX_LOADING),
    ),
    "impedance": (
        bus_column("from_bus"),
        bus_column("to_bus"),
        Column("sn_mva", required=True, positive=True),
        *(Column(f"{name}_pu", required=True) for name in ("rft", "xft", "rtf", "xtf")),
        *(Column(f"{name}_pu", 0.0) for name in ("gf", "bf", "gt", "bt")),
        *(Column(f"{name}0_pu") for name in ("rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt")),
        IN_SERVICE,
    ),
    "switch": (
        bus_column(),
        Column("element", required=True),
        Column("et", "", required=True, choices=("b", "l", "t", "t3")),
        Column("closed", True, varies=Varies.FREELY),
        Column("z_ohm", 0.0, low=0),
        Column("in_ka", np.inf, low=0),
    ),
}
SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


@dataclass(frozen=True)
class Primitive:
    """A branch by its conductors. Those of its first end are 0 to 3, and those of its second 4 to 7."""

    admittance_mva: np.ndarray  # Of one conductor.
    joined: list[tuple[int, int]]  # The pairs of conductors of which one energises the other.
    # Only for a tap changer: the voltages of the coils at its second end, from the conductors at its first.
    turns: np.ndarray | None = None


@dataclass(frozen=True)
class Branches:
    """A row for each two-port. Arrays with a second axis of 2 have a value for each end.

    Sequence data fill the admittances between the conductors, unless a branch has a `primitive`.
    """

    table: np.ndarray
    row: np.ndarray
    sides: np.ndarray
    ends: np.ndarray  # A bus's position. Past the buses come star points, and then the regulators' coils.
    in_service: np.ndarray
    admittance_mva: np.ndarray  # (branch, sequence 0 1 2, end, end)
    series_mva: np.ndarray  # The series part alone, for a first guess at the voltages.
    shift_rad: np.ndarray
    rating_mva: np.ndarray
    max_loading_percent: np.ndarray
    passes_zero_sequence: np.ndarray
    grounds: np.ndarray
    primitive: np.ndarray

    @classmethod
    def of(
        cls,
        rows: Table,
        sides: tuple[str, str],
        admittance_mva: np.ndarray,
        *,
        ends: Sequence[np.ndarray],
        rating_mva: Sequence[np.ndarray],
        **given: Any,
    ) -> Branches:
        """`ends` and `rating_mva` have an array for each end. Fields that are not given are as for a line."""
        count = len(rows)
        ratings_mva = np.column_stack(rating_mva)
        defaults = {
            "in_service": rows.get("in_service", True),
            "series_mva": np.abs(admittance_mva[:, 1, 0, 1]),
            "shift_rad": np.zeros(count),
            "max_loading_percent": rows.get("max_loading_percent", np.inf),
            "passes_zero_sequence": np.ones(count, bool),
            "grounds": np.zeros((count, 2), bool),
            "primitive": np.full(count, None),
        }
        return cls(
            table=np.full(count, rows.name, object),
            row=rows.positions,
            sides=np.tile(np.array(sides, object), (count, 1)),
            ends=np.column_stack(ends),
            admittance_mva=admittance_mva,
            # pandapower reads a rating of 0 as none.
            rating_mva=np.where(ratings_mva > 0, ratings_mva, np.inf),
            **(defaults | given),
        )

    @classmethod
    def join(cls, parts: list[Branches]) -> Branches:
        joined = {}
        for field in fields(cls):
            joined[field.name] = np.concatenate([getattr(part, field.name) for part in parts])
        return cls(**joined)

    def blocks_mva(self, width: int) -> np.ndarray:
        """Admittances, (branch, end, end, conductor, conductor). A balanced net needs one conductor."""
        sequences = self.admittance_mva / 3
        if width == 1:
            return sequences[:, 1, :, :, None, None]
        blocks = np.zeros((len(sequences), 2, 2, width, width), complex)
        blocks[..., :3, :3] = np.einsum("ps,bsij,sq->bijpq", TO_PHASES, sequences, TO_SEQUENCES)
        for branch in np.flatnonzero(self.primitive.astype(bool)).tolist():
            admittance_mva = self.primitive[branch].admittance_mva.reshape(2, 4, 2, 4)
            blocks[branch] = admittance_mva.transpose(0, 2, 1, 3)[..., :width, :width]
        return blocks

    def take(self, rows: np.ndarray) -> Branches:
        return Branches(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})


def two_port(own_from: Any, from_to: Any, to_from: Any, own_to: Any) -> np.ndarray:
    entries = np.stack(np.broadcast_arrays(own_from, from_to, to_from, own_to), axis=-1)
    return entries.reshape(-1, 2, 2).astype(complex)


def symmetrical(zero: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """The three sequences of a branch whose negative sequence is as its positive."""
    return np.stack([zero, positive, positive], axis=1)


def impedances(tables: Tables) -> Branches:
    rows = tables["impedance"]

    def pi_section(sequence: str) -> np.ndarray:
        def complex_pu(real: str, imaginary: str) -> np.ndarray:
            real_pu = rows.get(f"{real}{sequence}_pu", rows[f"{real}_pu"])
            imaginary_pu = rows.get(f"{imaginary}{sequence}_pu", rows[f"{imaginary}_pu"])
            return real_pu + 1j * imaginary_pu

        forward = 1 / complex_pu("rft", "xft")
        backward = 1 / complex_pu("rtf", "xtf")
        shunt_from = complex_pu("gf", "bf")
        shunt_to = complex_pu("gt", "bt")
        per_unit = two_port(forward + shunt_from, -forward, -backward, backward + shunt_to)
        return per_unit * rows["sn_mva"][:, None, None]

    admittance = symmetrical(pi_section("0"), pi_section(""))
    unrated = [np.zeros(len(rows))] * 2
    return Branches.of(
        rows, ("from", "to"), admittance, ends=(rows["from_bus"], rows["to_bus"]), rating_mva=unrated
    )


def switched_rows(tables: Tables) -> np.ndarray:
    """For each switch, the position of its element in that element's table, or -1."""
    switch = tables["switch"]
    rows = np.full(len(switch), -1)
    for kind, table in SWITCHED_TABLES.items():
        is_kind = switch["et"] == kind
        rows[is_kind] = tables[table].index.get_indexer(switch["element"][is_kind])
    return rows


def _has_impedance(switch: Table) -> np.ndarray:
    return (switch["et"] == "b") & (switch["z_ohm"] > 0)


def impedance_switches(tables: Tables) -> Branches:
    has_impedance = _has_impedance(tables["switch"])
    rows = tables["switch"].take(has_impedance)
    vn_kv = tables["bus"]["vn_kv"][rows["bus"]]
    series = vn_kv**2 / (rows["z_ohm"] * _SWITCH_ANGLE)
    port = two_port(series, -series, -series, series)
    return Branches.of(
        rows,
        ("from", "to"),
        symmetrical(port, port),
        ends=(rows["bus"], switched_rows(tables)[has_impedance]),
        rating_mva=[SQRT3 * vn_kv * rows["in_ka"]] * 2,
        in_service=rows["closed"],
        max_loading_percent=np.full(len(rows), 100.0),
    )


def assumed(tables: Tables) -> list[str]:
    return tables["impedance"].missing("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu")


def remarks(tables: Tables) -> Iterator[Finding]:
    switch = tables["switch"]
    is_rated = np.isfinite(switch["in_ka"]) & (switch["in_ka"] > 0)
    is_ignored = is_rated & ~_has_impedance(switch)
    cause = "in_ka is not kept as a limit."
    yield from switch.findings(is_ignored, "in_ka", cause, "Put the limit on the line or transformer.")


def filled_voltage_limits(tables: Tables) -> Iterator[Finding]:
    """Once one bus has a limit, pandapower gives the others 0 and 2 pu, and so takes our defaults away."""
    bus = tables["bus"]
    is_filled = {"min_vm_pu": bus["min_vm_pu"] == 0, "max_vm_pu": bus["max_vm_pu"] == 2}
    if all(rows.all() for rows in is_filled.values()):
        return
    for column, rows in is_filled.items():
        default = tables.schema["bus"][column].default
        cause = f"{column} is {{{column}:g}}, as pandapower fills it in, so this voltage has no limit."
        yield from bus.findings(rows, column, cause, f"Give a limit, or NaN for {default:g} pu.")


def without_impedance(rows: Table, r: str, x: str) -> Iterator[Finding]:
    remedy = "Give it an impedance, or join the buses with a closed bus-bus switch."
    yield from rows.findings((rows[r] == 0) & (rows[x] == 0), x, f"{r} and {x} are both 0.", remedy)


def findings(tables: Tables) -> Iterator[Finding]:
    for k in ("ft", "tf", "ft0", "tf0"):
        yield from without_impedance(tables["impedance"], f"r{k}_pu", f"x{k}_pu")

    switch = tables["switch"]
    rows = switched_rows(tables)
    for kind, name in SWITCHED_TABLES.items():
        is_kind = switch["et"] == kind
        table = tables[name]
        cause = f"element {{element:g}} is not in net.{name}."
        yield from switch.findings(is_kind & (rows < 0), "element", cause, "Correct it or drop the switch.")
        if kind != "b" and len(table):
            buses = np.array([values for column, values in table.columns.items() if column.endswith("_bus")])
            end_buses = buses[:, np.where(is_kind, rows, 0)]
            is_at_no_end = is_kind & (rows >= 0) & (end_buses != switch["bus"]).all(axis=0)
            cause = f"its bus is not an end of {name} {{element:g}}."
            yield from switch.findings(is_at_no_end, "bus", cause, "Move the switch to one of the ends.")
