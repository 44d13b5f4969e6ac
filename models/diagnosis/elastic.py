"""A copy of a model in which loads may be shed and limits passed, at a price."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import filterfalse
from typing import NamedTuple

import numpy as np
from pyomo.core import (
    Block,
    Constraint,
    ConstraintList,
    NonNegativeReals,
    Objective,
    Reals,
    Var,
    VarList,
    quicksum,
    value,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from eciopf.cases.network import Floats
from eciopf.models.diagnosis.bounds import (
    SIDES,
    UPPER,
    Bound,
    bounds_of,
    is_firm,
    users_bounds,
)
from eciopf.models.diagnosis.findings import Finding, element_id, members_of, opf_blocks
from eciopf.models.diagnosis.starts import Point, free_variables, load_point
from eciopf.models.formulation.block import OpfBlock, Term
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.soft_limits import (
    Slacks,
    allow_injections,
    allow_shedding,
    soften_limits,
)
from eciopf.models.results.state import network_as_solved, read_point
from eciopf.models.results.wording import is_part_of_opf, quantity, words_for
from eciopf.models.verification import Check, element_name
from eciopf.solvers.plugins.result_loader import ResultLoader

# Sets of slacks. An injection is the last resort, for an island that nothing else can balance.
CONSTRAINTS, LIMITS, SHEDDING, INJECTION = "constraints", "limits", "shedding", "injection"
# A violation up to this, in p.u., passes verification.
NOISE = 1e-6

# Prices per p.u. or radian: 0.01 p.u. of voltage weighs as much as 0.1 p.u. of power.
_PRICES = {CONSTRAINTS: 1.0, LIMITS: 1.0, SHEDDING: 10.0, INJECTION: 30.0}
_UNIT_PRICES = {"p.u.": 10.0, "°": 10.0}
# The weight of a pull towards the start, which settles what feasibility leaves undetermined.
_PULL = 1e-7
# The variables whose bounds are limits of the case.
_LIMITED = ("pg", "qg", "dc_p_from", "dc_q_from", "dc_q_to")
# Past these bounds the OPF's variables lose their meaning, whatever bounds of a user give way.
_WIDEST = {"shed": (0.0, 1.0), "tap": (0.1, None)}
_WEAKEST_OBSTACLE = 1e-3


class Slack(NamedTuple):
    """``size`` is how far it is used, in p.u.; ``finding`` gives that in the user's terms."""

    remedy: str
    variable: VarData
    price: float
    size: Callable[[], float]
    finding: Callable[[float], Finding]


