"""The variables and rows that the solver sees beside the model's own.

A long sum s gets the row ``sum − s = 0``. A maximum t gets ``operand − t ≤ 0`` for each operand,
a minimum the same with ≥, and ``abs(a)`` is the maximum of a and −a.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData

from eciopf.solvers.arrays import Floats, Mask, Pattern, join, pick
from eciopf.solvers.autodiff.exactness import Exactness, Sign, Span, name_of, side_of
from eciopf.solvers.autodiff.leaves import Leaves
from eciopf.solvers.autodiff.nodes import Kind
from eciopf.solvers.autodiff.walk import Walk
from eciopf.solvers.patterns.columns import PyomoNode


class InternalBounds(NamedTuple):
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats


def _as_expression(body: PyomoNode) -> PyomoNode:
    """A Constraint that was pending stands for its own body."""
    return body.body if isinstance(body, ConstraintData) else body


class ExtendedFunction:
    """A ``VectorFunction`` of the constraints, then the internal rows, then the objective."""

    def __init__(
        self,
        walk: Walk,
        leaves: Leaves,
        free: Mask,
        bodies: list[PyomoNode],
        owners: list[ConstraintData | ObjectiveData],
    ) -> None:
        self.inputs = np.array(walk.internal, np.int64)
        self._nodes = pick(leaves.objects, self.inputs)
        is_kink = [leaves.kinds[k] is Kind.KINK for k in walk.internal]
        kinks = [node for node, wanted in zip(self._nodes, is_kink, strict=True) if wanted]
        self._sides = np.zeros(len(self.inputs))
        self._sides[is_kink] = [side_of(kink).value for kink in kinks]
        self._counts = np.array(walk.row_counts)
        self._owners = [owners[walk.owner[k]] for k in walk.internal]
        self._exactness = Exactness(kinks)
        checked = sorted(walk.indirect) if kinks else []
        self._checked = [(r, _as_expression(bodies[r]), owners[r]) for r in checked]

        self._parts = parts = walk.functions(free)
        self._defined = np.repeat(self.inputs, self._counts)
        ends = np.cumsum([0, *(part.jacobian_pattern.shape[0] for part in parts)])
        self._objective_row = own = int(ends[1]) - 1
        internal_rows = own + np.arange(len(self._defined))
        place = join([np.arange(own), [ends[-1] - 1], internal_rows])
        self._rows = np.split(place, ends[1:-1])
        firsts = [part.jacobian_pattern for part in parts]
        self.jacobian_pattern = Pattern(
            join([*(r[p.rows] for r, p in zip(self._rows, firsts, strict=True)), internal_rows]),
            join([*(p.cols for p in firsts), self._defined]),
            (len(place), len(free)),
        )
        self.hessian_pattern = Pattern(
            join([part.hessian_pattern.rows for part in parts]),
            join([part.hessian_pattern.cols for part in parts]),
            (len(free), len(free)),
        )

    def _operands(self, inputs: Floats) -> Floats:
        return np.concatenate([part.values(inputs) for part in self._parts[1:]])

    def values(self, inputs: Floats) -> Floats:
        own, internal = self._parts[0].values(inputs), self._operands(inputs)
        return np.concatenate([own[:-1], internal - inputs[self._defined], own[-1:]])

    def jacobian(self) -> Floats:
        slopes = [part.jacobian() for part in self._parts]
        return self.jacobian_pattern.collect(join([*slopes, np.full(len(self._defined), -1.0)]))

    def hessian(self, row_weights: Floats) -> Floats:
        pairs = zip(self._parts, self._rows, strict=True)
        return self.hessian_pattern.collect(join([f.hessian(row_weights[r]) for f, r in pairs]))

    def differentiate_only(self, rows: Mask) -> None:
        self._parts[0].differentiate_only(rows[self._rows[0]])

    def true_values(self, inputs: Floats) -> Floats:
        """What the internal variables stand for, at the other inputs. It overwrites them there."""
        signs = np.where(self._sides < 0, -1.0, 1.0)
        row_signs, starts = np.repeat(signs, self._counts), np.cumsum(self._counts) - self._counts
        with np.errstate(all="ignore"):
            for _ in self.inputs:  # each pass settles one more level of nesting
                values = signs * np.maximum.reduceat(row_signs * self._operands(inputs), starts)
                if np.array_equal(values, inputs[self.inputs], equal_nan=True):
                    break
                inputs[self.inputs] = values
        return inputs[self.inputs]

    def bounds(self, lower: Floats, upper: Floats, start: Floats) -> InternalBounds:
        """The bounds of the internal variables and rows.

        Args:
            lower: The lower bounds of the model's constraints.
            upper: Their upper bounds.
            start: What the internal variables stand for at some point within the model's bounds.

        Raises:
            ModelError: A kink is not exact under the present Params and bounds.
        """
        exactness = self._exactness
        exactness.forget_numbers()
        for row, body, owner in self._checked:
            if row == self._objective_row:
                exactness.check_objective(body, int(owner.sense), owner)
            else:
                exactness.check_constraint(body, Span(lower[row], upper[row]), owner)
        signs = np.array([exactness.signs.get(id(n), Sign.EITHER).value for n in self._nodes])
        # Nothing would hold the variable of a kink whose weight is zero, so it stays at its start.
        is_idle = (self._sides != 0) & [id(n) not in exactness.effective for n in self._nodes]
        at_least = np.where(np.isin(signs, (Sign.POSITIVE.value, Sign.ZERO.value)), 0.0, -np.inf)
        at_most = np.where(np.isin(signs, (Sign.NEGATIVE.value, Sign.ZERO.value)), 0.0, np.inf)
        return InternalBounds(
            np.where(is_idle, start, at_least),
            np.where(is_idle, start, at_most),
            np.repeat(np.where(is_idle | (self._sides > 0), -np.inf, 0.0), self._counts),
            np.repeat(np.where(is_idle | (self._sides < 0), np.inf, 0.0), self._counts),
        )

    def variable_names(self) -> list[str]:
        """Messages show these names, so they say what the user wrote, and where."""
        triples = zip(self._nodes, self._sides, self._owners, strict=True)
        return [f"{name_of(n) if side else 'sum'}(...) in {o.name}" for n, side, o in triples]

    def row_names(self) -> list[str]:
        return np.repeat([owner.name for owner in self._owners], self._counts).tolist()
