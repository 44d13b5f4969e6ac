"""The types of an OPF block, so that an editor knows its components.

They describe and add nothing: at run time a block is a ``BlockData``, and a model from
``build_opf`` is a ``ConcreteModel``. docs/extending.md says what each component means.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

from pyomo.core import ConcreteModel
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import NumericValue

from eciopf.cases import CaseError

# A number, a variable or an expression.
Term: TypeAlias = NumericValue | float


class MissingComponent(CaseError, AttributeError):
    """Why a block cannot have a component. ``hasattr`` takes it for a plain no."""


if TYPE_CHECKING:
    from pyomo.core import Constraint, Expression, Objective, Param, Set, Suffix, Var

    from eciopf.models.formulation.spec import Spec

    class OpfBlock(BlockData):
        """A Pyomo block on which ``declare_opf`` has declared an OPF."""

        spec: Spec
        buses: Set
        gens: Set
        branches: Set
        dclines: Set
        gen_buses: Set
        load_buses: Set
        e: Var | Expression
        f: Var | Expression
        vm: Var
        va: Var
        vg2: Var
        pg: Var
        qg: Var
        tap: Var
        shift: Var
        shunt: Var
        shed: Var
        reactance: Var
        switch_real: Var
        switch_imag: Var
        dc_p_from: Var
        dc_q_from: Var
        dc_q_to: Var
        pd: Param
        qd: Param
        vm2: Expression
        p_demand: Expression
        q_demand: Expression
        p_from: Expression
        q_from: Expression
        p_to: Expression
        q_to: Expression
        dc_p_to: Expression
        cost: Expression
        losses: Expression
        current_real: Constraint
        current_imag: Constraint
        p_balance: Constraint
        q_balance: Constraint
        voltage_limit: Constraint
        flow_limit_from: Constraint
        flow_limit_to: Constraint
        angle_limit: Constraint

        # Users add components of their own, under any name.
        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, component: Any) -> None: ...

    class OpfModel(OpfBlock, ConcreteModel):
        """The model that ``build_opf`` returns."""

        objective: Objective
        dual: Suffix

else:
    OpfBlock, OpfModel = BlockData, ConcreteModel

Customize: TypeAlias = Callable[[OpfModel], object]
