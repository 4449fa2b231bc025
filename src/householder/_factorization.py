"""`factor` and `Factorization`, with its pickle format."""

from typing import Any, Generic, NamedTuple, NoReturn, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._build import kernels
from ._errors import explain, require_finite
from ._inputs import as_array, as_matrix, check_choice, copied, like, stack_shape, tolerance
from ._reduction import Reduction, padded, padded_scales
from ._solve import solve_arrays
from ._square import SlogdetResult, as_det, as_slogdet, identity, new_determinants
from ._types import Array, Entry, Number, Refine, Trans

# Raise it with any change to the state, and migrate every older one in _restore.
FORMAT_VERSION = 1


class Factored(NamedTuple):
    reduction: Reduction
    row_scale: Array
    column_scale: Array
    rcond: float


class Factorization(Generic[Entry]):
    """A square matrix, reduced once for many solves. Made by `factor`.

    It is immutable, holds its own copy of the matrix, can be shared between threads, and
    can be pickled.

    Attributes
    ----------
    rcond : float
        The estimated distance from the scaled matrix to a singular one.
    shape : tuple of int
    dtype : numpy.dtype
    """

    __module__ = "householder"
    __slots__ = ("__weakref__", "_a", "_factored", "_tol")
    _a: Array
    _factored: Factored
    _tol: float

    def __init__(self) -> None:
        raise TypeError("Use householder.factor(a) to make a Factorization.")

    def _fill(self, a: Array, factored: Factored, tol: float) -> "Factorization":
        for name, value in ("_a", a), ("_factored", factored), ("_tol", tol):
            object.__setattr__(self, name, value)
        return self

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError("A Factorization is immutable.")

    __delattr__ = __setattr__

    def __repr__(self) -> str:
        return f"Factorization(shape={self.shape}, dtype={self.dtype}, rcond={self.rcond:.2g})"

    @property
    def rcond(self) -> float:
        return self._factored.rcond

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._a), len(self._a)

    @property
    def dtype(self) -> np.dtype[Entry]:
        return self._a.dtype

    @overload
    def solve(
        self: "Factorization[Number]",
        b: NDArray[Number],
        *,
        trans: Trans = ...,
        refine: Refine = ...,
    ) -> NDArray[Number]: ...
    @overload
    def solve(self, b: ArrayLike, *, trans: Trans = ..., refine: Refine = ...) -> Array: ...
    def solve(self: "Factorization", b: Any, *, trans: Trans = "N", refine: Refine = "auto") -> Any:
        """Solve with the matrix ("N"), its transpose ("T") or its conjugate transpose ("H").

        `b` and `refine` are as for `householder.solve`.
        """
        check_choice("trans", trans)
        check_choice("refine", refine)
        sides = as_array(b, "b")
        dtype = np.promote_types(self.dtype, sides.dtype)
        # Only refinement gets a double-precision result from single-precision factors.
        if refine == "none" and np.finfo(dtype).bits > np.finfo(self.dtype).bits:
            refine = "auto"
        if dtype.kind == self.dtype.kind:
            x = self._solve(sides, refine, trans)
        else:
            stack_shape(self.shape, sides.shape)
            require_finite("b", sides)
            x = self._solve(sides.real, refine, trans).astype(dtype)
            x.imag = self._solve(sides.imag, refine, trans)
        return like(b, x)

    def _solve(self, b: Array, goal: str, trans: str = "N") -> Array:
        return solve_arrays(self._a, b, goal, self._tol, factored=self._factored, trans=trans)[0]

    def inv(self) -> NDArray[Entry]:
        """The inverse of the matrix."""
        return self._solve(identity(len(self._a), self.dtype), "inverse")

    def _determinant(self, goal: str) -> Array:
        out = new_determinants((), self.dtype)
        kernels.factored_determinant(self._factored, out, goal)
        return out

    def det(self) -> Any:
        """The determinant of the matrix."""
        return as_det(self._determinant("det"), self.dtype)

    def slogdet(self) -> SlogdetResult:
        """The sign of the determinant and the natural logarithm of its size."""
        return as_slogdet(self._determinant("slogdet"), self.dtype)

    def __getstate__(self) -> dict[str, Any]:
        n, (reduction, row_scale, column_scale, rcond) = len(self._a), self._factored
        arrays = {
            "a": self._a,
            "factors": reduction.factors[:, :n],
            "pivots": reduction.pivots,
            "weights": reduction.weights,
            "first_norms": reduction.first_norms,
            "row_scale": row_scale[:n],
            "column_scale": column_scale[:n],
        }
        copies = {name: array.copy() for name, array in arrays.items()}
        return {"version": FORMAT_VERSION, "tol": self._tol, "rcond": rcond, **copies}

    def __setstate__(self, state: object) -> None:
        self._fill(*_restore(state))


