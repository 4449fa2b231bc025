"""Locks that a forked child can take, even if another thread held them at the fork."""

import os
import threading
import weakref
from typing import Any

_owners: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def lock_for(owner: object) -> "threading.RLock":
    """The owner keeps it as `_lock`, and its pickled state never shows a change half made."""
    _owners[id(owner)] = owner
    return threading.RLock()


def _recover() -> None:
    """Only the forking thread lives on, so undo whatever another had begun."""
    for owner in [each for each in _owners.values() if hasattr(each, "_lock")]:
        if owner._lock.acquire(blocking=False):
            owner._lock.release()
        else:
            owner._lock = threading.RLock()
            owner.__setstate__(owner.__getstate__())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_recover)
