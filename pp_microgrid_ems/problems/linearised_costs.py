"""Quadratic costs as chords, for the unit commitment."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, parameter
from ..algebra.program import Inputs
from ..model.costs import CostCurves
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits

# Chords replace a quadratic in the MILP: enough to keep its error below this share of the full cost.
_CHORD_ERROR = 5e-4
_MOST_CHORDS = 16


class LinearisedCosts:
    """The quadratic part of the cost in the MILP: exact at even points of each unit's range."""

    def __init__(self, curves: CostCurves, limits: OperatingLimits) -> None:
        self._quadratic = curves.quadratic
        self._numbers = np.flatnonzero(curves.quadratic > 0).tolist()
        low, high = self._range_mw(limits)
        full_eur = np.abs(curves.eur_per_h(limits.cost_coefficients[0], np.ones_like(high), high)).max(axis=0)
        error_eur = self._quadratic * (high - low).max(axis=0) ** 2 / 4
        counts = np.clip(
            np.ceil(np.sqrt(error_eur / np.maximum(_CHORD_ERROR * full_eur, 1e-12))), 2, _MOST_CHORDS
        )
        chords = [(u, k, counts[u]) for u in self._numbers for k in range(int(counts[u]))]
        self._unit, self._number, self._count = np.array(chords, int).reshape(-1, 3).T

    @staticmethod
    def _range_mw(limits: OperatingLimits) -> tuple[np.ndarray, np.ndarray]:
        reach_mw = limits.reach_mw
        return np.clip(limits.rated_min_mw, -reach_mw, reach_mw), np.clip(
            limits.rated_max_mw, -reach_mw, reach_mw
        )

    def add(self, dispatch: Dispatch, block: Any) -> None:
        steps = dispatch.steps
        chords = range(len(self._unit))
        block.intercept_eur_per_h = parameter(steps, chords)
        block.slope_eur_per_mwh = parameter(steps, chords)
        block.quadratic_eur_per_h = pyo.Var(steps, self._numbers)

        @block.Constraint(steps, chords)
        def fuel_curve(b: Any, t: int, k: int) -> Expr:
            u = int(self._unit[k])
            chord = b.intercept_eur_per_h[t, k] * dispatch.on(t, u) + b.slope_eur_per_mwh[
                t, k
            ] * dispatch.output(t, u)
            return b.quadratic_eur_per_h[t, u] >= chord

        dispatch.charge(self._numbers, lambda t, u: block.quadratic_eur_per_h[t, u])

    def inputs(self, limits: OperatingLimits) -> Inputs:
        low, high = (limit[:, self._unit] for limit in self._range_mw(limits))
        start = low + (high - low) * (self._number + 0) / self._count
        end = low + (high - low) * (self._number + 1) / self._count
        quadratic = self._quadratic[self._unit]
        return {
            "intercept_eur_per_h": -quadratic * start * end,
            "slope_eur_per_mwh": quadratic * (start + end),
        }
