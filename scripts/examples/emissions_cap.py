"""Cap the emissions, and trace the cost as the cap falls."""

from collections.abc import Iterator

import pyomo.environ as pyo

from eciopf.models import build_opf, read_solution

TONNES_PER_MWH = {1: 1.0, 2: 0.9, 3: 0.4, 4: 0.5, 5: 0.0, 6: 0.4}  # made up, by generator row
CAPS = (140, 120, 110, 100, 95)  # t/h


def build() -> pyo.ConcreteModel:
    model = build_opf("case30")
    base = model.spec.network.base_mva
    model.cap = pyo.Param(initialize=CAPS[0], mutable=True)
    model.emissions = pyo.Expression(
        expr=sum(TONNES_PER_MWH[g] * base * model.pg[g] for g in model.gens)
    )
    model.emissions_cap = pyo.Constraint(expr=model.emissions <= model.cap)
    return model


def cost_curve(solver_name: str = "pcipa") -> Iterator[tuple[float, float, float]]:
    """Each cap, with the cost in $/h and the carbon price in $/t."""
    model = build()
    solver = pyo.SolverFactory(solver_name)  # one object for all solves: it compiles once
    for cap in CAPS:
        model.cap.set_value(cap)
        pyo.assert_optimal_termination(solver.solve(model))
        yield cap, read_solution(model).cost, -model.dual[model.emissions_cap]


def main() -> None:
    print("cap (t/h)  cost ($/h)  carbon price ($/t)")
    for cap, cost, price in cost_curve():
        print(f"{cap:9.0f}  {cost:10.2f}  {price:18.3f}")


if __name__ == "__main__":
    main()
