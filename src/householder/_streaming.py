"""`StreamingSolver`.

A new equation is reflected by all earlier reflectors, gives one more unknown of y and one
more reflector, and its row of L is then dropped. What is kept is a triangle.

The condition is estimated from extra right sides of pseudo-random numbers: the root mean
square of their k-th unknowns estimates the norm of row k of the inverse of L.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._build import kernels
from ._errors import IllConditionedError, overflow, require_finite
from ._inputs import as_array, kernel_dtype, tolerance
from ._reduction import Reduction, blank_rows, load, padded, quietly
from ._types import Array, DType, Shape

_PROBES = 16
_PROBE_RMS = (13 / 12) ** 0.5
# Reflectors are kept in segments of this many, without the columns that they leave alone.
_SEGMENT = 64
# A larger block is taken in pieces, to bound the working memory.
_PIECE = 256


class _State(NamedTuple):
    rank: int
    rcond: float
    segments: tuple[Reduction, ...]
    # One row for each probe, then one for each right side.
    y: Array
    side_shape: Shape | None


class StreamingSolver:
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

    def __init__(self, n: int, *, dtype: DTypeLike = np.float64, tol: float | None = None) -> None:
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 0:
            raise ValueError(f"n must be a whole number that is 0 or more, not {n!r}.")
        self._n = int(n)
        self._dtype: DType = kernel_dtype(np.dtype(dtype), "dtype")
        self._tol = tolerance(tol, self._dtype)
        self._state = _State(0, 1.0, (), blank_rows(_PROBES, self._n, self._dtype), None)

    def __repr__(self) -> str:
        return f"StreamingSolver(n={self._n}, dtype={self._dtype}, rank={self.rank})"

    @property
    def rank(self) -> int:
        return self._state.rank

    @quietly
    def add(self, rows: ArrayLike, b: ArrayLike) -> None:
        """Take one equation or a block of them. If this raises, nothing has changed.

        Parameters
        ----------
        rows : (n,) or (m, n) array_like
        b : array_like
            For one equation, a number or (k,); for a block, (m,) or (m, k). Every call
            must bring the same number of right sides.

        Raises
        ------
        IllConditionedError
            If an equation depends on those before it. Its `row` counts from the first
            equation ever added.
        """
        block, sides, state = self._checked(as_array(rows, "rows"), as_array(b, "b"))
        for start in range(0, len(block), _PIECE):
            piece = slice(start, start + _PIECE)
            state = self._absorb(state, block[piece], sides[piece])
        self._state = state

    def _checked(self, rows: Array, b: Array) -> tuple[Array, Array, _State]:
        """Both as blocks, and a state whose y has their right sides and may be written."""
        state, lead = self._state, rows.ndim - 1
        if lead not in (0, 1) or rows.shape[-1] != self._n:
            raise ValueError(
                f"rows has shape {rows.shape}, but must have shape ({self._n},) or (m, {self._n})."
            )
        side_shape = b.shape[lead:]
        if b.shape[:lead] != rows.shape[:lead] or len(side_shape) > 1:
            raise ValueError(
                f"rows has shape {rows.shape} and b has shape {b.shape}, which do not fit: "
                "b needs one number, or one row of numbers, for each equation."
            )
        count = side_shape[0] if side_shape else 1
        if state.side_shape is not None and count != len(state.y) - _PROBES:
            raise ValueError(
                f"b has shape {b.shape}, which gives {count} right sides; "
                f"the equations so far have {len(state.y) - _PROBES}."
            )
        for name, array in ("rows", rows), ("b", b):
            if array.dtype.kind == "c" and self._dtype.kind != "c":
                raise TypeError(f"{name} is complex, but this solver's dtype is {self._dtype}.")
            require_finite(name, array)
        block = np.atleast_2d(rows)
        y = blank_rows(_PROBES + count, self._n, self._dtype)
        y[: len(state.y)] = state.y
        if state.side_shape is None:
            state = state._replace(side_shape=side_shape)
        return block, b.reshape(len(block), count), state._replace(y=y)

    def _absorb(self, state: _State, block: Array, sides: Array) -> _State:
        rank, y = state.rank, state.y
        new, scale, _ = load(block, self._dtype, offset=rank)
        kernels.reflect(new.factors, self._n, state.segments, False, False)
        kernels.reduce(new, False)
        count = len(new.pivots)
        stop, sides = rank + count, (sides * scale[:, None]).conj().T
        probes = np.empty((count, _PROBES))
        kernels.probes(rank * _PROBES, probes.reshape(-1))
        y[:_PROBES, rank:stop] = probes.T * new.first_norms[:count] / _PROBE_RMS
        y[_PROBES:, rank:stop] = sides[:, :count]
        kernels.divide(y, new, False, False)
        growth = np.sqrt(np.square(abs(y[:_PROBES, rank:stop]), dtype=np.float64).mean(0))
        shares = np.fmin(abs(new.pivots) / new.first_norms[:count], 1 / growth)
        # An equation past the n-th has nothing left at all.
        shares = np.append(np.nan_to_num(shares), np.zeros(len(block) - count))
        rconds = np.minimum.accumulate(np.append(state.rcond, shares))
        refused = (shares < self._tol) | (shares == 0)
        if refused.any():
            row = int(refused.argmax())
            raise self._dependent(new, row, y[_PROBES:], sides[:, row], rconds)
        if not np.isfinite(y[_PROBES:, rank:stop]).all():
            raise overflow(self._dtype)
        return state._replace(rank=stop, rcond=rconds[-1], segments=self._kept(state, new))

    def _kept(self, state: _State, new: Reduction) -> tuple[Reduction, ...]:
        """The segments with the new reflectors added; those of `state` stay as they are."""
        segments, row = list(state.segments), 0
        while row < len(new.pivots):
            filled = (state.rank + row) % _SEGMENT
            start = state.rank + row - filled
            rows = slice(row, min(row + _SEGMENT - filled, len(new.pivots)))
            factors = padded(new.factors[rows, start : self._n])
            parts = [factors, new.pivots[rows], new.weights[rows], new.first_norms[rows]]
            if filled:
                last = segments.pop()
                earlier = last.factors, last.pivots, last.weights, last.first_norms
                parts = [np.concatenate(pair) for pair in zip(earlier, parts, strict=True)]
            factors, pivots, weights, norms = parts
            gram = np.zeros(_SEGMENT**2, self._dtype) if len(pivots) == _SEGMENT else None
            segments.append(Reduction(factors, self._n - start, 0, pivots, weights, norms, gram))
            row = rows.stop
        return tuple(segments)

    def _dependent(
        self, new: Reduction, row: int, y: Array, b: Array, rconds: Array
    ) -> IllConditionedError:
        number = new.offset + row
        y = y[:, :number].astype(np.complex128)
        miss = abs(b - (y * new.factors[row, :number].conj()).sum(1))
        size = abs(b) + new.first_norms[row] * np.hypot.reduce(abs(y), 1, initial=0)
        eps = float(np.finfo(self._dtype).eps)
        # The solution so far is itself only good to about eps / rcond.
        allowed = 4 * max(self._tol, min(8 * eps / rconds[row], eps**0.5), 8 * eps)
        verdict = (
            "is redundant: they already imply it"
            if (miss <= allowed * size).all()
            else "contradicts them: no solution meets them all"
        )
        rcond = float(rconds[row + 1])
        message = (
            f"Equation {number} depends on the equations before it (rcond {rcond:.2g}, "
            f"tol {self._tol:.2g}) and {verdict}. Nothing was added."
        )
        return IllConditionedError(message, rcond, self._tol, number)

    @quietly
    def solution(self) -> Array:
        """The shortest solution of the equations so far: (n,), or (n, k) for k right sides."""
        state = self._state
        if state.side_shape is None:
            return np.zeros(self._n, self._dtype)
        rows = state.y[_PROBES:].copy()
        kernels.reflect(rows, self._n, state.segments, True, False)
        if not np.isfinite(rows).all():
            raise overflow(self._dtype)
        x: Array = np.add(rows[:, : self._n].conj().T, 0, order="C")
        return x.reshape(self._n, *state.side_shape)
