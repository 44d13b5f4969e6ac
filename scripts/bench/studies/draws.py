"""What the families of studies share: random choices, and data from a solved case."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.random import Generator
from pyomo.core import value

from eciopf.cases import Network
from eciopf.models import build_opf
from eciopf.models.formulation.block import OpfModel
from eciopf.models.solver_choice import make_solver


def some(items: Iterable[int], most: int, rng: Generator) -> list[int]:
    """From one to ``most`` of the items."""
    pool = np.fromiter(items, dtype=np.int64)
    return rng.choice(pool, min(len(pool), int(rng.integers(1, most + 1))), replace=False).tolist()


def consumers(model: OpfModel) -> list[int]:
    return [b for b in model.buses if model.pd[b].value > 0]


def flexible_units(model: OpfModel) -> list[int]:
    return [g for g, pg in model.pg.items() if not pg.fixed and pg.ub - pg.lb > 1e-3]


def average_price(model: OpfModel) -> float:
    """The cost of the start for each per unit of load, so that a study's prices suit its grid."""
    return abs(value(model.cost)) / sum(model.pd[b].value for b in consumers(model))


def solve_for_data(model: OpfModel) -> None:
    """With IPOPT, so that a study's data do not depend on the solver that is being measured."""
    make_solver("ipopt").solve(model)


def solved_opf(network: Network) -> OpfModel:
    model = build_opf(network)
    solve_for_data(model)
    return model
