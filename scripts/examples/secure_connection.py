"""Find how many MW of new load a bus can take, so that every branch outage is still survived."""

import pyomo.environ as pyo

from eciopf.models import SecureSolution, solve_secure_opf

CASE, BUS = "case9", 7
Q_PER_P = 0.33  # a power factor of 0.95
# Each MVA of violation takes this many MW off the objective. Without a penalty, an outage that
# cannot be survived would be dropped, and the answer would be too high.
PENALTY = 100


def connect(model: pyo.ConcreteModel) -> None:
    model.new_load = pyo.Var(within=pyo.NonNegativeReals, initialize=0)  # p.u.
    model.p_demand[BUS] += model.new_load
    model.q_demand[BUS] += Q_PER_P * model.new_load
    model.objective.set_value(model.spec.network.base_mva * model.new_load)
    model.objective.sense = pyo.maximize


def study() -> SecureSolution:
    return solve_secure_opf(
        CASE, preventive=True, penalty=PENALTY, emergency_rating=1.2, customize=connect
    )


def main() -> None:
    result = study()
    print(f"{result.status}: {result.message}")
    print(f"Bus {BUS} can take {result.base.objective:.1f} MW more.")
    print(f"With no outages it could take {result.plain_objective:.1f} MW.")
    print(f"The limit is set by {', '.join(result.binding) or 'the intact network'}.")
    print(f"The violation after outages is {result.violation_mva:.3g} MVA.")


if __name__ == "__main__":
    main()
