"""The multipliers that a model offers for a start, in the export Suffixes that IPOPT reads."""

from __future__ import annotations

import numpy as np
from pyomo.core import Suffix
from pyomo.core.base.block import BlockData

from eciopf.solvers.arrays import Floats
from eciopf.solvers.autodiff.nlp import CompiledNLP
from eciopf.solvers.ipopt import Multipliers

_NEAR_OPTIMUM = "_eciopf_near_optimum"


def mark_start(block: BlockData, is_near_optimum: bool) -> None:
    """Tell PCIPA whether the block's values deserve a warm start, even without multipliers."""
    setattr(block, _NEAR_OPTIMUM, is_near_optimum)


def _exported(nlp: CompiledNLP, name: str) -> Floats:
    """The values in the export Suffixes of this name, in the NLP's order.

    What they leave out is 0, as for IPOPT. All is NaN if they are empty, and so is what belongs to
    the compiler's internal variables and rows.
    """
    is_dual = name == "dual"
    values = np.full(nlp.n_constraints() if is_dual else nlp.n_primals(), np.nan)
    for suffix in nlp.pyomo_model().component_objects(Suffix, active=True):
        if suffix.local_name == name and suffix.export_enabled() and len(suffix):
            components = nlp.get_pyomo_constraints() if is_dual else nlp.get_pyomo_variables()
            values[: len(components)] = list(map(suffix.get, components, np.nan_to_num(values)))
    return values


def _offered(nlp: CompiledNLP) -> Multipliers:
    lower, upper = (np.abs(_exported(nlp, f"ipopt_z{side}_in")) for side in "LU")
    return Multipliers(-nlp.sense * _exported(nlp, "dual"), lower, upper)


def ipopt_multipliers(nlp: CompiledNLP) -> Multipliers:
    return Multipliers(*map(np.nan_to_num, _offered(nlp)))


def pcipa_multipliers(nlp: CompiledNLP) -> Floats | None:
    """Of the constraints and then the bounds, with NaN where unknown. None for a cold start."""
    duals, lower, upper = offered = _offered(nlp)
    blocks = nlp.pyomo_model().block_data_objects(active=True)
    if all(np.isnan(part).all() for part in offered) and not any(
        vars(block).get(_NEAR_OPTIMUM) for block in blocks
    ):
        return None
    bounds = upper - lower
    return np.concatenate([duals, bounds])
