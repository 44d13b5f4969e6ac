"""Pyomo's ``ExtendedNLP`` interface for any smooth model, without the compiled ASL library."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from pyomo.contrib.pynumero.interfaces.nlp import ExtendedNLP
from pyomo.core import Suffix, maximize
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.base.var import VarData
from scipy import sparse

from eciopf.solvers.arrays import Floats, Ints, Mask, Pattern, join, spans
from eciopf.solvers.autodiff.compiler import CompiledModel, deep_recursion
from eciopf.solvers.garbage import paused_gc
from eciopf.solvers.result import Result, Status

if TYPE_CHECKING:
    from eciopf.solvers.autodiff.internal import ExtendedFunction


def _deliver(values: Floats, out: Floats | None) -> Floats:
    if out is None:
        return values.copy()
    out[:] = values
    return out


class _MatrixView:
    """A COO matrix whose data are chosen entries of the function's derivative data.

    ``entries`` is a count if they are the first ones. ``places`` gives their rows and columns,
    which are not kept, since a solver asks for them only once.
    """

    def __init__(
        self, entries: Ints | int, places: Callable[[], tuple[Ints, Ints]], shape: tuple[int, int]
    ) -> None:
        self._entries = slice(entries) if isinstance(entries, int) else entries
        self.size = entries if isinstance(entries, int) else len(entries)
        self._places, self._shape = places, shape

    def fill(self, data: Floats, out: sparse.coo_matrix | None) -> sparse.coo_matrix:
        if out is None:
            return sparse.coo_matrix((data[self._entries].copy(), self._places()), self._shape)
        out.data[:] = data[self._entries]
        return out


def _first_rows(pattern: Pattern, column: Ints, shape: tuple[int, int]) -> _MatrixView:
    count = int(pattern.indptr[shape[0]])
    return _MatrixView(count, lambda: (pattern.rows[:count], column[pattern.cols[:count]]), shape)


def _some_rows(pattern: Pattern, column: Ints, rows: Ints, width: int) -> _MatrixView:
    owners, entries = spans(pattern.indptr[rows], np.diff(pattern.indptr)[rows])
    return _MatrixView(entries, lambda: (owners, column[pattern.cols[entries]]), (len(rows), width))


def _both_triangles(pattern: Pattern, column: Ints, size: int) -> _MatrixView:
    mirrored = np.flatnonzero(pattern.rows != pattern.cols)

    def places() -> tuple[Ints, Ints]:
        rows, cols = pattern.rows, pattern.cols
        return column[join([rows, cols[mirrored]])], column[join([cols, rows[mirrored]])]

    return _MatrixView(join([np.arange(pattern.size), mirrored]), places, (size, size))


class CompiledNLP(ExtendedNLP):
    """Exact sparse derivatives of a Pyomo model, evaluated with NumPy.

    It follows ``PyomoNLP``: a maximised objective is negated, the Hessian holds both triangles,
    and the Lagrangian is ``obj_factor · f + dualsᵀ · constraints``. Where a function is not
    defined, the result holds NaN.

    Each ``abs``, ``maximum`` and ``minimum`` adds an internal variable and rows, and so does a
    function of a long sum if ``lift_sums`` is set. They follow the model's own in every vector,
    and ``in_model_terms`` takes them out of a result. The methods that evaluate the model are
    those of Pyomo's ``ExtendedNLP``.

    Args:
        model: A model or a block, with at most one active objective.
        lift_sums: Give long sums their own variables, which keeps the Hessian sparse.

    Raises:
        ModelError: The model cannot be compiled. The message names the component.
    """

    _value_cache: Floats | None
    _derivative_cache: Floats | None

    def __init__(self, model: BlockData, *, lift_sums: bool = False) -> None:
        super().__init__()
        self._lift_sums = lift_sums
        with paused_gc():
            self._compiled = compiled = self._compile(model)
        self.structure = compiled.structure
        self._function = function = compiled.function
        first, second = function.jacobian_pattern, function.hessian_pattern
        self._n, self._m = n, m = len(compiled.variable_inputs), first.shape[0] - 1
        self._known_points: list[Floats] = []
        self._column = column = np.full(first.shape[1], -1)
        column[compiled.variable_inputs] = np.arange(n)
        self._jacobian = _first_rows(first, column, (m, n))
        self._gradient_entries = slice(first.indptr[m], first.size)
        self._gradient_columns = column[first.cols[self._gradient_entries]]
        self._hessian = _both_triangles(second, column, n)
        self._read_model()

    def _compile(self, model: BlockData) -> CompiledModel:
        return CompiledModel(model, self._lift_sums)

    def __reduce__(self) -> tuple[object, ...]:
        """A copy compiles a copy of the model, since the kernels' views would not survive."""
        return partial(type(self), lift_sums=self._lift_sums), (self.pyomo_model(),)

    def refresh(self) -> bool:
        """Read the model's Params, bounds and values again.

        Returns:
            False if the model has changed in a way that needs a new compilation.
        """
        with paused_gc():
            if not self._compiled.is_current():
                return False
            self._read_model()
        return True

    def refresh_parameters(self, with_variable_bounds: bool) -> bool:
        """Read the Params again, on the caller's word that nothing else in the model changed.

        Args:
            with_variable_bounds: Also read the variables' bounds, which may depend on Params.

        Returns:
            False if the new values call for a new compilation.
        """
        if not self._compiled.structure.fits_the_parameters():
            return False
        if with_variable_bounds:
            self._own_bounds = self._compiled.read_variables()[1:]
        self._read_parameters()
        return True

    def _read_model(self) -> None:
        self._own_start, lower, upper = self._compiled.read_variables()
        self._own_bounds = lower, upper
        self._read_parameters()

    def _read_parameters(self) -> None:
        compiled = self._compiled
        self._inputs = compiled.read_inputs()
        self._lower, self._upper = compiled.read_constraint_bounds()
        self._start, (self._x_lower, self._x_upper) = self._own_start, self._own_bounds
        if compiled.extended:
            self._append_internal(compiled.extended)
        self._eq = np.flatnonzero(self._lower == self._upper)
        self._ineq = np.flatnonzero(self._lower != self._upper)
        # The interface states every equality as ``residual = 0``.
        self._right_sides = np.where(self._lower == self._upper, self._lower, 0.0)
        self._partial_jacobians: dict[bool, _MatrixView] = {}
        objective = compiled.objective
        self.sense = -1.0 if objective is not None and objective.sense == maximize else 1.0
        self._duals = np.zeros(self._m)
        self._obj_factor = 1.0
        self.differentiate_only(np.ones(self._m, dtype=bool))
        held = self._inputs[compiled.varied_inputs]
        if len(held):
            parts = self._start, self._x_lower, self._x_upper
            self._start, self._x_lower, self._x_upper = (np.append(part, held) for part in parts)
        self._move_to(self._start)

    def _append_internal(self, extended: ExtendedFunction) -> None:
        own = len(self._own_start)
        # Solvers move the start inside its bounds, and log(sum) may be defined only there.
        margin = 1e-2 * np.clip(self._x_upper - self._x_lower, 0.0, 1.0)
        inside = np.clip(self._own_start, self._x_lower + margin, self._x_upper - margin)
        self._inputs[self._compiled.variable_inputs[:own]] = inside
        internal = np.nan_to_num(extended.true_values(self._inputs), posinf=0.0, neginf=0.0)
        # A solver resumes when it is given its last start or answer again, internal values too.
        known = [x for x in self._known_points if np.array_equal(x[:own], self._own_start)]
        self._start = known[-1] if known else np.concatenate([self._own_start, internal])
        self._known_points = [self._start]
        with deep_recursion(), np.errstate(all="ignore"):
            bounds = extended.bounds(self._lower, self._upper, internal)
        self._x_lower = np.concatenate([self._x_lower, bounds.lower])
        self._x_upper = np.concatenate([self._x_upper, bounds.upper])
        self._lower = np.concatenate([self._lower, bounds.row_lower])
        self._upper = np.concatenate([self._upper, bounds.row_upper])

    def with_true_internals(self, primals: Floats) -> Floats:
        """The point with each internal variable at the value of what it stands for.

        Args:
            primals: A value for each variable, the internal ones included.

        Returns:
            The same array if the model needs no internal variables, and otherwise a new one.
        """
        if self._compiled.extended is None:
            return primals
        self.set_primals(primals)
        self._compiled.extended.true_values(self._inputs)
        self._move_to(self.get_primals())
        return self.get_primals()

    def differentiate_only(self, constraints: Mask) -> None:
        """Save the work of the other constraints' derivatives, until the next call.

        Args:
            constraints: For each constraint, whether its derivatives are needed. The entries of
                the others mean nothing, and their duals have to be zero.
        """
        self._function.differentiate_only(np.append(constraints, True))
        self._derivative_cache = None

    def in_model_terms(self, result: Result) -> Result:
        """Take the internal variables and rows out of a result.

        Args:
            result: What a solver found for this NLP.

        Returns:
            The result in the order of ``get_pyomo_variables`` and ``get_pyomo_constraints``,
            with the objective that the model itself has at that point.
        """
        if self._compiled.extended is None:
            return result
        self._known_points = [self._start, result.x]
        self.with_true_internals(result.x)
        n, m = len(self._compiled.variables), len(self._compiled.constraints)
        # In sqrt(maximum(a, b)), the internal variable can be positive while a and b are not.
        undefined = np.flatnonzero(np.isnan(self._values()))
        if len(undefined) and result.status is Status.OPTIMAL:
            name = [*self.constraint_names(), str(self._compiled.objective)][undefined[0]]
            message = (
                f"'{name}' is not defined at the point that was found: add a bound or a "
                "constraint that keeps the operand of its root, power or logarithm in range"
            )
            result = replace(result, status=Status.NUMERICAL_FAILURE, message=message)
        return replace(
            result,
            x=result.x[:n],
            objective=self.evaluate_objective(),
            duals=result.duals[:m],
            bound_duals=result.bound_duals[:n],
        )

    def _partial_jacobian(self, equalities: bool) -> _MatrixView:
        if equalities not in self._partial_jacobians:
            rows = self._eq if equalities else self._ineq
            pattern = self._function.jacobian_pattern
            self._partial_jacobians[equalities] = _some_rows(pattern, self._column, rows, self._n)
        return self._partial_jacobians[equalities]

    def _values(self) -> Floats:
        if self._value_cache is None:
            with np.errstate(all="ignore"):
                self._value_cache = self._function.values(self._inputs)
        return self._value_cache

    def _first_derivatives(self) -> Floats:
        if self._derivative_cache is None:
            self._values()
            with np.errstate(all="ignore"):
                self._derivative_cache = self._function.jacobian()
        return self._derivative_cache

    def _scaling(self, components: list[ComponentData], size: int) -> Floats | None:
        model = self._compiled.model
        suffixes = model.component_objects(Suffix, active=True)
        if not any(suffix.local_name == "scaling_factor" for suffix in suffixes):
            return None
        factors = np.ones(size)
        factors[: len(components)] = list(
            map(SuffixFinder("scaling_factor", 1.0, model).find, components)
        )
        return factors

    # The model's components, in the order of the vectors.

    def pyomo_model(self) -> BlockData:
        return self._compiled.model

    def get_pyomo_objective(self) -> ObjectiveData | None:
        return self._compiled.objective

    def get_pyomo_variables(self) -> list[VarData]:
        return list(self._compiled.variables)

    def get_pyomo_constraints(self) -> list[ConstraintData]:
        return list(self._compiled.constraints)

    def primals_names(self) -> list[str]:
        extended = self._compiled.extended
        names = [variable.name for variable in self._compiled.variables]
        return names + extended.variable_names() if extended else names

    def constraint_names(self) -> list[str]:
        extended = self._compiled.extended
        names = [constraint.name for constraint in self._compiled.constraints]
        return names + extended.row_names() if extended else names

    # Sizes, bounds, start and scaling.

    def n_primals(self) -> int:
        return self._n

    def n_constraints(self) -> int:
        return self._m

    def n_eq_constraints(self) -> int:
        return len(self._eq)

    def n_ineq_constraints(self) -> int:
        return len(self._ineq)

    def nnz_jacobian(self) -> int:
        return self._jacobian.size

    def nnz_jacobian_eq(self) -> int:
        return self._partial_jacobian(True).size

    def nnz_jacobian_ineq(self) -> int:
        return self._partial_jacobian(False).size

    def nnz_hessian_lag(self) -> int:
        return self._hessian.size

    def primals_lb(self) -> Floats:
        return self._x_lower

    def primals_ub(self) -> Floats:
        return self._x_upper

    def constraints_lb(self) -> Floats:
        return self._lower - self._right_sides

    def constraints_ub(self) -> Floats:
        return self._upper - self._right_sides

    def ineq_lb(self) -> Floats:
        return self._lower[self._ineq]

    def ineq_ub(self) -> Floats:
        return self._upper[self._ineq]

    def init_primals(self) -> Floats:
        return self._start

    def init_duals(self) -> Floats:
        return np.zeros(self._m)

    def init_duals_eq(self) -> Floats:
        return np.zeros(len(self._eq))

    def init_duals_ineq(self) -> Floats:
        return np.zeros(len(self._ineq))

    def create_new_vector(self, vector_type: str) -> Floats:
        sizes = {"primals": self._n, "constraints": self._m, "duals": self._m}
        for name, rows in (("eq", self._eq), ("ineq", self._ineq)):
            sizes[f"{name}_constraints"] = sizes[f"duals_{name}"] = len(rows)
        if vector_type not in sizes:
            raise ValueError(f"unknown vector type '{vector_type}'; use one of {sorted(sizes)}")
        return np.zeros(sizes[vector_type])

    def get_obj_scaling(self) -> float | None:
        objective = self._compiled.objective
        scaling = None if objective is None else self._scaling([objective], 1)
        return None if scaling is None else float(scaling[0])

    def get_primals_scaling(self) -> Floats | None:
        return self._scaling(self._compiled.variables, self._n)

    def get_constraints_scaling(self) -> Floats | None:
        return self._scaling(self._compiled.constraints, self._m)

    def get_eq_constraints_scaling(self) -> Floats | None:
        factors = self.get_constraints_scaling()
        return None if factors is None else factors[self._eq]

    def get_ineq_constraints_scaling(self) -> Floats | None:
        factors = self.get_constraints_scaling()
        return None if factors is None else factors[self._ineq]

    # The point of evaluation.

    def set_primals(self, primals: Floats) -> None:
        if not np.array_equal(primals, self._primals):
            self._move_to(primals)

    def _move_to(self, primals: Floats) -> None:
        self._inputs[self._compiled.variable_inputs] = self._primals = np.array(primals, float)
        self._value_cache = None
        self._derivative_cache = None

    def get_primals(self) -> Floats:
        return self._inputs[self._compiled.variable_inputs]

    def set_duals(self, duals: Floats) -> None:
        self._duals[:] = duals

    def get_duals(self) -> Floats:
        return self._duals.copy()

    def set_duals_eq(self, duals_eq: Floats) -> None:
        self._duals[self._eq] = duals_eq

    def get_duals_eq(self) -> Floats:
        return self._duals[self._eq]

    def set_duals_ineq(self, duals_ineq: Floats) -> None:
        self._duals[self._ineq] = duals_ineq

    def get_duals_ineq(self) -> Floats:
        return self._duals[self._ineq]

    def set_obj_factor(self, obj_factor: float) -> None:
        self._obj_factor = obj_factor

    def get_obj_factor(self) -> float:
        return self._obj_factor

    # Evaluation.

    def evaluate_objective(self) -> float:
        return self.sense * float(self._values()[-1])

    def evaluate_grad_objective(self, out: Floats | None = None) -> Floats:
        gradient = np.zeros(self._n)
        gradient[self._gradient_columns] = (
            self.sense * self._first_derivatives()[self._gradient_entries]
        )
        return _deliver(gradient, out)

    def evaluate_constraints(self, out: Floats | None = None) -> Floats:
        return _deliver(self._values()[:-1] - self._right_sides, out)

    def evaluate_eq_constraints(self, out: Floats | None = None) -> Floats:
        return _deliver(self.evaluate_constraints()[self._eq], out)

    def evaluate_ineq_constraints(self, out: Floats | None = None) -> Floats:
        return _deliver(self._values()[self._ineq], out)

    def evaluate_jacobian(self, out: sparse.coo_matrix | None = None) -> sparse.coo_matrix:
        return self._jacobian.fill(self._first_derivatives(), out)

    def evaluate_jacobian_eq(self, out: sparse.coo_matrix | None = None) -> sparse.coo_matrix:
        return self._partial_jacobian(True).fill(self._first_derivatives(), out)

    def evaluate_jacobian_ineq(self, out: sparse.coo_matrix | None = None) -> sparse.coo_matrix:
        return self._partial_jacobian(False).fill(self._first_derivatives(), out)

    def evaluate_hessian_lag(self, out: sparse.coo_matrix | None = None) -> sparse.coo_matrix:
        self._values()
        weights = np.append(self._duals, self.sense * self._obj_factor)
        with np.errstate(all="ignore"):
            return self._hessian.fill(self._function.hessian(weights), out)

    def report_solver_status(self, status_code: int, status_message: str) -> None:
        """The plugins report the status in their results; the model keeps none."""
