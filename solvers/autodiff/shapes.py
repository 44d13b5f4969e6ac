"""Group nonlinear terms by shape.

The walk descends all the terms of a group together, one column of nodes at a time, so that the
loops over instances run inside ``map`` and NumPy. Where a column is mixed, the group is split.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from operator import is_
from typing import Any, TypeVar

import numpy as np

from eciopf.solvers.arrays import Floats, Ints, groups
from eciopf.solvers.autodiff.kernel import Shape
from eciopf.solvers.autodiff.leaves import Leaves
from eciopf.solvers.autodiff.nodes import (
    LONGEST_INLINE_SUM,
    Kind,
    Nodes,
    Unsupported,
    arguments,
    as_floats,
    as_list,
    classify,
    has_more_variables,
    operands_of,
    select,
)
from eciopf.solvers.autodiff.symbolic import Graph
from eciopf.solvers.patterns.columns import SMOOTH_FUNCTIONS, Column, Operation, PyomoNode

_Label = TypeVar("_Label", bound=Hashable)


class _Mixed(Exception):
    """The instances differ here, so the group has to be split by these labels."""

    def __init__(self, labels: Ints | Sequence[Hashable]) -> None:
        self.labels = np.asarray(labels)


def _same(labels: list[_Label]) -> _Label:
    if len(set(labels)) > 1:
        raise _Mixed(labels)
    return labels[0]


class Table:
    """A shape with the inputs and the numbers that fill its slots, one entry per instance."""

    def __init__(self, terms: Nodes, leaves: Leaves) -> None:
        self.inputs: dict[int, Ints] = {}
        self.data: dict[int, Floats] = {}
        self._leaves = leaves
        self._graph = Graph()
        self._slots: dict[tuple[bool, bytes], int] = {}
        self._variable_slots: list[int] = []
        self._visited: dict[int, tuple[list[PyomoNode], int]] = {}
        root = self._visit(terms)
        if not self._slots:
            self._slot(np.zeros(len(terms)), self.data)  # a constant: the slot gives the size
        nodes = tuple(self._graph.nodes)
        self.shape = Shape(nodes, root, len(self._slots), tuple(self._variable_slots))
        self._visited.clear()

    def _slot(self, column: Ints | Floats, store: dict[int, Any], variable: bool = False) -> int:
        slot = self._slots.setdefault((store is self.data, column.tobytes()), len(self._slots))
        if slot not in store:
            store[slot] = column
            if variable:
                self._variable_slots.append(slot)
        return self._graph.slot(slot)

    def _input(self, nodes: Nodes, kind: Kind) -> int:
        variable = kind in (Kind.VARIABLE, Kind.SUM, Kind.KINK) or self._leaves.varies_parameters
        return self._slot(self._leaves.number(nodes, kind), self.inputs, variable)

    def _visit(self, nodes: Nodes) -> int:
        objects = [nodes] if isinstance(nodes, Column) else nodes
        seen = self._visited.get(id(objects[0]))
        if seen is not None and all(map(is_, seen[0], objects)):
            return seen[1]
        result = self._translate(*classify(nodes))
        self._visited[id(objects[0])] = objects, result
        return result

    def _translate(self, nodes: Nodes, kind: Kind | Ints) -> int:
        graph = self._graph
        if not isinstance(kind, Kind):
            raise _Mixed(kind)
        if kind is Kind.NUMBER:
            column = as_floats(nodes)
            if (column == column[0]).all():
                return graph.const(column[0])
            return self._slot(column, self.data)
        if kind in (Kind.VARIABLE, Kind.PARAMETER):
            return self._input(nodes, kind)
        if kind is Kind.SUM:
            return self._sum(nodes)
        if kind is Kind.NEGATION:
            return graph.neg(*self._operands(nodes))
        operator = {Kind.PRODUCT: graph.mul, Kind.DIVISION: graph.div, Kind.POWER: graph.power}
        if kind in operator:
            return operator[kind](*self._operands(nodes))
        if isinstance(nodes, Operation):
            return graph.call(SMOOTH_FUNCTIONS[nodes.name], *self._operands(nodes))
        return self._translate_special(as_list(nodes), kind)

    def _translate_special(self, nodes: list[PyomoNode], kind: Kind) -> int:
        if kind is Kind.NAMED:
            return self._visit(self._leaves.unwrap(nodes))
        if kind is Kind.PENDING:
            return self._visit(self._leaves.unwrap_pending(nodes))
        if kind is Kind.CHOICE:
            return self._visit(self._leaves.choose(nodes))
        if kind is Kind.KINK:
            is_free = _same([has_more_variables(node, 0) for node in nodes])
            return self._input(nodes, kind if is_free else Kind.OTHER)
        if kind is Kind.FUNCTION:
            name = _same([node.getname() for node in nodes])
            if name in SMOOTH_FUNCTIONS:
                return self._graph.call(SMOOTH_FUNCTIONS[name], *self._operands(nodes))
        return self._fixed_value(nodes)

    def _sum(self, sums: Nodes) -> int:
        if isinstance(sums, Column):
            is_short = isinstance(sums, Operation) and len(sums.parts) <= LONGEST_INLINE_SUM
            if not is_short or self._leaves.is_long_in_parts(sums):
                return self._visit(sums.trees())  # a long sum is an input, and that needs an object
        else:
            lengths = list(map(len, arguments(sums)))
            if min(lengths) > LONGEST_INLINE_SUM:
                return self._input(sums, Kind.SUM)
            _same(lengths)
            if self._leaves.is_long_in_parts(sums[0]):
                return self._input(sums, Kind.SUM)
        return reduce(self._graph.add, self._operands(sums), self._graph.zero)

    def _operands(self, nodes: Nodes) -> list[int]:
        return [self._visit(operands) for operands in operands_of(nodes)]

    def _fixed_value(self, nodes: list[PyomoNode]) -> int:
        """A non-smooth function is harmless where it holds no free variable."""
        for position, node in enumerate(nodes):
            if not node.is_fixed():
                external = hasattr(node, "get_arg_units")
                what = "external" if external else "non-smooth"
                raise Unsupported(
                    position, f"the {what} function '{node.getname()}': the model must be smooth"
                )
        return self._input(nodes, Kind.OTHER)


def group_by_shape(terms: Nodes, leaves: Leaves) -> Iterator[tuple[Ints, Table]]:
    """Each shape among ``terms``, with the positions of its instances."""
    waiting = [np.arange(len(terms))] if len(terms) else []
    while waiting:
        positions = waiting.pop()
        try:
            yield positions, Table(select(terms, positions), leaves)
        except _Mixed as mixed:
            waiting += [positions[group] for group in groups(mixed.labels)]
        except Unsupported as error:
            raise Unsupported(int(positions[error.position]), str(error)) from None
