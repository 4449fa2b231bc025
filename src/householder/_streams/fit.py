"""`StreamingFit`, with its pickle format."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._compiled import driver
from .._errors import require_finite
from .._inputs import as_numbers, as_weights, tolerance
from .._lstsq import FitReport, LstsqResult
from .._pickles import Stored
from .._types import Integer, Real, Shape
from . import Stream
from .storage import widened
from .triangle import Triangle

# Raise it with any change that an older release would misread, and migrate in __setstate__.
FORMAT_VERSION = 1
# Single rows wait until there are this many, and are then absorbed together.
_WAITING = 128

_stage_row = driver.stage_row


class StreamingFit(Stream):
    """Least squares on rows that arrive, in memory that does not grow with their number.

    It never holds the rows, so it cannot refine: its accuracy is that of
    ``lstsq(..., refine="none")``. It can be shared between threads, and pickled.

    Parameters
    ----------
    n : int
        The number of unknowns.
    dtype : dtype, optional
        Of the result. The work is in double precision.
    tol : float, optional
        As for `lstsq`.
    forget : float, optional
        By default all rows count alike. With a number between 0 and 1, each new row multiplies
        the weight of all before it by that.

    Examples
    --------
    >>> fit = householder.StreamingFit(2)
    >>> fit.add([[1, 0], [1, 1]], [1, 2])
    >>> fit.add([1, 2], 6)
    >>> fit.result().x
    array([0.5, 2.5])
    """

    __module__ = "householder"
    _tol: float | None
    _forget: float

    def __init__(
        self,
        n: Integer,
        *,
        dtype: DTypeLike = np.float64,
        tol: Real | None = None,
        forget: Real = 1.0,
    ) -> None:
        if isinstance(forget, bool) or not isinstance(forget, numbers.Real) or not 0 < forget <= 1:
            raise ValueError(f"forget must be a number above 0 and at most 1, not {forget!r}.")
        super().__init__(n, 1, dtype)
        self._tol, self._forget = tolerance(tol), float(forget)
        self._adopt(Triangle.empty(self._n, 1, self._dtype), None)

    def _adopt(self, triangle: Triangle, side_shape: Shape | None) -> None:
        """One assignment, which no interruption can split."""
        waiting = np.empty((_WAITING, len(triangle.rows) + 1), triangle.rows.dtype)
        self._triangle, self._side_shape, self._waiting, self._count = (
            triangle, side_shape, waiting, 0
        )  # fmt: skip

    def __repr__(self) -> str:
        rows = self._triangle.equations + self._count
        return f"StreamingFit(n={self._n}, dtype={self._dtype}, rows={rows})"

    def _current(self) -> tuple[Triangle, Shape | None]:
        """With the rows that wait."""
        with self._lock:
            rows, n = self._waiting[: self._count], self._n
            parts = rows[:, :n], rows[:, n:-1], rows[:, -1].real
            return self._triangle.absorb(*parts, self._forget), self._side_shape

    def add(self, rows: ArrayLike, b: ArrayLike, weights: ArrayLike | None = None) -> None:
        """Take one row or a block of them. If this raises, nothing has changed.

        Parameters
        ----------
        rows : (n,) or (m, n) array_like
            One row of the matrix, or m.
        b : array_like
            For one row, a number or (k,); for a block, (m,) or (m, k). Every call must bring
            the same number of right-hand sides.
        weights : float or (m,) array_like, optional
            As for `lstsq`. A row of weight zero is left out, but still ages the others.

        Examples
        --------
        >>> mean = householder.StreamingFit(1)
        >>> mean.add([[1], [1]], [2, 4])
        >>> mean.add([1], 7, weights=2)
        >>> mean.result().x
        array([5.])
        """
        with self._lock:
            if self._count == _WAITING:
                self._adopt(*self._current())
            shape = self._side_shape
            if shape is not None and _stage_row(
                self._waiting, self._count, rows, b, weights, self._n, not shape
            ):
                self._count += 1
            else:
                self._add_block(as_numbers(rows, "rows"), as_numbers(b, "b"), weights)

    def _add_block(self, rows: Any, b: Any, weights: Any) -> None:
        block, rhs, shape = self._as_block(rows, b, self._side_shape)
        if weights is not None:
            weights = as_weights(weights, len(block), None)[0]
        if rows.ndim == 1 and (weights is None or weights[0]):
            require_finite("rows", rows)
            require_finite("b", b)
        triangle, known = self._current()
        if known is None:
            triangle = Triangle.empty(self._n, math.prod(shape), self._dtype)
        rhs = b if rows.ndim == 2 else rhs
        self._adopt(triangle.absorb(block, rhs, weights, self._forget, name="rows"), shape)

    def merge(self, other: "StreamingFit") -> None:
        """Take in the rows of another fit, as if they came now.

        Parameters
        ----------
        other : StreamingFit
            With the same `n`, `dtype`, `forget` and number of right-hand sides. It does not change.

        Examples
        --------
        >>> fit, other = householder.StreamingFit(2), householder.StreamingFit(2)
        >>> fit.add([[1, 0], [1, 1]], [1, 2])
        >>> other.add([1, 2], 6)
        >>> fit.merge(other)
        >>> fit.result().x
        array([0.5, 2.5])
        """
        if not isinstance(other, StreamingFit):
            raise TypeError(f"other must be a StreamingFit, not a {type(other).__name__}.")
        for name in "n", "dtype", "forget":
            ours, theirs = getattr(self, f"_{name}"), getattr(other, f"_{name}")
            if ours != theirs:
                raise ValueError(f"Cannot merge a fit with {name} {theirs} into one with {ours}.")
        more, more_shape = other._current()
        with self._lock:
            triangle, shape = self._current()
            if shape is None:
                self._adopt(more, more_shape)
            elif more_shape is not None and len(more.rss) != len(triangle.rss):
                raise ValueError(
                    f"Cannot merge a fit with {len(more.rss)} right sides "
                    f"into one with {len(triangle.rss)}."
                )
            elif more_shape is not None:
                self._adopt(triangle.merge(more, self._forget), shape)

    def _fields(self, report: bool) -> Any:
        triangle, shape = self._current()
        # Rows that are long forgotten add no rounding errors.
        rows = min(triangle.equations, 8 / max(1 - self._forget, 1e-300))
        tol = driver.fit_tolerance(self._dtype, rows, self._n) if self._tol is None else self._tol
        fades = self._forget < 1 and self._tol != 0
        return triangle.fit(tol, self._dtype, shape or (), report, fades)

    def result(self) -> LstsqResult:
        """What `lstsq` would give for the rows so far, whatever their rank.

        With `forget` under 1, the rank also drops where a direction has faded into rounding errors.

        Returns
        -------
        LstsqResult
            A named tuple ``(x, residuals, rank, rcond)``.

        Examples
        --------
        >>> fit = householder.StreamingFit(2)
        >>> fit.add([[1, 0], [1, 1], [1, 2]], [1, 2, 6])
        >>> fit.result().x, fit.result().rank
        (array([0.5, 2.5]), 2)
        """
        return LstsqResult(*self._fields(report=False))

    def report(self) -> FitReport:
        """`result`, with the further fields of `lstsq_report`.

        With `forget` under 1, each row counts towards `degrees_of_freedom` by its faded weight,
        `forget` to the power of its age. A fit that was pickled by version 0.2.0 has not counted
        its rows, so it has NaN there, and for `variance` and `standard_errors`.

        Returns
        -------
        FitReport

        Examples
        --------
        >>> fit = householder.StreamingFit(2)
        >>> fit.add([[1, 0], [1, 1], [1, 2]], [1, 2, 6])
        >>> fit.report().standard_errors.round(3)
        array([1.118, 0.866])
        """
        report = FitReport(*self._fields(report=True))
        freedom = report.degrees_of_freedom
        whole = self._forget == 1 and not math.isnan(freedom)
        return report._replace(degrees_of_freedom=int(freedom)) if whole else report

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = {"version": FORMAT_VERSION, "n": self._n, "dtype": self._dtype.name}
            state |= {"tol": self._tol, "forget": self._forget, "side_shape": self._side_shape}
            state |= {"count": self._count, "waiting": self._waiting[: self._count].copy()}
            state |= vars(self._triangle)
            state["tails"] = state.pop("rss")
            if math.isnan(self._triangle.observations):
                del state["observations"]
            return state

    def __setstate__(self, state: Any) -> None:
        stored = Stored("StreamingFit", state, FORMAT_VERSION)
        n, dtype, shape = stored.stream()
        k, count = math.prod(shape or ()), stored.count("count", _WAITING)
        uncounted = math.nan if stored.count("equations") else 0.0
        triangle = Triangle(
            stored.array("rows", (n + k, n), widened(dtype)),
            stored.array("scales", (n + k,), "d"),
            stored.array("tails", (k,), "d"),
            stored.array("levels", (n,), "d"),
            stored.count("equations"),
            stored.figure("observations") if "observations" in state else uncounted,
        )
        waiting = stored.array("waiting", (count, n + k + 1), widened(dtype))
        StreamingFit.__init__(
            self, n, dtype=dtype, tol=state.get("tol"), forget=stored.figure("forget")
        )
        self._adopt(triangle, shape)
        self._waiting[:count], self._count = waiting, count
