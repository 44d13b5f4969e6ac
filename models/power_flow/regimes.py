"""Find which plants hold their voltage and which are at a reactive limit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from eciopf.cases.network.admittance import Complexes
from eciopf.models.power_flow.equations import Equations, Trial

Method: TypeAlias = Callable[[Equations, Complexes], Trial]

_MOST_ROUNDS = 60
_FIRST_STRIDE, _SHORTEST_STRIDE = 0.5, 1 / 64


class Settled(NamedTuple):
    """The equations in their last regime. The trial has converged only if that regime is right."""

    equations: Equations
    trial: Trial


def settle(method: Method, equations: Equations, state: Complexes) -> Settled:
    """Solve, let every group change its regime that has to, and solve again.

    Where that has no solution, or leads back to earlier regimes, only the worse half of the
    groups change, and so on down to one.
    """
    trial, tried = method(equations, state), {equations.regime.tobytes()}
    while trial.converged:
        wanted, excess = equations.next_regime(trial.state)
        changing = np.flatnonzero(wanted != equations.regime)
        if not len(changing):
            return Settled(equations, trial)
        changing = changing[np.argsort(-excess[changing], kind="stable")]
        while len(changing) and len(tried) < _MOST_ROUNDS:
            regime = equations.regime.copy()
            regime[changing] = wanted[changing]
            if regime.tobytes() not in tried:
                tried.add(regime.tobytes())
                changed = equations.with_regime(regime)
                if (attempt := method(changed, trial.state)).converged:
                    equations, trial = changed, attempt
                    break
            changing = changing[: len(changing) // 2]
        else:
            equations = equations.with_regime(wanted)
            trial = equations.trial(trial.state)._replace(converged=False)
    return Settled(equations, trial)


def continuation(method: Method, equations: Equations, state: Complexes) -> tuple[Settled, float]:
    """Take the state's mismatches away bit by bit, settling the regimes on the way.

    Returns the last solution on that way, and the share of the mismatches that it is rid of.
    """
    whole = equations.mismatch(state)
    last = Settled(equations, equations.trial(state)._replace(state=state))
    reached, stride, has_failed = 0.0, _FIRST_STRIDE, False
    while reached < 1 and stride >= _SHORTEST_STRIDE:
        stride = min(stride, 1 - reached)
        nearer = replace(last.equations, remainder=(1 - reached - stride) * whole)
        found = settle(method, nearer, last.trial.state)
        if found.trial.converged:
            last, reached = found, reached + stride
            stride *= 1 if has_failed else 2
        else:
            stride /= 2
        has_failed = not found.trial.converged
    return last, reached
