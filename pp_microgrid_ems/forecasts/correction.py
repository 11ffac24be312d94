"""How a plan starts from the last measurement: the forecast's latest error fades over the first hours."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..inputs.values import Key, Values

FADE_S = 3 * 3600.0
# What was learnt of the gain is forgotten over about this many steps.
_MEMORY_STEPS = 200
# The gain starts at 1, with the weight of this many steps.
_PRIOR_STEPS = 3.0
# The rows of a column's record.
_ERROR, _FORECAST, _COVARIANCE, _VARIANCE, _ERROR_SQUARED, _STEPS = range(6)


@dataclass(frozen=True)
class Correction:
    """`records` has, for each power that follows a profile, the last error and how well errors have lasted.

    The gain is the least-squares share of an error that was still there when the plan met the truth.
    So a forecast that already starts from the measurements is soon left alone.
    """

    # The middle of the step that was measured last.
    time_s: float = 0.0
    records: dict[str, np.ndarray] = field(default_factory=dict)

    def applied_to(self, values: Values, edges_s: np.ndarray) -> Values:
        if not self.records:
            return values
        follow = partial(self._corrected, values, edges_s)
        return Values(values.tables, values.steps, values.profiled, follow)

    def _corrected(self, values: Values, edges_s: np.ndarray, key: Key) -> np.ndarray:
        forecast = _column(values, key)
        record = self.records.get(".".join(key))
        if record is None:
            return forecast
        corrected = forecast + _gain(record) * self._lasting(record, forecast, edges_s)
        # A power takes no sign that neither the forecast nor the measurement has.
        measured = record[_FORECAST] + record[_ERROR]
        lowest = np.where((forecast < 0) | (measured < 0), -np.inf, 0)
        highest = np.where((forecast > 0) | (measured > 0), np.inf, 0)
        return corrected.clip(lowest, highest)

    def remaining_share(self, key: Key) -> np.ndarray | float:
        """Of each row's standard deviation, what the correction has so far left over."""
        record = self.records.get(".".join(key))
        if record is None:
            return 1.0
        gain = _gain(record)
        steps = record[_STEPS]
        removed = 2 * gain * record[_COVARIANCE] - gain**2 * record[_VARIANCE]
        share = np.divide(removed, record[_ERROR_SQUARED], out=0 * steps, where=removed > 0)
        return np.sqrt(1 - share * steps / (steps + _PRIOR_STEPS))

    def _lasting(self, record: np.ndarray, forecast: np.ndarray, edges_s: np.ndarray) -> np.ndarray:
        """The last error in later steps. It shrinks with the forecast, so that PV gives nothing at night."""
        middles_s = (edges_s[:-1] + edges_s[1:]) / 2
        faded = np.exp(-(middles_s - self.time_s).clip(0) / FADE_S)
        last_size = np.abs(record[_FORECAST])
        shrunk = np.divide(np.abs(forecast), last_size, out=np.ones(forecast.shape), where=last_size > 0)
        return record[_ERROR] * faded[:, None] * shrunk.clip(max=1)

    def after(self, forecast: Values, actual: Values, edges_s: np.ndarray, used: Correction) -> Correction:
        """With one more step. `forecast` is not corrected, and `used` is what the plan corrected it by."""
        records = {}
        for key in forecast.profiled:
            if not forecast.tables.schema[key[0]][key[1]].may_be_uncertain:
                continue
            name = ".".join(key)
            expected = np.nan_to_num(_column(forecast, key))
            measured = np.nan_to_num(_column(actual, key)[0])
            error = np.where(np.isclose(measured, expected[0], rtol=1e-9, atol=0), 0, measured - expected[0])
            if name not in self.records and not error.any():
                continue
            blank = np.zeros((6, len(error)))
            lasting = used._lasting(used.records.get(name, blank), expected, edges_s)[0]
            sums = self.records.get(name, blank)[_COVARIANCE:] * (1 - 1 / _MEMORY_STEPS)
            sums = sums + np.array([error * lasting, lasting**2, error**2, lasting != 0])
            records[name] = np.vstack([error, expected, sums])
        return Correction(float(edges_s.mean()), records)


def _gain(record: np.ndarray) -> np.ndarray:
    steps = record[_STEPS]
    learnt = np.divide(record[_COVARIANCE], record[_VARIANCE], out=0 * steps, where=record[_VARIANCE] > 0)
    return (steps * learnt.clip(0, 1) + _PRIOR_STEPS) / (steps + _PRIOR_STEPS)


def _column(values: Values, key: Key) -> np.ndarray:
    table, column = key
    return values(values.tables[table], column)
