"""The last bit of every entry, against exact arithmetic."""

import platform

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.matrices import built, gallery
from support.matrices.basic import conditioned, random
from support.oracles.exact import Exact
from support.oracles.measures import backward_error, eps
from support.oracles.nearest import nearest

import householder as hh


def column_by_column(solve, b):
    return np.column_stack([solve(column) for column in b.T])


def in_a_stack(a, b, **options):
    stack = np.array([np.eye(len(a), dtype=a.dtype)] * 19)
    stack[13] = a
    return hh.solve(stack, b, **options)[13]


def every_route(a, b, **options):
    yield hh.solve(a, b, **options)
    yield in_a_stack(a, b, **options)
    yield column_by_column(lambda side: hh.solve(a, side, **options), b)
    for trans, matrix in ("N", a), ("T", a.T), ("H", a.conj().T):
        f = hh.factor(matrix, tol=0)
        yield f.solve(b, trans=trans, **options)
        yield column_by_column(lambda side: f.solve(side, trans=trans, **options), b)  # noqa: B023


@pytest.mark.parametrize(
    ("a", "b", "x"),
    [
        ([[49]], [49], [1]),
        ([[3, 1], [1, 2]], [9, 8], [2, 3]),
        ([[1, 1], [0, 1]], [3, 1], [2, 1]),
        (np.eye(2), [1, 1e-40], [1, 1e-40]),
        ([[1e17, 1], [1, 0]], [[1e17, 1], [1, 0]], np.eye(2)),
    ],
)
def test_textbook_answer_is_exact(a, b, x):
    assert_array_equal(hh.solve(a, b), x)


def test_inverse_is_correctly_rounded():
    adjugate = np.array([[26, -1, -7], [-1, 24, -10], [-7, -10, 19]])
    assert_array_equal(hh.inv([[4, 1, 2], [1, 5, 3], [2, 3, 7]]), adjugate / 89)


def test_inverse_of_a_vandermonde_matrix():
    a = np.vander(np.arange(1.0, 13))
    exact = Exact(a, np.eye(12))
    for inverse in hh.inv(a), hh.factor(a).inv(), hh.inv([a] * 5)[4]:
        assert exact.misses(inverse).max() <= 1


@pytest.mark.parametrize("n", [20, 45, 130])
@pytest.mark.parametrize("penalty", [1e12, 1e30, 1e100])
def test_every_column_of_many_is_refined(penalty, n):
    a = gallery.tridiagonal(n, -1, 2, -1)
    a[0, 0] = a[-1, -1] = penalty
    assert backward_error(a, np.eye(n), hh.solve(a, np.eye(n))) <= 4


@pytest.mark.parametrize("n", range(1, 17))
def test_integer_solutions_are_exact(n, dtype, rng):
    def integers(*shape):
        values = rng.integers(-9, 10, (2, *shape)) * (rng.random((2, *shape)) < 0.7)
        return (values[0] + 1j * values[1] if dtype.kind == "c" else values[0]).astype(dtype)

    a, x = integers(150, n, n), integers(150, n, 2)
    regular = np.linalg.cond(a.astype(complex)) < 1e-3 / eps(dtype)
    a, x = a[regular], x[regular]
    assert_array_equal(hh.solve(a, a @ x), x, strict=True)
    assert_array_equal(hh.solve(a, a @ x[..., :1]), x[..., :1])
    for matrix, exact in zip(a[:10], x):
        for found in every_route(matrix, matrix @ exact):
            assert_array_equal(found, exact, strict=True)


@pytest.mark.parametrize("name", ["normal", "network", "graded", "kernel", "vandermonde"])
def test_a_column_of_the_matrix_gives_a_unit_vector(name, dtype, rng, request):
    """Its first corrections shrink unusually fast, which says little of the noise in the next."""
    # On any processor, a `Factorization` in single precision takes noise for a real entry in about
    # one of 3,000 such matrices. That is within its promise, but this test asks for more.
    if (name, dtype, platform.machine()) == ("graded", "complex64", "aarch64"):
        request.applymarker(pytest.mark.xfail(reason="a zero comes back as 5e-18"))
    for _ in range(40):
        a = gallery.build(name, rng, 13, dtype, shuffled=True)
        for found in every_route(a, a):
            assert_array_equal(found, np.eye(13))


def assert_last_bit(a, b, **options):
    """True; or False if the matrix is too near singular for more than a small backward error."""
    try:
        rcond = hh.factor(a).rcond
    except hh.IllConditionedError:
        assert np.linalg.cond(a.astype(complex)) > 1e-3 / eps(a.dtype)
        return False
    if rcond < 100 * eps(a.dtype):
        assert backward_error(a, b, hh.solve(a, b)) <= 4
        return False
    exact = Exact(a, np.column_stack([b, np.eye(len(a))]))
    inverses = hh.inv(a, **options), hh.factor(a).inv(**options)
    for route, x in enumerate(every_route(a, b, **options)):
        assert exact.misses(np.column_stack([x, inverses[route % 2]])).max() <= 1
    return True


