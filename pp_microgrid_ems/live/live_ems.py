"""The public face of live operation."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

from ..data.result import Result
from ..data.settings import Settings
from ..inputs.tables import Net
from .site_controller import SiteController


class LiveEMS:
    """Operates a real site, by the same step as `simulate`. The site keeps its own protection.

    `history` is like the profiles of a study, and may have gaps. Forecasts are learnt from it and from
    the measurements. With a `folder`, a new process goes on where the last stopped.
    """

    def __init__(
        self,
        net: Net,
        settings: Settings | None = None,
        *,
        history: Any = None,
        folder: str | os.PathLike[str] | None = None,
        constraints: Callable[[Any], Any] | None = None,
    ) -> None:
        self._controller = SiteController(net, settings, history, folder, constraints)

    def step(self, now: Any, measurements: Mapping[str, Any], forecast: Any = None) -> Result:
        """Plan from `now`. The first row of the result is the set-points to send, and the rest the plan.

        `measurements` has the profiles' names, and state such as "storage.0.soc_percent".
        A series that `forecast` lacks is learnt. A call that raises `InputError` changes nothing.
        """
        return self._controller.step(now, measurements, forecast).result
