"""From what had to give way to a diagnosis that a user can act on."""

from __future__ import annotations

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


def explain(ways: Mapping[str, list[Finding]], obstacles: Iterable[Finding]) -> Diagnosis:
    """``ways`` holds, by remedy, what makes the model feasible. The first one gives the cause."""
    items = [item._replace(remedy=remedy) for remedy, found in ways.items() for item in found]
    named = {item.description + item.where for item in items}
    others = {text: o for o in obstacles if (text := o.description + o.where) not in named}
    summary = "locally infeasible. It becomes feasible if you " + "; or if you ".join(
        map(_advice, ways.values())
    )
    if others:
        summary += f". Also in the conflict: {some(list(others))}"
    return make_diagnosis(_CAUSES[items[0].kind], summary, [*items, *others.values()])


def _advice(items: list[Finding]) -> str:
    def phrases(chosen: list[Finding], form: str) -> str:
        texts = (item.description + item.where for item in chosen)
        amounts = (quantity(item.amount, item.unit) for item in chosen)
        return some(list(map(form.format, texts, amounts)))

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
