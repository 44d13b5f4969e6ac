"""Which rating is worth raising, and what that does to the prices."""

import numpy as np

from eciopf.models import build_opf, sensitivity, solve_opf


def best_upgrade(case: str = "case30") -> tuple[int, float, np.ndarray]:
    """The branch, what one more MVA there saves in $/h, and the change of each bus's price."""
    model = build_opf(case)
    solve_opf(model)
    by_rating = sensitivity(model, [model.cost, "lmp_p"], "rate_a")
    row = int(by_rating[0].argmin())
    return row + 1, -by_rating[0, row], by_rating[1:, row]


def main() -> None:
    branch, saving, prices = best_upgrade()
    print(f"One more MVA on branch {branch} saves {saving:.2f} $/h, at the margin.")
    for row in np.argsort(-np.abs(prices))[:3]:
        print(f"The price at bus {row + 1} changes by {prices[row]:+.2f} $/MWh for each MVA.")


if __name__ == "__main__":
    main()
