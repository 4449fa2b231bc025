"""With a + ihE for a, the imaginary part of an answer over h is its derivative along E."""

import numpy as np
import pytest
from support.matrices import built, gallery
from support.matrices.basic import singular_integers

import householder as hh

STEPS = pytest.mark.parametrize("h", [1e-20, 1e-40, 1e-100, 1e-200, 1e-280])


def dominant(rng, n):
    return rng.standard_normal((n, n)) + 3 * n**0.5 * np.eye(n)


def hollow(rng, n):
    """The head of the first reflector has no real part, and later ones have little."""
    return np.roll(np.diag(rng.uniform(1, 2, n)), 1, 1) + (rng.random((n, n)) < 1 / n) / 8


def symmetric(rng, n):
    return built.parter(rng, n) @ built.parter(rng, n).T


SQUARE = pytest.mark.parametrize(
    "make", [dominant, hollow, symmetric, gallery.saddle, gallery.implicit_step, gallery.upper]
)


def assert_derivative(z, h, value, derivative):
    for found, expected in (z.real, value), (z.imag / h, derivative):
        assert abs(found - expected).max() <= 1e-13 * abs(expected).max()


def test_textbook_values():
    assert hh.solve([[2 + 1e-40j]], [1]).imag / 1e-40 == pytest.approx(-0.25, rel=1e-15)
    derivative = hh.inv([[4 + 1e-40j, 1], [2, 3]]).imag / 1e-40
    np.testing.assert_allclose(derivative, [[-0.09, 0.03], [0.06, -0.02]], rtol=1e-15)


@STEPS
@SQUARE
@pytest.mark.parametrize("n", [3, 16, 30, 100])
@pytest.mark.sampled(3)
def test_square(make, n, h, rng):
    a, b = make(rng, n), rng.standard_normal((n, 20))
    inverse = np.linalg.inv(a)
    x = inverse @ b
    single = np.zeros((n, n))
    single[0, 0] = 1
    for e in rng.standard_normal((n, n)), single, a * np.linspace(0, 1, n):
        z, change = a + 1j * h * e, -inverse @ e
        if not abs(change @ inverse).max() > 1e-3:
            continue
        for solve in (
            lambda b, z=z: hh.solve(z, b),
            lambda b, z=z: hh.solve([z] * 5, b)[3],
            lambda b, z=z: hh.factor(z).solve(b),
            lambda b, z=z: hh.factor(z.T).solve(b, trans="T"),
            lambda b, z=z: hh.lstsq(z, b).x,
        ):
            for k in 1, 20:
                assert_derivative(solve(b[:, :k]), h, x[:, :k], change @ x[:, :k])
        for found in hh.inv(z), hh.inv([z] * 5)[3], hh.factor(z).inv(), hh.pinv(z):
            assert_derivative(found, h, inverse, change @ inverse)


def determinants(z):
    yield hh.det(z), hh.slogdet(z).sign
    yield hh.det([z] * 5)[3], hh.slogdet([z] * 5).sign[3]
    yield hh.factor(z, tol=0).det(), hh.factor(z, tol=0).slogdet().sign
    with hh.patch_numpy():
        patched = np.linalg.det(z), np.linalg.slogdet(z).sign
    yield patched


@pytest.mark.parametrize("h", [1e-20, 1e-40, 1e-280])
@pytest.mark.parametrize("make", [gallery.normal, hollow, gallery.saddle, gallery.lower])
@pytest.mark.parametrize("n", [3, 16, 30, 200])
@pytest.mark.sampled(5)
def test_determinant(make, n, h, rng):
    a = make(rng, n)
    a /= np.exp(np.linalg.slogdet(a).logabsdet / n)
    value, inverse = np.linalg.det(a), np.linalg.inv(a)
    for e in rng.standard_normal((n, n)), a * np.linspace(0, 1, n):
        slope = np.trace(inverse @ e)
        for det, sign in determinants(a + 1j * h * e):
            assert det.real == pytest.approx(value, rel=1e-11)
            assert det.imag / h == pytest.approx(value * slope, rel=1e-11)
            assert sign.imag / sign.real / h == pytest.approx(slope, rel=1e-11)


@STEPS
@pytest.mark.parametrize("n", [3, 12, 40])
def test_determinant_of_a_singular_matrix(n, h, rng):
    a, e = singular_integers(rng, n, 1)[0] / 128, rng.standard_normal((n, n))
    u, s, vh = np.linalg.svd(a)
    slope = np.linalg.det(u @ vh) * s[:-1].prod() * (u[:, -1] @ e @ vh[-1])
    assert hh.det(a + 1j * h * e).imag / h == pytest.approx(slope, rel=1e-11, abs=0)


@pytest.mark.parametrize("n", [6, 30])
@pytest.mark.parametrize("columns", [1, 2, 3])
def test_determinant_of_higher_order_in_the_step(n, columns, rng):
    a = dominant(rng, n)
    steps = np.where(np.arange(n) < columns, 1e-20j, 1)
    assert hh.det(a * steps) == pytest.approx(np.linalg.det(a) * steps.prod(), rel=1e-13, abs=0)


@STEPS
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shape", [(5, 2), (40, 3), (900, 6), (90, 20), (3, 7), (20, 90)])
@pytest.mark.sampled(7)
def test_fit(shape, sparse, h, rng):
    """The conjugate in A^H turns the step round, so this is the derivative of that formula."""
    a, e = rng.standard_normal((2, *shape))
    if sparse:
        a = np.roll(np.eye(*shape), 1, int(shape[1] > shape[0])) + a * (rng.random(shape) < 0.1) / 4
    inverse, b = np.linalg.pinv(a), rng.standard_normal((shape[0], 200))
    change = -inverse @ e @ inverse
    change -= inverse @ inverse.T @ e.T @ (np.eye(shape[0]) - a @ inverse)
    change -= (np.eye(shape[1]) - inverse @ a) @ e.T @ inverse.T @ inverse
    z = a + 1j * h * e
    for k in 1, 25, 200:
        for x in hh.lstsq(z, b[:, :k]).x, hh.lstsq([z] * 5, b[:, :k]).x[3]:
            assert_derivative(x, h, inverse @ b[:, :k], change @ b[:, :k])
    for found in hh.pinv(z), hh.pinv([z] * 5)[3]:
        assert_derivative(found, h, inverse, change)


@STEPS
def test_step_in_a_column_of_zeros(h):
    z, change = 2 * np.eye(20, 60, dtype=complex), np.zeros((60, 20))
    z[10, 30], change[30, 10] = 1j * h, -1 / 4
    assert_derivative(hh.pinv(z), h, np.eye(60, 20) / 2, change)
