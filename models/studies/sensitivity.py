"""``sensitivity``: how an optimum moves with the model's data."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple, TypeAlias

import numpy as np
from pyomo.core import Constraint, Expression, Objective, Param, Reals, Var, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import NumericValue, SumExpression

from eciopf.cases.network import Floats
from eciopf.cases.network.topology import Mask
from eciopf.models.diagnosis.findings import opf_blocks
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.results.from_model import read_solutions
from eciopf.models.results.steps import stepped_controls
from eciopf.models.results.wording import in_users_terms
from eciopf.solvers import ModelError, Status
from eciopf.solvers.garbage import paused_gc
from eciopf.solvers.patterns.family import are_as_declared
from eciopf.solvers.plugins.last_solve import SolveRecord, solved_blocks
from eciopf.solvers.pyomo_internals import members_at, members_of
from eciopf.solvers.sensitivity.derivatives import (
    Bounds,
    Doubt,
    Input,
    ObjectiveDerivative,
    Output,
    differentiate,
)

Quantity: TypeAlias = Component | ComponentData | NumericValue | str
Quantities: TypeAlias = Quantity | list[Quantity] | tuple[Quantity, ...]

_MOST_ENTRIES = 250_000_000  # 2 GB
_MOST_WARNINGS = 5


class _Entry(NamedTuple):
    """A row or a column of the answer, which is multiplied by ``factor``."""

    item: Input | Output
    label: object
    factor: float = 1.0


def sensitivity(model: BlockData, of: Quantities, wrt: Quantities) -> Floats:
    """The derivatives of a model's optimum by its data. docs/sensitivity.md has examples.

    Where a derivative does not exist, a ``UserWarning`` names the limit or the variable that is
    the cause. The entry is then NaN, or that of one side if a limit only just binds.

    Args:
        model: Any Pyomo model that holds the optimum of its last solve. It is left as it is.
        of: A Var, an Expression, any expression, a Constraint (its dual) or "lmp_p"; one member
            of such a component; or a list of these.
        wrt: A mutable Param, a fixed Var, a Constraint (its bound), "rate_a" or "price" (the
            linear cost of a generator); one member of such a component; or a list of these.

    Returns:
        An array with a row for each member of ``of`` and a column for each member of ``wrt``, in
        the model's units. The named quantities are in the units of the results, and have an entry
        for each row of the case's table, for one OPF block after the other.

    Raises:
        ModelError: The model is not at a verified optimum, ``of`` or ``wrt`` is not valid, or the
            answer would have more than 250 million entries.
    """
    if not isinstance(model, BlockData):
        raise ModelError(f"sensitivity takes a solved Pyomo model, not a {type(model).__name__}")
    with paused_gc(), ExitStack() as undo:
        solved, record = _verified_solve(model)
        blocks = opf_blocks(model)
        rows = [entry for part in _listed(of) for entry in _outputs(part, solved, blocks, undo)]
        columns = [entry for part in _listed(wrt) for entry in _inputs(part, solved, blocks, undo)]
        if len(rows) * len(columns) > _MOST_ENTRIES:
            raise ModelError(
                f"the answer would have {len(rows):,} × {len(columns):,} entries, which take "
                f"{8e-9 * len(rows) * len(columns):.1f} GB of memory: ask for fewer members at a "
                "time, or for the derivatives of one expression that sums them"
            )
        for variable in record.variables:
            if not (variable.fixed or variable.is_continuous()):
                variable.fix()
                undo.callback(variable.unfix)
        held = [c.variable for block in opf_blocks(solved) for c in stepped_controls(block)]
        outputs, inputs = ([entry.item for entry in entries] for entries in (rows, columns))
        answer, doubts = differentiate(solved, record.loader.by_id(), outputs, inputs, held)
    answer *= np.array([entry.factor for entry in rows]).reshape(-1, 1)
    answer *= np.array([entry.factor for entry in columns])
    messages = [_worded(doubt, rows, columns, solved) for doubt in doubts[:_MOST_WARNINGS]]
    if more := len(doubts) - len(messages):
        messages.append(f"{more} more limits only just bind")
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return answer


def _verified_solve(model: BlockData) -> tuple[BlockData, SolveRecord]:
    reason = "it does not hold the values of a solve"
    for solved, record in solved_blocks(model):
        unread = (block for block in opf_blocks(solved) if id(block) not in record.verified)
        if change := record.problem.change_in(solved):
            reason = f"it has changed since its solve ({change})"
        elif record.result.status is not Status.OPTIMAL:
            reason = f"its last solve ended as {record.result.status}"
        elif failed := [s for s in read_solutions(solved, unread) if not s.optimal]:
            reason = failed[0].message
        else:
            return solved, record
    raise ModelError(f"'{model.name}' is not at a verified optimum, because {reason}: solve it")


def _listed(quantities: Quantities) -> list[Quantity]:
    if isinstance(quantities, Component | ComponentData | NumericValue | str | int | float):
        return [quantities]
    try:
        return [quantity for part in quantities for quantity in _listed(part)]
    except TypeError:
        raise ModelError(f"a {type(quantities).__name__} is no component or expression") from None


def _members(quantity: Quantity, solved: BlockData) -> list[ComponentData]:
    if not isinstance(quantity, Component | ComponentData):
        return [quantity]
    members = [quantity]
    if quantity.is_indexed():  # pending Expressions stay pending, which compiles faster
        members = members_of(quantity) if quantity.ctype is Expression else list(quantity.values())
    first = next(iter(members), None)
    if isinstance(first, ComponentData) and first.model() is not solved.model():
        raise ModelError(f"'{quantity.name}' belongs to another model")
    return members


def _outputs(
    of: Quantity, solved: BlockData, blocks: list[OpfBlock], undo: ExitStack
) -> Iterator[_Entry]:
    if isinstance(of, str):
        _check_name(of, ("lmp_p",), "of", blocks)
        for block in blocks:
            yield from _prices(block, undo)
        return
    if getattr(of, "ctype", Var) not in (Var, Param, Expression, Objective, Constraint):
        raise ModelError(
            f"'{of.name}' is a {of.ctype.__name__}, which has no value to differentiate"
        )
    yield from (_Entry(member, member) for member in _members(of, solved))


def _inputs(
    wrt: Quantity, solved: BlockData, blocks: list[OpfBlock], undo: ExitStack
) -> Iterator[_Entry]:
    if isinstance(wrt, str):
        _check_name(wrt, ("rate_a", "price"), "wrt", blocks)
        for block in blocks:
            yield from _ratings(block) if wrt == "rate_a" else _linear_costs(block, undo)
        return
    for member in _members(wrt, solved):
        if isinstance(member, ConstraintData):
            bounds = [abs(bound) for bound in (member.lb, member.ub) if bound is not None]
            yield _Entry(Bounds([(member, 1.0, 1.0)], max(bounds, default=1.0)), member)
        elif _is_data(member):
            yield _Entry(member, member)
        else:
            raise ModelError(
                f"'{wrt if isinstance(wrt, Param) else member}' is not data that can vary: wrt "
                'takes a Param with mutable=True, a fixed Var, a Constraint, "rate_a" or "price". '
                "For a variable's bound, make that bound a mutable Param before the solve"
            )


def _is_data(member: object) -> bool:
    if isinstance(member, ParamData):
        return member.parent_component().mutable
    return isinstance(member, VarData) and member.fixed


def _check_name(name: str, known: tuple[str, ...], argument: str, blocks: list[OpfBlock]) -> None:
    if name not in known:
        raise ModelError(f"unknown name {name!r} for {argument}; choose from {', '.join(known)}")
    if not blocks:
        raise ModelError(f"{name!r} needs a model from build_opf, or blocks from declare_opf")


def _zeros(count: int, undo: ExitStack) -> Param:
    """Params of no model. Members refer to their component weakly, so ``undo`` keeps it alive."""
    zeros = Param(range(count), mutable=True, within=Reals, initialize=0.0)
    zeros.construct()
    undo.callback(zeros.clear)
    return zeros


def _add_for_now(expression: ExpressionData, terms: list[NumericValue], undo: ExitStack) -> None:
    undo.callback(expression.set_value, expression.arg(0))
    expression.set_value(SumExpression([expression.arg(0), *terms]))


def _hours(block: OpfBlock) -> float:
    """A schedule's objective is a sum over hours, and its prices are for one."""
    periods, schedule = block.parent_component(), block.parent_block()
    is_period = schedule is not None and periods.local_name == "period"
    hours = schedule.component("hours") if is_period else None
    return (
        value(hours[block.index()]) if isinstance(hours, Param) and block.index() in hours else 1.0
    )


