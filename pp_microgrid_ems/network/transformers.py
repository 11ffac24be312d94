"""Two- and three-winding transformers, with pandapower's meaning of every column."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..inputs.characteristics import POINTS, has_points, looked_up
from ..inputs.tables import IN_SERVICE, Column, Table, Tables, Varies, bus_column, planning
from .branches import DERATING, MAX_LOADING, PARALLEL, Branches, two_port
from .windings import CoilBranches, has_coils

_SIDES = ("hv", "mv", "lv")
_WINDING = re.compile(r"(yn|zn|y|z|d)(\d*)")
# A three-limb core, which alone carries the zero-sequence current of a Yyn or YNy transformer.
_TYPICAL_MAG0_PERCENT = 1000.0
_TYPICAL_SI0_HV = 0.9


def _tap_columns(tap: str) -> tuple[Column, ...]:
    return (
        Column(f"{tap}_side", "", choices=_SIDES),
        Column(f"{tap}_changer_type", "", choices=("Ratio", "Symmetrical", "Ideal", "Tabular")),
        Column(f"{tap}_pos", varies=Varies.FREELY, stepwise=True),
        Column(f"{tap}_neutral"),
        Column(f"{tap}_step_percent", 0.0),
        Column(f"{tap}_step_degree", 0.0),
    )


_SHARED = (
    Column("pfe_kw", 0.0),
    Column("i0_percent", 0.0),
    Column("vector_group", ""),
    Column("tap_dependency_table", False),
    POINTS,
    *_tap_columns("tap"),
    IN_SERVICE,
    *planning(MAX_LOADING),
)
COLUMNS = {
    "trafo": (
        bus_column("hv_bus"),
        bus_column("lv_bus"),
        *(Column(name, required=True, positive=True) for name in ("sn_mva", "vn_hv_kv", "vn_lv_kv")),
        Column("vk_percent", required=True),
        Column("vkr_percent", required=True),
        Column("shift_degree", 0.0),
        Column("leakage_resistance_ratio_hv", 0.5, low=0, high=1),
        Column("leakage_reactance_ratio_hv", 0.5, low=0, high=1),
        Column("vk0_percent"),
        Column("vkr0_percent"),
        Column("mag0_percent", low=0),
        Column("mag0_rx", 0.0, low=0),
        Column("si0_hv_partial", low=0, high=1),
        Column("rn_ohm", 0.0, low=0),
        Column("xn_ohm", 0.0),
        *_tap_columns("tap2"),
        DERATING,
        PARALLEL,
        *_SHARED,
    ),
    "trafo3w": (
        *(bus_column(f"{side}_bus") for side in _SIDES),
        *(Column(f"sn_{side}_mva", required=True, positive=True) for side in _SIDES),
        *(Column(f"vn_{side}_kv", required=True, positive=True) for side in _SIDES),
        *(Column(f"{name}_{side}_percent", required=True) for name in ("vk", "vkr") for side in _SIDES),
        *(Column(f"{name}_{side}_percent") for name in ("vk0", "vkr0") for side in _SIDES),
        Column("shift_mv_degree", 0.0),
        Column("shift_lv_degree", 0.0),
        Column("tap_at_star_point", False),
        Column("loss_side", "hv", choices=_SIDES),
        *_SHARED,
    ),
}


@dataclass(frozen=True)
class _Windings:
    """Turns and impedances that take a T circuit in per unit of its rating to the two buses."""

    sn_mva: np.ndarray
    turns_hv: np.ndarray  # The winding's voltage with its tap, over the bus's nominal voltage.
    turns_lv: np.ndarray
    shift_degree: np.ndarray

    def admittance_mva(self, zero: np.ndarray, positive: np.ndarray, nominal_shift_degree: Any) -> np.ndarray:
        lag = np.exp(1j * np.radians(self.shift_degree))
        # Windings 2, 6 or 10 hours apart are reversed, and so is their zero sequence. That holds for
        # the two secondaries behind a delta as well, whose clock numbers are odd.
        clock_number = np.round(nominal_shift_degree / 30)
        polarity = np.where(clock_number % 4 >= 2, -1, 1)
        ports = []
        for port, ratio in ((zero, polarity), (positive, lag), (positive, lag.conj())):
            scale = np.column_stack([1 / (self.turns_hv * ratio), 1 / self.turns_lv])
            per_unit = scale.conj()[:, :, None] * port * scale[:, None, :]
            ports.append(per_unit * self.sn_mva[:, None, None])
        return np.stack(ports, axis=1)


def _t_circuit(z_hv: Any, z_lv: Any, y_core: Any) -> np.ndarray:
    series = 1 / (z_hv + z_lv + z_hv * z_lv * y_core)
    return two_port((1 + z_lv * y_core) * series, -series, -series, (1 + z_hv * y_core) * series)


def _zero_sequence(hv: Any, lv: Any, z_hv: Any, z_lv: Any, y_core: Any, z_neutral: Any) -> np.ndarray:
    """A grounded wye joins the T circuit to its bus, a delta shorts it, and the others leave it open.

    A grounded zigzag cancels the zero sequence on each limb, so it is an impedance to ground alone.
    """
    through = _t_circuit(z_hv + z_neutral[0], z_lv + z_neutral[1], y_core)

    def own_admittance(end: int, near: Any, far: Any, z_near: Any) -> np.ndarray:
        far_open = y_core / (1 + (z_near + z_neutral[end]) * y_core)
        wye = np.where((far == "yn") | (far == "d"), through[:, end, end], far_open)
        zigzag = 1 / (z_hv + z_lv + z_neutral[end])
        return np.select([near == "yn", near == "zn"], [wye, zigzag], 0)

    mutual = np.where((hv == "yn") & (lv == "yn"), through[:, 0, 1], 0)
    return two_port(own_admittance(0, hv, lv, z_hv), mutual, mutual, own_admittance(1, lv, hv, z_lv))


def _impedance_pu(vk_percent: np.ndarray, vkr_percent: np.ndarray) -> np.ndarray:
    reactance_percent = np.sqrt(vk_percent**2 - vkr_percent**2)
    return (vkr_percent + 1j * np.sign(vk_percent) * reactance_percent) / 100


def _short_circuit_percent(rows: Table, sequence: str, side: str = "") -> tuple[np.ndarray, np.ndarray]:
    """vk and vkr. Where vk0 is missing or 0, the zero sequence is as the positive."""
    vk, vkr = (
        looked_up(rows, name, rows["tap_pos"], rows[name])
        for name in (f"vk{side}_percent", f"vkr{side}_percent")
    )
    if not sequence:
        return vk, vkr
    given = rows.get(f"vk{sequence}{side}_percent", 0.0)
    own_vk = np.where(given != 0, given, vk)
    own_vkr = np.where(given != 0, rows.get(f"vkr{sequence}{side}_percent", 0.0), 0.0)
    return own_vk, np.where(own_vkr != 0, own_vkr, vkr * own_vk / vk)


def _core_pu(rows: Table, sn_mva: np.ndarray) -> np.ndarray:
    conductance = rows["pfe_kw"] / 1000 / sn_mva
    admittance = rows["i0_percent"] / 100
    susceptance = np.sqrt(np.maximum(admittance**2 - conductance**2, 0))
    return conductance - 1j * susceptance


def _tap(rows: Table, side: str, tap: str = "tap") -> np.ndarray:
    """The complex factor by which the tap changer multiplies that side's turns."""
    kind = rows[f"{tap}_changer_type"]
    steps = np.nan_to_num(rows[f"{tap}_pos"] - rows[f"{tap}_neutral"])
    added_pu = steps * rows[f"{tap}_step_percent"] / 100
    step_rad = np.radians(rows[f"{tap}_step_degree"])
    # An ideal phase shifter has its step in degrees, or in percent as a chord of the unit circle.
    chord_rad = 2 * np.arcsin(np.clip(added_pu / 2, -1, 1))
    ideal = np.exp(1j * np.where(step_rad != 0, steps * step_rad, chord_rad))
    ratio = 1 + added_pu * np.exp(1j * step_rad)
    factor = np.select([kind == "Ideal", kind != ""], [ideal, ratio], 1)
    if tap == "tap" and has_points(rows).any():
        turn = np.exp(1j * np.radians(looked_up(rows, "angle_deg", rows["tap_pos"], 0)))
        factor = np.where(
            has_points(rows), looked_up(rows, "voltage_ratio", rows["tap_pos"], 1) * turn, factor
        )
    return np.where(rows[f"{tap}_side"] == side, factor, 1)