def may_be_too_near_singular(name, a):
    return a.dtype == np.float32 and len(a) >= 16 and name in ("decay_chain", "vandermonde")


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", gallery.FAMILIES)
def test_gallery_by_default(name, dtype, rng):
    for n in (2, 3, 5, 9) if dtype.kind == "c" else (2, 3, 4, 6, 7, 8, 13, 16):
        for shuffled in False, True:
            a = gallery.build(name, rng, n, dtype, shuffled)
            checked = assert_last_bit(a, gallery.right_sides(rng, a))
            assert checked or may_be_too_near_singular(name, a)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", gallery.FAMILIES)
def test_gallery_with_extra_precision(name, dtype, rng):
    a = gallery.build(name, rng, 21, dtype, shuffled=True)
    checked = assert_last_bit(a, gallery.right_sides(rng, a), refine="extra")
    assert checked or may_be_too_near_singular(name, a)


@pytest.mark.parametrize("n", [40, 100, 300])
def test_extra_precision_finds_large_integer_solutions(n, dtype, rng):
    a = np.round(4 * random(rng, (n, n), dtype))
    x = np.round(random(rng, (n, 25), dtype))
    assert_array_equal(hh.solve(a, a @ x, refine="extra"), x)
    assert_array_equal(hh.solve(a, a @ x[:, 0], refine="extra"), x[:, 0])
    assert_array_equal(hh.factor(a.T).solve(a @ x, trans="T", refine="extra"), x)


@pytest.mark.parametrize("n", [3, 7, 12])
def test_any_condition(n, dtype, rng):
    for share in np.linspace(0, 1, 9):
        a = conditioned(rng, n, (0.05 / eps(dtype)) ** share, dtype)
        checked = assert_last_bit(a, gallery.right_sides(rng, a))
        assert checked or share == 1


def test_under_one_entry_in_ten_thousand_of_a_stack_is_not_the_nearest(rng):
    a, b = random(rng, (2000, 5, 5)), random(rng, (2000, 5, 3))
    assert (hh.solve(a, b) != [nearest(*system) for system in zip(a, b)]).mean() < 1 / 10_000


@pytest.mark.parametrize("refine", ["auto", "none", "extra"])
@pytest.mark.parametrize("shape", [(3, 3), (11, 5, 5), (16, 16), (6, 30, 30), (90, 90)])
def test_inverse_keeps_symmetry(shape, refine, dtype, rng):
    a = random(rng, shape, dtype)
    for mirror in np.matrix_transpose, lambda m: m.mT.conj():
        matrix = a + mirror(a)
        inverse = hh.inv(matrix, refine=refine)
        assert_array_equal(inverse, mirror(inverse))
        size = abs(matrix).sum(-1).max() * abs(inverse).max()
        assert abs(matrix @ inverse - np.eye(shape[-1])).max() < 20 * eps(dtype) * size


def test_symmetry_of_each_matrix_in_a_stack(rng):
    a = random(rng, (2, 20, 20))
    a[1] += a[1].T
    inverse = hh.inv(np.broadcast_to(a[:, None], (2, 3, 20, 20)))
    assert_array_equal(inverse[1], inverse[1].mT)
    np.testing.assert_allclose(inverse[:, 2], np.linalg.inv(a), atol=1e-10)
    assert_array_equal(hh.factor(a[1]).inv(), hh.factor(a[1]).inv().T)


def test_symmetry_costs_an_ill_conditioned_inverse_no_residual(rng):
    basis = np.linalg.qr(random(rng, (60, 60)))[0]
    a = (basis * np.geomspace(1, 1e-9, 60)) @ basis.T
    a += a.T
    residual = abs(a @ hh.inv(a) - np.eye(60)).max()
    assert residual < 10 * abs(a @ np.linalg.inv(a) - np.eye(60)).max()


KERNELS = {
    "wide Gaussian": lambda d: np.exp(-25 * d**2),
    "Gaussian that underflows": lambda d: np.exp(-1100 * d**2),
    "Matern": lambda d: (1 + 5 * d) * np.exp(-5 * d),
    "Wendland": lambda d: np.maximum(1 - 1.25 * d, 0) ** 4 * (1 + 5 * d),
}


@pytest.mark.parametrize("nugget", [1e-3, 1e-9, 1e-11, 1e-13])
@pytest.mark.parametrize("kernel", KERNELS)
def test_symmetry_costs_the_inverse_of_a_kernel_no_residual(kernel, nugget, rng):
    """Near the tolerance, a correction gains only a few digits, and averaging needs them all."""
    for n in 30, 70, 150:
        points = np.sort(rng.random(n))
        inner = KERNELS[kernel](abs(np.subtract.outer(points, points))) + nugget * np.eye(n)
        for a in inner, built.bordered(inner, np.ones((1, n))):
            x = hh.inv(a)
            assert_array_equal(x, x.T)
            assert abs(a @ x - np.eye(len(a))).max() <= 100 * eps(float) * (abs(a) @ abs(x)).max()
