"""The caller's arrays as blocks of whole rows, each checked against what was declared."""

import math
import mmap
import os
import uuid
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.core import flatten
from dask.task_spec import Task, TaskRef
from dask.utils import parse_bytes

from .._inputs import as_numbers, insulated, kernel_dtype
from .._types import Array, DType, Shape


@insulated
def as_block(block: Any, name: str, shape: Shape, declared: DType) -> Array:
    """Aligned, of a dtype that the kernels compute in, and no narrower than the declared one."""
    array = as_numbers(block, name if type(block) is np.ndarray else f"(a block of {name})")
    if array.shape != shape:
        raise ValueError(f"A block of {name} has shape {array.shape}, but was declared {shape}.")
    if array.dtype.kind == "c" and declared.kind != "c":
        raise TypeError(f"A block of {name} has dtype {array.dtype}, but was declared {declared}.")
    dtype = np.promote_types(kernel_dtype(array.dtype, name), kernel_dtype(declared, name))
    return np.require(array, dtype, "A")


def most_rows(a: Any) -> int:
    """How many rows Dask's `array.chunk-size` allows a task to take at once."""
    size = parse_bytes(dask.config.get("array.chunk-size"))
    return int(size // (a.shape[1] * max(a.itemsize, 8)))


def block_height(a: Any, least: int) -> int:
    """The caller's chunk height, within what memory allows and scheduling can afford."""
    rows, height = len(a), 512
    if isinstance(a, da.Array):
        height = min(max(a.chunks[0]), 2 * math.ceil(rows / a.numblocks[1]))
        if a.numblocks[1] > 1:
            height = min(height, math.ceil(rows / 2))
    return int(max(min(max(height, least), most_rows(a) // 16 * 16), min(16, height)))


def in_blocks(array: Any, name: str, height: int) -> tuple[da.Array, list[Task]]:
    """A Dask array whose chunks are blocks; and for each, a part of a task that gives it."""
    chunks, declared = normalize_chunks((height, -1)[: array.ndim], array.shape), array.dtype
    if not isinstance(array, da.Array):
        array = _from_memory(array, chunks)
    elif array.chunks != chunks:
        # Regrouping would cast every chunk to the dtype of the first.
        check = partial(_as_chunk, name=name, declared=declared)
        checked = array.map_blocks(check, meta=np.empty(0, kernel_dtype(declared, name)))
        array = checked.rechunk(chunks, method="tasks")
    return array, [
        Task(None, as_block, TaskRef(key), name, (rows, *array.shape[1:]), declared)
        for key, rows in zip(flatten(array.__dask_keys__()), chunks[0], strict=True)
    ]


def _as_chunk(chunk: Any, name: str, declared: DType, block_info: Any = None) -> Array:
    return as_block(chunk, name, block_info[None]["chunk-shape"], declared)


def _from_memory(array: Array, chunks: Any) -> Any:
    owner: Any = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if not (isinstance(owner, np.memmap) and isinstance(owner.base, mmap.mmap)):
        return da.from_array(array, chunks, name=False)
    name, height = f"householder-mapped-{uuid.uuid4().hex}", chunks[0][0]
    tasks = {}
    for i in range(len(chunks[0])):
        key = (name, i, 0)[: array.ndim + 1]
        tasks[key] = Task(key, np.asarray, _Mapped(array[i * height :][:height], owner))
    return da.Array(tasks, name, chunks, array.dtype)


class _Mapped:
    """Rows of a mapped file. Another process maps the file for itself, if it holds those rows."""

    def __init__(self, rows: Array, owner: Any) -> None:
        self._rows, self._owner = rows, owner

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self._rows

    def __reduce__(self) -> tuple[Any, ...]:
        rows, owner = self._rows, self._owner
        if owner.mode == "c" or not (owner.filename and os.path.exists(owner.filename)):
            return np.asarray, (rows,)
        offset = owner.offset + rows.ctypes.data - owner.ctypes.data
        return _Unmapped, (os.fspath(owner.filename), offset, rows.shape, rows.strides, rows.dtype)


@dataclass(frozen=True)
class _Unmapped:
    path: str
    offset: int
    shape: Shape
    strides: Shape
    dtype: DType

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        try:
            file = np.memmap(self.path, mode="r")
        except OSError as error:
            error.add_note("Every worker must see a mapped file. Else pass numpy.array(a).")
            raise
        return np.ndarray(self.shape, self.dtype, file, self.offset, self.strides)