def parsed_vector_group(vector_group: object) -> list[tuple[str, str]]:
    """The connection and the clock number of each winding, or nothing if this is not a vector group."""
    text = str(vector_group).lower()
    windings = _WINDING.findall(text)
    matched = "".join(connection + clock for connection, clock in windings)
    return windings if matched == text else []


def _connections(rows: Table, *shifts_degree: np.ndarray) -> np.ndarray:
    """Each winding's connection, (winding, transformer). With no vector group, an odd clock means a delta."""
    found = []
    for group, *shifts in zip(rows["vector_group"], *shifts_degree, strict=True):
        odd = [round(shift / 30) % 2 == 1 for shift in shifts]
        secondaries = ["d" if is_odd else "yn" for is_odd in odd]
        # Of two windings, the delta is on the high-voltage side.
        typical = ["d", "yn"] if secondaries == ["d"] else ["yn", *secondaries]
        given = [connection for connection, _ in parsed_vector_group(group)]
        found.append(given or typical)
    return np.array(found, object).reshape(len(rows), 1 + len(shifts_degree)).T


def _has_neutral(connections: np.ndarray) -> np.ndarray:
    return np.isin(connections, ("yn", "zn"))


def _is_core_bound(connections: np.ndarray) -> np.ndarray:
    """A grounded wye whose zero-sequence current no other winding can balance."""
    return (connections == "yn").any(axis=0) & ~np.isin(connections, ("yn", "d")).all(axis=0)


