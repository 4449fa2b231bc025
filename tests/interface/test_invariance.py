"""No public call depends on how its arrays lie in memory, or on what the heap held before."""

import ctypes
import platform
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.matrices.basic import random

import householder as hh
import householder.dask as hd
from householder._compiled import driver

# The shape of a, and the columns of b. They lie on both sides of each crossover between routes.
SQUARE = [
    ((1, 1), 1), ((3, 3), 2), ((9, 4, 4), 1), ((8, 8), 30), ((16, 16), 3), ((9, 20, 20), 2),
    ((24, 24), 90), ((45, 45), 1), ((2, 70, 70), 5), ((130, 130), 1), ((130, 130), 21),
]  # fmt: skip
OBLONG = [
    ((7, 2), 1), ((2, 7), 2), ((9, 12, 3), 2), ((9, 3, 12), 1), ((120, 3), 1), ((3, 120), 5),
    ((12, 2), 300), ((60, 6), 70), ((90, 20), 21), ((20, 90), 3), ((150, 70), 2), ((9000, 4), 1),
]  # fmt: skip


def dense(rng, shape, dtype):
    return random(rng, shape, dtype) + 3 * max(shape[-2:]) ** 0.5 * np.eye(*shape[-2:])


def banded(rng, shape, dtype):
    return np.triu(np.tril(dense(rng, shape, dtype), 2), -1)


def hermitian(rng, shape, dtype):
    """In its leading square."""
    a, n = dense(rng, shape, dtype), min(shape[-2:])
    a[..., :n, :n] += a[..., :n, :n].conj().mT
    return a


def deficient(rng, shape, dtype):
    """Exactly, in any dtype."""
    rank = (min(shape[-2:]) + 1) // 2
    left, right = random(rng, (*shape[:-1], rank), dtype), random(rng, (rank, shape[-1]), dtype)
    return np.round(2 * left) @ np.round(2 * right)


