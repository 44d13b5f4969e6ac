"""``solve_opf``: build, solve and verify in one call, and go on where the first try fails."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple, cast

from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.core.base.block import BlockData

from eciopf.cases import CaseError
from eciopf.cases.loading import CaseLike
from eciopf.models.diagnosis.findings import Diagnosis, make_diagnosis, opf_blocks
from eciopf.models.diagnosis.proofs import prove_infeasible
from eciopf.models.diagnosis.starts import Point, Starts
from eciopf.models.formulation.block import Customize, OpfModel
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.spec import spec_of
from eciopf.models.opf import build_opf
from eciopf.models.results.from_model import read_solutions
from eciopf.models.results.solution import Solution
from eciopf.models.results.wording import in_users_terms
from eciopf.models.solver_choice import (
    Deadline,
    Solver,
    SolverLike,
    Tee,
    check_options,
    make_solver,
    restart_options,
    tuning,
)
from eciopf.models.stepped import round_to_steps
from eciopf.solvers import Status
from eciopf.solvers.options import Options
from eciopf.solvers.plugins.last_solve import SolveRecord, keep_record, last_solve
from eciopf.solvers.plugins.solvers import PcipaSolver

# These say when the user's own solve is to stop, and may be why it failed.
_STOPPING_OPTIONS = ("tol", "max_iter", "stopping")
_FAILURES = (Status.INFEASIBLE, Status.NUMERICAL_FAILURE, Status.ITERATION_LIMIT)
# A restart can cost as much as the solve that failed, so there are few.
_MOST_RESTARTS = 2
_SHARPER = {"tol": 1e-9, "max_iter": 10, "warm_start": True}
_GAVE_UP = "the solver gave up"


class Verdict(NamedTuple):
    """How ``solve_model`` ended. ``seconds`` is the time spent on the diagnosis, if one ran."""

    status: Status
    message: str
    diagnosis: Diagnosis | None = None
    seconds: float | None = None

    def attach(self, solution: Solution) -> Solution:
        """The solution of one of the model's blocks, with the diagnosis."""
        if self.seconds is None:
            return solution
        seconds = solution.seconds | {"diagnose": self.seconds}
        return replace(solution, diagnosis=self.diagnosis, seconds=seconds)


def model_of(
    case: CaseLike | BlockData, customize: Customize | None, arguments: Mapping[str, Any]
) -> OpfModel:
    """The customised model of a case; a model stands for itself."""
    if not isinstance(case, BlockData):
        case = build_opf(case, **arguments)
    elif arguments:
        raise TypeError(f"the model is already built, so {', '.join(arguments)} cannot apply")
    model = cast(OpfModel, case)
    if customize is not None:
        customize(model)
    return model


def solve_opf(
    case: CaseLike | BlockData,
    solver: SolverLike = "pcipa",
    *,
    options: Mapping[str, object] | None = None,
    tee: Tee = False,
    customize: Customize | None = None,
    diagnose: bool = True,
    bound: bool = False,
    **model_arguments: Any,
) -> Solution:
    """Solve an optimal power flow and verify the answer.

    Args:
        case: A case (a name, a path, a ``Network``), or a model that ``build_opf`` made. A model
            is left holding the values and the duals.
        solver: "pcipa", "pcipa-decoupled", "ipopt", or any Pyomo solver, by its name or as an
            object. With one that takes them, the model may have integer variables.
        options: The solver's options. A ``time_limit`` covers the diagnosis too.
        tee: Whether to show the solver's log, or the streams to write it to.
        customize: A function that changes the model before the solve.
        diagnose: Whether a failed solve is followed by a search for a feasible point to go on
            from, or else for the cause. Without it, the status is that of the solver's one try.
        bound: Whether to solve the cone relaxation too, with PCIPA, for the ``lower_bound`` and the
            ``gap`` of an AC result. Where there is none, ``bound_note`` says why.
        **model_arguments: The arguments of ``build_opf``.

    Returns:
        The solution. A failed solve returns one too, and its ``message`` says why it failed.

    Raises:
        CaseError: If the case, the solver's name or a model argument is not valid.
        OptionError: If the solver does not accept an option.
        ModelError: If the model holds something that the solver cannot differentiate.
        TypeError: If model arguments are given with a model that is already built.
    """
    plugin = make_solver(solver)
    model = model_of(case, customize, model_arguments)
    formulation, deadline = formulation_of(spec_of(model)), Deadline(options or {})
    if bound and (formulation.is_relaxation or not formulation.has_voltages):
        raise CaseError("the bound is that of an AC result: use the formulation eci or polar")
    verdict = solve_model(model, plugin, options=options, tee=tee, diagnose=diagnose)
    if bound and verdict.status in _FAILURES and not diagnose:
        verdict = _with_proof(verdict, model, deadline)
    del plugin  # it holds the compilation and the factors, whose memory the solution can use
    solution = verdict.attach(*read_solutions(model, [model]))
    if not (bound and solution.optimal):
        return solution

    from eciopf.models.bound.proofs import with_bound  # most solves never need it

    return with_bound(solution, model, deadline)


