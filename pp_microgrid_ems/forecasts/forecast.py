"""What is expected at some time, and how the future may differ from it."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..data.horizon import DAY_S
from ..data.settings import UncertaintySettings
from ..inputs.tables import Tables
from ..inputs.timeline import Source, Timeline
from ..inputs.values import Key, Values


@dataclass(frozen=True)
class Forecast:
    """The user's own `scenarios`, if there are any, take the place of draws from the `spreads`."""

    expected: Timeline
    spreads: Sequence[Source] = ()
    scenarios: Sequence[Source] = ()

    def uncertain(self) -> Iterator[tuple[Key, int]]:
        """The cells in which scenarios differ."""
        doubts: list[tuple[Source, Any]] = [(spread, spread.data.any(axis=0)) for spread in self.spreads]
        if self.scenarios:
            doubts = [(self.scenarios[0], np.ptp([s.data for s in self.scenarios], axis=0).any(axis=0))]
        for source, is_uncertain in doubts:
            for key, binding in source.bindings.items():
                yield from ((key, row) for row in binding.rows[is_uncertain[binding.series]].tolist())

    def futures(self, mean: Values, edges_s: np.ndarray, settings: UncertaintySettings) -> Iterator[Values]:
        """The values in each scenario. Switches and outages are as in the `mean` in all of them."""
        profiled = Timeline([*self.expected.sources, *self.spreads]).profiled
        if self.scenarios:
            for scenario in self.scenarios:
                values = Timeline([*self.expected.sources[:-1], scenario]).window(mean.tables, edges_s)
                yield Values(mean.tables, mean.steps, profiled, partial(_supplied, mean, values))
            return
        deviations: dict[Key, np.ndarray] = {}
        for spread in self.spreads:
            by_step = spread.weights(edges_s) @ spread.data
            draws = np.column_stack([_draws(name, settings) for name in spread.names])
            for (name, column), binding in spread.bindings.items():
                table = mean.tables[name]
                sizes = by_step[:, binding.series] * np.where(
                    binding.is_relative, table[column][binding.rows], 1
                )
                blank = np.zeros((settings.scenarios, mean.steps, len(table)))
                deviations.setdefault((name, column), blank)[..., binding.rows] = (
                    draws[:, None, binding.series] * sizes
                )
        for number in range(settings.scenarios):
            yield Values(mean.tables, mean.steps, profiled, partial(_drawn, mean, deviations, number))


def _supplied(mean: Values, scenario: Values, key: Key) -> np.ndarray:
    expected = mean(mean.tables[key[0]], key[1])
    return expected if expected.dtype == bool else scenario(mean.tables[key[0]], key[1])


def _drawn(mean: Values, deviations: dict[Key, np.ndarray], number: int, key: Key) -> np.ndarray:
    """A power keeps its sign."""
    expected = mean(mean.tables[key[0]], key[1])
    if key not in deviations or not mean.tables.schema[key[0]][key[1]].may_be_uncertain:
        return expected
    drawn = expected + deviations[key][number]
    return np.where(expected < 0, np.minimum(drawn, 0), np.maximum(drawn, 0))


def _draws(name: str, settings: UncertaintySettings) -> np.ndarray:
    """A normal draw from each of as many equally likely ranges, brought to mean 0 and deviation 1."""
    count = settings.scenarios
    random = random_for(name, settings.seed)
    draws = ndtri((random.permutation(count) + random.uniform(1e-9, 1 - 1e-9, count)) / count)
    return (draws - draws.mean()) / (draws.std() or 1.0)


def random_for(name: str, seed: int) -> np.random.Generator:
    """Each series has a generator of its own, so that adding one leaves the others' numbers as they were."""
    return np.random.default_rng([seed, zlib.crc32(name.lower().encode())])


def persisting(source: Source, tables: Tables, now_s: float) -> Source:
    """The last 24 hours again, and the last value where they are not known. Switches stay as they stand."""
    past_s = source.cuts_s(np.array([now_s - DAY_S, now_s]))
    middles_s = (past_s[:-1] + past_s[1:]) / 2
    data = source.data[source.rows_at(np.where(middles_s < source.edges_s[0], now_s - 1e-4, middles_s))]
    for (name, column), binding in source.bindings.items():
        if isinstance(tables.schema[name][column].default, bool) or tables.schema[name][column].stepwise:
            data[:, binding.series] = source.data[source.rows_at(np.array([now_s]))][:, binding.series]
    return replace(source, edges_s=np.round(past_s + DAY_S, 3), data=data)
