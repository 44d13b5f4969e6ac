"""Families of studies that are flat, steep, degenerate or badly scaled."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from pyomo.core import (
    Constraint,
    NonNegativeReals,
    Suffix,
    Var,
    exp,
    maximize,
    quicksum,
    sqrt,
    value,
)
from pyomo.core.expr.numeric_expr import NumericValue

from eciopf.cases import Network
from eciopf.models import Controls, build_opf
from eciopf.models.formulation.block import OpfModel
from eciopf.scripts.bench.studies.draws import average_price, consumers, solved_opf, some


def _controls(network: Network, rng: Generator) -> Controls:
    """Every tap, and by chance every shunt and a few shifters."""
    branch, bus = network.branch, network.bus
    rows = np.flatnonzero(branch.status > 0) + 1
    transformers = rows[branch.tap[rows - 1] != 0].tolist() or some(rows, 4, rng)
    banks = bus.id[bus.bs != 0].tolist() or some(bus.id, 4, rng)
    return Controls(
        taps=dict.fromkeys(transformers, (0.9, 1.1)),
        shifts=dict.fromkeys(some(transformers, 6, rng) * (rng.random() < 0.5), (-20, 20)),
        shunts=dict.fromkeys(banks * (rng.random() < 0.7), (-50, 50)),
    )


def controls_cost(network: Network, rng: Generator) -> OpfModel:
    return build_opf(network, controls=_controls(network, rng))


def controls_losses(network: Network, rng: Generator) -> OpfModel:
    return build_opf(network, controls=_controls(network, rng), objective="losses")


def shedding(network: Network, rng: Generator) -> OpfModel:
    """At the case's load, which needs none, or at one that may."""
    factor = rng.choice([1.0, 1.0, 1.2, 1.6])
    network.bus.pd *= factor
    network.bus.qd *= factor
    return build_opf(network, controls=Controls(shedding={"all": 10.0 ** rng.integers(3, 6)}))


def penalties(network: Network, rng: Generator) -> OpfModel:
    """A band of voltages that may be left at a price, linear or quadratic, of up to 1e8."""
    model = build_opf(network)
    price, band, power = (
        10.0 ** rng.integers(4, 9),
        rng.choice([0.02, 0.05, 0.1]),
        rng.integers(1, 3),
    )
    model.excess = excess = Var(model.buses, within=NonNegativeReals, initialize=0.0)
    model.high = Constraint(model.buses, rule=lambda m, b: m.vm2[b] - excess[b] <= (1 + band) ** 2)
    model.low = Constraint(model.buses, rule=lambda m, b: m.vm2[b] + excess[b] >= (1 - band) ** 2)
    model.objective.set_value(
        model.cost + price * quicksum(v ** int(power) for v in excess.values())
    )
    return model


def huge_limits(network: Network, rng: Generator) -> OpfModel:
    """±1e9 in place of "no limit", on some units and by chance on ratings."""
    gen, branch = network.gen, network.branch
    rows = some(np.flatnonzero(gen.status > 0), 5, rng)
    gen.qmin[rows], gen.qmax[rows], gen.pmax[rows] = -1e9, 1e9, 1e9
    gen.pmin[rows[0]] = -1e9
    branch.rate_a[rng.random(len(branch)) < rng.choice([0.0, 0.3, 1.0])] = 1e9
    return build_opf(network)


def narrow_bands(network: Network, rng: Generator) -> OpfModel:
    """Some set points are held to within ±1e-10, at values that are known to be feasible."""
    solved = solved_opf(network)
    bus, gen = network.bus, network.gen
    for number in some(solved.gen_buses, 4, rng):
        held, row = value(solved.vm2[number]) ** 0.5, bus.id == number
        bus.vmin[row], bus.vmax[row] = held - 1e-10, held + 1e-10
    for unit in some(solved.gens, 3, rng)[1:]:
        held = network.base_mva * solved.pg[unit].value
        gen.pmin[unit - 1], gen.pmax[unit - 1] = held - 1e-10, held + 1e-10
    return build_opf(network)


def bus_ties(network: Network, rng: Generator) -> OpfModel:
    branch = network.branch
    rows = some(np.flatnonzero((branch.status > 0) & (branch.tap == 0)), 3, rng)
    branch.r[rows], branch.x[rows], branch.b[rows] = 0.0, 1e-7, 0.0
    branch.rate_a[rows] *= 3
    return build_opf(network)


def linear_objectives(network: Network, rng: Generator) -> OpfModel:
    """Objectives that leave most of the dispatch undecided."""
    model = build_opf(network)
    choices = (
        quicksum(model.pg[g] for g in some(model.gens, 3, rng)),
        -quicksum(model.pg[g] for g in some(model.gens, 3, rng)),
        quicksum(model.qg.values()),
        model.p_from[some(model.branches, 1, rng)[0]],
        -model.vm2[some(model.buses, 1, rng)[0]],
    )
    model.objective.set_value(choices[rng.integers(len(choices))])
    return model


