"""The headline plot: how many times as fast as each peer, by size."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

PANELS = {"single": "One system", "stacks": "A stack of systems"}
PEERS = {"numpy": "numpy.linalg.solve", "gesv": "bare dgesv", "torch": "torch.linalg.solve"}


def draw(results: list[dict[str, Any]], processor: str, path: Path) -> None:
    threads = max(result["threads"] for result in results)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(f"householder.solve, float64, {threads} thread(s), {processor}", fontsize=10)
    for axes, (suite, title) in zip(figure.subplots(1, 2), PANELS.items(), strict=True):
        cases = {
            int(result["label"].rpartition("=")[2]): result["contestants"]
            for result in results
            if (result["suite"], result["threads"]) == (suite, threads)
            and result["label"].startswith(("n=", "float64"))
        }
        for color, (peer, label) in enumerate(PEERS.items()):
            gains = {n: 1 / case[peer]["ratio"] for n, case in cases.items() if peer in case}
            if gains:
                axes.loglog(gains.keys(), gains.values(), "o-", color=f"C{color}", label=label)
        axes.axhline(1, color="gray", linewidth=1)
        axes.set(title=title, xlabel="n", ylabel="times as fast as the peer")
        sizes = [n for n in cases if n != 100]
        axes.set_xticks(sizes, map(str, sizes), fontsize=8)
        axes.set_yticks([0.5, 1, 2, 5, 10, 20], ["0.5", "1", "2", "5", "10", "20"])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        if cases:
            axes.legend(fontsize=8)
    figure.savefig(path, dpi=110)
