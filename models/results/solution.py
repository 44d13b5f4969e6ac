"""The answer, in users' units and in the input's row order."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.extras import require
from eciopf.cases.formats.pandapower.entry import write_results
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.results.binding import BindingLimit
from eciopf.models.results.result_columns import with_result_columns
from eciopf.models.results.solution_fields import TABLES, Columns, SolutionFields
from eciopf.models.results.summary import labelled_table, summary, summary_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandapower import pandapowerNet

JSON_FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Solution(SolutionFields):
    """An OPF result in MW, MVAr, degrees and the objective's unit; docs/results.md lists the keys.

    ``bus``, ``gen``, ``branch`` and ``dcline`` map column names to NumPy arrays. ``network`` is
    the case with the demand that was served and the control settings that were chosen.
    """

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data for strict JSON.

        Returns:
            What ``eciopf solve --json`` writes. A number that does not exist is None.
        """
        apart = {"network", "history", "binding", *TABLES}
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            "format": JSON_FORMAT,
            "case": self.network.name,
            **{name: json_ready(item) for name, item in plain.items() if name not in apart},
            "binding": json_ready([vars(limit) for limit in self.binding]),
            **{name: json_rows(labelled_table(self, name)) for name in TABLES},
        }

    def to_pandas(self) -> dict[str, Any]:
        """The result's tables as DataFrames.

        Returns:
            "bus", "gen", "branch" and "dcline", which are indexed by the elements' numbers, and
            "binding", "controls" and "history".

        Raises:
            ImportError: pandas is not installed.
        """
        pandas = require("pandas", package="pandas", extra="tables", purpose="Solution.to_pandas")
        frames = {
            name: pandas.DataFrame(labelled_table(self, name)).set_index(
                "id" if name == "bus" else "index"
            )
            for name in TABLES
        }
        frames["binding"] = pandas.DataFrame(
            map(vars, self.binding), columns=list(BindingLimit.__annotations__)
        )
        frames["controls"] = pandas.DataFrame(self.controls)
        frames["history"] = pandas.DataFrame(map(asdict, self.history))
        return frames

    def to_network(self) -> Network:
        """The solved case, ready for ``save_case``.

        Returns:
            A new network with the solved voltages and dispatch, and MATPOWER's result columns.
        """
        tables = self.bus, self.gen, self.branch, self.dcline
        has_voltages = formulation_named(self.formulation).has_voltages
        return with_result_columns(self.network.copy(), *tables, has_voltages)

    def to_pandapower(self, net: pandapowerNet) -> pandapowerNet:
        """Fill the net's ``res_*`` tables and ``res_cost`` as ``runopp`` would.

        Args:
            net: The pandapower net that was solved. Only its results change.

        Returns:
            The same net.

        Raises:
            CaseError: The solution is not optimal, or is of a relaxation that is not exact, or
                it belongs to another net.
            TypeError: ``net`` is not a pandapower net.
        """
        if not self.optimal:
            raise CaseError(f"there are no results to write ({self.status}): {self.message}")
        if self.exact is False:
            raise CaseError("the relaxation is not exact, so it has no operating point to write")
        write_results(net, self.network, {name: getattr(self, name) for name in TABLES}, self.cost)
        return net

    def plot(self) -> Figure:
        """Draw the voltages, dispatch, loadings and prices. This needs the extra ``plot``.

        Returns:
            A figure of Matplotlib's ``pyplot``, to show or to save.
        """
        from eciopf.models.results.plots import plot_state

        title = f"{self.network.name}: {self.status}, {self.formulation} formulation"
        return plot_state(title, self.network, vars(self), self.price_unit)

    def __str__(self) -> str:
        return "\n".join([summary(self), *(f"warning: {text}" for text in self.warnings)])

    def __repr__(self) -> str:
        objective = f"{self.objective:.8g} {self.objective_unit}"
        return f"<Solution of {self.network.name}: {self.status}, objective {objective}>"

    def _repr_html_(self) -> str:
        return summary_html(self)


def json_rows(columns: Columns) -> list[dict[str, object]]:
    """A dictionary for each row of a table of numbers and texts, with None for NaN."""
    lists = [
        (
            np.where(np.isfinite(c), c.astype(object), np.array(None)) if c.dtype.kind == "f" else c
        ).tolist()
        for c in columns.values()
    ]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def json_ready(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: json_ready(inner) for key, inner in item.items()}
    if isinstance(item, list | tuple):
        return [json_ready(inner) for inner in item]
    if isinstance(item, np.generic):
        item = item.item()
    return None if isinstance(item, float) and not math.isfinite(item) else item