def steep_start(network: Network, rng: Generator) -> OpfModel:
    """A term that is huge at the start, and negligible at the optimum."""
    model = build_opf(network)
    model.follower = Var(initialize=0.0)
    unit = model.pg[some(model.gens, 1, rng)[0]]
    model.follower.value = unit.value + 1.0
    lead = model.follower - unit
    steep = (exp(rng.choice([20.0, 30.0]) * lead) - lead, 10.0 ** rng.integers(8, 11) * lead**2)
    model.objective.set_value(model.cost + steep[rng.integers(2)])
    return model


def state_estimation(network: Network, rng: Generator) -> OpfModel:
    """Weighted least squares on noisy voltages and flows, with zero injections weighted heavily."""
    truth, model = solved_opf(network), build_opf(network, start="flat")
    for constraint in list(model.component_objects(Constraint)):
        if not constraint.name.startswith("reference"):
            constraint.deactivate()

    def misfit(estimate: NumericValue, true: float, deviation: float) -> NumericValue:
        return ((estimate - true - rng.normal(0, deviation)) / deviation) ** 2

    terms = [misfit(sqrt(model.vm2[b]), value(truth.vm2[b]) ** 0.5, 0.004) for b in model.buses]
    bus, branch = network.bus, network.branch
    is_idle = (bus.pd == 0) & (bus.qd == 0) & (bus.gs == 0) & (bus.bs == 0)
    idle = set(bus.id[is_idle].tolist()) & set(model.load_buses)
    leaving: dict[tuple[int, str], list[NumericValue]] = {}
    for name in ("p_from", "q_from", "p_to", "q_to"):
        ends = branch.from_bus if name.endswith("from") else branch.to_bus
        for row, flow in model.component(name).items():
            terms.append(misfit(flow, value(truth.component(name)[row]), 0.008))
            if ends[row - 1] in idle:
                leaving.setdefault((int(ends[row - 1]), name[0]), []).append(flow)
    deviation = 10.0 ** -rng.integers(3, 6)
    terms += [(quicksum(flows) / deviation) ** 2 for flows in leaving.values()]
    model.objective.set_value(quicksum(terms))
    return model


def hosting_capacity(network: Network, rng: Generator) -> OpfModel:
    """The most generation that a few buses of a feeder can take."""
    gen = network.gen
    gen.pmin[:], gen.qmin[:], gen.qmax[:] = -1e3, -1e3, 1e3
    model = build_opf(network, objective="losses")
    model.added = Var(some(model.load_buses, rng.choice([1, 3, 8]), rng), within=NonNegativeReals)
    for number, added in model.added.items():
        model.p_demand[number] -= added
    model.objective.set_value(network.base_mva * quicksum(model.added.values()))
    model.objective.sense = maximize
    return model


def other_units(network: Network, rng: Generator) -> OpfModel:
    """Small generators with a joint limit. Each, the limit and the cost has its own unit."""
    model = build_opf(network)
    sites, price = some(consumers(model), 6, rng), average_price(model)
    model.added, outputs = Var(sites, within=NonNegativeReals), {}
    for b, added in model.added.items():
        unit = 10.0 ** rng.uniform(-8, 8)
        added.setub(model.pd[b].value / unit if rng.random() < 0.5 else None)
        outputs[b] = unit * added
        model.p_demand[b] -= outputs[b]
    # A smaller objective would be too small for the verdict on a study to see a difference.
    limit, money = 10.0 ** rng.uniform([-8, -2], 8)
    most = 0.5 * sum(model.pd[b].value for b in sites)
    model.joint = Constraint(expr=limit * quicksum(outputs.values()) <= limit * most)
    fuel = quicksum(rng.uniform(0.3, 1.5) * price * output for output in outputs.values())
    model.objective.set_value(money * (model.cost + fuel))
    return model


def unpriced_variables(network: Network, rng: Generator) -> OpfModel:
    """Variables for a report, which have a limit on one side and which the objective ignores."""
    model = build_opf(network)
    model.peak, model.lowest = Var(), Var()
    model.above = Constraint(model.gens, rule=lambda m, g: m.peak >= m.pg[g])
    model.below = Constraint(model.buses, rule=lambda m, b: m.lowest <= m.vm2[b])
    watched = some(model.branches, 10, rng)
    model.forth, model.back = (Var(watched, within=NonNegativeReals) for _ in range(2))
    model.split = Constraint(watched, rule=lambda m, k: m.forth[k] - m.back[k] == m.p_from[k])
    return model


def predicted_start(network: Network, rng: Generator) -> OpfModel:
    """An optimum and its multipliers, with as much noise as a good or a poor predictor leaves."""
    model, noise = solved_opf(network), rng.choice([1e-3, 1e-2, 0.1])
    for variable in model.component_data_objects(Var):
        if variable.value is not None and not variable.fixed:
            variable.set_value(variable.value * (1 + rng.normal(0, noise)), skip_validation=True)
    model.dual.direction = Suffix.IMPORT_EXPORT
    for constraint in model.dual:
        model.dual[constraint] *= 1 + rng.normal(0, noise)
    return model