def _branches(
    rows: Table, sides: tuple[str, str], windings: _Windings, admittance: np.ndarray, **given: Any
) -> Branches:
    zero = admittance[:, 0]
    passes = zero[:, 0, 1] != 0
    grounds = (np.diagonal(zero, axis1=1, axis2=2) != 0) & ~passes[:, None]
    shift_rad = np.radians(windings.shift_degree)
    return Branches.of(
        rows, sides, admittance, shift_rad=shift_rad, passes_zero_sequence=passes, grounds=grounds, **given
    )


def two_winding(tables: Tables, with_coils: CoilBranches) -> list[Branches]:
    rows = tables["trafo"]
    vn_kv = tables["bus"]["vn_kv"]
    sn_mva = rows["sn_mva"] * rows["parallel"]
    turns_hv = rows["vn_hv_kv"] / vn_kv[rows["hv_bus"]]
    turns_lv = rows["vn_lv_kv"] / vn_kv[rows["lv_bus"]]
    tap_hv = _tap(rows, "hv") * _tap(rows, "hv", "tap2")
    tap_lv = _tap(rows, "lv") * _tap(rows, "lv", "tap2")
    shift_degree = rows["shift_degree"] + np.angle(tap_hv / tap_lv, deg=True)
    windings = _Windings(sn_mva, turns_hv * np.abs(tap_hv), turns_lv * np.abs(tap_lv), shift_degree)

    z = _impedance_pu(*_short_circuit_percent(rows, ""))
    z_hv = z.real * rows["leakage_resistance_ratio_hv"] + 1j * z.imag * rows["leakage_reactance_ratio_hv"]
    positive = _t_circuit(z_hv, z - z_hv, _core_pu(rows, rows["sn_mva"]))
    zero = _two_winding_zero_sequence(rows, sn_mva, tap_hv, tap_lv)
    derated_mva = sn_mva * rows["df"]
    branches = _branches(
        rows,
        ("hv", "lv"),
        windings,
        windings.admittance_mva(zero, positive, rows["shift_degree"]),
        ends=(rows["hv_bus"], rows["lv_bus"]),
        rating_mva=(derated_mva / turns_hv, derated_mva / turns_lv),
    )
    return with_coils(branches, rows, positive, sn_mva, {"hv": np.abs(tap_hv), "lv": np.abs(tap_lv)})


def _two_winding_zero_sequence(
    rows: Table, sn_mva: np.ndarray, tap_hv: np.ndarray, tap_lv: np.ndarray
) -> np.ndarray:
    connections = _connections(rows, rows["shift_degree"])
    hv, lv = connections
    z0 = _impedance_pu(*_short_circuit_percent(rows, "0"))
    hv_share = rows.get("si0_hv_partial", _TYPICAL_SI0_HV)
    typical_mag0 = np.where(_is_core_bound(connections), _TYPICAL_MAG0_PERCENT, np.inf)
    mag0_percent = np.where(rows["mag0_percent"] > 0, rows["mag0_percent"], typical_mag0)
    core_angle_rad = np.arctan2(1, rows["mag0_rx"])
    y_core = 100 / (mag0_percent * np.abs(z0)) * np.exp(-1j * core_angle_rad)
    # The grounding impedance is in the high-voltage neutral if there is one, and else in the other.
    neutral_on_hv = _has_neutral(hv)
    z_neutral = 3 * (rows["rn_ohm"] + 1j * rows["xn_ohm"]) * sn_mva
    z_neutral_hv = neutral_on_hv * z_neutral / np.abs(rows["vn_hv_kv"] * tap_hv) ** 2
    z_neutral_lv = ~neutral_on_hv * z_neutral / np.abs(rows["vn_lv_kv"] * tap_lv) ** 2
    return _zero_sequence(hv, lv, hv_share * z0, (1 - hv_share) * z0, y_core, (z_neutral_hv, z_neutral_lv))


