"""A convex model that holds every feasible point of a user's model, as that stands now.

Each AC network becomes its cone relaxation, with only the equations and limits that are still as
they were declared. Everything else is copied if it is provably convex in the new variables. Leaving
a constraint out, or cutting a variable's ties, only widens the feasible set.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import (
    Block,
    ConcreteModel,
    Constraint,
    ConstraintList,
    NonNegativeReals,
    Objective,
    VarList,
    is_fixed,
    is_potentially_variable,
    quicksum,
    value,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.repn import generate_standard_repn

from eciopf.cases.network import Floats, Network
from eciopf.cases.network.limits import voltage_limits
from eciopf.cases.network.topology import Mask
from eciopf.models.bound.curvature import shape_of
from eciopf.models.formulation.block import OpfBlock, Term
from eciopf.models.formulation.controls import KINDS, Controls
from eciopf.models.formulation.devices import (
    declare_active_devices,
    declare_reactive_devices,
    declare_sets,
)
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.forms.soc import SOC, relaxed_magnitude
from eciopf.models.formulation.soft_limits import allow_injections
from eciopf.models.formulation.spec import holds_opf
from eciopf.models.results.edits import own_variable
from eciopf.models.results.state import require_components
from eciopf.models.results.wording import describe
from eciopf.solvers.autodiff.changes import active_members
from eciopf.solvers.patterns.columns import PyomoNode
from eciopf.solvers.patterns.family import are_as_declared
from eciopf.solvers.pyomo_internals import bounds_of, members_at, members_of, numbers_of

_DEVICES = ("pg", "qg", "dc_p_from", "dc_q_from", "dc_q_to")
_FLOWS = ("p_from", "q_from", "p_to", "q_to")
_CURRENT_BALANCES = ("current_real", "current_imag")
# The constraints of an AC network that the relaxation stands for, while they are as declared.
_NETWORK = (
    *("p_balance", "q_balance", *_CURRENT_BALANCES, "switch_law_real", "switch_law_imag"),
    *("voltage_limit", "flow_limit_from", "flow_limit_to", "angle_limit", "gen_voltage"),
    *("reference_angle", "reference_direction", "vm_definition", "va_definition"),
)


class NoBound(Exception):
    """Why the relaxation cannot stand for the model, or for one of its expressions."""


class Relaxation:
    """``model`` is the convex model, which gets its objective from one of the two methods.

    ``left_out`` are the user's constraints that it lacks, ``cones`` its cones with their ℓ, and
    ``copies`` its variables that are in a user's units.

    Raises:
        NoBound: The network's equations are no longer those that the relaxation relaxes.
    """

    def __init__(self, original: BlockData) -> None:
        self.model = model = ConcreteModel()
        model.copies, model.rows = VarList(), ConstraintList()
        self.left_out: list[ConstraintData] = []
        self.cones: list[tuple[ConstraintData, VarData]] = []
        # By the id of the original's member: its counterpart, or None if it has none.
        self._known: dict[int, Term | None] = {}
        self._magnitudes: dict[int, tuple[OpfBlock, int, float, float]] = {}
        self._covered: set[int] = set()
        blocks = list(filter(holds_opf, original.block_data_objects(active=True)))
        networks = [block for block in blocks if _is_ac(block)]
        model.network = Block(range(len(networks)))
        pairs = list(zip(networks, model.network.values(), strict=True))
        for block, relaxed in pairs:
            self._relax_network(block, relaxed)
        for block, relaxed in pairs:
            self._copy_demands(block, relaxed)
        for block in blocks:
            if formulation_of(block.spec).is_relaxation:
                self._copy_cones(block)
        for constraint in active_members(original, Constraint):
            if id(constraint) not in self._covered and not self._copy_constraint(constraint):
                self.left_out.append(constraint)

    def take_objective(self, objective: ObjectiveData) -> None:
        """Minimise the objective, or its negative if it is maximised.

        Raises:
            NoBound: That is not provably convex.
        """
        try:
            expression = int(objective.sense) * self._translate(objective.expr)
            is_convex = shape_of(expression).is_convex
        except NoBound as reason:
            raise NoBound(f"the objective {reason}") from None
        except RecursionError:
            is_convex = False
        if not is_convex:
            wanted = "convex" if objective.is_minimizing() else "concave"
            raise NoBound(f"the objective, or a cost curve in it, is not provably {wanted}")
        self.model.objective = Objective(expr=expression)

    def minimise_violation(self) -> None:
        """Let the balances and the copied constraints be missed, and minimise by how much."""
        model, cones = self.model, {id(cone) for cone, _ in self.cones}
        model.slacks = VarList(domain=NonNegativeReals, initialize=0.0)
        for row in model.rows.values():
            if id(row) not in cones:
                sides = zip((1, -1), (row.lb, row.ub), strict=True)
                moves = [
                    sign * max(1, abs(b)) * model.slacks.add() for sign, b in sides if b is not None
                ]
                body = row.body + sum(moves)
                row.set_value(body == row.lb if row.equality else (row.lb, body, row.ub))
        injections = [allow_injections(block, block.buses) for block in model.network.values()]
        model.objective = Objective(
            expr=quicksum(v for slacks in (model.slacks, *injections) for v in slacks.values())
        )

    def _relax_network(self, block: OpfBlock, relaxed: OpfBlock) -> None:
        spec = block.spec
        _require_physics(block)
        network = _with_present_limits(block)
        relaxed.spec = replace(spec, network=network, controls=_present_controls(block))
        declare_sets(relaxed, relaxed.spec)
        SOC.declare_controls(relaxed, relaxed.spec)
        declare_active_devices(relaxed, relaxed.spec)
        declare_reactive_devices(relaxed, relaxed.spec)
        SOC.declare_network(relaxed, relaxed.spec)
        SOC.load_voltages(relaxed, np.ones(len(spec.bus_rows)), np.zeros(len(spec.bus_rows)))
        for name in ("power_factor", "capability"):  # these are copied, with the user's edits
            relaxed.del_component(name)
        self.cones += zip(members_of(relaxed.cone), relaxed.squared_current.values(), strict=True)

        for name in _NETWORK:
            found, kept = _declared(block, name)
            self._covered.update(
                id(member) for member, is_kept in zip(found, kept, strict=True) if is_kept
            )
        for name in ("p_balance", "q_balance", "flow_limit_from", "flow_limit_to"):
            for key in _changed(block, name):
                relaxed.component(name)[key].deactivate()
        for bus in {bus for name in _CURRENT_BALANCES for bus in _changed(block, name)}:
            relaxed.p_balance[bus].deactivate()
            relaxed.q_balance[bus].deactivate()
        self._match_members(block, relaxed)

    def _match_members(self, block: OpfBlock, relaxed: OpfBlock) -> None:
        known = self._known
        for name in (*_DEVICES, *_FLOWS, "vm2"):
            ours, theirs = members_of(relaxed.component(name)), members_of(block.component(name))
            known.update(zip(map(id, theirs), ours, strict=True))
            for variable, copy in zip(theirs, ours, strict=True) if name in _DEVICES else ():
                _copy_bounds(variable, copy)
        for name in (*formulation_of(block.spec).network_variables, "vm", "va"):
            if (variables := own_variable(block, name)) is not None:
                known.update((id(v), None) for v in members_of(variables) if not v.fixed)
        limits = np.transpose(voltage_limits(relaxed.spec.network))[block.spec.bus_rows].tolist()
        by_bus = {
            n: (relaxed, n, low, high) for n, (low, high) in zip(block.buses, limits, strict=True)
        }
        self._magnitudes.update(zip(map(id, members_of(block.vm2)), by_bus.values(), strict=True))
        for variable, power in _voltage_variables(block):
            if power == 2:
                known[id(variable)] = relaxed.vm2[variable.index()]
            else:
                self._magnitudes[id(variable)] = by_bus[variable.index()]

    def _copy_demands(self, block: OpfBlock, relaxed: OpfBlock) -> None:
        for name in ("p_demand", "q_demand", "dc_p_to"):
            theirs, ours = (members_of(b.component(name)) for b in (block, relaxed))
            loads = members_of(relaxed.component(f"{name[0]}d")) if "demand" in name else ours
            for member, copy, load in zip(theirs, ours, loads, strict=True):
                try:
                    expression = self._translate(member.expr)
                    if isinstance(expression, float):
                        load.set_value(expression)
                    elif shape_of(expression).is_affine:
                        copy.set_value(expression)
                    else:
                        raise NoBound("is not linear in the relaxation's variables")
                except NoBound as reason:
                    raise NoBound(f"'{member.name}' {reason}") from None

    def _copy_cones(self, block: OpfBlock) -> None:
        """A cone is a convex set, although its function is not convex."""
        for cone, is_kept in zip(*_declared(block, "cone"), strict=True):
            current = self._translate(block.squared_current[cone.index()]) if is_kept else 0.0
            if not isinstance(current, float):
                self.cones.append((self.model.rows.add(self._translate(cone.body) <= 0), current))
                self._covered.add(id(cone))

    def _copy_constraint(self, constraint: ConstraintData) -> bool:
        """Copy each side that bounds a convex set. Returns whether all of them do."""
        try:
            body = self._translate(constraint.body)
            shape = shape_of(body)
        except (NoBound, RecursionError):
            return False
        sides = constraint.lb, constraint.ub
        lower, upper = sides[0] if shape.is_concave else None, sides[1] if shape.is_convex else None
        if is_potentially_variable(body) and (lower, upper) != (None, None):
            self.model.rows.add(body == lower if lower == upper else (lower, body, upper))
        return (lower, upper) == sides

    def _translate(self, node: PyomoNode) -> PyomoNode:
        """The same expression in the relaxation's variables, with numbers for what is fixed."""
        if not is_potentially_variable(node):
            return float(value(node))
        if node.is_variable_type():
            return self._variable(node)
        if id(node) in self._known:
            return self._known[id(node)]
        if node.is_named_expression_type():
            self._known[id(node)] = found = self._translate(node.expr)
            return found
        if isinstance(node, nodes.UnaryFunctionExpression):
            operand = node.args[0]
            is_root = node.getname() == "sqrt" and not operand.is_variable_type()
            if is_root and id(operand) in self._magnitudes:
                return relaxed_magnitude(*self._magnitudes[id(operand)])
        elif isinstance(node, nodes.Expr_ifExpression) and node.args[0].is_fixed():
            return self._translate(node.args[1 if value(node.args[0]) else 2])
        parts = [self._translate(part) for part in node.args]
        if isinstance(node, nodes.SumExpression):
            return sum(parts)
        if isinstance(node, nodes.ProductExpression):
            numbers = [part for part in parts if isinstance(part, float)]
            return 0.0 if 0 in numbers else parts[0] * parts[1]
        if isinstance(node, nodes.PowExpression) and is_fixed(parts[1]) and parts[1] == 2:
            return _squared(parts[0])
        copy = node.create_node_with_local_data(tuple(parts))
        return float(value(copy)) if all(isinstance(part, float) for part in parts) else copy

    def _variable(self, variable: VarData) -> Term:
        if variable.fixed:
            return float(variable.value)
        if id(variable) in self._magnitudes:
            return relaxed_magnitude(*self._magnitudes[id(variable)])
        if id(variable) not in self._known:
            self._known[id(variable)] = _copy_bounds(variable, self.model.copies.add())
        if (found := self._known[id(variable)]) is None:
            raise NoBound(f"depends on {describe(variable)}, which the relaxation does not have")
        return found


