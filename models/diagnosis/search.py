"""``diagnose``: why a model has no solution, in the user's terms."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import islice
from typing import NamedTuple

from pyomo.contrib.solver.common.results import Results, TerminationCondition
from pyomo.core import Constraint, Var
from pyomo.core.base.block import BlockData

from eciopf.cases.loading import CaseLike
from eciopf.models.bound.proofs import is_proven_infeasible
from eciopf.models.diagnosis.advice import explain
from eciopf.models.diagnosis.bounds import bounds_of
from eciopf.models.diagnosis.elastic import (
    CONSTRAINTS,
    INJECTION,
    LIMITS,
    NOISE,
    SHEDDING,
    ElasticModel,
    level,
)
from eciopf.models.diagnosis.findings import Diagnosis, Finding, make_diagnosis, opf_blocks
from eciopf.models.diagnosis.proofs import crossed_bounds, prove_infeasible
from eciopf.models.diagnosis.starts import Point, Starts
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.opf import build_opf
from eciopf.models.solver_choice import Deadline, SolverLike, Tee, make_solver, tuning
from eciopf.solvers import ModelError
from eciopf.solvers.garbage import paused_gc
from eciopf.solvers.plugins.solvers import NLPSolver

_ALONE = (CONSTRAINTS, LIMITS, SHEDDING)
_COMBINED = "combined"
# A model with more free variables than this gets fewer starts.
_LARGE = 2000
# Two starts have led to the same least violation if it differs by less than this share.
_SAME = 1e-2
# A least violation below this, in p.u., may be no more than the error of its own solve.
_DOUBTFUL = 1e-4
_NO_TIME = "the time limit was reached"


class Conclusion(NamedTuple):
    """``point`` is feasible, or so nearly feasible that the solver should try it."""

    diagnosis: Diagnosis
    point: Point | None = None


class _Relaxation(NamedTuple):
    """One local minimum of the violation. It has no findings if its point is feasible."""

    violation: float
    findings: list[Finding]
    start: Point
    point: Point


def diagnose(
    model: BlockData | CaseLike,
    solver: SolverLike = "pcipa",
    *,
    options: Mapping[str, object] | None = None,
    tee: Tee = False,
) -> Diagnosis:
    """Say why a model (or a case) is infeasible, or that it is not. The model is not changed.

    Args:
        model: A model from ``build_opf``, one that holds blocks from ``declare_opf``, or a case.
        solver: The solver for the search, as in ``solve_opf``.
        options: The solver's options. A ``time_limit`` covers all of the solves.
        tee: Whether to show the solver's log, or the streams to write it to.

    Returns:
        A dictionary with the ``cause``, whether it is ``certain``, a ``summary`` in words and the
        ``items`` that are involved. docs/diagnosis.md describes them.

    Raises:
        CaseError: If the case or the solver's name is not valid.
        OptionError: If the solver does not accept an option.
        ModelError: If the model holds something that the solver cannot differentiate.
    """
    make_solver(solver)
    deadline = Deadline(options := options or {})
    if not isinstance(model, BlockData):
        model = build_opf(model, objective="losses")
    return find_cause(model, Starts(model), solver, options, deadline, tee).diagnosis


def find_cause(
    model: BlockData,
    starts: Starts,
    solver: SolverLike,
    options: Mapping[str, object],
    deadline: Deadline,
    tee: Tee = False,
    remedies: bool = True,
) -> Conclusion:
    """The diagnosis, with a point to go on from.

    Without ``remedies``, none is tried alone, and no proof is sought in the convex relaxation.
    """
    with paused_gc():
        if proof := crossed_bounds(model) or prove_infeasible(model):
            return Conclusion(proof)
        if _is_feasible(model):
            return _feasible(starts.read())
        if deadline.has_passed():
            return _unknown(_NO_TIME)
        found = _Search(model, starts, solver, options, deadline, tee).run(remedies)
        if not remedies or found.diagnosis["cause"] == "feasible":
            return found
        return found._replace(diagnosis=with_proof(found.diagnosis, model, deadline))


def with_proof(found: Diagnosis, model: BlockData, deadline: Deadline) -> Diagnosis:
    """The diagnosis as a certain one, if the model's convex relaxation is infeasible too."""
    if deadline.has_passed() or not is_proven_infeasible(model, deadline):
        return found
    if any(formulation_of(block.spec).has_voltages for block in opf_blocks(model)):
        verdict = "infeasible, as even its convex relaxation has no solution"
    else:
        verdict = "infeasible in the DC model"
    if found["cause"] == "unknown":
        return make_diagnosis("relaxation", verdict, certain=True)
    summary = found["summary"].replace("locally infeasible", verdict, 1)
    return found | {"summary": summary, "certain": True}


