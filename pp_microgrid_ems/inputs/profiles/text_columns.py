"""A column of a file's cells, kept in about as much memory as it takes in the file."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

# Stands in for a line break within a cell.
_INNER_BREAK = "\x1e"


class TextColumn:
    """Each of `blocks` is one string with a cell on each line. That takes a tenth of the memory."""

    def __init__(self, cells: Sequence[str] = ()) -> None:
        self.blocks: list[str] = []
        self._starts = [0]
        self._opened: tuple[int, list[str]] = (-1, [])
        if len(cells):
            self.extend(cells)

    def extend(self, cells: Sequence[str]) -> None:
        block = "\n".join(map(str.strip, cells))
        if block.count("\n") >= len(cells):
            block = "\n".join(cell.strip().replace("\n", _INNER_BREAK) for cell in cells)
        self.blocks.append(block)
        self._starts.append(len(self) + len(cells))

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, row: int) -> str:
        number = bisect_right(self._starts, row) - 1
        if self._opened[0] != number:
            self._opened = (number, self.blocks[number].split("\n"))
        return self._opened[1][row - self._starts[number]]

    def cells_by_block(self) -> Iterator[list[str]]:
        return (block.split("\n") for block in self.blocks)

    @property
    def is_empty(self) -> bool:
        return not any(block.strip() for block in self.blocks)

    def categories(self) -> pd.Categorical:
        """The cells, with each distinct text kept once."""
        found = joined(map(categorical, self.cells_by_block()))
        return found.rename_categories(lambda text: text.replace(_INNER_BREAK, "\n"))


def categorical(texts: Sequence[str]) -> pd.Categorical:
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object), validate=False)


def joined(blocks: Iterable[pd.Categorical]) -> pd.Categorical:
    return union_categoricals(list(blocks))
