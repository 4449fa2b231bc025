"""What is accepted, and how the rest is refused."""

import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import DEPENDENT, PAIR, PAIR_SIDE, random

import householder as hh

WITH_SIDES = [
    hh.solve,
    lambda a, b: hh.solve_report(a, b).x,
    lambda a, b: hh.factor(a).solve(b),
    lambda a, b: hh.lstsq(a, b).x,
]
MATRIX_ONLY = [hh.inv, hh.det, hh.slogdet, hh.lq, hh.factor]


def misaligned(array):
    memory = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    memory[...] = array
    return memory


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


LAYOUTS = [
    np.asfortranarray,
    misaligned,
    read_only,
    lambda array: array.astype(array.dtype.newbyteorder()),
    lambda array: np.flip(np.flip(array).copy()),
    lambda array: np.repeat(array, 3, -1)[..., ::3],
]


@pytest.mark.parametrize("n", [3, 21, 90])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_changes_no_bit_and_no_input(layout, n, dtype, rng):
    a, b = random(rng, (n, n), dtype), random(rng, (n, 2), dtype)
    given = layout(a), layout(b)
    for solver in WITH_SIDES:
        assert_array_equal(solver(*given), solver(a, b), strict=True)
    assert_array_equal(given[0], a)
    assert_array_equal(given[1], b)


@pytest.mark.parametrize("second", "?bqQfdFD")
@pytest.mark.parametrize("first", "?bqQfdFD")
def test_result_dtype_is_numpys(first, second):
    a, b = np.tri(12).astype(first), np.ones(12, second)
    for solver in WITH_SIDES:
        assert solver(a, b).dtype == np.linalg.solve(a, b).dtype
        assert_allclose(solver(a, b), np.eye(12)[0], atol=1e-6)


def test_half_precision_gives_single():
    x = hh.solve(PAIR.astype(np.float16), PAIR_SIDE.astype(np.float16))
    assert_array_equal(x, np.float32([1, 2]), strict=True)


@pytest.mark.parametrize("solver", WITH_SIDES)
@pytest.mark.parametrize(
    "a",
    [
        PAIR.tolist(),
        pd.DataFrame(PAIR),
        pd.DataFrame(PAIR).astype("Int64"),
        PAIR.view(np.matrix),
        np.ma.array(PAIR, mask=False),
        np.array([[Fraction(2), Decimal(1)], [np.True_, 3.0]], object),
        np.array([[2 + 0j, 1], [1, np.float32(3)]], object),
    ],
)
def test_array_likes_are_converted(solver, a):
    assert_allclose(solver(a, pd.Series(PAIR_SIDE)), [1, 2])


def test_subclass_of_b_is_kept():
    for solver in WITH_SIDES:
        assert type(solver(PAIR, PAIR.view(np.matrix))) is np.matrix


REFUSED = [
    (np.ma.array(PAIR, mask=[[0, 0], [1, 0]]), ValueError, r"a\[1, 0\] is masked"),
    ([np.ma.array([2, 1], mask=[0, 1]), [1, 3]], ValueError, r"a\[0, 1\] is masked"),
    (pd.DataFrame([[2, None], [1, 3]], dtype="Int64"), ValueError, "missing|nan"),
    (PAIR.astype(np.longdouble), TypeError, "float64"),
    (np.array([[np.longdouble(2), 1], [1, 3]], object), TypeError, "float64"),
    (PAIR.astype(str), TypeError, "numbers"),
    (np.array([["2", 1], [1, 3]], object), TypeError, "str"),
    ([[None, 1], [1, 3]], TypeError, "NoneType"),
    (PAIR.astype("m8[s]"), TypeError, "timedelta"),
    (scipy.sparse.csr_array(PAIR), TypeError, r"\.toarray\(\)"),
    ([[2, 1], [1]], ValueError, "rectangular"),
    ([[10**400, 1], [1, 3]], ValueError, "too large"),
    ([[np.inf, 1], [1, 2]], ValueError, r"a\[0, 0\] is inf"),
    ([[1, 1], [complex(1, np.nan), 2]], ValueError, r"a\[1, 0\] is .*nan"),
    (PAIR_SIDE, LinAlgError, r"\(2,\)"),
]


@pytest.mark.parametrize(("a", "error", "message"), REFUSED)
def test_bad_matrix(a, error, message):
    for solver in WITH_SIDES:
        with pytest.raises(error, match=message):
            solver(a, PAIR_SIDE)
    for function in MATRIX_ONLY:
        with pytest.raises(error, match=message):
            function(a)


