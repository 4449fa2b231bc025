"""`factor` and `Factorization`, with its pickle format."""

from typing import TYPE_CHECKING, Any, Generic, NoReturn, overload

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike, NDArray

from ._compiled import driver
from ._errors import Call, conclude, require_finite
from ._inputs import (
    as_numbers,
    as_square,
    check_choice,
    default_tolerance,
    kernel_dtype,
    like,
    result_dtype,
    stack_shape,
    tolerance,
)
from ._inputs.units import Units
from ._pickles import Stored
from ._solve import solve_checked
from ._square import SlogdetResult, determinant_checked
from ._types import Array, Entry, Number, Refine, Trans

if TYPE_CHECKING:
    from ._driver import Factors

# Raise it with any change to the state, and migrate every older one in _restore.
# Version 2 adds "order". Version 1 is as version 2 with None for it.
FORMAT_VERSION = 2

_solve, _factor = driver.solve, driver.factor


class Factorization(Generic[Entry]):
    """A square matrix, factored once for many solves. Made by `factor`.

    It is immutable, holds its own copy of the matrix, can be shared between threads, and
    can be pickled.

    Attributes
    ----------
    rcond : float
        The estimated distance from the scaled matrix to a singular one.
    shape : tuple of int
        That of the matrix.
    dtype : numpy.dtype
        That of its copy of the matrix.

    Examples
    --------
    >>> f = householder.factor([[4, 1], [2, 3]])
    >>> f.shape, f.solve([6, 8])
    ((2, 2), array([1., 2.]))
    """

    __module__ = "householder"
    __slots__ = ("__weakref__", "_factors")
    _factors: "Factors"

    def __init__(self) -> None:
        raise TypeError("Use householder.factor(a) to make a Factorization.")

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError("A Factorization is immutable.")

    __delattr__ = __setattr__

    def __repr__(self) -> str:
        return f"Factorization(shape={self.shape}, dtype={self.dtype}, rcond={self.rcond:.2g})"

    @property
    def rcond(self) -> float:
        return self._factors.rcond

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._factors.a), len(self._factors.a)

    @property
    def dtype(self) -> np.dtype[Entry]:
        return self._factors.a.dtype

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
        """Solve ``a @ x = b`` with the factored matrix, or with its transpose.

        Parameters
        ----------
        b : (n,) or (..., n, k) array_like
            Right-hand sides.
        trans : {"N", "T", "H"}
            Solve with the matrix, which is the default; its transpose; or its conjugate transpose.
        refine : {"auto", "none", "extra"}
            "extra" gives the exact solution rounded to nearest. "auto" nearly always does up to
            n = 16, and beyond that refines to a componentwise backward error of 4 eps.

        Returns
        -------
        x : ndarray
            The solution, in the shape of `b`.

        Examples
        --------
        >>> f = householder.factor([[4, 1], [2, 3]])
        >>> f.solve([6, 8]), f.solve([8, 7], trans="T")
        (array([1., 2.]), array([1., 2.]))
        """
        factors = self._factors
        x: Any = _solve(factors.a, b, None, refine, factors.tol, "raise", None, factors, trans)
        if type(x) is ndarray:
            return x
        check_choice("trans", trans)
        units = Units(b=b)
        (b,) = units.bare
        rhs = as_numbers(b, "b")
        dtype = result_dtype(self.dtype, rhs.dtype)
        if dtype.kind == self.dtype.kind:
            return units.give(like(b, self._solve(rhs, refine, trans=trans, outcome=x)), b=1)
        stack_shape(self.shape, rhs.shape)
        require_finite("b", rhs)
        real = self._solve(rhs.real, refine, trans=trans)
        x = np.empty(real.shape, dtype)
        x.real, x.imag = real, self._solve(rhs.imag, refine, trans=trans)
        return units.give(like(b, x), b=1)

    def _solve(self, b: Array | None, refine: Refine, **options: Any) -> Array:
        factors = self._factors
        return solve_checked(factors.a, b, refine, factors.tol, "raise", factors=factors, **options)

    def inv(self, *, refine: Refine = "auto") -> NDArray[Entry]:
        """The inverse of the matrix.

        Parameters
        ----------
        refine : {"auto", "none", "extra"}
            As for `householder.inv`.

        Returns
        -------
        (n, n) ndarray

        Examples
        --------
        >>> householder.factor([[4, 1], [2, 3]]).inv()
        array([[ 0.3, -0.1],
               [-0.2,  0.4]])
        """
        return self._solve(None, refine)

    def det(self) -> Any:
        """The determinant of the matrix.

        Returns
        -------
        scalar
            Infinite or zero if out of range; `slogdet` never is.

        Examples
        --------
        >>> print(householder.factor([[4, 1], [2, 3]]).det())
        10.0
        """
        return determinant_checked(self._factors.a, False, factors=self._factors)[0]

    def slogdet(self) -> SlogdetResult:
        """The sign of the determinant and the natural logarithm of its size.

        Returns
        -------
        sign, logabsdet : scalar
            A named tuple.

        Examples
        --------
        >>> sign, size = householder.factor([[1, 4], [3, 2]]).slogdet()
        >>> print(sign, size.round(3))
        -1.0 2.303
        """
        return SlogdetResult(*determinant_checked(self._factors.a, True, factors=self._factors))

    def __getstate__(self) -> dict[str, Any]:
        factors = self._factors
        copies = {name: part.copy() for name, part in {"a": factors.a, **factors.parts()}.items()}
        order = factors.order and np.array(factors.order, np.int64)
        figures = {"version": FORMAT_VERSION, "tol": factors.tol, "rcond": factors.rcond}
        return {**figures, **copies, "order": order}

    def __setstate__(self, state: object) -> None:
        object.__setattr__(self, "_factors", _restore(state))


