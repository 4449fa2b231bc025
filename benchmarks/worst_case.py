"""Our time over NumPy's on one thread, on the hard matrices of the tests, with errors="warn".

It prints the mean and the slowest cells of each kind of call. A matrix that fails `tol` counts
only as such. Exact inverses are slow, and by default stop at the second size. The fits are
those of the suite `hard_fits`, each beside its own peer.
"""

import argparse
import os
import statistics
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import Any

from compare import duration, prepare_environment, processor
from release import Release
from timing import Case, keep_to_one_core, race

SIZES = [45, 160, 520]
# By default, these families are timed at this size too: their ratios grow with n.
LARGE = 1000
GROWING = [
    "matern", "exponential_kernel", "scattered_gaussian", "distances", "heat_kernel", "minij",
    "autoregressive", "rotations", "quadratic_program", "graded_diis", "kriging", "powers",
    "smooth_matern", "vandermonde", "hilbert",
]  # fmt: skip
ILL_CONDITIONED = "solve, rcond under 1e-8"
UNDER_TOL = "any of these, under tol"
KINDS = [
    "solve", ILL_CONDITIONED, "slogdet", "inv", "solve with the identity", UNDER_TOL, "exact inv",
    "stacks", "fits",
]  # fmt: skip

# The kind of call, a label, our call and the peer's.
Cell = tuple[str, str, Callable[[], Any], Callable[[], Any]]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", metavar="N", help="for every family")
    parser.add_argument("--families", nargs="+", default=[""], help="parts of module.name")
    parser.add_argument("--match", default="", help="only cells whose label contains this")
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS, metavar="KIND")
    parser.add_argument(
        "--against", type=Path, metavar="FOLDER",
        help="also race the release that `pip install --target FOLDER` put there",
    )  # fmt: skip
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ms", type=float, default=20, help="for each contestant in each cell")
    parser.add_argument("--avx2", action="store_true", help="hold us and OpenBLAS to AVX2")
    parser.add_argument("--worst", type=int, default=5, help="how many of the slowest to list")
    return parser.parse_args()


def families(words: list[str]) -> dict[str, Callable[..., Any]]:
    from families import HARD

    return {
        name: make
        for (module, name), make in HARD.items()
        if any(word in f"{module}.{name}" for word in words)
    }


def _attempted(function: Callable[..., Any], *inputs: Any, **options: Any) -> None:
    """An exactly singular matrix is refused by both sides, and that takes time too."""
    try:
        function(*inputs, **options)
    except ValueError as error:
        if "ingular" not in str(error):
            raise


def _cell(kind: str, label: str, function: str, *inputs: Any, **options: Any) -> Cell:
    import numpy as np

    import householder

    ours = partial(_attempted, getattr(householder, function), *inputs, errors="warn", **options)
    return kind, label, ours, partial(_attempted, getattr(np.linalg, function), *inputs)


def square_cells(words: list[str], sizes: list[int] | None, seed: int) -> Iterator[Cell]:
    import numpy as np
    from families import SIDES

    import householder

    for (name, make), n in product(families(words).items(), sizes or [*SIZES, LARGE]):
        if not sizes and n == LARGE and name not in GROWING:
            continue
        rng = np.random.default_rng([seed, n])
        a = np.ascontiguousarray(make(rng, n))
        try:
            rcond = householder.factor(a).rcond
        except householder.IllConditionedError:
            rcond = 0
        one_side = "solve" if rcond > 1e-8 else ILL_CONDITIONED
        for kind, call, function, inputs in [
            *((one_side, side, "solve", (a, SIDES[side](rng, a))) for side in SIDES),
            ("slogdet", "slogdet", "slogdet", (a,)),
            ("inv", "inv", "inv", (a,)),
            ("solve with the identity", "identity", "solve", (a, np.eye(n))),
        ]:
            yield _cell(kind if rcond else UNDER_TOL, f"{name}, {call}, n={n}", function, *inputs)
        if rcond and (sizes or n < SIZES[-1]):
            yield _cell("exact inv", f"{name}, extra, n={n}", "inv", a, refine="extra")


def stack_cells(seed: int) -> Iterator[Cell]:
    import numpy as np

    rng = np.random.default_rng(seed)
    flat = rng.standard_normal((2000, 3, 2)) @ rng.standard_normal((2000, 2, 3))
    flat = flat[np.linalg.det(flat) != 0]
    yield _cell("stacks", "nearly singular 3x3, solve", "solve", flat, np.ones(3))
    yield _cell("stacks", "nearly singular 3x3, inv", "inv", flat)
    yield _cell("stacks", "float32 2x2, det", "det", rng.standard_normal((2000, 2, 2), np.float32))


def fit_cells() -> Iterator[Cell]:
    from fitting import hard_fits

    for case in hard_fits(quick=True):
        ours, peer, *_ = case.calls.values()
        yield "fits", f"fit of {case.label}", ours, peer


def _unchecked(answer: Any) -> float:
    """Accuracy on these matrices is left to the tests."""
    return 0


def cases(arguments: argparse.Namespace) -> Iterator[Case]:
    """Each label starts with its kind and a colon."""
    warnings.simplefilter("ignore", RuntimeWarning)
    squares = square_cells(arguments.families, arguments.sizes, arguments.seed)
    fits = fit_cells() if "fits" in arguments.kinds else ()
    for kind, label, ours, theirs in chain(squares, stack_cells(arguments.seed), fits):
        if kind in arguments.kinds and arguments.match in label:
            yield Case(f"{kind}: {label}", {"householder": ours, "NumPy": theirs}, _unchecked)


def main() -> None:
    arguments = parse()
    prepare_environment(arguments.avx2)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    keep_to_one_core()
    import numpy as np

    import householder

    seconds, results = arguments.ms / 1000, defaultdict(list)
    release = arguments.against and Release(arguments.against)
    for case in release.follow(cases, 1, arguments) if release else cases(arguments):
        contestants = case.contestants() | ({"the release": release} if release else {})
        times = race(contestants, len(contestants) * seconds, slice_seconds=seconds / 10)
        ours, routes = times.pop("householder"), ", ".join(sorted(householder._driver.routes()))
        kind, label = case.label.split(": ", 1)
        for peer, figures in times.items():
            results[peer, kind].append((figures["ratio"], ours["seconds"], label, routes))
    print(f"one thread, {processor()}, {householder.config()['isa']}, NumPy {np.__version__}")
    for peer, kind in filter(results.get, product(["NumPy", "the release"], KINDS)):
        ranked = sorted(results[peer, kind], reverse=True)
        mean = statistics.geometric_mean(cell[0] for cell in ranked)
        print(f"\n{kind}, over {peer}: geometric mean {mean:.2f} in {len(ranked)} cells")
        for ratio, time, label, routes in ranked[: arguments.worst]:
            print(f"{ratio:7.2f} {duration(time):>9}  {label} ({routes})")


if __name__ == "__main__":
    main()
