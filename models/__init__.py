"""OPF models, and their solutions. Importing the package registers the solvers with Pyomo."""

from eciopf.models.comparison import Comparison, compare_solvers
from eciopf.models.controls import Controls
from eciopf.models.diagnosis import diagnose
from eciopf.models.opf import build_opf, declare_opf
from eciopf.models.power_flow import solve_power_flow
from eciopf.models.power_flow_result import PowerFlow
from eciopf.models.reading import read_solution
from eciopf.models.solution import Solution
from eciopf.models.solving import solve_opf
from eciopf.models.start import set_start

__all__ = [
    "Comparison",
    "Controls",
    "PowerFlow",
    "Solution",
    "build_opf",
    "compare_solvers",
    "declare_opf",
    "diagnose",
    "read_solution",
    "set_start",
    "solve_opf",
    "solve_power_flow",
]
