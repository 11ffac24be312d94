"""Everything that draws a given power: loads, motors, wards and shunts, and asymmetric sources."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Priority, add_slack, parameter
from ..data.errors import Finding
from ..inputs.binding import power_columns
from ..inputs.tables import IN_SERVICE, Column, Table, Tables, Varies, bus_column, planning
from ..inputs.values import Values
from ..model.device import SCALING
from ..model.dispatch import Inputs
from ..model.terminal_equations import Phasor, TerminalEquations, phasor_sum
from ..network.phases import PHASES

# Power goes with the voltage to the power 0, 1 or 2: constant power, current or impedance.
_EXPONENTS = range(3)
_ZIP = tuple(f"const_{part}_{power}_percent" for power in "pq" for part in "iz")
_PLACE = bus_column(), IN_SERVICE
_SHED_PRICE = planning(Column("shed_eur_per_mwh", low=0))
_CONSUMER = (*_PLACE, SCALING, Column("type", ""), *(Column(name, 0.0, low=0, high=100) for name in _ZIP))
_PER_PHASE = power_columns(*(f"p_{k}_mw" for k in PHASES), *(f"q_{k}_mvar" for k in PHASES))
_WARD = (
    *_PLACE,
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
        Column("p_mw", 0.0, varies=Varies.FREELY),
        Column("q_mvar", required=True, varies=Varies.FREELY),
        Column("step", 1.0, varies=Varies.FREELY),
        Column("vn_kv", positive=True),
    ),
}


def is_voltage_dependent(rows: Table) -> np.ndarray:
    return np.any([rows[name] != 0 for name in _ZIP], axis=0)


def is_flexible(load: Table, whatever_its_model: bool = False) -> np.ndarray:
    """The loads that are units rather than demand."""
    has_converter = load["grid_forming"] | (load["loss_idle_mw"] + load["loss_rated_mw"] > 0)
    found = load["controllable"] | load["committable"] | (load["tank"] >= 0) | has_converter
    return found if whatever_its_model else found & ~is_voltage_dependent(load)


def _zip_shares(rows: Table, power: str) -> np.ndarray:
    current = rows.get(f"const_i_{power}_percent", 0.0) / 100
    impedance = rows.get(f"const_z_{power}_percent", 0.0) / 100
    return np.column_stack([1 - current - impedance, current, impedance])


def _by_zip(rows: Table, legs_mva: np.ndarray) -> np.ndarray:
    p_shares = _zip_shares(rows, "p")[:, None]
    q_shares = _zip_shares(rows, "q")[:, None]
    return legs_mva.real[..., None] * p_shares + 1j * legs_mva.imag[..., None] * q_shares


def _evenly(total_mva: np.ndarray) -> np.ndarray:
    return total_mva[..., None].repeat(3, axis=-1) / 3


def _load(rows: Table, values: Values) -> np.ndarray:
    return _by_zip(rows, _evenly(values(rows, "p_mw") + 1j * values(rows, "q_mvar")))


def _asymmetric(rows: Table, values: Values) -> np.ndarray:
    legs = [values(rows, f"p_{k}_mw") + 1j * values(rows, f"q_{k}_mvar") for k in PHASES]
    return _by_zip(rows, np.stack(legs, axis=-1))


def _motor(rows: Table, values: Values) -> np.ndarray:
    p_mw = values(rows, "pn_mech_mw") * values(rows, "loading_percent") / rows["efficiency_percent"]
    return _by_zip(rows, _evenly(p_mw * (1 + 1j * np.tan(np.arccos(rows["cos_phi"])))))


def _ward(rows: Table, values: Values) -> np.ndarray:
    constant = _evenly(values(rows, "ps_mw") + 1j * values(rows, "qs_mvar"))
    impedance = _evenly(values(rows, "pz_mw") + 1j * values(rows, "qz_mvar"))
    return np.stack([constant, 0 * constant, impedance], axis=-1)


def _shunt(rows: Table, values: Values) -> np.ndarray:
    bus_kv = values.tables["bus"]["vn_kv"][rows["bus"]]
    total_mva = (values(rows, "p_mw") + 1j * values(rows, "q_mvar")) * values(rows, "step")
    return _evenly(total_mva * (bus_kv / rows.get("vn_kv", bus_kv)) ** 2)[..., None] * np.array([0, 0, 1])


@dataclass(frozen=True)
class _Kind:
    table: str
    nominal_mva: Callable[[Table, Values], np.ndarray]
    exponents: tuple[int, ...] | None = None
    draws: int = 1
    can_be_shed: bool = True


_KINDS = (
    _Kind("load", _load),
    _Kind("asymmetric_load", _asymmetric),
    _Kind("asymmetric_sgen", _asymmetric, draws=-1, can_be_shed=False),
    _Kind("motor", _motor),
    _Kind("ward", _ward, (0, 2), can_be_shed=False),
    _Kind("xward", _ward, (0, 2), can_be_shed=False),
    _Kind("shunt", _shunt, (2,), can_be_shed=False),
)


class Demand:
    """The rows of all these tables, end to end. Those of one bus and price are shed together."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        selected = {"load": tables["load"].take(~is_flexible(tables["load"]))}
        self._kinds = [kind for kind in _KINDS if kind.table == "load" or len(tables[kind.table])]
        self.parts = [selected.get(kind.table, tables[kind.table]) for kind in self._kinds]
        sizes = [len(rows) for rows in self.parts]
        self.slices = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.count = sum(sizes)
        self.bus = self._column("bus", -1)
        self.is_delta = self._column("type", "") == "delta"
        self.draws = np.repeat([kind.draws for kind in self._kinds], sizes)
        self.is_asymmetric = any(kind.nominal_mva is _asymmetric for kind in self._kinds)

        self.shed_eur_per_mwh = self._column("shed_eur_per_mwh", np.inf)
        self.can_be_shed = np.repeat([kind.can_be_shed for kind in self._kinds], sizes)
        # A load with no price is the last to go.
        self.prices, self.price_class = np.unique(self.shed_eur_per_mwh, return_inverse=True)
        keys = (self.bus * len(self.prices) + self.price_class)[self.can_be_shed]
        groups, group = np.unique(keys, return_inverse=True)
        self.group = np.full(self.count, -1)
        self.group[self.can_be_shed] = group
        self.group_bus, self.group_class = np.divmod(groups, max(len(self.prices), 1))

    def _column(self, name: str, otherwise: Any) -> np.ndarray:
        return np.concatenate([rows.get(name, otherwise) for rows in self.parts])

    def shed_weight(self, price_class: int) -> float:
        return 1 + price_class / len(self.prices)

    def findings(self) -> Iterator[Finding]:
        for rows in (self.tables["load"], self.tables["asymmetric_load"]):
            for power in "pq":
                z = f"const_z_{power}_percent"
                i = f"const_i_{power}_percent"
                yield from rows.findings(
                    rows[z] + rows[i] > 100 + 1e-9, z, f"{z} and {i} add up to more than 100.", "Lower them."
                )

    def nominal_mva(self, values: Values) -> np.ndarray:
        """The power drawn at nominal voltage, (step, row, leg, exponent)."""
        parts = []
        for kind, rows in zip(self._kinds, self.parts, strict=True):
            scaling = kind.draws * values(rows, "scaling", 1.0) * values(rows, "in_service")
            parts.append(kind.nominal_mva(rows, values) * scaling[..., None, None])
        return np.concatenate(parts, axis=1)

    def sheddable_mw(self, nominal_mva: np.ndarray) -> np.ndarray:
        """(step, group). A purely reactive load counts a little, so that shedding it is not free."""
        total_mva = nominal_mva.sum(axis=(2, 3))[:, self.can_be_shed]
        size_mw = np.maximum(total_mva.real, 0.01 * np.abs(total_mva.imag))
        found = np.zeros((len(nominal_mva), len(self.group_bus)))
        np.add.at(found.T, self.group[self.can_be_shed], size_mw.T)
        return found

    def served(self, shed_share: np.ndarray) -> np.ndarray:
        """The share of each row that stays on, from the share of each group that is shed."""
        return 1 - np.append(shed_share, 0.0)[self.group]

    def add_circuit(self, equations: TerminalEquations, block: Any) -> None:
        rows = range(self.count)
        legs = range(equations.phase_count)
        groups = range(len(self.group_bus))
        block.p_mw = parameter(rows, legs, _EXPONENTS)
        block.q_mvar = parameter(rows, legs, _EXPONENTS)
        block.sheddable_mw = parameter(groups)
        block.share_per_mw = parameter(groups)
        block.shed_mw = pyo.Var(groups, bounds=lambda b, g: (0, b.sheddable_mw[g]))
        bus_label = self.tables["bus"].label
        add_slack(
            block.shed_mw,
            Priority.LOAD,
            lambda g: f"shed {{amount}} MW at {bus_label(int(self.group_bus[g]))}",
            lambda g: self.shed_weight(int(self.group_class[g])),
        )
        on_legs = [[Phasor()] * len(legs)] * self.count
        on_phases = [[Phasor()] * len(legs)] * self.count
        for row, exponents in enumerate(self._exponents()):
            if node := equations.node_of_bus.get(self.bus[row]):
                group = int(self.group[row])
                is_delta = bool(self.is_delta[row])
                served = 1 - block.shed_mw[group] * block.share_per_mw[group] if group >= 0 else 1.0
                on_legs[row] = [
                    phasor_sum(
                        [
                            Phasor(block.p_mw[row, k, e], block.q_mvar[row, k, e])
                            * node.magnitude(is_delta, k, e)
                            for e in exponents
                        ]
                    )
                    * served
                    for k in legs
                ]
                on_phases[row] = node.phase_powers(is_delta, on_legs[row])
                node.inject([power * -1.0 for power in on_phases[row]])
        add_phasor_output(block, "leg_mva", on_legs, legs)
        add_phasor_output(
            block, "delta_phase_mva", [on_phases[row] for row in np.flatnonzero(self.is_delta)], legs
        )

    def _exponents(self) -> Iterator[tuple[int, ...]]:
        for kind, rows in zip(self._kinds, self.parts, strict=True):
            is_used = (_zip_shares(rows, "p") != 0) | (_zip_shares(rows, "q") != 0)
            yield from (kind.exponents or tuple(np.flatnonzero(used).tolist()) for used in is_used)

    def circuit_inputs(self, nominal_mva: np.ndarray, phase_count: int) -> Inputs:
        sheddable_mw = self.sheddable_mw(nominal_mva)
        legs_mva = nominal_mva if phase_count == 3 else nominal_mva.mean(axis=2, keepdims=True)
        share_per_mw = np.divide(1, sheddable_mw, out=np.zeros_like(sheddable_mw), where=sheddable_mw > 0)
        return {
            "p_mw": legs_mva.real,
            "q_mvar": legs_mva.imag,
            "sheddable_mw": sheddable_mw,
            "share_per_mw": share_per_mw,
        }


def add_phasor_output(block: Any, name: str, phasors: list[list[Phasor]], phases: range) -> None:
    """An expression (row, phase, real or imaginary part), to be read from a solution."""

    def part(_: Any, row: int, phase: int, imaginary: int) -> Any:
        return phasors[row][phase].imag if imaginary else phasors[row][phase].real

    block.add_component(name, pyo.Expression(range(len(phasors)), phases, range(2), rule=part))
