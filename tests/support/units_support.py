"""The same model in other units."""

import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions


def in_other_units(model, factor_of):
    """A copy in which each variable, constraint and objective is multiplied by its factor.

    ``factor_of(kind, number, count)`` is called with the kind "variable", "constraint" or
    "objective". Returns the copy and the objective's factor.
    """
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    variables = [v for v in model.component_data_objects(pyo.Var) if not v.fixed]

    def times(factor, number):
        return None if number is None else factor * number

    copy, substitutes = pyo.ConcreteModel(), {}
    copy.x, copy.c = pyo.Var(range(len(variables))), pyo.ConstraintList()
    for k, old in enumerate(variables):
        factor, new = factor_of("variable", k, len(variables)), copy.x[k]
        new.bounds = times(factor, old.lb), times(factor, old.ub)
        new.set_value(times(factor, old.value), skip_validation=True)
        substitutes[id(old)] = new / factor
    for k, old in enumerate(constraints):
        factor = factor_of("constraint", k, len(constraints))
        body = factor * replace_expressions(old.body, substitutes)
        copy.c.add((times(factor, old.lb), body, times(factor, old.ub)))
    factor = factor_of("objective", 0, 1)
    body = factor * replace_expressions(objective.expr, substitutes)
    copy.objective = pyo.Objective(expr=body, sense=objective.sense)
    return copy, factor


def draw_factors(way, rng):
    """A ``factor_of`` for "one KIND", "all KIND" alike, "each KIND" apart, or "each everything"."""
    extent, chosen = way.split()
    common, place = 10.0 ** rng.choice([-8, -6, -4, -3, 3, 4, 6, 8]), rng.random()

    def factor_of(kind, number, count):
        if chosen not in (kind, "everything") or (extent == "one" and number != int(place * count)):
            return 1.0
        return 10.0 ** rng.uniform(-8, 8) if extent == "each" else common

    return factor_of


WAYS = (
    *(
        f"{extent} {kind}"
        for extent in ("one", "all", "each")
        for kind in ("variable", "constraint")
    ),
    *("one objective", "each everything"),
)