def _star_impedances_pu(rows: Table, sequence: str) -> np.ndarray:
    """Each winding's impedance on its own rating, from the short-circuit tests hv-mv, mv-lv and lv-hv."""
    sn_mva = np.array([rows[f"sn_{side}_mva"] for side in _SIDES])
    tests = np.array([_impedance_pu(*_short_circuit_percent(rows, sequence, f"_{side}")) for side in _SIDES])
    # Each test is on the smaller rating of its two windings.
    tests = tests / np.minimum(sn_mva, np.roll(sn_mva, -1, axis=0))
    previous_tests = np.roll(tests, 1, axis=0)
    opposite_tests = np.roll(tests, -1, axis=0)
    star = (tests + previous_tests - opposite_tests) / 2 * sn_mva
    # A winding may come out with no impedance, which an admittance matrix cannot hold.
    return np.where(np.abs(star) < 1e-7, 1e-7j, star)


def three_winding(tables: Tables, with_coils: CoilBranches) -> list[Branches]:
    """A branch for each winding, to a star point at the high-voltage bus's nominal voltage."""
    rows = tables["trafo3w"]
    vn_kv = tables["bus"]["vn_kv"]
    star = len(vn_kv) + rows.positions
    star_turns = rows["vn_hv_kv"] / vn_kv[rows["hv_bus"]]
    connections = _connections(rows, rows["shift_mv_degree"], rows["shift_lv_degree"])
    impedances = zip(_star_impedances_pu(rows, "0"), _star_impedances_pu(rows, ""), strict=True)
    parts = []
    for side, connection, (z0, z) in zip(_SIDES, connections, impedances, strict=True):
        sn_mva = rows[f"sn_{side}_mva"]
        bus = rows[f"{side}_bus"]
        tap = _tap(rows, side)
        nominal = rows[f"vn_{side}_kv"] / vn_kv[bus]
        at_star = rows["tap_at_star_point"]
        # Each branch runs from its bus to the star point, which leads the bus by the winding's shift.
        shift_degree = -rows.get(f"shift_{side}_degree", 0.0)
        windings = _Windings(
            sn_mva,
            nominal * np.where(at_star, 1, np.abs(tap)),
            star_turns / np.where(at_star, np.abs(tap), 1),
            shift_degree + np.angle(tap, deg=True),
        )
        y_core = _core_pu(rows, sn_mva) * (rows["loss_side"] == side)
        positive = _t_circuit(z / 2, z / 2, y_core)
        star_connection = np.full(len(rows), "yn", object)
        zero = _zero_sequence(connection, star_connection, z0 / 2, z0 / 2, y_core=0 * z0, z_neutral=(0, 0))
        admittance = windings.admittance_mva(zero, positive, shift_degree)
        rating_mva = sn_mva / nominal, np.zeros(len(rows))
        branches = _branches(
            rows, (side, "star"), windings, admittance, ends=(bus, star), rating_mva=rating_mva
        )
        # As in OpenDSS, a transformer that is given by its coils has its core at the terminals.
        parts += with_coils(branches, rows, _t_circuit(0, z, y_core), sn_mva, {side: np.abs(tap)})
    return parts


def _by_sequence_data(tables: Tables) -> tuple[Table, Table]:
    trafo = tables["trafo"]
    trafo3w = tables["trafo3w"]
    return trafo.take(~has_coils(trafo)), trafo3w.take(~has_coils(trafo3w))


def grounded_windings(tables: Tables) -> np.ndarray:
    """The buses at which a vector group has a neutral."""
    trafo, trafo3w = _by_sequence_data(tables)
    two = _connections(trafo, trafo["shift_degree"])
    three = _connections(trafo3w, trafo3w["shift_mv_degree"], trafo3w["shift_lv_degree"])
    buses = np.concatenate([trafo["hv_bus"], trafo["lv_bus"], *(trafo3w[f"{side}_bus"] for side in _SIDES)])
    return buses[_has_neutral(np.concatenate([*two, *three]))]


def assumed(tables: Tables) -> list[str]:
    trafo, trafo3w = _by_sequence_data(tables)
    two = _connections(trafo, trafo["shift_degree"])
    three = _connections(trafo3w, trafo3w["shift_mv_degree"], trafo3w["shift_lv_degree"])
    uses_core = _is_core_bound(two) | ((trafo["mag0_percent"] > 0) & (two == "yn").any(axis=0))
    zero_3w = [f"{name}_{side}_percent" for name in ("vk0", "vkr0") for side in _SIDES]
    return [
        *trafo.missing("vector_group"),
        *trafo.take(np.any(_has_neutral(two), axis=0)).missing("vk0_percent", "vkr0_percent"),
        *trafo.take(_is_core_bound(two)).missing("mag0_percent"),
        *trafo.take(uses_core).missing("si0_hv_partial"),
        *trafo3w.missing("vector_group"),
        *trafo3w.take(np.any(_has_neutral(three), axis=0)).missing(*zero_3w),
    ]
