"""Cross-check the solvers, and the formulations, against each other."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData

from eciopf.cases import CaseError
from eciopf.cases.loading import CaseLike
from eciopf.models.diagnosis.findings import opf_blocks
from eciopf.models.diagnosis.starts import Point, Starts
from eciopf.models.formulation.block import Customize
from eciopf.models.results.from_model import read_solutions
from eciopf.models.results.solution import Solution, json_ready
from eciopf.models.results.summary import cell, text_table
from eciopf.models.solver_choice import SolverLike, make_solver, solver_name
from eciopf.models.solving import model_of, solve_model
from eciopf.models.studies.local_optima import REACH, NamedPoint, named_point, optimum_near
from eciopf.models.studies.optimality import Optimality, check_optimality
from eciopf.solvers import Status

_QUANTITIES = {"vm": "bus", "va": "bus", "pg": "gen", "qg": "gen", "lmp_p": "bus", "lmp_q": "bus"}


class Restart(NamedTuple):
    """``solver`` started again from the point of the run ``start``, and reached ``objective``.

    ``stays`` says that it found the same optimum there. ``objective`` is None if it failed.
    """

    solver: str
    start: str
    objective: float | None
    stays: bool


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each run's solution, and its largest differences from the first run's.

    The difference in ``objective`` is relative; the others are in the tables' units, over all OPF
    blocks of the model. ``solutions`` holds the first block's, or that of one that failed.
    ``restarts`` are made only where verified runs differ in their objective. ``optimality``
    has, for each verified run with multipliers, the check by Pyomo's own differentiation.
    """

    solutions: dict[str, Solution]
    differences: dict[str, dict[str, float]]
    tolerance: float
    restarts: tuple[Restart, ...] = ()
    optimality: dict[str, Optimality] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"optimality": {}} | state)

    @property
    def _not_stationary(self) -> list[str]:
        return [name for name, check in self.optimality.items() if not check.holds]

    @property
    def agree(self) -> bool:
        """Every run is verified optimal, at the same objective, and passes the check.

        Voltages, dispatch and prices are not judged: an optimum need not be unique in them.
        """
        is_solved = all(solution.optimal for solution in self.solutions.values())
        return is_solved and self._objectives_agree and not self._not_stationary

    @property
    def _objectives_agree(self) -> bool:
        return all(found["objective"] <= self.tolerance for found in self.differences.values())

    @property
    def local_optima(self) -> bool:
        """The objectives differ, and each solver confirms that the other's point is an optimum."""
        return bool(self.restarts) and all(restart.stays for restart in self.restarts)

    @property
    def verdict(self) -> str:
        """The outcome in a sentence."""
        if self.agree:
            return f"agree: the objectives are within {self.tolerance:g} of each other"
        failed = [name for name, solution in self.solutions.items() if not solution.optimal]
        if len(failed) == len(self.solutions):
            return "not solved by any solver"
        if failed:
            return f"disagree: not solved by {', '.join(failed)}"
        if self._objectives_agree:
            return (
                "disagree: by Pyomo's derivatives, the optimality conditions fail at the answer of "
                + ", ".join(self._not_stationary)
            )
        if self.local_optima:
            return "different local optima: each solver, restarted from the other's point, stays"
        return f"disagree: the objectives differ by more than {self.tolerance:g}"

    def to_dict(self) -> dict[str, Any]:
        """The comparison as plain data.

        Returns:
            The verdict, the runs, their differences and the restarts, ready for strict JSON.
        """
        keys = ("status", "message", "objective", "iterations", "max_violation", "seconds")
        runs = {name: {key: getattr(s, key) for key in keys} for name, s in self.solutions.items()}
        for name, run in runs.items():
            check = self.optimality.get(name)
            run["optimality"] = check and check._asdict()
        case = next(iter(self.solutions.values())).network.name
        found = {
            "agree": self.agree,
            "local_optima": self.local_optima,
            "verdict": self.verdict,
            "runs": runs,
            "differences": self.differences,
            "restarts": [restart._asdict() for restart in self.restarts],
        }
        return json_ready({"case": case, **found})

    def __str__(self) -> str:
        name, first = next(iter(self.solutions.items()))
        runs = [
            (
                run,
                s.status,
                s.objective,
                s.iterations,
                s.seconds.get("solve"),
                f"{s.max_violation:.1e}",
                f"{self.optimality[run].residual:.1e}" if run in self.optimality else None,
            )
            for run, s in self.solutions.items()
        ]
        header = ("run", "status", f"objective ({first.objective_unit})", "iterations", "seconds")
        lines = [f"{cell(first.network.name)}: {self.verdict}"]
        lines += text_table((*header, "violation", "optimality"), runs)
        lines += (
            f"  {run}: {cell(s.message)}" for run, s in self.solutions.items() if not s.optimal
        )
        for run, check in self.optimality.items():
            if not check.holds:
                lines.append(f"  {run}: the optimality conditions fail most at {cell(check.worst)}")
            if check.unchecked:
                lines.append(f"  {run}: Pyomo has no derivatives for {check.unchecked} variables")
        for solver, start, objective, stays in self.restarts:
            ending = f"{'stays at' if stays else 'moves to'} {cell(objective)}"
            lines.append(
                f"  {solver}, restarted from the point of {start}, "
                + ("finds no optimum near it" if objective is None else ending)
            )
        if any(solution.optimal for solution in self.solutions.values()):
            units = ("relative", "p.u.", "°", "MW", "MVAr", first.price_unit, "per MVAr")
            rows = [
                (f"{key} ({unit})", *(f"{found[key]:.1e}" for found in self.differences.values()))
                for key, unit in zip(("objective", *_QUANTITIES), units, strict=True)
            ]
            lines += ["", *text_table((f"largest difference from {name}", *self.differences), rows)]
        return "\n".join(lines)


