"""Proofs of infeasibility that need no solve: the active power balance of each island.

Every quantity is widened to an interval that holds at any feasible point of the model as it
stands, with the user's Params, bounds and devices. What cannot be bounded proves nothing.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyomo.core import Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.param import ParamData
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.admittance import tap_ratios
from eciopf.cases.network.limits import ratings, voltage_limits
from eciopf.cases.network.topology import components
from eciopf.models.diagnosis.bounds import LOWER, SIDES, UPPER, Bound, users_bounds
from eciopf.models.diagnosis.findings import Diagnosis, Finding, make_diagnosis, opf_blocks, some
from eciopf.models.formulation.block import OpfBlock, Term
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.spec import Spec
from eciopf.models.results.state import require_components
from eciopf.models.results.wording import quantity, within, words_for
from eciopf.models.verification import element_name
from eciopf.solvers.patterns.family import are_as_declared
from eciopf.solvers.pyomo_internals import members_at, numbers_of

_MARGIN = 1e-6  # p.u. at each bus: what verification would let pass
_BALANCES = (
    *("p_balance", "current_real", "current_imag"),
    *("switch_law_real", "switch_law_imag", "cone", "voltage_drop", "tap_range"),
)
_VOLTAGE_LIMITS = ("voltage_limit", "gen_voltage")
_ANYTHING = (-np.inf, np.inf)
_Mask = NDArray[np.bool_]


class _Proof(NamedTuple):
    cause: str
    sentence: str
    items: list[Finding]


def prove_infeasible(model: BlockData) -> Diagnosis | None:
    """The diagnosis, if the power balance of some island can hold at no point at all."""
    with np.errstate(all="ignore"):
        proofs = [proof for block in opf_blocks(model) for proof in _Balance(block).proofs()]
    if not proofs:
        return None
    sentences = [proof.sentence for proof in proofs[:3]]
    if proofs[3:]:
        sentences.append(f"{len(proofs) - 3} more balances cannot hold either")
    items = [item for proof in proofs for item in proof.items]
    return make_diagnosis(proofs[0].cause, f"infeasible: {'; '.join(sentences)}", items, True)


def crossed_bounds(model: BlockData) -> Diagnosis | None:
    items = []
    for variable in model.component_data_objects(Var, active=True):
        lower, upper = variable.bounds
        if not variable.fixed and None not in (lower, upper) and lower > upper + _MARGIN:
            item = Bound(variable, LOWER, lower).finding("bounds", lower - upper)
            other = quantity(upper * words_for(variable).factor, item.unit)
            items.append(
                item._replace(description=f"{item.description} is above its upper {other}")
            )
    if not items:
        return None
    summary = f"infeasible: {some([item.description + item.where for item in items])}"
    return make_diagnosis("crossed_bounds", summary, items, True)


def _range_of(node: Term) -> tuple[float | None, float | None]:
    if isinstance(node, float | int | np.number):
        return float(node), float(node)
    if node.is_parameter_type() or (node.is_variable_type() and node.fixed):
        return node.value, node.value
    if node.is_variable_type():
        return node.bounds
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

    try:
        return compute_bounds_on_expr(node)
    except Exception:  # the solver names whatever is wrong with a user's expression
        return None, None


def _ranges(nodes: Iterable[Term]) -> Floats:
    """A row of lower and upper bound for each variable or expression."""
    nodes = list(nodes)
    if set(map(type, nodes)) == {ParamData}:
        found = np.repeat(numbers_of(nodes), 2).reshape(-1, 2)
    else:
        found = np.array(list(map(_range_of, nodes)), dtype=float).reshape(-1, 2)
    return np.where(np.isnan(found), _ANYTHING, found)


def _times(factor: Floats, ranges: Floats) -> Floats:
    return np.sort(np.where(factor[:, None] == 0, 0.0, factor[:, None] * ranges), axis=1)


class _Balance:
    """Supply = demand + shunts + losses in one OPF block, in p.u."""

    def __init__(self, block: OpfBlock) -> None:
        require_components(block, block.spec)
        self._block = block
        self._spec: Spec = block.spec
        self._demand = _ranges(demand.arg(0) for demand in block.p_demand.values())
        self._output = _ranges(block.pg.values())
        self._dc_flow = _ranges(block.dc_p_from.values())

    def proofs(self) -> list[_Proof]:
        # The constraints are compared with the declared ones only when there is a suspect.
        if not self._search(voltages_hold=True, ratings_hold=True):
            return []
        if not (self._kept(*_BALANCES) and self._dc_losses_kept()):
            return []
        return self._search(self._kept(*_VOLTAGE_LIMITS), self._kept("flow_limit_to"))

    def _kept(self, *names: str) -> bool:
        for name in names:
            declared = self._spec.declared.get(name, {})
            members = members_at(self._block.component(name), declared)
            if not are_as_declared(members, declared, declared).all():
                return False
        return True

    def _dc_losses_kept(self) -> bool:
        network, rows = self._spec.network, self._spec.dcline_rows
        loss0, loss1 = network.dcline.loss0[rows, None], network.dcline.loss1[rows]
        declared = _times(1 - loss1, self._dc_flow) - loss0 / network.base_mva
        return np.allclose(_ranges(self._block.dc_p_to.values()), declared)

    def _search(self, voltages_hold: bool, ratings_hold: bool) -> list[_Proof]:
        """Each island alone, then the islands that DC lines join."""
        spec, topo = self._spec, self._spec.topo
        vm = np.maximum(np.column_stack(voltage_limits(spec.network)), 0.0)
        formulation = formulation_of(spec)
        if not voltages_hold:
            vm[:] = 0.0, np.inf
        # In a relaxation, a rating does not bound the current.
        losses = self._branch_losses(vm, ratings_hold and not formulation.is_relaxation)
        if not formulation.has_voltages:
            vm[:], losses[:] = 1.0, 0.0
        found = list(self._unbalanced(topo.island, vm, losses))
        if found or not len(spec.dcline_rows):
            return found
        ends = (topo.island[at[spec.dcline_rows]] for at in (topo.dc_from, topo.dc_to))
        joined = components(topo.island.max() + 1, *ends)[topo.island]
        return list(self._unbalanced(np.where(topo.bus_on, joined, -1), vm, losses))

    def _branch_losses(self, vm: Floats, ratings_hold: bool) -> Floats:
        """r·|I|², with the series current bounded by the voltages and the rating, and g·|V|²."""
        spec, block, network = self._spec, self._block, self._spec.network
        branch, column = network.branch, network.branch.optional
        tap = np.abs(tap_ratios(network))[:, None].repeat(2, axis=1)
        tap[[k - 1 for k in block.tap]] = _ranges(block.tap.values()).clip(0)
        start, end = vm[spec.topo.from_bus], vm[spec.topo.to_bus]
        behind_tap = start / tap[:, ::-1]
        reactance = branch.x.copy()
        reactance[[k - 1 for k in spec.controls.reactances]] = 0.0
        current = (behind_tap[:, 1] + end[:, 1]) / np.hypot(branch.r, reactance)
        g_to = (column("g") + column("g_asym")) / 2 + column("g_to")
        if ratings_hold and spec.flow_limit != "mw":
            on_current = (column("rates_current") != 0) | (spec.flow_limit == "current")
            rated = ratings(network) / network.base_mva / np.where(on_current, 1.0, end[:, 0])
            b_to = (branch.b + column("b_asym")) / 2 + column("b_to")
            current = np.fmin(current, rated + np.hypot(g_to, b_to) * end[:, 1])
        losses = (
            _times(branch.r, np.column_stack([np.zeros(len(branch)), current**2]))
            + _times(column("g") / 2, behind_tap**2)
            + _times(column("g_from"), start**2)
            + _times(g_to, end**2)
        )
        # A branch whose impedance differs between its ends can create power as well as lose it.
        losses[(column("r_asym") != 0) | (column("x_asym") != 0)] = _ANYTHING
        return losses[spec.branch_rows]

    def _unbalanced(self, group: Ints, vm: Floats, losses: Floats) -> Iterator[_Proof]:
        spec, topo, network = self._spec, self._spec.topo, self._spec.network
        base, line, lines = network.base_mva, network.dcline, spec.dcline_rows

        def total(at: Ints, ranges: Floats) -> Floats:
            return np.column_stack([np.bincount(group[at], c, group.max() + 1) for c in ranges.T])

        start, end = topo.dc_from[lines], topo.dc_to[lines]
        inside = (group[start] == group[end]).astype(float)
        arriving = _times(1 - inside - line.loss1[lines], self._dc_flow)
        supply = (
            total(topo.gen_bus[spec.gen_rows], self._output)
            + total(start, _times(inside - 1, self._dc_flow))
            + total(end, arriving - line.loss0[lines, None] / base)
        )
        rows = spec.bus_rows
        demand = total(rows, self._demand + _times(network.bus.gs[rows] / base, vm[rows] ** 2))
        lost = total(topo.from_bus[spec.branch_rows], losses)
        margin = _MARGIN * np.bincount(group[rows])
        missing = demand[:, 0] + lost[:, 0] - supply[:, 1]
        surplus = supply[:, 0] - demand[:, 1] - lost[:, 1]
        for k in np.flatnonzero((missing > margin) | (surplus > margin)):
            (least, most), (floor, capacity) = base * demand[k], base * supply[k]
            if missing[k] > margin[k]:
                proof, side = self._shortage(group == k, least, capacity, base * missing[k]), UPPER
            else:
                proof, side = self._surplus(group == k, most, floor, base * surplus[k]), LOWER
            items = [item.inside(self._block) for item in proof.items]
            sentence = proof.sentence
            if bounds := list(self._users_bounds(group == k, side)):
                sentence += f". This rests on {some([item.description for item in bounds])}"
            yield _Proof(proof.cause, sentence, items + bounds)

    def _users_bounds(self, buses: _Mask, side: int) -> Iterator[Finding]:
        """What the user has set that limits the supply on this side, or the demand on the other."""
        block, spec, network = self._block, self._spec, self._spec.network
        gen, base = network.gen, network.base_mva
        for row in spec.gen_rows[buses[spec.topo.gen_bus[spec.gen_rows]]].tolist():
            declared = gen.pmin[row] / base, gen.pmax[row] / base
            for bound in users_bounds(block.pg[row + 1], declared):
                if bound.sign == side and side * bound.number < side * declared[side == UPPER]:
                    yield bound.finding("obstacle", by_user=True)
        found: dict[Finding, None] = {}
        for bus in spec.bus_ids(np.flatnonzero(buses & spec.topo.bus_on)):
            demand = block.p_demand[bus].expr
            terms = generate_standard_repn(demand, quadratic=False)
            slopes = dict(zip(map(id, terms.linear_vars), terms.linear_coefs, strict=True))
            for variable in identify_variables(demand):
                for bound in users_bounds(variable):
                    if side * bound.sign * slopes.get(id(variable), 0.0) <= 0:
                        found[bound.finding("obstacle")] = None
        yield from found

    def _place(self, buses: _Mask) -> str:
        ids = self._spec.network.bus.id[buses].tolist()
        island = f"the island of bus{'es' * (len(ids) > 1)} {some(ids, 5)}"
        return "the network" if len(ids) == len(self._spec.bus_rows) else island

    def _shortage(self, buses: _Mask, demand: float, capacity: float, missing: float) -> _Proof:
        spec, topo, base = self._spec, self._spec.topo, self._spec.network.base_mva
        place = self._place(buses) + within(self._block)
        terminals = np.r_[topo.dc_from[spec.dcline_rows], topo.dc_to[spec.dcline_rows]]
        if buses[terminals].any() or buses[topo.gen_bus[spec.gen_rows]].any():
            sentence = (
                f"demand in {place} is {quantity(demand, 'MW')}, but at most "
                f"{quantity(capacity, 'MW')} can be supplied: at least "
                f"{quantity(missing, 'MW')} is missing"
            )
            return _Proof("capacity", sentence, self._limits("shortage", buses, missing, UPPER))
        here = buses[spec.bus_rows] & (self._demand[:, 0] > 0)
        loads = zip(spec.bus_ids(spec.bus_rows[here]), base * self._demand[here, 0], strict=True)
        items = [
            Finding("unsupplied", "bus", n, f"load at bus {n} has no supply", mw, "MW")
            for n, mw in sorted(loads, key=lambda load: -load[1])
        ]
        sentence = f"{place} has {quantity(demand, 'MW')} of demand and no generator in service"
        return _Proof("island_without_supply", sentence, items)

    def _surplus(self, buses: _Mask, demand: float, least: float, surplus: float) -> _Proof:
        place = self._place(buses) + within(self._block)
        sentence = (
            f"minimum generation in {place} is {quantity(least, 'MW')}, but demand "
            f"is {quantity(demand, 'MW')}: at least {quantity(surplus, 'MW')} is left over, "
            "even with the largest possible losses"
        )
        items = self._limits("surplus", buses, surplus, LOWER)
        return _Proof("minimum_generation", sentence, items)

    def _limits(self, kind: str, buses: _Mask, gap: float, side: int) -> list[Finding]:
        """The gap, told at the island's reference bus, and the limit of each unit."""
        spec, topo, network = self._spec, self._spec.topo, self._spec.network
        reference = spec.bus_ids(topo.references[buses[topo.references]])[0]
        text = f"{kind} in {self._place(buses)}"
        items = [Finding(kind, "bus", reference, text, gap, "MW")]
        here = buses[topo.gen_bus[spec.gen_rows]]
        limits = network.base_mva * self._output[here, int(side == UPPER)]
        units = zip(spec.gen_rows[here].tolist(), limits, strict=True)
        for row, limit in sorted(units, key=lambda unit: -unit[1]):
            text = f"{SIDES[side]} limit of {element_name(network, 'gen', row)}"
            items.append(Finding("output_limit", "gen", row + 1, text, limit, "MW"))
        return items
