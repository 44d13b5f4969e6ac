"""The sign of duals whose solver is not known, from the stationarity of the Lagrangian.

Pyomo's ``cyipopt`` reports duals with the other sign than its ``ipopt``, and a clone or a pickle
does not tell which solver filled its Suffixes. At an optimum, the objective's gradient is the sum
of the constraints' gradients weighted by their duals, and that holds for one sign only.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from scipy import sparse

from eciopf.cases.network import Floats
from eciopf.solvers import ModelError
from eciopf.solvers.autodiff.nlp import CompiledNLP

# The share of the gradient that duals may leave unexplained. Those of another solve leave more.
_MISFIT, _NOISE = 1e-3, 1e-5
_AT_BOUND = 1e-3


class Suffixes(NamedTuple):
    """The multipliers of the constraints, and of the variables' lower and upper bounds."""

    dual: Mapping[ComponentData, float]
    at_lower: Mapping[ComponentData, float]
    at_upper: Mapping[ComponentData, float]


class Duals(NamedTuple):
    """``sign`` turns a dual into the objective's change per unit rise of the bound.

    It is NaN if the duals fit neither way, and ``doubt`` then says why.
    """

    suffixes: Suffixes
    sign: float
    doubt: str = ""


# The last answer for each model, so that reading its many blocks compiles it only once.
_KNOWN: WeakKeyDictionary[BlockData, dict[int, tuple[float, float, str]]] = WeakKeyDictionary()


def suffixes_of(block: BlockData | None) -> list[Suffixes]:
    """The filled Suffixes of a block and of those around it, the nearest first; else empty ones."""
    found = []
    while block is not None:
        named = (block.component(name) for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"))
        suffixes = Suffixes(*(s if isinstance(s, Suffix) else ComponentMap() for s in named))
        found += [suffixes] if len(suffixes.dual) else []
        block = block.parent_block()
    return found or [Suffixes(ComponentMap(), ComponentMap(), ComponentMap())]


def fitting_duals(block: BlockData) -> Duals:
    """The duals that fit the block's values best.

    The solve may have been of the block, or of any one around it. Other solvers fill only the
    Suffixes of the block that they solve, so the others may be left from an earlier solve.
    """
    candidates = suffixes_of(block)
    best = Duals(
        candidates[0], np.nan, "the model has no active objective to check its duals against"
    )
    solved: BlockData | None = block
    while solved is not None and best.doubt:
        if objectives := list(solved.component_data_objects(Objective, active=True)):
            state = (
                *((id(objective.expr), objective.sense) for objective in objectives),
                *(variable.value for variable in solved.component_data_objects(Var)),
            )
            keys = [hash((state, *suffixes.dual.values())) for suffixes in candidates]
            known = _KNOWN.get(solved, {})
            _KNOWN[solved] = fits = {
                key: known.get(key) or _fit(solved, suffixes)
                for key, suffixes in zip(keys, candidates, strict=True)
            }
            chosen = min(range(len(keys)), key=lambda k: fits[keys[k]][0])
            best = Duals(candidates[chosen], *fits[keys[chosen]][1:])
        solved = solved.parent_block() if solved.active else None
    return best


def _fit(model: BlockData, suffixes: Suffixes) -> tuple[float, float, str]:
    """The error that the duals leave in the Lagrangian's gradient, their sign, and any doubt."""
    try:
        nlp = CompiledNLP(model)
    except ModelError as error:
        return np.inf, np.nan, f"the sign of the duals cannot be checked, because {error}"
    variables, constraints = nlp.get_pyomo_variables(), nlp.get_pyomo_constraints()
    duals, bound_duals = np.zeros(nlp.n_constraints()), np.zeros(nlp.n_primals())
    duals[: len(constraints)] = [suffixes.dual.get(row, 0.0) for row in constraints]
    bound_duals[: len(variables)] = [
        abs(suffixes.at_lower.get(v, 0.0)) - abs(suffixes.at_upper.get(v, 0.0)) for v in variables
    ]
    jacobian, gradient = nlp.evaluate_jacobian().tocsr(), nlp.evaluate_grad_objective()
    sides = np.array([gradient - bound_duals, nlp.sense * (jacobian.T @ duals)])
    # The rows that the compiler adds to the model's own have left no duals.
    unknown = jacobian[len(constraints) :]
    if not (len(suffixes.at_lower) or len(suffixes.at_upper)):
        x = nlp.init_primals()
        at_bound = np.minimum(x - nlp.primals_lb(), nlp.primals_ub() - x) < _AT_BOUND
        unknown = sparse.vstack([unknown, sparse.identity(len(x), format="csr")[at_bound]])
    wanted, given = (_unexplained_by(unknown, side) for side in sides)
    factor = 1.0 if wanted @ given >= 0 else -1.0
    noise = _NOISE * max(1.0, float(np.linalg.norm(gradient)))
    misfit = float(np.linalg.norm(wanted - factor * given))
    if misfit <= _MISFIT * np.linalg.norm(wanted) + noise:
        return misfit, factor, ""
    return np.inf, np.nan, "the model's duals do not fit its objective and values; solve it again"


def _unexplained_by(rows: sparse.csr_matrix, vector: Floats) -> Floats:
    """What is left of a vector once the best combination of the rows is taken from it."""
    if not (rows.nnz and np.isfinite(vector).all()):
        return vector
    from scipy.sparse.linalg import lsmr, norm

    columns = (sparse.diags(1 / np.maximum(norm(rows, axis=1), 1e-300)) @ rows).T
    weights = lsmr(columns, vector, atol=1e-10, btol=1e-10, maxiter=1000)[0]
    return vector - columns @ weights
