"""Builds the kernels: Cython runs once, and its output is compiled for each instruction set.

Environment:
    HOUSEHOLDER_BUILD_ISAS  comma-separated builds to make (default: all for the platform)
    HOUSEHOLDER_OPENMP=0    build without threads
    HOUSEHOLDER_SANITIZE=1  add bounds checks, ASan and UBSan
"""

import os
import sys
import sysconfig
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNELS = Path("src/kernels")
SANITIZE = os.environ.get("HOUSEHOLDER_SANITIZE") == "1"
X86_FLAGS = {"avx512": ["-march=x86-64-v4"], "avx2": ["-march=x86-64-v3"], "baseline": []}

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": SANITIZE,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "auto_pickle": False,
    "binding": False,
}
# These come after any CFLAGS. Doubled-precision sums need every operation rounded as written.
FLAGS = [
    "-std=c++17", "-O2", "-g0", "-ffp-contract=off", "-fno-fast-math", "-fno-math-errno",
    "-fno-strict-aliasing", "-fvisibility=hidden", "-fno-exceptions", "-w",
]  # fmt: skip
# Unrolls the loops of fixed length, which puts the register tile in registers.
GCC_FLAGS = ["-fpeel-loops"]
# Tracking the scope of every vector temporary would keep them all out of registers.
SANITIZERS = [
    "-fsanitize=address,undefined", "-fno-sanitize-recover=all",
    "-fno-sanitize-address-use-after-scope",
]  # fmt: skip


def instruction_sets() -> dict[str, list[str]]:
    is_x86 = sysconfig.get_platform().endswith("x86_64")
    known = X86_FLAGS if is_x86 else {"baseline": []}
    wanted = os.environ.get("HOUSEHOLDER_BUILD_ISAS", ",".join(known)).split(",")
    if not set(wanted) <= set(known):
        raise SystemExit(f"HOUSEHOLDER_BUILD_ISAS={','.join(wanted)}: choose from {list(known)}")
    return {name: known[name] for name in wanted}


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        Path(self.build_temp).mkdir(parents=True, exist_ok=True)
        generated = self.translate()
        both = self.openmp_flags() + (SANITIZERS if SANITIZE else [])
        tuning = (GCC_FLAGS if self.accepts(GCC_FLAGS) else []) + (["-g1"] if SANITIZE else [])
        for extension in self.extensions:
            if extension.language == "c++":
                extension.sources = [self.rename(generated, extension.name.split(".")[-1])]
                extension.extra_compile_args += FLAGS + tuning + both
                extension.extra_link_args += both
        # All at once: on two cores, that ends sooner than leaving the third build for last.
        self.parallel = self.parallel or (len(self.extensions) if os.cpu_count() != 1 else 1)
        super().build_extensions()

    def translate(self) -> Path:
        (module,) = cythonize(
            Extension("householder._kernels", [str(KERNELS / "entry.pyx")], language="c++"),
            build_dir=self.build_temp,
            include_path=[str(KERNELS), "."],
            compiler_directives=DIRECTIVES,
            force=True,
        )
        return Path(module.sources[0])

    def rename(self, generated: Path, name: str) -> str:
        """Write a source that compiles the generated code as the module `name`."""
        source = generated.with_name(f"{name}.cpp")
        source.write_text(f'#define PyInit__kernels PyInit_{name}\n#include "{generated.name}"\n')
        return str(source)

    def openmp_flags(self) -> list[str]:
        if os.environ.get("HOUSEHOLDER_OPENMP") != "0" and self.accepts(
            ["-fopenmp"], "#include <omp.h>\nint f() { return omp_get_max_threads(); }\n"
        ):
            return ["-fopenmp"]
        print("householder: building without OpenMP; it will use one thread", file=sys.stderr)
        return []

    def accepts(self, flags: list[str], code: str = "int f() { return 0; }\n") -> bool:
        source = Path(self.build_temp, "probe.cpp")
        source.write_text(code)
        try:
            objects = self.compiler.compile(
                [str(source)], self.build_temp, extra_postargs=[*flags, "-Werror"]
            )
            self.compiler.link_shared_object(objects, f"{source}.so", extra_postargs=flags)
        except (CompileError, LinkError):
            return False
        return True


def kernels(name: str, flags: list[str]) -> Extension:
    return Extension(
        f"householder._kernels_{name}",
        sources=[],
        language="c++",
        include_dirs=[str(KERNELS), numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        extra_compile_args=list(flags),
    )


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=[
        *(kernels(name, flags) for name, flags in instruction_sets().items()),
        Extension("householder._cpu", [str(KERNELS / "cpu.c")]),
    ],
)
