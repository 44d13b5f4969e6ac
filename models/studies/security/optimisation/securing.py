"""The model of the outages that bind, with hard limits: solve it, and name those that conflict."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

from eciopf.cases.formats.outages.outage import Outage
from eciopf.models.diagnosis.findings import some
from eciopf.models.solver_choice import Deadline, Tee
from eciopf.models.solving import Verdict
from eciopf.models.studies.security.analysis.analyst import Analyst
from eciopf.models.studies.security.analysis.blocks import load_point
from eciopf.models.studies.security.analysis.finding import Finding, OutageStatus
from eciopf.models.studies.security.analysis.response import settle
from eciopf.models.studies.security.analysis.violations import largest_excess
from eciopf.models.studies.security.optimisation.joint_model import JointModel
from eciopf.models.studies.security.optimisation.least_violation import (
    LeastViolation,
    least_violation,
)
from eciopf.models.studies.security.optimisation.optimum import Optimum, read_optimum, solve_joint
from eciopf.solvers import Status

# A model without a solution takes long to fail. After so many iterations, and a few more than the
# last optimum took, feasibility is tested.
_PATIENCE, _SLACK = 40, 10
_MOST_NAMED = 10


class Securing:
    """Holds the ``optimum`` for the outages that were added and not set ``aside``."""

    def __init__(self, joint: JointModel, plain: Optimum, deadline: Deadline, tee: Tee) -> None:
        self._joint, self._deadline, self._tee = joint, deadline, tee
        self.aside: dict[str, Finding] = {}
        self._aside_for_good: set[str] = set()
        self._keep(plain)

    @property
    def names(self) -> list[str]:
        return list(self._joint.outages)

    def add(self, outages: Sequence[Outage]) -> None:
        """Secure more outages, each of which some dispatch survives.

        After a failure only the first is tried further, and the others are simply not added.
        """
        joint, before = self._joint, self.names
        for outage in outages:
            joint.add(self.analyst.natural(outage), self.optimum.dispatch)
        while new := [name for name in self.names if name not in before]:
            if self._accept(self._solve(is_patient=False)):
                return
            least = self._least(self.names, is_rough=True)
            if least.fails and (conflict := self._conflict(least, new)):
                self._set_aside(conflict)
            else:
                self._restart(least)
                if self._accept(verdict := self._solve(diagnose=len(new) == 1)):
                    return
                if len(new) == 1:
                    self._set_aside(self._failure(new[0], verdict))
                for name in new[1:]:
                    joint.remove(name)
            self._restart(None)
        if self.names != before:
            self._accept(self._solve())

    def _set_aside(self, finding: Finding) -> None:
        """Those that had to give way to this outage get another chance."""
        self._joint.remove(finding.name)
        for name in self._displaced_by(finding.name):
            del self.aside[name]
            self._aside_for_good.add(finding.name)  # or two outages could take turns for ever
        self.aside[finding.name] = finding

    def _displaced_by(self, name: str) -> list[str]:
        return [
            finding.name
            for finding in self.aside.values()
            if name in finding.conflicts_with and finding.name not in self._aside_for_good
        ]

    def _solve(self, diagnose: bool = False, is_patient: bool = True) -> Verdict:
        patience = (
            None if is_patient else max(_PATIENCE, (self.optimum.base.iterations or 0) + _SLACK)
        )
        verdicts = []

        def solve() -> bool:
            verdicts.append(solve_joint(self._joint, self._deadline, self._tee, diagnose, patience))
            return verdicts[-1].status is Status.OPTIMAL

        settle(solve, self._joint.revise)
        return verdicts[-1]

    def _accept(self, verdict: Verdict) -> bool:
        if verdict.status is not Status.OPTIMAL:
            return False
        if (found := read_optimum(self._joint, verdict)).base.optimal:
            self._keep(found)
        return found.base.optimal

    def _keep(self, optimum: Optimum) -> None:
        self.optimum, self._values = optimum, self._joint.values()
        self.analyst = Analyst(self._joint.job, optimum.dispatch)

    def _least(
        self, names: Sequence[str], afresh: bool = False, is_rough: bool = False
    ) -> LeastViolation:
        outages = [self._joint.outages[name] for name in names]
        return least_violation(self.analyst, outages, self._deadline, afresh, is_rough)

    def _restart(self, least: LeastViolation | None) -> None:
        """Start from the least violation's point, or from the last optimum if there is none."""
        joint, dispatch = self._joint, self.optimum.dispatch
        joint.restore(self._values)
        if least and not least.failure:
            dispatch, states = least.dispatch, least.states
            load_point(joint.model, dispatch.point, dispatch.topo)
        else:
            states = list(map(self.analyst.natural, joint.outages.values()))
        for state in states:
            joint.remove(state.outage.name)
            joint.add(state, dispatch)

    def _conflict(self, rough: LeastViolation, new: Sequence[str]) -> Finding | None:
        """One member of a set that cannot be survived, although each smaller set can.

        The ``rough`` answer for all outages points to the members. Another start confirms them.
        """
        weight = dict(zip(self.names, rough.sensitivities, strict=True))
        ranked = sorted(self.names, key=lambda name: -weight[name])

        @cache
        def failing(*few: str) -> LeastViolation | None:
            if len(few) < 2 or set(few).isdisjoint(new):
                return None
            return least if (least := self._least(few, afresh=True)).fails else None

        # An outage to whose load the violation is not sensitive has hardly any part in it.
        involved = sum(share > 1e-4 * weight[ranked[0]] for share in weight.values())
        counts = (*range(2, involved + 1), len(ranked))
        members = next((ranked[:count] for count in counts if failing(*ranked[:count])), [])
        for name in members[::-1]:
            if failing(*(rest := [other for other in members if other != name])):
                members = rest
        if (again := failing(*members)) is None:
            return None
        worst = max(again.violations, key=lambda found: sum(violation.mva for violation in found))
        where = members[again.violations.index(worst)]
        # To secure the most outages, the one with a part in the most conflicts has to give way.
        # Of new ones, that is likeliest to be the one with the largest sensitivity.
        members.sort(key=lambda name: (len(self._displaced_by(name)), name in new, weight[name]))
        cause = (
            f"it can be survived, but not together with {some(members[:-1], _MOST_NAMED)}: "
            f"at best, after {where}, {worst[0]}"
        )
        largest = largest_excess(worst, again.dispatch.network)
        return Finding(
            members[-1], OutageStatus.UNRESOLVED, cause, worst, largest, conflicts_with=members[:-1]
        )

    def _failure(self, name: str, verdict: Verdict) -> Finding:
        others = [other for other in self.names if other != name]
        if verdict.status is Status.INFEASIBLE and verdict.diagnosis and others:
            cause = f"it can be survived, but not together with {some(others, _MOST_NAMED)}"
            return Finding(name, OutageStatus.UNRESOLVED, cause, conflicts_with=others)
        reason = (
            "its answer was not verified" if verdict.status is Status.OPTIMAL else verdict.message
        )
        cause = f"it can be survived, but the solver failed on the model that secures it: {reason}"
        return Finding(name, OutageStatus.UNRESOLVED, cause)
