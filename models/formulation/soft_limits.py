"""Let the limits of an OPF block be passed, and its balances be missed, by slack variables.

The caller prices the slacks. Each is exactly the amount by which its limit is passed, in p.u. or
radians, also where the model states the limit on a square. They are declared on ``block.soft``.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from pyomo.core import Block, Constraint, NonNegativeReals, Var, value
from pyomo.core.base.block import BlockData

from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.topology import Mask
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.components import assign, members, plus_at
from eciopf.models.formulation.devices import own_demand
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.verification import EQUATIONS, Check
from eciopf.solvers.arrays import pick
from eciopf.solvers.patterns.columns import Column, between, column_of
from eciopf.solvers.patterns.family import are_as_declared, bodies_of, constraints_over
from eciopf.solvers.pyomo_internals import bounds_of, members_at

LOWER, UPPER = -1, 1
RATINGS = "flow_limit"
# This share of the lowest voltage is far past collapse, and keeps |V| away from 0.
_LOWEST_VOLTAGE = 0.5


class Slacks(NamedTuple):
    """The slacks of one kind of limit on one side, for the ``positions`` of its ``checks``.

    Ratings have a check for each end, and one slack serves both. ``variables`` is indexed as the
    limit's component is, and so is each of the ``constraints`` that now stand in for the limit.
    """

    name: str
    sign: int
    checks: list[Check]
    positions: Ints
    limits: Floats
    variables: Var
    constraints: list[Constraint]

    def excess(self, checks: Iterable[Check]) -> Floats:
        """How far each limit is passed at the point of these checks; negative if it holds."""
        names = [check.name for check in self.checks]
        levels = [self.sign * c.value[self.positions] for c in checks if c.name in names]
        return np.max(levels, axis=0) - self.sign * self.limits


def soften_limits(block: OpfBlock, names: Collection[str] | None = None) -> list[Slacks]:
    """Replace the block's limits by ones that slacks can move. The slacks start at their excess.

    ``names`` are components, such as "voltage_limit" or "qg", with "flow_limit" for the ratings
    at both ends; the default is all. Constraints that a user has changed and variables that are
    fixed stay as they are. The bounds of other variables are taken as they stand.
    """
    spec, formulation = block.spec, formulation_of(block.spec)
    with np.errstate(all="ignore"):
        point = formulation.read_point(block)
        checks = list(formulation.checks(spec.network, spec.topo, point, spec.flow_limit))
    kinds: dict[str, list[Check]] = {}
    for check in checks:
        kinds.setdefault(RATINGS if check.name.startswith(RATINGS) else check.name, []).append(
            check
        )
    found: list[Slacks] = []
    for name, alike in kinds.items():
        if name not in EQUATIONS and (names is None or name in names):
            found += _soften_ratings(block, alike) if name == RATINGS else _soften(block, *alike)
    if any(slacks.name in ("voltage_limit", "angle_limit") for slacks in found):
        for cuts in cuts_of(block):
            cuts.deactivate()
    for slacks in found:
        assign(slacks.variables, np.nan_to_num(slacks.excess(checks), posinf=0.0).clip(0))
    return found


def cuts_of(block: OpfBlock) -> list[Constraint]:
    """The constraints of a relaxation that hold only within the voltage and angle limits."""
    found = map(block.spec.components.get, ("lifted_cut", "above_chord"))
    return [cuts for cuts in found if cuts is not None and cuts.parent_block() is block]


def allow_shedding(block: OpfBlock) -> tuple[Var, dict[int, complex]]:
    """Let the case's loads go unserved at their power factors. A user's devices stay.

    Returns:
        What is shed at each bus in p.u. of P, or of Q for a load without P, and the load there.
        Buses with a shedding control have none, and neither has a block whose load is a variable.
    """
    loads: dict[int, complex] = {}
    for bus in block.buses if block.component("loadability") is None else ():
        net = complex(*(_fixed_load(block, letter, bus) for letter in _letters(block)))
        if net.real > 0:  # fixed generation keeps running
            for letter, unit in zip(_letters(block), (1, 1j), strict=False):
                demand = own_demand(block, block.spec, f"{letter}d", bus)
                net += unit * value(demand - block.component(f"{letter}d")[bus])
        if net and bus not in block.shed:
            loads[bus] = net
    unserved = _new_slacks(block, "unserved", list(loads))
    for bus, load in loads.items():
        unserved[bus].setub(size := abs(load.real or load.imag))
        _add_to_demand(block, bus, -load / size, unserved[bus])
    return unserved, loads


def allow_injections(block: OpfBlock, buses: Iterable[int], name: str = "injection") -> Var:
    """A source and a sink at each bus, in p.u., by the bus, "p" or "q", and "source" or "sink"."""
    keys = [(b, x, way) for b in buses for x in _letters(block) for way in ("source", "sink")]
    slacks = _new_slacks(block, name, keys)
    for (bus, letter, way), slack in slacks.items():
        _add_to_demand(
            block, bus, (1 if way == "sink" else -1) * (1j if letter == "q" else 1), slack
        )
    return slacks


def _letters(block: OpfBlock) -> str:
    return "pq" if formulation_of(block.spec).has_voltages else "p"


def _fixed_load(block: OpfBlock, letter: str, bus: int) -> float:
    demand = block.component(f"{letter}_demand")[bus]
    return value(demand if demand.is_fixed() else block.component(f"{letter}d")[bus])


def _add_to_demand(block: OpfBlock, bus: int, direction: complex, slack: Var) -> None:
    for letter, part in zip(_letters(block), (direction.real, direction.imag), strict=False):
        if part:
            demand = block.component(f"{letter}_demand")[bus]
            demand.set_value(demand.expr + part * slack)


def _holder(block: OpfBlock) -> BlockData:
    if block.component("soft") is None:
        block.soft = Block()
    return block.soft


def _new_slacks(block: OpfBlock, name: str, keys: list) -> Var:
    slacks = Var(keys, within=NonNegativeReals, initialize=0.0)
    _holder(block).add_component(name, slacks)
    return slacks


def _lifted(block: OpfBlock, check: Check) -> tuple[Ints, Column, Mapping[int, Floats]]:
    """Take off the limits of a check. Returns their positions, their bodies and their sides."""
    component = block.component(check.name)
    found = members_at(component, check.keys)
    if isinstance(component, Var):
        positions = np.flatnonzero([not variable.fixed for variable in found])
        variables = pick(found, positions)
        lower, upper = bounds_of(variables)
        for variable in variables:
            variable.bounds = None, None
        return positions, column_of(variables), {LOWER: lower, UPPER: upper}
    kept: Mask = are_as_declared(found, block.spec.declared[check.name], check.keys)
    if check.name == "reference_angle":  # an island's only reference binds nothing
        islands = block.spec.topo.island[check.rows]
        kept &= np.bincount(islands)[islands] > 1
    positions = np.flatnonzero(kept)
    for constraint in (constraints := pick(found, positions)):
        constraint.deactivate()
    lower, upper = check.lower[positions], check.upper[positions]
    if check.name == "reference_angle":  # the check is on the offset, and the body need not be
        lower = upper = np.array([constraint.lb for constraint in constraints], dtype=float)
    elif check.squared:
        lower = np.where(lower > 0, lower, -np.inf)
    return positions, bodies_of(constraints), {LOWER: lower, UPPER: upper}


def _move(check: Check, sign: int, limits: Floats, slacks: Column) -> Column:
    """How far the slacks move the model's bound: (limit ± slack)² − limit², if that is squared."""
    step = slacks if sign == UPPER else -slacks
    return 2 * limits * step + slacks**2 if check.squared else step


