"""Everything that draws a given power: loads, motors, wards and shunts, and asymmetric sources."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.errors import Finding
from ..inputs.binding import power_columns
from ..inputs.characteristics import POINTS, looked_up, missing_steps
from ..inputs.tables import IN_SERVICE, Column, Table, Tables, Varies, bus_column, planning
from ..inputs.values import Values
from ..model.demand import Demand, DemandKind
from ..model.legs import PHASES_COLUMN
from ..model.unit import SCALING
from ..model.voltage_dependence import VOLTAGE_COLUMNS
from ..network.phases import PHASES

_ZIP = tuple(f"const_{part}_{power}_percent" for power in "pq" for part in "iz")
_PLACE = bus_column(), PHASES_COLUMN, IN_SERVICE
_SHED_PRICE = planning(Column("shed_eur_per_mwh", low=0))
_CONSUMER = (*_PLACE, SCALING, Column("type", ""), *(Column(name, 0.0) for name in _ZIP), *VOLTAGE_COLUMNS)
_LEG_COLUMNS = [f"p_{k}_mw" for k in PHASES], [f"q_{k}_mvar" for k in PHASES]
_PER_PHASE = power_columns(*_LEG_COLUMNS[0], *_LEG_COLUMNS[1])
_WARD = (
    bus_column(),
    IN_SERVICE,
    *(Column(name, required=True, varies=Varies.FREELY) for name in ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")),
)

COLUMNS = {
    "load": (*_CONSUMER, *power_columns("p_mw", "q_mvar"), *_SHED_PRICE),
    "asymmetric_load": (*_CONSUMER, *_PER_PHASE, *_SHED_PRICE),
    "asymmetric_sgen": (*_PLACE, SCALING, Column("type", ""), *_PER_PHASE),
    "motor": (
        *_PLACE,
        SCALING,
        *_SHED_PRICE,
        Column("pn_mech_mw", required=True, varies=Varies.FREELY),
        Column("loading_percent", 100.0, varies=Varies.FREELY),
        Column("cos_phi", required=True, positive=True, high=1),
        Column("efficiency_percent", 100.0, positive=True, high=100),
    ),
    "ward": _WARD,
    "xward": _WARD,
    "shunt": (
        *_PLACE,
        Column("type", ""),
        Column("p_mw", 0.0, varies=Varies.FREELY),
        Column("q_mvar", required=True, varies=Varies.FREELY),
        Column("step", 1.0, varies=Varies.FREELY),
        Column("step_dependency_table", False),
        POINTS,
        Column("vn_kv", positive=True),
    ),
}


def is_voltage_dependent(rows: Table) -> np.ndarray:
    return np.any([rows.get(name, 0.0) != 0 for name in (*_ZIP, "p_exponent", "q_exponent")], axis=0)


def is_controllable_or_converter(load: Table) -> np.ndarray:
    has_converter = load["grid_forming"] | (load["loss_idle_mw"] + load["loss_rated_mw"] > 0)
    return load["controllable"] | load["committable"] | (load["tank"] >= 0) | has_converter


def is_flexible(load: Table) -> np.ndarray:
    """The loads that are units rather than demand."""
    return is_controllable_or_converter(load) & ~is_voltage_dependent(load)


def _zip_shares(rows: Table, power: str) -> np.ndarray:
    """The shares of constant power, current and impedance in "p" or "q", (row, exponent)."""
    current = rows.get(f"const_i_{power}_percent", 0.0) / 100
    impedance = rows.get(f"const_z_{power}_percent", 0.0) / 100
    return np.column_stack([1 - current - impedance, current, impedance])


def _by_zip(rows: Table, legs_mva: np.ndarray) -> np.ndarray:
    """Split each leg's power into its ZIP parts, along a new last axis."""
    p_shares = _zip_shares(rows, "p")[:, None]
    q_shares = _zip_shares(rows, "q")[:, None]
    return legs_mva.real[..., None] * p_shares + 1j * legs_mva.imag[..., None] * q_shares


def _evenly(total_mva: np.ndarray) -> np.ndarray:
    """A third on each leg, along a new last axis."""
    return total_mva[..., None].repeat(3, axis=-1) / 3


def _load(rows: Table, values: Values) -> np.ndarray:
    total_mva = values(rows, "p_mw") + 1j * values(rows, "q_mvar")
    return _by_zip(rows, _evenly(total_mva))


