"""A step-voltage regulator's control, with line-drop compensation. Its settings are in the relay's volts."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..data.errors import Finding
from ..inputs.tables import Column, Table, Tables
from ..model.local_control import CONTROL_COLUMNS, LocalControl
from ..model.operating_point import OperatingPoint
from ..network.branches import SQRT3
from ..network.phases import coils
from ..network.windings import coil_voltages, is_wye, regulated_rows

_COILS = "first", "second", "third"
# As in OpenDSS, a regulator goes only this share of the way at a time, since others may move too.
_SHARE_OF_THE_WAY = 0.7


class RegulatorControl(LocalControl):
    NAME = "regulator_control"
    COLUMNS: ClassVar = {
        "regulator": (
            *CONTROL_COLUMNS,
            Column("vreg_v", positive=True),
            Column("band_v", 3.0, positive=True),
            Column("vlimit_v", np.inf, positive=True),
            Column("pt_ratio", 60.0, positive=True),
            Column("ct_primary_a", 300.0, positive=True),
            Column("r_ldc_v", 0.0),
            Column("x_ldc_v", 0.0),
            Column("sensed_coil", "first", choices=(*_COILS, "highest", "lowest")),
        )
    }
    STATE = "tap_pos", "steps_today"

    def select(self, tables: Tables) -> Table:
        rows = tables["regulator"]
        return rows.take(~np.isnan(rows["vreg_v"]) & rows["control_in_service"])

    @cached_property
    def _transformer_rows(self) -> np.ndarray:
        return regulated_rows(self.tables)[self.rows.positions]

    def _winding(self, row: int) -> tuple[Table, int, str]:
        return self.tables[self.rows["et"][row]], self._transformer_rows[row], self.rows["side"][row]

    def findings(self) -> Iterator[Finding]:
        for row, name in enumerate(self.rows["sensed_coil"]):
            transformers, position, _ = self._winding(row)
            if position >= 0 and name in _COILS[max(len(transformers["hv_coils"][position].split()), 1) :]:
                yield self.rows.finding(
                    row, "sensed_coil", f"its winding has no {name} coil.", "Name another."
                )

    def wanted_positions(self, point: OperatingPoint) -> np.ndarray:
        rows = self.rows
        steps = np.array([self._steps_needed(point, row) for row in range(len(rows))])
        moves = np.sign(steps) * np.maximum(np.floor(_SHARE_OF_THE_WAY * np.round(np.abs(steps))), 1)
        return np.clip(self.present(point) + moves, rows["tap_min"], rows["tap_max"])

    def _steps_needed(self, point: OperatingPoint, row: int) -> float:
        """To the middle of the band. It is 0 within the band, and for a regulator that is dead."""
        assert point.phases
        setting = {name: values[row] for name, values in self.rows.columns.items()}
        transformers, position, side = self._winding(row)
        connection = coils(transformers[f"{side}_coils"][position])
        bus = transformers[f"{side}_bus"][position]
        is_remote = setting["sensed_bus"] >= 0
        local_v = self._coil_v(point, bus, connection) / setting["pt_ratio"]
        sensed_v = local_v
        if is_remote:
            sensed_v = self._coil_v(point, setting["sensed_bus"], connection) / setting["pt_ratio"]
        extremes = {"highest": np.abs(sensed_v).argmax(), "lowest": np.abs(sensed_v).argmin()}
        coil = int((dict(zip(_COILS, range(3), strict=True)) | extremes)[setting["sensed_coil"]])

        network = point.limits.energisations[point.step].network
        branch = network.tap_changers[self.rows.positions[row]]
        sources = network.node_of_bus[self.units.bus[point.running & self.units.forms_grid]]
        # Fed from its own side, as in an island, it would run to its last tap in vain.
        if not (
            network.is_active[branch]
            and sensed_v[coil]
            and network.behind(self.rows.positions[row])[sources].any()
        ):
            return 0.0
        into_winding_mva = point.phases.end_currents_mva[2 * branch, min(connection[coil][0], 2)]
        load_a = -1000 * SQRT3 * into_winding_mva / self.tables["bus"]["vn_kv"][bus]
        drop_v = complex(setting["r_ldc_v"], setting["x_ldc_v"]) * load_a / setting["ct_primary_a"]
        boost_v = setting["vreg_v"] - abs(sensed_v[coil] - drop_v * (not is_remote))
        boost_v *= abs(boost_v) > setting["band_v"] / 2

        coil_v = 1000 * transformers[f"vn_{side}_kv"][position] / (SQRT3 if is_wye(connection) else 1)
        step_v = coil_v / setting["pt_ratio"] * setting["tap_step_percent"] / 100
        room_steps = np.floor((setting["vlimit_v"] - abs(local_v[0])) / step_v)
        return float(min(boost_v / step_v, room_steps))

    def _coil_v(self, point: OperatingPoint, bus: int, connection: list[tuple[int, int]]) -> np.ndarray:
        assert point.phases
        voltages = np.nan_to_num(point.phases.bus_voltages[bus])
        across = coil_voltages(connection, has_neutral=True)[:, : len(voltages)] @ voltages
        return across * 1000 * self.tables["bus"]["vn_kv"][bus] / SQRT3
