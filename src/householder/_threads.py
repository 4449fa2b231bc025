"""Limits on threads that OpenMP does not know of: container quotas, and forks."""

import math
import os
import threading
from collections.abc import Iterator
from types import ModuleType

NO_QUOTA = 1 << 30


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


def govern(kernels: ModuleType) -> None:
    """Apply the quota, unless OMP_NUM_THREADS gives a count, and make forking safe."""
    kernels.limit_threads(cpu_quota(), bool(os.environ.get("OMP_NUM_THREADS")))
    kernels.set_main_thread(threading.main_thread().ident)
    can_restart = True

    def before() -> None:
        nonlocal can_restart
        can_restart = kernels.prepare_fork()

    def in_child() -> None:
        kernels.set_main_thread(threading.get_ident())
        if not can_restart:
            kernels.limit_threads(1, False)

    os.register_at_fork(before=before, after_in_child=in_child)
