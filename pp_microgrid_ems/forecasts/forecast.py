"""What is expected at some time, and how the future may differ from it."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..data.horizon import DAY_S
from ..data.settings import UncertaintySettings
from ..inputs.sessions import Sessions
from ..inputs.tables import Tables
from ..inputs.timeline import Source, Timeline
from ..inputs.values import Key, Values
from .correction import Correction


@dataclass(frozen=True)
class Forecast:
    """The user's own `scenarios`, if there are any, take the place of draws from the `spreads`."""

    expected: Timeline
    spreads: Sequence[Source] = ()
    scenarios: Sequence[Source] = ()
    # Spreads that size the margins if the forecast states none. No scenarios are drawn from them.
    typical_spreads: Sequence[Source] = ()
    # Of persistence: the days before yesterday, each as if it were to come again.
    earlier_days: Sequence[Timeline] = ()
    correction: Correction = field(default_factory=Correction)
    # When cars are expected to come and go.
    sessions: Sessions | None = None

    def window(self, tables: Tables, edges_s: np.ndarray, present: Values | None = None) -> Values:
        """The expected values, corrected by the last measurement."""
        return self.correction.applied_to(self.expected.window(tables, edges_s, present), edges_s)

    def error_samples(self, tables: Tables, edges_s: np.ndarray) -> Values:
        """For one step: its expected values, and then each scenario, or each series at its deviation."""
        mean = self.expected.window(tables, edges_s)
        spreads = () if self.scenarios else self.spreads or self.typical_spreads
        profiled = Timeline([*self.expected.sources, *spreads]).profiled
        if self.scenarios:
            windows = [mean, *(self._scenario(scenario, tables, edges_s) for scenario in self.scenarios)]
            return Values(tables, len(windows), profiled, partial(_stacked, windows))
        counts = [spread.data.shape[1] for spread in spreads]
        draws = np.split(np.eye(sum(counts) + 1)[:, 1:], np.cumsum(counts), axis=1)
        deviations = _deviations(spreads, draws, mean, edges_s)
        if self.spreads:
            # They describe the forecast before its correction, unlike the typical ones.
            deviations = {key: std * self.correction.remaining_share(key) for key, std in deviations.items()}
        return Values(tables, sum(counts) + 1, profiled, partial(_shifted, mean, deviations, sum(counts) + 1))

    def on_earlier_days(self, tables: Tables, edges_s: np.ndarray) -> Values:
        """These steps, for each of the `earlier_days` in turn."""
        windows = [day.window(tables, edges_s) for day in self.earlier_days]
        return Values(
            tables, len(windows) * windows[0].steps, self.expected.profiled, partial(_stacked, windows)
        )

    def _scenario(self, scenario: Source, tables: Tables, edges_s: np.ndarray) -> Values:
        """A scenario takes the place of the last source, which is the expected forecast."""
        return Timeline([*self.expected.sources[:-1], scenario]).window(tables, edges_s)

    def uncertain(self) -> Iterator[tuple[Key, int]]:
        """The cells in which scenarios differ."""
        if self.scenarios:
            ranges = np.ptp([scenario.data for scenario in self.scenarios], axis=0)
            yield from _cells(self.scenarios[0], ranges.any(axis=0))
        else:
            for spread in self.spreads:
                yield from _cells(spread, spread.data.any(axis=0))

    def futures(self, mean: Values, edges_s: np.ndarray, settings: UncertaintySettings) -> Iterator[Values]:
        """The values in each scenario. Switches and outages are as in the `mean` in all of them."""
        profiled = Timeline([*self.expected.sources, *self.spreads]).profiled
        if self.scenarios:
            for scenario in self.scenarios:
                values = self.correction.applied_to(self._scenario(scenario, mean.tables, edges_s), edges_s)

                yield Values(mean.tables, mean.steps, profiled, partial(_supplied, mean, values))
            return
        draws = [
            np.column_stack([_draws(name, settings) for name in spread.names]) for spread in self.spreads
        ]
        deviations = _deviations(self.spreads, draws, mean, edges_s)

        for number in range(settings.scenarios):
            yield Values(mean.tables, mean.steps, profiled, partial(_drawn, mean, deviations, number))


