"""Equations that come in parts: the streaming classes, and the state that Dask shares."""

import math
import os
import sys
import threading
import weakref
from typing import Any

import numpy as np

from .._inputs import kernel_dtype
from .._types import Array, Shape

_streams: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class Stream:
    """It changes under its lock, and its pickled state never shows a change half made."""

    def __init__(self, n: Any, least: int, dtype: Any) -> None:
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < least:
            raise ValueError(f"n must be a whole number that is {least} or more, not {n!r}.")
        if n > sys.maxsize // 32:
            raise ValueError(f"n is {n}, which is more unknowns than any memory can hold.")
        self._n, self._dtype = int(n), kernel_dtype(np.dtype(dtype), "dtype")
        self._lock = threading.RLock()
        _streams[id(self)] = self

    def _as_block(self, rows: Array, b: Array, known: Shape | None) -> tuple[Array, Array, Shape]:
        """One equation or more, as two matrices; and the shape of a row of b, `known` if it is."""
        n, lead = self._n, rows.ndim - 1
        if lead not in (0, 1) or rows.shape[-1] != n:
            raise ValueError(f"rows has shape {rows.shape}, but must be ({n},) or (m, {n}).")
        shape = b.shape[lead:]
        if b.shape[:lead] != rows.shape[:lead] or len(shape) > 1:
            raise ValueError(
                f"rows has shape {rows.shape} and b has shape {b.shape}, which do not fit: "
                "b needs one number, or one row of numbers, for each equation."
            )
        if known is not None and math.prod(shape) != math.prod(known):
            raise ValueError(
                f"b has shape {b.shape}, which gives {math.prod(shape)} right sides; "
                f"the equations so far have {math.prod(known)}."
            )
        for name, array in ("rows", rows), ("b", b):
            if array.dtype.kind == "c" and self._dtype.kind != "c":
                raise TypeError(f"{name} is complex, but this solver's dtype is {self._dtype}.")
        block = rows if lead else rows[None]
        return block, b.reshape(len(block), math.prod(shape)), shape if known is None else known


def _recover() -> None:
    """Only the forking thread lives on, so undo whatever another had begun."""
    for stream in list(_streams.values()):
        if stream._lock.acquire(blocking=False):
            stream._lock.release()
        else:
            stream._lock = threading.RLock()
            stream.__setstate__(stream.__getstate__())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_recover)
