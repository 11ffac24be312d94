"""Voltages and branch flows under the names of pandapower's result tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from .branches import SQRT3
from .phases import NEUTRAL, PHASES, TO_SEQUENCES
from .topology import Network

Results = dict[str, np.ndarray]
_SIDES = {
    "line": ("from", "to"),
    "impedance": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
}


def per_phase(pattern: str, values: np.ndarray) -> Results:
    return {pattern.format(phase): values[..., k] for k, phase in enumerate(PHASES)}


def _over_phases(combine: Any, values: np.ndarray) -> np.ndarray:
    """Combine the three phases. This is several times faster than a reduction along so short an axis."""
    return combine(combine(values[..., 0], values[..., 1]), values[..., 2])


def _total(values: np.ndarray) -> np.ndarray:
    """Of the phases and any neutral."""
    total = _over_phases(np.add, values)
    return total + values[..., NEUTRAL] if values.shape[-1] > NEUTRAL else total


def positive_sequence(voltages: np.ndarray) -> np.ndarray:
    """With fewer than three phases: their mean magnitude, at the angle of the first."""
    phases = voltages[..., :NEUTRAL]
    positive = phases @ TO_SEQUENCES[1]
    is_there = ~np.isnan(phases)
    has_fewer = np.isnan(positive) & _over_phases(np.logical_or, is_there)
    if has_fewer.any():
        fewer = phases[has_fewer]
        first = fewer[np.arange(len(fewer)), is_there[has_fewer].argmax(axis=1)]
        positive[has_fewer] = np.nanmean(np.abs(fewer), axis=1) * np.exp(1j * np.angle(first))
    return positive


def power_results(table: str, phase_mva: np.ndarray, side: str = "") -> Results:
    total_mva = _total(phase_mva)
    return (
        {f"res_{table}.p{side}_mw": total_mva.real, f"res_{table}.q{side}_mvar": total_mva.imag}
        | per_phase(f"res_{table}_3ph.p_{{}}{side}_mw", phase_mva.real)
        | per_phase(f"res_{table}_3ph.q_{{}}{side}_mvar", phase_mva.imag)
    )


def voltage_results(table: str, voltages: np.ndarray) -> Results:
    """The balanced table has the positive sequence."""
    positive = positive_sequence(voltages)
    return (
        {f"res_{table}.vm_pu": np.abs(positive), f"res_{table}.va_degree": np.angle(positive, deg=True)}
        | per_phase(f"res_{table}_3ph.vm_{{}}_pu", np.abs(voltages))
        | per_phase(f"res_{table}_3ph.va_{{}}_degree", np.angle(voltages, deg=True))
    )


def bus_results(voltages: np.ndarray, demand_mva: np.ndarray) -> Results:
    sequences = np.abs(voltages[..., :NEUTRAL] @ TO_SEQUENCES.T)
    results = voltage_results("bus", voltages) | power_results("bus", demand_mva)
    results["res_bus_3ph.unbalance_percent"] = 100 * sequences[..., 2] / sequences[..., 1]
    if voltages.shape[-1] > NEUTRAL:
        results["res_bus_3ph.vm_n_pu"] = np.abs(voltages[..., NEUTRAL])
        results["res_bus_3ph.va_n_degree"] = np.angle(voltages[..., NEUTRAL], deg=True)
    return results


def branch_results(network: Network, voltages: np.ndarray, currents_mva: np.ndarray) -> Results:
    """From the voltages of all nodes, NaN where dead or missing, and the currents into all branch ends.

    A current or a loading in a balanced table is that of the worst phase.
    """
    branches = network.branches
    tables = network.tables
    if not (len(network.end_nodes) or len(tables["switch"])):
        return {}
    end_voltages = voltages[..., network.end_nodes.ravel(), :]
    powers_mva = np.nan_to_num(end_voltages) * currents_mva.conj()
    # As in pandapower, a dead end has a power of 0 and no figure for its current.
    is_blank = np.isnan(end_voltages)
    magnitudes_mva = np.where(is_blank, np.nan, np.abs(currents_mva))
    vn_kv = np.append(tables["bus"]["vn_kv"], np.full(network.inner_count, np.nan))[branches.ends.ravel()]
    ka_per_mva = SQRT3 / vn_kv
    currents_ka = magnitudes_mva * ka_per_mva[:, None]
    # Each phase has a third of the rating.
    loadings_percent = 300 * magnitudes_mva / branches.rating_mva.reshape(-1, 1)
    positive_pu = positive_sequence(end_voltages)
    worst_ka = _over_phases(np.fmax, currents_ka)
    neutral_ka = np.where(np.isnan(worst_ka), np.nan, np.abs(_over_phases(np.add, currents_mva)) * ka_per_mva)
    if voltages.shape[-1] > NEUTRAL:
        has_wire = network.end_conductors[:, :, NEUTRAL].ravel() & (branches.table == "line").repeat(2)
        neutral_ka = np.where(has_wire, currents_ka[..., NEUTRAL], neutral_ka)
        worst_ka = np.where(has_wire, np.fmax(worst_ka, neutral_ka), worst_ka)
        loadings_percent[..., ~has_wire, NEUTRAL] = np.nan
    results = Results()
    for table, sides in _SIDES.items():
        if not len(tables[table]):
            continue
        name = f"res_{table}"
        ends = np.array([network.ends_of(table, side) for side in sides])
        for side, end in zip(sides, ends, strict=True):
            results |= power_results(table, powers_mva[..., end, :], f"_{side}")
            results |= per_phase(f"{name}_3ph.i_{{}}_{side}_ka", currents_ka[..., end, :])
            results[f"{name}_3ph.i_n_{side}_ka"] = neutral_ka[..., end]
            results[f"{name}.i_{side}_ka"] = worst_ka[..., end]
            if table != "impedance":
                results[f"{name}.vm_{side}_pu"] = np.abs(positive_pu[..., end])
                results[f"{name}.va_{side}_degree"] = np.angle(positive_pu[..., end], deg=True)
        results |= _loss_results(name, powers_mva[..., ends, :].sum(axis=-3))
        if table != "impedance":
            is_dead = np.isnan(positive_pu[..., ends]).any(axis=-2)[..., None]
            highest_percent = np.fmax.reduce(loadings_percent[..., ends, :], axis=-3)
            results |= _loading_results(name, np.where(is_dead, np.nan, highest_percent))
        if table == "line":
            results |= per_phase("res_line_3ph.i_{}_ka", currents_ka[..., ends, :].max(axis=-3))
            results["res_line_3ph.i_n_ka"] = neutral_ka[..., ends].max(axis=-2)
            results["res_line.i_ka"] = worst_ka[..., ends].max(axis=-2)
        if table == "trafo3w":
            # The star point is the other end of the high-voltage winding.
            star_pu = positive_pu[..., ends[0] + 1]
            results[f"{name}.vm_internal_pu"] = np.abs(star_pu)
            results[f"{name}.va_internal_degree"] = np.angle(star_pu, deg=True)
    return results | _switch_results(network, worst_ka, _total(powers_mva))


def _loss_results(name: str, loss_mva: np.ndarray) -> Results:
    total_mva = _total(loss_mva)
    results = {f"{name}.pl_mw": total_mva.real, f"{name}.ql_mvar": total_mva.imag}
    results |= per_phase(f"{name}_3ph.pl_{{}}_mw", loss_mva.real)
    results |= per_phase(f"{name}_3ph.ql_{{}}_mvar", loss_mva.imag)
    return results


def _loading_results(name: str, loading_percent: np.ndarray) -> Results:
    results = per_phase(f"{name}_3ph.loading_{{}}_percent", loading_percent)
    worst_percent = _over_phases(np.fmax, loading_percent)
    if loading_percent.shape[-1] > NEUTRAL:
        worst_percent = np.fmax(worst_percent, loading_percent[..., NEUTRAL])
    results[f"{name}.loading_percent"] = worst_percent
    results[f"{name}_3ph.loading_percent"] = worst_percent
    return results


def _switch_results(network: Network, end_ka: np.ndarray, end_mva: np.ndarray) -> Results:
    """A closed switch that fuses two buses has no current of its own, and gets NaN.

    As in pandapower, one at a line has the larger of the currents at the line's ends.
    """
    switch = network.tables["switch"]
    if not len(switch):
        return {}
    # A switch with an impedance is a branch of its own.
    own = np.flatnonzero(network.branches.table == "switch")
    rows = network.branches.row[own]
    ends = network.switch_ends.copy()
    ends[rows] = 2 * own
    is_line_end = (network.branches.table == "line").repeat(2)
    larger_ka = np.maximum(end_ka[..., ::2], end_ka[..., 1::2]).repeat(2, axis=-1)
    end_ka = np.where(is_line_end, larger_ka, end_ka)
    # A switch at no branch has the end -1.
    closed_ka = np.full((*end_ka.shape[:-1], len(switch)), np.nan)
    closed_ka[..., ends >= 0] = end_ka[..., ends[ends >= 0]]
    i_ka = np.where(switch["closed"], closed_ka, 0.0)
    is_rated = np.isfinite(switch["in_ka"]) & (switch["in_ka"] > 0)
    results = {
        "res_switch.i_ka": i_ka,
        "res_switch.loading_percent": 100 * i_ka / np.where(is_rated, switch["in_ka"], np.nan),
    }
    for end, side in enumerate(("from", "to")):
        power_mva = np.full(i_ka.shape, complex(np.nan, np.nan))
        is_closed = switch["closed"][rows]
        power_mva[..., rows[is_closed]] = end_mva[..., 2 * own[is_closed] + end]
        results[f"res_switch.p_{side}_mw"] = power_mva.real
        results[f"res_switch.q_{side}_mvar"] = power_mva.imag
    return results
