"""Writes the module behind a *door*: a .pxd file that declares kernels with no element type.

Each function chooses the type, and passes its arguments by name to the kernel of the same name.
Where that wants a pointer to elements, it gets the data of the `Row` or `char*`; for `n`, the
length of the first `Row`; and for `_`, NULL.
"""

import re
from collections.abc import Iterator
from pathlib import Path

SIGNATURE = re.compile(r"^cdef (?:inline )?(\S+) (\w+)\(([^)]*)\)", re.MULTILINE)
# What says the element type: the first of these that a function has.
KINDS = {
    "LQ*": "{}.factors.kind",
    "Row": "(COMPLEX128 if {}.parts == 2 else FLOAT64)",
    "Scaling*": "{}.lq.factors.kind",
    "Residual*": "{}.r.kind",
    "Triangle*": "{}.rhs.kind",
    "Series*": "{}.m.kind",
    "Gradients*": "{}.high.kind",
    "FitProblem*": "{}.problem.kind",
} | dict.fromkeys(["Matrix", "Matrix*", "Operand", "Operand*", "LongPass*", "Problem*"], "{}.kind")
BRANCHES = {
    "field*": {"if is_complex({})": "cdouble", "else": "double"},
    "number*": {
        "if {} == FLOAT32": "float",
        "elif {} == FLOAT64": "double",
        "elif {} == COMPLEX64": "cfloat",
        "else": "cdouble",
    },
}


def _types(parameters: str) -> dict[str, str]:
    return {name: kind for kind, name in re.findall(r"([\w*]+) (\w+)", parameters)}


def _first(kind: str, given: dict[str, str]) -> str:
    return next(name for name in given if given[name] == kind)


def _arguments(wanted: dict[str, str], given: dict[str, str], element: str) -> Iterator[str]:
    for name, kind in wanted.items():
        if kind in BRANCHES:
            pointer = "NULL" if name == "_" else f"{name}.data" if given[name] == "Row" else name
            yield f"<{element}*>{pointer}"
        elif name == "n" and name not in given:
            yield f"{_first('Row', given)}.length"
        else:
            yield f"{name}.real" if (kind, element) == ("field", "double") else name


def module_behind(door: Path, folder: Path) -> str:
    kernels = {
        name: (".".join(path.relative_to(folder.parent).with_suffix("").parts), _types(wanted))
        for path in folder.rglob("*.pxd")
        for _, name, wanted in SIGNATURE.findall(path.read_text("utf-8"))
    }
    lines = ["from machine.scalar cimport *"]
    for result, name, parameters in SIGNATURE.findall(door.read_text("utf-8")):
        (home, wanted), given = kernels[name], _types(parameters)
        branches = next((BRANCHES[k] for k in wanted.values() if k in BRANCHES), {"if True": ""})
        kind = next((KINDS[k].format(_first(k, given)) for k in KINDS if k in given.values()), "")
        lines += f"cimport {home} as _{name}", f"cdef {result} {name}({parameters}) noexcept nogil:"
        for test, element in branches.items():
            call = f"_{name}.{name}({', '.join(_arguments(wanted, given, element))})"
            lines.append(f"    {test.format(kind)}: {'return ' * (result != 'void')}{call}")
    return "\n".join(lines) + "\n"
