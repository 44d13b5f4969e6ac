"""One study from its dispatch to its result: analyse, optimise, and report."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from eciopf.cases import CaseError
from eciopf.cases.formats.outages.outage import Outage
from eciopf.models.diagnosis.findings import some
from eciopf.models.formulation.block import OpfModel
from eciopf.models.formulation.spec import Spec
from eciopf.models.results.solution import Solution
from eciopf.models.results.wording import quantity
from eciopf.models.solver_choice import Tee
from eciopf.models.studies.security.analysis.analyst import Analyst, Effort
from eciopf.models.studies.security.analysis.base_case import base_case, base_violations
from eciopf.models.studies.security.analysis.dispatch import Dispatch, make_dispatch
from eciopf.models.studies.security.analysis.finding import Finding, OutageStatus, unresolved
from eciopf.models.studies.security.analysis.passes import Passes
from eciopf.models.studies.security.analysis.violations import Violation, in_words
from eciopf.models.studies.security.optimisation.joint_model import JointModel
from eciopf.models.studies.security.optimisation.optimum import Optimum, read_optimum, solve_joint
from eciopf.models.studies.security.optimisation.penalised import Penalised
from eciopf.models.studies.security.optimisation.rounds import Rounds
from eciopf.models.studies.security.report.after import StatesAfter, solution_of
from eciopf.models.studies.security.report.entries import entry_of, violation_entry
from eciopf.models.studies.security.report.shortfalls import shortfalls
from eciopf.models.studies.security.report.summary import RulesEntry
from eciopf.models.studies.security.result import SecureSolution
from eciopf.models.studies.security.rules import Rules

# So many dropped outages get a warning each.
_MOST_WARNINGS = 5


def _survival(statuses: Counter[str]) -> str:
    secure, count, splits = statuses["secure"], statuses.total(), statuses["splits_network"]
    share = "all" if secure == count else f"only {secure} of the" if secure else "none of the"
    others = f", and {splits} of the others split the network" * bool(splits)
    return f"the dispatch survives {share} {count} outages{others}"


@dataclass(eq=False)
class Study:
    """Ctrl-C ends the work, and the result then holds what is known."""

    rules: Rules
    outages: Sequence[Outage]
    passes: Passes
    warnings: list[str]
    began: float
    _is_interrupted: bool = field(default=False, init=False)

    def check(self, spec: Spec) -> SecureSolution:
        """Analyse the case's own dispatch."""
        rules, findings = self.rules, dict[str, Finding]()
        point, status, message, notes = base_case(spec, rules)
        with np.errstate(all="ignore"):
            base = solution_of(spec.network, spec.topo, point, rules, math.nan)
        base = replace(base, warnings=[*spec.warnings, *notes])
        if status != "converged":
            failed = f"the power flow of the case's set points failed: {message}"
            return self._without_dispatch(
                replace(base, status=status, message=failed, max_violation=math.inf)
            )
        violations, worst = base_violations(spec, point, rules)
        base = replace(base, max_violation=worst)
        if violations:
            base = replace(base, status="infeasible", message=in_words(violations))
            self.warnings.append(f"the dispatch passes limits before any outage: {base.message}")
        optimum = Optimum(base, make_dispatch(spec.network, spec.topo, point, rules), {})
        try:
            self._complete(optimum, findings)
        except KeyboardInterrupt:
            self._is_interrupted = True
        result = self._result(optimum, findings, "checked", violations)
        return replace(result, objective=result.objective + result.penalty_cost)

    def secure(self, model: OpfModel, tee: Tee) -> SecureSolution:
        """Find the best dispatch of the model."""
        plain, search = self._search(model, tee)
        if search is None:
            return self._without_dispatch(plain.base)
        try:
            search.run()
            self._complete(search.optimum, search.findings)
        except KeyboardInterrupt:
            self._is_interrupted = True
        findings = search.findings | self._dropped(search.dropped, search.findings)
        optimum = search.optimum._replace(base=self._with_regulation(search.optimum))
        result = self._result(optimum, findings, "optimal", [], search.failure)
        total = optimum.base.objective + search.sense * result.penalty_cost
        return replace(
            result,
            objective=total,
            plain_objective=plain.base.objective,
            security_cost=search.sense * (total - plain.base.objective) + 0.0,
            plain_pg=plain.base.gen["pg"].tolist(),
            statistics=result.statistics | {"rounds": search.count, "blocks": len(optimum.blocks)},
        )

    def best_dispatch(self, model: OpfModel) -> Dispatch:
        """The optimum alone, without a result. Raises ``CaseError`` if there is none."""
        plain, search = self._search(model, False)
        if search is None:
            raise CaseError(f"there is no dispatch before any outage: {plain.base.message}")
        search.run()
        return search.optimum.dispatch

    def _search(self, model: OpfModel, tee: Tee) -> tuple[Optimum, Rounds | Penalised | None]:
        """The plain optimum, and the search that starts from it if there is one."""
        joint, passes = JointModel(self.passes.job, model, self.rules), self.passes
        plain = read_optimum(joint, solve_joint(joint, passes.deadline, tee, diagnose=True))
        if not plain.base.optimal:
            return plain, None
        covered = list(filter(Analyst(passes.job, plain.dispatch).covers, self.outages))
        method = Rounds if self.rules.penalty is None else Penalised
        return plain, method(joint, plain, passes, covered, tee)

    def _complete(self, optimum: Optimum, findings: dict[str, Finding]) -> None:
        """Give every outage its final finding at this dispatch, with its least actions."""
        passes, effort = self.passes, Effort.LEAST_ACTIONS
        left = [o for o in self.outages if o.name not in findings or not findings[o.name].is_final]
        modelled = [outage for outage in left if outage.name in optimum.blocks]
        analyst = Analyst(passes.job, optimum.dispatch) if modelled else None
        for outage in modelled:
            if analyst and not passes.deadline.has_passed():
                known = optimum.blocks[outage.name].optimised
                findings[outage.name] = analyst.examine(
                    outage, effort, passes.deadline, known
                ).finding
        others = [outage for outage in left if outage.name not in optimum.blocks]
        passes.analyse(optimum.dispatch, others, effort, "analysing", findings)

    def _dropped(
        self, verdicts: Mapping[str, Finding], present: Mapping[str, Finding]
    ) -> dict[str, Finding]:
        """The verdicts on the outages that the dispatch was not made to survive, and does not."""
        found, warnings = {}, []
        for name, verdict in verdicts.items():
            if (now := present.get(name)) is None or not now.is_secure:
                found[name] = verdict
            if now is not None and now.violations:
                fares = f"at the dispatch returned its violation is {quantity(now.mva, 'MVA')}"
                found[name] = verdict._replace(
                    loading=now.loading,
                    branch=now.branch,
                    split=now.split,
                    at_dispatch=now.violations,
                )
                warnings.append(
                    (now.mva, f"{name} is dropped from the problem; {fares}: {now.cause}")
                )
        advice = "with --penalty it would stay in the problem"
        warnings.sort(reverse=True)
        self.warnings += (f"{text}; {advice}" for _, text in warnings[:_MOST_WARNINGS])
        if rest := warnings[_MOST_WARNINGS:]:
            self.warnings.append(
                f"{len(rest)} more outages are dropped, with violations of up to "
                f"{quantity(rest[0][0], 'MVA')} at the dispatch returned; see --penalty"
            )
        return found

    def _with_regulation(self, optimum: Optimum) -> Solution:
        """The solved case says which units hold a voltage, so that it passes its own check."""
        base, kinds = optimum.base, optimum.dispatch.network.bus.type
        if len(changed := base.network.bus.id[kinds != base.network.bus.type]):
            self.warnings.append(
                f"the units at bus {some(changed.tolist())}, of type 1, have a range of Q, so they "
                "are taken to hold their voltage, and the result has type 2 there; to keep a Q "
                "fixed, set its limits equal"
            )
        return replace(
            base, network=replace(base.network, bus=replace(base.network.bus, type=kinds))
        )

    def _ending(
        self, findings: Sequence[Finding], if_resolved: str, failure: str, statuses: Counter[str]
    ) -> tuple[str, str]:
        """The status and the message."""
        left = [finding for finding in findings if finding.status is OutageStatus.UNRESOLVED]
        survives = _survival(statuses)
        if self._is_interrupted:
            return "interrupted", f"{len(left)} of the {len(findings)} outages have no verdict yet"
        if conflicts := [[*f.conflicts_with, f.name] for f in left if f.conflicts_with]:
            more = f"; there are {len(conflicts)} such conflicts" * (len(conflicts) > 1)
            return "infeasible", (
                f"the outages {some(conflicts[0], 10)} can each be survived, but not together{more}"
            )
        is_late = self.passes.deadline.has_passed()
        if left:
            status = "time_limit" if is_late else "unresolved"
            return status, f"{some([f.name for f in left])} could not be decided: {left[0].cause}"
        if is_late and if_resolved == "optimal":
            return "time_limit", f"{survives}, but time ran out before it was shown to be the best"
        if failure:
            return "feasible", f"{survives}, but a better one may exist, since {failure}"
        return if_resolved, survives

    def _without_dispatch(self, base: Solution) -> SecureSolution:
        cause = "there is no dispatch to check it against"
        findings = [unresolved(outage, cause) for outage in self.outages]
        result = self._assembled(base, None, findings, [])
        return replace(
            result,
            status=base.status,
            message=f"before any outage: {base.message}",
            objective=math.nan,
        )

    def _result(
        self,
        optimum: Optimum,
        known: Mapping[str, Finding],
        if_resolved: str,
        before: list[Violation],
        failure: str = "",
    ) -> SecureSolution:
        cause = (
            "the study was interrupted" if self._is_interrupted else "the time limit was reached"
        )
        findings = []
        for outage in self.outages:
            finding = known.get(outage.name) or unresolved(outage, cause)
            # A search that ended early has not shown that an outage fails.
            is_open = not finding.is_final and finding.status in (
                OutageStatus.INSECURE,
                OutageStatus.COLLAPSES,
            )
            findings.append(
                finding._replace(status=OutageStatus.UNRESOLVED, cause=cause)
                if is_open
                else finding
            )
        for k, outage in enumerate(() if self.rules.takes_every_outage else self.outages):
            if findings[k].split is not None:
                listed = [*shortfalls(optimum.dispatch, outage), *findings[k].violations]
                findings[k] = findings[k]._replace(violations=listed)
        result = self._assembled(optimum.base, optimum, findings, before)
        statuses = Counter(entry["status"] for entry in result.contingencies)
        status, message = self._ending(findings, if_resolved, failure, statuses)
        return replace(result, status=status, message=message)

    def _assembled(
        self,
        base: Solution,
        optimum: Optimum | None,
        findings: Sequence[Finding],
        before: list[Violation],
    ) -> SecureSolution:
        rules, job, blocks = self.rules, self.passes.job, optimum.blocks if optimum else {}
        entries = [
            entry_of(outage, finding, blocks.get(outage.name), job.network, rules)
            for outage, finding in zip(self.outages, findings, strict=True)
        ]
        return SecureSolution(
            status="",
            message="",
            objective=base.objective,
            plain_objective=math.nan,
            security_cost=math.nan,
            base=base,
            contingencies=entries,
            rules=RulesEntry(
                redispatch=rules.redispatch,
                emergency_rating=rules.emergency_rating,
                preventive=rules.preventive,
                penalty=rules.penalty,
                emergency_voltage=rules.emergency_voltage,
            ),
            statistics=dict(self.passes.counts),
            seconds={"total": time.perf_counter() - self.began},
            warnings=[*base.warnings, *rules.warnings, *self.warnings],
            base_violations=list(map(violation_entry, before)),
            _after=StatesAfter(job, optimum, {outage.name: outage for outage in self.outages}),
        )
