"""Nets from pandapower's JSON and Excel files, with no way for a file to run code."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from ..data.errors import InputError
from ..data.limits import refuse_unless_plain
from .profile_files import decode

# pandapower imports every module that a file names, and only then checks what is made from it.
_TRUSTED_PACKAGES = {
    "pandapower",
    "pp_microgrid_ems",
    "pandas",
    "numpy",
    "builtins",
    "networkx",
    "geopandas",
    "shapely",
    "geojson",
}


def read_net_file(file: Path) -> Any:
    refuse_unless_plain(file)
    try:
        if file.suffix == ".xlsx":
            sheets = pd.read_excel(file, sheet_name=None, engine="openpyxl").values()
            cells = [sheet.select_dtypes(exclude="number").to_numpy().tolist() for sheet in sheets]
            _refuse_untrusted_modules(file, cells)
            net = pp.from_excel(str(file))
        else:
            text = decode(file.read_bytes())
            _refuse_untrusted_modules(file, text)
            net = pp.from_json_string(text, convert=True)
    except InputError:
        raise
    except Exception as error:  # pandapower raises all kinds, UserWarning among them.
        raise InputError(f"{file}: cannot be read ({error}). Save the net with pandapower.to_json.") from None
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{file}: this is not a pandapower net. Save the net with pandapower.to_json.")
    return net


def _refuse_untrusted_modules(file: Path, content: Any) -> None:
    for module in _modules(content):
        parts = str(module).split(".")
        if parts[0] not in _TRUSTED_PACKAGES or {"__main__", "test", "tests"} & set(parts):
            raise InputError(
                f'{file}: it names the module "{module}", and a case may not run code. '
                "Drop that object or, if you trust the file, open it with pandapower."
            )


def _modules(content: Any) -> Iterator[object]:
    """Every module that the content names. pandapower nests JSON as text within JSON, to any depth."""
    if isinstance(content, str) and content.lstrip()[:1] in ("{", "[", '"'):
        try:
            inner = json.loads(content, strict=False, object_pairs_hook=_pairs)
        except ValueError:
            # pandas' own parser takes some text that this one refuses.
            inner = None
            with suppress(ValueError):
                inner = pd.io.json.ujson_loads(content)
        yield from _modules(inner)
    elif isinstance(content, dict):
        yield from _modules(_pairs(content.items()))
    elif isinstance(content, tuple):
        key, value = content
        if key == "_object" and isinstance(value, str) and Path(value[:4096]).is_absolute():
            yield f"a table in {value}"
        if key == "_module":
            yield value
        else:
            yield from _modules(value)
    elif isinstance(content, list):
        for item in content:
            if isinstance(item, str | list | dict | tuple):
                yield from _modules(item)


def _pairs(pairs: Any) -> list[tuple[str, Any]]:
    """Unlike a dict, this hides no value behind a key that stands twice."""
    return list(pairs)
