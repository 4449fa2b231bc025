"""Solves and fits on Dask, with threads and on a cluster."""

import contextlib
import os
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from dask.task_spec import Task
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import designs, gallery
from support.matrices.basic import (
    LU_DEFEATING,
    TRIPLE,
    TRIPLE_SIDE,
    application,
    application_system,
    conditioned,
    random,
    wildly_scaled,
)
from support.oracles.exact import exact_fit
from support.oracles.measures import backward_error, eps, relative_error, residual

import householder as hh
import householder.dask as hd


def uneven(array):
    def cut(size, shares):
        edges = np.unique(np.round(np.cumsum([0, *shares]) * size).astype(int))
        return tuple(np.diff(edges).tolist())

    shares = [0.11, 0.26, 0.05, 0.3, 0.28], [0.45, 0.2, 0.35]
    return da.from_array(array, tuple(map(cut, array.shape, shares)))


@contextlib.contextmanager
def two_workers():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def cluster():
    with two_workers() as client:
        yield client


@pytest.fixture(params=["threads", pytest.param("processes", marks=pytest.mark.full)])
def compute(request):
    if request.param == "threads":
        return lambda x: x.compute(scheduler="threads")
    return lambda x: request.getfixturevalue("cluster").compute(x).result()


@pytest.mark.parametrize("make", LU_DEFEATING)
def test_matrix_that_defeats_lu(make, compute, rng):
    a = make()
    x = rng.standard_normal(len(a))
    assert relative_error(compute(hd.solve(uneven(a), uneven(a @ x))), x) < 1e-13


@pytest.mark.sampled(4)
def test_a_cluster_gets_the_same_bits(cluster, dtype, rng):
    a, b = random(rng, (90, 90), dtype), random(rng, (90, 2), dtype)
    for lazy in hd.solve(uneven(a), b), hd.lstsq(uneven(a[:, :9]), uneven(b)):
        assert_array_equal(cluster.compute(lazy).result(), lazy.compute(scheduler="sync"))


@pytest.mark.full
def test_a_cluster_scales_again_and_refines_to_the_end(cluster, rng):
    a, b, x = wildly_scaled(rng, "band", 26)
    assert_allclose(cluster.compute(hd.solve(uneven(a), b, refine="extra")).result(), x, rtol=1e-12)


def test_reversal_permutation(compute):
    x = compute(hd.solve(da.from_array(np.eye(400)[::-1], 100), np.arange(400.0)))
    assert_allclose(x, np.arange(400.0)[::-1], rtol=1e-15)


def test_tiny_leading_block(compute, rng):
    a, b = random(rng, (400, 400)), random(rng, 400)
    a[:200, :200] *= 1e-13
    assert backward_error(a, b, compute(hd.solve(da.from_array(a, 100), b))) <= 4


def test_chunks_that_do_not_divide(compute, rng):
    a, b = random(rng, (7, 7)), random(rng, 7)
    assert backward_error(a, b, compute(hd.solve(da.from_array(a, 3), da.from_array(b, 3)))) <= 4


@pytest.mark.parametrize("name", ["west0479", "fs_183_1", "mcca", "w156", "lns_131", "plat362"])
def test_application_matrix(data, name):
    a, b, exact = application_system(data, name)
    assert backward_error(a, b, hd.solve(uneven(a), b).compute()) <= 4
    assert relative_error(hd.solve(uneven(a), b, refine="extra").compute(), exact) <= 2 * eps(float)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("sides", [(), (3,), (30,)])
@pytest.mark.parametrize(("refine", "limit"), [("auto", 4), ("none", 50), ("extra", 1)])
def test_dtypes_and_sides(refine, limit, sides, dtype, rng):
    a, b = random(rng, (160, 160), dtype), random(rng, (160, *sides), dtype)
    lazy = hd.solve(uneven(a), b, refine=refine)
    x = lazy.compute()
    assert (lazy.dtype, lazy.shape) == (x.dtype, x.shape) == (dtype, b.shape)
    assert backward_error(a, b, x) <= limit


@pytest.mark.parametrize("structure", ["dense", "lower", "upper", "band"])
def test_wild_scaling(structure, rng):
    for _ in range(10):
        a, b, x = wildly_scaled(rng, structure, 26)
        assert_allclose(hd.solve(uneven(a), b).compute(), x, rtol=1e-12)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", gallery.FAMILIES)
