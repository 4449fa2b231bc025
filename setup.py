"""Builds the driver once, and the vector kernels once for each instruction set.

Modules are translated and compiled in parallel, and only if one of their sources has changed.

Environment:
    HOUSEHOLDER_BUILD_ISAS  comma-separated builds to make, where "native" is the best one for
                            this processor (default: all for the platform)
    HOUSEHOLDER_OPENMP=0    build without threads
    HOUSEHOLDER_SANITIZE    1 for bounds checks, ASan and UBSan; or "thread" for TSan
"""

import copy
import hashlib
import os
import runpy
import subprocess
import sys
import sysconfig
import threading
import time
from pathlib import Path

import Cython
import numpy
from Cython.Build.Dependencies import create_dependency_tree
from Cython.Compiler.Main import Context
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, PlatformError

NATIVE = Path("src/native")
SIMD = Path("src/householder/_simd")
# Cython would spend much of its time in searching its syntax trees for garbage, even at exit.
CYTHON = """
import gc
gc.disable()
from Cython.Compiler.Main import main
main(command_line=True)
gc.freeze()
"""
CYTHON_PATH = [str(NATIVE), ".", "src"]
HEADERS = [str(path) for path in Path("src").rglob("*.h")]
PLATFORM = sysconfig.get_platform()
SANITIZE = os.environ.get("HOUSEHOLDER_SANITIZE", "")
THREADED = os.environ.get("HOUSEHOLDER_OPENMP") != "0"
# Each build, and the ways to ask for it. GCC knows the levels from version 11.
X86_FLAGS = {
    "avx512": ["-march=x86-64-v4", "-march=skylake-avx512"],
    "avx2": ["-march=x86-64-v3", "-march=haswell"],
    "baseline": [],
}
# On aarch64, GCC would load a tile's operands so early that its sums spill.
UNSCHEDULED = ["-fno-schedule-insns"] if PLATFORM.endswith("aarch64") else []
# A universal Python on macOS compiles for both of its architectures unless told otherwise.
X86_ONLY = ["-arch", "x86_64"] if PLATFORM.endswith("universal2") else []

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": SANITIZE == "1",
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "auto_pickle": False,
    "binding": False,
    "emit_code_comments": False,
    "freethreading_compatible": True,
}
# These come after any CFLAGS, for the linker too: fast math there would flush subnormal numbers
# in the whole process. Doubled-precision sums need every operation rounded as written.
STRICT = ["-O2", "-fno-fast-math", "-fno-unsafe-math-optimizations", "-ffp-contract=off"]
FLAGS = [
    "-std=c++17", "-g0", "-fno-math-errno", "-fno-strict-aliasing", "-fvisibility=hidden",
    "-fno-exceptions", "-pthread", f"-DHH_THREADS={THREADED:d}",
    # Without this, math.h has no constants such as M_LOG2E on Windows.
    "-D_USE_MATH_DEFINES=",
]  # fmt: skip
# Cython defines every function that a module could use, and GCC 12's AVX-512 header initializes
# vectors from themselves.
WARNINGS = ["-Wall", "-Wno-unused-function", "-Wno-init-self"]
# Tracking the scope of every vector temporary would keep them all out of registers. Checked
# code is slow to compile, so it is optimized less.
SANITIZERS = {
    "1": [
        "-fsanitize=address,undefined", "-fno-sanitize-recover=all",
        "-fno-sanitize-address-use-after-scope", "-O1", "-g1",
    ],
    "thread": ["-fsanitize=thread", "-O2", "-fpeel-loops", "-g1"],
}.get(SANITIZE, [])  # fmt: skip


def native_instruction_set(known: list[str]) -> str:
    from numpy._core._multiarray_umath import __cpu_features__ as has

    runs = {"avx512": has.get("AVX512_SKX"), "avx2": has.get("AVX2") and has.get("FMA3")}
    return next(isa for isa in known if runs.get(isa, True))


