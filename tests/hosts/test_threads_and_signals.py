"""Living inside other people's programs: threads, forks, signals and limits."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.matrices.basic import DEPENDENT, conditioned, random
from support.processes import SANITIZED, assert_same, everything, linux, posix, run, threaded
from threadpoolctl import threadpool_limits

import householder as hh


@pytest.fixture(scope="module")
def serial_results():
    with threadpool_limits(1):
        assert hh.config()["threads"] == 1
        return everything()


def test_many_python_threads_get_the_same_bits(serial_results):
    with ThreadPoolExecutor(6) as pool:
        for results in pool.map(everything, [0] * 6):
            assert_same(results, serial_results)


@threaded
@pytest.mark.parametrize("threads", ["2", "7"])
def test_any_thread_count_gets_the_same_bits(threads, serial_results, tmp_path):
    script = f"""
        from support.processes import everything
        np.savez({str(tmp_path / "results")!r}, *everything())
        print(hh.config()["threads"])
    """
    assert run(script, OMP_NUM_THREADS=threads) == threads
    with np.load(tmp_path / "results.npz") as saved:
        assert_same(saved.values(), serial_results)


@posix
def test_forked_child_can_solve():
    script = """
        import warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        a, b = rng.standard_normal((700, 700)), np.ones(700)
        x = hh.solve(a, b)
        if os.fork() == 0:
            signal.alarm(120)
            os._exit(int((hh.solve(a, b) != x).any()))
        print(os.wait()[1], (hh.solve(a, b) == x).all())
    """
    assert run(script, OMP_NUM_THREADS="2") == "0 True"


@linux
@pytest.mark.parametrize(
    ("kind", "answer"), [("StreamingSolver", "solution()"), ("StreamingFit", "result().x")]
)
def test_fork_at_every_line_of_an_add_in_another_thread(kind, answer):
    script = f"""
        import warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        a, x = rng.standard_normal((2, 150, 150)), rng.standard_normal(150)
        stream, turn, statuses = hh.{kind}(150), threading.Barrier(2), set()
        stream.add(a[0, :40], a[0, :40] @ x)
        def pause(frame, *_):
            turn.wait(), turn.wait()
            return pause
        def add():
            sys.settrace(lambda frame, *_: frame.f_locals.get("self") is stream and pause or None)
            stream.add(a[0, 40:140], a[0, 40:140] @ x)
            turn.abort()
        threading.Thread(target=add).start()
        try:
            while turn.wait() >= 0:
                if os.fork() == 0:
                    signal.alarm(60)
                    rows = a[1, getattr(stream, "rank", 0) :]
                    stream.add(rows, rows @ x)
                    os._exit(int(abs(stream.{answer} - x).max() > 1e-9))
                statuses.add(os.wait()[1])
                turn.wait()
        except threading.BrokenBarrierError:
            print(statuses)
    """
    assert run(script) == "{0}"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", [pytest.param("fork", marks=posix), "spawn"])
def test_process_pools(method, rng):
    systems = [(random(rng, (500, 500)), random(rng, 500)) for _ in range(4)]
    expected = [hh.solve(*system) for system in systems]
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert_same(pool.starmap_async(hh.solve, systems).get(300), expected)


def test_pickles_load_before_anything_else_is_used(tmp_path):
    results = hh.factor([[2]]), hh.lstsq([[2]], [4]), hh.solve_report([[2]], [4])
    assert {type(each).__module__ for each in results} == {"householder"}
    (tmp_path / "results").write_bytes(pickle.dumps(results))
    script = f"""
        import pathlib, pickle
        assert set(hh.__all__) <= set(dir(hh)) and not hasattr(hh, "absent")
        f, fit, report = pickle.loads(pathlib.Path({str(tmp_path / "results")!r}).read_bytes())
        print(f.solve([4]), fit.x, report.x)
    """
    assert run(script) == "[2.] [2.] [2.]"


def test_unknown_build_is_refused():
    environment = os.environ | {"HOUSEHOLDER_ISA": "sse9"}
    command = [sys.executable, "-c", "import householder"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "HOUSEHOLDER_ISA='sse9'" in result.stderr
    assert hh.config()["isa"] in result.stderr


@pytest.mark.sampled(4)
@pytest.mark.parametrize(
    "call",
    [
        "hh.solve(a, b)",
        "hh.solve(np.broadcast_to(a.reshape(-1, 30, 30), (1, 90_000, 30, 30)), a[:30, :20])",
        "hh.solve(a.reshape(-1, 900, 900), b[:900], refine='extra')",
        "hh.lstsq(a[:, :6000], b)",
    ],
)
def test_ctrl_c_stops_the_work_and_leaks_nothing(call):
    """How soon it stops is measured by benchmarks/footprint.py."""
    script = f"""
        a, b = rng.random((9000, 9000)), np.ones(9000)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sizes = []
        for _ in range(3):
            threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
            try:
                while True:
                    {call}
            except KeyboardInterrupt:
                pass
            sizes.append(process.memory_info().rss)
        x = hh.solve(a[:500, :500], b[:500])
        print({SANITIZED} or sizes[2] - sizes[0] < 1e8, np.allclose(a[:500, :500] @ x, 1))
    """
    assert run(script) == "True True"


def test_ctrl_c_stops_the_sure_path():
    """The first unknown is a tie that only Cramer's rule settles, 300,000 bits down."""
    script = """
        from householder._compiled import driver
        a, b, x = rng.random((300, 300)), rng.random(300), np.zeros(300)
        a[:, -1] *= 2.0 ** (-1000 * rng.random(300))
        a[2:, 2] = 2.0**-1000
        a[1] = a[0]
        a[:2, 0], b[:2] = (1, 0), (1, -(2.0**-53))
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        try:
            driver.solve(a, b, x, "auto", None)
        except KeyboardInterrupt:
            print("sure path" in driver.routes())
    """
    assert run(script) == "True"


