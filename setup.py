"""Builds the kernels: Cython runs once, and its output is compiled for each instruction set.

Environment:
    HOUSEHOLDER_BUILD_ISAS  comma-separated builds to make (default: all for the platform)
    HOUSEHOLDER_OPENMP=0    build without threads
    HOUSEHOLDER_SANITIZE    1 for bounds checks, ASan and UBSan; or "thread" for TSan
"""

import os
import sys
import sysconfig
from itertools import islice
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

KERNELS = Path("src/kernels")
SANITIZE = os.environ.get("HOUSEHOLDER_SANITIZE", "")
THREADED = os.environ.get("HOUSEHOLDER_OPENMP") != "0"
# Each build, and the ways to ask for it. GCC knows the levels from version 11.
X86_FLAGS = {
    "avx512": ["-march=x86-64-v4", "-march=skylake-avx512"],
    "avx2": ["-march=x86-64-v3", "-march=haswell"],
    "baseline": [],
}

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": SANITIZE == "1",
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "auto_pickle": False,
    "binding": False,
    "freethreading_compatible": True,
}
# These come after any CFLAGS, for the linker too: fast math there would flush subnormal numbers
# in the whole process. Doubled-precision sums need every operation rounded as written.
# -O3 unrolls the loops of fixed length, which keeps small arrays of vectors in registers.
STRICT = ["-O3", "-fno-fast-math", "-fno-unsafe-math-optimizations", "-ffp-contract=off"]
FLAGS = [
    "-std=c++17", "-g0", "-fno-math-errno", "-fno-strict-aliasing", "-fvisibility=hidden",
    "-fno-exceptions", "-pthread", "-w", f"-DHH_THREADS={THREADED:d}",
]  # fmt: skip
# Tracking the scope of every vector temporary would keep them all out of registers.
SANITIZERS = {
    "1": [
        "-fsanitize=address,undefined", "-fno-sanitize-recover=all",
        "-fno-sanitize-address-use-after-scope", "-O2", "-fpeel-loops", "-g1",
    ],
    "thread": ["-fsanitize=thread", "-O2", "-fpeel-loops", "-g1"],
}.get(SANITIZE, [])  # fmt: skip


def instruction_sets() -> list[str]:
    is_x86 = sysconfig.get_platform().endswith(("x86_64", "amd64"))
    known = list(X86_FLAGS) if is_x86 else ["baseline"]
    wanted = os.environ.get("HOUSEHOLDER_BUILD_ISAS", ",".join(known)).split(",")
    if not set(wanted) <= set(known):
        raise SystemExit(f"HOUSEHOLDER_BUILD_ISAS={','.join(wanted)}: choose from {known}")
    return wanted


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        if self.compiler.compiler_type == "msvc":
            raise SystemExit("householder needs Clang or GCC, for their vector extensions.")
        Path(self.build_temp).mkdir(parents=True, exist_ok=True)
        generated = self.translate()
        # On aarch64, GCC would load a tile's operands so early that its sums spill.
        unscheduled = list(filter(self.accepts, ["-fno-schedule-insns"]))
        for extension in list(self.extensions):
            name = extension.name.rpartition(".")[2]
            extension.extra_link_args = extension.extra_compile_args = STRICT
            if extension.language != "c++":
                continue
            choices = X86_FLAGS[name.rpartition("_")[2]]
            target = list(islice(filter(self.accepts, choices), 1))
            if choices and not target:
                print(f"householder: this compiler cannot build {name}", file=sys.stderr)
                self.extensions.remove(extension)
            extension.sources = [self.rename(generated, name)]
            extension.extra_compile_args = target + STRICT + FLAGS + unscheduled + SANITIZERS
            extension.extra_link_args = [*STRICT, "-pthread", *SANITIZERS]
        # All at once: on two cores, that ends sooner than leaving the third build for last.
        self.parallel = self.parallel or (len(self.extensions) if os.cpu_count() != 1 else 1)
        super().build_extensions()

    def translate(self) -> Path:
        (module,) = cythonize(
            Extension("householder._kernels", [str(KERNELS / "entry/module.pyx")], language="c++"),
            build_dir=self.build_temp,
            include_path=[str(KERNELS), ".", "src"],
            compiler_directives=DIRECTIVES,
            force=True,
        )
        return Path(module.sources[0])

    def rename(self, generated: Path, name: str) -> str:
        """Write a source that compiles the generated code as the module `name`."""
        source = generated.with_name(f"{name}.cpp")
        source.write_text(f'#define PyInit__kernels PyInit_{name}\n#include "{generated.name}"\n')
        return str(source)

    def accepts(self, flag: str) -> bool:
        source = Path(self.build_temp, "probe.cpp")
        source.write_text("int probe;\n")
        try:
            self.compiler.compile([str(source)], self.build_temp, extra_postargs=[flag])
        except CompileError:
            return False
        return True


def kernels(name: str) -> Extension:
    return Extension(
        f"householder._kernels_{name}",
        sources=[],
        language="c++",
        include_dirs=[str(KERNELS), "src/householder/include", numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
    )


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=[
        *map(kernels, instruction_sets()),
        Extension("householder._cpu", [str(KERNELS / "machine/cpu.c")]),
    ],
)
