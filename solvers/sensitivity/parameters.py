"""A model's functions, and further expressions, differentiated by chosen data too."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

import numpy as np
from pyomo.core import value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad
from pyomo.core.expr.numeric_expr import AbsExpression, MaxExpression
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from scipy import sparse

from eciopf.solvers.arrays import pick
from eciopf.solvers.autodiff.changes import values_of
from eciopf.solvers.autodiff.compiler import CompiledModel, deep_recursion
from eciopf.solvers.autodiff.leaves import Leaves
from eciopf.solvers.autodiff.nlp import CompiledNLP
from eciopf.solvers.autodiff.nodes import Kind, Unsupported, children_of, kind_of
from eciopf.solvers.autodiff.walk import Walk
from eciopf.solvers.errors import ModelError
from eciopf.solvers.patterns.columns import PyomoNode

# Operands of a maximum that differ by less than this share are equal.
_TIE = 1e-9


class Data:
    """Mutable Params and fixed variables, each with its number. Others may stand among them."""

    def __init__(self, members: Sequence[object]) -> None:
        self.size = len(members)
        self._numbers = {id(member): k for k, member in enumerate(members)}

    def gradient(self, node: PyomoNode) -> dict[int, float]:
        """The derivatives of a constant, a member or an expression of such, by number."""
        if id(node) in self._numbers:
            return {self._numbers[id(node)]: 1.0}
        if kind_of(node) is Kind.NUMBER or not node.is_expression_type():
            return {}
        inside = *identify_mutable_parameters(node), *identify_variables(node)
        if not (mine := [member for member in inside if id(member) in self._numbers]):
            return {}
        try:
            derivatives = reverse_ad(_without_kinks(node))
        except (DifferentiationException, ArithmeticError):
            raise ModelError(f"'{node}' has no derivative by '{mine[0].name}'") from None
        return {self._numbers[id(member)]: derivatives.get(member, 0.0) for member in mine}

    def jacobian(self, nodes: dict[int, PyomoNode], height: int) -> sparse.csr_array:
        """The gradients of the nodes at their rows, in a matrix of ``height`` rows."""
        entries = [
            (r, *entry) for r, node in nodes.items() for entry in self.gradient(node).items()
        ]
        rows, columns, values = np.array(entries).reshape(-1, 3).T
        return sparse.csr_array(
            (values, (rows.astype(int), columns.astype(int))), (height, self.size)
        )


class ParametricNLP(CompiledNLP):
    """The model's NLP with a last, held variable for each of its leaves that the data move."""

    def __init__(self, model: BlockData, data: Data) -> None:
        self._data = data
        super().__init__(model, lift_sums=True)
        self.varied = self._compiled.varied

    def _compile(self, model: BlockData) -> CompiledModel:
        return CompiledModel(model, True, lambda leaf: bool(self._data.gradient(leaf)))

    def leaves_by_data(self) -> sparse.csr_array:
        """How each variable moves with the data directly. Only the held ones do."""
        first = self.n_primals() - len(self.varied)
        return self._data.jacobian(dict(enumerate(self.varied, first)), self.n_primals())

    def bounds_by_data(self) -> list[sparse.csr_array]:
        """The same for the lower and for the upper bounds of the constraints and the variables."""
        m, variables = self.n_constraints(), self._compiled.variables
        bounded = np.isfinite([self.primals_lb(), self.primals_ub()])[:, : len(variables)]
        found = []
        for mutable, side, has in zip(
            self._compiled.mutable_bounds, ("lower", "upper"), bounded, strict=True
        ):
            nodes = {m + k: getattr(variables[k], side) for k in np.flatnonzero(has).tolist()}
            found.append(self._data.jacobian(mutable | nodes, m + self.n_primals()))
        return found


def gradients(expressions: list[PyomoNode]) -> tuple[sparse.csr_array, list[PyomoNode]]:
    """The Jacobian of some expressions at the present values, and the leaf of each column."""
    with deep_recursion(), np.errstate(all="ignore"):
        for bodies in (expressions, map(_without_kinks, expressions)):
            leaves = Leaves(lifts_sums=False, varies_parameters=True)
            try:
                walk = Walk(list(bodies), leaves)
            except Unsupported as error:
                raise ModelError(f"'{expressions[error.position]}' uses {error}") from None
            if not walk.internal:
                break
        given = leaves.of_kind(Kind.VARIABLE, Kind.PARAMETER, Kind.OTHER)
        inputs, members = np.zeros(len(leaves.objects)), pick(leaves.objects, given)
        inputs[given] = values_of(members)
        for k in np.flatnonzero(np.isnan(inputs))[:1]:
            raise ModelError(f"'{leaves.objects[k]}' has no value")
        (function,) = walk.functions(np.ones(len(inputs), dtype=bool))
        function.values(inputs)
        matrix = function.jacobian_pattern.matrix()
        matrix.data[:] = function.jacobian()
    return matrix[:, given], members


def _without_kinks(node: PyomoNode) -> PyomoNode:
    """The expression with the operand that counts at present for each abs, maximum and minimum."""
    if not (children := children_of(node)):
        return node
    operands = [_without_kinks(child) for child in children]
    if (kind := kind_of(node)) in (Kind.NAMED, Kind.CHOICE) and len(operands) == 1:
        return operands[0]
    if kind is not Kind.KINK:
        return node.create_node_with_local_data(tuple(operands))
    is_abs = isinstance(node, AbsExpression)
    operands += [-operands[0]] * is_abs
    levels = np.array([value(operand) for operand in operands])
    levels *= 1 if is_abs or isinstance(node, MaxExpression) else -1
    if np.count_nonzero(levels >= levels.max() - _TIE * max(1.0, abs(levels.max()))) > 1:
        raise ModelError(f"'{node}' is at its kink, where it has no derivative")
    return operands[int(levels.argmax())]


def places_of(members: Sequence[ComponentData], first: int = 0) -> dict[int, int]:
    return dict(zip(map(id, members), count(first), strict=False))