def _is_ac(block: OpfBlock) -> bool:
    formulation = formulation_of(block.spec)
    return formulation.has_voltages and not formulation.is_relaxation


def _squared(base: PyomoNode) -> PyomoNode:
    """(a·|V| + b)² is a²·w + 2ab·|V| + b², which keeps what the square says of w."""
    terms = generate_standard_repn(base, quadratic=False)
    if terms.is_linear() and len(terms.linear_vars) == 1:
        vm, a, b = terms.linear_vars[0], terms.linear_coefs[0], terms.constant
        if vm.parent_component().local_name == "relaxed_vm":
            return a**2 * vm.parent_block().vm2[vm.index()] + 2 * a * b * vm + b**2
    return base**2


def _copy_bounds(variable: VarData, copy: VarData) -> VarData:
    """An integer variable is relaxed to its range."""
    copy.bounds = (variable.value,) * 2 if variable.fixed else variable.bounds
    if variable.value is not None and np.isfinite(variable.value):
        copy.set_value(variable.value, skip_validation=True)
    return copy


def _declared(block: OpfBlock, name: str) -> tuple[list[ConstraintData], Mask]:
    """The members that a constraint was declared with, and which are still active and unchanged."""
    declared = block.spec.declared.get(name, {})
    found = members_at(block.component(name), declared)
    return found, are_as_declared(found, declared, declared)