def _is_feasible(model: BlockData) -> bool:
    """Whether the model's present values meet every constraint and bound."""
    return all(
        bound.sign * (level(member if member.ctype is Var else member.body) - bound.number) < NOISE
        for member in model.component_data_objects((Constraint, Var), active=True)
        for bound in bounds_of(member)
    )


def _feasible(point: Point) -> Conclusion:
    summary = "the case is feasible: a point that meets every constraint was found"
    return Conclusion(make_diagnosis("feasible", summary, certain=True), point)


def _unknown(reason: str) -> Conclusion:
    return Conclusion(make_diagnosis("unknown", f"the cause is not known: {reason}"))


class _Search:
    """First everything may give way, which decides feasibility; then each remedy alone."""

    def __init__(
        self,
        model: BlockData,
        starts: Starts,
        solver: SolverLike,
        options: Mapping[str, object],
        deadline: Deadline,
        tee: Tee,
    ) -> None:
        self._plugin, self._deadline, self._tee = make_solver(solver), deadline, tee
        self._options = tuning(self._plugin, {"tol": 1e-7, "max_iter": 300}) | dict(options)
        # Other solvers may take only a linear objective.
        is_pulled = isinstance(self._plugin, NLPSolver)
        self._elastic, self._starts = ElasticModel(model, next(iter(starts)), is_pulled), starts
        self._obstacles: list[Finding] = []

    def run(self, remedies: bool) -> Conclusion:
        least = self._least_violation()
        if least is None:
            failed = "the search for the least violation failed too, from every start"
            return _unknown(_NO_TIME if self._deadline.has_passed() else failed)
        if not least.findings:
            return _feasible(least.point)
        ways: dict[str, list[Finding]] = {}
        for remedy in _ALONE:
            if all(item.remedy == remedy for item in least.findings):
                ways[remedy] = least.findings
            elif remedies and self._may_help(remedy):
                if (alone := self._relax([remedy], least.start)) is None:
                    continue
                if not alone.findings:
                    return _feasible(alone.point)
                ways[remedy] = alone.findings
        diagnosis = explain(ways or {_COMBINED: least.findings}, self._obstacles)
        return Conclusion(diagnosis, least.point if least.violation < _DOUBTFUL else None)

    def _may_help(self, remedy: str) -> bool:
        """The user's constraints cannot, if none of them had a multiplier."""
        return remedy in self._elastic.remedies and (remedy != CONSTRAINTS or bool(self._obstacles))

    def _least_violation(self) -> _Relaxation | None:
        """The best of several starts. None if all failed, or if time ran out before the second.

        The violation is not convex, so one local minimum above zero shows little. The search ends
        early only if the first starts all agree. A user's nonlinear constraints, such as relaxed
        binaries, can have many local minima, so with them every start is tried.
        """
        most = 4 if len(self._starts.given) > _LARGE else 8
        enough = most if self._elastic.has_nonlinear_additions else 2
        found: list[_Relaxation] = []
        for start in islice(self._starts, most):
            if relaxation := self._relax((*_ALONE, INJECTION), start):
                if not relaxation.findings:
                    return relaxation
                found.append(relaxation)
            if self._deadline.has_passed() and len(found) < 2:
                return None
            sizes = [r.violation for r in found]
            is_settled = len(found) >= enough and max(sizes) <= (1 + _SAME) * min(sizes)
            if is_settled or self._deadline.has_passed():
                break
        return min(found, key=lambda r: r.violation, default=None)

    def _relax(self, remedies: Collection[str], start: Point) -> _Relaxation | None:
        """The least use of these remedies that makes the model feasible; None if none is found."""
        if self._deadline.has_passed():
            return None
        elastic = self._elastic
        try:
            results = self._solve(remedies, start)
        except ModelError:
            # A fixed variable may stand where a free one cannot, as a factor on a maximum.
            if not elastic.keep_fixed():
                raise
            results = self._solve(remedies, start)
        if results.termination_condition is TerminationCondition.interrupted:
            raise KeyboardInterrupt
        if results.termination_condition is not TerminationCondition.convergenceCriteriaSatisfied:
            return None
        self._obstacles += elastic.obstacles(results.solution_loader)
        return _Relaxation(elastic.violation(), elastic.findings(), start, elastic.point())

    def _solve(self, remedies: Collection[str], start: Point) -> Results:
        self._elastic.prepare(remedies, start)
        options = self._deadline.limit(self._options)
        return self._plugin.solve(self._elastic.model, solver_options=options, tee=self._tee)
