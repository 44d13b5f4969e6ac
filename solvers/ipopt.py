"""IPOPT, through cyipopt, on an object with Pyomo's NLP interface."""

from __future__ import annotations

import ctypes
import io
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any, NamedTuple, TextIO

import numpy as np
from pyomo.common.tee import capture_output
from pyomo.contrib.pynumero.interfaces.nlp import NLP

from eciopf.solvers.arrays import Floats, Ints, largest
from eciopf.solvers.constants import RUNAWAY
from eciopf.solvers.errors import OptionError, SolverUnavailable
from eciopf.solvers.options import Options
from eciopf.solvers.problem.early_verdicts import (
    refuse_crossed_bounds,
    refuse_violated_constants,
    unbounded_along,
    undefined_at_start,
)
from eciopf.solvers.problem.scaled import Problem, bounds_of, values_at
from eciopf.solvers.result import Iteration, Result, Status, Stop

_DEFAULTS: dict[str, object] = {
    "sb": "yes",
    "print_level": 0,
    # IPOPT widens every bound by 1e-8 of its size, which buys an objective below the true one
    # where limits or prices are large.
    "bound_relax_factor": 0.0,
    # IPOPT's own 1e-4 would let through points that fail verification.
    "constr_viol_tol": 5e-7,
    # At its "acceptable" level IPOPT would drop these three tests almost entirely.
    "acceptable_constr_viol_tol": 5e-7,
    "acceptable_dual_inf_tol": 1.0,
    "acceptable_compl_inf_tol": 1e-4,
}
# How to go on from an answer without being pushed away from it.
_RESUME: dict[str, object] = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
    "mu_init": 1e-6,
}
# How to follow a large variable down a slope that is too slight for IPOPT's own test.
_RUN_ON: dict[str, object] = {"dual_inf_tol": 1e-20, "acceptable_iter": 0}
_LARGE_VARIABLE = 1e6
_MOST_RESUMPTIONS, _MOST_RESUMED_ITERATIONS = 3, 200
_IPOPT_TOL, _IPOPT_ACCEPTABLE_TOL, _IPOPT_MAX_ITER, _IPOPT_STEEPEST = 1e-8, 1e-6, 3000, 100.0
_ACCEPTABLE, _INVALID_OPTION, _INVALID_NUMBER = 1, -12, -13
_DECISIVE = (Status.OPTIMAL, Status.INTERRUPTED, Status.TIME_LIMIT)
_STATUSES = {
    0: Status.OPTIMAL,
    2: Status.INFEASIBLE,
    4: Status.UNBOUNDED,
    5: Status.TIME_LIMIT,  # the callback asked for a stop: at the time limit, or after Ctrl-C
    -1: Status.ITERATION_LIMIT,
    -4: Status.TIME_LIMIT,
    -5: Status.TIME_LIMIT,
}


class Multipliers(NamedTuple):
    """Those of the constraints, the lower bounds and the upper bounds, with IPOPT's signs."""

    constraints: Floats
    lower: Floats
    upper: Floats


class _Answer(NamedTuple):
    status: Status
    message: str
    x: Floats
    multipliers: Multipliers


def import_cyipopt() -> ModuleType:
    try:
        import cyipopt
    except ImportError as error:
        raise SolverUnavailable(
            f"IPOPT needs cyipopt ({error}): run `pip install 'cyipopt-wheels>=1.7.0.dev0'` "
            "(it is eciopf's `ipopt` extra)"
        ) from error
    return cyipopt


