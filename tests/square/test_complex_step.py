"""With a + ihE for a, the imaginary part of an answer over h is its derivative along E."""

import numpy as np
import pytest
from support.matrices import built, gallery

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


@STEPS
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shape", [(5, 2), (40, 3), (900, 6), (90, 20), (3, 7), (20, 90)])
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
