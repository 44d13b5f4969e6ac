"""Variables that an equation defines, and that join a block only when a member is taken."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator

from pyomo.core import Var
from pyomo.core.base.set import SetData
from pyomo.core.base.var import IndexedVar, VarData

from eciopf.cases.network import Floats
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.components import members
from eciopf.solvers.patterns.columns import Column, Relation
from eciopf.solvers.patterns.family import constraints_over, declared_in
from eciopf.solvers.pyomo_internals import members_of, set_values


class DefinedVariable(IndexedVar):
    """A Var by bus that is not yet part of its block, so that looking at it changes nothing.

    Taking a member makes it an ordinary Var of the block, with the constraint
    ``<name>_definition``. ``present`` gives its values at the block's point, and ``definition``
    gives the equations from its column and those values. Its members then are of ``member_class``.
    """

    def __init__(
        self,
        block: OpfBlock,
        name: str,
        domain: SetData,
        present: Callable[[], Floats],
        definition: Callable[[Column, Floats], Relation],
        member_class: type[VarData] = VarData,
    ) -> None:
        super().__init__(block.buses, within=domain, name=name)
        self.construct()
        self.__class__ = IndexedVar
        set_values(members_of(self), present())
        self.__class__ = DefinedVariable
        self._waiting = block, name, present, definition, member_class

    def _declared(self) -> Var:
        block, name, present, definition, member_class = self._waiting
        if (earlier := defined_variable(block, name)) is not None:
            return earlier
        del self._waiting
        self.__class__ = IndexedVar
        block.add_component(name, self)
        set_values(members_of(self), start := present())
        for member in members_of(self):
            member.__class__ = member_class
        name = f"{name}_definition"
        if name in block.spec.declared:  # left from a variable that the user has deleted
            block.del_component(name)
        block.add_component(name, constraints_over(block.buses, definition(members(self), start)))
        block.spec.declared[name] = declared_in(block.component(name))
        return self

    def __getitem__(self, index: Hashable) -> VarData:
        return self._declared()[index]

    def __setitem__(self, index: Hashable, number: float | None) -> None:
        self._declared()[index] = number

    def values(self, *arguments: object, **keywords: object) -> Iterator[VarData]:
        return self._declared().values(*arguments, **keywords)

    def items(self, *arguments: object, **keywords: object) -> Iterator[tuple[Hashable, VarData]]:
        return self._declared().items(*arguments, **keywords)


def defined_variable(block: OpfBlock, name: str) -> Var | None:
    """The block's defined variable, if it is in use and is not a user's own of that name."""
    return block.component(name) if f"{name}_definition" in block.spec.declared else None