class ElasticModel:
    """``model`` is the copy. ``prepare`` chooses what may give way; ``findings`` reads what did."""

    def __init__(self, original: BlockData, start: Point, is_pulled: bool = True) -> None:
        root = original.model() or original
        copy = root.clone()
        self.model = model = copy if root is original else copy.find_component(original)
        for objective in model.component_data_objects(Objective, active=True):
            objective.deactivate()
        self._variables = free_variables(copy)
        self._load(start)
        self._inside = list(model.component_data_objects(Var, active=True))
        fixed = (v for v in self._inside if v.fixed and not is_firm(v))
        self._fixed = [(v, v.value) for v in fixed if v.value is not None]
        blocks = opf_blocks(model)
        declared = {id(c) for block in blocks for c in _as_declared(block)}
        constraints = model.component_data_objects(Constraint, active=True)
        users_own = [c for c in constraints if id(c) not in declared]
        self.has_nonlinear_additions = any(
            constraint.body.polynomial_degree() not in (0, 1) for constraint in users_own
        )

        self._slacks: list[Slack] = []
        self._free: list[Slack] = []
        # The row that stands in for each side of a user's constraint or bound.
        self._stand_ins: list[tuple[ConstraintData, Bound, Slack]] = []
        self._added = added = Block()
        model.add_component("eciopf_elastic", added)
        added.slack, added.relaxed = VarList(domain=NonNegativeReals), ConstraintList()
        self._soft: list[tuple[OpfBlock, list[Slacks]]] = []
        self._excess: dict[int, Floats] = {}
        limited: set[int] = set()
        for block in blocks:
            limited |= self._relax_limits(block)
            self._relax_demand(block)
        for constraint in filterfalse(is_firm, users_own):
            self._relax_users(constraint.body, bounds_of(constraint), "constraint")
        for variable in self._inside:
            if id(variable) not in limited and not is_firm(variable):
                self._relax_users(variable, users_bounds(variable), "bound")
        # A user's variable is not pulled: its size is unknown, so the pull could outweigh a slack.
        self._pull = quicksum(
            _PULL * ((v - v.value) / max(1.0, abs(v.value))) ** 2
            for v in self._inside
            if is_pulled and is_part_of_opf(v) and not v.fixed
        )
        added.objective = Objective(expr=0.0)

    @property
    def remedies(self) -> set[str]:
        return {slack.remedy for slack in self._slacks}

    def prepare(self, remedies: Collection[str], start: Point) -> None:
        self._load(start)
        for variable, number in self._fixed:
            variable.set_value(number, skip_validation=True)
            variable.fixed = CONSTRAINTS not in remedies
        for slack in self._slacks:
            slack.variable.fix(0.0)
        self._free = [slack for slack in self._slacks if slack.remedy in remedies]
        self._measure()
        for slack in self._free:
            slack.variable.unfix()
            size = slack.size()
            slack.variable.set_value(size if 0 < size < math.inf else 0.0, skip_validation=True)
        cheapest = min((_PRICES[slack.remedy] for slack in self._free), default=1.0)
        penalty = quicksum(slack.price / cheapest * slack.variable for slack in self._free)
        self._added.objective.set_value(penalty + self._pull)

    def keep_fixed(self) -> bool:
        """From now on, leave the user's own fixed variables fixed. False if there are none."""
        count = len(self._fixed)
        for variable, number in self._fixed:
            variable.fix(number, skip_validation=True)
        self._fixed = [(v, number) for v, number in self._fixed if is_part_of_opf(v)]
        return len(self._fixed) < count

    def point(self) -> Point:
        return [variable.value for variable in self._variables]

    def violation(self) -> float:
        """What gave way, at its prices."""
        self._measure()
        return sum(slack.price * max(slack.size(), 0.0) for slack in self._free)

    def findings(self) -> list[Finding]:
        """What gave way, the dearest first; none if the point is feasible as it is."""
        self._measure()
        used = [(slack, slack.size()) for slack in self._free]
        floor = max(NOISE, 1e-4 * max((size for _, size in used), default=0.0))
        used = sorted((u for u in used if u[1] > floor), key=lambda u: -u[0].price * u[1])
        return [slack.finding(size)._replace(remedy=slack.remedy) for slack, size in used]

    def obstacles(self, solution: ResultLoader) -> list[Finding]:
        """The user's constraints and bounds whose multipliers say that they hurt, worst first."""
        duals, reduced_costs = solution.get_duals(), solution.get_reduced_costs()
        # A multiplier is the change of the violation as its bound rises.
        found = [
            (strength, slack.finding(0.0)._replace(kind="obstacle"))
            for row, bound, slack in self._stand_ins
            if (strength := -bound.sign * duals[row] * _scale_of(bound)) > _WEAKEST_OBSTACLE
        ]
        found += (
            (strength, bound.finding("obstacle"))
            for variable in filterfalse(is_firm, self._inside)
            for bound in bounds_of(variable)
            if (strength := -bound.sign * reduced_costs.get(variable, 0.0) * _scale_of(bound))
            > _WEAKEST_OBSTACLE
        )
        return [finding for _, finding in sorted(found, key=lambda pair: -pair[0])]

    def _load(self, start: Point) -> None:
        numbers: Point = [x if x is not None and math.isfinite(x) else 0.0 for x in start]
        load_point(self._variables, numbers)

    def _slack(
        self,
        remedy: str,
        weight: float,
        size: Callable[[], float] | None,
        finding: Callable[[float], Finding],
        variable: VarData,
    ) -> Slack:
        size = size or (lambda: variable.value)
        self._slacks.append(Slack(remedy, variable, weight * _PRICES[remedy], size, finding))
        return self._slacks[-1]

    def _replace(self, body: Term, sides: list[tuple[Bound, Term, Slack]]) -> None:
        """Put rows in place of a member's bounds, each moved outwards by its term."""
        add, bounds = self._added.relaxed.add, [bound for bound, _, _ in sides]
        if len(sides) == 2 and bounds[0].number == bounds[1].number:
            # Two inequalities would leave no interior.
            rows = [add(body - sides[0][1] - sides[1][1] == bounds[0].number)] * 2
        else:
            rows = [
                add(body - move <= b.number if b.sign == UPPER else body - move >= b.number)
                for b, move, _ in sides
            ]
        for row, (bound, _, slack) in zip(rows, sides, strict=True):
            _lift(bound)
            self._stand_ins.append((row, bound, slack))

    def _relax_users(self, body: Term, bounds: list[Bound], kind: str) -> None:
        """Violations are relative to the bound, from 1, as in verification."""

        def side(bound: Bound) -> tuple[Bound, Term, Slack]:
            scale, unit = _scale_of(bound), words_for(bound.member).unit

            def size() -> float:
                return bound.sign * (level(body) - bound.number) / scale

            def finding(size: float) -> Finding:
                return bound.finding(kind, size * scale, is_part_of_opf(bound.member))

            slack = self._slack(
                CONSTRAINTS, _UNIT_PRICES.get(unit, 1.0), size, finding, self._added.slack.add()
            )
            return bound, bound.sign * scale * slack.variable, slack

        self._replace(body, list(map(side, bounds)))

    def _relax_limits(self, block: OpfBlock) -> set[int]:
        """The case's limits. A side that the user has moved counts as the user's own.

        Returns the ids of the variables that these limits are on.
        """
        variables = [v for name in _LIMITED for v in members_of(block, name).values()]
        before = {id(v): {bound.sign: bound for bound in bounds_of(v)} for v in variables}
        for variable in variables:
            if variable.fixed:  # ``prepare`` fixes it again, unless the user's changes may give way
                variable.bounds, variable.fixed = (variable.value,) * 2, False
        self._soft.append((block, found := soften_limits(block)))
        for slacks in found:
            check, sign = slacks.checks[0], slacks.sign
            own = members_of(block, check.name)
            declared = (check.upper if sign == UPPER else check.lower)[slacks.positions]
            for k, (key, variable) in enumerate(slacks.variables.items()):
                row, limit = int(check.rows[slacks.positions[k]]), float(slacks.limits[k])
                bound = before.get(id(own.get(key)), {}).get(sign)
                if bound and not bound.is_fixed and math.isclose(limit, declared[k], rel_tol=1e-12):
                    bound = None
                finding = partial(_limit_finding, block, check, row, limit, sign, bound)
                size = partial(self._excess_of, slacks, k)
                remedy, weight = CONSTRAINTS if bound else LIMITS, _UNIT_PRICES.get(check.unit, 1.0)
                slack = self._slack(remedy, weight, size, finding, variable)
                if bound:
                    self._stand_ins.append((slacks.constraints[0][key], bound, slack))
        return set(before)

    def _excess_of(self, slacks: Slacks, place: int) -> float:
        return float(self._excess[id(slacks)][place])

    def _measure(self) -> None:
        """An interior point leaves each slack a little above its excess, so that is computed."""
        for block, found in self._soft:
            spec = block.spec
            with np.errstate(all="ignore"):
                network, point = network_as_solved(block, spec), read_point(block, spec)
                checks = list(
                    formulation_of(spec).checks(network, spec.topo, point, spec.flow_limit)
                )
                self._excess |= {id(slacks): slacks.excess(checks) for slacks in found}

    def _relax_demand(self, block: OpfBlock) -> None:
        spec = block.spec

        def finding(kind: str, bus: int, what: str, unit: str, size: float) -> Finding:
            text, amount = f"{what} at bus {bus}", size * spec.network.base_mva
            return Finding(kind, "bus", bus, text, amount, unit).inside(block)

        unserved, loads = allow_shedding(block)
        for bus, load in loads.items():
            what = "load" if load.real > 0 else "negative load" if load.real else "reactive load"
            found = partial(finding, "shed", bus, what, "MW" if load.real else "MVAr")
            self._slack(SHEDDING, 1.0, None, found, unserved[bus])
        injections = allow_injections(block, spec.bus_ids(spec.topo.references))
        for (bus, letter, way), variable in injections.items():
            unit = "MW" if letter == "p" else "MVAr"
            found = partial(finding, "injection", bus, f"a new {way}", unit)
            self._slack(INJECTION, 1.0, None, found, variable)


