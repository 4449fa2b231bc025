"""The wiring of the Dask graphs. The tasks are in _dask_reduce, _dask_refine and _dask_fit."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize
from dask.utils import parse_bytes

from . import _dask_fit as fit
from . import _dask_reduce as reducing
from . import _dask_refine as refining
from ._types import DType, Refine

Key = tuple[str, int]

# A graph is fixed before any number is known. It holds this many substitutions for each
# of two reductions, and the tasks that turn out not to be needed return at once.
# A single-precision reduction gets two more.
_SWEEPS = {"none": (2, 2), "auto": (4, 3), "extra": (12, 12)}
# Smaller systems take no time to reduce. Larger ones seldom refine in so few steps.
_MIXED_SIZES = range(1024, 30_000)
_FAN_IN = 8


class _Graph:
    def __init__(self, a: Any, b: Any, *options: object) -> None:
        self._inputs = a, b
        self._token = tokenize(a, b, options)
        self._tasks: dict[Any, Any] = {}

    def add(self, function: Callable[..., Any], *inputs: Any, **constants: Any) -> Key:
        """A task on the results of others, given by their keys or by lists of keys."""
        key = f"householder-{function.__name__}-{self._token}", len(self._tasks)
        self._tasks[key] = (partial(function, **constants), *inputs)
        return key

    def result(self, key: Key, shape: tuple[int, ...], dtype: DType) -> da.Array:
        name = f"householder-solution-{self._token}"
        self._tasks[(name, *[0] * len(shape))] = self._tasks.pop(key)
        graph = HighLevelGraph.from_collections(name, self._tasks, self._inputs)
        return da.Array(graph, name, [(size,) for size in shape], dtype)


def _block_height(a: Any, least: int) -> int:
    """The caller's chunk height, within what memory allows and scheduling can afford."""
    rows, columns = a.shape
    height = 512
    if isinstance(a, da.Array):
        height = min(max(a.chunks[0]), 2 * math.ceil(rows / a.numblocks[1]))
        if a.numblocks[1] > 1:
            height = min(height, math.ceil(rows / 2))
    limit = parse_bytes(dask.config.get("array.chunk-size")) // (columns * max(a.itemsize, 8))
    return int(max(min(max(height, least), limit // 16 * 16), min(16, height)))


def _in_blocks(array: Any, height: int) -> Any:
    """Chunks of whole rows."""
    chunks = (height, -1)[: array.ndim]
    if isinstance(array, da.Array):
        return array.rechunk(chunks, method="tasks")
    return da.from_array(array, chunks, name=False)


def _keys(array: Any) -> list[Any]:
    return [(array.name, i, 0)[: array.ndim + 1] for i in range(array.numblocks[0])]


def _reduce(graph: _Graph, scales: Key, blocks: list[Any]) -> list[Key]:
    panels: list[Key] = []
    for i, block in enumerate(blocks):
        rows = graph.add(reducing.scale_block, scales, block, index=i)
        for panel in panels:
            rows = graph.add(reducing.apply_panel, rows, panel)
        panels.append(graph.add(reducing.reduce_panel, rows))
    return panels


def _attempt(
    graph: _Graph, plan: Key, blocks: list[Any], b: Any, sweeps: int, refine: Refine
) -> Key:
    measures = [graph.add(reducing.measure, plan, block, index=i) for i, block in enumerate(blocks)]
    scales = graph.add(reducing.choose_scales, plan, measures)
    panels = _reduce(graph, scales, blocks)
    state = graph.add(refining.begin, scales, b, [graph.add(reducing.summarize, p) for p in panels])
    for _ in range(sweeps):
        sweep = state
        for panel in panels:
            sweep = graph.add(refining.forward, sweep, panel)
        for panel in reversed(panels):
            sweep = graph.add(refining.backward, sweep, panel)
        state = graph.add(refining.correct, sweep)
        if refine != "none":
            parts = [graph.add(refining.residual, state, a, index=i) for i, a in enumerate(blocks)]
            state = graph.add(refining.review, state, parts)
    return state


def solve(a: Any, b: Any, dtype: DType, tol: float, refine: Refine) -> da.Array:
    n = len(a)
    if n == 0 or b.size == 0:
        return da.zeros(b.shape, dtype=dtype, chunks=-1)  # type: ignore[no-any-return]
    height = _block_height(a, min(n // 32, 256) // 16 * 16)
    a, b = _in_blocks(a, height), _in_blocks(b, n)
    graph, blocks, (sides,) = _Graph(a, b, "solve", tol, refine), _keys(a), _keys(b)
    narrow = refine == "auto" and n in _MIXED_SIZES and b.size // n <= n // 64
    start = reducing.Plan(n, height, dtype, tol, refine, dtype, try_single=narrow)
    plan = graph.add(reducing.first_plan, plan=start)
    first = _attempt(graph, plan, blocks, sides, _SWEEPS[refine][0] + 2 * narrow, refine)
    plan = graph.add(refining.second_plan, first)
    second = _attempt(graph, plan, blocks, sides, _SWEEPS[refine][1], refine)
    return graph.result(graph.add(refining.finish, first, second, shape=b.shape), b.shape, dtype)


def lstsq(a: Any, b: Any, dtype: DType, tol: float) -> da.Array:
    shape = (a.shape[1], *b.shape[1:])
    if 0 in shape:
        return da.zeros(shape, dtype=dtype, chunks=-1)  # type: ignore[no-any-return]
    height = _block_height(a, 4 * a.shape[1])
    a, b = _in_blocks(a, height), _in_blocks(b, height)
    graph = _Graph(a, b, "lstsq", tol)
    level = [
        graph.add(fit.compress, block, sides, first_row=first_row, dtype=dtype)
        for block, sides, first_row in zip(_keys(a), _keys(b), itertools.count(0, height))
    ]
    while len(level) > 1:
        level = [
            graph.add(fit.merge, level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)
        ]
    return graph.result(
        graph.add(fit.fit, level[0], tol=tol, shape=shape, dtype=dtype), shape, dtype
    )
