"""The module paths that released pickles name, and where their classes are now.

Every such pickle imports ``eciopf.models`` before it asks for one of these modules.
"""

import sys
from importlib import import_module
from types import ModuleType

_MOVED = {
    "eciopf.cases.topology": "eciopf.cases.network.topology",
    "eciopf.models.binding": "eciopf.models.results.binding",
    "eciopf.models.comparison": "eciopf.models.studies.comparison",
    "eciopf.models.controls": "eciopf.models.formulation.controls",
    "eciopf.models.partition": "eciopf.models.formulation.partition",
    "eciopf.models.power_flow_result": "eciopf.models.power_flow.result",
    "eciopf.models.results.verification": "eciopf.models.verification",
    "eciopf.models.solution": "eciopf.models.results.solution",
    "eciopf.models.spec": "eciopf.models.formulation.spec",
    "eciopf.models.studies.batch.job": "eciopf.models.workers.job",
    "eciopf.models.studies.security.securing": "eciopf.models.studies.security.released",
    "eciopf.models.studies.security.states": "eciopf.models.studies.security.released",
    "eciopf.models.studies.security.study": "eciopf.models.studies.security.released",
}


class _OldPath(ModuleType):
    """Imports the new module only when one of its names is asked for."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that inspect every module ask for these
            raise AttributeError(name)
        return getattr(import_module(_MOVED[self.__name__]), name)


def keep_old_paths() -> None:
    sys.modules.update({old: _OldPath(old) for old in _MOVED})
