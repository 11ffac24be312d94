"""Nets from pandapower's JSON and Excel files, with no way for a file to run code."""

from __future__ import annotations

import json
from contextlib import closing
from pathlib import Path
from typing import Any

import pandapower as pp
from openpyxl import load_workbook

from ..data.errors import InputError
from ..data.limits import refuse_unless_plain
from . import net_classes
from .profiles.sheets import decode

_MOST_COLUMNS = 500


def read_net_file(file: Path) -> Any:
    refuse_unless_plain(file)
    try:
        net = _from_excel(file) if file.suffix == ".xlsx" else _from_json(file)
    except InputError:
        raise
    except net_classes.NotAllowedError as error:
        raise InputError(
            f"{file}: {error}. That is not allowed, since a case runs no code. "
            "Drop that object or, if you trust the file, open it with pandapower."
        ) from None
    except Exception as error:  # pandapower raises all kinds, UserWarning among them.
        raise InputError(f"{file}: cannot be read ({error}). Save the net with pandapower.to_json.") from None
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{file}: this is not a pandapower net. Save the net with pandapower.to_json.")
    return net


def _from_json(file: Path) -> Any:
    net = net_classes.loads(decode(file.read_bytes()))
    if type(net) is dict and "bus" in net:
        # Early releases of pandapower saved the tables alone.
        net = pp.from_json_dict(net)
    if isinstance(net, pp.pandapowerNet):
        pp.convert_format(net, donot_open_newer=True)
    return net


def _from_excel(file: Path) -> Any:
    """pandapower decodes some cells as JSON and takes no other decoder, so ours tries all cells first."""
    with closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as workbook:
        for sheet in workbook.worksheets:
            sheet.reset_dimensions()
            for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
                if any(cell is not None for cell in cells[_MOST_COLUMNS:]):
                    # pandas would make every row as wide as this one.
                    raise InputError(
                        f'{file}, sheet "{sheet.title}", line {line}: a cell lies beyond column '
                        f"{_MOST_COLUMNS}, far outside the table. Clear it."
                    )
                for cell in cells:
                    if isinstance(cell, str) and net_classes.is_json(cell):
                        _try_to_decode(cell)
    return pp.from_excel(str(file))


def _try_to_decode(cell: str) -> None:
    try:
        net_classes.loads(cell)
    except json.JSONDecodeError as error:
        # A name such as "[old] feeder" is no JSON. A fault within an object could hide what follows it.
        if error.doc != cell:
            raise
