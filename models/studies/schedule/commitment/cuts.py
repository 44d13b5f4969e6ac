"""What an AC trial teaches the first stage of a commitment: its losses, and cuts.

At an optimum, the buses' injections are the cheapest that the network allows at the optimum's
own prices. Other injections that it allows are therefore worth at least as much at those prices,
which is a linear inequality: a cut, as in generalised Benders decomposition (Geoffrion, 1972).
It is exact where the set of injections is convex, and a good guide elsewhere. The first stage has
no reactive power, so a running unit is taken to give whichever of its limits is worth more.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pyomo.core import quicksum, value
from pyomo.core.base.constraint import ConstraintData
from pyomo.repn import generate_standard_repn
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from eciopf.cases.network import Floats
from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.costs import evaluate
from eciopf.cases.network.topology import Mask
from eciopf.models.formulation.block import Term
from eciopf.models.studies.schedule.commitment.first_stage import PENALTY_UNIT, cost_lines
from eciopf.models.studies.schedule.commitment.second_stage import State, Trial
from eciopf.models.studies.schedule.horizon import Horizon, ScheduleModel
from eciopf.models.studies.schedule.periods import NO_LIMIT, Period, PeriodName

# The first stage may move a period's losses by this share of the last trial's.
_LOSS_RANGE = 0.25
# The penalty is this many times the highest marginal cost, so that no dispatch prefers it.
_PENALTY_FACTOR = 20
# A bus takes part in a shortage if its price is at least this share of the penalty.
_ACTIVE_SHORTAGE, _REACTIVE_SHORTAGE = 2 / _PENALTY_FACTOR, 0.03
# A cut asks for this many times what was lacking, since a tangent promises too much.
_OVERSHOOT = 1.1
# Coefficients outside this range, in p.u., would only trouble the solver's arithmetic.
_SMALLEST, _LARGEST = 1e-6, 100.0


class Penalties(NamedTuple):
    """``lack`` is in $/MWh. ``cut`` is the least that it costs to ignore a shortage, in $."""

    lack: float
    cut: float


def penalties(horizon: Horizon) -> Penalties:
    """Ignoring a shortage must cost more than running any one unit for the whole horizon."""
    first, hours = horizon.periods[0].case, sum(period.hours for period in horizon.periods)
    assert first.gencost is not None
    dearest = max(
        unit.startup_cost
        + unit.shutdown_cost
        + hours * abs(evaluate(first.gencost, unit.gen - 1, first.gen.pmin[unit.gen - 1]))
        for unit in horizon.switchable
    )
    curves = {id(period.case.gencost): period.case for period in horizon.periods}
    rows = np.flatnonzero(horizon.in_use()).tolist()
    slopes = (abs(s) for case in curves.values() for row in rows for s, _ in cost_lines(case, row))
    shedding = getattr((horizon.second_stage or {})["controls"], "shedding", None)
    prices = shedding.values() if isinstance(shedding, dict) else [shedding or 0.0]
    return Penalties(
        max(_PENALTY_FACTOR * max(*slopes, 1.0), *(2 * p for p in prices), 0), 2 * dearest + 1
    )


def learn(first: ScheduleModel, trial: Trial, prices: Penalties) -> None:
    """Set the first stage's losses to the trial's, and add its cuts for each period."""
    for period, state, running in zip(
        first.horizon.periods, trial.states, trial.running, strict=False
    ):
        t = period.name
        _set_losses(first, t, state)
        if not np.abs(state.prices).max() > _SMALLEST * prices.lack:
            continue
        for weights in map(_scaled, (state.prices, *_reactive_shortages(state, prices.lack))):
            weight_at = dict(zip(period.case.bus.id.tolist(), weights.real.tolist(), strict=True))
            pairs = zip(_injections(first, t), _injections(trial.model, t), strict=True)
            gains = [
                weight_at[b] * (new - value(old)) for (b, new), (_, old) in pairs if weight_at[b]
            ]
            gen, at_unit = period.case.gen, weights[state.topo.gen_bus]
            worth = _best(at_unit.imag, gen.qmin, gen.qmax) / period.case.base_mva
            gains += _by_status(first, t, worth, running)
            _add_cut(first, period, gains, _worth_of_lack(weights, state), prices)


def demand_help(first: ScheduleModel, trial: Trial, prices: Penalties) -> list[ConstraintData]:
    """Add cuts that only a change of status can meet, where the trial lacked something.

    They pass over what other periods could do, so they are for one solve only.
    """
    cuts = []
    for period, state, running in zip(
        first.horizon.periods, trial.states, trial.running, strict=False
    ):
        gen, base = period.case.gen, period.case.base_mva
        shortages = list(_reactive_shortages(state, prices.lack))
        if state.lacking.any() and (state.lacking.real.any() or not shortages):
            is_dear = np.abs(state.prices.real) > _ACTIVE_SHORTAGE * prices.lack
            shortages.append(state.prices.real * is_dear + 1j * state.prices.imag)
        for weights in map(_scaled, shortages):
            at_unit = weights[state.topo.gen_bus]
            worth = _best(at_unit.real, gen.pmin, gen.pmax) + _best(
                at_unit.imag, gen.qmin, gen.qmax
            )
            gains = _by_status(first, period.name, worth / base, running)
            cuts.append(_add_cut(first, period, gains, _worth_of_lack(weights, state), prices))
    return cuts


def exclude(first: ScheduleModel, running: Mask) -> None:
    """Forbid the first stage to choose exactly these units again."""
    first.cuts.add(
        quicksum(
            1 - first.on[t, k] if row[k - 1] else first.on[t, k]
            for t, row in zip(first.periods, running, strict=True)
            for k in first.switchable
        )
        >= 1
    )


def _set_losses(first: ScheduleModel, t: PeriodName, state: State) -> None:
    block, total = first.period[t], float(state.losses.sum())
    sizes = np.abs(state.losses[block.spec.bus_rows])
    shares = (sizes / (sizes.sum() or 1.0)).clip(_SMALLEST)
    for bus, share in zip(block.buses, shares.tolist(), strict=True):
        first.loss_share[t, bus] = share
    # Where power was short or left over, the losses may not move in the way that would help.
    spread, lack = _LOSS_RANGE * abs(total), state.lacking.real.sum()
    first.losses[t].bounds = total - spread * (lack <= 0), total + spread * (lack >= 0)


def _reactive_shortages(state: State, penalty: float) -> Iterator[Complexes]:
    """The part of the prices that belongs to each region that lacks reactive power.

    One cut for all of them would let a surplus in one region make up for another.
    """
    topo, prices = state.topo, state.prices
    is_near = np.abs(prices.imag) > _REACTIVE_SHORTAGE * penalty
    if not state.lacking.imag.any() or is_near[topo.bus_on].all():
        return
    inside = topo.branch_on & is_near[topo.from_bus] & is_near[topo.to_bus]
    ends = topo.from_bus[inside], topo.to_bus[inside]
    links = sparse.coo_array((np.ones(inside.sum()), ends), (len(prices),) * 2)
    region = connected_components(links, directed=False)[1]
    elsewhere = np.median(prices.real[topo.bus_on & ~is_near])
    for label in np.unique(region[(state.lacking.imag != 0) & is_near]).tolist():
        yield np.where(region == label, prices - elsewhere, 0)


def _scaled(prices: Complexes) -> Complexes:
    """Weights of which the largest is 1, so that a cut is in p.u."""
    weights = prices / max(np.abs(prices.real).max(), np.abs(prices.imag).max(), _SMALLEST)
    return np.where(np.abs(weights.real) > _SMALLEST, weights.real, 0) + 1j * weights.imag


def _worth_of_lack(weights: Complexes, state: State) -> float:
    return float((weights.conj() * state.lacking).real.sum())


def _best(weights: Floats, lower: Floats, upper: Floats) -> Floats:
    """The most that each output is worth between its limits."""
    return weights * np.nan_to_num(np.where(weights > 0, upper, lower)).clip(-NO_LIMIT, NO_LIMIT)


def _by_status(first: ScheduleModel, t: PeriodName, worth: Floats, running: Mask) -> list[Term]:
    """What is gained against the trial, if each unit that runs is worth this much."""
    amounts = worth.clip(-_LARGEST, _LARGEST).tolist()
    return [
        amounts[k - 1] * (first.on[t, k] - int(running[k - 1]))
        for k in first.switchable
        if abs(amounts[k - 1]) > _SMALLEST
    ]


def _injections(model: ScheduleModel, t: PeriodName) -> Iterator[tuple[int, Term]]:
    """Each bus and the active power in p.u. of something there that both stages dispatch."""
    block = model.period[t]
    network = block.spec.network
    yield from ((int(network.gen.bus[k - 1]), pg) for k, pg in block.pg.items())
    yield from ((bus, block.pd[bus].value * shed) for bus, shed in block.shed.items())
    for k in block.dclines:
        yield int(network.dcline.from_bus[k - 1]), -block.dc_p_from[k]
        yield int(network.dcline.to_bus[k - 1]), block.dc_p_to[k]
    for k, unit in enumerate(model.horizon.units, 1):
        if unit.gen is None:
            yield unit.bus, model.discharge[t, k] - model.charge[t, k]


def _add_cut(
    first: ScheduleModel, period: Period, gains: list[Term], lack: float, prices: Penalties
) -> ConstraintData:
    """The gains must make up for the lack, or else ``cut_penalty`` pays for the rest."""
    needed, price = _OVERSHOOT * lack, prices.lack * period.case.base_mva * period.hours
    if needed > 0:
        price = min(max(price, prices.cut / needed), _LARGEST * price)
    # Terms can all but cancel, as those of a DC line's two ends do.
    linear = generate_standard_repn(quicksum(gains), quadratic=False)
    terms = zip(linear.linear_coefs, linear.linear_vars, strict=True)
    gain = quicksum(factor * variable for factor, variable in terms if abs(factor) > _SMALLEST)
    paid = PENALTY_UNIT / price * first.cut_penalty[period.name]
    return first.cuts.add(gain + paid >= needed - linear.constant)