def _add_rows(
    block: OpfBlock, name: str, check: Check, positions: Ints, body: Column, *sides: Floats
) -> Constraint:
    lower, upper = (np.sign(side) * side**2 if check.squared else side for side in sides)
    rows = constraints_over(pick(list(check.keys), positions), between(lower, body, upper))
    _holder(block).add_component(name, rows)
    return rows


def _soften(block: OpfBlock, check: Check) -> list[Slacks]:
    """One row for each limit, with a slack for each side. Two rows could leave no interior."""
    positions, body, sides = _lifted(block, check)
    found = []
    for sign, word in ((LOWER, "below"), (UPPER, "above")):
        if len(places := np.flatnonzero(np.isfinite(sides[sign]))):
            at, limits = positions[places], sides[sign][places]
            slacks = _new_slacks(block, f"{check.name}_{word}", pick(list(check.keys), at))
            if check.squared and sign == LOWER:
                for slack, limit in zip(slacks.values(), limits.tolist(), strict=True):
                    slack.setub((1 - _LOWEST_VOLTAGE) * limit)
            body = plus_at(body, places, -_move(check, sign, limits, members(slacks)))
            limits = check.upper[at] if check.name == "reference_angle" else limits
            found.append(Slacks(check.name, sign, [check], at, limits, slacks, []))
    if found:
        kept = np.isfinite(sides[LOWER]) | np.isfinite(sides[UPPER])
        bounds = sides[LOWER][kept], sides[UPPER][kept]
        rows = _add_rows(block, check.name, check, positions[kept], body[kept], *bounds)
        found = [slacks._replace(constraints=[rows]) for slacks in found]
    return found


def _soften_ratings(block: OpfBlock, ends: list[Check]) -> list[Slacks]:
    """One slack for each branch, so that its worse end counts."""
    lifted, first = [_lifted(block, check) for check in ends], ends[0]
    softened = np.unique(np.concatenate([positions for positions, _, _ in lifted]))
    if not len(softened):
        return []
    slacks, constraints = _new_slacks(block, RATINGS, pick(list(first.keys), softened)), []
    for check, (positions, body, sides) in zip(ends, lifted, strict=True):
        if len(positions):
            rating, of_row = sides[UPPER], members(slacks)[np.searchsorted(softened, positions)]
            move, none = _move(check, UPPER, rating, of_row), np.full(len(rating), -np.inf)
            bodies = {"": body, "_reverse": -body} if check.is_band else {"": body}
            for way, flow in bodies.items():
                name = check.name + way
                constraints.append(
                    _add_rows(block, name, check, positions, flow - move, none, rating)
                )
    return [Slacks(RATINGS, UPPER, ends, softened, first.upper[softened], slacks, constraints)]
