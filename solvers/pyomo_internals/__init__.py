"""Many members of a component at once, where Pyomo's own ways cost several calls for each.

``private`` does that through names that are private to Pyomo. It is used only where those names
are as they were tested. Elsewhere ``public`` does the same through Pyomo's interface, more slowly.
"""

import os
from typing import TYPE_CHECKING

from pyomo.core import Constraint, Suffix
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

_OF_EVERY_MEMBER = {"_component", "_index", "__weakref__"}
_TESTED_SLOTS = {
    ConstraintData: {"_expr", "_active"},
    ExpressionData: {"_arg"},
    ParamData: {"_value"},
    VarData: {"_value", "_lb", "_ub", "_domain", "_fixed", "_stale"},
}


def _private_names_are_as_tested() -> bool:
    """A slot that is new would be left unset, so the slots must be exactly the tested ones."""
    return (
        all(
            {slot for base in cls.__mro__ for slot in vars(base).get("__slots__", ())}
            == slots | _OF_EVERY_MEMBER
            for cls, slots in _TESTED_SLOTS.items()
        )
        and {"_data", "_constructed"} <= vars(Constraint(range(1))).keys()
        and all(hasattr(Suffix(), name) for name in ("_dict", "hasher"))
    )


USES_PRIVATE_NAMES = not os.environ.get("ECIOPF_PUBLIC_PYOMO") and _private_names_are_as_tested()

if TYPE_CHECKING or USES_PRIVATE_NAMES:
    from eciopf.solvers.pyomo_internals.private import *  # noqa: F403
else:
    from eciopf.solvers.pyomo_internals.public import *  # noqa: F403
