"""The derivatives of an optimum, by the implicit function theorem on its optimality conditions.

With K the matrix of those conditions, R their derivative by the inputs and O that of the outputs
by the point and its multipliers, the answer is −O·K⁻¹·R plus what the inputs do directly.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from itertools import repeat
from typing import NamedTuple, TypeAlias

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from scipy import sparse

from eciopf.solvers.arrays import Floats, Mask, largest
from eciopf.solvers.autodiff.changes import values_of
from eciopf.solvers.errors import ModelError
from eciopf.solvers.patterns.columns import PyomoNode
from eciopf.solvers.pyomo_internals import numbers_of, set_values
from eciopf.solvers.sensitivity.conditions import UNDETERMINED, NotRefined
from eciopf.solvers.sensitivity.parameters import Data, ParametricNLP, gradients, places_of
from eciopf.solvers.sensitivity.refinement import exact_optimum

# A limit only just binds if it changes over within this share of an input's size, from 1.
_SHORTEST_STEP = 1e-5
# Each limit with a scaled margin below the first is tested for that, and the nearest few others.
_NO_MARGIN, _SMALL_MARGIN, _MOST_OTHERS = 1e-9, 1e-4, 8
# A limit that changes over matters if it changes an entry by more than this share of the largest.
_NOTICEABLE = 1e-5


class Bounds(NamedTuple):
    """An input that moves the bounds of constraints: each by a weight for each of its two sides."""

    moves: Sequence[tuple[ConstraintData, float, float]]
    size: float = 1.0


class ObjectiveDerivative(NamedTuple):
    """An output: the derivative of the optimal objective by a Param that is in no bound."""

    by: ParamData


Input: TypeAlias = ParamData | VarData | Bounds
# A constraint stands for its dual.
Output: TypeAlias = PyomoNode | ConstraintData | ObjectiveDerivative


class Doubt(NamedTuple):
    """Why there is no derivative for these rows and columns of the answer."""

    reason: str
    rows: Mask
    columns: Mask


def differentiate(
    model: BlockData,
    multipliers: dict[int, float],
    outputs: Sequence[Output],
    inputs: Sequence[Input],
    held: Collection[VarData] = (),
) -> tuple[Floats, list[Doubt]]:
    """The derivative of each output by each input, at the optimum that the model holds.

    ``multipliers`` are a ``Result``'s, by the id of the constraint or variable. The ``held``
    variables keep their values. Entries that have no meaning are NaN. Where a limit only just
    binds, they are those of one side.

    Raises:
        ModelError: The point cannot be refined, or an expression has no derivative.
    """
    problem = _Linearisation(model, multipliers, outputs, inputs, held)
    optimum, by_inputs = problem.optimum, problem.by_inputs()
    by_point, direct = problem.of_outputs()
    left, right = (
        sparse.csr_array(rows[:, optimum.places()] @ sparse.diags_array(optimum.scales()))
        for rows in (by_point, optimum.conditions.objective_scale * by_inputs.T.tocsr())
    )
    answer = direct.toarray()
    if len(outputs) <= len(inputs):
        for k, row in _dense_rows(left):
            answer[k] -= right @ optimum.matrix.solve(row)
    else:
        for k, column in _dense_rows(right):
            answer[:, k] -= left @ optimum.matrix.solve(column)
    doubts = list(problem.undetermined(left, right))
    for _, rows, columns in doubts:
        answer[np.ix_(rows, columns)] = np.nan
    return answer, doubts + list(problem.weak_limits(left, right, by_inputs, answer))


def _dense_rows(matrix: sparse.csr_array) -> Iterator[tuple[int, Floats]]:
    for k in np.flatnonzero(np.diff(matrix.indptr)).tolist():
        row, entries = np.zeros(matrix.shape[1]), slice(*matrix.indptr[k : k + 2])
        row[matrix.indices[entries]] = matrix.data[entries]
        yield k, row


def _matrix(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> sparse.csr_array:
    rows, columns, values = np.array(entries).reshape(-1, 3).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape)


def _norms(matrix: sparse.csr_array) -> Floats:
    return abs(matrix) @ np.ones(matrix.shape[1])


class _Linearisation:
    """R and O at the exact optimum. Their vectors have the variables, and then the rows."""

    def __init__(
        self,
        model: BlockData,
        multipliers: dict[int, float],
        outputs: Sequence[Output],
        inputs: Sequence[Input],
        held: Collection[VarData],
    ) -> None:
        self._outputs, self._inputs = outputs, inputs
        priced = [output.by for output in outputs if isinstance(output, ObjectiveDerivative)]
        distinct = list(
            {id(x): x for x in (*inputs, *priced) if not isinstance(x, Bounds)}.values()
        )
        self._data, numbers = Data(distinct), places_of(distinct)
        chosen = [(numbers[id(x)], k, 1.0) for k, x in enumerate(inputs) if id(x) in numbers]
        self._data_by_inputs = _matrix(chosen, (len(distinct), len(inputs)))
        self._nlp = nlp = ParametricNLP(model, self._data)
        self._variables, self._constraints = nlp.get_pyomo_variables(), nlp.get_pyomo_constraints()
        self._n, self._m = n, m = nlp.n_primals(), nlp.n_constraints()
        self._columns = places_of(self._variables) | places_of(nlp.varied, n - len(nlp.varied))
        self._rows = places_of(self._constraints)
        self._leaves_by_inputs = nlp.leaves_by_data() @ self._data_by_inputs
        known, is_held = np.zeros(m + n), np.arange(n) >= n - len(nlp.varied)
        for first, members in ((0, self._constraints), (m, self._variables)):
            known[first : first + len(members)] = list(
                map(multipliers.get, map(id, members), repeat(0.0))
            )
        is_held[[self._columns[id(v)] for v in held if id(v) in self._columns]] = True
        x = nlp.with_true_internals(nlp.init_primals())
        try:
            self.optimum = exact_optimum(nlp, x, known, is_held)
        except NotRefined:
            raise ModelError(
                "the optimum is too degenerate to differentiate: Newton's method does not converge "
                "at it. Solve with a smaller tol, or remove constraints that repeat others"
            ) from None
        self._point, self._places = self.optimum.conditions, self.optimum.places()
        self._all_rows = sparse.vstack([self._point.jacobian, sparse.identity(n)], format="csr")

    def by_inputs(self) -> sparse.csr_array:
        """R. A row moves against the bound that it is at."""
        point, size = self._point, (self._m + self._n, len(self._inputs))
        moves = [
            (self._rows[id(constraint)], k, weights)
            for k, given in enumerate(self._inputs)
            for constraint, *weights in (given.moves if isinstance(given, Bounds) else ())
            if id(constraint) in self._rows
        ]
        lower, upper = (
            by_data @ self._data_by_inputs + _matrix([(r, k, w[side]) for r, k, w in moves], size)
            for side, by_data in enumerate(self._nlp.bounds_by_data())
        )
        self._parting = sparse.diags_array(1.0 * point.is_equation) @ abs(upper - lower)
        is_nearer = point.upper - point.values < point.values - point.lower
        at_upper = 1.0 * np.where(point.is_equation, point.multipliers > 0, is_nearer)
        bounds = sparse.diags_array(at_upper) @ upper + sparse.diags_array(1 - at_upper) @ lower
        moved = self._leaves_by_inputs
        parts = point.hessian.tocsr() @ moved, self._all_rows @ moved - bounds
        return sparse.csr_array(sparse.vstack(parts))

    def of_outputs(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """O, and what the inputs do to the outputs directly."""
        n, m, sense, point = self._n, self._m, self._nlp.sense, self._point
        count, objective = len(self._outputs), self._nlp.get_pyomo_objective()
        duals, prices, objectives, expressions = [], [], [], {}
        for k, output in enumerate(self._outputs):
            if isinstance(output, ConstraintData):
                duals += [(k, self._rows[id(output)], -sense)] if id(output) in self._rows else []
            elif isinstance(output, ObjectiveDerivative):
                prices += [(k, self._columns[id(output.by)], sense)]
            elif objective is not None and (output is objective or output is objective.expr):
                objectives.append((k, 0, sense))  # the solver's form of it has no kinks
            else:
                expressions[k] = output
        priced = _matrix(prices, (count, n))
        by_variables = _matrix(objectives, (count, 1)) @ sparse.csr_array(point.gradient[None])
        by_variables += priced @ point.hessian.tocsr()
        by_rows = _matrix(duals, (count, m + n)) + priced @ self._all_rows.T
        jacobian, leaves = self._at_the_optimum(list(expressions.values()))
        jacobian = (
            _matrix([(k, j, 1.0) for j, k in enumerate(expressions)], (count, len(expressions)))
            @ jacobian
        )
        free = places_of(self._variables)
        moving = [(k, free[id(leaf)], 1.0) for k, leaf in enumerate(leaves) if id(leaf) in free]
        given = {k: leaf for k, leaf in enumerate(leaves) if id(leaf) not in free}
        direct = by_variables @ self._leaves_by_inputs
        direct += jacobian @ self._data.jacobian(given, len(leaves)) @ self._data_by_inputs
        by_variables += jacobian @ _matrix(moving, (len(leaves), n))
        return sparse.csr_array(sparse.hstack([by_variables, by_rows])), direct

    def _at_the_optimum(
        self, expressions: list[PyomoNode]
    ) -> tuple[sparse.csr_array, list[PyomoNode]]:
        if not expressions:
            return sparse.csr_array((0, 0)), []
        solved = numbers_of(self._variables)
        set_values(self._variables, self._point.x[: len(solved)])
        try:
            return gradients(expressions)
        finally:
            set_values(self._variables, solved)

    def undetermined(self, left: sparse.csr_array, right: sparse.csr_array) -> Iterator[Doubt]:
        """Outputs that are not unique, and inputs under which the optimum jumps or turns."""
        null = self.optimum.matrix.null_vector()
        outputs, inputs = (
            np.abs(side @ null) > UNDETERMINED * _norms(side) for side in (left, right)
        )
        if outputs.any():
            yield Doubt(self._cause(left[[int(outputs.argmax())]]), outputs, np.ones_like(inputs))
        if inputs.any():
            yield Doubt(self._cause(right[[int(inputs.argmax())]]), np.ones_like(outputs), inputs)

    def _cause(self, vector: sparse.csr_array) -> str:
        sizes = np.abs(self.optimum.matrix.undetermined_part(vector.toarray()[0]))
        places = self._places[
            np.argsort(-sizes)[: np.count_nonzero(sizes > UNDETERMINED * sizes.max())]
        ]
        if places[0] < self._n:
            names = [self._name(self._m + place) for place in places[places < self._n][:2]]
            return f"the optimum is not unique, since {' and '.join(names)} can move at no cost"
        rows = places[places >= self._n] - self._n
        rows = rows[np.argsort(self._point.is_equation[rows], kind="stable")]
        names = [self._name(row, as_limit=True) for row in rows[:2]]
        return f"the multipliers are not unique, since {' and '.join(names)} bind together"

    def weak_limits(
        self,
        left: sparse.csr_array,
        right: sparse.csr_array,
        by_inputs: sparse.csr_array,
        answer: Floats,
    ) -> Iterator[Doubt]:
        """The limits that change over within a short step of an input, and what that changes."""
        optimum, first = self.optimum, len(self._places) - len(self.optimum.rows)
        parted = np.ones(self._parting.shape[0]) @ self._parting > 0
        if parted.any():
            row = int(self._parting[:, [int(parted.argmax())]].toarray().argmax())
            reason = f"the two bounds of {self._name(row)} are equal, and only one of them moves"
            yield Doubt(reason, np.ones(len(answer), dtype=bool), parted)
        margins = optimum.margins
        count = min(
            np.count_nonzero(margins < _NO_MARGIN) + _MOST_OTHERS,
            np.count_nonzero(margins < _SMALL_MARGIN),
        )
        if not count:
            return
        steps = _SHORTEST_STEP * self._sizes()
        floors = _NOTICEABLE * np.fmax.reduce(np.abs(answer), axis=1, initial=0.0)
        for side in np.argsort(margins)[:count].tolist():
            row, force = int(optimum.rows[side]), np.zeros(len(self._places))
            if optimum.binds[side]:
                force[first + side], rates = 1.0, np.zeros(len(steps))
            else:
                scale = self._point.row_scales[row]
                force[:first] = (
                    scale
                    * self._all_rows[[row]].toarray()[0][self._places[:first]]
                    * optimum.scales()[:first]
                )
                rates = scale * by_inputs[[self._n + row]].toarray()[0]
            response = optimum.matrix.shifted_solve(force)
            rates -= right @ response
            rates[np.abs(rates) < 1e-9 * _norms(right) * max(largest(response), 1.0)] = 0.0
            columns = margins[side] < steps * np.abs(rates)
            # Past the change, an entry differs by the output's response times the rate, over this.
            stiffness = max(abs(force @ response), 1e-12)
            jumps = np.abs(left @ response) * largest(rates[columns]) / stiffness
            rows = (jumps > floors) & (
                np.abs(left @ response) > 1e-9 * _norms(left) * max(largest(response), 1.0)
            )
            rows |= np.array([x is self._member(row) for x in self._outputs], dtype=bool)
            if rows.any() and columns.any():
                reason = (
                    f"{self._name(row, as_limit=True)} only just binds, so the two sides differ"
                )
                yield Doubt(reason, rows, columns)

    def _sizes(self) -> Floats:
        sizes = values_of([x.size if isinstance(x, Bounds) else x for x in self._inputs])
        return np.maximum(1.0, np.abs(sizes))

    def _member(self, row: int) -> ConstraintData | None:
        return self._constraints[row] if row < len(self._constraints) else None

    def _name(self, row: int, as_limit: bool = False) -> str:
        """A row in quotes, as the solver's messages give it."""
        if row < self._m:
            member = self._member(row)
            return f"'{self._nlp.constraint_names()[row] if member is None else member.name}'"
        k = row - self._m
        name = self._variables[k].name if k < len(self._variables) else self._nlp.primals_names()[k]
        return f"the bound of '{name}'" if as_limit else f"'{name}'"
