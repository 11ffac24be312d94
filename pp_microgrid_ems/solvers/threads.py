"""BLAS on one thread while an OPF is solved.

Its dense products are too small to share. Where the cores are busy, threads would wait for each
other and double the time. Their number would also decide how a sum is rounded.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    with _libraries().limit(limits=1):
        yield
