"""Find the most power that one area can send to another, and still survive the loss of any tie."""

import numpy as np
import pyomo.environ as pyo

from eciopf.cases import load_case
from eciopf.models import SecureSolution, solve_opf, solve_secure_opf

CASE, SENDING, RECEIVING = "case30", 3, 1
# Each MVA of violation takes this many MW off the objective, so no outage is dropped.
PENALTY = 100


def study() -> SecureSolution:
    network = load_case(CASE)
    area = dict(zip(network.bus.id, network.bus.area, strict=True))
    start, end = (
        np.array([area[bus] for bus in buses])
        for buses in (network.branch.from_bus, network.branch.to_bus)
    )
    ties = np.flatnonzero(start != end) + 1
    economic = solve_opf(network).gen["pg"] / network.base_mva

    def transfer(model: pyo.ConcreteModel) -> None:
        for gen in model.gens:  # the other areas keep to their schedules
            if area[network.gen.bus[gen - 1]] not in (SENDING, RECEIVING):
                model.pg[gen].bounds = economic[gen - 1], economic[gen - 1]
        sent = sum(model.p_from[k] for k in ties if start[k - 1] == SENDING)
        sent += sum(model.p_to[k] for k in ties if end[k - 1] == SENDING)
        model.objective.set_value(network.base_mva * sent)
        model.objective.sense = pyo.maximize

    return solve_secure_opf(
        network,
        contingencies=[f"branch_{k}" for k in ties],
        preventive=True,
        penalty=PENALTY,
        emergency_rating=1.5,
        emergency_voltage=(0.9, 1.1),
        customize=transfer,
    )


def main() -> None:
    result = study()
    print(f"{result.status}: {result.message}")
    print(f"Area {SENDING} can export {result.base.objective:.1f} MW to area {RECEIVING}.")
    print(f"With no outages it could export {result.plain_objective:.1f} MW.")
    print(f"The limit is set by {', '.join(result.binding) or 'the intact network'}.")
    print(f"The violation after outages is {result.violation_mva:.3g} MVA.")


if __name__ == "__main__":
    main()
