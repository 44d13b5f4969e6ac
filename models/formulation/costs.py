"""The cost (13), with MATPOWER's other curves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

from pyomo.core import Expression, Var, quicksum

from eciopf.cases.network import POLYNOMIAL, Costs
from eciopf.cases.network.costs import polynomial, segments
from eciopf.models.formulation.block import OpfBlock, Term
from eciopf.models.formulation.components import constraints
from eciopf.models.formulation.devices import own_demand
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.spec import Spec


def priced_outputs(spec: Spec) -> Iterator[tuple[str, int, Costs, int]]:
    """Each output that has a cost curve: the variable's name and index, the table and its row."""
    network, count = spec.network, len(spec.network.gen)
    if network.gencost is not None:
        yield from (("pg", k + 1, network.gencost, k) for k in spec.gen_rows.tolist())
        if len(network.gencost) >= 2 * count and formulation_of(spec).has_voltages:
            yield from (("qg", k + 1, network.gencost, count + k) for k in spec.gen_rows.tolist())
    if network.dclinecost is not None:
        yield from (("dc_p_from", k + 1, network.dclinecost, k) for k in spec.dcline_rows.tolist())


def polynomial_cost(coefficients: list[float], power: Term, base: float) -> Iterator[Term]:
    """The terms of (13), of any degree, for a power in p.u."""
    for degree, coefficient in enumerate(reversed(coefficients)):
        if coefficient:
            yield coefficient * base**degree * power**degree if degree else coefficient


def declare_cost(block: OpfBlock, spec: Spec) -> None:
    """``cost`` in $/h. A piecewise curve is a variable that lies above each segment's line."""
    base = spec.network.base_mva
    curves = {
        (name, index): (block.component(name)[index], lines)
        for name, index, costs, row in priced_outputs(spec)
        if costs.model[row] != POLYNOMIAL and len(lines := segments(costs, row)) > 1
    }
    units = {key: _height_unit(lines, base) for key, (_, lines) in curves.items()}
    scaled = {
        key: [(slope * base / units[key], intercept / units[key]) for slope, intercept in lines]
        for key, (_, lines) in curves.items()
    }
    block.piecewise_cost = height = Var(list(curves))
    block.cost_segment = constraints(
        {
            (*key, number): height[key] - slope * power >= intercept
            for key, (power, _) in curves.items()
            for number, (slope, intercept) in enumerate(scaled[key], start=1)
        }
    )
    block.cost = Expression(expr=cost_expression(block, spec, {}))


def _height_unit(lines: Sequence[tuple[float, float]], base: float) -> float:
    """Dividing by the steepest slope gives a piecewise cost the size of a power in p.u."""
    return base * max(abs(slope) for slope, _ in lines)


def cost_expression(block: OpfBlock, spec: Spec, factors: Mapping[int, Term]) -> Term:
    """The sum that ``cost`` stands for, with a factor on the P curve of these generators."""
    base = spec.network.base_mva
    terms: list[Term] = []
    for name, index, costs, row in priced_outputs(spec):
        power = block.component(name)[index]
        own: Iterable[Term]
        if costs.model[row] == POLYNOMIAL:
            own = polynomial_cost(polynomial(costs, row), power, base)
        elif len(lines := segments(costs, row)) == 1:
            own = polynomial_cost(list(lines[0]), power, base)
        else:
            own = [_height_unit(lines, base) * block.piecewise_cost[name, index]]
        terms += (
            (factors[index] * term for term in own) if name == "pg" and index in factors else own
        )
    terms += (
        price * base * own_demand(block, spec, "pd", bus) * block.shed[bus]
        for bus, price in spec.controls.shedding.items()
    )
    return quicksum(terms)
