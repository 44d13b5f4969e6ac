"""Families of studies with the smooth additions that the OPF literature makes most often."""

from __future__ import annotations

from numpy.random import Generator
from pyomo.core import Constraint, ConstraintList, Var, exp, log, quicksum, sqrt, tanh, value
from pyomo.core.expr.numeric_expr import NumericValue

from eciopf.cases import Network
from eciopf.models import build_opf
from eciopf.models.formulation.block import OpfModel
from eciopf.scripts.bench.studies.draws import (
    average_price,
    consumers,
    flexible_units,
    solved_opf,
    some,
)


def exponential_loads(network: Network, rng: Generator) -> OpfModel:
    """Each load varies with a power of its voltage."""
    model = build_opf(network)
    for b in consumers(model):
        model.p_demand[b] += model.pd[b] * (model.vm2[b] ** rng.uniform(0.1, 0.9) - 1)
        model.q_demand[b] += model.qd[b] * (model.vm2[b] ** rng.uniform(0.5, 2.0) - 1)
    return model


def emission_cap(network: Network, rng: Generator) -> OpfModel:
    """Emissions in grams, quadratic and exponential in the output, a little below the optimum's."""
    solved, model = solved_opf(network), build_opf(network)
    rates = {g: rng.uniform(0.2, 1.0, 3) for g in flexible_units(model)}

    def grams(opf: OpfModel) -> NumericValue:
        shares = {g: (opf.pg[g] - opf.pg[g].lb) / (opf.pg[g].ub - opf.pg[g].lb) for g in rates}
        return 1e8 * quicksum(
            (opf.pg[g].ub - opf.pg[g].lb) * (a * s + b * s**2 + 1e-3 * c * exp(6 * s))
            for (g, s), (a, b, c) in zip(shares.items(), rates.values(), strict=True)
        )

    model.cap = Constraint(expr=grams(model) <= rng.uniform(0.97, 1.0) * value(grams(solved)))
    return model


def volt_var(network: Network, rng: Generator) -> OpfModel:
    """Inverters whose reactive power follows a steep droop, within their rating."""
    model = build_opf(network)
    sites, width = some(consumers(model), 20, rng), rng.choice([0.002, 0.01, 0.05])
    model.solar = Var(sites, bounds=lambda m, b: (0, m.pd[b].value))
    model.ratings = ConstraintList()
    for b, solar in model.solar.items():
        reactive = 0.4 * solar.ub * tanh((1 - sqrt(model.vm2[b])) / width)
        model.p_demand[b] -= solar
        model.q_demand[b] -= reactive
        model.ratings.add(solar**2 + reactive**2 <= solar.ub**2)
    return model


def converter_losses(network: Network, rng: Generator) -> OpfModel:
    """Direct-current links whose converters lose power with their current and with its square."""
    model = build_opf(network)
    ends = [rng.choice(consumers(model), 2).tolist() for _ in range(rng.integers(1, 6))]
    links, size = range(len(ends)), max(model.pd[b].value for b in consumers(model))
    model.sent, model.support = (Var(links, bounds=(-size, size)) for _ in range(2))
    model.current = Var(links, bounds=(0, size), initialize=0.5 * size)
    model.links = ConstraintList()
    for k, (source, sink) in enumerate(ends):
        sent, support, current = model.sent[k], model.support[k], model.current[k]
        model.links.add(sent**2 + support**2 == model.vm2[source] * current**2)
        model.p_demand[source] += sent
        model.q_demand[source] -= support
        model.p_demand[sink] -= sent - 0.01 * current - 0.01 * current**2 / size
    return model


def chance_margins(network: Network, rng: Generator) -> OpfModel:
    """Units share the errors of several forecasts, and keep a margin for their share."""
    model = build_opf(network)
    units, farms = flexible_units(model), range(rng.integers(2, 5))
    deviations = rng.uniform(0.001, 0.005, len(farms)) * sum(p.value for p in model.pd.values())
    model.share = share = Var(units, farms, bounds=(0, 1), initialize=1 / len(units))
    model.margins = ConstraintList()
    for k in farms:
        model.margins.add(quicksum(share[g, k] for g in units) == 1)
    for g in units:
        margin = 1.645 * sqrt(1e-10 + quicksum((deviations[k] * share[g, k]) ** 2 for k in farms))
        model.margins.add(model.pg[g] + margin <= model.pg[g].ub)
        model.margins.add(model.pg[g] - margin >= model.pg[g].lb)
    return model


def fair_curtailment(network: Network, rng: Generator) -> OpfModel:
    """More demand than the grid may serve, shared out by the logarithm of what each one gets."""
    model = build_opf(network)
    sites, growth, price = consumers(model), rng.uniform(0.2, 1.0), average_price(model)
    model.served = Var(sites, bounds=(0, 1), initialize=0.5)
    for b, served in model.served.items():
        model.p_demand[b] += model.pd[b] * ((1 + growth) * served - 1)
        model.q_demand[b] += model.qd[b] * ((1 + growth) * served - 1)
    welfare = quicksum(model.pd[b] * log(served) for b, served in model.served.items())
    model.objective.set_value(model.cost - rng.uniform(2, 20) * price * welfare)
    return model
