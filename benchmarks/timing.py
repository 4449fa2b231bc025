"""Fair timing on a machine whose speed drifts.

Contestants take turns in short slices. A ratio is the median over rounds of the ratio
within a round, so a slow spell falls on both sides of it.
"""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SLICE_SECONDS = 0.02
# Idle thread pools spin at the cost of whoever runs next: OpenBLAS's for 2^28 clock ticks.
PAUSE_SECONDS = 0.18
# Above this share of stolen time, a result is marked as disturbed.
QUIET = 0.1
MIN_ROUNDS, MAX_ROUNDS = 3, 41


@dataclass
class Case:
    """Calls that do the same job. The first is ours, and `error` checks each answer."""

    label: str
    calls: dict[str, Callable[[], Any]]
    error: Callable[[Any], float]
    flops: float = 0


def processor_ticks() -> tuple[int, int]:
    """Clock ticks that a virtual machine's host has withheld, and that work has had (Linux)."""
    stat = Path("/proc/stat")
    if not stat.exists():
        return 0, 0
    user, nice, system, *_, stolen = map(int, stat.read_text().split()[1:9])
    return stolen, user + nice + system


def stolen_since(ticks: tuple[int, int]) -> float:
    """The share of the wanted processor time that was withheld. Threads suffer most."""
    stolen, worked = (now - then for now, then in zip(processor_ticks(), ticks, strict=True))
    return stolen / max(stolen + worked, 1)


def time_slice(call: Callable[[], Any], repeats: int, pause: bool) -> float:
    if pause:
        time.sleep(PAUSE_SECONDS)
    if repeats > 1:
        call()
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


def race(case: Case, seconds: float, threaded: bool) -> dict[str, dict[str, float]]:
    """For each contestant: seconds a call, our time over theirs, and the answer's error."""
    errors, repeats = {}, {}
    for name, call in case.calls.items():
        start = time.perf_counter()
        answer = call()
        once = time.perf_counter() - start
        errors[name] = case.error(answer)
        if once < 10 * SLICE_SECONDS:
            once = min(time_slice(call, 1, False) for _ in range(3))
        repeats[name] = max(1, round(SLICE_SECONDS / once))
    rounds: list[dict[str, float]] = []
    deadline = time.perf_counter() + seconds
    while len(rounds) < MIN_ROUNDS or (len(rounds) < MAX_ROUNDS and time.perf_counter() < deadline):
        names = list(case.calls)[:: -1 if len(rounds) % 2 else 1]
        rounds.append(
            {name: time_slice(case.calls[name], repeats[name], threaded) for name in names}
        )
    ours = next(iter(case.calls))
    return {
        name: {
            "seconds": statistics.median(times[name] for times in rounds),
            "ratio": statistics.median(times[ours] / times[name] for times in rounds),
            "error": errors[name],
        }
        for name in case.calls
    }
