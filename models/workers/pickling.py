"""Tasks as bytes for another process, which has not run the user's script or notebook."""

from __future__ import annotations

import functools
import os
import pickle
import site
import sys
import sysconfig
import threading
from contextlib import ExitStack, suppress

import cloudpickle

_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
_registry = threading.Lock()  # cloudpickle has one list of modules for the whole process


def dumps(task: object) -> bytes:
    """The user's own functions go by value, with the globals that they use as those are now.

    If such a global cannot be pickled, the worker imports the function's module instead.
    """
    with _registry, ExitStack() as registered, suppress(pickle.PicklingError, TypeError):
        for name in _own_modules(len(sys.modules)) - cloudpickle.list_registry_pickle_by_value():
            if module := sys.modules.get(name):
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(task)
    return cloudpickle.dumps(task)


@functools.lru_cache(maxsize=1)
def _own_modules(module_count: int) -> set[str]:
    """The loose files among the modules. ``module_count`` renews the answer after an import."""
    return {
        name
        for name, module in sys.modules.copy().items()
        if isinstance(module, type(sys))
        and vars(module).get("__name__") == name
        and _is_loose(name, str(vars(module).get("__file__")))
    }


@functools.cache
def _is_loose(name: str, file: str) -> bool:
    """Whether a module is neither installed nor part of a package that a worker can import."""
    package = name.partition(".")[0]
    if not file.endswith(".py") or file.startswith(_INSTALLED) or package == "eciopf":
        return False
    folders = _package_folders(package)
    return not file.startswith(tuple(os.path.join(folder, "") for folder in folders))


@functools.cache
def _package_folders(package: str) -> list[str]:
    """Where a new interpreter would find the package, whatever ``sys.modules`` says here."""
    specs = (finder.find_spec(package, None) for finder in sys.meta_path)
    spec = next(filter(None, specs), None)
    return list(spec.submodule_search_locations or ()) if spec else []
