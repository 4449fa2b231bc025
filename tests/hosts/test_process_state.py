"""Host programs that fork, limit, patch or reconfigure their process."""

import pickle
import platform
import sys

import pytest
from support.processes import SANITIZED, linux, posix, run

import householder as hh

x86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs x86-64")
SYSTEM = """
        a, b = rng.standard_normal((700, 700)), np.ones(700)
        def solves():
            return abs((a * hh.solve(a, b)).sum(1) - b).max() < 1e-9
"""


@linux
@pytest.mark.parametrize("fork", ["plain_fork", "bare_fork"])
def test_fork_that_python_does_not_see(host, fork):
    script = f"""{SYSTEM}
        x = hh.solve(a, b)
        if host.{fork}() == 0:
            signal.alarm(120)
            os._exit(int((hh.solve(a, b) != x).any()))
        print(os.wait()[1], solves())
    """
    assert run(script, host, OMP_NUM_THREADS="2") == "0 True"


@linux
def test_first_import_in_a_child_of_an_openmp_program(host):
    before = f"""{host}host.modes_of_workers()
if host.plain_fork():
    sys.exit(os.wait()[1])
signal.alarm(120)
"""
    assert run(f"{SYSTEM}        print(solves())", before, OMP_NUM_THREADS="2") == "True"


@posix
def test_signal_handler_that_forks_and_solves():
    script = f"""{SYSTEM}
        import warnings
        warnings.simplefilter("ignore", DeprecationWarning)
        children = []
        def handler(*_):
            assert solves()
            children.append(os.fork())
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(300)
        large = rng.standard_normal((3000, 3000))
        signal.signal(signal.SIGALRM, handler)
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        try:
            fine = abs(hh.solve(large, large[:, 5])[5] - 1) < 1e-9
        except RuntimeError as error:
            fine = children == [0] and "forked" in str(error)
        if children == [0]:
            os._exit(not (fine and solves()))
        print(os.wait()[1], fine)
    """
    assert run(script, OMP_NUM_THREADS="2") == "0 True"


@linux
@pytest.mark.skipif(SANITIZED, reason="the sanitizers need threads and memory of their own")
@pytest.mark.parametrize("limit", ["NPROC, (0, 0)", "DATA, (data + 7_000_000, -1)"])
def test_no_thread_can_start(limit):
    script = f"""{SYSTEM}
        import resource
        # The limit on processes does not bind root.
        os.getuid() or os.setuid(65534)
        data = process.memory_info().data
        resource.setrlimit(resource.RLIMIT_{limit})
        print(abs(np.einsum("ij,j", a, hh.solve(a, b)) - b).max() < 1e-9)
    """
    assert run(script, OMP_NUM_THREADS="8") == "True"


def test_thread_that_outlives_the_main_one():
    script = """
        a = rng.standard_normal((200_000, 20))
        def late():
            threading.main_thread().join()
            print(np.allclose(hh.lstsq(a, a.sum(1)).x, 1))
        threading.Thread(target=late).start()
    """
    assert run(script, OMP_NUM_THREADS="2") == "True"


def test_daemon_thread_at_exit():
    script = f"""{SYSTEM}
        started = threading.Event()
        def forever():
            while solves():
                started.set()
        threading.Thread(target=forever, daemon=True).start()
        print(started.wait())
    """
    assert run(script, OMP_NUM_THREADS="2") == "True"


def test_idle_helpers_sleep():
    """A helper that spins would never let the process's clock rest."""
    script = f"""{SYSTEM}
        before = process.num_threads()
        solves()
        def rests():
            start = time.process_time()
            time.sleep(0.2)
            return time.process_time() - start < 0.005
        helpers = process.num_threads() - before
        print(helpers == hh.config()["threads"] - 1, any(rests() for _ in range(300)))
    """
    assert run(script, OMP_NUM_THREADS="3") == "True True"


@linux
@x86
def test_sandbox_that_forbids_setting_the_affinity():
    before = """
        import ctypes, struct
        # Load the call's number; end the process if it is sched_setaffinity; else allow it.
        rules = [(0x20, 0, 0, 0), (0x15, 0, 1, 203), (6, 0, 0, 0x80000000), (6, 0, 0, 0x7FFF0000)]
        program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *r) for r in rules))
        prctl = ctypes.CDLL(None).prctl
        assert prctl(38, 1, 0, 0, 0) == 0
        assert prctl(22, 2, struct.pack("HP", len(rules), ctypes.addressof(program)), 0, 0) == 0
    """
    script = f"{SYSTEM}        print(all(solves() for _ in range(50)))"
    assert run(script, before, OMP_NUM_THREADS="4") == "True"


def test_call_at_every_line_of_the_import_of_masked_arrays():
    """Another thread could make its call at any of them."""
    script = """
        assert "numpy.ma" not in sys.modules
        answers = set()
        def trace(frame, *_):
            if frame.f_code.co_name == "<module>" and "numpy.ma" in frame.f_globals["__name__"]:
                answers.add(float(hh.solve([range(2, 3)], range(6, 7))[0]))
                return trace
        sys.settrace(trace)
        import numpy.ma
        sys.settrace(None)
        print(answers)
    """
    assert run(script) == "{3.0}"


def test_pickles_in_read_only_memory(tmp_path):
    pytest.importorskip("joblib")
    script = f"""
        import joblib
        a, b = rng.standard_normal((150, 150)), rng.standard_normal(150)
        stream, fit = hh.StreamingSolver(150), hh.StreamingFit(150)
        for each in stream, fit:
            each.add(a[:99], b[:99])
            each.add(a[99], b[99])
        joblib.dump((stream, fit, hh.factor(a)), {str(tmp_path / "stored")!r})
        stream, fit, f = joblib.load({str(tmp_path / "stored")!r}, mmap_mode="r")
        for each in stream, fit:
            each.add(a[100], b[100])
            each.add(a[101:], b[101:])
        answers = stream.solution(), fit.result().x, f.solve(b), f.inv() @ b
        print(np.allclose(answers, np.linalg.solve(a, b)), np.isclose(f.det(), np.linalg.det(a)))
    """
    assert run(script) == "True True"


def test_kernels_refuse_to_write_to_read_only_memory():
    state = pickle.loads(pickle.dumps(hh.StreamingSolver(2)))
    state.add([1, 1], 1)
    state._state.segments[0].factors.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        state.add([1, 0], 1)


@pytest.mark.skipif(not hasattr(sys, "_is_gil_enabled"), reason="needs Python 3.13")
def test_import_leaves_the_gil_as_it_was():
    script = "print(sys._is_gil_enabled() == before)"
    assert run(script, "before = sys._is_gil_enabled()") == "True"
