"""usage: python -m householder                         solve two systems beside NumPy
python -m householder run SCRIPT [ARG ...]    run a program under patch_numpy()
python -m householder run -m MODULE [ARG ...]"""

import os
import runpy
import sys

from ._demo import demonstrate
from ._patch import patch_numpy


def main() -> None:
    match sys.argv[1:]:
        case ["run", "-m", module, *arguments]:
            sys.argv = [module, *arguments]
            patch_numpy()
            runpy.run_module(module, run_name="__main__", alter_sys=True)
        case ["run", script, *arguments] if not script.startswith("-"):
            if not os.path.exists(script):
                sys.exit(f"householder: there is no file {script!r}")
            sys.argv = [script, *arguments]
            if not sys.flags.safe_path:
                sys.path[0] = os.path.dirname(os.path.realpath(script))
            patch_numpy()
            runpy.run_path(script, run_name="__main__")
        case []:
            demonstrate()
        case ["-h" | "--help"]:
            print(__doc__)
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
