"""Families of studies with concave costs, either-or choices and complementarity constraints."""

from __future__ import annotations

import math

from numpy.random import Generator
from pyomo.core import (
    Block,
    Constraint,
    ConstraintList,
    NonNegativeReals,
    Var,
    exp,
    log,
    quicksum,
    sin,
    sqrt,
    value,
)
from pyomo.core.expr.numeric_expr import NumericValue

from eciopf.cases import Network
from eciopf.models import build_opf, declare_opf
from eciopf.models.formulation.block import OpfModel
from eciopf.scripts.bench.studies.draws import (
    average_price,
    consumers,
    flexible_units,
    solved_opf,
    some,
)


def relaxed_binaries(network: Network, rng: Generator) -> OpfModel:
    """Where a few units should stand, with u(1 − u) ≤ ε in place of binary variables."""
    model = build_opf(network, objective="losses")
    sites, size = list(model.load_buses), float(network.bus.pd.sum() / network.base_mva)
    slack = 10.0 ** -rng.integers(2, 5)
    model.added = added = Var(sites, within=NonNegativeReals)
    model.chosen = chosen = Var(sites, bounds=(0, 1), initialize=0.5)
    model.size = Constraint(sites, rule=lambda _, b: added[b] <= size * chosen[b])
    model.count = Constraint(expr=quicksum(chosen.values()) <= int(rng.integers(1, 5)))
    model.binary = Constraint(sites, rule=lambda _, b: chosen[b] * (1 - chosen[b]) <= slack)
    for number in sites:
        model.p_demand[number] -= added[number]
    return model


def sparse_placement(network: Network, rng: Generator) -> OpfModel:
    """Capacitors and reactors at few buses, by a concave penalty on their sizes."""
    bus = network.bus
    bus.vmin[:] = bus.vmin + rng.uniform(0, 0.4) * (bus.vmax - bus.vmin)
    model = build_opf(network)
    model.bank = Var(model.buses, initialize=0.0)
    for b, bank in model.bank.items():
        model.q_demand[b] -= bank * model.vm2[b]
    knee = rng.choice([0.02, 0.05, 0.2])
    shapes = (lambda t: log(1 + t), lambda t: 1 - exp(-t), lambda t: sqrt(1 + t) - 1)
    shape, weight = shapes[rng.integers(3)], 10.0 ** rng.uniform(-4, -2.5) * value(model.cost)
    penalty = quicksum(shape(abs(bank) / knee) for bank in model.bank.values())
    model.objective.set_value(model.cost + weight * penalty)
    return model


def scale_economies(network: Network, rng: Generator) -> OpfModel:
    """New plants whose cost grows with a power of their size that is below 1."""
    model = build_opf(network)
    sites, price, power = (
        some(consumers(model), 30, rng),
        average_price(model),
        rng.uniform(0.5, 0.9),
    )
    size = 2 * max(model.pd[b].value for b in sites)
    model.plant = Var(sites, bounds=(0, size), initialize=0.1 * size)
    for b, plant in model.plant.items():
        model.p_demand[b] -= plant
    costs = (rng.uniform(0.6, 1.4) * (p / size + 1e-3) ** power for p in model.plant.values())
    model.objective.set_value(model.cost + price * size * quicksum(costs))
    return model


def valve_points(network: Network, rng: Generator) -> OpfModel:
    """The ripple that steam valves add to a unit's cost."""
    model = build_opf(network)
    price, ripples = average_price(model), []
    for g in some(flexible_units(model), 20, rng):
        pg = model.pg[g]
        span = pg.ub - pg.lb
        wave = sin(math.pi * int(rng.integers(2, 6)) * (pg - pg.lb) / span)
        ripples.append(0.03 * price * span * abs(wave))
    model.objective.set_value(model.cost + quicksum(ripples))
    return model


def prohibited_zones(network: Network, rng: Generator) -> OpfModel:
    """Some units must keep out of a part of their range."""
    model = build_opf(network)
    model.zones = ConstraintList()
    for g in some(flexible_units(model), 15, rng):
        pg = model.pg[g]
        start = pg.lb + rng.uniform(0.1, 0.8) * (pg.ub - pg.lb)
        model.zones.add((pg - start) * (pg - start - 0.08 * (pg.ub - pg.lb)) >= 0)
    return model


