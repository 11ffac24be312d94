"""Identical engines, which the unit commitment counts rather than tells apart."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..inputs.tables import Varies
from ..model.operating_limits import OperatingLimits
from ..model.state import State


@dataclass(frozen=True)
class IdenticalEngines:
    """The first of each group stands for all of it: its commitment is a count, and its output their sum.

    Without ramps this loses nothing, and the solver need not search the permutations of one plan.
    """

    groups: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(cls, limits: OperatingLimits, marks: np.ndarray, distinct: Collection[int]) -> IdenticalEngines:
        """Engines whose `marks` differ are not identical, and the `distinct` ones are like no other."""
        tables = limits.demand.tables
        gen = tables["gen"]
        engines = np.flatnonzero(limits.units.is_machine)
        has_no_ramps = np.isinf(gen["ramp_up_mw_per_h"]) & np.isinf(gen["ramp_down_mw_per_h"])
        may_group = gen["committable"] & has_no_ramps
        may_group &= ~limits.values.follows_profile(gen, *gen.columns)
        may_group &= ~np.isin(engines, list(distinct))
        if may_group.sum() < 2:
            return cls()

        columns = [
            c.name for c in tables.schema["gen"].values() if c.varies in (Varies.NEVER, Varies.BY_PROFILE)
        ]
        prices = limits.costs.p.coefficients(limits.values)
        curves = dict(limits.costs.p.piecewise)
        groups = defaultdict(list)
        for row, u in zip(np.flatnonzero(may_group).tolist(), engines[may_group].tolist(), strict=True):
            table_row = repr([gen[name][row] for name in columns])
            arrays = prices[..., u], limits.available[:, u], curves.get(u, np.zeros(0)), marks[u]
            key = (table_row, *(array.tobytes() for array in arrays))
            groups[key].append(u)
        return cls(tuple(tuple(group) for group in groups.values() if len(group) > 1))

    @property
    def hidden(self) -> list[int]:
        return [unit for group in self.groups for unit in group[1:]]

    @property
    def counts(self) -> dict[int, int]:
        return {unit: len(group) if unit == group[0] else 0 for group in self.groups for unit in group}

    def fold(self, by_unit: np.ndarray) -> np.ndarray:
        """Each group's sum at its first unit, and 0 at the others."""
        folded = by_unit.astype(float)
        for group in map(list, self.groups):
            folded[..., group] = 0
            folded[..., group[0]] = by_unit[..., group].sum(axis=-1)
        return folded

    def unfold(self, counts: np.ndarray, state: State) -> np.ndarray:
        """Which units run, (step, unit). The engine that has been longest in its state switches first."""

        def switching_order(unit: int) -> tuple[float, int]:
            return -state.time_in_state_h[unit], -unit if state.running[unit] else unit

        running = counts > 0.5
        for group in map(list, self.groups):
            by_age = sorted(group, key=switching_order)
            on = [unit for unit in by_age if state.running[unit]]
            off = [unit for unit in by_age if not state.running[unit]]
            running[:, group] = False
            for t, count in enumerate(counts[:, group[0]].round().tolist()):
                while len(on) < count:
                    on.append(off.pop(0))
                while len(on) > count:
                    off.append(on.pop(0))
                running[t, on] = True
        return running

    def share(self, folded_mw: np.ndarray, running: np.ndarray) -> np.ndarray:
        """Each group's output in equal parts among those of it that run."""
        shared_mw = folded_mw.copy()
        for group in map(list, self.groups):
            on = running[:, group]
            shared_mw[:, group] = folded_mw[:, group[:1]] * on / on.sum(axis=1, keepdims=True).clip(1)
        return shared_mw