def _restore(state: Any) -> "Factors":
    stored = Stored("Factorization", state, FORMAT_VERSION)
    a = state.get("a")
    if not (isinstance(a, np.ndarray) and a.ndim == 2 and a.dtype.char in "fdFD"):
        raise stored.damaged("a", "a floating-point array of square shape")
    a = stored.array("a", (len(a), len(a)), a.dtype.char)
    order = None if stored.version == 1 else state.get("order", "absent")
    if order is not None and not (
        isinstance(order, np.ndarray)
        and (order.shape, order.dtype.kind) == ((len(a), 2), "i")
        and (np.arange(len(a)) == np.sort(order, 0).T).all()
    ):
        raise stored.damaged("order", "None, or two columns that are permutations")
    factors = driver.blank_factors(a, stored.figure("tol"), stored.figure("rcond"), order)
    for name, part in factors.parts().items():
        scale = "scale" in name
        part[...] = (
            stored.scales(name, len(a)) if scale else stored.array(name, part.shape, part.dtype)
        )
    return factors


def _factor_checked(a: ArrayLike, tol: float | None, outcome: Any) -> "Factors":
    matrix = as_square(a, stacks=False)
    dtype = kernel_dtype(matrix.dtype, "a")
    threshold = tolerance(tol, default_tolerance(dtype))
    outcome = outcome or _factor(matrix, threshold)
    factors: Factors | None = conclude(outcome, Call(matrix, None, (), dtype, threshold))
    return factors or driver.blank_factors(np.empty((0, 0), dtype), threshold, 1.0)


@overload
def factor(a: NDArray[Number], *, tol: float | None = ...) -> Factorization[Number]: ...
@overload
def factor(a: ArrayLike, *, tol: float | None = ...) -> Factorization: ...
def factor(a: Any, *, tol: float | None = None) -> Factorization:
    """Factor one square matrix, to solve with it many times.

    Parameters
    ----------
    a : (n, n) array_like
        The matrix, which is copied.
    tol : float, optional
        As for `solve`.

    Returns
    -------
    Factorization
        It has the methods `solve`, `inv`, `det` and `slogdet`.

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
    factors = _factor(a, tol)
    if type(factors) is not driver.Factors:
        factors = _factor_checked(a, tol, factors)
    result = object.__new__(Factorization)
    object.__setattr__(result, "_factors", factors)
    return result
