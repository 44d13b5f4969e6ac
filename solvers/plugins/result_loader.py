"""Put a result's values and multipliers back on the Pyomo model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from weakref import ref

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common import solution_loader
from pyomo.core import Constraint, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager

from eciopf.solvers.arrays import Floats
from eciopf.solvers.autodiff.nlp import CompiledNLP
from eciopf.solvers.pyomo_internals import set_values, update_suffix
from eciopf.solvers.result import Result

# Pyomo 6.10.0 has the class under its earlier name.
_SolutionLoader: type = (
    getattr(solution_loader, "SolutionLoader", None) or solution_loader.SolutionLoaderBase
)


def _chosen(
    components: list[ComponentData], values: Floats, wanted: Sequence[ComponentData] | None
) -> ComponentMap:
    table = ComponentMap(zip(components, values.tolist(), strict=True))
    return table if wanted is None else ComponentMap((c, table[c]) for c in wanted)


class ResultLoader(_SolutionLoader):
    """Every multiplier is the change of the optimal objective per unit rise of its bound."""

    def __init__(self, nlp: CompiledNLP, result: Result) -> None:
        self._model = ref(nlp.pyomo_model())  # the model keeps the loader of its last solve
        self.has_filled_suffixes = False
        self._variables, self._constraints = nlp.get_pyomo_variables(), nlp.get_pyomo_constraints()
        self._result, self._sense = result, nlp.sense

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> Mapping[VarData, float]:
        values = _chosen(self._variables, self._result.x, None)
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    get_primals = get_vars  # its name in Pyomo 6.10.0

    def get_duals(
        self, cons_to_load: Sequence[ConstraintData] | None = None
    ) -> dict[ConstraintData, float]:
        return dict(_chosen(self._constraints, -self._sense * self._result.duals, cons_to_load))

    def get_reduced_costs(
        self, vars_to_load: Sequence[VarData] | None = None
    ) -> Mapping[VarData, float]:
        return _chosen(self._variables, -self._sense * self._result.bound_duals, vars_to_load)

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def load_vars(self, vars_to_load: Sequence[VarData] | None = None) -> None:
        if vars_to_load is not None:
            return super().load_vars(vars_to_load)
        StaleFlagManager.mark_all_as_stale()
        set_values(self._variables, self._result.x)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def by_id(self) -> dict[int, float]:
        """The multipliers as the ``Result`` has them, by the id of the constraint or variable."""
        values = np.concatenate([self._result.duals, self._result.bound_duals]).tolist()
        return dict(zip(map(id, self._constraints + self._variables), values, strict=True))

    def multipliers(self) -> dict[str, tuple[list[ComponentData], Floats]]:
        """The components and the values for each Suffix that a solve can fill."""
        result, sign = self._result, -self._sense
        return {
            "dual": (self._constraints, sign * result.duals),
            "rc": (self._variables, sign * result.bound_duals),
            "ipopt_zL_out": (self._variables, sign * np.minimum(result.bound_duals, 0.0)),
            "ipopt_zU_out": (self._variables, sign * np.maximum(result.bound_duals, 0.0)),
        }

    def load_import_suffixes(self) -> None:
        """Fill ``dual``, ``rc``, ``ipopt_zL_out`` and ``ipopt_zU_out``, wherever they are."""
        multipliers = self.multipliers()
        if (solved := self._model()) is None:
            return
        block: BlockData = solved
        self.has_filled_suffixes = True
        suffixes = [(suffix, True) for suffix in solved.component_objects(Suffix, active=True)]
        while (block := block.parent_block()) is not None:
            suffixes += ((s, False) for s in block.component_map(Suffix, active=True).values())
        for suffix, is_inside in suffixes:
            if suffix.import_enabled() and suffix.local_name in multipliers:
                components, values = multipliers[suffix.local_name]
                if is_inside:
                    suffix.clear()
                else:  # the rest of the model keeps its multipliers
                    for component in solved.component_data_objects((Constraint, Var)):
                        suffix.pop(component, None)
                update_suffix(suffix, components, values)
