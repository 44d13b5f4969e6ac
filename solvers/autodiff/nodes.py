"""Sort expression nodes into the few kinds that the walk tells apart.

The walk takes many nodes at a time: a list of Pyomo's, or a ``Column`` that stands for such a list.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum, auto
from operator import itemgetter
from typing import TypeAlias

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import is_fixed
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr

from eciopf.solvers.arrays import Floats, Ints, pick
from eciopf.solvers.patterns.columns import (
    Choice,
    Column,
    GroupSum,
    Lookup,
    Numbers,
    Operation,
    PyomoNode,
    Rows,
)
from eciopf.solvers.pyomo_internals import PendingConstraint, PendingExpression

Nodes: TypeAlias = list[PyomoNode] | Column

# A longer sum inside a nonlinear term is evaluated as a row of its own and enters as one input.
LONGEST_INLINE_SUM = 8


class Kind(Enum):
    NUMBER = auto()
    VARIABLE = auto()
    PARAMETER = auto()  # a mutable Param, or an expression of such
    NAMED = auto()
    PENDING = auto()  # a named Expression that its family's column describes
    PENDING_CONSTRAINT = auto()
    SUM = auto()
    NEGATION = auto()
    PRODUCT = auto()
    DIVISION = auto()
    POWER = auto()
    FUNCTION = auto()
    CHOICE = auto()  # Expr_if
    KINK = auto()  # abs, maximum or minimum
    LIFTED_SUM = auto()
    OTHER = auto()


class Unsupported(Exception):
    """The instance at ``position`` holds a node without smooth derivatives."""

    def __init__(self, position: int, what: str) -> None:
        super().__init__(what)
        self.position = position


_OPERATORS = (
    (numeric_expr.SumExpression, Kind.SUM),
    (numeric_expr.NegationExpression, Kind.NEGATION),
    (numeric_expr.ProductExpression, Kind.PRODUCT),
    (numeric_expr.DivisionExpression, Kind.DIVISION),
    (numeric_expr.PowExpression, Kind.POWER),
    (numeric_expr.AbsExpression, Kind.KINK),
    (numeric_expr.MaxExpression, Kind.KINK),
    (numeric_expr.MinExpression, Kind.KINK),
    (numeric_expr.UnaryFunctionExpression, Kind.FUNCTION),
    (numeric_expr.Expr_ifExpression, Kind.CHOICE),
)
_WITHOUT_CHILDREN = (Kind.NUMBER, Kind.VARIABLE, Kind.PARAMETER, Kind.OTHER)
_KIND_OF_OPERATION = {
    "add": Kind.SUM,
    "neg": Kind.NEGATION,
    "mul": Kind.PRODUCT,
    "truediv": Kind.DIVISION,
    "pow": Kind.POWER,
}
_KIND_OF_MEMBERS = {VarData: Kind.VARIABLE, ParamData: Kind.PARAMETER}
_KIND_OF_CLASS: dict[type, int] = {
    PendingExpression: Kind.PENDING.value,
    PendingConstraint: Kind.PENDING_CONSTRAINT.value,
}
_KIND_OF_VALUE = {kind.value: kind for kind in Kind}


def _classify(node: PyomoNode) -> Kind:
    if type(node) in native_types or isinstance(node, int | float | np.number):
        return Kind.NUMBER
    if node.is_named_expression_type():
        return Kind.NAMED
    if not node.is_potentially_variable():
        return Kind.PARAMETER
    if node.is_variable_type():
        return Kind.VARIABLE
    return next((kind for base, kind in _OPERATORS if isinstance(node, base)), Kind.OTHER)


def classify(nodes: Nodes) -> tuple[Nodes, Kind | Ints]:
    """The nodes, as a list where a column is of no use, and the kind that they share.

    If they share none, a label for each node tells how to split them.
    """
    if isinstance(nodes, Numbers):
        return nodes, Kind.NUMBER
    if isinstance(nodes, Lookup) and nodes.source.member_class is not None:
        return nodes, _KIND_OF_MEMBERS[nodes.source.member_class]
    if isinstance(nodes, Choice):
        return nodes, nodes.labels
    if isinstance(nodes, GroupSum):
        return nodes, Kind.SUM
    if isinstance(nodes, Operation) and Rows.VARIABLE in nodes.rows:
        return nodes, _KIND_OF_OPERATION.get(nodes.name, Kind.FUNCTION)
    listed = as_list(nodes)
    return listed, _kinds_of(listed)


def _kinds_of(nodes: list[PyomoNode]) -> Kind | Ints:
    classes = set(map(type, nodes))
    for cls in classes - _KIND_OF_CLASS.keys():
        _KIND_OF_CLASS[cls] = _classify(next(n for n in nodes if type(n) is cls)).value
    kinds = {_KIND_OF_CLASS[cls] for cls in classes}
    if len(kinds) == 1:
        return Kind(kinds.pop())
    return np.array(list(map(_KIND_OF_CLASS.__getitem__, map(type, nodes))))


def kind_of(node: PyomoNode) -> Kind:
    if type(node) is PendingExpression:  # taken alone, it is opened like any named Expression
        return Kind.NAMED
    if type(node) not in _KIND_OF_CLASS:
        _KIND_OF_CLASS[type(node)] = _classify(node).value
    return _KIND_OF_VALUE[_KIND_OF_CLASS[type(node)]]


def number_of(node: PyomoNode) -> float:
    """The value of a Param, a fixed variable or an expression of such; NaN if it has none."""
    try:
        return float(node(exception=False) if callable(node) else node)
    except (ArithmeticError, TypeError, ValueError):  # 1/0, None, a complex power, log(-1)
        return math.nan


def branch_of(choice: PyomoNode) -> PyomoNode | None:
    """The branch that an ``Expr_if`` takes; None if its condition is not fixed or has no value."""
    condition, then, otherwise = choice.args
    if not is_fixed(condition) or math.isnan(truth := number_of(condition)):
        return None
    return then if truth else otherwise


def children_of(node: PyomoNode) -> Sequence[PyomoNode]:
    """The operands that the walk descends to."""
    kind = kind_of(node)
    if kind in _WITHOUT_CHILDREN:
        return ()
    if kind is Kind.CHOICE and (branch := branch_of(node)) is not None:
        return (branch,)
    return node.args


def has_more_variables(node: PyomoNode, limit: int) -> bool:
    """Whether more than ``limit`` free variables are in the node."""
    return len(variables_in(node, limit)) > limit


def variables_in(node: PyomoNode, limit: int) -> set[int]:
    """The ids of the node's free variables. The search ends once it has more than ``limit``."""
    waiting, seen, found = [node], set(), set[int]()
    while waiting and len(found) <= limit:
        if id(node := waiting.pop()) not in seen:
            seen.add(id(node))
            kind = kind_of(node)
            if kind is Kind.VARIABLE and not node.fixed:
                found.add(id(node))
            waiting += node.args if kind in (Kind.CHOICE, Kind.OTHER) else children_of(node)
    return found


def as_list(nodes: Nodes) -> list[PyomoNode]:
    return nodes if isinstance(nodes, list) else nodes.trees()


def as_floats(numbers: Nodes) -> Floats:
    return np.asarray(numbers.values if isinstance(numbers, Numbers) else numbers, np.float64)


def select(nodes: Nodes, positions: Ints) -> Nodes:
    return pick(nodes, positions) if isinstance(nodes, list) else nodes[positions]


def operands_of(nodes: Nodes) -> Sequence[Nodes]:
    """The first operands, the second ones and so on, of nodes that have equally many."""
    if isinstance(nodes, Column):
        return nodes.parts
    args = arguments(nodes)
    return [list(map(itemgetter(k), args)) for k in range(len(args[0]))]


def arguments(nodes: list[PyomoNode]) -> list[Sequence[PyomoNode]]:
    return [node.args for node in nodes]


def bodies_of(named: list[PyomoNode]) -> list[PyomoNode]:
    """What named Expressions hold; ``expr`` would wrap a number in a new object each time."""
    return list(map(itemgetter(0), arguments(named)))
