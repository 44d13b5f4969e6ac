"""Can some outages be survived at all? The least violation over all dispatches tells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pyomo.core import Block, Objective, Param, quicksum, value
from pyomo.repn import generate_standard_repn

from eciopf.cases.formats.outages.outage import Outage
from eciopf.models.formulation.block import OpfModel, Term
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.power_flow.outages import State
from eciopf.models.power_flow.outages.single import unsolved
from eciopf.models.results.examination import VERIFICATION_TOLERANCE
from eciopf.models.solver_choice import Deadline, make_solver
from eciopf.models.solving import solve_model
from eciopf.models.studies.security.analysis.analyst import Analyst, Effort
from eciopf.models.studies.security.analysis.blocks import load_point, soften
from eciopf.models.studies.security.analysis.dispatch import Dispatch
from eciopf.models.studies.security.analysis.examination import Relief, solve_exactly
from eciopf.models.studies.security.analysis.finding import Finding, OutageStatus
from eciopf.models.studies.security.analysis.response import settle
from eciopf.models.studies.security.analysis.violations import (
    Violation,
    in_words,
    largest_excess,
    relief_violations,
)
from eciopf.models.studies.security.optimisation.joint_model import JointModel
from eciopf.models.studies.security.optimisation.optimum import block_prices, largest_price
from eciopf.solvers import Status

# A least violation below this, in p.u., may be no more than the error of its own solve.
DOUBTFUL = 1e-4
# Two starts have led to the same least violation if it differs by less than this share.
_SAME = 5e-2
# The price of relief beside 1 for an overload. It only decides which violation names the cause.
_RELIEF_PRICE = 20.0
# The user's objective, at this share of its size, guides the first solve. The solver then needs
# few iterations, and mostly finds a point without violations if there is one.
_GUIDING_WEIGHT = 0.1
# In later solves the objective only keeps the user's free variables bounded.
_BOUNDING_WEIGHT = 1e-5
# The violation alone is flat in most directions, which stalls a solver. So each later solve also
# pays this for the squared distance of the units from the last point: the proximal point method.
_DISTANCE_WEIGHTS = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5)
# The violation is at its minimum once such a solve takes less than this share off it.
_SETTLED = 1e-2
_STALLED = 1e-2  # p.u. of mismatch


class LeastViolation(NamedTuple):
    """A local minimum of the violation, by outage. ``failure`` says why none was reached.

    ``sensitivities`` tell how much it depends on the load in each outage's state. ``minimum`` is
    the sum that was minimised, in p.u.
    """

    dispatch: Dispatch
    states: list[State]
    violations: list[list[Violation]]
    sensitivities: list[float]
    minimum: float
    failure: str | None

    @property
    def passes(self) -> bool:
        is_verified = all(state.mismatch < VERIFICATION_TOLERANCE for state in self.states)
        return is_verified and not (self.failure or any(self.violations))

    @property
    def fails(self) -> bool:
        """Whether a violation is left that cannot be put down to the solver."""
        mva = sum(violation.mva for found in self.violations for violation in found)
        return not self.failure and mva >= DOUBTFUL * self.dispatch.network.base_mva


def least_violation(
    near: Analyst,
    outages: Sequence[Outage],
    deadline: Deadline,
    afresh: bool = False,
    is_rough: bool = False,
) -> LeastViolation:
    """It starts from the analyst's dispatch, or ``afresh`` from the model's own start.

    A rough answer may keep a violation that is merely dear to remove. Load is shed only where a
    state has no power flow without that, since it makes the model larger.
    """
    states = [near.natural(outage) for outage in outages]
    least = _minimise(
        near, states, sheds := list(map(_lacks_reserve, states)), deadline, afresh, is_rough
    )
    if least.failure and not all(sheds):
        return _minimise(near, states, [True] * len(states), deadline, afresh, is_rough)
    return least


def _lacks_reserve(state: State) -> bool:
    load = state.network.bus.pd[state.topo.bus_on].sum() / state.network.base_mva
    return not state.solved and bool(state.response.active.most.sum() < load)


def _minimise(
    near: Analyst,
    starts: list[State],
    sheds: list[bool],
    deadline: Deadline,
    afresh: bool,
    is_rough: bool,
) -> LeastViolation:
    job, rules = near.job, near.dispatch.rules
    model = job.build(job.network, job.customizer())
    if not afresh:
        load_point(model, near.dispatch.point, near.dispatch.topo)
    joint = JointModel(job, model, rules)
    own, terms, reliefs = joint.analyst(), [], {}
    for start, may_shed in zip(starts, sheds, strict=True):
        response = own.response(start.outage)
        state = (
            unsolved(response, "")
            if afresh
            else State(response, start.point, start.p_regime, start.q_regime)
        )
        block = joint.add(state, own.dispatch)
        terms.append(soften(block, rules)[0])
        if may_shed:
            relief = reliefs[start.outage.name] = Relief.allow(block)
            terms.append(_RELIEF_PRICE * relief.total())
    violation, plugin, last = quicksum(terms), make_solver(job.solver), np.inf
    aim, failures = _Aim(model, violation), [""]

    def solve() -> bool:
        failures[0] = solve_exactly(job, model, deadline, plugin) or ""
        return not failures[0]

    for distance_weight in (0.0, *_DISTANCE_WEIGHTS):
        if distance_weight:
            aim.stay_near(distance_weight)
        settle(solve, joint.revise)
        least = _read(joint, reliefs, value(violation), failures[0] or None)
        if least.failure and not distance_weight and _is_near(least):
            continue
        if least.failure or is_rough or least.passes or least.minimum > (1 - _SETTLED) * last:
            return least
        last = least.minimum
    return least._replace(failure="the least violation was still falling after the last solve")


def _is_near(least: LeastViolation) -> bool:
    """Whether a solve that failed has all but balanced its states, and so only stalled."""
    return all(state.mismatch < _STALLED for state in least.states)


def _read(
    joint: JointModel, reliefs: dict[str, Relief], minimum: float, failure: str | None
) -> LeastViolation:
    analyst, states, violations = joint.analyst(), [], []
    for name in joint.outages:
        states.append(state := joint.state_after(name, analyst))
        found = list(analyst.finding_of(state).violations)
        found += relief_violations(state.network, reliefs[name].by_bus()) if name in reliefs else []
        violations.append(sorted(found, key=lambda violation: -violation.mva))
    sensitivities = [largest_price(block_prices(block)) for block in joint.model.outage.values()]
    return LeastViolation(analyst.dispatch, states, violations, sensitivities, minimum, failure)


class _Aim:
    """Makes the violation the model's objective. Only parameters change between its solves."""

    def __init__(self, model: OpfModel, violation: Term) -> None:
        names = ("pg", "qg") if formulation_of(model.spec).has_voltages else ()
        self._units = [
            variable
            for block in (model, *model.outage.values())
            for name in names
            for variable in block.component(name).values()
        ]
        self._block = block = model.eciopf_aim = Block()
        block.centre = Param(range(len(self._units)), initialize=0.0, mutable=True)
        block.of_distance = Param(initialize=0.0, mutable=True)
        self._users: Term = 0.0
        for objective in list(model.component_data_objects(Objective, active=True)):
            objective.deactivate()
            self._users = self._users + int(objective.sense) * objective.expr
        self._size = max(abs(np.nan_to_num(value(self._users, exception=False) or 0.0)), 1.0)
        block.of_users = Param(initialize=_GUIDING_WEIGHT / self._size, mutable=True)
        distance = quicksum([(x - block.centre[k]) ** 2 for k, x in enumerate(self._units)])
        block.objective = Objective(
            expr=violation + block.of_users * self._users + block.of_distance * distance
        )

    def stay_near(self, weight: float) -> None:
        block = self._block
        block.centre.store_values({k: x.value for k, x in enumerate(self._units)})
        block.of_distance.set_value(weight)
        # A remedy that costs far more than the whole dispatch, as shed load can, still counts.
        gradient = generate_standard_repn(self._users, quadratic=False).linear_coefs
        block.of_users.set_value(_BOUNDING_WEIGHT / max([self._size, *map(abs, gradient)]))