def _with_proof(verdict: Verdict, model: BlockData, deadline: Deadline) -> Verdict:
    """A failure that was not diagnosed is infeasibility, if the relaxation proves it."""
    from eciopf.models.diagnosis.search import with_proof

    began = time.perf_counter()
    found = with_proof(make_diagnosis("unknown", verdict.message), model, deadline)
    if not found["certain"] or (record := last_solve(model)) is None:
        return verdict
    result = replace(record.result, status=Status.INFEASIBLE, message=found["summary"])
    keep_record(model, replace(record, result=result))
    return Verdict(result.status, result.message, found, time.perf_counter() - began)


def solve_model(
    model: BlockData,
    solver: SolverLike = "pcipa",
    *,
    options: Mapping[str, object] | None = None,
    tee: Tee = False,
    diagnose: bool = True,
    remedies: bool = True,
) -> Verdict:
    """Solve a model with any number of OPF blocks, and leave the result for ``read_solution``.

    With ``diagnose``, the status is "infeasible" only after a proof or a search from several
    starts. Without ``remedies``, the diagnosis gives the least violation and does not try each
    remedy alone. Controls that move in steps are rounded to them. The other arguments and the
    errors are those of ``solve_opf``.
    """
    solve = _Solve(model, make_solver(solver), dict(options or {}), tee)
    return solve.in_steps(solve.with_diagnosis(remedies) if diagnose else solve.once())


