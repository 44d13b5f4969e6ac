"""The study with a penalty: every outage stays in the problem, and its violation has a price.

Each round analyses all outages, gives the worst a block with soft limits, and solves the model
from the states that the analysis found. So every round starts at a feasible point, and every
dispatch on the way is judged by its true objective.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from pyomo.core import Var, quicksum, value

from eciopf.cases import Network
from eciopf.cases.formats.outages.outage import Outage
from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.topology import Mask
from eciopf.models.formulation.block import OpfBlock, Term
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.power_flow.outages import State
from eciopf.models.power_flow.outages.single import unit_output
from eciopf.models.results.examination import VERIFICATION_TOLERANCE
from eciopf.models.results.wording import quantity
from eciopf.models.solver_choice import Tee
from eciopf.models.studies.security.analysis.analyst import Analyst, Effort, Outcome
from eciopf.models.studies.security.analysis.blocks import distance_moved, soften, with_limits_at
from eciopf.models.studies.security.analysis.examination import Relief
from eciopf.models.studies.security.analysis.finding import Finding, OutageStatus
from eciopf.models.studies.security.analysis.passes import Passes
from eciopf.models.studies.security.analysis.violations import Levels, Limits, Measure
from eciopf.models.studies.security.optimisation.joint_model import JointModel
from eciopf.models.studies.security.optimisation.optimum import (
    Optimum,
    largest_price,
    read_optimum,
    solve_joint,
)
from eciopf.models.studies.security.optimisation.selection import FIRST_BLOCKS, Selection
from eciopf.solvers import Status

_MOST_ROUNDS, _MOST_ITERATIONS = 30, 120
_WITH_A_POINT = (Status.OPTIMAL, Status.ITERATION_LIMIT)
# As shares of the objective: how closely the model must predict it for the search to be over,
# and the gain below which a round has stalled.
_AGREES, _STALLED = 1e-7, 2e-4
# A search that stalls further than this share from the prediction has not shown an optimum.
_MISSED = 5e-3
# A block has only the limits that are nearer than this: a share of a rating, p.u., and radians.
_NEAR = {Measure.FLOW: 0.25, Measure.VOLTAGE: 0.03, Measure.ANGLE: 0.1}
# A block may take this many times the relief that its outage needs at the present dispatch.
_MOST_RELIEF = 1.1
# So many rounds try to lead an outage out of its voltage collapse. Its block may shed load, at a
# price at which that is no cheap way to keep the limits.
_ESCAPES, _ESCAPE_PRICE = 1, 20.0
# The distance that a block's units move costs this share of the penalty. If the price of power is
# lower it is a share of that, so as not to hold back the dispatch.
_DISTANCE_SHARE = 1e-4


class _Round(NamedTuple):
    """``total`` is the true objective, to be minimised. ``values`` are the user's model's."""

    total: float
    optimum: Optimum
    values: list[float | None]
    findings: dict[str, Finding]
    outcomes: dict[str, Outcome]


class Penalised:
    """``optimum`` is the best dispatch so far, and ``findings`` are those that are known at it.

    ``failure`` says why the search ended early, if it did.
    """

    def __init__(
        self, joint: JointModel, plain: Optimum, passes: Passes, outages: Sequence[Outage], tee: Tee
    ) -> None:
        self._joint, self._passes, self._tee = joint, passes, tee
        self._outages = {outage.name: outage for outage in outages}
        self._penalty, self._plain = cast(float, joint.rules.penalty), plain.base
        price = largest_price((plain.base.bus["lmp_p"], plain.base.bus["lmp_q"]))
        self._distance_weight = _DISTANCE_SHARE * (min(price / self._penalty, 1.0) or 1.0)
        self._chosen: list[str] = []
        self._collapses: dict[str, Finding] = {}
        self._last_failure = ""
        self._objective: Term = 0.0
        self._near: dict[str, Mask] = {}
        self._escapes: Counter[str] = Counter()
        self.optimum, self.findings = plain, dict[str, Finding]()
        self.dropped: dict[str, Finding] = {}
        self.sense, self.count, self.failure = joint.sense, 1, ""

    def run(self) -> None:
        """Units are confined to their regimes once the rounds stall, or the solver fails."""
        best = latest = self._analyse(self.optimum, self.findings)
        selection, stalls, confined = Selection(), 0, self._joint.rules.is_corrective
        while not self._passes.deadline.has_passed():
            outside = (
                f for n, f in latest.findings.items() if f.violations and n not in self._chosen
            )
            self._chosen += (new := selection.choose(outside, len(self._chosen)))
            if not self._chosen:
                return
            if self.count == _MOST_ROUNDS:
                self.failure = f"the objective was still falling after {_MOST_ROUNDS} rounds"
                return
            solved, escaping = self._solve(latest, confined)
            if solved is None and escaping:
                self._escapes.update(dict.fromkeys(escaping, _ESCAPES))
            elif solved is None and not confined:
                confined = True
            elif solved is None:
                self.failure = self._last_failure
                return
            if solved is None:
                continue
            self.count += 1
            predicted = self.sense * value(self._objective)
            latest = self._analyse(solved, {})
            predicted += self._penalty * sum(
                f.mva
                for n, f in latest.findings.items()
                if n in self._chosen
                and n not in solved.blocks
                and f.status is OutageStatus.COLLAPSES
            )
            # A round that met an outage which needs a block may have left its objective unknown.
            size, gain = (
                abs(predicted),
                math.inf if math.isinf(best.total) else best.total - latest.total,
            )
            if gain > -_AGREES * size:
                best, self.optimum, self.findings = latest, latest.optimum, latest.findings
                self.failure = "" if solved.base.optimal else self._last_failure
            if abs(latest.total - predicted) <= _AGREES * size:
                return
            stalls += not (new or escaping) and gain < _STALLED * size
            if stalls > 3 or (stalls == 3 and not self._joint.rules.preventive):
                if (missed := best.total - predicted) > _MISSED * size:
                    self.failure = (
                        f"the search stalled {quantity(missed, self._plain.objective_unit)} "
                        "short of the objective that its model predicted"
                    )
                return
            if stalls == 3:
                latest, confined = best, True

    def _analyse(self, optimum: Optimum, findings: dict[str, Finding]) -> _Round:
        """A collapse is dear to measure, so without a block it keeps its first size for now."""
        passes, outcomes, title = self._passes, {}, f"round {self.count}"
        analyst = Analyst(passes.job, optimum.dispatch)
        for name in optimum.blocks:
            outcomes[name] = self._examine(analyst, optimum, name)
            findings[name] = outcomes[name].finding
        for name, finding in self._collapses.items():
            if name not in findings and not analyst.natural(self._outages[name]).solved:
                findings[name] = finding._replace(is_final=False)
        others = [outage for name, outage in self._outages.items() if name not in findings]
        failing = 0
        for lot in passes.worst_first(optimum.dispatch, others, title, findings):
            unknown = [outage for outage in lot if outage.name not in findings]
            passes.analyse(optimum.dispatch, unknown, Effort.SOME_STATE, title, findings)
            new = (findings.get(outage.name) for outage in lot if outage.name not in self._chosen)
            failing += sum(bool(finding and finding.violations) for finding in new)
            if failing >= FIRST_BLOCKS:  # enough for a round, which will move the dispatch
                break
        collapses = {n: f for n, f in findings.items() if f.status is OutageStatus.COLLAPSES}
        self._collapses = collapses | self._collapses
        # An outage whose analysis raised an error has no violation by which to compare dispatches.
        violation = math.fsum(f.mva for f in findings.values() if math.isfinite(f.mva))
        total = self.sense * optimum.base.objective + self._penalty * violation
        is_whole = len(findings) == len(self._outages) and not passes.deadline.has_passed()
        return _Round(
            total if is_whole else math.inf, optimum, self._joint.values(), findings, outcomes
        )

    def _examine(self, analyst: Analyst, optimum: Optimum, name: str) -> Outcome:
        known = optimum.blocks[name].optimised if name in optimum.blocks else None
        return analyst.examine(self._outages[name], Effort.SOME_STATE, self._passes.deadline, known)

    def _solve(self, start: _Round, confined: bool) -> tuple[Optimum | None, list[str]]:
        """The new optimum if there is one, and the outages that it tried to lead out of collapse.

        After that such an outage gets no block, since the equations are singular at its state.
        """
        joint, optimum = self._joint, start.optimum
        analyst, violations, escaping = Analyst(joint.job, optimum.dispatch), [], []
        joint.restore(start.values)
        for name in list(joint.outages):
            joint.remove(name)
        for name in self._chosen:
            is_given_up = self._escapes[name] >= _ESCAPES and name not in optimum.blocks
            if is_given_up and (
                name not in start.findings or start.findings[name].status is OutageStatus.COLLAPSES
            ):
                continue
            if name not in start.outcomes:
                start.outcomes[name] = self._examine(analyst, optimum, name)
            _, state, relief = start.outcomes[name]
            if state.solved and relief is not None and joint.rules.leaves_a_choice:
                violations.append(joint.add_with_relief(state, relief, analyst, confined))
            elif state.solved and (relief is None or _has_spent_reserve(state)):
                block = self._add(analyst, state, confined)
                violations += [soften(block, joint.rules)[0], scale_relief(block, relief)]
            elif state.solved and self._escapes[name] < _ESCAPES:
                escaping.append(name)
                block = self._add(
                    analyst, replace(state, response=analyst.response(state.outage)), confined
                )
                violations += [
                    soften(block, joint.rules)[0],
                    _ESCAPE_PRICE * Relief.allow(block).total(),
                ]
        self._escapes.update(escaping)
        self._objective = joint.penalise(violations)
        moved = quicksum(distance_moved(b, joint.rules) for b in joint.model.outage.values())
        joint.penalise([*violations, self._distance_weight * moved])
        verdict = solve_joint(joint, self._passes.deadline, self._tee, patience=_MOST_ITERATIONS)
        found = read_optimum(joint, verdict) if verdict.status in _WITH_A_POINT else None
        self._last_failure = f"the solver failed: {(found.base if found else verdict).message}"
        if found is None or not (
            found.base.optimal or found.base.max_violation < VERIFICATION_TOLERANCE
        ):
            return None, escaping
        if not found.base.optimal:  # the analysis will show whether this dispatch is better
            found = found._replace(base=replace(found.base, status="feasible"))
        units = {name: getattr(self._plain, name) for name in ("objective_unit", "price_unit")}
        base = replace(found.base, objective=float(value(joint.own_objective)), **units)
        return found._replace(base=base), escaping

    def _add(self, analyst: Analyst, state: State, confined: bool) -> OpfBlock:
        """Where operators choose, they would use every limit that a block lacks."""
        has_all = self._joint.rules.leaves_a_choice
        network = state.network if has_all else self._with_near_limits(state, analyst.limits)
        return self._joint.add(state, analyst.dispatch, network, confined)

    def _with_near_limits(self, state: State, limits: Limits) -> Network:
        """A limit that was near in some round stays, so that rounds cannot take turns."""
        with np.errstate(all="ignore"):
            excess = limits.excess(limits.values(Levels.of_state(state, self._joint.rules)))[:, 0]
        reach = np.array([_NEAR.get(measure, 0.0) for measure in Measure])[limits.measure]
        reach[limits.measure == Measure.FLOW] *= limits.upper[limits.measure == Measure.FLOW]
        name = state.outage.name
        near = self._near[name] = self._near.get(name, False) | (excess > -reach)
        buses = limits.rows[near & (limits.measure == Measure.VOLTAGE)]
        branches = limits.rows[near & np.isin(limits.measure, (Measure.FLOW, Measure.ANGLE))]
        return with_limits_at(state.network, buses, branches)


def _has_spent_reserve(state: State) -> bool:
    """Whether some island's units give all or as little as they can, within a thousandth."""
    units = state.response.active
    total = units.members @ unit_output(state.response, state.point)[0]
    return bool((np.minimum(units.most - total, total - units.least) < 1e-3 * np.abs(total)).any())


def scale_relief(block: OpfBlock, relief: Complexes | None) -> Term:
    """Let the block take another share of the relief that its network has. Returns its size."""
    if relief is None:
        return 0.0
    network = block.spec.network
    block.relief_share = share = Var(bounds=(0, _MOST_RELIEF), initialize=1.0)
    letters = "pq" if formulation_of(block.spec).has_voltages else "p"
    for row in np.flatnonzero(relief).tolist():
        for letter, part in zip(letters, (relief[row].real, relief[row].imag), strict=False):
            demand = block.component(f"{letter}_demand")[int(network.bus.id[row])]
            demand.set_value(demand.expr + float(part) / network.base_mva * (1 - share))
    sizes = np.abs(np.where(relief.real != 0, relief.real, relief.imag))
    return float(sizes.sum()) / network.base_mva * share
