"""What a DC dispatch does to the AC network, and how it differs from the AC OPF's."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eciopf.cases import CaseError, load_case
from eciopf.cases.loading import CaseLike
from eciopf.cases.network.labels import element_name
from eciopf.models.formulation.block import Customize
from eciopf.models.formulation.controls import Controls
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.power_flow.result import PowerFlow
from eciopf.models.power_flow.solving import solve_power_flow
from eciopf.models.results.solution import Solution, json_ready
from eciopf.models.results.summary import cell, status_line, text_table
from eciopf.models.solver_choice import SolverLike
from eciopf.models.solving import solve_opf

_LONGEST_LIST = 10


@dataclass(frozen=True, eq=False, repr=False)
class DcComparison:
    """A case's DC OPF beside its AC OPF.

    Attributes:
        dc: The DC solution.
        ac: The AC solution.
        flow: The AC power flow of the DC dispatch, at the case's voltage set points. Its
            ``exceeded`` lists the limits that are passed. None without a DC optimum.
        slack: Who makes up the losses in it: the "reference" bus, or if no power flow is found
            that way, all units in proportion to their "pmax".
    """

    dc: Solution
    ac: Solution
    flow: PowerFlow | None
    slack: str = "reference"

    @property
    def differences(self) -> dict[str, float]:
        """DC less AC: the ``objective``, and the mean and the largest size for prices and outputs.

        It is empty unless both are optimal.
        """
        if not (self.dc.optimal and self.ac.optimal):
            return {}
        found = {"objective": self.dc.objective - self.ac.objective}
        for table, key in (("bus", "lmp_p"), ("bus", "lmp_congestion"), ("gen", "pg")):
            sizes = np.abs(getattr(self.dc, table)[key] - getattr(self.ac, table)[key])
            sizes = sizes[np.isfinite(sizes)] if np.isfinite(sizes).any() else np.array([math.nan])
            found |= {f"{key}_mean": float(sizes.mean()), f"{key}_max": float(sizes.max())}
        return found

    def to_dict(self) -> dict[str, Any]:
        """The comparison as plain data for strict JSON.

        Returns:
            The two results' outcomes, the differences, each bus's prices, and the power flow's
            outcome with the limits that it exceeds.
        """
        outcome = ("formulation", "status", "message", "objective", "losses")
        found: dict[str, Any] = {
            name: {key: getattr(solution, key) for key in outcome}
            for name, solution in (("dc", self.dc), ("ac", self.ac))
        }
        found["differences"] = self.differences
        columns = self.dc.bus["id"], self.dc.bus["lmp_p"], self.ac.bus["lmp_p"]
        found["prices"] = [
            {"bus": bus, "dc": dc, "ac": ac}
            for bus, dc, ac in zip(*columns, strict=True)
            if self.dc.optimal and self.ac.optimal
        ]
        found["power_flow"] = self.flow and {
            "slack": self.slack,
            **{key: getattr(self.flow, key) for key in ("status", "message", "losses")},
            "exceeded": self.flow.exceeded if self.flow.converged else [],
        }
        return json_ready({"case": self.dc.network.name, **found})

    def __str__(self) -> str:
        lines = [f"{cell(self.dc.network.name)}: the DC OPF beside the AC OPF"]
        for name, solution in (("DC", self.dc), ("AC", self.ac)):
            objective = f"{solution.objective:.4f} {solution.objective_unit}"
            lines.append(f"  {name:<10} {objective if solution.optimal else status_line(solution)}")
        return "\n".join([*lines, *self._price_lines(), *self._flow_lines()])

    def __repr__(self) -> str:
        return f"<DcComparison of {self.dc.network.name}>"

    def _price_lines(self) -> list[str]:
        if not (found := self.differences):
            return []
        dc, ac, unit = self.dc.bus, self.ac.bus, self.dc.price_unit
        sizes = np.nan_to_num(np.abs(dc["lmp_p"] - ac["lmp_p"]), nan=-1.0)
        rows = [
            (
                element_name(self.dc.network, "bus", row),
                *(float(column[row]) for column in (dc["lmp_p"], ac["lmp_p"], ac["lmp_loss"])),
                *(float(table["lmp_congestion"][row]) for table in (dc, ac)),
            )
            for row in np.argsort(-sizes, kind="stable")[: _LONGEST_LIST // 2].tolist()
        ]

        def spread(key: str) -> str:
            mean, most = found[f"{key}_mean"], found[f"{key}_max"]
            return f"differ by {mean:.4g} on average, and by up to {most:.4g}"

        return [
            f"  {'outputs':<10} {spread('pg')} MW",
            f"  {'prices':<10} {spread('lmp_p')} {unit}",
            "",
            f"Prices that differ most, in {unit}",
            *text_table(("", "DC", "AC", "AC losses", "DC congestion", "AC congestion"), rows),
        ]

    def _flow_lines(self) -> list[str]:
        if (flow := self.flow) is None:
            return []
        title = "The DC dispatch on the AC network"
        if not flow.converged:
            return ["", f"{title} has no power flow: {cell(flow.message)}"]
        who = "the reference bus" if self.slack == "reference" else "all units together"
        count = len(flow.exceeded)
        passed = f"passes {count or 'no'} limit{'s' * (count > 1)}"
        lines = ["", f"{title} loses {flow.losses:.2f} MW, made up by {who}, and {passed}"]
        # Overloads are what a DC dispatch is meant to avoid, so they come first.
        exceeded = sorted(flow.exceeded, key=lambda entry: "flow" not in str(entry["quantity"]))
        rows = [list(entry.values()) for entry in exceeded[:_LONGEST_LIST]]
        header = "element", "quantity", "value", "limit", ""
        return lines + (text_table(header, rows) if rows else [])


def compare_dc(
    case: CaseLike,
    solver: SolverLike = "pcipa",
    *,
    formulation: str = "dc",
    customize: Customize | None = None,
    **model_arguments: Any,
) -> DcComparison:
    """Solve the DC and the AC OPF, and run an AC power flow at the DC dispatch.

    Args:
        case: Whatever ``load_case`` takes.
        solver: The solver of the DC model. PCIPA solves the AC one.
        formulation: "dc" or "dc-pglib".
        customize: A function that changes each of the two models before it is solved.
        **model_arguments: The other arguments of ``build_opf``. Controls of taps and shunts act in
            the AC OPF alone.

    Returns:
        The two solutions, the power flow and their differences.

    Raises:
        CaseError: The case or an argument is not valid.
    """
    if formulation_named(formulation).has_voltages:
        raise CaseError(f"the formulation must be dc or dc-pglib, not {formulation!r}")
    network, arguments = load_case(case, purpose="opf"), {"customize": customize, **model_arguments}
    controls = replace(arguments.get("controls") or Controls(), taps={}, shunts={})
    for_dc: dict[str, Any] = {**arguments, "formulation": formulation, "controls": controls}
    dc = solve_opf(network, solver, **for_dc)
    ac = solve_opf(network, **arguments)
    if not dc.optimal:
        return DcComparison(dc, ac, None)
    flow = solve_power_flow(dispatched := dc.to_network())
    if not flow.converged and np.isfinite(network.gen.pmax).all():
        shared = solve_power_flow(dispatched, distributed_slack="pmax")
        if shared.converged:
            return DcComparison(dc, ac, shared, "pmax")
    return DcComparison(dc, ac, flow)
