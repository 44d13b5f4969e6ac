"""Find which plants hold their voltage and which are at a reactive limit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.admittance import Complexes
from eciopf.models.power_flow.equations import Equations, Trial

Method: TypeAlias = Callable[[Equations, Complexes], Trial]

# How many regimes are tried. A continuation rather shortens its stride.
_MOST_REGIMES, _MOST_REGIMES_IN_A_STRIDE = 40, 10
_FIRST_STRIDE, _SHORTEST_STRIDE = 0.5, 1 / 64


class Settled(NamedTuple):
    """The equations in their last regime. The trial has converged only if that regime is right."""

    equations: Equations
    trial: Trial


def settle(
    method: Method, equations: Equations, state: Complexes, most: int = _MOST_REGIMES
) -> Settled:
    """Solve, let the groups change their regimes that have to, and solve again."""
    trial, tried = method(equations, state), {equations.regime.tobytes()}
    while trial.converged:
        wanted, excess = equations.next_regime(trial.state)
        if (wanted == equations.regime).all():
            break
        for regime in _candidates(equations.regime, wanted, excess):
            if regime.tobytes() not in tried and len(tried) < most:
                tried.add(regime.tobytes())
                changed = equations.with_regime(regime)
                if (attempt := method(changed, trial.state)).converged:
                    equations, trial = changed, attempt
                    break
        else:
            return Settled(equations.with_regime(wanted), trial._replace(converged=False))
    return Settled(equations, trial)


def _candidates(present: Ints, wanted: Ints, excess: Floats) -> Iterator[Ints]:
    """All changes at once, then the worse half of them, and so on down to one.

    Last, the groups at the opposite limit make room for the worst one.
    """
    changing = np.flatnonzero(wanted != present)
    changing = changing[np.argsort(-excess[changing], kind="stable")]
    side = wanted[changing[0]]
    while len(changing):
        regime = present.copy()
        regime[changing] = wanted[changing]
        yield regime
        changing = changing[: len(changing) // 2]
    yield np.where(regime == -side, 0, regime)


def continuation(method: Method, equations: Equations, state: Complexes) -> tuple[Settled, float]:
    """Take the buses' mismatches away bit by bit, settling the regimes on the way.

    Returns the last solution on that way, and the share of the mismatches that it is rid of.
    """
    state = equations.at_limits(state)
    whole = equations.mismatch(state)
    whole[2 * equations.grid.size :] = 0.0
    trial = Trial(state, whole, np.inf, converged=False)
    reached, stride, has_failed = 0.0, _FIRST_STRIDE, False
    while reached < 1 and stride >= _SHORTEST_STRIDE:
        stride = min(stride, 1 - reached)
        nearer = replace(equations, remainder=(1 - reached - stride) * whole)
        found = settle(method, nearer, trial.state, _MOST_REGIMES_IN_A_STRIDE)
        if found.trial.converged:
            equations, trial = equations.with_regime(found.equations.regime), found.trial
            reached += stride
            stride *= 1 if has_failed else 2
        else:
            stride /= 2
        has_failed = not found.trial.converged
    return Settled(equations, trial._replace(converged=reached == 1)), reached
