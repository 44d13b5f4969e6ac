"""Learn through the OPF: find the cost surcharges that explain an observed dispatch.

A learning method needs the gradient of its loss by the OPF's inputs. That is one solve with the
OPF's own matrix, however many inputs there are.
"""

import numpy as np
import pyomo.environ as pyo

from eciopf.models import build_opf, sensitivity

OBSERVED_MW = {1: 80.0, 2: 140.0, 3: 98.4}
LEARNING_RATE, STEPS = 0.02, 12


def train() -> tuple[list[float], np.ndarray]:
    """The loss in MW² before each step, and the surcharges in $/MWh after the last."""
    model = build_opf("case9")
    base = model.spec.network.base_mva
    model.surcharge = pyo.Param(model.gens, initialize=0.0, mutable=True)
    surcharges = sum(model.surcharge[g] * base * model.pg[g] for g in model.gens)
    model.objective.set_value(model.cost + surcharges)
    loss = sum((base * model.pg[g] - mw) ** 2 for g, mw in OBSERVED_MW.items())

    solver, losses, weights = pyo.SolverFactory("pcipa"), [], np.zeros(len(model.gens))
    for _ in range(STEPS):
        solver.solve(model)  # the forward pass
        losses.append(pyo.value(loss))
        weights -= LEARNING_RATE * sensitivity(model, loss, model.surcharge)[0]  # the backward one
        model.surcharge.store_values(dict(zip(model.gens, weights.tolist(), strict=True)))
    return losses, weights


def main() -> None:
    losses, weights = train()
    print(f"The loss falls from {losses[0]:.1f} to {losses[-1]:.3f} MW² in {STEPS} steps.")
    print("Surcharges:", ", ".join(f"{weight:+.2f}" for weight in weights), "$/MWh")


if __name__ == "__main__":
    main()
