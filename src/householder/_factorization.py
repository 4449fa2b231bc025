"""`factor` and `Factorization`, with its pickle format; and `lq`, the factors themselves."""

from typing import Any, Generic, NoReturn, overload

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike, NDArray

from ._call import IDENTITY, Call
from ._compiled import driver
from ._errors import require_finite
from ._inputs import as_numbers, check_matrix, new_result
from ._pickles import Stored
from ._square import SlogdetResult, determinant_checked, solve_checked
from ._types import Array, Entry, Mode, Number, Real, Refine, Trans

# Raise it with any change to the state, and migrate every older one in __setstate__.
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
    _factors: driver.Factors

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
        call = Call(factors.a, b, trans=trans, refine=refine)
        call.tol = factors.tol
        if call.dtype.kind == self.dtype.kind:
            return call.solution(solve_checked(call, x, factors=factors))
        require_finite("b", call.b)
        x = np.empty(call.b.shape, call.dtype)
        x.real = self.solve(call.b.real, trans=trans, refine=refine)
        x.imag = self.solve(call.b.imag, trans=trans, refine=refine)
        return call.solution(x)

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
        return self.solve(IDENTITY, refine=refine)

    def _determinant(self, logarithm: bool) -> Any:
        a = self._factors.a
        values = driver.determinant(a, logarithm, "raise", self._factors)
        return values if type(values) is list else determinant_checked(Call(a), values, logarithm)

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
        return self._determinant(False)[0]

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
        return SlogdetResult(*self._determinant(True))

    def __getstate__(self) -> dict[str, Any]:
        factors = self._factors
        copies = {name: part.copy() for name, part in {"a": factors.a, **factors.parts()}.items()}
        order = factors.order and np.array(factors.order, np.int64)
        figures = {"version": FORMAT_VERSION, "tol": factors.tol, "rcond": factors.rcond}
        return {**figures, **copies, "order": order}

    def __setstate__(self, state: object) -> None:
        stored = Stored("Factorization", state, FORMAT_VERSION)
        a = stored.item("a", "a floating-point array of square shape", _is_matrix)
        a, order = stored.array("a", (len(a), len(a)), a.dtype.char), None
        if stored.version > 1:
            expected = "None, or two columns that are permutations"
            order = stored.item("order", expected, lambda v: v is None or _is_order(v, len(a)))
        factors = driver.blank_factors(a, stored.figure("tol"), stored.figure("rcond"), order)
        stored.fill(factors.parts())
        object.__setattr__(self, "_factors", factors)


def _is_matrix(a: Any) -> bool:
    return isinstance(a, ndarray) and a.ndim == 2 and a.dtype.char in "fdFD"


def _is_order(order: Any, n: int) -> bool:
    fits = isinstance(order, ndarray) and (order.shape, order.dtype.kind) == ((n, 2), "i")
    return fits and bool((np.arange(n) == np.sort(order, 0).T).all())


@overload
def factor(a: NDArray[Number], *, tol: Real | None = ...) -> Factorization[Number]: ...
@overload
def factor(a: ArrayLike, *, tol: Real | None = ...) -> Factorization: ...
def factor(a: Any, *, tol: Real | None = None) -> Factorization:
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
        call = Call(as_numbers(a, "a"), tol=tol)
        check_matrix(call.a.shape, square=True, stacks=False)
        if call.a.size:
            factors = call.conclude(factors or _factor(call.a, call.tol))
        else:
            factors = driver.blank_factors(np.empty((0, 0), call.dtype), call.tol, 1.0)
    result = object.__new__(Factorization)
    object.__setattr__(result, "_factors", factors)
    return result


@overload
def lq(a: NDArray[Number], *, mode: Mode = ...) -> tuple[NDArray[Number], NDArray[Number]]: ...
@overload
def lq(a: ArrayLike, *, mode: Mode = ...) -> tuple[Array, Array]: ...
def lq(a: Any, *, mode: Mode = "reduced") -> tuple[Any, Any]:
    """Factor ``a = L @ Q``: `L` is lower triangular and `Q` has orthonormal rows.

    Parameters
    ----------
    a : (..., m, n) array_like
        A matrix, or a stack of them.
    mode : {"reduced", "complete"}
        By default the inner dimension k is min(m, n). With "complete" it is n, so `Q` is square.

    Returns
    -------
    L : (..., m, k) ndarray
        Its diagonal may have any sign or phase.
    Q : (..., k, n) ndarray

    Examples
    --------
    >>> L, Q = householder.lq([[3, 4]])
    >>> L, Q
    (array([[-5.]]), array([[-0.6, -0.8]]))
    """
    call = Call(a, square=False, mode=mode)
    stack, (m, n), dtype = call.stack, call.a.shape[-2:], call.dtype
    inner = n if mode == "complete" else min(m, n)
    lower, basis = new_result((*stack, m, inner), dtype), new_result((*stack, inner, n), dtype)
    if basis.size and not m:
        basis[...] = np.eye(n)
    elif basis.size:
        call.conclude(driver.lq(call.a, lower, basis), "factor L")
    return call.units.give(call.like(lower), a=1), call.like(basis)
