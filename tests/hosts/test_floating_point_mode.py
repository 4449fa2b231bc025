"""The host's floating-point mode changes no result, and it and the flags are left as found."""

import platform
import sys

import pytest
from support.processes import linux, run

# As in FPCR or in MXCSR: the standard mode, flushing to zero, and rounding to zero.
ARM = platform.machine() in ("aarch64", "arm64")
STANDARD, *OTHERS = (0, 1 << 24, 3 << 22) if ARM else (0x1F80, 0x9FC0, 0x7F80)
pytestmark = pytest.mark.skipif(
    not ARM and platform.machine() not in ("x86_64", "AMD64"), reason="needs x86-64 or aarch64"
)


@linux
@pytest.mark.parametrize("ours_first", [False, True])
def test_no_thread_of_the_host_changes_its_mode(host, ours_first):
    script = f"""
        {ours_first} or host.modes_of_workers()
        for n in range(100, 400, 8):
            hh.solve(rng.standard_normal((n, n)), np.ones(n))
        print(host.modes_of_workers())
    """
    assert run(script, host, OMP_NUM_THREADS="2") == str(STANDARD)


@pytest.mark.parametrize("mode", OTHERS, ids=["flush to zero", "round to zero"])
def test_every_entry_point_ignores_the_mode(host, mode):
    script = f"""
        import pickle
        from support.subnormal import calls
        for dtype in "fdFD":
            for name, call in calls(np.dtype(dtype)).items():
                expected = pickle.dumps(call())
                host.set_mode({mode})
                found, left = call(), host.get_mode()
                host.set_mode({STANDARD})
                if (pickle.dumps(found), left) != (expected, {mode}):
                    print(dtype, name)
    """
    assert run(script, host) == ""


def test_flags_are_left_as_found(host):
    script = """
        functions = hh.solve, hh.lstsq, hh.inv, hh.pinv, hh.det, hh.slogdet, hh.factor
        for n in 3, 30:
            for scale in 1, 1e-300, 1e300:
                a = rng.standard_normal((n, n)) * scale
                for function in functions:
                    arguments = (a, a[0]) if function in functions[:2] else (a,)
                    for raised in 0, 1:
                        host.set_flags(raised)
                        before = host.get_flags()
                        function(*arguments)
                        if host.get_flags() != before:
                            print(function.__name__, n, scale, raised)
    """
    assert run(script, host) == ""


def test_numpy_finds_nothing_to_warn_of_after_a_call():
    script = """
        a, b = rng.standard_normal((30, 30)), np.ones(30)
        with np.errstate(all="raise"):
            print(np.vectorize(lambda i: hh.solve(a, b)[i])(range(30)).shape)
    """
    assert run(script) == "(30,)"


def test_rounding_mode_is_neither_used_nor_changed():
    library = {"win32": "ucrtbase", "darwin": "libSystem.B.dylib"}.get(sys.platform, "libm.so.6")
    upward = {"x86_64": 0x800, "AMD64": 0x200, "aarch64": 1 << 22, "arm64": 1 << 22}
    script = f"""
        import ctypes
        libm = ctypes.CDLL({library!r})
        a, b = rng.standard_normal((700, 700)), np.ones(700)
        x = hh.solve(a, b)
        tiny, third = 5e-324, float(3)
        print(tiny * 2 > 0, end=" ")
        libm.fesetround({upward[platform.machine()]})
        upward = 1 / third
        print((hh.solve(a, b) == x).all(), 1 / third == upward, end=" ")
        libm.fesetround(0)
        print(1 / third < upward)
    """
    assert run(script) == "True True True True"