def instruction_sets() -> list[str]:
    known = (
        list(X86_FLAGS) if PLATFORM.endswith(("x86_64", "amd64", "universal2")) else ["baseline"]
    )
    # macOS hides AVX-512 until it is first used, and before 12.2 could corrupt its registers.
    if PLATFORM.startswith("macosx"):
        known = known[-2:]
    asked = os.environ.get("HOUSEHOLDER_BUILD_ISAS") or ",".join(known)
    wanted = asked.replace("native", native_instruction_set(known)).split(",")
    if not set(wanted) <= set(known):
        raise SystemExit(f"HOUSEHOLDER_BUILD_ISAS={asked}: choose from {[*known, 'native']}")
    return list(dict.fromkeys(wanted))


def announce(progress: str) -> None:
    # One write, so that the lines of two threads do not mix.
    print(f"householder: {progress}\n", end="", flush=True)


def is_stale(target: Path, sources: list[str]) -> bool:
    return not target.exists() or max(map(os.path.getmtime, sources)) > target.stat().st_mtime


def write_if_changed(path: Path, text: str) -> None:
    if not path.exists() or path.read_text("utf-8") != text:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")


class BuildKernels(build_ext):
    def run(self) -> None:
        if self.inplace:
            # pip gives an editable install new folders each time, which would compile all again.
            home = Path("build", f"{PLATFORM}-{sys.implementation.cache_tag}")
            self.build_lib, self.build_temp = str(home / "lib"), str(home / "temp")
            for isa in instruction_sets():
                (SIMD / isa).mkdir(exist_ok=True)
        # With one job more than processors, three modules on two finish together.
        self.parallel = self.parallel or (os.cpu_count() or 1) + 1
        super().run()

    def build_extensions(self) -> None:
        Path(self.build_temp).mkdir(parents=True, exist_ok=True)
        self.windows = None
        if os.name == "nt":
            self.windows = runpy.run_path("src/windows_compiler.py")["Compiler"](self.build_temp)
        if not self.compiles(f'#include "{NATIVE.resolve().as_posix()}/machine/processor.h"'):
            raise PlatformError(
                "householder needs GCC or Clang with C++17, and this compiler failed as shown "
                "above. Install one (apt install g++, or xcode-select --install), or name one in "
                "CC and CXX."
            )
        unscheduled = self.first_accepted(UNSCHEDULED, "-Werror")[1:]
        targets = {
            isa: self.first_accepted(X86_FLAGS[isa], *X86_ONLY) for isa in instruction_sets()
        }
        dependencies = create_dependency_tree(Context(CYTHON_PATH, {}, language_level=3), True)
        self.translating = {}
        for extension in list(self.extensions):
            extension.extra_link_args = extension.extra_compile_args = STRICT
            if extension.language != "c++":
                continue
            isa = extension.name.split(".")[-2]
            if X86_FLAGS.get(isa) and not targets[isa]:
                print(f"householder: this compiler cannot build {extension.name}", file=sys.stderr)
                self.extensions.remove(extension)
            # -O3 unrolls loops of fixed length, which keeps small arrays of vectors in registers.
            # In the driver it moves the tests of an element type out of loops.
            level = ["-O3", *targets.get(isa, [])]
            extension.extra_compile_args = STRICT + level + FLAGS + WARNINGS + unscheduled
            extension.extra_compile_args += SANITIZERS
            extension.extra_link_args = [*STRICT, "-pthread", *SANITIZERS]
            extension.extra_link_args += X86_ONLY if targets.get(isa) else []
            cimported = dependencies.all_dependencies(self.cython_source(extension))
            extension.depends = [*cimported, *extension.sources, *HEADERS]
            self.translating.setdefault(extension.sources[0], threading.Lock())
        super().build_extensions()

    def cython_source(self, extension: Extension) -> str:
        source = Path(extension.sources[0])
        if source.parent == SIMD:
            text = runpy.run_path("src/doors.py")["module_behind"](source, NATIVE / source.stem)
            source = Path(self.build_temp, f"{source.stem}_door.pyx")
            write_if_changed(source, text)
        return str(source)

    def build_extension(self, extension: Extension) -> None:
        started, built = time.monotonic(), Path(self.get_ext_fullpath(extension.name))
        if extension.language == "c++":
            # A later command of the same run may build again, and must find the Cython source.
            extension = copy.copy(extension)
            extension.sources = [self.source_for(extension)]
        if self.force or is_stale(built, extension.sources + extension.depends):
            announce(f"compiling {extension.name}")
            if self.windows:
                self.windows.build_extension(extension, built)
            else:
                super().build_extension(extension)
            seconds = time.monotonic() - started
            announce(f"built {extension.name} in {seconds:.0f} s")

    def source_for(self, extension: Extension) -> str:
        """A file of its own that includes the module's C++, and changes with the command."""
        with self.translating[extension.sources[0]]:
            generated = self.translate(extension)
        source = Path(self.build_temp, f"{extension.name}.cpp")
        compiler = self.windows.command if self.windows else self.compiler.compiler_so
        command = " ".join([*compiler, *extension.extra_compile_args])
        write_if_changed(source, f'// {command}\n#include "{generated.name}"\n')
        extension.depends.append(str(generated))
        return str(source)

    def translate(self, extension: Extension) -> Path:
        """Run Cython, in a process of its own. All instruction sets share its output."""
        name = ".".join(part for part in extension.name.split(".") if part not in X86_FLAGS)
        options = [f"-X{key}={value}" for key, value in DIRECTIVES.items()]
        digest = hashlib.sha256(repr([options, Cython.__version__]).encode()).hexdigest()
        generated = Path(self.build_temp, f"{name}-{digest[:8]}.cpp")
        if is_stale(generated, list(set(extension.depends) - set(HEADERS))):
            announce(f"translating {extension.sources[0]}")
            partial = generated.with_suffix(".partial.cpp")
            options += [f"-I{folder}" for folder in CYTHON_PATH]
            command = [CYTHON, "--cplus", "--module-name", name, "-o", str(partial), *options]
            source = self.cython_source(extension)
            if subprocess.run([sys.executable, "-c", *command, source]).returncode:
                raise CompileError(f"Cython could not translate {source}")
            # Every function of a .pxd file is declared inline, even one that must never be.
            noinline = b"__attribute__((noinline"
            code = partial.read_bytes().replace(b"CYTHON_INLINE " + noinline, noinline)
            partial.write_bytes(code)
            partial.replace(generated)
        return generated

    def first_accepted(self, choices: list[str], *others: str) -> list[str]:
        for choice in choices:
            if self.compiles("int probe;", *others, choice):
                return [*others, choice]
        return []

    def compiles(self, code: str, *flags: str) -> bool:
        source, arguments = Path(self.build_temp, "probe.cpp"), [*STRICT, "-std=c++17", *flags]
        source.write_text(code + "\n", "utf-8")
        try:
            if self.windows:
                self.windows.compile(source, arguments)
            else:
                self.compiler.compile([str(source)], self.build_temp, extra_postargs=arguments)
        except CompileError:
            return False
        return True


def module(name: str, source: Path) -> Extension:
    extension = Extension(
        f"householder.{name}",
        sources=[],
        language="c++",
        include_dirs=[str(NATIVE), "src/householder/include", numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
    )
    extension.sources.append(source.as_posix())
    return extension


# The longest compilations come first.
setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=[
        *(
            module(f"_simd.{isa}.{name}", SIMD / f"{name}.pxd")
            for name in ("batched", "dense")
            for isa in instruction_sets()
        ),
        module("_driver", NATIVE / "entry/module.pyx"),
        Extension("householder._cpu", [(NATIVE / "machine/cpu.c").as_posix()]),
    ],
)
