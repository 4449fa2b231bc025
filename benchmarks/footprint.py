"""Memory, import time and the delay of Ctrl-C, each measured in a fresh process (Linux)."""

import statistics
import subprocess
import sys

PRELUDE = """
import os, signal, threading, time
import numpy as np
import householder as hh
rng = np.random.default_rng(0)
hh.solve(rng.random((300, 300)), np.ones(300))
def status(name):
    line = next(line for line in open("/proc/self/status") if line.startswith(name))
    return int(line.split()[1]) * 1024
def streamed(n):
    stream = hh.StreamingSolver(n)
    for start in range(0, n, 256):
        count = min(256, n - start)
        stream.add(rng.standard_normal((count, n)), np.ones(count))
    return stream.solution()
"""
PEAK = """
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS")
x = {call}
print(status("VmHWM") - before - x.nbytes)
"""
INTERRUPT = """
signal.signal(signal.SIGINT, signal.default_int_handler)
delays = []
for wait in 0.05, 0.3, 0.6, 1.1, 2.0:
    threading.Timer(wait, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.perf_counter()
    try:
        while True:
            {call}
    except KeyboardInterrupt:
        delays.append(time.perf_counter() - start - wait)
print(max(delays))
"""
IMPORT = """
import time, numpy
start = time.perf_counter()
import householder
print(time.perf_counter() - start)
"""
SQUARE = "a, b = rng.standard_normal((4000, 4000)), np.ones(4000)"
STACK = "a, b = rng.standard_normal(({}, 4, 8))[..., ::2], np.ones(4)"
# label, set-up, call, bytes of the matrix
MEMORY = [
    ("n=4000, C order", SQUARE, "hh.solve(a, b)", 128e6),
    ("n=4000, Fortran order", SQUARE, "hh.solve(a.T, b)", 128e6),
    ("n=4000, none", SQUARE, "hh.solve(a.T, b, refine='none')", 128e6),
    (
        "n=4000, fallback to double",
        f"{SQUARE}; a[-1] = a[0] + 1e-8 * a[-1]",
        "hh.solve(a, b)",
        128e6,
    ),
    (
        "n=4001, the sure path to a zero",
        "a, b = rng.standard_normal((4001, 4001)), np.arange(-2000.0, 2001); a += a[::-1, ::-1]",
        "hh.solve(a, b)",
        128e6,
    ),
    ("streaming n=8000, with its blocks", "", "streamed(8000)", 512e6),
    ("strided stack of 200,000", STACK.format(200_000), "hh.solve(a, b)", 25.6e6),
    ("strided stack of 2,000,000", STACK.format(2_000_000), "hh.solve(a, b)", 256e6),
]
INTERRUPTED = [
    "hh.solve(a, b)",
    "hh.solve(a, a)",
    "hh.solve(a.reshape(-1, 30, 30), a[:30, :30])",
    "hh.solve(a.reshape(-1, 900, 900), b[:900])",
    "hh.lstsq(a[:, :6000], b)",
    "hh.lstsq(a, b)",
]


def measure(script: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", script]))


def main() -> None:
    print("Peak memory beyond the inputs and the result")
    for label, setup, call, size in MEMORY:
        extra = measure(PRELUDE + setup + PEAK.format(call=call))
        print(f"  {label:<36}{extra / 1e6:6.1f} MB, {extra / size:.2f} of the matrix", flush=True)
    print("Longest delay of five Ctrl-Cs, n=9000")
    for call in INTERRUPTED:
        setup = "a, b = rng.random((9000, 9000)), np.ones(9000)"
        print(
            f"  {call:<48}{measure(PRELUDE + setup + INTERRUPT.format(call=call)):.2f} s",
            flush=True,
        )
    seconds = statistics.median(measure(IMPORT) for _ in range(11))
    print(f"Import, after NumPy's: {seconds * 1e3:.1f} ms")


if __name__ == "__main__":
    main()
