"""``solve_power_flow``: the ECI power flow of Section III."""

from __future__ import annotations

import math
import time

import numpy as np

from eciopf.cases import CaseError, load_case
from eciopf.cases.formats.pandapower.keys import CONTROLS_NOTE
from eciopf.cases.loading import CaseLike
from eciopf.cases.network import ISOLATED, PQ, PV, REFERENCE
from eciopf.models.formulation.controls import Controls
from eciopf.models.formulation.spec import check_choice, make_spec
from eciopf.models.power_flow.participation import Participation, slack_weights
from eciopf.models.power_flow.regulators import Regulators
from eciopf.models.power_flow.result import PowerFlow, exceeded_limits
from eciopf.models.power_flow.run import DEFAULT_MAX_ITER, DEFAULT_TOLERANCE, Run
from eciopf.models.power_flow.set_points import listed
from eciopf.models.results.tables import state_tables
from eciopf.models.verification import dc_line_warnings
from eciopf.solvers.options import Options

METHODS = ("auto", "eci", "newton")
_COLLAPSED = 0.5


def solve_power_flow(
    case: CaseLike,
    *,
    q_limits: bool = False,
    controls: bool = False,
    distributed_slack: Participation = False,
    method: str = "auto",
    tol: float = DEFAULT_TOLERANCE,
    max_iter: int = DEFAULT_MAX_ITER,
) -> PowerFlow:
    """Solve the power flow of a case at its own set points.

    Args:
        case: Whatever ``load_case`` takes. Its costs and limits need not be valid.
        q_limits: A bus whose units pass a reactive limit stays at the limit and gives up its
            voltage.
        controls: The grid's automatic controls act. Plants reach their reactive limits and leave
            them again, tap changers, phase shifters and switched shunts regulate, and the units of
            a distributed slack stop at their limits.
        distributed_slack: The generators share the active power that is missing, in proportion to
            the case's "apf" (also ``True``), "pmax" or "pg", or in "equal" parts. Your own weights
            are a sequence with one for each generator row, or a dictionary by row from 1.
        method: "eci", "newton", or "auto" for the ECI iteration and then Newton if that stalls.
        tol: The largest power mismatch, in p.u.
        max_iter: The limit on all iterations together; with ``controls``, between two changes.

    Returns:
        The verified result. After a failure it says why, and where the mismatch is.

    Raises:
        CaseError: The case, the method or the weights are not valid.
    """
    check_choice("method", method, METHODS)
    if not isinstance(controls, bool | np.bool_):
        raise CaseError(f"controls of a power flow must be True or False, not {controls!r}")
    options = Options.parse({"tol": tol, "max_iter": max_iter})
    began = time.perf_counter()
    network = load_case(case, purpose="q_limits" if q_limits or controls else "power_flow")
    spec = make_spec(network, "eci", "mva", Controls())
    loaded = time.perf_counter()
    with np.errstate(all="ignore"):
        run = Run(spec, method, options, slack_weights(spec, distributed_slack), controls)
        regulators = Regulators(spec.network, spec.topo, run.roles.supplied) if controls else None
        status, message = run.regulate(regulators) if regulators else run.solve(q_limits)
        seconds = {"read": loaded - began, "solve": time.perf_counter() - loaded}
        return _report(run, status, message, seconds, regulators)


def _report(
    run: Run, status: str, message: str, seconds: dict[str, float], regulators: Regulators | None
) -> PowerFlow:
    spec = run.spec
    network, topo, roles, point = spec.network, spec.topo, run.roles, run.point()
    bus = network.bus
    status, message, mismatch, worst = run.verdict(point, status, message)
    tables = state_tables(network, spec, point, (point.vm, point.vm))
    del tables["bus"]["lmp_p"], tables["bus"]["lmp_q"]
    kinds = [~roles.supplied, roles.slack, roles.regulated & ~roles.limited]
    mismatch = np.where(topo.bus_on, network.base_mva * mismatch, complex(math.nan, math.nan))
    tables["bus"] |= {
        "type": np.select(kinds, [ISOLATED, REFERENCE, PV], PQ),
        "p_mismatch": mismatch.real,
        "q_mismatch": mismatch.imag,
    }
    warnings = [note for note in spec.warnings if note not in topo.notes] + roles.notes
    if status == "converged" and len(low := bus.id[point.vm < _COLLAPSED]):
        warnings.append(
            f"the voltage is below {_COLLAPSED} p.u. at bus {listed(low)}: this may be a "
            "low-voltage solution, and other start voltages (VM, VA) may lead to a normal one"
        )
    settings = regulators.entries() if regulators else []
    if status != "converged":
        settings = [entry | {"status": "unsolved"} for entry in settings]
    if regulators:
        warnings = [note for note in warnings if not note.endswith(CONTROLS_NOTE)]
    if status == "converged" and (missed := sum(e["status"] != "in_band" for e in settings)):
        warnings.append(f"{missed} of {len(settings)} taps and shunts do not reach their bands")
    warnings += dc_line_warnings(network, topo, point)
    counts = run.iterations.counts
    used = [name for name in ("eci", "newton") if counts[f"{name}_iterations"]]
    return PowerFlow(
        status=status,
        message=message,
        method="+".join(used) or "none",
        iterations=run.iterations.total,
        max_violation=worst,
        losses=float(np.nansum(tables["branch"]["pf"] + tables["branch"]["pt"])),
        seconds=seconds,
        statistics=dict(counts),
        warnings=warnings,
        q_limited=bus.id[roles.limited].tolist(),
        exceeded=exceeded_limits(network, topo, point) if status == "converged" else [],
        network=network,
        controls=settings,
        **tables,
    )
