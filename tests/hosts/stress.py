"""Rounds of forks, interruptions and concurrent calls: `python tests/hosts/stress.py [ROUNDS]`.

It fails on a hang, on a changed bit, or if memory or the number of threads keeps growing.
"""

import faulthandler
import os
import resource
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.setdefault("OMP_NUM_THREADS", "4")

import numpy as np

import householder as hh

rng = np.random.default_rng(0)
a, stack, tall = (rng.standard_normal(shape) for shape in [(400, 400), (9000, 4, 4), (30_000, 12)])
large = rng.standard_normal((2500, 2500))
CALLS = [
    lambda: hh.solve(a, a[0]),
    lambda: hh.solve(a, a[:40].T),
    lambda: hh.inv(a[:250, :250]),
    lambda: hh.inv(stack),
    lambda: hh.lstsq(tall, tall[::-1, 0]).x,
]
EXPECTED = [call().tobytes() for call in CALLS]


def is_unchanged(index):
    return CALLS[index % len(CALLS)]().tobytes() == EXPECTED[index % len(CALLS)]


def footprint():
    with open("/proc/self/statm") as file:
        resident = int(file.read().split()[1]) * resource.getpagesize()
    return resident, len(os.listdir("/proc/self/task")), len(os.listdir("/proc/self/fd"))


def one_round(pool, number):
    others = [pool.submit(is_unchanged, number + i) for i in range(6)]
    assert is_unchanged(number)
    if (child := os.fork()) == 0:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(100)
        os._exit(not is_unchanged(number + 1))
    try:
        signal.setitimer(signal.ITIMER_REAL, rng.uniform(0.001, 0.05))
        while True:
            hh.solve(large, large[0])
    except KeyboardInterrupt:
        pass
    assert all(each.result() for each in others)
    assert os.waitpid(child, 0)[1] == 0


def main(rounds=1000):
    warnings.simplefilter("ignore", DeprecationWarning)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    sizes = []
    with ThreadPoolExecutor(3) as pool:
        for number in range(rounds):
            faulthandler.dump_traceback_later(120, exit=True)
            one_round(pool, number)
            faulthandler.cancel_dump_traceback_later()
            sizes.append(footprint())
    early, late = (np.max(half, 0) for half in np.array_split(sizes, 2))
    print(f"{rounds} rounds. Bytes, threads and files in each half: {early}, {late}")
    assert (late - early <= [30e6, 1, 0]).all()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
