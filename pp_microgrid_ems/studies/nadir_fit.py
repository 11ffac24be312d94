"""The nadir constraint's coefficients, fitted to dynamic simulations as by Vidal-Clos et al."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, lsq_linear, minimize

from ..data.errors import InputError, InputWarning, raise_any
from ..inputs.tables import Net
from ..inputs.values import Values
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..plant.frequency import nadir_hz
from ..plant.response import FrequencyResponse
from ..simulation.kinds import NetReader, build_microgrid

_MOST_COMMITMENTS = 64
_MOST_POINTS = 1500
_DEFAULT_MIN_HZ_PU = 0.98


def fit_nadir(
    net: Net,
    step_mw: float,
    *,
    min_hz: float | None = None,
    safe: bool = True,
    available_percent: float = 0.0,
) -> dict[str, Any]:
    """Simulate a step of load at many operating points, and return the `frequency` section fitted to them.

    The section also has the regression's `r_squared` and `worst_error_hz`. If `safe`, the plane is then
    moved until it promises no point more than was simulated. `min_hz` is 98% of `net.f_hz` unless given.
    `available_percent` of the renewables' ratings is counted on, so that a cap below it leaves headroom.
    """
    tables = NetReader(for_planning=True).read(net)
    min_hz = _DEFAULT_MIN_HZ_PU * tables.f_hz if min_hz is None else min_hz
    _check_arguments(step_mw, min_hz, safe, available_percent, tables.f_hz)
    raise_any(tables.findings)
    grid = build_microgrid(Values(tables))
    raise_any(grid.findings())
    sweep = _Sweep(grid, float(step_mw), available_percent / 100)
    remarks = list(sweep.responses.remarks())
    if remarks:
        warnings.warn("\n".join(remarks), InputWarning, stacklevel=2)
    points = list(sweep.points())
    features = np.array([point_features for point_features, _ in points])
    nadirs_hz = np.array([hz for _, hz in points])

    # The coefficients are the intercept, one for each kind of engine, the storage's and the renewables'.
    # A feature that never varies gets none.
    is_used = np.append(True, np.ptp(features[:, 1:], axis=0) > 0)
    # An engine cannot lower the nadir, nor can discharge or a higher cap raise it.
    engine_bounds = [(0, np.inf)] * len(sweep.kinds)
    bounds = np.array([(-np.inf, np.inf), *engine_bounds, (-np.inf, 0), (-np.inf, 0)])
    low, high = bounds[is_used].T
    fitted = np.zeros(len(is_used))
    fitted[is_used] = lsq_linear(features[:, is_used], nadirs_hz, (low, high), method="bvls").x
    errors_hz = features @ fitted - nadirs_hz
    variance = nadirs_hz.var()
    if safe:
        fitted[is_used] = _plane_below_points(features[:, is_used], nadirs_hz, fitted[is_used], low, high)
    hz_per_unit = fitted[1:-2] @ sweep.kinds
    by_engine = hz_per_unit[grid.units.is_machine].tolist()
    section = {
        "min_hz": float(min_hz),
        "step_mw": float(step_mw),
        "intercept_hz": float(fitted[0]),
        "hz_per_engine": by_engine[0] if len(set(by_engine)) == 1 else by_engine,
        "hz_per_storage_mw": float(fitted[-2]),
        "hz_per_renewable_mw": float(fitted[-1]),
        "r_squared": float(1 - errors_hz.var() / variance) if variance > 1e-18 else 1.0,
        "worst_error_hz": float(np.abs(errors_hz).max()),
    }
    best_hz = (features @ fitted).max()
    if best_hz < min_hz:
        cause = f"fit_nadir: the fit promises {best_hz:.2f} Hz at best, so no plan can keep {min_hz:g} Hz."
        remedy = "Lower step_mw or min_hz, or add inertia or droop."
        warnings.warn(f"{cause} {remedy}", InputWarning, stacklevel=2)
    return section


def _check_arguments(step_mw: Any, min_hz: Any, safe: Any, available_percent: Any, f_hz: float) -> None:
    def is_between(value: Any, low: float, high: float) -> bool:
        return isinstance(value, numbers.Real) and low < float(value) < high

    errors = []
    if not is_between(step_mw, 0, math.inf):
        errors.append(f"fit_nadir: step_mw is {step_mw!r}. Give a number above 0.")
    if not is_between(min_hz, 0, f_hz):
        errors.append(f"fit_nadir: min_hz is {min_hz!r}. Give a number between 0 and net.f_hz, {f_hz:g}.")
    if not is_between(available_percent, -1e-12, 100 + 1e-9):
        errors.append(f"fit_nadir: available_percent is {available_percent!r}. Give a number from 0 to 100.")
    raise_any(errors)
    if safe not in (True, False):
        raise InputError(f"fit_nadir: safe is {safe!r}. Give True or False.")


def _plane_below_points(
    features: np.ndarray, nadirs_hz: np.ndarray, fitted: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The nearest plane below all points. A shift alone would let the worst one spoil all the others."""

    def shifted(plane: np.ndarray) -> np.ndarray:
        is_intercept = np.arange(len(plane)) == 0
        highest_excess_hz = (features @ plane - nadirs_hz).max()
        return plane - highest_excess_hz * is_intercept

    def squares(plane: np.ndarray) -> float:
        return float(np.mean((features @ plane - nadirs_hz) ** 2))

    below = LinearConstraint(features, ub=nadirs_hz)
    tilted = minimize(
        squares, shifted(fitted), bounds=np.column_stack([low, high]), constraints=below, tol=1e-12
    )
    return min(shifted(fitted), shifted(tilted.x.clip(low, high)), key=squares)


