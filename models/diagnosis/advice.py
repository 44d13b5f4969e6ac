"""From what had to give way to a diagnosis that a user can act on."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

from eciopf.models.diagnosis.findings import Diagnosis, Finding, make_diagnosis, some
from eciopf.models.results.wording import quantity

_CAUSES = {
    "constraint": "user_constraints",
    "bound": "user_constraints",
    "voltage_limit": "voltage_limits",
    "flow_limit": "branch_ratings",
    "angle_limit": "angle_limits",
    "reference_angle": "reference_angles",
    "pg": "generator_limits",
    "qg": "generator_limits",
    "capability": "generator_limits",
    "dc_p_from": "dc_line_limits",
    "dc_q_from": "dc_line_limits",
    "dc_q_to": "dc_line_limits",
    "converter_limit": "dc_line_limits",
    "shed": "power_balance",
    "injection": "power_balance",
}
# Past these amounts a limit is not relaxed but given up: insulation fails, motors stall, and
# machines lose synchronism.
_MOST_RELAXATION = {("voltage_limit", "p.u."): 0.1, ("angle_limit", "°"): 45.0}


def explain(ways: Mapping[str, list[Finding]], obstacles: Iterable[Finding]) -> Diagnosis:
    """``ways`` holds, by remedy, what makes the model feasible. The first one gives the cause."""
    usable = {remedy: found for remedy, found in ways.items() if not any(map(_is_absurd, found))}
    if not usable:
        return _without_remedy(next(iter(ways.values())), obstacles)
    items = [item._replace(remedy=remedy) for remedy, found in usable.items() for item in found]
    named = {item.description + item.where for item in items}
    others = {text: o for o in obstacles if (text := o.description + o.where) not in named}
    summary = "locally infeasible. It becomes feasible if you " + "; or if you ".join(
        map(_advice, usable.values())
    )
    if others:
        summary += f". Also in the conflict: {some(list(others))}"
    return make_diagnosis(_CAUSES[items[0].kind], summary, [*items, *others.values()])


def _is_absurd(item: Finding) -> bool:
    return item.amount > _MOST_RELAXATION.get((item.kind, item.unit), math.inf)


def _without_remedy(found: list[Finding], obstacles: Iterable[Finding]) -> Diagnosis:
    """Name what is in conflict. The amounts would only show how far off a solution is."""
    involved = {item.description + item.where: item for item in (*found, *obstacles)}
    summary = (
        "locally infeasible, and too far from feasible for a change of limits to be a remedy: "
        f"check the data. In the conflict: {some(list(involved))}"
    )
    items = (item._replace(kind="obstacle", amount=0.0, remedy=None) for item in involved.values())
    return make_diagnosis(_CAUSES[found[0].kind], summary, items)


def _advice(items: list[Finding]) -> str:
    def phrases(chosen: list[Finding], form: str) -> str:
        """Each limit or load once, where it gives way most, however many blocks it is in."""
        alike = defaultdict(list)
        for item in chosen:
            alike[item.description, item.unit].append(item)
        return some(
            [
                form.format(worst.description + worst.where, quantity(worst.amount, worst.unit))
                + f" and up to as much in {len(others)} more" * bool(others)
                for worst, *others in (sorted(f, key=lambda i: -i.amount) for f in alike.values())
            ]
        )

    shed, added = ([item for item in items if item.kind == kind] for kind in ("shed", "injection"))
    relaxed = [item for item in items if item.kind not in ("shed", "injection")]
    steps = [f"relax {phrases(relaxed, '{} by {}')}"] if relaxed else []
    if shed:
        total = sum(item.amount for item in shed if item.unit == "MW")
        in_all = f" ({quantity(total, 'MW')} in all)" if shed[1:] and total else ""
        steps.append(f"shed {phrases(shed, '{1} of {0}')}{in_all}")
    if added:
        steps.append(f"add {phrases(added, '{} for {}')}")
    return ", and ".join(steps)
