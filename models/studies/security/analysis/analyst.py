"""Find how outages fare at one dispatch. This is what the workers run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eciopf.cases.formats.outages.outage import Outage
from eciopf.cases.network.admittance import Complexes
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.power_flow.outages import (
    OutageFlows,
    Responder,
    Response,
    State,
    States,
    solve_response,
)
from eciopf.models.results.examination import VERIFICATION_TOLERANCE
from eciopf.models.results.wording import quantity
from eciopf.models.solver_choice import Deadline
from eciopf.models.studies.security.analysis.actions import actions_of, moved_mw
from eciopf.models.studies.security.analysis.dc_response import (
    solve_dc_response,
    without_voltage_control,
)
from eciopf.models.studies.security.analysis.dispatch import Dispatch
from eciopf.models.studies.security.analysis.examination import (
    Examination,
    Optimised,
    SolverFailure,
    all_load,
    with_relief,
)
from eciopf.models.studies.security.analysis.finding import Finding, OutageStatus
from eciopf.models.studies.security.analysis.screen import Screen
from eciopf.models.studies.security.analysis.violations import (
    Levels,
    Limits,
    Violation,
    in_words,
    relief_violations,
)
from eciopf.models.verification import OperatingPoint
from eciopf.models.workers.job import Job

# Where the optimiser's state fails, a power flow is sought with more relief: at the least, it is
# singular.
_MORE_RELIEF = (1 + 1e-3, 1.02, 1.2, 2.0)
_HALVINGS = 10
# Fewer actions are worth this share more of a violation that cannot be removed.
_SAME_VIOLATION = 1e-3
_WAYS = {"shed": "shedding load of", "spill": "spilling output of"}


class Effort(Enum):
    """How far to go with an outage that the grid does not survive by itself."""

    RESPONSE = auto()  # no further than its own power flow
    SCREEN = auto()  # linear programs and power flows
    SOME_STATE = auto()  # an optimisation, if they find no state at all
    LEAST_VIOLATION = auto()
    LEAST_ACTIONS = auto()


class Outcome(NamedTuple):
    """After a collapse, the ``state`` has less demand by the ``relief``, in MW and MVAr by bus."""

    finding: Finding
    state: State
    relief: Complexes | None = None


class Analyst:
    def __init__(self, job: Job, dispatch: Dispatch) -> None:
        self.job, self.dispatch, self._rules = job, dispatch, dispatch.rules
        self._has_voltages = formulation_named(self._rules.formulation).has_voltages
        self.limits = Limits(dispatch)
        rules = dispatch.rules
        self._responder = Responder(
            *(dispatch.network, dispatch.topo, dispatch.point, rules.weights, rules.units_stop),
            band=rules.band if rules.is_corrective else None,
        )
        self._flows = OutageFlows(self._responder)

    @cached_property
    def _screen(self) -> Screen:
        return Screen(self.dispatch, self.limits)

    def response(self, outage: Outage) -> Response:
        response = self._responder.response(outage)
        return response if self._has_voltages else without_voltage_control(response)

    def covers(self, outage: Outage) -> bool:
        """Whether the dispatch has to survive the outage."""
        if self._rules.takes_every_outage or not (outage.branch or outage.bus):
            return True
        response = self._responder.response(outage)
        return response.split is None and bool(response.topo.bus_on.any())

    def natural(self, outage: Outage, thorough: bool = False) -> State:
        """The state in which nobody has acted. Only a ``thorough`` search shows a collapse."""
        if self._has_voltages:
            return next(self._flows.solve([outage], thorough=thorough))[0]
        return solve_dc_response(self.response(outage), self._rules)

    def analyse(
        self, outages: Sequence[Outage], effort: Effort, deadline: Deadline
    ) -> Iterator[Finding]:
        """A finding for each outage, in their order."""
        if not self._has_voltages:
            yield from (self.examine(outage, effort, deadline).finding for outage in outages)
            return
        for states in self._flows.solve(outages, thorough=self._is_thorough(effort)):
            for k, finding in enumerate(self._of_states(states)):
                if not (finding.is_final or effort is Effort.RESPONSE):
                    finding = self._go_on(
                        Outcome(finding, states[k]), effort, deadline, None
                    ).finding
                yield finding

    def examine(
        self, outage: Outage, effort: Effort, deadline: Deadline, known: Optimised | None = None
    ) -> Outcome:
        """``known`` is a corrective state whose violation is the least, such as that of a block."""
        state = self.natural(outage, self._is_thorough(effort))
        return self._from_natural(state, effort, deadline, known)

    def _from_natural(
        self, state: State, effort: Effort, deadline: Deadline, known: Optimised | None
    ) -> Outcome:
        outcome = Outcome(self.finding_of(state), state)
        return (
            outcome if outcome.finding.is_final else self._go_on(outcome, effort, deadline, known)
        )

    def _is_thorough(self, effort: Effort) -> bool:
        """Where operators act, an optimisation decides about an outage that is hard to solve."""
        return effort is Effort.LEAST_ACTIONS or not (
            self._rules.is_corrective or effort is Effort.RESPONSE
        )

    def _of_states(self, states: States) -> Iterator[Finding]:
        with np.errstate(all="ignore"):
            values = self.limits.values(Levels.of_states(states))
            violations, worst = self.limits.violations(values)
            before = self.dispatch.point.pg[:, None]
            output = states.p[: len(before)]
            moves = np.abs(output - before).sum(
                axis=0, where=(output != 0) | (states.q[: len(before)] != 0)
            )
        worst, moves = np.maximum(worst, states.mismatch), self.dispatch.network.base_mva * moves
        for k, (outage, loading) in enumerate(
            zip(states.outages, self.limits.loadings(values), strict=True)
        ):
            finding = Finding(
                outage.name,
                OutageStatus.COLLAPSES,
                states.causes[k],
                split=states.splits[k],
                is_final=False,
            )
            if states.solved[k]:
                finding = self._judged(
                    finding, violations[k], float(worst[k]), float(moves[k]), *loading
                )
            yield finding

    def finding_of(self, state: State) -> Finding:
        """That of a state in which nobody has acted."""
        finding = Finding(
            state.outage.name,
            OutageStatus.COLLAPSES,
            state.cause,
            split=state.split,
            is_final=False,
        )
        if not state.solved:
            return finding
        with np.errstate(all="ignore"):
            values = self.limits.values(Levels.of_state(state, self._rules))
            (violations,), (worst,) = self.limits.violations(values)
        worst = max(float(worst), state.mismatch)
        return self._judged(
            finding, violations, worst, moved_mw(state), *self.limits.loadings(values)[0]
        )

    def _judged(
        self,
        finding: Finding,
        violations: list[Violation],
        worst: float,
        moves: float,
        loading: float,
        branch: int | None,
    ) -> Finding:
        return finding._replace(
            status=OutageStatus.INSECURE if violations else OutageStatus.SECURE,
            cause=in_words(violations),
            violations=violations,
            max_violation=worst,
            loading=loading,
            branch=branch,
            redispatch=moves,
            is_final=not (violations and self._rules.leaves_a_choice),
        )

    def _go_on(
        self, natural: Outcome, effort: Effort, deadline: Deadline, known: Optimised | None
    ) -> Outcome:
        if effort is Effort.RESPONSE:
            return natural
        examination, state = Examination(self.job, self.dispatch, deadline), natural.state
        if not (
            state.solved
            or ((supplied := state.response.active.share_in_each()).all() and len(supplied))
        ):
            dark = np.isin(state.topo.island, np.flatnonzero(~supplied))
            return _final(_with_relief(natural, natural, dark * all_load(state)))
        if self._rules.leaves_a_choice:
            return self._correct(natural, effort, examination, known)
        if effort is Effort.SCREEN:
            return natural
        with suppress(SolverFailure):
            near, relief = examination.least_relief(natural.state)
            if near.mismatch < VERIFICATION_TOLERANCE:
                return _with_relief(natural, Outcome(self.finding_of(near), near), relief)
            for factor in _MORE_RELIEF:
                if (found := self._relieved(natural, factor * relief, near.point)).state.solved:
                    return found
        return natural if deadline.has_passed() else self._shed_evenly(natural)

    def _correct(
        self, natural: Outcome, effort: Effort, examination: Examination, known: Optimised | None
    ) -> Outcome:
        best, of_block = natural, self._of_block(natural, known)
        if (
            natural.state.solved
            and self._has_voltages
            and self._rules.is_corrective
            and (of_block is None or effort is Effort.LEAST_ACTIONS)
        ):
            with np.errstate(all="ignore"):
                state, is_least = self._screen.run(natural.state)
            best = self._after_actions(natural, state)
            if best.finding.is_secure and is_least:
                return _final(best)
        if not best.finding.is_secure:
            if not (found := of_block):
                if effort is Effort.SCREEN or (effort is Effort.SOME_STATE and best.state.solved):
                    return best
                try:
                    found = self._after_actions(natural, *examination.least_violation(best.state))
                except SolverFailure as failure:
                    return self._without_optimum(best, str(failure))
            # Only a collapse may shed load, so that has to be shown.
            if found.relief is not None and not self._is_thorough(effort):
                state = self.natural(natural.state.outage, thorough=True)
                if state.solved:
                    return self._from_natural(state, effort, examination.deadline, None)
            # An optimum is a local one, so the state that was there first may be better.
            best = min(found, best, key=lambda outcome: outcome.finding.mva)
        if effort is not Effort.LEAST_ACTIONS:
            return best
        for is_firm in (False, True)[: 1 + best.finding.is_secure]:
            with suppress(SolverFailure):
                state = examination.least_actions(best.state, is_firm)
                fewer = self._after_actions(natural, state, best.relief)
                if fewer.finding.mva <= (1 + _SAME_VIOLATION) * best.finding.mva:
                    return _final(fewer)
        return _final(best)

    def _of_block(self, natural: Outcome, known: Optimised | None) -> Outcome | None:
        """A block's state, unless it has shed load without a collapse, or could not with one."""
        if known is None or not known.state.mismatch < VERIFICATION_TOLERANCE:
            return None
        outcome = self._after_actions(natural, *known)
        if natural.state.solved:
            return outcome if outcome.relief is None else None
        return outcome if outcome.finding.is_secure or known.relief is not None else None

    def _after_actions(
        self, natural: Outcome, state: State, relief: Complexes | None = None
    ) -> Outcome:
        finding = self.finding_of(state)._replace(
            loading=natural.finding.loading,
            branch=natural.finding.branch,
            actions=actions_of(state),
            is_final=False,
        )
        if finding.violations:
            finding = finding._replace(cause=f"at best, {finding.cause}")
        return _with_relief(natural, Outcome(finding, state), relief, "leaves the least violation")

    def _without_optimum(self, best: Outcome, failure: str) -> Outcome:
        """With a penalty any state will do, and its violation is what the outage costs."""
        if self._rules.penalty is None:
            cause = f"the solver failed: {failure}"
            return best._replace(
                finding=best.finding._replace(status=OutageStatus.UNRESOLVED, cause=cause)
            )
        return _final(best) if best.state.solved else self._shed_evenly(best)

    def _relieved(
        self, natural: Outcome, relief: Complexes, start: OperatingPoint | None
    ) -> Outcome:
        response = with_relief(natural.state, relief).response
        if self._has_voltages:
            state = solve_response(response, start)
        else:
            state = solve_dc_response(response, self._rules)
        return _with_relief(natural, Outcome(self.finding_of(state), state), relief)

    def _shed_evenly(self, natural: Outcome) -> Outcome:
        """The same share of every load. If no share gives a power flow, all load is lost."""
        load, low, high = all_load(natural.state), 0.0, 1.0
        best = _with_relief(natural, natural, load)
        for _ in range(_HALVINGS):
            share = (low + high) / 2
            found = self._relieved(natural, share * load, best.state.point)
            best, low, high = (found, low, share) if found.state.solved else (best, share, high)
        return _final(best)