def _prices(block: OpfBlock, undo: ExitStack) -> Iterator[_Entry]:
    """A price is the derivative of the objective by a load that is added to the bus."""
    spec, loads = block.spec, _zeros(len(block.buses), undo)
    for demand, load in zip(members_of(block.p_demand), loads.values(), strict=True):
        _add_for_now(demand, [load], undo)
    added = dict(zip(block.buses, loads.values(), strict=True))
    factor = 1 / spec.network.base_mva / _hours(block)
    for bus in spec.network.bus.id.tolist():
        label = f"the price at bus {bus}"
        yield (
            _Entry(ObjectiveDerivative(added[bus]), label, factor)
            if bus in added
            else _Entry(0.0, label, np.nan)
        )


def _linear_costs(block: OpfBlock, undo: ExitStack) -> Iterator[_Entry]:
    network = block.spec.network
    if block.component("cost") is None:
        raise ModelError(f'{network.name} has no generator costs, so there is no "price"')
    prices = _zeros(len(network.gen), undo)
    _add_for_now(
        block.cost, [network.base_mva * (prices[g - 1] * pg) for g, pg in block.pg.items()], undo
    )
    yield from (_Entry(price, f"the price of generator {k + 1}") for k, price in prices.items())


def _ratings(block: OpfBlock) -> Iterator[_Entry]:
    """A rating moves the limits at both ends, unless the user has restated them."""
    spec, formulation = block.spec, formulation_of(block.spec)
    moves: list[list[tuple[ConstraintData, float, float]]] = [
        [] for _ in range(len(spec.network.branch))
    ]
    with np.errstate(all="ignore"):
        point = formulation.read_point(block)
        checks = list(formulation.checks(spec.network, spec.topo, point, spec.flow_limit))
    for check in (check for check in checks if check.name.startswith("flow_limit")):
        limits = members_at(block.component(check.name), check.keys)
        weights = 2 * check.upper if check.squared else np.ones(len(limits))
        for k in np.flatnonzero(are_as_declared(limits, spec.declared[check.name], check.keys)):
            moves[check.rows[k]].append((limits[k], -weights[k], weights[k]))
    for row, ends in enumerate(moves, 1):
        yield _Entry(Bounds(ends), f"the rating of branch {row}", 1 / spec.network.base_mva)


def _worded(doubt: Doubt, rows: list[_Entry], columns: list[_Entry], model: BlockData) -> str:
    def some(entries: list[_Entry], chosen: Mask, word: str) -> str:
        if chosen.all() and len(chosen) > 1:
            return ""
        label, more = entries[int(chosen.argmax())].label, np.count_nonzero(chosen) - 1
        name = label.name if isinstance(label, ComponentData) else label
        name = name if isinstance(name, str) else "the expression"
        return f" {word} {name}" + f" and {more} more" * bool(more)

    which = some(rows, doubt.rows, "of") + some(columns, doubt.columns, "by")
    return f"there is no derivative{which}: {in_users_terms(doubt.reason, model)}"
