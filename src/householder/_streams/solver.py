"""`StreamingSolver`, with its pickle format. src/native/square/stream.pxd has the method."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._compiled import driver
from .._errors import default_tolerance, refusal, require_finite
from .._inputs import as_numbers, tolerance
from .._pickles import Stored
from .._types import Array, Integer, Real, Shape
from . import Stream
from .storage import LQ, as_solution, blank_rows

# Raise it with any change to the state, and migrate every older one in __setstate__.
# Version 1 had no number: it is the attributes of the object, among them a `_State`.
FORMAT_VERSION = 2
_PROBES, _SEGMENT = driver.STREAM_PROBES, driver.STREAM_SEGMENT


class _State(NamedTuple):
    rank: int
    rcond: float
    # Each has room for all its rows, of which those before `rank` never change.
    segments: tuple[LQ, ...]
    y: Array
    side_shape: Shape | None

    def parts(self, n: int) -> dict[str, Array]:
        """Views of what the arrays hold so far, by their names in a pickle."""
        parts = {"y": self.y[:, :n]}
        for index, count in enumerate(range(self.rank, 0, -_SEGMENT)):
            each = self.segments[index]
            arrays = each.factors[:, : each.columns], each.beta, each.tau, each.row_norms
            names = (f"{name} {index}" for name in ("factors", "pivots", "weights", "first_norms"))
            parts |= {name: array[:count] for name, array in zip(names, arrays, strict=True)}
        return parts


def _arrived(*fields: Any) -> LQ:
    """A segment of version 1."""
    return LQ(*fields[:6])


def _as_stored(n: int, dtype: Any, tol: float, state: _State) -> dict[str, Any]:
    stored = {"version": FORMAT_VERSION, "n": n, "dtype": np.dtype(dtype).name, "tol": tol}
    stored |= {"rank": int(state.rank), "rcond": float(state.rcond), "side_shape": state.side_shape}
    return stored | {name: part.copy() for name, part in state.parts(n).items()}


class StreamingSolver(Stream):
    """Solve equations as they arrive, in half the memory of the whole matrix.

    It scales each equation, but cannot scale columns ahead of time or refine, since it
    never holds the matrix. Unknowns of very different sizes are best scaled beforehand.

    Parameters
    ----------
    n : int
        The number of unknowns.
    dtype : dtype, optional
        float32, float64, complex64 or complex128.
    tol : float, optional
        Refuse an equation that brings rcond below this; by default 8 eps.

    Attributes
    ----------
    rank : int
        The equations taken so far.

    Examples
    --------
    >>> stream = householder.StreamingSolver(2)
    >>> stream.add([1, 1], 3)
    >>> stream.solution()
    array([1.5, 1.5])
    >>> stream.add([1, -1], -1)
    >>> stream.solution(), stream.rank
    (array([1., 2.]), 2)
    """

    __module__ = "householder"

    def __init__(
        self, n: Integer, *, dtype: DTypeLike = np.float64, tol: Real | None = None
    ) -> None:
        super().__init__(n, 0, dtype)
        tol = tolerance(tol)
        self._tol = default_tolerance(self._dtype) if tol is None else tol
        self._state = _State(0, 1.0, (), blank_rows(_PROBES, self._n, dtype=self._dtype), None)

    def __repr__(self) -> str:
        return f"StreamingSolver(n={self._n}, dtype={self._dtype}, rank={self.rank})"

    @property
    def rank(self) -> int:
        return self._state.rank

    def add(self, rows: ArrayLike, b: ArrayLike) -> None:
        """Take one equation or a block of them. If this raises, nothing has changed.

        Parameters
        ----------
        rows : (n,) or (m, n) array_like
            The coefficients of one equation, or of m.
        b : array_like
            For one equation, a number or (k,); for a block, (m,) or (m, k). Every call
            must bring the same number of right-hand sides.

        Raises
        ------
        IllConditionedError
            If an equation depends on those before it. Its `row` counts from the first
            equation ever added.

        Examples
        --------
        >>> stream = householder.StreamingSolver(3)
        >>> stream.add([0, 0, 2], 6)
        >>> stream.add([[1, 1, 0], [1, -1, 0]], [3, -1])
        >>> stream.rank
        3
        """
        rows, b = as_numbers(rows, "rows"), as_numbers(b, "b")
        with self._lock:
            state, n, dtype = self._state, self._n, self._dtype
            block, rhs, shape = self._as_block(rows, b, state.side_shape)
            require_finite("rows", rows)
            require_finite("b", b)
            rank, y = state.rank + len(block), blank_rows(_PROBES + rhs.shape[1], n, dtype=dtype)
            y[: len(state.y)] = state.y
            segments = self._grown(state.segments, min(rank, n))
            rcond = driver.extend(segments, y, state.rank, state.rcond, self._tol, block, rhs)
            if isinstance(rcond, driver.Diagnosis):
                raise refusal(rcond, dtype, self._tol, {})
            self._state = _State(rank, rcond, segments, y, shape)

    def _grown(self, segments: tuple[LQ, ...], rank: int) -> tuple[LQ, ...]:
        for start in range(len(segments) * _SEGMENT, rank, _SEGMENT):
            columns = self._n - start
            segments += (LQ.blank(min(columns, _SEGMENT), columns, self._dtype),)
        return segments

    def solution(self) -> Array:
        """The shortest solution of the equations so far. More can be added afterwards.

        Returns
        -------
        x : (n,) or (n, k) ndarray
            With a column for each right-hand side, if `add` was given columns.

        Examples
        --------
        >>> stream = householder.StreamingSolver(3)
        >>> stream.add([[1, 1, 0], [0, 0, 2]], [4, 6])
        >>> stream.solution()
        array([2., 2., 3.])
        """
        state = self._state
        if state.side_shape is None:
            return np.zeros(self._n, self._dtype)
        rows = state.y[_PROBES:].copy()
        driver.apply_q(rows, self._n, state.segments, backward=True, rank=state.rank)
        return as_solution(rows, (self._n, *state.side_shape), self._dtype)

    def __getstate__(self) -> dict[str, Any]:
        return _as_stored(self._n, self._dtype, self._tol, self._state)

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict) and isinstance(state.get("_state"), _State):
            state = _as_stored(state["_n"], state["_dtype"], state["_tol"], state["_state"])
        stored = Stored("StreamingSolver", state, FORMAT_VERSION)
        n, dtype, shape = stored.stream()
        rank, rows = stored.count("rank", n), _PROBES + (0 if shape is None else math.prod(shape))
        stored.array("y", (rows, n), dtype)  # Before any memory is taken on the word of n.
        StreamingSolver.__init__(self, n, dtype=dtype, tol=stored.figure("tol"))
        y = blank_rows(rows, n, dtype=dtype)
        restored = _State(rank, stored.figure("rcond"), self._grown((), rank), y, shape)
        stored.fill(restored.parts(n))
        self._state = restored
