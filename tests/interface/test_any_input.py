"""For any input, the outcome is a right answer or a documented error."""

import itertools

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as shapes
from support.matrices import designs
from support.matrices.basic import random
from support.oracles import promises
from support.oracles.measures import (
    backward_error,
    double,
    eps,
    exact_solution,
    exponents,
    relative_error,
    residual,
    scaled,
)
from support.oracles.reference import Reference

import householder as hh

seeded = settings(
    max_examples=400,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
SIZES = st.integers(0, 9) | st.sampled_from([15, 16, 17, 25, 33, 65, 73])
SIDES = st.sampled_from([None, 0, 1, 2, 21])
TOLS = st.sampled_from([None, None, 0, 1e-3])
REFINES = st.sampled_from(["auto", "none", "extra"])


@st.composite
def arrays(draw, shape):
    dtype = np.dtype(draw(st.sampled_from(["f", "d", "d", "F", "D", ">d", "e", "h"])))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    values = random(rng, shape, np.promote_types(dtype, float))
    texture = draw(st.sampled_from(["dense", "dense", "integers", "sparse", "scaled", "extreme"]))
    if texture == "integers" or dtype.kind == "i":
        values = np.round(2 * values)
    elif texture == "sparse":
        values *= rng.random(shape) < 0.5
    elif values.size:
        info = np.finfo(dtype)
        if texture == "scaled":
            reach = draw(st.integers(0, info.maxexp // 2 - 2))
            values *= 2.0 ** rng.integers(-reach, reach + 1, shape[-1])
            values *= 2.0 ** rng.integers(-reach, reach + 1, (*shape[:-1], 1))
        if texture == "extreme":
            odd = [info.max, -info.max / 3, info.tiny, info.smallest_subnormal, 0, np.inf, np.nan]
            for value in draw(st.lists(st.sampled_from(odd), max_size=4)):
                values.flat[rng.integers(values.size)] = value
    with np.errstate(all="ignore"):
        values = values.astype(dtype)
    layout = draw(st.sampled_from(["C", "F", "reversed", "gaps"]))
    if layout == "reversed":
        return np.flip(values)
    return np.repeat(values, 2, -1)[..., ::2] if layout == "gaps" else values.copy(layout)


@st.composite
def problems(draw, square=True, stacks=True):
    m, k = draw(SIZES), draw(SIDES)
    n = m if square else draw(SIZES)
    first = second = ()
    if stacks:
        both = shapes.mutually_broadcastable_shapes(
            num_shapes=2, max_dims=2, min_side=0, max_side=3
        )
        first, second = draw(both).input_shapes
    return draw(arrays((*first, m, n))), draw(arrays((m,) if k is None else (*second, m, k)))


def outcome(function, *inputs, **options):
    """The result; or None, after a documented error that the inputs account for."""
    copies = [np.copy(array) for array in inputs]
    try:
        return function(*inputs, **options)
    except hh.IllConditionedError as error:
        if "stalled" in str(error):
            assert error.rcond < 100 * eps(np.result_type(*inputs, np.float32))
        else:
            assert error.rcond < error.tol or error.rcond == 0
    except np.linalg.LinAlgError as error:
        assert "overflow" in str(error)
    except ValueError as error:
        assert "finite" in str(error)
        assert not all(np.isfinite(array).all() for array in inputs)
    finally:
        for array, copy in zip(inputs, copies):
            np.testing.assert_array_equal(array, copy)


def systems(a, b, x):
    """Each system of a broadcast stack, with one side at a time."""
    if b.ndim == 1:
        b, x = b[:, None], x[..., None]
    stack = x.shape[:-2]
    a, b = np.broadcast_to(a, stack + a.shape[-2:]), np.broadcast_to(b, stack + b.shape[-2:])
    for index in np.ndindex(stack) if a.size else ():
        for side in range(min(x.shape[-1], 2)):
            yield a[index], b[index][:, side], x[index][:, side]


def normalized(a, b, x):
    """The system in units in which no entry reaches 1; and the exponent of x's unit."""
    a_unit = exponents(a).max()
    x_unit = max(exponents(x).max(), exponents(b).max() - a_unit, np.finfo(x.dtype).minexp)
    return scaled(a, -a_unit), scaled(b, -a_unit - x_unit), scaled(x, -x_unit), x_unit


def assert_small_residual(a, b, x, limit):
    """In each equation, beside the largest that a rounding of x's scale could leave."""
    info = np.finfo(x.dtype)
    a, b, x, x_unit = normalized(a, b, x)
    size = abs(x).max() * abs(a).sum(1).max() + abs(b).max()
    underflow = abs(a).sum() * scaled(info.smallest_subnormal, -x_unit)
    assert abs(residual(a, b, x)).max() <= limit * info.eps * size + underflow


def assert_right(a, b, x, refine, tol):
    assert np.isfinite(x).all()
    underflows = (abs(x) < np.finfo(x.dtype).tiny / eps(x.dtype)).all()
    if refine == "none" or tol == 0 or underflows:
        return
    if refine == "auto" and backward_error(a, b, x) <= 4:
        return
    if len(a) <= 9:
        assert relative_error(x, exact_solution(a, b)) <= (2 if refine == "extra" else 64) * eps(
            x.dtype
        )
    assert_small_residual(a, b, x, 64)


@seeded
@given(problems(), TOLS, REFINES)
def test_solve(problem, tol, refine):
    a, b = problem
    x = outcome(hh.solve, a, b, tol=tol, refine=refine)
    marked = hh.solve(a, b, tol=tol, refine=refine, errors="nan")
    if x is None:
        assert np.isnan(marked).any() or marked.size == 0
    else:
        np.testing.assert_array_equal(marked, x)
    for system in systems(a, b, marked):
        if not np.isnan(system[2]).all():
            assert_right(*system, refine, tol)


def test_last_bit():
    """By default up to n = 16, and beyond with extra precision."""
    checked = []

    @seeded
    @given(problems(), st.sampled_from(["auto", "extra"]))
    def check(problem, refine):
        a, b = problem
        if a.shape[-1] > (16 if refine == "auto" else 25):
            return
        found = hh.solve(a, b, refine=refine, errors="nan")
        for matrix, side, x in itertools.islice(systems(a, b, found), 2):
            if np.isnan(x).any():
                continue
            truth = Reference(matrix.astype(x.dtype), side.astype(x.dtype)[:, None])
            if promises.is_well_posed(truth):
                assert not list(promises.last_bit(truth, refine, x[:, None], np.s_[:1]))
                checked.append(refine)

    with np.errstate(over="ignore", invalid="ignore"):
        check()
    assert min(checked.count("auto"), checked.count("extra")) > 50


@seeded
@given(problems(stacks=False), TOLS, REFINES)
def test_solve_report(problem, tol, refine):
    a, b = problem
    report = outcome(hh.solve_report, a, b, tol=tol, refine=refine)
    for matrix, side, x in systems(a, b, report.x) if report and len(a) <= 9 else ():
        if x.any() and report.error_bound < np.inf:
            error = relative_error(x, exact_solution(matrix, side), relative_to=x)
            assert error <= report.error_bound


@seeded
@given(problems(stacks=False), TOLS, REFINES, st.sampled_from("NTH"))
def test_factor(problem, tol, refine, trans):
    a, b = problem
    f = outcome(hh.factor, a, tol=tol)
    x = f and outcome(f.solve, b, trans=trans, refine=refine)
    if x is not None:
        for system in systems({"N": a, "T": a.T, "H": a.conj().T}[trans], b, x):
            assert_right(*system, refine, tol)


@designs.keeps_suspects
@seeded
@given(problems(square=False), TOLS, REFINES)
def test_lstsq(problem, tol, refine):
    a, b = problem
    fit = outcome(hh.lstsq, a, b, tol=tol, refine=refine)
    if fit is None:
        return
    assert np.isfinite(fit.x).all()
    assert np.all(fit.rank <= min(a.shape[-2:]))
    for matrix, side, x in systems(a, b, fit.x) if tol is None and refine != "none" else ():
        info = np.finfo(x.dtype)
        matrix, side, x, x_unit = normalized(matrix, side, x)
        size, tiny = abs(matrix).sum(), scaled(info.tiny, -x_unit)
        slack = 1e3 * info.eps * (size * abs(x).max() + abs(side).sum()) + size * tiny
        assert abs(matrix.conj().T @ residual(matrix, side, x)).max() <= size * slack


@seeded
@given(problems())
def test_inv_and_determinants(problem):
    a, _ = problem
    inverse, logs = outcome(hh.inv, a), outcome(hh.slogdet, a)
    assert (outcome(hh.det, a) is None) == (logs is None) == (not np.isfinite(a).all())
    if inverse is not None:
        assert np.isfinite(logs.logabsdet).all()
        np.testing.assert_allclose(abs(logs.sign), 1, rtol=1e-6)
        for system in systems(a, np.eye(a.shape[-1]), inverse):
            assert_small_residual(*system, 1000)


@seeded
@given(problems(square=False), st.sampled_from(["reduced", "complete"]))
def test_lq(problem, mode):
    a, _ = problem
    if (factors := outcome(hh.lq, a, mode=mode)) and a.size:
        info = np.finfo(factors[0].dtype)
        error = abs(residual(factors[0], a, factors[1])).max(-1)
        assert (error <= 200 * (abs(double(a) * info.eps).max(-1) + info.tiny)).all()


@seeded
@given(problems(square=False, stacks=False), st.integers(1, 30), st.sampled_from("FD"))
def test_streaming(problem, block, dtype):
    a, b = problem
    stream, taken = hh.StreamingSolver(a.shape[1], dtype=dtype), []
    for start in range(0, len(a), block):
        rank, rows = stream.rank, slice(start, start + block)
        outcome(stream.add, a[rows], b[rows])
        assert stream.rank in (rank, rank + len(a[rows]))
        taken += range(len(a))[rows] if stream.rank > rank else []
    x = outcome(stream.solution)
    for system in systems(a[taken], b[taken], x) if taken and x is not None else ():
        assert_small_residual(*system, 1000)
