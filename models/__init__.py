"""OPF models, and their solutions. Importing the package registers the solvers with Pyomo.

It may import ``cases`` and ``solvers``.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from eciopf.models.formulation.controls import Controls
from eciopf.models.old_paths import keep_old_paths
from eciopf.models.opf import build_opf, declare_opf
from eciopf.models.results.from_model import read_solution
from eciopf.models.results.solution import Solution
from eciopf.models.solving import solve_opf
from eciopf.models.start.points import set_start
from eciopf.solvers import maximum, minimum

# These are imported when they are first asked for, so that a plain solve starts sooner.
_LATE = {
    "Comparison": "studies.comparison",
    "DcComparison": "studies.dc_comparison",
    "PowerFlow": "power_flow.result",
    "Schedule": "studies.schedule.result",
    "SecureSolution": "studies.security.result",
    "build_schedule": "studies.schedule.model",
    "build_secure_opf": "studies.security.solving",
    "compare_dc": "studies.dc_comparison",
    "compare_solvers": "studies.comparison",
    "diagnose": "diagnosis.search",
    "sensitivity": "studies.sensitivity",
    "solve_power_flow": "power_flow.solving",
    "profile_table": "studies.schedule.profiles",
    "solve_schedule": "studies.schedule.solving",
    "solve_secure_opf": "studies.security.solving",
}

if TYPE_CHECKING:
    from eciopf.models.diagnosis.search import diagnose
    from eciopf.models.power_flow.result import PowerFlow
    from eciopf.models.power_flow.solving import solve_power_flow
    from eciopf.models.studies.comparison import Comparison, compare_solvers
    from eciopf.models.studies.dc_comparison import DcComparison, compare_dc
    from eciopf.models.studies.schedule.model import build_schedule
    from eciopf.models.studies.schedule.profiles import profile_table
    from eciopf.models.studies.schedule.result import Schedule
    from eciopf.models.studies.schedule.solving import solve_schedule
    from eciopf.models.studies.security.result import SecureSolution
    from eciopf.models.studies.security.solving import build_secure_opf, solve_secure_opf
    from eciopf.models.studies.sensitivity import sensitivity
else:

    def __getattr__(name: str) -> object:
        if name not in _LATE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_LATE[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_LATE]


__all__ = [
    "Comparison",
    "Controls",
    "DcComparison",
    "PowerFlow",
    "Schedule",
    "SecureSolution",
    "Solution",
    "build_opf",
    "build_schedule",
    "build_secure_opf",
    "compare_dc",
    "compare_solvers",
    "declare_opf",
    "diagnose",
    "maximum",
    "minimum",
    "profile_table",
    "read_solution",
    "sensitivity",
    "set_start",
    "solve_opf",
    "solve_power_flow",
    "solve_schedule",
    "solve_secure_opf",
]

keep_old_paths()
