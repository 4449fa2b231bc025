"""setup.py, on a stand-in for the kernels, with compilers and platforms that it may meet."""

import importlib.util
import os
import platform
import runpy
import sysconfig
from pathlib import Path

import pytest
from support.processes import run

setuptools = pytest.importorskip("setuptools")
pytest.importorskip("Cython")
ROOT = Path(__file__).parents[2]
with_gcc = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"),
    reason="wraps the compiler of Linux on x86-64",
)


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Builds with the shell script given as the compiler, and returns the modules."""

    def build(script, flags="", system="linux-x86_64"):
        compiler, stand_in = tmp_path / "cc", tmp_path / "module.cpp"
        compiler.write_text(f"#!/bin/sh\n{script}\n")
        compiler.chmod(0o755)
        stand_in.write_text("#if __FAST_MATH__ || __FINITE_MATH_ONLY__\n#error\n#endif\n")
        with monkeypatch.context() as patch:
            for name in "CFLAGS", "CXXFLAGS", "LDFLAGS":
                patch.setenv(name, flags)
            for name in "CC", "CXX":
                patch.setenv(name, str(compiler))
            for name in "LD_PRELOAD", "HOUSEHOLDER_BUILD_ISAS":
                patch.delitem(os.environ, name, False)
            patch.setenv("_PYTHON_HOST_PLATFORM", system)
            patch.chdir(ROOT)
            patch.setattr(setuptools, "setup", (options := {}).update)
            runpy.run_path("setup.py")["BuildKernels"].translate = lambda *_: stand_in
            command = setuptools.Distribution(options).get_command_obj("build_ext")
            command.build_lib = command.build_temp = str(tmp_path)
            command.ensure_finalized()
            command.run()
        return sorted((tmp_path / "householder").rglob("*.so"))

    return build


@pytest.mark.full
@with_gcc
def test_fast_math_and_a_compiler_that_knows_no_avx512(build):
    built = build(
        'case "$*" in *x86-64-v*|*avx512*) exit 1;; esac\nexec cc "$@"',
        flags="-Ofast -ffast-math -funsafe-math-optimizations",
    )
    assert {path.parent.name for path in built} == {"householder", "avx2", "baseline"}
    script = f"""
        import ctypes
        list(map(ctypes.CDLL, {list(map(str, built))}))
        print((np.array([1]).view(float) * 2).view(int))
    """
    assert run(script) == "[2]", "subnormal numbers are flushed"


@with_gcc
@pytest.mark.parametrize("flag", ["-ffast-math", "-mfpmath=387", "-std=c++14"])
def test_unsuitable_compiler_is_refused(build, flag, capfd):
    with pytest.raises(setuptools.errors.PlatformError, match="CC and CXX"):
        build(f'exec cc "$@" {flag}')
    assert "householder needs" in capfd.readouterr().err


@with_gcc
def test_universal_python_gets_avx2_for_intel_alone(build):
    # Each output is the command that made it.
    script = 'all="$*"; until [ "$1" = -o ]; do shift; done; echo "$all" > "$2"'
    built = build(script, system="macosx-10.13-universal2")
    thin = {(path.parent.name, "-arch x86_64" in path.read_text()) for path in built}
    assert thin == {("householder", False), ("baseline", False), ("avx2", True)}


@pytest.mark.parametrize(
    ("system", "remedy"),
    [("win32", "64-bit"), ("win-arm64", "x86-64"), ("win-amd64", "--no-build-isolation")],
)
def test_windows_says_what_it_lacks(system, remedy, tmp_path, monkeypatch):
    monkeypatch.setattr(sysconfig, "get_platform", lambda: system)
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(setuptools.errors.PlatformError, match=remedy):
        runpy.run_path(ROOT / "src/windows_compiler.py")["Compiler"](tmp_path)
