"""Case folders: a net, its profiles and its settings."""

from __future__ import annotations

import os
import tomllib
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..data.errors import InputError, suggestion
from ..data.limits import PICKLE_SUFFIXES, refuse_unless_plain

if TYPE_CHECKING:
    import pandas as pd

    from ..data.settings import Settings
    from .profiles.options import Options

_SUFFIXES = {"net": ".json", "profiles": ".csv", "forecast": ".csv", "sessions": ".csv"}


class Case(NamedTuple):
    net: Any
    profiles: pd.DataFrame
    settings: Settings


def bundled_cases() -> dict[str, Path]:
    """In a checkout they lie beside the package, and once installed in a package of their own."""
    folders: list[Path] = []
    checkout = Path(__file__).parents[2]
    if (checkout / "pyproject.toml").exists():
        folders.append(checkout / "networks")
    installed = find_spec("pp_microgrid_ems_networks")
    if installed and installed.submodule_search_locations:
        folders += map(Path, installed.submodule_search_locations)
    cases = {}
    # Of two cases with one name, that of the earlier folder is kept.
    for folder in reversed(folders):
        for file in sorted(folder.glob("*/net.json")):
            cases[file.parent.name] = file.parent
    return cases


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
    plain = _existing(folder, stem, (_SUFFIXES[stem], ".xlsx"))
    if len(plain) > 1:
        raise InputError(f"{folder}: there are both {plain[0].name} and {plain[1].name}. Keep one.")
    found = plain or _existing(folder, stem, PICKLE_SUFFIXES)
    return found[0] if found else None


def _existing(folder: Path, stem: str, suffixes: tuple[str, ...]) -> list[Path]:
    files = [folder / f"{stem}{suffix}" for suffix in suffixes]
    return [file for file in files if file.is_file()]


def _required_file(folder: Path, stem: str) -> Path:
    file = find_file(folder, stem)
    if file is None:
        raise InputError(
            f"{folder}: {stem}{_SUFFIXES[stem]} is missing. A case needs net.json and profiles.csv."
        )
    return file


def load_case(
    name_or_folder: str | os.PathLike[str], tz: str | None = None, *, dayfirst: bool | None = None
) -> Case:
    """Open a bundled case by name, or a folder with net.json, profiles.csv and perhaps settings.toml.

    The net and the profiles may also be .xlsx files. The [profiles] section of settings.toml has the
    options of `read_profiles`. `tz` and `dayfirst` override those in it. The cars' sessions in a
    sessions.csv are added to the net.
    """
    # Imported here, so that listing the cases does not wait for pandapower.
    from ..data.settings import Settings
    from .net_files import read_net_file
    from .profiles.reading import read_file
    from .session_files import add_sessions, read_sessions

    folder = case_folder(name_or_folder)
    net_file = _required_file(folder, "net")
    profiles_file = _required_file(folder, "profiles")
    settings = Settings(**{key: value for key, value in _keys(folder).items() if key != "profiles"})
    net = read_net_file(net_file)
    options = _profile_options(folder, tz, dayfirst)
    profiles = read_file(profiles_file, options)
    if sessions_file := find_file(folder, "sessions"):
        add_sessions(net, read_sessions(sessions_file, options))
    return Case(net, profiles, settings)


def load_forecast(folder: Path, file: Path, tz: str | None, dayfirst: bool | None) -> pd.DataFrame:
    """A forecast is read as the case's profiles are."""
    from .profiles.reading import read_file

    return read_file(file, replace(_profile_options(folder, tz, dayfirst), is_forecast=True))


def _keys(folder: Path) -> dict[str, Any]:
    from .profiles.sheets import decode

    file = folder / "settings.toml"
    if not file.exists():
        return {}
    refuse_unless_plain(file)
    try:
        return tomllib.loads(decode(file.read_bytes()))
    except (OSError, ValueError) as error:
        raise InputError(f"{file}: cannot be read ({error}). Write it as TOML.") from None


def _profile_options(folder: Path, tz: str | None, dayfirst: bool | None) -> Options:
    from .profiles.options import checked_options

    place = f"{folder / 'settings.toml'}, [profiles]"
    section = _keys(folder).get("profiles", {})
    if not isinstance(section, dict):
        raise InputError(
            f"{place}: it is {section!r}, and not a section. Write the options below [profiles]."
        )
    given = {name: value for name, value in (("tz", tz), ("dayfirst", dayfirst)) if value is not None}
    return checked_options(section | given, place if section else str(folder))