@pytest.mark.parametrize("before", ["", "import gevent.monkey; gevent.monkey.patch_all()"])
def test_signal_handler_runs_before_the_work_is_done(before):
    pytest.importorskip("gevent" if before else "signal")
    script = """
        from householder._compiled import driver
        a, x = rng.random((9000, 9000)), np.zeros(9000)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        start_new_thread(lambda: (sleep(0.1), signal.raise_signal(signal.SIGINT)), ())
        try:
            driver.solve(a, a[0], x, "none", 0)
        except KeyboardInterrupt:
            print(x.any())
    """
    unpatched = "from _thread import start_new_thread; from time import sleep; "
    assert run(script, unpatched + before) == "False"


@pytest.mark.sampled(3)
@linux
@pytest.mark.skipif(SANITIZED, reason="ASan needs a vast address space")
@pytest.mark.parametrize(
    "call",
    ["solve(a, b)", "solve_report(a, b)", "factor(a)", "inv(a)", "det(a)", "lq(a)",
     "lstsq(a[:, 1:], b)"],
)  # fmt: skip
def test_failed_allocation_is_a_memory_error(call):
    script = f"""
        a, b = rng.random((5000, 5000)), np.ones(5000)
        process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 50_000_000, -1))
        try:
            hh.{call}
        except MemoryError as error:
            print("iB" in str(error), np.allclose(a[:50, :50] @ hh.solve(a[:50, :50], b[:50]), 1))
    """
    assert run(script) == "True True"


@pytest.mark.sampled(3)
@linux
@pytest.mark.skipif(SANITIZED, reason="ASan needs a vast address space")
@pytest.mark.parametrize(
    "call",
    ["solve(a, a[:, 0])", "solve(units * a / units.T, a[:, 1])", "inv(a.astype(int))",
     "solve(flat, a[0], errors='warn', tol=0)", "slogdet(flat)", "lstsq(flat, a[:, :3])[0]",
     "lstsq(flat, a[0], 1e-3)[0]", "lstsq_report(flat[:, 1:-1], a[0])[-2]"],
)  # fmt: skip
def test_any_limit_on_memory_gives_a_memory_error_or_the_same_bits(call):
    script = f"""
        import pickle
        a, units = rng.integers(-9, 10, (300, 300)) * 1.0, 2.0 ** rng.integers(-480, 480, (300, 1))
        flat = np.vstack([a[1:], a[1] + a[2] + 2**-40 * (np.arange(300) == 7)])
        expected, found = pickle.dumps(hh.{call}), set()
        for room in range(0, 12_000_000, 200_000):
            process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + room, -1))
            try:
                result = hh.{call}
            except MemoryError:
                result = None
            process.rlimit(psutil.RLIMIT_AS, (-1, -1))
            found.add("error" if result is None else str(pickle.dumps(result) == expected))
        print(*sorted(found))
    """
    # Each block is then mapped anew, and none is left over from an earlier call.
    assert run(script, MALLOC_MMAP_THRESHOLD_="65536", OMP_NUM_THREADS="1") == "True error"


@linux
@pytest.mark.skipif(SANITIZED, reason="ASan needs a vast address space")
def test_no_room_for_threads_means_one_thread():
    script = """
        a, b = np.eye(500) + rng.random((500, 500)), np.ones(500)
        process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 12_000_000, -1))
        print(np.allclose((a * hh.solve(a, b)).sum(1), b))
    """
    assert run(script, OMP_NUM_THREADS="8") == "True"


def test_ordinary_calls_are_silent(capfd, rng):
    with warnings.catch_warnings(action="error"), np.errstate(all="raise"):
        everything()
        a = conditioned(rng, 30, 1e5, np.float32)
        hh.solve_report(a, a[0])
        hh.det(a)
        hh.slogdet(0 * a)
        hh.lq(a)
        hh.lstsq(DEPENDENT, [1, 1, 1])
        hh.solve(DEPENDENT, [1, 1, 1], errors="nan")
    assert capfd.readouterr() == ("", "")


@pytest.mark.huge
def test_stack_of_more_than_two_billion_elements(rng):
    a = np.empty((2**31 // 64 + 1000, 8, 8), np.float32)
    a[:] = 2 * np.eye(8)
    a[-1], a[-2] = 0, random(rng, (8, 8))
    with pytest.raises(hh.IllConditionedError) as caught:
        hh.solve(a, np.ones(8, np.float32))
    assert caught.value.index == (len(a) - 1,)
    x = hh.solve(a[:-1], np.ones(8, np.float32))
    assert (x[:-1] == 0.5).all()
    np.testing.assert_allclose(x[-1], np.linalg.solve(a[-2], np.ones(8)), rtol=1e-6)
