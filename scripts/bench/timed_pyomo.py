"""A program: ``timed_pyomo.py cyipopt|pounce TOL CASE.mat ANSWER.json``.

The script that a Pyomo user would write: the polar power-balance model with a flat start.
"""

import cmath
import json
import math
import sys
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

# MATPOWER's columns
BUS_I, BUS_TYPE, PD, QD, GS, BS, VA, VMAX, VMIN = 0, 1, 2, 3, 4, 5, 8, 11, 12
GEN_BUS, QMAX, QMIN, GEN_STATUS, PMAX, PMIN = 0, 3, 4, 7, 8, 9
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A = 0, 1, 2, 3, 4, 5
TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = 8, 9, 10, 11, 12
NCOST, COST = 3, 4
REFERENCE, ISOLATED = 3, 4
Rows = dict[int, list[float]]


def in_service(case: dict[str, Any]) -> tuple[Rows, Rows, Rows]:
    """Buses by number; generators and branches by row."""
    bus = {int(row[BUS_I]): row for row in case["bus"] if row[BUS_TYPE] != ISOLATED}
    gen = {g: row for g, row in enumerate(case["gen"]) if row[GEN_STATUS] > 0}
    branch = {k: row for k, row in enumerate(case["branch"]) if row[BR_STATUS]}
    return (
        bus,
        {g: row for g, row in gen.items() if row[GEN_BUS] in bus},
        {k: row for k, row in branch.items() if row[F_BUS] in bus and row[T_BUS] in bus},
    )


def build(case: dict[str, Any]) -> Any:
    import pyomo.environ as pyo

    base, (bus, gen, branch) = case["baseMVA"], in_service(case)
    ends, ends_at, gens_at = {}, defaultdict(list), defaultdict(list)
    for k, row in branch.items():
        i, j = int(row[F_BUS]), int(row[T_BUS])
        y = 1 / complex(row[BR_R], row[BR_X])
        own, t = y + 0.5j * row[BR_B], cmath.rect(row[TAP] or 1, math.radians(row[SHIFT]))
        ends[k, "from"] = i, j, own / abs(t) ** 2, -y / t.conjugate()
        ends[k, "to"] = j, i, own, -y / t
        ends_at[i].append((k, "from"))
        ends_at[j].append((k, "to"))
    for g, row in gen.items():
        gens_at[int(row[GEN_BUS])].append(g)

    m = pyo.ConcreteModel()
    m.buses, m.gens = pyo.Set(initialize=list(bus)), pyo.Set(initialize=list(gen))
    m.branches, m.ends = pyo.Set(initialize=list(branch)), pyo.Set(initialize=list(ends))
    m.vm = pyo.Var(m.buses, bounds=lambda m, i: (bus[i][VMIN], bus[i][VMAX]))
    m.va = pyo.Var(m.buses)
    m.pg = pyo.Var(m.gens, bounds=lambda m, g: (gen[g][PMIN] / base, gen[g][PMAX] / base))
    m.qg = pyo.Var(m.gens, bounds=lambda m, g: (gen[g][QMIN] / base, gen[g][QMAX] / base))
    references = [i for i in bus if bus[i][BUS_TYPE] == REFERENCE]
    for i in bus:
        m.vm[i] = min(max(1.0, m.vm[i].lb), m.vm[i].ub)
        m.va[i] = math.radians(bus[references[0]][VA])
    for i in references:
        m.va[i].fix(math.radians(bus[i][VA]))
    for output in (*m.pg.values(), *m.qg.values()):
        if output.has_lb() and output.has_ub():
            output.set_value((output.lb + output.ub) / 2)

    @m.Expression(m.ends)
    def p(m: Any, k: int, end: str) -> Any:
        i, j, own, mutual = ends[k, end]
        angle = m.va[i] - m.va[j]
        across = mutual.real * pyo.cos(angle) + mutual.imag * pyo.sin(angle)
        return own.real * m.vm[i] ** 2 + m.vm[i] * m.vm[j] * across

    @m.Expression(m.ends)
    def q(m: Any, k: int, end: str) -> Any:
        i, j, own, mutual = ends[k, end]
        angle = m.va[i] - m.va[j]
        across = mutual.real * pyo.sin(angle) - mutual.imag * pyo.cos(angle)
        return -own.imag * m.vm[i] ** 2 + m.vm[i] * m.vm[j] * across

    @m.Constraint(m.buses)
    def p_balance(m: Any, i: int) -> Any:
        demand = (bus[i][PD] + bus[i][GS] * m.vm[i] ** 2) / base
        return sum(m.pg[g] for g in gens_at[i]) - demand == sum(m.p[e] for e in ends_at[i])

    @m.Constraint(m.buses)
    def q_balance(m: Any, i: int) -> Any:
        demand = (bus[i][QD] - bus[i][BS] * m.vm[i] ** 2) / base
        return sum(m.qg[g] for g in gens_at[i]) - demand == sum(m.q[e] for e in ends_at[i])

    @m.Constraint(m.ends)
    def flow_limit(m: Any, k: int, end: str) -> Any:
        rating = branch[k][RATE_A] / base
        if not 0 < rating < math.inf:
            return pyo.Constraint.Skip
        return m.p[k, end] ** 2 + m.q[k, end] ** 2 <= rating**2

    @m.Constraint(m.branches)
    def angle_limit(m: Any, k: int) -> Any:
        (i, j, _, _), limits = ends[k, "from"], branch[k][ANGMIN : ANGMAX + 1]
        lower, upper = (math.radians(a) if abs(a) < 360 else None for a in limits)
        if not (lower or upper):
            return pyo.Constraint.Skip
        return lower, m.va[i] - m.va[j], upper

    def cost(g: int) -> Any:
        row = case["gencost"][g]
        rising = reversed(row[COST : COST + int(row[NCOST])])
        return sum(c * base**n * m.pg[g] ** n for n, c in enumerate(rising) if c)

    m.cost = pyo.Objective(expr=sum(map(cost, gen)))
    return m


def main(solver: str, tolerance: str, path: str, answer: str) -> None:
    clock = [time.perf_counter()]
    import pyomo.environ as pyo
    from scipy.io import loadmat

    if solver == "pounce":
        import pyomo_pounce  # noqa: F401  (registers the solver)
    clock.append(time.perf_counter())
    mpc = loadmat(path)["mpc"][0, 0]
    case = {name: mpc[name].tolist() for name in ("bus", "gen", "branch", "gencost")}
    case["baseMVA"] = base = mpc["baseMVA"].item()
    clock.append(time.perf_counter())
    m = build(case)
    clock.append(time.perf_counter())
    results = pyo.SolverFactory(solver).solve(m, tee=True, options={"tol": float(tolerance)})
    clock.append(time.perf_counter())

    def column(variable: Any, keys: Any, factor: float) -> list[float]:
        return [factor * (variable[key].value or 0) if key in variable else 0 for key in keys]

    buses, gens = [int(row[BUS_I]) for row in case["bus"]], range(len(case["gen"]))
    phases = zip(("import", "read", "build", "solve"), clock, clock[1:], strict=False)
    found = {
        "status": "optimal" if pyo.check_optimal_termination(results) else "failed",
        "message": str(results.solver.termination_condition),
        "objective": pyo.value(m.cost, exception=False),
        "seconds": {name: end - start for name, start, end in phases},
        "vm": column(m.vm, buses, 1.0),
        "va": column(m.va, buses, 180 / math.pi),
        "pg": column(m.pg, gens, base),
        "qg": column(m.qg, gens, base),
    }
    Path(answer).write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
