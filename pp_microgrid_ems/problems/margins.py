"""Room in the engines and the stores for the forecast's error, up and down."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, parameter, total
from ..algebra.program import Inputs
from ..forecasts.errors import ErrorSpread
from ..model.dispatch import Dispatch, OfStep
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..powerflow.reading import TOLERANCE

# What a MWh of missing margin costs, as a multiple of the dearest energy. It pays for a start.
_PRICE_OF_SHORTAGE = 8.0


class BalanceMargins:
    """They are apart from the spinning reserve, which may be used to meet them.

    A margin is the EMS's own caution and no limit of the user's, so a shortage has a price and no message.
    """

    def __init__(self, grid: Microgrid, dispatch: Dispatch, block: Any) -> None:
        self._grid = grid
        self._dispatch = dispatch
        self._block = block
        steps = dispatch.steps
        islands = range(len(dispatch.islands))
        units = grid.units
        self._stores = {
            int(storage.numbers[row]): (storage, row)
            for storage in grid.storages
            for row in storage.planned
            if units.is_storage[storage.numbers[row]]
        }
        self._add_stores()
        is_source = (units.is_fuelled | units.is_curtailable) & (units.injects > 0)
        block.up_mw = parameter(steps, islands)
        block.down_mw = parameter(steps, islands)
        block.eur_per_mwh = parameter()
        block.short_up_mw = pyo.Var(steps, islands, bounds=(0, None))
        block.short_down_mw = pyo.Var(steps, islands, bounds=(0, None))

        def room_mw(t: int, k: int, of_source: OfStep, of_store: Any) -> Expr:
            members = dispatch.islands.units_in[k]
            sources_mw = total(of_source(t, u) for u in members if is_source[u])
            return sources_mw + total(of_store[t, u] for u in members if u in self._stores)

        @block.Constraint(steps, islands)
        def up(b: Any, t: int, k: int) -> Expr:
            return room_mw(t, k, dispatch.headroom, b.release_mw) + b.short_up_mw[t, k] >= b.up_mw[t, k]

        @block.Constraint(steps, islands)
        def down(b: Any, t: int, k: int) -> Expr:
            return room_mw(t, k, dispatch.footroom, b.intake_mw) + b.short_down_mw[t, k] >= b.down_mw[t, k]

    def _add_stores(self) -> None:
        """A store's room is limited by its power, and by the energy for as long as the set-points stand."""
        dispatch = self._dispatch
        block = self._block
        index = dispatch.steps, list(self._stores)
        block.release_mw = pyo.Var(*index, bounds=(0, None))
        block.intake_mw = pyo.Var(*index, bounds=(0, None))

        def lasting_h(t: int) -> float:
            last_followed = max(dispatch.followed_steps, 1) - 1
            return float(dispatch.horizon.edges_s[min(t, last_followed) + 1]) / 3600

        @block.Constraint(*index)
        def release_power(b: Any, t: int, u: int) -> Expr:
            return b.release_mw[t, u] <= dispatch.footroom(t, u)

        @block.Constraint(*index)
        def intake_power(b: Any, t: int, u: int) -> Expr:
            return b.intake_mw[t, u] <= dispatch.headroom(t, u)

        @block.Constraint(*index)
        def release_energy(b: Any, t: int, u: int) -> Expr:
            storage, row = self._stores[u]
            own = dispatch.model.component(storage.NAME)
            drawn_mwh = b.release_mw[t, u] * lasting_h(t) / float(storage.discharge_efficiency[row])
            return own.energy_mwh[t, row] - drawn_mwh >= own.lowest_mwh[t, row]

        @block.Constraint(*index)
        def intake_energy(b: Any, t: int, u: int) -> Expr:
            storage, row = self._stores[u]
            own = dispatch.model.component(storage.NAME)
            return own.energy_mwh[t, row] + b.intake_mw[t, u] * lasting_h(t) <= own.highest_mwh[row]

    def shortage_eur(self) -> Expr:
        block = self._block
        short_mwh = total(
            self._dispatch.hours(t) * (block.short_up_mw[t, k] + block.short_down_mw[t, k])
            for t, k in block.short_up_mw
        )
        return block.eur_per_mwh * short_mwh

    def inputs(self, limits: OperatingLimits, spread: ErrorSpread) -> Inputs:
        islands = self._dispatch.islands
        margin_mw = spread.balance_margin_mw(limits, islands) * islands.is_present(limits)
        margin_mw = np.where(margin_mw > TOLERANCE * limits.power_scale_mw, margin_mw, -np.inf)
        price_eur_per_mwh = _PRICE_OF_SHORTAGE * limits.penalty_eur_per_mwh
        return {"up_mw": margin_mw, "down_mw": margin_mw, "eur_per_mwh": price_eur_per_mwh}

    def held_mw(self) -> dict[str, np.ndarray]:
        """In each step of the solved problem, over all islands."""
        return {f"margin_{way}_mw": self._held_mw(way).clip(0).sum(axis=1) for way in ("up", "down")}

    def opf_inputs(self, steps: int) -> Inputs:
        """The OPF holds what the unit commitment could. For more footroom it would waste power in losses."""
        inputs: Inputs = {f"margins.{way}_mw": self._held_mw(way)[:steps] for way in ("up", "down")}
        return inputs | {"margins.eur_per_mwh": self._dispatch.instance["margins.eur_per_mwh"]}

    def _held_mw(self, way: str) -> np.ndarray:
        instance = self._dispatch.instance
        return instance[f"margins.{way}_mw"] - instance[f"margins.short_{way}_mw"]