@pytest.mark.parametrize("n", [2, 20, 150])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_non_finite_entry_is_located(n, value, dtype, rng):
    a, b = random(rng, (n, n), dtype), random(rng, (n, 2), dtype)
    b[n - 1, 1] = value
    for solver in WITH_SIDES:
        with pytest.raises(ValueError, match=rf"b\[{n - 1}, 1\] is .*{value}"):
            solver(a, b)
    a[1, n - 1] = value
    with pytest.raises(ValueError, match=rf"a\[0, 1, {n - 1}\] is .*{value}"):
        hh.solve(a[None], np.ones((3, n, 1)))


def test_bad_shapes():
    with pytest.raises(LinAlgError, match=r"\(2, 3\).*lstsq"):
        hh.solve(np.ones((2, 3)), PAIR_SIDE)
    with pytest.raises(ValueError, match=r"\(3, 2, 2\).*\(3, 2\).*b\[\.\.\., None\]"):
        hh.solve(np.ones((3, 2, 2)), np.ones((3, 2)))
    for b in np.ones(3), 1.0, np.ones((4, 2, 1)):
        with pytest.raises(ValueError, match="do not fit"):
            hh.solve(np.ones((3, 2, 2)), b)


@pytest.mark.parametrize(
    "option",
    [{"tol": -1}, {"tol": np.nan}, {"tol": "1"}, {"tol": True}, {"refine": None}, {"errors": "no"}],
)
def test_bad_option(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        hh.solve(PAIR, PAIR_SIDE, **option)


@pytest.mark.parametrize("n", [2, 100])
def test_overflow(n, dtype):
    big = np.finfo(dtype).max / 4
    a, b = np.eye(n, dtype=dtype) / 16, np.full(n, big, dtype)
    for solver in WITH_SIDES:
        with pytest.raises(LinAlgError, match="overflow"):
            solver(a, b)
    assert np.isnan(hh.solve(a, b, errors="nan")).all()


@pytest.mark.parametrize(("n", "one"), [(10**6, 1.0), (10**6, 1), (2 * 10**9, np.int8(1))])
def test_impossible_workspace_is_refused_at_once(n, one):
    a, b = np.broadcast_to(one, (n, n)), np.broadcast_to(one, n)
    for solver in WITH_SIDES:
        with pytest.raises(MemoryError, match=r"\d.*iB"):
            solver(a, b)


def test_tolerance():
    a = np.array([[1, 1], [1, 1 + 1e-9]])
    with pytest.raises(hh.IllConditionedError, match="below tol 1e-06; row 1"):
        hh.solve(a, [2, 2], tol=1e-6)
    assert_allclose(hh.solve(a, [2, 2], tol=1e-12), [2, 0], atol=1e-6)
    assert np.isfinite(hh.solve(np.eye(70) - np.tri(70, k=-1), np.ones(70), tol=0)).all()
    with pytest.raises(hh.IllConditionedError, match="exactly zero"):
        hh.solve(np.diag([1, 0]), [1, 1], tol=0)


def test_error_survives_pickling():
    with pytest.raises(LinAlgError) as caught:
        hh.solve([np.eye(3), DEPENDENT], np.ones(3))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert type(copy) is hh.IllConditionedError
    assert (str(copy), vars(copy)) == (str(caught.value), vars(caught.value))
    assert (copy.row, copy.index) == (2, (1,))


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 3, 2, 1), (2, 0, 3, 1)])
def test_large_conversion_in_any_layout(axes, rng):
    stored = np.empty(np.array([1, 300_000, 3, 3])[list(axes)], np.int32)
    a = stored.transpose(np.argsort(axes))
    a[...] = rng.integers(-2, 3, a.shape) + 9 * np.eye(3, dtype=int)
    assert_array_equal(hh.solve(a, [1, 2, 3]), hh.solve(a.astype(float), [1, 2, 3]))


@pytest.mark.parametrize("n", [10**17, 2**62, 10**19, 10**400, np.uint64(2**64 - 1)], ids=range(5))
@pytest.mark.parametrize("kind", [hh.StreamingSolver, hh.StreamingFit])
def test_more_unknowns_than_any_memory_holds(kind, n):
    with pytest.raises((MemoryError, ValueError), match=f"{n}|Unable to allocate"):
        kind(n)


def test_tolerance_beyond_any_float():
    with pytest.raises(ValueError, match="tol must be"):
        hh.solve([[1]], [1], tol=10**400)


@pytest.mark.parametrize("solver", [hh.solve, hh.solve_report])
def test_largest_tolerance_refuses(solver):
    with pytest.raises(hh.IllConditionedError):
        solver([[1]], [1], tol=1.7e308)