def _limit_finding(
    block: OpfBlock,
    check: Check,
    row: int,
    limit: float,
    sign: int,
    moved: Bound | None,
    size: float,
) -> Finding:
    kind, what = check.name, f"{SIDES[sign]} limit"
    if kind.startswith("flow_limit"):  # both ends share one rating
        kind, what, limit = "flow_limit", "rating", abs(limit)
    network = block.spec.network
    on = "" if kind == "flow_limit" else f" on the {check.quantity}"
    text = (
        f"the {quantity(limit * check.factor, check.unit)} {what}{on} "
        f"of {element_name(network, check.table, row)}"
    )
    if moved:
        text = moved.finding("", by_user=True).description
    element = check.table, element_id(network, check.table, row)
    return Finding(kind, *element, text, size * check.factor, check.unit).inside(block)


def _lift(bound: Bound) -> None:
    """Take a bound off its member, now that a row stands in for it."""
    member = bound.member
    if member.ctype is not Var:
        member.deactivate()
        return
    name = member.parent_component().local_name if is_part_of_opf(member) else ""
    widest = _WIDEST.get(name) or member.domain.bounds()
    if member.fixed and not member.is_continuous() and bound.sign == UPPER:
        member.domain = Reals
    setter = member.setub if bound.sign == UPPER else member.setlb
    setter(widest[bound.sign == UPPER])


def _as_declared(block: OpfBlock) -> Iterator[ConstraintData]:
    for name, expressions in block.spec.declared.items():
        for key, member in members_of(block, name).items():
            if member.active and member.expr is expressions.get(key):
                yield member


def _scale_of(bound: Bound) -> float:
    return max(1.0, abs(bound.number))


def level(body: Term) -> float:
    """The value of an expression, or NaN where it has none."""
    try:
        return float(value(body, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan
