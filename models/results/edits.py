"""How a user has changed an OPF block, and which of those changes cannot do what they seem to."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from pyomo.core import Block, Constraint, Var
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData

from eciopf.cases.network import Floats, Network
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.defined_variables import defined_variable
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.soft_limits import cuts_of
from eciopf.models.formulation.spec import Spec, holds_opf
from eciopf.models.verification import Check, OperatingPoint, dc_delivery
from eciopf.solvers.arrays import pick
from eciopf.solvers.patterns.family import are_as_declared
from eciopf.solvers.pyomo_internals import are_pending, bounds_of, members_at, members_of

NEVER_LIFTED = ("p_balance", "q_balance", "branch_law")
Member: TypeAlias = ConstraintData | VarData
# These say what the network does. ``p_demand`` and ``q_demand`` are there to be edited.
_PHYSICAL = ("e", "f", "vm2", "p_from", "q_from", "p_to", "q_to", "dc_p_to")


def changed_limits(block: OpfBlock, spec: Spec, check: Check) -> dict[int, Member | None]:
    """The limits of a check that the user has deactivated, replaced or given other bounds.

    Maps their positions in the check to the model's members, with None for a deleted one.
    """
    if check.name in NEVER_LIFTED:
        return {}
    component = block.component(check.name)
    members: list[Member] = members_at(component, check.keys)
    if isinstance(component, Var):
        bounds = np.column_stack(bounds_of(members))
        kept = np.isclose(bounds, np.column_stack([check.lower, check.upper]), 1e-12, 0).all(axis=1)
        changed = np.flatnonzero(~kept | np.array([v.fixed for v in members], dtype=bool)).tolist()
    else:
        changed = np.flatnonzero(
            ~are_as_declared(members, spec.declared[check.name], check.keys)
        ).tolist()
    return {k: members[k] for k in changed}


def users_components(block: OpfBlock, spec: Spec, checked: set[str]) -> Iterator[Member]:
    """The constraints and variables in the block that no check covers, other OPFs apart."""
    for name, component in block.component_map(Constraint, active=True).items():
        declared = spec.declared.get(name, {})
        if list(component) != list(declared):
            yield from (c for key, c in component.items() if key not in declared)
    unlimited = (*formulation_of(spec).network_variables, "piecewise_cost")
    for name, component in block.component_map(Var).items():
        if name in unlimited:
            yield from _with_bounds(component)
        elif name not in checked:
            yield from component.values()
    inner = list(block.component_data_objects(Block, active=True, descend_into=False))
    for child in inner:
        if not holds_opf(child):
            yield from child.component_data_objects((Constraint, Var), descend_into=False)
            inner += child.component_data_objects(Block, active=True, descend_into=False)


def _with_bounds(variables: Var) -> list[VarData]:
    """The members that have more bounds than their domain gives them."""
    if not (listed := members_of(variables)):
        return []
    lowest = listed[0].domain.bounds()[0]
    lower, upper = bounds_of(listed)
    is_bounded = (lower > (-np.inf if lowest is None else lowest)) | (upper < np.inf)
    return pick(listed, np.flatnonzero(is_bounded))


def own_variable(block: OpfBlock, name: str) -> Var | None:
    """The OPF's variable of this name, if it has one, and not a user's."""
    if name in formulation_of(block.spec).network_variables:
        return block.component(name)
    return defined_variable(block, name)


def stand_ins(block: OpfBlock) -> dict[str, dict[int, VarData | ExpressionData]]:
    """The members that claim a quantity of the network, and that verification has to confirm.

    They are the defined variables and the edited Expressions, by name and place in their set.
    """
    found = {}
    for name in ("vm", "va"):
        if (variables := defined_variable(block, name)) is not None:
            found[name] = dict(enumerate(variables.values()))
    for name in _PHYSICAL:
        component, declared = block.component(name), block.spec.expressions.get(name, {})
        listed = members_at(component, declared)
        if component is not None and not are_pending(listed).all():
            edited = np.flatnonzero(~are_as_declared(listed, declared, declared)).tolist()
            found[name] = {k: listed[k] for k in edited if listed[k] is not None}
    return {name: members for name, members in found.items() if members}


def physical_values(spec: Spec, network: Network, point: OperatingPoint) -> dict[str, Floats]:
    """What each of the ``stand_ins`` should be, in the order of its set."""
    vm, va, voltage = point.vm[spec.bus_rows], point.va[spec.bus_rows], point.voltage[spec.bus_rows]
    values = {"vm": vm, "va": va, "vm2": vm**2, "e": voltage.real, "f": voltage.imag}
    flows = formulation_of(spec).flows(network, spec.topo, point)
    for end, flow in zip(("from", "to"), flows, strict=True):
        values |= {f"p_{end}": flow.real[spec.branch_rows], f"q_{end}": flow.imag[spec.branch_rows]}
    return values | {"dc_p_to": dc_delivery(network, spec.topo, point)[spec.dcline_rows]}


def stale_cuts(block: OpfBlock) -> list[str]:
    """Warnings for a relaxation in which a user has changed a limit that its cuts rest on."""
    return [
        f"'{cuts.local_name}' still rests on the case's voltage and angle limits: deactivate it "
        "too, or change those limits in the case"
        for cuts in cuts_of(block)
        if any(cut.active for cut in cuts.values())
    ]


def idle_voltage_bounds(block: OpfBlock, check: Check, at_limit: Floats) -> Iterator[str]:
    """Warnings of bounds on ``vm`` and ``vg2`` that are wider than a voltage limit that binds.

    ``at_limit`` is 1 where the check's upper limit binds, −1 where its lower one does, else 0.
    """
    for name, power in (("vm", 1), ("vg2", 2)):
        variables = own_variable(block, name)
        bounded = {v.index(): v for v in ([] if variables is None else _with_bounds(variables))}
        held = []
        for k in np.flatnonzero(at_limit).tolist() if bounded else ():
            if (variable := bounded.get(check.keys[k])) is not None:
                bound, limit = (
                    (variable.ub, check.upper) if at_limit[k] > 0 else (variable.lb, check.lower)
                )
                if bound and at_limit[k] * (bound - limit[k] ** power) > 1e-9:
                    held.append(check.keys[k])
        if held:
            others = f" and {len(held) - 1} more" * (len(held) > 1)
            yield (
                f"the bound on {name} is wider than the case's voltage limit, which still binds at "
                f"bus {held[0]}{others}: to lift it, also deactivate voltage_limit there, or "
                "change the case's vmin and vmax"
            )
