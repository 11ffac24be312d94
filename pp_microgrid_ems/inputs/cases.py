"""Case folders: a net, its profiles and its settings."""

from __future__ import annotations

import os
import tomllib
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..data.errors import InputError, suggestion
from ..data.limits import PICKLE_SUFFIXES, refuse_unless_plain

if TYPE_CHECKING:
    import pandas as pd

    from ..data.settings import Settings

_SUFFIXES = {"net": ".json", "profiles": ".csv", "forecast": ".csv"}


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
    folder = Path(name_or_folder)
    bundled = bundled_cases()
    if str(name_or_folder) in bundled and not any(folder.glob("net.*")):
        return bundled[str(name_or_folder)]
    if not folder.is_dir():
        raise InputError(
            f'There is no case "{name_or_folder}".{suggestion(str(name_or_folder), bundled)} '
            f"Give a folder with net.json and profiles.csv, or one of: {', '.join(bundled)}."
        )
    return folder


def find_file(folder: Path, stem: str) -> Path | None:
    """A pickle is found only if nothing else is, so that its reader can say why it is not opened."""
    plain = [file for suffix in (_SUFFIXES[stem], ".xlsx") if (file := folder / f"{stem}{suffix}").is_file()]
    if len(plain) > 1:
        raise InputError(f"{folder}: there are both {plain[0].name} and {plain[1].name}. Keep one.")
    pickles = [file for suffix in PICKLE_SUFFIXES if (file := folder / f"{stem}{suffix}").is_file()]
    return next(iter(plain + pickles), None)


def load_case(
    name_or_folder: str | os.PathLike[str], tz: str | None = None, *, dayfirst: bool | None = None
) -> Case:
    """Open a bundled case by name, or a folder with net.json, profiles.csv and perhaps settings.toml.

    The net and the profiles may also be .xlsx files. `tz` and `dayfirst` are `read_profiles`'.
    """
    # Imported here, so that listing the cases does not wait for pandapower.
    from ..data.settings import Settings
    from .net_files import read_net_file
    from .profile_files import decode, read_profiles

    folder = case_folder(name_or_folder)

    def required(stem: str) -> Path:
        if found := find_file(folder, stem):
            return found
        raise InputError(
            f"{folder}: {stem}{_SUFFIXES[stem]} is missing. A case needs net.json and profiles.csv."
        )

    net_file = required("net")
    profiles_file = required("profiles")
    file = folder / "settings.toml"
    keys = {}
    if file.exists():
        refuse_unless_plain(file)
        try:
            keys = tomllib.loads(decode(file.read_bytes()))
        except (OSError, ValueError) as error:
            raise InputError(f"{file}: cannot be read ({error}). Write it as TOML.") from None
    settings = Settings(**keys)
    return Case(read_net_file(net_file), read_profiles(profiles_file, tz, dayfirst=dayfirst), settings)
