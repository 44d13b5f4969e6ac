"""The case and each scenario's inputs in a batch's folder, and ``load_scenario``."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from eciopf.cases import CaseError, Network, load_case
from eciopf.cases.errors import quoted
from eciopf.cases.files import PathLike, reporting
from eciopf.cases.network import Floats
from eciopf.models.results.solution_fields import Columns
from eciopf.models.studies.batch.export import part_file, read_part, scenarios_in
from eciopf.models.studies.batch.scenario import Scenario, load_columns
from eciopf.models.studies.changes import Changes

CASE = "inputs/case"
_LOADS, _BUS, _GEN, _BRANCH = "loads", "inputs/bus", "inputs/gen", "inputs/branch"
# For each table of inputs, the table of results that has the same rows.
ELEMENTS = {_LOADS: "bus", _BUS: "bus", _GEN: "gen", _BRANCH: "branch"}


def input_tables(network: Network, scenario: Scenario) -> dict[str, dict[str, Floats]]:
    """All that a scenario of this case can change, as it is in this one."""
    changes, changed, units = scenario.changes, scenario.applied_to(network), len(network.gen)
    loads = list(zip(load_columns(network.bus), scenario.loads, strict=True))
    tables = {
        _LOADS: dict(loads[:2]),
        _BUS: dict(loads[2:]),
        _GEN: {
            **{name: getattr(changed.gen, name) for name in ("status", "pmin", "pmax")},
            "price": np.full(units, np.nan) if changes.price is None else changes.price,
            "cost_factor": np.ones(units) if changes.cost_factor is None else changes.cost_factor,
        },
        _BRANCH: {"status": changed.branch.status},
    }
    return {name: table for name, table in tables.items() if any(map(len, table.values()))}


def load_scenario(folder: PathLike, name: str) -> Network:
    """The case of one scenario of a batch, with its loads, limits, costs and outages.

    Args:
        folder: The folder of a batch, finished or not.
        name: The scenario's name in the Parquet tables, such as "sample_7".

    Returns:
        The scenario's network, which is named after it.

    Raises:
        CaseError: The folder has no such scenario, or is damaged.
    """
    path, name = Path(folder).expanduser(), str(name)
    if not part_file(path, _LOADS, 0).parent.is_dir():
        raise CaseError(f"{folder} is not the folder of a batch")
    if not (path / CASE).is_dir():
        raise CaseError(
            f"{folder} does not hold its case: repeat the command that made it, which adds the "
            "inputs and solves nothing twice"
        )
    network, part = load_case(path / CASE, purpose="storage"), _part_of(path, name)

    def rows(table: str) -> Columns:
        return read_part(part_file(path, table, part), name)

    loads = rows(_LOADS) | (rows(_BUS) if len(load_columns(network.bus)) > 2 else {})
    gen = rows(_GEN)
    changes = Changes(
        status=gen["status"],
        pmin=gen["pmin"],
        pmax=gen["pmax"],
        price=None if np.isnan(gen["price"]).all() else gen["price"],
        cost_factor=gen["cost_factor"],
    )
    scenario = Scenario(0, np.array([loads[c] for c in load_columns(network.bus)]), changes)
    network = scenario.applied_to(network)
    if len(network.branch):
        network.branch.status = rows(_BRANCH)["status"]
    network.name = f"{network.name} {name}"
    return network


def _part_of(folder: Path, name: str) -> int:
    with reporting(folder, "read"):
        for file in sorted(part_file(folder, _LOADS, 0).parent.glob("part-*.parquet")):
            if name in _names_in(file.resolve(), file.stat().st_mtime_ns):
                return int(file.stem.removeprefix("part-"))
    raise CaseError(f"{folder} holds no scenario {quoted(name)}")


@functools.lru_cache(maxsize=2**14)
def _names_in(file: Path, modified: int) -> frozenset[str]:
    """Kept, since a data set is read scenario by scenario. ``modified`` renews the answer."""
    return scenarios_in(file)
