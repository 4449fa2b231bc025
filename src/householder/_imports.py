"""Acting on a package if and when the program imports it."""

import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Action = Callable[[ModuleType], object]


class _Loader:
    """Stands in for a module's own loader until the module is about to run."""

    def __init__(self, spec: ModuleSpec, action: Action) -> None:
        self._spec, self._action = spec, action
        self._loader: Any = spec.loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._spec.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        self._action(module)


class _Watcher:
    """A finder that lets the others find its one module, and wraps their loader."""

    def __init__(self, name: str, action: Action) -> None:
        self._name, self._action = name, action

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name == self._name:
            for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
                if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                    spec.loader = spec.loader and _Loader(spec, self._action)  # type: ignore[assignment]
                    return spec
        return None


def when_imported(name: str, action: Action) -> None:
    """Call `action` on a module as soon as the program has imported it, which may be now."""
    if sys.modules.get(name):
        # This waits for any thread that is still running the module.
        __import__(name)
        action(sys.modules[name])
    else:
        sys.meta_path.insert(0, _Watcher(name, action))
