"""Data on a feeder that can be solved, but is hardly what was meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.errors import Finding
from ..network.feeding import fed_buses
from ..network.phases import NEUTRAL
from ..network.wiring import phase_letters
from .demand import Demand
from .units import Units

_FAR_OFF = 5
_SURELY_PERCENT = 50


def feeder_remarks(demand: Demand, units: Units) -> Iterator[Finding]:
    yield from _unfed_phases(demand, units)
    rated_pu = demand.voltage_dependence.rated_pu
    is_far_off = (rated_pu > _FAR_OFF) | (rated_pu < 1 / _FAR_OFF)
    for rows, part in zip(demand.parts, demand.slices, strict=True):
        if "vmax_pu" in rows.columns:
            cause = "vn_kv {vn_kv:g} is far from the voltage of its bus."
            yield from rows.findings(is_far_off[part], "vn_kv", cause, "Give it in kV, or clear it.")
            cause = "vmax_pu {vmax_pu:g} looks like a percentage."
            yield from rows.findings(rows["vmax_pu"] > _SURELY_PERCENT, "vmax_pu", cause, "Give it in pu.")
    # This is no error, since OpenDSS derives one from fault levels that do not fit each other.
    ext_grid = demand.tables["ext_grid"]
    remedy = "Correct it, or the single-phase fault level that it comes from."
    yield from ext_grid.findings(ext_grid["r0_ohm"] < 0, "r0_ohm", "r0_ohm {r0_ohm:g} is negative.", remedy)


def _unfed_phases(demand: Demand, units: Units) -> Iterator[Finding]:
    """Only where a branch leaves a bus that is fed, since all that lies behind it has the same cause."""
    wiring = demand.wiring
    if wiring.is_symmetrical:
        return
    sources = np.zeros((len(demand.tables["bus"]), NEUTRAL), bool)
    np.logical_or.at(sources, units.bus[units.forms_grid], units.legs.needed[units.forms_grid])
    is_fed = fed_buses(demand.tables, sources)
    label = demand.tables["bus"].label
    for rows, column, needed in wiring.ends():
        fed = is_fed[rows[column]]
        unfed = needed[:, :NEUTRAL] & ~fed
        for row in np.flatnonzero(unfed.any(axis=1) & fed.any(axis=1)).tolist():
            cause = (
                f"nothing can feed its phase {phase_letters(unfed[row])} at {label(rows[column][row])}, "
                f"which is fed only on {phase_letters(fed[row])}."
            )
            yield rows.finding(
                row, "phases", cause, "Correct its phases or coils, or those that feed the bus."
            )
