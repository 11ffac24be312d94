"""How a load's power follows its voltage: by its ZIP shares, or by exponents within a band, as in OpenDSS.

Each part of such a curve is a sum of powers of the voltage. The equations hold all of those powers, and
the part on which a load is only changes their coefficients.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..inputs.tables import Column
from .phasor import Phasor

VOLTAGE_COLUMNS = (
    Column("vn_kv", positive=True),
    Column("p_exponent"),
    Column("q_exponent"),
    Column("vmin_pu", low=0, high=2),
    Column("vmax_pu", positive=True),
    Column("vlow_pu", 0.5, low=0, high=2),
    Column("cutoff_pu", low=0, high=2),
)
# The terms of constant power, current and impedance are followed by that of the row's own exponents.
_OWN = 3
_ZIP_EXPONENTS = np.arange(3)
_STEEPNESS_OF_CUTOFF = 500
# A load this far below `vmax_pu` counts as at that edge.
_AT_THE_EDGE_PU = 3e-4
# A narrower parabola would be too steep for the OPF.
_LEAST_WIDTH_PU = 3e-3


class VoltageDependence:
    """`rated_pu` is the voltage at which each row draws its nominal power."""

    def __init__(
        self, column: Callable[[str, Any], np.ndarray], has_exponent: np.ndarray, rated_pu: np.ndarray
    ) -> None:
        self.rated_pu = rated_pu
        exponents = np.column_stack([column("p_exponent", np.nan), column("q_exponent", np.nan)])
        self._has_own = ~np.isnan(exponents).all(axis=1)
        self._exponents = np.nan_to_num(exponents)
        self._vmin_pu = column("vmin_pu", 0.0)[:, None]
        self._vmax_pu = column("vmax_pu", np.inf)[:, None]
        self._vlow_pu = np.minimum(column("vlow_pu", 0.0)[:, None], self._vmin_pu * (1 - 1e-6))
        self._cutoff_pu = column("cutoff_pu", -np.inf)[:, None]
        is_impedance = ~has_exponent[:, :2].any(axis=1) & ~self._has_own
        has_band = ((self._vmin_pu > 0) | np.isfinite(self._vmax_pu))[:, 0] & ~is_impedance
        # Whether the coefficients depend on the voltage.
        self.changes = bool(has_band.any() or np.isfinite(self._cutoff_pu).any())
        self._is_plain = not (self.changes or self._has_own.any() or (rated_pu != 1).any())
        self._uses = np.column_stack([has_exponent & ~self._has_own[:, None], self._has_own])
        self._uses[has_band, 1:_OWN] = True
        self.is_constant_power = not (self.changes or self._uses[:, 1:].any())
        self._p_per_unit, self._q_per_unit = (
            rated_pu[:, None] ** -np.column_stack([np.tile(_ZIP_EXPONENTS, (len(own), 1)), own])
            for own in self._exponents.T
        )
        self._terms: dict[int, np.ndarray] = {}

    def terms(self, is_there: np.ndarray, phase_count: int) -> np.ndarray:
        """The row, the leg and the number of each term that the equations hold."""
        if phase_count not in self._terms:
            has_leg = is_there if phase_count == 3 else np.ones((len(is_there), 1), bool)
            self._terms[phase_count] = np.argwhere(has_leg[:, :, None] & self._uses[:, None])
        return self._terms[phase_count]

    def parts(self, row: int, term: int, power: Phasor) -> list[tuple[Phasor, float]]:
        """A term's power, with the exponent of the voltage by which it is multiplied."""
        if term != _OWN:
            return [(power, term)]
        p_exponent, q_exponent = self._exponents[row].tolist()
        return [(Phasor(power.real), p_exponent), (Phasor(0.0, power.imag), q_exponent)]

    def coefficients_mva(
        self, nominal_mva: np.ndarray, vm_pu: np.ndarray | None, for_opf: bool = False
    ) -> np.ndarray:
        """(step, row, leg, term). With no `vm_pu`, each row is taken to be at its rated voltage."""
        if self._is_plain:
            return nominal_mva
        has_own = self._has_own[:, None, None]
        total_mva = _of_all_terms(nominal_mva)[..., None]
        found = np.concatenate([nominal_mva * ~has_own, total_mva * has_own], axis=-1)
        if vm_pu is not None and self.changes:
            own_pu = vm_pu / self.rated_pu[:, None]
            inside = found.copy()
            self._leave_the_band(found, nominal_mva, own_pu)
            self._cut_off(found, own_pu)
            if for_opf:
                self._round_the_upper_edge(found, inside, own_pu)
        found.real *= self._p_per_unit[:, None]
        found.imag *= self._q_per_unit[:, None]
        return found

    def _round_the_upper_edge(self, found: np.ndarray, inside: np.ndarray, vm_pu: np.ndarray) -> None:
        """At or above `vmax_pu`, a load gets the band's curve plus a parabola that is lowest at that edge.

        It draws the same at `vm_pu`. With either part of its true curve alone, an OPF would see a saving
        beyond the edge that is not there, and would swing the voltage from one side to the other.
        """
        where = (vm_pu > self._vmax_pu - _AT_THE_EDGE_PU) & self._uses[:, :1]
        edge_pu = np.broadcast_to(self._vmax_pu, vm_pu.shape)[where]
        at_pu = vm_pu[where]
        band = inside[where][:, :_OWN]
        added_mva = ((found[where][:, :_OWN] - band) * at_pu[:, None] ** _ZIP_EXPONENTS).sum(axis=1)
        kink_mva = 2 * band[:, 0] / edge_pu + band[:, 1]
        curvature_mva = kink_mva / np.maximum(at_pu - edge_pu, _LEAST_WIDTH_PU)
        constant_mva = added_mva + curvature_mva * (edge_pu**2 - (at_pu - edge_pu) ** 2)
        parabola = np.column_stack([constant_mva, -2 * edge_pu * curvature_mva, curvature_mva])
        found[where, :_OWN] = band + parabola

    def _leave_the_band(self, found: np.ndarray, nominal_mva: np.ndarray, vm_pu: np.ndarray) -> None:
        """Above the band a load is an impedance. Below it, its current falls in a line until `vlow_pu`."""
        where = np.nonzero((vm_pu > self._vmax_pu) | (vm_pu <= self._vmin_pu))
        steps, rows, legs = where
        vmin_pu, vmax_pu, vlow_pu = (pu[rows, 0] for pu in (self._vmin_pu, self._vmax_pu, self._vlow_pu))
        zip_mva = nominal_mva[where]
        total_mva = _of_all_terms(zip_mva)
        with np.errstate(all="ignore"):
            above_mva = _of_all_terms(zip_mva * vmax_pu[:, None] ** (_ZIP_EXPONENTS - 2))
            current_at_vmin = _of_all_terms(zip_mva * vmin_pu[:, None] ** (_ZIP_EXPONENTS - 1.0))
            slope = (current_at_vmin - total_mva * vlow_pu) / (vmin_pu - vlow_pu)
            intercept = (total_mva - slope) * vlow_pu
        regions = [vm_pu[where] > vmax_pu, vm_pu[where] <= vlow_pu]
        found[where] = 0
        found[steps, rows, legs, 1] = np.select(regions, [0, 0], intercept)
        found[steps, rows, legs, 2] = np.select(regions, [above_mva, total_mva], slope)

    def _cut_off(self, found: np.ndarray, vm_pu: np.ndarray) -> None:
        where = np.nonzero((vm_pu > self._vlow_pu) & np.isfinite(self._cutoff_pu))
        above_pu = vm_pu[where] - self._cutoff_pu[where[1], 0]
        found[where] *= (1 + np.tanh(_STEEPNESS_OF_CUTOFF * above_pu[:, None])) / 2


def _of_all_terms(zip_mva: np.ndarray) -> np.ndarray:
    """`sum` is slow along so short an axis."""
    return zip_mva[..., 0] + zip_mva[..., 1] + zip_mva[..., 2]
