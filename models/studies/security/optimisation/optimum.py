"""Solve the joint model, and read its optimum."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from eciopf.cases.network import Floats
from eciopf.cases.network.admittance import Complexes
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.power_flow.outages import State
from eciopf.models.results.from_model import read_solution, read_solutions
from eciopf.models.results.multipliers import Multipliers
from eciopf.models.results.price_parts import with_prices
from eciopf.models.results.solution import Solution
from eciopf.models.results.state import read_point
from eciopf.models.solver_choice import Deadline, Tee, make_solver, tuning
from eciopf.models.solving import Verdict, solve_model
from eciopf.models.studies.security.analysis.analyst import Analyst
from eciopf.models.studies.security.analysis.dispatch import Dispatch
from eciopf.models.studies.security.analysis.examination import Optimised, exact_options
from eciopf.models.studies.security.optimisation.joint_model import JointModel
from eciopf.solvers import Status

# An outage binds if it moves some price by more than this share of the highest price.
_BINDING_SHARE = 1e-4
Prices: TypeAlias = tuple[Floats, Floats]


class BlockResult(NamedTuple):
    """Only a block that binds has a ``price_effect``, and only a hard one then a ``solution``."""

    state: State
    prices: Prices
    price_effect: float
    solution: Solution | None
    relief: Complexes | None = None

    @property
    def optimised(self) -> Optimised:
        return Optimised(self.state, self.relief)


class Optimum(NamedTuple):
    """``base`` has the prices of all states together."""

    base: Solution
    dispatch: Dispatch
    blocks: Mapping[str, BlockResult]


def solve_joint(
    joint: JointModel,
    deadline: Deadline,
    tee: Tee,
    diagnose: bool = False,
    patience: int | None = None,
) -> Verdict:
    """``patience`` is the most iterations, unless the user has set that."""
    plugin, options = make_solver(joint.job.solver), joint.job.options
    if joint.outages:
        limit = tuning(plugin, {"max_iter": patience or 500})
        options = exact_options(plugin, limit | options)
    verdict = solve_model(
        joint.model,
        plugin,
        options=deadline.limit(options),
        tee=tee,
        diagnose=diagnose,
        remedies=not joint.outages,
    )
    if verdict.status is Status.INTERRUPTED and joint.outages:
        raise KeyboardInterrupt
    return verdict


def read_optimum(joint: JointModel, verdict: Verdict) -> Optimum:
    model = joint.model
    base, dispatch = verdict.attach(read_solution(model)), joint.dispatch()
    if not joint.outages:
        return Optimum(base, dispatch, {})
    prices = {name: block_prices(model.outage[name]) for name in joint.outages}
    total = np.sum([(base.bus["lmp_p"], base.bus["lmp_q"]), *prices.values()], axis=0)
    floor, analyst = (
        _BINDING_SHARE * largest_price((total[0], total[1])),
        Analyst(joint.job, dispatch),
    )
    blocks = {}
    for name, own in prices.items():
        effect = largest_price(own) * (largest_price(own) > floor)
        is_read = effect and joint.rules.penalty is None
        solution = read_solutions(model, [model.outage[name]])[0] if is_read else None
        relief = joint.reliefs[name].by_bus() if name in joint.reliefs else None
        state = joint.state_after(name, analyst, relief)
        blocks[name] = BlockResult(state, own, effect, solution, relief)
    return Optimum(with_prices(base, model.spec.topo, *total), dispatch, blocks)


def block_prices(block: OpfBlock) -> Prices:
    """The objective's change per MW and per MVAr of load in this block alone; 0 at lost buses."""
    with np.errstate(all="ignore"):
        point = read_point(block, block.spec)
        p, q = Multipliers(block, block.spec, point, 1.0, ours=True).prices()
    on = block.spec.topo.bus_on
    return np.where(on, p, 0.0), np.where(on, q, 0.0)


def largest_price(prices: Prices) -> float:
    return float(np.nan_to_num(np.abs(prices)).max())
