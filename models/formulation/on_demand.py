"""Components that an OPF block declares when they are first asked for.

Until then the name is free: a model that does not use the component pays nothing for it, and a
program may declare its own under the same name. Pyomo has no hook for a missing attribute, so
the block gets a subclass of its own class that adds one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import SupportsIndex

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.expr.visitor import identify_variables

from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.defined_variables import DefinedVariable
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.objectives import OBJECTIVES_ON_DEMAND
from eciopf.models.formulation.spec import Spec


def offer_components(block: BlockData) -> None:
    """From now on, the block declares its formulation's components on demand."""
    base: type = type(block)
    block.__class__ = _with_offers(base)


def offer_in_released_pickle(spec: Spec) -> None:
    """Such a pickle has a block of Pyomo's own class, which is found from one of its variables."""
    for equation in spec.declared.get("reference_angle", {}).values():
        for variable in identify_variables(equation):
            if (block := variable.parent_block()) is not None:
                return offer_components(block)


def new_block(base: type) -> BlockData:
    """Pickles name this function, since they cannot name a class that is made at run time."""
    return object.__new__(_with_offers(base))


def _maker(block: OpfBlock, name: str) -> Callable[[OpfBlock], Component] | None:
    spec = vars(block).get("spec")  # a copy has none while it is being made
    if not isinstance(spec, Spec):
        return None
    return formulation_of(spec).on_demand.get(name) or OBJECTIVES_ON_DEMAND.get(name)


@cache
def _with_offers(base: type) -> type:
    if base.__module__ == __name__:
        return base
    pyomos_own = getattr(base, "__getattr__")  # noqa: B009

    def get_attribute(block: OpfBlock, name: str) -> object:
        if (make := _maker(block, name)) is None:
            return pyomos_own(block, name)
        component = make(block)
        if not isinstance(component, DefinedVariable):  # an Expression alone changes no problem
            block.add_component(name, component)
        return component

    def reduce(block: OpfBlock, protocol: SupportsIndex) -> tuple[object, ...]:
        return new_block, (base,), block.__getstate__()

    namespace = {"__slots__": (), "__getattr__": get_attribute, "__reduce_ex__": reduce}
    return type(base.__name__, (base,), namespace | {"__module__": __name__})
