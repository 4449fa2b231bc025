"""Dense linear systems by Householder reflections: a right answer or a clear error."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from ._build import config
from ._errors import IllConditionedError
from ._factorization import Factorization, factor
from ._lq import lq
from ._lstsq import LstsqResult, lstsq
from ._solve import Report, solve, solve_report
from ._square import det, inv, slogdet
from ._streaming import StreamingSolver
from ._version import __version__ as __version__

__all__ = [
    "Factorization",
    "IllConditionedError",
    "LstsqResult",
    "Report",
    "StreamingSolver",
    "config",
    "det",
    "factor",
    "inv",
    "lq",
    "lstsq",
    "slogdet",
    "solve",
    "solve_report",
]

# Pickles and tracebacks name the classes by their public path, which never changes.
for _class in (Factorization, IllConditionedError, LstsqResult, Report, StreamingSolver):
    _class.__module__ = __name__


def __getattr__(name: str) -> _ModuleType:
    if name == "dask":
        return _import_module(".dask", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
