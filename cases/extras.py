"""Late imports of optional packages."""

from __future__ import annotations

import importlib
from types import ModuleType


class MissingExtra(ImportError):
    """An optional package is needed and is not installed."""


def install_hint(*, package: str, extra: str) -> str:
    """How to get an optional package."""
    return f"run `pip install {package}` (it is part of eciopf's `{extra}` extra)"


def require(module: str, *, package: str, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, or say how to install it. ``purpose`` starts the sentence."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(
            f"{error.name}."
        )
        state = "is not installed" if absent else f"failed to load ({error})"
        hint = install_hint(package=package, extra=extra)
        raise MissingExtra(f"{purpose} needs {package}, which {state}: {hint}") from error
