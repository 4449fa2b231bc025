"""What the kernels read without a copy gives the same bits as a copy would."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import householder as hh

CODES = [order + code for code in "?bBhHiIqQefdFD" for order in "<>"]


def results(a, b):
    yield from (hh.solve(a, b), hh.inv(a), hh.det(a), *hh.slogdet(a), hh.solve_report(a, b).x)
    if np.ndim(a) == 2:
        yield hh.factor(a).solve(b)


@pytest.mark.parametrize("shape", [(3, 3), (9, 4, 4), (20, 20), (3, 70, 70)])
@pytest.mark.parametrize("code", CODES)
def test_every_dtype_and_byte_order(code, shape, rng):
    dtype, n = np.dtype(code), shape[-1]
    a = rng.integers(0, 100, shape) - 50 * (dtype.kind in "ifc") + 1j * (dtype.kind == "c")
    a = np.tri(n) * np.ones(shape) if dtype.kind == "b" else a if dtype.kind == "c" else a.real
    a = a.astype(dtype)
    native = a.astype(float if dtype.kind in "biu" else np.promote_types(dtype, "f"))
    for found, expected in zip(results(a, a[..., :2]), results(native, native[..., :2])):
        assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("code", "bBhHiIqQ")
def test_ends_of_the_integers(code):
    b = np.array([np.iinfo(code).min, np.iinfo(code).max], code)
    assert_array_equal(hh.solve(np.eye(2), b), b.astype(float))


def test_every_half_precision_number():
    b = np.arange(2**16, dtype=np.uint16).view(np.float16).reshape(-1, 1, 1)
    expected = np.where(np.isfinite(b), b, np.nan).astype(np.float32)
    assert_array_equal(hh.solve(np.ones((1, 1), "e"), b, errors="nan"), expected, strict=True)


@pytest.mark.parametrize(
    "a",
    [
        [[2, 1], [1, 3]],
        ((2.0, True), (1, 3)),
        [[2, 1j], [1, 3]],
        [np.array([2.0, 1]), [np.float32(1), np.int8(3)]],
        [[2**70, 1], [1, 3]],
        [[[2, 1], [1, 3]]] * 3,
    ],
)
def test_nested_sequences(a):
    array = np.array(a, complex if np.iscomplexobj(a) else float)
    for found, expected in zip(results(a, [4, 7]), results(array, np.array([4.0, 7]))):
        assert_array_equal(found, expected, strict=True)


def test_list_that_holds_itself():
    a = [1.0]
    a.append(a)
    with pytest.raises(ValueError, match="rectangular"):
        hh.det(a)


@pytest.mark.parametrize("tol", [0, 1e-9, np.float32(1e-9), np.array(1e-9)])
def test_options_of_any_type(tol):
    assert hh.solve([[49]], [49], tol=tol, refine=np.str_("extra"), errors="nan") == 1
    assert hh.factor([[49]], tol=tol).inv(refine="none") == pytest.approx(1 / 49)
    with pytest.raises(ValueError, match="refine must be"):
        hh.inv([[49]], tol=tol, refine="inverse")
