"""PCIPA, the predictor-corrector interior point algorithm of Section IV, and its phases."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eciopf.solvers.arrays import Floats, largest
from eciopf.solvers.constants import (
    BOLD_ITERATIONS,
    BOLD_PUSH,
    CAUTIOUS_PUSH,
    ELASTIC_MU,
    MOST_RESTORATIONS,
    MOST_TIGHTENINGS,
    MOST_WARM_ITERATIONS,
    PULLS,
    RESTART_MU,
    RESTORED_PUSH,
    ROUGHLY_FEASIBLE,
    TIGHT_MU,
    TIGHTENING_GAIN,
)
from eciopf.solvers.garbage import keep_freed_memory
from eciopf.solvers.kkt.coupled import CoupledKKT
from eciopf.solvers.kkt.system import KKTSystem
from eciopf.solvers.options import Options
from eciopf.solvers.pcipa.descent import Descent, Ending
from eciopf.solvers.pcipa.monitor import Log, Monitor
from eciopf.solvers.pcipa.start import (
    Optimum,
    centred_iterate,
    cold_iterate,
    inside_bounds,
    scale_at,
    warm_iterate,
)
from eciopf.solvers.pcipa.step_policy import WARM
from eciopf.solvers.problem.early_verdicts import (
    refuse_crossed_bounds,
    refuse_violated_constants,
    row_name,
    unbounded_along,
    undefined_at_start,
    violations,
)
from eciopf.solvers.problem.elastic import ElasticNLP
from eciopf.solvers.problem.interface import NLP
from eciopf.solvers.problem.iterate import Iterate
from eciopf.solvers.problem.scaled import Problem, values_at
from eciopf.solvers.problem.units import Units, natural_units, restated
from eciopf.solvers.result import Result, Status, Stop

KKTFactory = Callable[[Problem], KKTSystem]


class _System(NamedTuple):
    """The problem in its natural units, and the analysis of its sparsity."""

    units: Units
    problem: Problem
    kkt: KKTSystem


class Pcipa:
    """The solver for one object with Pyomo's NLP interface.

    Between solves it keeps the sparsity analysis and the last optimum, so the NLP's numbers may
    change but its sparsity may not.
    """

    def __init__(
        self, nlp: NLP, make_kkt: KKTFactory = CoupledKKT, descent: type[Descent] = Descent
    ) -> None:
        self._nlp, self._make_kkt, self._descent = nlp, make_kkt, descent
        self._system: _System | None = None
        self._optimum: Optimum | None = None
        self._cold_start: Floats = nlp.init_primals()
        self._left_behind: list[Floats] = []

    def solve(
        self,
        options: Options | None = None,
        log: Log | None = None,
        multipliers: Floats | None = None,
    ) -> Result:
        """``multipliers`` of the constraints and then the bounds say that the start is near an
        optimum. Those that are NaN are estimated."""
        options = options or Options()
        nlp, monitor = self._nlp, Monitor(options, log)
        given = np.array(nlp.init_primals())
        keep_freed_memory()
        # Start values that the user has changed since the last solve are meant to be used.
        resumed = options.warm_start and any(np.array_equal(given, x) for x in self._left_behind)
        if not resumed:
            self._cold_start, self._optimum = given, None
        if multipliers is None and options.start == "warm":
            multipliers = np.full(nlp.n_constraints() + len(given), np.nan)
        is_known = self._optimum is not None and np.array_equal(given, self._optimum.x)
        if multipliers is not None and options.warm_start and not is_known:
            self._optimum = Optimum(given, multipliers)
        attempts = _Attempts(nlp, self._make_kkt, options, monitor, given, self._descent)
        try:
            with np.errstate(all="ignore"):
                refuse_crossed_bounds(nlp)
                attempts.solve(self._analysed(), self._cold_start, self._optimum)
                attempts.tighten()
            status, message = Status.OPTIMAL, "optimal"
        except Stop as stop:
            status, message = stop.status, str(stop)
        except KeyboardInterrupt:
            status, message = Status.INTERRUPTED, "interrupted"
            self._system = None
        monitor.say(message)
        result = attempts.result(status, message)
        if status is Status.OPTIMAL:
            self._optimum = Optimum(result.x, np.concatenate([result.duals, result.bound_duals]))
        self._left_behind = [given, result.x]
        return result

    def _analysed(self) -> _System:
        units, system = natural_units(self._nlp, self._cold_start), self._system
        if not (system and system.units.equals(units) and system.problem.read_bounds()):
            problem = Problem(restated(self._nlp, units))
            self._system = system = _System(units, problem, self._make_kkt(problem))
        return system


def solve_nlp(nlp: NLP, options: Mapping[str, object] | None = None, tee: bool = False) -> Result:
    """Run PCIPA on anything with Pyomo's NLP interface, such as ``PyomoNLP``.

    Args:
        nlp: The problem. The solve starts from its initial values.
        options: PCIPA's options by name, as docs/solver.md lists them.
        tee: Print the iteration log.

    Returns:
        The last iterate and its status, also after a failure.

    Raises:
        OptionError: An option is unknown, or its value is not valid.
    """
    return Pcipa(nlp).solve(Options.parse(options or {}), print if tee else None)


class _DeadEnd(NamedTuple):
    """Where a restoration ended without a feasible point."""

    gave_up: bool
    violation: float
    x: Floats


class _Attempts:
    """One solve: warm if possible, then cold, with feasibility restored whenever it is stuck."""

    def __init__(
        self,
        nlp: NLP,
        make_kkt: KKTFactory,
        options: Options,
        monitor: Monitor,
        x: Floats,
        descent: type[Descent],
    ) -> None:
        self._nlp, self._make_kkt, self._options, self._monitor = nlp, make_kkt, options, monitor
        self._given, self._descent = x, descent
        self._descents: list[Descent] = []
        self._statistics: Counter[str] = Counter()
        self._dead_ends: list[_DeadEnd] = []
        self._found_feasible = False
        self._answer: Floats | None = None

    def solve(self, system: _System, x: Floats, optimum: Optimum | None) -> None:
        """Returns at an optimum; every other end is a ``Stop``."""
        options = self._options
        self._units, self._problem, self._kkt = units, problem, kkt = system
        x = x / units.variables
        inside = self._scaled_start(x, BOLD_PUSH)
        refuse_violated_constants(problem, inside, options.tol)
        if optimum is not None:
            near = Optimum(optimum.x / units.variables, optimum.multipliers / units.of_multipliers)
            if warm := warm_iterate(problem, kkt, near):
                ending = self._new_descent(problem, kkt, options).run(
                    warm,
                    "warm",
                    patient_until=0,
                    last=MOST_WARM_ITERATIONS,
                    policy=WARM,
                    near_limits_only=True,
                )
                if ending is Ending.CONVERGED:
                    return
            self._monitor.say("the warm start failed: starting cold")
            inside = self._scaled_start(x, BOLD_PUSH)
        if self._converges(cold_iterate(problem, inside, options), cautious=False):
            return
        self._monitor.say("no optimum found: starting again, cautiously")
        inside = self._scaled_start(x, CAUTIOUS_PUSH)
        if not self._converges(centred_iterate(problem, inside, RESTART_MU), cautious=True):
            raise self._failure()

    def tighten(self) -> None:
        """Go on while the objective falls when the NLP's internal variables take their true values.

        The variable that stands for |x| in 1 − exp(−|x|) can come to rest far out on the plateau.
        """
        nlp, problem, options, units = self._nlp, self._problem, self._options, self._units
        if (with_true_internals := getattr(nlp, "with_true_internals", None)) is None:
            return
        for _ in range(MOST_TIGHTENINGS):
            if (tight := with_true_internals(x := self._last_point()[0])) is x:
                return
            loose, true = values_at(nlp, x)[0], values_at(nlp, tight)[0]
            gain = (loose - true) / (units.functions[-1] + abs(true))
            if not gain > TIGHTENING_GAIN * options.accepted_error:
                return
            self._monitor.say("an internal variable came loose: going on from its true value")
            inside = self._scaled_start(tight / units.variables, RESTORED_PUSH)
            descent = self._new_descent(problem, self._kkt, options)
            start = centred_iterate(problem, inside, TIGHT_MU)
            if descent.run(start, mu=TIGHT_MU, monotone=True) is not Ending.CONVERGED:
                break
        raise Stop(
            Status.NUMERICAL_FAILURE,
            "the solver gave up: a function of abs, maximum or minimum is too flat",
        )

    def _scaled_start(self, x: Floats, push: float) -> Floats:
        inside = inside_bounds(self._problem, x, push)
        if not scale_at(self._problem, inside):
            raise undefined_at_start(self._nlp, inside * self._units.variables)
        return inside

    def _converges(self, start: Iterate, cautious: bool) -> bool:
        """One attempt, in which feasibility is restored whenever the iteration is stuck."""
        problem, options = self._problem, self._options
        if cautious:
            options = replace(options, linear_solver="pivoting")
        mu = RESTART_MU if cautious else None
        patient_until = options.max_iter if cautious else BOLD_ITERATIONS
        for restorations_left in reversed(range(MOST_RESTORATIONS + 1)):
            descent = self._new_descent(problem, self._kkt, options)
            ending = descent.run(
                start,
                mu=mu,
                monotone=cautious,
                patient_until=patient_until,
                near_limits_only=mu is None,  # after a failure, every limit helps to guide
            )
            if ending is Ending.CONVERGED:
                return True
            x = (descent.iterate or start).point.x
            was_feasible = problem.violation(problem.evaluate(x)) <= options.tol
            self._found_feasible |= was_feasible
            if ending is Ending.DIVERGED:
                # A ray of descent means nothing without a feasible point.
                if was_feasible or self._restored(start.point.x, cautious, options.tol) is not None:
                    raise unbounded_along(self._nlp, x)
                return False
            if self._monitor.iterations >= patient_until:
                return False
            # The last digits of feasibility are slow to come, and only a verdict needs them.
            is_first = restorations_left == MOST_RESTORATIONS
            enough = max(options.tol, ROUGHLY_FEASIBLE * is_first)
            if not restorations_left or (feasible := self._restored(x, cautious, enough)) is None:
                return False
            mu = RESTART_MU
            start = centred_iterate(problem, self._scaled_start(feasible, RESTORED_PUSH), mu)
        return False

    def _new_descent(self, problem: Problem, kkt: KKTSystem, options: Options) -> Descent:
        self._count_statistics()
        kkt.reset(pivoting=options.linear_solver == "pivoting")
        self._descents.append(self._descent(problem, kkt, options, self._monitor))
        return self._descents[-1]

    def _count_statistics(self) -> None:
        """Those of the last descent, before the next one resets them."""
        if self._descents:
            nonzeros = self._statistics["kkt_nonzeros"]
            self._statistics.update(self._descents[-1].kkt.statistics)
            self._statistics["kkt_nonzeros"] = nonzeros or self._statistics["kkt_nonzeros"]

    def _restored(self, x: Floats, cautious: bool, enough: float) -> Floats | None:
        """A feasible point near ``x``. If none is found, the least violation is remembered."""
        problem, tol = self._problem, self._options.tol
        if problem.violation(problem.evaluate(x)) <= enough:
            return x
        options = replace(self._options, stopping="kkt")
        self._monitor.say("no progress: minimising the constraint violation")

        def is_feasible(iterate: Iterate) -> bool:
            return problem.violation(problem.evaluate(iterate.point.x[: problem.n])) <= enough

        minimised = False
        for pull, push in zip(PULLS, (CAUTIOUS_PUSH, RESTORED_PUSH), strict=True):
            elastic_nlp = ElasticNLP(problem, inside_bounds(problem, x, push), pull)
            elastic = Problem(elastic_nlp)
            scale_at(elastic, elastic_nlp.start)
            start = centred_iterate(elastic, elastic_nlp.start, ELASTIC_MU)
            descent = self._new_descent(elastic, self._make_kkt(elastic), options)
            mu = ELASTIC_MU if cautious else None
            ending = descent.run(
                start, "restoration", mu=mu, monotone=cautious, good_enough=is_feasible
            )
            minimised |= ending is Ending.CONVERGED
            last = (descent.iterate or start).point.x
            x = last[: problem.n]
            if (violation := problem.violation(problem.evaluate(x))) <= max(enough, 10 * tol):
                self._found_feasible |= violation <= tol
                return x
            if ending is not Ending.CONVERGED or not elastic_nlp.pull_matters(last):
                break
        self._dead_ends.append(_DeadEnd(not minimised, violation, x))
        return None

    def _failure(self) -> Stop:
        """Why both attempts failed. Only a minimum of the violation counts as infeasibility."""
        if self._found_feasible or not self._dead_ends:
            return Stop(
                Status.NUMERICAL_FAILURE,
                "the solver gave up, although feasible points exist: the model may be badly "
                "scaled or degenerate at its optimum, or the tolerance too tight",
            )
        best = min(self._dead_ends, key=lambda end: end[:2])
        self._answer = best.x * self._units.variables
        missed = violations(self._nlp, self._answer)
        worst = f"'{row_name(self._nlp, int(missed.argmax()))}', by {largest(missed):.3g}"
        if best.gave_up:
            return Stop(
                Status.NUMERICAL_FAILURE,
                "the solver gave up: it found no feasible point, and no proof that there is none; "
                f"worst is {worst}",
            )
        return Stop(
            Status.INFEASIBLE,
            f"locally infeasible: the least violation found is not zero, and worst at {worst}",
        )

    def _last_point(self) -> tuple[Floats, Floats]:
        """x, and the multipliers of the constraints and then the bounds, in the model's units."""
        n, m = len(self._given), self._nlp.n_constraints()
        for descent in reversed(self._descents):
            if (iterate := descent.iterate) is not None:
                problem = descent.problem
                multipliers = problem.row_multipliers(iterate.lam, iterate.z)[: m + n]
                multipliers *= self._units.of_multipliers / problem.objective_scale
                return iterate.point.x[:n] * self._units.variables, multipliers
        return self._given, np.zeros(m + n)

    def result(self, status: Status, message: str) -> Result:
        x, multipliers = self._last_point()
        x = x if self._answer is None else self._answer
        self._count_statistics()
        monitor, m = self._monitor, self._nlp.n_constraints()
        objective = values_at(self._nlp, x)[0]
        return Result(
            status,
            message,
            x,
            objective,
            multipliers[:m],
            multipliers[m:],
            monitor.iterations,
            monitor.history,
            dict(self._statistics),
        )
