"""A benchmark's CSV file and its Markdown report."""

from __future__ import annotations

import csv
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from eciopf.cases.files import atomic_write
from eciopf.cases.formats.tabular.cells import text_cell
from eciopf.scripts.bench import contests
from eciopf.scripts.bench.journal import Journal
from eciopf.scripts.bench.machine import describe
from eciopf.scripts.bench.runs import NOT_RUN, Run
from eciopf.scripts.bench.selection import VARIANTS
from eciopf.scripts.bench.summaries import peers_of, ratios, robustness, scaling, shares
from eciopf.scripts.markdown import figure, table

_PHASES = ("import", "read", "build", "compile", "solve", "verify", "diagnose", "process")
_COLUMNS = (
    *("case", "variant", "buses", "peer", "status", "reached", "objective", "published", "gap"),
    *("violation", "iterations", *(f"{phase}_s" for phase in _PHASES), "peak_mb", "message"),
    *("repeat", "factor_s", "triangular_s"),
)
_CELLS = "A cell holds the iterations, the time of the whole process and its peak memory."
_RATIOS = "The peer's time over PCIPA's. A run that did not solve its case gives no ratio."
_BEST = "The time of the peer that solved a case fastest, over PCIPA's."
_BASELINE = "This eciopf beside the baseline, on the cases that both solved."
_SHARES = "The mean share of PCIPA's time, with the smallest and the largest."


def write_rows(header: Sequence[str], rows: Iterable[Sequence[object]], path: Path) -> None:
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def write_csv(runs: Sequence[Run], path: Path) -> None:
    write_rows(_COLUMNS, map(_row, runs), path)


def _row(run: Run) -> Sequence[object]:
    case, seconds = run.case, {name: round(spent, 6) for name, spent in run.seconds.items()}
    return (
        *(text_cell(case.name), case.variant, case.buses, run.peer, run.status),
        *(run.reached, run.objective, case.published, run.gap),
        *(run.violation, run.iterations, *map(seconds.get, _PHASES)),
        *(run.peak_mb, text_cell(run.message)),
        *(run.repeat, seconds.get("factor"), seconds.get("triangular")),
    )


def cell(run: Run | None) -> str:
    if run is None or not run.solved:
        return "" if run is None else run.outcome
    note = "" if run.outcome == "optimal" else f", {run.outcome}"
    count = "" if run.iterations is None else f"{run.iterations} it, "
    return f"{count}{figure(run.seconds['process'])} s, {run.peak_mb:.0f} MB{note}"


def _by_variant(runs: Sequence[Run]) -> str:
    """One peer, with the variants of a system side by side."""
    found = {(run.case.system, run.case.variant or "typ"): run for run in runs}
    variants = [v for v in VARIANTS if any(key[1] == v for key in found)]
    systems = {run.case.system: run.case.buses for run in runs}
    rows = (
        [system, buses, *(cell(found.get((system, variant))) for variant in variants)]
        for system, buses in systems.items()
    )
    titles = variants if any(run.case.variant for run in runs) else [runs[0].peer]
    return table(["Case", "Buses", *titles], rows)


def _by_peer(runs: Sequence[Run]) -> str:
    """The cases that several peers ran, with the peers side by side."""
    found, peers = {(run.case.name, run.peer): run for run in runs}, peers_of(runs)
    rows = (
        [case.label, case.buses, *(cell(found.get((case.name, peer))) for peer in peers)]
        for case in {run.case.name: run.case for run in runs}.values()
    )
    return table(["Case", "Buses", *peers], rows)


def _exceptions(runs: Sequence[Run]) -> str:
    rows = [
        [
            *(run.case.label, run.peer, run.outcome),
            "" if run.gap is None else f"{run.gap:+.1e}",
            "" if run.violation is None else f"{run.violation:.1e}",
            *(run.iterations, figure(run.seconds.get("process"))),
            "" if run.solved else run.message,
        ]
        for run in runs
        if run.outcome != "optimal" and run.status != NOT_RUN
    ]
    header = ["Case", "Peer", "Outcome", "Gap", "Violation", "Iterations", "Seconds", "Message"]
    return table(header, rows) if rows else ""


def _sections(*sections: tuple[str, str, str]) -> str:
    return "".join(f"\n### {title}\n\n{note}\n\n{body}\n" for title, note, body in sections if body)


def _speed(runs: Sequence[Run]) -> Iterator[tuple[str, str, str]]:
    """Each table for the typical cases, and for all if there are others."""
    typical = [r for r in runs if r.case.variant == "typ" and 1000 <= r.case.buses <= 10000]
    groups = {"the typical cases of 1,000 to 10,000 buses": typical, "all cases": runs}
    for title, note, summarise in (
        ("Speed", _RATIOS, ratios),
        ("Against the best peer", _BEST, contests.against_the_best),
        ("Against the baseline", _BASELINE, contests.against_the_baseline),
        ("Where the time goes", _SHARES, shares),
    ):
        shown = ""
        for name, group in groups.items():
            if (body := summarise(group)) != shown:
                yield f"{title} on {name}", note, (shown := body)


def overview(runs: Sequence[Run]) -> str:
    """The summary of one run for each case and peer."""
    return _sections(
        (
            "Robustness",
            "Runs that ended verified, and at most 1e-4 above the published objective if any.",
            robustness(runs),
        ),
        *_speed(runs),
        (
            "Failures and other objectives",
            "The gap is the objective's relative distance above the published one.",
            _exceptions(runs),
        ),
    )


def markdown(journal: Journal) -> str:
    runs, settings = journal.medians, journal.settings
    first = [run for run in runs if run.peer == peers_of(runs)[0]]
    compared = {run.case.name for run in runs if run.peer != first[0].peer}
    side_by_side = [run for run in runs if run.case.name in compared]
    pending = sum(run.status == NOT_RUN for run in journal.runs)
    unfinished = f"Unfinished: {pending} of {len(journal.runs)} runs are still to be made."
    repeated = peers_of([run for run in journal.runs if run.repeat > 1 and run.was_made])
    paragraphs = [
        "## Benchmark",
        textwrap.indent("\n".join(journal.commands), "    "),
        describe(settings["hardware"], journal.versions),
        f"Time limit {settings['time_limit']:g} s a process; {settings['jobs']} at a time.",
        *(f"Not installed: {peer} {advice}." for peer, advice in journal.missing.items()),
        *([f"Repeated runs give their medians: {', '.join(repeated)}."] if repeated else []),
        *([unfinished] if pending else []),
    ]
    alone = any(run.case.name not in compared for run in first)
    details = _sections(
        ("Scaling", "PCIPA's times in milliseconds for each 1,000 buses.", scaling(runs)),
        ("Cases, beside the baseline", _BASELINE, contests.beside_the_baseline(runs)),
        ("Cases, peer by peer", _CELLS, _by_peer(side_by_side) if compared else ""),
        (f"Cases, {first[0].peer}", _CELLS, _by_variant(first) if alone else ""),
    )
    return "\n\n".join(paragraphs) + "\n" + overview(runs) + details


def write_reports(journal: Journal, folder: Path) -> None:
    write_csv(journal.runs, folder / "results.csv")
    with atomic_write(folder / "report.md") as temporary:
        temporary.write_text(markdown(journal), encoding="utf-8")
