"""``python -m eciopf.scripts.bench.sensitivity``: marginal emissions against the solve."""

from __future__ import annotations

import argparse

import numpy as np

from eciopf.cases import load_case
from eciopf.models import build_opf, sensitivity, solve_opf
from eciopf.scripts.bench.harness import add_repeats_argument, print_ratios, take_turns


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="pglib_opf_case2869_pegase")
    add_repeats_argument(parser, 7)
    arguments = parser.parse_args(argv)
    network = load_case(arguments.case)
    solve_opf(model := build_opf(network))
    rates = np.random.default_rng(0).random(len(model.gens)).tolist()
    emissions = sum(rate * pg for rate, pg in zip(rates, model.pg.values(), strict=True))

    def differentiate() -> str:
        return f"{np.isfinite(sensitivity(model, emissions, model.pd)).sum()} derivatives"

    contestants = {"solve_opf": lambda: solve_opf(network).status, "sensitivity": differentiate}
    timings = take_turns(contestants, arguments.repeats, warm_up=differentiate)
    title = f"Marginal emissions at every bus of {network.name}, median of {arguments.repeats}."
    print_ratios(title, timings, {"outcome": lambda timing: timing.outcome})


if __name__ == "__main__":
    main()
