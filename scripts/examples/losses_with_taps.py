"""Minimise the losses with voltages and transformer taps, at the scheduled dispatch."""

import pyomo.environ as pyo

from eciopf.models import Controls, build_opf, solve_opf

SLACK_UNIT = 1


def build(controls: Controls | None = None) -> pyo.ConcreteModel:
    model = build_opf("case57", objective="losses", controls=controls)
    network = model.spec.network
    for g in model.gens - {SLACK_UNIT}:
        model.pg[g].fix(network.gen.pg[g - 1] / network.base_mva)
    return model


def main() -> None:
    before = solve_opf(build())
    after = solve_opf(build(Controls(taps={"all": (0.9, 1.1)})))
    print(after)
    print(f"\nWith the file's taps: {before.status}, {before.losses:.3f} MW of losses.")
    print(f"With the best taps: {after.status}, {after.losses:.3f} MW.")


if __name__ == "__main__":
    main()