def at_any_dispatch(
    analyst: Analyst, outages: Sequence[Outage], deadline: Deadline
) -> Iterator[Finding]:
    """A task for the workers. An outage that only another dispatch survives stays insecure."""
    effort = Effort.LEAST_VIOLATION if analyst.dispatch.rules.leaves_a_choice else Effort.SCREEN
    for outage in outages:
        finding, state, _ = analyst.examine(outage, effort, deadline)
        if finding.is_secure:
            yield finding
        elif finding.is_final and not state.solved:  # an island has lost its last source
            yield finding._replace(status=OutageStatus.UNSECURABLE)
        else:
            yield _verdict(
                analyst, outage, finding._replace(actions=(), redispatch=np.nan), deadline
            )


def _verdict(analyst: Analyst, outage: Outage, finding: Finding, deadline: Deadline) -> Finding:
    """Unsecurable takes two starts that agree, or else the diagnosis of ``solve_model``."""
    found, securable = [], finding._replace(status=OutageStatus.INSECURE)
    for afresh in (False, True):
        if (least := least_violation(analyst, [outage], deadline, afresh)).passes:
            return securable
        found += [] if least.failure else [least]
    found.sort(key=lambda least: least.minimum)
    cause = "no dispatch survives it"
    agree = len(found) == 2 and found[1].minimum <= (1 + _SAME) * found[0].minimum
    if not (agree and all(least.fails for least in found)):
        job, start = analyst.job, found[0] if found else None
        joint = JointModel(job, job.build(job.network, job.customizer()), analyst.dispatch.rules)
        own = joint.analyst()
        state = unsolved(own.response(outage), "")
        if start:
            state = State(
                state.response, state.point, start.states[0].p_regime, start.states[0].q_regime
            )
        joint.add(state, own.dispatch, confined=True)
        verdict = solve_model(
            joint.model,
            make_solver(job.solver),
            options=deadline.limit(job.options),
            remedies=False,
        )
        if verdict.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if verdict.status is Status.OPTIMAL:
            return securable
        # The diagnosis sees only one regime of each unit, so alone it proves nothing about others.
        is_shown = verdict.status is Status.INFEASIBLE and verdict.diagnosis is not None
        if not is_shown or (joint.rules.preventive and not found):
            return finding._replace(
                status=OutageStatus.UNRESOLVED, cause=f"the solver failed: {verdict.message}"
            )
        if not (found and found[0].violations[0]):
            return finding._replace(
                status=OutageStatus.UNSECURABLE, cause=f"{cause}; {verdict.message}"
            )
    violations = found[0].violations[0]
    return finding._replace(
        status=OutageStatus.UNSECURABLE,
        cause=f"{cause}: at best, {in_words(violations)}",
        violations=violations,
        max_violation=largest_excess(violations, analyst.dispatch.network),
    )