def test_gallery(name, rng):
    # At 40, a Vandermonde matrix has a condition of 4e14, where either verdict is right.
    n = 30 if name == "vandermonde" else 40
    for shuffled in False, True:
        a = gallery.build(name, rng, n, shuffled=shuffled)
        b = gallery.right_sides(rng, a)
        assert backward_error(a, b, hd.solve(uneven(a), b).compute(scheduler="sync")) <= 4


def test_decay_chain():
    rates = 3.0 ** -np.arange(40)
    x = hd.solve(uneven(np.diag(rates[:-1], -1) - np.diag(rates)), np.eye(40)[0]).compute()
    assert_allclose(x, -(3.0 ** np.arange(40)), rtol=1e-14)


@pytest.mark.parametrize(("spread", "least"), [(50, 17), (200, 1)])
def test_extreme_scaling_gives_every_digit_or_a_refusal(spread, least, rng):
    solved = 0
    for _ in range(20):
        a, b, x = wildly_scaled(rng, "band", spread)
        with contextlib.suppress(hh.IllConditionedError):
            assert_allclose(hd.solve(a, b).compute(), x, rtol=1e-12)
            solved += 1
    assert solved >= least


def test_ends_of_the_range():
    columns = np.array([1e-200, 1, 1e200])
    assert_allclose(hd.solve(TRIPLE * columns, TRIPLE_SIDE).compute() * columns, [1, 2, 3])
    assert_allclose(hd.solve(TRIPLE * 2.0**-1060, TRIPLE_SIDE * 2.0**-1060).compute(), [1, 2, 3])
    with pytest.raises(np.linalg.LinAlgError, match="overflow"):
        hd.solve(TRIPLE * 1e-300, TRIPLE_SIDE * 1e300).compute()


@pytest.mark.parametrize("digits", [0.3, 0.6, 0.8, 1.2])
def test_verdict_and_accuracy_match_memory(digits, dtype, rng):
    a, b = conditioned(rng, 60, eps(dtype) ** -digits, dtype), random(rng, 60, dtype)
    lazy = hd.solve(uneven(a), b)
    if np.isnan(hh.solve(a, b, errors="nan")).all():
        with pytest.raises(hh.IllConditionedError):
            lazy.compute()
    else:
        assert backward_error(a, b, lazy.compute()) <= 4


@pytest.mark.sampled(2)
@pytest.mark.parametrize("smallest", [1, 1e-4, 1e-6, 1e-11, 0])
def test_sizes_that_try_single_precision_first(smallest, rng):
    a = conditioned(rng, 1024, None, spectrum=np.append(np.ones(1023), smallest))
    b = random(rng, 1024)
    if smallest:
        assert backward_error(a, b, hd.solve(uneven(a), b).compute()) <= 4
    else:
        with pytest.raises(hh.IllConditionedError) as caught:
            hd.solve(uneven(a), b).compute()
        assert caught.value.rcond < 1e-15


def test_errors_reach_the_caller_with_global_positions(compute, rng):
    a = rng.integers(-9, 9, (120, 120)).astype(float)
    a[100] = a[3] + a[70]
    with pytest.raises(hh.IllConditionedError) as caught:
        compute(hd.solve(uneven(a), np.ones(120)))
    assert caught.value.row == 100
    a[90, 7] = np.nan
    for solver in hd.solve, hd.lstsq:
        with pytest.raises(ValueError, match=r"a\[90, 7\] is nan"):
            compute(solver(uneven(a[:, :120]), np.ones(120)))


def test_bad_arguments_are_refused_when_the_graph_is_built():
    square = da.ones((6, 6), chunks=3)
    with pytest.raises(ValueError, match="unknown chunk sizes"):
        hd.solve(square[square[:, 0] > 0], np.ones(6))
    with pytest.raises(np.linalg.LinAlgError, match="square"):
        hd.solve(square[:4], np.ones(4))
    with pytest.raises(np.linalg.LinAlgError, match="wider"):
        hd.lstsq(square[:4], np.ones(4))
    with pytest.raises(ValueError, match="do not fit"):
        hd.solve(square, np.ones(5))
    with pytest.raises(ValueError, match="refine must be"):
        hd.solve(square, np.ones(6), refine="more")
    assert hd.solve(square[:0, :0], np.ones(0)).compute().shape == (0,)


