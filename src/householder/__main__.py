"""usage: python -m householder                         solve some systems beside NumPy
python -m householder run SCRIPT [ARG ...]    run a program under patch_numpy()
python -m householder run -m MODULE [ARG ...]
python -m householder --version"""

import os
import runpy
import sys

from ._hosts.demo import demonstrate
from ._hosts.patch import patch_numpy
from ._version import __version__


def _python_options() -> list[str]:
    """What stood between `python` and `-m householder`, whose -m may end a cluster such as -Om."""
    words = sys.orig_argv[1 : 1 - len(sys.argv)]
    if words[-1:] == ["householder"]:
        words[-2:] = ["".join(words[-2:])]
    if not (words and words[-1].endswith("mhouseholder")):
        return []
    cluster = words.pop().removesuffix("mhouseholder")
    return words if cluster == "-" else [*words, cluster]


def _run_afresh(program: list[str]) -> None:
    """In a Python that has imported nothing yet. It and its workers run _hosts/startup/ first."""
    package = os.path.dirname(os.path.abspath(__file__))
    folders = [os.path.join(package, "_hosts", "startup"), os.environ.get("PYTHONPATH")]
    if os.path.dirname(package) == os.getcwd():
        folders.append(os.getcwd())
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
    command = [sys.executable, *_python_options(), *program]
    if os.name == "posix":
        os.execv(sys.executable, command)
    # Imported only here, since some Pythons for other systems lack ctypes.
    from ._hosts.windows import run_as_child

    sys.exit(run_as_child(command))


def _run(program: list[str]) -> None:
    if not (sys.flags.ignore_environment or sys.flags.no_site):
        _run_afresh(program)
    # Under -E, -I or -S a fresh Python would skip _hosts/startup/, so this one has to serve.
    patch_numpy()
    if program[0] == "-m":
        sys.argv = program[1:]
        runpy.run_module(program[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = program
        if not sys.flags.safe_path:
            sys.path[0] = os.path.dirname(os.path.realpath(program[0]))
        runpy.run_path(program[0], run_name="__main__")


def main() -> None:
    match sys.argv[1:]:
        case ["run", "-m", _, *_]:
            _run(sys.argv[2:])
        case ["run", script, *_] if not script.startswith("-"):
            if not os.path.exists(script):
                sys.exit(f"householder: there is no file {script!r}")
            _run(sys.argv[2:])
        case []:
            demonstrate()
        case ["--version"]:
            print(f"householder {__version__}")
        case ["-h" | "--help"]:
            print(__doc__)
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
