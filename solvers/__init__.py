"""Solvers for smooth Pyomo models. Importing the package registers them with Pyomo."""

from eciopf.solvers import plugins as plugins
from eciopf.solvers.errors import ModelError, OptionError, SolverUnavailable
from eciopf.solvers.nlp import CompiledNLP
from eciopf.solvers.pcipa import solve_nlp
from eciopf.solvers.result import Iteration, Result, Status

__all__ = [
    "CompiledNLP",
    "Iteration",
    "ModelError",
    "OptionError",
    "Result",
    "SolverUnavailable",
    "Status",
    "solve_nlp",
]