def _restore(state: Any) -> tuple[Array, Factored, float]:
    """Check a pickled state in full, since the kernels trust what they are given."""
    version = state.get("version") if isinstance(state, dict) else None
    if type(version) is not int or version != FORMAT_VERSION:
        raise ValueError(
            f"This Factorization was pickled in format version {version!r}, and this release "
            f"reads version {FORMAT_VERSION}. Upgrade householder, or factor the matrix again."
        )

    def damaged(name: str, expected: str) -> ValueError:
        return ValueError(f"This pickled Factorization is damaged: {name!r} must be {expected}.")

    def array(name: str, shape: tuple[int, ...], code: str = "d") -> Array:
        value = state.get(name)
        if not (
            isinstance(value, np.ndarray)
            and (value.shape, value.dtype.char) == (shape, code)
            and np.isfinite(value).all()
        ):
            raise damaged(name, f"a finite {np.dtype(code)} array of shape {shape}")
        return np.array(value, code, order="C")

    def scale(name: str) -> Array:
        values = array(name, (n,))
        if not ((np.frexp(values)[0] == 0.5) & (values >= 2.0**-1022)).all():
            raise damaged(name, "powers of two")
        return padded_scales(n, values)

    def figure(name: str) -> float:
        value = state.get(name)
        if not (isinstance(value, float) and 0 <= value < np.inf):
            raise damaged(name, "a finite number that is 0 or more")
        return value

    a = state.get("a")
    if not (isinstance(a, np.ndarray) and a.ndim == 2 and a.dtype.char in "fdFD"):
        raise damaged("a", "a floating-point array of square shape")
    n, code = len(a), a.dtype.char
    a = array("a", (n, n), code)
    reduction = Reduction(
        padded(array("factors", (n, n), code)),
        n,
        0,
        array("pivots", (n,), code),
        array("weights", (n,)),
        array("first_norms", (n,)),
    )
    factored = Factored(reduction, scale("row_scale"), scale("column_scale"), figure("rcond"))
    return a, factored, figure("tol")


@overload
def factor(a: NDArray[Number], *, tol: float | None = ...) -> Factorization[Number]: ...
@overload
def factor(a: ArrayLike, *, tol: float | None = ...) -> Factorization: ...
def factor(a: Any, *, tol: float | None = None) -> Factorization:
    """Reduce one square matrix, to solve with it many times.

    Parameters
    ----------
    a : (n, n) array_like
    tol : float, optional
        As for `solve`.

    Returns
    -------
    Factorization

    Raises
    ------
    IllConditionedError
        If the matrix is singular or ill-conditioned.

    Examples
    --------
    >>> f = householder.factor([[4, 1], [2, 3]])
    >>> f.solve([6, 8]), f.solve([8, 7], trans="T")
    (array([1., 2.]), array([1., 2.]))
    """
    matrix = as_matrix(a, square=True, stacks=False)
    n, threshold = len(matrix), tolerance(tol, matrix.dtype)
    factored = Factored(
        Reduction.blank(n, n, matrix.dtype), padded_scales(n), padded_scales(n), 1.0
    )
    matrix = copied(matrix, matrix.dtype, "C")
    if n:
        outcome = kernels.factor(matrix, factored, threshold)
        if isinstance(outcome, tuple):
            raise explain(outcome, matrix, matrix, (), matrix.dtype, threshold)
        factored = factored._replace(rcond=outcome)
    return object.__new__(Factorization)._fill(matrix, factored, threshold)
