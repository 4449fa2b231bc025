"""By default a solve gives the nearest number, ties to even, and so the same on every build."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.matrices import built, decaying, gallery
from support.oracles.exact import Exact
from support.oracles.nearest import nearest

import householder as hh

FAMILIES = gallery.FAMILIES | built.FAMILIES | decaying.FAMILIES


def is_well_posed(a):
    try:
        return hh.factor(a).rcond > 1000 * np.finfo(a.dtype).eps
    except hh.IllConditionedError:
        return False


def does_not_cancel(a, inverse, x):
    info, sizes = np.finfo(a.dtype), abs(x.astype(float))
    floor = np.maximum(1e-45 * sizes.max(0), info.tiny)
    return sizes >= np.maximum(1000 * info.eps * (abs(inverse) @ (abs(a) @ sizes)), floor)


@pytest.mark.parametrize(
    ("dtype", "sizes"),
    [
        ("float64", [19, 58, 140]),
        ("float32", [31, 140]),
        pytest.param("float64", [300], marks=pytest.mark.large),
    ],
)
def test_under_one_entry_in_ten_thousand_is_not_the_nearest(dtype, sizes):
    entries, misses = 0, {}
    for index, (name, make) in enumerate(FAMILIES.items()):
        for n in sizes:
            rng = np.random.default_rng([index, n])
            with np.errstate(over="ignore", under="ignore"):
                a = make(rng, n).astype(dtype)
            if not is_well_posed(a):
                continue
            inverse = np.linalg.inv(a.astype(float))
            if not np.isfinite(inverse).all():
                continue
            sides = [rng.standard_normal(n), rng.integers(-9, 10, n), np.eye(n)[n // 3]]
            b = np.column_stack(sides).astype(dtype)
            exact = nearest(a, b)
            counted = does_not_cancel(a, inverse, exact)
            for x in hh.solve(a, b), np.column_stack([hh.solve(a, side) for side in b.T]):
                assert (abs(x - exact) <= np.spacing(abs(exact)))[counted].all(), name
                entries += counted.sum()
                misses[name] = misses.get(name, 0) + (x != exact)[counted].sum()
    assert entries > 30_000
    assert sum(misses.values()) < entries / 10_000, {k: v for k, v in misses.items() if v}


@pytest.mark.parametrize("n", [2, 7, 16, 17, 58, 150])
def test_ties_go_to_even(n, dtype, rng):
    """The inverse of min(i, j) takes second differences, which need a bit or two more than b."""
    a = built.minij(rng, n).astype(dtype)
    parts = (
        rng.uniform(1, 2, (2, n, 4)).astype(np.finfo(dtype).dtype) * (-1) ** np.arange(n)[:, None]
    )
    parts = parts.astype(np.finfo(dtype).dtype)[: 1 + (dtype.kind == "c")]
    exact = np.vectorize(lambda value: Fraction(float(value)), [object])(parts)
    exact = -np.diff(exact, 2, 1, prepend=0, append=exact[:, -1:])
    rounded = exact.astype(float).astype(parts.dtype)
    errors = abs(exact - np.vectorize(lambda value: Fraction(float(value)), [object])(rounded))
    assert n == 2 or (2 * errors == np.spacing(abs(rounded))).any()
    b, x = (v[0] + 1j * v[1] if dtype.kind == "c" else v[0] for v in (parts, rounded))
    assert_array_equal(hh.solve(a, b), x, strict=True)
    assert_array_equal(hh.solve(a, b[:, 0]), x[:, 0])
    assert_array_equal(hh.solve(np.array([a] * 9), b), [x] * 9)
    assert_array_equal(hh.lstsq(a, b).x, x)
    assert_array_equal(hh.factor(a).solve(b, refine="extra"), x)


def test_square_fit_has_the_last_bit(rng):
    left, right = np.linalg.qr(rng.standard_normal((2, 40, 40)))[0]
    a, b = (left * np.geomspace(1, 1e-11, 40)) @ right, rng.standard_normal(40)
    assert Exact(a, b).misses(hh.lstsq(a, b).x).max() <= 1