def _deviations(
    spreads: Sequence[Source], draws: Sequence[np.ndarray], mean: Values, edges_s: np.ndarray
) -> dict[Key, np.ndarray]:
    """For each column with a spread, the deviations from the mean, (scenario, step, row).

    `draws` has an array of (scenario, series) for each spread, in standard deviations.
    """
    deviations: dict[Key, np.ndarray] = {}
    for spread, drawn in zip(spreads, draws, strict=False):
        std_by_step = spread.weights(edges_s) @ spread.data
        for key, binding in spread.bindings.items():
            name, column = key
            table = mean.tables[name]
            if not mean.tables.schema[name][column].may_be_uncertain:
                continue
            factor = np.where(binding.is_relative, table[column][binding.rows], 1)
            std = std_by_step[:, binding.series] * factor
            if key not in deviations:
                deviations[key] = np.zeros((len(drawn), mean.steps, len(table)))
            deviations[key][..., binding.rows] = drawn[:, None, binding.series] * std
    return deviations


def _shifted(mean: Values, deviations: dict[Key, np.ndarray], count: int, key: Key) -> np.ndarray:
    name, column = key
    expected = mean(mean.tables[name], column).repeat(count, axis=0)
    if key not in deviations:
        return expected
    # Towards zero, where no rating cuts the deviation off.
    is_large = np.abs(expected) >= np.abs(deviations[key][:, 0])
    return expected + np.where(is_large, -1, 1) * deviations[key][:, 0]


def _stacked(windows: Sequence[Values], key: Key) -> np.ndarray:
    name, column = key
    return np.concatenate([values(values.tables[name], column) for values in windows])


def _cells(source: Source, is_uncertain: Any) -> Iterator[tuple[Key, int]]:
    """The cells that follow one of the source's uncertain series."""
    for key, binding in source.bindings.items():
        for row in binding.rows[is_uncertain[binding.series]].tolist():
            yield key, row


def _supplied(mean: Values, scenario: Values, key: Key) -> np.ndarray:
    name, column = key
    table = mean.tables[name]
    expected = mean(table, column)
    return expected if expected.dtype == bool else scenario(table, column)


def _drawn(mean: Values, deviations: dict[Key, np.ndarray], number: int, key: Key) -> np.ndarray:
    name, column = key
    expected = mean(mean.tables[name], column)
    if key not in deviations:
        return expected
    drawn = expected + deviations[key][number]
    # A power keeps its sign.
    return np.where(expected < 0, np.minimum(drawn, 0), np.maximum(drawn, 0))


def _draws(name: str, settings: UncertaintySettings) -> np.ndarray:
    """A normal draw from each of as many equally likely ranges, brought to mean 0 and deviation 1."""
    count = settings.scenarios
    random = random_for(name, settings.seed)
    ranges = random.permutation(count)
    within_range = random.uniform(1e-9, 1 - 1e-9, count)
    draws = ndtri((ranges + within_range) / count)
    return (draws - draws.mean()) / (draws.std() or 1.0)


def random_for(name: str, seed: int) -> np.random.Generator:
    """Each series has a generator of its own, so that adding one leaves the others' numbers as they were."""
    return np.random.default_rng([seed, zlib.crc32(name.lower().encode())])


def persisting(source: Source, tables: Tables, now_s: float, days_ago: int = 1) -> Source:
    """24 past hours again, and the last value where they are not known. Switches stay as they stand."""
    past_s = source.cuts_s(now_s - DAY_S * np.array([days_ago, days_ago - 1]))
    middles_s = (past_s[:-1] + past_s[1:]) / 2
    is_unknown = middles_s < source.edges_s[0]
    times_s = np.where(is_unknown, now_s - 1e-4, middles_s)
    data = with_present_switches(source, tables, now_s, source.data[source.rows_at(times_s)])
    return replace(source, edges_s=np.round(past_s + days_ago * DAY_S, 3), data=data)


def with_present_switches(source: Source, tables: Tables, now_s: float, data: np.ndarray) -> np.ndarray:
    """`data`, a forecast of the source, in which each switch and tap is then set as it stands."""
    for (name, column_name), binding in source.bindings.items():
        column = tables.schema[name][column_name]
        if isinstance(column.default, bool) or column.stepwise:
            present = source.data[source.rows_at(np.array([now_s]))]
            data[:, binding.series] = present[:, binding.series]
    return data


def typical_spread(persisted: Source) -> Source:
    """Once the last error is corrected for, there remain the changes of today and of yesterday in a step."""
    changes = np.diff(persisted.data, axis=0, prepend=persisted.data[:1])
    std = np.sqrt(2 * np.mean(changes**2, axis=0, keepdims=True))
    return replace(persisted, edges_s=persisted.edges_s[[0, -1]], data=std)
