"""The checked way through a public call.

Each call first offers its arguments to the driver as they are. Only what that declines, or fails
on, comes here: to be converted or refused, and to have its outcome worded.
"""

import sys
import warnings
from typing import Any

import numpy as np

from ._compiled import driver
from ._errors import default_tolerance, doubt, not_finite, overflow, refusal
from ._inputs import as_numbers, as_weights, check_matrix, check_options, result_dtype, stack_shape
from ._inputs.units import Units
from ._types import Array, Shape

IDENTITY = driver.IDENTITY


class Call:
    """The arguments as arrays that the kernels can read, and the result's `dtype` and `stack`.

    `options` are the keywords that the caller could pass, and `tol` is the threshold in force.
    """

    def __init__(
        self, a: Any, b: Any = IDENTITY, *, square: bool = True, weights: Any = None, **options: Any
    ) -> None:
        self.options, self.errors = check_options(options), options.get("errors")
        self.units = Units(a=a, b=b, weights=weights)
        a, b, weights = self.units.bare
        self._model = a if b is IDENTITY else b
        self.a = as_numbers(a, "a")
        check_matrix(self.a.shape, square=square)
        self.b: Array = b if b is IDENTITY else as_numbers(b, "b")
        rhs, (m, n) = self.a if b is IDENTITY else self.b, self.a.shape[-2:]
        self.stack = stack_shape(self.a.shape, rhs.shape)
        self.dtype = result_dtype(self.a.dtype, rhs.dtype)
        self.tol: Any = options.get("tol")
        if self.tol is None:
            self.tol = (
                default_tolerance(self.dtype) if square else driver.fit_tolerance(self.dtype, m, n)
            )
        if weights is not None:
            weights, self.stack = as_weights(weights, m, self.stack)
        self.weights: Array | None = weights

    def like(self, result: Array) -> Any:
        """In the array class of b, or else of a, as NumPy's own functions return it."""
        model = self._model
        if type(model) is np.ndarray or not hasattr(model, "__array_wrap__"):
            return result
        return model.__array_wrap__(result) if _labels_fit(model, result.shape) else result

    def solution(self, x: Array) -> Any:
        """In the caller's class and unit."""
        return self.units.give(self.like(x), b=1, a=-1)

    def conclude(self, outcome: Any, what: str = "solution") -> Any:
        """The result in the driver's outcome, once what it reports has been raised or warned of."""
        if outcome is None:
            raise TypeError(f"The kernels cannot read arrays of {self.a.dtype} with these options.")
        if type(outcome) is not driver.Outcome:
            return outcome
        result, failure, warning, overflowed = outcome
        if failure and self.errors != "nan":
            error = self._error(failure, what)
            if self.a.ndim > 2 and "errors" in self.options:
                error.args = (f'{error} To go on with the rest of the stack, pass errors="nan".',)
            raise error
        if warning:
            _warn(doubt(warning, self.tol, self.options, self._place(warning) or None))
        if overflowed:
            _warn(RuntimeWarning(*overflow(self.dtype, None, what).args))
        return result

    def _place(self, found: driver.Diagnosis) -> Shape:
        return tuple(map(int, np.unravel_index(found.system, self.stack))) if self.stack else ()

    def _error(self, failure: driver.Diagnosis, what: str) -> Exception:
        place, weights = self._place(failure), self.weights
        if weights is not None:
            weights = weights[_own(place, weights.shape[:-1])]
        for name, array in (("a", self.a), ("b", self.b)) if self.errors != "warn" else ():
            if array is not IDENTITY and (
                error := not_finite(name, array, _own(place, array.shape[:-2]), 0, weights)
            ):
                return error
        regular = None
        if failure.reason == "ill-conditioned":
            regular = driver.is_regular(self.a[_own(place, self.a.shape[:-2])])
        return refusal(failure, self.dtype, self.tol, self.options, place or None, regular, what)


def _own(index: Shape, stack: Shape) -> Shape:
    """Where a system of the broadcast stack lies in the stack of one of the arrays."""
    return tuple(i % size for i, size in zip(index[len(index) - len(stack) :], stack, strict=False))


def _labels_fit(original: Any, shape: Shape) -> bool:
    """Whether any names of axes and coordinates, as xarray has, would hold for this shape."""
    if not isinstance(getattr(original, "dims", None), tuple):
        return True
    sizes = dict(zip(original.dims, shape, strict=False))
    return len(original.dims) == len(shape) and all(
        each.sizes.items() <= sizes.items() for each in getattr(original, "coords", {}).values()
    )


def _warn(warning: Warning) -> None:
    """Point at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith("householder._"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
