"""The folders of src/native import only downward, and the Python modules form no circle."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[2] / "src"
LAYERS = ["machine", "layout", "dense", "batched", "square", "fit", "entry"]


def text_of(layer):
    return "".join(path.read_text() for path in (SOURCE / "native" / layer).rglob("*.p??"))


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_below(layer):
    pattern = rf"^(?:from|cimport) ({'|'.join(LAYERS)})\."
    used = set(re.findall(pattern, text_of(layer), re.MULTILINE))
    assert used
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("layer", ["layout", "square", "fit", "entry"])
def test_what_is_compiled_once_has_no_vectors(layer):
    assert not re.search(r"^from (machine\.vec|dense|batched)\b", text_of(layer), re.MULTILINE)


@pytest.mark.parametrize("layer", ["square", "fit", "entry"])
def test_the_driver_carries_no_element_type(layer):
    assert not re.search(r"\* _[,)]", text_of(layer))


def test_python_modules_form_no_circle():
    def imports(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                names = [node.module] if node.module else [alias.name for alias in node.names]
                yield from (path.parents[node.level - 1] / f"{name}.py" for name in names)

    graph = {path: set(imports(path)) for path in (SOURCE / "householder").rglob("*.py")}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)
