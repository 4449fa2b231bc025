"""The wiring of the Dask graphs. The tasks are in the modules beside this one."""

from collections.abc import Callable
from typing import Any

import dask.array as da
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from dask.tokenize import tokenize

from .._compiled import driver
from .._inputs import insulated
from .._types import Deficient, DType, Refine, Shape
from . import _factor as factoring
from . import _fit as fit
from . import _outcome as outcome
from . import _refine as refining
from ._blocks import block_height, in_blocks, most_rows

# A graph is fixed before any number is known. It holds this many solves for each
# of two factorizations, and the tasks that turn out not to be needed return at once.
# Single-precision factors get two more.
_SWEEPS = {"none": (2, 2), "auto": (4, 3), "extra": (12, 12)}
# Smaller systems take no time to factor. Larger ones seldom refine in so few steps.
_MIXED_SIZES = range(1024, 30_000)
# The tasks of a sweep wait for each other and compute little, so each takes several panels.
_PANELS_AT_ONCE = 4
_FAN_IN = 8
_FIT_ROUNDS = {"none": 0, "auto": 4, "extra": 12}


@insulated
def _run(function: Callable[..., Any], first: Any, *rest: Any, **constants: Any) -> Any:
    """A task that is given None, for work that is not needed, passes None on."""
    return None if first is None else function(first, *rest, **constants)


class _Graph:
    def __init__(self, a: Any, b: Any, refine: Refine, *options: object) -> None:
        self._inputs, self.refine = (a, b), refine
        self._token = tokenize(self._inputs, refine, options)
        self._tasks: dict[Any, Any] = {}

    def add(self, function: Callable[..., Any], *inputs: Any, **constants: Any) -> TaskRef:
        """A task on the results of others, given singly or in lists."""
        key = f"householder-{function.__name__}-{self._token}", len(self._tasks)
        arguments = (List(*each) if isinstance(each, list) else each for each in inputs)
        self._tasks[key] = Task(key, _run, function, *arguments, **constants)
        return TaskRef(key)

    def result(
        self, finish: Callable[..., Any], *inputs: TaskRef, shape: Shape, dtype: DType
    ) -> da.Array:
        """The array of one chunk that a last task gives."""
        name = f"householder-solution-{self._token}"
        key = (name, *[0] * len(shape))
        self._tasks[key] = Task(key, _run, finish, *inputs, shape=shape)
        graph = HighLevelGraph.from_collections(name, self._tasks, self._inputs)
        return da.Array(graph, name, [(size,) for size in shape], dtype)


def _attempt(
    graph: _Graph, plan: Any, blocks: list[Task], b: Task, sweeps: int, run: int, *earlier: TaskRef
) -> TaskRef:
    measures = [graph.add(factoring.measure, plan, a, index=i) for i, a in enumerate(blocks)]
    plan = graph.add(factoring.choose_scales, plan, measures)
    panels: list[TaskRef] = []
    for i, block in enumerate(blocks):
        rows = graph.add(factoring.scale_block, plan, block, index=i)
        for panel in panels:
            rows = graph.add(factoring.apply_panel, rows, panel)
        panels.append(graph.add(factoring.factor_panel, rows))
    summaries = [graph.add(factoring.summarize, panel, plan) for panel in panels]
    state = graph.add(refining.begin, plan, b, summaries, *earlier)
    runs = [panels[i : i + run] for i in range(0, len(panels), run)]
    for turn in range(sweeps):
        for some in runs:
            state = graph.add(refining.forward, state, some)
        for some in reversed(runs):
            state = graph.add(refining.backward, state, some)
        state = graph.add(refining.correct, state)
        if graph.refine != "none":
            parts = [graph.add(refining.residual, state, a, index=i) for i, a in enumerate(blocks)]
            state = graph.add(refining.review, state, parts, last=turn == sweeps - 1)
    return state


def solve(a: Any, b: Any, dtype: DType, tol: float, refine: Refine) -> da.Array:
    n = len(a)
    if n == 0 or b.size == 0:
        return da.zeros(b.shape, dtype=dtype, chunks=-1)  # type: ignore[no-any-return]
    height = block_height(a, min(n // 32, 256) // 16 * 16)
    run = min(max(most_rows(a) // height, 1), _PANELS_AT_ONCE)
    (a, blocks), (b, (rhs,)) = in_blocks(a, "a", height), in_blocks(b, "b", n)
    graph = _Graph(a, b, refine, "solve", tol, run)
    mixed = refine == "auto" and n in _MIXED_SIZES and b.size // n <= n // 64
    plan = factoring.Plan(n, height, dtype, tol, refine, dtype, try_single=mixed)
    sweeps = _SWEEPS["extra" if driver.wants_last_bit(plan) else refine]
    first = _attempt(graph, plan, blocks, rhs, sweeps[0] + 2 * mixed, run)
    second_plan = graph.add(outcome.second_plan, first)
    second = _attempt(graph, second_plan, blocks, rhs, sweeps[1], run, first)
    return graph.result(outcome.finish, first, second, shape=b.shape, dtype=dtype)


def lstsq(
    a: Any, b: Any, dtype: DType, tol: float, refine: Refine, deficient: Deficient
) -> da.Array:
    shape = (a.shape[1], *b.shape[1:])
    if 0 in shape or len(a) == 0:
        return da.zeros(shape, dtype=dtype, chunks=-1)  # type: ignore[no-any-return]
    height = block_height(a, 4 * a.shape[1])
    (a, rows), (b, sides) = in_blocks(a, "a", height), in_blocks(b, "b", height)
    graph = _Graph(a, b, refine, "lstsq", tol, deficient)
    blocks = list(zip(rows, sides, strict=True))
    level = [
        graph.add(fit.compress, *pair, first_row=index * height, dtype=dtype)
        for index, pair in enumerate(blocks)
    ]
    while len(level) > 1:
        level = [
            graph.add(fit.merge, level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)
        ]
    state = graph.add(fit.solve, level[0], tol=tol, dtype=dtype, refine=refine, deficient=deficient)
    for _ in range(_FIT_ROUNDS[refine]):
        parts = [graph.add(fit.gradient, state, *pair) for pair in blocks]
        state = graph.add(fit.correct, state, parts)
    return graph.result(fit.finish, state, shape=shape, dtype=dtype)
