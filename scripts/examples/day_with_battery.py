"""Schedule 24 hours with ramp limits and a battery: an OPF block for each hour."""

import pyomo.environ as pyo

from eciopf.cases import load_case
from eciopf.models import declare_opf, read_solution

# Each hour's load, in per cent of the file's; made up.
PROFILE = [60, 56, 54, 53, 54, 60, 72, 85, 90, 91, 90, 89]
PROFILE += [87, 85, 85, 87, 93, 100, 102, 99, 92, 82, 72, 64]
RAMP_MW = 4.0  # for each unit, from one hour to the next
BATTERY_BUS, BATTERY_MW, BATTERY_MWH, EFFICIENCY = 8, 10.0, 40.0, 0.95


def build() -> pyo.ConcreteModel:
    network = load_case("case30")
    base = network.base_mva
    model = pyo.ConcreteModel()
    model.hours = pyo.RangeSet(0, len(PROFILE) - 1)

    def hour(block: pyo.Block, t: int) -> None:
        case = network.copy()
        case.bus.pd *= PROFILE[t] / 100
        case.bus.qd *= PROFILE[t] / 100
        declare_opf(block, case)
        block.charge = pyo.Var(bounds=(0, BATTERY_MW), initialize=0)
        block.discharge = pyo.Var(bounds=(0, BATTERY_MW), initialize=0)
        block.stored = pyo.Var(bounds=(0, BATTERY_MWH), initialize=0)  # at the hour's end
        block.p_demand[BATTERY_BUS] += (block.charge - block.discharge) / base

    def storage(model: pyo.ConcreteModel, t: int) -> object:
        now, before = model.hour[t], model.hour[model.hours.prevw(t)]  # the day repeats
        return now.stored == before.stored + EFFICIENCY * now.charge - now.discharge / EFFICIENCY

    def ramp(model: pyo.ConcreteModel, t: int, g: int) -> object:
        return -RAMP_MW, base * (model.hour[t].pg[g] - model.hour[t - 1].pg[g]), RAMP_MW

    model.hour = pyo.Block(model.hours, rule=hour)
    model.storage = pyo.Constraint(model.hours, rule=storage)
    model.ramp = pyo.Constraint(model.hours - {0}, model.hour[0].gens, rule=ramp)
    model.objective = pyo.Objective(expr=sum(block.cost for block in model.hour.values()))
    return model


def main() -> None:
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("pcipa").solve(model))
    print("hour  status   cost ($)  top price ($/MWh)  battery (MW)  stored (MWh)")
    for t, block in model.hour.items():
        solution = read_solution(block)
        price, output = solution.bus["lmp_p"].max(), pyo.value(block.discharge - block.charge)
        print(f"{t:4}  {solution.status}  {solution.cost:8.2f}  {price:17.3f}", end="")
        print(f"  {output:z12.2f}  {block.stored.value:z12.2f}")
    print(f"The day costs {pyo.value(model.objective):.2f} $.")


if __name__ == "__main__":
    main()
