"""``--with FILE.py``: load a user's ``customize(model)``, and report its errors by line."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TypeAlias

from pyomo.common.log import LoggingIntercept
from pyomo.core.base.block import BlockData

from eciopf.cases import CaseError
from eciopf.cases.files import read_text

Change: TypeAlias = Callable[[BlockData], None]


@contextmanager
def _errors_by_line(path: str) -> Iterator[None]:
    try:
        # Pyomo logs a failed rule before it raises; the log is shown only when nothing is raised.
        with LoggingIntercept(module="pyomo") as log:
            yield
    except SyntaxError as error:
        raise CaseError(f"{error.filename}, line {error.lineno}: {error.msg}") from error
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == path]
        cause = " ".join(str(error).split())
        raise CaseError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {cause}") from error
    sys.stderr.write(log.getvalue())


def _functions(source: str, path: str, names: Sequence[str]) -> dict[str, Change]:
    """Those of the named functions that the source defines. It must define at least one."""
    module = ModuleType("eciopf_user_changes")
    module.__file__ = path
    sys.modules[module.__name__] = module  # dataclasses look their module up
    folder = str(Path(path).resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)
    with _errors_by_line(path):
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    defined = [name for name in names if callable(getattr(module, name, None))]
    if not defined:
        wanted = " or ".join(f"{name}(model)" for name in names)
        raise CaseError(f"{path} does not define a function {wanted}")
    return {name: partial(_call, getattr(module, name), path) for name in defined}


def _call(function: Change, path: str, model: BlockData) -> None:
    with _errors_by_line(path):
        function(model)


def customizer(source: str, path: str) -> Change:
    """The ``customize`` function that this Python source defines; ``path`` is where it is from."""
    return _functions(source, path, ["customize"])["customize"]


def load_functions(path: str | None, *names: str) -> dict[str, Change]:
    """Those of the named functions that the file defines, and none without a file."""
    return {} if path is None else _functions(read_text(path)[0], path, names)


def load_customizer(path: str | None) -> Change | None:
    return load_functions(path, "customize").get("customize")
