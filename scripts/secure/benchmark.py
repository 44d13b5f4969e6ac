"""``python -m eciopf.scripts.secure.benchmark``: a study against a cold solve for each outage."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from eciopf.cases import Network, load_case
from eciopf.cases.formats.outages.outage import Outage, take_out
from eciopf.cases.formats.outages.reader import read_outages
from eciopf.models import solve_opf, solve_secure_opf
from eciopf.scripts.bench.harness import add_repeats_argument, print_ratios, take_turns
from eciopf.scripts.commands.secure import add_rule_arguments, rule_arguments


class _Outcome(NamedTuple):
    text: str
    splitting: frozenset[str] = frozenset()


def _warm_up() -> None:
    solve_secure_opf("case9", contingencies=["branch_2"])


def _study(network: Network, arguments: argparse.Namespace, workers: int) -> _Outcome:
    result = solve_secure_opf(
        network, contingencies=arguments.contingencies, workers=workers, **rule_arguments(arguments)
    )
    entries, blocks = result.contingencies, result.statistics.get("blocks", 0)
    counts = Counter(entry["status"] for entry in entries)
    verdicts = ", ".join(f"{count} {status}" for status, count in counts.items())
    splitting = frozenset(entry["name"] for entry in entries if entry["lost"])
    text = f"{result.status}, {result.objective:.2f}; {verdicts}; {blocks} blocks"
    return _Outcome(text, splitting)


def _cold_solves(network: Network, sample: Sequence[Outage], count: int) -> _Outcome:
    solved = sum(solve_opf(take_out(network, outage), diagnose=False).optimal for outage in sample)
    return _Outcome(f"{solved} optimal of {len(sample)} solved, for {count} outages")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="case_ACTIVSg500")
    parser.add_argument("--costs", metavar="FILE")
    parser.add_argument("--contingencies", help="default: contab_NAME for case_NAME")
    add_rule_arguments(parser, emergency_rating=1.2)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2], metavar="N")
    parser.add_argument(
        "--every", type=int, default=1, metavar="K", help="solve only every K-th outage cold"
    )
    parser.add_argument(
        "--cpu-time", action="store_true", help="1 worker only, so that CPU seconds count it all"
    )
    add_repeats_argument(parser, default=1)
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _parser().parse_args(argv)
    own_list = arguments.case.replace("case_", "contab_", 1)
    arguments.contingencies = arguments.contingencies or (
        own_list if own_list.startswith("contab_") else "branches"
    )
    network = load_case(arguments.case, costs=arguments.costs, purpose="opf")
    outages = read_outages(arguments.contingencies, network)[0]
    time = partial(take_turns, repeats=arguments.repeats, warm_up=_warm_up, isolated=True)
    studies = time(
        {
            f"`solve_secure_opf`, {n} worker{'s' * (n > 1)}": partial(_study, network, arguments, n)
            for n in ([1] if arguments.cpu_time else arguments.workers)
        }
    )
    splitting = next(iter(studies.values())).outcome.splitting
    whole = [outage for outage in outages if outage.name not in splitting]
    sample, name = whole[:: arguments.every], "a cold `solve_opf` for each outage"
    cold = time({name: partial(_cold_solves, network, sample, len(whole))})[name]
    factor = len(whole) / len(sample)
    cold = replace(cold, seconds=factor * cold.seconds, cpu_seconds=factor * cold.cpu_seconds)
    rules = ", ".join(f"{key}={item}" for key, item in rule_arguments(arguments).items() if item)
    print_ratios(
        f"{len(outages)} outages of {network.name}: {rules}",
        {name: cold, **studies},
        {"peak MB": lambda timing: round(timing.peak_mb), "outcome": lambda t: t.outcome.text},
    )


if __name__ == "__main__":
    main()
