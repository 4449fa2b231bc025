"""What Dask hands to the tasks, and what it is told of their results."""

import pickle
import shutil

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.sizeof import sizeof
from dask.task_spec import Task
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import random
from support.processes import run

import householder.dask as hd

SOLVERS = pytest.mark.parametrize("solver", [hd.solve, hd.lstsq])


def declared(array, dtype, chunks, change=lambda block, _: block):
    honest = da.from_array(array, chunks)
    return honest.map_blocks(lambda x, block_id: change(x, block_id), meta=np.empty(0, dtype))


@SOLVERS
@pytest.mark.parametrize("chunks", [(90, 90), (20, 50)])
@pytest.mark.parametrize(
    ("said", "held"), [("D", "d"), ("d", "q"), ("d", "f"), ("q", "d"), ("f", "d"), ("d", ">d")]
)
def test_blocks_of_another_dtype_are_converted(solver, chunks, said, held, rng):
    a, x = rng.integers(-9, 9, (90, 90)), rng.integers(1, 9, 90)
    a, b = declared(a.astype(held), said, chunks), declared((a @ x).astype(held), said, 30)
    lazy = solver(a, b, refine="extra")
    found = lazy.compute()
    assert found.dtype == lazy.dtype
    assert_array_equal(found, x)


@SOLVERS
def test_first_block_does_not_set_the_dtype(solver, rng):
    a, b = random(rng, (90, 90)), random(rng, 90)
    a[:20, :50] = np.round(9 * a[:20, :50])
    mixed = declared(a, "d", (20, 50), lambda x, place: x if any(place) else x.astype(int))
    assert_allclose(solver(mixed, b).compute(), np.linalg.solve(a, b), rtol=1e-9)


@SOLVERS
@pytest.mark.parametrize("chunks", [90, 20])
def test_blocks_that_cannot_be_what_was_declared(solver, chunks, rng):
    a, b = random(rng, (90, 90)), random(rng, 90)
    for name, place, array in ("a", 0, a), ("b", 1, b):
        for change, error, words in (
            (lambda x, _: x * 1j, TypeError, "has dtype complex128, but was declared float64"),
            (lambda x, _: x[1:], ValueError, "has shape"),
        ):
            arguments = [a, b]
            arguments[place] = declared(array, "d", chunks, change)
            with pytest.raises(error, match=f"A block of {name} {words}"):
                solver(*arguments).compute()


@SOLVERS
@pytest.mark.parametrize("view", [lambda m: m[2:], lambda m: np.asarray(m)[:1:-1].T])
@pytest.mark.parametrize("dtype", ["d", ">i"])
def test_mapped_file_stays_out_of_the_graph(solver, view, dtype, tmp_path, rng):
    np.save(tmp_path / "a.npy", rng.integers(-99, 99, (702, 700)).astype(dtype))
    a, b = view(np.load(tmp_path / "a.npy", mmap_mode="r")), np.ones(700)
    lazy = solver(a, b)
    sent = pickle.dumps(lazy)
    assert len(sent) < a.nbytes / 20
    for each in lazy, pickle.loads(sent):
        assert_allclose(each.compute(), np.linalg.solve(a, b), rtol=1e-8)


@SOLVERS
def test_graph_holds_no_tuple_as_a_task(solver, tmp_path):
    """Dask means to drop that form."""
    np.save(tmp_path / "a.npy", np.eye(40))
    graph = solver(np.load(tmp_path / "a.npy", mmap_mode="r"), np.ones(40)).__dask_graph__()
    ours = [task for key, task in dict(graph).items() if key[0].startswith("householder")]
    assert {type(task) for task in ours} == {Task}


@SOLVERS
def test_mapped_file_that_is_gone(solver, tmp_path):
    np.save(tmp_path / "a.npy", 2 * np.eye(3))
    a = np.load(tmp_path / "a.npy", mmap_mode="r")
    # Windows deletes no file while it is mapped, so the array names a copy.
    a.filename = shutil.copy(a.filename, tmp_path / "copy.npy")
    lazy = solver(a, [2, 4, 6])
    sent = pickle.dumps(lazy)
    a.filename.unlink()
    assert_array_equal(pickle.loads(pickle.dumps(lazy)).compute(), [1, 2, 3])
    with pytest.raises(FileNotFoundError, match="Every worker must see"):
        pickle.loads(sent).compute()


def test_private_changes_to_a_mapping_count(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(3))
    a = np.load(tmp_path / "a.npy", mmap_mode="c")
    a[2, 2] = 4
    assert_array_equal(pickle.loads(pickle.dumps(hd.solve(a, [1, 2, 4]))).compute(), [1, 2, 1])


def through_a_network(value):
    """Its arrays arrive read-only, at odd addresses."""
    buffers = []
    text = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return pickle.loads(text, buffers=[memoryview(b" " + each.raw())[1:] for each in buffers])


@SOLVERS
def test_results_know_their_size_and_survive_a_network(solver, dtype, rng):
    a, b = random(rng, (200, 200), dtype), random(rng, (200, 30), dtype)
    lazy, sizes = solver(da.from_array(a, 64), b, refine="extra"), []

    def send(key, result, _graph, state, _worker):
        sizes.append((sizeof(result), len(pickle.dumps(result, 5))))
        if key in state["cache"]:
            state["cache"][key] = through_a_network(result)

    with Callback(posttask=send), dask.config.set(scheduler="sync"):
        x = lazy.compute()
    assert_array_equal(x, lazy.compute())
    assert all(true / 2 < told < 2 * true for told, true in sizes if true > 20_000)


def test_query_planning_works_or_says_why_not():
    script = """
        import householder.dask
        try:
            print(householder.dask.solve(np.eye(2), [1, 1]).compute().sum() == 2)
        except NotImplementedError as error:
            print("array.query-planning" in str(error))
    """
    assert run(script, DASK_ARRAY__QUERY_PLANNING="True") == "True"
