"""Limit the power that one area exports, and read what the limit costs.

This file also works as ``eciopf solve case30 --with interface_limit.py``.
"""

import pyomo.environ as pyo

from eciopf.models import solve_opf

AREA = 3
LIMIT_MW = 5.0


def customize(model: pyo.ConcreteModel) -> None:
    network = model.spec.network
    inside = set(network.bus.id[network.bus.area == AREA])
    leaving = []
    for k in model.branches:  # rows count from 1 in the model, and from 0 in the arrays
        start, end = network.branch.from_bus[k - 1], network.branch.to_bus[k - 1]
        if (start in inside) != (end in inside):
            leaving.append(model.p_from[k] if start in inside else model.p_to[k])
    # Written in MW, the constraint has a dual in $/MWh.
    model.export_limit = pyo.Constraint(expr=network.base_mva * sum(leaving) <= LIMIT_MW)


def main() -> None:
    free, limited = solve_opf("case30"), solve_opf("case30", customize=customize)
    print(limited)
    print(f"\nThe limit costs {limited.objective - free.objective:.2f} $/h.")


if __name__ == "__main__":
    main()
