"""How many threads to use: the environment, a container's quota, and threadpoolctl's limits."""

import math
import os
from collections.abc import Iterator
from typing import Any

from .. import _driver as driver
from .._imports import when_imported
from .._version import __version__

NO_QUOTA = 1 << 30
_MOST_THREADS = 1024


def _words(*path: str) -> list[str]:
    try:
        with open(os.path.join(*path), encoding="utf-8", errors="replace") as file:
            return file.read().split()
    except OSError:
        return []


def _cgroup_folders(root: str) -> Iterator[str]:
    """This process's CPU control groups, versions 1 and 2, and all groups above them."""
    for entry in ["0::/", "1:cpu:/", *_words(root, "proc/self/cgroup")]:
        controllers, _, group = entry.partition(":")[2].partition(":")
        if controllers == "" or "cpu" in controllers.split(","):
            names = [name for name in group.split("/") if name]
            for depth in range(len(names) + 1):
                yield os.path.join(root, "sys/fs/cgroup", controllers, *names[:depth])


def cpu_quota(root: str = "/") -> int:
    """The processors' worth of time that the container allows, rounded up."""
    quota = NO_QUOTA
    for folder in set(_cgroup_folders(root)):
        words = _words(folder, "cpu.max") or (
            _words(folder, "cpu.cfs_quota_us") + _words(folder, "cpu.cfs_period_us")
        )
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            quota = min(quota, math.ceil(int(words[0]) / int(words[1])))
    return quota


def _count_in(variable: str) -> int | None:
    """OpenMP allows a list, whose first item counts. Anything but a number over 0 is ignored."""
    word = os.environ.get(variable, "").partition(",")[0].strip()
    return int(word) or None if word.isdecimal() and len(word) < 10 else None


class _Unlimited(int):
    """The count while no limit is set. threadpoolctl ends a limit by setting what it found."""

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)


class _Governor:
    """Keeps the driver told of the lowest limit, for the whole process."""

    def __init__(self) -> None:
        self._asked = _count_in("OMP_NUM_THREADS")
        quota = _MOST_THREADS if self._asked else min(cpu_quota(), _MOST_THREADS)
        self._ceiling = min(_count_in("OMP_THREAD_LIMIT") or quota, quota)
        self._limits: dict[str, int] = {}
        self._apply()

    def _apply(self) -> None:
        wanted = min(self._limits.copy().values(), default=self._asked or NO_QUOTA)
        driver.limit_threads(min(wanted, self._ceiling), not self._asked)

    def _default(self) -> int:
        return _Unlimited(self._asked or min(self._ceiling, driver.processor_count()))

    def _controller(self, base: Any, api: str, library: str, symbol: str) -> type:
        """threadpoolctl wants a loaded library, known by a symbol, for each of its controllers."""

        def set_num_threads(_: object, count: int) -> None:
            if isinstance(count, _Unlimited):
                self._limits.pop(api, None)
            else:
                self._limits[api] = max(count, 1)
            self._apply()

        members = {
            "user_api": api,
            "internal_api": "householder",
            "filename_prefixes": (library,),
            "check_symbols": (symbol,),
            "get_num_threads": lambda _: self._limits.get(api) or self._default(),
            "set_num_threads": set_num_threads,
            "get_version": lambda _: __version__,
        }
        return type("HouseholderController", (base,), members)

    def register(self, threadpoolctl: Any) -> None:
        if driver.THREADED and hasattr(threadpoolctl, "register"):
            base = threadpoolctl.LibController
            threadpoolctl.register(self._controller(base, "openmp", "_driver", "PyInit__driver"))
            threadpoolctl.register(self._controller(base, "blas", "_cpu", "householder_cpu_level"))


def govern() -> None:
    when_imported("threadpoolctl", _Governor().register)
    driver.note_main_thread()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=driver.note_main_thread)
