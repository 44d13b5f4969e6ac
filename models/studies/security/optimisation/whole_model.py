"""The model with a block for every outage, for users to extend."""

from __future__ import annotations

from collections.abc import Sequence

from eciopf.cases.formats.outages.outage import Outage
from eciopf.models.formulation.block import OpfModel
from eciopf.models.power_flow.outages.single import unsolved
from eciopf.models.solver_choice import Deadline
from eciopf.models.studies.security.analysis.analyst import Analyst, Effort
from eciopf.models.studies.security.analysis.blocks import load_point, soften
from eciopf.models.studies.security.analysis.dispatch import Dispatch
from eciopf.models.studies.security.optimisation.joint_model import JointModel
from eciopf.models.studies.security.optimisation.penalised import scale_relief
from eciopf.models.studies.security.rules import Rules
from eciopf.models.workers.job import Job


def add_every_outage(
    job: Job, model: OpfModel, rules: Rules, outages: Sequence[Outage], optimum: Dispatch | None
) -> list[str]:
    """Returns the names of the outages that are left out.

    Which units reach a limit, and which load a collapse sheds, is no smooth matter. The blocks take
    both from the states at the study's ``optimum``, if that is given, and start there.
    """
    joint, left_out, violations = JointModel(job, model, rules, every_demand=True), [], []
    if optimum is not None:
        load_point(model, optimum.point, optimum.topo)
    analyst = Analyst(job, optimum or joint.dispatch())
    for outage in outages:
        state, relief = unsolved(analyst.response(outage), ""), None
        if optimum is not None:
            effort = Effort.SCREEN if rules.penalty is None else Effort.SOME_STATE
            _, state, relief = analyst.examine(outage, effort, Deadline({}))
        if not (analyst.covers(outage) and state.topo.bus_on.any()) or (
            relief is not None and not state.solved
        ):
            left_out.append(outage.name)
            continue
        if relief is not None and rules.penalty is not None and rules.leaves_a_choice:
            violations.append(joint.add_with_relief(state, relief, analyst, True))
            continue
        block = joint.add(state, analyst.dispatch, confined=True)
        if rules.penalty is not None:
            violations += [soften(block, rules)[0], scale_relief(block, relief)]
    if rules.penalty is not None:
        joint.penalise(violations)
    return left_out
