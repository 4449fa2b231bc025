"""The compiler of the Windows build: the Clang and LLD inside the ziglang package.

MSVC has no vector extensions, and MinGW's GCC misaligns the AVX registers that it spills (GCC bug
54412). This one comes from pip, with the system's headers, so nothing needs installing by hand.

Clang and LLD are called directly. `zig c++` would first spend minutes building runtime libraries
to link in, and cannot run under Wine, where this build is tested. So a module has no start-up
code, and takes all that it needs from Python and from Windows' own C library.
"""

import subprocess
import sys
import sysconfig
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension
from setuptools.errors import CompileError, PlatformError

HEADER_FOLDERS = ["libcxx/include", "include", "libc/include/any-windows-any"]
FLAGS = [
    "--no-default-config", "--target=x86_64-windows-gnu", "-nostdinc", "-DNDEBUG",
    # With no start-up code, such constructors would never run.
    "-Werror=global-constructors",
    # Windows 10 and its C library. Python's headers define the last for MSVC only.
    "-D_WIN32_WINNT=0x0a00", "-D__MSVCRT_VERSION__=0xe00", "-DMS_WIN64=",
    # The settings that an installed libc++ would have in a header.
    "-D_LIBCPP_ABI_VERSION=1", "-D_LIBCPP_ABI_NAMESPACE=__1",
    "-D_LIBCPP_DISABLE_VISIBILITY_ANNOTATIONS",
    "-D_LIBCPP_HARDENING_MODE=_LIBCPP_HARDENING_MODE_NONE",
    "-D_LIBCPP_ASSERTION_SEMANTIC_DEFAULT=_LIBCPP_ASSERTION_SEMANTIC_IGNORE",
    "-D_LIBCPP_HAS_THREADS=1", "-D_LIBCPP_HAS_MONOTONIC_CLOCK=1", "-D_LIBCPP_HAS_LOCALIZATION=1",
    "-D_LIBCPP_HAS_WIDE_CHARACTERS=1",
]  # fmt: skip
# Complex products and quotients inline, with no runtime library. -fno-fast-math would undo this.
LAST_FLAGS = ["-fcomplex-arithmetic=improved", "-Wno-overriding-complex-range"]
LINK_FLAGS = [
    "-dll", "-noentry", "-nodefaultlib", "-noimplib", "-Brepro",
    "-lldmingw", "-auto-import:no", "-runtime-pseudo-reloc:no",
    # Windows' C library has these only as inline functions for MSVC.
    "-alternatename:snprintf=PyOS_snprintf", "-alternatename:vsnprintf=PyOS_vsnprintf",
]  # fmt: skip
C_LIBRARY_PARTS = ["convert", "heap", "math", "private", "runtime", "stdio", "string", "utility"]
# Clang calls this to touch each page of a large stack frame.
STACK_PROBE = "LIBRARY ntdll.dll\nEXPORTS\n___chkstk_ms == __chkstk\n"


class Compiler:
    """Builds extension modules of one source each. `scratch` is a folder for its own files."""

    def __init__(self, scratch: str) -> None:
        if sysconfig.get_platform() != "win-amd64":
            raise PlatformError(
                f"householder cannot be built for {sysconfig.get_platform()}. "
                "On Windows, use a Python for x86-64, such as the 64-bit one from python.org."
            )
        package = find_spec("ziglang")
        if not (package and package.origin):
            raise PlatformError(
                "On Windows, householder is compiled by the ziglang package. Install the build "
                "requirements in pyproject.toml, or let pip do so: drop --no-build-isolation."
            )
        self.home, self.scratch = Path(package.origin).parent, Path(scratch)
        self.command = ["clang", *FLAGS, f"-I{sysconfig.get_path('include')}"]
        self.command += [f"-isystem{self.home / 'lib' / name}" for name in HEADER_FOLDERS]
        version = "{}{}".format(*sys.version_info)
        if sysconfig.get_config_var("Py_GIL_DISABLED"):
            self.command.append("-DPy_GIL_DISABLED=1")
            version += "t"
        names = ["kernel32", *(f"api-ms-win-crt-{part}-l1-1-0" for part in C_LIBRARY_PARTS)]
        self.libraries = [
            Path(sys.base_prefix, "libs", f"python{version}.lib"),
            self._import_library("ntdll", STACK_PROBE),
            *(self._import_library(name, self._exports_of(name)) for name in names),
        ]

    def _run(self, *arguments: str | Path) -> str:
        result = subprocess.run([self.home / "zig.exe", *arguments], stdout=subprocess.PIPE)
        if result.returncode:
            raise CompileError(f"zig {arguments[0]} failed with status {result.returncode}")
        return result.stdout.decode()

    def _exports_of(self, library: str) -> str:
        mingw = self.home / "lib/libc/mingw"
        (template,) = (mingw / "lib-common").glob(f"{library}.def*")
        return self._run(
            "clang", *FLAGS, "-E", "-P", "-w", f"-I{mingw / 'def-include'}", "-xc", template
        )

    def _import_library(self, name: str, exports: str) -> Path:
        definition, library = self.scratch / f"{name}.def", self.scratch / f"{name}.lib"
        definition.write_bytes(exports.encode())
        self._run("dlltool", "-m", "i386:x86-64", "-d", definition, "-l", library)
        return library

    def compile(self, source: str | Path, flags: Iterable[str]) -> Path:
        compiled = self.scratch / f"{Path(source).stem}.obj"
        self._run(*self.command, *flags, *LAST_FLAGS, "-c", source, "-o", compiled)
        return compiled

    def build_extension(self, extension: Extension, module: Path) -> None:
        (source,) = extension.sources
        flags = [f"-D{name}={value}" for name, value in extension.define_macros]
        flags += [f"-I{folder}" for folder in extension.include_dirs]
        compiled = self.compile(source, flags + extension.extra_compile_args)
        module.parent.mkdir(parents=True, exist_ok=True)
        self._run("lld-link", *LINK_FLAGS, f"-out:{module}", compiled, *self.libraries)
