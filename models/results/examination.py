"""Verify a model's point against the case, as the user's changes to the model have left it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pyomo.core import Var
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData

from eciopf.cases.network import Floats, Ints, Network
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.results.binding import BindingLimit, assess, binding_in, is_near
from eciopf.models.results.edits import (
    NEVER_LIFTED,
    changed_limits,
    idle_voltage_bounds,
    physical_values,
    stale_cuts,
    stand_ins,
    users_components,
)
from eciopf.models.results.multipliers import Multipliers
from eciopf.models.results.solution_fields import Columns
from eciopf.models.results.tables import add_absent_multipliers, add_multipliers, state_tables
from eciopf.models.verification import (
    VERIFICATION_TOLERANCE,
    Check,
    OperatingPoint,
    dc_line_warnings,
    element_name,
)
from eciopf.solvers.autodiff.changes import values_of
from eciopf.solvers.pyomo_internals import numbers_of

_NO_EDITS = (
    "it was edited, but that does not change the network: to open a branch, set its status in the "
    "case, and add devices to p_demand and q_demand"
)
_NEW_LOADS = "solve after changing loads; add own injections to p_demand and q_demand"


class Violation(NamedTuple):
    size: float
    where: str
    remedy: str = ""


class Examination(NamedTuple):
    tables: dict[str, Columns]
    worst: Violation
    binding: list[BindingLimit]
    warnings: list[str]


class Examiner:
    """The one verification, of single solves and of batches. ``sense`` is −1 to maximise.

    Which limits the user has replaced or added is looked up at the first point. Later points may
    differ from it in their loads alone.
    """

    def __init__(self, block: OpfBlock, sense: float) -> None:
        self._block, self._sense = block, sense
        self._lifted: dict[str, Ints] = {}
        self._claims = stand_ins(block)
        self._restated: dict[str, dict[int, ConstraintData]] = {}
        self._users_own: list[ConstraintData | VarData] = []

    def examine(
        self,
        network: Network,
        point: OperatingPoint,
        multipliers: Multipliers,
        list_binding: bool = True,
    ) -> Examination:
        """``network`` is the case with the demand that was served and the chosen settings."""
        block, spec = self._block, self._block.spec
        all_checks = list(formulation_of(spec).checks(network, spec.topo, point, spec.flow_limit))
        if not self._lifted:
            self._find_changes(all_checks)
        tables = state_tables(network, spec, point, multipliers.prices())
        violations: list[Violation] = []
        binding: list[BindingLimit] = []
        warnings = dc_line_warnings(network, spec.topo, point)
        for check in all_checks:
            if len(lifted := self._lifted[check.name]):
                passed = check.violations()[lifted]
                check.lower[lifted], check.upper[lifted] = -np.inf, np.inf
                if count := np.count_nonzero((passed > VERIFICATION_TOLERANCE) & (passed < np.inf)):
                    warnings.append(
                        f"{check.name}: the model lifts the case's limit, and {count} pass it"
                    )
            violations += _worst_of(check, network)
            if check.name not in NEVER_LIFTED:
                gain = multipliers.of_check(check)
                gain[self._in_other_terms(check)] = np.nan
                if list_binding:
                    binding += binding_in(check, -self._sense * gain, network)
                if check.name == "voltage_limit":
                    gain = gain + multipliers.of_voltage_bounds(check)
                    side = 1.0 * is_near(check.value, check.upper) - is_near(
                        check.value, check.lower
                    )
                    warnings += idle_voltage_bounds(block, check, side)
                add_multipliers(tables, check, gain, network)
        add_absent_multipliers(tables)
        if len(self._lifted.get("voltage_limit", ())) + len(self._lifted.get("angle_limit", ())):
            warnings += stale_cuts(block)
        claims = []
        if self._claims:
            claims = list(_false_claims(self._claims, physical_values(spec, network, point)))
        # An edited Expression is the cause of whatever else fails.
        causes = [claim for claim in claims if claim.remedy and claim.size > VERIFICATION_TOLERANCE]
        violations += claims
        for member in self._users_own:
            size, limit = assess(member, block, multipliers)
            violations += [Violation(size, f"'{member.name}'")] if size else []
            binding += [limit] if limit and list_binding else []
        is_own = [limit.kind != "user" for limit in binding]
        prices = np.abs(np.nan_to_num([limit.dual for limit in binding]))
        binding = [binding[k] for k in np.lexsort((-prices, is_own)).tolist()]
        worst = max(causes or violations)._replace(size=max(violations).size)
        return Examination(tables, worst, binding, warnings)

    def _in_other_terms(self, check: Check) -> list[int]:
        """The limits that a user has replaced by ones on another quantity, with another dual."""
        restated = self._restated.get(check.name, {})
        levels = np.abs(values_of([constraint.body for constraint in restated.values()]))
        expected = np.abs(check.value[list(restated)]) ** (1 + check.squared)
        return [
            k
            for k, same in zip(restated, np.isclose(levels, expected, 1e-4), strict=True)
            if not same
        ]

    def _find_changes(self, all_checks: list[Check]) -> None:
        block, spec = self._block, self._block.spec
        members: list[ConstraintData | VarData | None] = []
        for check in all_checks:
            changed = changed_limits(block, spec, check)
            self._lifted[check.name] = np.array(list(changed), dtype=np.int64)
            members += changed.values()
            self._restated[check.name] = {
                k: c
                for k, c in changed.items()
                if c is not None and c.ctype is not Var and c.active
            }
        members += users_components(block, spec, set(self._lifted))
        self._users_own = [member for member in members if member is not None]


def _false_claims(
    claims: dict[str, dict[int, VarData | ExpressionData]], actual: dict[str, Floats]
) -> Iterator[Violation]:
    """A user's limit on ``vm``, or on a flow, holds only if that is the network's."""
    for name, members in claims.items():
        listed = list(members.values())
        errors = np.abs(numbers_of(listed) - actual[name][list(members)])
        errors[np.isnan(errors)] = np.inf
        worst = listed[errors.argmax()]
        remedy = "" if worst.ctype is Var else _NO_EDITS
        yield Violation(float(errors.max()), f"the definition of '{worst.name}'", remedy)


def _worst_of(check: Check, network: Network) -> list[Violation]:
    if not len(check.rows):
        return []
    sizes = check.violations()
    element = element_name(network, check.table, check.rows[sizes.argmax()])
    remedy = _NEW_LOADS if check.name.endswith("balance") else ""
    return [Violation(float(sizes.max()), f"the {check.quantity} of {element}", remedy)]