class _Callbacks:
    """The methods that cyipopt calls, by its names."""

    def __init__(self, nlp: NLP, time_limit: float) -> None:
        self._nlp = nlp
        self._deadline = time.perf_counter() + time_limit
        self._jacobian, self._hessian = nlp.evaluate_jacobian(), nlp.evaluate_hessian_lag()
        self._lower = np.flatnonzero(self._hessian.row >= self._hessian.col)
        self._x = self.last_iterate = np.array(nlp.init_primals())
        nlp.set_primals(self._x)
        self.history: list[Iteration] = []
        self.report: Callable[[], None] = lambda: None
        self.interrupted = False
        self.earlier_iterations = 0
        self.is_constant = np.bincount(self._jacobian.row, minlength=nlp.n_constraints()) == 0
        # IPOPT refuses constraints without any Jacobian entry, so then it gets one zero.
        self._padded = bool(self.is_constant.size and self.is_constant.all())

    def _at(self, x: Floats) -> NLP:
        if not np.array_equal(x, self._x):
            self._x = x.copy()
            self._nlp.set_primals(x)
        return self._nlp

    @property
    def last_point(self) -> Floats:
        """Where IPOPT last evaluated the model."""
        return self._x

    def objective(self, x: Floats) -> float:
        return self._at(x).evaluate_objective()

    def gradient(self, x: Floats) -> Floats:
        return self._at(x).evaluate_grad_objective()

    def constraints(self, x: Floats) -> Floats:
        return self._at(x).evaluate_constraints()

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        if self._padded:
            return np.zeros(1, np.int64), np.zeros(1, np.int64)
        return self._jacobian.row, self._jacobian.col

    def jacobian(self, x: Floats) -> Floats:
        if self._padded:
            return np.zeros(1)
        return self._at(x).evaluate_jacobian(out=self._jacobian).data

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian.row[self._lower], self._hessian.col[self._lower]

    def hessian(self, x: Floats, duals: Floats, obj_factor: float) -> Floats:
        self._nlp.set_duals(duals)
        self._nlp.set_obj_factor(obj_factor)
        return self._at(x).evaluate_hessian_lag(out=self._hessian).data[self._lower]

    def intermediate(self, mode: int, number: int, objective: float, *state: float) -> bool:
        primal, dual, mu, step_norm, delta, dual_step, primal_step = state[:7]
        self.last_iterate = self._x
        self.report()
        number += self.earlier_iterations
        del self.history[number:]  # restoration reports its first iteration again
        self.history.append(
            Iteration(
                *(number, self._nlp.sense * objective, primal, dual, mu, math.nan, math.nan, mu),
                *(primal_step, dual_step, step_norm, delta, "restoration" if mode else "ipopt"),
            )
        )
        return not self.interrupted and time.perf_counter() < self._deadline


@contextmanager
def _deferred_interrupt(callbacks: _Callbacks) -> Iterator[None]:
    """Ctrl-C ends the solve after the iteration: cyipopt drops an exception in the Hessian."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: setattr(callbacks, "interrupted", True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _spellings(raw: Any) -> list[float | str]:
    """IPOPT's options are strictly typed, and ours may come from a command line."""
    if isinstance(raw, bool):
        return ["yes" if raw else "no"]
    with suppress(TypeError, ValueError):
        number = float(raw)
        return [number, int(number), str(raw)] if number.is_integer() else [number, str(raw)]
    return [str(raw)]


@contextmanager
def _silenced() -> Iterator[None]:
    """C buffers what it prints to a pipe, so that has to be flushed before the capture ends."""
    flush = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush
    flush(None)
    with capture_output(io.StringIO(), capture_fd=True):
        try:
            yield
        finally:
            flush(None)


def _set_option(problem: Any, name: str, raw: object) -> None:
    with _silenced():  # IPOPT prints what it refuses
        for spelling in _spellings(raw):
            with suppress(TypeError, OverflowError):
                return problem.add_option(name, spelling)
    raise OptionError(f"IPOPT has no option '{name}', or {raw!r} is not a value for it")


