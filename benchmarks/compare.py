"""Compare householder's time and error with LAPACK's.

With no arguments this is the quick run: the everyday calls, in under a minute.
"""

import argparse
import itertools
import json
import os
import platform
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from release import Release, UnsupportedError
from timing import QUIET, keep_to_one_core, processor_ticks, race, stolen_since


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suites", nargs="*", default=["everyday"],
        help="everyday, dense, sides, limits, single, stacks, options, scaling, rest, fits,"
        " hard_fits, shapes, growth, applications, small_applications, patch, programs, numba;"
        " or all",
    )  # fmt: skip
    parser.add_argument("--full", action="store_true", help="every size, and more rounds")
    parser.add_argument("--threads", type=int, nargs="+", help="default: as householder chooses")
    parser.add_argument("--match", default="", help="only cases whose label contains this")
    parser.add_argument("--avx2", action="store_true", help="hold us and OpenBLAS to AVX2")
    parser.add_argument(
        "--against", type=Path, metavar="FOLDER",
        help="race the release that `pip install --target FOLDER` put there, not the peers",
    )  # fmt: skip
    parser.add_argument("--json", type=Path, help="write the results here")
    parser.add_argument("--plot", type=Path, help="draw the everyday suite here")
    return parser.parse_args()


def prepare_environment(avx2: bool) -> None:
    """Must run before NumPy loads. Inherited OpenBLAS settings would slow the peer."""
    for name in "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE":
        os.environ.pop(name, None)
    if avx2:
        os.environ.update(
            HOUSEHOLDER_ISA="avx2", OPENBLAS_CORETYPE="Haswell", MKL_ENABLE_INSTRUCTIONS="AVX2"
        )


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def duration(seconds: float) -> str:
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("us", 1e6)
    return f"{seconds * factor:.3g} {unit}"


def describe(result: dict[str, Any]) -> str:
    (_, ours), *peers = result["contestants"].items()
    cells = [f"{result['label']:<32}{duration(ours['seconds']):>9} {ours['error']:7.1e}"]
    cells += [f"{name} {peer['ratio']:5.3f} {peer['error']:7.1e}" for name, peer in peers]
    if result["flops"]:
        cells.append(f"{result['flops'] / ours['seconds'] / 1e9:.0f} GFLOP/s")
    if result["stolen"] > QUIET:
        cells.append(f"disturbed: the host took {result['stolen']:.0%}")
    return " | ".join(cells)


def over_seeds(results: list[dict[str, Any]]) -> Iterator[str]:
    """The median and the worst of the cases whose labels differ only after a #."""
    for label, group in itertools.groupby(results, lambda each: each["label"].partition(" #")[0]):
        ratios = [list(each["contestants"].values())[1]["ratio"] for each in group]
        if len(ratios) > 1:
            yield f"{label:<32}median {statistics.median(ratios):.3f}, worst {max(ratios):.3f}"


def summary(results: list[dict[str, Any]]) -> str:
    """Against the first peer of each case."""
    ratios = {each["label"]: list(each["contestants"].values())[1]["ratio"] for each in results}
    worst = max(ratios, key=ratios.__getitem__)
    mean = statistics.geometric_mean(ratios.values())
    return f"Geometric mean {mean:.3f}; worst {ratios[worst]:.3f} ({worst})"


def main() -> None:
    arguments = parse()
    prepare_environment(arguments.avx2)
    import suites
    import threadpoolctl

    import householder

    names = list(suites.SUITES) if arguments.suites == ["all"] else arguments.suites
    if unknown := set(names) - set(suites.SUITES):
        sys.exit(f"Unknown suite {unknown.pop()!r}; choose from {', '.join(suites.SUITES)}.")
    pools = threadpoolctl.threadpool_info()
    machine = {
        "processor": processor(),
        "householder": householder.config(),
        "blas": sorted(
            {f"{p['internal_api']} {p['version']} {p.get('architecture')}" for p in pools
             if p["user_api"] == "blas" and p["internal_api"] != "householder"}
        ),
        "torch": suites.torch and suites.torch.__version__,
    }  # fmt: skip
    for key, value in machine.items():
        print(f"{key}: {value}")
    print("Columns: our time and error | each peer, our time over theirs, and their error")
    results = []
    if arguments.against and arguments.threads == [1] and "scaling" not in names:
        keep_to_one_core()
    release = arguments.against and Release(arguments.against)
    for threads in arguments.threads or [householder.config()["threads"]]:
        threadpoolctl.threadpool_limits(threads)
        if suites.torch:
            suites.torch.set_num_threads(threads)
        for name in names:
            suite, quick, first = suites.SUITES[name], not arguments.full, len(results)
            print(f"\n{name}, {threads} thread(s): {suite.__doc__}", flush=True)
            for case in release.follow(suite, threads, quick) if release else suite(quick):
                if arguments.match not in case.label:
                    continue
                threaded = threads > 1 or name == "scaling"
                seconds = (2 if threaded else 0.7) * (2 if arguments.full else 1)
                result = {"suite": name, "threads": threads, "label": case.label}
                contestants = case.contestants()
                if release:
                    contestants = {"householder": contestants["householder"], "release": release}
                ticks = processor_ticks()
                try:
                    result["contestants"] = race(contestants, seconds, threaded=threaded)
                except UnsupportedError as error:
                    print(f"{case.label:<32}{error}", flush=True)
                    continue
                result |= {"flops": case.flops, "stolen": stolen_since(ticks)}
                results.append(result)
                print(describe(result), flush=True)
            if results[first:]:
                print(*over_seeds(results[first:]), summary(results[first:]), sep="\n")
    if arguments.json:
        arguments.json.write_text(json.dumps({"machine": machine, "results": results}, indent=1))
    if arguments.plot:
        from plot import draw

        draw(results, f"{machine['processor']}, {householder.config()['isa']}", arguments.plot)


if __name__ == "__main__":
    main()
