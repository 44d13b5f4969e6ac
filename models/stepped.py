"""Controls that move in steps: solve the relaxation, round in stages, and try neighbouring steps.

This is a heuristic. Its result is an optimum for the steps that it chose, which need not be the
best steps. The relaxation's objective tells how much better those could be.

A control is held by closing its bounds and not by fixing it, so that the solver keeps its
compilation and starts each stage from the optimum of the last.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from eciopf.cases import CaseError
from eciopf.models.formulation.objectives import active_objective
from eciopf.models.formulation.spec import holds_opf
from eciopf.models.results.steps import (
    ON_STEP,
    RELAXED_OBJECTIVE,
    SteppedControl,
    stepped_controls,
)
from eciopf.models.results.wording import describe
from eciopf.models.solver_choice import Deadline, Solver, Tee, tuning
from eciopf.solvers import Result, Status
from eciopf.solvers.plugins.last_solve import SolveRecord, keep_record, last_solve

Values: TypeAlias = list[tuple[VarData, float | None]]

# With this many controls left, each is rounded in a stage of its own.
_FEW = 4
# The rounding gives up after this many failed solves that held no further control.
_MOST_FAILURES = 24
# How often the rounding begins again, with a control first that could take neither of its steps.
_MOST_NEW_STARTS = 8
# The most solves that are spent on neighbouring steps, once a rounding has been found.
_MOST_TRIALS = 16
# A relative change of the objective that is too small to be worth a solve.
_NEGLIGIBLE = 1e-6
# A held variable may differ from its position by this much, which is the solver's round-off.
_ROUND_OFF = 1e-9


def has_steps(model: BlockData) -> bool:
    """Whether an active OPF block of the model has a free control that moves in steps."""
    return bool(_controls_in(model))


def round_to_steps(
    model: BlockData,
    plugin: Solver,
    options: Mapping[str, object],
    deadline: Deadline,
    tee: Tee = False,
) -> Result | None:
    """Take a model from the optimum of its relaxation to one with every control on a step.

    The values, the duals and the status are left with the model as after any solve, and its
    bounds are as they were.

    Args:
        model: A model with OPF blocks, which holds the values of its last solve.
        plugin: The solver of that solve, which still has the compilation.
        options: The solver's options.
        deadline: When the rounding has to end.
        tee: Whether to show the solver's log, or the streams to write it to.

    Returns:
        The result, or None if the model has no steps or its last solve found no optimum.

    Raises:
        CaseError: If the bounds that a user gave a control hold none of its positions.
    """
    controls = _controls_in(model)
    relaxed = last_solve(model) if controls else None
    if relaxed is None or relaxed.result.status is not Status.OPTIMAL:
        return None

    def solve(defaults: Mapping[str, object]) -> Results:
        return plugin.solve(
            model, solver_options=deadline.limit({**tuning(plugin, defaults), **options}), tee=tee
        )

    rounding = _Rounding(model, solve, relaxed, list(map(_within_bounds, controls)))
    try:
        return rounding.run()
    finally:
        rounding.release(rounding.controls)
        if record := last_solve(model):  # its verdict is one on the steps, which were held
            record.problem.accept_bounds()


def fix_steps(model: BlockData) -> None:
    """Fix each control that moves in steps at its present value."""
    for control in _controls_in(model):
        control.variable.fix()


def _controls_in(model: BlockData) -> list[SteppedControl]:
    blocks = filter(holds_opf, model.block_data_objects(active=True))
    return [control for block in blocks for control in stepped_controls(block)]


def _within_bounds(control: SteppedControl) -> SteppedControl:
    variable, positions = control
    lower = -np.inf if variable.lb is None else variable.lb - _ROUND_OFF
    upper = np.inf if variable.ub is None else variable.ub + _ROUND_OFF
    allowed = positions[(lower <= positions) & (positions <= upper)]
    if not len(allowed):
        raise CaseError(f"the bounds of {describe(variable)} hold none of its steps")
    return SteppedControl(variable, allowed)


class _Solve(NamedTuple):
    results: Results
    record: SolveRecord


class _GiveUp(Exception):
    """The search ends early: out of time, interrupted, or after too many failures."""


class _BeginAgain(Exception):
    """The controls that are held left another no step, so that one is to be rounded earlier."""


class _Rounding:
    """One search. Between solves, the model holds the values of the last optimum accepted."""

    def __init__(
        self,
        model: BlockData,
        solve: Callable[[Mapping[str, object]], Results],
        relaxed: SolveRecord,
        controls: list[SteppedControl],
    ) -> None:
        self._model, self._call_solver = model, solve
        self._relaxed, self.controls = relaxed, controls
        self._bounds = ComponentMap((v, (v.lower, v.upper)) for v, _ in controls)
        self._began = time.perf_counter() - relaxed.seconds["solve"]
        self._iterations, self._solves, self._failures = relaxed.result.iterations, 1, 0
        self._fewest_free = len(controls)
        # A feasible stage solves quickly from the last optimum, and a verdict on others is slow.
        self._impatient = {"max_iter": max(40, 2 * relaxed.result.iterations)}
        self._early: ComponentMap = ComponentMap()  # the higher the number, the earlier
        self._last: _Solve

    def run(self) -> Result:
        start, found = self._values(), None
        while found is None:
            try:
                found = self._round(self.controls, len(self.controls))
            except _GiveUp:
                found = False
            except _BeginAgain:
                self.release(self.controls)
                _load(start)
                self._fewest_free, self._failures = len(self.controls), 0
        return self._report(self._improve(self._last)) if found else self._report_failure()

    def _values(self) -> Values:
        return [(variable, variable.value) for variable in self._relaxed.variables]

    def release(self, controls: Sequence[SteppedControl]) -> None:
        for variable, _ in controls:
            variable.bounds = self._bounds[variable]

    def _round(self, free: list[SteppedControl], most: int) -> bool:
        """Hold the half of the free controls that are nearest to a step, solve, and go on.

        If that leads nowhere, hold ever fewer, and at last one alone at the step on its other side.
        ``most`` limits the stage, so that one which failed is not tried again at its full size.
        """
        if not free:
            return True
        free = sorted(free, key=lambda c: (-self._early.get(c.variable, 0), _share_of_a_step(c)))
        on_step = sum(abs(control.offset()) <= ON_STEP for control in free)
        between = len(free) - on_step
        size = min(most, on_step + (between // 2 if between > _FEW else min(between, 1)))
        is_early = free[0].variable in self._early
        stages = [[control.nearest() for control in free[: 1 if is_early else size]]]
        while len(stages[-1]) > 1:
            stages.append(stages[-1][: len(stages[-1]) // 2])
        if (other := _other_side(free[0])) is not None:
            stages.append([other])
        start = self._values()
        for attempt, stage in enumerate(stages):
            held, rest = free[: len(stage)], free[len(stage) :]
            for control, index in zip(held, stage, strict=True):
                _hold(control, index)
            if self._solve(self._impatient if len(stage) > 1 else {}):
                if len(rest) < self._fewest_free:
                    self._fewest_free, self._failures = len(rest), 0
                self._last.results.solution_loader.load_solution()
                if self._round(rest, most if is_early else len(stage) * (1 if attempt else 2)):
                    return True
                _load(start)
            elif self._failures >= _MOST_FAILURES:
                raise _GiveUp
            self.release(held)
        if not is_early and len(free) < len(self.controls) and len(self._early) < _MOST_NEW_STARTS:
            self._early[free[0].variable] = len(self._early) + 1
            raise _BeginAgain
        return False

    def _improve(self, best: _Solve) -> _Solve:
        """Move one control at a time by a step, in the order of the gain that its dual promises."""
        objective, relaxed = active_objective(self._model), self._relaxed
        sense = 1.0 if objective is None or objective.is_minimizing() else -1.0
        negligible = _NEGLIGIBLE * abs(relaxed.objective)
        tried = {tuple(control.nearest() for control in self.controls)}
        for _ in range(_MOST_TRIALS):
            if sense * (best.record.objective - relaxed.objective) <= negligible:
                break
            now = tuple(control.nearest() for control in self.controls)
            slopes = best.results.solution_loader.get_reduced_costs()
            moves = [
                (sense * slopes.get(variable, 0.0) * (positions[k] - positions[now[i]]), i, k)
                for i, (variable, positions) in enumerate(self.controls)
                for k in (now[i] - 1, now[i] + 1)
                if 0 <= k < len(positions)
            ]
            for change, i, k in sorted(moves):
                if change < -negligible and (trial := (*now[:i], k, *now[i + 1 :])) not in tried:
                    break
            else:
                break
            tried.add(trial)
            _hold(self.controls[i], k)
            try:
                solved = self._solve(self._impatient)
            except _GiveUp:
                break
            if (
                solved
                and sense * (best.record.objective - self._last.record.objective) > negligible
            ):
                best = self._last
                best.results.solution_loader.load_solution()
            else:
                _hold(self.controls[i], now[i])
        return best

    def _solve(self, defaults: Mapping[str, object]) -> bool:
        """Whether there is an optimum within the present bounds. The model keeps its values."""
        before = self._values()
        results = self._call_solver(defaults)
        record = cast(SolveRecord, last_solve(self._model))
        _load(before)
        self._last = _Solve(results, record)
        self._iterations += record.result.iterations
        self._solves += 1
        if record.result.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            raise _GiveUp
        self._failures += record.result.status is not Status.OPTIMAL
        return record.result.status is Status.OPTIMAL

    def _report(self, solve: _Solve) -> Result:
        """Leave one solve on the model, with the counts of the whole search."""
        results, record = solve
        results.solution_loader.load_solution()
        for control in self.controls:
            if abs(control.offset()) <= _ROUND_OFF:
                exact = float(control.positions[control.nearest()])
                control.variable.set_value(exact, skip_validation=True)
        x = np.array([variable.value for variable in record.variables], dtype=float)
        statistics = {RELAXED_OBJECTIVE: self._relaxed.objective, "rounding_solves": self._solves}
        result = replace(
            record.result,
            x=x,
            iterations=self._iterations,
            statistics=record.result.statistics | statistics,
        )
        if result.status is Status.OPTIMAL:
            result.message = "optimal for the steps that a heuristic chose"
        seconds = self._relaxed.seconds | {"solve": time.perf_counter() - self._began}
        keep_record(self._model, replace(record, result=result, seconds=seconds))
        return result

    def _report_failure(self) -> Result:
        results, record = self._last
        result = record.result
        if result.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            # The solver's own message would name what was left of the limit, and not the limit.
            ending = "out of time" if result.status is Status.TIME_LIMIT else "interrupted"
            message = f"{ending} while the controls were being rounded to their steps"
        else:
            # The last solve says nothing about the steps that were not tried.
            result = replace(result, status=Status.NUMERICAL_FAILURE)
            message = (
                f"with continuous controls the optimum is {self._relaxed.objective:.8g}, but "
                f"{self._solves - 1} attempts to round them gave no solution in steps. Rounding is "
                "a heuristic, so one may still exist; smaller steps or wider limits may help. "
                f"The last ended with: {result.message}"
            )
        failed = replace(record, result=replace(result, message=message))
        return self._report(_Solve(results, failed))


def _load(values: Values) -> None:
    for variable, number in values:
        variable.set_value(number, skip_validation=True)


def _hold(control: SteppedControl, index: int) -> None:
    position = float(control.positions[index])
    control.variable.bounds = position, position


def _other_side(control: SteppedControl) -> int | None:
    """The position that, with the nearest one, encloses the control's value."""
    index = control.nearest() + (1 if control.offset() > 0 else -1)
    return index if 0 <= index < len(control.positions) else None


def _share_of_a_step(control: SteppedControl) -> float:
    """How far the control is from the nearest position: 0.5 is midway between two."""
    if (other := _other_side(control)) is None:
        return 0.0
    return abs(control.offset() / (control.positions[other] - control.positions[control.nearest()]))
