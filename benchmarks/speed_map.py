"""Our time over NumPy's on one thread, for each family of matrices, size and call.

With no options this is the whole map, which takes about two minutes.
"""

import argparse
import json
import os
import statistics
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from compare import duration, prepare_environment, processor
from release import Release
from timing import QUIET, Case, keep_to_one_core, processor_ticks, race, stolen_since

# Both sides of each size at which a route or a block size changes.
SIZES = [2, 4, 8, 9, 16, 17, 19, 20, 24, 32, 33, 48, 50, 63, 64, 65, 70, 95, 96, 100, 199, 200, 400]
QUICK_SIZES = [8, 17, 32, 50, 70, 100, 200]
CALLS = {"1": "1 side", "5": "5 sides", "n": "n sides", "inv": "inv", "slogdet": "slogdet"}
BANDS = [(2, 16), (17, 50), (51, 100), (101, sys.maxsize)]
# An answer that is further than this from NumPy's is not worth timing.
AGREEMENT = 1e-4

Cell = dict[str, Any]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="seven sizes and fewer rounds")
    parser.add_argument("--sizes", type=int, nargs="+", metavar="N")
    parser.add_argument("--families", nargs="+", default=[""], help="words of their names")
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ms", type=float, help="for each contestant in each cell; default 20")
    parser.add_argument("--avx2", action="store_true", help="hold us and OpenBLAS to AVX2")
    parser.add_argument(
        "--against", type=Path, metavar="FOLDER",
        help="also race the release that `pip install --target FOLDER` put there",
    )  # fmt: skip
    parser.add_argument("--worst", type=int, default=12, help="how many of the worst to list")
    parser.add_argument("--cells", action="store_true", help="print every cell")
    parser.add_argument("--json", type=Path, help="write the results here")
    parser.add_argument("--load", type=Path, help="take the results from here, and time nothing")
    parser.add_argument("--plot", type=Path, help="draw the heat map here")
    arguments = parser.parse_args()
    if arguments.sizes and min(arguments.sizes) < 2:
        parser.error("sizes start at 2")
    return arguments


def _difference(reference: Callable[[], Any], answer: Any) -> float:
    import numpy as np

    expected = np.array(reference())
    return float(abs(np.array(answer) - expected).max() / max(abs(expected).max(), 1e-300))


def cases(families: list[str], sizes: list[int], calls: list[str], seed: int) -> Iterator[Case]:
    import numpy as np
    from families import EVERYDAY
    from systems import random

    import householder

    for family, n in product(families, sizes):
        a = EVERYDAY[family](np.random.default_rng([seed, n]), n)
        for call in calls:
            shape = {"1": (n,), "5": (n, 5), "n": (n, n)}.get(call)
            name, inputs = ("solve", (a, random(shape, a.dtype, 1))) if shape else (call, (a,))
            ours, numpy = (partial(getattr(m, name), *inputs) for m in (householder, np.linalg))
            label = f"{family}, {CALLS[call]}, n={n}"
            yield Case(label, {"householder": ours, "numpy": numpy}, partial(_difference, numpy))


def choose(names: list[str], words: list[str]) -> list[str]:
    """The names in which a word starts with one of these."""
    chosen = set()
    for word in words:
        matches = {name for name in names if f" {word.lower()}" in f" {name.lower()}"}
        if not matches:
            sys.exit(f"No family matches {word!r}; choose from {', '.join(names)}.")
        chosen |= matches
    return [name for name in names if name in chosen]


