"""Power networks: read them, check them and write them.

It needs no Pyomo, and imports no other package of eciopf.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from eciopf.cases.catalog import available_cases
from eciopf.cases.errors import CaseError
from eciopf.cases.loading import load_case, pandapower_keys
from eciopf.cases.network import Network

# These are imported when they are first asked for, so that a plain solve starts sooner.
_LATE = {"save_case": "saving"} | dict.fromkeys(
    ("LabelledMatrix", "bus_admittance", "lodf", "ptdf"), "matrices"
)
if TYPE_CHECKING:
    from eciopf.cases.matrices import LabelledMatrix, bus_admittance, lodf, ptdf
    from eciopf.cases.saving import save_case
else:

    def __getattr__(name: str) -> object:
        if name not in _LATE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_LATE[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_LATE]


__all__ = [
    "CaseError",
    "LabelledMatrix",
    "Network",
    "available_cases",
    "bus_admittance",
    "load_case",
    "lodf",
    "pandapower_keys",
    "ptdf",
    "save_case",
]