class _Sweep:
    """The operating points at which the step of load is simulated.

    The engines have just the headroom that a plan keeps for `step_mw`, placed as badly as it allows.
    """

    def __init__(self, grid: Microgrid, step_mw: float, available: float) -> None:
        self._grid = grid
        self._step_mw = step_mw
        self._available = available
        units = grid.units
        responses = FrequencyResponse(grid)
        self.responses = responses
        limits = grid.limits(Values(grid.tables))
        self._low_mw = limits.rated_min_mw[0]
        self._high_mw = limits.rated_max_mw[0]
        # An engine that is out of service today may run tomorrow, and one that must run may fail.
        self._may_run = limits.unit_island[0] >= 0
        self._always_runs = limits.available[0] & ~units.is_committable & ~units.is_machine
        self._shares_mw = responses.shares_mw(step_mw)
        self._refuse_unfit(limits)
        self.kinds = self._kinds_of_engine()

    def _kinds_of_engine(self) -> np.ndarray:
        """(kind, unit). Engines of one kind have the same response and the same range."""
        units = self._grid.units
        responses = self.responses
        parameters = np.column_stack(
            [
                responses.mw_s_per_hz,
                responses.mw_per_hz,
                responses.mw_per_hz_s,
                responses.dead_band_hz,
                responses.governor_lag_s,
                responses.engine_lag_s,
                self._high_mw - self._low_mw,
            ]
        )
        engines = np.flatnonzero(units.is_machine)
        _, kind = np.unique(parameters[engines], axis=0, return_inverse=True)
        kind = kind.ravel()
        all_units = np.arange(len(units))
        return np.array([np.isin(all_units, engines[kind == k]) for k in range(kind.max() + 1)])

    def _refuse_unfit(self, limits: OperatingLimits) -> None:
        responses = self.responses
        units = self._grid.units
        if not (responses.is_governed & (responses.mw_s_per_hz > 0)).any():
            raise InputError(
                "fit_nadir: no controllable gen has both inertia_s and droop_percent. Give them."
            )
        range_mw = (self._high_mw - self._low_mw) @ responses.is_governed
        if range_mw < self._step_mw:
            raise InputError(
                f"fit_nadir: step_mw {self._step_mw:g} is more than the {range_mw:g} MW that all governed "
                "engines have between min_p_mw and max_p_mw. Lower it."
            )
        acting = np.flatnonzero(limits.available[0] & (units.is_machine | (responses.mw_per_hz > 0)))
        island = limits.unit_island[0, acting]
        apart = acting[island != island[:1]]
        if len(apart):
            raise InputError(
                f"fit_nadir: {units.label(acting[0])} and {units.label(apart[0])} are in different islands, "
                "and one fit cannot serve both. Fit a net with one island."
            )

    def _commitments(self) -> list[np.ndarray]:
        """Every number of each kind of engine that can take the step, or an even sample of them."""
        sizes = self.kinds.sum(axis=1)
        if math.prod((sizes + 1).tolist()) <= 64 * _MOST_COMMITMENTS:
            counts = np.array([*product(*map(range, sizes + 1))])
        else:
            random = np.random.default_rng(0)
            counts = random.binomial(sizes, random.uniform(size=(64 * _MOST_COMMITMENTS, 1)))
            counts = np.unique(np.vstack([counts, sizes]), axis=0)
        # Of each kind, the first engines run.
        rank_in_kind = self.kinds.cumsum(axis=1)
        running = (self.kinds * (rank_in_kind <= counts[..., None])).sum(axis=1) > 0
        responses = self.responses
        governed_range_mw = (self._high_mw - self._low_mw) * responses.is_governed
        can_take_step = running @ governed_range_mw >= self._step_mw - 1e-12
        has_inertia = running @ responses.mw_s_per_hz > 0
        running = running[can_take_step & has_inertia]
        running = running[np.argsort(running @ responses.mw_s_per_hz, kind="stable")]
        if len(running) <= _MOST_COMMITMENTS:
            return list(running)
        # The sample is denser where there is least inertia, since the nadir bends most there.
        chosen = (np.linspace(0, 1, _MOST_COMMITMENTS) ** 2 * (len(running) - 1)).round().astype(int)
        return list(running[np.unique(chosen)])

    def _headrooms_mw(self, running: np.ndarray) -> list[np.ndarray]:
        """Each engine's own share, and the rest on the weakest governors or on the slowest."""
        responses = self.responses
        range_mw = self._high_mw - self._low_mw
        found = []
        engines = np.flatnonzero(running & responses.is_governed)
        weakest_first = responses.mw_per_hz / range_mw.clip(1e-12)
        slowest_first = -responses.governor_lag_s - responses.engine_lag_s
        for key in (weakest_first, slowest_first):
            room_mw = np.minimum(self._shares_mw, range_mw) * running
            for unit in engines[np.argsort(key[engines], kind="stable")]:
                missing_mw = max(self._step_mw - room_mw.sum(), 0)
                room_mw[unit] = min(range_mw[unit], room_mw[unit] + missing_mw)
            found.append(room_mw)
        return list(np.unique(np.round(found, 12), axis=0))

    def points(self) -> Iterator[tuple[np.ndarray, float]]:
        """The features of each operating point, and the nadir there.

        The features are 1, the number of engines of each kind, the discharge and the renewables' output.
        """
        units = self._grid.units
        responses = self.responses
        is_storage = units.is_storage & self._may_run
        is_renewable = units.counts_as_renewable & self._may_run
        rating_mw = np.where(units.is_curtailable | ~units.is_dispatched, self._high_mw, 0) * is_renewable
        renewables_respond = self._available and is_renewable @ (responses.mw_per_hz > 0)
        caps = np.linspace(0, 1, 5) if renewables_respond else [0.0]
        commitments = self._commitments()
        levels = int(np.clip(_MOST_POINTS // (len(commitments) * len(caps) * 4), 3, 9))
        storage_outputs_mw = self._storage_outputs_mw(is_storage, levels)
        for engines, cap, storage_mw in product(commitments, caps, storage_outputs_mw):
            storage_room_mw = (storage_mw - self._low_mw) * is_storage
            renewable_room_mw = max(self._available - cap, 0) * rating_mw
            others_mw = storage_room_mw + renewable_room_mw
            running = engines | self._always_runs
            engine_counts = self.kinds @ engines.astype(int)
            features = np.array([1, *engine_counts, -storage_mw.sum(), cap * rating_mw.sum()])
            for headroom_mw in self._headrooms_mw(engines):
                above_mw = (headroom_mw + others_mw) * units.is_dispatched
                room_mw = np.array([0 * above_mw, above_mw])
                yield features, nadir_hz(responses, running, room_mw, self._step_mw)

    def _storage_outputs_mw(self, is_storage: np.ndarray, levels: int) -> list[np.ndarray]:
        """From full charge to full discharge: all alike, and those with the strongest droop first."""
        low_mw = np.where(is_storage, self._low_mw, 0)
        high_mw = np.where(is_storage, self._high_mw, 0)
        span_mw = high_mw - low_mw
        droop_gain = self.responses.mw_per_hz * self._always_runs / span_mw.clip(1e-12)
        order = np.argsort(-droop_gain, kind="stable")
        # The spans of the units that come before each one in that order.
        before_mw = (span_mw[order].cumsum() - span_mw[order])[np.argsort(order)]
        shares = np.linspace(0, 1, levels)[:, None]
        all_alike_mw = shares * span_mw
        in_order_mw = (shares * span_mw.sum() - before_mw).clip(0, span_mw)
        falls_mw = np.vstack([all_alike_mw, in_order_mw])
        return list(high_mw - np.unique(falls_mw.round(12), axis=0))
