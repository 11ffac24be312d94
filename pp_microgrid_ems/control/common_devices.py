"""The devices that the faster ways of taking a step know. A site with any other takes the general way."""

from __future__ import annotations

from ..devices.battery import Battery
from ..devices.converter import FlexibleLoad, Source
from ..devices.generator import Generator
from ..devices.hydrogen import HydrogenTank
from ..devices.induction import InductionGenerator
from ..devices.utility import Utility
from ..model.microgrid import Microgrid

# Their hooks take `SeparateSteps`. None goes by the clock, has a `STATE` or shares a limit with another.
_COMMON = Utility, Generator, Source, InductionGenerator, Battery, FlexibleLoad, HydrogenTank


def has_only_common_devices(grid: Microgrid) -> bool:
    """A subclass is another device. Storage that is not dispatched follows its profile by its state."""
    return (
        all(type(device) in _COMMON for device in grid.devices)
        and all(storage.is_dispatched.all() for storage in grid.storages)
        and not (grid.extensions or len(grid.tables["regulator"]))
    )
