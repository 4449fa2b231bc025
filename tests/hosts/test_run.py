"""`python -m householder run`, against `python` itself."""

import os
import subprocess
import sys
import textwrap
import zipapp

import psutil
import pytest
from support.processes import run

import householder

RUN = ["-m", "householder", "run"]
# LU gives -2.0000000000000004.
IS_PATCHED = """
def is_patched():
    import numpy
    return bool(numpy.linalg.det([[1, 2], [3, 4]]) == -2)
"""
INQUISITIVE = """
import atexit, os, pickle, sys, threading
print("numpy" in sys.modules, "householder" in sys.modules, sorted(globals()), type(__builtins__))
print(sys.argv, sys.orig_argv[1:], sys.path, sys.flags)
print(sys.warnoptions, sys._getframe().f_back is None)
print({name: value for name, value in sorted(os.environ.items()) if name != "PYTHONPATH"})
print(getattr(sys.modules.get("sitecustomize"), "__file__", None), input())
os.environ["OMP_NUM_THREADS"] = "3"
import householder, numpy
print(householder.config()["threads"], type(numpy.__loader__))
os.chdir(os.pardir)
print(__name__, __file__, os.path.exists(__file__), __package__, type(__loader__), bool(__spec__))
class Own:
    pass
def pickles():
    print(type(pickle.loads(pickle.dumps(Own()))) is Own)
atexit.register(pickles)
threading.Thread(target=lambda: (threading.main_thread().join(), pickles())).start()
raise KeyError("the end")
"""


def python(folder, *words, **environment):
    result = subprocess.run(
        [sys.executable, *words],
        cwd=folder,
        env=os.environ | environment,
        input="typed\n",
        capture_output=True,
        text=True,
    )
    return result.returncode, result.stdout, result.stderr


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("options", "program"),
    [
        ([], ["folder/__main__.py", "-m", "two words", ""]),
        (["-O", "-W", "error", "-X", "utf8"], ["-m", "folder", "-x"]),
        (["-P"], ["folder"]),
        ([], ["folder.pyz"]),
    ],
)
def test_script_cannot_tell(options, program, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/__main__.py").write_text(INQUISITIVE)
    zipapp.create_archive(tmp_path / "folder")
    plain = python(tmp_path, *options, *program)
    assert plain[1].split()[-2:] == ["True", "True"] and "the end" in plain[2]
    assert python(tmp_path, *options, *RUN, *program) == plain


@pytest.mark.sampled(4)
@pytest.mark.parametrize("start", ["-Omhouseholder", "-Om householder", "-OI -m householder"])
@pytest.mark.parametrize("first", ["numpy", "householder", "numpy.linalg"])
def test_script_is_patched_and_keeps_its_options(start, first, tmp_path):
    if "I" in start and python(tmp_path, "-I", "-c", "import householder")[0]:
        start = "-OS -m householder"
    script = f"import sys, {first}\n{IS_PATCHED}\nprint(is_patched(), __debug__)\nsys.exit(3)"
    (tmp_path / "script.py").write_text(script)
    found = python(
        tmp_path, *start.split(), "run", "script.py", PYTHONPATH=os.pathsep.join(sys.path)
    )
    assert found == (3, "True False\n", "")


def test_own_sitecustomize_still_runs(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("WORD = 'mine'")
    (tmp_path / "script.py").write_text(
        f"{IS_PATCHED}\nimport sys\nprint(sys.modules['sitecustomize'].WORD, is_patched())"
    )
    path = os.pathsep.join([str(tmp_path), *sys.path])
    assert python(tmp_path, *RUN, "script.py", PYTHONPATH=path) == (0, "mine True\n", "")


def test_workers_are_patched(tmp_path):
    pytest.importorskip("joblib")
    script = """
        import multiprocessing, subprocess, sys
        if __name__ == "__main__":
            found = []
            for method in multiprocessing.get_all_start_methods():
                with multiprocessing.get_context(method).Pool(1) as pool:
                    found.append(pool.apply(is_patched))
            import joblib
            found += joblib.Parallel(2)([joblib.delayed(is_patched)()])
            code = "import script; exit(script.is_patched())"
            found.append(subprocess.call([sys.executable, "-c", code]) == 1)
            print(set(found))
    """
    (tmp_path / "script.py").write_text(IS_PATCHED + textwrap.dedent(script))
    assert python(tmp_path, *RUN, "script.py") == (0, "{True}\n", "")


@pytest.mark.parametrize("words", [["run"], ["run", "-m"], ["walk"], ["run", "absent.py"]])
def test_bad_command_line(words, tmp_path):
    status, _, message = python(tmp_path, "-m", "householder", *words)
    assert status == 1
    assert message.startswith(("usage:", "householder: there is no file"))


def test_version(tmp_path):
    expected = f"householder {householder.__version__}\n"
    assert python(tmp_path, "-m", "householder", "--version") == (0, expected, "")


def test_program_ends_when_run_is_killed(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import os, time\nprint(os.getpid(), flush=True)\ntime.sleep(100)")
    with subprocess.Popen([sys.executable, *RUN, script], stdout=subprocess.PIPE) as launcher:
        program = psutil.Process(int(launcher.stdout.readline()))
        launcher.kill()
    assert not psutil.wait_procs([program], timeout=30)[1]


@pytest.mark.parametrize(("status", "signed"), [(0, 0), (3, 3), (0xC0000005, -0x3FFFFFFB)])
def test_status_of_a_child_on_windows_is_signed(status, signed):
    """Python 3.11 there exits with -1 for one that does not fit a C long."""
    script = f"""
        from unittest import mock
        from householder._hosts import windows
        with mock.patch("subprocess.Popen") as child, mock.patch.object(windows, "sys"):
            child().wait.return_value = {status}
            print(windows.run_as_child([]))
    """
    assert run(script) == str(signed)