def _changed(block: OpfBlock, name: str) -> list[int]:
    """The buses or the branches whose constraint of this name is no longer as declared."""
    keys: list[Any] = list(block.spec.declared.get(name, ()))
    return [keys[k] for k in np.flatnonzero(~_declared(block, name)[1])]


def _require_physics(block: OpfBlock) -> None:
    spec = block.spec
    require_components(block, spec)
    if not spec.expressions:
        raise NoBound("the model was stored by an earlier release, so its edits cannot be told")
    if spec.controls.reactances:
        raise NoBound("a series reactance that the OPF may choose has no convex relaxation here")
    for name in filter(spec.expressions.__contains__, (*_FLOWS, "vm2", "e", "f")):
        declared = spec.expressions[name]
        found = members_at(block.component(name), declared)
        if not are_as_declared(found, declared, declared).all():
            raise NoBound(f"'{name}' was edited, so the model is no longer the case's network")
    if _changed(block, "switch_law_real") or _changed(block, "switch_law_imag"):
        raise NoBound("the equation of a switch was changed")
    if (vm := own_variable(block, "vm")) is not None and (_ranges(members_of(vm))[0] < 0).any():
        raise NoBound("'vm' may be negative")


def _ranges(variables: list[VarData]) -> Floats:
    """The lower bounds and the upper ones. A fixed variable has its value for both."""
    fixed = np.array([variable.fixed for variable in variables], dtype=bool)
    return np.where(fixed, numbers_of(variables), bounds_of(variables))


