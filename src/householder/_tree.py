"""The reduction of a matrix with few, long rows, in pieces that fit the cache.

Each piece of columns is reduced to its own small triangle. The triangles, side by side,
have the same L as the whole matrix, and are reduced in turn.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ._build import kernels
from ._reduction import Loaded, Reduction, load, padded
from ._types import Array, DType

_PIECE_BYTES = 1 << 19
_FEW_ROWS = 128


def _map(
    function: Callable[[int, int], Loaded], starts: list[int], stops: list[int], threads: int
) -> list[Loaded]:
    if threads > 1:
        # Imported here because it would double the time that importing householder takes.
        from concurrent.futures import ThreadPoolExecutor

        # A RuntimeError means that no thread can be started.
        with suppress(RuntimeError), ThreadPoolExecutor(threads) as pool:
            return list(pool.map(function, starts, stops))
    return list(map(function, starts, stops))


def join_triangles(triangles: list[Array], scales: list[Array]) -> tuple[Array, Array]:
    """Triangles side by side under one scale for each row, and that scale."""
    own = np.where([triangle.any(1) for triangle in triangles], scales, np.inf)
    scale = own.min(0)
    scale[scale == np.inf] = 1
    pieces = [t * (scale / s)[:, None] for t, s in zip(triangles, own, strict=True)]
    return np.concatenate(pieces, 1), scale


class Tree:
    """(row_scale * m) = L Q, for m no taller than wide. `root` holds L."""

    def __init__(self, m: Array, conjugated: bool, dtype: DType, scale: Array | None = None):
        rows, self.columns = m.shape
        length = max(_PIECE_BYTES // (rows * dtype.itemsize), 16 * rows) // 16 * 16
        count = self.columns // length
        edges = [*range(0, count * length, length), self.columns] if count > 1 else [0, m.shape[1]]
        # Pieces with few rows cannot occupy several threads, so each gets one.
        threads = min(kernels.thread_count(), count // 4) if rows <= _FEW_ROWS else 1

        def reduced(start: int, stop: int) -> Loaded:
            part, serial = m[:, start:stop], threads > 1
            loaded = load(part, dtype, conjugated=conjugated, row_scale=scale, serial=serial)
            kernels.reduce(loaded.reduction, serial)
            return loaded

        pieces = _map(reduced, edges[:-1], edges[1:], threads)
        self._starts, self._pieces = edges[:-1], [piece.reduction for piece in pieces]
        scales = [piece.row_scale for piece in pieces]
        self.is_finite = all(piece.is_finite for piece in pieces)
        self.root: Reduction = self._pieces[0]
        self.row_scale: Array = scales[0]
        if count > 1:
            joined, self.row_scale = join_triangles([p.lower() for p in self._pieces], scales)
            self._top = Tree(joined, False, dtype, np.ones(rows))
            self._heads = np.add.outer(self._starts, np.arange(rows)).ravel()
            self.root = self._top.root

    def reflect(self, rows: Array, backward: bool) -> None:
        """Multiply padded rows by Q^H, or by Q if `backward`, in place."""
        if backward:
            self._reflect_heads(rows, backward)
        for start, piece in zip(self._starts, self._pieces, strict=True):
            kernels.reflect(rows[:, start:], piece.columns, [piece], backward, False)
        if not backward:
            self._reflect_heads(rows, backward)

    def _reflect_heads(self, rows: Array, backward: bool) -> None:
        if len(self._pieces) > 1:
            heads = padded(rows[:, self._heads])
            self._top.reflect(heads, backward)
            rows[:, self._heads] = heads[:, : len(self._heads)]
