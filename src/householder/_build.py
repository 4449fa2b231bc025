"""Loads the build of the kernels that suits this processor, and sets up its threads."""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from . import _cpu
from ._threads import govern
from ._version import __version__

# Best first, each with the x86-64 level that it needs.
_LEVELS = {"avx512": 4, "avx2": 3, "baseline": 1}


def _supported() -> list[str]:
    return [
        name
        for name, level in _LEVELS.items()
        if level <= _cpu.LEVEL and find_spec(f"{__package__}._kernels_{name}")
    ]


def _choose() -> str:
    supported = _supported()
    if not supported:
        raise ImportError("householder was installed with no build that this processor can run.")
    wanted = os.environ.get("HOUSEHOLDER_ISA") or supported[0]
    if wanted not in supported:
        raise ImportError(
            f"HOUSEHOLDER_ISA={wanted!r} is not a build that can run here; "
            f"choose from {', '.join(supported)}."
        )
    return wanted


_ISA = _choose()
if TYPE_CHECKING:
    from . import _kernels as kernels
else:
    kernels = import_module(f"{__package__}._kernels_{_ISA}")
govern(kernels)

C_API = kernels.C_API

__all__ = ["C_API", "config", "get_include", "kernels"]


def get_include() -> str:
    """The folder that holds ``householder.h``, for extensions in C and Cython."""
    return os.path.join(os.path.dirname(__file__), "include")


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
        "isa": _ISA,
        "supported_isas": _supported(),
        "openmp": kernels.THREADED,
        "threads": kernels.thread_count(),
    }