def _voltage_variables(block: OpfBlock) -> Iterator[tuple[VarData, int]]:
    """The variables that still equal |V| at their bus, or its square, with that power."""
    for name, definition, power in (("vm", "vm_definition", 1), ("vg2", "gen_voltage", 2)):
        if (variables := own_variable(block, name)) is not None:
            untied = set(_changed(block, definition))
            yield from ((v, power) for bus, v in variables.items() if bus not in untied)


def _with_present_limits(block: OpfBlock) -> Network:
    """The network with the voltage and angle limits that the block enforces, and plain loads.

    The relaxation's cuts rest on these limits. Its loads are copied from the block afterwards.
    """
    spec, network = block.spec, block.spec.network
    lower, upper = np.maximum(voltage_limits(network), 0.0)
    for bus in _changed(block, "voltage_limit") + _changed(block, "gen_voltage"):
        lower[spec.row_of_bus[bus]], upper[spec.row_of_bus[bus]] = 0.0, np.inf
    if found := list(_voltage_variables(block)):
        variables, powers = zip(*found, strict=True)
        rows = [spec.row_of_bus[variable.index()] for variable in variables]
        least, most = np.maximum(_ranges(list(variables)), 0.0) ** (1 / np.array(powers))
        np.maximum.at(lower, rows, least)
        np.minimum.at(upper, rows, most)
    lower = np.minimum(lower, upper)
    lifted = np.isin(1 + np.arange(len(network.branch)), _changed(block, "angle_limit"))
    shares = [
        name for name in network.bus.optional_names() if name.endswith(("_current", "_impedance"))
    ]
    no_shares: dict[str, Any] = dict.fromkeys(shares)
    return replace(
        network,
        bus=replace(network.bus, vmin=lower, vmax=upper, **no_shares),
        gen=replace(network.gen, v_held=None),
        branch=replace(
            network.branch,
            angmin=np.where(lifted, -np.inf, network.branch.angmin),
            angmax=np.where(lifted, np.inf, network.branch.angmax),
        ),
    )


def _present_controls(block: OpfBlock) -> Controls:
    """The ranges of the taps, the shifts and the shunts, from their variables' bounds."""
    ranges = {}
    for name in ("tap", "shift", "shunt"):
        variables, kind = block.component(name), KINDS[name]
        bounds = kind.factor(block.spec.network.base_mva) * _ranges(members_of(variables))
        if name == "tap" and not ((bounds > 0) & (bounds < np.inf)).all():
            raise NoBound("a tap has no bounds above 0")
        ranges[kind.field] = dict(zip(variables, map(tuple, bounds.T.tolist()), strict=True))
    return Controls(**ranges)
