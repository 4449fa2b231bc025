"""Compare householder.dask.solve with dask.array.linalg.solve and with the in-memory solve."""

import argparse
import logging
import resource
import statistics
import tempfile
import time
from collections.abc import Callable
from typing import Any

from compare import prepare_environment

prepare_environment(avx2=False)

import dask.array as da  # noqa: E402
import numpy as np  # noqa: E402
from distributed import Client, LocalCluster  # noqa: E402
from threadpoolctl import threadpool_limits  # noqa: E402

import householder  # noqa: E402
import householder.dask  # noqa: E402

WORKERS = 2
# Some of these matrices may be too ill-conditioned for single precision. They count too.
SEEDS = range(5)


def cluster(**options: Any) -> LocalCluster:
    return LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.ERROR,
        **options,
    )


def system(n: int, chunk: int, seed: int = 0) -> tuple[da.Array, da.Array]:
    rng = da.random.default_rng(seed)
    return rng.standard_normal((n, n), chunks=chunk), rng.standard_normal(n, chunks=chunk)


def race(n: int, chunk: int, seed: int, rounds: int) -> dict[str, tuple[float, float]]:
    """The seconds and the error of each contestant."""
    a, b = (array.persist() for array in system(n, chunk, seed))
    whole, side = a.compute(), b.compute()
    exact = householder.solve(whole, side, refine="extra")

    def dasks() -> np.ndarray:
        # One BLAS thread a task, like ours; worker processes are already held to that.
        with threadpool_limits(1, "blas"):
            return da.linalg.solve(a, b).compute()

    calls: dict[str, Callable[[], np.ndarray]] = {
        "householder.dask": lambda: householder.dask.solve(a, b).compute(),
        "dask.array.linalg": dasks,
        'in memory, "none"': lambda: householder.solve(whole, side, refine="none"),
    }
    times: dict[str, list[float]] = {name: [] for name in calls}
    errors = {}
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(0.3)
            start = time.perf_counter()
            x = call()
            times[name].append(time.perf_counter() - start)
            errors[name] = abs(x - exact).max() / abs(exact).max()
    return {name: (statistics.median(times[name]), errors[name]) for name in calls}


def compare(scheduler: str, n: int, chunk: int, rounds: int) -> None:
    race(2 * chunk, chunk, 0, 1)
    races = [race(n, chunk, seed, rounds) for seed in SEEDS]
    print(f"\n{scheduler}, n = {n}, chunks of {chunk}")
    for name in races[0]:
        seconds, errors = zip(*(each[name] for each in races), strict=True)
        ratios = np.divide([each["householder.dask"][0] for each in races], seconds)
        print(
            f"  {name:<20}{np.median(seconds):6.2f} s   ours over this: median "
            f"{np.median(ratios):.2f}, worst {ratios.max():.2f}   error {max(errors):.1e}",
            flush=True,
        )


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def larger_than_memory(n: int, chunk: int, limit: int) -> None:
    a, _ = system(n, chunk)
    with (
        tempfile.TemporaryDirectory() as spill,
        cluster(memory_limit=limit, local_directory=spill) as local,
        Client(local) as client,
    ):
        b = a.sum(axis=1).compute()
        start = time.perf_counter()
        x = householder.dask.solve(a, b).compute()
        seconds = time.perf_counter() - start
        peaks = sorted(client.run(peak_bytes).values())
    print(f"\nn = {n}: {a.nbytes / 1e6:.0f} MB on {WORKERS} workers of {limit / 1e6:.0f} MB")
    print(f"  {seconds:.0f} s, error {abs(x - 1).max():.1e}")
    print(f"  peak MB: workers {[round(p / 1e6) for p in peaks]}, client {peak_bytes() / 1e6:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=["threads", "processes", "spill"])
    parser.add_argument("--sizes", type=int, nargs="+", default=[4000, 8000])
    parser.add_argument("--chunk", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.run == "spill":
        larger_than_memory(13_000, 250, 600_000_000)
        return
    for n in arguments.sizes:
        if arguments.run == "threads":
            compare("threaded scheduler", n, arguments.chunk, arguments.rounds)
        else:
            with cluster() as local, Client(local):
                compare(f"{WORKERS} worker processes", n, arguments.chunk, arguments.rounds)


if __name__ == "__main__":
    main()
