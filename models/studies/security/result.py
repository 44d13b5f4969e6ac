"""What ``solve_secure_opf`` returns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

from eciopf.cases import CaseError
from eciopf.cases.errors import quoted
from eciopf.cases.extras import require
from eciopf.models.results.solution import Solution, json_ready
from eciopf.models.studies.security.report.entries import Entry, ViolationEntry, from_first_release
from eciopf.models.studies.security.report.summary import SecurityFields, summary, summary_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

JSON_FORMAT = 1
_ACTION_COLUMNS = ["name", "element", "id", "setting", "value"]


@dataclass(frozen=True, eq=False, repr=False)
class SecureSolution(SecurityFields):
    """A dispatch and how it fares in each outage. docs/security.md describes the fields."""

    _after: Callable[[str], Solution] = field(kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "preventive" not in state["rules"]:
            state["rules"] |= {"preventive": False, "penalty": None, "emergency_voltage": None}
            state["contingencies"] = list(map(from_first_release, state["contingencies"]))
        vars(self).update(state)

    def after(self, name: str) -> Solution:
        """The state after an outage. It is computed on demand, so that a result stays small.

        Args:
            name: The outage's name in ``contingencies``.

        Returns:
            A solution with every input row, in which the lost elements carry 0. If the dispatch
            does not survive the outage, it is "infeasible" and shows the least violation. After a
            split it is that of the main island, and after a collapse it has load shed.

        Raises:
            CaseError: There is no such outage, it leaves no state, or there is no dispatch.
        """
        names = [entry["name"] for entry in self.contingencies]
        if (name := str(name)) not in names:
            hint = "".join(f"; did you mean {n!r}?" for n in get_close_matches(name, names, 1))
            raise CaseError(f"no outage is named {quoted(name)}{hint}")
        return self._after(name)

    def to_dict(self) -> dict[str, object]:
        """The result as ``--json`` writes it.

        Returns:
            Plain data for strict JSON, in which a number that does not exist is None.
        """
        names = ["status", "message", "objective", "plain_objective", "security_cost", "binding"]
        names += ["conflicts", "rules", "statistics", "seconds", "warnings"]
        names += ["violation_mva", "penalty_cost", "base_violations", "contingencies"]
        return {
            "format": JSON_FORMAT,
            "study": "secure",
            "case": self.base.network.name,
            "formulation": self.base.formulation,
            "objective_unit": self.base.objective_unit,
            "counts": dict(Counter(entry["status"] for entry in self.contingencies)),
            **{name: json_ready(getattr(self, name)) for name in names},
            "base": self.base.to_dict(),
        }

    def to_pandas(self) -> dict[str, DataFrame]:
        """The result as DataFrames.

        Returns:
            ``contingencies`` by name, ``violations``, ``actions``, and the tables of ``base``.

        Raises:
            ImportError: pandas is not installed.
        """
        pandas = require("pandas", package="pandas", extra="tables", purpose="to_pandas")
        columns = [key for key in Entry.__annotations__ if key not in ("violations", "actions")]
        outages = pandas.DataFrame(self.contingencies, columns=columns).set_index("name")
        violations = [
            {"name": entry["name"], **violation}
            for entry in self.contingencies
            for violation in entry["violations"]
        ]
        actions = [
            (entry["name"], *(part for item in action.items() for part in item))
            for entry in self.contingencies
            for action in entry["actions"]
        ]
        return {
            "contingencies": outages.astype({"loaded_branch": "Int64"}),
            "violations": pandas.DataFrame(
                violations, columns=["name", *ViolationEntry.__annotations__]
            ),
            "actions": pandas.DataFrame(actions, columns=_ACTION_COLUMNS),
            **self.base.to_pandas(),
        }

    def plot(self) -> Figure:
        """Draw the dispatch and the gravest outages. This needs the extra ``plot``.

        Returns:
            A figure of Matplotlib's ``pyplot``, to show or to save.
        """
        from eciopf.models.results.plots import plot_state

        base = self.base
        outages = {entry["name"]: entry["violation_mva"] or 0.0 for entry in self.ranked()}
        title = f"{base.network.name}: {self.status}, {base.formulation} formulation"
        return plot_state(title, base.network, vars(base), base.price_unit, outages=outages)

    def __str__(self) -> str:
        return "\n".join([summary(self), *(f"warning: {text}" for text in self.warnings)])

    def __repr__(self) -> str:
        objective = f"{self.objective:.8g} {self.base.objective_unit}"
        return f"<SecureSolution of {self.base.network.name}: {self.status}, objective {objective}>"

    def _repr_html_(self) -> str:
        return summary_html(self)
