"""Systems larger than one machine's memory, as Dask graphs. Needs the ``dask`` extra."""

import math
from typing import Any

from numpy.linalg import LinAlgError

try:
    import dask.array as da
except ImportError as error:
    raise ImportError(
        "householder.dask needs Dask. Install householder with its extra, "
        "`householder[dask]`, or run: pip install 'dask[array,distributed]'"
    ) from error

from .. import _inputs
from .._compiled import driver
from .._errors import default_tolerance
from .._types import Deficient, DType, Real, Refine
from . import _graph

__all__ = ["lstsq", "solve"]


def _checked(a: Any, b: Any, square: bool) -> tuple[Any, Any, DType]:
    if not hasattr(da.Array, "blocks"):
        raise NotImplementedError(
            "householder.dask builds its own graph, and Dask's experimental array.query-planning "
            "has no public way to make an array from one. Turn it off before importing dask.array."
        )
    arrays = []
    for name, value in ("a", a), ("b", b):
        if not isinstance(value, da.Array):
            value = _inputs.as_numbers(value, name)
        elif any(math.isnan(size) for size in value.shape):
            raise ValueError(
                f"{name} has unknown chunk sizes. Call {name}.compute_chunk_sizes() first."
            )
        arrays.append(value)
    a, b = arrays
    dtype = _inputs.result_dtype(a.dtype, b.dtype)
    _inputs.check_matrix(a.shape, square=square, stacks=False)
    if b.ndim > 2:
        raise ValueError(f"b has shape {b.shape}, but must be a vector or a matrix, not a stack.")
    _inputs.stack_shape(a.shape, b.shape)
    return a, b, dtype


def solve(a: Any, b: Any, *, tol: Real | None = None, refine: Refine = "auto") -> da.Array:
    """Solve ``a @ x = b`` lazily, a block of rows at a time.

    Parameters
    ----------
    a : (n, n) Dask array or array_like
        In any chunks of known size.
    b : (n,) or (n, k) Dask array or array_like
        It must fit in one worker's memory.
    tol, refine
        As for `householder.solve`. But beyond n = 16, "auto" refines to a componentwise backward
        error of 4 eps, and only "extra" goes on to the last bit.

    Returns
    -------
    x : (n,) or (n, k) Dask array
        Computing it raises the errors of `householder.solve`.

    Examples
    --------
    >>> import dask.array as da
    >>> a = da.eye(40, chunks=16)[::-1]
    >>> householder.dask.solve(a, np.arange(40)).compute()[:3]
    array([39., 38., 37.])
    """
    given = _inputs.check_options({"tol": tol, "refine": refine})["tol"]
    a, b, dtype = _checked(a, b, square=True)
    return _graph.solve(a, b, dtype, default_tolerance(dtype) if given is None else given, refine)


def lstsq(
    a: Any,
    b: Any,
    *,
    tol: Real | None = None,
    refine: Refine = "auto",
    deficient: Deficient = "raise",
) -> da.Array:
    """Minimise the norm of ``b - a @ x`` lazily, for a tall `a`.

    Parameters
    ----------
    a : (m, n) Dask array or array_like
        With m >= n, in any chunks of known size.
    b : (m,) or (m, k) Dask array or array_like
    tol, refine
        As for `householder.lstsq`. A fit whose rank is short is not refined.
    deficient : {"raise", "shortest"}
        If the rank is short: raise `IllConditionedError`, or give the minimum-norm solution.

    Returns
    -------
    x : (n,) or (n, k) Dask array
        Computing it raises any error in the numbers.

    Examples
    --------
    >>> householder.dask.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 6]).compute()
    array([0.5, 2.5])
    """
    given = _inputs.check_options({"tol": tol, "refine": refine, "deficient": deficient})["tol"]
    a, b, dtype = _checked(a, b, square=False)
    if a.shape[0] < a.shape[1] and deficient == "raise":
        raise LinAlgError(
            f"a has shape {a.shape}, but must be no wider than tall. "
            'Use deficient="shortest" for the minimum-norm answer.'
        )
    threshold = driver.fit_tolerance(dtype, *a.shape) if given is None else given
    return _graph.lstsq(a, b, dtype, threshold, refine, deficient)
