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
        self._units = np.flatnonzero(curves.quadratic > 0).tolist()
        low_mw, high_mw = self._range_mw(limits)
        full_eur_per_h = curves.eur_per_h(limits.cost_coefficients[0], np.ones_like(high_mw), high_mw)
        allowed_eur_per_h = np.maximum(_CHORD_ERROR * np.abs(full_eur_per_h).max(axis=0), 1e-12)
        # This is the error of a single chord. It falls with the square of their number.
        error_eur_per_h = self._quadratic * (high_mw - low_mw).max(axis=0) ** 2 / 4
        counts = np.clip(np.ceil(np.sqrt(error_eur_per_h / allowed_eur_per_h)), 2, _MOST_CHORDS)
        chords = [(u, k, counts[u]) for u in self._units for k in range(int(counts[u]))]
        self._unit_of_chord, self._position, self._count = np.array(chords, int).reshape(-1, 3).T

    @staticmethod
    def _range_mw(limits: OperatingLimits) -> tuple[np.ndarray, np.ndarray]:
        reach_mw = limits.reach_mw
        low_mw = np.clip(limits.rated_min_mw, -reach_mw, reach_mw)
        high_mw = np.clip(limits.rated_max_mw, -reach_mw, reach_mw)
        return low_mw, high_mw

    def add(self, dispatch: Dispatch, block: Any) -> None:
        steps = dispatch.steps
        chords = range(len(self._unit_of_chord))
        block.intercept_eur_per_h = parameter(steps, chords)
        block.slope_eur_per_mwh = parameter(steps, chords)
        block.quadratic_eur_per_h = pyo.Var(steps, self._units)

        @block.Constraint(steps, chords)
        def fuel_curve(b: Any, t: int, k: int) -> Expr:
            u = int(self._unit_of_chord[k])
            fixed_eur_per_h = b.intercept_eur_per_h[t, k] * dispatch.on(t, u)
            variable_eur_per_h = b.slope_eur_per_mwh[t, k] * dispatch.output(t, u)
            return b.quadratic_eur_per_h[t, u] >= fixed_eur_per_h + variable_eur_per_h

        dispatch.charge(self._units, lambda t, u: block.quadratic_eur_per_h[t, u])

    def inputs(self, limits: OperatingLimits) -> Inputs:
        low_mw, high_mw = self._range_mw(limits)
        first_mw = low_mw[:, self._unit_of_chord]
        span_mw = high_mw[:, self._unit_of_chord] - first_mw
        start_mw = first_mw + span_mw * self._position / self._count
        end_mw = first_mw + span_mw * (self._position + 1) / self._count
        quadratic = self._quadratic[self._unit_of_chord]
        return {
            "intercept_eur_per_h": -quadratic * start_mw * end_mw,
            "slope_eur_per_mwh": quadratic * (start_mw + end_mw),
        }