def _plants(network: Network, rng: Generator) -> tuple[OpfModel, list[tuple[NumericValue, Var]]]:
    """A model with, for some plants, the squared voltage less its set point, and the plant's Q."""
    solved, model = solved_opf(network), build_opf(network)
    units = {int(network.gen.bus[g - 1]): g for g, q in model.qg.items() if q.lb < q.ub}
    model.held, plants = ConstraintList(), []
    for b in some(units, 20, rng):
        # The plain optimum meets these set points, so there is a feasible point.
        q, best = model.qg[units[b]], solved.qg[units[b]].value
        side = int(best > q.ub - 1e-6) - int(best < q.lb + 1e-6)
        plants.append((model.vm2[b] - value(solved.vm2[b]) - side * rng.uniform(0, 0.04), q))
    return model, plants


def _regulated(network: Network, rng: Generator) -> tuple[OpfModel, list[tuple[Var, NumericValue]]]:
    """Plants hold a set point until their Q reaches a limit. Returns the complementary pairs."""
    model, plants = _plants(network, rng)
    model.sag, model.swell = (Var(range(len(plants)), within=NonNegativeReals) for _ in range(2))
    pairs = []
    for k, (excess, q) in enumerate(plants):
        model.held.add(excess == model.swell[k] - model.sag[k])
        pairs += [(model.sag[k], q.ub - q), (model.swell[k], q - q.lb)]
    return model, pairs


def switching_by_sign(network: Network, rng: Generator) -> OpfModel:
    """PV/PQ switching without new variables: |V| is high only at Qmin, and low only at Qmax."""
    model, plants = _plants(network, rng)
    for excess, q in plants:
        model.held.add(excess * (q - q.lb) <= 0)
        model.held.add(excess * (q - q.ub) <= 0)
    return model


def switching_by_product(network: Network, rng: Generator) -> OpfModel:
    """PV/PQ switching, with products that are zero or at most a small number."""
    model, pairs = _regulated(network, rng)
    most = rng.choice([math.nan, 0.0, 1e-6, 1e-4])
    for a, b in pairs:
        model.held.add(a * b == 0 if math.isnan(most) else a * b <= most)
    return model


def switching_by_fischer(network: Network, rng: Generator) -> OpfModel:
    """PV/PQ switching, with the smoothed function of Fischer and Burmeister."""
    model, pairs = _regulated(network, rng)
    smoothing = 10.0 ** -rng.integers(6, 11)
    for a, b in pairs:
        model.held.add(a + b == sqrt(a**2 + b**2 + smoothing))
    return model


def bilevel_tariffs(network: Network, rng: Generator) -> OpfModel:
    """The operator pays for cuts in demand. Each consumer's answer is its optimality conditions."""
    model = build_opf(network)
    sites, price = some(consumers(model), 15, rng), average_price(model) / network.base_mva
    most = {b: 0.2 * model.pd[b].value for b in sites}
    model.tariff = Var(sites, bounds=(0, 4 * price), initialize=price)
    model.cut = Var(sites, bounds=lambda _, b: (0, most[b]))
    model.low, model.high = (Var(sites, within=NonNegativeReals) for _ in range(2))
    model.answers = ConstraintList()
    for b, cut in model.cut.items():
        discomfort = price * (rng.uniform(0.1, 2) + 0.4 * cut / most[b])
        model.answers.add(discomfort - model.tariff[b] - model.low[b] + model.high[b] == 0)
        model.answers.add(model.low[b] * cut == 0)
        model.answers.add(model.high[b] * (most[b] - cut) == 0)
        model.p_demand[b] -= cut
    paid = quicksum(model.tariff[b] * model.cut[b] for b in sites)
    model.objective.set_value(model.cost + network.base_mva * paid)
    return model


def exclusive_storage(network: Network, rng: Generator) -> OpfModel:
    """Batteries over three hours, which may not charge and discharge at once."""
    model = build_opf(network)

    def hour(block: Block, _: int) -> None:
        case, factor = network.copy(), rng.uniform(0.85, 1.0)
        case.bus.pd *= factor
        case.bus.qd *= factor
        declare_opf(block, case)

    model.later = Block([1, 2], rule=hour)
    hours, sites = [model, *model.later.values()], some(consumers(model), 6, rng)
    model.charge, model.discharge = (
        Var(sites, range(3), bounds=lambda m, b, _: (0, m.pd[b].value)) for _ in range(2)
    )
    model.batteries = ConstraintList()
    for b in sites:
        stored = 0.0
        for t, block in enumerate(hours):
            charge, discharge = model.charge[b, t], model.discharge[b, t]
            block.p_demand[b] += charge - discharge
            stored = stored + 0.97 * charge - discharge / 0.97
            model.batteries.add(charge * discharge <= 0)
        model.batteries.add(stored == 0)
    model.objective.set_value(quicksum(block.cost for block in hours))
    return model
