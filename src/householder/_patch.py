"""`patch_numpy` and `restore_numpy`."""

import pkgutil
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.linalg._linalg import SlogdetResult

from ._build import kernels
from ._errors import Call, IllConditionedError, conclude
from ._inputs import default_tolerance, stack_shape

_solve, _invert, _determinant = kernels.solve, kernels.invert, kernels.determinant
_AS_NUMPY = kernels.AS_NUMPY
_lock = threading.RLock()
# The calls of patch_numpy that have not been undone, and what was in place before the first.
_depth = 0
_displaced: dict[str, Any] = {}


class _StandIn:
    """Takes the place of one of NumPy's functions, and is that function while the patch is off.

    It equals the original and hashes alike. So the tables that astropy, unyt, Numba and others
    key by NumPy's functions serve both, whether they were filled before the patch or under it.
    """

    # Like the original it takes no weak reference, so that Numba keys the two in the same way.
    __slots__ = ("__dict__",)
    __name__: str
    _run: Callable[..., Any]

    def __init__(self, name: str) -> None:
        self.__wrapped__ = original = getattr(np.linalg._linalg, name)
        for attribute in "__name__", "__qualname__", "__module__", "__doc__", "_implementation":
            setattr(self, attribute, getattr(original, attribute))

    def __eq__(self, other: object) -> bool:
        return other is self or other is self.__wrapped__

    def __hash__(self) -> int:
        return hash(self.__wrapped__)

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"numpy.linalg:{self.__name__}",)

    def __repr__(self) -> str:
        return f"<householder's stand-in for numpy.linalg.{self.__name__}>"

    def _overridden(self, arguments: tuple[Any, ...]) -> Any:
        """NumPy's protocol, in which a subclass is asked before its base."""
        asked = {
            type(each): each for each in arguments[::-1] if hasattr(each, "__array_function__")
        }
        kinds = sorted(reversed(asked), key=lambda kind: -sum(issubclass(kind, k) for k in asked))
        for kind in kinds:
            result = kind.__array_function__(asked[kind], self, tuple(kinds), arguments, {})
            if result is not NotImplemented:
                return result
        raise TypeError(
            f"no implementation found for 'numpy.linalg.{self.__name__}' on types that implement "
            f"__array_function__: {kinds}"
        )

    def _otherwise(self, outcome: Any, *arguments: Any) -> Any:
        """For arguments that are not plain, and for an outcome that has something to say."""
        default = ndarray.__array_function__
        if not _depth:
            return self.__wrapped__(*arguments)
        if any(getattr(type(v), "__array_function__", default) is not default for v in arguments):
            return self._overridden(arguments)
        with suppress(ValueError):
            arrays = [np.asarray(each) for each in arguments]
            outcome = outcome or self._run(*arrays)
        if outcome is None:
            # It is empty or malformed, and NumPy has its own result or error for that.
            return self.__wrapped__(*arguments)
        return self._finished(outcome, arguments[-1], *arrays)

    def _finished(self, outcome: Any, last: Any, a: Any, b: Any = None) -> Any:
        x = outcome[-1] if isinstance(outcome, tuple) else outcome
        stack = stack_shape(a.shape, (a if b is None else b).shape)
        try:
            conclude(outcome, Call(a, b, stack, x.dtype, default_tolerance(x.dtype), "warn"))
        except IllConditionedError as error:
            # Programs test for NumPy's very words.
            error.add_note(str(error))
            error.args = ("Singular matrix",)
            raise
        return last.__array_wrap__(x) if hasattr(last, "__array_wrap__") else x


class _Solve(_StandIn):
    __slots__ = ()

    def _run(self, a: Any, b: Any) -> Any:
        return _solve(a, b, None, "auto", None, _AS_NUMPY)

    def __call__(self, a: Any, b: Any) -> Any:
        x = _solve(a, b, None, "auto", None, _AS_NUMPY) if _depth else None
        return x if type(x) is ndarray else self._otherwise(x, a, b)


class _Inv(_StandIn):
    __slots__ = ()

    def _run(self, a: Any) -> Any:
        return _invert(a, None, "auto", None, _AS_NUMPY)

    def __call__(self, a: Any) -> Any:
        x = _invert(a, None, "auto", None, _AS_NUMPY) if _depth else None
        return x if type(x) is ndarray else self._otherwise(x, a)


class _Det(_StandIn):
    __slots__ = ()

    def _run(self, a: Any) -> Any:
        return _determinant(a, False, _AS_NUMPY)

    def __call__(self, a: Any) -> Any:
        values = _determinant(a, False, _AS_NUMPY) if _depth else None
        return values[0] if type(values) is list else self._otherwise(values, a)

    def _finished(self, outcome: Any, last: Any, a: Any, b: Any = None) -> Any:
        dtype = (outcome[-1] if isinstance(outcome, tuple) else outcome)[0].dtype
        values = conclude(outcome, Call(a, None, (), dtype, 0, "warn"), "determinant")
        return values[0] if len(values) == 1 else SlogdetResult(*values)


class _Slogdet(_Det):
    __slots__ = ()

    def _run(self, a: Any) -> Any:
        return _determinant(a, True, _AS_NUMPY)

    def __call__(self, a: Any) -> Any:
        values = _determinant(a, True, _AS_NUMPY) if _depth else None
        if type(values) is list:
            return tuple.__new__(SlogdetResult, values)
        return self._otherwise(values, a)


_STAND_INS = _Solve("solve"), _Inv("inv"), _Det("det"), _Slogdet("slogdet")


def patch_numpy() -> AbstractContextManager[Any]:
    """Put our `solve`, `inv`, `det` and `slogdet` in `numpy.linalg`, with ``errors="warn"``.

    The patch holds for all threads. Calls nest: it ends when each has been undone, by
    `restore_numpy` or by leaving its ``with`` block.

    Examples
    --------
    >>> with householder.patch_numpy():
    ...     print(np.linalg.det([[1, 2], [3, 4]]))
    -2.0
    """
    global _depth
    with _lock:
        for each in () if _depth else _STAND_INS:
            _displaced[each.__name__] = getattr(np.linalg, each.__name__)
            setattr(np.linalg, each.__name__, each)
        _depth += 1
    undo = ExitStack()
    undo.callback(restore_numpy)
    return undo


def restore_numpy() -> None:
    """Undo one call of `patch_numpy`. If there is none, do nothing."""
    global _depth
    with _lock:
        _depth = max(_depth - 1, 0)
        while _displaced and not _depth:
            setattr(np.linalg, *_displaced.popitem())
