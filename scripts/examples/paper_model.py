"""The OPF of Lin, Huang and Zhan in stock Pyomo, with the paper's equation numbers.

It has lines, transformers, shunts, constant-power loads and polynomial costs, and nothing else:
no angle limits and no DC lines. Quantities are per unit. Copy it, and change what you like.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import NumericValue

from eciopf.cases import Network, load_case
from eciopf.models import solve_opf


def paper_model(case: Network) -> pyo.ConcreteModel:
    bus, gen, branch, base = case.bus, case.gen, case.branch, case.base_mva
    if (costs := case.gencost) is None or (costs.model != 2).any():
        raise ValueError("the paper's model needs polynomial costs")
    if not (gen.status.all() and branch.status.all()):
        raise ValueError("the paper's model has every unit and branch in service")
    row = {number: k for k, number in enumerate(bus.id.tolist())}
    units = {i: [g for g, at in enumerate(gen.bus, 1) if at == i] for i in row}

    # The current into branch k at one end is y_near·V_near + y_far·V_far: (2) and (3).
    ends = {}
    for k in range(len(branch)):
        i, j = int(branch.from_bus[k]), int(branch.to_bus[k])
        y, charging = 1 / complex(branch.r[k], branch.x[k]), 0.5j * branch.b[k]
        ratio = (branch.tap[k] or 1.0) * np.exp(1j * np.radians(branch.shift[k]))
        ends[k + 1, "from"] = i, j, (y + charging) / abs(ratio) ** 2, -y / ratio.conjugate()
        ends[k + 1, "to"] = j, i, y + charging, -y / ratio
    ends_at = {i: [end for end, (near, *_) in ends.items() if near == i] for i in row}

    m = pyo.ConcreteModel(case.name)
    m.buses = pyo.Set(initialize=list(row))
    m.gen_buses = pyo.Set(initialize=[i for i in row if units[i]])
    m.load_buses = pyo.Set(initialize=[i for i in row if not units[i]])
    m.references = pyo.Set(initialize=[i for i in row if bus.type[row[i]] == 3])
    m.gens = pyo.RangeSet(len(gen))
    m.rated_ends = pyo.Set(initialize=[e for e in ends if branch.rate_a[e[0] - 1] > 0], dimen=2)

    def limits(lower: np.ndarray, upper: np.ndarray) -> dict[int, tuple[float, float]]:
        return {g: (lower[g - 1] / base, upper[g - 1] / base) for g in m.gens}

    m.pd = pyo.Param(m.buses, initialize={i: bus.pd[row[i]] / base for i in row}, mutable=True)
    m.qd = pyo.Param(m.buses, initialize={i: bus.qd[row[i]] / base for i in row}, mutable=True)
    m.e = pyo.Var(m.buses, initialize=1.0)  # (1): V = e + jf
    m.f = pyo.Var(m.buses, initialize=0.0)
    m.vg2 = pyo.Var(m.gen_buses, initialize=1.0)  # |V|² at a generator, a control
    m.pg = pyo.Var(m.gens, bounds=limits(gen.pmin, gen.pmax))  # (15)
    m.qg = pyo.Var(m.gens, bounds=limits(gen.qmin, gen.qmax))  # Section V
    m.vm2 = pyo.Expression(m.buses, rule=lambda m, i: m.e[i] ** 2 + m.f[i] ** 2)  # (9)

    def current(terms: list[tuple[complex, int]]) -> tuple[NumericValue, NumericValue]:
        """The real and the imaginary part of Σ y·V."""
        real = sum(y.real * m.e[i] - y.imag * m.f[i] for y, i in terms)
        return real, sum(y.real * m.f[i] + y.imag * m.e[i] for y, i in terms)

    def terms_of(end: tuple[int, str]) -> list[tuple[complex, int]]:
        near, far, y_near, y_far = ends[end]
        return [(y_near, near), (y_far, far)]

    # (4): I = Y·V, which is linear in e and f.
    i_real, i_imag = {}, {}
    for i in m.buses:
        shunt = complex(bus.gs[row[i]], bus.bs[row[i]]) / base
        i_real[i], i_imag[i] = current([(shunt, i), *(t for e in ends_at[i] for t in terms_of(e))])

    # (5), (7) and (14): at a load bus, the network's current and the load's add up to zero.
    @m.Constraint(m.load_buses)
    def current_real(m: pyo.ConcreteModel, i: int) -> NumericValue:
        return i_real[i] + (m.pd[i] * m.e[i] + m.qd[i] * m.f[i]) / m.vm2[i] == 0

    @m.Constraint(m.load_buses)
    def current_imag(m: pyo.ConcreteModel, i: int) -> NumericValue:
        return i_imag[i] + (m.pd[i] * m.f[i] - m.qd[i] * m.e[i]) / m.vm2[i] == 0

    # (8), (9) and (14): at a generator bus, the powers balance and |V|² is the control.
    @m.Constraint(m.gen_buses)
    def p_balance(m: pyo.ConcreteModel, i: int) -> NumericValue:
        sent = m.e[i] * i_real[i] + m.f[i] * i_imag[i]
        return sent + m.pd[i] - sum(m.pg[g] for g in units[i]) == 0

    @m.Constraint(m.gen_buses)
    def q_balance(m: pyo.ConcreteModel, i: int) -> NumericValue:
        sent = m.f[i] * i_real[i] - m.e[i] * i_imag[i]
        return sent + m.qd[i] - sum(m.qg[g] for g in units[i]) == 0

    m.gen_voltage = pyo.Constraint(m.gen_buses, rule=lambda m, i: m.vm2[i] - m.vg2[i] == 0)

    @m.Constraint(m.references)
    def reference_angle(m: pyo.ConcreteModel, i: int) -> NumericValue:
        angle = np.radians(bus.va[row[i]])
        return m.f[i] * np.cos(angle) - m.e[i] * np.sin(angle) == 0

    # (15): the limits on the voltages, and on the flow at each end of a branch.
    @m.Constraint(m.buses)
    def voltage_limit(m: pyo.ConcreteModel, i: int) -> tuple[float, NumericValue, float]:
        return bus.vmin[row[i]] ** 2, m.vg2[i] if units[i] else m.vm2[i], bus.vmax[row[i]] ** 2

    @m.Constraint(m.rated_ends)
    def flow_limit(m: pyo.ConcreteModel, k: int, end: str) -> NumericValue:
        real, imag = current(terms_of((k, end)))
        return m.vm2[ends[k, end][0]] * (real**2 + imag**2) <= (branch.rate_a[k - 1] / base) ** 2

    # (13): each unit's cost is a polynomial of its MW, with the highest degree first.
    curves = {g: costs.values[g - 1, : costs.count[g - 1]][::-1] for g in m.gens}
    m.cost = pyo.Objective(
        expr=sum(c * (base * m.pg[g]) ** n for g in m.gens for n, c in enumerate(curves[g]))
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def price(m: pyo.ConcreteModel, i: int) -> float:
    """The cost of one more p.u. of load at a bus, in $/h."""
    if i in m.gen_buses:
        return -m.dual[m.p_balance[i]]
    weighted = m.dual[m.current_real[i]] * m.e[i] + m.dual[m.current_imag[i]] * m.f[i]
    return -pyo.value(weighted / m.vm2[i])


def main() -> None:
    case = load_case("case30")
    model = paper_model(case)
    pyo.assert_optimal_termination(pyo.SolverFactory("pcipa").solve(model))
    print(f"{pyo.value(model.cost):.2f} $/h; build_opf gives {solve_opf(case).cost:.2f} $/h")
    print(f"The price at bus 8 is {price(model, 8) / case.base_mva:.2f} $/MWh.")


if __name__ == "__main__":
    main()
