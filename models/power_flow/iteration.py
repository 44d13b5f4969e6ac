"""The iterations of the power flow: Section III's, and exact Newton for when that stalls."""

from __future__ import annotations

from collections import Counter

import numpy as np

from eciopf.cases.network.admittance import Complexes
from eciopf.models.power_flow.equations import Equations, Factors, Trial

# The ECI iteration converges linearly. It has stalled when this many steps in a row fail to halve
# the mismatch or, where every step costs a factorisation as Newton's do, to cut it by ten.
_PATIENCE = 3
_PROGRESS_WITHOUT_PV, _PROGRESS_WITH_PV = 0.5, 0.1
# Small loads behind large impedances meet a p.u. tolerance while their voltages still move.
_LAST_STEP_IN_TOLERANCES = 100
_MOST_HALVINGS, _MOST_HALVINGS_NEARBY = 9, 2


class Iterations:
    """Runs either method, and counts the work of all runs against one limit."""

    def __init__(self, limit: float = np.inf) -> None:
        self._limit = self._allowance = limit
        self.counts = Counter(eci_iterations=0, newton_iterations=0, factorisations=0)

    @property
    def total(self) -> int:
        return self.counts["eci_iterations"] + self.counts["newton_iterations"]

    @property
    def exhausted(self) -> bool:
        return self.total >= self._limit

    def renew(self) -> None:
        """Allow as many iterations again."""
        self._limit = self.total + self._allowance

    def eci(self, equations: Equations, state: Complexes) -> Trial:
        """(4)-(10), until converged or stalled. Returns the best point that it met."""
        has_pv, buses = not equations.is_constant, equations.grid.buses
        progress = _PROGRESS_WITH_PV if has_pv else _PROGRESS_WITHOUT_PV
        best = latest = equations.trial(state)
        factors, norms, moving = None, [], False
        while (moving or not latest.converged) and not self.exhausted:
            if factors is None or has_pv:
                factors = self._factorise(equations, latest.state, eci=True)
            if factors is None:
                break
            self.counts["eci_iterations"] += 1
            change = factors.solve(equations.as_currents(latest))
            state = equations.moved(latest.state, change, turning=False)
            step = np.abs(state - latest.state)[:buses].max(initial=0.0)
            moving = step > _LAST_STEP_IN_TOLERANCES * equations.tolerance
            latest = equations.trial(state)
            best = min(best, latest, key=rank)
            norms.append(latest.norm)
            slow = len(norms) > _PATIENCE and latest.norm > progress * norms[-1 - _PATIENCE]
            if slow or np.isinf(latest.norm):
                break
        return best

    def newton(
        self, equations: Equations, state: Complexes, most_halvings: int = _MOST_HALVINGS
    ) -> Trial:
        """Exact Newton on the power mismatches, each step halved until they fall."""
        latest = equations.trial(state)
        while not (latest.converged or self.exhausted):
            if (factors := self._factorise(equations, latest.state, eci=False)) is None:
                break
            self.counts["newton_iterations"] += 1
            change = factors.solve(latest.mismatch)
            for length in 0.5 ** np.arange(most_halvings + 1):
                trial = equations.trial(equations.moved(latest.state, length * change))
                if trial.norm < (1 - length / 10) * latest.norm:
                    break
            else:
                break
            latest = trial
        return latest

    def nearby(self, equations: Equations, state: Complexes) -> Trial:
        """Newton from close by, where a step that must be cut much shows there is no solution."""
        return self.newton(equations, state, _MOST_HALVINGS_NEARBY)

    def _factorise(self, equations: Equations, state: Complexes, eci: bool) -> Factors | None:
        self.counts["factorisations"] += 1
        return equations.factorise(state, eci)


def rank(trial: Trial) -> tuple[bool, float]:
    return not trial.converged, trial.norm
