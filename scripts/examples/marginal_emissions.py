"""How much more CO₂ one more MW of load causes, bus by bus."""

import numpy as np

from eciopf.models import build_opf, sensitivity, solve_opf

TONNES_PER_MWH = {1: 0.95, 2: 0.9, 3: 0.4, 4: 0.4, 5: 0.0, 6: 0.55}


def marginal_emissions(case: str = "case30") -> tuple[np.ndarray, np.ndarray]:
    """At each bus, in t/MWh; and the prices."""
    model = build_opf(case)
    prices = solve_opf(model).bus["lmp_p"]
    # Outputs and loads are both in p.u., so the base cancels.
    emissions = sum(rate * model.pg[unit] for unit, rate in TONNES_PER_MWH.items())
    return sensitivity(model, emissions, model.pd)[0], prices


def main() -> None:
    emissions, prices = marginal_emissions()
    for row in np.argsort(emissions)[[0, 1, -2, -1]]:
        print(f"bus {row + 1:2}: {emissions[row]:6.3f} t/MWh at {prices[row]:.2f} $/MWh")


if __name__ == "__main__":
    main()