def repeated(rng, shape, dtype):
    a = np.round(2 * random(rng, shape, dtype))
    return a[..., rng.integers(0, shape[-2], shape[-2]) // 2, :][..., np.arange(shape[-1]) // 2]


def heavy_rows(rng, shape, dtype):
    return dense(rng, shape, dtype) * 2.0 ** (20 * (np.arange(shape[-2]) % 5 == 1))[:, None]


def powers(rng, shape, dtype):
    return np.linspace(0, 1, shape[-2])[:, None] ** np.arange(shape[-1]) * dense(rng, (1, 1), dtype)


def wild(rng, shape, dtype):
    """Half of the entries are zero, and the rest have any size."""
    sizes = 10.0 ** rng.integers(-16, 13, shape) * (rng.random(shape) < 0.5)
    return np.round(2 * random(rng, shape, dtype)) * sizes


def wildly_scaled(rng, shape, dtype):
    m, n = shape[-2:]
    rows, columns = 2.0 ** rng.integers(-50, 50, (m, 1)), 2.0 ** rng.integers(-50, 50, n)
    return rows * deficient(rng, shape, dtype) * columns


def problem(make, rng, shape, sides, dtype):
    a = np.broadcast_to(make(rng, shape, dtype), shape).astype(dtype, order="C")
    weights = rng.integers(1, 5, shape[-2]).astype(float)
    return a, random(rng, (shape[-2], sides), dtype), weights


def patched(name, *arguments):
    with hh.patch_numpy():
        return getattr(np.linalg, name)(*arguments)


def streamed_fit(a, b, weights, **options):
    """One row, a block and a merge."""
    fit, other = (hh.StreamingFit(a.shape[1], dtype=a.dtype.name, **options) for _ in range(2))
    half = (len(a) + 1) // 2
    fit.add(a[:half], b[:half], weights[:half])
    fit.add(a[0], b[0])
    other.add(a[half:], b[half:])
    fit.merge(other)
    return fit.report()._replace(x=fit.result().x)


def streamed_solution(a, b):
    stream = hh.StreamingSolver(a.shape[1], dtype=a.dtype.name)
    stream.add(a[0], b[0])
    stream.add(a[1:], b[1:])
    return stream.solution()


def on_dask(function, *arguments, **options):
    return function(*arguments, **options).compute(scheduler="sync")


def square_calls(a, b):
    for refine in "auto", "none", "extra":
        yield f"solve {refine}", lambda r=refine: hh.solve(a, b, refine=r, errors="warn")
        yield f"inv {refine}", lambda r=refine: hh.inv(a, refine=r, errors="warn")
    yield "solve_report", lambda: hh.solve_report(a, b)
    yield "det", lambda: hh.det(a)
    yield "slogdet", lambda: hh.slogdet(a)
    yield "pinv hermitian", lambda: hh.pinv(a, hermitian=True)
    yield "patched solve", lambda: patched("solve", a, b)
    yield "patched cond", lambda: patched("cond", a, 1)
    for name in "inv", "det", "slogdet":
        yield f"patched {name}", lambda name=name: patched(name, a)
    if a.ndim == 2:
        for trans in "NTH":
            yield f"factor solve {trans}", lambda t=trans: hh.factor(a).solve(b, trans=t)
        for name in "inv", "det", "slogdet":
            yield f"factor {name}", lambda name=name: getattr(hh.factor(a), name)()
        yield "dask solve", lambda: on_dask(hd.solve, a, b)


def fit_calls(a, b, weights):
    for label, options in [
        ("", {}), ("none", {"refine": "none"}), ("extra", {"refine": "extra"}),
        ("weighted", {"weights": weights}), ("rcond=None", {"rcond": None}),
        ("truncated", {"rcond": 0.3}),
    ]:  # fmt: skip
        yield f"lstsq {label}", lambda o=options: hh.lstsq(a, b, **o)
    yield "lstsq_report", lambda: hh.lstsq_report(a, b)
    yield "lstsq_report weighted", lambda: hh.lstsq_report(a, b, weights=weights)
    for rcond in None, 0.3:
        yield f"lstsq_report {rcond}", lambda rcond=rcond: hh.lstsq_report(a, b, rcond)
    yield "pinv", lambda: hh.pinv(a)
    yield "pinv truncated", lambda: hh.pinv(a, 0.3)
    yield "patched pinv", lambda: patched("pinv", a)
    if a.ndim == 2:
        yield "patched lstsq", lambda: patched("lstsq", a, b)
        yield "StreamingFit", lambda: streamed_fit(a, b, weights)
        yield "StreamingFit forgetting", lambda: streamed_fit(a, b, weights, forget=0.99)
    if a.ndim == 2 and a.shape[0] >= a.shape[1]:
        yield "dask lstsq", lambda: on_dask(hd.lstsq, a, b, deficient="shortest")


def calls(a, b, weights):
    m, n = a.shape[-2:]
    yield from fit_calls(a, b, weights)
    yield "lq", lambda: hh.lq(a)
    if m <= n and a.ndim == 2:
        yield "StreamingSolver", lambda: streamed_solution(a, b)
    if m == n:
        yield from square_calls(a, b)


def calls_without_tolerance(a, b):
    yield "lstsq tol=0", lambda: hh.lstsq(a, b, tol=0)
    yield "lstsq_report tol=0", lambda: hh.lstsq_report(a, b, tol=0)
    yield "pinv tol=0", lambda: hh.pinv(a, tol=0)
    if a.ndim == 2:
        yield "StreamingFit tol=0", lambda: streamed_fit(a, b, np.ones(len(a)), tol=0)
    if a.shape[-2] == a.shape[-1]:
        yield "solve tol=0", lambda: hh.solve(a, b, tol=0)
        yield "inv tol=0", lambda: hh.inv(a, tol=0)


def outcome(call):
    """The arrays that it returns, and what it raises or warns of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except np.linalg.LinAlgError as error:
            return {}, [error]
    if isinstance(result, tuple):
        parts = zip(getattr(result, "_fields", range(len(result))), result)
    else:
        parts = vars(result).items() if isinstance(result, hh.Report) else [("x", result)]
    return {key: np.asarray(part) for key, part in parts}, [each.message for each in caught]


def swapped(array):
    return array.astype(array.dtype.newbyteorder())


def packed(array):
    records = np.zeros(array.shape, [("flag", "u1"), ("value", array.dtype)])
    records["value"] = array
    return records["value"]


def strided(array):
    """Backward, with NaN in the gaps."""
    view = np.full([2 * size for size in array.shape], np.nan, array.dtype)
    view = view[(np.s_[::-2],) * array.ndim]
    view[...] = array
    return view


LAYOUTS = {
    "swapped": swapped,
    "packed": packed,
    "Fortran": np.asfortranarray,
    "swapped Fortran": lambda array: swapped(np.asfortranarray(array)),
    "strided": strided,
}


def assert_same_answers(plain, other, label):
    """To rounding: the order of a sum may follow the layout."""
    for (name, (expected, said)), (_, call) in zip(plain.items(), other, strict=True):
        found, also_said = outcome(call)
        assert [*map(type, also_said)] == [*map(type, said)], f"{name}, {label}"
        assert found.keys() == expected.keys()
        # These figures of a Report measure the rounding errors themselves.
        for key in expected.keys() - {"backward_error", "error_bound", "refinements"}:
            ours, theirs, where = found[key], expected[key], f"{key} of {name}, {label}"
            within = np.finfo(next(iter(expected.values())).dtype).eps ** 0.7
            # rcond is an estimate, which each route takes only as far as it needs.
            if key == "rcond":
                assert_allclose(ours, theirs, 0.5, within, err_msg=where)
            else:
                size = abs(theirs[np.isfinite(theirs)]).max(initial=0)
                assert_allclose(ours, theirs, 0, within * size, err_msg=where, strict=True)


def outcomes(named_calls):
    return {name: outcome(call) for name, call in named_calls}


def cases(*makers):
    """The dtypes take turns, so that four makers give each shape all of them."""
    rows = [
        (make, shape, sides, np.dtype("DfFd"[(i + j) % 4]))
        for i, make in enumerate(makers)
        for j, (shape, sides) in enumerate(SQUARE + OBLONG)
    ]
    ids = [f"{make.__name__}-{shape}-{sides}-{dtype}" for make, shape, sides, dtype in rows]
    return pytest.mark.parametrize(("make", "shape", "sides", "dtype"), rows, ids=ids)


@pytest.mark.sampled(7)
@cases(dense, banded, hermitian, deficient, heavy_rows)
def test_layout_changes_no_answer(make, shape, sides, dtype, rng):
    a, b, weights = problem(make, rng, shape, sides, dtype)
    singular = make is deficient and shape[-2] == shape[-1]
    every = fit_calls if singular else calls
    plain = outcomes(every(a, b, weights))
    for label, lay_out in LAYOUTS.items():
        assert_same_answers(plain, every(lay_out(a), b, weights), f"{label} a")
        assert_same_answers(plain, every(a, lay_out(b), lay_out(weights)), f"{label} b")


@pytest.mark.sampled(3)
@cases(dense, banded)
def test_broadcasting_changes_no_answer(make, shape, sides, dtype, rng):
    a, b, weights = problem(make, rng, shape, sides, dtype)
    b, weights = np.broadcast_to(b[:, :1], b.shape), np.broadcast_to(2.0, weights.shape)
    for view in a, np.broadcast_to(a, (3, *shape)):
        plain = outcomes(calls(view.copy(), b.copy(), weights.copy()))
        assert_same_answers(plain, calls(view, b, weights), "broadcast")
    view = np.broadcast_to(a[..., :1, :], shape)
    plain = outcomes(fit_calls(view.copy(), b.copy(), weights.copy()))
    assert_same_answers(plain, fit_calls(view, b, weights), "one row")


def bits_with_heap_of(byte, named_calls):
    """glibc fills what it allocates with the complement of the low byte of M_PERTURB."""
    mallopt, perturb = ctypes.CDLL(None).mallopt, -6
    try:
        mallopt(perturb, 0x100 | ~byte & 0xFF)
        found = outcomes(named_calls)
    finally:
        mallopt(perturb, 0)
    return {
        name: ([part.tobytes() for part in parts.values()], [*map(repr, said)])
        for name, (parts, said) in found.items()
    }


def assert_heap_changes_no_bit(a, b, weights):
    every = [*calls(a, b, weights), *calls_without_tolerance(a, b)]
    # As floats, these are zero, NaN, a modest number and a huge one.
    clean, *others = (bits_with_heap_of(byte, every) for byte in (0, 0xFF, 0x3F, 0x7E))
    assert not {name for other in others for name in clean if other[name] != clean[name]}, a


needs_glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs mallopt")


@pytest.mark.sampled(7)
@needs_glibc
@cases(dense, banded, hermitian, deficient, repeated, heavy_rows, powers, wild, wildly_scaled)
def test_heap_changes_no_bit(make, shape, sides, dtype, rng):
    assert_heap_changes_no_bit(*problem(make, rng, shape, sides, dtype))


@needs_glibc
@pytest.mark.parametrize("make", [repeated, wild, wildly_scaled])
def test_heap_changes_no_bit_of_small_degenerate_matrices(make, rng):
    """Exact cancellation and empty rows are common only in these."""
    for _ in range(40):
        shape = tuple(rng.integers(1, 7, 2))
        assert_heap_changes_no_bit(*problem(make, rng, shape, 1, rng.choice(["d", "D"])))


def test_the_shapes_reach_every_route_of_a_fit(rng):
    reached = set()
    for shape, sides in OBLONG:
        for make in dense, deficient, heavy_rows:
            for _, call in fit_calls(*problem(make, rng, shape, sides, np.float64)):
                outcome(call)
                reached |= driver.routes()
    assert reached >= {"batched", "double", "double-double", "pivoting", "subset", "svd", "series"}
