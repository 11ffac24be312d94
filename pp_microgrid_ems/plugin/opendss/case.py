"""An imported circuit as a case folder."""

from __future__ import annotations

from pathlib import Path

import pandapower as pp
import pandas as pd

from ...data.packing import replace_file
from ...inputs.tables import Net
from .shapes import START


def write_case(net: Net, folder: Path) -> None:
    """The load shapes move from the net to profiles.csv. With none, the loads follow a flat day."""
    if "profiles" in net:
        (profiles,) = net.pop("profiles").values()
    else:
        profiles = pd.DataFrame({"time": pd.date_range(START, periods=24, freq="h")})
        if len(net["load"]):
            profiles["load"] = 1.0
            net["load"]["profile"] = "load"
    replace_file(folder / "net.json", pp.to_json(net))
    replace_file(folder / "profiles.csv", profiles.to_csv(index=False))
