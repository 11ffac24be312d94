"""All units of all kinds, end to end, so that what they share is stated once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..inputs.tables import Tables
from ..inputs.values import Values
from .device import Unit


class Units:
    def __init__(self, devices: Sequence[Unit]) -> None:
        self.devices = list(devices)
        self.elements = [(device, row) for device in devices for row in range(len(device.rows))]
        first = 0
        for device in devices:
            device.numbers = first + np.arange(len(device.rows))
            first += len(device.rows)
        self.table = self.gather(lambda d: np.full(len(d.rows), d.rows.name, object))
        self.position = self.gather(lambda d: d.rows.positions, int)
        self.bus = self.gather(lambda d: d.rows["bus"], int)
        self.injects = self.gather(lambda d: np.full(len(d.rows), d.INJECTS))
        self.floor_mw = self.gather(lambda d: np.full(len(d.rows), d.FLOOR_MW))
        self.sn_mva = self.gather(lambda d: d.sn_mva)
        self.is_dispatched = self.gather(lambda d: d.is_dispatched, bool)
        self.forms_grid = self.gather(lambda d: d.forms_grid, bool)
        self.is_grounded = self.gather(lambda d: d.is_grounded, bool)
        self.is_two_way = self.gather(lambda d: d.is_two_way, bool)
        self.sets_q = self.gather(lambda d: d.sets_q, bool)
        self.is_utility = self.table == "ext_grid"
        self.is_machine = self.table == "gen"
        self.is_committable = self.column("committable", False)
        # As in pandapower's OPF, a gen or an ext_grid that is not controllable holds its own voltage.
        self.keeps_vm_pu = (self.is_utility | self.is_machine) & ~self.column("controllable", False)
        self.idle_loss_mw = self.column("loss_idle_mw", 0.0)
        self.loss_per_mva2 = self.column("loss_rated_mw", 0.0) / self.sn_mva**2
        # What each unit's share of a deviation goes by.
        max_p_mw = self.column("max_p_mw", 0.0)
        self.size_mva = np.where(np.isfinite(self.sn_mva), self.sn_mva, np.where(max_p_mw > 0, max_p_mw, 1.0))

    def __len__(self) -> int:
        return len(self.elements)

    def gather(self, of: Callable[[Unit], np.ndarray], dtype: Any = None) -> np.ndarray:
        """The devices' arrays joined along their last axis."""
        return np.concatenate([of(device) for device in self.devices], axis=-1, dtype=dtype)

    def column(self, name: str, otherwise: Any, tables: Tables | None = None) -> np.ndarray:
        """From the tables that the fleet was built on, or from a later reading of them."""
        if tables is None:
            return self.gather(lambda d: d.rows.get(name, otherwise))
        return self.values(Values(tables), name, otherwise)[0]

    def values(self, values: Values, name: str, otherwise: Any) -> np.ndarray:
        return self.gather(lambda d: values(d.rows, name, otherwise))

    def label(self, unit: int) -> str:
        device, row = self.elements[unit]
        return device.rows.label(row)

    def loss_mw(self, on: Any, current_squared: Any, unit: int | None = None) -> Any:
        """A converter's loss, from its mean squared current as a power of three phases."""
        if unit is None:
            return self.idle_loss_mw * on + self.loss_per_mva2 * current_squared
        return float(self.idle_loss_mw[unit]) * on + float(self.loss_per_mva2[unit]) * current_squared

    def output_mw(self, terminal_mw: np.ndarray, q_mvar: Any = 0.0, vm_pu: Any = 1.0) -> np.ndarray:
        """The output of running units, behind their losses, at balanced voltages."""
        squared = np.where(self.loss_per_mva2 > 0, (terminal_mw**2 + q_mvar**2) / vm_pu**2, 0.0)
        return terminal_mw + self.injects * self.loss_mw(1.0, squared)

    def terminal_mw(self, output_mw: np.ndarray, q_mvar: Any = 0.0) -> np.ndarray:
        """The inverse of `output_mw` at nominal voltage."""
        lossless = output_mw - self.injects * self.loss_mw(1.0, q_mvar**2)
        root = np.sqrt(np.maximum(1 + 4 * self.injects * self.loss_per_mva2 * lossless, 0))
        return 2 * lossless / (1 + root)