def _final(outcome: Outcome) -> Outcome:
    return outcome._replace(finding=outcome.finding._replace(is_final=True))


def _with_relief(
    natural: Outcome,
    relieved: Outcome,
    relief: Complexes | None,
    effect: str = "gives a power flow",
) -> Outcome:
    """The relief counts as violation, beside the limits that its state passes."""
    if relief is None or not relief.any():
        return relieved
    finding, network = relieved.finding, relieved.state.network
    needed = relief_violations(network, relief)
    mw = sum(violation.mva for violation in needed)
    sums = {way: sum(v.mva for v in needed if v.kind == kind) for kind, way in _WAYS.items()}
    remedy = " and ".join(f"{way} {quantity(size, 'MW')}" for way, size in sums.items() if size)
    remedy = (
        f"{remedy} {effect}" if relieved.state.solved else f"{quantity(mw, 'MW')} of load are lost"
    )
    finding = finding._replace(
        status=OutageStatus.COLLAPSES,
        cause=f"{natural.finding.cause}; {remedy}",
        violations=sorted([*needed, *finding.violations], key=lambda violation: -violation.mva),
        max_violation=float(np.fmax(finding.max_violation, mw / network.base_mva)),
        loading=natural.finding.loading,
        branch=natural.finding.branch,
    )
    return Outcome(finding, relieved.state, relief)