class _Answer(NamedTuple):
    """One solver's answer: a Solution for each OPF block, and the values that it left."""

    solver: str
    model: BlockData
    blocks: list[Solution]
    values: Point
    optimality: Optimality | None

    def point(self) -> NamedPoint:
        return named_point(self.model, self.values)


def compare_solvers(
    case: CaseLike | BlockData,
    solvers: Sequence[SolverLike] = ("pcipa", "ipopt"),
    *,
    polar: bool = False,
    customize: Customize | None = None,
    tolerance: float = 1e-5,
    **model_arguments: Any,
) -> Comparison:
    """Solve with each solver from the same start, and compare the answers.

    Args:
        case: A case, or a model with one or more OPF blocks. A model is left holding the first
            solver's solution.
        solvers: The solvers, as ``solve_opf`` takes them. The first is the reference.
        polar: Whether the last solver also solves the case in the polar formulation.
        customize: A function that changes each model before it is solved.
        tolerance: The largest relative difference in the objective that counts as agreement.
        **model_arguments: The arguments of ``build_opf``.

    Returns:
        The solutions, their differences and a verdict. Where verified objectives differ, each
        solver is restarted from the other's point, to tell local optima from a wrong answer.

    Raises:
        CaseError: If there are fewer than two runs, if the tolerance is negative, if ``polar`` is
            asked of a model that is already built, or if the model holds no OPF.
        SolverUnavailable: If IPOPT is asked for and is not installed.
    """
    plugins = {solver_name(solver): make_solver(solver) for solver in solvers}
    if len(plugins) + polar < 2 or not plugins:
        raise CaseError("a comparison needs two different solvers, or one and the polar model")
    if not tolerance >= 0:
        raise CaseError(f"the tolerance must be 0 or more, not {tolerance}")
    if polar and isinstance(case, BlockData):
        raise CaseError("the polar cross-check builds its own model: pass a case and customize")
    model = model_of(case, customize, model_arguments)
    starts, runs = Starts(model), {}
    for name in reversed(plugins):
        starts.load(starts.given)
        runs[name] = _run(model, plugins[name])
    runs = dict(reversed(runs.items()))
    if polar:
        other = model_of(case, customize, model_arguments | {"formulation": "polar"})
        runs[f"{solver_name(solvers[-1])}, polar"] = _run(other, solvers[-1])
    first, *others = runs
    solutions = {name: min(run.blocks, key=lambda s: s.optimal) for name, run in runs.items()}
    differences = {name: _differences(runs[first].blocks, runs[name].blocks) for name in others}
    restarts: list[Restart] = []
    if all(solution.optimal for solution in solutions.values()):
        for name in others:
            if differences[name]["objective"] > tolerance:
                restarts += _restarts(runs, first, name)
    checks = {name: run.optimality for name, run in runs.items() if run.optimality}
    return Comparison(solutions, differences, tolerance, tuple(restarts), checks)


def _run(model: BlockData, solver: SolverLike) -> _Answer:
    if not (blocks := opf_blocks(model)):
        raise CaseError(f"'{model.name}' holds no OPF from build_opf or declare_opf")
    verdict = solve_model(model, solver, remedies=False)
    if verdict.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    solutions = [verdict.attach(solution) for solution in read_solutions(model, blocks)]
    check = check_optimality(model) if all(solution.optimal for solution in solutions) else None
    return _Answer(solver_name(solver), model, solutions, Starts(model).given, check)


def _restarts(runs: dict[str, _Answer], one: str, other: str) -> Iterator[Restart]:
    """Each of the two solvers from the other's point, in the model that the point belongs to."""
    points = {name: runs[name].point() for name in (one, other)}
    objectives = {name: runs[name].blocks[0].objective for name in (one, other)}
    # A quarter of what the restart would gain if there were only one optimum.
    allowed = REACH * abs(objectives[one] - objectives[other]) / 4
    for start, rival in ((other, one), (one, other)):
        solver = runs[rival].solver
        found = optimum_near(runs[start].model, points[start], points[rival], solver)
        stays = found is not None and abs(found - objectives[start]) <= allowed
        yield Restart(solver, start, found, stays)


def _differences(first: list[Solution], second: list[Solution]) -> dict[str, float]:
    a, b = first[0].objective, second[0].objective
    found = {"objective": abs(a - b) / max(abs(a), abs(b), 1.0)}
    for key, table in _QUANTITIES.items():
        one, other = (
            np.concatenate([getattr(s, table)[key] for s in run]) for run in (first, second)
        )
        found[key] = float(np.fmax.reduce(np.abs(one - other), initial=np.nan))
    return found
