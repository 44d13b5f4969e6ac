"""PCIPA's options."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any, Self

from eciopf.solvers.errors import OptionError

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_CHOICES = {
    "start": ("auto", "type1", "type2", "warm"),
    "stopping": ("kkt", "paper"),
    "linear_solver": ("auto", "pivoting"),
    "limits": ("near", "all"),
}
_FRACTIONS = ("sigma", "tau")
_MAY_BE_ZERO = ("max_iter", "time_limit", "correctors")


@dataclass(frozen=True)
class Options:
    """One set of defaults serves every model; docs/solver.md describes each option."""

    tol: float = 1e-6
    max_iter: int = 500
    time_limit: float = math.inf
    warm_start: bool = True
    sigma: float = 0.99995
    tau: float = 0.9
    correctors: int = 5
    start: str = "auto"
    start_scale: float = 1.0
    stopping: str = "kkt"
    eps_mu: float = 1e-8
    eps_x: float = 1e-4
    linear_solver: str = "auto"
    limits: str = "near"

    @property
    def accepted_error(self) -> float:
        return self.eps_x if self.stopping == "paper" else self.tol

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Options from values or their spellings, as they come from a command line."""
        defaults = {field.name: field.default for field in fields(cls)}
        for name in given.keys() - defaults.keys():
            close = get_close_matches(str(name), defaults, n=1)
            hint = f"did you mean '{close[0]}'?" if close else f"known: {', '.join(defaults)}"
            raise OptionError(f"unknown option '{name}'; {hint}")
        return cls(**{name: _convert(name, raw, defaults[name]) for name, raw in given.items()})


def _convert(name: str, raw: Any, default: Any) -> Any:
    def refuse(expected: str) -> OptionError:
        return OptionError(f"option '{name}' must be {expected}, not {raw!r}")

    if isinstance(default, bool):
        if str(raw).lower() not in _TRUTH:
            raise refuse("true or false")
        return _TRUTH[str(raw).lower()]
    if isinstance(default, str):
        if raw not in _CHOICES[name]:
            raise refuse("one of " + ", ".join(_CHOICES[name]))
        return raw
    try:
        number = float(raw)
    except (TypeError, ValueError):
        raise refuse("a number") from None
    if name in _FRACTIONS and not 0 < number < 1:
        raise refuse("between 0 and 1")
    if not (number > 0 or (number == 0 and name in _MAY_BE_ZERO)):
        raise refuse("0 or more" if name in _MAY_BE_ZERO else "above 0")
    if math.isinf(number) and name != "time_limit":
        raise refuse("finite")
    if isinstance(default, int):
        if not number.is_integer():
            raise refuse("a whole number")
        return int(number)
    return number
