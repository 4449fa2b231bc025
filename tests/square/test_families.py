"""The promises of accuracy at n = 17 to 128, on every route, against FLINT."""

import math
import platform
import zlib
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import built, decaying, gallery
from support.matrices.basic import random, singular_integers
from support.oracles import promises
from support.oracles.measures import backward_error, completed
from support.oracles.nearest import nearest
from support.oracles.reference import Reference

import householder as hh

# Over 64 neither a stack nor a determinant takes the route of small matrices, and from 128 on (88
# if complex) the first factorization is in single precision.
SIZES = {"float32": [24], "float64": [17, 40, 73], "complex64": [18], "complex128": [20]}
LARGE = {"float32": [73, 128], "float64": [100, 128], "complex128": [49, 88]}
# The best answers for Frank's matrix have residuals near the bound, so rounding decides which of
# them exceed it. test_nearly_singular.py has one that does so everywhere.
FRANK_ON_WINDOWS = {
    ("complex128", 88, "avx512"),
    ("complex128", 88, "baseline"),
    ("float64", 128, "baseline"),
}
each_size = pytest.mark.parametrize(
    ("dtype", "sizes"),
    [
        *(pytest.param(*item, id=item[0]) for item in SIZES.items()),
        *(
            pytest.param(*item, id=f"large {item[0]}", marks=pytest.mark.full)
            for item in LARGE.items()
        ),
    ],
)


def generator(*key):
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def members(name, dtype, sizes):
    """Each size as it is built; and the smallest also in other units, and shuffled."""
    for n in sizes:
        rng = generator(name, n)
        a = built.build(name, rng, n, dtype)
        forms = {f"n={n}": a}
        if n == SIZES[dtype][0]:
            rows, columns = built.in_other_units(rng, a)
            forms[f"n={n} in other units"] = (rows[:, None] * a * columns).astype(dtype)
            forms[f"n={n} shuffled"] = a[rng.permutation(n)][:, rng.permutation(n)]
        for label, matrix in forms.items():
            yield label, matrix, promises.right_sides(rng, matrix)


def assert_kept(checks, truths):
    faults = [
        f"{label}, {check.__name__}, {fault}"
        for label, truth in truths.items()
        for check in checks
        for fault in check(truth)
    ]
    assert not faults, "\n".join(faults)


@each_size
@pytest.mark.parametrize("name", built.FAMILIES)
def test_family(name, dtype, sizes, request):
    case = dtype, sizes[-1], hh.config()["isa"]
    if name == "frank" and platform.system() == "Windows" and case in FRANK_ON_WINDOWS:
        request.applymarker(pytest.mark.xfail(reason="a best answer's residual is over 2 n eps"))
    truths = {label: Reference(a, b) for label, a, b in members(name, dtype, sizes)}
    assert_kept(promises.CHECKS, truths)
    if dtype == "float64":
        # Otherwise most checks would have nothing to say.
        well_posed = all(map(promises.is_well_posed, truths.values()))
        assert well_posed == (name not in ("frank", "hilbert"))


@each_size
def test_every_bit_of_the_families(dtype, sizes):
    faults = [
        f"{name} {label}, {fault}"
        for name in built.FAMILIES
        for label, a, b in members(name, dtype, sizes)
        for fault in promises.exact_answers(a, b)
    ]
    assert not faults, "\n".join(faults)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc's mallopt")
def test_no_answer_depends_on_uninitialized_memory(rng):
    # Penalties make refinement stall, which takes a solve down its rarest paths.
    penalized = [gallery.penalty, built.clamped_beam, built.supported_beam]
    makers = [*built.FAMILIES.values(), *gallery.FAMILIES.values(), *penalized * 20]
    systems = {}
    for index, make in enumerate(makers):
        for n, dtype in (7, "complex64"), (13, "float64"), (22, "complex128"), (35, "float64"):
            a = built.to_dtype(rng, make(rng, n), dtype)
            a = a[rng.permutation(n)] if index % 2 else a
            label = f"{make.__name__} #{index} n={n} {dtype}"
            systems[label] = SimpleNamespace(a=a, b=promises.right_sides(rng, a))
    assert_kept([promises.clean_memory], systems)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("make", [built.lesp, gallery.hessenberg])
def test_entries_that_decay_are_not_noise(make, shuffled):
    """A zero or noise in place of an entry would leave a backward error near 1."""
    for n in range(17, 120, 4):
        rng = np.random.default_rng(n)
        a = make(rng, n)
        a = a[rng.permutation(n)][:, rng.permutation(n)] if shuffled else a
        x, identity = completed(hh.inv(a), hh.inv(a, refine="extra")), np.eye(n)
        underflow = np.finfo(float).tiny / 2.0**-52
        assert (abs(a @ x - identity) <= 0.01 * (abs(a) @ abs(x) + identity) + underflow).all()