class _Solve:
    """The tries on one model, which share a time limit and are reported as one solve."""

    def __init__(
        self, model: BlockData, plugin: Solver, options: dict[str, object], tee: Tee
    ) -> None:
        self._model, self._plugin, self._options, self._tee = model, plugin, options, tee
        self._deadline = Deadline(options)
        self._tries: list[SolveRecord] = []
        self._is_proven = False  # a solver of linear or integer programs can prove infeasibility

    def once(self) -> Verdict:
        self._try(self._options)
        return self._as_it_ended()

    def in_steps(self, relaxed: Verdict) -> Verdict:
        """The verdict once the controls that move in steps, if there are any, stand on one."""
        result = round_to_steps(self._model, self._plugin, self._options, self._deadline, self._tee)
        if result is None:
            return relaxed
        message = in_users_terms(result.message, self._model)
        return relaxed._replace(status=result.status, message=message)

    def with_diagnosis(self, remedies: bool) -> Verdict:
        model, options = self._model, self._options
        if proof := prove_infeasible(model):
            # No iteration can help, but the solver still has to refuse a bad option or model.
            check_options(self._plugin, options)
            self._try(options | tuning(self._plugin, {"max_iter": 0}), is_quiet=True)
            return self._conclude(Status.INFEASIBLE, proof["summary"], proof, 0.0)
        starts = Starts(model)
        status = self._try(options)
        # An objective that runs away means nothing unless a feasible point exists.
        history = self._tries[-1].result.history
        is_adrift = status is Status.UNBOUNDED and any(
            i.primal_error > Options.tol for i in history[-1:]
        )
        is_users_limit = status is Status.ITERATION_LIMIT and "max_iter" in options
        if not is_adrift and (status not in _FAILURES or is_users_limit):
            return self._as_it_ended()

        from eciopf.models.diagnosis.search import find_cause  # most solves never need it

        began = time.perf_counter()
        kept = {name: setting for name, setting in options.items() if name not in _STOPPING_OPTIONS}
        diagnosis, point = find_cause(
            model, starts, self._plugin, kept, self._deadline, remedies=remedies
        )
        seconds = time.perf_counter() - began
        is_explained = diagnosis["cause"] not in ("feasible", "unknown")
        if point is not None:
            self._restart(starts, [point])
        if not is_explained:
            self._restart(starts, (start for start in starts if start != starts.given))
        if self._tries[-1].result.status not in _FAILURES and not (is_adrift and is_explained):
            return self._as_it_ended(seconds)
        if is_explained:
            if self._is_proven:
                summary = diagnosis["summary"].removeprefix("locally ")
                diagnosis = diagnosis | {"summary": summary, "certain": True}
            return self._conclude(Status.INFEASIBLE, diagnosis["summary"], diagnosis, seconds)
        return self._conclude(*self._giving_up(diagnosis), diagnosis, seconds)

    def _try(self, options: Mapping[str, object], is_quiet: bool = False) -> Status:
        tee = not is_quiet and self._tee
        results = self._plugin.solve(self._model, solver_options=options, tee=tee)
        self._is_proven |= results.termination_condition is TerminationCondition.provenInfeasible
        record = cast(SolveRecord, last_solve(self._model))
        if record.result.status is Status.OPTIMAL and self._needs_sharper_prices():
            record = self._sharpened(record, options)
        self._tries.append(record)
        return record.result.status

    def _needs_sharper_prices(self) -> bool:
        """A DC model is close to a linear program, whose duals settle later than its objective."""
        blocks = opf_blocks(self._model)
        return (
            isinstance(self._plugin, PcipaSolver)
            and not self._options.keys() & _STOPPING_OPTIONS
            and bool(blocks)
            and not any(formulation_of(block.spec).has_voltages for block in blocks)
        )

    def _sharpened(self, first: SolveRecord, options: Mapping[str, object]) -> SolveRecord:
        """A few more iterations from an optimum, which stands if they do not converge."""
        more = self._deadline.limit({**options, **_SHARPER})
        self._plugin.solve(self._model, solver_options=more, tee=self._tee)
        second = cast(SolveRecord, last_solve(self._model))
        kept = second if second.result.status is Status.OPTIMAL else first
        kept.loader.load_solution()
        iterations = first.result.iterations + second.result.iterations
        result = replace(kept.result, iterations=iterations, history=first.result.history)
        spent = {phase: first.seconds[phase] + second.seconds[phase] for phase in first.seconds}
        return replace(kept, result=result, seconds=spent)

    def _restart(self, starts: Starts, points: Iterable[Point]) -> None:
        """Solve from one point after another, for as long as the solver fails."""
        options = restart_options(self._plugin) | self._options
        for point in islice(points, 1 + _MOST_RESTARTS - len(self._tries)):
            if self._tries[-1].result.status not in _FAILURES or self._deadline.has_passed():
                return
            starts.load(point)
            self._try(self._deadline.limit(options))

    def _giving_up(self, diagnosis: Diagnosis) -> tuple[Status, str]:
        """The status and the message when neither an optimum nor infeasibility was shown."""
        first = self._tries[0].result
        status, reason = first.status, first.message.rstrip(".")
        if reason.startswith(_GAVE_UP):
            reason = reason.partition(": ")[2]
        if status is Status.INFEASIBLE:
            if first.iterations == 0 and diagnosis["cause"] == "unknown":
                return status, first.message  # a verdict without any iteration is a proof
            status, reason = Status.NUMERICAL_FAILURE, "it stopped at a point that is not feasible"
        if self._deadline.has_passed():
            return Status.TIME_LIMIT, f"{_GAVE_UP} ({reason}); {diagnosis['summary']}"
        tries = f" after {len(self._tries)} starts" * (len(self._tries) > 1)
        if diagnosis["cause"] == "feasible":
            found = f"{diagnosis['summary']}, so no limit needs to be relaxed"
        else:
            found = "whether the case is feasible is not known"
        is_strict = Options.parse({"tol": self._options.get("tol", Options.tol)}).tol < Options.tol
        advice = f"Try {'a larger tol, or ' * is_strict}another formulation or solver"
        return status, f"{_GAVE_UP}{tries} ({reason}); {found}. {advice}"

    def _as_it_ended(self, seconds: float | None = None) -> Verdict:
        last = self._tries[-1]
        status, message = last.result.status, last.result.message
        if status is Status.UNBOUNDED:
            from eciopf.models.diagnosis.unbounded import unbounded_message

            message = unbounded_message(self._model, last.variables) or message
        elif len(self._tries) > 1:
            message = f"{message.rstrip('.')}, from a new start after the first try had failed"
        return self._conclude(status, message, None, seconds)

    def _conclude(
        self, status: Status, message: str, diagnosis: Diagnosis | None, seconds: float | None
    ) -> Verdict:
        """Correct the last try's record, so that later readers of the model get this verdict."""
        last, tries = self._tries[-1], self._tries
        if diagnosis is None or message != diagnosis["summary"]:
            message = in_users_terms(message, self._model)
        result = replace(
            last.result,
            status=status,
            message=message,
            iterations=sum(record.result.iterations for record in tries),
            statistics=last.result.statistics | ({"restarts": len(tries) - 1} if tries[1:] else {}),
        )
        spent = {phase: sum(record.seconds[phase] for record in tries) for phase in last.seconds}
        keep_record(self._model, replace(last, result=result, seconds=spent))
        return Verdict(status, message, diagnosis, seconds)
