"""`patch_numpy` and `restore_numpy`: putting the stand-ins where NumPy's functions were."""

import copyreg
import inspect
import os
import pkgutil
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any

import numpy as np
from numpy import ndarray

from .._compiled import driver
from . import stand_ins

_lock = threading.RLock()
# The calls of patch_numpy that have not been undone.
_depth = 0


class _StandIn(driver.Forwarder):
    """Takes the place of one of NumPy's functions, and is that function while the patch is off.

    It equals the original and hashes alike. So the tables that astropy, unyt, Numba and others
    key by NumPy's functions serve both, whether they were filled before the patch or under it.
    """

    # Like the original it takes no weak reference, so that Numba keys the two in the same way.
    __slots__ = ("__dict__", "_arrays", "_wrapped_results", "ours")
    __name__: str

    def __init__(self, ours: Callable[..., Any], arrays: int, wrapped_results: int) -> None:
        """It takes so many arrays first, and so many results get the class of the last of them."""
        original = getattr(np.linalg._linalg, ours.__name__)
        vars(self).update(vars(original), _implementation=original._implementation)
        self.first = self.__wrapped__ = original
        self.ours, self._wrapped_results = ours, wrapped_results
        self._arrays = [*inspect.signature(ours).parameters][:arrays]

    def __eq__(self, other: object) -> bool:
        return other is self or other is self.__wrapped__

    def __hash__(self) -> int:
        return hash(self.__wrapped__)

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"numpy.linalg:{self.__name__}",)

    def __repr__(self) -> str:
        return f"<householder's stand-in for numpy.linalg.{self.__name__}>"

    def declined(self, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """Ask the arrays' own classes; or try again with plain arrays; or leave it to NumPy."""
        arguments += tuple(options.pop(name) for name in self._arrays[len(arguments) :])
        arrays, rest = arguments[: len(self._arrays)], arguments[len(self._arrays) :]
        default = ndarray.__array_function__
        if any(getattr(type(v), "__array_function__", default) is not default for v in arrays):
            return self._overridden(arrays, arguments, options)
        plain = None
        if any(type(each) is not ndarray for each in arrays):
            with suppress(ValueError):
                plain = [np.asarray(each) for each in arrays]
        if plain and (result := self.ours(*plain, *rest, **options)) is not None:
            return self._wrapped(result, getattr(arrays[-1], "__array_wrap__", None))
        return self.__wrapped__(*arguments, **options)

    def _wrapped(self, result: Any, wrap: Any) -> Any:
        count = self._wrapped_results
        if not (wrap and count):
            return result
        return wrap(result) if count == 1 else (*map(wrap, result[:count]), *result[count:])

    def _overridden(self, arrays: tuple[Any, ...], *call: Any) -> Any:
        """NumPy's protocol, in which a subclass is asked before its base."""
        asked = {type(each): each for each in arrays[::-1] if hasattr(each, "__array_function__")}
        kinds = sorted(reversed(asked), key=lambda kind: -sum(issubclass(kind, k) for k in asked))
        for kind in kinds:
            result = kind.__array_function__(asked[kind], self, tuple(kinds), *call)
            if result is not NotImplemented:
                return result
        raise TypeError(
            f"no implementation found for 'numpy.linalg.{self.__name__}' on types that implement "
            f"__array_function__: {kinds}"
        )


_TABLE = (
    _StandIn(stand_ins.solve, arrays=2, wrapped_results=1),
    _StandIn(stand_ins.inv, arrays=1, wrapped_results=1),
    _StandIn(stand_ins.det, arrays=1, wrapped_results=0),
    _StandIn(stand_ins.slogdet, arrays=1, wrapped_results=0),
    _StandIn(stand_ins.cond, arrays=1, wrapped_results=0),
    _StandIn(stand_ins.lstsq, arrays=2, wrapped_results=2),
    _StandIn(stand_ins.pinv, arrays=1, wrapped_results=1),
)
# NumPy calls its own functions from the last two: in tensorsolve, tensorinv, matrix_power, polyfit.
_HOMES = "numpy.linalg", "numpy.linalg._linalg", "numpy.lib._polynomial_impl"
_PLACES = [
    (home, each.__name__, each)
    for home in map(sys.modules.get, _HOMES)
    for each in _TABLE
    if hasattr(home, each.__name__)
]


def _reduce(function: Any) -> Any:
    """NumPy pickles a function by its name, which pickle refuses while a stand-in has that."""
    if _depth and function in _TABLE:
        return _TABLE[_TABLE.index(function)].__reduce__()
    return function.__reduce__()


copyreg.pickle(type(_TABLE[0].__wrapped__), _reduce)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def patch_numpy() -> AbstractContextManager[Any]:
    """Put our solvers under every function of `numpy.linalg` that solves, fits or inverts.

    The patch holds for all threads. Calls nest: it ends when each has been undone, by
    `restore_numpy` or by leaving its ``with`` block.

    Returns
    -------
    context manager
        Use it in a ``with`` statement, or ignore it to leave the patch on.

    Examples
    --------
    >>> with householder.patch_numpy():
    ...     print(np.linalg.det([[1, 2], [3, 4]]))
    -2.0
    """
    global _depth
    with _lock:
        for home, name, stand_in in () if _depth else _PLACES:
            # It stays in the module, whose contents torch.compile lists once and for all.
            setattr(home, f"_displaced_{name}", getattr(home, name))
            setattr(home, name, stand_in)
            stand_in.first = stand_in.ours
        _depth += 1
    undo = ExitStack()
    undo.callback(restore_numpy)
    return undo


def restore_numpy() -> None:
    """Undo one call of `patch_numpy`. If there is none, do nothing.

    Examples
    --------
    >>> original = np.linalg.solve
    >>> _ = householder.patch_numpy()
    >>> householder.restore_numpy()
    >>> np.linalg.solve is original
    True
    """
    global _depth
    with _lock:
        for home, name, stand_in in _PLACES if _depth == 1 else ():
            setattr(home, name, vars(home).pop(f"_displaced_{name}"))
            stand_in.first = stand_in.__wrapped__
        _depth = max(_depth - 1, 0)


patch_numpy.__module__ = restore_numpy.__module__ = "householder"