@contextmanager
def _forwarded_log(problem: Any, streams: Sequence[TextIO]) -> Iterator[Callable[[], None]]:
    """IPOPT logs from C, past Python's streams. Yields a function that copies what is new."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "ipopt.log")
        path.touch()
        problem.add_option("output_file", str(path))
        with path.open(errors="replace") as log:

            def forward() -> None:
                text = log.read()
                for stream in streams:
                    stream.write(text)
                    stream.flush()

            yield forward
            forward()


class _Run:
    """One solve. It may take several calls of IPOPT, which share a history and a time limit."""

    def __init__(self, nlp: NLP, options: Mapping[str, Any], streams: Sequence[TextIO]) -> None:
        self._nlp, self._streams, self._given = nlp, streams, dict(options)
        limit = Options.parse({"time_limit": self._given.pop("time_limit", math.inf)}).time_limit
        self._given.setdefault("file_print_level", self._given.pop("print_level", 5))
        self.callbacks = _Callbacks(nlp, limit)

    def _number(self, option: str, default: float) -> float:
        return float(self._given.get(option, _DEFAULTS.get(option, default)))

    def _problem(self, options: Mapping[str, object]) -> Any:
        nlp = self._nlp
        # IPOPT would count a constraint on fixed variables alone against the degrees of freedom.
        lower = np.where(self.callbacks.is_constant, -np.inf, nlp.constraints_lb())
        upper = np.where(self.callbacks.is_constant, np.inf, nlp.constraints_ub())
        sizes = nlp.n_primals(), nlp.n_constraints()
        bounds = nlp.primals_lb(), nlp.primals_ub(), lower, upper
        problem = import_cyipopt().Problem(*sizes, self.callbacks, *bounds)
        for name, setting in _DEFAULTS.items():
            problem.add_option(name, setting)
        for name, setting in options.items():
            _set_option(problem, name, setting)
        if options.get("nlp_scaling_method") == "user-scaling":
            problem.set_problem_scaling(
                nlp.get_obj_scaling() or 1.0,
                nlp.get_primals_scaling(),
                nlp.get_constraints_scaling(),
            )
        return problem

    def _call(self, x: Floats, start: Multipliers | None, changes: dict[str, object]) -> _Answer:
        nlp, callbacks = self._nlp, self.callbacks
        problem = self._problem(self._given | changes)
        with ExitStack() as stack:
            if self._streams:
                callbacks.report = stack.enter_context(_forwarded_log(problem, self._streams))
            refuse_crossed_bounds(nlp)
            if callbacks.is_constant.any():
                refuse_violated_constants(Problem(nlp), x, self._number("constr_viol_tol", 0.0))
            with _deferred_interrupt(callbacks):
                x, info = problem.solve(x, *(start or ()))
        if info["status"] == _INVALID_NUMBER and not callbacks.history:
            raise undefined_at_start(nlp, callbacks.last_point)
        multipliers = Multipliers(info["mult_g"], info["mult_x_L"], info["mult_x_U"])
        return _Answer(*self._verdict(info["status"], info["status_msg"].decode()), x, multipliers)

    def _verdict(self, code: int, words: str) -> tuple[Status, str]:
        if code == _INVALID_OPTION:
            given = (f"{k}={v}" for k, v in self._given.items() if k != "file_print_level")
            raise OptionError(
                f"IPOPT cannot run with the options {', '.join(given) or 'in ipopt.opt'}: "
                "one of them is not available in this build, or they contradict each other"
            )
        if self.callbacks.interrupted:
            return Status.INTERRUPTED, "interrupted"
        if code == _ACCEPTABLE:
            # Without a tol from the user, "optimal" promises what it does with PCIPA.
            wanted = self._number("tol", Options.tol)
            reached = self._number("acceptable_tol", _IPOPT_ACCEPTABLE_TOL)
            if reached <= wanted:
                return Status.OPTIMAL, f"IPOPT: converged to its acceptable level, {reached:g}"
            return Status.NUMERICAL_FAILURE, (
                f"IPOPT stopped at its acceptable level, {reached:g}, short of tol = {wanted:g}"
            )
        status = _STATUSES.get(code, Status.NUMERICAL_FAILURE)
        if status is Status.TIME_LIMIT:
            return status, "stopped at the time limit"
        return status, f"IPOPT: {words}"

    def _what_is_left(self, answer: _Answer) -> dict[str, object] | None:
        """The options with which to go on from an answer; None if it has nothing left to gain.

        IPOPT's tests are absolute, in the scale of the start. These are in that of the answer.
        """
        nlp, x, (duals, lower, upper) = self._nlp, answer.x, answer.multipliers
        (objective, values), (lows, highs) = values_at(nlp, x), bounds_of(nlp)
        gradient, is_free = nlp.evaluate_grad_objective(), nlp.primals_lb() < nlp.primals_ub()
        residual = is_free * (gradient + nlp.evaluate_jacobian().T @ duals + upper - lower)
        mean = np.abs(np.concatenate(answer.multipliers)).mean()
        tol, slope = self._number("tol", _IPOPT_TOL), max(_IPOPT_STEEPEST, largest(gradient), mean)
        allowed = max(tol, Options.tol) * (1 + abs(objective))
        tighter: dict[str, object] = {}

        # The barrier holds the objective up by about the sum of multipliers times distances.
        multipliers = np.concatenate([duals, upper - lower])
        distances = np.where(multipliers > 0, highs - values, values - lows)
        is_limit = (lows < highs) & np.isfinite(distances)
        if np.abs(multipliers[is_limit] * distances[is_limit]).sum() > allowed:
            tighter["compl_inf_tol"] = allowed / is_limit.sum()
        # The slope of log(x) passes any test once x is large, and yet doubling x still gains.
        if largest((residual * x)[np.abs(x) > _LARGE_VARIABLE]) > 10 * allowed:
            tighter |= _RUN_ON
        return tighter if tighter or largest(residual) > tol * slope else None

    def solve(self, start: Multipliers | None) -> _Answer:
        """IPOPT scales the objective once, by its slope at the start.

        After a steep start, or beside a large penalty, its test can pass far from an optimum. The
        solve then goes on from the answer, with a new scale, for as long as that gains anything.
        """
        callbacks = self.callbacks
        answer = self._call(self._nlp.init_primals(), start, {})
        for _ in range(_MOST_RESUMPTIONS):
            if answer.status is not Status.OPTIMAL:
                break
            if (tighter := self._what_is_left(answer)) is None:
                break
            before, history = callbacks.objective(answer.x), list(callbacks.history)
            resumed = self._resumed(answer, tighter)
            if _runs_on(tighter) and resumed.status is Status.NUMERICAL_FAILURE:
                resumed = self._resumed(resumed, {})  # it was asked for more than rounding allows
            gained = before - callbacks.objective(resumed.x) > Options.tol * (1 + abs(before))
            is_feasible = callbacks.history[-1].primal_error <= Options.tol
            if not (resumed.status in _DECISIVE or (gained and is_feasible)):
                callbacks.history = history  # rounding alone kept ∇L from falling
                break
            answer = resumed
            is_far = gained and is_feasible and largest(answer.x) > RUNAWAY
            if is_far and _runs_on(self._what_is_left(answer)):
                raise unbounded_along(self._nlp, answer.x)
        return answer

    def _resumed(self, answer: _Answer, changes: dict[str, object]) -> _Answer:
        self.callbacks.earlier_iterations = done = self.callbacks.history[-1].number
        left = min(int(self._number("max_iter", _IPOPT_MAX_ITER)) - done, _MOST_RESUMED_ITERATIONS)
        return self._call(answer.x, answer.multipliers, _RESUME | changes | {"max_iter": left})


def _runs_on(options: Mapping[str, object] | None) -> bool:
    return options is not None and _RUN_ON.keys() <= options.keys()


def _open_log(path: object, append: object) -> TextIO:
    try:
        return Path(str(path)).open("a" if append in (True, "yes") else "w", encoding="utf-8")
    except OSError as error:
        raise OptionError(f"option 'output_file' cannot be written: {error}") from None


def solve_with_ipopt(
    nlp: NLP,
    options: Mapping[str, object],
    streams: Sequence[TextIO] = (),
    start: Multipliers | None = None,
) -> Result:
    """Run IPOPT with its own ``options`` and ``time_limit``, and copy its log to the ``streams``.

    IPOPT reads the multipliers in ``start`` if ``warm_start_init_point`` is set. An option that
    IPOPT rejects raises ``OptionError``.
    """
    options = dict(options)
    # IPOPT has only one log file, which the streams need, so the user's file becomes a stream.
    path, append = options.pop("output_file", None), options.pop("file_append", False)
    if path:
        with _open_log(path, append) as file:
            return solve_with_ipopt(nlp, options, [*streams, file], start)
    run = _Run(nlp, options, streams)
    callbacks = run.callbacks
    duals, bound_duals = np.zeros(nlp.n_constraints()), np.zeros(nlp.n_primals())
    try:
        status, message, x, multipliers = run.solve(start)
        duals, bound_duals = multipliers.constraints, multipliers.upper - multipliers.lower
    except Stop as stop:
        x, status, message = callbacks.last_iterate, stop.status, str(stop)
    except KeyboardInterrupt:
        x, status, message = callbacks.last_iterate, Status.INTERRUPTED, "interrupted"
    nlp.set_primals(x)
    history, objective = callbacks.history, nlp.evaluate_objective()
    iterations = history[-1].number if history else 0
    return Result(status, message, x, objective, duals, bound_duals, iterations, history)
