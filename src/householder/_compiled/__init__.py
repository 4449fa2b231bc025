"""Loads the compiled driver, and sets up its threads."""

import os
from typing import Any

from .. import _driver as driver
from .._simd import ISA, SUPPORTED
from .._version import __version__
from .threads import govern

govern()

__all__ = ["config", "driver", "get_include"]


def get_include() -> str:
    """The folder that holds ``householder.h``, for extensions in C and Cython.

    Returns
    -------
    str
        A path to add to the compiler's include directories.

    Examples
    --------
    >>> import os
    >>> os.listdir(householder.get_include())
    ['householder.h']
    """
    return os.path.join(os.path.dirname(os.path.dirname(__file__)), "include")


def config() -> dict[str, Any]:
    """Describe the build in use.

    Returns
    -------
    dict
        ``version``; ``isa``, the instruction set in use; ``supported_isas``, those that
        ``HOUSEHOLDER_ISA`` may name here; ``openmp``, whether threads are built in; and
        ``threads``, how many a large call from this thread would use now.

    Examples
    --------
    >>> householder.config()["isa"] in ("avx512", "avx2", "baseline")
    True
    """
    return {
        "version": __version__,
        "isa": ISA,
        "supported_isas": list(SUPPORTED),
        "openmp": driver.THREADED,
        "threads": driver.thread_count(),
    }
