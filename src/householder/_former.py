"""Answers for the private modules that have moved since a release.

Old pickles name them, and so do Numba's caches and the entry point of an older installation.
"""

import importlib
import sys

_MODULES = "_build _lq _numba _patch _reduction _solve _streaming _streaming_fit"
_HOMES = {"register": "_hosts.numba", "_State": "_streams.solver", "_arrived": "_streams.solver"}

sys.modules.update({f"householder.{name}": sys.modules[__name__] for name in _MODULES.split()})


def __getattr__(name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(importlib.import_module("." + _HOMES.get(name, ""), "householder"), name)
