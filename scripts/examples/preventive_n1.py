"""Find the cheapest dispatch that survives each of a few branch outages with no redispatch."""

import pyomo.environ as pyo

from eciopf.cases import load_case
from eciopf.models import build_opf, declare_opf, read_solution, solve_opf

OUTAGES = (9, 30, 33, 39)  # branch rows
EMERGENCY_RATING = 1.3  # times the normal one
SLACK_UNIT = 1  # takes up the change in losses


def build() -> pyo.ConcreteModel:
    network = load_case("case30")
    model = build_opf(network)  # the intact network, whose cost is the objective

    def outage(block: pyo.Block, row: int) -> None:
        case = network.copy()
        case.branch.status[row - 1] = 0
        case.branch.rate_a *= EMERGENCY_RATING
        declare_opf(block, case)
        block.same_output = pyo.Constraint(
            list(model.gens - {SLACK_UNIT}), rule=lambda b, g: b.pg[g] == model.pg[g]
        )
        block.same_voltage = pyo.Constraint(
            model.gen_buses, rule=lambda b, bus: b.vm2[bus] == model.vm2[bus]
        )

    model.outage = pyo.Block(OUTAGES, rule=outage)
    return model


def main() -> None:
    model = build()
    secure = solve_opf(model)
    print(secure, end="\n\n")
    for row, block in model.outage.items():
        after = read_solution(block)
        loading = after.branch["loading"]
        worst = f"branch {loading.argmax() + 1} is at {loading.max():.0%} of its emergency rating"
        print(f"Without branch {row}: {after.status}, {worst}.")
    print(f"Security costs {secure.cost - solve_opf('case30').cost:.2f} $/h.")


if __name__ == "__main__":
    main()
