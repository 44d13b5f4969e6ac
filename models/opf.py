"""The OPF (13)-(15) as a Pyomo model."""

from __future__ import annotations

import time
from collections.abc import Callable

from pyomo.core import Constraint, Expression, Suffix
from pyomo.core.base.block import BlockData

from eciopf.cases import CaseError, load_case
from eciopf.cases.loading import CaseLike
from eciopf.models.formulation.block import OpfBlock, OpfModel, Term
from eciopf.models.formulation.controls import Controls
from eciopf.models.formulation.costs import declare_cost
from eciopf.models.formulation.devices import (
    declare_sets,
)
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.formulation.objectives import declare_objective
from eciopf.models.formulation.on_demand import offer_components
from eciopf.models.formulation.partition import declare_partition
from eciopf.models.formulation.spec import holds_opf, make_spec, with_voltage_bands
from eciopf.models.start.points import set_start
from eciopf.solvers.garbage import paused_gc
from eciopf.solvers.patterns.family import declared_in


def declare_opf(
    block: BlockData,
    case: CaseLike,
    *,
    formulation: str = "eci",
    controls: Controls | None = None,
    flow_limit: str = "mva",
    start: str = "fitted",
    voltage_bands: str = "file",
) -> None:
    """Declare an OPF's variables and constraints, but no objective, on any Pyomo block.

    The model around the block gets the import Suffixes that it lacks.

    Args:
        block: A block, or one member of an indexed block, that holds no OPF yet.
        case: Whatever ``load_case`` takes.
        formulation: As in ``build_opf``.
        controls: As in ``build_opf``.
        flow_limit: As in ``build_opf``.
        start: As in ``build_opf``.
        voltage_bands: As in ``build_opf``.

    Raises:
        CaseError: The block, the case or an argument is not valid.
    """
    if block.is_indexed():
        raise CaseError(f"'{block.name}' is indexed: give declare_opf one block of it at a time")
    if holds_opf(block):
        raise CaseError(f"'{block.name}' already holds an OPF: declare each on a block of its own")
    equations, began = formulation_named(formulation), time.perf_counter()
    network = with_voltage_bands(load_case(case, purpose="opf"), voltage_bands)
    loaded = time.perf_counter()
    spec = make_spec(network, formulation, flow_limit, controls or Controls())
    block.spec = spec
    users_own = set(block.component_map())
    with paused_gc():
        declare_sets(block, spec)
        equations.declare(block, spec)  # the devices, the balances (14) and the limits (15)
        if network.gencost is not None:
            declare_cost(block, spec)  # (13)
        _note_declared(block, users_own)
        declare_partition(block, spec)  # for the decoupled solver
        offer_components(block)
        set_start(block, start)
    model = block.model() or block
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        if model.component(name) is None:
            model.add_component(name, Suffix(direction=Suffix.IMPORT))
    spec.seconds.update(read=loaded - began, build=time.perf_counter() - loaded)


def _note_declared(block: OpfBlock, users_own: set[str]) -> None:
    """Keep what was declared, to tell it later from a user's edits."""
    spec = block.spec
    for name, component in block.component_map().items():
        if name not in users_own:
            spec.components[name] = component
            if component.ctype is Constraint:
                spec.declared[name] = declared_in(component)
            elif component.ctype is Expression and component.is_indexed():
                spec.expressions[name] = declared_in(component)


def build_opf(
    case: CaseLike,
    *,
    formulation: str = "eci",
    objective: str | Callable[[OpfModel], Term] = "cost",
    controls: Controls | None = None,
    flow_limit: str = "mva",
    start: str = "fitted",
    voltage_bands: str = "file",
) -> OpfModel:
    """The OPF of a case as a plain ``ConcreteModel``. docs/formulation.md has its equations.

    Args:
        case: Whatever ``load_case`` takes. Its set points need not be valid.
        formulation: "eci", or "polar" for power mismatches in polar voltages. "dc" is MATPOWER's
            DC OPF and "dc-pglib" that of PGLib; "soc" is the second-order cone relaxation.
        objective: "cost", "losses", "voltage_deviation", "redispatch", "loadability", or a
            function that takes the model and returns the expression to minimise.
        controls: The taps, shifts, shunts, reactances and load shedding that the OPF may use.
        flow_limit: What a branch's rating limits: "mva", "mw" or "current". Under "mva", it limits
            the current of the branches for which the case says so.
        start: See ``set_start``.
        voltage_bands: The "file"'s limits, or the "paper"'s: ±5% at load buses and ±10% at
            generator buses.

    Returns:
        The model, at its start point.

    Raises:
        CaseError: The case or an argument is not valid.
    """
    model = OpfModel()
    declare_opf(
        model,
        case,
        formulation=formulation,
        controls=controls,
        flow_limit=flow_limit,
        start=start,
        voltage_bands=voltage_bands,
    )
    model.name = model.spec.network.name
    declare_objective(model, objective)
    return model
