"""Keep Python's garbage collector out of the way while large models are made or read."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_LARGE_BLOCK = 30 * 2**20  # bytes; glibc takes no notice of one above 32 MiB


@contextmanager
def paused_gc() -> Iterator[None]:
    """Collection passes over millions of live expression nodes cost more than making them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def keep_freed_memory() -> None:
    """Let the temporary vectors of each iteration use the pages of the last one.

    glibc hands freed memory back to the system, unless it has seen a larger block freed. Fetching
    those pages again and again would take up to a fifth of a solve.
    """
    np.empty(_LARGE_BLOCK, np.uint8)
