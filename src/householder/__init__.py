"""Dense linear systems by Householder reflections: a right answer or a clear error.

Use `solve` in place of `numpy.linalg.solve`. One system gets the exact solution, rounded once, so
the bits are the same on every machine; anything else gets it with ``refine="extra"``. A matrix that
is too close to singular is refused, with the reason. No function changes its inputs.

Square systems
--------------
solve, solve_report
    Solve one system or a stack; with the second, also learn how accurate the answer is.
factor
    Factor a matrix once, to solve with it many times.
inv, det, slogdet
    Inverses and determinants.
StreamingSolver
    Solve equations as they arrive.

Matrices of any shape
---------------------
lstsq, lstsq_report
    Fit by least squares; with the second, also get standard errors.
pinv, lq
    The pseudoinverse, and the LQ factorization.
StreamingFit
    Fit rows as they arrive, in constant memory.

With other code
---------------
patch_numpy, restore_numpy
    Make code that calls `numpy.linalg` use these solvers.
householder.dask
    Solve and fit across machines.
get_include, config
    Find the header for C and Cython; describe the build in use.

`solve`, `inv`, `det`, `slogdet`, `lstsq` and `pinv` also work inside `numba.njit`.

Examples
--------
>>> householder.solve([[4, 1], [2, 3]], [6, 8])
array([1., 2.])
>>> householder.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 6]).x
array([0.5, 2.5])
"""

import importlib as _importlib
import typing as _typing

from numpy.linalg import LinAlgError

from . import _former  # noqa: F401
from ._compiled import config, get_include
from ._driver import C_API as _C_API  # noqa: F401
from ._errors import IllConditionedError, IllConditionedWarning
from ._square import det, inv, slogdet, solve
from ._version import __version__ as __version__

__all__ = [
    "Factorization",
    "FitReport",
    "IllConditionedError",
    "IllConditionedWarning",
    "LinAlgError",
    "LstsqResult",
    "Report",
    "StreamingFit",
    "StreamingSolver",
    "config",
    "det",
    "factor",
    "get_include",
    "inv",
    "lq",
    "lstsq",
    "lstsq_report",
    "patch_numpy",
    "pinv",
    "restore_numpy",
    "slogdet",
    "solve",
    "solve_report",
]

# The rest load on first use, which keeps the import short. Each class gives this package as
# its `__module__`, so that pickles and tracebacks name it by a path that never changes.
_HOMES = {
    "._factorization": ("Factorization", "factor", "lq"),
    "._hosts.patch": ("patch_numpy", "restore_numpy"),
    "._lstsq": ("FitReport", "LstsqResult", "lstsq", "lstsq_report", "pinv"),
    "._report": ("Report", "solve_report"),
    "._streams.fit": ("StreamingFit",),
    "._streams.solver": ("StreamingSolver",),
}

if _typing.TYPE_CHECKING:
    from . import dask as dask
    from ._factorization import Factorization, factor, lq
    from ._hosts.patch import patch_numpy, restore_numpy
    from ._lstsq import FitReport, LstsqResult, lstsq, lstsq_report, pinv
    from ._report import Report, solve_report
    from ._streams.fit import StreamingFit
    from ._streams.solver import StreamingSolver
else:

    def __getattr__(name: str) -> object:
        if name == "dask":
            return _importlib.import_module(".dask", __name__)
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(_importlib.import_module(home, __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
