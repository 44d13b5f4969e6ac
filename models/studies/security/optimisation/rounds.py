"""The study with hard limits: analyse the outages, secure the worst, and repeat."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Sequence
from itertools import chain

from eciopf.cases.formats.outages.outage import Outage
from eciopf.models.solver_choice import Tee
from eciopf.models.studies.security.analysis.analyst import Effort
from eciopf.models.studies.security.analysis.finding import Finding, OutageStatus, unresolved
from eciopf.models.studies.security.analysis.passes import Passes
from eciopf.models.studies.security.optimisation.joint_model import JointModel
from eciopf.models.studies.security.optimisation.least_violation import at_any_dispatch
from eciopf.models.studies.security.optimisation.optimum import Optimum
from eciopf.models.studies.security.optimisation.securing import Securing
from eciopf.models.studies.security.optimisation.selection import Selection


class Rounds:
    """``findings`` are those at the present dispatch. What is ``dropped`` holds at any dispatch."""

    def __init__(
        self, joint: JointModel, plain: Optimum, passes: Passes, outages: Sequence[Outage], tee: Tee
    ) -> None:
        self._securing, self._passes = Securing(joint, plain, passes.deadline, tee), passes
        self._outages = {outage.name: outage for outage in outages}
        self._selection, self._securable = Selection(), set[str]()
        self.findings: dict[str, Finding] = {}
        self.dropped: ChainMap[str, Finding] = ChainMap({}, self._securing.aside)
        self.sense, self.count, self.failure = joint.sense, 1, ""

    @property
    def optimum(self) -> Optimum:
        return self._securing.optimum

    def run(self) -> None:
        while not self._passes.deadline.has_passed():
            if not (worst := self._next_to_secure()):
                break
            before, findings, self.findings = self.optimum, self.findings, {}
            try:
                self._securing.add(worst)
            finally:
                if self.optimum is before:
                    self.findings = findings
                else:
                    self.count += 1

    def _next_to_secure(self) -> list[Outage]:
        """Those that have a block are known to pass, but for an error, so they come last."""
        modelled = [self._outages[name] for name in self._securing.names]
        others = [
            o
            for o in self._outages.values()
            if o.name not in self._securing.names and o.name not in self.dropped
        ]
        unknown = [outage for outage in others if outage.name not in self.findings]
        failed = [outage for outage in others if self._fails(outage.name)]
        lots = self._passes.worst_first(
            self.optimum.dispatch, unknown, self._title(Effort.SCREEN), self.findings
        )
        return next(filter(None, map(self._worst_of, chain([failed], lots, [modelled]))), [])

    def _fails(self, name: str) -> bool:
        return name in self.findings and not self.findings[name].is_secure

    def _analyse(self, names: Sequence[str], effort: Effort) -> None:
        """An outage with a block has its state already."""
        optimum, passes = self.optimum, self._passes
        for name in filter(optimum.blocks.__contains__, names):
            known = optimum.blocks[name].optimised
            outcome = self._securing.analyst.examine(
                self._outages[name], effort, passes.deadline, known
            )
            self.findings[name] = outcome.finding
        others = [self._outages[name] for name in names if name not in optimum.blocks]
        passes.analyse(optimum.dispatch, others, effort, self._title(effort), self.findings)

    def _title(self, effort: Effort) -> str:
        return f"round {self.count}, {'screening' if effort is Effort.SCREEN else 'examining'}"

    def _worst_of(self, outages: list[Outage]) -> list[Outage]:
        """Those to secure next. Each fails at this dispatch, and another dispatch survives it."""
        listed, passes = [outage.name for outage in outages], self._passes
        self._analyse([name for name in listed if name not in self.findings], Effort.SCREEN)
        in_model = set(self._securing.names)
        suspects = [self.findings[n] for n in listed if self._fails(n) and n not in self.dropped]
        width = 1
        while suspects and not passes.deadline.has_passed():
            leaders = self._selection.leaders(suspects, len(in_model), width)
            known = [f.name for f in leaders if f.name in self._securable]
            if self.optimum.dispatch.rules.leaves_a_choice:
                self._analyse(known, Effort.LEAST_VIOLATION)
            new, verdicts = (
                [self._outages[f.name] for f in leaders if f.name not in known],
                dict[str, Finding](),
            )
            passes.run(
                self.optimum.dispatch,
                new,
                at_any_dispatch,
                self._title(Effort.LEAST_VIOLATION),
                verdicts,
            )
            for name, verdict in verdicts.items():
                if verdict.is_secure:
                    self.findings[name] = verdict
                elif verdict.status is OutageStatus.INSECURE:
                    self._securable.add(name)
                else:
                    self.dropped[name] = verdict
            failing = [f for f in leaders if self._fails(f.name) and f.name in self._securable]
            for name in in_model.intersection(finding.name for finding in failing):
                cause = "the state that the solver found for it did not pass verification"
                self.dropped[name] = unresolved(self._outages[name], cause)
            if failing := [finding for finding in failing if finding.name not in in_model]:
                return [
                    self._outages[name] for name in self._selection.choose(failing, len(in_model))
                ]
            tried = {finding.name for finding in leaders}
            suspects, width = [f for f in suspects if f.name not in tried], 2 * width
        return []
