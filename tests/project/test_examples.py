"""The examples in the README, the manual and the docstrings, and the demo."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import householder
import householder.dask

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXPORTS = [
    getattr(module, name)
    for module in (householder, householder.dask)
    for name in module.__all__
    if name != "LinAlgError"
]
METHODS = [
    member
    for owner in filter(inspect.isclass, EXPORTS)
    for name, member in vars(owner).items()
    if inspect.isfunction(member) and not name.startswith("_")
]
# Not every platform has these. A section that imports one is a test of its own.
OPTIONAL = re.compile(r"^>>> import (numba|torch)$", re.MULTILINE)


def sections(page):
    return re.split(r"^(?=## )", page.read_text("utf-8"), flags=re.MULTILINE)


def code_of(text):
    return "\n".join(re.findall(r"```pycon\n(.*?)```", text, re.DOTALL))


def run_examples(text, name, names):
    """Returns the names that the examples leave."""
    test = doctest.DocTestParser().get_doctest(text, names, name, name, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(test, clear_globs=False).failed == 0
    return test.globs


def run_alone(text, name):
    return run_examples(text, name, {"householder": householder, "np": np})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text("utf-8")
    assert "```python" not in text, "write examples as pycon, so that they run"
    plain = "".join(section for section in sections(page) if not OPTIONAL.search(section))
    run_examples(code_of(plain), page.name, {})
    for target in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    "section",
    [section for page in PAGES for section in sections(page) if OPTIONAL.search(section)],
    ids=lambda section: section.partition("\n")[0].strip("# "),
)
def test_section_with_an_optional_package(section):
    package = OPTIONAL.search(section)[1]
    pytest.importorskip(package)
    run_alone(code_of(section), package)


def test_overview():
    run_alone(householder.__doc__, "householder")
    functions = [item.__name__ for item in EXPORTS if inspect.isfunction(item)]
    assert set(functions) <= set(re.findall(r"\w+", householder.__doc__))


@pytest.mark.parametrize(
    "item", EXPORTS + METHODS, ids=lambda item: f"{item.__module__}.{item.__qualname__}"
)
def test_docstring(item):
    text = inspect.getdoc(item)
    assert ">>> " in text
    run_alone(text, item.__name__)
    if inspect.isclass(item):
        assert "Parameters\n---" in text or "Attributes\n---" in text
        return
    signature = inspect.signature(item)
    entries = re.findall(r"^(\w+(?:, \w+)*)(?: : .*)?$", text, re.MULTILINE)
    assert set(signature.parameters) - {"self"} <= set(", ".join(entries).split(", "))
    assert ("Returns\n---" in text) == (signature.return_annotation is not None)


def test_demo():
    command = [sys.executable, "-m", "householder"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    errors = re.findall(r"householder\.solve +error (\S+)", output)
    assert len(errors) == output.count("numpy.linalg.solve") == 5
    assert max(map(float, errors)) < 1e-14
    counts = re.findall(r"householder\.solve +error \S+ +(\d+) of (\d+) entries", output)
    assert counts == [("10", "10"), ("23", "23"), ("24", "24")]
