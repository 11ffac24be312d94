"""pandapower's JSON decoder, held to a list of classes.

Each object is checked at the moment when pandapower would build it. So the list holds at any depth,
however the file nests or spells its text.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from typing import Any

from pandapower.io_utils import FromSerializableRegistry, PPJSONDecoder

_CONTROLLER = "pandapower.control.controller"
_CHARACTERISTIC = "pandapower.control.util.characteristic"


def _classes(names_by_module: dict[str, str]) -> set[tuple[str, str]]:
    return {(module, name) for module, names in names_by_module.items() for name in names.split()}


_TABLES = _classes(
    {"pandas": "DataFrame Series", "pandas.core.frame": "DataFrame", "pandas.core.series": "Series"}
)
# These hold their attributes as JSON within a text.
_OBJECTS = _classes(
    {
        "pp_microgrid_ems": "EMSControl",
        "pandapower.auxiliary": "pandapowerNet",
        "pandapower.control.basic_controller": "BasicCtrl Controller",
        f"{_CONTROLLER}.DERController.der_control": "DERController",
        f"{_CONTROLLER}.characteristic_control": "CharacteristicControl",
        f"{_CONTROLLER}.const_control": "ConstControl",
        f"{_CONTROLLER}.dmr_control": "DmrControl",
        f"{_CONTROLLER}.pq_control": "PQController",
        f"{_CONTROLLER}.shunt_control": "ShuntController DiscreteShuntController",
        f"{_CONTROLLER}.station_control": "BinarySearchControl DroopControl VDroopControl_local",
        f"{_CONTROLLER}.trafo.ContinuousTapControl": "ContinuousTapControl",
        f"{_CONTROLLER}.trafo.DiscreteTapControl": "DiscreteTapControl",
        f"{_CONTROLLER}.trafo.TapDependentImpedance": "TapDependentImpedance",
        f"{_CONTROLLER}.trafo.VmSetTapControl": "VmSetTapControl",
        f"{_CONTROLLER}.trafo_control": "TrafoController",
        _CHARACTERISTIC: "Characteristic",
        "pandapower.protection.basic_protection_device": "ProtectionDevice",
        "pandapower.protection.protection_devices.fuse": "Fuse",
        "pandapower.protection.protection_devices.ocrelay": "OCRelay",
        "pandapower.timeseries.data_source": "DataSource",
        "pandapower.timeseries.data_sources.frame_data": "DFData",
        "pandapower.timeseries.output_writer": "OutputWriter",
    }
)
_VALUES = _classes(
    {
        "builtins": "complex frozenset set tuple",
        "numpy": "array bool bool_ float16 float32 float64 longdouble intc uintc longlong ulonglong "
        "int8 int16 int32 int64 uint8 uint16 uint32 uint64",
        "pandas": "Index RangeIndex MultiIndex CategoricalIndex DatetimeIndex TimedeltaIndex",
        "networkx": "MultiGraph",
        "geopandas.geodataframe": "GeoDataFrame",
        "shapely": "Point LineString Polygon",
        f"{_CONTROLLER}.station_control": "ControlModusEnum",
        _CHARACTERISTIC: "SplineCharacteristic LogSplineCharacteristic",
    }
)
ALLOWED = _TABLES | _OBJECTS | _VALUES


class NotAllowedError(Exception):
    """The text names something that is not on the list. The message says what."""


def loads(text: str) -> Any:
    return json.loads(text, cls=PPJSONDecoder, registry_class=_ListedClasses)


class _ListedClasses(FromSerializableRegistry):
    obj: Any

    def __init__(self, obj: Any, d: Any, hook: Callable[..., Any], *more: Any, **options: Any) -> None:
        # pandapower decodes cells and array items with this hook, which would forget the list.
        super().__init__(obj, d, partial(hook, registry_class=_ListedClasses), *more, **options)

    def from_serializable(self) -> Any:
        named = str(self.module_name), str(self.class_name)
        if named not in ALLOWED:
            kind = f'function "{self.obj}"' if self.class_name == "function" else f'class "{self.class_name}"'
            raise NotAllowedError(f'it names the module "{self.module_name}" and its {kind}')
        content: Any = self.obj
        if named in _TABLES and not (isinstance(content, str) and is_json(content)):
            raise NotAllowedError("it names a table outside the file")
        if named in _OBJECTS:
            # pandapower would decode a text with a decoder of its own.
            self.obj = loads(content) if isinstance(content, str) else content
            if not isinstance(self.obj, dict):
                raise NotAllowedError(f"it has a {self.class_name} that holds no attributes")
        return super().from_serializable()


def is_json(text: str) -> bool:
    """Whether it begins as a JSON object or list does."""
    return text.lstrip().startswith(("{", "["))
