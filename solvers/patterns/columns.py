"""A column is one expression for each of many rows, held as a single tree with arrays as leaves.

Columns take the arithmetic operators, with numbers, NumPy arrays and Pyomo expressions as the other
operand. They never change once they are made.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from enum import Flag, auto
from functools import partial, reduce
from itertools import chain, count, pairwise
from typing import Any, Self, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray
from pyomo.core import expr as pyomo_functions
from pyomo.core import is_potentially_variable
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from eciopf.solvers.arrays import Ints, Mask, groups, join, pick, spans

# A number, a component or an operator of Pyomo. They share no base class.
PyomoNode: TypeAlias = Any
Array: TypeAlias = NDArray[np.number]
Operand: TypeAlias = "Column | Array | NumericValue | float"

# Pyomo's smooth functions, with their NumPy names.
SMOOTH_FUNCTIONS = {
    **{name: name for name in "sqrt exp log log10 sin cos tan sinh cosh tanh".split()},  # noqa: SIM905
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}
# Columns that differ only in the contents of their leaves get the same number.
_SIGNATURES: dict[Hashable, int] = defaultdict(count().__next__)
_NUMBER_CLASSES: list[set[type]] = [{float}, {int}, {np.float64}, {np.int64}, set()]


class Rows(Flag):
    """Which sorts of row a column may have."""

    CONSTANT = auto()  # numbers and Params
    VARIABLE = auto()


class Column:
    """``signature`` tells the form of the tree, and ``width`` bounds its leaves that may vary."""

    size: int
    signature: int
    rows: Rows
    width = 0
    parts: tuple[Column, ...] = ()

    # These make NumPy and Pyomo leave an operation with a column to the column.
    __array_ufunc__ = None

    def is_numeric_type(self) -> bool:
        return False

    __iter__ = None  # its rows are not objects until ``trees`` makes them

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, rows: Ints | Mask) -> Column:
        """The column of some rows, given by a mask or by positions, which may repeat."""
        positions = np.flatnonzero(rows) if rows.dtype == bool else cast(Ints, rows)
        if len(positions) == self.size and np.array_equal(positions, np.arange(self.size)):
            return self
        return self._taken(positions, {})

    def trees(self) -> list[PyomoNode]:
        """A new Pyomo expression for each row."""
        return self._trees({})

    def _taken(self, rows: Ints, done: dict[int, Column]) -> Column:
        raise NotImplementedError

    def _trees(self, done: dict[int, list[PyomoNode]]) -> list[PyomoNode]:
        raise NotImplementedError

    def _stacked(self, columns: Sequence[Self], stacker: Stacker) -> Column:
        raise NotImplementedError

    def __add__(self, other: Operand) -> Column:
        if isinstance(other, int) and other == 0:
            return self
        first = self.parts if isinstance(self, Operation) and self.name == "add" else (self,)
        return Operation("add", (*first, as_column(other, self.size)))

    def __radd__(self, other: Operand) -> Column:
        if isinstance(other, int) and other == 0:
            return self
        return as_column(other, self.size) + self

    def __sub__(self, other: Operand) -> Column:
        return self + -other

    def __rsub__(self, other: Operand) -> Column:
        return other + -self

    def __neg__(self) -> Column:
        return Operation("neg", (self,))

    def __mul__(self, other: Operand) -> Column:
        return Operation("mul", (self, as_column(other, self.size)))

    def __rmul__(self, other: Operand) -> Column:
        return Operation("mul", (as_column(other, self.size), self))

    def __truediv__(self, other: Operand) -> Column:
        return Operation("truediv", (self, as_column(other, self.size)))

    def __rtruediv__(self, other: Operand) -> Column:
        return Operation("truediv", (as_column(other, self.size), self))

    def __pow__(self, other: Operand) -> Column:
        return Operation("pow", (self, as_column(other, self.size)))

    def __eq__(self, other: Operand) -> Relation:  # type: ignore[override]
        return Relation(_equation, (self, as_column(other, self.size)))

    def __le__(self, other: Operand) -> Relation:
        return Relation(operator.le, (self, as_column(other, self.size)))

    def __ge__(self, other: Operand) -> Relation:
        return Relation(operator.le, (as_column(other, self.size), self))


class Numbers(Column):
    rows = Rows.CONSTANT
    signature = _SIGNATURES["numbers"]

    def __init__(self, values: Array) -> None:
        self.values, self.size = values, len(values)

    def __neg__(self) -> Column:
        return Numbers(-self.values)

    def _taken(self, rows: Ints, done: dict[int, Column]) -> Column:
        if self.size and self.values.strides == (0,):
            return _repeated(self.values[0], len(rows))
        return Numbers(self.values[rows])

    def _trees(self, done: dict[int, list[PyomoNode]]) -> list[PyomoNode]:
        return self.values.tolist()

    def _stacked(self, columns: Sequence[Numbers], stacker: Stacker) -> Column:
        return Numbers(np.concatenate([column.values for column in columns]))


def _repeated(number: float | np.number, size: int) -> Numbers:
    """It takes the memory of one number."""
    one = np.array(number)
    return Numbers(np.ndarray((size,), one.dtype, one, 0, (0,)))


class Source:
    """Pyomo objects or numbers. ``member_class`` is set if all are variables, or all Params."""

    def __init__(self, items: list[PyomoNode]) -> None:
        self.items = items
        samples = dict(zip(map(type, items), items, strict=True)).values()
        self.rows = Rows(0)
        for sample in samples:
            self.rows |= Rows.VARIABLE if is_potentially_variable(sample) else Rows.CONSTANT
        self.member_class: type | None = None
        for cls in (ParamData, VarData):
            if all(isinstance(sample, cls) for sample in samples):
                self.member_class = cls


class Lookup(Column):
    """The items at some positions of a source, which many columns may share."""

    def __init__(self, source: Source, positions: Ints) -> None:
        self.source, self.positions, self.size = source, positions, len(positions)
        self.rows, self.width = source.rows, int(Rows.VARIABLE in source.rows)
        self.signature = _SIGNATURES["lookup", source.member_class]

    def _taken(self, rows: Ints, done: dict[int, Column]) -> Column:
        return Lookup(self.source, self.positions[rows])

    def _trees(self, done: dict[int, list[PyomoNode]]) -> list[PyomoNode]:
        return pick(self.source.items, self.positions)

    def _stacked(self, columns: Sequence[Lookup], stacker: Stacker) -> Column:
        source, starts = stacker.merge([column.source for column in columns])
        return Lookup(source, join([starts[id(c.source)] + c.positions for c in columns]))


class Operation(Column):
    """``name`` is that of a function in ``operator`` or in Pyomo; "add" takes many operands."""

    def __init__(self, name: str, parts: tuple[Column, ...]) -> None:
        self.name, self.parts, self.size = name, parts, parts[0].size
        rows, signatures = [part.rows for part in parts], [part.signature for part in parts]
        self.signature = _SIGNATURES[name, *signatures]
        self.rows = Rows.VARIABLE if Rows.VARIABLE in rows else reduce(operator.or_, rows)
        self.width = sum([part.width for part in parts])

    def _taken(self, rows: Ints, done: dict[int, Column]) -> Column:
        for part in self.parts:
            if id(part) not in done:
                done[id(part)] = part._taken(rows, done)
        return Operation(self.name, tuple([done[id(part)] for part in self.parts]))

    def _trees(self, done: dict[int, list[PyomoNode]]) -> list[PyomoNode]:
        for part in self.parts:
            if id(part) not in done:
                done[id(part)] = part._trees(done)
        operands = [done[id(part)] for part in self.parts]
        if self.name == "add":
            return list(map(partial(reduce, operator.add), zip(*operands, strict=True)))
        function = getattr(operator, self.name, None) or getattr(pyomo_functions, self.name)
        return list(map(function, *operands))

    def _stacked(self, columns: Sequence[Operation], stacker: Stacker) -> Column:
        return Operation(self.name, stacker.stack_parts(columns))


class GroupSum(Column):
    """Each row is the sum of the next ``counts[row]`` rows of ``terms``."""

    def __init__(self, terms: Column, counts: Ints) -> None:
        self.terms, self.counts, self.size, self.parts = terms, counts, len(counts), (terms,)
        self.signature = _SIGNATURES["group sum", terms.signature]
        self.rows = terms.rows if counts.all() else terms.rows | Rows.CONSTANT
        self.width = terms.width * int(counts.max(initial=0))
        self._starts = np.cumsum(counts) - counts

    def _taken(self, rows: Ints, done: dict[int, Column]) -> Column:
        counts = self.counts[rows]
        return GroupSum(self.terms[spans(self._starts[rows], counts)[1]], counts)

    def _trees(self, done: dict[int, list[PyomoNode]]) -> list[PyomoNode]:
        terms = self.terms.trees()
        return [sum(terms[a:b]) for a, b in pairwise([*self._starts.tolist(), len(terms)])]

    def _stacked(self, columns: Sequence[GroupSum], stacker: Stacker) -> Column:
        return GroupSum(stacker.stack_parts(columns)[0], join([c.counts for c in columns]))


class Choice(Column):
    """Rows of several forms: each is the row ``places[row]`` of ``parts[labels[row]]``."""

    def __init__(self, parts: tuple[Column, ...], labels: Ints, places: Ints) -> None:
        self.parts, self.labels, self.places, self.size = parts, labels, places, len(labels)
        self.signature = _SIGNATURES["choice", *(part.signature for part in parts)]
        self.rows = reduce(operator.or_, (part.rows for part in parts))
        self.width = max(part.width for part in parts)

    def _taken(self, rows: Ints, done: dict[int, Column]) -> Column:
        return choose(self.parts, self.labels[rows], self.places[rows])

    def _trees(self, done: dict[int, list[PyomoNode]]) -> list[PyomoNode]:
        sets = groups(self.labels)
        trees = list(chain.from_iterable(self[rows].trees() for rows in sets))
        return pick(trees, np.argsort(join(sets)))

    def _stacked(self, columns: Sequence[Choice], stacker: Stacker) -> Column:
        sizes = np.array([[part.size for part in column.parts] for column in columns])
        starts = np.cumsum(sizes, axis=0) - sizes
        places = [c.places + start[c.labels] for c, start in zip(columns, starts, strict=True)]
        return Choice(stacker.stack_parts(columns), join([c.labels for c in columns]), join(places))


class Stacker:
    """Puts columns of one signature below each other. What they share stays shared."""

    def __init__(self) -> None:
        self._columns: dict[tuple[int, ...], Column] = {}
        self._sources: dict[tuple[int, ...], tuple[Source, dict[int, int]]] = {}

    def stack(self, columns: Sequence[Column]) -> Column:
        if len(columns) == 1:
            return columns[0]
        key = tuple(map(id, columns))
        if key not in self._columns:
            self._columns[key] = columns[0]._stacked(columns, self)
        return self._columns[key]

    def stack_parts(self, columns: Sequence[Column]) -> tuple[Column, ...]:
        return tuple(map(self.stack, zip(*(column.parts for column in columns), strict=True)))

    def merge(self, sources: list[Source]) -> tuple[Source, dict[int, int]]:
        """One source with the items of all, and where the items of each begin, by its id."""
        distinct = {id(source): source for source in sources}
        if len(distinct) == 1:
            return sources[0], dict.fromkeys(distinct, 0)
        if (key := tuple(distinct)) not in self._sources:
            items: list[PyomoNode] = []
            starts = {}
            for identity, source in distinct.items():
                starts[identity] = len(items)
                items += source.items
            self._sources[key] = Source(items), starts
        return self._sources[key]


def _equation(left: PyomoNode, right: PyomoNode) -> PyomoNode:
    """Python may swap the sides of ``==``, and that would change the sign of the dual."""
    return pyomo_functions.EqualityExpression((left, right))


def _range(lower: PyomoNode, body: PyomoNode, upper: PyomoNode) -> PyomoNode:
    return pyomo_functions.inequality(
        None if isinstance(lower, float) and lower == -np.inf else lower,
        body,
        None if isinstance(upper, float) and upper == np.inf else upper,
    )


class Relation:
    """A constraint for each row: ``make`` gives its Pyomo expression from two or three sides."""

    def __init__(self, make: Callable[..., PyomoNode], sides: tuple[Column, ...]) -> None:
        self.make, self.sides, self.size = make, sides, sides[0].size

    def __bool__(self) -> bool:
        raise TypeError("a relation of columns is neither true nor false; a range needs between()")

    def __getitem__(self, rows: Ints | Mask) -> Relation:
        return Relation(self.make, tuple(side[rows] for side in self.sides))

    def trees(self) -> list[PyomoNode]:
        return list(map(self.make, *(side.trees() for side in self.sides)))

    def bounded(self) -> tuple[Column | None, Column, Column | None] | None:
        """The lower bound, the body and the upper bound, as Pyomo would tell them apart.

        None if that is not the same for all the rows.
        """
        rows = [side.rows for side in self.sides]
        if rows == [Rows.CONSTANT, Rows.VARIABLE, Rows.CONSTANT]:
            return self.sides[0], self.sides[1], self.sides[2]
        if len(rows) == 3:
            return None
        (left, right), is_equation = self.sides, self.make is _equation
        if rows == [Rows.VARIABLE, Rows.VARIABLE]:
            left, right = left - right, as_column(0, self.size)
        elif rows == [Rows.CONSTANT, Rows.VARIABLE]:
            return left, right, left if is_equation else None
        elif rows[1] is not Rows.CONSTANT:
            return None
        return right if is_equation else None, left, right


def column_of(items: Iterable[PyomoNode]) -> Column:
    """The column of some numbers, members of components, or Pyomo expressions."""
    listed = list(items)
    if set(map(type, listed)) in _NUMBER_CLASSES:
        return Numbers(np.array(listed))
    return Lookup(Source(listed), np.arange(len(listed)))


def as_column(operand: Operand, size: int) -> Column:
    """A number or a Pyomo expression is repeated in each row."""
    if isinstance(operand, int | float | np.number):
        return _repeated(operand, size)
    if not isinstance(operand, Column | np.ndarray):
        return Lookup(Source([operand]), np.zeros(size, np.int64))
    if len(operand) != size:
        raise ValueError(f"a column of {size} rows meets one of {len(operand)}")
    return operand if isinstance(operand, Column) else Numbers(operand.copy())


def choose(parts: Sequence[Column], labels: Ints, places: Ints) -> Column:
    """For each row, the row ``places[row]`` of ``parts[labels[row]]``."""
    if len(labels) and (labels != labels[0]).any():
        return Choice(tuple(parts), labels, places)
    return parts[labels[0] if len(labels) else 0][places]


def replaced(column: Column | Array, rows: Ints, others: Column) -> Column:
    """The column with ``others`` in place of the rows at these positions."""
    column = as_column(column, len(column))
    labels, places = np.zeros(column.size, np.int64), np.arange(column.size)
    labels[rows], places[rows] = 1, np.arange(others.size)
    return choose((column, others), labels, places)


def sum_by(rows: Ints, terms: Column, size: int) -> Column:
    """A column of ``size`` sums, in which each term is added to the row that ``rows`` gives it."""
    if (np.diff(rows) < 0).any():
        terms = terms[np.argsort(rows, kind="stable")]
    return GroupSum(terms, np.bincount(rows, minlength=size))


def between(lower: Operand, body: Column, upper: Operand) -> Relation:
    """``lower ≤ body ≤ upper``, where one of the bounds may be infinite."""
    return Relation(_range, (as_column(lower, body.size), body, as_column(upper, body.size)))


def _call(name: str, operand: Column) -> Column:
    return Operation(name, (operand,))


sqrt, sin, cos, atan = (partial(_call, name) for name in ("sqrt", "sin", "cos", "atan"))
