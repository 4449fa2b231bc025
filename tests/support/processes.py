"""Fresh interpreters, for tests that change a whole process."""

import os
import runpy
import shlex
import subprocess
import sys
import sysconfig
import textwrap
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import householder as hh
from support.matrices.basic import random

linux = pytest.mark.skipif(
    sys.platform != "linux", reason="needs fork, /proc or the resource limits of Linux"
)
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork or interval timers")
affinity = pytest.mark.skipif(sys.platform == "darwin", reason="macOS has no processor affinity")
threaded = pytest.mark.skipif(not hh.config()["openmp"], reason="built without threads")
SANITIZED = "san." in os.environ.get("LD_PRELOAD", "")

PREAMBLE = f"""
import os, signal, sys, threading, time
import psutil
process = psutil.Process()
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
{{before}}
import numpy as np
import householder as hh
rng = np.random.default_rng(0)
"""


def run(script, before="", **environment):
    """What a fresh interpreter prints. It must end cleanly and say nothing else."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("OMP_")}
    code = PREAMBLE.format(before=textwrap.dedent(before)) + textwrap.dedent(script)
    result = subprocess.run(
        [sys.executable, "-c", code],
        env=inherited | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert (result.returncode, result.stderr) == (0, ""), result.stderr
    return result.stdout.strip()


def compile_library(source, folder, *flags):
    """A shared library or extension module, by the compiler that builds the package."""
    target = Path(folder, source.stem + (".pyd" if os.name == "nt" else ".so"))
    if os.name == "nt":
        pytest.importorskip("ziglang")
        module = runpy.run_path(Path(__file__).parents[2] / "src/windows_compiler.py")
        extension = module["Extension"](source.stem, [str(source)], extra_compile_args=list(flags))
        module["Compiler"](folder).build_extension(extension, target)
        return target
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    if sys.platform == "darwin":
        compiler += ["-undefined", "dynamic_lookup"]
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    command = [*compiler, "-shared", "-fPIC", source, "-o", target, *flags]
    subprocess.run(command, check=True, env=environment)
    return target


def everything(seed=0):
    """One call down each threaded path."""
    rng = np.random.default_rng(seed)
    a, b, c = random(rng, (600, 600)), random(rng, (600, 100)), random(rng, (300, 300), complex)
    stream = hh.StreamingSolver(600)
    stream.add(a, b[:, 0])
    long_rows = hh.StreamingSolver(1700)
    for count in 70, 250:
        long_rows.add(random(rng, (count, 1700)), np.ones(count))
    return [
        long_rows.solution(),
        hh.solve(a, b[:, 0]),
        hh.solve(a, b),
        hh.solve(a.T, b[:, 0], refine="extra"),
        hh.solve(c, b[:300, 0]),
        hh.solve(random(rng, (5000, 4, 4)), b[:4, 0]),
        hh.solve(random(rng, (7, 150, 150)), b[:150, 0]),
        hh.factor(a).solve(b, trans="T"),
        hh.lstsq(random(rng, (40_000, 20)), random(rng, 40_000)).x,
        hh.lstsq(a[:, :300], b).x,
        hh.inv(c),
        stream.solution(),
    ]


def assert_same(results, expected):
    for result, reference in zip(results, expected, strict=True):
        assert_array_equal(result, reference)
