"""Prove that an expression is convex or concave within the bounds of its variables.

The rules are those of disciplined convex programming. Where they fail on a sum, its quadratic
terms are tried together, and so are the powers of one variable. What is not proven may still hold.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from pyomo.core import is_fixed, quicksum, value
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.visitor import identify_variables, polynomial_degree
from pyomo.repn import generate_standard_repn
from scipy import sparse

from eciopf.solvers.patterns.columns import PyomoNode

_ROUND_OFF = 1e-12
_LARGEST_DENSE = 2000


class Shape(NamedTuple):
    """What is known of an expression. ``is_square`` says that it is ‖A·x + b‖²."""

    is_convex: bool = False
    is_concave: bool = False
    lower: float = -math.inf
    upper: float = math.inf
    is_square: bool = False

    @property
    def is_affine(self) -> bool:
        return self.is_convex and self.is_concave

    def times(self, factor: float) -> Shape:
        if factor == 0:
            return _constant(0.0)
        if factor > 0:
            return self._replace(lower=factor * self.lower, upper=factor * self.upper)
        return Shape(self.is_concave, self.is_convex, factor * self.upper, factor * self.lower)


def shape_of(node: PyomoNode) -> Shape:
    if is_fixed(node):
        return _constant(float(value(node)))
    if node.is_variable_type():
        lower, upper = node.bounds
        return Shape(
            True, True, -math.inf if lower is None else lower, math.inf if upper is None else upper
        )
    if node.is_named_expression_type():
        return shape_of(node.expr)
    if isinstance(node, nodes.SumExpression):
        shape = _sum([shape_of(term) for term in node.args])
        return shape if shape.is_convex or shape.is_concave else _regrouped(node)
    if isinstance(node, nodes.NegationExpression):
        return shape_of(node.args[0]).times(-1.0)
    if isinstance(node, nodes.ProductExpression):
        return _product(node)
    if isinstance(node, nodes.DivisionExpression):
        return _quotient(*node.args)
    if isinstance(node, nodes.PowExpression):
        base, exponent = node.args
        if is_fixed(exponent):
            return _power(shape_of(base), float(value(exponent)))
        if is_fixed(base) and value(base) > 0:
            return _function("exp", shape_of(exponent).times(math.log(value(base))))
    if isinstance(node, nodes.UnaryFunctionExpression):
        return _function(node.getname(), shape_of(node.args[0]))
    if isinstance(node, nodes.MaxExpression):
        return _maximum([shape_of(term) for term in node.args])
    if isinstance(node, nodes.MinExpression):
        return _maximum([shape_of(term).times(-1.0) for term in node.args]).times(-1.0)
    return Shape()


def _constant(number: float) -> Shape:
    return Shape(True, True, number, number, number >= 0)


def _sum(shapes: Sequence[Shape]) -> Shape:
    convex, concave, lower, upper, square = zip(_constant(0.0), *shapes, strict=True)
    return Shape(all(convex), all(concave), sum(lower), sum(upper), all(square))


def _maximum(shapes: Sequence[Shape]) -> Shape:
    convex, _, lower, upper, _ = zip(*shapes, strict=True)
    return Shape(all(convex), False, max(lower), max(upper))


def _product(node: PyomoNode) -> Shape:
    left, right = node.args
    for factor, other in ((left, right), (right, left)):
        if is_fixed(factor):
            return shape_of(other).times(float(value(factor)))
    return _power(shape_of(left), 2.0) if left is right else _regrouped(node)


def _quotient(numerator: PyomoNode, denominator: PyomoNode) -> Shape:
    above, below = shape_of(numerator), shape_of(denominator)
    if is_fixed(denominator):
        return above.times(1 / below.lower) if below.lower else Shape()
    if is_fixed(numerator):
        return _power(below, -1.0).times(above.lower)
    if above.is_square and below.is_concave and below.lower >= 0:
        return Shape(True, False, 0.0)
    return Shape()


def _magnitude(shape: Shape) -> Shape:
    is_convex = (
        shape.is_affine
        or (shape.is_convex and shape.lower >= 0)
        or (shape.is_concave and shape.upper <= 0)
    )
    return Shape(is_convex, False, max(shape.lower, -shape.upper, 0.0))


def _power(base: Shape, exponent: float) -> Shape:
    if exponent in (0, 1):
        return base if exponent else _constant(1.0)
    if exponent > 0 and exponent % 2 == 0:
        return Shape(
            _magnitude(base).is_convex, False, 0.0, is_square=exponent == 2 and base.is_affine
        )
    if exponent.is_integer() and base.lower < 0:
        if base.upper > 0:
            return Shape()
        return _power(base.times(-1.0), exponent).times((-1.0) ** exponent)
    # From here on the base is not negative: by its bounds, or else the power is not defined.
    if exponent < 0:
        return Shape(base.is_concave, False, 0.0)
    if base.is_square and exponent >= 0.5:  # a power of a norm
        return Shape(True, False, 0.0)
    if exponent < 1:
        return Shape(False, base.is_concave, 0.0)
    return Shape(base.is_affine or (base.is_convex and base.lower >= 0), False, 0.0)


def _function(name: str, operand: Shape) -> Shape:
    if name == "sqrt":
        return _power(operand, 0.5)
    if name == "abs":
        return _magnitude(operand)
    if name == "cosh":
        return Shape(_magnitude(operand).is_convex, False, 1.0)
    if name == "exp":
        return Shape(operand.is_convex, False, 0.0)
    return Shape(False, name in ("log", "log10") and operand.is_concave)


def _terms(node: PyomoNode, weight: float = 1.0) -> Iterator[tuple[PyomoNode, float]]:
    """The terms of a sum with their constant factors, through inner sums."""
    if is_fixed(node):
        return
    if node.is_named_expression_type():
        yield from _terms(node.expr, weight)
    elif isinstance(node, nodes.SumExpression):
        for term in node.args:
            yield from _terms(term, weight)
    elif isinstance(node, nodes.NegationExpression):
        yield from _terms(node.args[0], -weight)
    elif isinstance(node, nodes.ProductExpression) and any(map(is_fixed, node.args)):
        factor, other = node.args if is_fixed(node.args[0]) else node.args[::-1]
        yield from _terms(other, weight * value(factor))
    else:
        yield node, weight


def _regrouped(whole: PyomoNode) -> Shape:
    """The curvature of a sum whose terms, one by one, do not show it."""
    shapes, quadratic = [], []
    by_variable: dict[int, list[PyomoNode]] = defaultdict(list)
    for node, weight in _terms(whole):
        degree = polynomial_degree(node)
        variables = [] if degree is None else list(identify_variables(node, include_fixed=False))
        if len(variables) == 1:
            by_variable[id(variables[0])].append(weight * node)
        elif degree is not None and degree <= 2:
            quadratic.append(weight * node)
        else:
            is_opaque = isinstance(node, nodes.ProductExpression)
            shapes.append(Shape() if is_opaque else shape_of(node).times(weight))
    for terms in by_variable.values():
        if polynomial_degree(total := quicksum(terms)) <= 2:
            quadratic.append(total)
        else:
            shapes.append(_of_polynomial(total, next(identify_variables(total, False))))
    found = _sum([*shapes, _of_quadratic(quicksum(quadratic))])
    return Shape(found.is_convex, found.is_concave)


def _of_quadratic(node: PyomoNode) -> Shape:
    """By the eigenvalues of each connected part of the Hessian, scaled to a unit diagonal."""
    terms = generate_standard_repn(node)
    place: dict[int, int] = {}
    if not terms.quadratic_vars:
        return Shape(True, True)
    pairs = [[place.setdefault(id(v), len(place)) for v in pair] for pair in terms.quadratic_vars]
    half = sparse.csr_array((terms.quadratic_coefs, np.transpose(pairs)), (len(place),) * 2, float)
    hessian = half + half.T
    diagonal = hessian.diagonal()
    if not diagonal.all():
        return Shape()
    scale = sparse.diags_array(1 / np.sqrt(np.abs(diagonal)))
    hessian, eigenvalues = sparse.csr_array(scale @ hessian @ scale), [np.sign(diagonal)]
    parts = sparse.csgraph.connected_components(hessian, directed=False)[1]
    for part in np.flatnonzero(np.bincount(parts) > 1):
        rows = np.flatnonzero(parts == part)
        if len(rows) > _LARGEST_DENSE:
            return Shape()
        eigenvalues.append(np.linalg.eigvalsh(hessian[rows][:, rows].toarray()))
    found = np.concatenate(eigenvalues)
    noise = _ROUND_OFF * np.abs(found).max()
    return Shape(bool(found.min() >= -noise), bool(found.max() <= noise))


def _of_polynomial(node: PyomoNode, variable: VarData) -> Shape:
    """By the sign of the second derivative between the variable's bounds."""
    _, _, lower, upper, _ = shape_of(variable)
    second = _polynomial(node).deriv(2).trim()
    roots = second.roots().real
    reach = 1 + 2 * np.abs([*roots, *(b for b in (lower, upper) if math.isfinite(b))]).max(
        initial=0
    )
    points = np.unique(np.clip([-reach, *roots, reach], lower, upper))
    signs = second(np.append(points[1:] + points[:-1], 2 * points[:1][: len(points) == 1]) / 2)
    return Shape(bool((signs >= 0).all()), bool((signs <= 0).all()))


def _polynomial(node: PyomoNode) -> Polynomial:
    if is_fixed(node):
        return Polynomial([value(node)])
    if node.is_variable_type():
        return Polynomial([0.0, 1.0])
    if isinstance(node, nodes.PowExpression):
        return Polynomial(
            np.polynomial.polynomial.polypow(
                _polynomial(node.args[0]).coef, int(value(node.args[1]))
            )
        )
    parts = [_polynomial(argument) for argument in node.args]
    if isinstance(node, nodes.ProductExpression):
        return parts[0] * parts[1]
    if isinstance(node, nodes.DivisionExpression):
        return parts[0] / parts[1].coef[0]
    if isinstance(node, nodes.NegationExpression):
        return -parts[0]
    if isinstance(node, nodes.SumExpression) or node.is_named_expression_type():
        return sum(parts[1:], parts[0])
    return Polynomial([math.nan] * 3)