def test_no_task_changes_its_inputs(rng):
    from dask.callbacks import Callback
    from dask.tokenize import tokenize

    results = []
    a, b, x = wildly_scaled(rng, "band", 26)
    with Callback(posttask=lambda _key, result, *_: results.append((result, tokenize(result)))):
        assert_allclose(hd.solve(uneven(a), b).compute(scheduler="sync"), x)
    assert all(tokenize(result) == token for result, token in results)


def fatal_once(block, marker):
    """Ends the worker process that first runs it."""
    try:
        os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return block
    os._exit(1)


@pytest.mark.full
def test_worker_that_ends_in_mid_solve(tmp_path, rng):
    a, b, marker = random(rng, (400, 400)), random(rng, 400), tmp_path / "ended"
    lazy = hd.solve(da.from_array(a, 50), b)
    graph = dict(lazy.__dask_graph__())
    key = sorted(key for key in graph if "factor_panel" in key[0])[4]
    graph[key] = Task(key, fatal_once, graph[key], str(marker))
    with two_workers() as client:
        x = client.get(graph, (lazy.name, 0))
    assert marker.exists()
    assert_array_equal(x, lazy.compute(scheduler="threads"))


@pytest.mark.sampled(5)
@pytest.mark.parametrize("chunks", [(7, 20), (100, 6), (2000, 3)])
def test_least_squares(chunks, dtype, rng):
    a, b = random(rng, (2000, 20), dtype), random(rng, (2000, 2), dtype)
    scale = (2.0 ** rng.integers(-30, 30, 20)).astype(dtype)
    x = hd.lstsq(da.from_array(a * scale, chunks), uneven(b)).compute()
    assert x.dtype == dtype
    # NumPy's own answer is some 15 eps off, until it is corrected from an accurate gradient.
    a = a.astype(complex)
    exact = np.linalg.lstsq(a, b)[0]
    gradient = -residual(a.conj().T, 0 * exact, residual(a, b, exact))
    exact += np.linalg.solve(a.conj().T @ a, gradient)
    assert relative_error(x * scale[:, None], exact) < 20 * eps(dtype)


def test_least_squares_on_an_application(data, rng):
    a = application(data, "illc1033")
    b = random(rng, len(a))
    assert relative_error(hd.lstsq(uneven(a), b).compute(), np.linalg.lstsq(a, b)[0]) < 1e-10


@pytest.mark.parametrize("name", designs.FULL_RANK)
def test_least_squares_is_refined(name, rng):
    a, b = designs.build(name, rng, 90)
    x = hd.lstsq(uneven(a), b).compute(scheduler="sync")
    assert_allclose(x, exact_fit(a, b).x, rtol=1e-12 if "pinned" in name else 3e-16)


def test_least_squares_with_many_complex_sides(rng):
    a, x = np.round(9 * random(rng, (300, 4), complex)), np.round(9 * random(rng, (4, 19), complex))
    for refine in "auto", "extra":
        assert_array_equal(hd.lstsq(uneven(a), a @ x, refine=refine).compute(), x)
    assert_allclose(hd.lstsq(uneven(a), a @ x, refine="none").compute(), x, atol=1e-13)


@pytest.mark.parametrize("name", designs.DEFICIENT)
def test_shortest_fit(name, rng):
    a, b = designs.build(name, rng, 90)
    x = hd.lstsq(uneven(a), b, deficient="shortest").compute(scheduler="sync")
    assert exact_fit(a, b).is_matched_by(x)
    with pytest.raises(ValueError, match="deficient must be"):
        hd.lstsq(a, b, deficient="drop")


def test_least_squares_refuses_dependent_columns(compute):
    with pytest.raises(hh.IllConditionedError, match="column 1"):
        compute(hd.lstsq(da.full((1000, 2), 0.1, chunks=300), np.ones(1000)))


def test_dask_is_optional():
    script = (
        "import sys, householder; assert 'dask' not in sys.modules;"
        "sys.modules['dask'] = None; import householder.dask"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "householder[dask]" in result.stderr
