"""Case folders: a net, its profiles and its settings."""

from __future__ import annotations

import os
import tomllib
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .errors import InputError, suggestion

if TYPE_CHECKING:
    import pandas as pd

    from .settings import Settings


class Case(NamedTuple):
    net: Any
    profiles: pd.DataFrame
    settings: Settings


def bundled_cases() -> dict[str, Path]:
    """In a checkout they lie beside the package, and once installed in a package of their own."""
    beside = Path(__file__).parents[2]
    installed = find_spec("pp_microgrid_ems_networks")
    folders = [beside / "networks"] if (beside / "pyproject.toml").exists() else []
    folders += map(Path, (installed.submodule_search_locations or ()) if installed else ())
    return {
        file.parent.name: file.parent
        for folder in folders[::-1]
        for file in sorted(folder.glob("*/net.json"))
    }


def case_folder(name_or_folder: str | os.PathLike[str]) -> Path:
    folder, bundled = Path(name_or_folder), bundled_cases()
    if str(name_or_folder) in bundled and not (folder / "net.json").exists():
        return bundled[str(name_or_folder)]
    if not folder.is_dir():
        raise InputError(
            f'There is no case "{name_or_folder}".{suggestion(str(name_or_folder), bundled)} '
            f"Give a folder with net.json and profiles.csv, or one of: {', '.join(bundled)}."
        )
    for name in ("net.json", "profiles.csv"):
        if not (folder / name).is_file():
            raise InputError(f"{folder}: {name} is missing. A case needs net.json and profiles.csv.")
    return folder


def load_case(name_or_folder: str | os.PathLike[str]) -> Case:
    """Open a bundled case by name, or a folder with net.json, profiles.csv and perhaps settings.toml."""
    # Imported here, so that listing the cases does not wait for pandapower.
    import pandapower as pp

    from .profile_files import read_profiles
    from .settings import Settings

    folder = case_folder(name_or_folder)
    try:
        net = pp.from_json(str(folder / "net.json"))
    except Exception as error:  # pandapower raises all kinds, UserWarning among them.
        raise InputError(
            f"{folder / 'net.json'}: cannot be read ({error}). Save the net with pandapower.to_json."
        ) from None
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"{folder / 'net.json'}: this is not a pandapower net. Save the net with pandapower.to_json."
        )
    file = folder / "settings.toml"
    try:
        keys = tomllib.loads(file.read_text("utf-8-sig")) if file.exists() else {}
    except (OSError, ValueError) as error:
        raise InputError(f"{file}: cannot be read ({error}). Write it as TOML, in UTF-8.") from None
    return Case(net, read_profiles(folder / "profiles.csv"), Settings(**keys))
