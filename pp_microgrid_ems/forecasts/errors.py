"""How far the powers at the buses may be from their forecast, by its own word and by the errors so far.

A row is a row of the demand or, after those, a unit. Its error's variance is taken to go with its
forecast power. That lies between a fixed error and a relative one, and gives PV none at night.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri, stdtrit

from ..model.islands import Islands
from ..model.operating_limits import OperatingLimits
from .correction import Correction

_MOST_STEPS = 48
# The forecast's own spread weighs as much as this many measured steps.
_PRIOR_STEPS = 8.0
# Several limits share the risk, and real errors have longer tails than normal ones.
_SHARE_OF_RISK = 1 / 4
# Below this risk that share is not enough, and measured errors are taken to follow Student's t.
_SMALL_RISK_PERCENT = 5.0
_DEGREES_OF_FREEDOM = 4


def uncertain_mva(limits: OperatingLimits) -> np.ndarray:
    """What the demand, the renewables and the uncontrolled units offer the network, (step, row, leg)."""
    units = limits.units
    is_offered = units.follows_availability & (units.injects > 0)
    is_given = ~units.is_dispatched & ~units.forms_grid
    given_mva = units.injects * (limits.given_p_mw + 1j * limits.given_q_mvar)
    unit_mva = np.select([is_offered, is_given], [limits.limits_mw[1], given_mva], 0) * limits.could_run
    return np.concatenate([-limits.demand_mva.sum(axis=3), unit_mva[..., None] * units.legs.share], axis=1)


def _size_mva(powers_mva: np.ndarray) -> np.ndarray:
    return np.abs(powers_mva).sum(axis=-1)


def _longer_tail(risk_percent: float) -> float:
    """By how much more than a normal one a measured error's quantile has grown since the small risk."""
    shares = _SHARE_OF_RISK * np.array([min(risk_percent, _SMALL_RISK_PERCENT), _SMALL_RISK_PERCENT]) / 100
    at_the_risk, at_the_small_risk = stdtrit(_DEGREES_OF_FREEDOM, shares) / ndtri(shares)
    return float(at_the_risk / at_the_small_risk)


@dataclass(frozen=True)
class ErrorHistory:
    """The last steps' errors, (step, row, leg), and the size of the powers they were on, (step, row)."""

    errors_mva: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 3), complex))
    sizes_mva: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def after(self, expected: OperatingLimits, step: int, actual: OperatingLimits) -> ErrorHistory:
        expected_mva = uncertain_mva(expected)[step]
        actual_mva = uncertain_mva(actual)[0]
        # An outage is no error of a power's forecast.
        is_supplied = (expected.demand_island[step] >= 0) & (actual.demand_island[0] >= 0)
        counts = np.append(is_supplied, expected.could_run[step] & actual.could_run[0])
        errors_mva = ((actual_mva - expected_mva) * counts[:, None])[None]
        sizes_mva = (np.maximum(_size_mva(expected_mva), _size_mva(actual_mva)) * counts)[None]
        if len(self.errors_mva):
            errors_mva = np.concatenate([self.errors_mva, errors_mva])
            sizes_mva = np.concatenate([self.sizes_mva, sizes_mva])
        return ErrorHistory(errors_mva[-_MOST_STEPS:], sizes_mva[-_MOST_STEPS:])


class ErrorSpread:
    """Samples of the error. The root of the sum of their effects' squares is the margin to hold.

    Each keeps the errors of all rows together, so loads that err alike add up and others partly cancel.
    """

    def __init__(
        self, history: ErrorHistory, stated: OperatingLimits, risk_percent: float, is_bounded: bool
    ) -> None:
        """`stated` is from `Forecast.error_samples`. If it `is_bounded`, no margin passes its extremes."""
        deviations = float(-ndtri(_SHARE_OF_RISK * risk_percent / 100))
        stated_mva = uncertain_mva(stated)
        prior_mva = stated_mva[1:] - stated_mva[0]
        if is_bounded and prior_mva.any():
            extreme_mva = _size_mva(prior_mva).max(axis=0)
            prior_mva = prior_mva / np.sqrt(len(prior_mva))
            spread_mva = np.linalg.norm(_size_mva(prior_mva), axis=0)
            prior_mva *= (extreme_mva / (deviations * spread_mva).clip(1e-12)).clip(max=1)[:, None]
        prior_size_mva = np.maximum(_size_mva(stated_mva[0]), np.linalg.norm(_size_mva(prior_mva), axis=0))
        # A row of which the forecast states nothing goes by its measured errors alone.
        total_mva = _PRIOR_STEPS * prior_size_mva * prior_mva.any(axis=(0, 2))
        samples_mva = np.sqrt(_PRIOR_STEPS) * prior_mva
        if len(history.errors_mva):
            total_mva = total_mva + history.sizes_mva.sum(axis=0)
            samples_mva = np.concatenate([samples_mva, _longer_tail(risk_percent) * history.errors_mva])
        # How many standard deviations a margin is.
        self.deviations = deviations
        self._samples_mva = deviations * samples_mva[samples_mva.any(axis=(1, 2))]
        self._per_mva = np.divide(1, total_mva, out=0 * total_mva, where=total_mva > 0)

    def _factors(self, limits: OperatingLimits) -> np.ndarray:
        return np.sqrt(_size_mva(uncertain_mva(limits)) * self._per_mva)

    def samples_mva(self, limits: OperatingLimits, step: int) -> np.ndarray:
        """(sample, row, leg)"""
        return self._samples_mva * self._factors(limits)[step, :, None]

    def balance_margin_mw(self, limits: OperatingLimits, islands: Islands) -> np.ndarray:
        """How far each island's net load may be off, (step, island)."""
        weights = self._factors(limits)[:, None] * islands.has_demand_or_unit
        return np.linalg.norm(weights @ self._samples_mva.real.sum(axis=2).T, axis=2)

    def relative_error(self, limits: OperatingLimits, islands: Islands) -> np.ndarray:
        """By island: its net load's standard deviation over the size of its powers, as means over time."""
        hours = limits.clock.hours
        error_mwh = hours @ self.balance_margin_mw(limits, islands) / self.deviations
        size_mwh = hours @ _size_mva(uncertain_mva(limits)) @ islands.has_demand_or_unit.T
        return np.divide(error_mwh, size_mwh, out=0 * size_mwh, where=size_mwh > 0)


@dataclass(frozen=True)
class Experience:
    """What the steps so far have shown of the forecast."""

    correction: Correction = field(default_factory=Correction)
    history: ErrorHistory = field(default_factory=ErrorHistory)
