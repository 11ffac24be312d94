"""Script variables, as in `var @kw=50`.

The engine never learns them. They are put in here, so that the import checks the values that really run.
"""

from __future__ import annotations

import re

# A name is a word of its own. It may have nodes after it, as in @bus.1.2.
_NAME = re.compile(r"""(?<![^\s,=|\[({"'])@[^\s,=|.^\])}"']+""")
# OpenDSS sets these itself, from the commands that an import skips.
_BUILT_IN = re.compile(r"@(last(|export|show|plot|redirect|compile)file|result)\b", re.IGNORECASE)


class Variables:
    def __init__(self) -> None:
        self._values: dict[str, str] = {}

    def define(self, name: str, value: str) -> None:
        self._values[name.lower()] = self.put_into(value)

    def put_into(self, text: str) -> str:
        """As in OpenDSS, a name that is not defined stays as it is."""
        return _NAME.sub(lambda name: self._values.get(name[0].lower(), name[0]), text)


def built_in_variable(text: str) -> str | None:
    found = _BUILT_IN.search(text)
    return found[0] if found else None
