"""What all tasks and their results share."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

from dask.sizeof import sizeof

from .._inputs import insulated


def task(function: Callable[..., Any]) -> Callable[..., Any]:
    """A task that is given None, for work that is not needed, passes None on."""
    guarded = insulated(function)

    @wraps(function)
    def run(first: Any, *rest: Any, **constants: Any) -> Any:
        return None if first is None else guarded(first, *rest, **constants)

    return run


class Sized:
    """A result that tells Dask of the arrays in its fields, so that workers know when to spill."""

    def __sizeof__(self) -> int:
        return sys.getsizeof(vars(self)) + sum(map(sizeof, vars(self).values()))