def measure(arguments: argparse.Namespace) -> dict[str, Any]:
    prepare_environment(arguments.avx2)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    keep_to_one_core()
    import numpy as np
    from families import EVERYDAY

    import householder

    families = choose(list(EVERYDAY), arguments.families)
    grid = families, arguments.sizes or (QUICK_SIZES if arguments.quick else SIZES), arguments.calls
    seconds = (arguments.ms or (5 if arguments.quick else 20)) / 1000
    release = arguments.against and Release(arguments.against)
    options = *grid, arguments.seed
    cells, ticks = [], processor_ticks()
    for (family, n, call), case in zip(
        product(*grid), release.follow(cases, 1, *options) if release else cases(*options),
        strict=True,
    ):  # fmt: skip
        contestants = case.contestants() | ({"release": release} if release else {})
        times = race(contestants, seconds * len(contestants), slice_seconds=seconds / 10)
        ours = times.pop("householder")
        if not ours["error"] <= AGREEMENT:
            sys.exit(f"{case.label}: the answer differs from NumPy's by {ours['error']:.1e}.")
        cell = {"label": case.label, "family": family, "n": n, "call": CALLS[call]}
        cell |= {"seconds": ours["seconds"]} | {name: times[name]["ratio"] for name in times}
        cells.append(cell)
    if (stolen := stolen_since(ticks)) > QUIET:
        print(f"Disturbed: the host took {stolen:.0%} of the time.")
    machine = f"one thread, {processor()}, {householder.config()['isa']}, NumPy {np.__version__}"
    return {"machine": machine, "cells": cells}


def _mean_and_worst(cells: list[Cell], peer: str) -> str:
    if not cells:
        return " | "
    worst = max(cells, key=lambda cell: cell[peer])
    mean = statistics.geometric_mean(cell[peer] for cell in cells)
    return f"{mean:.2f} | {worst[peer]:.2f} ({worst['label']})"


def summary(cells: list[Cell], peer: str) -> Iterator[str]:
    """A Markdown table, with a row for each band of sizes."""
    yield "| n | 1 or 5 sides, inv, slogdet: geometric mean | worst | n sides: mean | worst |"
    yield "|---|---|---|---|---|"
    for low, high in BANDS:
        if band := [cell for cell in cells if low <= cell["n"] <= high]:
            few = _mean_and_worst([cell for cell in band if cell["call"] != "n sides"], peer)
            many = _mean_and_worst([cell for cell in band if cell["call"] == "n sides"], peer)
            sizes = [cell["n"] for cell in band]
            yield f"| {min(sizes)} to {max(sizes)} | {few} | {many} |"


def table(cells: list[Cell], rows: str, peer: str) -> Iterator[str]:
    """Geometric means by size, and by the field named `rows`."""
    sizes = list(dict.fromkeys(cell["n"] for cell in cells))
    yield f"{'n':>20}" + "".join(f"{n:5}" for n in sizes)
    for row in dict.fromkeys(cell[rows] for cell in cells):
        groups = ([c[peer] for c in cells if c[rows] == row and c["n"] == n] for n in sizes)
        yield f"{row:>20}" + "".join(f"{statistics.geometric_mean(g):5.2f}" for g in groups)


def report(cells: list[Cell], peer: str, arguments: argparse.Namespace) -> None:
    print(f"\nOur time over that of {peer}\n", *summary(cells, peer), "", sep="\n")
    print(*table(cells, "call", peer), sep="\n")
    for call in dict.fromkeys(cell["call"] for cell in cells) if arguments.cells else ():
        print(
            f"\n{call}", *table([c for c in cells if c["call"] == call], "family", peer), sep="\n"
        )
    # Against NumPy, n sides would fill the list: each is refined, which takes thrice the flops.
    ranked = [cell for cell in cells if peer != "numpy" or cell["call"] != "n sides"] or cells
    slower = sum(cell[peer] > 1 for cell in ranked)
    print(f"\n{slower} of {len(ranked)} cells are over 1", end="")
    print(", not counting n sides." if len(ranked) < len(cells) else ".")
    for cell in sorted(ranked, key=lambda cell: -cell[peer])[: arguments.worst]:
        print(f"{cell[peer]:6.2f} {duration(cell['seconds']):>9}  {cell['label']}")


def main() -> None:
    arguments = parse()
    results = json.loads(arguments.load.read_text()) if arguments.load else measure(arguments)
    if arguments.json:
        arguments.json.write_text(json.dumps(results))
    print(results["machine"])
    for peer in "numpy", "release":
        if peer in results["cells"][0]:
            report(results["cells"], peer, arguments)
    if arguments.plot:
        from plot import draw_map

        draw_map(results["cells"], results["machine"], arguments.plot)


if __name__ == "__main__":
    main()