@pytest.mark.parametrize("n", [45, 130])
@pytest.mark.parametrize("name", sorted(set(decaying.FAMILIES) - {"powers"}))
def test_rationed_corrections_leave_a_zero_and_never_noise(name, n):
    a, identity = decaying.FAMILIES[name](generator(name, n), n), np.eye(n)
    best = hh.inv(a, refine="extra")
    assert backward_error(a, identity, best, underflow=True) <= 4
    sensitivity = abs(best) @ abs(a) @ abs(best)
    for x in [hh.solve(a, identity)] + ([] if a.all() else [hh.inv(a)]):
        assert (abs(completed(x, best) - best) <= 1e-8 * sensitivity + 1e-280).all()


def test_inverse_of_a_kernel_that_underflows():
    """Only its corners are zero, too few to reorder it by. LU gets its tiny entries."""
    n = 260
    points = np.sort(generator(n).uniform(0, 800, n))
    d = abs(np.subtract.outer(points, points))
    a = (1 + d) * np.exp(-d) + 1e-6 * np.eye(n)
    assert 0 < (a == 0).sum(1).max() < n / 4
    columns = [0, n // 3, n - 1]
    exact = nearest(a, np.eye(n)[:, columns])
    sensitivity = abs(np.linalg.inv(a)) @ abs(a) @ abs(exact)
    for x in hh.inv(a), hh.solve(a, np.eye(n)):
        assert (abs(completed(x[:, columns], exact) - exact) <= 1e-8 * sensitivity + 1e-280).all()


@pytest.mark.parametrize("n", [20, 70])
def test_zeros_that_cancel_are_exact_where_the_goal_is_a_backward_error(n, rng):
    """The equations of the first half hold only unknowns that are zero."""
    a, x = rng.integers(-9, 10, (n, n)).astype(float), rng.integers(1, 10, (n, 20)).astype(float)
    a[: n // 4, n // 2 :] = x[: n // 2] = 0
    for found in hh.solve(a, a @ x), hh.factor(a).solve(a @ x):
        assert backward_error(a, a @ x, found) <= 4
        assert_array_equal(found[: n // 2], 0)


def scattered_exponents(seed, n, spread):
    """A sparse matrix with entries of any size from 2^-spread to 2^spread."""
    rng = np.random.default_rng([seed, n])
    pattern = (rng.random((n, n)) < 3 / n) | np.eye(n, dtype=bool)
    return pattern * rng.standard_normal((n, n)) * 2.0 ** rng.integers(-spread, spread, (n, n))


def column_errors(x, a):
    truth = nearest(a, np.eye(len(a)))
    return abs(x - truth).max(0) / abs(truth).max(0)


@pytest.mark.parametrize("spread", [60, 200])
def test_inverse_of_entries_of_any_size(spread):
    for seed in range(40):
        a = scattered_exponents(seed, 20, spread)
        assert column_errors(hh.inv(a), a).max() <= 1e-12, seed


@pytest.mark.parametrize("seed", [43, 66, 118, 128, 249])
def test_an_inverse_gets_the_corrections_that_its_scales_need(seed):
    """In each of these, an entry 200 digits down in scaled units is the largest of its column."""
    a = scattered_exponents(seed, 20, 400)
    assert column_errors(hh.inv(a), a).max() <= 1e-12


@pytest.mark.parametrize("seed", [276, 693, 882])
def test_scaling_by_a_solution_ends_a_stall(seed):
    a = scattered_exponents(seed, 20, 400)
    assert column_errors(hh.solve(a, np.eye(20)), a).max() <= 1e-12


@pytest.mark.parametrize("seed", [384, 564])
def test_entries_that_underflow_when_scaled(seed):
    a = scattered_exponents(seed, 20, 400)
    assert not column_errors(hh.solve(a, np.eye(20), errors="nan"), a).max() > 1e-12


def on_a_line(kernel):
    """In Python's arithmetic, since NumPy's last bits depend on the processor."""

    def make(rng, n):
        points = sorted(rng.random(n).tolist())
        return np.array([[kernel(s, t) for t in points] for s in points])

    return make


AVERAGED = {
    "fiedler": built.fiedler,
    "beam": built.beam_with_multipliers,
    "brownian": on_a_line(min),
    "cubic": on_a_line(lambda s, t: abs(s - t) ** 3),
    "matern": on_a_line(lambda s, t: (1 + 10 * abs(s - t)) * math.exp(-10 * abs(s - t))),
}


@pytest.mark.sampled(7)
@pytest.mark.parametrize("route", ["alone", "stacked", "factored"])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("name", AVERAGED)
def test_averaging_spoils_no_column_that_the_probe_would_miss(name, dtype, route):
    """Most of these are full, with a nearly banded inverse."""
    excess = {}
    for n in range(20, 130, 3):
        rng = generator(name, n)
        a = built.to_dtype(rng, AVERAGED[name](rng, n), dtype)
        x = promises.inverse_routes(a)[route]()
        excess[n] = abs(a @ x - np.eye(n)).max() / (2**-52 * (abs(a) @ abs(x)).max())
    assert max(excess.values()) <= promises.SLACK, excess


def alternating_barrier():
    constraints = np.cos(np.outer(np.arange(1, 11), np.arange(1, 21) ** 2))
    return built.bordered(np.diag([1e10, 1e-10] * 10), constraints)


def collinear_gram(n, noise):
    """The covariance of variables that all follow the first."""
    rng = generator("collinear", n)
    samples = np.outer(rng.uniform(0.1, 1, n), rng.standard_normal(3 * n))
    return np.cov(samples + noise * rng.standard_normal(samples.shape))


NOTORIOUS = {
    "alternating barrier": alternating_barrier,
    "clement 49": lambda: built.clement(None, 49),
    "proportional variables": lambda: np.cov([[1, 2, 4], [0.1, 0.2, 0.4]]),
    "tiny diagonal in a border": lambda: built.bordered(np.diag([1e-16, 2e-16]), np.ones((1, 2))),
    **{f"collinear {n}": lambda n=n: collinear_gram(n, 1e-9) for n in (3, 8, 30)},
    **{f"nearly collinear {n}": lambda n=n: collinear_gram(n, 1e-6) for n in (8, 30)},
    **{
        f"{make.__name__} {n}": lambda make=make, n=n: make(generator("border", n), n)
        for make in (built.tiny_diis, built.graded_diis, built.kriging)
        for n in (4, 9, 16)
    },
}


@pytest.mark.parametrize("name", NOTORIOUS)
def test_notorious_matrix(name, dtype):
    rng = generator(name)
    a = built.to_dtype(rng, NOTORIOUS[name](), dtype)
    assert_kept(promises.CHECKS, {name: Reference(a, promises.right_sides(rng, a))})


@pytest.mark.parametrize("errors", ["raise", "warn"])
def test_tiny_diagonal_in_a_border(errors, dtype):
    s = 1e-16
    a = np.array([[s, 0, 1], [0, 2 * s, 1], [1, 1, 0]], dtype)
    x = hh.solve(a, np.array([0, 0, 1], dtype), errors=errors)
    assert_allclose(x, [2 / 3, 1 / 3, -2 * s / 3], rtol=2 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [3, 12, 20, 50, 80])
def test_singular_matrix_is_refused_in_any_units(n, dtype, rng):
    """Also inside a border, where scaling by largest entries is blind."""
    for inner in singular_integers(rng, n, 3):
        twins = built.bordered(2.0**-60 * inner, np.ones((1, n)))
        twins[1] = twins[0]
        for a in inner.astype(dtype), twins.astype(dtype):
            rows, columns = built.in_other_units(rng, a)
            a = (rows[:, None] * a * columns).astype(dtype)
            assert all(promises.refusals(a, np.ones((len(a), 1), dtype)).values())
            with pytest.raises(hh.IllConditionedError):
                hh.inv(a, errors="warn")


def assert_zero_determinant(a):
    assert hh.det(a) == 0
    assert_array_equal(hh.det([a] * 5), 0)
    assert tuple(hh.slogdet(a)) == (0, -np.inf)
    try:
        factorization = hh.factor(a, tol=0)
    except hh.IllConditionedError:
        return
    assert factorization.det() == 0


@pytest.mark.parametrize("repeated", ["row", "column", "variable"])
@pytest.mark.parametrize("n", [2, 5, 16, 17, 64, 65, 100])
def test_repeated_row_or_column_gives_a_determinant_of_zero(n, repeated, dtype, rng):
    for _ in range(5):
        a, order = random(rng, (n, n), dtype), np.arange(n)
        first, second = rng.choice(n, 2, replace=False)
        order[second] = first
        covariance = (a @ a.conj().T / n)[order][:, order]
        assert_zero_determinant({"row": a[order], "column": a[:, order]}.get(repeated, covariance))


def test_equal_entries_give_a_determinant_of_zero(dtype):
    assert_zero_determinant(np.full((2, 2), 1.1, dtype))


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize("n", [2, 3, 8, 16, 17, 65])
def test_hermitian_determinant_is_real(n, dtype, rng):
    a = random(rng, (5, n, n), dtype) / n**0.5
    a = a + a.conj().mT
    for values in hh.det(a), hh.det(a[0]), hh.factor(a[0]).det(), hh.slogdet(a).sign:
        assert_array_equal(values.imag, 0)
    # On aarch64 NumPy's complex determinant raises floating-point flags for no reason.
    with np.errstate(all="ignore"):
        expected = np.linalg.det(a)
    assert_allclose(hh.det(a), expected, rtol=1e5 * np.finfo(dtype).eps)
