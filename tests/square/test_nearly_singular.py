"""errors="warn": an error only for an exactly singular matrix."""

import pickle
import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import built
from support.matrices.basic import conditioned, random
from support.oracles.measures import eps
from support.oracles.promises import stable_error

import householder as hh

SIZES = pytest.mark.parametrize("n", [2, 3, 9, 17, 40, 150])
CALLS = {
    "solve": lambda a, **more: hh.solve(a, np.ones(a.shape[-1], a.dtype), **more),
    "inv": hh.inv,
    "report": lambda a, **more: hh.solve_report(a, a, **more).x,
}


def test_numpys_error_is_exported():
    assert hh.LinAlgError is np.linalg.LinAlgError
    with pytest.raises(hh.LinAlgError):
        hh.inv([[0]])


@SIZES
@pytest.mark.parametrize("name", CALLS)
def test_one_warning_points_at_the_caller(name, n, dtype, rng):
    good, bad = random(rng, (n, n), dtype), random(rng, (n, n), dtype)
    bad[-1] = bad[0]
    bad[-1, 0] *= 1 + eps(dtype)
    stack = np.array([good, bad, good, bad, good])
    with pytest.warns(hh.IllConditionedWarning) as caught:
        x = CALLS[name](stack, errors="warn")
    (warning,) = caught
    assert (warning.filename, warning.message.index) == (__file__, (1,))
    assert warning.message.rcond < warning.message.tol == 8 * eps(dtype)
    assert vars(pickle.loads(pickle.dumps(warning.message))) == vars(warning.message)
    assert np.isfinite(x).all()
    assert_array_equal(x[::2], CALLS[name](stack, errors="nan")[::2])


@pytest.mark.parametrize("refine", ["none", "auto", "extra"])
@pytest.mark.parametrize("n", [14, 30, 120])
def test_best_answer_has_a_small_residual(n, refine, rng):
    for a in scipy.linalg.hilbert(n), conditioned(rng, n, 1e19):
        b = random(rng, (n, 3))
        with pytest.warns(hh.IllConditionedWarning):
            x = hh.solve(a, b, errors="warn", refine=refine)
        assert (abs(b - a @ x).max(0) < 8 * n * eps(float) * abs(a).max() * abs(x).max(0)).all()


@pytest.mark.full
@pytest.mark.xfail(reason="corrections may diverge, so this inverse is unrefined: about 4 n eps")
def test_best_inverse_of_franks_matrix_has_a_residual_within_2_n_eps():
    a = built.build("frank", np.random.default_rng(1), 480, "complex128")
    with pytest.warns(hh.IllConditionedWarning):
        x = hh.inv(a, errors="warn")
    assert abs(a @ x - np.eye(len(a))).max() <= stable_error(a) * (abs(a) @ abs(x)).max()


def test_tolerance_of_the_caller_warns_and_the_answer_is_right():
    with pytest.warns(hh.IllConditionedWarning, match="below tol 0.01"):
        x = hh.solve([[1000, 999], [999, 998]], [1, 1], tol=0.01, errors="warn")
    assert_array_equal(x, [1, -1])


@SIZES
def test_exactly_singular_matrices_raise(n, dtype, rng):
    whole = np.round(3 * random(rng, (n, n - 1), dtype)) @ np.round(random(rng, (n - 1, n), dtype))
    zero, repeated, halved = random(rng, (3, n, n), dtype)
    zero[1], repeated[-1] = 0, repeated[0]
    halved[-1] = halved[0] * (0.5j if dtype.kind == "c" else -(2.0**-70))
    for a in whole, zero, repeated, halved:
        for call in CALLS.values():
            for each in a, a.T, np.array([np.eye(n, dtype=dtype), a]):
                with pytest.raises(hh.IllConditionedError, match="is singular: row") as caught:
                    call(each, errors="warn")
        assert caught.value.index == (1,)
    assert caught.value.row == n - 1


def test_verdict_agrees_with_exact_arithmetic(rng):
    outcomes = set()
    for _ in range(400):
        a = np.outer(*rng.choice([0.1, 0.3, 1 / 3, 0.7, 3, 1e-310], (2, 2)) ** [[1], [0.01]])
        (p, q), (r, s) = (map(Fraction, row) for row in a)
        with warnings.catch_warnings(action="ignore"):
            try:
                hh.inv(a, errors="warn")
                singular = False
            except hh.IllConditionedError:
                singular = True
        assert singular == (p * s == q * r)
        outcomes.add(singular)
    assert outcomes == {False, True}


@SIZES
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_what_is_not_finite_spoils_only_its_own(n, poison, dtype, rng):
    a, b = random(rng, (5, n, n), dtype), random(rng, (5, n, 25), dtype)
    x, inverses, dets, logs = hh.solve(a, b), hh.inv(a), hh.det(a), np.array(hh.slogdet(a))
    a[1, -1, 0] = b[3, 1, 7] = poison
    x[1] = x[3, :, 7] = inverses[1] = dets[1] = logs[:, 1] = np.nan
    assert_allclose(hh.solve(a, b, errors="warn"), x, 1e4 * eps(dtype))
    assert_array_equal(hh.inv(a, errors="warn"), inverses)
    with warnings.catch_warnings(action="ignore"):
        for errors in "warn", "nan":
            assert_array_equal(hh.det(a, errors=errors), dets)
            assert_array_equal(hh.slogdet(a, errors=errors), logs)
    assert np.isnan(hh.slogdet(a[1], errors="nan")).all()
    with pytest.raises(ValueError, match=rf"a\[1, {n - 1}, 0\]"):
        hh.det(a)


@pytest.mark.parametrize("n", [2, 30])
def test_overflow_is_infinite_and_warned_of(n, dtype):
    info = np.finfo(dtype)
    a = np.diag([info.tiny / 64, *[1] * (n - 1)]).astype(dtype)
    with pytest.warns(RuntimeWarning, match="overflow") as caught:
        x, inverse = hh.solve(a, np.ones(n, dtype), errors="warn"), hh.inv(a, errors="warn")
        det = hh.det(np.eye(n, dtype=dtype) * -info.max, errors="warn")
    assert [each.filename for each in caught] == [__file__] * 3
    assert_array_equal(x, [np.inf, *[1] * (n - 1)])
    assert_array_equal(inverse, np.diag(x))
    assert det == hh.det(np.eye(n, dtype=dtype) * -info.max) == np.inf


@pytest.mark.parametrize("function", [hh.det, hh.slogdet])
def test_determinants_check_their_option(function):
    with pytest.raises(ValueError, match="errors must be"):
        function([[1]], errors="ignore")
