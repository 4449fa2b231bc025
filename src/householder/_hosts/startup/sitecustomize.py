"""Python runs this as it starts, for `householder run` has put this folder on PYTHONPATH.

It patches NumPy if and when the program imports it, and takes itself out of the program's sight.
Any Python that the program starts comes here too, even one that has no householder.
"""

import os
import sys
from importlib.machinery import SourceFileLoader
from importlib.util import find_spec


def _patch(_numpy: object) -> None:
    from householder._hosts.patch import patch_numpy

    patch_numpy()


_here = os.path.dirname(__file__)
sys.path[:] = [entry for entry in sys.path if entry != _here]
if find_spec("householder"):
    # By its path, since importing the package would import NumPy before the program does.
    _imports = type(sys)("householder._imports")
    _path = os.path.join(_here, os.pardir, os.pardir, "_imports.py")
    SourceFileLoader(_imports.__name__, _path).exec_module(_imports)
    _imports.when_imported("numpy", _patch)

# Give way to the module of this name that would have run. Python expects that there may be none.
del sys.modules["sitecustomize"]
__import__("sitecustomize")