def _asymmetric(rows: Table, values: Values) -> np.ndarray:
    legs = [values(rows, f"p_{k}_mw") + 1j * values(rows, f"q_{k}_mvar") for k in PHASES]
    return _by_zip(rows, np.stack(legs, axis=-1))


def _motor(rows: Table, values: Values) -> np.ndarray:
    p_mw = values(rows, "pn_mech_mw") * values(rows, "loading_percent") / rows["efficiency_percent"]
    tan_phi = np.tan(np.arccos(rows["cos_phi"]))
    return _by_zip(rows, _evenly(p_mw * (1 + 1j * tan_phi)))


def _ward(rows: Table, values: Values) -> np.ndarray:
    constant = _evenly(values(rows, "ps_mw") + 1j * values(rows, "qs_mvar"))
    impedance = _evenly(values(rows, "pz_mw") + 1j * values(rows, "qz_mvar"))
    return np.stack([constant, 0 * constant, impedance], axis=-1)


def _shunt(rows: Table, values: Values) -> np.ndarray:
    bus_kv = values.tables["bus"]["vn_kv"][rows["bus"]]
    step = values(rows, "step")
    p_mw, q_mvar = (looked_up(rows, name, step, values(rows, name) * step) for name in ("p_mw", "q_mvar"))
    total_mva = (p_mw + 1j * q_mvar) * (bus_kv / rows.get("vn_kv", bus_kv)) ** 2
    constant_impedance = np.array([0, 0, 1])
    return _evenly(total_mva)[..., None] * constant_impedance


def _zip_exponents(rows: Table) -> np.ndarray:
    return (_zip_shares(rows, "p") != 0) | (_zip_shares(rows, "q") != 0)


def _zip_findings(rows: Table) -> Iterator[Finding]:
    """Measured shares often lie outside 0 to 100%, and are then valid only within a band of voltage."""
    cause = "vmin_pu {vmin_pu:g} is not below vmax_pu {vmax_pu:g}."
    yield from rows.findings(rows["vmin_pu"] >= rows["vmax_pu"], "vmin_pu", cause, "Correct them.")
    rows = rows.take(np.isnan(rows["vmin_pu"]))
    for name in _ZIP:
        yield from rows.findings(
            np.abs(rows[name] - 50) > 50, name, f"{name} is {{{name}:g}}.", "Give 0 to 100."
        )
    for power in "pq":
        impedance = f"const_z_{power}_percent"
        current = f"const_i_{power}_percent"
        too_much = (rows[impedance] + rows[current] > 100 + 1e-9) & (
            np.maximum(rows[impedance], rows[current]) <= 100
        )
        cause = f"{impedance} and {current} add up to more than 100."
        yield from rows.findings(too_much, impedance, cause, "Lower them.")


def demand_of(tables: Tables) -> Demand:
    """The loads that are not dispatched, and the rows of all the other tables."""
    load = tables["load"].take(~is_flexible(tables["load"]))
    asymmetric_load = tables["asymmetric_load"]
    asymmetric_sgen = tables["asymmetric_sgen"]
    constant_power = np.array([True, False, False])
    constant_impedance = np.array([False, False, True])
    both = constant_power | constant_impedance
    shunt = tables["shunt"]
    # Behind a centre tap, the voltage from phase to phase is more than the bus's vn_kv.
    shunt_kv = np.where(shunt["type"] == "delta", tables["bus"]["vn_kv"][shunt["bus"]], np.nan)
    kinds = [
        DemandKind(load, _load, _zip_exponents(load), rated_kv=load["vn_kv"]),
        DemandKind(
            asymmetric_load,
            _asymmetric,
            _zip_exponents(asymmetric_load),
            _LEG_COLUMNS,
            rated_kv=asymmetric_load["vn_kv"],
        ),
        DemandKind(asymmetric_sgen, _asymmetric, constant_power, _LEG_COLUMNS, draws=-1, can_be_shed=False),
        DemandKind(tables["motor"], _motor, constant_power),
        DemandKind(tables["ward"], _ward, both, can_be_shed=False),
        DemandKind(tables["xward"], _ward, both, can_be_shed=False),
        DemandKind(shunt, _shunt, constant_impedance, can_be_shed=False, rated_kv=shunt_kv),
    ]
    findings = [*_zip_findings(tables["load"]), *_zip_findings(asymmetric_load)]
    findings += missing_steps(shunt, "step", shunt["step"][None])
    # The load table stays even if it is empty, since numpy cannot concatenate an empty list.
    kinds = [kind for kind in kinds if kind.rows is load or len(kind.rows)]
    return Demand(tables, kinds, findings)
