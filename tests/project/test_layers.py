"""The folders of src/native import only downward, and the Python modules form no circle."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[2] / "src"
PACKAGE = SOURCE / "householder"
LAYERS = ["machine", "layout", "dense", "batched", "square", "fit", "entry"]
STEPS = ["ordering", "scaling", "factoring", "solving", "refining", "judging", "fitting"]


def text_of(layer):
    return "".join(path.read_text() for path in (SOURCE / "native" / layer).rglob("*.p??"))


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_below(layer):
    pattern = rf"^(?:from|cimport) ({'|'.join(LAYERS)})\."
    used = set(re.findall(pattern, text_of(layer), re.MULTILINE))
    assert used
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("step", STEPS)
def test_a_step_of_a_solve_imports_only_from_earlier_ones(step):
    used = set(re.findall(r"^from dense\.(\w+)", text_of(f"dense/{step}"), re.MULTILINE))
    assert used
    assert used <= {"core", "rows", *STEPS[: STEPS.index(step) + 1]}


@pytest.mark.parametrize("layer", ["layout", "square", "fit", "entry"])
def test_what_is_compiled_once_has_no_vectors(layer):
    assert not re.search(r"^from (machine\.vec|dense|batched)\b", text_of(layer), re.MULTILINE)


@pytest.mark.parametrize("layer", ["square", "fit", "entry"])
def test_the_driver_carries_no_element_type(layer):
    assert not re.search(r"\* _[,)]", text_of(layer))


def imports(path):
    """The files that a module names in its relative imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                stems = base / alias.name, base
                files = [f for s in stems for f in (s.with_suffix(".py"), s / "__init__.py")]
                files.insert(0, stems[0].with_suffix(".pyi"))
                yield from [file for file in files if file.exists()][:1]


MODULES = {path: set(imports(path)) for path in PACKAGE.rglob("*.py")}


def test_python_modules_form_no_circle():
    assert PACKAGE / "_streams/storage.py" in MODULES[PACKAGE / "dask/_factor.py"]
    assert PACKAGE / "_inputs/__init__.py" in MODULES[PACKAGE / "_streams/fit.py"]
    graphlib.TopologicalSorter(MODULES).prepare()


def test_the_thin_layer_needs_none_of_what_is_built_on_it():
    def height(path):
        name = path.relative_to(PACKAGE).parts[0]
        return {"_streams": 1, "dask": 2, "_hosts": 3}.get(name, 0)

    for path, used in MODULES.items():
        if path not in (PACKAGE / "__init__.py", PACKAGE / "__main__.py"):
            assert max(map(height, used), default=0) <= height(path), path
