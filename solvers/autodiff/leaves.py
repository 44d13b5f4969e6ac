"""Number what the expressions read, and remember what a re-solve has to watch."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from itertools import count

import numpy as np
from pyomo.core import is_fixed
from pyomo.core.expr import numeric_expr

from eciopf.solvers.arrays import Ints, join, pick
from eciopf.solvers.autodiff.nodes import (
    LONGEST_INLINE_SUM,
    Kind,
    Nodes,
    Unsupported,
    as_list,
    bodies_of,
    branch_of,
    children_of,
    has_more_variables,
    kind_of,
    variables_in,
)
from eciopf.solvers.patterns.columns import Column, Lookup, PyomoNode, Source
from eciopf.solvers.patterns.family import Share, bodies_in, by_family
from eciopf.solvers.pyomo_internals import PendingExpression

# A sum of more variables is *lifted* to a variable of its own where it would fill a dense block:
# under a curved function, or when it is used this many times.
_WIDEST_DENSE_SUM, _MANY_USES = 20, 6
# Curved sums that are not lifted take an index entry for each pair of their variables.
_MOST_PAIRS = 2_000_000


def _are_dense_anyway(sums: list[PyomoNode]) -> bool:
    """Whether the rows of lifted sums would have half the entries of the Hessian block they save.

    That is so for many sums over the same few variables, and lifting makes such problems harder.
    """
    distinct = list(dict(zip(map(id, sums), sums, strict=True)).values())
    widest = min(4 * len(distinct), math.isqrt(_MOST_PAIRS // max(len(distinct), 1)))
    union, entries = set[int](), 0
    for node in distinct:
        variables = variables_in(node, widest)
        union |= variables
        entries += len(variables)
        if len(union) > widest:
            return False
    return 4 * entries >= len(union) * (len(union) + 1)


class Leaves:
    """Numbers everything an expression reads, and records what a re-solve has to watch.

    Variables, parameters, long inner sums and kinks share one numbering: they are the *inputs*.
    With ``varies_parameters``, the terms are differentiated by the parameters too.
    """

    def __init__(self, lifts_sums: bool, varies_parameters: bool = False) -> None:
        self.lifts_sums, self.varies_parameters = lifts_sums, varies_parameters
        self._numbers: dict[int, int] = defaultdict(count().__next__)
        self._by_kind: dict[Kind, list[Ints]] = defaultdict(list)
        self._lifted: dict[int, PyomoNode | None] = {}
        self._inline_inputs: dict[int, frozenset[int]] = {}
        self._sources: dict[Source, Ints] = {}
        self._columns: list[Column] = []  # they must live as long as their ids are keys
        self.pending: list[tuple[list[PyomoNode], list[Share]]] = []
        self.objects: list[PyomoNode] = []
        self.kinds: list[Kind] = []
        self.named: list[PyomoNode] = []
        self.named_bodies: list[PyomoNode] = []
        self.choices: list[PyomoNode] = []
        self.branches: list[PyomoNode] = []

    def number(self, nodes: Nodes, kind: Kind) -> Ints:
        if not isinstance(nodes, Lookup):
            return self._number_each(as_list(nodes), kind)
        items = nodes.source.items
        if (known := self._sources.get(nodes.source)) is None:
            known = self._sources[nodes.source] = np.full(len(items), -1)
        is_new = np.zeros(len(items), bool)
        is_new[nodes.positions] = True
        if len(new := np.flatnonzero(is_new & (known < 0))):
            known[new] = self._number_each(pick(items, new), kind)
        return known[nodes.positions]

    def _number_each(self, nodes: list[PyomoNode], kind: Kind) -> Ints:
        numbers = np.array(list(map(self._numbers.__getitem__, map(id, nodes))), dtype=np.int64)
        if len(self._numbers) > len(self.objects):
            fresh = np.flatnonzero(numbers >= len(self.objects))
            first = fresh[np.unique(numbers[fresh], return_index=True)[1]]
            self._by_kind[kind].append(numbers[first])
            self.objects += pick(nodes, first)
            self.kinds += [kind] * len(first)
        return numbers

    def end_numbering(self) -> None:
        """Free what only the walk needs."""
        for table in (self._numbers, self._sources, self._inline_inputs, self._columns):
            table.clear()

    def unwrap(self, named: list[PyomoNode]) -> list[PyomoNode]:
        bodies = bodies_of(named)
        self.named += named
        self.named_bodies += bodies
        return bodies

    def unwrap_pending(self, members: list[PyomoNode]) -> Nodes:
        """The bodies of pending Constraints or Expressions."""
        shares = by_family(members)
        bodies = bodies_in(shares)
        if bodies.width > _WIDEST_DENSE_SUM and type(members[0]) is PendingExpression:
            # A long sum is lifted only once if all the rows that read it find the same object.
            return self.unwrap(members)
        self.pending.append((members, shares))
        return bodies

    def choose(self, choices: list[PyomoNode]) -> list[PyomoNode]:
        """The branches that some ``Expr_if`` take at present."""
        branches = list(map(branch_of, choices))
        for position, (choice, branch) in enumerate(zip(choices, branches, strict=True)):
            if branch is None and is_fixed(choice.args[0]):
                raise Unsupported(position, f"the condition '{choice.args[0]}', which has no value")
            if branch is None:
                raise Unsupported(
                    position,
                    "the non-smooth function 'Expr_if' with a free variable in its condition: "
                    "write Expr_if(a >= b, a, b) as maximum(a, b), or solve once for each branch",
                )
        self.choices += choices
        self.branches += branches
        return branches

    def of_kind(self, *kinds: Kind) -> Ints:
        return join([numbers for kind in kinds for numbers in self._by_kind[kind]])

    def lift(self, sums: list[PyomoNode], is_curved: bool) -> tuple[Ints, Ints]:
        """The positions of the sums that get a variable of their own, and those variables."""
        uses, positions, copies = Counter(map(id, sums)), [], []
        is_curved = is_curved and not _are_dense_anyway(sums)
        for position, node in enumerate(sums):
            if is_curved or uses[id(node)] >= _MANY_USES:
                if id(node) not in self._lifted:
                    # The variable is numbered by a copy, since the sum may be an input as well.
                    is_wide = has_more_variables(node, _WIDEST_DENSE_SUM)
                    copy = numeric_expr.SumExpression(list(node.args)) if is_wide else None
                    self._lifted[id(node)] = copy
                if self._lifted[id(node)] is not None:
                    positions.append(position)
                    copies.append(self._lifted[id(node)])
        return np.array(positions, np.int64), self.number(copies, Kind.LIFTED_SUM)

    def is_long_in_parts(self, short_sum: PyomoNode | Column) -> bool:
        """Whether a sum of few terms is long all the same, because its terms hold other sums."""
        if self.lifts_sums and isinstance(short_sum, Column):
            return len(self._inputs_in_first_row(short_sum)) > _WIDEST_DENSE_SUM
        return self.lifts_sums and self._inputs_in(short_sum) == {id(short_sum)}

    def _inputs_in_first_row(self, column: Column) -> frozenset[int]:
        if id(column) not in self._inline_inputs:
            found = frozenset[int]().union(*map(self._inputs_in_first_row, column.parts))
            if isinstance(column, Lookup) and column.size:
                first = column.source.items[column.positions[0]]
                if type(first) is PendingExpression:
                    found = self._inputs_in_first_row(bodies_in(by_family([first])))
                else:
                    found = self._inputs_in(first)
            self._inline_inputs[id(column)] = found
            self._columns.append(column)
        return self._inline_inputs[id(column)]

    def _inputs_in(self, node: PyomoNode) -> frozenset[int]:
        """The ids of the variable inputs that a nonlinear term gets from this node."""
        if id(node) not in self._inline_inputs:
            kind, found = kind_of(node), frozenset[int]()
            is_input = kind in (Kind.VARIABLE, Kind.KINK) or (
                kind is Kind.SUM and node.nargs() > LONGEST_INLINE_SUM
            )
            for child in () if is_input else children_of(node):
                found |= self._inputs_in(child)
            if is_input or (kind is Kind.SUM and len(found) > _WIDEST_DENSE_SUM):
                found = frozenset([id(node)])
            self._inline_inputs[id(node)] = found
        return self._inline_inputs[id(node)]
