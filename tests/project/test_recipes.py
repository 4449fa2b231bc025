"""The functions that docs/recipes.md defines, on harder input than the page has room for."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.matrices.basic import random
from support.oracles.exact import reduced_echelon
from test_examples import ROOT, code_of, run_alone, sections

import householder as hh

STEPS = np.arange(40.0)
DESIGNS = {
    "timestamps": np.column_stack([STEPS**0, 1.7e9 + STEPS, np.cos(STEPS)]),
    "powers of years": np.vander(1980 + STEPS, 4),
    "eleven powers": np.vander(1 + STEPS / 13, 11),
}


def recipe(name):
    (section,) = (each for each in sections(ROOT / "docs/recipes.md") if f"def {name}(" in each)
    return run_alone(code_of(section), name)[name]


def exact_diagnostics(a, b):
    """Leverages and HC3 standard errors by the textbook's formulas, in rational arithmetic."""
    a, b = map(np.vectorize(Fraction, [object]), (a, b))
    pseudoinverse = reduced_echelon(np.column_stack([a.T @ a, a.T]))[0][:, a.shape[1] :]
    leverages = (a * pseudoinverse.T).sum(1)
    residuals = b - a @ (pseudoinverse @ b)
    variances = pseudoinverse**2 @ (residuals / (1 - leverages)) ** 2
    return leverages.astype(float), np.sqrt(variances.astype(float))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("offset", [0, 1e9])
def test_leverages_and_robust_errors_keep_their_digits(design, offset, rng):
    a, b = DESIGNS[design], offset + STEPS + rng.standard_normal(40) * (1 + STEPS / 10)
    for found, exact in zip(recipe("diagnostics")(a, b), exact_diagnostics(a, b), strict=True):
        assert_allclose(found, exact, rtol=1e-13)


@pytest.mark.parametrize(
    ("m", "n", "rank"), [(2, 5, 2), (6, 6, 4), (9, 4, 3), (5, 3, 3), (2, 3, 0)]
)
@pytest.mark.parametrize("kind", [float, complex])
def test_null_space(m, n, rank, kind, rng):
    left, right = ((10 * random(rng, shape, kind)).round() for shape in [(m, rank), (rank, n)])
    a = left @ right
    basis = recipe("null_space")(a)
    assert_allclose(basis.conj().T @ basis, np.eye(n - rank), atol=1e-14)
    assert_allclose(a @ basis, 0, atol=1e-12)


def test_qr(dtype, rng):
    a, tolerance = random(rng, (2, 7, 4), dtype), 50 * np.finfo(dtype).eps
    q, r = recipe("qr")(a)
    assert_allclose(q @ np.triu(r), a, atol=tolerance)
    assert_allclose(q.mT.conj() @ q, [np.eye(4)] * 2, atol=tolerance)


@pytest.mark.parametrize("kind", [float, complex])
def test_torch_gets_first_and_second_derivatives(kind, rng):
    torch = pytest.importorskip("torch")
    solve = recipe("solve")
    for shapes in [(3, 3), (3, 1)], [(2, 3, 3), (3, 2)], [(3, 3), (2, 3, 2)]:
        a, b = (random(rng, shape, kind) for shape in shapes)
        inputs = [torch.tensor(each, requires_grad=True) for each in (a + 4 * np.eye(3), b)]
        assert (solve(*inputs).detach().numpy() == hh.solve(a + 4 * np.eye(3), b)).all()
        assert torch.autograd.gradcheck(solve, inputs)
        assert torch.autograd.gradgradcheck(solve, inputs)
