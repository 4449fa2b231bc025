"""The headline plot: the everyday calls, as a share of their peer's time."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def draw(results: list[dict[str, Any]], processor: str, path: Path) -> None:
    results = [each for each in results if each["suite"] == "everyday"]
    kinds: dict[str, dict[int, float]] = {}
    for each in results:
        kind, _, n = each["label"].rpartition(" n=")
        kinds.setdefault(kind, {})[int(n)] = list(each["contestants"].values())[1]["ratio"]
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    points = [(ratio, row, n) for row, kind in enumerate(kinds) for n, ratio in kinds[kind].items()]
    ratios, rows, sizes = zip(*points, strict=True)
    figure.colorbar(axes.scatter(ratios, rows, c=sizes, zorder=3), label="n")
    worst, row, n = max(points)
    axes.annotate(f"worst: {worst:.2f}, n = {n}", (worst, row), (8, -3), textcoords="offset points")
    axes.axvline(1, color="gray")
    axes.set_yticks(range(len(kinds)), list(kinds))
    axes.set_xlabel("our time over NumPy's (SciPy's for factor and reuse)")
    axes.set(xlim=(0, max(1.1, worst + 0.3)), ylim=(len(kinds) - 0.5, -0.5))
    axes.set_title(f"Everyday calls: float64, {results[0]['threads']} thread(s), {processor}")
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)
